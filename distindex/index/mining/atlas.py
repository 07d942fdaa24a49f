"""Keys for windows: all signals laid end to end in the order of ties, with a gap after each."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distindex.index.format.chains import signal_numbers
from distindex.index.format.tracks import TRACK
from distindex.index.protocol.spans import split_spots, spots_of
from distindex.index.query.cost import Cost
from distindex.index.query.snapshot import Snapshot
from distindex.index.worker.excerpts import POINTS
from distindex.tables.buffers import numbers
from distindex.tables.series.readings import first_rows
from distindex.tables.series.signals import offsets_of


class Atlas(NamedTuple):
    """A *stretch* is what one row of a bundle has of a signal."""

    first_shards: np.ndarray  # of each shard's bundle
    begins: np.ndarray  # the spot of each stretch's first point, in its bundle's first shard; these rise
    keys: np.ndarray  # of those points
    #: As it was asked for, or as long as the longest signal. The gaps are wider.
    exclusion: int

    def keys_of(self, spots: np.ndarray) -> np.ndarray:
        shards, addresses = split_spots(spots)
        spots = spots_of(self.first_shards[shards], addresses)
        stretches = self.begins.searchsorted(spots, "right") - 1
        return np.asarray(spots + (self.keys - self.begins)[stretches])


class _Stretches(NamedTuple):
    begins: np.ndarray
    signals: np.ndarray  # the row of `names` that each belongs to
    offsets: np.ndarray  # how far into that signal it begins
    points: np.ndarray  # of each signal
    names: pa.Table  # of each signal, in the columns that order ties


def make_atlas(snapshot: Snapshot, exclusion: int) -> Atlas:
    import pyarrow.compute as pc

    shards = snapshot.manifest.shards
    stretches = _chained(snapshot) if snapshot.manifest.is_chained else _whole(snapshot)
    exclusion = min(exclusion, int(stretches.points.max()))
    columns = [(name, "ascending") for name in stretches.names.column_names]
    order = numbers(pc.sort_indices(stretches.names, columns)).astype(np.int64)
    origins = np.empty_like(order)
    origins[order] = offsets_of(stretches.points[order] + exclusion)[:-1]
    keys = origins[stretches.signals] + stretches.offsets
    rising = np.argsort(stretches.begins, kind="stable")
    return Atlas(np.arange(len(shards)) - shards.parts, stretches.begins[rising], keys[rising], exclusion)


def _whole(snapshot: Snapshot) -> _Stretches:
    spread = snapshot.spread(np.flatnonzero(snapshot.manifest.shards.parts == 0))
    answers = snapshot.ask("signal_rows", [(worker, (own,)) for worker, own in spread.items()], Cost())
    tables = [table for answer in answers for table in answer]
    points = [numbers(table[POINTS].combine_chunks()) for table in tables]
    shards = np.concatenate(list(spread.values()))
    begins = np.concatenate(
        [spots_of(n, offsets_of(own)[:-1]) for n, own in zip(shards, points, strict=True)]
    )
    rows = pa.concat_tables(tables)
    ident, partition, file, row, _ = rows.columns
    names = pa.table(
        [ident, partition.cast(pa.string()), file.cast(pa.string()), row], rows.column_names[:-1]
    )
    return _Stretches(begins, np.arange(len(begins)), np.zeros_like(begins), np.concatenate(points), names)


def _chained(snapshot: Snapshot) -> _Stretches:
    chained = snapshot.chaining.whole(snapshot.links)
    chains = chained.chains
    links = pa.concat_tables(snapshot.chaining.links_of(chained))
    layout = snapshot.settings.layout
    names = links.select(["id", TRACK] if layout.has_ids else [TRACK])
    names = names.take(first_rows(signal_numbers(links, layout)))
    edges = chains.positions[chains.signals.searchsorted(np.arange(len(names) + 1))]
    begins = spots_of(chained.shards[chains.bundles], chains.addresses)
    return _Stretches(
        begins, chains.signals, chains.positions[:-1] - edges[chains.signals], np.diff(edges), names
    )
