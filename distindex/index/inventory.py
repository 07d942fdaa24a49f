"""What a version holds of each signal: its points, windows, times, step and gaps.

A task describes the rows of one bundle, each of which is a signal or a part of one. The parts are then put
in order, and what lies between two of them is added.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from distindex.arrays import null_where, numbers, offsets_of, ranges, strings, to_arrow, with_nulls
from distindex.display import counted, python_values
from distindex.engine import Engine
from distindex.index.format.bundles import ORIGIN, bundle_rows, live_rows, read_object, read_vector
from distindex.index.format.entries import PARTS, Bundle, Deletion, IndexSettings
from distindex.index.format.manifest import Manifest
from distindex.index.format.parts import TRACK, read_parts, signal_numbers, tracks_of
from distindex.index.spacing import BIN, Steps, histogram, usual_steps
from distindex.locks import lazy_import
from distindex.store.objects import Store
from distindex.tables import Layout
from distindex.tables.partitions import partition_texts
from distindex.tables.series.ragged import RaggedSeries, in_any_channel
from distindex.times.spans import tick

T = TypeVar("T")

#: The reasons for which a build leaves out windows.
_MISSING = "windows with a missing value"
_GAP = "windows across a gap"
_SHORT = "series shorter than the window"
_MOST_NAMED = 3
#: An earlier bundle is first looked into alone, and then this many times as many at once.
_WAVE_GROWTH = 4


class _BundleTask(NamedTuple):
    """All that a task needs to read a bundle."""

    store: Store
    settings: IndexSettings
    bundle: Bundle
    deletion: Deletion | None
    across: tuple[str, ...]

    def vector(self, name: str, dtype: type | str) -> np.ndarray:
        return read_vector(self.store, self.bundle, name, dtype)


class _Rows(NamedTuple):
    """The rows of a bundle that are not deleted, and that have points."""

    names: pa.Table  # the id, the kept columns, the origin and, if signals are in parts, the track
    begins: np.ndarray  # the address of each one's first point
    points: np.ndarray
    windows: np.ndarray  # that start in it, or in the lead before it


class _Contents(NamedTuple):
    """What the points of some `_Rows` are like."""

    ends: np.ndarray  # [row, (first, last)]: times
    are_ends_known: np.ndarray  # likewise: whether they have a value
    stretches: np.ndarray  # runs of known values that no gap longer than `max_gap` cuts
    bins: np.ndarray  # of the differences between its times, with the row as their signal


class Inventory(NamedTuple):
    """The table of `Index.signals`, and the steps behind it in their stored units."""

    table: pa.Table
    steps: Steps


def _reasons(bundles: Sequence[Bundle]) -> set[str]:
    """Return the reasons for which these bundles left out windows."""
    return {reason for bundle in bundles for reason in bundle.left_out} & {_MISSING, _GAP, _SHORT}


def _read_rows(task: _BundleTask) -> _Rows:
    store, settings, bundle, deletion, across = task
    names = bundle_rows(store, bundle)
    offsets = np.arange(len(names) + 1) * settings.length
    if settings.windowed:
        offsets = task.vector("offsets", np.int64)
    begins, points, reach = offsets[:-1], np.diff(offsets), np.zeros(len(names), np.int64)
    if PARTS in bundle.objects:
        parts = read_parts(read_object(store, bundle, PARTS), settings, store.url(bundle.key(PARTS)))
        names = names.append_column(TRACK, tracks_of(parts.table, across, settings.layout))
        begins, points, reach = parts.begins, parts.own, parts.reach
    windows = np.zeros_like(points)
    for number, shard in enumerate(bundle.shards):
        if settings.windowed and shard.count:
            starts = np.sort(task.vector(f"starts-{number}", np.uint32))
            windows += starts.searchsorted(begins + points) - starts.searchsorted(begins - reach)
    kept = np.flatnonzero(live_rows(store, bundle, deletion) & ((points > 0) | (PARTS not in bundle.objects)))
    return _Rows(names.take(to_arrow(kept)), begins[kept], points[kept], windows[kept])


def _read_contents(task: _BundleTask, may_have_holes: bool) -> tuple[_Rows, _Contents]:
    rows = _read_rows(task)
    layout = task.settings.layout
    count = len(rows.points)
    if not task.settings.windowed:
        ends = np.zeros((count, 2), np.int64)
        return rows, _Contents(ends, ends == 0, np.ones(count, np.int64), np.empty(0, BIN))
    # A spare point at the end serves the rows that have none.
    addresses = np.append(ranges(rows.begins, rows.points), 0)
    offsets = offsets_of(rows.points)
    owners = np.repeat(np.arange(count + 1), np.append(rows.points, 1))
    known = np.ones(len(addresses), np.bool_)
    if may_have_holes and np.dtype(task.bundle.dtype).kind == "f" and offsets[-1]:
        values = task.vector("signal", task.bundle.dtype).reshape(-1, *layout.point_shape)
        known = ~in_any_channel(np.isnan(values))[addresses]
    times = addresses
    if layout.time_type is not None and offsets[-1]:
        times = task.vector("times", np.float64 if pa.types.is_floating(layout.time_type) else np.int64)
        times = times[addresses]
    follows = owners[1:] == owners[:-1]
    unbroken = follows & known[1:] & known[:-1] & ~np.isin(addresses[1:], task.vector("gaps", np.int64))
    stretches = np.bincount(owners[known & ~np.append(False, unbroken)], minlength=count)[:count]
    ends = np.column_stack([offsets[:-1], offsets[1:] - 1])
    bins = histogram(owners[1:][follows], np.diff(times)[follows], unbroken[follows])
    return rows, _Contents(times[ends], known[ends], stretches, bins)


def _in_tasks(
    read: Callable[..., T],
    store: Store,
    engine: Engine,
    manifest: Manifest,
    bundles: Sequence[Bundle],
    *arguments: bool,
) -> list[T]:
    across = () if manifest.joined is None else manifest.joined.across
    calls = (
        (_BundleTask(store, manifest.settings, bundle, manifest.deleted.get(bundle.name), across), *arguments)
        for bundle in bundles
        if bundle.shards
    )
    return list(engine.map(read, calls))


def _joined(found: Sequence[_Rows], layout: Layout) -> tuple[_Rows, np.ndarray]:
    """Return the rows of several bundles end to end, and a number for the signal of each."""
    tables, *columns = zip(*found, strict=True)
    rows = _Rows(pa.concat_tables(tables), *map(np.concatenate, columns))
    is_in_parts = TRACK in rows.names.column_names
    return rows, signal_numbers(rows.names, layout) if is_in_parts else np.arange(len(rows.points))


def take_inventory(store: Store, engine: Engine, manifest: Manifest) -> Inventory:
    """Describe every signal. Values are read only if some may be missing."""
    settings = manifest.settings
    layout = settings.layout
    has_every_point_in_a_window = settings.trees and settings.stride == 1
    may_have_holes = not has_every_point_in_a_window or bool(_reasons(manifest.bundles) - {_GAP})
    found = _in_tasks(_read_contents, store, engine, manifest, manifest.bundles, may_have_holes)
    if not sum(len(rows.points) for rows, _ in found):
        none = np.empty(0, np.int64)
        names = layout.schema.empty_table().append_column(ORIGIN[0], strings([]))
        steps = usual_steps(np.empty(0, BIN), 0, True)
        return _inventory(manifest, names, none, none, none.reshape(0, 2), steps, none)
    rows, signals = _joined([rows for rows, _ in found], layout)
    ends, are_ends_known, stretches, bins = map(np.concatenate, zip(*(one for _, one in found), strict=True))
    before = offsets_of(np.array([len(rows.points) for rows, _ in found]))[:-1]
    bins["signal"] = signals[bins["signal"] + np.repeat(before, [len(one.bins) for _, one in found])]

    order = np.lexsort((ends[:, 0], signals))
    is_first = np.diff(signals[order], prepend=-1) > 0
    earlier, later = order[:-1][~is_first[1:]], order[1:][~is_first[1:]]
    seams = np.column_stack([ends[earlier, 1], ends[later, 0]])
    unbroken = are_ends_known[earlier, 1] & are_ends_known[later, 0]
    pairs = RaggedSeries(seams.ravel(), np.arange(0, seams.size + 1, 2), times=seams.ravel())
    unbroken[pairs.gaps(layout.gap_limit) // 2] = False
    stretches[later[unbroken]] -= 1
    bins = np.concatenate([bins, histogram(signals[later], seams[:, 1] - seams[:, 0], unbroken)])

    firsts = np.flatnonzero(is_first)
    points, windows, stretches = (
        np.add.reduceat(column[order], firsts) for column in (rows.points, rows.windows, stretches)
    )
    steps = usual_steps(bins, len(firsts), ends.dtype.kind != "f")
    gaps = np.maximum(stretches - 1, 0) + (steps.skips if layout.max_gap is None else 0)
    period = np.column_stack([ends[order[firsts], 0], ends[order[np.roll(is_first, -1)], 1]])
    return _inventory(
        manifest, rows.names.take(to_arrow(order[firsts])), points, windows, period, steps, gaps
    )


def _inventory(
    manifest: Manifest,
    names: pa.Table,
    points: np.ndarray,
    windows: np.ndarray,
    period: np.ndarray,
    steps: Steps,
    gaps: np.ndarray,
) -> Inventory:
    """Make the table, in order of id. What has no meaning for this index is null."""
    settings = manifest.settings
    layout = settings.layout
    count = len(points)
    columns = {
        "id": names["id"],
        "points": to_arrow(points),
        "windows": to_arrow(windows) if settings.windowed and settings.trees else pa.nulls(count, pa.int64()),
        **dict.fromkeys(("first_time", "last_time", "step"), pa.nulls(count)),
        "gaps": to_arrow(gaps),
    }
    if settings.windowed and layout.time_type is not None:
        columns["first_time"] = null_where(layout.time_array(period[:, 0]), points == 0)
        columns["last_time"] = null_where(layout.time_array(period[:, 1]), points == 0)
        columns["step"] = _step_column(steps.step, layout.time_type)
    partitions = names[ORIGIN[0]].combine_chunks().unique().to_pylist()
    across = () if manifest.joined is None else manifest.joined.across
    kept = layout.schema.names[1:]
    for name in partition_texts(partitions, kept):
        if name in kept and name not in across:
            columns[f"{name}_data" if name in columns else name] = names[name]
    table = pa.table(columns)
    keys = [(name, "ascending") for name in ("id", *table.column_names[7:], "first_time", "points")]
    order = lazy_import("pyarrow.compute").sort_indices(table, keys)
    return Inventory(table.take(order), Steps(*(column[numbers(order)] for column in steps)))


def _step_column(steps: np.ndarray, kind: pa.DataType) -> pa.Array:
    if not pa.types.is_temporal(kind):
        return with_nulls(np.array([float(f"{step:.9g}") for step in steps.tolist()]), np.isnan(steps))
    nanoseconds = steps * tick(kind)
    fits = nanoseconds < 2.0**63
    return with_nulls(np.rint(np.where(fits, nanoseconds, 0)).astype(np.int64), ~fits).view(pa.duration("ns"))


def windowless_signals(store: Store, engine: Engine, manifest: Manifest, new: Sequence[Bundle]) -> str | None:
    """Return a sentence that names the signals of the `new` bundles which have no window at all, if any.

    Nothing is read unless those bundles left windows out, and other bundles only while a signal is in doubt.
    """
    settings = manifest.settings
    layout = settings.layout
    if not _reasons(new):
        return None
    found = _in_tasks(_read_rows, store, engine, manifest, new)
    in_new = sum(len(rows.points) for rows in found)
    names = {bundle.name for bundle in new}
    others = [
        at for at, name in enumerate(manifest.shards.names) if manifest.is_chained and name not in names
    ]
    wave = 1
    while in_new:
        rows, signals = _joined(found, layout)
        suspects, firsts = np.unique(signals[:in_new], return_index=True)
        lacks = np.bincount(signals, rows.windows)[suspects] == 0
        if not lacks.any():
            break
        if not others:
            is_short = np.bincount(signals, rows.points)[suspects] < settings.length
            ids = rows.names["id"].take(to_arrow(firsts)).combine_chunks()
            short, broken = (ids.take(to_arrow(np.flatnonzero(lacks & own))) for own in (is_short, ~is_short))
            return _windowless_sentence(short, broken, _reasons(manifest.bundles), settings)
        found += _in_tasks(
            _read_rows, store, engine, manifest, [manifest.bundles[at] for at in others[-wave:]]
        )
        del others[-wave:]
        wave *= _WAVE_GROWTH
    return None


def _windowless_sentence(
    short: pa.Array, broken: pa.Array, reasons: set[str], settings: IndexSettings
) -> str:
    def named(ids: pa.Array) -> str:
        first = ", ".join(f"{name!r:.60}" for name in python_values(ids[:_MOST_NAMED]))
        more = f" and {len(ids) - _MOST_NAMED:,} more" if len(ids) > _MOST_NAMED else ""
        return f"{first}{more} {'has' if len(ids) == 1 else 'have'}"

    length = counted(settings.length, "point")
    causes = [f"{named(short)} fewer than {length}"] if len(short) else []
    if len(broken):
        flaw, cure = flaws_of_windows(settings.layout, _MISSING in reasons, _GAP in reasons)
        causes.append(f"{named(broken)} {flaw} in every stretch of {length} ({cure})")
    count = len(short) + len(broken)
    have = "has no window, so no match can be in it" if count == 1 else "have no window, and cannot match"
    return f"{counted(count, 'signal')} {have}: {'; '.join(causes)}"


def flaws_of_windows(layout: Layout, missing: bool, gaps: bool) -> tuple[str, str]:
    """Say what keeps windows out of an index, and which options of a build would let them in."""
    hole = "a missing value" if layout.step is None else "a missing value or an empty cell of resample"
    flaws = [hole] * missing + ["a gap longer than max_gap"] * gaps
    cures = ["fill='linear'"] * (missing and layout.fill is None)
    cures += ["a coarser resample"] * (missing and layout.step is not None)
    cures += ["a longer max_gap"] * (layout.max_gap is not None)
    return " or ".join(flaws), f"build with {' or '.join(cures or ['a number as fill'])}"
