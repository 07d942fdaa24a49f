"""Slabs: shares of a table of timed readings, each of a bounded size and sorted by id and time.

A file is cut into *chunks* of rows. A chunk in which each signal goes on from where the others leave it is
a slab as it stands. Chunks whose readings are mingled make a *group*, which is dealt out into slabs.
This module holds the tasks that read them.
"""

import json
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import chain, groupby
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.errors import CorruptError, NotFoundError
from distindex.index.format.bundles import live_rows, read_object
from distindex.index.format.entries import PARTS, Bundle, IndexSettings
from distindex.index.format.parts import (
    CELLS,
    FIRST,
    LAST,
    NUMBER,
    SLAB,
    Parts,
    read_parts,
    surveyed_schema,
    vector,
)
from distindex.index.ingest.planning import BuildContext
from distindex.index.ingest.staging.row_groups import chunks_of, portions
from distindex.index.ingest.staging.shuffle import HAND, Routing, deal
from distindex.index.ingest.staging.spool import Parcel, Spool, batched
from distindex.locks import cached_property
from distindex.stopping import checkpoint
from distindex.store.checksums import decoding, hex_checksum
from distindex.tables import Layout, Piece, SourceFile
from distindex.tables.buffers import from_rows, strings, to_arrow
from distindex.tables.series.bad_rows import BadRows, merge_bad_rows
from distindex.tables.series.long import grouping_order, merge_heads, merge_repeats, sort_readings
from distindex.tables.series.ragged import offsets_of
from distindex.tables.series.readings import (
    Readings,
    RowLocator,
    concat_readings,
    drop_bad_readings,
    factorize,
    read_readings,
)

#: A slab has about a shard's readings, but no more values than this.
MOST_READINGS = 1 << 20
#: However small the shards, nothing is cut into more than this many slabs of under this many readings.
_FEW_SLABS = 8
_SMALL_SLAB = 1 << 16
#: A chunk is *crumbs* if it has many ids, with fewer readings each than this.
_SPARSE_READINGS = 16
_SPARSE_IDS = 64
#: Crumbs are gathered until their ids have this many readings each.
_MERGED_READINGS = 64
_TIME_SAMPLES = 64
_READING_THREADS = 16
#: Opening a file costs about as much as this many readings.
_FILE_READINGS = 1 << 14


class ChunkRange(NamedTuple):
    """A chunk."""

    file: SourceFile
    start: int
    stop: int


@dataclass(frozen=True)
class ChunkGroup:
    """Chunks of one partition, in the source's order. With no routing, it is one chunk and one slab."""

    chunks: tuple[ChunkRange, ...]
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
    group: ChunkGroup
    number: int
    parts: pa.Table  # in the surveyed schema

    @property
    def name(self) -> str:
        return f"{self.group.digest}-{self.number}"

    def to_json(self) -> dict[str, Any]:
        chunks = [[file.path, start, stop] for file, start, stop in self.group.chunks]
        group = self.group
        return {"group": group.digest, "chunks": chunks, "routing": group.routing, "number": self.number}


class _ReadingStats(NamedTuple):
    """Enough about some readings to deal them out evenly."""

    readings: int
    ids: int
    longest: int  # the readings of the id that has most
    times: np.ndarray  # a sorted sample, with the first and the last


@dataclass(frozen=True)
class _Surveyed:
    """What a task found of a chunk or a slab. With no `parts`, it cannot be a slab as it stands."""

    parcel: Parcel | None  # None if there are no readings
    parts: pa.Table | None
    stats: _ReadingStats
    problems: BadRows
    sparse: bool = False


class _ChunkRun(NamedTuple):
    """Chunks that are read in one go."""

    piece: Piece
    base: int  # of its file's positions
    chunks: list[tuple[int, int]]
    has_siblings: bool  # other chunks of its partition are new too, so that crumbs can be gathered


class _SlabShare(NamedTuple):
    """What was dealt to one slab, in the source's order."""

    parcels: list[Parcel]
    places: RowLocator
    partition: str


class _MergeCandidate(NamedTuple):
    """A group that the index has, or a new chunk. It has readings."""

    group: ChunkGroup
    stats: _ReadingStats
    parts: pa.Table | None  # None if it cannot stay as it is
    sparse: bool = False


