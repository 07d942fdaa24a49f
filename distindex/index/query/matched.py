"""Fetching the stored values behind some hits."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distindex.index.format.manifest import Manifest
from distindex.index.format.rows import ORIGIN
from distindex.index.protocol.hits import Hits
from distindex.index.query.cost import Cost
from distindex.index.query.lookup import fetch_rows, fetch_spans, find_rows
from distindex.index.query.snapshot import Snapshot
from distindex.index.where.filter import START, START_TIME
from distindex.search.matches import MATCH
from distindex.tables import Layout


class Located(NamedTuple):
    """The signals that some windows are in, in the order in which they first come."""

    signals: list[np.ndarray]  # (points,) or (points, channels)
    owners: list[int]  # for each window, its signal
    starts: list[int]  # and where it starts in the whole of that
    #: Each signal's first point: its position if signals run across parts, and else its shard and address.
    origins: list[tuple[int, ...]]


class Naming(NamedTuple):
    """What plots need of a version to name its series and windows."""

    layout: Layout
    across: Sequence[str]
    shows_ids: bool  # false for a lone signal with no name

    @classmethod
    def of(cls, manifest: Manifest) -> "Naming":
        layout = manifest.settings.layout
        if (joined := manifest.joined) is not None:
            return cls(layout, joined.across, layout.has_ids or joined.signals > 1)
        is_named = layout.has_ids or not layout.windowed
        return cls(layout, (), is_named or sum(bundle.series for bundle in manifest.bundles) > 1)


def matched_series(snapshot: Snapshot, matches: np.ndarray, length: int) -> np.ndarray:
    """The raw series or windows of some matches, in their order."""
    shape = (*snapshot.settings.layout.point_shape, length)
    if not len(matches):
        return np.empty((0, *shape))
    owners = snapshot.owners[matches["shard"]]
    order = np.lexsort((matches["address"], matches["shard"], owners))
    shares = np.split(order, np.flatnonzero(np.diff(owners[order])) + 1)
    calls = [
        (int(owners[own[0]]), (matches["shard"][own], matches["address"][own], length)) for own in shares
    ]
    return np.concatenate(snapshot.ask("raw", calls, Cost()))[np.argsort(order)]


def matched_signals(snapshot: Snapshot, hits: Hits) -> Located:
    """The whole signals of a few windows, through all the partitions that they run across."""
    if not hits:
        return Located([], [], [], [])
    return (_across_parts if snapshot.manifest.is_chained else _in_rows)(snapshot, hits)


def _across_parts(snapshot: Snapshot, hits: Hits) -> Located:
    chained = snapshot.chaining.whole(snapshot.links)
    chains = chained.chains
    parts, positions = chained.locate(hits.matches["shard"], hits.matches["address"])
    begins = chains.positions[chains.signals.searchsorted(chains.signals[parts])]
    spans = list(zip(begins.tolist(), chains.ends[parts].tolist(), strict=True))
    distinct = list(dict.fromkeys(spans))
    signals = fetch_spans(snapshot, chained, distinct)
    origins: list[tuple[int, ...]] = [(begin,) for begin, _ in distinct]
    return Located(signals, list(map(distinct.index, spans)), (positions - begins).tolist(), origins)


def _in_rows(snapshot: Snapshot, hits: Hits) -> Located:
    """An id may fit several signals, but no two of those begin in one row of the source."""
    rows = hits.table()
    origins = rows.select(ORIGIN).to_pylist()
    found = [
        next(one for one in fits if one.row.select(ORIGIN).to_pylist() == [origin])
        for fits, origin in zip(find_rows(snapshot, list(rows["id"]), []), origins, strict=True)
    ]
    distinct = {(one.shard, one.number): one for one in found}
    owners = [list(distinct).index((one.shard, one.number)) for one in found]
    starts = rows[START].to_pylist()
    firsts = zip(hits.matches["shard"].tolist(), (hits.matches["address"] - starts).tolist(), strict=True)
    by_owner: dict[int, tuple[int, ...]] = dict(zip(owners, firsts, strict=True))
    return Located(fetch_rows(snapshot, list(distinct.values())), owners, starts, list(by_owner.values()))


def times_in(snapshot: Snapshot, found: Located, signal: int, points: np.ndarray) -> pa.Array:
    """The times of some points of one of the signals, which are those of windows that start there."""
    matches = np.zeros(len(points), MATCH)
    if snapshot.manifest.is_chained:
        chained = snapshot.chaining.whole(snapshot.links)
        chains = chained.chains
        positions = found.origins[signal][0] + points
        parts = chains.parts_at(positions)
        matches["shard"] = chained.shards[chains.bundles[parts]]
        matches["address"] = chains.addresses[parts] + positions - chains.positions[parts]
    else:
        matches["shard"], address = found.origins[signal]
        matches["address"] = address + points
    runs = np.split(matches, np.flatnonzero(np.diff(snapshot.owners[matches["shard"]])) + 1)
    calls = [(int(snapshot.owners[run["shard"][0]]), (run,)) for run in runs]
    answers = snapshot.ask("describe", calls, Cost())
    return pa.concat_arrays([hits.columns([START_TIME])[0] for hits in answers])
