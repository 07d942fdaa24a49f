"""The global search for a chunk of queries: shards best-first in waves, then the series that survive."""

import itertools
from collections.abc import Iterator

import numpy as np

from distindex.engine import Call
from distindex.index.protocol.hits import Hits
from distindex.index.protocol.messages import Batch, Visit
from distindex.index.query.snapshot import Cost, Scope, Snapshot
from distindex.index.worker.visiting import FLOOD
from distindex.jit import kernel
from distindex.search.candidates import (
    LOWER,
    NONE,
    QUERY,
    SHARD,
    absorb,
    column,
    joined,
    most_promising,
    ranks,
)
from distindex.search.thresholds import Thresholds

#: The first wave takes one shard from each worker, to get a threshold. Later ones take this many, since a
#: worker carries the threshold from one of its shards to the next by itself.
WIDEST_WAVE = 128
#: With more shards than this, checking that all are unchanged costs a lone query more than waves do.
MOST_SHARDS = 256

_ROTATIONS = itertools.count()

Wave = dict[int, list[Visit]]


@kernel
def _turns(
    lower: np.ndarray, reaches: np.ndarray, owners: np.ndarray, workers: int, rotation: int
) -> np.ndarray:
    """For each query, the place of each shard among its worker's by lower bound; -1 if it is out of reach.

    Among equal bounds the order starts at shard `rotation`, so that chunks do not all begin on one worker.
    """
    turns = np.full(lower.shape, -1, np.int64)
    for query in range(len(lower)):
        taken = np.zeros(workers, np.int64)
        near = (np.arange(len(owners)) + rotation) % len(owners)
        near = near[lower[query][near] <= reaches[query]]
        for shard in near[np.argsort(lower[query][near], kind="mergesort")]:
            turns[query, shard] = taken[owners[shard]]
            taken[owners[shard]] += 1
    return turns


