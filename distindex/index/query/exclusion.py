"""Which matches of windows stand apart from the better ones in their signal."""

import numpy as np

from distindex.index.format.entries import Settings
from distindex.index.protocol.hits import Hits
from distindex.index.query.snapshot import Snapshot
from distindex.index.where.filter import START
from distindex.search.sliding.spacing import apart
from distindex.tables.buffers import numbers


def most_hidden(settings: Settings, exclusion: int) -> int:
    """How many other matches one can exclude."""
    return 2 * (exclusion // (settings.stride or 1))


def _signals_and_points(snapshot: Snapshot, hits: Hits) -> tuple[np.ndarray, np.ndarray]:
    """A number for each hit's signal, and one that counts along that signal."""
    shards = hits.matches["shard"]
    addresses = hits.matches["address"]
    if snapshot.manifest.is_chained:
        chained = snapshot.chaining.around(shards, snapshot.links)
        parts, positions = chained.locate(shards, addresses)
        return chained.chains.signals[parts], positions
    starts = numbers(*hits.columns([START]))
    # A signal is known by its bundle's first shard, and the address at which it begins.
    first_shards = shards - snapshot.manifest.shards.parts[shards]
    return (first_shards << 32) + addresses - starts, starts


def standing_apart(snapshot: Snapshot, hits: Hits, exclusion: int) -> np.ndarray:
    """For hits in order, a mask of those that no better hit of the same query and signal excludes."""
    if not hits:
        return np.zeros(0, np.bool_)
    signals, starts = _signals_and_points(snapshot, hits)
    distinct, numbered = np.unique(signals, return_inverse=True)
    return apart(hits.matches["query"] * len(distinct) + numbered, starts, exclusion)
