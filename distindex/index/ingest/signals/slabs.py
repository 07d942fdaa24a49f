"""Slabs: shares of a table of timed readings, each of a bounded size and sorted by id and time.

A file is cut into *chunks* of rows. A chunk in which each signal goes on from where the others leave it is
a slab as it stands. Chunks whose readings are mingled make a *group*, which is dealt out into slabs.
This module holds the tasks that read them.
"""

import json
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.index.format.entries import Settings
from distindex.index.format.parts import surveyed_schema
from distindex.index.ingest.staging.row_groups import chunks_of
from distindex.index.ingest.staging.shuffle import Routing, deal
from distindex.index.ingest.staging.spool import Parcel, Spool
from distindex.locks import cached_property
from distindex.stopping import checkpoint
from distindex.store.checksums import hex_checksum
from distindex.tables import Layout, Piece, SourceFile
from distindex.tables.buffers import from_rows, strings, to_arrow
from distindex.tables.series.long import by_series, grouping, in_order, merge_repeats
from distindex.tables.series.problems import Problems
from distindex.tables.series.readings import Places, Readings, concatenated, read_readings, screened

#: A slab has about a shard's readings, but no more values than this.
MOST_READINGS = 1 << 20
#: However small the shards, nothing is cut into more than this many slabs of under this many readings.
_FEW = 8
_SMALL = 1 << 16
#: A chunk is *crumbs* if it has many ids, with fewer readings each than this.
_CRUMB = 16
_MANY_IDS = 64
_SAMPLES = 64


