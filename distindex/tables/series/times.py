"""The times of a table's rows, from one column of any spelling or from several, and their zone.

`distindex.times.parsing` is imported only when text has to be read, as it loads ``pyarrow.compute``.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pyarrow as pa

from distindex.arrays import all_match, nulls, numbers, storage, to_arrow, try_cast, with_nulls
from distindex.errors import InputError
from distindex.tables.names import fold, row_location
from distindex.tables.schemas import cast
from distindex.tables.series.layout import Layout, TimeColumns
from distindex.times.spans import DAY, stored_unit, tick

_HOUR_NAMES = ("hour", "hr", "hourofday")
_DIGIT_NAMES = ("time", "timeofday", "hhmm", "hhmmss")


def from_text(column: pa.Array) -> pa.Array | None:
    """Parse dates, months or times of day; None if the text is none of these, or could be read two ways."""
    from distindex.times.parsing import dates_or_times_of_day

    return dates_or_times_of_day(column)


def bare_name(name: str) -> str:
    """Fold a name, and drop the brackets of headers such as ``<DATE>``."""
    return fold(name).strip("<>[]")


def clock_digits(name: str, column: pa.Array) -> str | None:
    """Return "h", "hhmm" or "hhmmss" if a column's name and digits show it to be a time of day."""
    from distindex.times.parsing import time_of_day, whole_numbers

    whole = whole_numbers(column.drop_null())
    if whole is None or not len(whole):
        return None
    if bare_name(name) in _HOUR_NAMES:
        digits = "h"
    elif bare_name(name) not in _DIGIT_NAMES:
        return None
    elif whole.max() > 2400 or (pa.types.is_string(column.type) and all_match(column, r"^\d{6}$")):
        digits = "hhmmss"
    else:
        digits = "hhmm" if whole.max() > 24 or pa.types.is_string(column.type) else "h"
    return None if time_of_day(column, digits) is None else digits


def join_halves(dates: pa.Array, clocks: pa.Array, order: TimeColumns, path: str) -> pa.Array:
    """Add times of day to dates, or raise an error that names their columns, `order`."""
    from distindex.times.parsing import join_date_and_time

    both = join_date_and_time(dates, clocks, order.clock_digits)
    if both is None:
        raise InputError(
            f"the columns {order.time!r} and {order.clock!r} of {path} are read as a date and a time "
            "of day, but some of their cells are not; mend those, or join the two columns into one"
        )
    return both


def part_numbers(column: pa.Array) -> np.ndarray:
    """Return a part of a time as float64. It may be text, such as ``07``; other text gives NaN."""
    values = try_cast(column, pa.float64())
    return np.full(len(column), np.nan) if values is None else numbers(values)


def from_parts(year: pa.Array, others: list[pa.Array | None]) -> pa.Array:
    """Return the timestamps of a year and the `Layout.parts`. An impossible one is null."""
    years, months, days, hours, minutes, seconds = (
        np.full(len(year), float(default)) if part is None else part_numbers(part)
        for part, default in zip([year, *others], (0, 1, 1, 0, 0, 0), strict=True)
    )
    years = years + np.select([years < 69, years < 100], [2000, 1900], 0)
    limits = ((years, 100, 9999), (months, 1, 12), (days, 1, 366), (hours, 0, 24), (minutes, 0, 59))
    known = np.logical_and.reduce([(low <= x) & (x <= high) & (x == np.floor(x)) for x, low, high in limits])
    known &= (seconds >= 0) & (seconds < 61)

    def whole(part: np.ndarray) -> np.ndarray:
        return np.where(known, np.rint(part), 0).astype(np.int64)

    first = whole(12 * (years - 1970) + months - 1).astype("M8[M]")
    dates = first.astype("M8[D]") + whole(days - 1)
    known &= dates < first + (12 if others[0] is None else 1)
    ticks = dates.astype("M8[us]").view(np.int64) + whole((3600 * hours + 60 * minutes + seconds) * 1e6)
    return with_nulls(ticks, ~known).view(pa.timestamp("us"))


def read_times(batch: pa.RecordBatch, layout: Layout, path: str) -> pa.Array:
    """Return each row's time in the layout's `time_type`, or null. Local times still lack their zone."""
    column, kind = batch.column(layout.time), layout.time_type
    assert layout.time is not None and kind is not None
    if layout.parts:
        column = from_parts(column, [batch.column(name) if name else None for name in layout.parts])
    elif layout.clock is not None:
        order = TimeColumns(layout.time, layout.clock, layout.clock_digits)
        column = join_halves(column, batch.column(layout.clock), order, path)
    elif layout.day_start is not None:
        return _past_midnight(column, layout, path)
    elif layout.timezone and pa.types.is_string(column.type) and (parsed := from_text(column)) is not None:
        column = parsed
    if layout.timezone and pa.types.is_timestamp(kind) and getattr(column.type, "tz", None) is None:
        kind = pa.timestamp(kind.unit)
    field = pa.field(layout.time, kind)
    try:
        return cast(column, field, path)
    except InputError:
        if not pa.types.is_string(column.type) or (parsed := from_text(column)) is None:
            raise
    return cast(parsed, field, path)


