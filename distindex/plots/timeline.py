"""Draw whole signals along an axis of points or times, with windows marked on them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.plots.figure import FILLED, RING, Panels
from distindex.times.spans import DAY, NANOSECONDS, SECOND, tick

#: A run longer than `_LONGEST_LINE` is drawn as the minimum and maximum of this many buckets.
_BUCKETS = 2000
_LONGEST_LINE = 4 * _BUCKETS
#: A line breaks at a step longer than both this many median steps and this share of the axis.
_GAP_STEPS = 5
_GAP_SHARE = 0.005
#: A lane's height in inches, and the share of it that its signal takes.
LANE_INCHES = 0.5
_LANE_SHARE = 0.55
#: Marks that are nearer to each other than this share of the axis have their tags side by side.
_CROWDED = 0.025
_TAG_POINTS = 6  # the width of a tag's character


class WindowMark(NamedTuple):
    """A window to highlight, with a short tag beside it."""

    signal: int
    start: int
    color: str
    tag: str
    label: str | None = None  # for the legend
    is_below: bool = False  # the tag goes under the signal
    before: int = 0  # so many points before the window, and after it, are tinted too
    after: int = 0


class Timeline(NamedTuple):
    """Signals of shape (channels, points). ``times_of(signal, points)`` fetches the times of some points."""

    signals: Sequence[np.ndarray]
    names: Sequence[str]
    time_type: pa.DataType | None
    times_of: Callable[[int, np.ndarray], pa.Array]
    length: int | np.ndarray  # of every window, or of each mark's
    filled: Sequence[np.ndarray] = ()  # for each signal, a mask of the values that were made up

    def x_of(self, signal: int, points: np.ndarray) -> np.ndarray:
        if self.time_type is None:
            return points.astype(np.float64)
        return time_positions(self.times_of(signal, points))


def draw_timeline(panels: Panels, timeline: Timeline, marks: Sequence[WindowMark], in_lanes: bool) -> None:
    """Draw the signals and marks. Signals share the y axis, or with `in_lanes` get a scaled lane each."""
    in_lanes = in_lanes and len(timeline.signals) > 1
    lengths = np.broadcast_to(timeline.length, len(marks))
    windows = [mark.start + np.arange(length) for mark, length in zip(marks, lengths, strict=True)]
    spans = [timeline.x_of(mark.signal, points) for mark, points in zip(marks, windows, strict=True)]
    for channel, axes in enumerate(panels.axes):
        x_label = format_time_axis(axes, timeline.time_type)
        lanes = [signal[channel].astype(np.float64) for signal in timeline.signals]
        if in_lanes:
            lanes = [_scale_to_lane(values) - lane for lane, values in enumerate(lanes)]
            axes.set_yticks(-np.arange(len(lanes)), timeline.names, fontsize="small")
        for number, values in enumerate(lanes):
            draw_decimated(axes, values, partial(timeline.x_of, number), color="0.75", linewidth=0.7)
        places = []
        for mark, points, x in zip(marks, windows, spans, strict=True):
            values = lanes[mark.signal]
            near = np.arange(max(mark.start - mark.before, 0), min(points[-1] + 1 + mark.after, len(values)))
            near_x = timeline.x_of(mark.signal, near)
            if len(near) > len(points):
                draw_line(axes, near_x, values[near], color=mark.color, linewidth=0.9, alpha=0.6)
            draw_line(axes, x, values[points], color=mark.color, linewidth=1.4, label=mark.label)
            if timeline.filled:
                mark_filled(
                    axes, near_x, values[near], timeline.filled[mark.signal][channel, near], mark.color
                )
            places.append((x[len(x) // 2], np.nanmin(values) if mark.is_below else np.nanmax(values)))
        _draw_tags(axes, marks, places)
        if in_lanes:
            axes.set_ylim(0.25 - len(lanes), 0.75)
        else:
            axes.margins(y=0.15)
            if len(lanes) > 1:
                _label_signals(axes, lanes, timeline.names)
    panels.label(x_label, "" if in_lanes else "value")


def _scale_to_lane(values: np.ndarray) -> np.ndarray:
    least, most = np.nanmin(values), np.nanmax(values)
    return np.asarray(_LANE_SHARE * (values - (least + most) / 2) / (most - least or 1.0))


def _draw_tags(axes: Any, marks: Sequence[WindowMark], places: Sequence[tuple[float, float]]) -> None:
    """Draw a pointer and a tag for each mark, so that even a window too narrow to see can be found."""
    left, right = axes.dataLim.intervalx
    ends: dict[tuple[float, bool], tuple[float, float]] = {}  # where each row's last tag is, and its end
    for (x, y), mark in sorted(zip(places, marks, strict=True), key=lambda pair: pair[0]):
        before, end = ends.get((y, mark.is_below), (-np.inf, 0.0))
        width = _TAG_POINTS * len(mark.tag)
        anchor, shift = (before, end) if x - before < _CROWDED * (right - left) else (x, -width / 2)
        ends[y, mark.is_below] = anchor, shift + width + _TAG_POINTS / 2
        axes.scatter(x, y, s=16, c=mark.color, marker="^" if mark.is_below else "v", clip_on=False, zorder=3)
        axes.annotate(
            mark.tag,
            (anchor, y),
            (shift, -4 if mark.is_below else 3),
            textcoords="offset points",
            va="top" if mark.is_below else "bottom",
            color=mark.color,
            fontsize="small",
        )


def _label_signals(axes: Any, signals: Sequence[np.ndarray], names: Sequence[str]) -> None:
    """Write each signal's name on the left, at the height of its median."""
    for values, name in zip(signals, names, strict=True):
        backing = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1}
        style = {"va": "center", "fontsize": "small", "bbox": backing}
        axes.text(0.005, np.nanmedian(values), name, transform=axes.get_yaxis_transform(), **style)


