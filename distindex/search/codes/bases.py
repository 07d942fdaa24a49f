"""Orthonormal transforms that put a series' energy first, and the choice between them."""

from functools import cache
from typing import NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.search.margins import CLAMP, PCA_WIDTH

TRANSFORMS = ("pca", "dft", "haar")
_ROOT_HALF = np.sqrt(0.5)


class Basis(NamedTuple):
    """Coefficients are ``(spectrum[order] - center) * unit``, the leading ones then rotated.

    If there is a `flat`, a spectrum's part along it is the series' *level*, and is taken off first.
    """

    order: np.ndarray  # int64[length]
    center: np.ndarray  # float64[length]
    rotation: np.ndarray  # float32[coefficients, values rotated]; empty unless the transform is PCA
    unit: float  # a power of two that brings the shard's series, or its typical ones, within norm 1
    flat: np.ndarray  # float64[length]: the spectrum of a constant series of norm 1; or empty


def _as_compiled(rows: np.ndarray) -> np.ndarray:
    """`rows` in the one type and layout that the kernels here are compiled for."""
    is_ready = rows.dtype == np.float64 and rows.flags.carray  # which is quicker to ask than NumPy is
    return rows if is_ready else np.require(rows, np.float64, ["C", "W"])


def dft(rows: np.ndarray) -> np.ndarray:
    """The mirrored DFT as real numbers: the mean term, then a cosine and a sine for each frequency.

    The omitted half of the spectrum mirrors the kept one, so those terms count twice.
    """
    length = rows.shape[1]
    parts = np.ascontiguousarray(np.fft.rfft(rows, axis=1, norm="ortho")).view(np.float64)
    out: np.ndarray = parts[:, 1 : length + 1] * 2**0.5
    out[:, 0] = parts[:, 0]
    if length % 2 == 0:
        out[:, -1] = parts[:, length]
    return out


