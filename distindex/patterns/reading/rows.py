"""Fetching the rows of a table of prices, and checking them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from distindex.display import counted
from distindex.errors import InputError
from distindex.patterns.reading.cells import as_numbers, as_symbols, stored_offsets
from distindex.tables import Piece
from distindex.tables.names import row_location
from distindex.tables.series.layout import TimeColumns
from distindex.tables.series.times import join_halves
from distindex.times.parsing import as_dates, as_times


@dataclass(frozen=True)
class Layout:
    """Which columns to read and how. `numbers` maps roles, such as ``close``, to columns.

    With `digits_are_dates`, times such as 20240131 are dates rather than counts.
    """

    symbol: str | None
    order: TimeColumns
    numbers: Mapping[str, str]
    time_unit: str
    skip_bad: bool
    decimal: str | None
    digits_are_dates: bool


@dataclass(frozen=True)
class Stored:
    """The cells of some pieces, with their times read, and any offsets that those were written with."""

    pieces: Sequence[Piece]
    cells: pa.Table
    times: pa.ChunkedArray
    offsets: pa.ChunkedArray | None

    def by_piece(self) -> Iterator[Stored]:
        """The same rows, a piece at a time."""
        start = 0
        for piece in self.pieces:
            rows = slice(start, start + piece.rows)
            offsets = None if self.offsets is None else self.offsets[rows]
            yield Stored([piece], self.cells[rows], self.times[rows], offsets)
            start = rows.stop

    def place(self, row: int) -> str:
        """Name a row in a message."""
        for piece in self.pieces:
            if row < piece.rows:
                break
            row -= piece.rows
        return row_location(piece.file.path, piece.start + row)


def fetch(pieces: Sequence[Piece], layout: Layout, numbers: Iterable[str]) -> Stored:
    """Read the times, the symbols and these other columns."""
    order = layout.order
    names = list(dict.fromkeys([*order.columns, *numbers, *filter(None, [layout.symbol])]))
    cells = pa.concat_tables(piece.read(names) for piece in pieces)
    if order.clock is not None:
        dates, clocks = (cells[name].combine_chunks() for name in order.columns)
        return Stored(
            pieces, cells, pa.chunked_array([join_halves(dates, clocks, order, "the prices")]), None
        )
    try:
        times = as_times(cells[order.time])
        offsets = stored_offsets(pieces, order.time, cells[order.time])
    except (InputError, pa.ArrowException) as error:
        raise InputError(f"column {order.time!r}: {error}") from None
    if layout.digits_are_dates and pa.types.is_integer(times.type):
        days = as_dates(times.combine_chunks())
        times = times if days is None else pa.chunked_array([days])
    return Stored(pieces, cells, times, offsets)


def checked(stored: Stored, layout: Layout, *, sparse: bool = False) -> tuple[pa.Table, tuple[str, ...]]:
    """The good rows, in columns named by role, and a note of any that were skipped.

    With `sparse`, a row in which no price is given is another symbol's, and is left out.
    """
    names = {**layout.numbers} | ({"symbol": layout.symbol} if layout.symbol else {})
    columns = {"time": stored.times}
    for role, name in names.items():
        try:
            cells = stored.cells[name]
            columns[role] = as_symbols(cells) if role == "symbol" else as_numbers(cells, layout.decimal)
        except (InputError, pa.ArrowException) as error:
            raise InputError(f"column {name!r}: {error}") from None
    table = pa.table(columns if stored.offsets is None else columns | {"offset": stored.offsets})
    own = pa.repeat(not sparse, len(table))
    for role in set(layout.numbers) - {"volume"} if sparse else ():
        own = pc.or_(own, pc.invert(stored.cells[names[role]].is_null(nan_is_null=True)))
    good = table.drop_null()
    for role, column in columns.items():
        if column.null_count and (row := pc.index(pc.and_(column.is_null(), own), True).as_py()) >= 0:
            problem = _problem(stored, layout.order.columns if role == "time" else [names[role]], row)
            if not layout.skip_bad:
                raise InputError(
                    f"{problem}; mend such rows, or leave them out with on_bad='skip' (--on-bad skip)"
                )
            skipped = counted(pc.sum(own).as_py() - len(good), "bad row")
            return good, (f"skipped {skipped}; for one, {problem}",)
    return good, ()


def _problem(stored: Stored, names: Sequence[str], row: int) -> str:
    values = {name: stored.cells[name][row].as_py() for name in names}
    name = next((name for name in names if values[name] is None), names[0])
    return f"{name!r} is {'missing' if values[name] is None else values[name]} in {stored.place(row)}"


def read(pieces: Sequence[Piece], layout: Layout) -> tuple[pa.Table, tuple[str, ...]]:
    """The good rows of some pieces, as from `checked`."""
    return checked(fetch(pieces, layout, layout.numbers.values()), layout)


def together(tables: Sequence[pa.Table]) -> pa.Table:
    """One symbol's rows from files that were read one by one. Times with no offset of their own are UTC."""
    try:
        table = pa.concat_tables(tables, promote_options="permissive")
    except pa.ArrowException:
        raise InputError("the files' times are not all written alike; write ISO 8601 in each") from None
    if "offset" not in table.column_names:
        return table
    return table.set_column(table.column_names.index("offset"), "offset", table["offset"].fill_null(0))
