"""Signals that run across partitions, and so are stored in parts in several bundles.

A *slab* is a share of the source that one task sorted, and a *part* is what one slab has of one signal. A
part has a row in rows.arrow and in parts.arrow. In the bundle's signal.npy, its own points are followed
either by the signal's next part or by a *tail*: a copy of as many of the next points as its last window
needs. Consecutive parts with their tail are a *strand*, which is scanned as one array.

A bundle that was written before its signal went on has no such tail. The appended strand then begins with a
*lead*: a copy of the points before it, in rows like those of the parts that they come from.

A *track* is a partition less the columns that signals run across. With an id, it names a signal. It is
never stored, so that bundles stay valid when a version takes other columns. `Chains` puts the parts of
several bundles back in the order of their signals.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.arrays import strings, to_arrow, to_rows
from distindex.index.format.bundles import ORIGIN, read_table, rows_bytes
from distindex.index.format.entries import IndexSettings
from distindex.store.checksums import damaged, expect
from distindex.tables import Layout
from distindex.tables.names import align
from distindex.tables.partitions import partition_values
from distindex.tables.series.ragged import offsets_of, ranges
from distindex.tables.series.readings import factorize

#: The columns of parts.arrow. The first six describe a part's source, so that a refresh need not read it.
FIRST = "distindex:first"  # the time of its first reading
LAST = "distindex:last"
CELLS = "distindex:cells"  # its distinct times
KNOWN = "distindex:known"  # those of them that have a value; with channels, a count for each
SLAB = "distindex:slab"  # which of the bundle's slabs it is from
NUMBER = "distindex:number"  # its place among that slab's parts
#: These place the part in its signal.
OWN = "distindex:own"  # how many points it has, without its tail
TAIL = "distindex:tail"
BASE = "distindex:base"  # the `start` of its first point
PHASE = "distindex:phase"  # its points before the first at which the stride lets a window start
RUNS_ON = "distindex:runs_on"  # 1 if the next row is the signal's next part
LEAD = "distindex:lead"  # the copied points before its own; only in a bundle of format 3

#: The column of tracks, in tables of parts and of hits.
TRACK = "distindex:track"

_COUNTS: tuple[str, ...] = (CELLS, KNOWN, SLAB, NUMBER, OWN, TAIL, BASE, PHASE, RUNS_ON)
_SLABS = b"distindex:slabs"
_ADDRESS = "distindex:address"
_POINTS = "distindex:points"
_REACH = "distindex:reach"
_ROW = "distindex:row_number"
#: The bits of an address, in a sort key that has the bundle's number above them.
_SHIFT = 32


def surveyed_schema(settings: IndexSettings) -> pa.Schema:
    """Return the columns of a part that follow from its own readings."""
    clock = pa.float64() if pa.types.is_floating(settings.layout.time_type) else pa.int64()
    origin = zip(ORIGIN, (pa.string(), pa.string(), pa.int64()), strict=True)
    known = pa.list_(pa.int64(), settings.layout.point_values) if settings.layout.channels else pa.int64()
    extent = [(FIRST, clock), (LAST, clock), (CELLS, pa.int64()), (KNOWN, known)]
    return pa.schema([*settings.layout.schema, *origin, *extent])


def stored_schema(settings: IndexSettings) -> pa.Schema:
    """Return the columns of parts.arrow."""
    placed = [(name, pa.int64()) for name in (SLAB, NUMBER, OWN, TAIL, BASE, PHASE, RUNS_ON)]
    return pa.schema([*surveyed_schema(settings), *placed])


def vector(table: pa.Table, name: str) -> np.ndarray:
    """Return a column as a NumPy array."""
    return to_rows(table[name].combine_chunks())


class Strands(NamedTuple):
    """The strands of a bundle. Strand i is ``signal[offsets[i]:offsets[i + 1]]``."""

    offsets: np.ndarray
    stops: np.ndarray  # where its own points end, and its tail begins
    phases: np.ndarray
    leads: np.ndarray  # how many of its first points are copies

    @classmethod
    def whole(cls, offsets: np.ndarray) -> "Strands":
        """Return the strands of signals that are not cut into parts: one each, with no tail."""
        none = np.zeros(len(offsets) - 1, np.int64)
        return cls(offsets, offsets[1:], none, none)


@dataclass(frozen=True)
class Parts:
    """A bundle's parts.arrow, with the columns that a search needs as arrays."""

    table: pa.Table
    slabs: list[Any]  # as ingest describes them
    offsets: np.ndarray  # as in the bundle's offsets.npy
    begins: np.ndarray  # the address of each one's first point after any lead
    own: np.ndarray
    bases: np.ndarray
    strands: Strands

    @classmethod
    def of(cls, table: pa.Table, slabs: list[Any]) -> "Parts":
        own = vector(table, OWN)
        lead = vector(table, LEAD) if LEAD in table.column_names else np.zeros_like(own)
        offsets = offsets_of(lead + own + vector(table, TAIL))
        begins = offsets[:-1] + lead
        edges = np.append(0, np.flatnonzero(vector(table, RUNS_ON) == 0) + 1)
        stops = (begins + own)[edges[1:] - 1]
        leads = np.diff(offsets_of(lead)[edges])
        strands = Strands(offsets[edges], stops, vector(table, PHASE)[edges[:-1]], leads)
        return cls(table, slabs, offsets, begins, own, vector(table, BASE), strands)

    @property
    def reach(self) -> np.ndarray:
        """For each part with points, how many points of a lead come just before them."""
        reach = np.zeros_like(self.own)
        reach[self.own > 0] = np.diff(np.cumsum(self.begins - self.offsets[:-1])[self.own > 0], prepend=0)
        return reach

    @property
    def nbytes(self) -> int:
        return int(self.table.nbytes + 6 * self.offsets.nbytes)