class SlabSurvey:
    def __init__(self, context: BuildContext, existing: list[Bundle]):
        self._context = context
        self._size = _slab_readings(context.settings, MOST_READINGS)
        files = context.dataset.files
        bases = offsets_of(np.array([file.rows for file in files]))[:-1].tolist()
        self._bases = {file.path: base for file, base in zip(files, bases, strict=True)}
        chunks = (_file_chunks(file, context.settings) for file in files)
        self._chunks = {(one.file.path, one.start, one.stop): one for one in chain.from_iterable(chunks)}
        self._read: dict[ChunkRange, _Surveyed] = {}
        #: The slabs whose readings have been set down, by name.
        self.staged: dict[str, _Surveyed] = {}
        #: The bundles whose parts could be read.
        self.sound: list[Bundle] = []
        self.slabs = sorted(
            self._all_slabs(existing), key=lambda slab: (self._place(slab.group.chunks[0]), slab.number)
        )

    def _place(self, chunk: ChunkRange) -> int:
        return self._bases[chunk.file.path] + chunk.start

    def places(self, groups: Iterable[ChunkGroup]) -> RowLocator:
        paths = sorted(
            {chunk.file.path for group in groups for chunk in group.chunks}, key=self._bases.__getitem__
        )
        return RowLocator(paths, np.array([self._bases[path] for path in paths]))

    def _told_by(self, bundle: Bundle) -> list[Slab] | None:
        """The bundle's slabs whose files are as they were, less what is deleted; None if it cannot say."""
        store = self._context.store
        url = store.url(bundle.key(PARTS))
        try:
            data = read_object(store, bundle, PARTS)
            with decoding(url):
                parts = read_parts(data, self._context.settings, url)
                live = np.flatnonzero(live_rows(store, bundle, self._context.deleted.get(bundle.name)))
                return self._unchanged(replace(parts, table=parts.table.take(to_arrow(live))))
        except (CorruptError, NotFoundError):
            return None

    def _unchanged(self, parts: Parts) -> list[Slab]:
        slabs = vector(parts.table, SLAB)
        order = np.lexsort((vector(parts.table, NUMBER), slabs))
        table = parts.table.select(surveyed_schema(self._context.settings).names).take(to_arrow(order))
        edges = offsets_of(np.bincount(slabs, minlength=len(parts.slabs)))
        found = []
        for at, record in enumerate(parts.slabs):
            chunks: list[Any] = [self._chunks.get(tuple(chunk)) for chunk in record["chunks"]]
            if all(chunks):
                routing = record["routing"] and Routing(record["routing"][0], tuple(record["routing"][1]))
                group = ChunkGroup(tuple(chunks), routing)
                if group.digest == record["group"]:
                    found.append(Slab(group, record["number"], table[edges[at] : edges[at + 1]]))
        return found

    def _known(self, existing: list[Bundle]) -> dict[ChunkGroup, list[Slab]]:
        """The groups whose every slab is in some bundle. Of two that share a chunk, the earlier counts."""
        with ThreadPoolExecutor(1 if self._context.store.is_local else _READING_THREADS) as threads:
            told = list(threads.map(self._told_by, existing))
        self.sound = [bundle for bundle, slabs in zip(existing, told, strict=True) if slabs is not None]
        groups: dict[ChunkGroup, dict[int, Slab]] = defaultdict(dict)
        for slab in chain.from_iterable(filter(None, told)):
            groups[slab.group][slab.number] = slab
        known = {}
        taken: set[ChunkRange] = set()
        for group, slabs in groups.items():
            if len(slabs) == group.size and taken.isdisjoint(group.chunks):
                known[group] = list(slabs.values())
                taken.update(group.chunks)
        return known

    def _all_slabs(self, existing: list[Bundle]) -> Iterable[Slab]:
        groups = self._known(existing)
        units = []
        for group, slabs in groups.items():
            parts = pa.concat_tables(slab.parts for slab in slabs)
            if len(parts):
                units.append(_MergeCandidate(group, _estimated_stats(parts), parts))
        covered = {chunk for group in groups for chunk in group.chunks}
        new = [chunk for chunk in self._chunks.values() if chunk not in covered]
        self._survey(new, are_new=True)
        for chunk in new:
            group = ChunkGroup((chunk,))
            seen = self._read[chunk]
            groups[group] = [] if seen.parts is None else [Slab(group, 0, seen.parts)]
            if seen.stats.readings:
                units.append(_MergeCandidate(group, seen.stats, seen.parts, seen.sparse))

        by_home = defaultdict(list)
        for unit in units:
            by_home[start_scope(unit.group.file, self._context.settings.layout)].append(unit)
        merged = []
        for merge_set in chain.from_iterable(_merge_sets(some, self._size) for some in by_home.values()):
            chunks = sorted((chunk for unit in merge_set for chunk in unit.group.chunks), key=self._place)
            merged.append(
                ChunkGroup(
                    tuple(chunks), _routing_for([unit.stats for unit in merge_set], self._context.settings)
                )
            )
            for unit in merge_set:
                del groups[unit.group]
        return chain(*groups.values(), self.stage(merged))

    def stage(self, groups: Iterable[ChunkGroup]) -> list[Slab]:
        """Set down the readings of the groups that have not been, and give the slabs of those."""
        wanted = [group for group in dict.fromkeys(groups) if f"{group.digest}-0" not in self.staged]
        self._survey([chunk for group in wanted for chunk in group.chunks], are_new=False)
        sightings = {(group, 0): self._read[group.chunks[0]] for group in wanted if group.routing is None}
        sightings |= self._merge([group for group in wanted if group.routing is not None])
        slabs = [Slab(group, number, seen.parts) for (group, number), seen in sightings.items()]
        self.staged |= {slab.name: seen for slab, seen in zip(slabs, sightings.values(), strict=True)}
        return slabs

    def _survey(self, chunks: list[ChunkRange], are_new: bool) -> None:
        context = self._context
        layout = context.settings.layout
        chunks = sorted(set(chunks) - self._read.keys(), key=self._place)
        if not chunks:
            return
        homes = Counter(start_scope(chunk.file, layout) for chunk in chunks)
        found = []
        for file, own in groupby(chunks, key=lambda chunk: chunk.file):
            has_siblings = are_new and homes[start_scope(file, layout)] > 1
            whole = context.dataset.piece(file.path, 0, file.rows)
            for run in portions(whole, [(chunk.start, chunk.stop) for chunk in own]):
                piece = context.dataset.piece(file.path, run[0][0], run[-1][1])
                found.append(_ChunkRun(piece, self._bases[file.path], run, has_siblings))
        sizes = [portion.piece.rows * layout.row_readings for portion in found]
        spool = context.spool(sum(sizes))
        shares = batched(found, (size + _FILE_READINGS for size in sizes), self._size)
        # Bad rows among those that the index has were let pass once, perhaps by that refresh alone.
        settings = context.settings if are_new else replace(context.settings, on_bad="skip")
        calls = [(spool, share, settings) for share in shares]
        sightings = chain.from_iterable(context.run(_survey_chunks, calls, len(calls), "reading"))
        self._read |= zip(chunks, sightings, strict=True)

    def _merge(self, groups: list[ChunkGroup]) -> dict[tuple[ChunkGroup, int], _Surveyed]:
        if not groups:
            return {}
        context = self._context
        seen = {group: [self._read[chunk] for chunk in group.chunks] for group in groups}
        counts = {group: sum(one.stats.readings for one in seen[group]) for group in groups}
        spool = context.spool(sum(counts.values()))
        dealt: dict[tuple[ChunkGroup, int], list[Parcel]] = {}
        hands = []
        for group in groups:
            filled = [(one.parcel, one.stats.readings) for one in seen[group] if one.parcel is not None]
            parcels = [parcel for parcel, _ in filled]
            dealt |= {(group, number): [] for number in range(group.size)}
            if group.size == 1:
                dealt[group, 0] = parcels
            else:
                hands += [(group, some) for some in batched(parcels, (count for _, count in filled), HAND)]
        deals = [(spool, some, group.routing) for group, some in hands]
        for (group, _), found in zip(
            hands, context.run(_shuffle_chunks, deals, len(deals), "shuffling"), strict=True
        ):
            for number, parcel in found:
                dealt[group, number].append(parcel)

        places = {group: self.places([group]) for group in groups}
        shares = [
            _SlabShare(parcels, places[group], group.file.partition) for (group, _), parcels in dealt.items()
        ]
        sizes = (counts[group] // group.size for group, _ in dealt)
        calls = [(spool, some, context.settings) for some in batched(shares, sizes, self._size)]
        results = chain.from_iterable(context.run(_sort_shares, calls, len(calls), "sorting"))
        merged = dict(zip(dealt, results, strict=True))
        for group in groups:  # its first slab answers for its bad rows
            problems = merge_bad_rows([one.problems for one in seen[group]])
            merged[group, 0] = replace(merged[group, 0], problems=problems)
        return merged


def start_scope(file: SourceFile, layout: Layout) -> str:
    """What a window's `start` counts from: its partition, or where there are no ids its file."""
    return file.partition if layout.has_ids else file.path


def _slab_readings(settings: IndexSettings, readings: int) -> int:
    """The size of the slabs that so many readings are cut into."""
    least = min(_SMALL_SLAB, -(-readings // _FEW_SLABS))
    most = max(1, MOST_READINGS // settings.layout.point_values)
    return min(max(settings.shard_size * (settings.stride or 1), least), most)


def _file_chunks(file: SourceFile, settings: IndexSettings) -> list[ChunkRange]:
    each = settings.layout.row_readings
    size = max(1, _slab_readings(settings, file.rows * each) // each)
    return [ChunkRange(file, *chunk) for chunk in chunks_of(file.rows, size)]


def _merge_sets(units: list[_MergeCandidate], size: int) -> list[list[_MergeCandidate]]:
    """The sets of one partition's units that are each to become one group, for slabs of `size` readings."""
    found: list[list[_MergeCandidate]] = []
    gathering = False
    for cluster in _overlapping_runs(units):
        sparse = all(unit.sparse for unit in cluster)
        if sparse and gathering and _has_room(found[-1], size):
            found[-1] += cluster
        elif _must_merge(cluster):
            found.append(cluster)
        gathering = sparse
    return found


def _overlapping_runs(units: list[_MergeCandidate]) -> Iterator[list[_MergeCandidate]]:
    """Runs of units whose times overlap. To end when the next begins is no overlap."""
    cluster: list[_MergeCandidate] = []
    last: Any = None
    for unit in sorted(units, key=lambda unit: (unit.stats.times[0], unit.stats.times[-1])):
        if cluster and unit.stats.times[0] >= last:
            yield cluster
            cluster = []
        last = max(last, unit.stats.times[-1]) if cluster else unit.stats.times[-1]
        cluster.append(unit)
    if cluster:
        yield cluster


def _must_merge(cluster: list[_MergeCandidate]) -> bool:
    if any(unit.parts is None for unit in cluster):
        return True
    if len(cluster) == 1:
        return False
    parts = pa.concat_tables(unit.parts.select(["id", FIRST, LAST]) for unit in cluster if unit.parts)
    ids, _ = factorize([parts["id"].combine_chunks()])
    first, last = vector(parts, FIRST), vector(parts, LAST)
    order = np.lexsort((last, first, ids))
    return bool(np.any((np.diff(ids[order]) == 0) & (first[order][1:] < last[order][:-1])))


def _has_room(units: list[_MergeCandidate], size: int) -> bool:
    count = sum(unit.stats.readings for unit in units)
    return count < max(size, _MERGED_READINGS * max(unit.stats.ids for unit in units))


def _routing_for(stats: list[_ReadingStats], settings: IndexSettings) -> Routing:
    """Slices of time short enough for the longest signal, and buckets of ids for the rest.

    The buckets are a power of two, so that a bucket's signals go on in one or two of the next group's.
    """
    count = sum(one.readings for one in stats)
    size = _slab_readings(settings, count)
    slabs = -(-count // size)
    slices = min(slabs, -(-sum(one.longest for one in stats) // size))
    buckets = 1 << (-(-slabs // slices) - 1).bit_length()
    times = np.concatenate([one.times for one in stats])
    weights = np.concatenate([np.full(len(one.times), one.readings / len(one.times)) for one in stats])
    order = np.argsort(times, kind="stable")
    at = np.cumsum(weights[order]).searchsorted(count * np.arange(1, slices) / slices)
    return Routing(buckets, tuple(np.unique(times[order[at]]).tolist()))


def _estimated_stats(parts: pa.Table) -> _ReadingStats:
    """A guess, for readings that are known only by their parts."""
    cells = vector(parts, CELLS)
    first = vector(parts, FIRST).min()
    last = vector(parts, LAST).max()
    between = np.linspace(first, last, 32)[1:-1].astype(first.dtype).clip(first, last)
    return _ReadingStats(
        int(cells.sum()), len(parts), int(cells.max()), np.concatenate([[first], between, [last]])
    )


def _survey_chunks(spool: Spool, portions: list[_ChunkRun], settings: IndexSettings) -> list[_Surveyed]:
    """A task: read chunks from the source, which no later step does."""
    found = (
        _survey_chunk(raw, run, settings) for run in portions for raw in _read_chunks(run, settings.layout)
    )
    return _spill_results(spool, found)


def _shuffle_chunks(spool: Spool, parcels: list[Parcel], routing: Routing) -> list[tuple[int, Parcel]]:
    """A task: deal surveyed chunks out to their group's slabs."""
    return deal(spool, spool.each(parcels), routing, range(routing.targets))


def _sort_shares(spool: Spool, shares: list[_SlabShare], settings: IndexSettings) -> list[_Surveyed]:
    """A task: make a slab of each share."""

    def merged(share: _SlabShare) -> tuple[Readings | None, _Surveyed]:
        problems = BadRows(settings.on_bad)
        if not share.parcels:
            return _no_readings(settings, problems)
        readings, firsts = merge_heads(concat_readings(list(spool.each(share.parcels))), share.places)
        stats = _reading_stats(readings)
        readings, parts = _sort_into_parts(readings, None, firsts, share.places, share.partition, settings)
        return readings, _Surveyed(None, parts, stats, problems)

    return _spill_results(spool, map(merged, shares))


def _read_chunks(run: _ChunkRun, layout: Layout) -> Iterator[Readings | None]:
    """The readings of each chunk. One whose series are all omitted may have none."""
    pending = deque(run.chunks)
    held = []
    for batch in read_readings(run.piece, layout, run.base):
        rows = batch.columns["position"] - run.base
        low, high = rows.min(), rows.max() + 1
        while pending and pending[0][0] < high:
            start, stop = pending[0]
            is_inside = start <= low and high <= stop
            held.append(batch if is_inside else batch.take((start <= rows) & (rows < stop)))
            if stop > high:
                break
            yield concat_readings(held)
            held = []
            pending.popleft()
    for _ in pending:
        yield concat_readings(held) if held else None
        held = []


def _survey_chunk(
    raw: Readings | None, run: _ChunkRun, settings: IndexSettings
) -> tuple[Readings | None, _Surveyed]:
    file = run.piece.file
    places = RowLocator([file.path], np.array([run.base]))
    problems = BadRows(settings.on_bad)
    if raw is None or not len(readings := drop_bad_readings(raw, places, problems)):
        return _no_readings(settings, problems)
    readings, firsts = merge_heads(readings, places)
    stats = _reading_stats(readings)
    order = grouping_order(readings)
    if order is None and len(_file_chunks(file, settings)) > 1:
        return readings, _Surveyed(None, None, stats, problems)  # sorting it would be wasted
    readings, parts = _sort_into_parts(readings, order, firsts, places, file.partition, settings)
    sparse = run.has_siblings and stats.ids >= _SPARSE_IDS and stats.readings < _SPARSE_READINGS * stats.ids
    return readings, _Surveyed(None, None if sparse else parts, stats, problems, sparse)


def _reading_stats(readings: Readings) -> _ReadingStats:
    times = readings.columns["time"]
    lengths = np.bincount(readings.columns["head"])
    sample = times[np.random.default_rng(0).integers(len(times), size=_TIME_SAMPLES)]
    ends = np.array([times.min(), times.max()])
    return _ReadingStats(len(times), len(lengths), int(lengths.max()), np.sort(np.append(sample, ends)))


def _sort_into_parts(
    readings: Readings,
    order: Any,
    firsts: np.ndarray,
    places: RowLocator,
    partition: str,
    settings: IndexSettings,
) -> tuple[Readings, pa.Table]:
    """Readings that have one head for each id, as a slab and its parts. Repeated times stay in the slab."""
    heads = readings.heads
    signals, positions = sort_readings(readings, order)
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


def _no_readings(settings: IndexSettings, problems: BadRows) -> tuple[None, _Surveyed]:
    parts = pa.Table.from_batches([], surveyed_schema(settings))
    return None, _Surveyed(None, parts, _ReadingStats(0, 0, 0, np.empty(0)), problems)


def _spill_results(spool: Spool, found: Iterator[tuple[Readings | None, _Surveyed]]) -> list[_Surveyed]:
    """Give each sighting its parcel. Small ones share an object."""
    results: list[_Surveyed] = []
    held: dict[int, Readings] = {}

    def flush() -> None:
        for at, parcel in zip(held, spool.put(list(held.values())), strict=True):
            results[at] = replace(results[at], parcel=parcel)
        held.clear()

    for readings, result in found:
        checkpoint()
        if readings is not None:
            held[len(results)] = readings
        results.append(result)
        if sum(one.columns["value"].size for one in held.values()) >= MOST_READINGS // 2:
            flush()
    flush()
    return results
