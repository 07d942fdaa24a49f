"""The worker: one object on each node, which searches, measures and tallies its own shards.

The coordinator calls a function on it by reference: ``function(shards, *arguments)``, where `shards` is the
`ShardSet` of the call. The three that every search uses are here: `search`, `refine` and `tally`.
"""

import threading
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from distindex.engine.local import run_parallel, run_parallel_io
from distindex.index.format.entries import IndexSettings
from distindex.index.hits import Hits
from distindex.index.scanners import scanner
from distindex.index.scanners.scanner import QueryBatch, TallyOptions, Visit, VisitTooLarge
from distindex.index.shards.cache import CacheLimits, ShardCache
from distindex.index.shards.shard import ShardSet
from distindex.index.shards.windows import WindowShardSet
from distindex.index.snapshot import Assignment, AssignmentKey, load_snapshot
from distindex.search.candidates import Thresholds, absorb, compact, joined, nearest, pairs_of
from distindex.search.tally import add_intervals
from distindex.store.cache import Traffic
from distindex.store.objects import Store

#: After this long a worker reports, so that thresholds are exchanged and a search can be interrupted.
REPORT_SECONDS = 3.0
#: With this many queries for each, threads divide the queries and not the shards.
QUERIES_PER_THREAD = 8
#: Scanning this many series takes about as long as the Python of one visit.
BRIEF_VISIT = 4096
#: Before the first exchange of thresholds, a worker searches the best one in this many of its shards.
_FIRST_ROUND_SHARE = 16
#: How many remote shards a few queries open at once, since each takes several rounds of requests.
_OPENED_AT_ONCE = 8

#: Visits that are waiting: a column of the worker's shards, and the queries to scan it for.
_Queue = deque[tuple[int, np.ndarray]]


class Worker:
    """Threads share it. It may be restarted at any time, so all that it keeps is a cache."""

    def __init__(self, store: Store, settings: IndexSettings, limits: CacheLimits, cores: int):
        self.cache = ShardCache(store, settings, limits)
        self._shard_set = WindowShardSet if settings.windowed else ShardSet
        self._cores = cores

    def run(
        self, function: Callable[..., Any], assignment: Assignment | AssignmentKey, *arguments: Any
    ) -> tuple[Any, Traffic, int]:
        """Return the function's result, what it read, and a bit for each shard that it searched."""
        if isinstance(assignment, AssignmentKey):
            snapshot = load_snapshot(self.cache.store, assignment.version, assignment.digest)
            assignment = snapshot.assignment(assignment)
        shards = self._shard_set(self.cache, assignment, self._cores)
        result = function(shards, *arguments)
        for fork in shards.forks:
            shards.traffic.add(fork.traffic)
        searched = 0
        for number in shards.searched:
            searched |= 1 << number
        return result, shards.traffic, searched


class Round(NamedTuple):
    """What a worker is to search in one call. By default, every shard whose bound is within a threshold."""

    best_few: bool = False  # only each query's most promising shards
    pending: np.ndarray | None = None  # only the `Report.pending` of its last round
    leaves: np.ndarray | None = None  # only these LEAF records


class Report(NamedTuple):
    """A worker's answer to a round."""

    candidates: np.ndarray
    limit: np.ndarray  # float64[query]: the thresholds' limit, lowered to what the shards' bounds guarantee
    pending: np.ndarray | None = None  # a bit for each query and shard that is still to be searched
    lower: np.ndarray | None = None  # float64[query]: no series of a pending shard is nearer


def search(
    shards: ShardSet, batch: QueryBatch, round: Round, thresholds: Thresholds, threaded: bool
) -> Report:
    """Search this worker's shards in order of lower bound, and return the candidates that survive.

    Threads share the k-th best upper bound so far, and skip any shard whose lower bound exceeds it.
    """
    best_first = _BestFirst(shards, batch, round, thresholds)
    threads = shards.cores if threaded else 1
    if batch.queries.count == 1 and not batch.scanner.is_costly:
        threads = min(threads, shards.assignment.width)
    best_first.run(threads)
    return best_first.report()


