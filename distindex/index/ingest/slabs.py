"""Cut a table of timed readings into *slabs*: pieces of bounded size, each sorted by id and time.

Each file is cut into *chunks* of rows. A chunk is a slab as it stands if no signal's readings in it
interleave in time with those in another chunk. Chunks that do interleave form a *group*, which is shuffled
into slabs by id and time. So do *sparse* chunks, which have a few readings for each of many ids.

A bundle records the slabs that it was built from, so a refresh reads only the chunks that are new, and those
that the tasks need. Build tasks read spilled readings, of which only a *wave* is kept at a time. If the new
chunks fit in a wave they are read once. Otherwise they are first only described, and are read again when
their tasks are about to run.
"""

import json
from collections import Counter, defaultdict
from collections.abc import Collection, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import chain, groupby, islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.arrays import to_arrow
from distindex.engine.progress import track
from distindex.engine.shuffle import ObjectSpillRef, batched, partition_rows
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
from distindex.index.ingest.chunks import (
    ChunkRun,
    ReadingStats,
    Surveyed,
    joined_parts,
    route_chunks,
    sort_slabs,
    survey_chunks,
)
from distindex.index.ingest.planning import BuildContext
from distindex.index.ingest.row_groups import readable_runs, row_chunks
from distindex.index.ingest.shuffling import Routing, SpilledSlab, shuffle_rows, spill_readings, wave_values
from distindex.locks import cached_property
from distindex.store.checksums import decoding, hex_checksum
from distindex.tables import Layout, SourceFile
from distindex.tables.series.bad_rows import BadRows, merge_bad_rows
from distindex.tables.series.ragged import offsets_of
from distindex.tables.series.readings import Readings, RowLocator, bucket_numbers, factorize

#: A slab has about one shard's readings, but at most this many values.
MOST_READINGS = 1 << 20
#: However small the shards, slabs under `_SMALL_SLAB` readings are made only up to this many at a time.
_FEW_SLABS = 8
_SMALL_SLAB = 1 << 16
#: Sparse chunks are merged until their ids have this many readings each: the fewer if they have to be sorted
#: to be described.
_MERGED_READINGS = 2048
_FEWER_MERGED_READINGS = 64
READING_THREADS = 16
#: Opening a file costs about as much as this many readings.
_FILE_READINGS = 1 << 14


class ChunkRange(NamedTuple):
    """A chunk: the rows ``start:stop`` of a file."""

    file: SourceFile
    start: int
    stop: int


@dataclass(frozen=True, eq=False)
class ChunkGroup:
    """Chunks of one partition, in the source's order. Without a routing, it is one chunk and one slab."""

    chunks: tuple[ChunkRange, ...]
    routing: Routing | None = None

    @cached_property
    def digest(self) -> str:
        described = [[file.to_json(), start, stop] for file, start, stop in self.chunks]
        return hex_checksum(json.dumps([described, self.routing]).encode())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ChunkGroup) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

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


