"""Draw anomalous events: each on its signal above the score, and over the window it was compared with."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distindex.plots.figure import Panels, given_axes, new_figure, safe_label, value_unit, wrapped
from distindex.plots.timeline import Timeline, draw_decimated, draw_line, format_time_axis

_EVENT_COLOR = "C3"
_SCORE_COLOR = "C0"
_ROW_INCHES = 2.4


class ScoredSignal(NamedTuple):
    """The one signal of a timeline in one channel, with the score of each point and the start of an event."""

    timeline: Timeline
    values: np.ndarray
    scores: np.ndarray  # NaN for none
    start: int


class DrawnEvent(NamedTuple):
    name: str
    other_name: str
    channel: str | None
    score: float
    pair: np.ndarray  # its window and the other one, as they were compared
    signal: ScoredSignal | None  # None for a whole series


def draw_events(events: Sequence[DrawnEvent], normalize: bool | str, ax: Any) -> Any:
    """Give each event a row of a new figure, or one of the axes `ax` for as far as those go."""
    if ax is not None:
        figure, given = given_axes(ax, [np.size(ax) or 1], "Matplotlib axes, one for each event")
        rows = [[axes] for axes in given]
    elif events:
        widths = [1] if events[0].signal is None else [5, 2]
        size = (10, _ROW_INCHES * len(events) + 0.4)
        figure, rows = new_figure(len(events), len(widths), size=size, squeeze=False, width_ratios=widths)
    if not events:
        return Panels.of(() if ax is None else [""] * np.size(ax), ax).say_empty("no anomalies")
    for rank, (event, row) in enumerate(zip(events, rows, strict=False), 1):
        row[0].set_title(f"{rank}: {event.name}, score {event.score:.3g}", loc="left", fontsize="medium")
        channel = None if event.channel is None else safe_label(event.channel, 16)
        if event.signal is not None:
            _draw_signal(row[0], event.signal, channel or "value")
        if event.signal is None or len(row) > 1:
            _draw_pair(row[-1], event, channel or value_unit(normalize))
    return figure


def _draw_signal(axes: Any, signal: ScoredSignal, unit: str) -> None:
    """The values take the upper two thirds of the axes, and the score the rest, on an axis of its own."""
    x_of = partial(signal.timeline.x_of, 0)
    axes.set(xlabel=format_time_axis(axes, signal.timeline.time_type), ylabel=unit)
    values = signal.values.astype(np.float64)
    draw_decimated(axes, values, x_of, color="0.6", linewidth=0.7)
    window = np.arange(signal.start, signal.start + signal.timeline.length)
    x = x_of(window)
    axes.axvspan(x[0], x[-1], color=_EVENT_COLOR, alpha=0.15)
    draw_line(axes, x, values[window], color=_EVENT_COLOR, linewidth=1)
    low, high = axes.get_ylim()
    axes.set_yticks([tick for tick in axes.get_yticks() if low <= tick <= high])
    axes.set_ylim(low - (high - low) / 2, high)
    below = axes.twinx()
    draw_decimated(below, signal.scores, x_of, color=_SCORE_COLOR, linewidth=1)
    top = float(np.nanmax(signal.scores, initial=1.0))
    below.set_ylim(0, 3.3 * top)
    below.set_yticks([0, top], ["0", f"{top:.3g}"], color=_SCORE_COLOR)
    below.set_ylabel("score", color=_SCORE_COLOR, loc="bottom")
    for one in (axes, below):
        one.margins(x=0)


def _draw_pair(axes: Any, event: DrawnEvent, unit: str) -> None:
    own, other = event.pair
    axes.plot(
        other, color="0.5", linewidth=1, label=wrapped(f"compared with {event.other_name}", axes, "x-small")
    )
    axes.plot(own, color=_EVENT_COLOR, linewidth=1)
    axes.set(xlabel="point", ylabel=unit)
    axes.margins(x=0)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, fontsize="x-small", borderaxespad=0)
