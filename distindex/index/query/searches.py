"""Nearest-neighbour and range searches for any number of queries, in chunks that run side by side."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from distindex.engine.local import cores, stream
from distindex.engine.progress import track
from distindex.errors import LimitError
from distindex.index.protocol.hits import START, Hits
from distindex.index.protocol.messages import Batch
from distindex.index.query.coordinator import Search
from distindex.index.query.snapshot import Cost, Scope, Snapshot
from distindex.limits import MAX_RESULT_ROWS
from distindex.search.candidates import POSITION, QUERY, SHARD, UPPER, column
from distindex.search.distances import prepared
from distindex.search.sliding.windows import apart
from distindex.tables.buffers import numbers

#: The most queries that go through the shards together.
CHUNK = 512
#: On Ray each call also has a fixed cost, which a larger chunk spreads.
REMOTE_CHUNK = 1024
#: A distance that another program computed may differ from ours in its last bits, and is still included.
INCLUSIVE = 1 + 1e-13
_CHUNK_CELLS = 1 << 21
_BATCH_ROWS = 1 << 18


def _chunks(snapshot: Snapshot, queries: np.ndarray, k: int, width: int) -> list[slice]:
    most = max(
        1,
        min(
            CHUNK if snapshot.pool.in_process else REMOTE_CHUNK,
            _CHUNK_CELLS // max(len(snapshot.places), 4 * k, queries.shape[1]),
        ),
    )
    rounds = -(-len(queries) // (most * width))
    count = min(rounds * width, len(queries))
    return [slice(len(queries) * i // count, len(queries) * (i + 1) // count) for i in range(count)]


def _in_chunks(
    snapshot: Snapshot,
    queries: np.ndarray,
    k: int,
    cost: Cost,
    progress: bool | None,
    search: Callable[[np.ndarray, Cost, bool], Hits],
) -> Hits:
    """Run ``search(prepared queries, cost, alone)`` over all the queries."""
    normalize = snapshot.settings.normalize
    if len(queries) == 1:
        return search(prepared(queries, normalize), cost, True)
    # On Ray a second chunk keeps the actors busy while the coordinator merges the first.
    width = cores() if snapshot.pool.in_process else 3
    width = width if len(queries) >= 8 * width else 1
    chunks, found = _chunks(snapshot, queries, k, width), []

    def run(chunk: slice) -> tuple[Hits, Cost]:
        own = Cost()
        hits = search(prepared(queries[chunk], normalize), own, width == 1).trimmed()
        hits.measured[:, QUERY] += chunk.start
        return hits, own

    results = stream([partial(run, chunk) for chunk in chunks], width)
    for hits, own in track(results, total=len(chunks), label="searching", unit="chunk", progress=progress):
        found.append(hits)
        cost.add(own)
    return Hits.join(found)


def _spaced(snapshot: Snapshot, hits: Hits, exclusion: int, k: int | None) -> list[np.ndarray]:
    """For each query that has hits, which of them no better hit of the same series excludes."""
    if not hits:
        return []
    address, start = column(hits.measured, POSITION), numbers(hits.table()[START].combine_chunks())
    # A series is known by its bundle's first shard, and the point of the signal at which it begins.
    bundle = np.array([place.number - place.part for place in snapshot.places])[column(hits.measured, SHARD)]
    series = (bundle << 32) + address - start
    groups = np.split(np.arange(len(address)), np.flatnonzero(np.diff(hits.measured[:, QUERY])) + 1)
    return [group[apart(series[group].tolist(), address[group].tolist(), exclusion, k)] for group in groups]


def nearest(
    snapshot: Snapshot,
    queries: np.ndarray,
    scope: Scope,
    cost: Cost,
    progress: bool | None,
    *,
    k: int,
    epsilon: float,
    max_leaves: int | None,
    exclusion: int,
) -> Hits:
    """The k nearest of each raw query."""

    def search(chunk: np.ndarray, cost: Cost, alone: bool, k: int = k) -> Hits:
        batch = Batch(chunk, scope.where)
        return Search(
            snapshot, batch, scope, cost, alone=alone, k=k, epsilon=epsilon, max_leaves=max_leaves
        ).nearest()

    # One match can hide `hidden` others, so this many always hold k that stand apart. Far fewer usually do,
    # and the choice among the best few is the start of the choice among all.
    hidden = 2 * (exclusion // (snapshot.settings.stride or 1))
    enough = (k - 1) * (hidden + 1) + 1

    def search_apart(chunk: np.ndarray, cost: Cost, alone: bool) -> Hits:
        found, waiting, taken = [], np.arange(len(chunk)), min(enough, 8 * k)
        while len(waiting):
            if taken > MAX_RESULT_ROWS:
                raise LimitError(
                    f"an exclusion of {exclusion:,} hides over {MAX_RESULT_ROWS:,} matches; lower it"
                )
            again = []
            for some in np.array_split(waiting, min(len(waiting), -(-len(waiting) * taken // _CHUNK_CELLS))):
                hits = search(chunk[some], cost, alone, taken)
                sizes = np.bincount(column(hits.measured, QUERY))
                hits.measured[:, QUERY] = some[column(hits.measured, QUERY)]
                kept = [np.empty(0, np.int64)]
                for chosen, size in zip(_spaced(snapshot, hits, exclusion, k), sizes[sizes > 0], strict=True):
                    if len(chosen) < k and size == taken < enough:
                        again.append(int(hits.measured[chosen[0], QUERY]))
                    else:
                        kept.append(chosen)
                found.append(hits.select(np.concatenate(kept)).trimmed())
            waiting, taken = np.array(again, np.int64), min(enough, 4 * taken)
        hits = Hits.join(found)
        return hits.select(np.argsort(hits.measured[:, QUERY], kind="stable"))

    return _in_chunks(snapshot, queries, k, cost, progress, search_apart if hidden else search)


def within(
    snapshot: Snapshot,
    queries: np.ndarray,
    scope: Scope,
    cost: Cost,
    progress: bool | None,
    *,
    radius: float,
    exclusion: int,
    most: int,
) -> Hits:
    """Everything within `radius` of each raw query, refusing as soon as more than `most` are certain."""
    counts: list[int] = []

    def refuse_beyond(more: int) -> None:
        if sum(counts) + more > most:
            raise LimitError(
                f"more than {most:,} series lie within {radius:g}, which is the limit for one result; "
                "use a smaller radius, or take them in batches (within_batches, write_within or --stream)"
            )

    def search(chunk: np.ndarray, cost: Cost, alone: bool) -> Hits:
        one, found = (
            Search(snapshot, Batch(chunk, scope.where), scope, cost, alone=alone, radius=radius * INCLUSIVE),
            [],
        )
        refuse_beyond(one.certain)
        for candidates in one.candidates():
            refuse_beyond(int((candidates[:, UPPER] <= radius).sum()))
            found.append(one.refine(candidates))
            counts.append(len(found[-1]))
            refuse_beyond(0)
        hits = Hits.join(found).best(0, one.limit)
        if exclusion and hits:
            return hits.select(np.concatenate(_spaced(snapshot, hits, exclusion, None)))
        return hits

    return _in_chunks(snapshot, queries, 0, cost, progress, search)


def within_batches(snapshot: Snapshot, queries: np.ndarray, scope: Scope, radius: float) -> Iterator[Hits]:
    """Everything within `radius`, a bounded part at a time."""
    for chunk in _chunks(snapshot, queries, 0, 1):
        batch = Batch(prepared(queries[chunk], snapshot.settings.normalize), scope.where)
        search = Search(snapshot, batch, scope, Cost(), alone=True, radius=radius * INCLUSIVE)
        for candidates in search.candidates():
            for start in range(0, len(candidates), _BATCH_ROWS):
                hits = search.refine(candidates[start : start + _BATCH_ROWS]).best(0, search.limit)
                hits.measured[:, QUERY] += chunk.start
                if hits:
                    yield hits
