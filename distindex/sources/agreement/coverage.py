"""Comparing sources that cover different keys.

A source that reports only small keys is close to everyone, however careless it is. But on the keys that
two sources share, the ratio of their errors does not depend on how large those keys are. One error is
fitted to each source from all such ratios.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from distindex.sources.agreement.kernels import COMPARED, PAIRED, STRAY, WILD
from distindex.sources.agreement.matrices import STRIP, Comparison

#: Each pair starts with this many keys that confirm the plain errors, so that an error of 0 has a logarithm.
PRIOR_KEYS = 0.25
#: The pull of a source's plain error, for each claim. It sets the level of sources that share no key.
TETHER = 1e-3
#: Above this many sources, iterating is quicker than factorising.
DIRECT_SOURCES = 200

Pairs = tuple[np.ndarray, np.ndarray]


def _pairs(shared: np.ndarray) -> Iterator[Pairs]:
    """Each pair that shares a key, once. They come in strips, to need no second matrix."""
    for start in range(0, len(shared), STRIP):
        rows, columns = np.nonzero(shared[start : start + STRIP, start:])
        above = rows < columns
        yield rows[above] + start, columns[above] + start


def _solve(shared: np.ndarray, pull: np.ndarray, surplus: np.ndarray) -> np.ndarray:
    """The least squares of the pairs' differences, weighted by `shared`, with a `pull` towards 0."""
    diagonal = shared.sum(axis=1) + pull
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


def relative_errors(comparison: Comparison) -> np.ndarray:
    """Each source's mean of `Comparison.strays`, as it would be if all had covered the same keys.

    Where they all did, that is the plain mean.
    """
    strays, shared, tally = comparison.strays, comparison.shared, comparison.tally
    assert strays is not None
    plain = tally[STRAY] / np.maximum(tally[COMPARED] - tally[WILD], 1)
    surplus = np.zeros(len(plain))
    for i, j in _pairs(shared):
        telling = (plain[i] > 0) & (plain[j] > 0) & (strays[i, j] + strays[j, i] > 0)
        i, j = i[telling], j[telling]
        ours, theirs, keys = strays[i, j], strays[j, i], shared[i, j]
        prior = PRIOR_KEYS * (ours + theirs) / (plain[i] + plain[j]) / keys
        # By how much the ratio on the shared keys exceeds that of the plain errors.
        excess = keys * np.log((ours / plain[i] + prior) / (theirs / plain[j] + prior))
        surplus += np.bincount(i, excess, len(plain)) - np.bincount(j, excess, len(plain))
    # Two claims are equally far from their median, so only the plain error learns from such a key.
    pull = tally[PAIRED] + TETHER * (tally[COMPARED] + 1)
    return np.asarray(plain * np.exp(_solve(shared, pull, surplus)))


def even_out(comparison: Comparison) -> None:
    """Divide each pair's distance, in place, by the size of the keys that the pair shares."""
    strays, distances = comparison.strays, comparison.measure
    assert strays is not None
    errors = relative_errors(comparison)
    for i, j in _pairs(comparison.shared):
        seen = (strays[i, j] + strays[j, i]) / comparison.shared[i, j]
        factor = np.sqrt(np.divide(errors[i] + errors[j], seen, out=np.ones(len(seen)), where=seen > 0))
        distances[i, j] = distances[j, i] = distances[i, j] * factor
