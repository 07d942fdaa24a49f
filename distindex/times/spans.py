"""Spans of time, such as ``5min``, ``1h30m`` or ``month``: the one grammar that every option takes.

`parse_span` reads a span. The other functions convert it for one use, and say why if it cannot serve.
"""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from datetime import timedelta
from fractions import Fraction
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.errors import InputError

SECOND = 10**9
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
WEEK = 7 * DAY

#: The nanoseconds in each unit of fixed length, from the longest. The last four are also Arrow's units.
NANOSECONDS = {"w": WEEK, "d": DAY, "h": HOUR, "min": MINUTE, "s": SECOND, "ms": 10**6, "us": 10**3, "ns": 1}
#: The months in each unit of the calendar, from the longest.
MONTHS = {"year": 12, "quarter": 3, "month": 1}

_OTHER_NAMES = {
    "year": "y yearly",
    "quarter": "q quarterly",
    "month": "mo monthly",
    "w": "week weekly",
    "d": "day daily",
    "h": "hr hour hourly",
    "min": "m minute",
    "s": "sec second",
    "ms": "millisecond",
    "us": "µs microsecond",
    "ns": "nanosecond",
}
_UNITS = {name: unit for unit, names in _OTHER_NAMES.items() for name in (unit, *names.split())}
#: pandas' aliases, present and former, that are read only in capitals. In lower case ms is a millisecond.
_PANDAS_UNITS = {"MS": "month", "AS": "year", "A": "year", "T": "min", "L": "ms", "U": "us", "N": "ns"}
_PANDAS_ENDS = ("ME", "QE", "YE")
_NUMPY_UNITS = {"Y": "year", "M": "month", "W": "w", "D": "d", "m": "min"}
_TERM = r"(\d{1,40}(?:\.\d{0,40})?|\.\d{1,40})\s*([A-Za-zµ]+)\s*"


@dataclass(frozen=True)
class Span:
    """A length of time, as a number of calendar months plus a number of nanoseconds.

    `unit` is the shortest unit that it was written with. It tells ``1d``, which a calendar can stretch
    to a local day, from ``24h``. A timedelta is in days if it is a whole number of them.
    """

    months: Fraction
    nanoseconds: Fraction
    unit: str


def parse_span(value: Any, refusal: str) -> Span:
    """Read text or a timedelta of Python, NumPy or pandas.

    Text is a unit alone, or numbers with units in any letter case, but ``MS`` is pandas' month. Anything else
    raises an `InputError` that begins with `refusal`.

    Examples
    --------
    >>> parse_span("1h 30m", "no span") == parse_span("90 minutes", "no span")
    True
    """
    if (nanoseconds := timedelta_nanoseconds(value)) is not None:
        return Span(Fraction(0), Fraction(nanoseconds), "ns" if nanoseconds % DAY else "d")
    if isinstance(value, np.timedelta64) and not np.isnat(value):
        code, multiple = np.datetime_data(value.dtype)
        value = f"{int(value.astype(np.int64)) * multiple} {_NUMPY_UNITS.get(code, '')}"
    text = value.strip() if isinstance(value, str) else ""
    text = f"1{text}" if text.isalpha() else text
    if not re.fullmatch(f"(?:{_TERM})+", text):
        raise InputError(refusal)
    terms = [(Fraction(number), _unit_named(word, refusal)) for number, word in re.findall(_TERM, text)]
    return Span(
        sum((number * MONTHS.get(unit, 0) for number, unit in terms), Fraction(0)),
        sum((number * NANOSECONDS.get(unit, 0) for number, unit in terms), Fraction(0)),
        max((unit for _, unit in terms), key=list(_OTHER_NAMES).index),
    )


def _unit_named(word: str, refusal: str) -> str:
    if word == "M":
        raise InputError(f"{refusal}: M is ambiguous, as in pandas it is a month; write min or mo")
    if word in _PANDAS_ENDS:
        raise InputError(
            f"{refusal}: pandas' {word} names a period by its end, not its start; write {word[0]}S"
        )
    unit = _PANDAS_UNITS.get(word) or _UNITS.get(word.lower()) or _UNITS.get(word.lower().removesuffix("s"))
    if unit is None:
        raise InputError(refusal)
    return unit


