"""From candidates to matches: the order in which series are fetched, and the order of their distances."""

from typing import NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.jit.sorting import argsort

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


def pairs_of(candidates: np.ndarray) -> Pairs:
    """Candidates in the order in which their series are stored."""
    columns = _by_address(candidates if candidates.flags.writeable else candidates.copy())
    return Pairs(columns[0], columns[1], columns[2])


@kernel
def locate(
    shards: np.ndarray, positions: np.ndarray, each: int, size: int, header: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Where sorted series lie, in objects of a `header` and `each` records of `size` bytes.

    Gives the (shard, object) of each run of series, the runs' edges, the byte offsets, and how many differ.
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


@kernel
def nearest(
    queries: np.ndarray,
    shards: np.ndarray,
    addresses: np.ndarray,
    distances: np.ndarray,
    most: int,
    limit: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Matches by query and distance, which of the pairs each is, and whether any two of a query tie.

    A query keeps those within its `limit`: the `most` nearest, and any that tie with the last of them.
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
        if distances[source] <= limit[query] and (taken < most or tie):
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
