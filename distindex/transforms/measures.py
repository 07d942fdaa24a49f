"""How much of a series, and of the distances between series, survives in a few numbers.

Each transform reduces a series to *features* that are coordinates on orthonormal axes. Their norm is
therefore that of the reconstruction, and their distance is a lower bound on the true one.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from distindex.search.codes.bases import dft, haar

#: Series nearer than this share of their norm differ by rounding alone, and count as equal.
_SAME = 1e-12


class Measures(NamedTuple):
    """One transform at one size. A measure that no series or pair defines is None."""

    transform: str
    size: int
    energy: float | None
    reconstruction_error: float | None
    matching_error: float | None
    precision: float | None


def piecewise_means(rows: np.ndarray, size: int) -> np.ndarray:
    """The means of `size` near-equal segments, each weighted by the root of its width."""
    edges = np.arange(size + 1) * rows.shape[1] // size
    return np.asarray(np.add.reduceat(rows, edges[:-1], axis=1) / np.sqrt(np.diff(edges)))


def features(
    rows: np.ndarray, fitted: np.ndarray, sizes: Sequence[int], strongest: bool = False
) -> Iterator[tuple[str, int, np.ndarray]]:
    """Each transform's name, each size, and the features of `rows` that fit in that many numbers.

    PCA's axes come from `fitted`. So does, with `strongest`, the order of DFT and Haar coefficients.
    """
    length = rows.shape[1]
    unmirrored = np.where((np.arange(length) + 1) // 2 * 2 % length, np.sqrt(0.5), 1)  # not 0th or Nyquist
    for name, transform, weights in (
        ("plain-dft", dft, unmirrored),
        ("mirrored-dft", dft, 1),
        ("haar", haar, 1),
    ):
        values = transform(rows) * weights
        if strongest:
            values = values[:, np.argsort(-transform(fitted).var(axis=0), kind="stable")]
        for size in sizes:
            # A complex coefficient takes two numbers, and the 0th has only one to show for them.
            in_pairs = transform is dft and not strongest
            yield name, size, values[:, : max(size // 2 * 2 - 1, 0) if in_pairs else size]
    for size in sizes:
        yield "piecewise-means", size, piecewise_means(rows, size)
    # The axes pass through the origin like the others', so that no mean series is stored for free.
    values = rows @ np.linalg.svd(fitted, full_matrices=False)[2][: max(sizes)].T
    for size in sizes:
        yield "pca", size, values[:, :size]


def _mean(values: np.ndarray) -> float | None:
    return float(values.mean()) if values.size else None


def compare(
    rows: np.ndarray,
    fitted: np.ndarray,
    sizes: Sequence[int],
    *,
    queries: int = 100,
    k: int = 10,
    radius: float | None = None,
    strongest: bool = False,
) -> list[Measures]:
    """Measure every transform at every size on two or more float64 `rows`.

    The first `queries` rows are each matched with all the others. Their range queries have the given
    `radius`, or else the distance to their `k`-th nearest row.
    """
    squares = np.square(rows).sum(axis=1)
    true = cdist(rows[:queries], rows)
    apart = true > _SAME * np.sqrt(squares)
    true[~apart] = 0
    np.fill_diagonal(true, np.inf)
    kth = min(k, len(rows) - 1) - 1
    reach = np.partition(true, kth, axis=1)[:, [kth]] if radius is None else radius
    answers = (true <= reach).sum(axis=1)

    found = []
    for name, size, kept in features(rows, fitted, sizes, strongest):
        energy = np.minimum(np.square(kept).sum(axis=1)[squares > 0] / squares[squares > 0], 1)
        estimated = np.minimum(cdist(kept[:queries], kept), true)  # rounding must not lift it above
        candidates = (estimated <= reach).sum(axis=1) - 1  # less the query itself
        found.append(
            Measures(
                name,
                size,
                _mean(energy),
                _mean(np.sqrt(1 - energy)),
                _mean(1 - estimated[apart] / true[apart]),
                _mean(answers[candidates > 0] / candidates[candidates > 0]),
            )
        )
    return found
