"""Dates and times, however they are given, as exact counts of nanoseconds."""

import re
from datetime import date, datetime, time, timedelta, timezone, tzinfo
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pyarrow as pa

from distindex.errors import InputError

_SECOND = 10**9
_DAY = 86_400 * _SECOND
_EPOCH = datetime(1970, 1, 1)
_UNITS = {"ns": 1, "us": 10**3, "ms": 10**6, "s": _SECOND, "m": 60 * _SECOND, "h": 3600 * _SECOND}
_UNITS |= {"D": _DAY, "W": 7 * _DAY}

_CLOCK = (
    r"(?P<hour>[01]?[0-9]|2[0-3])"
    r"(?::(?P<minute>[0-5][0-9])(?::(?P<second>[0-5][0-9])(?:\.(?P<fraction>[0-9]{1,9}))?)?)?"
)
_OFFSET = r"(?P<sign>[+-])(?P<hours>[01][0-9]|2[0-3])(?::?(?P<minutes>[0-5][0-9]))?"
_INSTANT = re.compile(
    r"(?P<year>[0-9]{4})-(?P<month>[0-9]{1,2})-(?P<day>[0-9]{1,2})"
    rf"(?:[T ]{_CLOCK} ?(?P<zone>Z|UTC|{_OFFSET})?)?"
)


class Instant(NamedTuple):
    """What a clock shows, counted from 1970, and how far that clock is ahead of UTC, if that is known."""

    clock: int
    offset: int | None = None


def tick(kind: pa.DataType) -> int:
    """The nanoseconds in one of the units in which a temporal type is stored."""
    if pa.types.is_date(kind):
        return _DAY if pa.types.is_date32(kind) else _UNITS["ms"]
    return _UNITS[kind.unit]


def as_instant(value: Any) -> Instant | None:
    """A date is its midnight. None if the value is no date or time."""
    if isinstance(value, Instant):
        return value
    if isinstance(value, str):
        return _parse_instant(value)
    if isinstance(value, np.datetime64):
        in_fixed_units = value.astype("M8[D]") if np.datetime_data(value.dtype)[0] in ("Y", "M") else value
        clock = _numpy_nanoseconds(in_fixed_units)
        return None if clock is None else Instant(clock)
    if isinstance(value, datetime):
        return _from_datetime(value) if value == value else None  # pandas' NaT is a datetime
    if isinstance(value, date):
        return Instant((value - _EPOCH.date()).days * _DAY)
    return None


def as_time_of_day(value: Any) -> int | None:
    if isinstance(value, time) and value.tzinfo is None:
        value = value.isoformat()
    found = re.fullmatch(_CLOCK, value) if isinstance(value, str) else None
    return _since_midnight(found) if found and found["minute"] else None


def as_duration(value: Any) -> int | None:
    if isinstance(value, np.timedelta64):
        return _numpy_nanoseconds(value)
    if isinstance(value, timedelta):
        seconds = value.days * 86_400 + value.seconds
        return seconds * _SECOND + value.microseconds * 1000 + getattr(value, "nanoseconds", 0)
    return None


def zone_offset(clock: int, zone: str) -> int:
    """How far a zone is ahead of UTC when its clocks show this time."""
    try:
        shown = _EPOCH + timedelta(microseconds=clock // 1000)
    except OverflowError:
        raise InputError(f"a time in the zone {zone} must lie in the years 1 to 9999") from None
    rules = _zone_rules(zone)
    first, second = (shown.replace(tzinfo=rules, fold=fold) for fold in (0, 1))
    if first.utcoffset() != second.utcoffset():
        raise InputError(
            f"the clocks of {zone} change at {shown}, so that time is not one instant; give its offset, "
            f"as in {first.isoformat()} or {second.isoformat()}"
        )
    return as_duration(first.utcoffset()) or 0


def _zone_rules(zone: str) -> tzinfo:
    if zone == "UTC":
        return timezone(timedelta(0))
    if fixed := re.fullmatch(_OFFSET, zone):
        return timezone(timedelta(seconds=_offset(fixed) // _SECOND))
    try:
        return ZoneInfo(zone)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f"the time zone {zone!r} is not known here; give the time an offset, as in 2026-01-02T08:00Z"
        ) from None


def _parse_instant(text: str) -> Instant | None:
    found = _INSTANT.fullmatch(text)
    if found is None:
        return None
    try:
        day = date(int(found["year"]), int(found["month"]), int(found["day"]))
    except ValueError:
        return None
    clock = (day - _EPOCH.date()).days * _DAY + _since_midnight(found)
    return Instant(clock, _offset(found) if found["zone"] else None)


def _since_midnight(found: re.Match[str]) -> int:
    seconds = int(found["hour"] or 0) * 3600 + int(found["minute"] or 0) * 60 + int(found["second"] or 0)
    return seconds * _SECOND + int((found["fraction"] or "").ljust(9, "0"))


def _offset(found: re.Match[str]) -> int:
    size = int(found["hours"] or 0) * _UNITS["h"] + int(found["minutes"] or 0) * _UNITS["m"]
    return -size if found["sign"] == "-" else size


def _from_datetime(value: datetime) -> Instant:
    days = value.toordinal() - _EPOCH.toordinal()
    seconds = value.hour * 3600 + value.minute * 60 + value.second
    clock = days * _DAY + seconds * _SECOND + value.microsecond * 1000 + getattr(value, "nanosecond", 0)
    return Instant(clock, as_duration(value.utcoffset()))


def _numpy_nanoseconds(value: Any) -> int | None:
    unit, multiple = np.datetime_data(value.dtype)
    if np.isnat(value) or unit not in _UNITS:
        return None
    return int(value.astype(np.int64)) * multiple * _UNITS[unit]
