"""Fetching raw series by position, each checked against its own checksum."""

from collections.abc import Mapping

import numpy as np

from distindex.index.format.entries import Settings
from distindex.index.format.npy import HEADER
from distindex.index.format.place import Place
from distindex.index.format.series import record_seed, record_type, records_per_object, with_channels
from distindex.search.matches import locate
from distindex.store.checksums import checksum, damaged
from distindex.store.gather import Gatherer
from distindex.store.mirrors import Traffic
from distindex.store.objects import Store

_CHECKSUM_BYTES = 8


class Records:
    """The raw series of an index of whole series."""

    def __init__(self, store: Store, settings: Settings):
        self._store = store
        self.gatherer = Gatherer(store)
        self._settings = settings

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

    def _read(
        self,
        places: Mapping[int, Place],
        dtype: str,
        shards: np.ndarray,
        positions: np.ndarray,
        traffic: Traffic,
    ) -> np.ndarray:
        record = record_type(dtype, self._settings.width)
        each = records_per_object(record)
        size = record.itemsize
        objects, edges, offsets, distinct = locate(shards, positions, each, size, HEADER)
        keys = [f"shards/{places[shard].bundle}/series-{number}.npy" for shard, number in objects.tolist()]
        data = self.gatherer.gather(keys, edges, offsets, size, traffic).ravel()
        records = data.view(record)
        flat = data.data
        seeds = {number: record_seed(place.bundle) for number, place in places.items()}
        width = size - _CHECKSUM_BYTES
        each_record = zip(range(0, len(flat), size), shards.tolist(), positions.tolist(), strict=True)
        found = [
            checksum(flat[at : at + width], seeds[shard] + position) for at, shard, position in each_record
        ]
        expected = records["checksum"].tolist()
        if found != expected:
            bad = next(i for i, value in enumerate(found) if value != expected[i])
            self.gatherer.forget()
            url = self._store.url(keys[edges.searchsorted(bad, "right") - 1])
            raise damaged(url, f"the series at position {positions[bad]} fails its checksum")
        traffic.series += distinct
        return with_channels(records["values"], self._settings)
