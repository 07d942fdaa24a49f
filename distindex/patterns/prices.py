"""Reading a user's table as one checked, sorted series of prices for each symbol.

`tables` reads the files and converts the cells. `open_prices` finds the columns and divides the rows by
symbol, and `SymbolRows.load` then gives one symbol's `Prices`, usually in a task of its own.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distindex.display import counted
from distindex.errors import InputError, LimitError
from distindex.patterns.columns import (
    RANGE,
    USUAL_NAMES,
    as_prices,
    number_columns,
    symbol_name,
    time_columns,
)
from distindex.patterns.settings import Settings, Split, parse_splits, split_schedule
from distindex.patterns.symbols import by_file_name, stem, ticker_columns
from distindex.tables import Dataset, Piece, open_dataset
from distindex.tables.coercion import coerce_times, keep_offsets
from distindex.tables.formats.options import parse_options
from distindex.tables.inference.profile import LayoutOptions, TableProfile
from distindex.tables.names import fold, listed, row_location
from distindex.tables.partitions import partition_scalar, partition_values
from distindex.tables.series.layout import TimeColumns
from distindex.times.calendars import Clock, in_one_unit
from distindex.times.zones import infer_zone

log = logging.getLogger(__name__)

MAX_ROWS = 100_000_000  # in one process at a time
_DEFAULTS = Settings()


@dataclass(frozen=True)
class Prices:
    """One symbol's rows in order of time, with `times` as ticks of `clock`.

    `others` holds any open, high, low and volume, `splits` the ticks and ratios of its declared splits, and
    `notes` the warnings for the user.
    """

    symbol: Any
    clock: Clock
    times: np.ndarray
    closes: np.ndarray
    others: Mapping[str, np.ndarray]
    splits: list[tuple[int, float]]
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class PriceLayout:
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
class SymbolRows:
    """One symbol, small enough to send to a task: its files, or its rows if it has no files of its own."""

    symbol: Any
    layout: PriceLayout
    splits: list[Split]
    rows: pa.Table | Sequence[Piece] = field(repr=False)

    def load(self) -> Prices:
        """Read, check and sort the symbol's rows."""
        table, notes = (
            (self.rows, ()) if isinstance(self.rows, pa.Table) else _read_rows(self.rows, self.layout)
        )
        try:
            column = in_one_unit(table["time"]) if self.layout.time_unit == "auto" else table["time"]
            clock = Clock.of_column(column, self.layout.time_unit)
            times = clock.ticks(column)
        except InputError as error:
            raise type(error)(f"column {self.layout.order.time!r}: {error}") from None
        order = _time_order(times)
        times = _for_kernels(times[order])
        if "offset" in table.column_names and len(times):
            zone, remark = infer_zone(times, table["offset"].to_numpy()[order])
            clock = replace(clock, zone=zone)
            if remark:
                notes += (f"the times{'' if self.symbol is None else f' of {self.symbol}'} {remark}",)
        roles = [name for name in table.column_names if name not in ("time", "offset", "symbol")]
        numbers = {role: _for_kernels(table[role].to_numpy()[order]) for role in roles}
        closes = numbers.pop("close")
        if (unadjusted := numbers.pop("unadjusted", None)) is not None:
            for role in numbers.keys() & RANGE:
                ratios = np.divide(numbers[role], unadjusted, np.ones_like(closes), where=unadjusted != 0)
                numbers[role] = ratios * closes
        return Prices(self.symbol, clock, times, closes, numbers, split_schedule(self.splits, clock), notes)


def _for_kernels(array: np.ndarray) -> np.ndarray:
    """Make an array contiguous and writable, so that the kernels are compiled for one type of array."""
    return np.require(array, requirements=["C", "W"])


def _time_order(times: np.ndarray) -> slice | np.ndarray:
    """Return the order that sorts the rows by time, and keeps rows of equal time as they happened."""
    if (times[1:] >= times[:-1]).all():
        return slice(None)
    if (times[1:] <= times[:-1]).all():
        return slice(None, None, -1)  # newest first, so rows of equal time are backwards too
    return np.argsort(times, kind="stable")


