"""Euclidean search of windows of any length, which bounds them from a pyramid and reads only what passes.

Several shards are searched as one. The cones bound every group of their windows, and the most promising few
are measured as *seeds*, which give a threshold that is near the final one. Then the groups that pass are
bounded more finely and measured, and rough pieces are swept as by `MassScanner`.
"""

import math
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from distindex.engine.local import run_parallel, run_parallel_io
from distindex.index.format.summaries import SUMMARY
from distindex.index.scanners import scanner
from distindex.index.scanners.mass import MassScanner, compared_channels, slide
from distindex.index.scanners.scanner import QueryBatch, Scanner, Visit
from distindex.index.shards.shard import ShardSet
from distindex.index.shards.summarised import summarised
from distindex.index.shards.windows import WindowShard
from distindex.search.candidates import CANDIDATE, Thresholds, absorb, joined, make_candidates, unlimited
from distindex.search.distances import mode_of
from distindex.search.dtw.cascade import QueryThreshold
from distindex.search.measure import Measure, Queries
from distindex.search.pyramid import SHORTEST, WIDTHS
from distindex.search.pyramid_bounds import (
    GROUP,
    LANES,
    PIECE_GROUPS,
    SOURCE_SHIFT,
    ConeBounds,
    PieceBuffers,
    QueryLevel,
    bound_cones,
    make_shapes,
    piece_buffers,
    query_level,
)
from distindex.search.shortlist import (
    BestSoFar,
    drop_excluded,
    measure_groups,
    offer_leaders,
    offer_windows,
    scan_pieces,
)
from distindex.stopping import checkpoint

#: Fewer points than this are swept in less time than it takes to bound them.
LEAST_POINTS = 1 << 16
#: A query is only swept if the squared cosine of its summary with that of noise is more than this.
MOST_ROUGHNESS = 0.6
#: Shards of about so many points in all are searched as one, and no more are begun after so many seconds.
JOINT_POINTS = 1 << 25
_JOINT_SECONDS = 2.0
#: It takes so many points to make another thread worth waking.
THREAD_POINTS = 1 << 19
#: With more leaders than this, keeping them in order costs more than it saves.
_MOST_LEADERS = 256
_MOST_SEEDS = 1024
#: Where no kernel can measure them, the best so many groups are measured, and then the rest if they are few.
_FIRST_GROUPS = 64
_FEW_GROUPS = 512
#: Measuring a value by the definition costs up to so many times what sweeping a window does.
_DEFINITION_COST = 16
_REQUESTS_AT_ONCE = 16
_LANE_NUMBERS = np.arange(LANES)
_START_MASK = (1 << SOURCE_SHIFT) - 1


@dataclass(frozen=True)
class PyramidScanner(MassScanner):
    """Shards that have no pyramid, and queries that are too short for one, are swept."""

    #: How many windows that stand apart prove that enough matches do; 0 if there is no exclusion.
    leaders: int = 0
    exclusion: int = 0
    #: Whether a window that is the best in its zone is sure to exclude the others there.
    drops_excluded: bool = False

    def apart(self, k: int, exclusion: int, trivial: bool) -> Scanner:
        if k >= _MOST_LEADERS or not 0 < exclusion < 2**30:
            return self
        return PyramidScanner(k + trivial, exclusion, not trivial)

    def scan_loaded(
        self, shards: ShardSet, batch: QueryBatch, lower: np.ndarray, thresholds: Thresholds, threads: int
    ) -> tuple[list[np.ndarray], bool]:
        started = time.monotonic()
        columns = np.flatnonzero(~np.isnan(lower).all(axis=0)).tolist()
        numbers = shards.assignment.numbers.tolist()
        bounded: dict[int, Any] = {
            column: shards.fork()[numbers[column]]
            for column in columns
            if SUMMARY in shards.assignment.place(numbers[column]).objects
        }
        if batch.queries.length < SHORTEST or sum(shard.size for shard in bounded.values()) < LEAST_POINTS:
            return [], False
        found: list[np.ndarray] = []
        held = 0
        for row, columns in _joint_visits(bounded, batch, lower):
            if held >= scanner.MAX_CANDIDATES or time.monotonic() - started > _JOINT_SECONDS:
                return found, False
            checkpoint()
            some = [bounded[column] for column in columns]
            if (own := _Search(self, some, batch, row, thresholds, threads).run()) is None:
                return found, False
            found.append(own[: absorb(own, 0, thresholds)])
            held += len(found[-1])
            lower[row, columns] = np.nan
            shards.searched += [shard.place.number for shard in some]
        return found, bool(found) and bool(np.isnan(lower).all())

    def intervals(
        self, shard: WindowShard, batch: QueryBatch, visit: Visit, thresholds: Thresholds
    ) -> Iterator[np.ndarray]:
        is_bounded = shard.has_summary and shard.size >= LEAST_POINTS and batch.queries.length >= SHORTEST
        swept = []
        for row in visit.queries.tolist():
            found = None
            if is_bounded and batch.queries.derived(_Query, row, batch.measure).is_smooth:
                found = _Search(self, [shard], batch, row, thresholds, 1).run()
            if found is None:
                swept.append(row)
            else:
                yield found
        if swept:
            yield from super().intervals(shard, batch, Visit(np.array(swept)), thresholds)


