"""Users' tables as one checked, sorted series of prices for each symbol."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.errors import InputError, LimitError
from distindex.patterns.reading.cells import keeping_offsets
from distindex.patterns.reading.columns import RANGE, USUAL_NAMES
from distindex.patterns.reading.layout import Wanted
from distindex.patterns.reading.rows import Layout, read
from distindex.patterns.reading.splits import Split, declared, schedule
from distindex.patterns.reading.symbols import Source
from distindex.tables import Piece, open_dataset
from distindex.tables.formats.options import parse_options
from distindex.tables.names import fold, listed
from distindex.times.calendars import Clock, in_one_unit
from distindex.times.zones import infer_zone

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
class Part:
    """One symbol, small enough to send to a task: its files, or its rows if it has no files of its own."""

    symbol: Any
    layout: Layout
    splits: list[Split]
    rows: pa.Table | Sequence[Piece] = field(repr=False)

    def load(self) -> Prices:
        """Read, check and sort the symbol's rows."""
        table, notes = (self.rows, ()) if isinstance(self.rows, pa.Table) else read(self.rows, self.layout)
        try:
            column = in_one_unit(table["time"]) if self.layout.time_unit == "auto" else table["time"]
            clock = Clock.of_column(column, self.layout.time_unit)
            times = clock.ticks(column)
        except InputError as error:
            raise type(error)(f"column {self.layout.order.time!r}: {error}") from None
        order = _order(times)
        times = _own(times[order])
        if "offset" in table.column_names and len(times):
            zone, remark = infer_zone(times, table["offset"].to_numpy()[order])
            clock = replace(clock, zone=zone)
            if remark:
                notes += (f"the times{'' if self.symbol is None else f' of {self.symbol}'} {remark}",)
        roles = [name for name in table.column_names if name not in ("time", "offset", "symbol")]
        numbers = {role: _own(table[role].to_numpy()[order]) for role in roles}
        closes = numbers.pop("close")
        if (unadjusted := numbers.pop("unadjusted", None)) is not None:
            for role in numbers.keys() & RANGE:
                ratios = np.divide(numbers[role], unadjusted, np.ones_like(closes), where=unadjusted != 0)
                numbers[role] = ratios * closes
        return Prices(self.symbol, clock, times, closes, numbers, schedule(self.splits, clock), notes)


def _own(array: np.ndarray) -> np.ndarray:
    """Contiguous and writable, so that the kernels are compiled for one type of array."""
    return np.require(array, requirements=["C", "W"])


def _order(times: np.ndarray) -> slice | np.ndarray:
    if (times[1:] >= times[:-1]).all():
        return slice(None)
    if (times[1:] <= times[:-1]).all():
        return slice(None, None, -1)  # newest first, so rows of equal time are backwards too
    return np.argsort(times, kind="stable")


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
    bar: str | int | timedelta | None = None,
    whole_bars: bool = False,
    volume: str | None = None,
    allow_empty: bool = False,
) -> list[Part]:
    """The symbols of a table, in order. With `whole_bars`, any open, high, low and volume are read too."""
    if on_bad not in ("error", "skip"):
        raise InputError(f"on_bad must be 'error' or 'skip', not {on_bad!r}")
    every_split = declared(splits)
    text = [symbol, f"<{symbol}>"] if symbol else [*USUAL_NAMES["symbol"], "<ticker>", "<symbol>"]
    dataset = open_dataset(
        keeping_offsets(data), storage_options=storage_options, read_options=read_options, text=text
    )
    source = Source(
        dataset,
        symbol,
        Wanted(time, price, whole_bars, volume),
        time_unit=time_unit,
        skip_bad=on_bad == "skip",
        decimal=parse_options(read_options).decimal,
        digits_are_dates=needs_dates(bar, time_unit),
    )
    _check_size(source.rows_at_once())
    groups = dict(sorted(source.symbols(), key=lambda group: group[0]))
    if not groups and not allow_empty:
        raise InputError("the table of prices has no rows")
    _warn_of_look_alikes(groups)
    own = _splits_by_symbol(every_split, list(groups))
    return [Part(name, source.layout, own[name], rows) for name, rows in groups.items()]


def needs_dates(bar: Any, time_unit: str) -> bool:
    """Whether 20240131 is to be a date. It is a valid count too, but a count has no bars of a duration."""
    return isinstance(bar, str) and time_unit == "auto"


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