def open_prices(
    data: Any,
    symbol: str | None = None,
    time: str = "time",
    price: str = "close",
    on_bad: str = "error",
    storage_options: Mapping[str, Any] | None = None,
    read_options: Mapping[str, Any] | None = None,
    settings: Settings = _DEFAULTS,
    splits: Any = None,
    *,
    whole_bars: bool = False,
    volume: str | None = None,
    allow_empty: bool = False,
) -> list[SymbolRows]:
    """Return the symbols of a table, in order.

    They come from the first of these that has them: partition folders, a column, the header, and the files'
    names. The options are those of `turning_points`. With `whole_bars`, any open, high, low and volume are
    read too.
    """
    if on_bad not in ("error", "skip"):
        raise InputError(f"on_bad must be 'error' or 'skip', not {on_bad!r}")
    every_split = parse_splits(splits)
    text = [symbol, f"<{symbol}>"] if symbol else [*USUAL_NAMES["symbol"], "<ticker>", "<symbol>"]
    dataset = open_dataset(
        keep_offsets(data), storage_options=storage_options, read_options=read_options, text=text
    )
    decimal = parse_options(read_options).decimal
    pieces, names = dataset.pieces(), dataset.schema.names

    tickers = [ticker_columns(dataset, piece, price) for piece in pieces]
    names_a_level = any(tickers) and symbol and fold(symbol) in USUAL_NAMES["symbol"]
    column = symbol_name(names, None if names_a_level else symbol)
    is_stored = column is not None and column not in dataset.partition_columns
    if (
        is_stored
        and pieces
        and all(piece.read([str(column)]).column(0).null_count == piece.rows for piece in pieces)
    ):
        column = None  # as in the results for a table that had no symbols
    in_header = any(tickers) and column is None
    profile = TableProfile(dataset, LayoutOptions())
    order = time_columns(profile, column, time, price)
    _require_readable(dataset, order.columns)
    layout = PriceLayout(
        column, order, {}, settings.time_unit, on_bad == "skip", decimal, needs_dates(settings)
    )

    def with_numbers(profile: TableProfile, fields: Mapping[str, str]) -> PriceLayout:
        numbers = number_columns(profile, fields, order, price, whole_bars, volume)
        _require_readable(dataset, numbers.values())
        return replace(layout, numbers=numbers)

    if not in_header:
        layout = with_numbers(profile, {name: name for name in names})

    groups: dict[Any, Any] = {}
    for piece in pieces:
        groups.setdefault(_folder_symbol(dataset, piece, column), []).append(piece)
    if None not in groups:
        _check_size(max((sum(piece.rows for piece in own) for own in groups.values()), default=0))
    else:
        _check_size(dataset.rows)
        if in_header:
            tables = _by_ticker(dataset, zip(pieces, tickers, strict=True), with_numbers)
        elif column:
            tables = _by_column(_warned(*_read_rows(pieces, layout)))
        elif symbol != "" and dataset.snapshot is None and len(pieces) > 1:
            tables = _by_file(pieces, layout)
        else:
            tables = {None: _warned(*_read_rows(pieces, layout))}
        groups = {name: table for name, table in tables.items() if len(table)}

    symbols = sorted(groups)
    if not symbols and not allow_empty:
        raise InputError("the table of prices has no rows")
    _warn_of_look_alikes(symbols)
    own_splits = _splits_by_symbol(every_split, symbols)
    return [SymbolRows(name, layout, own_splits[name], groups[name]) for name in symbols]


def needs_dates(settings: Settings) -> bool:
    """Tell whether 20240131 is a date. It is a valid count too, but counts have no bars of a duration."""
    return isinstance(settings.bar, str) and settings.time_unit == "auto"


def _require_readable(dataset: Dataset, names: Iterable[str]) -> None:
    for name in names:
        if name in dataset.notes:
            raise InputError(f"column {name!r} cannot be read: {dataset.notes[name]}")


def _check_size(rows: int) -> None:
    if rows > MAX_ROWS:
        raise LimitError(
            f"{rows:,} rows would be read at once, and the limit is {MAX_ROWS:,}; partition the files by "
            "symbol, or aggregate the ticks"
        )


