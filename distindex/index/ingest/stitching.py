"""A build task's reading of some parts of signals, as they are when each signal is read whole."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distindex.index.format.bundles import ORIGIN
from distindex.index.format.entries import IndexSettings
from distindex.index.format.parts import FIRST, RUNS_ON, Parts, vector
from distindex.index.ingest.planning import BundleContent
from distindex.index.ingest.staging.spool import Parcel, Spool
from distindex.tables import SeriesBlock
from distindex.tables.series.bad_rows import BadRows
from distindex.tables.series.long import check_step, merge_repeats
from distindex.tables.series.ragged import (
    RaggedSeries,
    all_usable,
    check_resampled,
    fill_missing,
    grid_cells,
    offsets_of,
    ranges,
    to_grid,
    unusable,
)
from distindex.tables.series.readings import RowLocator


class PartExtents(NamedTuple):
    """Parts in order of signal and time, none of which begins before the one before it ends."""

    signals: np.ndarray
    first: np.ndarray
    last: np.ndarray
    cells: np.ndarray  # before any grid
    known: np.ndarray  # the cells that have a value; with channels, (parts, channels)


class PartLinks(NamedTuple):
    """For each part."""

    own: np.ndarray  # its points
    before: np.ndarray  # its signal's points before it
    after: np.ndarray
    shared: np.ndarray  # whether its first cell is an earlier part's
    needs: np.ndarray  # int64[part, range, (first, stop)]: the parts that must be read to build it


def link_parts(parts: PartExtents, settings: IndexSettings) -> PartLinks:
    layout = settings.layout
    signals = parts.signals
    index = np.arange(len(signals))
    head = signals.searchsorted(signals)
    end = signals.searchsorted(signals, "right") - 1
    first, last = parts.first, parts.last
    if layout.step is not None:
        first = grid_cells(first, layout.step)
        last = grid_cells(last, layout.step)
    shared = (index > head) & (first == np.roll(last, 1))
    if layout.step is None:
        own = read = parts.cells - shared
    else:
        begin = first + shared
        stop = np.where(index < end, np.roll(begin, -1), last + 1)
        check_resampled(float(np.max(stop.astype(float) - begin)))
        own = (stop - begin).astype(np.int64)
        read = (last + 1 - begin).astype(np.int64)  # those up to its last reading
    positions = offsets_of(own)
    after = positions[end + 1] - positions[1:]

    # The last point of its last window is in this part. An empty cell is made only if a later one is read.
    point = positions[1:] - 1 + np.minimum(after, settings.length - 1)
    reached = np.clip(positions.searchsorted(point, "right") - 1, index, end)
    is_empty = point - positions[reached] >= read[reached]
    earliest, latest = _parts_sharing_cells(first, last, shared)
    stop = np.maximum(latest[reached], reached + is_empty) + 1
    needs = [(index if layout.fill is None else earliest, stop)]
    if layout.fill is not None:
        # A hole is filled from the nearest values on either side, however far they are. A value at a time
        # that two parts have may give way to a missing one, so the search goes on to one that is sure.
        touches = (index > head) & (parts.first == np.roll(parts.last, 1))
        for known in np.atleast_2d(parts.known.T):  # each channel has holes of its own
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
    """Every part that is in any of these ranges, in order."""
    spans = needs.reshape(-1, 2)
    spans = spans[np.argsort(spans[:, 0], kind="stable")]
    covered = np.maximum.accumulate(np.append(0, spans[:, 1]))[:-1]
    starts = np.maximum(spans[:, 0], covered)
    return ranges(starts, np.maximum(spans[:, 1] - starts, 0))


def _next_flagged(flags: np.ndarray) -> np.ndarray:
    """For each place, the first later one that is flagged, or the length."""
    places = np.append(np.flatnonzero(flags), len(flags))
    return places[places.searchsorted(np.arange(len(flags)), "right")]


def _previous_flagged(flags: np.ndarray) -> np.ndarray:
    """For each place, the last earlier one that is flagged, or -1."""
    return np.asarray(len(flags) - 1 - _next_flagged(flags[::-1])[::-1])


def _parts_sharing_cells(
    first: np.ndarray, last: np.ndarray, shared: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The earliest part that has readings in each part's first cell, and the latest in its last."""
    numbers = np.cumsum(np.column_stack([~shared, first != last]).ravel())
    firsts, lasts = numbers[0::2], numbers[1::2]
    return lasts.searchsorted(firsts), firsts.searchsorted(lasts, "right") - 1