def parts_bytes(parts: Parts) -> pa.Buffer:
    """Encode parts as parts.arrow."""
    return rows_bytes(parts.table.replace_schema_metadata({_SLABS: json.dumps(parts.slabs)}))


def read_parts(data: Any, settings: IndexSettings, url: str, points: int | None = None) -> Parts:
    """Decode parts.arrow, or raise if it contradicts itself or the bundle's count of `points`."""
    try:
        table = read_table(data)
        slabs = json.loads(table.schema.metadata[_SLABS])
        table = table.replace_schema_metadata()
        _check(table, settings, len(slabs))
        parts = Parts.of(table, slabs)
        expect(parts.strands.leads.max(initial=0) < settings.length, "a lead is too long")
        expect(points in (None, parts.offsets[-1]), "its parts do not divide the signal")
    except (ValueError, TypeError, KeyError, OSError, NotImplementedError) as error:
        raise damaged(url, f"{error!s:.200}") from None
    return parts


def _check(table: pa.Table, settings: IndexSettings, slabs: int) -> None:
    schema = stored_schema(settings)
    counts = _COUNTS
    if LEAD in table.column_names:
        schema = schema.append(pa.field(LEAD, pa.int64()))
        counts = (*counts, LEAD)
    expect(table.schema == schema, "it has other columns than the manifest says")
    expect(not any(table[name].null_count for name in (*counts, FIRST, LAST)), "it has nulls")
    if not len(table):
        return
    expect(all(vector(table, name).min() >= 0 for name in counts), "a count is negative")
    expect(max(vector(table, name).max() for name in (OWN, TAIL)) < 2**31, "a part is too long")
    runs_on = vector(table, RUNS_ON) > 0
    tails = vector(table, TAIL)
    expect(not runs_on[-1] and not tails[runs_on].any() and tails.max() < settings.length, "a tail is amiss")
    expect(vector(table, SLAB).max() < slabs, "a part is of no slab")


def start_ranges(
    offsets: np.ndarray, parts: Parts | None, times: np.ndarray | None, span: Sequence[int]
) -> dict[str, list[Any]]:
    """Return the least and greatest start, and start time, of windows that start in a bundle's `span`."""
    stops, shift = offsets[1:], -offsets[:-1]
    if parts is not None:
        stops, shift = parts.begins + parts.own, parts.bases - parts.begins
    first = np.maximum(offsets[:-1], span[0])
    last = np.minimum(stops, span[1]) - 1
    met = first <= last
    if not met.any():
        return {}
    first = first[met]
    last = last[met]
    shift = shift[met]
    found = {"start": [int((first + shift).min()), int((last + shift).max())]}
    if times is not None:  # they rise within a row
        found["start_time"] = [times[first].min().item(), times[last].max().item()]
    return found


@lru_cache(1 << 16)
def track_of(partition: str, across: tuple[str, ...]) -> str:
    """Return a partition's path without the folders of the columns `across`."""
    folders = [folder for folder in partition.split("/") if folder]
    names = (align(list(partition_values(folder)), across)[0] for folder in folders)
    return "/".join(folder for folder, name in zip(folders, names, strict=True) if name not in across)


