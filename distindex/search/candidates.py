"""Series that may be answers, with a lower and an upper bound each.

They are the rows of one float64 array, so that a call to a worker or a kernel carries a single thing.
"""

import numpy as np

from distindex.jit import kernel
from distindex.search.thresholds import Thresholds, matters, offer

QUERY, SHARD, POSITION, LOWER, UPPER = range(5)
NONE = np.empty((0, 5))


def joined(parts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([NONE, *parts])


def column(candidates: np.ndarray, which: int) -> np.ndarray:
    """One of the integer columns."""
    return candidates[:, which].astype(np.int64)


@kernel(allocates=False)
def compact(candidates: np.ndarray, thresholds: Thresholds) -> int:
    """Move the candidates that still matter to the front, and count them."""
    kept = 0
    for i in range(len(candidates)):
        if matters(thresholds, int(candidates[i, QUERY]), candidates[i, LOWER], candidates[i, UPPER]):
            for j in range(5):
                candidates[kept, j] = candidates[i, j]
            kept += 1
    return kept


@kernel(allocates=False)
def absorb(candidates: np.ndarray, first_new: int, thresholds: Thresholds) -> int:
    """Tighten the thresholds by the candidates from `first_new` on, then `compact` them all."""
    for i in range(first_new, len(candidates)):
        offer(thresholds.best[int(candidates[i, QUERY])], candidates[i, UPPER])
    return compact(candidates, thresholds)


def ranks(queries: np.ndarray) -> np.ndarray:
    """Each element's place, from 0, among the equal elements of a sorted array."""
    return np.arange(len(queries)) - np.searchsorted(queries, queries)


def most_promising(candidates: np.ndarray, each: int) -> tuple[np.ndarray, np.ndarray]:
    """The `each` candidates of every query that have the least lower bounds, and the others."""
    if len(candidates) <= each or np.bincount(column(candidates, QUERY)).max() <= each:
        return candidates, NONE
    ordered = candidates[np.lexsort((candidates[:, LOWER], candidates[:, QUERY]))]
    first = ranks(ordered[:, QUERY]) < each
    return ordered[first], ordered[~first]