class _MergeCandidate(NamedTuple):
    """An indexed group or a new chunk, not empty, that may have to be merged with others."""

    group: ChunkGroup
    stats: ReadingStats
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
        self._runner = context.runner
        self._problems: dict[ChunkRange, BadRows] = {}  # of each chunk that has been read
        self._held: dict[ChunkRange, SpilledSlab] = {}  # the spilled chunks that no group has taken yet
        self._spilled: dict[ChunkGroup, list[SpilledSlab]] = {}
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
        candidates = defaultdict(list)
        for group, slabs in groups.items():
            if len(parts := pa.concat_tables(slab.parts for slab in slabs)):
                candidates[self._scope(group.chunks[0])].append(
                    _MergeCandidate(group, _estimated_stats(parts), parts)
                )
        covered = {chunk for group in groups for chunk in group.chunks}
        new = [chunk for chunk in self._chunks.values() if chunk not in covered]
        interleaved: list[ChunkGroup] = []

        def merge(some: list[_MergeCandidate]) -> None:
            for group, slabs, members in self._merged(some):
                for one in members:
                    del groups[one.group]
                groups[group] = slabs
                if not slabs:
                    interleaved.append(group)

        # Each partition is merged as soon as it is read, since its chunks may have far more parts.
        with closing(self._survey(new, are_new=True)) as surveyed:
            for scope, own in groupby(surveyed, key=lambda pair: self._scope(pair[0])):
                some = candidates.pop(scope, [])
                for chunk, seen in own:
                    group = ChunkGroup((chunk,))
                    groups[group] = [] if seen.parts is None else [Slab(group, 0, seen.parts)]
                    if seen.stats.readings:
                        some.append(_MergeCandidate(group, seen.stats, seen.parts, seen.sparse))
                merge(some)
        for some in candidates.values():
            merge(some)
        sizes = [self._values(group.chunks) for group in interleaved]
        waves = list(batched(interleaved, sizes, wave_values(self._runner.engine, sum(sizes))))
        for wave in waves:
            groups |= self._sort(wave, keeps=len(waves) == 1)
        return chain(*groups.values())

    def _scope(self, chunk: ChunkRange) -> str:
        return start_scope(chunk.file, self._context.settings.layout)

    def _values(self, chunks: Iterable[ChunkRange]) -> int:
        layout = self._context.settings.layout
        return sum(stop - start for _, start, stop in chunks) * layout.row_readings * layout.point_values

    def _merged(
        self, candidates: list[_MergeCandidate]
    ) -> Iterator[tuple[ChunkGroup, list[Slab], list[_MergeCandidate]]]:
        """Yield a partition's new groups, each with its slabs if those are known, and with what it merges."""
        settings = self._context.settings
        for members in _merge_sets(candidates, self._size):
            chunks = sorted((chunk for one in members for chunk in one.group.chunks), key=self._position)
            routing = _routing_for([one.stats for one in members], settings)
            group = ChunkGroup(tuple(chunks), routing)
            in_order = sorted(members, key=lambda one: self._position(one.group.chunks[0]))
            parts = None
            if all(one.sparse and one.parts is not None for one in members):
                parts = joined_parts((one.parts for one in in_order), settings.layout)
            if parts is not None and 2 * len(parts) > sum(one.stats.ids for one in members):
                continue  # the chunks have mostly different ids, so their parts would stay short
            slabs = []
            if parts is not None and not routing.cuts:
                rows = partition_rows(bucket_numbers(parts["id"].chunk(0), group.size), group.size)
                shares = (rows.get(number, np.empty(0, np.int64)) for number in range(group.size))
                slabs = [Slab(group, at, parts.take(to_arrow(own))) for at, own in enumerate(shares)]
            yield group, slabs, members

    def add(self, readings: Readings, parts: pa.Table) -> Slab:
        """Spill sorted readings that come from no file, and return their slab."""
        slab = Slab(ChunkGroup(()), 0, parts)
        refs = spill_readings(self._context.scratch.spill_store(len(readings)), [readings])
        self._spilled[slab.group] = [SpilledSlab(refs, is_sorted=True)]
        return slab

    def spilled(self, slab: Slab) -> SpilledSlab:
        """Return where the readings of a slab are, while its group is spilled."""
        return self._spilled[slab.group][slab.number]

    def problems(self, slab: Slab) -> BadRows:
        """Return the bad rows of a slab that has been spilled. A group's are all with its first."""
        found = (self._problems[chunk] for chunk in (() if slab.number else slab.group.chunks))
        return merge_bad_rows([BadRows(self._context.settings.on_bad), *found])

    def in_waves(self, needs: Sequence[Collection[ChunkGroup]]) -> Iterator[int]:
        """Yield the number of each build task, once the groups that it `needs` are spilled.

        A group is spilled with the wave of its first task, and cleared after its last.
        """
        lasts = {group: task for task, some in enumerate(needs) for group in some}
        firsts = {group: task for task, some in reversed(list(enumerate(needs))) for group in some}
        new = [[group for group in some if firsts[group] == task] for task, some in enumerate(needs)]
        sizes = [sum(self._values(group.chunks) for group in some) for some in new]
        for wave in batched(range(len(needs)), sizes, wave_values(self._runner.engine, sum(sizes))):
            ended = self._context.scratch.ended
            done = [group for group in self._spilled if lasts.get(group, -1) < ended]
            self._discard([slab for group in done for slab in self._spilled.pop(group)])
            self.spill([group for task in wave for group in new[task]])
            self._runner = replace(self._runner, progress=False)  # the build's own bar is showing
            yield from wave

    def _discard(self, slabs: Iterable[SpilledSlab]) -> None:
        kept = chain(self._held.values(), *self._spilled.values())
        self._context.scratch.discard(*((ref for one in some for ref in one.refs) for some in (slabs, kept)))

    def spill(self, groups: Iterable[ChunkGroup]) -> None:
        """Spill the readings of those groups that are not spilled yet."""
        wanted = [group for group in dict.fromkeys(groups) if group not in self._spilled]
        whole = [group for group in wanted if group.size == 1]
        lacking = [chunk for group in whole for chunk in group.chunks if chunk not in self._held]
        for _ in self._survey(lacking, are_new=False):
            pass
        for group in whole:
            held = [self._held.pop(chunk) for chunk in group.chunks]
            refs = [ref for one in held for ref in one.refs]
            self._spilled[group] = held if len(held) == 1 else [SpilledSlab(refs)]
        self._route([group for group in wanted if group.size > 1])

    def _runs(self, chunks: Iterable[ChunkRange], crowded: Collection[str] = ()) -> Iterator[ChunkRun]:
        """Group chunks for reading. The `crowded` partitions have several new ones."""
        dataset, settings = self._context.dataset, self._context.settings
        for file, own in groupby(chunks, key=lambda chunk: chunk.file):
            about = start_scope(file, settings.layout) in crowded, len(_file_chunks(file, settings)) == 1
            whole = dataset.piece(file.path, 0, file.rows)
            for run in readable_runs(whole, [(chunk.start, chunk.stop) for chunk in own]):
                piece = dataset.piece(file.path, run[0][0], run[-1][1])
                yield ChunkRun(piece, self._bases[file.path], run, *about)

    @property
    def _rereading(self) -> IndexSettings:
        """Bad rows in indexed chunks were accepted before, perhaps under one refresh's own `on_bad`."""
        return replace(self._context.settings, on_bad="skip")

    def _survey(
        self, chunks: list[ChunkRange], are_new: bool
    ) -> Generator[tuple[ChunkRange, Surveyed], None, None]:
        """Describe chunks in tasks, by partition. Spill them too, unless they are new and exceed a wave."""
        if not chunks:
            return
        context, runner = self._context, self._runner
        chunks = sorted(chunks, key=self._position)
        counts = Counter(map(self._scope, chunks))
        ranks = {scope: rank for rank, scope in enumerate(counts)}
        chunks.sort(key=lambda chunk: ranks[self._scope(chunk)])
        runs = list(self._runs(chunks, {scope for scope in counts if are_new and counts[scope] > 1}))
        sizes = [run.piece.rows * context.settings.layout.row_readings for run in runs]
        values = self._values(chunks)
        keeps = not are_new or wave_values(runner.engine, values) == values
        spills = context.scratch.spill_store(sum(sizes)) if keeps else None
        shares = batched(runs, (size + _FILE_READINGS for size in sizes), self._size)
        calls = [(spills, share, context.settings if are_new else self._rereading) for share in shares]
        with closing(runner.engine.map(survey_chunks, calls)) as results:
            found = track(results, total=len(calls), label="reading", progress=runner.progress)
            for chunk, seen in zip(chunks, chain.from_iterable(found), strict=True):
                self._problems.setdefault(chunk, seen.problems)
                if keeps:
                    refs = [] if seen.ref is None else [seen.ref]
                    self._held[chunk] = SpilledSlab(refs, is_sorted=seen.parts is not None)
                yield chunk, seen

    def _route(self, groups: list[ChunkGroup]) -> None:
        """Shuffle each group's chunks to its slabs, from their spills if they have any."""
        if not groups:
            return
        per_row = self._context.settings.layout.row_readings
        spills = self._context.scratch.spill_store(sum(self._values(group.chunks) for group in groups))
        used = []
        senders = []
        for group in groups:
            sources: list[ChunkRun | ObjectSpillRef] = []
            sizes = []
            for is_held, own in groupby(group.chunks, key=self._held.__contains__):
                for chunk in own if is_held else ():
                    used.append(self._held.pop(chunk))
                    sources += used[-1].refs
                    sizes += [(chunk.stop - chunk.start) * per_row] * len(used[-1].refs)
                for run in () if is_held else self._runs(own):
                    sources.append(run)
                    sizes.append(run.piece.rows * per_row + _FILE_READINGS)
            senders += [(group, some) for some in batched(sources, sizes, shuffle_rows(1))]
        calls = [(spills, some, group.routing, self._rereading) for group, some in senders]
        received: dict[ChunkGroup, list[list[ObjectSpillRef]]] = {
            group: [[] for _ in range(group.size)] for group in groups
        }
        results = self._runner.run(route_chunks, calls, "shuffling", "task")
        for (group, some), (sent, problems) in zip(senders, results, strict=True):
            for number, ref in sent:
                received[group][number].append(ref)
            runs = (one for one in some if isinstance(one, ChunkRun))
            read = (ChunkRange(run.piece.file, *rows) for run in runs for rows in run.chunks)
            for chunk, own_problems in zip(read, problems, strict=True):
                self._problems.setdefault(chunk, own_problems)
        self._spilled |= {group: list(map(SpilledSlab, shares)) for group, shares in received.items()}
        self._discard(used)

    def _sort(self, groups: list[ChunkGroup], keeps: bool) -> dict[ChunkGroup, list[Slab]]:
        """Shuffle and sort groups to find their slabs, which stay spilled if it `keeps` them."""
        self.spill(groups)
        received = {group: self._spilled.pop(group) for group in groups}
        shares, sizes = [], []
        for group, slabs in received.items():
            locator = self.locator([group])
            shares += [(slab.refs, locator, group.file.partition) for slab in slabs]
            sizes += [self._values(group.chunks) // group.size] * group.size
        spills = self._context.scratch.spill_store(sum(sizes))
        calls = [(spills, some, self._context.settings, keeps) for some in batched(shares, sizes, self._size)]
        results = chain.from_iterable(self._runner.run(sort_slabs, calls, "sorting", "task"))
        found = {}
        for group in groups:
            own = list(islice(results, group.size))
            found[group] = [Slab(group, number, seen.parts) for number, seen in enumerate(own)]
            if keeps:
                self._spilled[group] = [SpilledSlab([seen.ref] if seen.ref else [], True) for seen in own]
        self._discard(chain(*received.values()))
        return found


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
    """Return the sets of a partition's candidates that may become groups. Slabs have `size` readings."""
    found: list[list[_MergeCandidate]] = []
    after_sparse = False
    for cluster in _overlapping_runs(candidates):
        sparse = all(one.sparse for one in cluster)
        if sparse and after_sparse and _has_room(found[-1], size):
            found[-1] += cluster
        elif sparse or _must_merge(cluster):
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
    each = _FEWER_MERGED_READINGS if candidates[0].parts is None else _MERGED_READINGS
    return count < max(size, each * max(one.stats.ids for one in candidates))


def _routing_for(stats: list[ReadingStats], settings: IndexSettings) -> Routing:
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


def _estimated_stats(parts: pa.Table) -> ReadingStats:
    """Estimate the statistics of readings that are known only by their parts."""
    cells = vector(parts, CELLS)
    first = vector(parts, FIRST).min()
    last = vector(parts, LAST).max()
    between = np.linspace(first, last, 32)[1:-1].astype(first.dtype).clip(first, last)
    return ReadingStats(
        int(cells.sum()), len(parts), int(cells.max()), np.concatenate([[first], between, [last]])
    )
