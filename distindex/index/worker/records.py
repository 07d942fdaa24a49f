"""Fetching raw series by position, each checked against its own checksum."""

from collections.abc import Mapping

import numpy as np

from distindex.index.format.entries import Settings
from distindex.index.format.npy import HEADER
from distindex.index.format.place import Place
from distindex.index.format.series import record_seed, record_type, records_per_object
from distindex.search.matches import locate
from distindex.store.checksums import damaged
from distindex.store.gather import Gatherer
from distindex.store.mirrors import Traffic
from distindex.store.objects import Store
from distindex.store.pieces import first_damaged


class Records:
    """The raw series of an index of whole series."""

    def __init__(self, store: Store, settings: Settings):
        self._store = store
        self.gatherer = Gatherer(store)
        self._settings = settings
        self._layouts: dict[str, tuple[np.dtype, int]] = {}

    def read(
        self, places: Mapping[int, Place], shards: np.ndarray, positions: np.ndarray, traffic: Traffic
    ) -> np.ndarray:
        """The series at these positions, which are sorted by shard and position and may repeat."""
        dtypes = {place.dtype for place in places.values()}
        if len(dtypes) == 1:
            return self._read(places, dtypes.pop(), shards, positions, traffic)
        settings = self._settings
        rows = np.empty((len(shards), *settings.layout.point_shape, settings.length), np.result_type(*dtypes))
        for dtype in dtypes:
            some = np.isin(shards, [number for number, place in places.items() if place.dtype == dtype])
            if some.any():
                rows[some] = self._read(places, dtype, shards[some], positions[some], traffic)
        return rows

    def _layout(self, dtype: str) -> tuple[np.dtype, int]:
        """A record, whose values have a raw series' shape, and how many there are in an object."""
        shape = (*self._settings.layout.point_shape, self._settings.length)
        stored = record_type(dtype, self._settings.width)
        record = np.dtype({"names": ["values"], "formats": [(dtype, shape)], "itemsize": stored.itemsize})
        self._layouts[dtype] = record, records_per_object(stored)
        return self._layouts[dtype]

    def _read(
        self,
        places: Mapping[int, Place],
        dtype: str,
        shards: np.ndarray,
        positions: np.ndarray,
        traffic: Traffic,
    ) -> np.ndarray:
        record, each = self._layouts.get(dtype) or self._layout(dtype)
        size = record.itemsize
        objects, edges, offsets, distinct = locate(shards, positions, each, size, HEADER)
        keys = []
        seeds = []
        for shard, number in objects.tolist():
            bundle = places[shard].bundle
            keys.append(f"shards/{bundle}/series-{number}.npy")
            seeds.append(record_seed(bundle))
        data = self.gatherer.gather(keys, edges, offsets, size, traffic)
        if (bad := first_damaged(data, edges, np.array(seeds), positions)) >= 0:
            self.gatherer.forget()
            url = self._store.url(keys[edges.searchsorted(bad, "right") - 1])
            raise damaged(url, f"the series at position {positions[bad]} fails its checksum")
        traffic.series += distinct
        return np.frombuffer(data, record)["values"]
