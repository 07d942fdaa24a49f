"""Cut a table of timed readings into *slabs*: pieces of bounded size, each sorted by id and time.

Each file is cut into *chunks* of rows. A chunk is a slab as it stands if no signal's readings in it
interleave in time with those in another chunk. Chunks that do interleave form a *group*, which is shuffled
into slabs by id and time. So do *sparse* chunks, which have a few readings for each of many ids.

A bundle records the slabs that it was built from, so a refresh reads only the chunks that are new, and those
that the tasks need. The source is read once: later steps read the spilled readings.
"""

import json
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import chain, groupby, starmap
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.arrays import from_rows, strings, to_arrow
from distindex.engine.shuffle import ObjectSpillRef, ObjectSpillStore, batched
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
from distindex.index.ingest.row_groups import readable_runs, row_chunks
from distindex.index.ingest.shuffling import (
    Routing,
    load_readings,
    shuffle_readings,
    shuffle_rows,
    spill_readings,
)
from distindex.locks import cached_property
from distindex.stopping import checkpoint
from distindex.store.checksums import decoding, hex_checksum
from distindex.tables import Layout, Piece, SourceFile
from distindex.tables.series.bad_rows import BadRows, merge_bad_rows
from distindex.tables.series.long import (
    as_readings,
    grouping_order,
    merge_heads,
    merge_repeats,
    sort_readings,
)
from distindex.tables.series.ragged import offsets_of
from distindex.tables.series.readings import (
    Readings,
    RowLocator,
    concat_readings,
    drop_bad_readings,
    factorize,
    read_readings,
)

#: A slab has about one shard's readings, but at most this many values.
MOST_READINGS = 1 << 20
#: However small the shards, slabs under `_SMALL_SLAB` readings are made only up to this many at a time.
_FEW_SLABS = 8
_SMALL_SLAB = 1 << 16
#: A chunk is sparse if it has at least `_SPARSE_IDS` ids, with fewer than this many readings each.
_SPARSE_READINGS = 16
_SPARSE_IDS = 64
#: Sparse chunks are merged until their ids have this many readings each.
_MERGED_READINGS = 64
_TIME_SAMPLES = 64
READING_THREADS = 16
#: Opening a file costs about as much as this many readings.
_FILE_READINGS = 1 << 14


class ChunkRange(NamedTuple):
    """A chunk: the rows ``start:stop`` of a file."""

    file: SourceFile
    start: int
    stop: int


@dataclass(frozen=True)
class ChunkGroup:
    """Chunks of one partition, in the source's order. Without a routing, it is one chunk and one slab."""

    chunks: tuple[ChunkRange, ...]
    routing: Routing | None = None

    @cached_property
    def digest(self) -> str:
        described = [[file.to_json(), start, stop] for file, start, stop in self.chunks]
        return hex_checksum(json.dumps([described, self.routing]).encode())

    @property
    def size(self) -> int:
        """The number of its slabs."""
        return self.routing.targets if self.routing else 1

    @property
    def file(self) -> SourceFile:
        return self.chunks[0].file


@dataclass(frozen=True, eq=False)
class Slab:
    """One slab of a group, described by its parts: a row for each id that it has readings of."""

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
    """Statistics of some readings, from which a routing that divides them evenly is chosen."""

    readings: int
    ids: int
    longest: int  # the readings of the id that has most
    times: np.ndarray  # a sorted sample, with the first and the last


@dataclass(frozen=True)
class _Surveyed:
    """What a task found in a chunk or a slab. Without `parts`, the chunk must be merged into a group."""

    ref: ObjectSpillRef | None  # None if there are no readings
    parts: pa.Table | None
    stats: _ReadingStats
    problems: BadRows
    sparse: bool = False


#: The readings of a chunk or a slab, if it has any, and their description before they are spilled.
_Found = tuple[Readings | None, _Surveyed]


class _ChunkRun(NamedTuple):
    """Consecutive chunks of a file, which one task reads in one pass."""

    piece: Piece
    base: int  # the position of the file's first row in the whole source
    chunks: list[tuple[int, int]]
    has_siblings: bool  # its partition has other new chunks, with which a sparse one can be merged


class _MergeCandidate(NamedTuple):
    """An indexed group or a new chunk, not empty, that may have to be merged with others."""

    group: ChunkGroup
    stats: _ReadingStats
    parts: pa.Table | None  # None if it cannot stay as it is
    sparse: bool = False