def _joint_visits(
    shards: dict[int, WindowShard], batch: QueryBatch, lower: np.ndarray
) -> Iterator[tuple[int, list[int]]]:
    """Yield a query's row and some columns. All the queries take those while their seams are cached."""
    rows = list(range(batch.queries.count))
    if len(rows) > 1:  # the worker's threads share the sweeps of a batch more evenly
        rows = [row for row in rows if batch.queries.derived(_Query, row, batch.measure).is_smooth]
    for at, first in enumerate(rows):
        for columns in _joint_columns(shards, lower[first]):
            yield from ((row, columns) for row in rows[at:] if not np.isnan(lower[row, columns]).any())


def _joint_columns(shards: dict[int, WindowShard], lower: np.ndarray) -> Iterator[list[int]]:
    """Group the columns of those shards that are still to be searched for a query."""
    columns = []
    points = 0
    for column, shard in shards.items():
        if not math.isnan(lower[column]):
            columns.append(column)
            points += shard.size
        if points >= JOINT_POINTS:
            yield columns
            columns, points = [], 0
    if points >= LEAST_POINTS:
        yield columns


def _level_under(points: int) -> int:
    """Return the level with the widest blocks of at most so many points, or else the finest."""
    return min(max(points.bit_length() - WIDTHS[0].bit_length(), 0), len(WIDTHS) - 1)


