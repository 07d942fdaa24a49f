"""The k nearest series to each query, and how a call's queries are cut into batches that run in parallel."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distindex.engine.local import cores, stream_jobs
from distindex.engine.progress import track
from distindex.errors import LimitError
from distindex.index.hits import Hits
from distindex.index.query.coordinator import BatchSearch, Cost, Request, is_full
from distindex.index.scanners.dstree import eapca
from distindex.index.scanners.scanner import QueryBatch
from distindex.index.shards.shard import ShardSet
from distindex.index.worker import QUERIES_PER_THREAD, nearest_at_once
from distindex.limits import MAX_K, MAX_RESULT_ROWS, non_negative, whole_number
from distindex.search.candidates import Thresholds, joined, most_promising, ranks, unlimited
from distindex.search.dstree import LEAF, best_leaves
from distindex.search.measure import Queries

#: The most queries in a batch.
BATCH_SIZE = 512
#: On Ray each call also has a fixed cost, which a larger batch spreads.
_REMOTE_BATCH_SIZE = 1024
#: Costly queries share little work and take far longer, so their progress is shown in smaller steps.
_COSTLY_BATCH_SIZE = 32
#: On Ray, further batches keep the actors busy while the coordinator merges the first.
_REMOTE_BATCHES_AT_ONCE = 3
#: The most entries in any of a batch's arrays: queries times shards, neighbours or points.
BATCH_CELLS = 1 << 21


class KnnOptions(NamedTuple):
    """How many neighbours, and how much accuracy may be given up for speed."""

    k: int
    epsilon: float = 0.0
    max_leaves: int | None = None

    @classmethod
    def of(cls, request: Request, raw: np.ndarray, k: Any, epsilon: Any, max_leaves: Any) -> "KnnOptions":
        """Check the options as users give them, and drop those that would change nothing."""
        manifest = request.coordinator.manifest
        k = whole_number("k", k, 1, MAX_K)
        epsilon = non_negative("epsilon", epsilon, 1e6)
        if manifest.settings.has_trees_for(raw.shape[-1]):
            k = min(k, max(1, manifest.count))
        if len(raw) * k > MAX_RESULT_ROWS:
            raise LimitError(
                f"{len(raw):,} queries with k = {k:,} exceed the limit of {MAX_RESULT_ROWS:,} rows in one "
                "result; ask in parts, or use the batch job"
            )
        max_leaves = None if max_leaves is None else whole_number("max_leaves", max_leaves, 1)
        if not request.scanner.has_leaves:
            return cls(k)
        if max_leaves is None or max_leaves >= manifest.shards.leaves:
            return cls(k, epsilon)
        return cls(k, epsilon, max_leaves)

    @property
    def is_exact(self) -> bool:
        return not self.epsilon and self.max_leaves is None


def nearest(request: Request, queries: Queries, options: KnnOptions, limit: np.ndarray | None = None) -> Hits:
    """Return the k nearest of each query, in order; with a `limit` for each, none that is farther."""
    k = options.k
    if queries.count == 1 and (at_once := _nearest_at_once(request, queries, options, limit)) is not None:
        return at_once
    # The k-th distance measured so far. Unlike the thresholds, it rests neither on the shards' guarantee,
    # whose series epsilon may prune, nor on epsilon: what was pruned relied on these being kept.
    kth = unlimited(queries.count) if limit is None else np.array(limit, np.float64)
    search = BatchSearch(request, queries, Thresholds.nearest(k, kth.copy(), options.epsilon))
    leaves = None if options.max_leaves is None else _chosen_leaves(request, queries, options.max_leaves, k)
    is_costly = request.scanner.is_costly

    hits = Hits()
    for pending in search.collect(leaves):
        more_may_come = is_full(pending)
        # The first few give a true distance, which the others' bounds must beat. A lone query would rather
        # read a few more than wait for another round.
        each = 3 * k + 64 if queries.count == 1 else k + k // 2 + 4
        if is_costly:
            each = min(each, 2 * k + 12)
        while len(pending):
            now, pending = most_promising(pending, each)
            measured = search.refine(now, kth, k)
            hits = Hits.merged([hits.trimmed(), measured], kth, k) if hits else measured
            if not (len(pending) or more_may_come):  # as usual, one round was enough
                break
            last = hits.matches.compress(ranks(hits.matches["query"]) == k - 1)
            kth[last["query"]] = last["distance"]
            np.minimum(search.thresholds.limit, kth, out=search.thresholds.limit)
            pending = pending.compress(pending["lower"] <= kth[pending["query"]])
            each = each + each // 4 if is_costly else 8 * each
    return hits


def _nearest_at_once(
    request: Request, query: Queries, options: KnnOptions, limit: np.ndarray | None
) -> Hits | None:
    """The only worker has no threshold to share, and so may measure its candidates in the same call."""
    workers = request.coordinator.workers
    if not (request.scanner.keeps_shards_loaded and workers.in_process and len(workers.nodes) == 1):
        return None
    if options.max_leaves is not None:
        return None
    own = unlimited(1) if limit is None else np.array(limit, np.float64)
    asked = (request.batch(query), Thresholds.nearest(options.k, own, options.epsilon), request.has_cores)
    return request.coordinator.ask(nearest_at_once, [(0, asked)], request.cost)[0]


def _offer_leaves(shards: ShardSet, batch: QueryBatch, most: int, k: int) -> np.ndarray:
    """On a worker: return the `most` best leaves of each shard that may hold one of a query's k nearest."""
    bounds = batch.bounds(shards.assignment, k)
    near = bounds.lower <= bounds.guaranteed[:, None]
    widths, summaries = batch.queries.derived(eapca)
    found = []
    for column in np.flatnonzero(near.any(axis=0)).tolist():
        shard = shards[int(shards.assignment.numbers[column])]
        counts = shard.allowed(batch.where).counts
        leaves = best_leaves(shard.head().tree, summaries, near[:, column].nonzero()[0], widths, counts, most)
        leaves["shard"] = shard.place.number
        found.append(leaves)
    return joined(found, LEAF)