def _warn_of_look_alikes(symbols: Iterable[Any]) -> None:
    first: dict[str, Any] = {}
    for symbol in symbols:
        other = first.setdefault(fold(str(symbol)).rstrip("."), symbol)
        if other != symbol:
            log.warning("%r and %r look alike, but are taken as different symbols", other, symbol)


def _splits_by_symbol(splits: list[Split], symbols: list[Any]) -> dict[Any, list[Split]]:
    own: dict[Any, list[Split]] = {symbol: [] for symbol in symbols}
    spelled = {str(symbol): symbol for symbol in symbols if symbol is not None}
    for split in splits:
        if split.symbol is None and len(symbols) > 1:
            raise InputError(f"the table has several symbols, so say whose the split at {split.time} is")
        if split.symbol is not None and split.symbol not in spelled:
            raise InputError(
                f"a split is declared for {split.symbol!r}, but the symbols are {listed([*spelled])}"
            )
        own[symbols[0] if split.symbol is None else spelled[split.symbol]].append(split)
    return own


def warn(notes: Iterable[str]) -> None:
    """Log warnings about the prices."""
    for note in notes:
        log.warning("%s", note)


def symbol_column(symbols: Sequence[Any], counts: Sequence[int]) -> pa.Array:
    """Repeat each symbol by its count. A table that had no symbols gets nulls."""
    names = pa.array(symbols, pa.string() if symbols[0] is None else None)
    return names.take(np.repeat(np.arange(len(symbols)), counts))


def _folder_symbol(dataset: Dataset, piece: Piece, column: str | None) -> Any:
    """Return the symbol that a piece's partition folder names, if it names one."""
    for name, text in partition_values(piece.file.partition).items():
        if column and fold(name) == fold(column):
            value = partition_scalar(text, dataset.schema.field(column))
            return _as_symbols(pa.repeat(value, 1))[0].as_py()
    return None


def _by_column(table: pa.Table) -> dict[Any, pa.Table]:
    if not len(table):
        return {}
    symbols = table["symbol"].combine_chunks().dictionary_encode()
    codes = np.asarray(symbols.indices)
    rows = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
    table = table.drop_columns("symbol").combine_chunks()
    return dict(zip(symbols.dictionary.to_pylist(), map(table.take, rows), strict=True))


def _by_file(pieces: Sequence[Piece], layout: PriceLayout) -> dict[Any, pa.Table]:
    raw = _read_cells(pieces, layout)
    files = {own.pieces[0].file.path: _warned(*_good_rows(own, layout)) for own in raw.by_piece()}
    return {name: pa.concat_tables(tables) for name, tables in by_file_name(files).items()}


def _by_ticker(
    dataset: Dataset,
    headers: Iterable[tuple[Piece, dict[str, dict[str, str]]]],
    with_numbers: Callable[[TableProfile, Mapping[str, str]], PriceLayout],
) -> dict[Any, pa.Table]:
    """Read each piece by its `ticker_columns`. One that has none is of the symbol that its file names."""
    groups: dict[str, list[pa.Table]] = {}
    for piece, tickers in headers:
        profile = TableProfile(dataset.of_pieces([piece]), LayoutOptions())
        tickers = tickers or {stem(piece.file.path): {name: name for name in profile.kinds}}
        layouts = {ticker: with_numbers(profile, fields) for ticker, fields in tickers.items()}
        raw = _read_cells([piece], *layouts.values())
        for ticker, layout in layouts.items():
            table, notes = _good_rows(raw, layout, sparse=len(layouts) > 1)
            if len(table) < piece.rows and not notes:
                notes = (f"{ticker} has prices in only {len(table):,} of the {piece.rows:,} rows",)
            groups.setdefault(ticker, []).append(_warned(table, notes))
    return {ticker: _concatenated(tables) for ticker, tables in groups.items()}


def _warned(table: pa.Table, notes: Sequence[str]) -> pa.Table:
    warn(notes)
    return table


