"""Name a stored point in a way that outlives its bundle, and count points from it along its signal.

A *mark* is a hash of the signal's name, and a *clock*. The clock is the point's time or, in an index without
times, its `start`. A whole series is one point, whose clock is a checksum of its values. Marks sort by signal
and then by clock.
"""

from collections.abc import Iterable
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.arrays import nulls, numbers, ranges, storage, strings, to_arrow
from distindex.index.format.bundles import ORIGIN
from distindex.index.format.entries import IndexSettings
from distindex.index.format.id_filters import id_hashes, splitmix64
from distindex.index.format.manifest import Manifest
from distindex.index.format.parts import tracks_of
from distindex.index.hits import Hits
from distindex.index.query.coordinator import Coordinator
from distindex.index.query.lookup import matched_series
from distindex.index.shards.shard import OpenShard
from distindex.index.shards.windows import WindowShard
from distindex.index.where.filter import START, START_TIME
from distindex.store.checksums import checksum, hex_checksum

#: The nearest bundle is first looked into alone, and then this many times as many at once.
_WAVE_GROWTH = 4
#: About this many points on the way from some marks are fetched at a time.
_FETCHED_POINTS = 1 << 20


def has_times(settings: IndexSettings) -> bool:
    return settings.windowed and settings.layout.time_type is not None


def clock_type(settings: IndexSettings) -> np.dtype:
    is_float = has_times(settings) and pa.types.is_floating(settings.layout.time_type)
    return np.dtype("<f8" if is_float else "<i8")


def clocks_as_column(clocks: np.ndarray, settings: IndexSettings) -> pa.Array:
    return settings.layout.time_array(clocks) if has_times(settings) else to_arrow(clocks)


def clocks_of(column: pa.Array, settings: IndexSettings) -> np.ndarray:
    """Undo `clocks_as_column`."""
    kind = column.type
    found = (
        storage(column, np.dtype(f"i{kind.byte_width}")) if pa.types.is_temporal(kind) else numbers(column)
    )
    return found.astype(clock_type(settings))


def series_clocks(series: np.ndarray) -> np.ndarray:
    """Return the clock of each whole series."""
    rows = np.ascontiguousarray(series, np.float64)
    return np.fromiter(map(checksum, rows), np.uint64, len(rows)).view(np.int64)


def make_marks(signals: np.ndarray, clocks: np.ndarray) -> np.ndarray:
    marks = np.empty(len(signals), [("signal", "<u8"), ("clock", clocks.dtype)])
    marks["signal"], marks["clock"] = signals, clocks
    return marks


def in_order(marks: np.ndarray) -> np.ndarray:
    return marks[np.lexsort((marks["clock"], marks["signal"]))]


def row_hashes(columns: Iterable[pa.Array | pa.ChunkedArray]) -> np.ndarray:
    """Return a hash of each row of some columns, which widening their types does not change."""

    def hashes(column: pa.Array | pa.ChunkedArray) -> np.ndarray:
        column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
        if column.null_count == len(column):
            return np.zeros(len(column), np.uint64)
        return np.where(nulls(column), np.uint64(0), id_hashes(column))

    return reduce(lambda so_far, more: splitmix64(so_far) ^ more, map(hashes, columns))


def origin_names(settings: IndexSettings) -> list[str]:
    """Return the columns of `ORIGIN` that tell a stored series from others with its id.

    Times, or a whole series' values, stay the same in whichever file they lie. A `start` means nothing
    outside its own series.
    """
    if has_times(settings) or not settings.windowed:
        return ORIGIN[:1]
    return ORIGIN if settings.layout.kind in ("list", "wide") else ORIGIN[:2]


def signal_hashes(rows: pa.Table, settings: IndexSettings, across: tuple[str, ...]) -> np.ndarray:
    """Return a hash of the name of each row's signal, from its id and `ORIGIN`."""
    layout = settings.layout
    if not has_times(settings):
        return row_hashes(rows.select(["id", *origin_names(settings)]).columns)
    tracks = tracks_of(rows, across, layout)
    return row_hashes([rows["id"], tracks] if layout.has_ids else [tracks])


