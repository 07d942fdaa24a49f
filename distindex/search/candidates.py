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


@kernel
def by_address(candidates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The candidates sorted by shard and position, and their integer columns as rows."""
    keys = np.empty(len(candidates))
    for i in range(len(keys)):
        keys[i] = candidates[i, SHARD] * 2.0**32 + candidates[i, POSITION]
    ordered, integers = np.empty(candidates.shape), np.empty((3, len(keys)), np.int64)
    for i, source in enumerate(np.argsort(keys, kind="mergesort")):
        for j in range(5):
            ordered[i, j] = candidates[source, j]
        for j in range(3):
            integers[j, i] = ordered[i, j]
    return ordered, integers


@kernel
def nearest(measured: np.ndarray, k: int, limit: np.ndarray) -> tuple[np.ndarray, bool]:
    """The indices of measured candidates by query and distance, and whether any of a query's tie.

    Those beyond their query's `limit` are left out, and so, unless k is 0, are those beyond the k-th.
    """
    slots, distances = np.zeros(len(limit) + 1, np.int64), np.empty(len(measured))
    for i in range(len(measured)):
        slots[int(measured[i, QUERY]) + 1] += 1
        distances[i] = measured[i, LOWER]
    for query in range(len(limit)):
        slots[query + 1] += slots[query]
    order = np.empty(len(measured), np.int64)
    for source in np.argsort(distances, kind="mergesort"):
        order[slots[int(measured[source, QUERY])]] = source
        slots[int(measured[source, QUERY])] += 1
    kept, taken, query, last, tied = 0, 0, -1, -1.0, False
    for place in range(len(order)):
        i = order[place]
        if measured[i, QUERY] != query:
            query, taken, last = int(measured[i, QUERY]), 0, -1.0
        if distances[i] <= limit[query] and (not k or taken < k or distances[i] == last):
            order[kept], tied = i, tied or distances[i] == last
            kept, taken, last = kept + 1, taken + 1, distances[i]
    return order[:kept], tied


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
