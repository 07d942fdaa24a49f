"""Plots of mining: pairs of motifs or discords, their places in the signals, and the matrix profile."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from distindex.plots.figure import Panels, given_axes, new_figure, one_axes, value_unit, wrapped
from distindex.plots.labels import LabelColumns, signal_labels
from distindex.plots.timeline import (
    LANE_INCHES,
    Timeline,
    WindowMark,
    draw_decimated,
    draw_timeline,
    format_time_axis,
    time_positions,
)

_PAIRS_PER_ROW = 3
_WIDTH = 11
#: How many characters fit above a pair's panel.
NAME_WIDTH = 56
#: A profile has a line for each signal if there are no more than this.
_MOST_LINES = 10
_OTHER_COLOR = "0.2"


class RankedPairs(NamedTuple):
    """Ranked pairs of a subject and its neighbour."""

    subjects: np.ndarray  # [pair, channel, point]
    others: np.ndarray
    labels: Sequence[str]
    other_labels: Sequence[str]
    distances: np.ndarray
    channels: Sequence[str]
    normalized: bool | str

    @property
    def depth(self) -> int:
        """How many panels a pair takes."""
        return len(self.channels) or 1

    def heading(self, number: int) -> str:
        return f"{number + 1}: distance {self.distances[number]:.3g}"


class PairPositions(NamedTuple):
    """The signal and start of every subject, followed by those of their neighbours."""

    timeline: Timeline
    signals: Sequence[int]
    starts: Sequence[int]
    in_lanes: bool

    @property
    def height(self) -> float:
        """The height of one channel's panel, in inches."""
        return max(1.8, 1.3 * LANE_INCHES * len(self.timeline.signals) if self.in_lanes else 0)


def draw_pairs(pairs: RankedPairs, ax: Any) -> Any:
    """Draw each subject over its neighbour. `ax` has panels for each pair, or one stack that all share."""
    count = len(pairs.distances)
    depth = pairs.depth
    if ax is None:
        figure, _, stacks = _pairs_figure(pairs)
        _draw_separately(figure, stacks, pairs)
        return figure
    each = f"one for each of {depth} channels" if depth > 1 else "one"
    wanted = f"Matplotlib axes: {each}, or {count * depth} to draw the pairs apart"
    # More are taken too, since the caller cannot know that there would be fewer pairs than it asked for.
    enough = range(count * depth, max(count * depth, np.size(ax)) + 1)
    figure, axes = given_axes(ax, [depth, *enough], wanted)
    if len(axes) < count * depth:
        _draw_side_by_side(Panels(figure, axes, pairs.channels, owns_figure=False), pairs)
    else:
        _draw_separately(figure, [axes[at : at + depth] for at in range(0, count * depth, depth)], pairs)
    return figure


def draw_on_signals(pairs: RankedPairs, positions: PairPositions, title: str, ax: Any) -> Any:
    """Draw the signals, with each subject and its neighbour marked."""
    panels = Panels.of(pairs.channels, ax, positions.height)
    _draw_positions(panels, pairs, positions, title)
    panels.add_legend("rank: subject (distance)", beside=True)
    return panels.figure


def draw_both(pairs: RankedPairs, positions: PairPositions, title: str) -> Any:
    """Draw the marked signals above the pairs, in a new figure."""
    figure, top, stacks = _pairs_figure(pairs, positions.height)
    _draw_positions(Panels(figure, top, pairs.channels, owns_figure=False), pairs, positions, title)
    _draw_separately(figure, stacks, pairs)
    return figure


def draw_profile(distances: np.ndarray, windows: LabelColumns, ax: Any) -> Any:
    """Draw the matrix profile: each window's distance at its start. Windows come by signal, then by time."""
    panels = Panels.of((), ax)
    if not len(distances):
        return panels.say_empty("no subject has a neighbour")
    (axes,) = panels.axes
    x_label = format_time_axis(axes, None if windows.times is None else windows.times.type)
    x = time_positions(windows.starts if windows.times is None else windows.times)
    begins = np.diff(x) <= 0
    if windows.ids is not None:
        begins |= np.diff(windows.ids.dictionary_encode().indices.to_numpy()) != 0
    runs = np.split(np.arange(len(x)), np.flatnonzero(begins) + 1)
    if len(runs) > _MOST_LINES:
        label = f"{len(runs):,} signals"
        axes.plot(x, distances, ".", markersize=2, alpha=0.4, rasterized=True, label=label)
    else:
        names = signal_labels(windows.take([run[0] for run in runs])) if len(runs) > 1 else [""]
        for number, (run, name) in enumerate(zip(runs, names, strict=True)):
            style = {"color": f"C{number}", "linewidth": 0.8, "alpha": 0.8, "label": name}
            draw_decimated(axes, distances[run], x[run].take, **style)
    axes.set_ylim(bottom=0)
    panels.label(x_label, "distance to the nearest")
    panels.add_legend("")
    return panels.figure