def _chosen_leaves(request: Request, queries: Queries, most: int, k: int) -> np.ndarray:
    """Choose `most` leaves for each query over all shards: its best home leaf, then others by lower bound."""
    offered = request.coordinator.ask_all(_offer_leaves, request.batch(queries), most, k, cost=request.cost)
    leaves = joined(offered, LEAF)
    query = leaves["query"]
    homes_first = np.lexsort((leaves["off_centre"], leaves["lower"], leaves["turn"] > 0, query))
    best_homes = homes_first[ranks(query[homes_first]) == 0]
    priority = leaves["lower"].copy()
    priority[best_homes] = -1
    order = np.lexsort((leaves["off_centre"], leaves["turn"], priority, query))
    return leaves.take(order[ranks(query[order]) < most])


def batch_rows(request: Request, raw: np.ndarray, neighbours: int, at_once: int) -> list[slice]:
    """Cut raw queries into as many batches as keep `at_once` threads equally busy."""
    workers = request.coordinator.workers
    shards_each = len(request.coordinator.manifest.shards) // len(workers.nodes)
    most = BATCH_SIZE if workers.in_process else _REMOTE_BATCH_SIZE
    if request.scanner.is_costly:
        most = _COSTLY_BATCH_SIZE
    most = min(most, max(1, BATCH_CELLS // max(shards_each, 4 * neighbours, raw[:1].size)))
    count = len(raw)
    batches = min(-(-count // (most * at_once)) * at_once, count)
    return [slice(count * i // batches, count * (i + 1) // batches) for i in range(batches)]


def in_batches(
    request: Request, raw: np.ndarray, search: Callable[[Request, Queries], Hits], neighbours: int = 0
) -> Hits:
    """Run `search` over all the raw queries. It keeps about `neighbours` candidates for each, if known."""
    if len(raw) == 1:
        return search(request, request.measure.prepare(raw))
    at_once = cores() if request.coordinator.workers.in_process else _REMOTE_BATCHES_AT_ONCE
    if len(raw) < QUERIES_PER_THREAD * at_once:
        at_once = 1
    batches = batch_rows(request, raw, neighbours, at_once)
    if len(batches) == 1 and request.scanner.is_costly:  # its own bar says more than one of a single step
        return search(request, request.measure.prepare(raw))

    def run(rows: slice) -> tuple[Hits, Cost]:
        own = request._replace(cost=Cost(), progress=False, has_cores=at_once == 1)
        hits = search(own, request.measure.prepare(raw[rows]))
        return hits.trimmed().renumbered(np.arange(rows.start, rows.stop)), own.cost

    results = stream_jobs([partial(run, rows) for rows in batches], at_once)
    found = []
    for hits, cost in track(
        results, total=len(batches), label="searching", unit="chunk", progress=request.progress
    ):
        found.append(hits)
        request.cost.add(cost.traffic, cost.searched)
    return Hits.join(found)