@cache
def _halvings(length: int) -> tuple[np.ndarray, np.ndarray]:
    """The edges of the runs once none has over two points, and the weights of the halves of each run.

    Runs are numbered like a heap: 1 is the whole series, and 2i and 2i + 1 are the halves of i.
    """
    edges = np.array([0, length])
    weights = [np.zeros((2, 1))]
    while 2 * (len(edges) - 1) <= length:
        edges = np.insert(edges, range(1, len(edges)), (edges[:-1] + edges[1:]) // 2)
        a, b = np.diff(edges).reshape(-1, 2).T
        weights.append(np.sqrt([b / (a * (a + b)), a / (b * (a + b))]))
    return edges.astype(np.uint32), np.ascontiguousarray(np.hstack(weights))


@kernel(allocates=False)
def _halve(
    halves: np.ndarray, left: np.ndarray, right: np.ndarray, sums: np.ndarray, out: np.ndarray
) -> None:
    """One level: the sum and the weighted difference of each two `halves`."""
    for i in range(len(out)):
        sums[i] = halves[2 * i] + halves[2 * i + 1]
        out[i] = halves[2 * i] * left[i] - halves[2 * i + 1] * right[i]


@kernel
def _haar(rows: np.ndarray, edges: np.ndarray, weights: np.ndarray) -> np.ndarray:
    runs = len(edges) - 1
    out = np.empty(rows.shape)
    sums = np.empty(2 * runs)
    for row in range(len(rows)):
        x, terms = rows[row], out[row]
        finest = sums[runs:]
        at = runs
        for run in range(runs):
            first = edges[run]
            finest[run] = x[first]
            if edges[run + 1] - first == 2:
                finest[run] += x[first + 1]
                terms[at] = x[first] * _ROOT_HALF - x[first + 1] * _ROOT_HALF
                at += 1
        level = runs // 2
        while level:
            left, right = weights[0, level:], weights[1, level:]
            _halve(sums[2 * level :], left, right, sums[level:], terms[level : 2 * level])
            level //= 2
        terms[0] = sums[1] / np.sqrt(len(x))
    return out


def haar(rows: np.ndarray) -> np.ndarray:
    """The Haar transform, coarsest first. An odd run is halved unevenly and weighted to stay orthonormal."""
    return _haar(_as_compiled(rows), *_halvings(rows.shape[1]))


def spectrum(rows: np.ndarray, transform: str) -> np.ndarray:
    """The part of a transform that is the same for every shard."""
    if transform == "pca" and rows.shape[1] <= PCA_WIDTH:
        return rows
    return haar(rows) if transform == "haar" else dft(rows)


def flat_spectrum(transform: str, length: int, levelled: bool) -> np.ndarray:
    """`Basis.flat`."""
    if not levelled:
        return np.empty(0)
    if transform == "pca" and length <= PCA_WIDTH:
        return np.full(length, 1 / np.sqrt(length))
    flat = np.zeros(length)
    flat[0] = 1.0  # the DFT and Haar both begin with the mean term
    return flat


def split_levels(spectra: np.ndarray, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each spectrum's level, and what is left of it. With no `flat` there are no levels."""
    if not len(flat):
        return np.empty(0), spectra
    levels = spectra @ flat
    return levels, spectra - levels[:, None] * flat


def fit(sample: np.ndarray, transform: str, unit: float, levelled: bool = False) -> Basis:
    """The basis for a shard, from a sample of its prepared series."""
    flat = flat_spectrum(transform, sample.shape[1], levelled)
    _, values = split_levels(spectrum(sample, transform), flat)
    center = values.mean(axis=0)
    centered = (values - center) * unit
    order = np.argsort(-centered.var(axis=0), kind="stable")
    rotation = np.empty((0, 0), np.float32)
    if transform == "pca":
        leading = centered[:, order[:PCA_WIDTH]]
        rotation = np.ascontiguousarray(np.linalg.eigh(leading.T @ leading)[1].T[::-1], np.float32)
    return Basis(order, center[order], rotation, unit, flat)


@kernel
def _centered(values: np.ndarray, basis: Basis, width: int) -> np.ndarray:
    out = np.zeros((len(values), width), np.float32)
    for row in range(len(values)):
        for j in range(len(basis.order)):
            out[row, j] = (values[row, np.uint64(basis.order[j])] - basis.center[j]) * basis.unit
    return out


def _clamp(values: np.ndarray, basis: Basis, out: np.ndarray) -> None:
    """Draw in the rows of `out` that are beyond CLAMP. That brings them no farther from any query."""
    centered = values.take(basis.order, axis=1) - basis.center
    norms = np.linalg.norm(centered, axis=1)
    far = norms > CLAMP / basis.unit
    out[far, : values.shape[1]] = centered[far] / norms[far, None] * CLAMP


def coefficients(
    rows: np.ndarray, transform: str, basis: Basis, width: int, clamped: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The float32 coefficients of prepared series, padded with zeros to `width`, and their levels."""
    levels, values = split_levels(spectrum(rows, transform), basis.flat)
    out = _centered(_as_compiled(values), basis, width)
    if clamped:
        _clamp(values, basis, out)
    rotated = len(basis.rotation)
    if rotated == width:
        return np.matmul(out, basis.rotation.T), levels
    if rotated:
        out[:, :rotated] = out[:, :rotated] @ basis.rotation.T
    return out, levels


def choose(sample: np.ndarray, unit: float, allow_pca: bool, levelled: bool = False) -> str:
    """The transform whose first stages leave the least of a series' norm, on series it was not fitted to.

    PCA costs a matrix in every shard and a rotation in every query, so it has to win by a margin.
    """
    if len(sample) < 4:
        return "haar"
    held_out = sample[::4]
    length = sample.shape[1]
    fitted = np.delete(sample, np.s_[::4], axis=0)

    def left_over(transform: str) -> float:
        values, _ = coefficients(held_out, transform, fit(fitted, transform, unit, levelled), length)
        squares = values**2.0
        total = squares.sum(axis=1) + 1e-30
        ends = [min(end, length // 2) for end in (16, 32, 64)]
        share = np.mean([np.sqrt(squares[:, end:].sum(axis=1) / total) for end in ends])
        return float(share) * {"haar": 1.0, "dft": 1.01, "pca": 1.05}[transform]

    return min((name for name in TRANSFORMS if allow_pca or name != "pca"), key=left_over)