def _past_midnight(column: pa.Array, layout: Layout, path: str) -> pa.Array:
    """Read times of day as the time since the midnight before `Layout.day_start`."""
    from distindex.times.parsing import time_of_day

    if (elapsed := time_of_day(column)) is None:
        raise InputError(f"the column {layout.time!r} of {path} has cells that are no times of day")
    size = tick(layout.time_type)
    ticks = elapsed // size
    ticks += (ticks < layout.day_start) * (DAY // size)
    return with_nulls(ticks, nulls(column)).view(layout.time_type)


def _instants(wall: pa.Array, layout: Layout, ambiguous: str, skipped: str = "latest") -> np.ndarray:
    import pyarrow.compute as pc

    zoned = pc.assume_timezone(wall, layout.timezone, ambiguous=ambiguous, nonexistent=skipped)
    return np.where(nulls(wall), 0, storage(zoned, np.dtype(np.int64)))


def repeated_hours(wall: pa.Array, layout: Layout) -> np.ndarray:
    """Return a mask of the local times that the clocks of the layout's zone show twice."""
    return np.asarray(_instants(wall, layout, "earliest") != _instants(wall, layout, "latest"))


def with_zone(
    wall: pa.Array, layout: Layout, path: str, rows: np.ndarray, after_change: Callable[[], np.ndarray]
) -> pa.Array:
    """Give local times the layout's zone. Of one that comes twice, the rows `after_change` get the second."""
    first, second = _instants(wall, layout, "earliest", "earliest"), _instants(wall, layout, "latest")
    if np.any(is_odd := first != second):
        is_repeated = repeated_hours(wall, layout)
        # Some zones skip midnight, which still stands for its day.
        is_midnight = storage(wall, np.dtype(np.int64)) % (DAY // tick(wall.type)) == 0
        if len(skipped := np.flatnonzero(is_odd & ~is_repeated & ~is_midnight)):
            raise InputError(
                f"the clocks of {layout.timezone} skipped the time {wall[skipped[0]]} in "
                f"{row_location(path, rows[skipped[0]])}; if these times ignore summer time, set timezone "
                "to their offset, such as '+01:00'"
            )
        if is_repeated.any():
            second = np.where(is_repeated & ~np.isin(rows, after_change()), first, second)
    return with_nulls(second, nulls(wall)).view(layout.time_type)


def second_passes(
    wall: np.ndarray, series: np.ndarray, is_repeated: np.ndarray, layout: Layout
) -> np.ndarray:
    """Return a mask of the readings that were taken after the clocks went back, in the hour that they repeat.

    The readings are grouped by series. Each one's are in the order of their rows, which may run either way.
    """
    is_second = np.zeros(len(wall), bool)
    repeated = np.flatnonzero(is_repeated)
    is_new = (np.diff(series[repeated]) != 0) | (abs(np.diff(wall[repeated])) > DAY // tick(layout.time_type))
    for night in np.split(repeated, np.flatnonzero(is_new) + 1) if len(repeated) else ():
        first = wall[night[0]]
        ends = [at for at in (night[0] - 1, night[-1] + 1) if 0 <= at < len(wall)]
        ends = [at for at in ends if series[at] == series[night[0]]]
        is_rising = {bool((wall[at] < first) == (at < night[0])) for at in ends}
        if len(is_rising) > 1 or night[-1] - night[0] >= len(night):
            shown = to_arrow(wall[night[:1]]).view(pa.timestamp(stored_unit(layout.time_type)))[0]
            raise InputError(
                f"the clocks of {layout.timezone} showed {shown} twice, and the rows are in no order that "
                "tells which is meant; sort them as they were taken, or write the times with their offsets"
            )
        night = night[::-1] if is_rising == {False} else night
        steps = np.diff(wall[night], prepend=wall[night[0]] - 1)
        is_second[night] = (steps == 0) | np.logical_or.accumulate(steps < 0)
        if not is_second[night].any() and ends and all(wall[at] > first for at in ends):
            is_second[night] = True  # the readings begin in this hour, and go on
    return is_second


def why_clocks_repeat(time: pa.Array, layout: Layout) -> str | None:
    """Return the end of the message for a repeated time, if a change of the clocks may be its cause."""
    if not pa.types.is_timestamp(time.type) or (time.type.tz and not layout.timezone):
        return None
    import pyarrow.compute as pc

    from distindex.times.zones import zone_that_repeats

    if layout.timezone:
        return (
            f"the clocks of {layout.timezone} showed that hour twice, and only the order of one file's rows "
            "tells which is meant; keep that night in one file, or write the times with their offsets"
            if repeated_hours(pc.local_timestamp(time), layout)[0]
            else None
        )
    zone = zone_that_repeats(time)
    return zone and (
        f"that hour came twice where the clocks went back from summer time, as in {zone}; if these are local "
        f'times, name their zone, as in timezone="{zone}"'
    )
