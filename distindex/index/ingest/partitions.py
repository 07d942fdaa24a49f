"""Plan a source whose series do not cross partitions, from its listing and Parquet footers alone.

Where each row is a series, an input is a range of a file's rows. In a long table, one id's readings may be
anywhere in a partition, so an input is the whole partition or, if that is large, one *bucket* of its ids.

If the row groups' statistics show that the table is sorted by id, a bucket is a range of ids, and reads only
the row groups that hold it. Otherwise ids are hashed to buckets, and one shuffle distributes the readings.
"""

import json
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, chain, groupby, pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.engine.shuffle import ObjectSpillRef, ObjectSpillStore, batched, gather
from distindex.index.format.entries import Bundle, IndexSettings
from distindex.index.ingest.planning import BuildContext, BundleContent, PlanInput, ReadContent
from distindex.index.ingest.row_groups import RowGroup, readable_runs, row_chunks, row_groups
from distindex.index.ingest.shuffling import Routing, load_readings, shuffle_readings, shuffle_rows
from distindex.store.checksums import hex_checksum
from distindex.tables import Layout, Piece, SourceFile, read_series
from distindex.tables.series.bad_rows import BadRows
from distindex.tables.series.blocks import clean_chunk, collect_series, least_dtype
from distindex.tables.series.long import assemble_series
from distindex.tables.series.readings import Readings, RowLocator, read_readings

#: Buckets are ranges of ids only if together they read at most this many times the partition's bytes.
_MOST_READ = 1.25
_Rows = tuple[tuple[SourceFile, int, int], ...]


@dataclass(frozen=True)
class FileInput(PlanInput):
    """Ranges of rows in some files, or one bucket of the ids in them."""

    rows: _Rows
    bucket: tuple[int, int]  # which bucket, and of how many
    by_range: bool  # the bucket is a range of ids, not a hash bucket


def _file_input(rows: _Rows, bucket: tuple[int, int], weight: float, by_range: bool = False) -> FileInput:
    described = [[file.to_json(), start, stop] for file, start, stop in rows]
    identity = [described, bucket, "range"] if by_range else [described, bucket]
    digest = hex_checksum(json.dumps(identity).encode())
    first = rows[0][0]
    return FileInput(digest, weight, first.partition, first.path, bucket[1] > 1, rows, bucket, by_range)


def source_inputs(files: Iterable[SourceFile], settings: IndexSettings) -> list[FileInput]:
    """Cut a source into inputs of at most `shard_size`. Those of one partition depend on no other."""
    layout = settings.layout
    files = [file for file in files if file.rows]
    if not layout.runs_down:
        return [one for file in files for one in _row_inputs(file, settings)]
    together: dict[str, list[SourceFile]] = defaultdict(list)
    for file in files:
        together[file.partition if layout.has_ids else file.path].append(file)
    return [one for group in together.values() for one in _bucket_inputs(group, settings)]


