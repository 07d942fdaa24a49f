"""Assemble the readings of a long table into series, and find the step between their times.

The readings of a series may be in any order and in any file of one partition. `assemble_series` groups them
by id, sorts them by time, merges repeated times, and resamples and fills as the layout says. The step is what
turns a window given as a span of time into a number of points.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.arrays import offsets_of, to_arrow
from distindex.errors import InputError
from distindex.tables.dataset import Dataset, Piece
from distindex.tables.files import order_is_unknown
from distindex.tables.names import row_location
from distindex.tables.series.bad_rows import BadRows, json_value
from distindex.tables.series.layout import Layout
from distindex.tables.series.ragged import (
    RaggedSeries,
    SeriesChunk,
    fill_missing,
    in_any_channel,
    run_means,
    to_grid,
)
from distindex.tables.series.readings import (
    Readings,
    RowLocator,
    concat_readings,
    drop_bad_readings,
    factorize,
    first_rows,
    in_bucket,
    read_readings,
)
from distindex.tables.series.steps import is_off_step, usual_step, whole_steps
from distindex.tables.series.times import why_clocks_repeat
from distindex.times.spans import DAY, HOUR, describe_step, span_to_ticks, tick

_PROBED_READINGS = 1 << 16
_PROBED_FILES = 64
#: A signal with this many steps, all longer than the usual one, is sampled at another rate.
_OWN_STEP_COUNT = 16
_STEP_ADVICE = "give window as a number of points, or put the readings on a grid with resample"


class VaryingColumnError(InputError):
    """A kept column, `column`, has several values in one series."""

    def __init__(self, message: str, column: str = "") -> None:
        super().__init__(message)
        self.column = column


def series_groups(pieces: Sequence[Piece], layout: Layout) -> list[list[Piece]]:
    """Group the pieces that one series can span: those of a partition or, with no ids, of a file."""
    groups: dict[str, list[Piece]] = {}
    for piece in pieces:
        groups.setdefault(piece.file.partition if layout.has_ids else piece.file.path, []).append(piece)
    return list(groups.values())


def long_series(
    group: Sequence[Piece], layout: Layout, bad_rows: BadRows, bucket: tuple[int, int]
) -> Iterator[SeriesChunk]:
    """Read one of the `series_groups`, and assemble the series whose ids are in `bucket`."""
    locator = RowLocator.through(group)
    batches = (
        batch.with_ids(in_bucket(batch.heads.column(0), bucket))
        for piece, base in zip(group, locator.bases.tolist(), strict=True)
        for batch in read_readings(piece, layout, base, bucket)
    )
    return assemble_series(batches, locator, group[0].file.partition, layout, bad_rows)


def assemble_series(
    batches: Iterable[Readings], locator: RowLocator, partition: str, layout: Layout, bad_rows: BadRows
) -> Iterator[SeriesChunk]:
    """Yield one chunk with the series in order of first appearance, or none if there are no readings.

    The batches must be in the order of their rows. The series are not yet checked by `drop_bad_series`.
    """
    parts = [drop_bad_readings(batch, locator, bad_rows) for batch in batches]
    if not sum(map(len, parts)):
        return
    readings, firsts = merge_heads(concat_readings(parts), locator)
    rows = readings.heads
    signals, positions = sort_readings(readings)
    bad_rows.unordered += len(unordered_repeats(signals, positions, layout, locator))
    signals, positions = merge_repeats(signals, positions, layout, rows.column(0), locator)
    if layout.grid is not None:
        signals = to_grid(signals, layout.grid, layout.aggregate)
    file, row = locator.of(firsts)
    chunk = SeriesChunk(
        fill_missing(signals, layout.fill, layout.gap_limit), rows, partition, locator.paths, file, row
    )
    yield chunk if layout.step is not None else replace(chunk, row_of=lambda at: locator.one(positions[at]))


def merge_heads(readings: Readings, locator: RowLocator) -> tuple[Readings, np.ndarray]:
    """Leave one head for each id, consuming `readings`. Also return the position where each id begins."""
    heads = readings.heads
    head = readings.columns.pop("head")
    positions = readings.columns["position"][first_rows(head)].astype(np.int64)
    series, first = factorize([heads.column(0)])
    check_constant(heads, first[series], lambda at: locator.one(positions[at]))
    readings.columns["head"] = series[head]
    return Readings(heads.take(to_arrow(first)), readings.columns), positions[first]


def check_constant(
    heads: pa.RecordBatch, firsts: np.ndarray, origin: Callable[[int], tuple[str, int]]
) -> None:
    """Refuse a head whose kept values differ from those of ``heads[firsts]``, the first of its id."""
    for name, column in zip(heads.schema.names[1:], heads.columns[1:], strict=True):
        codes, _ = factorize([column])
        if len(differing := np.flatnonzero(codes != codes[firsts])):
            at = int(differing[0])
            earlier = int(firsts[at])
            raise VaryingColumnError(
                f"the kept column {name!r} must be constant within a series, but for id "
                f"{json_value(heads.column(0), at)!r} it is {json_value(column, earlier)!r:.60} in "
                f"{row_location(*origin(earlier))} and {json_value(column, at)!r:.60} in "
                f"{row_location(*origin(at))}; leave it out of columns, or make it part of id",
                name,
            )


def sort_readings(
    readings: Readings, order: np.ndarray | slice | None = None
) -> tuple[RaggedSeries, np.ndarray]:
    """Make a series of each head's readings, sorted stably by time. This consumes `readings`.

    Also return each point's position. `order` is their `grouping_order`, if that is already known.
    """
    columns = readings.columns
    if order is None:
        order = grouping_order(readings)
    if order is None:
        order = _time_order(columns["time"])
        order = order[_stable_order(columns["head"][order])]
    offsets = offsets_of(np.bincount(columns.pop("head")))
    null = columns.pop("null")[order]
    times, revisions = (
        columns.pop(name)[order] if name in columns else None for name in ("time", "revision")
    )
    values = columns.pop("value")[order]
    signals = RaggedSeries(values, offsets, null if null.any() else None, times, revisions)
    return signals, columns.pop("position")[order]


def as_readings(heads: pa.RecordBatch, signals: RaggedSeries, positions: np.ndarray) -> Readings:
    """Undo `sort_readings`, keeping its order."""
    columns = {
        "head": np.repeat(np.arange(heads.num_rows, dtype=np.int32), signals.lengths),
        "position": positions,
        "value": signals.values,
        "null": np.zeros(signals.values.shape, bool) if signals.null is None else signals.null,
        "time": signals.times,
        "revision": signals.revisions,
    }
    return Readings(heads, {name: column for name, column in columns.items() if column is not None})


def grouping_order(readings: Readings) -> np.ndarray | slice | None:
    """Return the stable order that groups readings by head; None if their times would be unsorted."""
    series = readings.columns["head"]
    order: np.ndarray | slice = slice(None)
    if np.any(series[1:] < series[:-1]):
        order = _stable_order(series)
    if "time" in readings.columns:
        grouped = series[order]
        clock = readings.columns["time"][order]
        if np.any((clock[1:] < clock[:-1]) & (grouped[1:] == grouped[:-1])):
            return None
    return order


def _time_order(times: np.ndarray) -> np.ndarray:
    """Return the stable order of some times. Sorting each with its index in one word is many times faster."""
    bits = len(times).bit_length()
    if times.dtype != np.int64 or int(times.max()) - int(least := times.min()) >> (63 - bits):
        return np.argsort(times, kind="stable")
    return np.sort((times - least) << bits | np.arange(len(times))) & ((1 << bits) - 1)


def _stable_order(series: np.ndarray) -> np.ndarray:
    return np.argsort(series.astype(np.min_scalar_type(series.max())), kind="stable")


def merge_repeats(
    signals: RaggedSeries, positions: np.ndarray, layout: Layout, ids: pa.Array, locator: RowLocator
) -> tuple[RaggedSeries, np.ndarray]:
    """Merge the readings that a series has at one time, or refuse them, as `layout.duplicates` says."""
    times = signals.times
    if times is None:
        return signals, positions
    if (is_new := _is_new_time(signals)).all():
        return signals, positions
    if layout.duplicates == "error":
        at = int(np.argmin(is_new))
        whose = (
            f" for id {json_value(ids, int(signals.series_at(np.array(at))))!r:.80}" if layout.has_ids else ""
        )
        first, second = (row_location(*locator.one(position)) for position in positions[at - 1 : at + 1])
        time = layout.time_array(times[at : at + 1])
        apart = "join_files=False" if layout.joins_files else "id to the columns that tell them apart"
        advice = why_clocks_repeat(time, layout) or (
            "set duplicates to 'first', 'last' or 'mean' only if one reading was taken twice; if these are "
            f"different series, set {apart}"
        )
        raise InputError(
            f"the time {json_value(time, 0)} is repeated{whose}, in {first} and {second}; {advice}"
        )
    starts = np.flatnonzero(is_new)
    offsets = np.searchsorted(starts, signals.offsets)
    if layout.duplicates == "mean":
        means = run_means(signals.with_nan().values, starts)
        return RaggedSeries(means, offsets, None, times[starts]), positions[starts]
    chosen = _kept_readings(signals, is_new, layout)
    return signals.take(chosen, offsets), positions[chosen]


def _is_new_time(signals: RaggedSeries) -> np.ndarray:
    assert signals.times is not None
    is_new = np.concatenate([[True], signals.times[1:] != signals.times[:-1]])
    is_new[signals.offsets[:-1]] = True
    return is_new


def _kept_readings(signals: RaggedSeries, is_new: np.ndarray, layout: Layout) -> np.ndarray:
    """Return the first or the last reading of each time, by revision and then in the source's order."""
    starts = np.flatnonzero(is_new)
    chosen = starts if layout.duplicates == "first" else np.append(starts[1:], len(is_new)) - 1
    return chosen if signals.revisions is None else np.lexsort((signals.revisions, np.cumsum(is_new)))[chosen]


