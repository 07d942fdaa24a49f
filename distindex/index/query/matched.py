"""Fetching the stored values behind some hits."""

from typing import NamedTuple

import numpy as np

from distindex.index.format.rows import ORIGIN
from distindex.index.protocol.hits import START, Hits
from distindex.index.query.cost import Cost
from distindex.index.query.lookup import fetch_rows, fetch_spans, find_rows
from distindex.index.query.snapshot import Snapshot


class Located(NamedTuple):
    """The signals that some windows are in, in the order in which they first come."""

    signals: list[np.ndarray]  # (points,) or (points, channels)
    owners: list[int]  # for each window, its signal
    starts: list[int]  # and where it starts in the whole of that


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
        return Located([], [], [])
    return (_across_parts if snapshot.manifest.is_chained else _in_rows)(snapshot, hits)


def _across_parts(snapshot: Snapshot, hits: Hits) -> Located:
    chained = snapshot.chaining.whole(snapshot.links)
    chains = chained.chains
    parts, positions = chained.locate(hits.matches["shard"], hits.matches["address"])
    begins = chains.positions[chains.signals.searchsorted(chains.signals[parts])]
    spans = list(zip(begins.tolist(), chains.ends[parts].tolist(), strict=True))
    distinct = list(dict.fromkeys(spans))
    signals = fetch_spans(snapshot, chained, distinct)
    return Located(signals, list(map(distinct.index, spans)), (positions - begins).tolist())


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
    return Located(fetch_rows(snapshot, list(distinct.values())), owners, rows[START].to_pylist())
