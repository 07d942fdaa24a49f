"""Grouping times into periods and bars, and the `Clock` that turns users' times into int64 and back.

Both groupings begin days at local midnight and weeks on Monday. They differ below a day, and each is
stored in users' states: a period counts from midnight UTC, and a bar from local midnight.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from fractions import Fraction
from functools import lru_cache
from numbers import Integral, Real
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distindex.errors import InputError, LimitError
from distindex.times.instants import EPOCH, zone_rules
from distindex.times.parsing import times_from_text
from distindex.times.spans import (
    DAY,
    HOUR,
    MONTHS,
    NANOSECONDS,
    SECOND,
    WEEK,
    Span,
    about_ms,
    parse_span,
    shortest_spelling,
)
from distindex.times.zones import is_fixed, localize, utc_offsets

#: What the option ``time_unit`` may say of times that are numbers.
TIME_UNITS = ("auto", "s", "ms", "us", "ns", "count")

# The units of a `Period`, by the names that Arrow's floor_temporal gives them.
_BELOW_A_DAY = {"second": SECOND, "millisecond": 10**6, "microsecond": 10**3, "nanosecond": 1}
_LONGEST_PERIOD = dict.fromkeys(_BELOW_A_DAY, 10**9) | {"day": 10_000}  # and 1,000 of the other units
_LONGEST_BAR = 366 * DAY
# The units of a `Clock`, from the coarsest.
_CLOCK_UNITS = {"day": DAY} | {unit: NANOSECONDS[unit] for unit in TIME_UNITS[1:-1]}
_MAX_TICK = 9_150_000_000 * SECOND  # leaves room in an int64 for a bar and a zone's offset
_OUT_OF_RANGE = "times must lie in the years 1681 to 2258; for numbers, check time_unit"
_EPOCH_SECONDS = (315_532_800, 4_102_444_800)  # 1980 and 2100
_EPOCH_UTC = EPOCH.replace(tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)


@dataclass(frozen=True)
class Period:
    """A `length` in a calendar `unit`, or with no unit, in whatever a numeric time column counts."""

    length: float
    unit: str | None

    def __str__(self) -> str:
        return f"{self.length} {self.unit}" if self.unit else str(self.length)


def parse_period(period: Any) -> Period:
    """Read the option ``period``: a span, which may be in months, or a number for numeric times."""
    refusal = (
        "period must be like 30s, 15min, 6h, day, week, month, quarter or year, "
        f"or a positive number for numeric times, not {period!r}"
    )
    is_number = isinstance(period, Real) and not isinstance(period, bool | np.timedelta64)
    if is_number or (isinstance(period, str) and re.fullmatch(r"\s*\d+(\.\d+)?\s*", period)):
        length = float(period)
        if not 0 < length < 2**62:
            raise InputError(refusal)
        return Period(int(length) if length % 1 == 0 else length, None)
    found = _in_whole_units(parse_span(period, refusal))
    if found is None:
        raise InputError(f"{refusal}: it is neither a whole number of months nor one of nanoseconds")
    longest = _LONGEST_PERIOD.get(str(found.unit), 1000)
    if not 0 < found.length <= longest:
        raise InputError(f"{refusal}: it must be from 1 to {longest:,} {found.unit}s{about_ms(period)}")
    return found


def _in_whole_units(span: Span) -> Period | None:
    """Express a span in the unit that it was written with, or the next shorter one that divides it."""
    if span.months:
        size, units = span.months, {} if span.nanoseconds else MONTHS
        longest = MONTHS.get(span.unit, 1)
    else:
        size, units = span.nanoseconds, {"week": WEEK, "day": DAY} | _BELOW_A_DAY
        longest = max(NANOSECONDS.get(span.unit, 0), SECOND)
    fitting = (unit for unit, one in units.items() if one <= longest and size % one == 0)
    return next((Period(int(size / units[unit]), unit) for unit in fitting), None)


def period_starts(times: pa.Array, period: Period | None, column: str) -> pa.Array:
    """Return the start of each time's period; with no `period`, the time itself.

    Days and longer follow the calendar of the column's zone. Shorter periods count from midnight UTC, so
    that a change of the clocks neither splits nor merges any.
    """
    if pa.types.is_string(times.type):
        times = _in_utc_from_text(times, column)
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

    def floor(wall: pa.Array) -> pa.Array:
        return pc.floor_temporal(wall, period.length, period.unit)

    if pa.types.is_date(kind):
        return floor(times.cast(pa.timestamp("s"))).cast(kind, safe=False)
    if kind.tz is None or period.unit in _BELOW_A_DAY:
        return floor(times.cast(pa.timestamp(kind.unit))).cast(kind)
    return localize(floor(pc.local_timestamp(times)), kind.tz)


def _in_utc_from_text(text: pa.Array, column: str) -> pa.Array:
    """Parse one part of a column. Offsets become UTC, so that parts with different ones get one type."""
    times = times_from_text(pa.chunked_array([text]))
    if times is None:
        raise InputError(
            f"the time column {column!r} holds text, starting with {text.drop_null()[0].as_py()!r}, that is "
            "not all whole numbers or all ISO 8601 times; store it as dates, timestamps or numbers"
        )
    if getattr(times.type, "tz", None):
        times = times.cast(pa.timestamp(times.type.unit, "UTC"))
    return times.combine_chunks()


def parse_bar(bar: Any) -> str | int:
    """Check the option ``bar``. Return a span in its shortest spelling, or a number for plain counts."""
    is_whole = isinstance(bar, Integral) and not isinstance(bar, np.timedelta64)
    counted = is_whole or (isinstance(bar, str) and re.fullmatch(r"\d{1,18}", bar))
    if counted:
        months, length = Fraction(0), Fraction(int(bar))
    else:
        refusal = f"bar must be a length such as 30s, 5min, 1h, 1d, 1w or 1mo, not {bar!r}"
        span = parse_span(bar, refusal)
        months, length = span.months, span.nanoseconds
        if (months and length) or months % 1 or length % 1:
            raise InputError(f"{refusal}: it is neither a whole number of months nor one of nanoseconds")
    if not (0 < length <= _LONGEST_BAR or 0 < months <= 12):
        raise InputError(f"bar must be longer than zero and at most 366 days, not {bar!r}{about_ms(bar)}")
    return f"{months}mo" if months else int(length) if counted else shortest_spelling(int(length))


@lru_cache(maxsize=64)  # a monitor asks at every tick
def _bar_size(bar: str | int) -> tuple[int, int]:
    """Return the months and the ticks in a result of `parse_bar`, of which one is 0."""
    if isinstance(bar, int):
        return 0, bar
    span = parse_span(bar, f"{bar!r} is no bar")
    return int(span.months), int(span.nanoseconds)


def bar_length(bar: str | int) -> int:
    """Return the length in ticks of a result of `parse_bar`. A month counts as its longest."""
    months, ticks = _bar_size(bar)
    return ticks or 31 * DAY * months


def _epoch_unit(number: float) -> str:
    """Return the unit that puts a number between 1980 and 2100, or else ``"count"``."""
    first, last = _EPOCH_SECONDS
    return next((u for u in TIME_UNITS[1:-1] if first <= number * NANOSECONDS[u] / 1e9 < last), "count")


def in_one_unit(times: pa.ChunkedArray) -> pa.ChunkedArray:
    """Convert epoch numbers of two units to the finer one. Binance went from ms to µs in 2025."""
    if not pa.types.is_int64(times.type) or not len(times):
        return times
    coarse, fine = (_epoch_unit(end.as_py()) for end in pc.min_max(times).values())
    if coarse == fine or "count" in (coarse, fine):
        return times
    values = times.to_numpy()
    early = values < _EPOCH_SECONDS[1] * SECOND // NANOSECONDS[coarse]
    if _epoch_unit(float(values[~early].min())) != fine:
        return times
    return pa.chunked_array([values * np.where(early, NANOSECONDS[coarse] // NANOSECONDS[fine], 1)])


@dataclass(frozen=True)
class Clock:
    """Converts a stream's times to int64 ticks and back.

    A tick is a nanosecond since 1970, or one step of a plain count. `unit` is ``"count"``, ``"day"`` or
    a timestamp's unit. If the stream's times are given as numbers, `numbers` is their unit.
    """

    unit: str
    zone: str | None = None
    numbers: str | None = None

    @classmethod
    def of_number(cls, first: float, time_unit: str) -> Clock:
        """Return the clock of a stream of numbers that begins with `first`."""
        if time_unit == "auto":
            time_unit = _epoch_unit(first)
        return cls(time_unit, None if time_unit == "count" else "UTC", time_unit)

    @classmethod
    def of_value(cls, first: int | float | date, time_unit: str) -> Clock:
        """Return the clock of a stream that begins with this result of `parse_time`."""
        if not isinstance(first, date):
            return cls.of_number(first, time_unit)
        if not isinstance(first, datetime):
            return cls("day")
        try:
            return cls("us", pa.scalar(first).type.tz)
        except pa.ArrowException:  # a zone that has no name
            return cls("us", "UTC")

    @classmethod
    def of_column(cls, times: pa.ChunkedArray, time_unit: str) -> Clock:
        """Return the clock of a column from `as_times`."""
        if pa.types.is_timestamp(times.type):
            return cls(times.type.unit, times.type.tz)
        if pa.types.is_date(times.type):
            return cls("day")
        return cls.of_number(pc.min(times).as_py() or 0, time_unit)

    @property
    def kind(self) -> str:
        """What the times are, in words. Only times of one kind can be compared."""
        if self.unit == "count":
            return "plain counts"
        return "times with a zone" if self.zone else "times without a zone"

    def require(self, other: Clock) -> None:
        """Raise unless the times of `other` can be compared with these."""
        if other.kind != self.kind:
            raise InputError(f"{other.kind} cannot be mixed with {self.kind}")

    def ticks(self, times: pa.ChunkedArray) -> np.ndarray:
        """Convert the column that this clock was made from, which has no nulls, to ticks."""
        if pa.types.is_date(times.type):
            times = times.cast(pa.int32())
        values = (times.cast(pa.int64()) if pa.types.is_timestamp(times.type) else times).to_numpy()
        return self._scaled(values)

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        scale = _CLOCK_UNITS.get(self.unit, 1)
        if len(values) and max(float(values.max()), -float(values.min())) * scale > _MAX_TICK:
            raise LimitError(_OUT_OF_RANGE)
        if values.dtype.kind != "f":
            return values.astype(np.int64) * scale
        wholes = np.floor(values)
        if self.unit == "count" and (wholes != values).any():
            raise InputError(
                f"the time {values[wholes != values][0]} is not a whole number; if it is in seconds, "
                "set time_unit to 's', and if it is a spreadsheet's day number, save the column as dates"
            )
        micros = np.rint((values - wholes) * (scale / 1000)).astype(np.int64)  # a float holds no more
        return wholes.astype(np.int64) * scale + micros * 1000

    def tick(self, value: int | float | date, *, local: bool = False) -> int:
        """Convert a result of `parse_time`. With `local`, a time with no zone is in this clock's."""
        if isinstance(value, date):
            moment = value if isinstance(value, datetime) else datetime(value.year, value.month, value.day)
            if local and self.zone and moment.tzinfo is None:
                return int(self._from_wall(np.array([Clock("us").tick(moment)]))[0])
            zoned = moment.tzinfo is not None
            if self.unit == "count" or zoned != bool(self.zone):
                self.require(Clock("us", "UTC" if zoned else None))
            tick = (moment - (_EPOCH_UTC if zoned else EPOCH)) // _MICROSECOND * 1000
        elif self.numbers is None:
            raise InputError(f"the number {value} cannot be mixed with {self.kind}")
        elif isinstance(value, float):
            tick = int(self._scaled(np.array([value]))[0])
        else:
            tick = value * _CLOCK_UNITS.get(self.unit, 1)
        if abs(tick) > _MAX_TICK:
            raise LimitError(_OUT_OF_RANGE)
        return tick

    def column(self, ticks: np.ndarray) -> pa.Array:
        """Convert ticks to the user's kind of time, in a finer unit only where they need one."""
        if self.unit == "count":
            return pa.array(ticks, pa.int64())
        units = list(_CLOCK_UNITS)[list(_CLOCK_UNITS).index(self.unit) :]
        unit = next(unit for unit in units if not (ticks % _CLOCK_UNITS[unit]).any())
        if unit == "day":
            return pa.array((ticks // DAY).astype(np.int32), pa.date32())
        return pa.array(ticks // _CLOCK_UNITS[unit], pa.timestamp(unit, self.zone))

    def value(self, tick: int) -> Any:
        """Convert one tick to a number, a date or a datetime."""
        if self.unit == "count":
            return int(tick)
        if self.unit == "day" and tick % DAY == 0:
            return EPOCH.date() + timedelta(days=int(tick) // DAY)
        return pa.scalar(int(tick) // 1000, pa.timestamp("us", self.zone)).as_py()

    def offsets(self, ticks: np.ndarray) -> np.ndarray:
        """Return how far the local time is ahead of UTC at each tick."""
        return utc_offsets(ticks, self.zone)

    def has_offset_of(self, value: int | float | date) -> bool:
        """Tell whether a time is written with the offset that this clock has then, if it has any."""
        if self.zone is None or not isinstance(value, datetime):
            return True
        return value.astimezone(zone_rules(self.zone)).utcoffset() == value.utcoffset()

    def _from_wall(self, wall: np.ndarray) -> np.ndarray:
        return np.asarray(localize(pa.array(wall, pa.timestamp("ns")), str(self.zone)).cast(pa.int64()))

    def floor(self, ticks: np.ndarray, bar: Any) -> np.ndarray:
        """Return the start of the bar that each sorted tick is in. `bar` is a result of `parse_bar`."""
        if isinstance(bar, int) != (self.unit == "count"):
            wanted = "a whole number" if self.unit == "count" else "a length with a unit, such as '5min'"
            raise InputError(f"these times are {self.kind}, so bar must be {wanted}, not {bar!r}")
        months, step = _bar_size(bar)
        is_utc = self.zone in (None, "UTC")
        wall = ticks if is_utc else ticks + self.offsets(ticks)
        if months:
            month = wall.astype("M8[ns]").astype("M8[M]").astype(np.int64)
            into = wall - (month - month % months).astype("M8[M]").astype("M8[ns]").astype(np.int64)
        else:
            into = (wall - (4 * DAY if step % WEEK == 0 else 0)) % step  # 1970 began on a Thursday
        if is_utc:
            return ticks - into
        # Short bars keep apart the two passes of the hour that repeats in autumn.
        starts = ticks - into if not months and HOUR % step == 0 else self._from_wall(wall - into)
        return np.maximum.accumulate(starts)


def require_comparable(clocks: Sequence[Clock]) -> None:
    """Raise unless the times of all these clocks can be compared."""
    for clock in clocks:
        clocks[0].require(clock)


def shared_column(clocks: Sequence[Clock], ticks: Sequence[np.ndarray]) -> pa.Array:
    """Convert the ticks of several streams to one column, which can have only one zone.

    If no stream's zone shows the others' local times too, days are given as dates, and other times in UTC.
    """
    require_comparable(clocks)
    every = np.concatenate(ticks)
    zones = dict.fromkeys(clock.zone for clock in clocks)
    if len(zones) == 1:
        return clocks[0].column(every)
    offsets = np.concatenate([clock.offsets(own) for clock, own in zip(clocks, ticks, strict=True)])
    for zone in sorted(zones, key=is_fixed):
        shared = Clock(clocks[0].unit, zone)
        if (shared.offsets(every) == offsets).all():
            return shared.column(every)
    if not ((every + offsets) % DAY).any():
        return Clock("day").column(every + offsets)
    return Clock(clocks[0].unit, "UTC").column(every)