class _Query:
    """One query's summaries. If it has holes, they are of its longest part without, from `offset` on."""

    def __init__(self, queries: Queries, row: int, measure: Measure):
        values = queries.by_channel[row]
        self.offset = 0
        if measure.missing:
            is_known = ~np.isnan(values).any(axis=0)
            parts = np.flatnonzero(np.diff(is_known, prepend=False, append=False)).reshape(-1, 2).tolist()
            self.offset, stop = max(parts, key=lambda part: part[1] - part[0], default=(0, 0))
            values = values[:, self.offset : stop]
        self.length = values.shape[1]
        self.is_smooth = self.length >= SHORTEST
        if not self.is_smooth:
            return
        channels = np.array(measure.channels or range(len(values)))
        gains = measure.gains(len(values))
        self.shapes = make_shapes(values, gains, channels, mode_of(measure.normalize), queries.length)
        level = max(_level_under(self.length // 24), 1 + (self.length >= 192))
        is_short = self.length < 384  # and so has few blocks, and a product with a cone costs little
        self._coarse = query_level(self.shapes, level, 4 if is_short else 2)
        # The squared cosine with noise, whose blocks all have one mean and one deviation.
        roughness = min(self._coarse.axes[:, 0, :, 1, 0].sum(axis=1).tolist()) ** 2 / self._coarse.blocks
        self.is_smooth = measure.normalize is False or roughness <= MOST_ROUGHNESS
        if self.is_smooth and is_short and level > 1:
            is_rough = roughness > MOST_ROUGHNESS / 2
            if is_rough or self._coarse.blocks < 6:
                self._coarse = query_level(self.shapes, 1, 4 if is_rough else 2)

    def levels(self, is_loaded: bool) -> tuple[QueryLevel, QueryLevel]:
        """Return the coarse level and the fine. If they must be fetched, one level serves as both."""
        if is_loaded:
            return self._coarse, query_level(self.shapes, _level_under(self.length // 32), LANES)
        level = max(_level_under(self.length // 48), 1)
        return query_level(self.shapes, level, 2), query_level(self.shapes, level, LANES)


class _Share(NamedTuple):
    """One thread's pieces, and its working arrays."""

    pieces: np.ndarray
    buffers: PieceBuffers
    bounds: ConeBounds
    seeds: np.ndarray
    points: np.ndarray


def _places(groups: np.ndarray) -> np.ndarray:
    """List the windows of some groups, in order."""
    is_listed = groups["lanes"][:, None] >> _LANE_NUMBERS & 1 == 1
    return np.sort((groups["first"][:, None] + _LANE_NUMBERS)[is_listed])


def _covering_runs(spans: np.ndarray, runs: np.ndarray, length: int) -> np.ndarray:
    """Join ``[span, (first, stop)]`` of places that are in the same of `runs`, and whose points overlap."""
    firsts, stops = spans[np.argsort(spans[:, 0])].T
    stops = np.maximum.accumulate(stops)
    is_new = (firsts[1:] - stops[:-1] >= length) | (np.diff(runs[:, 0].searchsorted(firsts, "right")) > 0)
    return np.column_stack([firsts[np.append(True, is_new)], stops[np.append(is_new, True)]])


class _Search:
    """One query's search of some shards. Until it ends, its candidates have places as their addresses."""

    def __init__(
        self,
        options: PyramidScanner,
        shards: list[WindowShard],
        batch: QueryBatch,
        row: int,
        thresholds: Thresholds,
        threads: int,
    ):
        self._options, self._shards, self._batch, self._row = options, shards, batch, row
        self._query = query = batch.queries.derived(_Query, row, batch.measure)
        self._is_loaded = all(shard.is_loaded for shard in shards)
        self._levels: Any = query.levels(self._is_loaded) if query.is_smooth else ()
        numbers = tuple(one.level for one in self._levels)
        self._windows = windows = summarised(shards, batch.where, batch.queries.length, numbers)
        self._threads = max(1, min(threads, int(windows.starts[-1]) // THREAD_POINTS, len(windows.pieces)))
        values = max(int(windows.starts[-1]) // _DEFINITION_COST, 1 << 17) * (1 if self._is_loaded else 8)
        #: How many windows may be measured by the definition at a time.
        self._affordable = values // batch.queries.length
        self._table = windows.table
        measure = batch.measure
        if not measure.is_whole or measure.has_limits or shards[0].settings.layout.channels:
            self._table = windows.table.copy()
            self._table[..., :1] = 0  # with no values, the kernels measure nothing
        self._heap = thresholds.best[row]
        limit = thresholds.limit[row : row + 1]
        self._best = BestSoFar.of(limit, self._heap.copy(), options.leaders, options.exclusion, windows.runs)
        self._heaps = [self._best.heap]  # all that may have pruned a window
        self._found: list[np.ndarray] = []
        self._held = 0

    def run(self) -> np.ndarray | None:
        """Return the candidates, or None if they are too many to hold."""
        runs = self._windows.runs
        if self._levels and len(runs):
            runs = self._bound()
        if len(runs):
            self._sweep(runs)
        if self._held > scanner.MAX_CANDIDATES:
            return None
        found = joined(self._found)
        # A heap that has pruned anything rests on all the windows in it, be they excluded or not.
        if self._options.drops_excluded and all(heap[0] > self._best.limit[0] for heap in self._heaps):
            found = found[: drop_excluded(self._best, found)]
        numbers = found["address"] >> SOURCE_SHIFT
        found["query"] = self._row
        shards = np.array([shard.place.number for shard in self._shards])
        found["shard"] = shards[self._windows.owners[numbers]]
        found["address"] &= _START_MASK
        for number in np.flatnonzero(np.bincount(numbers)).tolist():
            if (source := self._windows.sources[number]).batch is not None:
                own = numbers == number
                found["address"][own] = source.windows.addresses(found["address"][own])
        return found

    def _keep(self, found: np.ndarray) -> None:
        self._found.append(found)
        self._held += len(found)

    def _bound(self) -> np.ndarray:
        """Measure the windows that pass the bounds, and return the runs that must be swept instead."""
        count = len(self._windows.pieces)
        threads = self._threads if self._is_loaded else 1  # the best seeds of all spare the most requests
        edges = pairwise(count * thread // threads for thread in range(threads + 1))
        self._heaps += [self._heap.copy() for _ in range(threads - 1)]
        listed: list[np.ndarray] = []
        spans: list[np.ndarray] = []
        lock = threading.Lock()

        def work(share: _Share, heap: np.ndarray) -> BestSoFar:
            given = (self._table, share.pieces, self._shards[0].stride, self._query.shapes, self._levels[0])
            bound_cones(*given, share.buffers, share.bounds, share.seeds)
            with lock:
                if len(share.seeds):
                    self._measure_seeds(share)
                best = self._best.branch(heap)
            self._scan(share, best, listed, spans)
            return best

        shares = [self._share(first, stop) for first, stop in edges]
        for best in run_parallel([partial(work, *own) for own in zip(shares, self._heaps, strict=True)]):
            offer_leaders(self._best, best.leaders, best.places)
        if listed:
            groups = joined(listed, GROUP)
            groups = groups.take(np.argsort(groups["lower"]))
            groups["first"] -= self._query.offset
            few = max(self._affordable // 4, 1)  # of a group's windows, about so many pass
            for is_first, most in ((True, min(few, _FIRST_GROUPS)), (False, min(few, _FEW_GROUPS))):
                groups = groups[: groups["lower"].searchsorted(self._best.distance, "right")]
                if len(groups) and (is_first or len(groups) <= most):
                    self._keep(self._by_definition(groups[:most], self._best))
                    groups = groups[most:]
            if len(groups):
                spans.append(_places(groups)[:, None] + np.arange(2))
        if not spans:
            return self._windows.runs[:0]
        return _covering_runs(np.concatenate(spans), self._windows.runs, self._batch.queries.length)

    def _share(self, first: int, stop: int) -> _Share:
        query, windows = self._query, self._windows
        coarse, fine = self._levels
        pieces = windows.pieces[first:stop]
        wanted = self._options.leaders or len(self._heap)
        seeds = np.zeros(min(3 * wanted + 12, _MOST_SEEDS) if wanted else 0, GROUP)
        seeds["lower"] = self._best.distance
        return _Share(
            pieces=pieces + np.array([query.offset, query.offset, 0, 0]) if query.offset else pieces,
            buffers=piece_buffers(query.shapes, fine),
            bounds=ConeBounds.empty(len(pieces), int(windows.starts[stop] - windows.starts[first]), coarse),
            seeds=seeds,
            points=np.empty(query.length + LANES),
        )

    def _measure_seeds(self, share: _Share) -> None:
        """Lower the limit by the seeds, which are no candidates yet: the scan finds them again."""
        groups = share.seeds[::-1].compress(share.seeds["lanes"][::-1])
        groups["first"] -= self._query.offset
        groups["lower"] = 0
        best = self._best._replace(heap=unlimited(0 if self._options.leaders else len(self._heap)))
        found = np.empty(LANES * len(groups), CANDIDATE)
        shapes, points = self._query.shapes, share.points
        if left := measure_groups(self._table, self._windows.kind, groups, shapes, best, points, found)[0]:
            groups = groups[: min(left, self._affordable)]
            if (
                LANES * len(groups) > self._affordable
            ):  # then one window of each, from the middle if it can be
                lanes = np.where(
                    groups["lanes"] >> LANES // 2, groups["lanes"] & -1 << LANES // 2, groups["lanes"]
                )
                groups["lanes"] = lanes & -lanes
            self._by_definition(groups, best)
        best.limit[0] = best.distance  # a write that is lost leaves another true bound

    def _scan(
        self, share: _Share, best: BestSoFar, listed: list[np.ndarray], spans: list[np.ndarray]
    ) -> None:
        """Keep a share's candidates. Add groups that are left to `listed`, and rough pieces to `spans`."""
        rough = np.empty(len(share.pieces), np.int64)
        groups, found = np.empty(16 * PIECE_GROUPS, GROUP), np.empty(2 * LANES * PIECE_GROUPS, CANDIDATE)
        given = (self._table, self._windows.kind, share.pieces, self._shards[0].stride, self._query.shapes)
        coarse, fine = self._levels
        working = (coarse, fine, share.buffers, share.bounds)
        done = 0
        while done < len(share.pieces) and self._held <= scanner.MAX_CANDIDATES:
            done, left, count, swept = scan_pieces(
                *given, *working, done, best, share.points, groups, found, rough
            )
            self._keep(found[:count].copy())
            if left:
                listed.append(groups[:left].copy())
            if swept:
                pieces = share.pieces[rough[:swept]]
                spans.append(pieces[:, :2] + (pieces[:, 3:] << SOURCE_SHIFT) - self._query.offset)

    def _by_definition(self, groups: np.ndarray, best: BestSoFar) -> np.ndarray:
        """Fetch some groups' windows and measure them, under any measure. Offer them, and return them."""
        places = _places(groups)
        distances = np.empty(len(places))
        queries, windows = self._batch.queries, self._windows

        def measure(number: int, own: slice) -> None:
            addresses = windows.sources[number].windows.addresses(places[own] & _START_MASK)
            for block, raw in self._shards[windows.owners[number]].raw_blocks(addresses, queries.length):
                distances[own][block] = self._batch.measure.distances(
                    queries, np.full(len(raw), self._row), raw
                )

        self._run([partial(measure, *one) for one in windows.by_source(places)], 1)
        found = make_candidates(0, places, distances, distances).compress(distances < np.inf)
        offer_windows(best, found)
        return found

    def _sweep(self, runs: np.ndarray) -> None:
        """Slide the query over some runs, which may have windows that are candidates already."""
        known = joined(self._found)["address"]
        windows, length = self._windows, self._batch.queries.length
        swept = []

        def sweep(number: int, own: slice) -> None:
            shard, local = self._shards[windows.owners[number]], runs[own] & _START_MASK
            values = windows.sources[number].values_in(shard, local, length)
            values, local, first = compared_channels(values, local, self._batch)
            self._heaps.append(heap := self._heap.copy())
            goal = QueryThreshold(
                np.concatenate([self._best.limit, *(one[:1] for one in self._heaps)]).min(keepdims=True), heap
            )
            for starts, lower, upper in slide(values, local, shard.stride, self._batch, self._row, goal):
                if self._held > scanner.MAX_CANDIDATES:
                    return
                swept.append(make_candidates(0, starts + first + (number << SOURCE_SHIFT), lower, upper))
                self._held += len(starts)

        self._run([partial(sweep, *one) for one in windows.by_source(runs[:, 0])], self._threads)
        found = joined(swept)
        self._found.append(found.compress(~np.isin(found["address"], known)) if len(known) else found)
        offer_windows(self._best, self._found[-1])

    def _run(self, jobs: list[Any], threads: int) -> None:
        """Run jobs on so many threads, or on more if they may wait for a remote store."""
        waiting = iter(jobs)

        def work() -> None:
            for job in waiting:
                job()

        if self._is_loaded:
            run_parallel([work] * min(threads, len(jobs)))
        else:
            run_parallel_io([work] * min(_REQUESTS_AT_ONCE, len(jobs)))
