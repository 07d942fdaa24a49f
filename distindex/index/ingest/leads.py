"""Build appended readings into one bundle that continues stored signals, whose bundles stay as they are.

The last points of each such signal are read back from the index, and go through the planner as one more slab,
so that steps, empty cells, holes and gaps come out as in a fresh build. The new bundle stores them as a
*lead*, and so has the windows that start among them. That is right only if the readings cannot change a
stored point, and otherwise `OverlapError` is raised.
"""

from collections.abc import Hashable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.arrays import from_rows, offsets_of, ranges, to_arrow
from distindex.errors import CorruptError, NotFoundError
from distindex.index.format.bundles import read_vector, rows_bytes
from distindex.index.format.entries import Bundle, Joined
from distindex.index.format.manifest import Manifest
from distindex.index.format.parts import (
    BASE,
    CELLS,
    FIRST,
    KNOWN,
    LAST,
    LEAD,
    OWN,
    Parts,
    surveyed_schema,
    vector,
)
from distindex.index.ingest.bundles import build_bundles
from distindex.index.ingest.planning import BuildContext, BundleContent, ReadContent, TaskRunner
from distindex.index.ingest.signals import (
    PlacedParts,
    across_columns,
    in_signal_order,
    live_parts,
    part_bases,
)
from distindex.index.ingest.slabs import READING_THREADS, SlabSurvey
from distindex.store.checksums import hex_checksum
from distindex.store.objects import Store
from distindex.tables import Dataset, Layout
from distindex.tables.series.long import as_readings
from distindex.tables.series.ragged import RaggedSeries, in_any_channel
from distindex.tables.series.readings import Readings

#: Where a stored part lies: the number of its bundle, and the address of its first point.
_BUNDLE = "distindex:bundle"
_ADDRESS = "distindex:address"
#: The live parts of the bundles that the last append read, by the names of each bundle and of its deletion.
PartsCache = dict[tuple[str, str], pa.Table]


class OverlapError(Exception):
    """New readings would change stored bundles. If only some would, one of the arguments tells which.

    They are those up to the cell `until` or, if they fill `holes`, those up to their signal's last value.
    """

    def __init__(self, until: Any = None, holes: bool = False):
        self.until = until
        self.holes = holes


def cells_of(times: np.ndarray, layout: Layout) -> np.ndarray:
    """Return numbers that rise with the times, and are equal for times that make one point."""
    return times if layout.grid is None else layout.grid.cells(times)


def with_readings(
    runner: TaskRunner, draft: Manifest, dataset: Dataset, inputs: list[str], cache: PartsCache | None = None
) -> Manifest:
    """Return `draft` with one more bundle, of the readings in `dataset`, which records these `inputs`."""
    settings = draft.settings
    assert draft.joined is not None
    across = draft.joined.across
    with closing(BuildContext(runner, dataset, settings)) as context:
        survey = SlabSurvey(context, [])
        new = pa.concat_tables(slab.parts for slab in survey.slabs)
        try:
            stored = _stored_parts(runner.store, draft, {} if cache is None else cache)
            parts = pa.concat_tables([stored.select(new.column_names), new])
            if len(parts) and across_columns(parts, dataset, settings) != across:
                raise OverlapError
            signals, order = in_signal_order(parts, across, settings.layout)
            ends = _SignalEnds(runner.store, draft, stored, new, signals, order)
        except (CorruptError, NotFoundError):  # building those bundles again mends them
            raise OverlapError from None
        placed = _ContinuedParts(context, survey, ends, across)

        def build(readers: list[ReadContent]) -> list[Bundle]:
            return build_bundles(runner, runner.prefix, settings, readers, [inputs])

        key, reader = placed.task()
        [bundle] = runner.once(draft, {(key, dataset.files, settings): reader}, build)
    joined = Joined(across, int(signals.max(initial=-1)) + 1, len(stored) + bundle.series)
    return replace(draft, bundles=[*draft.bundles, bundle], joined=joined)


