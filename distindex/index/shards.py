"""The shards that a worker has open: their heads, rows and filter masks in memory, their codes mirrored."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from distindex.index.files import HEADER, ORIGIN, Head, read_head, read_rows
from distindex.index.filters import Filter, passing
from distindex.index.messages import Place
from distindex.search.codes import Codes, lane_masks
from distindex.store.cache import Cache
from distindex.store.mirrors import Traffic

T = TypeVar("T")

#: What a worker keeps in memory beside the mapped codes.
MEMORY_BYTES = 768 << 20
#: A batch this large needs nearly every page, so finding out which would be waste.
WHOLE_BATCH = 32


class Allowed(NamedTuple):
    """The positions of a shard that a filter keeps."""

    masks: np.ndarray  # int64[tile]
    counts: np.ndarray  # int64[node]

    @property
    def nbytes(self) -> int:
        return self.masks.nbytes + self.counts.nbytes


class OpenShards:
    """Everything here is immutable and named by its bundle, so it stays valid from version to version."""

    def __init__(self, cache: Cache, length: int):
        self.cache, self._length = cache, length
        self._kept: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        self._bytes = 0
        self._lock = threading.Lock()
        self._loading: dict[Hashable, threading.Lock] = {}

    def remember(self, key: Hashable, load: Callable[[], T]) -> T:
        """What `load` gives, which has ``nbytes``; the least recently used values make room for it."""
        with self._lock:
            if key in self._kept:
                self._kept.move_to_end(key)
                return self._kept[key][0]
            loading = self._loading.setdefault(key, threading.Lock())
        with loading:
            if entry := self._kept.get(key):
                return entry[0]
            value: Any = load()
            with self._lock:
                self._kept[key] = value, value.nbytes + 1024
                self._bytes += self._kept[key][1]
                self._loading.pop(key, None)
                while self._bytes > MEMORY_BYTES and len(self._kept) > 1:
                    self._bytes -= self._kept.popitem(last=False)[1][1]
        return value

    def head(self, place: Place, traffic: Traffic) -> Head:
        def load() -> Head:
            data = self.cache.whole(place.whole(f"head-{place.part}.npz"), traffic)
            return read_head(data, self.cache.store, place, self._length)

        return self.remember((place.bundle, place.part), load)

    def rows(self, place: Place, traffic: Traffic) -> pa.Table:
        """The id, kept columns and origin of the bundle's series."""
        return self.remember(
            place.bundle,
            lambda: read_rows(self.cache.whole(place.whole("rows.arrow"), traffic), self.cache.store, place),
        )

    def vector(self, place: Place, name: str, dtype: Any, traffic: Traffic) -> np.ndarray:
        """A .npy object, mapped."""
        return self.cache.whole(place.whole(name), traffic)[HEADER:].view(dtype)

    def passing_rows(self, place: Place, where: Filter, traffic: Traffic) -> np.ndarray:
        def load() -> np.ndarray:
            return passing(self.rows(place, traffic).drop_columns(ORIGIN), where.expression)

        return self.remember((place.bundle, "rows", where.key), load)

    def allowed(
        self, place: Place, where: Filter | None, chosen: Callable[[], np.ndarray], traffic: Traffic
    ) -> Allowed:
        """`chosen` gives, if there is a filter, whether each position passes it."""

        def load() -> Allowed:
            tree = self.head(place, traffic).tree
            if where is None:
                return Allowed(lane_masks(np.ones(place.size, np.bool_)), tree.stop - tree.start)
            positions = np.flatnonzero(kept := chosen())
            return Allowed(
                lane_masks(kept), positions.searchsorted(tree.stop) - positions.searchsorted(tree.start)
            )

        return self.remember((place.bundle, place.part, where and where.key), load)

    def with_codes(
        self, head: Head, queries: int, run: Callable[[Codes], tuple[T, np.ndarray | None]], traffic: Traffic
    ) -> T:
        """Call `run` until it reports no missing pages.

        The first query to need a shard fetches only the pages it reaches. A second that needs more shows
        that the shard is in use, and fetches the rest, so that later queries fetch none.
        """
        mirror = self.cache.mirror(head.codes)
        everything = queries >= WHOLE_BATCH or mirror.loads > 0
        if queries >= WHOLE_BATCH:
            mirror.load(np.ones_like(mirror.present), traffic)
        while True:
            data, present = mirror.snapshot()
            value, missing = run(
                Codes(data, present.reshape(len(head.ends) - 1, -1), head.ends, head.offsets, head.boxes)
            )
            if missing is None:
                return value
            mirror.loads += 1
            mirror.load(missing.ravel() | everything, traffic)
