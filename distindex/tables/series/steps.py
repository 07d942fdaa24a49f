"""The spacing of times: the step between readings, the cells of a grid, and the gaps that are too long.

Times are arrays of int64 or float64, in the ticks of their column. Two things keep regular readings from
being evenly spaced there: times are rounded when they are written, and a local day may have 23 or 25 hours.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from distindex.arrays import numbers, to_arrow
from distindex.times.spans import DAY, SECOND, describe_step, shortest_spelling, tick

#: Times that are floats may be off the step by this fraction of it, in addition to their own rounding.
_TOLERANCE = 1e-3
#: 1970 began on a Thursday.
_FIRST_MONDAY = 4


def has_zone(kind: pa.DataType | None) -> bool:
    """Return whether times of this type are shown in a zone other than UTC."""
    return getattr(kind, "tz", None) not in (None, "UTC")


def is_whole_days(size: float, kind: pa.DataType) -> bool:
    """Return whether a number of ticks of a date or timestamp is a whole number of days."""
    return bool(pa.types.is_timestamp(kind) or pa.types.is_date(kind)) and size * tick(kind) % DAY == 0


def wall_clock(times: np.ndarray, kind: pa.DataType) -> np.ndarray:
    """Return what a clock in the type's zone shows at these times."""
    if not has_zone(kind):
        return times
    import pyarrow.compute as pc

    return numbers(pc.local_timestamp(to_arrow(times).view(kind)).view(pa.int64()))


@dataclass(frozen=True)
class TimeGrid:
    """The cells that readings are resampled to: multiples of `step` since 1970.

    With a `calendar`, the type of the times, cells are whole local days, and weeks begin on Monday.
    A time that falls short of a cell by up to `slack` was only rounded down, and belongs in it.
    """

    step: int | float
    calendar: pa.DataType | None = None
    slack: int | float = 0

    def cells(self, times: np.ndarray) -> np.ndarray:
        """Return the number of the cell that each time is in."""
        times = times + self.slack if self.slack else times
        if self.calendar is not None:
            times = wall_clock(times, self.calendar) - self._origin
        if times.dtype.kind != "f":
            return times // self.step
        # 0.3 / 0.1 falls just short of 3, yet belongs in that cell.
        ratio = times / self.step
        return np.floor(ratio + 4 * np.spacing(np.abs(ratio)))

    def starts(self, cells: np.ndarray) -> np.ndarray:
        """Return the time at which each cell begins."""
        starts = cells * self.step + self._origin
        if self.calendar is None or not has_zone(self.calendar):
            return starts
        from distindex.times.zones import localize

        midnights = to_arrow(starts).view(pa.timestamp(self.calendar.unit))
        return numbers(localize(midnights, self.calendar.tz).view(pa.int64()))

    @property
    def _origin(self) -> int:
        if self.calendar is None:
            return 0
        day = DAY // tick(self.calendar)
        return 0 if self.step % (7 * day) else _FIRST_MONDAY * day


