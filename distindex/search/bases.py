"""The coordinates in which a shard's series are coded: an orthonormal transform, a centre and a scale.

The transforms are PCA, the DFT and Haar. They preserve Euclidean distance and put a series' energy first, so
a prefix of the coefficients gives a tight lower bound.

Rounding to float32 and int8 is in proportion to a series' distance from the centre. Normalised series are all
near it. Others may hold a spike, or sit at levels far apart. A shard's *frame* keeps those from costing the
other series their precision: it clamps outliers, and separates each series' *level* (its mean, scaled to a
coefficient) from its *shape* (what is left).
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.search.margins import CENTRE_ERROR, CLAMP, PCA_WIDTH

TRANSFORMS = ("pca", "dft", "haar")
_ROOT_HALF = np.sqrt(0.5)


# Transforms


def spectrum(rows: np.ndarray, transform: str) -> np.ndarray:
    """Apply the part of a transform that is the same for every shard."""
    if transform == "pca" and rows.shape[1] <= PCA_WIDTH:
        return rows
    return haar(rows) if transform == "haar" else dft(rows)


def dft(rows: np.ndarray) -> np.ndarray:
    """Return the DFT as real numbers: the mean term, then a cosine and a sine for each frequency.

    The omitted half of the spectrum mirrors the kept one, so those terms count twice.
    """
    length = rows.shape[1]
    parts = np.ascontiguousarray(np.fft.rfft(rows, axis=1, norm="ortho")).view(np.float64)
    out: np.ndarray = parts[:, 1 : length + 1] * 2**0.5
    out[:, 0] = parts[:, 0]
    if length % 2 == 0:
        out[:, -1] = parts[:, length]
    return out


def haar(rows: np.ndarray) -> np.ndarray:
    """Return the orthonormal Haar transform, coarsest first. An odd run is halved unevenly and weighted."""
    return _haar(_contiguous_float64(rows), *_halvings(rows.shape[1]))


@cache
def _halvings(length: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the edges of Haar's finest runs, of at most two points, and the weights of each run's halves.

    Runs are numbered like a heap: 1 is the whole series, and 2i and 2i + 1 are the halves of i.
    """
    edges = np.array([0, length])
    weights = [np.zeros((2, 1))]
    while 2 * (len(edges) - 1) <= length:
        edges = np.insert(edges, range(1, len(edges)), (edges[:-1] + edges[1:]) // 2)
        a, b = np.diff(edges).reshape(-1, 2).T
        weights.append(np.sqrt([b / (a * (a + b)), a / (b * (a + b))]))
    return edges.astype(np.uint32), np.ascontiguousarray(np.hstack(weights))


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


@kernel(allocates=False)
def _halve(
    halves: np.ndarray, left: np.ndarray, right: np.ndarray, sums: np.ndarray, out: np.ndarray
) -> None:
    """Compute one level of Haar: the sum and the weighted difference of each two `halves`."""
    for i in range(len(out)):
        sums[i] = halves[2 * i] + halves[2 * i + 1]
        out[i] = halves[2 * i] * left[i] - halves[2 * i + 1] * right[i]


def _contiguous_float64(rows: np.ndarray) -> np.ndarray:
    """Return `rows` in the one type and layout that the kernels here are compiled for."""
    is_ready = rows.dtype == np.float64 and rows.flags.carray  # which is quicker to ask than NumPy is
    return rows if is_ready else np.require(rows, np.float64, ["C", "W"])


# Fitting a basis to a shard


class Basis(NamedTuple):
    """Coefficients are ``(spectrum[order] - center) * unit``, the leading ones then rotated.

    If there is a `flat`, a spectrum's part along it is the series' *level*, and is taken off first.
    """

    order: np.ndarray  # int64[length]
    center: np.ndarray  # float64[length]
    rotation: np.ndarray  # float32[coefficients, values rotated]; empty unless the transform is PCA
    unit: float  # a power of two that brings the shard's series, or its typical ones, within norm 1
    flat: np.ndarray  # float64[length]: the spectrum of a constant series of norm 1; or empty


def choose_transform(sample: np.ndarray, unit: float, allow_pca: bool, levelled: bool = False) -> str:
    """Return the transform whose first stages leave the least residual norm on held-out series.

    PCA costs a matrix in every shard and a rotation in every query, so it has to win by a margin.
    """
    if len(sample) < 4:
        return "haar"
    held_out = sample[::4]
    length = sample.shape[1]
    fitted = np.delete(sample, np.s_[::4], axis=0)

    def left_over(transform: str) -> float:
        values, _ = to_coefficients(held_out, transform, fit_basis(fitted, transform, unit, levelled), length)
        squares = values**2.0
        total = squares.sum(axis=1) + 1e-30
        ends = [min(end, length // 2) for end in (16, 32, 64)]
        share = np.mean([np.sqrt(squares[:, end:].sum(axis=1) / total) for end in ends])
        return float(share) * {"haar": 1.0, "dft": 1.01, "pca": 1.05}[transform]

    return min((name for name in TRANSFORMS if allow_pca or name != "pca"), key=left_over)


def fit_basis(sample: np.ndarray, transform: str, unit: float, levelled: bool = False) -> Basis:
    """Return the basis for a shard, from a sample of its prepared series."""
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


def to_coefficients(
    rows: np.ndarray, transform: str, basis: Basis, width: int, clamped: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return the float32 coefficients of prepared series, padded with zeros to `width`, and their levels."""
    levels, values = split_levels(spectrum(rows, transform), basis.flat)
    out = _centered(_contiguous_float64(values), basis, width)
    if clamped:
        _clamp(values, basis, out)
    rotated = len(basis.rotation)
    if rotated == width:
        return np.matmul(out, basis.rotation.T), levels
    if rotated:
        out[:, :rotated] = out[:, :rotated] @ basis.rotation.T
    return out, levels


@kernel
def _centered(values: np.ndarray, basis: Basis, width: int) -> np.ndarray:
    out = np.zeros((len(values), width), np.float32)
    for row in range(len(values)):
        for j in range(len(basis.order)):
            out[row, j] = (values[row, np.uint64(basis.order[j])] - basis.center[j]) * basis.unit
    return out


def _clamp(values: np.ndarray, basis: Basis, out: np.ndarray) -> None:
    """Scale the rows of `out` that are beyond CLAMP down to it. They get no farther from any query."""
    centered = values.take(basis.order, axis=1) - basis.center
    norms = np.linalg.norm(centered, axis=1)
    far = norms > CLAMP / basis.unit
    out[far, : values.shape[1]] = centered[far] / norms[far, None] * CLAMP


def flat_spectrum(transform: str, length: int, levelled: bool) -> np.ndarray:
    """Return `Basis.flat`, which is not stored since it follows from the transform."""
    if not levelled:
        return np.empty(0)
    if transform == "pca" and length <= PCA_WIDTH:
        return np.full(length, 1 / np.sqrt(length))
    flat = np.zeros(length)
    flat[0] = 1.0  # the DFT and Haar both begin with the mean term
    return flat


def split_levels(spectra: np.ndarray, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each spectrum's level and its shape. With an empty `flat` there are no levels."""
    if not len(flat):
        return np.empty(0), spectra
    levels = spectra @ flat
    return levels, spectra - levels[:, None] * flat


# Choosing a frame


#: A series this many times farther from the median than a typical one is left out of the fitting.
_OUTLYING = 64
#: Levels are kept apart from the codes if more than `_FEW` series are this many typical shapes from the
#: median level. So few cost less to read than the levels do to keep.
_FAR_LEVEL = 8
_FEW = 32
#: In the unit that holds all of a shard, a typical series must be at least this large to keep its precision.
_VISIBLE = 2.0**-32
#: A larger unit would overflow what it multiplies.
_LARGEST_EXPONENT = 400


@dataclass(frozen=True)
class ShardFrame:
    """How a shard's series are scaled before they are coded."""

    sample: np.ndarray  # prepared series to fit a basis to
    unit: float
    levelled: bool = False  # the codes describe each series less its mean
    clamped: bool = False  # some series may be too large for the unit, and are then clamped


def normalised_frame(sample: np.ndarray) -> ShardFrame:
    """Return the frame for z-normalised series, which have no value beyond the root of their length."""
    return ShardFrame(sample, unit_for(2.0 * sample.shape[1]))


def raw_frame(
    sample: np.ndarray, extremes: tuple[float, float], levels: np.ndarray, deviations: np.ndarray
) -> ShardFrame:
    """Return the frame for series that are not normalised, given each one's rough mean and deviation."""
    levelled = _has_far_levels(sample, levels, deviations)
    if levelled:
        sample = _shapes(sample)
    distances = _distances_from_middle(sample)
    typical = _typical(distances)
    usual = sample[distances <= _OUTLYING * typical]

    least, greatest = extremes
    # Even equal series lie off their centre, by the rounding of their mean.
    extent = max(greatest - least, CENTRE_ERROR * max(-least, greatest))
    holding_all = unit_for(extent * np.sqrt(sample.shape[1]))
    if typical == 0 or typical * holding_all >= _VISIBLE:
        return ShardFrame(usual, holding_all, levelled)
    seen = max(typical, CENTRE_ERROR * float(np.abs(usual).max()))
    return ShardFrame(usual, unit_for(seen), levelled, clamped=True)


def sketch_origin(sample: np.ndarray) -> tuple[float, float]:
    """Return a level and a unit under which float32 resolves the typical series of a raw sample."""
    return float(np.median(sample.mean(axis=1))), unit_for(_typical(_distances_from_middle(sample)))


def unit_for(norm: float) -> float:
    """Return the power of two that brings `norm` just under 1."""
    return float(np.ldexp(1.0, min(_LARGEST_EXPONENT, -int(np.frexp(norm)[1]))))


def _has_far_levels(sample: np.ndarray, levels: np.ndarray, deviations: np.ndarray) -> bool:
    typical_deviation = _typical(_distances_from_middle(_shapes(sample))) / np.sqrt(sample.shape[1])
    offsets = np.abs(levels - np.median(levels))
    # A spike moves its series' mean too, but by less than the deviation that it causes.
    far = (offsets > _FAR_LEVEL * typical_deviation) & (offsets > deviations)
    return int(far.sum()) > _FEW


def _distances_from_middle(rows: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.norm(rows - np.median(rows, axis=0), axis=1))


def _typical(distances: np.ndarray) -> float:
    """Return the median of the distances that are not 0, or 0 if all are."""
    return float(np.median(distances[distances > 0])) if distances.any() else 0.0


def _shapes(rows: np.ndarray) -> np.ndarray:
    return np.asarray(rows - rows.mean(axis=1, keepdims=True))
