"""Following a live feed: `Feed` reads a tick from each line of text, and `follow` gives them to a monitor.

A line must be read as soon as it arrives, so the columns are found from the header or the first tick
alone. Fields are spelled as the cells of a file may be.
"""

from __future__ import annotations

import codecs
import csv
import io
import json
import logging
import re
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, TextIO

from distindex.errors import InputError, LimitError
from distindex.patterns import columns
from distindex.patterns.events import Event
from distindex.patterns.monitor import Monitor
from distindex.tables.coercion import respell_price
from distindex.tables.formats.dialect import DELIMITERS, PRICE_LEVELS
from distindex.tables.formats.options import parse_options
from distindex.tables.names import listed, positional
from distindex.times.calendars import Clock
from distindex.times.parsing import (
    is_date_in_digits,
    looks_like_date,
    parse_date_and_time,
    parse_field,
    parse_time_of_day,
)

log = logging.getLogger(__name__)

MAX_LINE = 65_536
SAVE_EVERY = 60.0  # seconds
_UTF16_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_READ_OPTIONS = ("delimiter", "decimal", "date_format", "names")


def follow(
    monitor: Monitor,
    feed: Feed,
    lines: TextIO,
    *,
    emit: Callable[[Event], None],
    save: Callable[[], None],
    skip_bad: bool = False,
) -> None:
    """Give `monitor` every tick in `lines`, and `emit` its events.

    `save` is called at the start, about once a minute, and at the end, however that comes.
    """
    stop, number = _StopSignals(), 0
    text = _lines(lines)
    with stop.installed():
        save()  # a place that cannot be written is found now, not after a day of ticks
        saved = time.monotonic()
        try:
            while line := stop.next_line(text):
                number += 1
                try:
                    tick = feed.parse(line)
                    event = None if tick is None else monitor.update(*tick)
                except InputError as error:
                    if not skip_bad:
                        raise type(error)(f"line {number:,} of the feed: {error}") from None
                    log.warning("skipped line %d of the feed: %s", number, error)
                    continue
                if event is not None:
                    emit(event)
                if time.monotonic() - saved >= SAVE_EVERY:
                    save()
                    saved = time.monotonic()
        finally:
            save()


def _lines(text: TextIO) -> Iterator[str]:
    """Yield each line. One that is too long is cut short, for `Feed` to refuse.

    The text is UTF-16 if it begins with that byte order mark, as MetaTrader's and PowerShell's do.
    """
    if isinstance(text, io.TextIOWrapper) and _peek(text.buffer) in _UTF16_MARKS:
        text.reconfigure(encoding="utf-16")
    try:
        while line := text.readline(MAX_LINE + 1):
            rest = line
            while len(rest) > MAX_LINE and not rest.endswith("\n"):
                rest = text.readline(MAX_LINE + 1)
            yield line
    except UnicodeDecodeError:
        raise InputError("the feed is not UTF-8 or UTF-16 text") from None


def _peek(buffer: Any) -> bytes:
    """Return the next two bytes, and leave them to be read."""
    if hasattr(buffer, "peek"):
        return bytes(buffer.peek(2)[:2])
    if not buffer.seekable():
        return b""
    first: bytes = buffer.read(2)
    buffer.seek(-len(first), io.SEEK_CUR)
    return first


class _StopSignals:
    """Defers Ctrl-C and SIGTERM until the next line is awaited, so that no tick is half taken."""

    def __init__(self) -> None:
        self.asked = self._waiting = False

    def _handle(self, *_: Any) -> None:
        self.asked = True
        if self._waiting:
            self._waiting = False
            raise KeyboardInterrupt

    @contextmanager
    def installed(self) -> Iterator[None]:
        """Handle the signals inside the block. Only the main thread can."""
        main = threading.current_thread() is threading.main_thread()
        before = {
            number: signal.signal(number, self._handle) for number in (signal.SIGINT, signal.SIGTERM) if main
        }
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)

    def next_line(self, lines: Iterator[str]) -> str:
        """Wait for the next line. It is empty at the end, or once a signal has come."""
        try:
            self._waiting = True
            line = "" if self.asked else next(lines, "")
            self._waiting = False
        except KeyboardInterrupt:
            return ""
        return line


@dataclass(frozen=True)
class _FeedColumns:
    """Where a feed's fields are. With a `clock`, which is the time of day, `time` is the date."""

    names: list[str]
    symbol: str | None
    time: str
    clock: str | None
    price: str