def _row_inputs(file: SourceFile, settings: IndexSettings) -> Iterator[FileInput]:
    """Cut a file in which each row is a series into equal ranges of rows."""
    layout = settings.layout
    per_series = settings.stride or settings.length
    # row_points is estimated from another file, so a file's size serves as a second estimate.
    by_size = file.size // (8 * layout.point_values) if layout.windowed else 0
    points = max(file.rows * settings.row_points, by_size)
    count = min(file.rows, _shard_count(points / per_series, settings))
    for start, stop in pairwise(file.rows * i // count for i in range(count + 1)):
        yield _file_input(((file, start, stop),), (0, 1), points * (stop - start) / file.rows / per_series)


def _bucket_inputs(files: list[SourceFile], settings: IndexSettings) -> list[FileInput]:
    """Cut the files that one series may run through into hash buckets of ids."""
    per_series = settings.stride or settings.length
    weight = sum(file.rows for file in files) * settings.layout.row_readings / per_series
    # Stored digests include this count, so changing the formula would rebuild every bucket.
    most = max(8, int(weight * per_series) >> 16) if settings.layout.has_ids else 1
    count = min(_shard_count(weight, settings), most)
    rows = tuple((file, 0, file.rows) for file in files)
    return [_file_input(rows, (i, count), weight / count) for i in range(count)]


def _shard_count(weight: float, settings: IndexSettings) -> int:
    return max(1, -int(-weight // settings.shard_size))


class _PartitionInfo(NamedTuple):
    """What a task needs to know about a partition to turn some of its readings into series."""

    locator: RowLocator
    partition: str
    dtype: np.dtype


class _IdRange(NamedTuple):
    """The ids in ``[low, high)``, where None is no limit, and the rows that may hold them."""

    low: Any
    high: Any
    rows: list[tuple[int, int, int]]  # the file's number in the partition, start and stop


class PartitionPlanner:
    """The planner for series that do not cross partitions."""

    def __init__(self, context: BuildContext, existing: list[Bundle]):
        self._context = context
        self._ranges: dict[str, list[_IdRange] | None] = {}  # by partition
        self.existing = existing
        self.joined = None
        inputs = source_inputs(context.dataset.files, context.settings)
        ages = {digest: age for age, bundle in enumerate(existing) for digest in bundle.inputs}
        groups = groupby(inputs, key=lambda one: one.rows)
        self.pools = [[one for _, group in groups for one in self._choose_buckets(list(group), ages)]]

    def _pieces(self, one: FileInput) -> list[Piece]:
        return [self._context.dataset.piece(file.path, start, stop) for file, start, stop in one.rows]

    def _ranges_of(self, one: FileInput) -> list[_IdRange] | None:
        if one.partition not in self._ranges:
            layout = self._context.settings.layout
            self._ranges[one.partition] = _id_ranges(self._pieces(one), layout, one.bucket[1])
        return self._ranges[one.partition]

    def _choose_buckets(self, hashed: list[FileInput], ages: dict[str, int]) -> list[FileInput]:
        """Return a partition's buckets by hash or by range: as already indexed, or else the cheaper."""
        if len(hashed) == 1:
            return hashed
        ranged = [_file_input(one.rows, one.bucket, one.weight, by_range=True) for one in hashed]
        if built := [one for one in hashed + ranged if one.digest in ages]:
            return ranged if min(built, key=lambda one: ages[one.digest]).by_range else hashed
        return hashed if self._ranges_of(hashed[0]) is None else ranged

    def readers(self, tasks: list[list[FileInput]]) -> Iterator[ReadContent]:
        """Yield each task's reader. A partition is shuffled when its turn comes, and cleared once built."""
        scratch = self._context.scratch
        hashed: dict[str, dict[int, FileInput]] = defaultdict(dict)  # by partition and task
        for number, (one, *_) in enumerate(tasks):
            if one.stands_alone and not one.by_range:
                hashed[one.partition][number] = one
        shuffled: dict[int, ReadContent] = {}
        spilled: dict[int, list[ObjectSpillRef]] = {}  # by the last task that reads them
        for number, task in enumerate(tasks):
            one = task[0]
            if one.stands_alone and len(some := hashed.pop(one.partition, {})) > 1:
                for last in [last for last in spilled if last < scratch.ended]:
                    scratch.discard(spilled.pop(last))
                readers, spilled[max(some)] = self._shuffle(list(some.values()), is_first=not number)
                shuffled.update(zip(some, readers, strict=True))
            if number in shuffled:
                yield shuffled.pop(number)
            elif one.by_range:
                yield self._range_reader(one)
            else:
                pieces = [piece for one in task for piece in self._pieces(one)]
                yield partial(_read_whole, pieces, self._context.settings, one.bucket)

    def _partition_info(self, pieces: list[Piece]) -> _PartitionInfo:
        dtype = least_dtype(pieces, self._context.settings.layout)
        return _PartitionInfo(RowLocator.through(pieces), pieces[0].file.partition, dtype)

    def _range_reader(self, one: FileInput) -> ReadContent:
        ranges = self._ranges_of(one)
        assert ranges is not None  # the same files gave ranges before
        low, high, rows = ranges[one.bucket[0]]
        info = self._partition_info(self._pieces(one))
        paths = info.locator.paths
        bases = info.locator.bases.tolist()
        pieces = [(self._context.dataset.piece(paths[n], start, stop), bases[n]) for n, start, stop in rows]
        return partial(_read_range, pieces, low, high, info, self._context.settings)

    def _shuffle(
        self, inputs: list[FileInput], is_first: bool
    ) -> tuple[list[ReadContent], list[ObjectSpillRef]]:
        """Shuffle one partition's readings to these buckets. Return a reader for each, and the spills."""
        context = self._context
        layout = context.settings.layout
        whole = self._pieces(inputs[0])
        info = self._partition_info(whole)
        row_values = layout.row_readings * layout.point_values
        task_rows = shuffle_rows(row_values)
        pieces = [
            (context.dataset.piece(piece.file.path, run[0][0], run[-1][1]), base)
            for piece, base in zip(whole, info.locator.bases.tolist(), strict=True)
            for run in readable_runs(piece, row_chunks(piece.stop, task_rows))
        ]
        spills = context.scratch.spill_store(sum(piece.rows for piece in whole) * row_values)
        routing = Routing(inputs[0].bucket[1])
        wanted = [one.bucket[0] for one in inputs]
        shares = batched(pieces, (piece.rows for piece, _ in pieces), task_rows)
        calls = [(spills, share, layout, routing, wanted) for share in shares]
        runner = context.runner if is_first else replace(context.runner, progress=False)
        refs = gather(runner.run(_shuffle_pieces, calls, "shuffling", "task"))
        readers: list[ReadContent] = [
            partial(_read_shuffled, spills, refs[bucket], info, context.settings) for bucket in wanted
        ]
        return readers, list(chain(*refs.values()))


def _id_ranges(pieces: list[Piece], layout: Layout, count: int) -> list[_IdRange] | None:
    """Return `count` ranges of ids with about equally many rows, or None if they would be costly to read."""
    kind = layout.schema.field(0).type
    if len(layout.id) != 1 or not (pa.types.is_integer(kind) or kind == pa.string()):
        return None
    groups: list[tuple[int, RowGroup, tuple[Any, Any]]] = []
    for number, piece in enumerate(pieces):
        for group in row_groups(piece, layout.id[0]) or [RowGroup(0, piece.stop, None, True, 0)]:
            if group.ends is None:
                return None
            groups.append((number, group, group.ends))
    by_least = sorted((ends[0], group.stop - group.start) for _, group, ends in groups)
    before = list(accumulate((rows for _, rows in by_least), initial=0))
    total = before.pop()
    firsts = [min(bisect_left(before, total * i // count), len(before) - 1) for i in range(1, count)]
    found = []
    footer_bytes = 0
    for low, high in pairwise([None, *(by_least[first][0] for first in firsts), None]):
        rows: list[tuple[int, int, int]] = []
        for number, group, (least, most) in groups:
            overlaps = (low is None or low <= most) and (high is None or least < high)
            if overlaps or (low is None and group.has_nulls):
                if rows and rows[-1][0] == number and rows[-1][2] == group.start:
                    rows[-1] = (number, rows[-1][1], group.stop)
                else:
                    rows.append((number, group.start, group.stop))
                    footer_bytes += group.footer_bytes
        found.append(_IdRange(low, high, rows))
    read = [sum(stop - start for _, start, stop in one.rows) for one in found]
    passes = sum(read) / total + footer_bytes / sum(piece.file.size for piece in pieces)
    return found if passes <= _MOST_READ and max(read) <= 2 * total / count else None


def _read_whole(pieces: list[Piece], settings: IndexSettings, bucket: tuple[int, int]) -> BundleContent:
    return BundleContent(read_series(pieces, settings.layout, on_bad=settings.on_bad, bucket=bucket))


def _read_range(
    pieces: list[tuple[Piece, int]], low: Any, high: Any, info: _PartitionInfo, settings: IndexSettings
) -> BundleContent:
    def is_inside(name: Any) -> bool:
        if name is None:
            return low is None
        key = name.encode() if isinstance(name, str) else name
        return (low is None or low <= key) and (high is None or key < high)

    batches = (
        batch.with_ids(np.array(list(map(is_inside, batch.heads.column(0).to_pylist()))))
        for batch in _readings(pieces, settings.layout)
    )
    return _to_series(batches, info, settings)


def _shuffle_pieces(
    spills: ObjectSpillStore,
    pieces: list[tuple[Piece, int]],
    layout: Layout,
    routing: Routing,
    wanted: list[int],
) -> list[tuple[int, ObjectSpillRef]]:
    return shuffle_readings(spills, _readings(pieces, layout), routing, wanted)


def _read_shuffled(
    spills: ObjectSpillStore, refs: list[ObjectSpillRef], info: _PartitionInfo, settings: IndexSettings
) -> BundleContent:
    return _to_series(load_readings(spills, refs), info, settings)


def _readings(pieces: list[tuple[Piece, int]], layout: Layout) -> Iterator[Readings]:
    return chain.from_iterable(read_readings(piece, layout, base) for piece, base in pieces)


def _to_series(batches: Iterable[Readings], info: _PartitionInfo, settings: IndexSettings) -> BundleContent:
    """Group readings into checked series."""
    layout = settings.layout
    problems = BadRows(settings.on_bad)
    found = assemble_series(batches, info.locator, info.partition, layout, problems)
    chunks = (clean_chunk(chunk, layout, problems) for chunk in found)
    return BundleContent(collect_series(chunks, layout, problems, info.dtype))
