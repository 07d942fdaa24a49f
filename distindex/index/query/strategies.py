"""The ways in which a coordinator can come by its candidates.

`in_waves` serves every search. `at_once` is a shortcut with the same answers, and `by_leaves` is approximate.
"""

from collections.abc import Callable, Iterator

import numpy as np

from distindex.index.query.chunks import Chunk
from distindex.index.query.coordinator import Coordinator, Wave
from distindex.search.candidates import NO_CANDIDATES, joined, ranks
from distindex.search.metric import Euclidean
from distindex.search.tree.nodes import LEAF
from distindex.search.waves import turns_of, wave_ends

#: With more shards than this, checking that all are unchanged costs a lone query more than waves do.
MOST_SHARDS_AT_ONCE = 256

#: Gives the candidates that survive, in one part unless there is a flood of them.
Strategy = Callable[[Coordinator], Iterator[np.ndarray]]


def exact_strategy(chunk: Chunk) -> Strategy:
    """The faster of the two exact strategies."""
    snapshot = chunk.snapshot
    suits_at_once = (
        chunk.size == 1
        and len(snapshot.places) <= MOST_SHARDS_AT_ONCE
        and not snapshot.settings.windowed
        and isinstance(chunk.question.metric, Euclidean)
        and snapshot.pool.in_process
    )
    return at_once if suits_at_once else in_waves


def waves(coordinator: Coordinator) -> Iterator[Wave]:
    """Each worker's next best shards for each query, among those that the thresholds still leave."""
    lower = coordinator.bounds.lower
    thresholds = coordinator.thresholds
    chunk = coordinator.chunk
    if chunk.alone:
        owners = coordinator.owners
        ends = wave_ends(workers_served=1)
    else:
        # Other chunks keep the workers busy, so turns run over all shards, and the first is the best one.
        owners = np.zeros_like(coordinator.owners)
        ends = wave_ends(workers_served=coordinator.workers)
    if not chunk.snapshot.has_trees_for(chunk.question.queries.length):
        next(ends)  # sliding costs the same under any threshold, so no worker waits for the others' first
    turns = turns_of(lower, thresholds.limit, owners, coordinator.workers, coordinator.rotation)
    taken = 0
    for end in ends:
        remaining = (turns >= taken) & (lower <= thresholds.reaches()[:, None])
        if not remaining.any():
            return
        yield coordinator.wave(remaining & (turns < end))
        taken = end


def in_waves(coordinator: Coordinator) -> Iterator[np.ndarray]:
    """Visit shards best first, and share the thresholds between waves."""
    return coordinator.collect(waves(coordinator))


def at_once(coordinator: Coordinator) -> Iterator[np.ndarray]:
    """For a lone query in this process: scan all the shards in one kernel call, with no Python between them.

    If a shard or a page that the query needs is not loaded, waves take over, and load it for the next.
    """
    places = coordinator.chunk.snapshot.places
    arguments = (places, coordinator.bounds.lower[0], coordinator.thresholds)
    (found,) = coordinator.ask("search_at_once", {0: arguments})
    if found is None:
        yield from in_waves(coordinator)
        return
    candidates = coordinator.absorb(NO_CANDIDATES, [found])
    if len(candidates):
        yield candidates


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
    bounds = coordinator.bounds
    near = coordinator.wave(bounds.lower <= bounds.guaranteed[:, None])
    offered = coordinator.ask("leaves", {worker: (visits, most) for worker, visits in near.items()})
    leaves = _best_leaves(joined(offered, LEAF), most)
    wave: Wave = {}
    for shard in np.unique(leaves["shard"]).tolist():
        own = leaves.compress(leaves["shard"] == shard)
        queries, index_in_queries = np.unique(own["query"], return_inverse=True)
        spans = np.column_stack([index_in_queries, own["start"], own["stop"]])
        coordinator.add_visit(wave, shard, queries, spans)
    return coordinator.collect([wave])
