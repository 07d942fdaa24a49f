"""Pairs laid over each other, discords on their signals, and the distances of a self-join."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from distindex.errors import InputError
from distindex.plots.figure import new_figure, plain
from distindex.plots.matches import Panels, draw_lanes, value_unit

_ABREAST = 3
#: A profile names its signals if it has no more stretches than this.
_MOST_NAMED = 12
_PROFILE_BINS = 2000


class Drawn(NamedTuple):
    """Ranked pairs, as they were compared."""

    subjects: np.ndarray  # [pair, channel, point]
    others: np.ndarray
    labels: Sequence[str]
    other_labels: Sequence[str]
    distances: np.ndarray
    channels: Sequence[str]
    normalized: bool


class Signals(NamedTuple):
    """Where the subjects lie, and after them their neighbours."""

    values: Sequence[np.ndarray]
    names: Sequence[Any]
    owners: Sequence[int]
    starts: Sequence[int]


def member_label(name: Any, place: Any) -> str:
    """From Arrow's scalars for an id and, for a window, its start or time."""
    if place is None:
        return plain(name, 30)
    return f"{plain(name, 20)} at {plain(str(place).removesuffix('+00:00'), 19)}"


def _draw_pair(axes: Any, drawn: Drawn, number: int, raised: float = 0.0) -> None:
    """Channels lie end to end."""
    length = drawn.subjects.shape[-1]
    for channel, (subject, other) in enumerate(
        zip(drawn.subjects[number], drawn.others[number], strict=True)
    ):
        points = np.arange(length) + channel * length
        label, other_label = (None, None) if channel else (drawn.labels[number], drawn.other_labels[number])
        axes.plot(points, subject + raised, color=f"C{number}", linewidth=1.6, label=label)
        axes.plot(points, other + raised, color="0.2", linewidth=0.8, label=other_label)
        if channel:
            axes.axvline(points[0] - 0.5, color="0.85", linewidth=0.8)
    if drawn.channels:
        axes.set_xticks(
            (np.arange(len(drawn.channels)) + 0.5) * length, [plain(one, 12) for one in drawn.channels]
        )
    else:
        axes.set_xlabel("point")
    axes.margins(x=0)


def _draw_grid(panels: Sequence[Any], drawn: Drawn) -> None:
    for number, axes in enumerate(panels):
        if number >= len(drawn.distances):
            axes.set_axis_off()
            continue
        _draw_pair(axes, drawn, number)
        axes.set_title(f"{number + 1}: distance {drawn.distances[number]:.3g}", fontsize="medium", loc="left")
        low, high = axes.get_ylim()
        axes.set_ylim(low, high + (high - low) * 0.3)  # room for the legend
        axes.legend(fontsize="x-small", frameon=False, loc="upper left")
        if number % _ABREAST == 0:
            axes.set_ylabel(value_unit(drawn.normalized))


