"""Which node serves each shard. Every process works out the same answer from the nodes' names alone."""

from collections.abc import Sequence

import numpy as np

from distindex.engine import Node
from distindex.index.format.id_filters import mixed
from distindex.index.format.manifest import ShardTable
from distindex.store.checksums import checksum

#: A node takes this much more than its due before shards that prefer it go elsewhere.
_TOLERANCE = 1.05


def roster(nodes: Sequence[Node]) -> bytes:
    """Nodes in a form that costs nothing to send or to look up."""
    return np.array(nodes, np.uint64).tobytes()


def owners(shards: ShardTable, nodes: bytes) -> np.ndarray:
    """Each shard's node in a `roster`, by rendezvous hashing with a bound on the load.

    A shard prefers the nodes in an order of its own, so few shards move when a node or a shard comes or goes.
    """
    names, cores = np.frombuffer(nodes, np.uint64).reshape(-1, 2).T
    found = np.zeros(len(shards), np.int64)
    if len(names) == 1:
        return found
    keys = np.array([checksum(name.encode()) for name in shards.names], np.uint64)[shards.bundles]
    draws = mixed(mixed(keys + shards.parts.astype(np.uint64))[:, None] ^ names)
    distances = -np.log((draws + 0.5) / 2.0**64) / cores
    weights = np.where(shards.counts, shards.counts, shards.points) + 1
    room = (weights.sum() * _TOLERANCE * cores / cores.sum()).tolist()
    for number, (node, weight) in enumerate(
        zip(distances.argmin(axis=1).tolist(), weights.tolist(), strict=True)
    ):
        if room[node] < weight / 2:
            preferred = np.argsort(distances[number]).tolist()
            node = next((one for one in preferred if room[one] >= weight / 2), int(np.argmax(room)))
        room[node] -= weight
        found[number] = node
    return found
