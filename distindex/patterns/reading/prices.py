"""Users' tables as one checked, sorted series of prices for each symbol."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distindex.errors import InputError, LimitError
from distindex.patterns.clock import Clock, as_times
from distindex.patterns.reading.columns import USUAL_NAMES, price_columns
from distindex.patterns.reading.splits import Split, declared, schedule
from distindex.patterns.settings import MAX_PRICE
from distindex.tables import Dataset, Piece, open_dataset
from distindex.tables.inferring.ordering import date_and_clock
from distindex.tables.inferring.survey import Request, Survey
from distindex.tables.names import fold, listed, place
from distindex.tables.partitions import partition_scalar, partition_values
from distindex.tables.series.layout import Order
from distindex.tables.series.times import join_halves

log = logging.getLogger(__name__)

MAX_ROWS = 100_000_000  # in one process at a time


@dataclass(frozen=True)
class Prices:
    """One symbol's rows in order of time. `others` are the further columns that were asked for."""

    symbol: Any
    clock: Clock
    times: np.ndarray
    closes: np.ndarray
    others: Mapping[str, np.ndarray]
    splits: list[tuple[int, float]]
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Layout:
    """Which columns to read and how. `numbers` maps roles to columns, and begins with the price.

    `halves` is set if the time is a date and a time of day, in two columns.
    """

    symbol: str | None
    time: str
    numbers: Mapping[str, str]
    time_unit: str
    skip_bad: bool
    halves: Order | None = None


@dataclass(frozen=True)
class Part:
    """One symbol, small enough to send to a task: its files, or its rows if it has no files of its own."""

    symbol: Any
    layout: Layout
    splits: list[Split]
    rows: pa.Table | Sequence[Piece] = field(repr=False)

    def load(self) -> Prices:
        """Read, check and sort the symbol's rows."""
        table, notes = (self.rows, ()) if isinstance(self.rows, pa.Table) else _read(self.rows, self.layout)
        try:
            clock = Clock.of_column(table["time"], self.layout.time_unit)
            times = clock.ticks(table["time"])
        except InputError as error:
            raise type(error)(f"column {self.layout.time!r}: {error}") from None
        order = _order(times)
        numbers = {role: _own(table[role].to_numpy()[order]) for role in self.layout.numbers}
        closes = numbers.pop("close")
        return Prices(
            self.symbol, clock, _own(times[order]), closes, numbers, schedule(self.splits, clock), notes
        )


def _own(array: np.ndarray) -> np.ndarray:
    """Contiguous and writable, so that the kernels are compiled for one type of array."""
    return np.require(array, requirements=["C", "W"])


def _order(times: np.ndarray) -> slice | np.ndarray:
    if (times[1:] >= times[:-1]).all():
        return slice(None)
    if (times[1:] <= times[:-1]).all():
        return slice(None, None, -1)  # newest first, so rows of equal time are backwards too
    return np.argsort(times, kind="stable")