def unordered_repeats(
    signals: RaggedSeries, positions: np.ndarray, layout: Layout, locator: RowLocator
) -> np.ndarray:
    """Return the readings that `merge_repeats` drops for another value, though the log cannot order them."""
    by_order = layout.duplicates in ("first", "last") and signals.times is not None
    if not (by_order and any(locator.commits)) or (is_new := _is_new_time(signals)).all():
        return np.empty(0, np.int64)
    kept = _kept_readings(signals, is_new, layout)[np.cumsum(is_new) - 1]
    dropped = np.flatnonzero(kept != np.arange(len(kept)))
    kept = kept[dropped]
    values = signals.with_nan().values
    one, other = values[dropped], values[kept]
    in_doubt = in_any_channel((one != other) & ~(np.isnan(one) & np.isnan(other)))
    if signals.revisions is not None:
        in_doubt &= signals.revisions[dropped] == signals.revisions[kept]
    earlier, later = (locator.of(positions[pick(dropped, kept)])[0] for pick in (np.minimum, np.maximum))
    return np.asarray(dropped[in_doubt & order_is_unknown(locator.commits, earlier, later)])


def first_readings(dataset: Dataset, layout: Layout, count: int = _PROBED_READINGS) -> Iterator[Readings]:
    """Yield about `count` readings from the start of the source, without the bad ones."""
    pieces = []
    budget = max(2, count // layout.row_readings)
    for file in [file for file in dataset.files if file.rows][:_PROBED_FILES]:
        if budget > 0:
            pieces.append(dataset.piece(file.path, 0, min(file.rows, budget)))
            budget -= file.rows
    locator = RowLocator.through(pieces)
    for piece, base in zip(pieces, locator.bases.tolist(), strict=True):
        for batch in read_readings(piece, layout, base):
            if len(readings := drop_bad_readings(batch, locator, BadRows("skip"))):
                yield readings


def first_signals(dataset: Dataset, layout: Layout) -> RaggedSeries | None:
    """Return the source's `first_readings` as a series for each id, or None if there are none."""
    if not (parts := list(first_readings(dataset, layout))):
        return None
    readings = concat_readings(parts)
    return sort_readings(Readings(readings.heads.select([0]), readings.columns).compacted())[0]


def step_of(signals: RaggedSeries, layout: Layout) -> int | float | None:
    """Return the `usual_step` of some signals, or None if all their readings have one time."""
    times = signals.times
    assert times is not None
    if len(later := signals.steps()):
        return usual_step(times[later - 1], times[later], layout.time_type)
    times = np.unique(times)  # no id appears twice
    return usual_step(times[:-1], times[1:], layout.time_type) if len(times) > 1 else None


def source_step(dataset: Dataset, layout: Layout) -> int | float:
    """Return the step between the source's first readings. `check_step` checks the rest."""
    signals = first_signals(dataset, layout)
    if signals is None:
        raise InputError(f"the source's first rows have no times to take a step from; {_STEP_ADVICE}")
    if (step := step_of(signals, layout)) is None:
        raise InputError(f"the source's first rows all have one time, and so no step; {_STEP_ADVICE}")
    return step


def points_in(span: Any, step: int | float, layout: Layout, option: str = "window") -> int:
    """Return the number of points in an option that is given as a span of time."""
    assert layout.time_type is not None
    if (points := whole_steps(span_to_ticks(span, layout.time_type, option, whole=True), step)) is None:
        raise InputError(
            f"{option}={span!r} is not a whole number of the times' step, "
            f"{describe_step(step, layout.time_type)}; {_step_advice(step, layout, option)}"
        )
    return points


def check_step(
    signals: RaggedSeries, positions: np.ndarray, locator: RowLocator, layout: Layout, step: int | float
) -> None:
    """Refuse signals whose times are not a whole number of steps apart. Readings may be missing."""
    times, later = signals.times, signals.steps()
    assert times is not None
    steps = times[later] - times[later - 1]
    bad = is_off_step(times[later - 1], times[later], step, layout.time_type)
    series = signals.series_at(later)
    count = len(signals.lengths)
    has_step = np.bincount(series[steps < 1.5 * step], minlength=count) > 0
    bad |= ((np.bincount(series, minlength=count) >= _OWN_STEP_COUNT) & ~has_step)[series]
    if bad.any():
        at, found = int(later[bad.argmax()]), steps[bad.argmax()].item()
        time = json_value(layout.time_array(times[at : at + 1]), 0)
        raise InputError(
            "a window that is a span of time needs times with one step, and the first rows have "
            f"{describe_step(step, layout.time_type)}, but the time {time} in "
            f"{row_location(*locator.one(positions[at]))} comes {describe_step(found, layout.time_type)} "
            f"after the one before; {_step_advice(found, layout, 'window')}"
        )


def _step_advice(odd_step: int | float, layout: Layout, option: str) -> str:
    kind = layout.time_type
    size = odd_step * tick(kind) if getattr(kind, "tz", None) and layout.timezone is None else 0
    if size > HOUR and size % DAY in (HOUR, DAY - HOUR):
        return "if these are local days across a change of the clocks, set timezone to their zone"
    return _STEP_ADVICE.replace("window", option)