def draw_decimated(
    axes: Any, values: np.ndarray, x_of: Callable[[np.ndarray], np.ndarray], **style: Any
) -> None:
    """Draw a line, or for many values its min-max envelope.

    `x_of` maps points to x coordinates, and is asked only for those that are drawn.
    """
    if len(values) <= _LONGEST_LINE:
        draw_line(axes, x_of(np.arange(len(values))), values, **style)
        return
    starts = np.linspace(0, len(values), _BUCKETS, endpoint=False).astype(np.int64)
    x = x_of(starts)
    gaps = _gaps(x)
    least, most = (np.insert(end.reduceat(values, starts), gaps, np.nan) for end in (np.fmin, np.fmax))
    axes.fill_between(np.insert(x, gaps, x[gaps]), least, most, **style)


def draw_line(axes: Any, x: np.ndarray, values: np.ndarray, **style: Any) -> None:
    """Draw values in order of time, and break the line at gaps."""
    gaps = _gaps(x)
    marker = "." if len(values) == 1 else None
    axes.plot(np.insert(x, gaps, x[gaps]), np.insert(values, gaps, np.nan), marker=marker, **style)


def mark_filled(axes: Any, x: np.ndarray, values: np.ndarray, filled: np.ndarray, color: str) -> None:
    """Put a ring on each value that was made up."""
    if filled.any():
        axes.scatter(x[filled], values[filled], edgecolors=color, gid=FILLED, **RING)


def _gaps(x: np.ndarray) -> np.ndarray:
    """Return the positions of the points that follow a gap in time."""
    steps = np.diff(x)
    if not len(steps):
        return np.empty(0, np.int64)
    return np.flatnonzero(steps > max(_GAP_STEPS * np.median(steps), _GAP_SHARE * (x[-1] - x[0]))) + 1


def time_positions(times: pa.Array) -> np.ndarray:
    """Return the x coordinates of times on an axis that `format_time_axis` has set up."""
    kind = times.type
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        from matplotlib.dates import date2num

        return np.asarray(date2num(times.to_numpy(zero_copy_only=False)))
    if not pa.types.is_temporal(kind):
        return np.asarray(times.to_numpy(), np.float64)
    counts = times.view(pa.int32() if kind.bit_width == 32 else pa.int64()).to_numpy()
    return np.asarray(counts / ((DAY if pa.types.is_time(kind) else SECOND) // tick(kind)))


def format_time_axis(axes: Any, kind: pa.DataType | None) -> str:
    """Set the ticks for times of type `kind`, or for points if it is None, and return the axis's label."""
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


def span_unit(span: float, kind: pa.DataType) -> tuple[float, str]:
    """Choose a unit for an axis of `span` ticks. Return its own ticks, and its name in brackets."""
    if not pa.types.is_temporal(kind):
        return 1.0, ""
    units = (name for name, size in NANOSECONDS.items() if size <= DAY and 3 * size <= span * tick(kind))
    name = next(units, "ns")
    return NANOSECONDS[name] / tick(kind), f" ({name})"
