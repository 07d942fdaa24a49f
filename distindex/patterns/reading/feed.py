"""Ticks from lines of text, each read as soon as it arrives."""

from __future__ import annotations

import csv
import json
import re
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

from distindex.errors import InputError, LimitError
from distindex.patterns.clock import plain_time
from distindex.patterns.reading.columns import price_columns, unnamed
from distindex.tables.names import listed
from distindex.tables.options import parse_options

MAX_LINE = 65_536
_READ_OPTIONS = ("delimiter", "decimal", "date_format", "names")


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
    ):
        self._options = parse_options(read_options)
        if other := [name for name in read_options or () if name.replace("-", "_") not in _READ_OPTIONS]:
            raise InputError(f"a feed takes only the read options {listed(_READ_OPTIONS)}, not {other[0]!r}")
        self._wanted = symbol, time, price
        self._names: Sequence[str] | None = self._options.names
        self._delimiter = self._options.delimiter
        self._columns: tuple[Sequence[str], tuple[str | None, str, str]] | None = None
        self.following = following

    def parse(self, line: str) -> tuple[Any, Any] | None:
        """The time and the price on a line; None if it is blank or the header."""
        if len(line) > MAX_LINE:
            raise LimitError(f"it is longer than {MAX_LINE:,} characters")
        line = line.removeprefix("\ufeff").strip(" \r\n")
        if not line.strip():
            return None
        if line.startswith("{"):
            try:
                record = json.loads(line)
            except (ValueError, RecursionError):
                raise InputError("it is not a JSON object") from None
            return self._tick(record)
        fields = self._fields(line)
        if self._names is None:
            self._names = unnamed(len(fields)) if any(map(self._is_time, fields)) else fields
        if len(fields) != len(self._names):
            raise InputError(f"it has {len(fields)} fields where {len(self._names)} were expected")
        if fields == list(self._names):
            self._find(fields)
            return None
        return self._tick(dict(zip(self._names, fields, strict=True)))

    def _fields(self, line: str) -> list[str]:
        mark = self._delimiter or next((mark for mark in "\t;,|" if mark in line), " ")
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

    def _is_time(self, field: str) -> bool:
        try:
            self._when(field)
        except InputError:
            return False
        return True

    def _when(self, time: Any) -> Any:
        if self._options.date_format is None:
            return plain_time(time)
        try:
            return datetime.strptime(str(time), self._options.date_format)
        except ValueError:
            raise InputError(f"{time!r:.60} does not fit the format {self._options.date_format}") from None

    def _values(self, time: Any, price: Any) -> tuple[Any, Any]:
        if isinstance(price, str) and self._options.decimal == ",":
            if "." in price and not re.fullmatch(r"[+-]?\d{1,3}(\.\d{3})+(,\d*)?", price):
                raise InputError(f"the price {price!r:.60} has a point, but the decimal mark is a comma")
            price = price.replace(".", "").replace(",", ".")
        elif isinstance(price, str) and "," in price:
            raise InputError(
                f"the price {price!r:.60} has a comma; if it is the decimal mark, --read decimal=,"
            )
        return self._when(time), price

    def _find(self, names: list[str]) -> tuple[str | None, str, str]:
        if self._columns is None or self._columns[0] != names:
            self._columns = names, price_columns(names, *self._wanted)
        return self._columns[1]

    def _tick(self, record: dict[str, Any]) -> tuple[Any, Any]:
        symbol, time, price = self._find(list(record))
        values = self._values(record[time], record[price])
        if symbol:
            if self.following not in (None, str(record[symbol])):
                raise InputError(
                    f"it is a tick of {record[symbol]!r:.60}, and {self.following!r} is followed"
                )
            self.following = str(record[symbol])
        return values
