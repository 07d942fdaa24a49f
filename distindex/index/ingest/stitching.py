"""Stitch the parts of signals together, so that a task gets the points that reading each signal whole would.

`link_parts` runs in the planner. From each part's first and last time and its counts, it finds the part's
position in its signal, and the other parts that its windows and filled holes depend on. `Stitcher` runs in
the build task, and reads those parts.

A *cell* is a distinct time or, when resampling, a step of the grid. A cell that two neighbouring parts share
belongs to the earlier, as do the empty cells between them.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distindex.engine.shuffle import ObjectSpillStore
from distindex.index.format.bundles import ORIGIN
from distindex.index.format.entries import IndexSettings
from distindex.index.format.parts import CELLS, FIRST, KNOWN, LAST, RUNS_ON, Parts, vector
from distindex.index.ingest.planning import BundleContent
from distindex.index.ingest.shuffling import SpilledSlab, load_slabs
from distindex.tables import SeriesBlock
from distindex.tables.series.bad_rows import BadRows
from distindex.tables.series.long import check_step, merge_repeats, unordered_repeats
from distindex.tables.series.ragged import (
    RaggedSeries,
    all_usable,
    check_resampled,
    fill_missing,
    offsets_of,
    ranges,
    to_grid,
    unusable,
)
from distindex.tables.series.readings import RowLocator


class PartLinks(NamedTuple):
    """An entry for each part: where it stands in its signal, and which parts it depends on."""

    own: np.ndarray  # the number of its points
    before: np.ndarray  # the number of its signal's points before it
    after: np.ndarray
    shared: np.ndarray  # whether its first cell is an earlier part's
    needs: np.ndarray  # int64[part, range, (first, stop)]: the parts that must be read to build it


def link_parts(parts: pa.Table, signals: np.ndarray, settings: IndexSettings) -> PartLinks:
    """Compute the position and the dependencies of each part, given the number of its signal.

    The parts are in order of signal and time, and none begins before the previous one ends.
    """
    layout = settings.layout
    index = np.arange(len(signals))
    head = signals.searchsorted(signals)
    end = signals.searchsorted(signals, "right") - 1
    first, last = vector(parts, FIRST), vector(parts, LAST)
    touches = (index > head) & (first == np.roll(last, 1))
    if layout.grid is not None:
        first = layout.grid.cells(first)
        last = layout.grid.cells(last)
    shared = (index > head) & (first == np.roll(last, 1))
    if layout.step is None:
        own = read = vector(parts, CELLS) - shared
    else:
        begin = first + shared
        stop = np.where(index < end, np.roll(begin, -1), last + 1)
        check_resampled(float(np.max(stop.astype(float) - begin, initial=0)))
        own = (stop - begin).astype(np.int64)
        read = (last + 1 - begin).astype(np.int64)  # those up to its last reading
    positions = offsets_of(own)
    after = positions[end + 1] - positions[1:]

    # `reached` holds the end of the part's last window. An empty cell exists only if a later one is read.
    point = positions[1:] - 1 + np.minimum(after, settings.length - 1)
    reached = np.clip(positions.searchsorted(point, "right") - 1, index, end)
    is_empty = point - positions[reached] >= read[reached]
    earliest, latest = _parts_sharing_cells(first, last, shared)
    stop = np.maximum(latest[reached], reached + is_empty) + 1
    needs = [(index if layout.fill is None else earliest, stop)]
    if layout.fill is not None:
        # A hole is filled from the nearest value on each side, however far away. Where two parts share a
        # time, a missing duplicate may replace the value there, so search on to a part with a `sure` one.
        for known in np.atleast_2d(vector(parts, KNOWN).T):  # each channel has holes of its own
            maybe = known > 0
            sure = known > touches.astype(np.int64) + np.roll(touches, -1)
            near = _previous_flagged(maybe)
            far = np.maximum(_previous_flagged(sure), head)
            needs.append((earliest[far], np.where(near >= head, latest[near] + 1, 0)))
            near = _next_flagged(maybe)[reached]
            far = np.minimum(_next_flagged(sure)[reached], end)
            needs.append((earliest[np.minimum(near, end)], np.where(near <= end, latest[far] + 1, 0)))
    spans = np.stack([np.column_stack(pair) for pair in needs], axis=1)
    return PartLinks(own, positions[:-1] - positions[head], after, shared, spans)


def needed_parts(needs: np.ndarray) -> np.ndarray:
    """Return the union of these ranges of parts, in rising order."""
    spans = needs.reshape(-1, 2)
    spans = spans[np.argsort(spans[:, 0], kind="stable")]
    covered = np.maximum.accumulate(np.append(0, spans[:, 1]))[:-1]
    starts = np.maximum(spans[:, 0], covered)
    return ranges(starts, np.maximum(spans[:, 1] - starts, 0))


def _next_flagged(flags: np.ndarray) -> np.ndarray:
    """Return, for each index, the next flagged index after it, or the length if there is none."""
    locator = np.append(np.flatnonzero(flags), len(flags))
    return locator[locator.searchsorted(np.arange(len(flags)), "right")]


def _previous_flagged(flags: np.ndarray) -> np.ndarray:
    """Return, for each index, the last flagged index before it, or -1 if there is none."""
    return np.asarray(len(flags) - 1 - _next_flagged(flags[::-1])[::-1])


def _parts_sharing_cells(
    first: np.ndarray, last: np.ndarray, shared: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the earliest part with readings in each part's first cell, and the latest in its last."""
    numbers = np.cumsum(np.column_stack([~shared, first != last]).ravel())
    firsts, lasts = numbers[0::2], numbers[1::2]
    return lasts.searchsorted(firsts), firsts.searchsorted(lasts, "right") - 1


