"""The cells of a table of prices as numbers, symbols and times."""

from __future__ import annotations

import re
import sys
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from distindex.errors import InputError
from distindex.patterns.settings import MAX_PRICE
from distindex.tables import Piece
from distindex.tables.formats import TITLES
from distindex.tables.formats.numerals import MISSING, try_cast, written_numbers
from distindex.tables.formats.options import option_hint
from distindex.times.parsing import as_times
from distindex.times.zones import written_offsets

#: A currency's sign, with any space beside it.
CURRENCY = "[ \u00a0]?(?P<sign>[$€£¥₹₩])[ \u00a0]?"


def as_numbers(column: pa.ChunkedArray, decimal: str | None = None) -> pa.ChunkedArray:
    """A column as float64, with null for what is not finite."""
    if pa.types.is_boolean(column.type) or pa.types.is_temporal(column.type):
        raise InputError(f"it holds {column.type}, not numbers")
    if pa.types.is_string(column.type) and try_cast(column, pa.float64()) is None:
        column = _amounts(column, decimal)
    numbers = column.cast(pa.float64(), safe=False)
    return pc.if_else(pc.less_equal(pc.abs(numbers), MAX_PRICE), numbers, None)


def _amounts(column: pa.ChunkedArray, decimal: str | None) -> pa.ChunkedArray:
    """Read text such as ``$1,234.50``. What is not read is left for the cast to name."""
    signs = pc.unique(pc.struct_field(pc.extract_regex(column, CURRENCY), "sign")).drop_null().to_pylist()
    if len(signs) > 1:
        raise InputError(f"it mixes the currencies {' and '.join(signs)}")
    cells = pc.utf8_trim_whitespace(pc.replace_substring_regex(column, CURRENCY, "", max_replacements=1))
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


def as_symbols(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """A column as whole numbers or text."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    return column if pa.types.is_integer(column.type) else column.cast(pa.string())


def stored_offsets(pieces: Sequence[Piece], name: str, stored: pa.ChunkedArray) -> pa.ChunkedArray | None:
    """The offsets of a column's times, if they are text or if reading them as UTC has hidden them."""
    if pa.types.is_string(stored.type):
        zoned = getattr(as_times(stored.drop_null().slice(0, 1)).type, "tz", None)
        return pa.chunked_array([written_offsets(stored)]) if zoned else None
    if getattr(stored.type, "tz", None) != "UTC":
        return None
    own = [_own_offsets(piece, name) for piece in pieces]
    if all(offsets is None for offsets in own):
        return None
    return pa.chunked_array(
        pa.repeat(0, piece.rows) if offsets is None else offsets
        for piece, offsets in zip(pieces, own, strict=True)
    )


def _own_offsets(piece: Piece, name: str) -> pa.Array | None:
    """Ask the file itself: text has each row's offset, and another file has a zone of its own."""
    if piece.format_title not in (TITLES["csv"], TITLES["parquet"], TITLES["arrow"]):
        return None
    wanted = pa.schema([(name, pa.string())])
    if piece.format_title != TITLES["csv"]:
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


def keeping_offsets(data: Any) -> Any:
    """Spell out Python datetimes whose zones differ, since Arrow would give them all the first one's."""
    if isinstance(data, Mapping):
        return {name: _spelled(cells) if isinstance(cells, list) else cells for name, cells in data.items()}
    pandas = sys.modules.get("pandas")
    if pandas is None or not isinstance(data, pandas.DataFrame):
        return data
    data = data.copy(deep=False)
    for at, kind in enumerate(data.dtypes):
        if kind == "object":
            data.isetitem(at, _spelled(data.iloc[:, at]))
    if data.index.dtype == "object" and data.index.nlevels == 1:
        data.index = pandas.Index(_spelled(data.index), name=data.index.name)
    return data


def _spelled(cells: Any) -> Any:
    if not isinstance(next(iter(cells), None), datetime):
        return cells
    moments = [cell if isinstance(cell, datetime) and cell == cell else None for cell in cells]
    if len({str(moment.tzinfo) for moment in moments if moment}) < 2:
        return cells
    return [moment and moment.isoformat() for moment in moments]


def without_currency(price: str) -> str:
    """One price without its currency's sign."""
    return re.sub(CURRENCY, "", price, count=1)