def naming(manifest: Manifest) -> str:
    """Return a digest that two versions share only if they give a point the same mark."""
    settings = manifest.settings
    across = () if manifest.joined is None else manifest.joined.across
    named_by = settings.windowed, str(settings.layout.time_type), across, origin_names(settings)
    return hex_checksum(repr(named_by).encode())


class BundlePoints(NamedTuple):
    """A bundle's points that are neither deleted nor copies, in order of their marks."""

    marks: np.ndarray
    rows: np.ndarray
    addresses: np.ndarray


def named_by_values(manifest: Manifest) -> frozenset[str]:
    """Return the bundles of signals that have neither times nor a source.

    Several appends may give such signals the same id and origin. But they never grow, so a checksum of their
    values can stand in for their file.
    """
    if has_times(manifest.settings) or not manifest.settings.windowed:
        return frozenset()
    return frozenset(bundle.name for bundle in manifest.bundles if manifest.is_own(bundle))


def _with_files(rows: pa.Table, files: list[str]) -> pa.Table:
    return rows.set_column(rows.column_names.index(ORIGIN[1]), ORIGIN[1], strings(files))


def _value_names(shard: WindowShard) -> list[str]:
    return [hex_checksum(shard.values[a:b].astype(np.float64)) for a, b in pairwise(shard.offsets.tolist())]


def _names_and_offsets(shard: WindowShard) -> tuple[list[str], np.ndarray]:
    return _value_names(shard), np.array(shard.offsets)


def locate_hits(coordinator: Coordinator, hits: Hits) -> tuple[pa.Table, np.ndarray]:
    """Return the rows that name the signals of at least one hit, and the clocks at which the hits start."""
    settings, manifest, rows = coordinator.settings, coordinator.manifest, hits.table()
    if not settings.windowed:
        return rows, series_clocks(matched_series(coordinator, hits.matches, settings.length))
    if own := named_by_values(manifest):
        files = rows[ORIGIN[1]].to_pylist()
        shards = [n for n in np.unique(hits.matches["shard"]).tolist() if manifest.shard(n)[0].name in own]
        found = coordinator.map_shards(_names_and_offsets, np.array(shards, np.int64))
        for shard, (names, offsets) in zip(shards, found, strict=True):
            for at in np.flatnonzero(hits.matches["shard"] == shard):
                files[at] = names[offsets.searchsorted(hits.matches["address"][at], "right") - 1]
        rows = _with_files(rows, files)
    return rows, clocks_of(rows[START_TIME if has_times(settings) else START].combine_chunks(), settings)


def bundle_points(
    shard: OpenShard, wanted: np.ndarray | None = None, by_values: bool = False
) -> BundlePoints:
    """List the points of a shard's bundle, or only those of the `wanted` signals."""
    table = shard.rows().arrow
    if by_values and isinstance(shard, WindowShard):
        table = _with_files(table, _value_names(shard))
    signals = signal_hashes(table, shard.settings, shard.place.across)
    rows = np.flatnonzero(shard.passing_rows(None) & (wanted is None or np.isin(signals, wanted)))
    if not len(rows):
        addresses, clocks = rows, np.empty(0, clock_type(shard.settings))
    elif isinstance(shard, WindowShard):
        begins, stops = shard.own_ranges.T
        counts = stops - begins
        rows = rows[np.argsort(signals[rows], kind="stable")]
        addresses = ranges(begins[rows], counts[rows])
        rows = np.repeat(rows, counts[rows])
        clocks = shard.times[addresses] if has_times(shard.settings) else addresses - begins[rows]
    else:
        addresses = rows
        blocks = shard.raw_blocks(rows, shard.settings.length)
        clocks = np.concatenate([series_clocks(series) for _, series in blocks])
    signals = signals[rows]
    is_sorted = np.where(signals[1:] == signals[:-1], clocks[1:] >= clocks[:-1], signals[1:] > signals[:-1])
    order = slice(None) if is_sorted.all() else np.lexsort((clocks, signals))
    return BundlePoints(make_marks(signals, clocks)[order], rows[order], addresses[order])


