"""The state of a filter-and-refine search: best-so-far thresholds, candidates, and matches.

A scan of a shard yields *candidates*, each with a lower and an upper bound. The k-th least upper bound of a
query is its *best-so-far*, which prunes whatever has a larger lower bound. The candidates that are left are
sorted by address, so that their series are read in storage order, and are then measured and ranked as
*matches*. Both kinds are arrays of records, so that a call to a worker or a kernel carries a single array.
"""

from typing import NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.jit.sorting import argsort

# The best-so-far


class Thresholds(NamedTuple):
    """The best-so-far of queries that are searched together. A range search has empty heaps."""

    best: np.ndarray  # float64[query, k]: a max-heap of the least upper bounds of candidates that are kept
    limit: np.ndarray  # float64[query]: no answer is farther than this
    shrink: float  # 1 / (1 + epsilon)

    @classmethod
    def nearest(cls, k: int, limit: np.ndarray, epsilon: float = 0.0) -> "Thresholds":
        """Return thresholds that fall as the k nearest are found."""
        return cls(unlimited((len(limit), k)), limit, 1 / (1 + epsilon))

    @classmethod
    def within(cls, radii: np.ndarray) -> "Thresholds":
        """Return thresholds that stay at these radii."""
        return cls(np.empty((len(radii), 0)), radii, 1.0)

    @property
    def heap_size(self) -> int:
        return int(self.best.shape[1])

    def copy(self) -> "Thresholds":
        return Thresholds(self.best.copy(), self.limit.copy(), self.shrink)

    def best_so_far(self) -> np.ndarray:
        """Return every query's, as the kernel `best_so_far` does for one."""
        return np.minimum(self.limit, self.best[:, 0] * self.shrink) if self.heap_size else self.limit

    def exact_best_so_far(self) -> np.ndarray:
        """Return what that would be without epsilon."""
        return np.minimum(self.limit, self.best[:, 0]) if self.heap_size else self.limit


def unlimited(shape: int | tuple[int, ...]) -> np.ndarray:
    """Return an array of infinities, for a third of what ``np.full`` costs a lone query."""
    array = np.empty(shape)
    array.fill(np.inf)
    return array


@kernel(allocates=False, forceinline=True)
def best_so_far(thresholds: Thresholds, query: int) -> float:
    """Return the distance above which a lower bound prunes a series.

    Epsilon shrinks only the heap's top. Shrinking `limit`, which no kept candidate backs, could leave fewer
    than k.
    """
    if thresholds.best.shape[1] == 0:
        return thresholds.limit[query]
    return min(thresholds.limit[query], thresholds.best[query, 0] * thresholds.shrink)


@kernel(allocates=False, forceinline=True)
def is_needed(thresholds: Thresholds, query: int, lower: float, upper: float) -> bool:
    """Return whether a candidate is not pruned, or is one of the k that the best-so-far rests on."""
    in_heap = thresholds.best.shape[1] > 0 and upper <= thresholds.best[query, 0]
    return lower <= best_so_far(thresholds, query) or (in_heap and thresholds.shrink < 1)


@kernel(allocates=False)
def offer(heap: np.ndarray, upper: float) -> None:
    """Replace the largest upper bound in a max-heap by `upper`, if that is smaller."""
    if len(heap) == 0 or upper >= heap[0]:
        return
    at = 0
    while 2 * at + 1 < len(heap):
        child = 2 * at + 1
        if child + 1 < len(heap) and heap[child + 1] > heap[child]:
            child += 1
        if heap[child] <= upper:
            break
        heap[at] = heap[child]
        at = child
    heap[at] = upper


@kernel(allocates=False)
def offer_all(thresholds: Thresholds, queries: np.ndarray, upper: np.ndarray) -> None:
    """Offer the heaps the upper bounds of candidates that they have not seen."""
    for i in range(len(queries)):
        offer(thresholds.best[queries[i]], upper[i])


# Candidates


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


class CandidateBounds(NamedTuple):
    """Some series or windows of one shard, with bounds on their distances from one query."""

    addresses: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def make_candidates(
    query: np.ndarray | int, addresses: np.ndarray, lower: np.ndarray | float, upper: np.ndarray | float
) -> np.ndarray:
    """Return candidates in one shard, whose number is still to be filled in."""
    candidates = np.zeros(len(addresses), CANDIDATE)
    candidates["query"] = query
    candidates["address"] = addresses
    candidates["lower"] = lower
    candidates["upper"] = upper
    return candidates


def joined(parts: list[np.ndarray], record: np.dtype = CANDIDATE) -> np.ndarray:
    """Concatenate arrays of records. ``np.concatenate`` would first compare their fields, in Python."""
    return np.frombuffer(bytearray().join(parts), record)  # type: ignore[arg-type]


@kernel(allocates=False)
def compact(candidates: np.ndarray, thresholds: Thresholds) -> int:
    """Move the candidates that the thresholds do not prune to the front, and return their number."""
    kept = 0
    for i in range(len(candidates)):
        candidate = candidates[i]
        if is_needed(thresholds, candidate["query"], candidate["lower"], candidate["upper"]):
            candidates[kept] = candidate
            kept += 1
    return kept


