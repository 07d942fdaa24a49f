"""Single dates and times from Python, NumPy or ISO 8601 text, as exact counts of nanoseconds.

Filters compare with these, so nothing is rounded, and text must be ISO 8601: the names of folders, such
as ``1.2.2024``, must not pass for dates. `parsing` reads the other spellings that people use.
"""

from __future__ import annotations

import re
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from functools import cache
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from distindex.errors import InputError
from distindex.times.spans import DAY, HOUR, MINUTE, SECOND, numpy_nanoseconds, timedelta_nanoseconds

EPOCH = datetime(1970, 1, 1)

_TIME_OF_DAY = (
    r"(?P<hour>[01]?[0-9]|2[0-3])"
    r"(?::(?P<minute>[0-5][0-9])(?::(?P<second>[0-5][0-9])(?:\.(?P<fraction>[0-9]{1,9}))?)?)?"
)
_OFFSET = r"[+-](?:[01][0-9]|2[0-3])(?::?[0-5][0-9])?"
_INSTANT = re.compile(
    r"(?P<year>[0-9]{4})-(?P<month>[0-9]{1,2})-(?P<day>[0-9]{1,2})"
    rf"(?:[T ]{_TIME_OF_DAY} ?(?P<zone>Z|UTC|{_OFFSET})?)?"
)


class Instant(NamedTuple):
    """A wall-clock time in nanoseconds since 1970, and its offset from UTC if that is known."""

    clock: int
    offset: int | None = None


def as_instant(value: Any) -> Instant | None:
    """Return a date or time as an `Instant`, with a date at its midnight; None for anything else."""
    if isinstance(value, Instant):
        return value
    if isinstance(value, str):
        return _from_text(value)
    if isinstance(value, np.datetime64):
        in_fixed_units = value.astype("M8[D]") if np.datetime_data(value.dtype)[0] in ("Y", "M") else value
        clock = numpy_nanoseconds(in_fixed_units)
        return None if clock is None else Instant(clock)
    if isinstance(value, datetime):
        return _from_datetime(value) if value == value else None  # pandas' NaT is a datetime
    if isinstance(value, date):
        return Instant(_midnight(value))
    return None


def as_time_of_day(value: Any) -> int | None:
    """Return the nanoseconds since midnight of a `time` or of text such as ``08:30``; else None."""
    if isinstance(value, time) and value.tzinfo is None:
        value = value.isoformat()
    found = re.fullmatch(_TIME_OF_DAY, value) if isinstance(value, str) else None
    return _since_midnight(found) if found and found["minute"] else None


def _from_text(text: str) -> Instant | None:
    found = _INSTANT.fullmatch(text)
    if found is None:
        return None
    try:
        day = date(int(found["year"]), int(found["month"]), int(found["day"]))
    except ValueError:
        return None
    offset = parse_offset(found["zone"]) if found["zone"] else None
    return Instant(_midnight(day) + _since_midnight(found), offset)


def _from_datetime(value: datetime) -> Instant:
    clock = _midnight(value) + value.hour * HOUR + value.minute * MINUTE + value.second * SECOND
    fraction = value.microsecond * 1000 + getattr(value, "nanosecond", 0)
    return Instant(clock + fraction, timedelta_nanoseconds(value.utcoffset()))


def _midnight(day: date) -> int:
    return (day.toordinal() - EPOCH.toordinal()) * DAY


def _since_midnight(found: re.Match[str]) -> int:
    hour, minute, second = (int(found[part] or 0) for part in ("hour", "minute", "second"))
    return hour * HOUR + minute * MINUTE + second * SECOND + int((found["fraction"] or "").ljust(9, "0"))


def parse_offset(text: str) -> int:
    """Return the nanoseconds in an offset from UTC: ``Z``, ``UTC``, ``+01``, ``+0100`` or ``+01:00``."""
    if text in ("Z", "UTC"):
        return 0
    size = int(text[1:3]) * HOUR + int(text[3:].lstrip(":") or 0) * MINUTE
    return -size if text[0] == "-" else size


@cache
def zone_rules(zone: str) -> tzinfo:
    """Return the `tzinfo` of an Arrow type's zone, which is a name or an offset."""
    if zone == "UTC":
        return UTC
    if re.fullmatch(_OFFSET, zone):
        return timezone(timedelta(seconds=parse_offset(zone) // SECOND))
    try:
        return ZoneInfo(zone)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f"the time zone {zone!r} is not known here; give the time an offset, as in 2026-01-02T08:00Z"
        ) from None


def zone_offset(clock: int, zone: str) -> int:
    """Return a zone's offset from UTC at a wall-clock time. One that is skipped or repeated is refused."""
    try:
        shown = EPOCH + timedelta(microseconds=clock // 1000)
    except OverflowError:
        raise InputError(f"a time in the zone {zone} must lie in the years 1 to 9999") from None
    first, second = (shown.replace(tzinfo=zone_rules(zone), fold=fold) for fold in (0, 1))
    if first.utcoffset() != second.utcoffset():
        raise InputError(
            f"the clocks of {zone} change at {shown}, so that time is not one instant; give its offset, "
            f"as in {first.isoformat()} or {second.isoformat()}"
        )
    return timedelta_nanoseconds(first.utcoffset()) or 0
