"""Correcting distances for sources that cover different keys.

A source that reports only small keys is close to everyone, however careless it is. But on the keys that
two sources share, the ratio of their errors does not depend on how large those keys are. One error is
fitted to each source from all such ratios, by least squares on their logarithms.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from distindex.sources.agreement import COMPARED, PAIRED, SQUARED_ERROR, STRIP, WILD, PairwiseStats

#: Each pair starts with this many keys that confirm the plain errors, so that an error of 0 has a logarithm.
PRIOR_KEYS = 0.25
#: The penalty for leaving a source's plain error, for each claim. It sets the level of unlinked sources.
RIDGE_PER_CLAIM = 1e-3
#: Above this many sources, iterating is quicker than factorising.
DIRECT_SOURCES = 200


def relative_errors(comparison: PairwiseStats) -> np.ndarray:
    """Return each source's mean squared error, as it would be if all had covered the same keys.

    Where they all did, that is the plain mean.
    """
    squared_errors, shared, tally = comparison.squared_errors, comparison.shared, comparison.tally
    assert squared_errors is not None
    plain = tally[SQUARED_ERROR] / np.maximum(tally[COMPARED] - tally[WILD], 1)
    surplus = np.zeros(len(plain))
    for i, j in _pairs(shared):
        informative = (plain[i] > 0) & (plain[j] > 0) & (squared_errors[i, j] + squared_errors[j, i] > 0)
        i, j = i[informative], j[informative]
        ours, theirs, keys = squared_errors[i, j], squared_errors[j, i], shared[i, j]
        prior = PRIOR_KEYS * (ours + theirs) / (plain[i] + plain[j]) / keys
        # By how much the ratio on the shared keys exceeds that of the plain errors.
        excess = keys * np.log((ours / plain[i] + prior) / (theirs / plain[j] + prior))
        surplus += np.bincount(i, excess, len(plain)) - np.bincount(j, excess, len(plain))
    # Two claims are equally far from their median, so only the plain error learns from such a key.
    ridge = tally[PAIRED] + RIDGE_PER_CLAIM * (tally[COMPARED] + 1)
    return np.asarray(plain * np.exp(_solve_laplacian(shared, ridge, surplus)))


def adjust_for_coverage(comparison: PairwiseStats) -> None:
    """Divide each pair's distance, in place, by the size of the keys that the pair shares."""
    squared_errors, distances = comparison.squared_errors, comparison.measure
    assert squared_errors is not None
    errors = relative_errors(comparison)
    for i, j in _pairs(comparison.shared):
        seen = (squared_errors[i, j] + squared_errors[j, i]) / comparison.shared[i, j]
        factor = np.sqrt(np.divide(errors[i] + errors[j], seen, out=np.ones(len(seen)), where=seen > 0))
        distances[i, j] = distances[j, i] = distances[i, j] * factor


def _pairs(shared: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the rows and columns of the pairs that share a key, once each, in strips to spare memory."""
    for start in range(0, len(shared), STRIP):
        rows, columns = np.nonzero(shared[start : start + STRIP, start:])
        above = rows < columns
        yield rows[above] + start, columns[above] + start


def _solve_laplacian(shared: np.ndarray, ridge: np.ndarray, surplus: np.ndarray) -> np.ndarray:
    """Solve ``(L + diag(ridge)) x = surplus``, where L is the Laplacian of the graph weighted by `shared`."""
    diagonal = shared.sum(axis=1) + ridge
    if len(shared) <= DIRECT_SOURCES:
        return np.linalg.solve(np.diag(diagonal) - shared, surplus)
    links = sparse.csr_array(shared) if np.count_nonzero(shared) < shared.size // 8 else None

    def times(vector: np.ndarray) -> np.ndarray:
        # Unlike @, einsum makes no copy of the counts as floats.
        others = np.einsum("ij,j->i", shared, vector) if links is None else links @ vector
        return np.asarray(diagonal * vector - others)

    system = linalg.LinearOperator(shared.shape, times, dtype=float)
    solution, _ = linalg.cg(system, surplus, rtol=1e-12, M=sparse.diags_array(1 / diagonal))
    return np.asarray(solution)
