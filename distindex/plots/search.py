"""Plots of a search: a query over its matches, a DTW alignment, and a histogram of distances.

Series have the shape (channels, points), and each channel has a panel. Each function returns the figure.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.plots.figure import Panels, one_axes, value_unit
from distindex.plots.timeline import draw_line, mark_filled, span_unit

#: An alignment shows about this many of its path's steps.
_LINKS = 150
LEGEND = "rank: match (distance)"
#: Series share an axis of time if their steps differ by no more than this factor.
_SAME_STEP = 1.12


class Trace(NamedTuple):
    """The query or a match, with any points before and after it."""

    label: str
    offsets: np.ndarray  # of each point, from the window's start
    values: np.ndarray
    filled: np.ndarray  # a mask of the values that were made up
    times: np.ndarray | None = None  # as they are stored


class Extent(NamedTuple):
    """How many points were asked for before the window, in it and after it; and the type of times."""

    before: int
    length: int
    after: int
    time_type: pa.DataType | None


def draw_overlay(panels: Panels, traces: Sequence[Trace], extent: Extent, normalized: bool | str) -> Any:
    """Draw the query, which is the first trace, and its matches over each other."""
    step, x_label, positions = _shared_axis(traces, extent)
    for channel, axes in enumerate(panels.axes):
        for number, (trace, x) in enumerate(zip(traces, positions, strict=True), -1):
            style: dict[str, Any] = {"color": "black", "linewidth": 2, "zorder": 3}
            if number >= 0:
                style = {"color": f"C{number}", "linewidth": 1, "alpha": 0.75}
            shown = ~np.isnan(x)
            values = trace.values[channel, shown]
            draw_line(axes, x[shown], values, label=trace.label, **style)
            mark_filled(axes, x[shown], values, trace.filled[channel, shown], style["color"])
        if extent.before or extent.after:
            axes.axvspan(0, (extent.length - 1) * step, color="0.92", zorder=0)
    panels.label(x_label, value_unit(normalized))
    panels.add_legend(LEGEND if traces[1:] else "no matches")
    return panels.figure


def _shared_axis(traces: Sequence[Trace], extent: Extent) -> tuple[float, str, list[np.ndarray]]:
    """Return the step on an axis that all the traces can share, its label, and where their points go.

    It is of time if there is more than the windows to show, and the signals have one step. The windows lie
    point over point, as they were compared. Outside them a gap keeps its width, and a point that it pushes
    more than twice as far out as was asked for is NaN.
    """
    before, length, after, kind = extent
    steps = [np.median(np.diff(one.times)) for one in traces if one.times is not None and len(one.times) > 1]
    if kind is None or not (before or after) or not steps or max(steps) > _SAME_STEP * min(steps):
        return 1.0, "point", [one.offsets.astype(np.float64) for one in traces]
    step = float(np.median(steps))
    unit, name = span_unit(step * max(len(one.offsets) for one in traces), kind)
    positions = []
    for trace in traces:
        inside = trace.offsets.clip(0, length - 1)
        x = inside * step
        if trace.times is not None:
            x += trace.times - trace.times[inside - trace.offsets[0]]
        is_near = (-(2 * before + 0.5) * step <= x) & (x <= (length + 2 * after) * step)
        positions.append(np.where(is_near, x / unit, np.nan))
    return step / unit, f"time from the window's start{name}", positions


def draw_alignment(
    panels: Panels, query: Trace, match: Trace, path: np.ndarray, normalized: bool | str
) -> Any:
    """Draw the query above its match, with lines between the points that the warping `path` pairs."""
    from matplotlib.collections import LineCollection

    query_points, match_points = path[:: -(-len(path) // _LINKS)].T
    for channel, axes in enumerate(panels.axes):
        asked, found = query.values[channel], match.values[channel]
        height = max(np.nanmax(asked) - np.nanmin(asked), np.ptp(found)) or 1.0
        raised = asked + (found.max() - np.nanmin(asked)) + height / 4
        ends = np.column_stack(
            [query_points, raised[query_points], match_points, found[match_points]]
        ).reshape(-1, 2, 2)
        axes.add_collection(LineCollection(list(ends), colors="0.7", linewidths=0.6))
        axes.plot(raised, color="black", linewidth=1.5, label=f"{query.label}, raised")
        axes.plot(found, color="C0", linewidth=1.5, label=match.label)
        mark_filled(axes, query.offsets, raised, query.filled[channel], "black")
        mark_filled(axes, match.offsets, found, match.filled[channel], "C0")
    panels.label("point", value_unit(normalized))
    panels.add_legend(LEGEND)
    return panels.figure


def draw_histogram(
    edges: np.ndarray, estimate: np.ndarray, lower: np.ndarray, upper: np.ndarray, title: str, ax: Any
) -> Any:
    """Draw the estimated counts inside the band of their guaranteed bounds."""
    figure, axes = one_axes(ax)
    if np.isinf(edges[-1]):
        edges = np.append(edges[:-1], edges[-2] + max(np.diff(edges[:-1]), default=1.0))
    axes.stairs(upper, edges, baseline=lower, fill=True, color="C0", alpha=0.3, label="guaranteed bounds")
    axes.stairs(estimate, edges, color="C0", linewidth=1.8, label="estimate")
    axes.set(xlabel="distance", ylabel="series")
    axes.set_title(title, fontsize="medium", loc="left")
    axes.locator_params(axis="y", integer=True)
    axes.legend(frameon=False)
    return figure
