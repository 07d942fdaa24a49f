"""Reading shards of windows, which are cut from their bundle's signals as they are needed.

A bundle stores its signals end to end, and a window's address is the point at which it starts there. A *run*
``(first, stop)`` stands for the windows at ``range(first, stop, stride)``.

A signal that crosses partitions is stored in parts, in several bundles. A window that runs on into a later
bundle is read from a *seam*: a copy of the end of one part together with what follows it.
"""

from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import NamedTuple, TypeGuard

import numpy as np
import pyarrow as pa

from distindex.arrays import offsets_of, ranges, to_arrow
from distindex.index.format.arrays import HEADER
from distindex.index.format.entries import PARTS
from distindex.index.format.parts import TRACK, Chains, Parts, Strands, links, read_parts, tracks_of
from distindex.index.format.summaries import PAGE_POINTS, SIGNAL, SUMMARY, Summary, read_summary
from distindex.index.format.time_runs import PLAIN, RUNS, TimeRuns, read_time_runs
from distindex.index.hits import Hits, RowTable, take
from distindex.index.shards.shard import OpenShard, ShardSet, filter_key
from distindex.index.where import evaluation as filtering
from distindex.index.where.filter import END_TIME, START, START_TIME, Filter, is_about_windows
from distindex.locks import cached_property
from distindex.search.distances import moments, window_moments
from distindex.search.pyramid import SHORTEST
from distindex.search.windows import STRETCH, count_windows, narrowed, whole_stretches, window_runs
from distindex.store.cache import PagedObject
from distindex.tables.series.ragged import RaggedSeries

#: Seams are copied about this many points at a time.
SEAM_POINTS = 1 << 22
#: For a scan, a shard of up to this many points is copied whole into its seams.
SMALL_POINTS = 1 << 17
#: A filter on windows' starts is evaluated for this many points at a time.
FILTER_POINTS = 1 << 20
#: After so many rounds of requests for some of a remote signal's pages, it is in use and is fetched whole.
_MOST_ROUNDS = 24
#: Where more requests than this would be made at once, gaps of up to so many pages are fetched too.
_MANY_REQUESTS = 256
_SMALL_GAP = 16
#: Up to this many rows cost less to slice one by one than to gather.
_FEW = 8
_ZERO = np.zeros(1, np.int64)


class WindowRuns(NamedTuple):
    """Runs of windows, and an array of points in which each of those windows lies whole.

    Piece i of `values` begins at ``offsets[i]``, and is a copy of the signal from the address ``firsts[i]``.
    """

    values: np.ndarray
    runs: np.ndarray  # int64[run, (first, stop)]: sorted addresses
    firsts: np.ndarray = _ZERO
    offsets: np.ndarray = _ZERO

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self)

    def local_runs(self) -> np.ndarray:
        """Return the runs as indices into `values`."""
        pieces = self.firsts.searchsorted(self.runs[:, 0], "right") - 1
        return np.asarray(self.runs + (self.offsets - self.firsts)[pieces, None])

    def addresses(self, indices: np.ndarray) -> np.ndarray:
        """Return the addresses of the windows that start at these indices into `values`."""
        pieces = self.offsets.searchsorted(indices, "right") - 1
        return np.asarray(indices + (self.firsts - self.offsets)[pieces])