def _concatenated(tables: Sequence[pa.Table]) -> pa.Table:
    """Join one symbol's rows from files that were read one by one. Times with no offset are in UTC."""
    try:
        table = pa.concat_tables(tables, promote_options="permissive")
    except pa.ArrowException:
        raise InputError("the files' times are not all written alike; write ISO 8601 in each") from None
    if "offset" not in table.column_names:
        return table
    return table.set_column(table.column_names.index("offset"), "offset", table["offset"].fill_null(0))


@dataclass(frozen=True)
class _RawRows:
    """The cells of some pieces, with their times and any UTC offsets that those were written with."""

    pieces: Sequence[Piece]
    cells: pa.Table
    times: pa.ChunkedArray
    offsets: pa.ChunkedArray | None

    def by_piece(self) -> Iterator[_RawRows]:
        """Yield the same rows, a piece at a time."""
        start = 0
        for piece in self.pieces:
            rows = slice(start, start + piece.rows)
            offsets = None if self.offsets is None else self.offsets[rows]
            yield _RawRows([piece], self.cells[rows], self.times[rows], offsets)
            start = rows.stop

    def location(self, row: int) -> str:
        """Name a row for a message."""
        for piece in self.pieces:
            if row < piece.rows:
                break
            row -= piece.rows
        return row_location(piece.file.path, piece.start + row)


def _read_rows(pieces: Sequence[Piece], layout: PriceLayout) -> tuple[pa.Table, tuple[str, ...]]:
    """Read and check the rows of some pieces."""
    return _good_rows(_read_cells(pieces, layout), layout)


def _read_cells(pieces: Sequence[Piece], layout: PriceLayout, *others: PriceLayout) -> _RawRows:
    """Read the columns of layouts that differ only in their `numbers`, without checking them."""
    order = layout.order
    numbers = [name for own in (layout, *others) for name in own.numbers.values()]
    names = list(dict.fromkeys([*order.columns, *numbers, *filter(None, [layout.symbol])]))
    cells = pa.concat_tables(piece.read(names) for piece in pieces)
    times, offsets = coerce_times(
        pieces, cells, order, "the prices", digits_are_dates=layout.digits_are_dates
    )
    return _RawRows(pieces, cells, times, offsets)


def _good_rows(
    raw: _RawRows, layout: PriceLayout, *, sparse: bool = False
) -> tuple[pa.Table, tuple[str, ...]]:
    """Return the good rows, in columns named by role, and a warning if any were skipped.

    With `sparse`, a row in which no price is given is another symbol's, and is left out.
    """
    names = {**layout.numbers} | ({"symbol": layout.symbol} if layout.symbol else {})
    columns = {"time": raw.times}
    for role, name in names.items():
        try:
            cells = raw.cells[name]
            columns[role] = _as_symbols(cells) if role == "symbol" else as_prices(cells, layout.decimal)
        except (InputError, pa.ArrowException) as error:
            raise InputError(f"column {name!r}: {error}") from None
    table = pa.table(columns if raw.offsets is None else columns | {"offset": raw.offsets})
    own = pa.repeat(not sparse, len(table))
    for role in set(layout.numbers) - {"volume"} if sparse else ():
        own = pc.or_(own, pc.invert(raw.cells[names[role]].is_null(nan_is_null=True)))
    good = table.drop_null()
    for role, column in columns.items():
        if column.null_count and (row := pc.index(pc.and_(column.is_null(), own), True).as_py()) >= 0:
            problem = _describe_bad_cell(raw, layout.order.columns if role == "time" else [names[role]], row)
            if not layout.skip_bad:
                raise InputError(
                    f"{problem}; mend such rows, or leave them out with on_bad='skip' (--on-bad skip)"
                )
            skipped = counted(pc.sum(own).as_py() - len(good), "bad row")
            return good, (f"skipped {skipped}; for one, {problem}",)
    return good, ()


def _describe_bad_cell(raw: _RawRows, names: Sequence[str], row: int) -> str:
    values = {name: raw.cells[name][row].as_py() for name in names}
    name = next((name for name in names if values[name] is None), names[0])
    return f"{name!r} is {'missing' if values[name] is None else values[name]} in {raw.location(row)}"


def _as_symbols(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return a column as whole numbers or text."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    return column if pa.types.is_integer(column.type) else column.cast(pa.string())