class SlabRead(NamedTuple):
    """Some parts of one slab."""

    parcel: Parcel
    numbers: np.ndarray  # in the slab
    places: np.ndarray  # among all the parts that the task reads, in order of signal and time


@dataclass(frozen=True)
class Stitcher:
    """It reads its own parts with the others that they rest on, treats all as one table, and cuts."""

    spool: Spool
    settings: IndexSettings
    loads: list[SlabRead]
    signals: np.ndarray  # the signal of each part that is read, numbered from 0
    ids: pa.Array  # of each signal
    places: RowLocator
    parts: Parts  # its own
    own_signals: np.ndarray  # the signal of each of those
    shared: np.ndarray  # whether the first cell of each is an earlier part's
    short: int
    problems: BadRows

    def _readings(self) -> tuple[RaggedSeries, np.ndarray]:
        """Each signal's readings in order, and their positions."""
        counts = np.empty(len(self.signals), np.int64)
        starts = np.empty_like(counts)
        held: dict[str, list[np.ndarray]] = {"value": [], "null": [], "time": [], "position": []}
        total = 0
        for load, slab in zip(self.loads, self.spool.each([load.parcel for load in self.loads]), strict=True):
            offsets = offsets_of(np.bincount(slab.columns["head"]))
            own = np.diff(offsets)[load.numbers]
            counts[load.places] = own
            starts[load.places] = total + offsets_of(own)[:-1]
            chosen = ranges(offsets[load.numbers], own)
            total += len(chosen)
            for name, some in held.items():
                some.append(slab.columns[name][chosen])
        order = ranges(starts, counts)
        values, null, times, positions = (np.concatenate(held.pop(name))[order] for name in list(held))
        offsets = offsets_of(counts)[self.signals.searchsorted(np.arange(len(self.ids) + 1))]
        if np.any((times[1:] == times[:-1]) & (positions[1:] < positions[:-1])):
            # Readings of one time from two parts go by their order in the source.
            order = np.lexsort((positions, times, np.repeat(self.signals, counts)))
            values = values[order]
            null = null[order]
            positions = positions[order]
        return RaggedSeries(values, offsets, null if null.any() else None, times), positions

    def _points(self) -> RaggedSeries:
        layout = self.settings.layout
        signals, positions = merge_repeats(*self._readings(), layout, self.ids, self.places)
        if self.settings.spacing is not None:
            check_step(signals, positions, self.places, layout, self.settings.spacing)
        if layout.step is not None:
            signals = to_grid(signals, layout.step)
        signals = fill_missing(signals, layout.fill, layout.max_gap).with_nan()
        if all_usable(signals.values):
            return signals
        return replace(signals, values=np.where(unusable(signals.values), np.nan, signals.values))

    def _strands(self) -> RaggedSeries:
        """The task's own points, with their tails."""
        offsets = self.parts.strands.offsets
        if not self.loads:
            return RaggedSeries(
                np.empty((0, *self.settings.layout.point_shape)), offsets, times=np.empty(0, np.int64)
            )
        points = self._points()
        assert points.times is not None
        step = self.settings.layout.step
        heads = np.flatnonzero(np.append(True, vector(self.parts.table, RUNS_ON)[:-1] == 0))
        firsts = vector(self.parts.table, FIRST)[heads]
        if step is not None:
            firsts = grid_cells(firsts, step) * step
        signals = self.own_signals[heads]
        spans = zip(
            points.offsets[signals].tolist(), points.offsets[signals + 1].tolist(), firsts, strict=True
        )
        starts = np.array([low + points.times[low:high].searchsorted(first) for low, high, first in spans])
        chosen = ranges(starts + self.shared[heads], np.diff(offsets))
        return RaggedSeries(points.values[chosen], offsets, times=points.times[chosen])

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
            gaps=strands.gaps(layout.max_gap),
            skipped=self.problems.count,
            skipped_rows=self.problems.reported,
            skipped_in=self.problems.lost,
        )
        return BundleContent(block, self.parts, self.short)
