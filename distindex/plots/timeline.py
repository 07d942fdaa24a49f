"""Windows marked on their whole signals."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.plots.axis import draw_line, draw_run, positions, set_up_times
from distindex.plots.panels import Panels

#: A lane's height in inches, and the share of it that its signal takes.
LANE_INCHES = 0.5
_LANE_SHARE = 0.55
#: Marks that are nearer to each other than this share of the axis have their tags side by side.
_CROWDED = 0.025
_TAG_POINTS = 6  # the width of a tag's character


class Mark(NamedTuple):
    """A window on a timeline."""

    signal: int
    start: int
    color: str
    tag: str
    label: str | None = None  # for the legend
    is_below: bool = False  # its tag


class Timeline(NamedTuple):
    """Signals, each (channels, points), and the times of some points of the one with a given number."""

    signals: Sequence[np.ndarray]
    names: Sequence[str]
    time_type: pa.DataType | None
    times_of: Callable[[int, np.ndarray], pa.Array]
    length: int  # of a window

    def x_of(self, signal: int, points: np.ndarray) -> np.ndarray:
        if self.time_type is None:
            return points.astype(np.float64)
        return positions(self.times_of(signal, points))


def _in_lane(values: np.ndarray) -> np.ndarray:
    least, most = np.nanmin(values), np.nanmax(values)
    return np.asarray(_LANE_SHARE * (values - (least + most) / 2) / (most - least or 1.0))


def _draw_tags(axes: Any, marks: Sequence[Mark], places: Sequence[tuple[float, float]]) -> None:
    """A pointer at each place, which shows also a window that is too narrow to see, with its tag."""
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


def _name_levels(axes: Any, signals: Sequence[np.ndarray], names: Sequence[str]) -> None:
    """On the left, each signal's name at its usual level."""
    for values, name in zip(signals, names, strict=True):
        backing = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1}
        style = {"va": "center", "fontsize": "small", "bbox": backing}
        axes.text(0.005, np.nanmedian(values), name, transform=axes.get_yaxis_transform(), **style)


def draw_timeline(panels: Panels, timeline: Timeline, marks: Sequence[Mark], in_lanes: bool) -> None:
    """With `in_lanes`, several signals are each scaled into a lane of their own, and else share the axis."""
    in_lanes = in_lanes and len(timeline.signals) > 1
    windows = [np.arange(mark.start, mark.start + timeline.length) for mark in marks]
    spans = [timeline.x_of(mark.signal, points) for mark, points in zip(marks, windows, strict=True)]
    for channel, axes in enumerate(panels.axes):
        across = set_up_times(axes, timeline.time_type)
        lanes = [signal[channel].astype(np.float64) for signal in timeline.signals]
        if in_lanes:
            lanes = [_in_lane(values) - lane for lane, values in enumerate(lanes)]
            axes.set_yticks(-np.arange(len(lanes)), timeline.names, fontsize="small")
        for number, values in enumerate(lanes):
            draw_run(axes, values, partial(timeline.x_of, number), color="0.75", linewidth=0.7)
        places = []
        for mark, points, x in zip(marks, windows, spans, strict=True):
            values = lanes[mark.signal]
            draw_line(axes, x, values[points], color=mark.color, linewidth=1.4, label=mark.label)
            places.append((x[len(x) // 2], np.nanmin(values) if mark.is_below else np.nanmax(values)))
        _draw_tags(axes, marks, places)
        if in_lanes:
            axes.set_ylim(0.25 - len(lanes), 0.75)
        else:
            axes.margins(y=0.15)
            if len(lanes) > 1:
                _name_levels(axes, lanes, timeline.names)
    panels.label(across, "" if in_lanes else "value")
