"""Long runs of values along an axis of points or of times."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

#: A longer run is drawn as the band between the extremes of this many stretches.
_STRETCHES = 2000
_LONGEST_LINE = 4 * _STRETCHES
#: A line breaks at a step that is so many times the usual one, and also wide enough to be seen.
_GAP_STEPS = 5
_GAP_SHARE = 0.005
_DAY_SECONDS = 86_400
_IN_A_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def positions(times: pa.Array) -> np.ndarray:
    """Where times lie on an axis that `set_up_times` made: dates as Matplotlib counts them."""
    kind = times.type
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        from matplotlib.dates import date2num

        return np.asarray(date2num(times.to_numpy(zero_copy_only=False)))
    if not pa.types.is_temporal(kind):
        return np.asarray(times.to_numpy(), np.float64)
    counts = times.view(pa.int32() if kind.bit_width == 32 else pa.int64()).to_numpy()
    return np.asarray(counts / (_IN_A_SECOND[kind.unit] * (_DAY_SECONDS if pa.types.is_time(kind) else 1)))


def set_up_times(axes: Any, kind: pa.DataType | None) -> str:
    """Give an axis the ticks for times of some type, or with None for points, and return its name."""
    from matplotlib import dates

    if kind is None:
        return "point"
    if pa.types.is_duration(kind):
        return "time (s)"
    if not pa.types.is_temporal(kind):
        return "time"
    name = getattr(kind, "tz", None)
    zone = pa.scalar(0, pa.timestamp("s", name or "UTC")).as_py().tzinfo
    axes.xaxis_date(zone)
    locator = dates.AutoDateLocator(zone, minticks=3, maxticks=9)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(
        dates.DateFormatter("%H:%M:%S", zone)
        if pa.types.is_time(kind)
        else dates.ConciseDateFormatter(locator, zone)
    )
    return f"time ({name})" if name else "time"


def _gaps(x: np.ndarray) -> np.ndarray:
    """The points that come after one."""
    steps = np.diff(x)
    if not len(steps):
        return np.empty(0, np.int64)
    return np.flatnonzero(steps > max(_GAP_STEPS * np.median(steps), _GAP_SHARE * (x[-1] - x[0]))) + 1


def draw_line(axes: Any, x: np.ndarray, values: np.ndarray, **style: Any) -> None:
    """Values in order of time, with gaps left open."""
    gaps = _gaps(x)
    marker = "." if len(values) == 1 else None
    axes.plot(np.insert(x, gaps, x[gaps]), np.insert(values, gaps, np.nan), marker=marker, **style)


def draw_run(axes: Any, values: np.ndarray, x_of: Callable[[np.ndarray], np.ndarray], **style: Any) -> None:
    """`draw_line` for any number of values. `x_of` is asked for no more points than are drawn."""
    if len(values) <= _LONGEST_LINE:
        draw_line(axes, x_of(np.arange(len(values))), values, **style)
        return
    starts = np.linspace(0, len(values), _STRETCHES, endpoint=False).astype(np.int64)
    x = x_of(starts)
    gaps = _gaps(x)
    least, most = (np.insert(end.reduceat(values, starts), gaps, np.nan) for end in (np.fmin, np.fmax))
    axes.fill_between(np.insert(x, gaps, x[gaps]), least, most, **style)
