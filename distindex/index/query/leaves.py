"""An approximate search: only the leaves that look best, over all the shards."""

from collections.abc import Iterator

import numpy as np

from distindex.index.protocol.messages import Errand
from distindex.index.query.coordinator import Coordinator
from distindex.search.candidates import joined, ranks
from distindex.search.tree.nodes import LEAF


def _best_leaves(leaves: np.ndarray, most: int) -> np.ndarray:
    """Over all shards, each query's best home leaf and then others by lower bound: `most` in all."""
    query = leaves["query"]
    homes_first = np.lexsort((leaves["off_centre"], leaves["lower"], leaves["turn"] > 0, query))
    best_homes = homes_first[ranks(query[homes_first]) == 0]
    priority = leaves["lower"].copy()
    priority[best_homes] = -1
    order = np.lexsort((leaves["off_centre"], leaves["turn"], priority, query))
    return leaves.take(order[ranks(query[order]) < most])


def by_leaves(coordinator: Coordinator, most: int) -> Iterator[np.ndarray]:
    """Search only the `most` leaves of each query that look best."""
    snapshot = coordinator.chunk.snapshot
    offered = coordinator.ask("leaves", snapshot.everyone(most, coordinator.thresholds.heap_size))
    leaves = _best_leaves(joined(offered, LEAF), most)
    owners = snapshot.owners[leaves["shard"]]
    errands = {
        worker: Errand(spans=leaves.compress(owners == worker)) for worker in np.unique(owners).tolist()
    }
    return coordinator.collect(errands)
