"""Grouping times into periods."""

import math
import re
from dataclasses import dataclass
from datetime import timedelta
from numbers import Real

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distindex.errors import InputError

_SECONDS = {"second": 1, "minute": 60, "hour": 3600}
_SPELLINGS = {
    "second": "s sec secs",
    "minute": "min mins",
    "hour": "h hr hrs hourly",
    "day": "d daily",
    "week": "w weekly",
    "month": "mo monthly",
    "quarter": "q quarterly",
    "year": "y yearly",
}
_UNITS = {name: unit for unit, names in _SPELLINGS.items() for name in (unit, unit + "s", *names.split())}
_LONGEST = {"second": 10**9, "day": 10_000}  # and 1,000 of the other units


@dataclass(frozen=True)
class Period:
    """A `length` in a calendar `unit`, or with no unit, in whatever a numeric time column counts."""

    length: float
    unit: str | None

    def __str__(self) -> str:
        return f"{self.length} {self.unit}" if self.unit else str(self.length)


def parse_period(period: str | timedelta | float) -> Period:
    """Read ``"15min"``, ``"day"``, ``"2 weeks"``, a timedelta or a number."""
    length, unit = math.nan, None
    if isinstance(period, np.timedelta64):
        period = period.astype("m8[us]").item()
    if isinstance(period, timedelta):
        length, unit = period.total_seconds(), "second"
        if length % 86400 == 0:
            length, unit = length / 86400, "day"
    elif isinstance(period, Real) and not isinstance(period, bool):
        length = float(period)
    elif isinstance(period, str) and (match := re.fullmatch(r"\s*(\d+(?:\.\d+)?)?\s*([A-Za-z]*)\s*", period)):
        unit = _UNITS.get(match[2].lower())
        if unit or (match[1] and not match[2]):
            length = float(match[1] or 1)
    if unit in _SECONDS:
        length, unit = length * _SECONDS[unit], "second"
    if not 0 < length < 2**62 or (unit and (length % 1 or length > _LONGEST.get(unit, 1000))):
        raise InputError(
            f"period must be like 30s, 15min, 6h, day, week, month, quarter or year, "
            f"or a positive number for numeric times, not {period!r}"
        )
    return Period(int(length) if length % 1 == 0 else length, unit)


def _from_text(times: pa.Array, column: str) -> pa.Array:
    """Text does not sort as time does, so only spellings that leave no doubt are taken."""
    months_as_days = pc.replace_substring_regex(times, r"^(\d{4}-\d\d)$", r"\1-01")
    for kind in (pa.int64(), pa.date32(), pa.timestamp("us"), pa.timestamp("us", "UTC")):
        try:
            return months_as_days.cast(kind)
        except pa.ArrowInvalid:
            continue
    raise InputError(
        f"the time column {column!r} holds text, starting with {times.drop_null()[0].as_py()!r}, that is "
        "not all whole numbers or all ISO 8601 times; store it as dates, timestamps or numbers"
    )


def period_starts(times: pa.Array, period: Period | None, column: str) -> pa.Array:
    """The start of each time's period; with no `period`, the time itself.

    Days and longer follow the calendar of the column's zone, and weeks start on Monday. Shorter
    periods count from midnight UTC, so that a change of the clocks neither splits nor merges any.
    """
    if pa.types.is_string(times.type):
        times = _from_text(times, column)
    kind = times.type
    numeric = pa.types.is_integer(kind) or pa.types.is_floating(kind)
    if not (numeric or pa.types.is_temporal(kind)):
        raise InputError(f"the time column {column!r} must hold dates, timestamps or numbers, not {kind}")
    if period is None:
        return times
    if numeric and period.unit is None:
        whole = pa.types.is_integer(kind) and isinstance(period.length, int)
        return pa.array(
            times.to_numpy().astype(np.int64 if whole else float) // period.length * period.length
        )
    if period.unit is None or not (pa.types.is_timestamp(kind) or pa.types.is_date(kind)):
        wanted = "a number" if numeric else "a length with a unit, such as 1h or day"
        raise InputError(f"the time column {column!r} is {kind}, so period must be {wanted}")

    zone = getattr(kind, "tz", None)
    if pa.types.is_date(kind):
        return pc.floor_temporal(times.cast(pa.timestamp("s")), period.length, period.unit).cast(
            kind, safe=False
        )
    if zone is None or period.unit == "second":
        return pc.floor_temporal(times.cast(pa.timestamp(kind.unit)), period.length, period.unit).cast(kind)
    local = pc.floor_temporal(pc.local_timestamp(times), period.length, period.unit)
    return pc.assume_timezone(local, zone, ambiguous="earliest", nonexistent="latest")
