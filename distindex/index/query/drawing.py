"""Fetching what plots show of some hits, and the three plots of a search. Only a plot imports this."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.arrays import offsets_of
from distindex.index.format.entries import IndexSettings
from distindex.index.hits import Hits
from distindex.index.query.coordinator import Coordinator
from distindex.index.query.lookup import Naming, describe
from distindex.index.query.stretches import locate, read_stretches
from distindex.index.query.surroundings import Moments, channel_names, compared_channels, read_around
from distindex.index.where.filter import START, START_TIME
from distindex.limits import one_of
from distindex.plots.figure import Panels
from distindex.plots.labels import LabelColumns, series_labels, signal_labels
from distindex.plots.search import LEGEND, Extent, Trace, draw_alignment, draw_overlay
from distindex.plots.timeline import LANE_INCHES, Timeline, WindowMark, draw_timeline
from distindex.search.distances import Normalization, prepared
from distindex.search.measure import Measure


class MatchedSignals(NamedTuple):
    """Where some windows are in their signals, which are numbered in the order in which they first come."""

    owners: list[int]  # for each window, its signal
    starts: list[int]  # and where it starts in the whole of that


def is_original(units: Any) -> bool:
    return one_of("units", units, ("compared", "original")) == "original"


def by_channel(values: np.ndarray, settings: IndexSettings, normalize: Normalization) -> np.ndarray:
    """Reshape raw series to ``[series, channel, point]``, and normalise them."""
    channels = values.shape[1] if settings.layout.channels else 1
    return prepared(values, normalize).reshape(len(values), channels, values.shape[-1])


def members(naming: Naming, column: Callable[[str], pa.Array]) -> LabelColumns:
    """Gather the columns that name some series or windows. `column` takes a stored column's name."""
    layout = naming.layout
    # The columns that only cut time say no more than a window's time does.
    kept = {name: column(name) for name in layout.schema.names[1:] if name not in naming.across}
    ids = column("id") if naming.shows_ids else None
    if not layout.windowed:
        return LabelColumns(ids, None, None, kept)
    return LabelColumns(ids, column(START), None if layout.time_type is None else column(START_TIME), kept)


def members_of(coordinator: Coordinator, hits: Hits) -> LabelColumns:
    """Return the `members` of at least one hit."""
    return members(Naming.of(coordinator.manifest), lambda name: hits.columns([name])[0])


def timeline_of(coordinator: Coordinator, hits: Hits, length: int) -> tuple[Timeline, MatchedSignals]:
    """Fetch the whole signals of at least one window, with their names and times."""
    layout = coordinator.settings.layout
    starts, begins, ends = locate(coordinator, hits.matches)
    numbers = {begin: at for at, begin in enumerate(dict.fromkeys(begins.tolist()))}
    owners = [numbers[begin] for begin in begins.tolist()]
    firsts = [owners.index(number) for number in numbers.values()]
    values, times, filled = read_stretches(coordinator, begins[firsts], ends[firsts])
    edges = offsets_of((ends - begins)[firsts])

    def times_of(signal: int, points: np.ndarray) -> pa.Array:
        assert times is not None
        return layout.time_array(times[edges[signal] + points])

    signals = Timeline(
        np.split(values.T, edges[1:-1], axis=1),
        signal_labels(members_of(coordinator, hits).take(firsts)),
        layout.time_type,
        times_of,
        length,
        np.split(filled.T, edges[1:-1], axis=1),
    )
    return signals, MatchedSignals(owners, (starts - begins).tolist())


class SearchPlot:
    """The plots of one query and some of its matches, which have the ranks from `first_rank` on.

    `query` has only the compared channels. If it is stored, `origin` has its place as a match does.
    """

    def __init__(
        self,
        coordinator: Coordinator,
        measure: Measure,
        query: np.ndarray,
        origin: np.ndarray | None,
        hits: Hits,
        first_rank: int = 1,
    ):
        self._coordinator = coordinator
        self._layout = coordinator.settings.layout
        self._measure = measure
        self._query = np.atleast_2d(query)
        self._length = query.shape[-1]
        self._is_stored = origin is not None
        #: The query if it is stored, and then its matches; and a label for each.
        self._stored = hits if origin is None else Hits.join([describe(coordinator, origin), hits])
        names = series_labels(members_of(coordinator, self._stored)) if self._stored else []
        pairs = enumerate(zip(names[self._is_stored :], hits.matches["distance"], strict=True), first_rank)
        self._labels = [f"query: {name}" for name in names[: self._is_stored]]
        self._labels += [f"{rank}: {name} ({distance:.3g})" for rank, (name, distance) in pairs]

    def _traces(self, before: int = 0, after: int = 0) -> list[Trace]:
        """Return the query and then the matches in their own units, with the points around them."""
        traces = []
        if not self._is_stored:
            unfilled = np.zeros(self._query.shape, np.bool_)
            traces.append(Trace("query", np.arange(self._length), self._query, unfilled))
        if not self._stored:
            return traces
        channels = compared_channels(self._measure, self._layout)
        around = read_around(self._coordinator, self._stored.matches, -before, self._length + after)
        edges = offsets_of(np.bincount(around.owners))
        for label, own in zip(self._labels, map(slice, edges[:-1], edges[1:]), strict=True):
            values, times, filled = around.points.take(own)
            traces.append(Trace(label, around.offsets[own], values.T[channels], filled.T[channels], times))
        return traces

    def _normalised(self, trace: Trace, normalize: Normalization) -> Trace:
        """Normalise all of a trace as its window was: over the points that the query has."""
        window = trace.values[None, :, -trace.offsets[0] : self._length - trace.offsets[0]]
        moments = Moments.of(window, ~np.isnan(self._query)[None])
        return trace._replace(values=moments.normalised(trace.values[None], normalize)[0])

    def overlay(self, ax: Any, original: bool, before: int, after: int) -> Any:
        normalize = False if original else self._measure.normalize
        traces = [self._normalised(one, normalize) for one in self._traces(before, after)]
        panels = Panels.of(channel_names(self._measure, self._layout), ax)
        return draw_overlay(
            panels, traces, Extent(before, self._length, after, self._layout.time_type), normalize
        )

    def alignment(self, ax: Any, original: bool) -> Any:
        """The points are paired as they were compared, whatever the units that they are shown in."""
        traces = self._traces()
        pairs = self._measure.path(*(self._normalised(one, self._measure.normalize).values for one in traces))
        normalize = False if original else self._measure.normalize
        query, match = (self._normalised(one, normalize) for one in traces)
        panels = Panels.of(channel_names(self._measure, self._layout), ax)
        return draw_alignment(panels, query, match, pairs, normalize)

    def timeline(self, ax: Any, original: bool, before: int, after: int) -> Any:
        """All the channels are shown, whichever were compared."""
        if not self._stored:
            return Panels.of(self._layout.channels, ax).say_empty("no matches")
        signals, found = timeline_of(self._coordinator, self._stored, self._length)
        styles = [("black", "query")] * self._is_stored
        styles += [(f"C{at}", str(at + 1)) for at in range(len(self._stored) - self._is_stored)]
        marks = [
            WindowMark(signal, start, color, tag, label, before=before, after=after)
            for signal, start, (color, tag), label in zip(*found, styles, self._labels, strict=True)
        ]
        panels = Panels.of(self._layout.channels, ax, 0 if original else LANE_INCHES * len(signals.signals))
        draw_timeline(panels, signals, marks, in_lanes=not original)
        panels.add_legend(LEGEND, beside=True)
        return panels.figure