def slab_readings(settings: Settings, readings: int) -> int:
    """The size of the slabs that so many readings are cut into."""
    least = min(_SMALL, -(-readings // _FEW))
    most = max(1, MOST_READINGS // settings.layout.point_values)
    return min(max(settings.shard_size * (settings.stride or 1), least), most)


class Rows(NamedTuple):
    """A chunk."""

    file: SourceFile
    start: int
    stop: int


@dataclass(frozen=True)
class Group:
    """Chunks of one partition, in the source's order. With no routing, it is one chunk and one slab."""

    chunks: tuple[Rows, ...]
    routing: Routing | None = None

    @cached_property
    def digest(self) -> str:
        described = [[file.to_json(), start, stop] for file, start, stop in self.chunks]
        return hex_checksum(json.dumps([described, self.routing]).encode())

    @property
    def size(self) -> int:
        """Its slabs."""
        return self.routing.targets if self.routing else 1

    @property
    def file(self) -> SourceFile:
        return self.chunks[0].file


@dataclass(frozen=True, eq=False)
class Slab:
    group: Group
    number: int
    parts: pa.Table  # in the surveyed schema

    @property
    def name(self) -> str:
        return f"{self.group.digest}-{self.number}"

    def to_json(self) -> dict[str, Any]:
        chunks = [[file.path, start, stop] for file, start, stop in self.group.chunks]
        group = self.group
        return {"group": group.digest, "chunks": chunks, "routing": group.routing, "number": self.number}


class Outline(NamedTuple):
    """Enough about some readings to deal them out evenly."""

    readings: int
    ids: int
    longest: int  # the readings of the id that has most
    times: np.ndarray  # a sorted sample, with the first and the last


@dataclass(frozen=True)
class Sighting:
    """What a task found of a chunk or a slab. With no `parts`, it cannot be a slab as it stands."""

    parcel: Parcel | None  # None if there are no readings
    parts: pa.Table | None
    outline: Outline
    problems: Problems
    crumbs: bool = False


class Portion(NamedTuple):
    """Chunks that are read in one go."""

    piece: Piece
    base: int  # of its file's positions
    chunks: list[tuple[int, int]]
    has_company: bool  # other chunks of its partition are new too, so that crumbs can be gathered


def _chunked(portion: Portion, layout: Layout) -> Iterator[Readings | None]:
    """The readings of each chunk. One whose series are all omitted may have none."""
    pending = deque(portion.chunks)
    held = []
    for batch in read_readings(portion.piece, layout, portion.base):
        rows = batch.columns["position"] - portion.base
        low, high = rows.min(), rows.max() + 1
        while pending and pending[0][0] < high:
            start, stop = pending[0]
            is_inside = start <= low and high <= stop
            held.append(batch if is_inside else batch.take((start <= rows) & (rows < stop)))
            if stop > high:
                break
            yield concatenated(held)
            held = []
            pending.popleft()
    for _ in pending:
        yield concatenated(held) if held else None
        held = []


def _outline(readings: Readings) -> Outline:
    times = readings.columns["time"]
    lengths = np.bincount(readings.columns["head"])
    sample = times[np.random.default_rng(0).integers(len(times), size=_SAMPLES)]
    ends = np.array([times.min(), times.max()])
    return Outline(len(times), len(lengths), int(lengths.max()), np.sort(np.append(sample, ends)))


def _sorted(
    readings: Readings, order: Any, firsts: np.ndarray, places: Places, partition: str, settings: Settings
) -> tuple[Readings, pa.Table]:
    """Readings that have one head for each id, as a slab and its parts. Repeated times stay in the slab."""
    heads = readings.heads
    signals, positions = in_order(readings, order)
    points, _ = merge_repeats(signals, positions, settings.layout, heads.column(0), places)
    assert signals.times is not None
    known = np.add.reduceat(~np.isnan(points.with_nan().values), points.offsets[:-1], dtype=np.int64)
    file, row = places.of(firsts)
    origin = [
        strings([partition]).take(to_arrow(np.zeros_like(file))),
        strings(places.paths).take(to_arrow(file)),
        to_arrow(row),
    ]
    extent = [
        signals.times[signals.offsets[:-1]],
        signals.times[signals.offsets[1:] - 1],
        points.lengths,
        known,
    ]
    columns = {
        "head": np.repeat(np.arange(heads.num_rows, dtype=np.int32), signals.lengths),
        "position": positions,
        "value": signals.values,
        "null": np.zeros(signals.values.shape, bool) if signals.null is None else signals.null,
        "time": signals.times,
    }
    arrays = [*heads.columns, *origin, *map(from_rows, extent)]
    return Readings(heads, columns), pa.Table.from_arrays(arrays, schema=surveyed_schema(settings))


def _nothing(settings: Settings, problems: Problems) -> tuple[None, Sighting]:
    parts = pa.Table.from_batches([], surveyed_schema(settings))
    return None, Sighting(None, parts, Outline(0, 0, 0, np.empty(0)), problems)


def _sight(raw: Readings | None, portion: Portion, settings: Settings) -> tuple[Readings | None, Sighting]:
    file = portion.piece.file
    places = Places([file.path], np.array([portion.base]))
    problems = Problems(settings.on_bad)
    if raw is None or not len(readings := screened(raw, places, problems)):
        return _nothing(settings, problems)
    readings, firsts = by_series(readings, places)
    outline = _outline(readings)
    order = grouping(readings)
    if order is None and len(chunks_in(file, settings)) > 1:
        return readings, Sighting(None, None, outline, problems)  # sorting it would be wasted
    readings, parts = _sorted(readings, order, firsts, places, file.partition, settings)
    crumbs = portion.has_company and outline.ids >= _MANY_IDS and outline.readings < _CRUMB * outline.ids
    return readings, Sighting(None, None if crumbs else parts, outline, problems, crumbs)


def chunks_in(file: SourceFile, settings: Settings) -> list[Rows]:
    each = settings.layout.row_readings
    size = max(1, slab_readings(settings, file.rows * each) // each)
    return [Rows(file, *chunk) for chunk in chunks_of(file.rows, size)]


def _set_down(spool: Spool, found: Iterator[tuple[Readings | None, Sighting]]) -> list[Sighting]:
    """Give each sighting its parcel. Small ones share an object."""
    sightings: list[Sighting] = []
    held: dict[int, Readings] = {}

    def flush() -> None:
        for at, parcel in zip(held, spool.put(list(held.values())), strict=True):
            sightings[at] = replace(sightings[at], parcel=parcel)
        held.clear()

    for readings, sighting in found:
        checkpoint()
        if readings is not None:
            held[len(sightings)] = readings
        sightings.append(sighting)
        if sum(one.columns["value"].size for one in held.values()) >= MOST_READINGS // 2:
            flush()
    flush()
    return sightings


def survey_chunks(spool: Spool, portions: list[Portion], settings: Settings) -> list[Sighting]:
    """A task: read chunks from the source, which no later step does."""
    found = (
        _sight(raw, portion, settings) for portion in portions for raw in _chunked(portion, settings.layout)
    )
    return _set_down(spool, found)


def deal_chunks(spool: Spool, parcels: list[Parcel], routing: Routing) -> list[tuple[int, Parcel]]:
    """A task: deal surveyed chunks out to their group's slabs."""
    return deal(spool, spool.each(parcels), routing, range(routing.targets))


class Share(NamedTuple):
    """What was dealt to one slab, in the source's order."""

    parcels: list[Parcel]
    places: Places
    partition: str


def merge_shares(spool: Spool, shares: list[Share], settings: Settings) -> list[Sighting]:
    """A task: make a slab of each share."""

    def merged(share: Share) -> tuple[Readings | None, Sighting]:
        problems = Problems(settings.on_bad)
        if not share.parcels:
            return _nothing(settings, problems)
        readings, firsts = by_series(concatenated(list(spool.each(share.parcels))), share.places)
        outline = _outline(readings)
        readings, parts = _sorted(readings, None, firsts, share.places, share.partition, settings)
        return readings, Sighting(None, parts, outline, problems)

    return _set_down(spool, map(merged, shares))