def tracks_of(parts: pa.Table, across: tuple[str, ...], layout: Layout) -> pa.Array:
    """Return each part's track. With no ids and no columns `across`, each file is a track."""
    if not across:
        return parts[ORIGIN[0 if layout.has_ids else 1]].combine_chunks()
    partitions = parts[ORIGIN[0]].combine_chunks().dictionary_encode()
    tracks = strings([track_of(partition, across) for partition in partitions.dictionary.to_pylist()])
    return tracks.take(partitions.indices)


def signal_numbers(table: pa.Table, layout: Layout) -> np.ndarray:
    """Return a number for each part's signal. Where there are no ids, the track alone names it."""
    names = ["id", TRACK] if layout.has_ids else [TRACK]
    return factorize([table[name].combine_chunks() for name in names])[0].astype(np.int64)


def links(parts: Parts, tracks: pa.Array) -> pa.Table:
    """Return the table of one bundle's parts that `Chains` takes, whole or in part."""
    table = parts.table.select(["id", FIRST, LAST, BASE]).append_column(TRACK, tracks)
    placed = {_ADDRESS: parts.begins, _POINTS: parts.own, _REACH: parts.reach, _ROW: np.arange(len(table))}
    for name, column in placed.items():
        table = table.append_column(name, to_arrow(column))
    return table


class Segments(NamedTuple):
    """Runs of stored points that, laid end to end, make up some ranges of positions."""

    owners: np.ndarray  # the range that each belongs to
    bundles: np.ndarray
    addresses: np.ndarray
    counts: np.ndarray


class Chains:
    """Maps between places in signals and places in bundles, given the `links` of each bundle.

    A *position* counts points through all the signals, end to end. An *address* is an offset in one bundle's
    signal.npy. With only some of a version's bundles, positions still differ by the right amounts wherever
    no part between them is left out. Parts with no points of their own are skipped.
    """

    def __init__(self, tables: Sequence[pa.Table], layout: Layout):
        table = pa.concat_tables(tables)
        counts = np.array([len(one) for one in tables])
        signals = signal_numbers(table, layout)
        points = vector(table, _POINTS)
        order = np.lexsort((vector(table, LAST), vector(table, FIRST), signals))
        order = order[points[order] > 0]
        #: Each part's row in the tables, laid end to end.
        self.order = order
        self.signals = signals[order]
        self.bundles = np.repeat(np.arange(len(tables)), counts)[order]
        self._rows = vector(table, _ROW)[order]
        self.bases = vector(table, BASE)[order]
        self.addresses = vector(table, _ADDRESS)[order]
        #: How many points before its own are stored just before them, as a lead.
        self.reach = vector(table, _REACH)[order]
        #: Part i has the positions from entry i up to the next.
        self.positions = offsets_of(points[order])
        #: The position at which each part's signal ends.
        self.ends = self.positions[self.signals.searchsorted(self.signals, "right")]
        keys = (self.bundles << _SHIFT) + self.addresses - self.reach
        self._by_address = np.argsort(keys)
        self._keys = keys[self._by_address]

    @property
    def nbytes(self) -> int:
        return 11 * self.positions.nbytes

    def locate(self, bundles: np.ndarray | int, addresses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the part and the position of stored points outside tails. A lead goes with the next part."""
        keys = (np.asarray(bundles, np.int64) << _SHIFT) + addresses
        parts = self._by_address[self._keys.searchsorted(keys, "right") - 1]
        return parts, self.positions[parts] + addresses - self.addresses[parts]

    def parts_in(self, bundles: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the part in each of some bundles' rows, or -1 for one that has no points."""
        keys = ((self.bundles << _SHIFT) + self._rows)[self._by_address]  # rows rise with addresses
        wanted = (bundles << _SHIFT) + rows
        at = keys.searchsorted(wanted).clip(max=len(keys) - 1)
        return np.where(keys[at] == wanted, self._by_address[at], -1)

    def parts_at(self, positions: np.ndarray) -> np.ndarray:
        """Return the part that holds each position."""
        return self.positions.searchsorted(positions, "right") - 1

    def segments(self, starts: np.ndarray, stops: np.ndarray) -> Segments:
        """Return where some non-empty ranges of positions are stored."""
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
        """Return for each bundle the others that hold any of the `points` that follow its parts."""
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
