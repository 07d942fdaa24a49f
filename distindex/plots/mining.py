"""Pairs laid over each other or marked on their signals, and the distances of a self-join."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from distindex.plots.axis import draw_run, positions, set_up_times
from distindex.plots.figure import given_axes, new_figure, one_axes
from distindex.plots.naming import Members, signal_names
from distindex.plots.panels import Panels, value_unit
from distindex.plots.timeline import LANE_INCHES, Mark, Timeline, draw_timeline

_ABREAST = 3
_WIDTH = 11
#: How many characters fit above a pair's panel.
NAME_WIDTH = 56
#: A profile has a line for each signal if there are no more than this.
_MOST_LINES = 10
_OTHER_COLOR = "0.2"


class Pairs(NamedTuple):
    """Ranked pairs of a subject and its neighbour."""

    subjects: np.ndarray  # [pair, channel, point]
    others: np.ndarray
    labels: Sequence[str]
    other_labels: Sequence[str]
    distances: np.ndarray
    channels: Sequence[str]
    normalized: bool

    @property
    def depth(self) -> int:
        """How many panels a pair takes."""
        return len(self.channels) or 1

    def heading(self, number: int) -> str:
        return f"{number + 1}: distance {self.distances[number]:.3g}"


class Placed(NamedTuple):
    """Where the subjects lie, and after them their neighbours."""

    timeline: Timeline
    signals: Sequence[int]
    starts: Sequence[int]
    in_lanes: bool

    @property
    def height(self) -> float:
        """Of one channel's panel, in inches."""
        return max(1.8, 1.3 * LANE_INCHES * len(self.timeline.signals) if self.in_lanes else 0)


def _draw_pair(panels: Sequence[Any], pairs: Pairs, number: int, offset: int = 0) -> list[Any]:
    """In a panel for each channel. Gives the two lines of the last."""
    points = offset + np.arange(pairs.subjects.shape[-1])
    for axes, subject, other in zip(panels, pairs.subjects[number], pairs.others[number], strict=True):
        lines = [
            *axes.plot(points, subject, color=f"C{number}", linewidth=1.8, label=pairs.labels[number]),
            *axes.plot(points, other, color=_OTHER_COLOR, linewidth=0.8, label=pairs.other_labels[number]),
        ]
    return lines


def _draw_apart(figure: Any, stacks: Sequence[Sequence[Any]], pairs: Pairs) -> None:
    """Each pair in its own stack of panels, under its names."""
    for number, stack in enumerate(stacks):
        legend = stack[0].legend(
            handles=_draw_pair(stack, pairs, number),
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
        Panels(figure, list(stack), pairs.channels, is_own=False).label("point", value_unit(pairs.normalized))


def _draw_abreast(panels: Panels, pairs: Pairs) -> None:
    """All the pairs side by side in the same panels."""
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


def _own_figure(pairs: Pairs, above: float = 0.0) -> tuple[Any, list[Any], list[list[Any]]]:
    """With a stack of panels for each pair and, if they are so many inches high, one across the top."""
    count = len(pairs.distances)
    columns = min(count, _ABREAST)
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


def draw_pairs(pairs: Pairs, given: Any) -> Any:
    """`given` has panels for each pair, or just one stack of them that all the pairs share."""
    count = len(pairs.distances)
    depth = pairs.depth
    if given is None:
        figure, _, stacks = _own_figure(pairs)
        _draw_apart(figure, stacks, pairs)
        return figure
    each = f"one for each of {depth} channels" if depth > 1 else "one"
    wanted = f"Matplotlib axes: {each}, or {count * depth} to draw the pairs apart"
    # More are taken too, since the caller cannot know that there would be fewer pairs than it asked for.
    enough = range(count * depth, max(count * depth, np.size(given)) + 1)
    figure, axes = given_axes(given, [depth, *enough], wanted)
    if len(axes) < count * depth:
        _draw_abreast(Panels(figure, axes, pairs.channels, is_own=False), pairs)
    else:
        _draw_apart(figure, [axes[at : at + depth] for at in range(0, count * depth, depth)], pairs)
    return figure


def _draw_placed(panels: Panels, pairs: Pairs, placed: Placed, title: str) -> None:
    count = len(pairs.distances)
    marks = []
    for at, (signal, start) in enumerate(zip(placed.signals, placed.starts, strict=True)):
        number = at % count
        if at < count:
            label = f"{number + 1}: {pairs.labels[number]} ({pairs.distances[number]:.3g})"
            marks.append(Mark(signal, start, f"C{number}", f"{number + 1}", label))
        else:
            marks.append(Mark(signal, start, _OTHER_COLOR, f"({number + 1})", is_below=True))
    # A neighbour may overlap a subject, which must then lie on top.
    draw_timeline(panels, placed.timeline, marks[count:] + marks[:count], placed.in_lanes)
    panels.axes[0].set_title(title, fontsize="medium", loc="left")


def draw_on_signals(pairs: Pairs, placed: Placed, title: str, given: Any) -> Any:
    """The signals, with each subject and its neighbour marked."""
    panels = Panels.of(pairs.channels, given, placed.height)
    _draw_placed(panels, pairs, placed, title)
    panels.add_legend("rank: subject (distance)", beside=True)
    return panels.figure


def draw_both(pairs: Pairs, placed: Placed, title: str) -> Any:
    """What `draw_on_signals` draws, above the pairs."""
    figure, top, stacks = _own_figure(pairs, placed.height)
    _draw_placed(Panels(figure, top, pairs.channels, is_own=False), pairs, placed, title)
    _draw_apart(figure, stacks, pairs)
    return figure


def draw_profile(distances: np.ndarray, windows: Members, given: Any) -> Any:
    """Each window's distance at its start. They come by signal, and in the order of time within one."""
    panels = Panels.of((), given)
    if not len(distances):
        return panels.say_empty("no subject has a neighbour")
    (axes,) = panels.axes
    across = set_up_times(axes, None if windows.times is None else windows.times.type)
    x = positions(windows.starts if windows.times is None else windows.times)
    begins = np.diff(x) <= 0
    if windows.ids is not None:
        begins |= np.diff(windows.ids.dictionary_encode().indices.to_numpy()) != 0
    runs = np.split(np.arange(len(x)), np.flatnonzero(begins) + 1)
    if len(runs) > _MOST_LINES:
        label = f"{len(runs):,} signals"
        axes.plot(x, distances, ".", markersize=2, alpha=0.4, rasterized=True, label=label)
    else:
        names = signal_names(windows.take([run[0] for run in runs])) if len(runs) > 1 else [""]
        for number, (run, name) in enumerate(zip(runs, names, strict=True)):
            style = {"color": f"C{number}", "linewidth": 0.8, "alpha": 0.8, "label": name}
            draw_run(axes, distances[run], x[run].take, **style)
    axes.set_ylim(bottom=0)
    panels.label(across, "distance to the nearest")
    panels.add_legend("")
    return panels.figure


def draw_distances(distances: np.ndarray, given: Any) -> Any:
    figure, axes = one_axes(given)
    axes.hist(distances, np.linspace(0, distances.max(initial=0) or 1, 61))
    axes.locator_params(axis="y", integer=True)
    axes.set(xlabel="distance to the nearest", ylabel="series")
    return figure
