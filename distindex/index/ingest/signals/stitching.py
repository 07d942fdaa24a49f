"""A build task's reading of some parts of signals, as they are when each signal is read whole."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distindex.index.format.entries import Settings
from distindex.index.format.parts import FIRST, RUNS_ON, Parts, vector
from distindex.index.format.rows import ORIGIN
from distindex.index.ingest.staging.spool import Parcel, Spool
from distindex.index.ingest.staging.workshop import Content
from distindex.tables import SeriesBlock
from distindex.tables.series.long import merge_repeats
from distindex.tables.series.problems import Problems
from distindex.tables.series.readings import Places
from distindex.tables.series.resampling import filled, grid_cells, to_grid
from distindex.tables.series.signals import Signals, all_usable, offsets_of, ranges, unusable
from distindex.tables.series.spacing import check_step


class Load(NamedTuple):
    """Some parts of one slab."""

    parcel: Parcel
    numbers: np.ndarray  # in the slab
    places: np.ndarray  # among all the parts that the task reads, in order of signal and time


@dataclass(frozen=True)
class Stitching:
    """It reads its own parts with the others that they rest on, treats all as one table, and cuts."""

    spool: Spool
    settings: Settings
    loads: list[Load]
    signals: np.ndarray  # the signal of each part that is read, numbered from 0
    ids: pa.Array  # of each signal
    places: Places
    parts: Parts  # its own
    own_signals: np.ndarray  # the signal of each of those
    shared: np.ndarray  # whether the first cell of each is an earlier part's
    short: int
    problems: Problems

    def _readings(self) -> tuple[Signals, np.ndarray]:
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
        return Signals(values, offsets, null if null.any() else None, times), positions

    def _points(self) -> Signals:
        layout = self.settings.layout
        signals, positions = merge_repeats(*self._readings(), layout, self.ids, self.places)
        if self.settings.spacing is not None:
            check_step(signals, positions, self.places, layout, self.settings.spacing)
        if layout.step is not None:
            signals = to_grid(signals, layout.step)
        signals = filled(signals, layout.fill, layout.max_gap).with_nan()
        if all_usable(signals.values):
            return signals
        return replace(signals, values=np.where(unusable(signals.values), np.nan, signals.values))

    def _strands(self) -> Signals:
        """The task's own points, with their tails."""
        offsets = self.parts.strands.offsets
        if not self.loads:
            return Signals(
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
        return Signals(points.values[chosen], offsets, times=points.times[chosen])

    def __call__(self) -> Content:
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
        return Content(block, self.parts, self.short)