@kernel(allocates=False)
def absorb(candidates: np.ndarray, first_new: int, thresholds: Thresholds) -> int:
    """Offer the upper bounds from `first_new` on to the thresholds' heaps, then `compact` all candidates."""
    for i in range(first_new, len(candidates)):
        offer(thresholds.best[candidates[i]["query"]], candidates[i]["upper"])
    return compact(candidates, thresholds)


def ranks(queries: np.ndarray) -> np.ndarray:
    """Return each element's rank, from 0, among the equal elements of a sorted array."""
    return np.arange(len(queries)) - queries.searchsorted(queries)


def most_promising(candidates: np.ndarray, each: int) -> tuple[np.ndarray, np.ndarray]:
    """Split candidates into the `each` with the least lower bounds of every query, and the others."""
    if len(candidates) <= each or np.bincount(candidates["query"]).max() <= each:
        return candidates, NO_CANDIDATES
    ordered = candidates.take(np.lexsort((candidates["lower"], candidates["query"])))
    first = ranks(ordered["query"]) < each
    return ordered.compress(first), ordered.compress(~first)


# Matches


MATCH = np.dtype(
    [
        ("query", np.int64),  # these three are the candidate's
        ("shard", np.int64),
        ("address", np.int64),
        ("distance", np.float64),
    ]
)
NO_MATCHES = np.empty(0, MATCH)
#: As a number of matches to keep for a query: every one.
ALL = 2**62


class Pairs(NamedTuple):
    """Queries and the series to measure them against, sorted by shard and address. All are int64."""

    queries: np.ndarray
    shards: np.ndarray
    addresses: np.ndarray


def pairs_of(candidates: np.ndarray) -> Pairs:
    """Return the candidates in the order in which their series are stored."""
    columns = _by_address(candidates if candidates.flags.writeable else candidates.copy())
    return Pairs(columns[0], columns[1], columns[2])


@kernel
def _by_address(candidates: np.ndarray) -> np.ndarray:
    keys = np.empty(len(candidates), np.int64)
    for i in range(len(keys)):
        keys[i] = (candidates[i]["shard"] << 32) + candidates[i]["address"]
    columns = np.empty((3, len(keys)), np.int64)
    for i, source in enumerate(argsort(keys)):
        columns[0, i] = candidates[source]["query"]
        columns[1, i] = candidates[source]["shard"]
        columns[2, i] = candidates[source]["address"]
    return columns


@kernel
def locate(
    shards: np.ndarray, positions: np.ndarray, each: int, size: int, header: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Find sorted series in stored objects that have a `header` and `each` records of `size` bytes.

    Returns the (shard, object) of each run of series that share an object, the edges of those runs, each
    series' byte offset, and the number of distinct series.
    """
    objects = np.empty((len(shards), 2), np.int64)
    edges = np.empty(len(shards) + 1, np.int64)
    offsets = np.empty(len(shards), np.int64)
    runs = 0
    distinct = 0
    for i in range(len(shards)):
        number, row = divmod(positions[i], each)
        offsets[i] = header + row * size
        if i == 0 or shards[i] != shards[i - 1] or positions[i] != positions[i - 1]:
            distinct += 1
        if i == 0 or shards[i] != objects[runs - 1, 0] or number != objects[runs - 1, 1]:
            objects[runs, 0] = shards[i]
            objects[runs, 1] = number
            edges[runs] = i
            runs += 1
    edges[runs] = len(shards)
    return objects[:runs], edges[: runs + 1], offsets, distinct


@kernel
def nearest(
    queries: np.ndarray,
    shards: np.ndarray,
    addresses: np.ndarray,
    distances: np.ndarray,
    most: int,
    limit: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Rank measured pairs by query and distance, and keep each query's nearest.

    A query keeps those within its `limit`: the `most` nearest, and any that tie with the last of them. An
    infinite distance is of a series that the measure rules out.
    Returns the matches, the index of each among the pairs, and whether any two of a query tie.
    """
    order = _by_query_and_distance(queries, distances, len(limit))
    matches = np.empty(len(order), MATCH)
    kept = 0
    any_tie = False
    query = -1
    taken = 0
    last = -1.0
    for place in range(len(order)):
        source = order[place]
        if queries[source] != query:
            query = queries[source]
            taken = 0
            last = -1.0
        tie = distances[source] == last
        if distances[source] <= limit[query] and distances[source] < np.inf and (taken < most or tie):
            last = distances[source]
            match = matches[kept]
            match["query"] = query
            match["shard"] = shards[source]
            match["address"] = addresses[source]
            match["distance"] = last
            order[kept] = source
            kept += 1
            taken += 1
            any_tie |= tie
    return matches[:kept], order[:kept], any_tie


@kernel
def _by_query_and_distance(queries: np.ndarray, distances: np.ndarray, count: int) -> np.ndarray:
    next_slot = np.zeros(count + 1, np.int64)
    for i in range(len(queries)):
        next_slot[queries[i] + 1] += 1
    for query in range(count):
        next_slot[query + 1] += next_slot[query]
    order = np.empty(len(queries), np.int64)
    for source in argsort(distances):
        order[next_slot[queries[source]]] = source
        next_slot[queries[source]] += 1
    return order