class Feed:
    """Reads one symbol's lines: JSON objects, or delimited fields with or without a header.

    `following` is the symbol, once it is known. With `digits_are_dates`, a time such as 20240131 is a date
    rather than a count. The other options are those of `turning_points`.
    """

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
        self._columns: _FeedColumns | None = None
        self._levels: dict[str, list[str]] = {}
        self._digits_are_dates = digits_are_dates
        self.following = following

    def parse(self, line: str) -> tuple[Any, Any] | None:
        """Return the time and the price on a line; None if it is blank or a header."""
        if len(line) > MAX_LINE:
            raise LimitError(f"it is longer than {MAX_LINE:,} characters")
        line = line.removeprefix("\ufeff").strip(" \r\n")
        if not line.strip().strip(DELIMITERS) or (self._names is None and re.fullmatch("sep=.", line)):
            return None
        if line.startswith("{"):
            try:
                record = json.loads(line)
            except (ValueError, RecursionError):
                raise InputError("it is not a JSON object") from None
            return self._tick(record)
        fields = self._fields(line)
        if self._names is None and self._take_header_level(fields):
            return None
        if self._names is None:
            self._names = positional(len(fields)) if any(map(self._is_time, fields)) else fields
        if len(fields) != len(self._names):
            raise InputError(f"it has {len(fields)} fields where {len(self._names)} were expected")
        if fields == list(self._names):
            self._named(fields)
            return None
        return self._tick(dict(zip(self._names, fields, strict=True)))

    def _take_header_level(self, fields: list[str]) -> bool:
        """Take a line of yfinance's header, and return whether it was one.

        The header's three lines have the prices' names, the ticker, and the name of the time.
        """
        if self._levels.keys() == PRICE_LEVELS:
            self._names = ["time" if self._is_time(fields[0]) else fields[0], *self._levels["Price"]]
            return not any(fields[1:])
        has_time = any(columns.bare_name(field) in columns.USUAL_NAMES["time"] for field in fields)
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
        mark = self._delimiter or self._find_delimiter(line)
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

    def _find_delimiter(self, line: str) -> str:
        """Return the preferred delimiter that stands outside quotes and is no decimal mark."""
        bare = re.sub(r'"[^"]*"', '""', line)
        if self._options.decimal == ",":
            bare = re.sub(r"(?<=\S) +[-+]?[\d.]+,\d+(?!\S)", " 0", bare)
        return next((mark for mark in DELIMITERS if mark in bare), " ")

    def _named(self, names: list[str]) -> _FeedColumns:
        """Find the columns from their names alone."""
        symbol, time, price = self._wanted
        two_fields = columns.date_and_time_names(names, time)
        return _FeedColumns(
            names,
            columns.symbol_name(names, symbol),
            two_fields[0] if two_fields else columns.required_name(names, time, "time"),
            two_fields[1] if two_fields else None,
            columns.required_name(names, price, "price"),
        )

    def _find(self, record: dict[str, Any]) -> _FeedColumns:
        """Find the columns from their names and the first tick."""
        names = list(record)
        if columns.is_unnamed(names) and len(names) > 1:
            return self._unnamed(record)
        found = self._named(names)
        day, clock = columns.first_named(names, ["date"]), columns.first_named(names, ["time"])
        is_either = found.time in (day, clock)
        if day and clock and is_either and self._are_date_and_time(record[day], record[clock]):
            return replace(found, time=day, clock=clock)
        return found

    def _unnamed(self, record: dict[str, Any]) -> _FeedColumns:
        """Find the columns of a feed without a header from its first tick."""
        symbol, time, price = self._wanted
        names, cells = list(record), list(record.values())
        two_fields = re.search(r":|^0\d{3,5}$", str(cells[1])) and self._are_date_and_time(*cells[:2])
        roles = columns.unnamed_roles(len(names), 2 if two_fields else 1)
        if "open" in roles and not self._is_bar(
            cells[0], [record[roles[r]] for r in (*columns.RANGE, "close")]
        ):
            roles = {}
        if two_fields and time in ("time", *names[:2]):
            when = names[:2]
        elif roles and time == "time":
            when = names[:1]
        else:
            when = columns.date_and_time_names(names, time) or [columns.required_name(names, time, "time")]
        price = roles["close"] if roles and price == "close" else columns.required_name(names, price, "price")
        clock = when[1] if len(when) > 1 else None
        return _FeedColumns(names, columns.symbol_name(names, symbol), when[0], clock, price)

    def _follow(self, symbol: Any) -> None:
        if self.following not in (None, str(symbol)):
            raise InputError(f"it is a tick of {symbol!r:.60}, and {self.following!r} is followed")
        self.following = str(symbol)

    def _tick(self, record: dict[str, Any]) -> tuple[Any, Any]:
        at = self._columns if self._columns and self._columns.names == list(record) else self._find(record)
        price = self._price(record[at.price])
        time = (
            parse_date_and_time(record[at.time], record[at.clock], self._options.date_format)
            if at.clock
            else self._time(record[at.time])
        )
        if at.symbol:
            self._follow(record[at.symbol])
        self._columns = at
        return time, price

    def _time(self, field: Any) -> Any:
        return parse_field(field, self._options.date_format, digits_are_dates=self._digits_are_dates)

    def _price(self, field: Any) -> Any:
        return respell_price(field, self._options.decimal) if isinstance(field, str) else field

    def _is_time(self, field: str) -> bool:
        """Tell whether a field is a time, and so not a column's name."""
        try:
            self._time(field)
        except InputError:
            return looks_like_date(field)
        return True

    def _are_date_and_time(self, day: Any, clock: Any) -> bool:
        """Tell whether two fields are meant as a date and a time of day, even if the date is bad."""
        try:
            parse_date_and_time(day, clock, self._options.date_format)
        except InputError:
            marked = (":" in str(clock) and looks_like_date(str(day))) or re.fullmatch(r"0\d{5}", str(clock))
            return bool(marked) and parse_time_of_day(clock) is not None
        return True

    def _is_bar(self, time: Any, prices: list[Any]) -> bool:
        """Tell whether unnamed fields are a date or an epoch number, and an open, high, low and close."""
        try:
            dated = looks_like_date(str(time)) or is_date_in_digits(time)
            timed = dated or Clock.of_value(self._time(time), "auto").unit != "count"
            return timed and columns.is_bar(*(float(self._price(price)) for price in prices))
        except (InputError, TypeError, ValueError, OverflowError):
            return False
