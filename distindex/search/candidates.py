"""Series that may be answers, with a lower and an upper bound each.

They are one array of records, so that a call to a worker or a kernel carries a single thing.
"""

import numpy as np

from distindex.jit import kernel
from distindex.search.thresholds import Thresholds, matters, offer

CANDIDATE = np.dtype(
    [
        ("query", np.int64),  # its row among the queries that are searched together
        ("shard", np.int64),  # its number in the coordinator's version
        ("address", np.int64),  # where in the shard: a position in the tree, or the start of a window
        ("lower", np.float64),  # the distance is at least this
        ("upper", np.float64),  # and at most this
    ]
)
NO_CANDIDATES = np.empty(0, CANDIDATE)


def make_candidates(
    query: np.ndarray | int, addresses: np.ndarray, lower: np.ndarray | float, upper: np.ndarray | float
) -> np.ndarray:
    """Candidates in one shard, whose number is still to be filled in."""
    candidates = np.zeros(len(addresses), CANDIDATE)
    candidates["query"] = query
    candidates["address"] = addresses
    candidates["lower"] = lower
    candidates["upper"] = upper
    return candidates


def joined(parts: list[np.ndarray], record: np.dtype = CANDIDATE) -> np.ndarray:
    """A new array of these records. ``np.concatenate`` would first compare their fields, in Python."""
    return np.frombuffer(bytearray().join(parts), record)  # type: ignore[arg-type]


@kernel(allocates=False)
def compact(candidates: np.ndarray, thresholds: Thresholds) -> int:
    """Move the candidates that still matter to the front, and count them."""
    kept = 0
    for i in range(len(candidates)):
        candidate = candidates[i]
        if matters(thresholds, candidate["query"], candidate["lower"], candidate["upper"]):
            candidates[kept] = candidate
            kept += 1
    return kept


@kernel(allocates=False)
def absorb(candidates: np.ndarray, first_new: int, thresholds: Thresholds) -> int:
    """Tighten the thresholds by the candidates from `first_new` on, then `compact` them all."""
    for i in range(first_new, len(candidates)):
        offer(thresholds.best[candidates[i]["query"]], candidates[i]["upper"])
    return compact(candidates, thresholds)


def ranks(queries: np.ndarray) -> np.ndarray:
    """Each element's place, from 0, among the equal elements of a sorted array."""
    return np.arange(len(queries)) - queries.searchsorted(queries)


def most_promising(candidates: np.ndarray, each: int) -> tuple[np.ndarray, np.ndarray]:
    """The `each` candidates of every query that have the least lower bounds, and the others."""
    if len(candidates) <= each or np.bincount(candidates["query"]).max() <= each:
        return candidates, NO_CANDIDATES
    ordered = candidates.take(np.lexsort((candidates["lower"], candidates["query"])))
    first = ranks(ordered["query"]) < each
    return ordered.compress(first), ordered.compress(~first)
