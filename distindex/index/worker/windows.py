"""Open shards of windows, which are cut from their bundle's signals as they are needed."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.lib.stride_tricks import sliding_window_view

from distindex.index.format.objects import HEADER
from distindex.index.format.place import Place
from distindex.index.protocol.hits import START, START_TIME, take
from distindex.index.protocol.messages import Batch
from distindex.index.where.expression import Filter
from distindex.index.worker.series import OpenShards, runs
from distindex.search.sliding.windows import sliding_bounds, window_starts
from distindex.store.mirrors import Traffic
from distindex.tables.buffers import to_arrow


class OpenSignals(OpenShards):
    """A window's *address* is the point of its bundle's signal at which it starts."""

    def _vector(self, place: Place, name: str, dtype: Any, traffic: Traffic) -> np.ndarray:
        return self.cache.whole(place.whole(f"{name}.npy"), traffic)[HEADER:].view(dtype)

    def _signal(self, place: Place, traffic: Traffic) -> np.ndarray:
        return self._vector(place, "signal", place.dtype, traffic)

    def _offsets(self, place: Place, traffic: Traffic) -> np.ndarray:
        return self._vector(place, "offsets", np.int64, traffic)

    def _owners(self, place: Place, addresses: np.ndarray, traffic: Traffic) -> np.ndarray:
        return self._offsets(place, traffic).searchsorted(addresses, "right") - 1

    def addresses(self, place: Place, positions: np.ndarray, traffic: Traffic) -> np.ndarray:
        if not len(positions):
            return positions
        return self._vector(place, f"starts-{place.part}", np.uint32, traffic)[positions].astype(np.int64)

    def _passing_positions(self, place: Place, where: Filter, traffic: Traffic) -> np.ndarray:
        owners = self._owners(place, self.addresses(place, np.arange(place.size), traffic), traffic)
        return self.passing_rows(place, where, traffic)[owners]

    def raw(
        self,
        places: Mapping[int, Place],
        shards: np.ndarray,
        addresses: np.ndarray,
        length: int,
        traffic: Traffic,
    ) -> np.ndarray:
        traffic.series += len(addresses)
        parts = [
            sliding_window_view(self._signal(place, traffic), length)[addresses[run]]
            for place, run in runs(places, shards)
            if run.start < run.stop
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def describe(self, place: Place, addresses: np.ndarray, traffic: Traffic) -> tuple[pa.Table, np.ndarray]:
        owners, layout = self._owners(place, addresses, traffic), self.settings.layout
        rows = take(self.rows(place, traffic), owners)
        rows = rows.append_column(START, to_arrow(addresses - self._offsets(place, traffic)[owners]))
        if layout.time_type is not None:
            dtype = np.float64 if pa.types.is_floating(layout.time_type) else np.int64
            times = self._vector(place, "times", dtype, traffic)[addresses]
            rows = rows.append_column(START_TIME, layout.time_array(times))
        return rows, np.arange(len(addresses))

    def series(self, wanted: list[tuple[Place, np.ndarray]], traffic: Traffic) -> list[Any]:
        found = []
        for place, rows in wanted:
            signal, offsets = self._signal(place, traffic), self._offsets(place, traffic)
            found.append([signal[offsets[row] : offsets[row + 1]].copy() for row in rows])
        return found

    def slide(
        self, batch: Batch, query: int, place: Place, traffic: Traffic
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The address and bounds, by FFT, of every window of the query's length that starts in the shard."""
        signal, offsets = self._signal(place, traffic), self._offsets(place, traffic)
        gaps, asked = self._vector(place, "gaps", np.int64, traffic), batch.queries[query]
        span = place.span[0], place.span[1]
        starts, _, _ = window_starts(signal, offsets, gaps, len(asked), self.settings.stride or 1, span)
        if batch.where is not None:
            starts = starts[
                self.passing_rows(place, batch.where, traffic)[self._owners(place, starts, traffic)]
            ]
        return starts, *sliding_bounds(signal, starts, asked, self.settings.normalize)
