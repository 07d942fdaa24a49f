"""Fetching what plots show of some hits, and the three plots of a search. Only a plot imports this."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.index.format.bundles import ORIGIN
from distindex.index.format.entries import IndexSettings
from distindex.index.hits import Hits
from distindex.index.query.coordinator import Coordinator
from distindex.index.query.lookup import Naming, describe, fetch_rows, fetch_spans, find_rows, matched_series
from distindex.index.where.filter import START, START_TIME
from distindex.limits import one_of
from distindex.plots.figure import Panels
from distindex.plots.labels import LabelColumns, series_labels, signal_labels
from distindex.plots.search import LEGEND, draw_alignment, draw_overlay
from distindex.plots.timeline import LANE_INCHES, Timeline, WindowMark, draw_timeline
from distindex.search.candidates import MATCH
from distindex.search.distances import prepared
from distindex.search.measure import Measure


class MatchedSignals(NamedTuple):
    """The signals that some windows are in, in the order in which they first come."""

    signals: list[np.ndarray]  # (points,) or (points, channels)
    owners: list[int]  # for each window, its signal
    starts: list[int]  # and where it starts in the whole of that
    #: Each signal's first point: its position if signals run across parts, and else its shard and address.
    origins: list[tuple[int, ...]]


def _matched_signals(coordinator: Coordinator, hits: Hits) -> MatchedSignals:
    """Fetch the whole signals of a few windows, through all the partitions that they run across."""
    if not hits:
        return MatchedSignals([], [], [], [])
    return (_across_parts if coordinator.manifest.is_chained else _in_rows)(coordinator, hits)


def _across_parts(coordinator: Coordinator, hits: Hits) -> MatchedSignals:
    joined = coordinator.chains()
    chains = joined.chains
    parts, positions = joined.locate(hits.matches["shard"], hits.matches["address"])
    begins = chains.positions[chains.signals.searchsorted(chains.signals[parts])]
    spans = list(zip(begins.tolist(), chains.ends[parts].tolist(), strict=True))
    distinct = list(dict.fromkeys(spans))
    signals = fetch_spans(coordinator, joined, distinct)
    origins: list[tuple[int, ...]] = [(begin,) for begin, _ in distinct]
    return MatchedSignals(signals, list(map(distinct.index, spans)), (positions - begins).tolist(), origins)


def _in_rows(coordinator: Coordinator, hits: Hits) -> MatchedSignals:
    """An id may fit several signals, but no two of those begin in one row of the source."""
    rows = hits.table()
    origins = rows.select(ORIGIN).to_pylist()
    found = [
        next(one for one in fits if one.row.select(ORIGIN).to_pylist() == [origin])
        for fits, origin in zip(find_rows(coordinator, list(rows["id"]), []), origins, strict=True)
    ]
    distinct = {(one.shard, one.number): one for one in found}
    owners = [list(distinct).index((one.shard, one.number)) for one in found]
    starts = rows[START].to_pylist()
    firsts = zip(hits.matches["shard"].tolist(), (hits.matches["address"] - starts).tolist(), strict=True)
    by_owner: dict[int, tuple[int, ...]] = dict(zip(owners, firsts, strict=True))
    return MatchedSignals(
        fetch_rows(coordinator, list(distinct.values())), owners, starts, list(by_owner.values())
    )


def _times_in(coordinator: Coordinator, found: MatchedSignals, signal: int, points: np.ndarray) -> pa.Array:
    """Fetch the times of some points of one of the signals, as those of the windows that start there."""
    matches = np.zeros(len(points), MATCH)
    if coordinator.manifest.is_chained:
        joined = coordinator.chains()
        chains = joined.chains
        positions = found.origins[signal][0] + points
        parts = chains.parts_at(positions)
        matches["shard"] = joined.shards[chains.bundles[parts]]
        matches["address"] = chains.addresses[parts] + positions - chains.positions[parts]
    else:
        matches["shard"], address = found.origins[signal]
        matches["address"] = address + points
    return describe(coordinator, matches).columns([START_TIME])[0]


def is_original(units: Any) -> bool:
    return one_of("units", units, ("compared", "original")) == "original"


def by_channel(values: np.ndarray, settings: IndexSettings, normalize: bool | str) -> np.ndarray:
    """Reshape raw series to ``[series, channel, point]``, and normalise them: True, False or "mean"."""
    channels = values.shape[1] if settings.layout.channels else 1
    shown = prepared(values, normalize is True).reshape(len(values), channels, values.shape[-1])
    return shown - shown.mean(axis=2, keepdims=True) if normalize == "mean" else shown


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
    """Fetch the signals of at least one window, with their names and times."""
    found = _matched_signals(coordinator, hits)
    firsts = [found.owners.index(number) for number in range(len(found.signals))]
    signals = Timeline(
        [np.atleast_2d(signal.T) for signal in found.signals],
        signal_labels(members_of(coordinator, hits).take(firsts)),
        coordinator.settings.layout.time_type,
        partial(_times_in, coordinator, found),
        length,
    )
    return signals, found


def _labels(coordinator: Coordinator, hits: Hits, first_rank: int = 1) -> list[str]:
    names = series_labels(members_of(coordinator, hits)) if hits else []
    pairs = enumerate(zip(names, hits.matches["distance"], strict=True), first_rank)
    return [f"{rank}: {name} ({distance:.3g})" for rank, (name, distance) in pairs]


def _after_query(coordinator: Coordinator, hits: Hits, query: np.ndarray) -> np.ndarray:
    return np.concatenate([query[None], matched_series(coordinator, hits.matches, query.shape[-1])])


def overlay(coordinator: Coordinator, hits: Hits, query: np.ndarray, ax: Any, original: bool) -> Any:
    settings = coordinator.settings
    normalize = settings.normalize and not original
    shown = by_channel(_after_query(coordinator, hits, query), settings, normalize)
    labels = _labels(coordinator, hits)
    return draw_overlay(Panels.of(settings.layout.channels, ax), shown[0], shown[1:], labels, normalize)


def alignment(
    coordinator: Coordinator,
    hit: Hits,
    query: np.ndarray,
    ax: Any,
    original: bool,
    rank: int,
    measure: Measure,
) -> Any:
    """The points are paired as they were compared, whatever the units that they are shown in."""
    settings = coordinator.settings
    normalize = settings.normalize and not original
    raw = _after_query(coordinator, hit, query)
    compared = by_channel(raw, settings, measure.normalize)
    pairs = measure.path(compared[0], compared[1])
    asked, found = by_channel(raw, settings, normalize)
    (label,) = _labels(coordinator, hit, rank)
    return draw_alignment(Panels.of(settings.layout.channels, ax), asked, found, pairs, label, normalize)


def timeline(coordinator: Coordinator, hits: Hits, length: int, ax: Any, original: bool) -> Any:
    channels = coordinator.settings.layout.channels
    if not hits:
        return Panels.of(channels, ax).say_empty("no matches")
    signals, found = timeline_of(coordinator, hits, length)
    marks = [
        WindowMark(found.owners[at], found.starts[at], f"C{at}", str(at + 1), label)
        for at, label in enumerate(_labels(coordinator, hits))
    ]
    panels = Panels.of(channels, ax, 0 if original else LANE_INCHES * len(found.signals))
    draw_timeline(panels, signals, marks, in_lanes=not original)
    panels.add_legend(LEGEND, beside=True)
    return panels.figure