def run_sizes(runs: np.ndarray, stride: int) -> np.ndarray:
    """Count the windows in each run."""
    return np.asarray((runs[:, 1] - runs[:, 0] + stride - 1) // stride)


def run_starts(firsts: np.ndarray, sizes: np.ndarray, stride: int) -> np.ndarray:
    """List the start of every window of some runs."""
    return np.repeat(firsts, sizes) + ranges(np.zeros_like(sizes), sizes) * stride


def _is_about_windows(where: Filter | None) -> TypeGuard[Filter]:
    return where is not None and is_about_windows(where.root)


class WindowShard(OpenShard):
    """A shard of windows during one call: those that start in its span of the bundle's points."""

    @property
    def size(self) -> int:
        first, stop = self.place.span
        return stop - first

    @property
    def stride(self) -> int:
        return self.settings.stride or 1

    @cached_property
    def values(self) -> np.ndarray:
        """All the signals end to end, with NaN where a value is missing. Any channels are the columns."""
        return self._as_points(self.cache.pages.whole(self.signal_pages, self.traffic))

    @property
    def signal_pages(self) -> PagedObject:
        return self.summary.signal if self._is_paged else self.place.whole(SIGNAL)

    def _as_points(self, data: np.ndarray) -> np.ndarray:
        return data[HEADER:].view(self.place.dtype).reshape(-1, *self.settings.layout.point_shape)

    @property
    def points(self) -> int:
        """How many the bundle has."""
        point_bytes = self.settings.layout.point_values * np.dtype(self.place.dtype).itemsize
        return (self.place.objects[SIGNAL].size - HEADER) // point_bytes

    @property
    def has_summary(self) -> bool:
        return SUMMARY in self.place.objects

    @cached_property
    def summary(self) -> Summary:
        place = self.place

        def load() -> Summary:
            data = self.cache.pages.read(place.whole(SUMMARY), self.traffic)
            url = self.cache.store.url(place.key(SUMMARY))
            return read_summary(data, url, place, self.settings.layout.point_values)

        return self.memory.remember(("summary", place.bundle), load)

    @property
    def _is_paged(self) -> bool:
        """A local signal is checked whole, which is many times quicker than page by page."""
        return self.has_summary and not self.cache.store.is_local

    @property
    def is_loaded(self) -> bool:
        """Whether `values` makes no request of a remote store."""
        if self.cache.store.is_local:
            return True
        if not self.memory.holds(("summary", self.place.bundle)):
            return False
        mirror = self.cache.pages.held(self.signal_pages)
        return mirror is not None and bool(mirror.present.all())

    def values_in(self, firsts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """Return `values`, of which only some non-empty ranges need to be valid. Only those are fetched."""
        if not self._is_paged:
            return self.values
        mirror = self.cache.pages.mirror(self.summary.signal)
        pages = firsts // PAGE_POINTS
        wanted = np.zeros_like(mirror.present)
        wanted[ranges(pages, (stops - 1) // PAGE_POINTS + 1 - pages)] = True
        while True:
            data, present = mirror.snapshot()
            if not (lacking := wanted & ~present).any():
                return self._as_points(data)
            mirror.loads += 1
            gaps = _edges(lacking)[1:-1].reshape(-1, 2)
            if len(gaps) > _MANY_REQUESTS:
                gaps = gaps[gaps[:, 1] - gaps[:, 0] <= _SMALL_GAP]
                lacking[ranges(gaps[:, 0], gaps[:, 1] - gaps[:, 0])] = True
            mirror.load(lacking | (mirror.loads > _MOST_ROUNDS), self.traffic)

    @cached_property
    def offsets(self) -> np.ndarray:
        """Row i of the bundle has ``values[offsets[i]:offsets[i + 1]]``, with any tail."""
        return self.vector("offsets.npy", np.int64) if self.parts is None else self.parts.offsets

    @property
    def _time_kind(self) -> type:
        return np.float64 if pa.types.is_floating(self.settings.layout.time_type) else np.int64

    def _time_runs(self) -> TimeRuns:
        place = self.place

        def load() -> TimeRuns:
            data = self.cache.pages.read(place.whole(RUNS), self.traffic)
            return read_time_runs(data, self.cache.store.url(place.key(RUNS)), self.points)

        return self.memory.remember(("time runs", place.bundle), load)

    @cached_property
    def times(self) -> np.ndarray:
        """Each point's time, as the layout's type stores it. For a few, `times_at` is far cheaper."""
        if RUNS not in self.place.objects:
            return self.vector(PLAIN, self._time_kind)
        runs = self._time_runs()
        return self.memory.remember(("times", self.place.bundle), runs.expanded).view(self._time_kind)

    def times_at(self, addresses: np.ndarray) -> np.ndarray:
        if RUNS in self.place.objects and len(addresses) < self.points // 8:
            return self._time_runs().at(addresses).view(self._time_kind)
        return np.asarray(self.times[addresses])

    @cached_property
    def parts(self) -> Parts | None:
        """Where the bundle's rows stand in their signals, if signals cross partitions."""
        place = self.place

        def load() -> Parts:
            data = self.cache.pages.read(place.whole(PARTS), self.traffic)
            return read_parts(data, self.settings, self.cache.store.url(place.key(PARTS)), self.points)

        return self.memory.remember(("parts", place.bundle), load) if PARTS in place.objects else None

    @property
    def strands(self) -> Strands:
        return Strands.whole(self.offsets) if self.parts is None else self.parts.strands

    def _tracks(self, parts: Parts) -> pa.Array:
        place = self.place
        load = partial(tracks_of, parts.table, place.across, self.settings.layout)
        return self.memory.remember(("tracks", place.bundle, place.across), load)

    def links(self) -> pa.Table:
        """Return what it takes to join this bundle's parts to those of other bundles."""
        assert self.parts is not None  # every bundle of a version has them, or none does
        return links(self.parts, self._tracks(self.parts))

    def own_points(self, row: int) -> tuple[int, int]:
        """Return the range of a row's addresses, without any lead or tail."""
        if self.parts is None:
            return int(self.offsets[row]), int(self.offsets[row + 1])
        first = int(self.parts.begins[row])
        return first, first + int(self.parts.own[row])

    @property
    def own_ranges(self) -> np.ndarray:
        """``[row, (first, stop)]``: the `own_points` of every row."""
        if self.parts is None:
            return np.column_stack([self.offsets[:-1], self.offsets[1:]])
        return np.column_stack([self.parts.begins, self.parts.begins + self.parts.own])

    def addresses(self, positions: np.ndarray) -> np.ndarray:
        if not len(positions):
            return positions
        return self.vector(f"starts-{self.place.part}.npy", np.uint32)[positions].astype(np.int64)

    def _rows_at(self, addresses: np.ndarray) -> np.ndarray:
        return self.offsets.searchsorted(addresses, "right") - 1

    def _starts(self, addresses: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return how far each address is from its signal's first point in the same partition."""
        if self.parts is None:
            return np.asarray(addresses - self.offsets[rows])
        return np.asarray(addresses - self.parts.begins[rows] + self.parts.bases[rows])

    def end_times(self, addresses: np.ndarray, length: int) -> np.ndarray:
        """Return the stored time of each window's last point, or of the last in reach if it is cut short."""
        strands = self.strands
        numbers = strands.offsets.searchsorted(addresses, "right") - 1
        lasts = addresses + (length - 1)
        ends = strands.offsets[numbers + 1]
        times = self.times_at(np.minimum(lasts, ends - 1))
        if self.place.later is not None:
            leaves = (lasts >= ends) & (addresses < strands.stops[numbers])  # a tail starts no window
            if leaves.any():
                times[leaves] = _JoinedBundles(self).times_after(addresses[leaves], length - 1)
        return np.asarray(times)

    def describe(self, addresses: np.ndarray) -> tuple[pa.Table, list[np.ndarray]]:
        """Return the row of each window's signal, and the windows' starts and any stored times."""
        rows = self._rows_at(addresses)
        table = self.rows().arrow
        if (parts := self.parts) is not None:
            key = ("tracked rows", self.place.bundle, self.place.across)
            table = self.memory.remember(
                key, lambda: self.rows().arrow.append_column(TRACK, self._tracks(parts))
            )
        table = (
            take(table, rows)
            if len(rows) > _FEW
            else pa.concat_tables(table.slice(row, 1) for row in rows.tolist())
        )
        times = [] if self.settings.layout.time_type is None else [self.times_at(addresses)]
        return table, [self._starts(addresses, rows), *times]

    def raw(self, addresses: np.ndarray, length: int) -> np.ndarray:
        self.traffic.series += len(addresses)
        if self.place.later is not None and self._run_on(addresses, length).any():
            joined = _JoinedBundles(self)
            _, starts = joined.chains.locate(0, addresses)
            points = joined.values(starts, starts + length)
            return points.reshape(len(starts), length, *points.shape[1:]).swapaxes(1, -1)
        # This is `sliding_window_view`, whose checks take longer than reading a few windows.
        values = self.values_in(addresses, addresses + length)
        shape = (len(values) - length + 1, *values.shape[1:], length)
        windows = np.ndarray(shape, values.dtype, values, strides=(*values.strides, values.strides[0]))
        return np.asarray(windows[addresses])

    def _run_on(self, addresses: np.ndarray, length: int) -> np.ndarray:
        """Return which windows end in a later bundle."""
        ends = self.strands.offsets
        return np.asarray(addresses + length > ends[ends.searchsorted(addresses, "right")])

    def _compute_moments(self, found: np.ndarray) -> None:
        """Windows of one channel, which are the only ones to be searched by their moments."""
        length, addresses = self.settings.length, self.addresses(np.arange(self.place.size))
        first, stop = self.place.span
        runs_on = self._run_on(addresses, length)
        own, others = np.flatnonzero(~runs_on), np.flatnonzero(runs_on)
        found[0][:, own] = window_moments(self.values[first : stop + length], addresses[own] - first, length)
        for block, windows in self.raw_blocks(addresses[others], length):
            found[0][:, others[block]] = moments(windows)[:, 0].T

    def passing_windows(self, where: Filter | None, addresses: np.ndarray, length: int = 1) -> np.ndarray:
        """Return, for the window at each address, whether it passes the filter and is not deleted.

        By default a window is a single point, which ends when it starts.
        """
        rows = self._rows_at(addresses)
        if not _is_about_windows(where):
            return self.passing_rows(where)[rows]
        windows = {START: to_arrow(self._starts(addresses, rows))}
        if START_TIME in where.root.columns:
            windows[START_TIME] = self.settings.layout.time_array(self.times_at(addresses))
        if END_TIME in where.root.columns:
            windows[END_TIME] = self.settings.layout.time_array(self.end_times(addresses, length))
        passing = filtering.passing_windows(self.rows().arrow, rows, pa.table(windows), where)
        return np.asarray(self.passing_rows(None)[rows] & passing)

    def _passing_positions(self, where: Filter | None) -> np.ndarray:
        return self.passing_windows(where, self.addresses(np.arange(self.place.size)), self.settings.length)

    def first_passing(self, where: Filter | None, rows: np.ndarray) -> np.ndarray:
        if not _is_about_windows(where):
            return super().first_passing(where, rows)
        found = np.full(len(rows), -1)
        for at, row in enumerate(rows):
            kept = self.passing_windows(where, np.arange(*self.own_points(row)))
            if kept.any():
                found[at] = kept.argmax()
        return found

    def passing_edges(self, where: Filter | None, length: int = 1) -> np.ndarray:
        """Return the addresses at which windows begin to pass a filter, and cease to, by turns."""

        def load() -> np.ndarray:
            if not _is_about_windows(where):
                return self.offsets[_edges(self.passing_rows(where))]
            first, stop = self.place.span
            edges = [np.empty(0, np.int64)]
            for start in range(first, stop, FILTER_POINTS):
                addresses = np.arange(start, min(start + FILTER_POINTS, stop))
                edges.append(start + _edges(self.passing_windows(where, addresses, length)))
            return np.concatenate(edges)

        key: tuple[object, ...] = ("passing edges", self.place.state, self.place.part)
        if where is not None and END_TIME in where.root.columns:
            key += (length, self.place.across, *(later.bundle for later in self.place.later or ()))
        return self.memory.remember(key, load, under=filter_key(where))

    def window_runs(
        self, where: Filter | None, length: int, edges: np.ndarray | None = None, for_scan: bool = False
    ) -> Iterator[WindowRuns]:
        """Yield each passing window of this length once; with `edges`, only those between a pair of them.

        Windows that reach into a later bundle come in runs of their own. With `for_scan`, a small shard's
        come together with the rest, which saves a scan. Mining must not ask for that: the parts of a stored
        self-join are named after the runs, and could not be resumed.
        """
        passing = None if self.keeps_all(where) else self.passing_edges(where, length)
        if passing is not None and not len(passing):  # which spares reading the signals
            return
        is_all_seams = for_scan and bool(self.place.later) and self.size <= SMALL_POINTS
        for windows in self._all_window_runs(length, is_all_seams):
            runs = windows.runs if edges is None else narrowed(windows.runs, edges, self.stride)
            if passing is not None:
                runs = narrowed(runs, passing, self.stride)
            if len(runs):
                yield windows._replace(runs=runs)

    def count(self, where: Filter | None, length: int) -> int:
        passing = None if self.keeps_all(where) else self.passing_edges(where, length)
        if passing is not None and not len(passing):
            return 0
        seams = (self.memory.remember(*batch).runs for batch in self.seam_batches(length))
        return sum(
            count_windows(runs if passing is None else narrowed(runs, passing, self.stride), self.stride)
            for runs in (self.stored_runs(length), *seams)
            if len(runs)
        )

    def passing_addresses(self, where: Filter | None, length: int) -> Iterator[np.ndarray]:
        for windows in self.window_runs(where, length):
            yield run_starts(windows.runs[:, 0], run_sizes(windows.runs, self.stride), self.stride)

    def _all_window_runs(self, length: int, is_all_seams: bool) -> Iterator[WindowRuns]:
        if not is_all_seams:
            yield WindowRuns(self.values, self.stored_runs(length))
        for key, copy in self.seam_batches(length, is_all_seams):
            yield self.memory.remember(key, copy)

    def seam_batches(
        self, length: int, are_whole: bool = False
    ) -> list[tuple[Hashable, Callable[[], WindowRuns]]]:
        """For each batch of seams, return a key to cache its copy under, and a function that makes it."""
        if self.place.later is None:
            return []
        joined = _JoinedBundles(self)
        key = (joined.key, self.place.part, length, are_whole)
        seams = self.memory.remember(("seams", key), partial(joined.seams, length, are_whole))
        return [
            (("seam runs", key, batch), partial(joined.copy_seams, seams, batch, length))
            for batch in range(int(seams[-1, 3]) + 1 if len(seams) else 0)
        ]

    def stored_runs(self, length: int) -> np.ndarray:
        """Return the windows that lie whole in this bundle, and span no gap or missing value."""
        key = ("runs", self.place.bundle, self.place.part, length)
        return self.memory.remember(key, partial(self._stored_runs, length))

    def _stored_runs(self, length: int) -> np.ndarray:
        strands = self.strands
        is_summarised = self.has_summary and length >= SHORTEST

        def load() -> np.ndarray:
            if is_summarised:  # which spares reading the signals
                stretches = np.empty(len(self.summary.frames.stretches), STRETCH)
                stretches["begin"], stretches["end"] = self.summary.frames.stretches.T
            else:
                stretches = whole_stretches(self.values, strands.offsets, self.vector("gaps.npy", np.int64))
            numbers = strands.offsets.searchsorted(stretches["begin"], "right") - 1
            stretches["origin"] = strands.offsets[numbers] + strands.phases[numbers]
            return stretches

        stretches = self.memory.remember(("stretches", self.place.bundle, is_summarised), load)
        first, stop = self.place.span
        runs = window_runs(stretches, length, self.stride, (first, stop))
        if length < self.settings.length:  # a window that starts in a tail is another bundle's
            own_stops = strands.stops[strands.offsets.searchsorted(runs[:, 0], "right") - 1]
            runs[:, 1] = np.minimum(runs[:, 1], own_stops)
            runs = runs.compress(runs[:, 0] < runs[:, 1], axis=0)
        if strands.leads.any():
            # A window that starts in a lead is the earlier bundle's if it ends there too, or if it is so long
            # that the earlier bundle reads on through a seam.
            back = length - 1 if length <= self.settings.length else 0
            firsts = strands.offsets[:-1] + np.maximum(strands.leads - back, 0)
            runs = narrowed(runs, np.column_stack([firsts, strands.offsets[1:]]).ravel(), self.stride)
        return runs


def _edges(mask: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.diff(mask, prepend=False, append=False))


class _JoinedBundles:
    """A shard's bundle, which is number 0 of `chains`, and the later ones that its windows run into."""

    def __init__(self, shard: WindowShard):
        later = [WindowShard(shard.cache, place, shard.traffic) for place in shard.place.later or ()]
        self._shard = shard
        self._bundles = [shard, *later]
        #: What is made from these bundles is cached under this.
        self.key = (shard.place.across, *(bundle.place.bundle for bundle in self._bundles))
        self.chains = shard.memory.remember(
            ("chains", self.key),
            lambda: Chains([bundle.links() for bundle in self._bundles], shard.settings.layout),
        )

    def values(self, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """Concatenate the values in some ranges of positions in the chains."""
        _, bundles, firsts, counts = self.chains.segments(starts, stops)
        ends = firsts + counts
        held = {
            number: self._bundles[number].values_in(firsts[bundles == number], ends[bundles == number])
            for number in set(bundles.tolist())
        }
        segments = zip(bundles.tolist(), firsts.tolist(), ends.tolist(), strict=True)
        return np.concatenate([held[number][first:end] for number, first, end in segments])

    def _times(self, bundles: np.ndarray, addresses: np.ndarray) -> np.ndarray:
        times: np.ndarray = np.empty(len(addresses), self._shard._time_kind)
        for number in np.flatnonzero(np.bincount(bundles)).tolist():
            times[bundles == number] = self._bundles[number].times_at(addresses[bundles == number])
        return times

    def times_after(self, addresses: np.ndarray, points: int) -> np.ndarray:
        """Return the time so many points after each of the shard's addresses, or its signal's last."""
        chains = self.chains
        parts, positions = chains.locate(0, addresses)
        positions = np.minimum(positions + points, chains.ends[parts] - 1)
        parts = chains.parts_at(positions)
        return self._times(
            chains.bundles[parts], chains.addresses[parts] + positions - chains.positions[parts]
        )

    def seams(self, length: int, are_whole: bool) -> np.ndarray:
        """Find the seams: ``[seam, (address of its first window, start and stop in the chains, batch)]``.

        If they `are_whole`, they also have the windows that do not leave the bundle.
        """
        shard = self._shard
        strands = shard.strands
        begins, ends = strands.offsets[:-1], strands.offsets[1:]
        firsts = np.maximum(begins + strands.leads, shard.place.span[0])
        if not are_whole:
            firsts = np.maximum(firsts, ends - length + 1)
        firsts += (begins + strands.phases - firsts) % shard.stride
        counts = np.minimum(strands.stops, shard.place.span[1]) - firsts
        firsts = firsts[counts > 0]
        counts = counts[counts > 0]
        parts, starts = self.chains.locate(0, firsts)
        stops = np.minimum(starts + counts + length - 1, self.chains.ends[parts])
        seams = np.column_stack([firsts, starts, stops])[stops - starts >= length]
        batches = offsets_of(seams[:, 2] - seams[:, 1])[:-1] // SEAM_POINTS
        return np.column_stack([seams, np.unique(batches, return_inverse=True)[1]])

    def copy_seams(self, seams: np.ndarray, batch: int, length: int) -> WindowRuns:
        firsts, starts, stops, _ = seams[seams[:, 3] == batch].T.copy()
        values = self.values(starts, stops)
        offsets = offsets_of(stops - starts)
        limit = self._shard.settings.layout.gap_limit
        times = None
        if limit is not None:
            _, bundles, addresses, counts = self.chains.segments(starts, stops)
            times = self._times(bundles.repeat(counts), ranges(addresses, counts))
        stretches = whole_stretches(values, offsets, RaggedSeries(values, offsets, times=times).gaps(limit))
        runs = window_runs(stretches, length, self._shard.stride, (0, len(values)))
        windows = WindowRuns(values, runs, firsts, offsets[:-1])
        return windows._replace(runs=runs + (windows.addresses(runs[:, 0]) - runs[:, 0])[:, None])


class WindowShardSet(ShardSet):
    """A worker's shards of windows during one call."""

    def __getitem__(self, number: int) -> WindowShard:
        return WindowShard(self.cache, self.assignment.place(number), self.traffic)

    def raw(self, shards: np.ndarray, addresses: np.ndarray, length: int) -> np.ndarray:
        parts = [shard.raw(addresses[run], length) for shard, run in self.runs(shards)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def describe(self, matches: np.ndarray) -> Hits:
        if not len(matches):
            return Hits()
        order = np.lexsort((matches["address"], matches["shard"]))
        addresses = matches["address"][order]
        found = [shard.describe(addresses[run]) for shard, run in self.runs(matches["shard"][order])]
        starts, *times = map(np.concatenate, zip(*(columns for _, columns in found), strict=True))
        table = pa.concat_tables(rows for rows, _ in found).append_column(START, to_arrow(starts))
        if times:
            table = table.append_column(START_TIME, self.cache.settings.layout.time_array(times[0]))
        return Hits(matches, np.zeros_like(order), order.argsort(), {0: RowTable(table)})

    def whole_series(self, shards: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
        series = []
        for shard, run in self.runs(shards):
            spans = shard.own_ranges[rows[run]]
            values = shard.values_in(*spans[spans[:, 0] < spans[:, 1]].T)
            series += [values[first:stop].copy() for first, stop in spans.tolist()]
        return series
