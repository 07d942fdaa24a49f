"""Apply `on_bad` to rows and series that cannot be indexed: raise an error that names the place, or skip
them.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.arrays import nulls, numbers
from distindex.errors import InputError
from distindex.tables.names import row_location
from distindex.tables.series.layout import Layout
from distindex.tables.series.ragged import (
    LARGEST_VALUE,
    RaggedSeries,
    SeriesChunk,
    all_usable,
    in_any_channel,
    unpadded_lengths,
    unusable,
)

MOST_REPORTED = 100
#: The reason under which an index counts `BadRows.unordered`.
UNORDERED = "repeated readings of unknown order"
_SKIP = "; to leave such rows out, set on_bad to 'skip'"
BadRow = tuple[str, int, Any, str]  # file, row, id, reason


@dataclass
class BadRows:
    """Collects the bad rows met while reading, or raises at the first if `on_bad` is "error".

    `advice` ends that error. `count` is the number of bad rows or series, and `reported` describes the first
    `MOST_REPORTED`. `lost` gives two numbers for each file: the bad rows or series that begin in it, and the
    rows that are skipped with them. `unordered` counts the readings that `unordered_repeats` finds.
    """

    on_bad: str
    advice: str = _SKIP
    count: int = 0
    reported: list[dict[str, Any]] = field(default_factory=list)
    lost: dict[str, list[int]] = field(default_factory=dict)
    unordered: int = 0

    def add(self, bad: np.ndarray, describe: Callable[[int], BadRow]) -> None:
        """Record these bad rows of one file. `describe` is called only for those that are reported."""
        self._record(bad, describe, "")
        if len(bad):
            self._count_loss(describe(int(bad[0]))[0], len(bad), len(bad))

    def add_series(
        self, chunk: SeriesChunk, bad: np.ndarray, describe: Callable[[int], BadRow], layout: Layout
    ) -> None:
        """Record the series of a chunk that the mask `bad` selects."""
        self._record(np.flatnonzero(bad), describe, _advice_on_lengths(chunk.signals, bad, layout))
        rows = chunk.signals.lengths / layout.row_readings if layout.runs_down else np.ones(len(bad))
        for file in np.unique(chunk.file[bad]):
            own = bad & (chunk.file == file)
            self._count_loss(chunk.paths[file], int(own.sum()), math.ceil(rows[own].sum()))

    def _count_loss(self, file: str, count: int, rows: int) -> None:
        before = self.lost.get(file, [0, 0])
        self.lost[file] = [before[0] + count, before[1] + rows]

    def _record(self, bad: np.ndarray, describe: Callable[[int], BadRow], hint: str) -> None:
        for at in bad[: MOST_REPORTED - len(self.reported)]:
            file, row, id, reason = describe(int(at))
            if self.on_bad == "error":
                named = "" if id is None else f" (id {id!r:.80})"
                advice = hint + _SKIP if self.advice == _SKIP else self.advice
                raise InputError(f"{row_location(file, row)}{named} {reason}{advice}")
            self.reported.append({"file": file, "row": row, "id": id, "reason": reason})
        self.count += len(bad)


def merge_bad_rows(parts: Sequence[BadRows]) -> BadRows:
    """Combine the bad rows that several tasks found in one source."""
    whole = BadRows(parts[0].on_bad)
    for part in parts:
        whole.count += part.count
        whole.reported += part.reported[: MOST_REPORTED - len(whole.reported)]
        for file, (count, rows) in part.lost.items():
            whole._count_loss(file, count, rows)
    return whole


def drop_bad_series(chunk: SeriesChunk, layout: Layout, bad_rows: BadRows) -> SeriesChunk:
    """Return the chunk without its bad series, which go to `bad_rows`. Nulls become NaN.

    A series is bad if its id is null or its channels do not fit together. Unless the layout is windowed, it
    is also bad if it has the wrong length, an unusable value, or a gap longer than `max_gap`. In a windowed
    layout unusable values become NaN, which excludes only the windows that hold them.
    """
    signals, ids = chunk.signals, chunk.rows.column(0)
    clean = all_usable(signals.values)
    has_null_id = null_ids(ids)
    bad = has_null_id.copy()
    bad[list(chunk.faults)] = True
    holes = gaps = np.empty(0, np.int64)
    if layout.windowed:
        if not clean:
            signals = replace(signals, values=np.where(unusable(signals.values), np.nan, signals.values))
    else:
        bad |= signals.lengths == 0 if layout.points else signals.lengths != layout.length
        if chunk.absent is not None:
            bad |= chunk.absent
        if not clean or signals.null is not None:
            holes = np.flatnonzero(in_any_channel(_missing(signals, slice(None))))
        gaps = signals.gaps(layout.gap_limit)
        bad[signals.series_at(np.concatenate([holes, gaps]))] = True

    def describe(at: int) -> BadRow:
        start, stop = signals.offsets[at : at + 2]
        hole, gap = (
            each[np.searchsorted(each, start) : np.searchsorted(each, stop)] for each in (holes, gaps)
        )
        file, row = chunk.paths[chunk.file[at]], int(chunk.row[at])
        if has_null_id[at]:
            reason = "has a null id"
        elif chunk.absent is not None and chunk.absent[at]:
            reason = "has a null in place of its series"
        elif at in chunk.faults:
            reason = chunk.faults[at]
        elif len(hole) or len(gap):
            position = int(hole[0] if len(hole) else gap[0])
            reason = _describe_bad_point(chunk, layout, position, position - start, bool(len(hole)))
            file, row = chunk.row_of(position) if chunk.row_of else (file, row)
        else:
            verb = "begins a series of" if layout.runs_down else "has"
            reason = f"{verb} length {stop - start}, not {layout.length}"
        return file, row, json_value(ids, at), reason

    if not bad.any():
        return replace(chunk, signals=signals.with_nan())
    bad_rows.add_series(chunk, bad, describe, layout)
    keep = ~bad
    kept = signals.only(keep).with_nan()
    return SeriesChunk(
        kept, chunk.rows.filter(keep), chunk.partition, chunk.paths, chunk.file[keep], chunk.row[keep]
    )


def _missing(signals: RaggedSeries, points: slice) -> np.ndarray:
    return unusable(signals.values[points]) | (False if signals.null is None else signals.null[points])


def _advice_on_lengths(signals: RaggedSeries, bad: np.ndarray, layout: Layout) -> str:
    """Return advice to resample if the first bad series differs from the others only in length."""
    if layout.windowed or layout.points:
        return ""
    one = signals.only(np.arange(len(bad)) == np.argmax(bad)).with_nan()
    length = int(unpadded_lengths(one)[0])
    if length in (0, layout.length) or not all_usable(one.values[:length]):
        return ""
    return (
        "; if the series have unequal lengths, set resample to one length for all, or search them by window"
    )


def _describe_bad_point(
    chunk: SeriesChunk, layout: Layout, position: int, offset: int, is_value: bool
) -> str:
    """Say what is wrong at a position of the chunk: its value if `is_value`, else the gap before it."""
    signals = chunk.signals
    if signals.times is not None:
        where = f"at time {json_value(layout.time_array(signals.times[position : position + 1]), 0)}"
    elif layout.kind == "wide":
        where = f"in the column {layout.values[offset]!r}"
    else:
        where = f"at position {offset}"
    if not is_value:
        return f"has a gap longer than max_gap that ends {where}"
    at: tuple[int, ...] = (position,)
    if layout.channels:
        channel = int(_missing(signals, slice(position, position + 1)).argmax())
        at = (position, channel)
        where = f"in the channel {layout.channels[channel]!r} {where}"
    value = float(signals.values[at])
    if signals.null is not None and signals.null[at]:
        return f"has a null {where}"
    if math.isnan(value) and layout.step is not None:
        return f"begins a series with no reading {where} of the grid, which fill can bridge"
    if math.isfinite(value):
        return f"has {value:g} {where}, beyond the largest magnitude, {LARGEST_VALUE:g}"
    return f"has {'NaN' if math.isnan(value) else 'infinity'} {where}"


def null_ids(ids: pa.Array) -> np.ndarray:
    """Return a mask of the ids that are null or NaN."""
    return np.isnan(numbers(ids)) if pa.types.is_floating(ids.type) else nulls(ids)


def json_value(ids: pa.Array, at: int) -> Any:
    """Return one element of an array as a value that JSON can hold, for a message or a report."""
    if pa.types.is_temporal(ids.type):
        text = ids.slice(at, 1).cast(pa.string())[0].as_py()
        return text and re.sub(r"\.0+(?!\d)", "", text)
    value = ids[at].as_py()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)
