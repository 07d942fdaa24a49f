"""The times of a table's rows, from one column of any spelling or from a date and a time of day.

`distindex.times.parsing` is imported only when text has to be read, as it loads ``pyarrow.compute``.
"""

from __future__ import annotations

import pyarrow as pa

from distindex.arrays import all_match
from distindex.errors import InputError
from distindex.tables.names import fold
from distindex.tables.schemas import cast
from distindex.tables.series.layout import Layout, TimeColumns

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


def read_times(batch: pa.RecordBatch, layout: Layout, path: str) -> pa.Array:
    """Return each row's time in the layout's `time_type`, or null."""
    column, field = batch.column(layout.time), pa.field(layout.time, layout.time_type)
    if layout.time is not None and layout.clock is not None:
        order = TimeColumns(layout.time, layout.clock, layout.clock_digits)
        return cast(join_halves(column, batch.column(layout.clock), order, path), field, path)
    try:
        return cast(column, field, path)
    except InputError:
        if not pa.types.is_string(column.type) or (parsed := from_text(column)) is None:
            raise
    return cast(parsed, field, path)
