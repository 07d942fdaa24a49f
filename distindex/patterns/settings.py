"""The options of the method, their defaults and their limits."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from datetime import timedelta
from numbers import Integral, Real
from typing import Any, NamedTuple

from distindex.errors import InputError, LimitError
from distindex.times.calendars import TIME_UNITS, parse_bar

MAX_PRICE = 1e100  # squares of prices must not overflow
MAX_HOLD = 10_000_000

_WHOLE = {
    "length": (3, 8),
    "horizon": (1, 1_000),
    "smooth": (1, 1_000),
    "period": (2, 1_000),
    "window": (1, 1_000),
    "warmup": (2, 1_000_000),
}
_POSITIVE = ("min_move", "max_distance", "trend_move")
_NOT_NEGATIVE = ("reversal", "min_band_move", "amplitude_weight", "time_weight", "tie_tolerance", "margin")
_DERIVED = (*_POSITIVE, "tie_tolerance")


class Thresholds(NamedTuple):
    """The options that are in units of price, with their defaults filled in."""

    min_move: float
    max_distance: float
    tie_tolerance: float
    trend_move: float


def whole(name: str, value: Any, low: int, high: int) -> int:
    """An option that must be a whole number within limits."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputError(f"{name} must be a whole number, not {value!r}")
    if not low <= int(value) <= high:
        error = LimitError if int(value) > high else InputError
        raise error(f"{name} must be from {low:,} to {high:,}, not {int(value):,}")
    return int(value)


def amount(name: str, value: Any, *, zero: bool = False) -> float:
    """An option that must be a finite number above zero or, with `zero`, not below it."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    if value < 0 or (value == 0 and not zero):
        raise InputError(f"{name} must be {'zero or more' if zero else 'above zero'}, not {value}")
    return float(value)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options that `Monitor`, `turning_points` and `backtest` all take as keywords.

    Parameters
    ----------
    min_move : float, optional
        The smallest change of price between turning points. By default six times the mean change
        from bar to bar over the first `warmup` bars.
    length : int
        How many turning points make a pattern, from 3 to 8.
    horizon : int
        How many turning points ahead a trend is judged.
    bar : str or timedelta, optional
        Aggregate rows into bars this long, such as ``"5min"``. By default each row is a bar.
    smooth : int
        Bars in a moving average of the price; 1 is no smoothing.
    period : int
        Bars in the Bollinger bands.
    window, reversal
        A peak is the highest %b of at most `window` bars, once %b is more than `reversal` below it.
    min_band_move : float
        The smallest change of %b between turning points.
    max_distance : float, optional
        Matches are nearer than this; by default a third of `min_move`.
    amplitude_weight, time_weight : float
        The weights in the distance of the segments' heights, and of their lengths in bars.
    tie_tolerance : float, optional
        Two peaks or troughs of a query this close match in either order; by default a tenth of `min_move`.
    trend_move : float, optional
        The smallest change that is a trend; by default `min_move`.
    margin : float
        By how much the lead of one direction must pass the share of matches with no trend.
    warmup : int
        Bars from which the default `min_move` is taken.
    time_unit : str
        What numeric times are: ``"s"``, ``"ms"``, ``"us"`` or ``"ns"`` since 1970, or a plain ``"count"``.
        ``"auto"`` takes the unit that puts the first time between 1980 and 2100, else a count.

    Examples
    --------
    >>> Settings(min_move=0.3).thresholds(0.3).trend_move
    0.3
    """

    min_move: float | None = None
    length: int = 5
    horizon: int = 1
    bar: str | int | timedelta | None = None
    smooth: int = 1
    period: int = 20
    window: int = 10
    reversal: float = 0.02
    min_band_move: float = 0.1
    max_distance: float | None = None
    amplitude_weight: float = 1.0
    time_weight: float = 0.0
    tie_tolerance: float | None = None
    trend_move: float | None = None
    margin: float = 0.05
    warmup: int = 200
    time_unit: str = "auto"

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {name: whole(name, getattr(self, name), *_WHOLE[name]) for name in _WHOLE}
        for name in (*_POSITIVE, *_NOT_NEGATIVE):
            if getattr(self, name) is not None or name not in _DERIVED:
                checked[name] = amount(name, getattr(self, name), zero=name in _NOT_NEGATIVE)
        if self.bar is not None:
            checked["bar"] = parse_bar(self.bar)
        if self.time_unit not in TIME_UNITS:
            raise InputError(f"time_unit must be one of {', '.join(TIME_UNITS)}, not {self.time_unit!r}")
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> Settings:
        """Settings from keywords, naming any that is not one."""
        known = [field.name for field in fields(cls)]
        if unknown := [name for name in options if name not in known]:
            raise InputError(f"there is no option {unknown[0]!r}; the method's are {', '.join(known)}")
        return cls(**options)

    def thresholds(self, min_move: float) -> Thresholds:
        """The thresholds that go with the `min_move` in force."""
        return Thresholds(
            min_move,
            self.max_distance or min_move / 3,
            min_move / 10 if self.tie_tolerance is None else self.tie_tolerance,
            self.trend_move or min_move,
        )