def periods(manifest: Manifest) -> dict[int, tuple[Any, Any]]:
    """Return the first and last time of each bundle, by its first shard. Format 1 does not bound them."""
    found = manifest.shards.periods()
    if manifest.joined is None:
        for first in np.flatnonzero(manifest.shards.parts == 0).tolist():
            if first not in found and manifest.shard(first)[0].format == 1:
                found[first] = -(2**63) + 1, 2**63 - 1
    return found


def _preceding(shard: OpenShard, marks: np.ndarray, points: int, sign: int) -> np.ndarray:
    """Return the bundle's marks that are among its last `points` before one of `marks`, in the same signal.

    With a `sign` of -1, all clocks are negated.
    """
    own = bundle_points(shard, np.unique(marks["signal"])).marks
    if sign < 0:
        own = in_order(make_marks(own["signal"], -own["clock"]))
    stops = own.searchsorted(marks)
    starts = np.maximum(stops - points, own["signal"].searchsorted(marks["signal"]))
    depth = np.bincount(starts, minlength=len(own) + 1) - np.bincount(stops, minlength=len(own) + 1)
    return own[depth.cumsum()[:-1] > 0]


def moved(coordinator: Coordinator, marks: np.ndarray, points: int) -> np.ndarray:
    """Return the clock so many points after each mark, or before it if negative, stopping at a signal's end.

    A signal may have been silent for any time, so bundles are read from the nearest on, until the rest are
    too far to matter.
    """
    sign = -1 if points > 0 else 1  # this looks back, so to look ahead it negates the clocks
    steps = min(abs(points), 2**60)
    if not has_times(coordinator.settings) or not steps or not len(marks):
        return np.asarray(marks["clock"] - sign * steps)
    if len(marks) > (most := max(1, _FETCHED_POINTS // steps)):
        order = np.argsort(marks["signal"], kind="stable")
        shares = (
            moved(coordinator, marks[order[at : at + most]], points) for at in range(0, len(marks), most)
        )
        return np.concatenate(list(shares))[np.argsort(order)]
    marks = make_marks(marks["signal"], sign * marks["clock"])
    spans = periods(coordinator.manifest)
    shards = np.array(list(spans), np.int64)
    firsts, lasts = np.sort(sign * np.array(list(spans.values()), marks["clock"].dtype).reshape(-1, 2)).T
    unread = np.argsort(-lasts)
    known = marks[:0]
    reached = marks["clock"].copy()
    is_whole = np.zeros(len(marks), np.bool_)  # whether `reached` is the full number of steps away
    wave = 1
    while True:
        # A bundle matters if it begins before some mark, and ends after the point that was reached from it.
        order = np.argsort(-marks["clock"])
        later = (-marks["clock"][order]).searchsorted(-firsts[unread])
        floors = np.minimum.accumulate(np.where(is_whole, reached, firsts.min(initial=0))[order])
        unread = unread[(later > 0) & (lasts[unread] >= floors[later - 1])]
        if not len(unread):
            return np.asarray(sign * reached)
        found = coordinator.map_shards(
            _preceding, shards[unread[:wave]], marks, steps, sign, is_slow=wave > 1
        )
        known = in_order(np.concatenate([known, *found]))
        unread = unread[wave:]
        wave *= _WAVE_GROWTH
        stops = known.searchsorted(marks)
        counts = np.minimum(stops - known["signal"].searchsorted(marks["signal"]), steps)
        reached[counts > 0] = known["clock"][(stops - counts)[counts > 0]]
        is_whole = counts == steps


def near_any(coordinator: Coordinator, marks: np.ndarray, others: np.ndarray, points: int) -> np.ndarray:
    """Return a mask of the marks that lie within so many points of one of the `others`."""
    near = np.zeros(len(marks), np.bool_)
    if not len(others):
        return near
    others = in_order(others)
    after = others.searchsorted(marks)
    for sign, nearest in ((-1, after - 1), (1, after)):
        other = others[nearest.clip(0, len(others) - 1)]
        exists = (nearest >= 0) & (nearest < len(others)) & (other["signal"] == marks["signal"])
        asked = np.flatnonzero(exists & ~near)
        edges = moved(coordinator, marks[asked], sign * points)
        near[asked] = other["clock"][asked] <= edges if sign > 0 else other["clock"][asked] >= edges
    return near
