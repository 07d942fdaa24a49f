"""One chunk's dealings with the workers: collect candidates under shared thresholds, and have them measured.

The invariant of every search: a series is passed over only if its lower bound is above its query's
threshold, and a threshold only ever falls to a distance within which enough answers are known to lie.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from distindex.engine import Call
from distindex.index.protocol import messages
from distindex.index.protocol.hits import Hits
from distindex.index.protocol.messages import Searched, Visit
from distindex.index.query.chunks import Chunk
from distindex.search.candidates import NO_CANDIDATES, absorb, joined
from distindex.search.metric import ShardBounds
from distindex.search.thresholds import Thresholds

#: The visits that each worker makes, in order.
Wave = dict[int, list[Visit]]

#: Ray would copy a question with this many queries for each call that carries it, so it is shared instead.
_SHARED_FROM = 32
_ROTATIONS = itertools.count()


class Coordinator:
    def __init__(self, chunk: Chunk, bounds: ShardBounds, thresholds: Thresholds):
        pool = chunk.snapshot.pool
        self.chunk = chunk
        self.bounds = bounds
        self.thresholds = thresholds
        self.workers = len(pool.nodes)
        self.in_process = pool.in_process
        self._question = pool.share(chunk.question) if chunk.size >= _SHARED_FROM else chunk.question
        #: The worker for each shard, and the shard at which ties between equal bounds begin.
        self.owners = chunk.snapshot.owners
        self.rotation = 0
        if not chunk.alone and pool.in_process:
            # Threads that are all busy gain nothing by dividing shards, and lose each other's thresholds.
            self.owners = np.zeros_like(self.owners)
        elif not chunk.alone:
            self.rotation = next(_ROTATIONS)

    def ask(self, method: str, arguments: dict[int, tuple[Any, ...]]) -> list[Any]:
        """Call a method of several workers side by side, each with the question and its own arguments."""
        calls = [Call(worker, method, (self._question, *own)) for worker, own in arguments.items()]
        return self.chunk.snapshot.ask(calls, self.chunk.cost)

    def add_visit(self, wave: Wave, shard: int, queries: np.ndarray, spans: np.ndarray | None = None) -> None:
        visit = Visit(self.chunk.snapshot.places[shard], queries, self.bounds.lower[queries, shard], spans)
        wave.setdefault(int(self.owners[shard]), []).append(visit)

    def wave(self, chosen: np.ndarray) -> Wave:
        """The visits for a mask ``[query, shard]``, the most promising shards first."""
        wave: Wave = {}
        shards = np.flatnonzero(chosen.any(axis=0))
        promise = self.bounds.lower[:, shards].sum(axis=0)
        for shard in shards[np.argsort(promise, kind="stable")].tolist():
            self.add_visit(wave, shard, chosen[:, shard].nonzero()[0])
        return wave

    def absorb(self, held: np.ndarray, new: list[np.ndarray]) -> np.ndarray:
        """Tighten the thresholds by `new` candidates, and give those of all that still matter."""
        candidates = joined([held, *new])
        return candidates[: absorb(candidates, len(held), self.thresholds)]

    def collect(self, waves: Iterable[Wave]) -> Iterator[np.ndarray]:
        """The candidates that survive all the waves: at the end, unless a flood of them has to go first."""
        held = NO_CANDIDATES
        for wave in waves:
            while wave:
                arguments = {worker: (visits, self.thresholds) for worker, visits in wave.items()}
                answers: list[Searched] = self.ask("search", arguments)
                held = self.absorb(held, [answer.candidates for answer in answers])
                wave = {worker: one.undone for worker, one in zip(wave, answers, strict=True) if one.undone}
                if is_flood(held):
                    yield held
                    held = NO_CANDIDATES
        if len(held):
            yield held

    def refine(self, candidates: np.ndarray, limit: np.ndarray, most: int) -> Hits:
        """Measure candidates in one round. Each worker keeps, within the limit, a query's `most` nearest."""
        shares = {0: candidates}
        if not self.in_process:
            owners = self.owners[candidates["shard"]]
            shares = {worker: candidates.compress(owners == worker) for worker in np.unique(owners).tolist()}
        arguments = {}
        for worker, share in shares.items():
            places = {shard: self.chunk.snapshot.places[shard] for shard in set(share["shard"].tolist())}
            arguments[worker] = (places, share, most, limit)
        return Hits.join(self.ask("refine", arguments))


def is_flood(candidates: np.ndarray) -> bool:
    """Whether so many are held that they must be measured before the search goes on."""
    return len(candidates) >= messages.FLOOD // 2