def _stored_parts(store: Store, manifest: Manifest, cache: PartsCache) -> pa.Table:
    """Return the live parts of all bundles: the surveyed columns, their points, and where those lie."""
    schema = surveyed_schema(manifest.settings)
    schema = pa.schema([*schema, (OWN, pa.int64()), (_ADDRESS, pa.int64())])

    def read(bundle: Bundle) -> pa.Table:
        parts, live = live_parts(store, manifest, bundle)
        table = parts.table.select(schema.names[:-1]).append_column(_ADDRESS, to_arrow(parts.begins))
        return table.take(to_arrow(live))

    bundles = {
        (one.name, getattr(manifest.deleted.get(one.name), "name", "")): one for one in manifest.bundles
    }
    found = dict(cache)  # since other threads may change it
    lacking = [key for key in bundles if key not in found]
    with ThreadPoolExecutor(READING_THREADS) as threads:
        tables = (map if store.is_local else threads.map)(read, [bundles[key] for key in lacking])
        found.update(zip(lacking, tables, strict=True))
    found = {key: found[key] for key in bundles}
    cache.clear()
    cache.update(found)
    numbers = np.repeat(np.arange(len(found)), [len(table) for table in found.values()])
    whole = pa.concat_tables([pa.Table.from_batches([], schema), *found.values()])
    return whole.combine_chunks().append_column(_BUNDLE, to_arrow(numbers))


