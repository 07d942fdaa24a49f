"""The times of a table's rows, from one column of any spelling or from a date and a time of day."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from distindex.errors import InputError
from distindex.tables.buffers import nulls, with_nulls
from distindex.tables.schemas import cast
from distindex.tables.series.layout import Layout, Order


def from_text(column: pa.Array) -> pa.Array | None:
    """Parse dates, months or times of day; None if the text is none of these, or could be read two ways."""
    from distindex.tables.text.clocks import time_of_day
    from distindex.tables.text.dates import plain_dates

    if column.null_count == len(column):
        return None
    if (dates := plain_dates(pa.chunked_array([column]))) is not None:
        return dates.combine_chunks()
    elapsed = time_of_day(column)
    if elapsed is None:
        return None
    unit, size = ("ns", 1) if np.any(elapsed % 1000) else ("us", 1000)
    return with_nulls(elapsed // size, nulls(column)).view(pa.duration(unit))


def join_halves(dates: pa.Array, clocks: pa.Array, order: Order, path: str) -> pa.Array:
    """Add times of day to dates. `order` names their columns."""
    from distindex.tables.text.clocks import joined

    both = joined(dates, clocks, order.clock_digits)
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
        order = Order(layout.time, layout.clock, layout.clock_digits)
        return cast(join_halves(column, batch.column(layout.clock), order, path), field, path)
    try:
        return cast(column, field, path)
    except InputError:
        if not pa.types.is_string(column.type) or (parsed := from_text(column)) is None:
            raise
    return cast(parsed, field, path)
