"""A query with its matches: laid over each other, aligned point by point, or marked on their signals.

Series come as (channels, points), and each channel has a panel.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from distindex.errors import InputError
from distindex.plots.figure import new_figure, plain

#: A longer signal is drawn as the band between the extremes of this many stretches.
_STRETCHES = 2000
#: An alignment shows about this many of its path's steps.
_LINKS = 150


class Panels(NamedTuple):
    """Where a plot goes."""

    figure: Any
    axes: list[Any]
    channels: Sequence[str]
    is_own: bool  # the figure was made for this plot, so that its margins may be used

    @classmethod
    def of(cls, channels: Sequence[str], given: Any) -> "Panels":
        """The user's axes, or a new figure's."""
        count = len(channels) or 1
        if given is None:
            figure, axes = new_figure(count, size=(9, max(4.5, 1.3 * count)), sharex=True, squeeze=False)
            return cls(figure, list(axes[:, 0]), channels, is_own=True)
        axes = list(np.ravel(given))
        if len(axes) != count or not all(hasattr(one, "plot") for one in axes):
            wanted = f"{count} Matplotlib axes, one for each channel" if channels else "one Matplotlib axes"
            raise InputError(f"ax must be {wanted}, not {given!r:.60}")
        return cls(axes[0].figure, axes, channels, is_own=False)

    def finish(self, unit: str, legend: str) -> Any:
        """Label the axes, add a legend with this title, and return the figure."""
        for axes, name in zip(self.axes, map(plain, self.channels) if self.channels else [unit], strict=True):
            axes.set_ylabel(name)
            axes.margins(x=0)
        self.axes[-1].set_xlabel("point")
        if self.channels and self.is_own:
            self.figure.supylabel(unit, fontsize="medium")
        entries = self.axes[0].get_legend_handles_labels()
        if entries[0] and self.is_own:
            self.figure.legend(
                *entries, loc="outside right upper", title=legend, frameon=False, fontsize="small"
            )
        elif entries[0]:
            self.axes[0].legend(title=legend, fontsize="small")
        return self.figure


class Mark(NamedTuple):
    """A match on a timeline."""

    signal: int
    start: int
    label: str


def match_label(name: Any, start: int | None, distance: float) -> str:
    where = "" if start is None else f" at {start}"
    return f"{plain(name, 30)}{where} ({distance:.3g})"


def value_unit(normalized: bool) -> str:
    return "z-normalised value" if normalized else "value"


def draw_overlay(
    panels: Panels, query: np.ndarray, matches: np.ndarray, labels: Sequence[str], normalized: bool
) -> Any:
    for channel, axes in enumerate(panels.axes):
        axes.plot(query[channel], color="black", linewidth=2, label="query", zorder=3)
        for number, (series, label) in enumerate(zip(matches, labels, strict=True)):
            axes.plot(series[channel], color=f"C{number}", linewidth=1, alpha=0.75, label=label)
    return panels.finish(value_unit(normalized), "id (distance)")


def draw_alignment(
    panels: Panels, query: np.ndarray, match: np.ndarray, path: np.ndarray, label: str, normalized: bool
) -> Any:
    """The query above its match, with lines between the pairs of points in `path`."""
    from matplotlib.collections import LineCollection

    own, theirs = path[:: -(-len(path) // _LINKS)].T
    for axes, asked, found in zip(panels.axes, query, match, strict=True):
        height = max(np.ptp(asked), np.ptp(found)) or 1.0
        raised = asked + (found.max() - asked.min()) + height / 4
        ends = np.column_stack([own, raised[own], theirs, found[theirs]]).reshape(-1, 2, 2)
        axes.add_collection(LineCollection(list(ends), colors="0.7", linewidths=0.6))
        axes.plot(raised, color="black", linewidth=1.5, label="query, raised")
        axes.plot(found, color="C0", linewidth=1.5, label=label)
    return panels.finish(value_unit(normalized), "id (distance)")


def draw_timeline(
    panels: Panels, signals: Sequence[np.ndarray], names: Sequence[Any], marks: Sequence[Mark], length: int
) -> Any:
    """Whole signals with their matches, the nearest first. Several signals each get a lane of one height."""
    for channel, axes in enumerate(panels.axes):
        lanes = draw_lanes(axes, [signal[channel] for signal in signals], names)
        for number, mark in enumerate(marks):
            points = np.arange(mark.start, mark.start + length)
            values = lanes[mark.signal][points]
            color = f"C{number}"
            axes.plot(points, values, color=color, linewidth=1.5, label=f"{number + 1}: {mark.label}")
            top = (points.mean(), np.nanmax(lanes[mark.signal]))
            axes.annotate(number + 1, top, (0, 2), textcoords="offset points", ha="center", color=color)
        axes.margins(y=0.1)
    return panels.finish("value" if len(signals) == 1 else "signal", "rank: id (distance)")


def draw_lanes(axes: Any, signals: Sequence[np.ndarray], names: Sequence[Any]) -> list[np.ndarray]:
    """Draw signals in grey, and give their values as they were drawn."""
    lanes = [signal.astype(np.float64) for signal in signals]
    if len(lanes) > 1:
        lanes = [_in_lane(values) - lane for lane, values in enumerate(lanes)]
        axes.set_yticks(-np.arange(len(lanes)), [plain(name, 20) for name in names])
    for values in lanes:
        _draw_signal(axes, values)
    return lanes


def _in_lane(values: np.ndarray) -> np.ndarray:
    least, most = np.nanmin(values), np.nanmax(values)
    return np.asarray(0.7 * (values - (least + most) / 2) / (most - least or 1.0))


def _draw_signal(axes: Any, values: np.ndarray) -> None:
    if len(values) <= 4 * _STRETCHES:
        axes.plot(values, color="0.8", linewidth=0.7)
        return
    starts = np.linspace(0, len(values), _STRETCHES, endpoint=False).astype(np.int64)
    least, most = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
    axes.fill_between(starts, least, most, color="0.8", linewidth=0.7)