class Search:
    """With k = 0 it finds everything within `radius`. `alone` is False if other chunks run beside it."""

    def __init__(
        self,
        snapshot: Snapshot,
        batch: Batch,
        scope: Scope,
        cost: Cost,
        *,
        alone: bool,
        k: int = 0,
        radius: float = np.inf,
        epsilon: float = 0.0,
        max_leaves: int | None = None,
    ):
        self._snapshot, self._batch, self._cost, self._k, self._max_leaves = (
            snapshot,
            batch,
            cost,
            k,
            max_leaves,
        )
        self._lower, upper, self._guaranteed = snapshot.bounds(batch, scope, k)
        #: How many series the shards' bounds alone put within the radius.
        self.certain = 0
        if not k and batch.queries.shape[1] == snapshot.settings.length:
            self.certain = int(((upper <= radius) @ (snapshot.sizes * scope.certain)).sum())
        #: No hit is farther than this. It ignores the guarantee, whose series epsilon may pass over.
        self.limit = np.full(len(batch), radius)
        # A search of a few leaves may not meet those series either, and must still answer.
        reach = self.limit.copy() if max_leaves else np.minimum(self._guaranteed, radius)
        self._thresholds = Thresholds.start(k, reach, epsilon)
        self._in_process, self._alone = snapshot.pool.in_process, alone
        # Several calls carry the batch, and Ray would copy a large one for each.
        self._sent = snapshot.pool.share(batch) if len(batch) >= 32 else batch
        self._rotation = 0 if alone or self._in_process else next(_ROTATIONS)
        # Threads that are all busy gain nothing by dividing shards, and lose each other's thresholds.
        self._owners = snapshot.owners if alone or not self._in_process else 0 * snapshot.owners

    def _visits(self, chosen: np.ndarray) -> Wave:
        wave: Wave = {}
        shards = np.flatnonzero(chosen.any(axis=0))
        for shard in shards[np.argsort(self._lower[:, shards].sum(axis=0), kind="stable")].tolist():
            queries = chosen[:, shard].nonzero()[0]
            visit = Visit(self._snapshot.places[shard], queries, self._lower[queries, shard])
            wave.setdefault(int(self._owners[shard]), []).append(visit)
        return wave

    def waves(self) -> Iterator[Wave]:
        """Each worker's next best shards for each query, among those that the thresholds still leave."""
        if self._max_leaves:
            yield self._leaf_wave(self._max_leaves)
            return
        # Where other chunks keep the workers busy, the first wave is just each query's best shard.
        owners = self._owners if self._alone else np.zeros_like(self._owners)
        workers = self._snapshot.pool.size
        turns, done = _turns(self._lower, self._thresholds.limit, owners, workers, self._rotation), 0
        while (open_ := (turns >= done) & (self._lower <= self._thresholds.reaches()[:, None])).any():
            done += WIDEST_WAVE * (1 if self._alone else workers) if done else 1
            yield self._visits(open_ & (turns < done))

    def _leaf_wave(self, most: int) -> Wave:
        """Each query's best home leaf over all shards, and then leaves by lower bound."""
        asked = self._visits(self._lower <= self._guaranteed[:, None])
        calls = [Call(worker, "leaves", (self._sent, visits, most)) for worker, visits in asked.items()]
        leaves = np.concatenate([np.empty((0, 7)), *self._snapshot.ask(calls, self._cost)])
        query, _, _, lower, place, off_centre, _ = leaves.T
        homes = np.lexsort((off_centre, lower, place > 0, query))
        priority = lower.copy()
        priority[homes[ranks(query[homes]) == 0]] = -1
        order = np.lexsort((off_centre, place, priority, query))
        leaves = leaves[order[ranks(query[order]) < most]].astype(np.int64)
        wave: Wave = {}
        for shard in np.unique(leaves[:, -1]).tolist():
            spans = leaves[leaves[:, -1] == shard, :3]
            queries, spans[:, 0] = np.unique(spans[:, 0], return_inverse=True)
            visit = Visit(self._snapshot.places[shard], queries, self._lower[queries, shard], spans)
            wave.setdefault(int(self._owners[shard]), []).append(visit)
        return wave

    def _at_once(self) -> np.ndarray | None:
        """A lone query's candidates without waves, if this process already has all that it needs."""
        snapshot = self._snapshot
        lone = self._in_process and len(self._batch) == 1 and not self._max_leaves
        if not lone or snapshot.settings.stride or len(snapshot.places) > MOST_SHARDS:
            return None
        asked = self._batch, snapshot.places, self._lower[0], self._thresholds
        (found,) = snapshot.ask([Call(0, "search_resident", asked)], self._cost)
        return None if found is None else found[: absorb(found, 0, self._thresholds)]

    def candidates(self) -> Iterator[np.ndarray]:
        """The candidates that survive globally: all at the end, unless a flood of them has to go first."""
        if (pending := self._at_once()) is not None:
            yield from [pending] * bool(len(pending))
            return
        pending = NONE
        for wave in self.waves():
            while wave:
                calls = [
                    Call(worker, "search", (self._sent, visits, self._thresholds))
                    for worker, visits in wave.items()
                ]
                answers = self._snapshot.ask(calls, self._cost)
                first_new, pending = len(pending), joined([pending, *(found for found, _ in answers)])
                pending = pending[: absorb(pending, first_new, self._thresholds)]
                wave = {worker: undone for worker, (_, undone) in zip(wave, answers, strict=True) if undone}
                if len(pending) >= FLOOD // 2:
                    yield pending
                    pending = NONE
        if len(pending):
            yield pending

    def refine(self, candidates: np.ndarray) -> Hits:
        """Fetch and measure candidates, in one round on the workers that hold their shards."""
        shares, calls = {0: candidates}, []
        if not self._in_process:
            owners = self._owners[column(candidates, SHARD)]
            shares = {worker: candidates[owners == worker] for worker in np.unique(owners).tolist()}
        for worker, share in shares.items():
            places = {
                int(shard): self._snapshot.places[int(shard)] for shard in set(share[:, SHARD].tolist())
            }
            calls.append(Call(worker, "refine", (self._sent, places, share, self._k, self.limit)))
        return Hits.join(self._snapshot.ask(calls, self._cost))

    def nearest(self) -> Hits:
        """The k nearest of each query, in order."""
        hits = Hits()
        for candidates in self.candidates():
            now, later = most_promising(candidates, each := 3 * self._k + 64)
            while len(now):
                hits = Hits.join([hits.trimmed(), self.refine(now)]).best(self._k, self.limit)
                if len(now) == len(candidates) < FLOOD // 2:  # as usual, one round was all
                    break
                last = hits.measured[ranks(hits.measured[:, QUERY]) == self._k - 1]
                self.limit[column(last, QUERY)] = last[:, LOWER]
                np.minimum(self._thresholds.limit, self.limit, out=self._thresholds.limit)
                # Epsilon must not shrink this limit: what was pruned earlier relied on these being kept.
                later = later[later[:, LOWER] <= self.limit[column(later, QUERY)]]
                now, later = most_promising(later, each := 8 * each)
        return hits
