"""Hits in the terms that plots take, and the three plots of a search. Only a plot imports this."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.index.format.entries import Settings
from distindex.index.protocol.hits import Hits
from distindex.index.query.matched import Located, Naming, matched_series, matched_signals, times_in
from distindex.index.query.snapshot import Snapshot
from distindex.index.where.filter import START, START_TIME
from distindex.limits import one_of
from distindex.plots.matches import LEGEND, draw_alignment, draw_overlay
from distindex.plots.naming import Members, member_names, signal_names
from distindex.plots.panels import Panels
from distindex.plots.timeline import LANE_INCHES, Mark, Timeline, draw_timeline
from distindex.search.distances import prepared


def is_original(units: Any) -> bool:
    return one_of("units", units, ("compared", "original")) == "original"


def by_channel(values: np.ndarray, settings: Settings, normalize: bool) -> np.ndarray:
    """Raw series as [series, channel, point]."""
    shape = (len(values), settings.layout.point_values, values.shape[-1])
    return prepared(values, normalize).reshape(shape)


def members(naming: Naming, column: Callable[[str], pa.Array]) -> Members:
    """What names some series or windows, given their columns by the names under which they are stored."""
    layout = naming.layout
    # The columns that only cut time say no more than a window's time does.
    kept = {name: column(name) for name in layout.schema.names[1:] if name not in naming.across}
    ids = column("id") if naming.shows_ids else None
    if not layout.windowed:
        return Members(ids, None, None, kept)
    return Members(ids, column(START), None if layout.time_type is None else column(START_TIME), kept)


def members_of(snapshot: Snapshot, hits: Hits) -> Members:
    """Of at least one hit."""
    return members(Naming.of(snapshot.manifest), lambda name: hits.columns([name])[0])


def timeline_of(snapshot: Snapshot, hits: Hits, length: int) -> tuple[Timeline, Located]:
    """The signals that at least one window lies in."""
    found = matched_signals(snapshot, hits)
    firsts = [found.owners.index(number) for number in range(len(found.signals))]
    signals = Timeline(
        [np.atleast_2d(signal.T) for signal in found.signals],
        signal_names(members_of(snapshot, hits).take(firsts)),
        snapshot.settings.layout.time_type,
        partial(times_in, snapshot, found),
        length,
    )
    return signals, found


def _labels(snapshot: Snapshot, hits: Hits, first_rank: int = 1) -> list[str]:
    names = member_names(members_of(snapshot, hits)) if hits else []
    pairs = enumerate(zip(names, hits.matches["distance"], strict=True), first_rank)
    return [f"{rank}: {name} ({distance:.3g})" for rank, (name, distance) in pairs]


def _after_query(snapshot: Snapshot, hits: Hits, query: np.ndarray) -> np.ndarray:
    return np.concatenate([query[None], matched_series(snapshot, hits.matches, query.shape[-1])])


def overlay(snapshot: Snapshot, hits: Hits, query: np.ndarray, ax: Any, original: bool) -> Any:
    settings = snapshot.settings
    normalize = settings.normalize and not original
    shown = by_channel(_after_query(snapshot, hits, query), settings, normalize)
    labels = _labels(snapshot, hits)
    return draw_overlay(Panels.of(settings.layout.channels, ax), shown[0], shown[1:], labels, normalize)


def alignment(
    snapshot: Snapshot, hit: Hits, query: np.ndarray, ax: Any, original: bool, rank: int, radius: int
) -> Any:
    """The points are paired as they were compared, whatever the units that they are shown in."""
    from distindex.search.warping.alignment import path

    settings = snapshot.settings
    normalize = settings.normalize and not original
    raw = _after_query(snapshot, hit, query)
    compared = by_channel(raw, settings, settings.normalize)
    pairs = path(compared[0], compared[1], radius)
    asked, found = by_channel(raw, settings, normalize)
    (label,) = _labels(snapshot, hit, rank)
    return draw_alignment(Panels.of(settings.layout.channels, ax), asked, found, pairs, label, normalize)


def timeline(snapshot: Snapshot, hits: Hits, length: int, ax: Any, original: bool) -> Any:
    channels = snapshot.settings.layout.channels
    if not hits:
        return Panels.of(channels, ax).say_empty("no matches")
    signals, found = timeline_of(snapshot, hits, length)
    marks = [
        Mark(found.owners[at], found.starts[at], f"C{at}", str(at + 1), label)
        for at, label in enumerate(_labels(snapshot, hits))
    ]
    panels = Panels.of(channels, ax, 0 if original else LANE_INCHES * len(found.signals))
    draw_timeline(panels, signals, marks, in_lanes=not original)
    panels.add_legend(LEGEND, beside=True)
    return panels.figure
