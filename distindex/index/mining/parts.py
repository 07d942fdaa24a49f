"""Dividing an index's series or windows into parts of a bounded size, and fetching their values in bulk.

A *window id* packs a shard and an address into one int64. A whole series counts as one window.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distindex.arrays import numbers, offsets_of, ranges
from distindex.index.format.bundles import ORIGIN
from distindex.index.format.entries import IndexSettings
from distindex.index.format.parts import TRACK, signal_numbers
from distindex.index.query.coordinator import Coordinator
from distindex.index.query.stretches import split_window_ids, window_ids
from distindex.index.shards.shard import OpenShard, ShardSet
from distindex.index.shards.windows import WindowRuns, WindowShard, run_sizes, run_starts
from distindex.index.snapshot import Scope
from distindex.index.where.filter import Filter
from distindex.search.candidates import joined
from distindex.search.matrix_profile.groups import restart_cost
from distindex.search.windows import narrowed
from distindex.tables.series.readings import first_rows

#: A part of subjects has about this many points of signals or of whole series, and this many rows.
WINDOW_POINTS = 1 << 15
SERIES_POINTS = 1 << 20
PART_ROWS = 1 << 20
#: A block of possible neighbours has about this many points of signals.
BLOCK_POINTS = 1 << 17
#: The addresses that are counted together, and so stay together, make at most this share of a part.
_CELLS = 8
_FAR = 1 << 40

#: The series or windows of a shard at the addresses from `first` up to `stop`, as far as they pass a filter.
SPAN = np.dtype(
    [
        ("shard", np.int64),
        ("first", np.int64),
        ("stop", np.int64),
        ("count", np.int64),
        ("points", np.int64),  # about as many as it takes to hold them, in one channel
    ]
)


class PartSizes:
    """How much goes into a part. Nothing here depends on the engine, so that any can resume a run."""

    def __init__(self, settings: IndexSettings, length: int, k: int):
        self._subjects = max(1, PART_ROWS // k)
        self._windowed = settings.windowed
        self._stride = settings.stride or 1
        self._length = length
        if settings.windowed:
            self._points = max(WINDOW_POINTS, 4 * length)
            whole = min(self._points, self._subjects * self._stride)
        else:
            self._points = SERIES_POINTS // settings.layout.point_values
            whole = min(self._points // length, self._subjects)
        self.cell = max(1, whole // _CELLS)

    def parts(self, spans: np.ndarray) -> list[np.ndarray]:
        return _grouped(spans, np.maximum(spans["points"] / self._points, spans["count"] / self._subjects))

    def blocks(self, spans: np.ndarray) -> list[np.ndarray]:
        return _grouped(spans, spans["points"] / max(BLOCK_POINTS, self._points))

    def effort(self, ids: np.ndarray) -> int:
        """Estimate the work of some subjects. One in an unbroken run counts 1, and a lone window more."""
        if not self._windowed:
            return len(ids)
        return int(np.minimum(np.diff(np.sort(ids), prepend=-_FAR), restart_cost(self._length, 1)).sum())

    def spans_at(self, ids: np.ndarray) -> np.ndarray:
        """Return spans of just these sorted window ids."""
        shards, addresses = split_window_ids(ids)
        gaps = np.diff(ids, prepend=-_FAR)
        firsts = np.flatnonzero((gaps != self._stride) | (np.diff(addresses // self.cell, prepend=-1) != 0))
        spans = np.empty(len(firsts), SPAN)
        spans["shard"] = shards[firsts]
        spans["count"] = np.diff(firsts, append=len(ids))
        spans["first"] = addresses[firsts]
        spans["stop"] = spans["first"] + (spans["count"] - 1) * self._stride + 1
        points = np.minimum(gaps, self._length) if self._windowed else np.full(len(ids), self._length)
        spans["points"] = np.add.reduceat(points, firsts)
        return spans


def _grouped(spans: np.ndarray, shares: np.ndarray) -> list[np.ndarray]:
    """Cut spans into groups of about equal weight, in each of which the shares add up to about 1 or less."""
    if not len(spans):
        return []
    middles = np.cumsum(shares) - shares / 2
    total = float(shares.sum())
    numbers = (middles * (max(1, round(total)) / total)).astype(np.int64)
    return np.split(spans, np.flatnonzero(np.diff(numbers)) + 1)


def passing_spans(coordinator: Coordinator, scope: Scope, length: int, cell: int) -> np.ndarray:
    """Return a SPAN for each stretch of `cell` addresses in which anything passes a filter, in order."""
    shards = np.flatnonzero(scope.possible)
    return joined(coordinator.map_shards(_shard_spans, shards, scope.where, length, cell), SPAN)


def _shard_spans(shard: OpenShard, where: Filter | None, length: int, cell: int) -> np.ndarray:
    if isinstance(shard, WindowShard):
        cells, counts, points = _count_windows(shard, where, length, cell)
    else:
        cells = np.flatnonzero(shard.passing_rows(where)) // cell
        counts = np.ones_like(cells)
        points = counts * length
    distinct, inverse = np.unique(cells, return_inverse=True)
    spans = np.empty(len(distinct), SPAN)
    spans["shard"] = shard.place.number
    spans["first"] = distinct * cell
    spans["stop"] = spans["first"] + cell
    spans["count"] = np.bincount(inverse, counts)
    spans["points"] = np.bincount(inverse, points)
    return spans


def _count_windows(
    shard: WindowShard, where: Filter | None, length: int, cell: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut the shard's runs where cells end, and return each piece's cell, windows and points."""
    first, stop = shard.place.span
    edges = np.arange(first // cell * cell, stop + cell, cell).repeat(2)[1:-1]
    whole = [np.empty((0, 2), np.int64), *(windows.runs for windows in shard.window_runs(where, length))]
    runs = np.concatenate([narrowed(one, edges, shard.stride) for one in whole])
    begins_a_run = np.isin(runs[:, 0], np.concatenate(whole)[:, 0])
    counts = run_sizes(runs, shard.stride)
    return runs[:, 0] // cell, counts, counts * shard.stride + begins_a_run * length


class Excerpt(NamedTuple):
    """The values of some series or windows, with their window ids."""

    ids: np.ndarray
    values: np.ndarray  # raw series, or float64[channel, point]
    starts: np.ndarray  # for windows: where each begins among those points
    clocks: np.ndarray  # if asked for: the time of one point of each, as an int64 that sorts as it does

    @classmethod
    def join(cls, parts: list["Excerpt"], settings: IndexSettings) -> "Excerpt":
        if len(parts) == 1:
            return parts[0]
        if not parts:
            none = np.empty(0, np.int64)
            return cls(none, np.empty((settings.layout.point_values, 0)), none, none)
        before = np.cumsum([0, *(part.values.shape[-1] for part in parts[:-1])])
        return cls(
            np.concatenate([part.ids for part in parts]),
            np.concatenate([part.values for part in parts], axis=1 if settings.windowed else 0),
            np.concatenate([part.starts + shift for part, shift in zip(parts, before, strict=True)]),
            np.concatenate([part.clocks for part in parts]),
        )


def fetch_excerpt(
    coordinator: Coordinator, spans: np.ndarray, where: Filter | None, length: int, timed: int | None = None
) -> Excerpt:
    """Fetch the values of what passes a filter in some spans, and the time of each window's point `timed`."""
    spans = spans.take(np.lexsort((spans["first"], spans["shard"])))
    owned = coordinator.by_owner(spans["shard"])
    calls = [(owner, (spans.take(own), where, length, timed)) for owner, own in owned.items()]
    return Excerpt.join(coordinator.ask(_read_excerpt, calls), coordinator.settings)


def _read_excerpt(
    shards: ShardSet, spans: np.ndarray, where: Filter | None, length: int, timed: int | None
) -> Excerpt:
    runs = shards.runs(spans["shard"])
    parts = [one for shard, run in runs for one in _shard_excerpts(shard, spans[run], where, length, timed)]
    return Excerpt.join(parts, shards.cache.settings)


def _shard_excerpts(
    shard: OpenShard, spans: np.ndarray, where: Filter | None, length: int, timed: int | None
) -> Iterator[Excerpt]:
    if isinstance(shard, WindowShard):
        edges, times = np.unique([spans["first"], spans["stop"]], return_counts=True)
        for windows in shard.window_runs(where, length, edges[times == 1]):  # spans that touch are one
            yield _window_excerpt(shard, windows, length, timed)
        return
    addresses = ranges(spans["first"], np.minimum(spans["stop"], shard.size) - spans["first"])
    addresses = addresses[shard.passing_rows(where)[addresses]]
    none = addresses[:0]
    yield Excerpt(window_ids(shard.place.number, addresses), shard.raw(addresses, length), none, none)


def _window_excerpt(shard: WindowShard, windows: WindowRuns, length: int, timed: int | None) -> Excerpt:
    """Copy the points of some runs. Runs that overlap share theirs."""
    stride = shard.stride
    counts = run_sizes(windows.runs, stride)
    firsts = windows.local_runs()[:, 0]
    stops = firsts + (counts - 1) * stride + length
    new_from = np.maximum(firsts, np.append(0, stops[:-1]))
    copied = offsets_of(stops - new_from)
    values = windows.values[ranges(new_from, stops - new_from)]
    addresses = run_starts(windows.runs[:, 0], counts, stride)
    return Excerpt(
        ids=window_ids(shard.place.number, addresses),
        values=np.atleast_2d(values.T).astype(np.float64, order="C"),
        starts=run_starts(copied[1:] - (stops - firsts), counts, stride),
        clocks=addresses[:0] if timed is None else _sortable(shard.end_times(addresses, timed + 1)),
    )


def _sortable(times: np.ndarray) -> np.ndarray:
    """Return int64 in the order of some times. A float's bits, but for its sign, rise with its magnitude."""
    if times.dtype.kind != "f":
        return times
    return np.asarray(np.sign(times).astype(np.int64) * np.abs(times).view(np.int64))


class SignalOffsets(NamedTuple):
    """Gives each window a *key*: its start, with all signals laid end to end in the order of ties.

    A gap wider than the exclusion zone follows each signal, so two windows exclude each other just if their
    keys are that near. A *stretch* is what one row of a bundle has of a signal.
    """

    first_shards: np.ndarray  # of each shard's bundle
    begins: np.ndarray  # the window id of each stretch's first point, in its bundle's first shard; rising
    keys: np.ndarray  # of those points
    sizes: np.ndarray  # the points of each stretch
    origins: np.ndarray  # the key of each signal's first point; rising
    exclusion: int  # as it was asked for, but no longer than the longest signal

    def keys_of(self, ids: np.ndarray) -> np.ndarray:
        shards, addresses = split_window_ids(ids)
        ids = window_ids(self.first_shards[shards], addresses)
        stretches = self.begins.searchsorted(ids, "right") - 1
        return np.asarray(ids + (self.keys - self.begins)[stretches])

    def signals_of(self, keys: np.ndarray) -> np.ndarray:
        return self.origins.searchsorted(keys, "right") - 1

    def by_signal(
        self, spans: np.ndarray, stride: int, signals: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Cut sorted spans where stretches end, and keep those of some signals, or of all.

        Returns them in the order of their first keys, and those keys. Their counts ignore any filter.
        """
        is_wanted = True if signals is None else np.isin(self.signals_of(self.keys), signals)
        stretches = np.flatnonzero((self.sizes > 0) & is_wanted)
        begins = self.begins[stretches]
        ends = begins + self.sizes[stretches]
        bundles = window_ids(self.first_shards[spans["shard"]], np.zeros(1, np.int64))
        firsts = (bundles + spans["stop"]).searchsorted(begins, "right")
        counts = (bundles + spans["first"]).searchsorted(ends) - firsts
        chosen = ranges(firsts, counts)
        cut, bundles = spans.take(chosen), bundles[chosen]
        cut["first"] = np.maximum(cut["first"], begins.repeat(counts) - bundles)
        cut["stop"] = np.minimum(cut["stop"], ends.repeat(counts) - bundles)
        cut["points"] = cut["stop"] - cut["first"]
        cut["count"] = -(-cut["points"] // stride)
        keys = bundles + cut["first"] + (self.keys[stretches] - begins).repeat(counts)
        order = np.argsort(keys, kind="stable")
        return cut.take(order), keys[order]


class _Stretches(NamedTuple):
    begins: np.ndarray
    signals: np.ndarray  # the row of `names` that each belongs to
    offsets: np.ndarray  # how far into that signal it begins
    sizes: np.ndarray
    points: np.ndarray  # of each signal
    names: pa.Table  # of each signal, in the columns that order ties


def signal_offsets(coordinator: Coordinator, exclusion: int) -> SignalOffsets:
    import pyarrow.compute as pc

    shards = coordinator.manifest.shards
    stretches = (
        _chained_stretches(coordinator) if coordinator.manifest.is_chained else _whole_stretches(coordinator)
    )
    exclusion = min(exclusion, int(stretches.points.max()))
    columns = [(name, "ascending") for name in stretches.names.column_names]
    order = numbers(pc.sort_indices(stretches.names, columns)).astype(np.int64)
    origins = np.empty_like(order)
    origins[order] = offsets_of(stretches.points[order] + exclusion)[:-1]
    keys = origins[stretches.signals] + stretches.offsets
    rising = np.argsort(stretches.begins, kind="stable")
    return SignalOffsets(
        first_shards=np.arange(len(shards)) - shards.parts,
        begins=stretches.begins[rising],
        keys=keys[rising],
        sizes=stretches.sizes[rising],
        origins=origins[order],
        exclusion=exclusion,
    )


def _signals_of(shard: WindowShard) -> tuple[pa.Table, np.ndarray]:
    """On a worker: return the id and origin of each of a bundle's signals, and their offsets."""
    return shard.rows().arrow.select(["id", *ORIGIN]), np.array(shard.offsets)


def _whole_stretches(coordinator: Coordinator) -> _Stretches:
    shards = np.flatnonzero(coordinator.manifest.shards.parts == 0)
    tables, offsets = zip(*coordinator.map_shards(_signals_of, shards), strict=True)
    begins = np.concatenate(
        [window_ids(shard, own[:-1]) for shard, own in zip(shards.tolist(), offsets, strict=True)]
    )
    points = np.concatenate(list(map(np.diff, offsets)))
    rows = pa.concat_tables(tables)
    ident, partition, file, row = rows.columns
    names = pa.table([ident, partition.cast(pa.string()), file.cast(pa.string()), row], rows.column_names)
    return _Stretches(begins, np.arange(len(begins)), np.zeros_like(begins), points, points, names)


def _chained_stretches(coordinator: Coordinator) -> _Stretches:
    chained = coordinator.chains()
    chains = chained.chains
    links = pa.concat_tables(chained.links)
    layout = coordinator.settings.layout
    names = links.select(["id", TRACK] if layout.has_ids else [TRACK])
    names = names.take(first_rows(signal_numbers(links, layout)))
    edges = chains.positions[chains.signals.searchsorted(np.arange(len(names) + 1))]
    begins = window_ids(chained.shards[chains.bundles], chains.addresses - chains.reach)
    offsets = chains.positions[:-1] - chains.reach - edges[chains.signals]
    sizes = np.diff(chains.positions) + chains.reach
    return _Stretches(begins, chains.signals, offsets, sizes, np.diff(edges), names)
