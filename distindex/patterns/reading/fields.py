"""Single fields of a feed as times and prices, spelled as a file's may be."""

from __future__ import annotations

import re
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import Any

import pyarrow as pa

from distindex.errors import InputError
from distindex.patterns.reading import columns
from distindex.patterns.reading.cells import without_currency
from distindex.tables.formats.options import ReadOptions, option_hint
from distindex.times.calendars import Clock
from distindex.times.parsing import looks_like_date, parse_time, time_of_day

_DIGITS_OF_DAY = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d")
_USUAL_CLOCK = re.compile(r"([01]?\d|2[0-3])(:?)([0-5]\d)(?:\2([0-5]\d(?:\.\d+)?))?")


def _elapsed(cell: Any) -> timedelta | None:
    """The time of day in a field, if it is one."""
    text = str(cell)
    if found := _USUAL_CLOCK.fullmatch(text):
        return timedelta(hours=int(found[1]), minutes=int(found[3]), seconds=float(found[4] or 0))
    ticks = time_of_day(pa.array([text])) if ":" in text and text.isascii() else None
    return None if ticks is None else timedelta(microseconds=int(ticks[0]) // 1000)


@dataclass(frozen=True)
class FieldReader:
    """With `digits_are_dates`, a time such as 20240131 is a date rather than a count."""

    options: ReadOptions
    digits_are_dates: bool

    def is_time(self, field: str) -> bool:
        """Whether a field is a time, and so not a column's name."""
        try:
            self.when(field)
        except InputError:
            return looks_like_date(field)
        return True

    def when(self, time: Any) -> Any:
        """A field as a `plain_time`."""
        if self.options.date_format is None:
            if self.digits_are_dates and _DIGITS_OF_DAY.fullmatch(str(time)):
                return self.day(time)
            try:
                return parse_time(time)
            except InputError:
                if not looks_like_date(str(time)):
                    raise
            raise InputError(
                f"the date {time!r:.60} is impossible or ambiguous; {option_hint('date_format')}"
            )
        try:
            return datetime.strptime(str(time), self.options.date_format)
        except ValueError:
            raise InputError(f"{time!r:.60} does not fit the format {self.options.date_format}") from None

    def day(self, cell: Any) -> date:
        """A field as a date."""
        digits = self.options.date_format is None and _DIGITS_OF_DAY.fullmatch(text := str(cell))
        day = parse_time(f"{text[:4]}-{text[4:6]}-{text[6:]}") if digits else self.when(cell)
        if not isinstance(day, date) or (isinstance(day, datetime) and day != datetime(*day.timetuple()[:3])):
            raise InputError(f"{cell!r:.60} is not a date")
        return day

    def joined(self, day: Any, clock: Any) -> datetime:
        """Two fields as a date and a time of day."""
        if (elapsed := _elapsed(clock)) is None:
            raise InputError(f"{clock!r:.60} is not a time of day, such as 09:30 or 093000")
        return datetime.combine(self.day(day), datetime.min.time()) + elapsed

    def price(self, price: Any) -> Any:
        """A price as `float` reads it."""
        if isinstance(price, str):
            price = without_currency(price)
        if isinstance(price, str) and self.options.decimal == ",":
            if "." in price and not re.fullmatch(r"[+-]?\d{1,3}(\.\d{3})+(,\d*)?", price):
                raise InputError(f"the price {price!r:.60} has a point, but the decimal mark is a comma")
            price = price.replace(".", "").replace(",", ".")
        elif isinstance(price, str) and re.fullmatch(r"[+-]?\d{1,3}(,\d{3})+\.\d+", price):
            price = price.replace(",", "")
        elif isinstance(price, str) and "," in price:
            raise InputError(
                f"the price {price!r:.60} has a comma; if it is the decimal mark, --read decimal=,"
            )
        return price

    def are_halves(self, day: Any, clock: Any) -> bool:
        """Whether two fields are meant as a date and a time of day."""
        try:
            self.joined(day, clock)
        except InputError:
            marked = (":" in str(clock) and looks_like_date(str(day))) or re.fullmatch(r"0\d{5}", str(clock))
            return bool(marked) and _elapsed(clock) is not None
        return True

    def is_bar(self, time: Any, prices: list[Any]) -> bool:
        """Whether fields without names are a date or an epoch number, and an open, high, low and close."""
        try:
            dated = looks_like_date(str(time)) or _DIGITS_OF_DAY.fullmatch(str(time))
            timed = dated or Clock.of_value(self.when(time), "auto").unit != "count"
            return bool(timed) and columns.is_bar(*(float(self.price(price)) for price in prices))
        except (InputError, TypeError, ValueError, OverflowError):
            return False