def timedelta_nanoseconds(value: Any) -> int | None:
    """Return the exact length of a timedelta of Python, NumPy or pandas; None if it has no fixed one."""
    if isinstance(value, np.timedelta64):
        return numpy_nanoseconds(value)
    if not isinstance(value, timedelta):
        return None
    seconds = value.days * 86_400 + value.seconds
    return seconds * SECOND + value.microseconds * 1000 + getattr(value, "nanoseconds", 0)


def numpy_nanoseconds(value: np.timedelta64 | np.datetime64) -> int | None:
    """Return a NumPy time's count in nanoseconds, with no overflow; None for NaT, months and years."""
    code, multiple = np.datetime_data(value.dtype)
    size = NANOSECONDS.get(_NUMPY_UNITS.get(code, code))
    return None if size is None or np.isnat(value) else int(value.astype(np.int64)) * multiple * size


def fixed_length(value: Any, refusal: str) -> Fraction:
    """Read a span as nanoseconds. Months, quarters and years are refused, as they have no one length."""
    span = parse_span(value, refusal)
    if span.months:
        raise InputError(
            f"{refusal}: a month, quarter or year has no fixed length, so give it in days{about_ms(value)}"
        )
    return span.nanoseconds


def about_ms(value: Any) -> str:
    """Return the end of an error about a span that may have been meant in milliseconds."""
    return "; MS is a month, as in pandas, and ms a millisecond" if "MS" in str(value) else ""


def as_timedelta(value: Any, refusal: str) -> timedelta:
    """Read a span of fixed length, or the text ``0``, rounded up to a whole microsecond."""
    if isinstance(value, str) and value.strip() == "0":
        return timedelta(0)
    try:
        return timedelta(microseconds=math.ceil(fixed_length(value, refusal) / 1000))
    except OverflowError:
        raise InputError(refusal) from None


def shortest_spelling(nanoseconds: int) -> str:
    """Write a length in the longest unit that divides it, such as ``90min``."""
    return next(
        f"{nanoseconds // size}{unit}" for unit, size in NANOSECONDS.items() if not nanoseconds % size
    )


def stored_unit(kind: pa.DataType) -> str:
    """Return the unit that a temporal Arrow type counts in, as a key of `NANOSECONDS`."""
    return getattr(kind, "unit", "d" if pa.types.is_date32(kind) else "ms")


def tick(kind: pa.DataType) -> int:
    """Return the nanoseconds in the unit that a temporal Arrow type counts in."""
    return NANOSECONDS[stored_unit(kind)]


def span_to_ticks(span: Any, kind: pa.DataType, option: str, *, whole: bool) -> int | float:
    """Convert an option's span to the units of a time column of type `kind`.

    For a column of numbers the span is a number too. With `whole`, a span that is no whole number of an
    integer column's units is refused; otherwise it is rounded down.
    """
    if pa.types.is_temporal(kind):
        refusal = f"{option} must be a span such as '5min', '1h' or '2d' for a {kind} column, not {span!r}"
        size = fixed_length(span, refusal) / tick(kind)
    else:
        try:
            size = Fraction(repr(float(span)))
        except (TypeError, ValueError, OverflowError):
            raise InputError(
                f"the time column is {kind}, so {option} must be a number in its units, such as 300.0, "
                f"not {span!r}"
            ) from None
    if not 0 < size < 2**62:
        raise InputError(
            f"{option} must be positive and of a size that the time column can hold, not {span!r}"
        )
    if pa.types.is_floating(kind):
        return float(size)
    if whole and size.denominator != 1:
        raise InputError(f"{option}={span!r} is not a whole number of the time column's units ({kind})")
    return math.floor(size)


def describe_step(size: int | float, kind: pa.DataType | None) -> str:
    """Write a difference of two times of type `kind` for a message, such as ``420 s``."""
    if kind is None or not pa.types.is_temporal(kind):
        return f"{size:g}"
    if pa.types.is_date(kind):
        return f"{size} {stored_unit(kind)}"
    return f"{size / (SECOND // tick(kind)):.10g} s"