def draw_distances(distances: np.ndarray, ax: Any) -> Any:
    """Draw a histogram of each series' distance to its nearest neighbour."""
    figure, axes = one_axes(ax)
    axes.hist(distances, np.linspace(0, distances.max(initial=0) or 1, 61))
    axes.locator_params(axis="y", integer=True)
    axes.set(xlabel="distance to the nearest", ylabel="series")
    return figure


def _pairs_figure(pairs: RankedPairs, above: float = 0.0) -> tuple[Any, list[Any], list[list[Any]]]:
    """Return a new figure, a stack of panels across its top, and a stack for each pair.

    The top panels are `above` inches high each, and there are none if that is 0.
    """
    count = len(pairs.distances)
    columns = min(count, _PAIRS_PER_ROW)
    heights = [pairs.depth * above] if above else []
    heights += [max(1.8, 1.1 * pairs.depth)] * -(-count // columns)
    figure, unused = new_figure(size=(_WIDTH, sum(heights) + 1.1 * len(heights)))
    unused.remove()
    grid = figure.add_gridspec(len(heights), columns, height_ratios=heights)
    cells = [grid[0, :]] if above else []
    cells += [grid[bool(above) + number // columns, number % columns] for number in range(count)]
    stacks = [
        list(cell.subgridspec(pairs.depth, 1).subplots(sharex=True, squeeze=False)[:, 0]) for cell in cells
    ]
    return (figure, stacks[0], stacks[1:]) if above else (figure, [], stacks)


def _draw_separately(figure: Any, stacks: Sequence[Sequence[Any]], pairs: RankedPairs) -> None:
    """Draw each pair in its own stack of panels, under a legend."""
    for number, stack in enumerate(stacks):
        legend = stack[0].legend(
            _draw_pair(stack, pairs, number),
            [wrapped(names[number], stack[0], "x-small") for names in (pairs.labels, pairs.other_labels)],
            title=pairs.heading(number),
            loc="lower left",
            bbox_to_anchor=(0, 1),
            alignment="left",
            fontsize="x-small",
            frameon=False,
            borderaxespad=0,
            handlelength=1,
        )
        legend.get_title().set_fontsize("small")
        Panels(figure, list(stack), pairs.channels, owns_figure=False).label(
            "point", value_unit(pairs.normalized)
        )


def _draw_side_by_side(panels: Panels, pairs: RankedPairs) -> None:
    """Draw all the pairs side by side in the same panels."""
    length = pairs.subjects.shape[-1]
    offsets = np.arange(len(pairs.distances)) * (length + max(1, length // 10))
    for number, offset in enumerate(offsets):
        _draw_pair(panels.axes, pairs, number, offset)
    names = [
        "\n".join([pairs.heading(number), *pairs.labels[number].split(", "), "and", *other.split(", ")])
        for number, other in enumerate(pairs.other_labels)
    ]
    for axes in panels.axes:
        axes.set_xticks([])
    panels.axes[-1].set_xticks(offsets + length / 2, names, fontsize="x-small")
    panels.label("", value_unit(pairs.normalized))


def _draw_pair(panels: Sequence[Any], pairs: RankedPairs, number: int, offset: int = 0) -> list[Any]:
    """Draw one pair with a panel for each channel, and return the last panel's two lines."""
    points = offset + np.arange(pairs.subjects.shape[-1])
    for axes, subject, other in zip(panels, pairs.subjects[number], pairs.others[number], strict=True):
        lines = [
            *axes.plot(points, subject, color=f"C{number}", linewidth=1.8, label=pairs.labels[number]),
            *axes.plot(points, other, color=_OTHER_COLOR, linewidth=0.8, label=pairs.other_labels[number]),
        ]
    return lines


def _draw_positions(panels: Panels, pairs: RankedPairs, positions: PairPositions, title: str) -> None:
    count = len(pairs.distances)
    marks = []
    for at, (signal, start) in enumerate(zip(positions.signals, positions.starts, strict=True)):
        number = at % count
        if at < count:
            label = f"{number + 1}: {pairs.labels[number]} ({pairs.distances[number]:.3g})"
            marks.append(WindowMark(signal, start, f"C{number}", f"{number + 1}", label))
        else:
            marks.append(WindowMark(signal, start, _OTHER_COLOR, f"({number + 1})", is_below=True))
    # A neighbour may overlap a subject, which must then lie on top.
    draw_timeline(panels, positions.timeline, marks[count:] + marks[:count], positions.in_lanes)
    panels.axes[0].set_title(title, fontsize="medium", loc="left")
