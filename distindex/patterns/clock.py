"""Users' times as int64 ticks and back. A tick is a nanosecond since 1970, or one of a plain count."""

from __future__ import annotations

import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, tzinfo
from functools import cache
from numbers import Integral
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distindex.errors import InputError, LimitError

TIME_UNITS = ("auto", "s", "ms", "us", "ns", "count")
HOUR = 3600 * 10**9
DAY = 24 * HOUR

_SCALES = {"day": DAY, "s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
_BAR_UNITS = {"w": 7 * DAY, "d": DAY, "h": HOUR, "min": HOUR // 60, "s": 10**9, "ms": 10**6, "us": 10**3}
_MAX_TICK = 9_150_000_000 * 10**9  # leaves room for a bar and a zone's offset
_MAX_BAR = 366 * DAY
_OUT_OF_RANGE = "times must lie in the years 1681 to 2258; for numbers, check time_unit"
_EPOCH_SECONDS = (315_532_800, 4_102_444_800)  # 1980 and 2100
_EPOCH = datetime(1970, 1, 1)
_EPOCH_UTC = _EPOCH.replace(tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)


def bar_ticks(bar: str) -> int:
    """The length of a bar that is a duration."""
    found = re.fullmatch(r"(\d{0,18}) ?([a-z]+)", bar.strip().lower())
    if not found or found[2] not in _BAR_UNITS:
        raise InputError(f"bar must be a length such as 30s, 5min, 1h, 1d or 1w, not {bar!r}")
    return int(found[1] or 1) * _BAR_UNITS[found[2]]


def bar_name(bar: Any) -> str | int:
    """A bar's length in its one spelling: text for a duration, a number for times that are counts."""
    if isinstance(bar, Integral) or (isinstance(bar, str) and re.fullmatch(r"\d{1,18}", bar)):
        ticks, counted = int(bar), True
    else:
        ticks, counted = (
            bar // _MICROSECOND * 1000 if isinstance(bar, timedelta) else bar_ticks(str(bar)),
            False,
        )
    if not 0 < ticks <= _MAX_BAR:
        raise InputError(f"bar must be longer than zero and at most 366 days, not {bar!r}")
    if counted:
        return ticks
    return next(f"{ticks // size}{unit}" for unit, size in _BAR_UNITS.items() if ticks % size == 0)


def _epoch_unit(number: float) -> str:
    """The unit that puts a number between 1980 and 2100, or else "count"."""
    first, last = _EPOCH_SECONDS
    return next((unit for unit in TIME_UNITS[1:-1] if first <= number * _SCALES[unit] / 1e9 < last), "count")


def in_one_unit(times: pa.ChunkedArray) -> pa.ChunkedArray:
    """Epoch numbers in the finer of their units, if they have two. Binance went from ms to µs in 2025."""
    if not pa.types.is_int64(times.type) or not len(times):
        return times
    coarse, fine = (_epoch_unit(end.as_py()) for end in pc.min_max(times).values())
    if coarse == fine or "count" in (coarse, fine):
        return times
    values = times.to_numpy()
    early = values < _EPOCH_SECONDS[1] * 10**9 // _SCALES[coarse]
    if _epoch_unit(float(values[~early].min())) != fine:
        return times
    return pa.chunked_array([values * np.where(early, _SCALES[coarse] // _SCALES[fine], 1)])


@cache
def _tzinfo(zone: str) -> tzinfo:
    found: tzinfo = pa.scalar(0, pa.timestamp("s", zone)).as_py().tzinfo
    return found


@dataclass(frozen=True)
class Clock:
    """How a stream tells the time.

    `unit` is ``"count"``, ``"day"`` or a timestamp's unit. `numbers` is the unit in which a time
    given as a number is read, if the stream's are.
    """

    unit: str
    zone: str | None = None
    numbers: str | None = None

    @classmethod
    def of_number(cls, first: float, time_unit: str) -> Clock:
        """The clock of a stream of numbers that begins with `first`."""
        if time_unit == "auto":
            time_unit = _epoch_unit(first)
        return cls(time_unit, None if time_unit == "count" else "UTC", time_unit)

    @classmethod
    def of_value(cls, first: int | float | date, time_unit: str) -> Clock:
        """The clock of a stream that begins with a `plain_time`."""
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
        """The clock of a column from `as_times`."""
        if pa.types.is_timestamp(times.type):
            return cls(times.type.unit, times.type.tz)
        if pa.types.is_date(times.type):
            return cls("day")
        return cls.of_number(pc.min(times).as_py() or 0, time_unit)

    @property
    def kind(self) -> str:
        """In words, what the times are. Times of one kind can be compared."""
        if self.unit == "count":
            return "plain counts"
        return "times with a zone" if self.zone else "times without a zone"

    def require(self, other: Clock) -> None:
        """Raise unless the times of `other` can be compared with these."""
        if other.kind != self.kind:
            raise InputError(f"{other.kind} cannot be mixed with {self.kind}")

    def ticks(self, times: pa.ChunkedArray) -> np.ndarray:
        """The ticks of the column, without nulls, that this clock was made from."""
        if pa.types.is_date(times.type):
            times = times.cast(pa.int32())
        values = (times.cast(pa.int64()) if pa.types.is_timestamp(times.type) else times).to_numpy()
        return self._scaled(values)

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        scale = _SCALES.get(self.unit, 1)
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
        """The tick of a `plain_time`. With `local`, one that has no zone is read in this clock's."""
        if isinstance(value, date):
            moment = value if isinstance(value, datetime) else datetime(value.year, value.month, value.day)
            if local and self.zone and moment.tzinfo is None:
                return int(self._from_wall(np.array([Clock("us").tick(moment)]))[0])
            zoned = moment.tzinfo is not None
            if self.unit == "count" or zoned != bool(self.zone):
                self.require(Clock("us", "UTC" if zoned else None))
            tick = (moment - (_EPOCH_UTC if zoned else _EPOCH)) // _MICROSECOND * 1000
        elif self.numbers is None:
            raise InputError(f"the number {value} cannot be mixed with {self.kind}")
        elif isinstance(value, float):
            tick = int(self._scaled(np.array([value]))[0])
        else:
            tick = value * _SCALES.get(self.unit, 1)
        if abs(tick) > _MAX_TICK:
            raise LimitError(_OUT_OF_RANGE)
        return tick

    def column(self, ticks: np.ndarray) -> pa.Array:
        """Ticks as the user's kind of time, in a finer unit only where they need one."""
        if self.unit == "count":
            return pa.array(ticks, pa.int64())
        units = list(_SCALES)[list(_SCALES).index(self.unit) :]
        unit = next(unit for unit in units if not (ticks % _SCALES[unit]).any())
        if unit == "day":
            return pa.array((ticks // DAY).astype(np.int32), pa.date32())
        return pa.array(ticks // _SCALES[unit], pa.timestamp(unit, self.zone))

    def value(self, tick: int) -> Any:
        """One tick as a number, a date or a datetime."""
        if self.unit == "count":
            return int(tick)
        if self.unit == "day" and tick % DAY == 0:
            return date(1970, 1, 1) + timedelta(days=int(tick) // DAY)
        return pa.scalar(int(tick) // 1000, pa.timestamp("us", self.zone)).as_py()

    def offsets(self, ticks: np.ndarray) -> np.ndarray:
        """How far the local time is ahead of UTC at each tick."""
        if self.zone in (None, "UTC"):
            return np.zeros_like(ticks)
        wall = pc.local_timestamp(pa.array(ticks, pa.timestamp("ns", self.zone)))
        return np.asarray(wall.cast(pa.int64())) - ticks

    def shows(self, value: int | float | date) -> bool:
        """Whether a `plain_time` is written with the offset that this clock has then, if it has one."""
        if self.zone is None or not isinstance(value, datetime):
            return True
        return value.astimezone(_tzinfo(self.zone)).utcoffset() == value.utcoffset()

    def _from_wall(self, wall: np.ndarray) -> np.ndarray:
        zoned = pc.assume_timezone(
            pa.array(wall, pa.timestamp("ns")), self.zone, ambiguous="earliest", nonexistent="latest"
        )
        return np.asarray(zoned.cast(pa.int64()))

    def floor(self, ticks: np.ndarray, bar: Any) -> np.ndarray:
        """The start of the bar that each sorted tick is in. Days begin at local midnight, weeks on Monday."""
        if isinstance(bar, int) != (self.unit == "count"):
            wanted = "a whole number" if self.unit == "count" else "a length with a unit, such as '5min'"
            raise InputError(f"these times are {self.kind}, so bar must be {wanted}, not {bar!r}")
        step = bar if isinstance(bar, int) else bar_ticks(bar)
        monday = 4 * DAY if step % (7 * DAY) == 0 else 0
        if self.zone in (None, "UTC"):
            return ticks - (ticks - monday) % step
        wall = ticks + self.offsets(ticks)
        into = (wall - monday) % step
        # Short bars keep apart the two passes of the hour that repeats in autumn.
        starts = ticks - into if HOUR % step == 0 else self._from_wall(wall - into)
        return np.maximum.accumulate(starts)