class SlabRead(NamedTuple):
    """The parts that a task reads from one slab."""

    slab: SpilledSlab
    numbers: np.ndarray  # in the slab
    indices: np.ndarray  # among all the parts that the task reads, in order of signal and time


@dataclass(frozen=True)
class Stitcher:
    """A build task's reader. It cleans and resamples its parts with their neighbours, and cuts them out."""

    spills: ObjectSpillStore
    settings: IndexSettings
    loads: list[SlabRead]
    signals: np.ndarray  # the signal of each part that is read, numbered from 0
    ids: pa.Array  # of each signal
    locator: RowLocator
    parts: Parts  # those that the bundle stores
    own_signals: np.ndarray  # the signal of each of those
    shared: np.ndarray  # whether the first cell of each is an earlier part's
    short: int  # as in `BundleContent`
    problems: BadRows

    def _readings(self) -> tuple[RaggedSeries, np.ndarray]:
        """Return each signal's readings in order of time, and their row positions in the source."""
        counts = np.empty(len(self.signals), np.int64)
        starts = np.empty_like(counts)
        held: dict[str, list[np.ndarray]] = {"value": [], "null": [], "time": [], "position": []}
        if self.settings.layout.revision is not None:
            held["revision"] = []
        total = 0
        slabs = load_slabs(self.spills, [load.slab for load in self.loads])
        for load, slab in zip(self.loads, slabs, strict=True):
            offsets = offsets_of(np.bincount(slab.columns["head"]))
            own = np.diff(offsets)[load.numbers]
            counts[load.indices] = own
            starts[load.indices] = total + offsets_of(own)[:-1]
            chosen = ranges(offsets[load.numbers], own)
            total += len(chosen)
            for name, some in held.items():
                some.append(slab.columns[name][chosen])
        order = ranges(starts, counts)
        values, null, times, positions, *revisions = (
            np.concatenate(held.pop(name))[order] for name in list(held)
        )
        offsets = offsets_of(counts)[self.signals.searchsorted(np.arange(len(self.ids) + 1))]
        if np.any((times[1:] == times[:-1]) & (positions[1:] < positions[:-1])):
            # Readings of the same time in two parts keep their order in the source.
            order = np.lexsort((positions, times, np.repeat(self.signals, counts)))
            values = values[order]
            null = null[order]
            positions = positions[order]
            revisions = [column[order] for column in revisions]
        return RaggedSeries(values, offsets, null if null.any() else None, times, *revisions), positions

    def _points(self) -> RaggedSeries:
        """Return the signals with duplicates merged, resampled and filled. Unusable values become NaN."""
        layout = self.settings.layout
        signals, positions = self._readings()
        if len(unordered := unordered_repeats(signals, positions, layout, self.locator)):
            self.problems.unordered = self._count_own(signals, unordered)
        signals, positions = merge_repeats(signals, positions, layout, self.ids, self.locator)
        if self.settings.spacing is not None:
            check_step(signals, positions, self.locator, layout, self.settings.spacing)
        if layout.grid is not None:
            signals = to_grid(signals, layout.grid, layout.aggregate)
        signals = fill_missing(signals, layout.fill, layout.gap_limit).with_nan()
        if all_usable(signals.values):
            return signals
        return replace(signals, values=np.where(unusable(signals.values), np.nan, signals.values))

    def _count_own(self, signals: RaggedSeries, chosen: np.ndarray) -> int:
        """Count the `chosen` readings that are within the times of the task's own parts."""
        assert signals.times is not None
        is_own = np.zeros(len(signals.times), bool)
        firsts, lasts = vector(self.parts.table, FIRST), vector(self.parts.table, LAST)
        for signal, first, last in zip(self.own_signals, firsts, lasts, strict=True):
            span = slice(*signals.offsets[signal : signal + 2])
            times = signals.times[span]
            is_own[span][times.searchsorted(first) : times.searchsorted(last, "right")] = True
        return int(is_own[chosen].sum())

    def _strands(self) -> RaggedSeries:
        """Return the points of the task's own parts, each run with the tail that its last window needs."""
        offsets = self.parts.strands.offsets
        if not self.loads:
            return RaggedSeries(
                np.empty((0, *self.settings.layout.point_shape)), offsets, times=np.empty(0, np.int64)
            )
        points = self._points()
        assert points.times is not None
        grid = self.settings.layout.grid
        heads = np.flatnonzero(np.append(True, vector(self.parts.table, RUNS_ON)[:-1] == 0))
        firsts = vector(self.parts.table, FIRST)[heads]
        if grid is not None:
            firsts = grid.starts(grid.cells(firsts))
        signals = self.own_signals[heads]
        spans = zip(
            points.offsets[signals].tolist(), points.offsets[signals + 1].tolist(), firsts, strict=True
        )
        starts = np.array([low + points.times[low:high].searchsorted(first) for low, high, first in spans])
        chosen = ranges(starts + self.shared[heads], np.diff(offsets))
        return points.take(chosen, offsets)

    def __call__(self) -> BundleContent:
        layout = self.settings.layout
        strands = self._strands()
        table = self.parts.table
        partition, file, row = (table[name].combine_chunks() for name in ORIGIN)
        block = SeriesBlock(
            values=strands.values,
            offsets=self.parts.offsets,
            rows=table.select(layout.schema.names),
            origin=pa.Table.from_arrays(
                [partition.dictionary_encode(), file.dictionary_encode(), row], ["partition", "file", "row"]
            ),
            times=strands.times,
            gaps=strands.gaps(layout.gap_limit),
            skipped=self.problems.count,
            skipped_rows=self.problems.reported,
            skipped_in=self.problems.lost,
            unordered=self.problems.unordered,
            filled=strands.filled,
        )
        return BundleContent(block, self.parts, self.short)
