"""Converting a column that is known to hold numbers or times, whatever type its file gave it.

Reading a text file only guesses at types, and leaves a column such as ``$1,234.50`` as text. A caller
that knows what the column is for, as the price reader does, converts it here or gets an error.
"""

from __future__ import annotations

import re
import sys
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from distindex.arrays import try_cast
from distindex.errors import InputError
from distindex.tables.dataset import Piece
from distindex.tables.formats.cells import MISSING, written_numbers
from distindex.tables.formats.options import option_hint
from distindex.tables.series.layout import TimeColumns
from distindex.tables.series.times import join_halves
from distindex.times.parsing import as_dates, as_times
from distindex.times.zones import written_offsets

_CURRENCY = "[ \u00a0]?(?P<sign>[$€£¥₹₩])[ \u00a0]?"


def as_numbers(column: pa.ChunkedArray, decimal: str | None) -> pa.ChunkedArray:
    """Return a column as float64. Text may have a currency's sign and thousands separators."""
    if pa.types.is_boolean(column.type) or pa.types.is_temporal(column.type):
        raise InputError(f"it holds {column.type}, not numbers")
    if pa.types.is_string(column.type) and try_cast(column, pa.float64()) is None:
        column = _amounts(column, decimal)
    return column.cast(pa.float64(), safe=False)


def _amounts(column: pa.ChunkedArray, decimal: str | None) -> pa.ChunkedArray:
    """Parse text such as ``$1,234.50``. Text that is no number is returned, for the cast to name."""
    signs = pc.unique(pc.struct_field(pc.extract_regex(column, _CURRENCY), "sign")).drop_null().to_pylist()
    if len(signs) > 1:
        raise InputError(f"it mixes the currencies {' and '.join(signs)}")
    cells = pc.utf8_trim_whitespace(pc.replace_substring_regex(column, _CURRENCY, "", max_replacements=1))
    cells = pc.if_else(pc.is_in(pc.utf8_lower(cells), pa.array(sorted(MISSING))), None, cells)
    readings = [found for mark in decimal or ".," if (found := written_numbers(cells, mark)) is not None]
    if len(readings) == 2 and not readings[0].equals(readings[1]):
        example = column.filter(pc.match_substring_regex(cells, "[.,]"))[0].as_py()
        raise InputError(
            f"in {example!r} the mark could be decimal or separate thousands; "
            + option_hint("decimal=. or decimal=,")
        )
    if not readings and decimal == ",":
        raise InputError("not all of its cells are numbers with a decimal comma")
    return readings[0] if readings else cells


def respell_price(cell: str, decimal: str | None) -> str:
    """Rewrite one amount of money for `float` to read.

    No other cells can show what a lone comma is, so it needs `decimal`.
    """
    price = re.sub(_CURRENCY, "", cell, count=1)
    if decimal == ",":
        if "." in price and not re.fullmatch(r"[+-]?\d{1,3}(\.\d{3})+(,\d*)?", price):
            raise InputError(f"the price {price!r:.60} has a point, but the decimal mark is a comma")
        return price.replace(".", "").replace(",", ".")
    if "," in price and not re.fullmatch(r"[+-]?\d{1,3}(,\d{3})+\.\d+", price):
        raise InputError(f"the price {price!r:.60} has a comma; if it is the decimal mark, --read decimal=,")
    return price.replace(",", "")


def coerce_times(
    pieces: Sequence[Piece], cells: pa.Table, columns: TimeColumns, where: str, *, digits_are_dates: bool
) -> tuple[pa.ChunkedArray, pa.ChunkedArray | None]:
    """Return the times in `cells`, which were read from `pieces`, and their `column_offsets`.

    With `digits_are_dates`, times such as 20240131 are dates rather than counts.
    """
    if columns.clock is not None:
        dates, clocks = (cells[name].combine_chunks() for name in columns.columns)
        return pa.chunked_array([join_halves(dates, clocks, columns, where)]), None
    try:
        times = as_times(cells[columns.time])
        offsets = column_offsets(pieces, columns.time, cells[columns.time])
    except (InputError, pa.ArrowException) as error:
        raise InputError(f"column {columns.time!r}: {error}") from None
    if digits_are_dates and pa.types.is_integer(times.type):
        days = as_dates(times.combine_chunks())
        times = times if days is None else pa.chunked_array([days])
    return times, offsets


def column_offsets(pieces: Sequence[Piece], name: str, stored: pa.ChunkedArray) -> pa.ChunkedArray | None:
    """Return the offset from UTC that each time was written with; None if the column's type tells it.

    An Arrow column has one zone, so times with several offsets, or from files in several zones, are read
    as UTC. Their offsets are needed to count local days.
    """
    if pa.types.is_string(stored.type):
        zoned = getattr(as_times(stored.drop_null().slice(0, 1)).type, "tz", None)
        return pa.chunked_array([written_offsets(stored)]) if zoned else None
    if getattr(stored.type, "tz", None) != "UTC":
        return None
    own = [_file_offsets(piece, name) for piece in pieces]
    if all(offsets is None for offsets in own):
        return None
    return pa.chunked_array(
        pa.repeat(0, piece.rows) if offsets is None else offsets
        for piece, offsets in zip(pieces, own, strict=True)
    )


def _file_offsets(piece: Piece, name: str) -> pa.Array | None:
    """Read a column's offsets from one file: text has each row's, and other formats have one zone."""
    if piece.format is None or piece.format.name not in ("csv", "parquet", "arrow"):
        return None
    wanted = pa.schema([(name, pa.string())])
    if piece.format.name != "csv":
        wanted = pa.schema([piece.schema.field(name)])
        first = next(piece.reader.batches(piece.start, piece.start + 1, wanted))
        if not first.num_columns or getattr(first.column(0).type, "tz", None) in (None, "UTC"):
            return None
    batches = list(piece.reader.batches(piece.start, piece.stop, wanted))
    if not batches[0].num_columns:
        return None
    column = pa.chunked_array(batch.column(0) for batch in batches)
    if not pa.types.is_timestamp(column.type):
        return written_offsets(column.cast(pa.string()))
    shifts = pc.subtract(pc.local_timestamp(column), column.cast(pa.timestamp(column.type.unit)))
    return shifts.cast(pa.duration("ns")).cast(pa.int64()).fill_null(0).combine_chunks()


def keep_offsets(data: Any) -> Any:
    """Write Python datetimes of several zones as text, since Arrow would give all the first one's."""
    if isinstance(data, Mapping):
        return {
            name: _as_text_if_zones_differ(cells) if isinstance(cells, list) else cells
            for name, cells in data.items()
        }
    pandas = sys.modules.get("pandas")
    if pandas is None or not isinstance(data, pandas.DataFrame):
        return data
    data = data.copy(deep=False)
    for at, kind in enumerate(data.dtypes):
        if kind == "object":
            data.isetitem(at, _as_text_if_zones_differ(data.iloc[:, at]))
    if data.index.dtype == "object" and data.index.nlevels == 1:
        data.index = pandas.Index(_as_text_if_zones_differ(data.index), name=data.index.name)
    return data


def _as_text_if_zones_differ(cells: Any) -> Any:
    if not isinstance(next(iter(cells), None), datetime):
        return cells
    moments = [cell if isinstance(cell, datetime) and cell == cell else None for cell in cells]
    if len({str(moment.tzinfo) for moment in moments if moment}) < 2:
        return cells
    return [moment and moment.isoformat() for moment in moments]