class _SignalEnds:
    """The stored parts of the signals that have `new` parts, and the last points of those signals.

    `signals` and `order` are what `in_signal_order` returns for the stored parts followed by the new.
    """

    def __init__(
        self,
        store: Store,
        manifest: Manifest,
        stored: pa.Table,
        new: pa.Table,
        signals: np.ndarray,
        order: np.ndarray,
    ):
        settings = self._settings = manifest.settings
        layout = settings.layout
        self._new = new
        self._new_signals = signals[len(stored) :]
        order = order[order < len(stored)]
        order = order[np.isin(signals[order], self._new_signals)]
        signals = signals[order]
        self.parts = stored.take(to_arrow(order))
        self._last = np.flatnonzero(np.diff(signals, append=-1))
        self._continued = signals[self._last]

        ends = cells_of(vector(self.parts, LAST), layout)[self._last]
        is_continued = np.isin(self._new_signals, self._continued)
        ends = ends[self._continued.searchsorted(self._new_signals[is_continued])]
        if (is_early := cells_of(vector(new, FIRST), layout)[is_continued] <= ends).any():
            raise OverlapError(ends[is_early].max())

        own = vector(self.parts, OWN)
        positions = offsets_of(own)
        after = positions[signals.searchsorted(signals, "right")] - positions[1:]
        #: How many of each part's points are read back. Even a window of one point needs the one before.
        self.copied = np.clip(max(settings.length - 1, 1) - after, 0, own)
        points = np.diff(positions[np.append(0, self._last + 1)])
        #: How many of the signals were shorter than the window.
        self.short = int(np.count_nonzero(points < settings.length))
        self.digest = ""  # of the points that are read back
        if len(order):
            self._values, self._times = self._last_points(store, manifest, self.copied)
            self.digest = hex_checksum(self._values.tobytes() + self._times.tobytes())
            self._refuse_open_holes(store, manifest)

    def _last_points(
        self, store: Store, manifest: Manifest, counts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Read the values and times of so many of each part's last points."""
        addresses = ranges(vector(self.parts, _ADDRESS) + vector(self.parts, OWN) - counts, counts)
        numbers = np.repeat(vector(self.parts, _BUNDLE), counts)
        shape = self._settings.layout.point_shape
        values, times = [], []
        for number in np.unique(numbers).tolist():
            bundle = manifest.bundles[number]
            own = addresses[numbers == number]
            values.append(read_vector(store, bundle, "signal", bundle.dtype).reshape(-1, *shape)[own])
            times.append(read_vector(store, bundle, "times", vector(self.parts, LAST).dtype)[own])
        order = np.argsort(np.argsort(numbers, kind="stable"))
        return np.concatenate(values)[order], np.concatenate(times)[order]

    def _refuse_open_holes(self, store: Store, manifest: Manifest) -> None:
        """Refuse to continue a signal that may end in a hole, whose filling depends on what follows."""
        layout = self._settings.layout
        if layout.fill is None:
            return
        last = self._values[np.cumsum(self.copied)[self._last] - 1]
        is_open = in_any_channel(np.isnan(last))
        if layout.fill == "linear":  # which waits for a value
            has_values = in_any_channel(vector(self._new, KNOWN) > 0)
            is_open &= np.isin(self._continued, self._new_signals[has_values])
        elif layout.max_gap is not None:  # a hole that was filled may turn out to be too long
            known = vector(self.parts, KNOWN).reshape(len(self.parts), -1).min(axis=1)
            filling: Any = layout.fill
            if layout.fill == "previous":  # if the last part has one point, that is compared with itself
                counts = np.minimum(vector(self.parts, OWN), 2) * (self.copied > 0)
                ends = np.cumsum(counts)[self._last]
                filling = self._last_points(store, manifest, counts)[0][
                    ends - np.maximum(counts[self._last], 1)
                ]
            is_open |= (known < vector(self.parts, CELLS))[self._last] & in_any_channel(last == filling)
            is_open |= vector(self.parts, OWN)[self._last] == 0
        if is_open.any():
            raise OverlapError(holes=True)

    def as_slab(self) -> tuple[Readings, pa.Table]:
        """Return the last points as sorted readings, with their table of parts."""
        layout = self._settings.layout
        counts = self.copied[self.copied > 0]
        offsets = offsets_of(counts)
        table = self.parts.take(to_arrow(np.flatnonzero(self.copied)))
        table = _with_columns(
            table.select(self._new.column_names),
            {
                FIRST: self._times[offsets[:-1]],
                LAST: self._times[offsets[1:] - 1],
                CELLS: counts,
                KNOWN: np.repeat(counts, layout.point_values).reshape(-1, *layout.point_shape),
            },
        )
        values = self._values
        if values.dtype.kind == "f":  # an infinite value is stored as missing too, but is never filled
            values = np.where(np.isnan(values), np.inf, values)
        positions = np.zeros(len(values), np.int64)
        signals = RaggedSeries(values, offsets, None, self._times, positions if layout.revision else None)
        [heads] = table.select(layout.schema.names).combine_chunks().to_batches()
        return as_readings(heads, signals, positions), table


def _with_columns(table: pa.Table, columns: dict[str, np.ndarray]) -> pa.Table:
    for name, column in columns.items():
        table = table.set_column(table.column_names.index(name), table.field(name), from_rows(column))
    return table


class _ContinuedParts(PlacedParts):
    """The new parts, after a slab of the stored points that they continue, placed in their whole signals."""

    def __init__(self, context: BuildContext, survey: SlabSurvey, ends: _SignalEnds, across: tuple[str, ...]):
        settings = context.settings
        survey.spill([slab.group for slab in survey.slabs])
        copies = [survey.add(*ends.as_slab())] if len(ends.parts) else []
        super().__init__(context, survey, [*survey.slabs, *copies], across)
        self._ends = ends
        self._is_copy = self._slab_of == len(survey.slabs)
        self._leads = vector(self._table, CELLS) * self._is_copy
        earlier = vector(ends.parts, OWN) - ends.copied
        if settings.length == 1:  # no window starts in a lead, so the copied point is not stored
            self._links.shared[self._is_copy] = True
            self._links.own[self._is_copy] -= 1
            self._leads[:] = 0
            earlier += ends.copied

        not_copied = ends.parts.select(self._table.column_names).take(to_arrow(np.flatnonzero(earlier)))
        earlier = earlier[earlier > 0]
        parts = pa.concat_tables([not_copied, self._table])
        signals, _ = in_signal_order(parts, across, settings.layout)
        order = np.argsort(signals, kind="stable")
        positions = offsets_of(np.append(earlier, self._links.own)[order])
        before = np.empty_like(signals)
        before[order] = positions[:-1] - positions[signals[order].searchsorted(signals[order])]
        self._bases = part_bases(parts, signals, before, settings.layout)[len(earlier) :]
        self._phases = -before[len(earlier) :] % (settings.stride or 1)

    def task(self) -> tuple[Hashable, ReadContent]:
        """Return the reader of the bundle, after a digest of all that it takes from the stored bundles."""
        stitcher = self._stitcher(list(range(len(self._slabs))))
        table = stitcher.parts.table
        own = vector(table, OWN) - self._leads
        changed = {OWN: own, BASE: vector(table, BASE) + self._leads}
        # A copy has no readings. It may have the empty cells that follow it, and then sorts as those do.
        last = vector(table, LAST)
        if grid := self._context.settings.layout.grid:
            last = grid.starts(grid.cells(last) + own)
        changed |= {name: np.where(self._is_copy, last, vector(table, name)) for name in (FIRST, LAST)}
        changed |= {name: (vector(table, name).T * ~self._is_copy).T for name in (CELLS, KNOWN)}
        table = _with_columns(table, changed).append_column(LEAD, to_arrow(self._leads))
        # The signals that were too short are counted in earlier bundles, and again here if they still are.
        stitcher = replace(stitcher, short=stitcher.short - self._ends.short)
        key = (hex_checksum(rows_bytes(table)), self._ends.digest, stitcher.short)
        return key, partial(_with_parts, stitcher, Parts.of(table, stitcher.parts.slabs))


def _with_parts(read: ReadContent, parts: Parts) -> BundleContent:
    return read()._replace(parts=parts)