def _grid(count: int) -> tuple[int, int]:
    return max(1, -(-count // _ABREAST)), max(1, min(count, _ABREAST))


def draw_pairs(drawn: Drawn, given: Any) -> Any:
    """A panel for each pair, or all of them one below the other in the one axes that is given."""
    count = len(drawn.distances)
    if given is None:
        rows, columns = _grid(count)
        figure, panels = new_figure(rows, columns, size=(10, 2.8 * rows), squeeze=False)
        _draw_grid(panels.ravel(), drawn)
        return figure
    panels = list(np.ravel(given))
    if not all(hasattr(one, "plot") for one in panels) or 1 != len(panels) < count or not panels:
        raise InputError(
            f"ax must be one Matplotlib axes, or one for each of {count} pairs, not {given!r:.60}"
        )
    if len(panels) >= count:
        _draw_grid(panels, drawn)
        return panels[0].figure
    (axes,) = panels
    height = 1.1 * np.ptp([drawn.subjects, drawn.others]) or 1.0
    for number in range(count):
        _draw_pair(axes, drawn, number, -number * height)
    names = zip(drawn.labels, drawn.other_labels, drawn.distances, strict=True)
    levels = drawn.subjects.mean(axis=(1, 2)) - np.arange(count) * height
    axes.set_yticks(
        levels, [f"{one}\n{other} ({distance:.3g})" for one, other, distance in names], fontsize="x-small"
    )
    return axes.figure


def draw_discords(drawn: Drawn, signals: Signals, given: Any) -> Any:
    """The signals with each discord and its neighbour marked and, in a figure of our own, the pairs below."""
    count = len(drawn.distances)
    if given is None:
        rows, columns = _grid(count)
        heights = [max(1, 0.3 * len(signals.values)), *[1] * rows]
        figure, panels = new_figure(
            rows + 1, columns, size=(10, 2.7 * sum(heights)), squeeze=False, height_ratios=heights
        )
        for one in panels[0]:
            one.remove()
        axes = figure.add_subplot(panels[1, 0].get_gridspec()[0, :])
        _draw_grid(panels[1:].ravel(), drawn)
    else:
        figure, (axes,), *_ = Panels.of((), given)
    lanes = draw_lanes(axes, signals.values, signals.names)
    for at, (owner, start) in reversed(list(enumerate(zip(signals.owners, signals.starts, strict=True)))):
        number = at % count
        is_discord = at < count
        points = np.arange(start, start + drawn.subjects.shape[-1])
        axes.plot(points, lanes[owner][points], color=f"C{number}" if is_discord else "0.2", linewidth=1.2)
        edge = np.nanmax(lanes[owner]) if is_discord else np.nanmin(lanes[owner])
        style = {"va": "bottom", "weight": "bold"} if is_discord else {"va": "top", "fontsize": "small"}
        text = str(number + 1) if is_discord else f"({number + 1})"
        axes.annotate(text, (points.mean(), edge), ha="center", color=f"C{number}", **style)
    axes.set_title("discords, with their nearest neighbours in brackets", fontsize="medium", loc="left")
    axes.set_xlabel("point")
    unit = plain(drawn.channels[0]) if drawn.channels else "value"
    axes.set_ylabel(unit if len(lanes) == 1 or drawn.channels else "signal")
    axes.margins(x=0, y=0.15)
    return figure


def draw_profile(distances: np.ndarray, breaks: np.ndarray, name_at: Callable[[int], Any], given: Any) -> Any:
    """The windows side by side. Those at `breaks` do not follow on the one before."""
    figure, (axes,), *_ = Panels.of((), given)
    if len(distances) <= 4 * _PROFILE_BINS:
        axes.plot(
            np.insert(np.arange(len(distances)), breaks, 0),
            np.insert(distances, breaks, np.nan),
            linewidth=0.8,
        )
    else:
        starts = np.linspace(0, len(distances), _PROFILE_BINS, endpoint=False).astype(np.int64)
        least, most = np.minimum.reduceat(distances, starts), np.maximum.reduceat(distances, starts)
        axes.fill_between(starts, least, most, color="C0", linewidth=0.8)
    for first in [0, *breaks.tolist()] if 0 < len(breaks) < _MOST_NAMED else []:
        axes.axvline(first, color="0.85", linewidth=0.8)
        name = plain(name_at(first), 16)
        axes.annotate(
            name, (first, 1), (2, 2), xycoords=axes.get_xaxis_transform(), textcoords="offset points"
        )
    axes.set(xlabel="window", ylabel="distance to the nearest")
    axes.set_ylim(bottom=0)
    axes.margins(x=0)
    return figure


def draw_distances(distances: np.ndarray, given: Any) -> Any:
    figure, (axes,), *_ = Panels.of((), given)
    axes.hist(distances, np.linspace(0, distances.max(initial=0) or 1, 61))
    axes.set(xlabel="distance to the nearest", ylabel="series")
    return figure
