"""The parts of some bundles, put in the order of their signals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distindex.index.format.parts import BASE, FIRST, LAST, Parts, vector
from distindex.index.format.tracks import TRACK
from distindex.tables import Layout
from distindex.tables.buffers import to_arrow
from distindex.tables.series.readings import distinct
from distindex.tables.series.signals import offsets_of, ranges

_ADDRESS = "distindex:address"
_POINTS = "distindex:points"
#: An address takes this many bits.
_SHIFT = 32


def signal_numbers(table: pa.Table, layout: Layout) -> np.ndarray:
    """Number the parts' signals. Where files stand in for ids, the track alone names one."""
    names = ["id", TRACK] if layout.has_ids else [TRACK]
    return distinct([table[name].combine_chunks() for name in names])[0].astype(np.int64)


def links(parts: Parts, tracks: pa.Array) -> pa.Table:
    """What `Chains` needs of a bundle."""
    table = parts.table.select(["id", FIRST, LAST, BASE]).append_column(TRACK, tracks)
    table = table.append_column(_ADDRESS, to_arrow(parts.offsets[:-1]))
    return table.append_column(_POINTS, to_arrow(parts.own))


class Segments(NamedTuple):
    """Runs of stored points, which laid end to end make up some ranges of positions."""

    owners: np.ndarray  # the range that each belongs to
    bundles: np.ndarray
    addresses: np.ndarray
    counts: np.ndarray


class Chains:
    """A *position* counts points through all the signals. Bundles are numbered as their links are given.

    With only some of a version's bundles, positions still differ by the right amounts wherever no part
    between them is left out. Parts with no points of their own are passed over.
    """

    def __init__(self, tables: Sequence[pa.Table], layout: Layout):
        table = pa.concat_tables(tables)
        counts = np.array([len(one) for one in tables])
        signals = signal_numbers(table, layout)
        points = vector(table, _POINTS)
        order = np.lexsort((vector(table, LAST), vector(table, FIRST), signals))
        order = order[points[order] > 0]
        self.signals = signals[order]
        self.bundles = np.repeat(np.arange(len(tables)), counts)[order]
        self._rows = ranges(np.zeros_like(counts), counts)[order]
        self.bases = vector(table, BASE)[order]
        self.addresses = vector(table, _ADDRESS)[order]
        #: Part i has the positions from entry i up to the next.
        self.positions = offsets_of(points[order])
        #: The position at which each part's signal ends.
        self.ends = self.positions[self.signals.searchsorted(self.signals, "right")]
        keys = (self.bundles << _SHIFT) + self.addresses
        self._by_address = np.argsort(keys)
        self._keys = keys[self._by_address]

    @property
    def nbytes(self) -> int:
        return 9 * self.positions.nbytes

    def locate(self, bundles: np.ndarray | int, addresses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The part and the position of some stored points, none of which is in a tail."""
        keys = (np.asarray(bundles, np.int64) << _SHIFT) + addresses
        parts = self._by_address[self._keys.searchsorted(keys, "right") - 1]
        return parts, self.positions[parts] + addresses - self.addresses[parts]

    def parts_in(self, bundles: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The part in each of some rows, or -1 for one that has no points."""
        keys = ((self.bundles << _SHIFT) + self._rows)[self._by_address]  # rows rise with addresses
        wanted = (bundles << _SHIFT) + rows
        at = keys.searchsorted(wanted).clip(max=len(keys) - 1)
        return np.where(keys[at] == wanted, self._by_address[at], -1)

    def parts_at(self, positions: np.ndarray) -> np.ndarray:
        return self.positions.searchsorted(positions, "right") - 1

    def segments(self, starts: np.ndarray, stops: np.ndarray) -> Segments:
        """Where the points of some ranges are stored. No range may be empty."""
        first = self.parts_at(starts)
        spanned = self.parts_at(stops - 1) - first + 1
        parts = ranges(first, spanned)
        owners = np.repeat(np.arange(len(starts)), spanned)
        low = np.maximum(self.positions[parts], starts[owners])
        counts = np.minimum(self.positions[parts + 1], stops[owners]) - low
        bundles = self.bundles[parts]
        addresses = self.addresses[parts] + low - self.positions[parts]
        follows = (np.diff(owners) == 0) & (np.diff(bundles) == 0) & (np.diff(addresses) == counts[:-1])
        heads = np.flatnonzero(np.append(True, ~follows))
        return Segments(owners[heads], bundles[heads], addresses[heads], np.add.reduceat(counts, heads))

    def followers(self, points: int) -> dict[int, list[int]]:
        """For each bundle, the others that hold any of the next `points` after one of its parts."""
        # The parts of a strand reach no further than its last does.
        leaves = np.append((np.diff(self.bundles) != 0) & (np.diff(self.signals) == 0), False)
        last = np.flatnonzero(leaves)
        reached = self.parts_at(np.minimum(self.positions[last + 1] + points, self.ends[last]) - 1)
        found = {}
        order = np.argsort(self.bundles[last], kind="stable")
        numbers, firsts = np.unique(self.bundles[last[order]], return_index=True)
        for bundle, own in zip(numbers.tolist(), np.split(order, firsts)[1:], strict=True):
            others = np.unique(self.bundles[ranges(last[own] + 1, reached[own] - last[own])])
            found[bundle] = others[others != bundle].tolist()
        return found
