"""From candidates to matches: the order in which series are fetched, and the order of their distances."""

from typing import NamedTuple

import numpy as np

from distindex.jit import kernel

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
    for i, source in enumerate(np.argsort(keys, kind="mergesort")):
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


def make_matches(pairs: Pairs, distances: np.ndarray) -> np.ndarray:
    matches = np.empty(len(distances), MATCH)
    matches["query"] = pairs.queries
    matches["shard"] = pairs.shards
    matches["address"] = pairs.addresses
    matches["distance"] = distances
    return matches


@kernel
def _by_query_and_distance(matches: np.ndarray, queries: int) -> np.ndarray:
    distances = np.empty(len(matches))
    next_slot = np.zeros(queries + 1, np.int64)
    for i in range(len(matches)):
        distances[i] = matches[i]["distance"]
        next_slot[matches[i]["query"] + 1] += 1
    for query in range(queries):
        next_slot[query + 1] += next_slot[query]
    order = np.empty(len(matches), np.int64)
    for source in np.argsort(distances, kind="mergesort"):
        query = matches[source]["query"]
        order[next_slot[query]] = source
        next_slot[query] += 1
    return order


@kernel
def nearest(matches: np.ndarray, most: int, limit: np.ndarray) -> tuple[np.ndarray, bool]:
    """The indices of matches by query and distance, and whether any two of a query tie.

    A query keeps those within its `limit`: the `most` nearest, and any that tie with the last of them.
    """
    order = _by_query_and_distance(matches, len(limit))
    kept = 0
    any_tie = False
    query = -1
    taken = 0
    last = -1.0
    for place in range(len(order)):
        match = matches[order[place]]
        if match["query"] != query:
            query = match["query"]
            taken = 0
            last = -1.0
        tie = match["distance"] == last
        if match["distance"] <= limit[query] and (taken < most or tie):
            order[kept] = order[place]
            kept += 1
            taken += 1
            any_tie |= tie
            last = match["distance"]
    return order[:kept], any_tie