class SlabSurvey:
    """Finds all the slabs of a source: from the existing bundles where it can, and else by reading."""

    def __init__(self, context: BuildContext, existing: list[Bundle]):
        self._context = context
        self._size = _slab_readings(context.settings, MOST_READINGS)
        files = context.dataset.files
        bases = offsets_of(np.array([file.rows for file in files]))[:-1].tolist()
        self._bases = {file.path: base for file, base in zip(files, bases, strict=True)}
        chunks = (_file_chunks(file, context.settings) for file in files)
        self._chunks = {(one.file.path, one.start, one.stop): one for one in chain.from_iterable(chunks)}
        self._surveyed: dict[ChunkRange, _Surveyed] = {}
        #: The slabs whose readings have been spilled, by name.
        self.spilled: dict[str, _Surveyed] = {}
        #: The bundles whose parts could be read.
        self.readable: list[Bundle] = []
        self.slabs = sorted(
            self._all_slabs(existing), key=lambda slab: (self._position(slab.group.chunks[0]), slab.number)
        )

    def _position(self, chunk: ChunkRange) -> int:
        return self._bases[chunk.file.path] + chunk.start

    def locator(self, groups: Iterable[ChunkGroup]) -> RowLocator:
        """Return what maps the positions of these groups' readings to files and rows, for messages."""
        commits = {chunk.file.path: chunk.file.commits for group in groups for chunk in group.chunks}
        paths = sorted(commits, key=self._bases.__getitem__)
        bases = np.array([self._bases[path] for path in paths])
        return RowLocator(paths, bases, [commits[path] for path in paths])

    def _recorded_slabs(self, bundle: Bundle) -> list[Slab] | None:
        """Return the bundle's slabs of unchanged files, without deleted parts; None if it is damaged."""
        store = self._context.runner.store
        url = store.url(bundle.key(PARTS))
        try:
            data = read_object(store, bundle, PARTS)
            with decoding(url):
                parts = read_parts(data, self._context.settings, url)
                live = np.flatnonzero(live_rows(store, bundle, self._context.deleted.get(bundle.name)))
                return self._unchanged_slabs(replace(parts, table=parts.table.take(to_arrow(live))))
        except (CorruptError, NotFoundError):
            return None

    def _unchanged_slabs(self, parts: Parts) -> list[Slab]:
        slabs = vector(parts.table, SLAB)
        order = np.lexsort((vector(parts.table, NUMBER), slabs))
        table = parts.table.select(surveyed_schema(self._context.settings).names).take(to_arrow(order))
        edges = offsets_of(np.bincount(slabs, minlength=len(parts.slabs)))
        found = []
        for at, record in enumerate(parts.slabs):
            chunks: list[Any] = [self._chunks.get(tuple(chunk)) for chunk in record["chunks"]]
            if chunks and all(chunks):  # the leads of an appended bundle come from no chunk
                routing = record["routing"] and Routing(record["routing"][0], tuple(record["routing"][1]))
                group = ChunkGroup(tuple(chunks), routing)
                if group.digest == record["group"]:
                    found.append(Slab(group, record["number"], table[edges[at] : edges[at + 1]]))
        return found

    def _indexed_groups(self, existing: list[Bundle]) -> dict[ChunkGroup, list[Slab]]:
        """Return the groups whose slabs are all in bundles. Of two that share a chunk, the earlier wins."""
        with ThreadPoolExecutor(1 if self._context.runner.store.is_local else READING_THREADS) as threads:
            recorded = list(threads.map(self._recorded_slabs, existing))
        self.readable = [
            bundle for bundle, slabs in zip(existing, recorded, strict=True) if slabs is not None
        ]
        groups: dict[ChunkGroup, dict[int, Slab]] = defaultdict(dict)
        for slab in chain.from_iterable(filter(None, recorded)):
            groups[slab.group][slab.number] = slab
        known = {}
        taken: set[ChunkRange] = set()
        for group, slabs in groups.items():
            if len(slabs) == group.size and taken.isdisjoint(group.chunks):
                known[group] = list(slabs.values())
                taken.update(group.chunks)
        return known

    def _all_slabs(self, existing: list[Bundle]) -> Iterable[Slab]:
        """Read the chunks that no indexed group covers, merge those that must be, and return every slab."""
        groups = self._indexed_groups(existing)
        candidates = []
        for group, slabs in groups.items():
            parts = pa.concat_tables(slab.parts for slab in slabs)
            if len(parts):
                candidates.append(_MergeCandidate(group, _estimated_stats(parts), parts))
        covered = {chunk for group in groups for chunk in group.chunks}
        new = [chunk for chunk in self._chunks.values() if chunk not in covered]
        self._read_new(new, are_new=True)
        for chunk in new:
            group = ChunkGroup((chunk,))
            seen = self._surveyed[chunk]
            groups[group] = [] if seen.parts is None else [Slab(group, 0, seen.parts)]
            if seen.stats.readings:
                candidates.append(_MergeCandidate(group, seen.stats, seen.parts, seen.sparse))

        by_scope = defaultdict(list)
        for one in candidates:
            by_scope[start_scope(one.group.file, self._context.settings.layout)].append(one)
        merged = []
        for merge_set in chain.from_iterable(_merge_sets(some, self._size) for some in by_scope.values()):
            chunks = sorted((chunk for one in merge_set for chunk in one.group.chunks), key=self._position)
            routing = _routing_for([one.stats for one in merge_set], self._context.settings)
            merged.append(ChunkGroup(tuple(chunks), routing))
            for one in merge_set:
                del groups[one.group]
        return chain(*groups.values(), self.spill(merged))

    def add(self, readings: Readings, parts: pa.Table) -> Slab:
        """Spill sorted readings that come from no file, and return their slab."""
        settings = self._context.settings
        slab = Slab(ChunkGroup(()), 0, parts)
        [ref] = spill_readings(self._context.spill_store(len(readings)), [readings])
        self.spilled[slab.name] = _Surveyed(ref, parts, _reading_stats(readings), BadRows(settings.on_bad))
        return slab

    def spill(self, groups: Iterable[ChunkGroup]) -> list[Slab]:
        """Spill the readings of those groups that are not spilled yet, and return their slabs."""
        wanted = [group for group in dict.fromkeys(groups) if f"{group.digest}-0" not in self.spilled]
        self._read_new([chunk for group in wanted for chunk in group.chunks], are_new=False)
        surveyed = {(group, 0): self._surveyed[group.chunks[0]] for group in wanted if group.routing is None}
        surveyed |= self._shuffle_and_sort([group for group in wanted if group.routing is not None])
        slabs = [Slab(group, number, seen.parts) for (group, number), seen in surveyed.items()]
        self.spilled |= {slab.name: seen for slab, seen in zip(slabs, surveyed.values(), strict=True)}
        return slabs

    def _read_new(self, chunks: list[ChunkRange], are_new: bool) -> None:
        """Run tasks that read and spill those of these chunks that have not been read yet."""
        context = self._context
        layout = context.settings.layout
        chunks = sorted(set(chunks) - self._surveyed.keys(), key=self._position)
        if not chunks:
            return
        scopes = Counter(start_scope(chunk.file, layout) for chunk in chunks)
        found = []
        for file, own in groupby(chunks, key=lambda chunk: chunk.file):
            has_siblings = are_new and scopes[start_scope(file, layout)] > 1
            whole = context.dataset.piece(file.path, 0, file.rows)
            for run in readable_runs(whole, [(chunk.start, chunk.stop) for chunk in own]):
                piece = context.dataset.piece(file.path, run[0][0], run[-1][1])
                found.append(_ChunkRun(piece, self._bases[file.path], run, has_siblings))
        sizes = [run.piece.rows * layout.row_readings for run in found]
        spills = context.spill_store(sum(sizes))
        shares = batched(found, (size + _FILE_READINGS for size in sizes), self._size)
        # Bad rows in indexed chunks were accepted before, perhaps under one refresh's own `on_bad`.
        settings = context.settings if are_new else replace(context.settings, on_bad="skip")
        calls = [(spills, share, settings) for share in shares]
        surveyed = chain.from_iterable(context.runner.run(_survey_chunks, calls, "reading", "task"))
        self._surveyed |= zip(chunks, surveyed, strict=True)

    def _shuffle_and_sort(self, groups: list[ChunkGroup]) -> dict[tuple[ChunkGroup, int], _Surveyed]:
        """Shuffle each group's chunks into slabs and sort those. Return them by group and slab number."""
        if not groups:
            return {}
        context = self._context
        seen = {group: [self._surveyed[chunk] for chunk in group.chunks] for group in groups}
        counts = {group: sum(one.stats.readings for one in seen[group]) for group in groups}
        spills = context.spill_store(sum(counts.values()))
        received: dict[tuple[ChunkGroup, int], list[ObjectSpillRef]] = {}
        senders = []
        for group in groups:
            nonempty = [(one.ref, one.stats.readings) for one in seen[group] if one.ref is not None]
            refs = [ref for ref, _ in nonempty]
            received |= {(group, number): [] for number in range(group.size)}
            if group.size == 1:
                received[group, 0] = refs
            else:
                runs = batched(refs, (count for _, count in nonempty), shuffle_rows(1))
                senders += [(group, run) for run in runs]
        sends = [(spills, some, group.routing) for group, some in senders]
        sent = context.runner.run(_shuffle_chunks, sends, "shuffling", "task")
        for (group, _), found in zip(senders, sent, strict=True):
            for number, ref in found:
                received[group, number].append(ref)

        locators = {group: self.locator([group]) for group in groups}
        shares = [(refs, locators[group], group.file.partition) for (group, _), refs in received.items()]
        sizes = (counts[group] // group.size for group, _ in received)
        calls = [(spills, some, context.settings) for some in batched(shares, sizes, self._size)]
        results = chain.from_iterable(context.runner.run(_sort_shares, calls, "sorting", "task"))
        merged = dict(zip(received, results, strict=True))
        for group in groups:  # a group's bad rows are reported with its first slab
            problems = merge_bad_rows([one.problems for one in seen[group]])
            merged[group, 0] = replace(merged[group, 0], problems=problems)
        return merged


def start_scope(file: SourceFile, layout: Layout) -> str:
    """Return what a window's `start` counts from: the file's partition or, without ids, the file."""
    return file.partition if layout.has_ids else file.path


def _slab_readings(settings: IndexSettings, readings: int) -> int:
    """Return the size of the slabs into which this many readings are cut."""
    least = min(_SMALL_SLAB, -(-readings // _FEW_SLABS))
    most = max(1, MOST_READINGS // settings.layout.point_values)
    return min(max(settings.shard_size * (settings.stride or 1), least), most)


def _file_chunks(file: SourceFile, settings: IndexSettings) -> list[ChunkRange]:
    each = settings.layout.row_readings
    size = max(1, _slab_readings(settings, file.rows * each) // each)
    return [ChunkRange(file, *chunk) for chunk in row_chunks(file.rows, size)]


def _merge_sets(candidates: list[_MergeCandidate], size: int) -> list[list[_MergeCandidate]]:
    """Return the sets of a partition's candidates that each become a group. Slabs have `size` readings."""
    found: list[list[_MergeCandidate]] = []
    after_sparse = False
    for cluster in _overlapping_runs(candidates):
        sparse = all(one.sparse for one in cluster)
        if sparse and after_sparse and _has_room(found[-1], size):
            found[-1] += cluster
        elif _must_merge(cluster):
            found.append(cluster)
        after_sparse = sparse
    return found


def _overlapping_runs(candidates: list[_MergeCandidate]) -> Iterator[list[_MergeCandidate]]:
    """Yield runs of candidates whose times overlap. Ending exactly when the next begins is no overlap."""
    cluster: list[_MergeCandidate] = []
    last: Any = None
    for one in sorted(candidates, key=lambda one: (one.stats.times[0], one.stats.times[-1])):
        if cluster and one.stats.times[0] >= last:
            yield cluster
            cluster = []
        last = max(last, one.stats.times[-1]) if cluster else one.stats.times[-1]
        cluster.append(one)
    if cluster:
        yield cluster


def _must_merge(cluster: list[_MergeCandidate]) -> bool:
    """Return whether any candidate cannot be a slab, or two have overlapping parts of one id."""
    if any(one.parts is None for one in cluster):
        return True
    if len(cluster) == 1:
        return False
    parts = pa.concat_tables(one.parts.select(["id", FIRST, LAST]) for one in cluster if one.parts)
    ids, _ = factorize([parts["id"].combine_chunks()])
    first, last = vector(parts, FIRST), vector(parts, LAST)
    order = np.lexsort((last, first, ids))
    return bool(np.any((np.diff(ids[order]) == 0) & (first[order][1:] < last[order][:-1])))


def _has_room(candidates: list[_MergeCandidate], size: int) -> bool:
    count = sum(one.stats.readings for one in candidates)
    return count < max(size, _MERGED_READINGS * max(one.stats.ids for one in candidates))


def _routing_for(stats: list[_ReadingStats], settings: IndexSettings) -> Routing:
    """Choose slices of time short enough for the longest signal, and enough buckets of ids for the rest.

    The number of buckets is a power of two, so that one bucket's signals continue in only one or two buckets
    of the next group.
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
    """Estimate the statistics of readings that are known only by their parts."""
    cells = vector(parts, CELLS)
    first = vector(parts, FIRST).min()
    last = vector(parts, LAST).max()
    between = np.linspace(first, last, 32)[1:-1].astype(first.dtype).clip(first, last)
    return _ReadingStats(
        int(cells.sum()), len(parts), int(cells.max()), np.concatenate([[first], between, [last]])
    )


def _survey_chunks(
    spills: ObjectSpillStore, runs: list[_ChunkRun], settings: IndexSettings
) -> list[_Surveyed]:
    """A task: read chunks from the source, describe them, and spill their readings."""
    found = (_survey_chunk(raw, run, settings) for run in runs for raw in _read_chunks(run, settings.layout))
    return _spill_results(spills, found)


def _shuffle_chunks(
    spills: ObjectSpillStore, refs: list[ObjectSpillRef], routing: Routing
) -> list[tuple[int, ObjectSpillRef]]:
    """A task: route spilled chunks to the slabs of their group."""
    return shuffle_readings(spills, load_readings(spills, refs), routing, range(routing.targets))


def _sort_shares(
    spills: ObjectSpillStore,
    shares: list[tuple[list[ObjectSpillRef], RowLocator, str]],
    settings: IndexSettings,
) -> list[_Surveyed]:
    """A task: sort the readings that each slab received, describe it, and spill it again."""

    def merged(refs: list[ObjectSpillRef], locator: RowLocator, partition: str) -> _Found:
        problems = BadRows(settings.on_bad)
        if not refs:
            return _no_readings(settings, problems)
        readings, firsts = merge_heads(concat_readings(list(load_readings(spills, refs))), locator)
        stats = _reading_stats(readings)
        readings, parts = _sort_into_parts(readings, None, firsts, locator, partition, settings)
        return readings, _Surveyed(None, parts, stats, problems)

    return _spill_results(spills, starmap(merged, shares))


def _read_chunks(run: _ChunkRun, layout: Layout) -> Iterator[Readings | None]:
    """Yield the readings of each chunk, or None for one whose series are all deleted."""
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


def _survey_chunk(raw: Readings | None, run: _ChunkRun, settings: IndexSettings) -> _Found:
    file = run.piece.file
    locator = RowLocator([file.path], np.array([run.base]))
    problems = BadRows(settings.on_bad)
    if raw is None or not len(readings := drop_bad_readings(raw, locator, problems)):
        return _no_readings(settings, problems)
    readings, firsts = merge_heads(readings, locator)
    stats = _reading_stats(readings)
    order = grouping_order(readings)
    if order is None and len(_file_chunks(file, settings)) > 1:
        return readings, _Surveyed(None, None, stats, problems)  # it will be shuffled, so do not sort it
    readings, parts = _sort_into_parts(readings, order, firsts, locator, file.partition, settings)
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
    locator: RowLocator,
    partition: str,
    settings: IndexSettings,
) -> tuple[Readings, pa.Table]:
    """Sort readings by id and time, and return them with their table of parts. Duplicate times are kept."""
    heads = readings.heads
    signals, positions = sort_readings(readings, order)
    points, _ = merge_repeats(signals, positions, settings.layout, heads.column(0), locator)
    assert signals.times is not None
    known = np.add.reduceat(~np.isnan(points.with_nan().values), points.offsets[:-1], dtype=np.int64)
    file, row = locator.of(firsts)
    origin = [
        strings([partition]).take(to_arrow(np.zeros_like(file))),
        strings(locator.paths).take(to_arrow(file)),
        to_arrow(row),
    ]
    extent = [
        signals.times[signals.offsets[:-1]],
        signals.times[signals.offsets[1:] - 1],
        points.lengths,
        known,
    ]
    arrays = [*heads.columns, *origin, *map(from_rows, extent)]
    parts = pa.Table.from_arrays(arrays, schema=surveyed_schema(settings))
    return as_readings(heads, signals, positions), parts


def _no_readings(settings: IndexSettings, problems: BadRows) -> tuple[None, _Surveyed]:
    parts = pa.Table.from_batches([], surveyed_schema(settings))
    return None, _Surveyed(None, parts, _ReadingStats(0, 0, 0, np.empty(0)), problems)


def _spill_results(spills: ObjectSpillStore, found: Iterator[_Found]) -> list[_Surveyed]:
    """Spill the results' readings, several to an object, and return the results with their references."""
    results: list[_Surveyed] = []
    held: dict[int, Readings] = {}

    def flush() -> None:
        for at, ref in zip(held, spill_readings(spills, held.values()), strict=True):
            results[at] = replace(results[at], ref=ref)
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
