"""Ticks from lines of text, each read as soon as it arrives."""

from __future__ import annotations

import csv
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from distindex.errors import InputError, LimitError
from distindex.patterns.reading import columns
from distindex.patterns.reading.fields import FieldReader
from distindex.tables.formats.dialect import PRICE_LEVELS
from distindex.tables.formats.options import parse_options
from distindex.tables.names import listed, positional

MAX_LINE = 65_536
_DELIMITERS = "\t;,|"
_READ_OPTIONS = ("delimiter", "decimal", "date_format", "names")


@dataclass(frozen=True)
class _Columns:
    """Where a feed's fields are. With a `clock`, which is the time of day, `time` is the date."""

    names: list[str]
    symbol: str | None
    time: str
    clock: str | None
    price: str


class Feed:
    """Reads one symbol's lines: JSON objects, or delimited fields with or without a header."""

    def __init__(
        self,
        *,
        symbol: str | None = None,
        time: str = "time",
        price: str = "close",
        read_options: Mapping[str, Any] | None = None,
        following: str | None = None,
        digits_are_dates: bool = False,
    ):
        self._options = parse_options(read_options)
        if other := [name for name in read_options or () if name.replace("-", "_") not in _READ_OPTIONS]:
            raise InputError(f"a feed takes only the read options {listed(_READ_OPTIONS)}, not {other[0]!r}")
        self._wanted = symbol, time, price
        self._names: Sequence[str] | None = self._options.names
        self._delimiter = self._options.delimiter
        self._columns: _Columns | None = None
        self._levels: dict[str, list[str]] = {}
        self._read = FieldReader(self._options, digits_are_dates)
        self.following = following

    def parse(self, line: str) -> tuple[Any, Any] | None:
        """The time and the price on a line; None if it is blank or the header."""
        if len(line) > MAX_LINE:
            raise LimitError(f"it is longer than {MAX_LINE:,} characters")
        line = line.removeprefix("\ufeff").strip(" \r\n")
        if not line.strip().strip(_DELIMITERS) or (self._names is None and re.fullmatch("sep=.", line)):
            return None
        if line.startswith("{"):
            try:
                record = json.loads(line)
            except (ValueError, RecursionError):
                raise InputError("it is not a JSON object") from None
            return self._tick(record)
        fields = self._fields(line)
        if self._names is None and self._is_level(fields):
            return None
        if self._names is None:
            self._names = positional(len(fields)) if any(map(self._read.is_time, fields)) else fields
        if len(fields) != len(self._names):
            raise InputError(f"it has {len(fields)} fields where {len(self._names)} were expected")
        if fields == list(self._names):
            self._named(fields)
            return None
        return self._tick(dict(zip(self._names, fields, strict=True)))

    def _is_level(self, fields: list[str]) -> bool:
        """Take a line of yfinance's header: the prices' names, the ticker, and then the name of the time."""
        if self._levels.keys() == PRICE_LEVELS:
            self._names = ["time" if self._read.is_time(fields[0]) else fields[0], *self._levels["Price"]]
            return not any(fields[1:])
        has_time = any(columns.bare(field) in columns.USUAL_NAMES["time"] for field in fields)
        level, cells = fields[0].title(), fields[1:]
        if level not in PRICE_LEVELS or (not self._levels and (has_time or self._wanted[1] != "time")):
            return False
        if level == "Ticker":
            tickers = sorted(set(cells) - {""})
            if len(tickers) != 1:
                raise InputError(f"a feed is of one symbol, and this has {listed(tickers)}")
            self._follow(tickers[0])
        self._levels[level] = cells
        return True

    def _fields(self, line: str) -> list[str]:
        mark = self._delimiter or next((mark for mark in _DELIMITERS if mark in line), " ")
        try:
            fields = [
                field.strip() for field in next(csv.reader([line], delimiter=mark, skipinitialspace=True))
            ]
        except csv.Error:
            raise InputError("it is not a line of delimited text") from None
        if len(fields) < 2:
            raise InputError(f"{line!r:.60} is not a time and a price")
        self._delimiter = mark
        return fields

    def _named(self, names: list[str]) -> _Columns:
        """The columns as far as their names tell them."""
        symbol, time, price = self._wanted
        halves = columns.named_halves(names, time)
        return _Columns(
            names,
            columns.symbol_name(names, symbol),
            halves[0] if halves else columns.required_name(names, time, "time"),
            halves[1] if halves else None,
            columns.required_name(names, price, "price"),
        )

    def _find(self, record: dict[str, Any]) -> _Columns:
        """The columns, from their names and the first tick."""
        names = list(record)
        if columns.is_unnamed(names) and len(names) > 1:
            return self._unnamed(record)
        found = self._named(names)
        day, clock = columns.called(names, ["date"]), columns.called(names, ["time"])
        if day and clock and found.time in (day, clock) and self._read.are_halves(record[day], record[clock]):
            return _Columns(names, found.symbol, day, clock, found.price)
        return found

    def _unnamed(self, record: dict[str, Any]) -> _Columns:
        symbol, time, price = self._wanted
        names, cells = list(record), list(record.values())
        halves = re.search(r":|^0\d{3,5}$", str(cells[1])) and self._read.are_halves(*cells[:2])
        roles = columns.unnamed_roles(len(names), 2 if halves else 1)
        if "open" in roles and not self._read.is_bar(
            cells[0], [record[roles[r]] for r in (*columns.RANGE, "close")]
        ):
            roles = {}
        if halves and time in ("time", *names[:2]):
            when = names[:2]
        elif roles and time == "time":
            when = names[:1]
        else:
            when = columns.named_halves(names, time) or [columns.required_name(names, time, "time")]
        price = roles["close"] if roles and price == "close" else columns.required_name(names, price, "price")
        clock = when[1] if len(when) > 1 else None
        return _Columns(names, columns.symbol_name(names, symbol), when[0], clock, price)

    def _follow(self, symbol: Any) -> None:
        if self.following not in (None, str(symbol)):
            raise InputError(f"it is a tick of {symbol!r:.60}, and {self.following!r} is followed")
        self.following = str(symbol)

    def _tick(self, record: dict[str, Any]) -> tuple[Any, Any]:
        at = self._columns if self._columns and self._columns.names == list(record) else self._find(record)
        price = self._read.price(record[at.price])
        time = (
            self._read.joined(record[at.time], record[at.clock])
            if at.clock
            else self._read.when(record[at.time])
        )
        if at.symbol:
            self._follow(record[at.symbol])
        self._columns = at
        return time, price
