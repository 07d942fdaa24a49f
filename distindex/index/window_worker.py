"""The worker for shards of windows, which it measures itself from the stored signals.

A window's *address*, in candidates and hits, is the point of its bundle's signal at which it starts.
"""

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.lib.stride_tricks import sliding_window_view

from distindex.index.hits import START, START_TIME, take
from distindex.index.messages import Batch, Place, Reply, Visit
from distindex.index.worker import FLOOD, Worker
from distindex.search.candidates import LOWER, POSITION, QUERY, SHARD, UPPER, column, joined, most_promising
from distindex.search.tally import Grid, add_intervals
from distindex.search.thresholds import Thresholds, offer_all
from distindex.search.windows import sliding_bounds, window_starts
from distindex.store.mirrors import Traffic
from distindex.tables.buffers import to_arrow


class WindowWorker(Worker):
    def _signal(self, place: Place, traffic: Traffic) -> np.ndarray:
        return self.shards.vector(place, "signal.npy", place.dtype, traffic)

    def _offsets(self, place: Place, traffic: Traffic) -> np.ndarray:
        return self.shards.vector(place, "offsets.npy", np.int64, traffic)

    def _addresses(self, place: Place, positions: np.ndarray, traffic: Traffic) -> np.ndarray:
        if not len(positions):
            return positions
        return self.shards.vector(place, f"starts-{place.part}.npy", np.uint32, traffic)[positions].astype(
            np.int64
        )

    def _owners(self, place: Place, addresses: np.ndarray, traffic: Traffic) -> np.ndarray:
        return self._offsets(place, traffic).searchsorted(addresses, "right") - 1

    def _passing(self, place: Place, where: Any, traffic: Traffic) -> np.ndarray:
        owners = self._owners(place, self._addresses(place, np.arange(place.size), traffic), traffic)
        return self.shards.passing_rows(place, where, traffic)[owners]

    def _raw(self, wanted: list[tuple[Place, np.ndarray]], length: int, traffic: Traffic) -> list[np.ndarray]:
        traffic.series += sum(len(addresses) for _, addresses in wanted)
        return [sliding_window_view(self._signal(place, traffic), length)[at] for place, at in wanted]

    def _describe(self, place: Place, positions: np.ndarray, traffic: Traffic) -> pa.Table:
        owners, layout = self._owners(place, positions, traffic), self.settings.layout
        rows = take(self.shards.rows(place, traffic), owners)
        rows = rows.append_column(START, to_arrow(positions - self._offsets(place, traffic)[owners]))
        if layout.time_type is None:
            return rows
        dtype = np.float64 if pa.types.is_floating(layout.time_type) else np.int64
        times = self.shards.vector(place, "times.npy", dtype, traffic)
        return rows.append_column(START_TIME, layout.time_array(times[positions]))

    def series(self, wanted: list[tuple[Place, np.ndarray]]) -> Reply:
        traffic, found = Traffic(), []
        for place, numbers in wanted:
            signal, offsets = self._signal(place, traffic), self._offsets(place, traffic)
            found.append([signal[offsets[number] : offsets[number + 1]].copy() for number in numbers])
        return Reply(found, traffic, [])

    def _slide(self, batch: Batch, query: int, place: Place, traffic: Traffic) -> np.ndarray:
        """Every window of the query's length that starts in the shard's span, bounded by FFT, as candidates."""
        signal, offsets = self._signal(place, traffic), self._offsets(place, traffic)
        gaps, length = self.shards.vector(place, "gaps.npy", np.int64, traffic), batch.queries.shape[1]
        starts = window_starts(
            signal, offsets, gaps, length, self.settings.stride or 1, (place.span[0], place.span[1])
        )[0]
        if batch.where is not None:
            starts = starts[
                self.shards.passing_rows(place, batch.where, traffic)[self._owners(place, starts, traffic)]
            ]
        candidates = np.empty((5, len(starts)))
        candidates[:POSITION], candidates[QUERY], candidates[POSITION] = 0, query, starts
        candidates[LOWER], candidates[UPPER] = sliding_bounds(
            signal, starts, batch.queries[query], self.settings.normalize
        )
        return candidates.T

    def _slide_within(
        self, batch: Batch, query: int, place: Place, thresholds: Thresholds, traffic: Traffic
    ) -> np.ndarray:
        candidates, k = self._slide(batch, query, place, traffic), thresholds.best.shape[1]
        reach = thresholds._replace(shrink=1.0).reaches()[query]
        if 0 < k < len(candidates):
            reach = min(reach, np.partition(candidates[:, UPPER], k - 1)[k - 1])
        return candidates[candidates[:, LOWER] <= reach]

    def _visit(
        self, batch: Batch, visit: Visit, thresholds: Thresholds, traffic: Traffic
    ) -> np.ndarray | None:
        place = visit.place
        if batch.queries.shape[1] != self.settings.length:
            parts: list[np.ndarray] = []
            for query in visit.queries:
                if sum(map(len, parts)) > FLOOD:
                    return None
                parts.append(self._slide_within(batch, query, place, thresholds, traffic))
            return self._settle(batch, place, joined(parts), thresholds, traffic)
        # The scan's upper bounds are loose, so they stay out of the real thresholds.
        candidates = super()._visit(batch, visit, thresholds.copy(), traffic)
        if candidates is None:
            return None
        candidates[:, POSITION] = self._addresses(place, column(candidates, POSITION), traffic)
        # Where the few stages kept dismiss little, as in noise, a pass of the FFT costs less than measuring.
        span = place.span[1] - place.span[0]
        crowded = np.flatnonzero(np.bincount(column(candidates, QUERY)) > max(span // 10, 4096))
        if len(crowded) and visit.spans is None:
            slid = [self._slide_within(batch, query, place, thresholds, traffic) for query in crowded]
            candidates = joined([candidates[~np.isin(candidates[:, QUERY], crowded)], *slid])
        return self._settle(batch, place, candidates, thresholds, traffic)

    def _settle(
        self, batch: Batch, place: Place, candidates: np.ndarray, thresholds: Thresholds, traffic: Traffic
    ) -> np.ndarray:
        """Measure candidates, the most promising first, until the others are out of reach."""
        measured, k = [], thresholds.best.shape[1]
        each = 2 * k + 32 if k else len(candidates)
        while len(candidates):
            now, candidates = most_promising(candidates, each)
            now[:, SHARD] = 0
            now[:, LOWER] = now[:, UPPER] = self._distances(batch, {0: place}, now, traffic)
            offer_all(thresholds, column(now, QUERY), now[:, UPPER].copy())
            measured.append(now)
            reaches = thresholds._replace(shrink=1.0).reaches()
            candidates, each = (
                candidates[candidates[:, LOWER] <= reaches[column(candidates, QUERY)]],
                4 * each,
            )
        return joined(measured)

    def _tally(
        self, batch: Batch, place: Place, grid: Grid, method: str, level: float, traffic: Traffic
    ) -> np.ndarray:
        # The FFT is far sharper than the few stages kept, so an exact histogram takes it at any length.
        if batch.queries.shape[1] == self.settings.length and method != "exact":
            return super()._tally(batch, place, grid, method, level, traffic)
        tally, candidates = grid.empty(), self._slide(batch, 0, place, traffic)
        lower, upper, edges = candidates[:, LOWER], candidates[:, UPPER], grid.edges[:: 1 << grid.shift]
        crossing = edges.searchsorted(lower, "right") != edges.searchsorted(upper, "right")
        add_intervals(tally, grid, lower[~crossing], upper[~crossing], np.ones(len(lower) - crossing.sum()))
        self._tally_exactly(batch, place, column(candidates[crossing], POSITION), grid, tally, traffic)
        return tally