def _as_numbers(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if pa.types.is_boolean(column.type) or pa.types.is_temporal(column.type):
        raise InputError(f"it holds {column.type}, not numbers")
    numbers = column.cast(pa.float64(), safe=False)
    return pc.if_else(pc.less_equal(pc.abs(numbers), MAX_PRICE), numbers, None)


def _read(pieces: Sequence[Piece], layout: Layout) -> tuple[pa.Table, tuple[str, ...]]:
    """The good rows, in columns named by role, and a note of any that were skipped."""
    names = {"time": layout.time, **layout.numbers} | ({"symbol": layout.symbol} if layout.symbol else {})
    halves = [] if layout.halves is None else layout.halves.columns
    tables = [piece.read(list(dict.fromkeys([*names.values(), *halves]))) for piece in pieces]
    stored = pa.concat_tables(tables)
    if layout.halves is not None:
        dates, clocks = (stored[name].combine_chunks() for name in halves)
        times = join_halves(dates, clocks, layout.halves, "the prices")
        stored = stored.set_column(stored.column_names.index(layout.time), layout.time, times)
    columns = {}
    for role, name in names.items():
        try:
            convert = {"time": as_times, "symbol": _as_symbols}.get(role, _as_numbers)
            columns[role] = convert(stored[name])
        except (InputError, pa.ArrowException) as error:
            raise InputError(f"column {name!r}: {error}") from None
    table = pa.table(columns)
    bad = [role for role in names if table[role].null_count]
    if not bad:
        return table, ()
    role = bad[0]
    row = pc.index(table[role].is_null(), True).as_py()
    value = stored[names[role]][row].as_py()
    problem = f"{names[role]!r} is {'missing' if value is None else value} in {_place(pieces, tables, row)}"
    if not layout.skip_bad:
        raise InputError(f"{problem}; mend such rows, or leave them out with on_bad='skip' (--on-bad skip)")
    good = table.drop_null()
    return good, (f"skipped {table.num_rows - good.num_rows:,} bad rows; for one, {problem}",)


def _as_symbols(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    return column if pa.types.is_integer(column.type) else column.cast(pa.string())


def _place(pieces: Sequence[Piece], tables: Sequence[pa.Table], row: int) -> str:
    i = 0
    while row >= tables[i].num_rows:
        row, i = row - tables[i].num_rows, i + 1
    return place(pieces[i].file.path, pieces[i].start + row)


def _check_size(rows: int) -> None:
    if rows > MAX_ROWS:
        raise LimitError(
            f"{rows:,} rows would be read at once, and the limit is {MAX_ROWS:,}; partition the files by "
            "symbol, or aggregate the ticks"
        )


def open_prices(
    data: Any,
    *,
    symbol: str | None = None,
    time: str = "time",
    price: str = "close",
    time_unit: str = "auto",
    on_bad: str = "error",
    storage_options: Mapping[str, Any] | None = None,
    read_options: Mapping[str, Any] | None = None,
    splits: Any = None,
    optional: Sequence[str] = (),
    required: Mapping[str, str] | None = None,
    allow_empty: bool = False,
) -> list[Part]:
    """The symbols of a table, in order. Further columns of numbers are `optional`, or `required` by role."""
    if on_bad not in ("error", "skip"):
        raise InputError(f"on_bad must be 'error' or 'skip', not {on_bad!r}")
    every_split = declared(splits)
    text = [symbol] if symbol else USUAL_NAMES["symbol"]
    dataset = open_dataset(data, storage_options=storage_options, read_options=read_options, text=text)
    folded = {fold(name): name for name in dataset.schema.names}
    symbol, time, price = price_columns(dataset.schema.names, symbol, time, price)
    layout = Layout(
        symbol,
        time,
        {"close": price}
        | {role: folded[fold(role)] for role in optional if fold(role) in folded}
        | {role: dataset.column(name) for role, name in (required or {}).items()},
        time_unit,
        on_bad == "skip",
        _halves(dataset, symbol, time, price),
    )
    for name in (layout.time, *layout.numbers.values()):
        if name in dataset.notes:
            raise InputError(f"column {name!r} cannot be read: {dataset.notes[name]}")
    groups = dict(sorted(_by_symbol(dataset, layout), key=lambda group: group[0]))
    if not groups and not allow_empty:
        raise InputError("the table of prices has no rows")
    _warn_of_look_alikes(groups)
    own = _splits_by_symbol(every_split, list(groups))
    return [Part(name, layout, own[name], rows) for name, rows in groups.items()]


def _halves(dataset: Dataset, symbol: str | None, time: str, price: str) -> Order | None:
    """The date and the time of day, if the time column is one of such a pair and does not do alone."""
    if not dataset.rows:
        return None
    survey = Survey(dataset, Request())
    pair = date_and_clock(survey, [name for name in survey.free if name not in (symbol, price)])
    if pair is None or time not in pair.columns:
        return None
    return pair if time == pair.clock or survey.probe.repeats([symbol] if symbol else [], [time]) else None


def _folder_symbol(dataset: Dataset, piece: Piece, column: str | None) -> Any:
    """The symbol that a piece's folder names, if it names one."""
    for name, text in partition_values(piece.file.partition).items():
        if column and fold(name) == fold(column):
            return _as_symbols(pa.repeat(partition_scalar(text, dataset.schema.field(column)), 1))[0].as_py()
    return None


def _by_symbol(dataset: Dataset, layout: Layout) -> Iterator[tuple[Any, pa.Table | Sequence[Piece]]]:
    pieces = dataset.pieces()
    folders = [_folder_symbol(dataset, piece, layout.symbol) for piece in pieces]
    if None not in folders:
        groups: dict[Any, list[Piece]] = {}
        for name, piece in zip(folders, pieces, strict=True):
            groups.setdefault(name, []).append(piece)
        _check_size(max((sum(piece.rows for piece in group) for group in groups.values()), default=0))
        yield from groups.items()
        return
    _check_size(dataset.rows)
    table, notes = _read(pieces, layout)
    warn(notes)
    if not table.num_rows:
        return
    if not layout.symbol:
        yield None, table
        return
    symbols = table["symbol"].combine_chunks().dictionary_encode()
    codes = np.asarray(symbols.indices)
    order = np.argsort(codes, kind="stable")
    edges = np.concatenate(([0], np.bincount(codes).cumsum()))
    table = table.drop_columns("symbol").combine_chunks()
    for name, (start, stop) in zip(symbols.dictionary.to_pylist(), pairwise(edges), strict=True):
        yield name, table.take(order[start:stop])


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
    """Log what the user should know about the prices."""
    for note in notes:
        log.warning("%s", note)


def symbol_column(symbols: Sequence[Any], counts: Sequence[int]) -> pa.Array:
    """Each symbol, so many times. A table that had no symbols gets nulls."""
    names = pa.array(symbols, pa.string() if symbols[0] is None else None)
    return names.take(np.repeat(np.arange(len(symbols)), counts))


def shared_clock(clocks: Sequence[Clock]) -> Clock:
    """A clock that can show the times of all the symbols."""
    for clock in clocks:
        clocks[0].require(clock)
    return clocks[0]
