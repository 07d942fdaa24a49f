"""Which hits are the stored series that was searched for, or windows too near it to count."""

from functools import partial

import numpy as np

from distindex.index.format.rows import ORIGIN
from distindex.index.protocol.hits import Hits
from distindex.index.query.exclusion import most_hidden
from distindex.index.query.knn_apart import Forbidden
from distindex.index.query.lookup import Subject
from distindex.index.query.snapshot import Snapshot
from distindex.index.where.filter import START
from distindex.tables.buffers import numbers


def _is_series(subject: Subject, hits: Hits) -> np.ndarray:
    matches = hits.matches
    return np.asarray(
        (matches["shard"] == subject.found.shard) & (matches["address"] == subject.found.number)
    )


def _is_near_in_chains(snapshot: Snapshot, subject: Subject, exclusion: int, hits: Hits) -> np.ndarray:
    chained = snapshot.chaining.whole(snapshot.links)
    signals = chained.chains.signals
    own = signals[chained.chains.positions.searchsorted(subject.start, "right") - 1]
    parts, positions = chained.locate(hits.matches["shard"], hits.matches["address"])
    return np.asarray((signals[parts] == own) & (np.abs(positions - subject.start) <= exclusion))


def _is_near_in_row(snapshot: Snapshot, subject: Subject, exclusion: int, hits: Hits) -> np.ndarray:
    """In a bundle, a signal is known by its id and origin."""
    bundles = snapshot.manifest.shards.bundles
    rows = hits.table()
    near = np.abs(numbers(rows[START].combine_chunks()) - subject.start) <= exclusion
    near &= bundles[hits.matches["shard"]] == bundles[subject.found.shard]
    for at in np.flatnonzero(near).tolist():
        near[at] = all(rows[name][at].equals(subject.found.row[name][0]) for name in ("id", *ORIGIN))
    return np.asarray(near)


def itself(snapshot: Snapshot, subject: Subject, exclusion: int) -> Forbidden:
    """A series, or a window with those of its signal that start within `exclusion` of it."""
    if not snapshot.settings.windowed:
        return Forbidden(1, partial(_is_series, subject))
    is_near = _is_near_in_chains if snapshot.manifest.is_chained else _is_near_in_row
    # Off the stride, the subject may have one more on either side.
    most = most_hidden(snapshot.settings, exclusion) + 2
    return Forbidden(most, partial(is_near, snapshot, subject, min(exclusion, 2**62)))