@dataclass(frozen=True)
class GapLimit:
    """The longest time between readings that is no gap. With a `calendar`, a day may have 25 hours."""

    span: int | float
    calendar: pa.DataType | None = None

    def exceeded(self, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        """Return a mask of the pairs of times that have a gap between them."""
        if later.dtype.kind == "f":  # 0.3 - 0.2 is a little over 0.1
            rounding = 4 * np.spacing(np.maximum(abs(earlier), abs(later)))
            return np.asarray(later - earlier > self.span + rounding)
        late = np.asarray((later - earlier).view(np.uint64) > self.span)
        if self.calendar is not None and late.any():
            late[late] = _wall_steps(earlier[late], later[late], self.calendar) > self.span
        return late


def _wall_steps(earlier: np.ndarray, later: np.ndarray, kind: pa.DataType) -> np.ndarray:
    return np.asarray(wall_clock(later, kind) - wall_clock(earlier, kind))


def usual_step(earlier: np.ndarray, later: np.ndarray, kind: pa.DataType) -> int | float:
    """Return the step of readings, given pairs of consecutive, distinct times. Readings may be missing.

    At a rate such as 360 Hz it is no whole number of ticks. If there is no one step, this is the shortest.
    """
    steps = later - earlier
    if steps.dtype.kind != "f":
        for some in (steps, _wall_steps(earlier, later, kind)):
            if some.min() > 0 and not (some % some.min()).any():
                return int(some.min())
    is_single = steps <= 1.51 * steps.min()  # 2 ms and 3 ms are one step of 360 Hz
    singles = steps[is_single]
    # Roundings cancel within a run of readings, so the mean is off by at most one rounding for each run.
    runs = 1 + np.count_nonzero(earlier[is_single][1:] != later[is_single][:-1])
    step = roundest(float(singles.mean()), float(np.ptp(singles)) * runs / len(singles))
    drift = np.ptp(np.cumsum(singles - step))
    if drift <= 2 * runs * np.ptp(singles) and not is_off_step(earlier, later, step, kind).any():
        return int(step) if steps.dtype.kind != "f" and step.is_integer() else step
    return float(f"{singles.mean():.9g}") if steps.dtype.kind == "f" else int(steps.min())


def roundest(step: float, error: float) -> float:
    """Return the number within `error` of `step` that has the fewest digits, as a step or as a rate."""
    for digits in range(1, 10):
        for candidate in (float(f"{step:.{digits}g}"), 1 / float(f"{1 / step:.{digits}g}")):
            if abs(candidate - step) <= error + 1e-12 * step:
                return candidate
    return step


def is_off_step(earlier: np.ndarray, later: np.ndarray, step: float, kind: pa.DataType) -> np.ndarray:
    """Return a mask of the pairs of times that are no whole number of steps apart, even on the wall clock."""
    steps = later - earlier
    off = _off_by(steps, step)
    bad = off > 0
    if not bad.any():
        return bad
    earlier, later, steps, off = earlier[bad], later[bad], steps[bad], off[bad]
    is_float = steps.dtype.kind == "f"
    fits = off <= _float_rounding(earlier, step) + _float_rounding(later, step) + is_float * _TOLERANCE * step
    # Times that were cut to so many decimals are off by less than the last one, unless it divides the step.
    digit = 10.0 ** np.ceil(np.log10(off if is_float else np.maximum(off, 1)))
    second = max(1, SECOND // tick(kind)) if pa.types.is_temporal(kind) else 1
    is_cut = (_off_by(steps, digit) <= _TOLERANCE * digit) & (_off_by(step, digit) > _TOLERANCE * digit)
    fits |= is_cut & (digit <= min(second, step / 2))
    if has_zone(kind):
        fits |= _off_by(_wall_steps(earlier, later, kind), step) == 0
    bad[bad] = ~fits
    return bad


def _off_by(sizes: np.ndarray | float, step: np.ndarray | float) -> np.ndarray:
    """Return how far each size is from a multiple of the step."""
    rest = np.mod(sizes, step)
    return np.asarray(np.minimum(rest, step - rest))


def _float_rounding(times: np.ndarray, step: float) -> np.ndarray:
    """Return how far each time may have moved by being a float: a float32, if it is exactly one."""
    wide = np.abs(times.astype(np.float64))
    with np.errstate(over="ignore", invalid="ignore"):
        narrow = wide.astype(np.float32)
        spacing = np.spacing(narrow)
        was_narrow = (narrow == wide) & (spacing < step / 4) & (times.dtype.kind == "f")
    return np.where(was_narrow, spacing, 2 * np.spacing(wide))


def grid_slack(times: np.ndarray, step: int | float, cell: int | float) -> int | float:
    """Return the `TimeGrid.slack` for this step: 0 unless rounding moved readings off the cells' edges."""
    off = _off_by(times, step)
    is_float = times.dtype.kind == "f"
    was_moved = np.any(off > is_float * 4 * np.spacing(np.abs(times.astype(np.float64))))
    if not was_moved or np.any(off > 2 * _float_rounding(times, step)) or whole_steps(cell, step) is None:
        return 0
    return step / 4 if is_float else int(step // 4)


def whole_steps(size: int | float, step: int | float) -> int | None:
    """Return how many steps make up a span of `size` ticks; None if that is no whole number."""
    allowed = _TOLERANCE * step if isinstance(step, float) else 0
    return round(size / step) if size > step / 2 and _off_by(size, step) <= allowed else None


def step_text(size: int | float, kind: pa.DataType | None) -> str:
    """Write a number of ticks as people do, such as ``5min``, or ``1/360 s`` where that is exact."""
    if kind is None or not pa.types.is_temporal(kind):
        return describe_step(size, kind)
    if float(size).is_integer():
        return shortest_spelling(int(size) * tick(kind))
    return f"1/{SECOND / tick(kind) / size:.6g} s"
