"""Tasks that read *chunks*, which are ranges of a file's timed readings, and describe, route or sort them.

A *part* is what a chunk or a slab holds of one id. `slabs.py` decides which of these tasks to run.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.arrays import from_rows, strings, to_arrow
from distindex.engine.shuffle import ObjectSpillRef, ObjectSpillStore
from distindex.index.format.bundles import ORIGIN
from distindex.index.format.entries import IndexSettings
from distindex.index.format.parts import CELLS, FIRST, KNOWN, LAST, surveyed_schema, vector
from distindex.index.ingest.shuffling import Routing, load_readings, shuffle_readings, spill_readings
from distindex.stopping import checkpoint
from distindex.tables import Layout, Piece
from distindex.tables.series.bad_rows import BadRows
from distindex.tables.series.long import (
    as_readings,
    check_constant,
    grouping_order,
    merge_heads,
    merge_repeats,
    sort_readings,
)
from distindex.tables.series.readings import (
    Readings,
    RowLocator,
    concat_readings,
    drop_bad_readings,
    factorize,
    read_readings,
)

#: A chunk is sparse if it has at least `_SPARSE_IDS` ids, with fewer than this many readings each.
_SPARSE_READINGS = 256
_SPARSE_IDS = 64
#: With fewer than this many, its parts are too many to send to the driver.
_DESCRIBED_READINGS = 16
_TIME_SAMPLES = 64
#: An object of spilled chunks or slabs has at least about this many values.
_OBJECT_VALUES = 1 << 19


class ReadingStats(NamedTuple):
    """Statistics of some readings, from which a routing that divides them evenly is chosen."""

    readings: int
    ids: int
    longest: int  # the readings of the id that has most
    times: np.ndarray  # a sorted sample, with the first and the last


@dataclass(frozen=True)
class Surveyed:
    """What a task found in a chunk or a slab. Without `parts`, the chunk must be merged into a group."""

    parts: pa.Table | None
    stats: ReadingStats
    problems: BadRows
    sparse: bool = False
    ref: ObjectSpillRef | None = None  # None if there are no readings, or they were not spilled


#: The readings of a chunk or a slab, if it has any, and their description before they are spilled.
_Found = tuple[Readings | None, Surveyed]


class ChunkRun(NamedTuple):
    """Consecutive chunks of a file, which one task reads in one pass."""

    piece: Piece
    base: int  # the position of the file's first row in the whole source
    chunks: list[tuple[int, int]]
    has_siblings: bool  # its partition has other new chunks, with which a sparse one can be merged
    is_whole: bool  # the file is one chunk


def survey_chunks(
    spills: ObjectSpillStore | None, runs: list[ChunkRun], settings: IndexSettings
) -> list[Surveyed]:
    """A task: read chunks from the source and describe them. With `spills`, spill their readings too."""
    found = (_survey_chunk(run, *chunk, settings) for run in runs for chunk in _read_chunks(run, settings))
    return _spill_results(spills, found)


def route_chunks(
    spills: ObjectSpillStore,
    sources: list[ChunkRun | ObjectSpillRef],
    routing: Routing,
    settings: IndexSettings,
) -> tuple[list[tuple[int, ObjectSpillRef]], list[BadRows]]:
    """A task: route chunks to the slabs of their group. Also return the bad rows of each that is no spill."""
    spilled = load_readings(spills, [one for one in sources if not isinstance(one, ChunkRun)])
    found = []

    def batches() -> Iterator[Readings]:
        for source in sources:
            if not isinstance(source, ChunkRun):
                yield next(spilled)
                continue
            for readings, problems, _ in _read_chunks(source, settings):
                found.append(problems)
                # Bundles record the order and first rows of a slab's ids, which must be as from a spill.
                if readings and (routing.cuts or (source.is_whole and not _is_in_time_order(readings))):
                    readings, _ = _survey_chunk(source, readings, problems, False, settings)
                if readings:
                    yield readings

    return shuffle_readings(spills, batches(), routing, range(routing.targets)), found


def _is_in_time_order(readings: Readings) -> bool:
    times = readings.columns["time"]
    return bool(np.all(times[1:] >= times[:-1]))


def sort_slabs(
    spills: ObjectSpillStore,
    shares: list[tuple[list[ObjectSpillRef], RowLocator, str]],
    settings: IndexSettings,
    keeps: bool,
) -> list[Surveyed]:
    """A task: sort the readings that each slab received and describe it. If it `keeps` them, spill them."""

    def merged(refs: list[ObjectSpillRef], locator: RowLocator, partition: str) -> _Found:
        problems = BadRows(settings.on_bad)
        if not refs:
            return _no_readings(settings, problems)
        readings, firsts = merge_heads(concat_readings(list(load_readings(spills, refs))), locator)
        stats = _reading_stats(readings)
        readings, parts = _sort_into_parts(readings, None, firsts, locator, partition, settings)
        return readings, Surveyed(parts, stats, problems)

    return _spill_results(spills if keeps else None, starmap(merged, shares))


def joined_parts(tables: Iterable[pa.Table], layout: Layout) -> pa.Table | None:
    """Return the parts that some chunks have together, given their own in the source's order.

    Return None if two parts of an id overlap or share a time, since only their readings then tell.
    """
    parts = pa.concat_tables(tables).combine_chunks()
    ids, firsts = factorize([parts["id"].chunk(0)])
    order = np.lexsort((vector(parts, FIRST), ids))
    first, last, cells, known = (vector(parts, name)[order] for name in (FIRST, LAST, CELLS, KNOWN))
    goes_on = np.diff(ids[order]) == 0
    if np.any(goes_on & (first[1:] <= last[:-1])):
        return None
    [heads] = parts.select(layout.schema.names).to_batches()
    check_constant(
        heads, firsts[ids], lambda at: (parts[ORIGIN[1]][at].as_py(), parts[ORIGIN[2]][at].as_py())
    )
    starts = np.flatnonzero(np.append(True, ~goes_on))
    extent = [first[starts], np.maximum.reduceat(last, starts)]
    extent += [np.add.reduceat(cells, starts), np.add.reduceat(known, starts)]
    named = parts.select([*layout.schema.names, *ORIGIN]).take(to_arrow(firsts))
    return pa.Table.from_arrays([*named.columns, *map(from_rows, extent)], schema=parts.schema)


def _read_chunks(run: ChunkRun, settings: IndexSettings) -> Iterator[tuple[Readings | None, BadRows, bool]]:
    """Yield each chunk's good readings if it has any, its bad rows, and whether it is a file's remainder."""
    locator = RowLocator([run.piece.file.path], np.array([run.base]))
    for raw, (start, stop) in zip(_cut_into_chunks(run, settings.layout), run.chunks, strict=True):
        problems = BadRows(settings.on_bad)
        readings = None if raw is None else drop_bad_readings(raw, locator, problems)
        yield readings or None, problems, start > 0 and stop == run.piece.file.rows


def _cut_into_chunks(run: ChunkRun, layout: Layout) -> Iterator[Readings | None]:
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


def _survey_chunk(
    run: ChunkRun, readings: Readings | None, problems: BadRows, is_remainder: bool, settings: IndexSettings
) -> _Found:
    if readings is None:
        return _no_readings(settings, problems)
    file = run.piece.file
    locator = RowLocator([file.path], np.array([run.base]))
    readings, firsts = merge_heads(readings, locator)
    stats = _reading_stats(readings)
    sparse = run.has_siblings and stats.ids >= _SPARSE_IDS and stats.readings < _SPARSE_READINGS * stats.ids
    order = grouping_order(readings)
    if order is None and not run.is_whole:
        return readings, Surveyed(None, stats, problems)  # it will be shuffled, so do not sort it
    readings, parts = _sort_into_parts(readings, order, firsts, locator, file.partition, settings)
    is_described = not sparse or is_remainder or stats.readings >= _DESCRIBED_READINGS * stats.ids
    return readings, Surveyed(parts if is_described else None, stats, problems, sparse)


def _reading_stats(readings: Readings) -> ReadingStats:
    times = readings.columns["time"]
    lengths = np.bincount(readings.columns["head"])
    sample = times[np.random.default_rng(0).integers(len(times), size=_TIME_SAMPLES)]
    ends = np.array([times.min(), times.max()])
    return ReadingStats(len(times), len(lengths), int(lengths.max()), np.sort(np.append(sample, ends)))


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


def _no_readings(settings: IndexSettings, problems: BadRows) -> tuple[None, Surveyed]:
    parts = pa.Table.from_batches([], surveyed_schema(settings))
    return None, Surveyed(parts, ReadingStats(0, 0, 0, np.empty(0)), problems)


def _spill_results(spills: ObjectSpillStore | None, found: Iterator[_Found]) -> list[Surveyed]:
    """Spill the results' readings, several to an object, and return the results with their references."""
    if spills is None:
        return [result for _, result in found]
    results: list[Surveyed] = []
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
        if sum(one.columns["value"].size for one in held.values()) >= _OBJECT_VALUES:
            flush()
    flush()
    return results