def nearest_at_once(
    shards: ShardSet, batch: QueryBatch, thresholds: Thresholds, threaded: bool
) -> Hits | None:
    """Return what `search` and `refine` would for a lone query, if the scanner can do both in one step."""
    threads = min(shards.cores, shards.assignment.width) if threaded else 1
    if (found := batch.scanner.nearest_loaded(shards, batch, thresholds, threads)) is None:
        return None
    matches, any_tie = found
    hits = shards.describe(matches)
    return hits.untied(thresholds.heap_size) if any_tie else hits


def _least(lower: np.ndarray, count: int) -> np.ndarray:
    """Return a mask of the `count` least entries in each row."""
    chosen = np.zeros(lower.shape, np.bool_)
    np.put_along_axis(chosen, np.argsort(lower, axis=1, kind="stable")[:, :count], True, axis=1)
    return chosen


class _BestFirst:
    """``_lower[query, column]`` bounds each shard that this round has still to scan, and is NaN elsewhere."""

    def __init__(self, shards: ShardSet, batch: QueryBatch, round: Round, thresholds: Thresholds):
        self._shards = shards
        self._batch = batch
        self._leaves = round.leaves
        self._numbers = numbers = shards.assignment.numbers
        self._started = time.monotonic()
        self._lock = threading.Lock()
        self._found: list[np.ndarray] = []
        self._held = 0
        self._is_finished = False
        self._is_abandoned = False

        # A search of a few leaves may not meet the series that a guarantee rests on, and must still answer.
        wanted = thresholds.heap_size if round.leaves is None and round.pending is None else 0
        lower, _, guaranteed = batch.bounds(shards.assignment, wanted)
        limit = np.minimum(thresholds.limit, guaranteed)
        self._thresholds = Thresholds(thresholds.best.copy(), limit, thresholds.shrink)
        self._lower = lower
        self._postponed = None
        if round.pending is not None:
            lower[np.unpackbits(round.pending, count=lower.size).reshape(lower.shape) == 0] = np.nan
        elif round.leaves is not None:
            named = np.zeros(lower.shape, np.bool_)
            named[round.leaves["query"], numbers.searchsorted(round.leaves["shard"])] = True
            lower[~named] = np.nan
        elif round.best_few:
            best = _least(lower, max(1, len(numbers) // _FIRST_ROUND_SHARE))
            self._postponed = np.where(best, np.nan, lower)
            lower[~best] = np.nan

    def run(self, threads: int) -> None:
        """Scan until no shard is left, the candidate buffer is full, or `REPORT_SECONDS` have passed."""
        shards = self._shards
        batch = self._batch
        if self._leaves is None:
            self._found, self._is_finished = batch.scanner.scan_loaded(
                shards, batch, self._lower, self._thresholds, threads
            )
        if self._is_finished or not (needed := self._needed()).any():
            return
        # Threads that are nearly always in Python only hold each other up, unless they wait for a store.
        is_brief = shards.assignment.mean_size * batch.queries.count < BRIEF_VISIT
        if is_brief and shards.cache.store.is_local and not batch.scanner.is_costly:
            threads = 1
        guesses = batch.scanner.guess_distances(shards, batch) if self._thresholds.heap_size else None
        nearness = self._lower if guesses is None else self._lower + guesses

        run = run_parallel
        if len(needed) < QUERIES_PER_THREAD * threads:
            queue = self._queue(needed, nearness)
            first = (shards[int(self._numbers[column])] for column, _ in islice(queue, _OPENED_AT_ONCE))
            waiting = sum(map(batch.scanner.waits_for_store, first))
            if waiting > threads:
                run = run_parallel_io
                threads = waiting
            queues = [queue] * min(threads, len(queue))
        else:
            thread_of = np.arange(len(needed))[:, None] * threads // len(needed)
            queues = [self._queue(needed & (thread_of == thread), nearness) for thread in range(threads)]
        try:
            run([partial(self._work, shards.fork(), queue) for queue in queues])
        finally:
            self._is_abandoned = True  # stops the other threads, if this one was interrupted or failed

    def _needed(self) -> np.ndarray:
        return np.asarray(self._lower <= self._thresholds.best_so_far()[:, None])

    def _queue(self, chosen: np.ndarray, nearness: np.ndarray) -> _Queue:
        """Order the visits in a mask: each query's best shard, which gives it a threshold, then the rest."""
        queue: _Queue = deque()
        best = _least(nearness, 1) if len(chosen) > 1 and self._thresholds.heap_size else chosen
        for some in (chosen & best, chosen & ~best):
            columns = np.flatnonzero(some.any(axis=0))
            order = np.argsort(np.nansum(nearness[:, columns], axis=0), kind="stable")
            queue += [(column, some[:, column].nonzero()[0]) for column in columns[order].tolist()]
        return queue

    def _must_stop(self) -> bool:
        is_late = bool(self._shards.searched) and time.monotonic() - self._started > REPORT_SECONDS
        return self._is_abandoned or self._held >= scanner.MAX_CANDIDATES or is_late

    def _work(self, shards: ShardSet, queue: _Queue) -> None:
        batch = self._batch
        while not self._must_stop():
            with self._lock:
                if not queue:
                    break
                column, queries = queue.popleft()
                # The limit is shared, so that a long visit gains by what other threads find meanwhile.
                thresholds = self._thresholds._replace(best=self._thresholds.best.copy())
            queries = queries[self._lower[queries, column] <= thresholds.best_so_far()[queries]]
            if not len(queries):
                continue
            number = int(self._numbers[column])
            try:
                found = batch.scanner.candidates(
                    shards[number], batch, self._visit(number, queries), thresholds
                )
            except VisitTooLarge:
                with self._lock:
                    queue.extendleft((column, half) for half in np.array_split(queries, 2))
                continue
            with self._lock:
                found["shard"] = number
                self._found.append(found[: absorb(found, 0, self._thresholds)])
                self._held += len(self._found[-1])
                self._shards.searched.append(number)
                self._lower[queries, column] = np.nan

    def _visit(self, number: int, queries: np.ndarray) -> Visit:
        if self._leaves is None:
            return Visit(queries)
        own = self._leaves.compress(
            (self._leaves["shard"] == number) & np.isin(self._leaves["query"], queries)
        )
        return Visit(
            queries, np.column_stack([queries.searchsorted(own["query"]), own["start"], own["stop"]])
        )

    def report(self) -> Report:
        if len(self._found) == 1:  # it was pruned by the thresholds that it gave
            (candidates,) = self._found
        else:
            candidates = joined(self._found)
            candidates = candidates[: compact(candidates, self._thresholds)]
        limit = self._thresholds.limit
        if self._postponed is not None:
            self._lower = np.fmin(self._lower, self._postponed)
        elif self._is_finished:
            return Report(candidates, limit)
        if not (needed := self._needed()).any():
            return Report(candidates, limit)
        return Report(candidates, limit, np.packbits(needed), np.fmin.reduce(self._lower, axis=1))


def refine(shards: ShardSet, batch: QueryBatch, candidates: np.ndarray, most: int, limit: np.ndarray) -> Hits:
    """Measure candidates, and return each query's `most` nearest within its `limit`, in order."""
    pairs = pairs_of(candidates)

    def read(block: slice) -> np.ndarray:
        return shards.raw(pairs.shards[block], pairs.addresses[block], batch.queries.length)

    measure = partial(batch.scanner.distances, batch, pairs.queries, read)
    distances = shards.prefetching_rows(measure, pairs.shards)
    # A copy is writable, as the kernel was compiled for.
    matches, _, any_tie = nearest(*pairs, distances, most, limit.copy())
    hits = shards.describe(matches)
    return hits.untied(most) if any_tie else hits


def tally(shards: ShardSet, numbers: np.ndarray, batch: QueryBatch, options: TallyOptions) -> np.ndarray:
    """Count the distances from one query to the series of these shards into the cells of a grid."""
    grid = options.grid._replace(edges=np.array(options.grid.edges))  # writable, as the kernels need it
    options = options._replace(grid=grid)

    def tally_some(own: ShardSet, some: list[int]) -> np.ndarray:
        total = grid.empty()
        for number in some:
            shard = own[number]
            undecided = batch.scanner.tally(shard, batch, options, total)
            for _, series in shard.raw_blocks(undecided, batch.queries.length):
                distances = batch.measure.distances(batch.queries, np.zeros(len(series), np.int64), series)
                distances = distances[distances < np.inf]  # the others are ruled out
                add_intervals(total, grid, distances, distances, np.ones(len(distances)))
        return total

    shards.searched = numbers.tolist()
    threads = min(shards.cores, len(numbers))
    work = [partial(tally_some, shards.fork(), shards.searched[at::threads]) for at in range(threads)]
    return sum(run_parallel(work), grid.empty())
