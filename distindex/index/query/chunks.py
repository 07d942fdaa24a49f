"""A call's queries in chunks, each of which goes through the shards together. Chunks run side by side."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from distindex.engine.cpus import cores
from distindex.engine.local import stream
from distindex.engine.progress import track
from distindex.index.protocol.hits import Hits
from distindex.index.protocol.messages import Question
from distindex.index.protocol.scope import Scope
from distindex.index.query.cost import Cost
from distindex.index.query.snapshot import Snapshot
from distindex.index.worker.searching import WORTH_A_THREAD
from distindex.search.metric import Metric

#: The most queries in a chunk.
CHUNK = 512
#: On Ray each call also has a fixed cost, which a larger chunk spreads.
REMOTE_CHUNK = 1024
#: Warped queries share little work and take far longer, so their progress is shown in smaller steps.
WARPED_CHUNK = 32
#: On Ray, further chunks keep the actors busy while the coordinator merges the first.
REMOTE_CHUNKS_AT_ONCE = 3
#: The most entries in any of a chunk's arrays: queries times shards, neighbours or points.
CHUNK_CELLS = 1 << 21


class Chunk(NamedTuple):
    snapshot: Snapshot
    scope: Scope
    question: Question
    cost: Cost
    alone: bool  # False if other chunks run beside it
    progress: bool | None = False  # as for `track`, if it is the whole call

    @property
    def size(self) -> int:
        return self.question.queries.count

    def only(self, rows: np.ndarray) -> "Chunk":
        """The chunk for some of its queries."""
        return self._replace(question=self.question._replace(queries=self.question.queries.only(rows)))


class Request(NamedTuple):
    """One call on an index: its raw queries, and what all their chunks share."""

    snapshot: Snapshot
    scope: Scope
    metric: Metric
    queries: np.ndarray
    cost: Cost
    progress: bool | None

    def chunk(self, rows: slice, cost: Cost, alone: bool) -> Chunk:
        return Chunk(self.snapshot, self.scope, self._question(self.queries[rows]), cost, alone)

    def whole(self) -> Chunk:
        """All the queries as one chunk."""
        return Chunk(self.snapshot, self.scope, self._question(self.queries), self.cost, True, self.progress)

    def _question(self, queries: np.ndarray) -> Question:
        return Question(self.metric.prepare(queries), self.metric, self.scope.where)

    @property
    def length(self) -> int:
        return int(self.queries.shape[-1])


def cut(request: Request, neighbours: int, at_once: int) -> list[slice]:
    """The rows of each chunk. There are as many as keep `at_once` threads equally busy."""
    snapshot = request.snapshot
    count = len(request.queries)
    width = request.queries[:1].size
    cells_per_query = max(len(snapshot.manifest.shards) // len(snapshot.crew.nodes), 4 * neighbours, width)
    most = min(CHUNK if snapshot.crew.in_process else REMOTE_CHUNK, max(1, CHUNK_CELLS // cells_per_query))
    if request.metric.radius:
        most = min(most, WARPED_CHUNK)
    rounds = -(-count // (most * at_once))
    chunks = min(rounds * at_once, count)
    return [slice(count * i // chunks, count * (i + 1) // chunks) for i in range(chunks)]


def in_chunks(request: Request, search: Callable[[Chunk], Hits], neighbours: int = 0) -> Hits:
    """Run `search` over all the queries. It keeps about `neighbours` candidates for each, if known."""
    if len(request.queries) == 1:
        return search(request.whole())
    at_once = cores() if request.snapshot.crew.in_process else REMOTE_CHUNKS_AT_ONCE
    if len(request.queries) < WORTH_A_THREAD * at_once:
        at_once = 1

    def run(rows: slice) -> tuple[Hits, Cost]:
        chunk = request.chunk(rows, Cost(), alone=at_once == 1)
        return search(chunk).trimmed().renumbered(np.arange(rows.start, rows.stop)), chunk.cost

    chunks = cut(request, neighbours, at_once)
    if len(chunks) == 1 and request.metric.radius:  # whose own bar says more than one of a single step
        return search(request.whole())
    results = stream([partial(run, rows) for rows in chunks], at_once)
    found = []
    for hits, cost in track(
        results, total=len(chunks), label="searching", unit="chunk", progress=request.progress
    ):
        found.append(hits)
        request.cost.add(cost)
    return Hits.join(found)
