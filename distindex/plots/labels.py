"""Label series and windows for legends, by id, start and kept columns."""

from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from distindex.display import cell, python_values
from distindex.plots.figure import safe_label

#: A label has room for this many kept columns.
_MOST_KEPT = 2
#: These are cut from times, in this order, if all of the times end in them.
_ZERO_ENDINGS = (".000000000", ".000000", ".000", ":00", " 00:00")


class LabelColumns(NamedTuple):
    """What identifies some series or windows, as columns of one length."""

    ids: pa.Array | None  # None if the index has only one signal, and that has no name
    starts: pa.Array | None
    times: pa.Array | None
    kept: dict[str, pa.Array]

    def take(self, rows: list[int]) -> "LabelColumns":
        chosen = pa.array(rows, pa.int64())
        named = (None if one is None else one.take(chosen) for one in (self.ids, self.starts, self.times))
        ids, starts, times = named
        return LabelColumns(ids, starts, times, {name: one.take(chosen) for name, one in self.kept.items()})


def series_labels(columns: LabelColumns, width: int = 100) -> list[str]:
    """Return a label for each row, such as ``pump-7, 2026-03-04 06:10, site=oslo``.

    If any would be wider than `width`, they get only the kept columns that they need in order to differ.
    """
    named = _id_labels(columns, width // 3) + _start_labels(columns)
    names = _joined(named + _column_labels(columns, named, only_needed=False))
    if max(map(len, names)) <= width:
        return names
    return _joined(named + _column_labels(columns, named, only_needed=True))


def signal_labels(columns: LabelColumns) -> list[str]:
    """Return a short label for each signal, given one window of each."""
    if columns.ids is None:
        return [""]
    named = _id_labels(columns, 20)
    return _joined(named + _column_labels(columns, named, only_needed=True))


def _as_text(column: pa.Array) -> list[str]:
    """Format a column. Times are local to their zone, and lose the zeros that they all end in."""
    if not (pa.types.is_timestamp(column.type) or pa.types.is_time(column.type)):
        return [cell(value) for value in python_values(column)]
    local = pc.local_timestamp(column) if getattr(column.type, "tz", None) else column
    texts = [text or "" for text in local.cast(pa.string()).to_pylist()]
    for ending in _ZERO_ENDINGS:
        if all(text.endswith(ending) for text in texts if text):
            texts = [text.removesuffix(ending) for text in texts]
    return texts


def _id_labels(columns: LabelColumns, width: int) -> list[list[str]]:
    if columns.ids is None:
        return []
    prefix = "id " if pa.types.is_integer(columns.ids.type) else ""
    return [[prefix + safe_label(text, width) for text in _as_text(columns.ids)]]


def _start_labels(columns: LabelColumns) -> list[list[str]]:
    if columns.times is None:
        starts = columns.starts
        return [] if starts is None else [[f"point {start:,}" for start in starts.to_pylist()]]
    if pa.types.is_temporal(columns.times.type):
        return [_as_text(columns.times)]
    return [[f"time {time:.15g}" if time % 1 else f"time {int(time)}" for time in columns.times.to_pylist()]]


def _column_labels(columns: LabelColumns, named: list[list[str]], only_needed: bool) -> list[list[str]]:
    """Label by the kept columns, choosing first those that best tell apart the rows that `named` does not."""
    left = [
        [f"{safe_label(name, 12)}={safe_label(text, 16)}" if text else "" for text in _as_text(column)]
        for name, column in columns.kept.items()
        if not pa.types.is_nested(column.type)
    ]
    chosen: list[list[str]] = []

    def distinct(*more: list[str]) -> int:
        return len(set(zip(*named, *chosen, *more, strict=True)))

    while left and len(chosen) < _MOST_KEPT:
        best = max(left, key=distinct)
        if only_needed and distinct(best) <= max(1, distinct()):
            break
        chosen.append(best)
        left.remove(best)
    return chosen


def _joined(parts: list[list[str]]) -> list[str]:
    return [", ".join(filter(None, own)) for own in zip(*parts, strict=True)]
