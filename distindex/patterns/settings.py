"""The options of the method and the splits that users declare, with their defaults and their limits."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from datetime import date, timedelta
from numbers import Integral, Real
from typing import Any, NamedTuple

from distindex.errors import InputError, LimitError
from distindex.times.calendars import TIME_UNITS, Clock, parse_bar
from distindex.times.parsing import parse_time

MAX_PRICE = 1e100  # squares of prices must not overflow
MAX_HOLD = 10_000_000
MAX_RATIO = 1e6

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


class PriceThresholds(NamedTuple):
    """The options that are in units of price, with their defaults filled in."""

    min_move: float
    max_distance: float
    tie_tolerance: float
    trend_move: float


def check_int(name: str, value: Any, low: int, high: int) -> int:
    """Check that an option is a whole number within limits, and return it."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputError(f"{name} must be a whole number, not {value!r}")
    if not low <= int(value) <= high:
        error = LimitError if int(value) > high else InputError
        raise error(f"{name} must be from {low:,} to {high:,}, not {int(value):,}")
    return int(value)


def check_amount(name: str, value: Any, *, zero: bool = False) -> float:
    """Check that an option is a finite number above zero or, with `zero`, not below it, and return it."""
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
        checked: dict[str, Any] = {
            name: check_int(name, getattr(self, name), *_WHOLE[name]) for name in _WHOLE
        }
        for name in (*_POSITIVE, *_NOT_NEGATIVE):
            if getattr(self, name) is not None or name not in _DERIVED:
                checked[name] = check_amount(name, getattr(self, name), zero=name in _NOT_NEGATIVE)
        if self.bar is not None:
            checked["bar"] = parse_bar(self.bar)
        if self.time_unit not in TIME_UNITS:
            raise InputError(f"time_unit must be one of {', '.join(TIME_UNITS)}, not {self.time_unit!r}")
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> Settings:
        """Make settings from keywords. An unknown keyword is an error that lists the known ones."""
        known = [field.name for field in fields(cls)]
        if unknown := [name for name in options if name not in known]:
            raise InputError(f"there is no option {unknown[0]!r}; the method's are {', '.join(known)}")
        return cls(**options)

    def thresholds(self, min_move: float) -> PriceThresholds:
        """Return the thresholds that go with the `min_move` in force."""
        return PriceThresholds(
            min_move,
            self.max_distance or min_move / 3,
            min_move / 10 if self.tie_tolerance is None else self.tie_tolerance,
            self.trend_move or min_move,
        )


class Split(NamedTuple):
    """From the first bar at or after `time`, each old share is `ratio` new ones."""

    symbol: str | None
    time: int | float | date
    ratio: float


def split_ratio(ratio: Any) -> float:
    """Check a number of new shares for each old one, and return it."""
    checked = check_amount("a split's ratio", ratio)
    if not 1 / MAX_RATIO <= checked <= MAX_RATIO:
        raise LimitError(f"a split's ratio must be from {1 / MAX_RATIO:g} to {MAX_RATIO:g}, not {ratio}")
    return checked


def parse_splits(splits: Any) -> list[Split]:
    """Read ``{time: ratio}``, ``{symbol: {time: ratio}}`` or a list of ``([symbol,] time, ratio)``."""
    rows = [] if splits is None else splits
    if isinstance(splits, Mapping):
        rows = []
        for key, value in splits.items():
            rows += [(key, *item) for item in value.items()] if isinstance(value, Mapping) else [(key, value)]
    if not isinstance(rows, list | tuple) or not all(
        isinstance(row, list | tuple) and len(row) in (2, 3) for row in rows
    ):
        raise InputError("splits must be {time: ratio}, {symbol: {time: ratio}} or a list of such tuples")
    return [
        Split(
            None if len(row) == 2 or row[0] is None else str(row[0]),
            parse_time(row[-2]),
            split_ratio(row[-1]),
        )
        for row in rows
    ]


def split_schedule(splits: list[Split], clock: Clock) -> list[tuple[int, float]]:
    """Return one symbol's splits as ticks and ratios, in order of time."""
    try:
        due = sorted((clock.tick(split.time, local=True), split.ratio) for split in splits)
    except InputError as error:
        raise InputError(f"the time of a split does not fit the prices': {error}") from None
    if len({tick for tick, _ in due}) < len(due):
        raise InputError("two splits are declared at the same time; declare one, with their product")
    return due
