"""The shards that a worker has open: their heads, rows and filter masks in memory, their codes mirrored."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from distindex.index.format.manifest import Settings
from distindex.index.format.objects import ORIGIN, Head, read_head, read_rows
from distindex.index.format.place import Place
from distindex.index.protocol.messages import Batch
from distindex.index.where.expression import Filter, passing
from distindex.index.worker.records import Records
from distindex.search.codes.layout import Codes, lane_masks
from distindex.search.distances import measure
from distindex.search.tree.eapca import segment_widths
from distindex.store.cache import Cache
from distindex.store.mirrors import Mirror, Traffic
from distindex.store.objects import Store

T = TypeVar("T")

#: What a worker keeps in memory beside the mapped codes.
MEMORY_BYTES = 768 << 20
#: A batch this large needs nearly every page, so finding out which would be waste.
WHOLE_BATCH = 32
#: Raw values fetched at a time.
READ_VALUES = 1 << 22


class Allowed(NamedTuple):
    """The positions of a shard that a filter keeps."""

    masks: np.ndarray  # int64[tile]
    counts: np.ndarray  # int64[node]

    @property
    def nbytes(self) -> int:
        return self.masks.nbytes + self.counts.nbytes


def runs(places: Mapping[int, Place], shards: np.ndarray) -> list[tuple[Place, slice]]:
    """Each shard with its run of the sorted array `shards`, which may be empty."""
    numbers = sorted(places)
    edges = pairwise([*shards.searchsorted(numbers).tolist(), len(shards)])
    return [(places[number], slice(*edge)) for number, edge in zip(numbers, edges, strict=True)]


def current_codes(head: Head, mirror: Mirror) -> Codes:
    data, present = mirror.snapshot()
    return Codes(data, present.reshape(len(head.ends) - 1, -1), head.ends, head.offsets, head.boxes)


class OpenShards:
    """Shards of whole series, where a series' *address* is its position in the tree.

    Everything here is immutable and named by its bundle, so it stays valid from version to version.
    """

    def __init__(self, store: Store, settings: Settings, cache: Cache):
        self.settings, self.cache, self.widths = settings, cache, segment_widths(settings.length)
        self.records = Records(store, settings.length)
        self._kept: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        self._bytes = 0
        self._lock = threading.Lock()
        self._loading: dict[Hashable, threading.Lock] = {}

    def _remember(self, key: Hashable, load: Callable[[], T]) -> T:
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

    def is_open(self, place: Place, where: Filter | None) -> bool:
        """Whether the shard's head and its masks for this filter are in memory."""
        shard = place.bundle, place.part
        return shard in self._kept and (*shard, where and where.key) in self._kept

    def head(self, place: Place, traffic: Traffic) -> Head:
        def load() -> Head:
            data = self.cache.whole(place.whole(f"head-{place.part}.npz"), traffic)
            return read_head(data, self.cache.store, place, self.settings.length)

        return self._remember((place.bundle, place.part), load)

    def rows(self, place: Place, traffic: Traffic) -> pa.Table:
        """The id, kept columns and origin of the bundle's series."""

        def load() -> pa.Table:
            return read_rows(self.cache.whole(place.whole("rows.arrow"), traffic), self.cache.store, place)

        return self._remember(place.bundle, load)

    def passing_rows(self, place: Place, where: Filter, traffic: Traffic) -> np.ndarray:
        def load() -> np.ndarray:
            return passing(self.rows(place, traffic).drop_columns(ORIGIN), where.expression)

        return self._remember((place.bundle, "rows", where.key), load)

    def allowed(self, place: Place, where: Filter | None, traffic: Traffic) -> Allowed:
        def load() -> Allowed:
            tree = self.head(place, traffic).tree
            if where is None:
                return Allowed(lane_masks(np.ones(place.size, np.bool_)), tree.stop - tree.start)
            positions = np.flatnonzero(kept := self._passing_positions(place, where, traffic))
            return Allowed(
                lane_masks(kept), positions.searchsorted(tree.stop) - positions.searchsorted(tree.start)
            )

        return self._remember((place.bundle, place.part, where and where.key), load)

    def _passing_positions(self, place: Place, where: Filter, traffic: Traffic) -> np.ndarray:
        return self.passing_rows(place, where, traffic)

    def with_codes(
        self, head: Head, queries: int, run: Callable[[Codes], tuple[T, np.ndarray | None]], traffic: Traffic
    ) -> T:
        """Call `run` until it reports no missing pages.

        The first query to need a shard fetches only the pages it reaches. A second that needs more shows
        that the shard is in use, and fetches the rest, so that later queries fetch none.
        """
        mirror = self.cache.mirror(head.codes)
        in_use = mirror.loads > 0
        if queries >= WHOLE_BATCH:
            mirror.load(np.ones_like(mirror.present), traffic)
        while True:
            value, missing = run(current_codes(head, mirror))
            if missing is None:
                return value
            mirror.loads += 1
            mirror.load(missing.ravel() | in_use, traffic)

    def addresses(self, place: Place, positions: np.ndarray, traffic: Traffic) -> np.ndarray:
        return positions

    def raw(
        self,
        places: Mapping[int, Place],
        shards: np.ndarray,
        addresses: np.ndarray,
        length: int,
        traffic: Traffic,
    ) -> np.ndarray:
        """The raw series at some addresses, which are sorted by shard and address."""
        return self.records.read(places, shards, addresses, traffic)

    def distances(
        self, batch: Batch, places: Mapping[int, Place], pairs: np.ndarray, traffic: Traffic
    ) -> np.ndarray:
        """The exact distances of ``pairs[(query, shard, address), pair]``, sorted as for `raw`."""
        length, found = batch.queries.shape[1], [np.empty(0)]
        for start in range(0, pairs.shape[1], step := max(1, READ_VALUES // length)):
            queries, shards, addresses = (pairs[i, start : start + step] for i in range(3))
            rows = self.raw(places, shards, addresses, length, traffic)
            found.append(measure(rows, batch.queries, queries, self.settings.normalize))
        return found[1] if len(found) == 2 else np.concatenate(found)

    def distances_in(self, batch: Batch, place: Place, addresses: np.ndarray, traffic: Traffic) -> np.ndarray:
        """From the first query to sorted addresses of one shard."""
        pairs = np.zeros((3, len(addresses)), np.int64)
        pairs[2] = addresses
        return self.distances(batch, {0: place}, pairs, traffic)

    def describe(self, place: Place, addresses: np.ndarray, traffic: Traffic) -> tuple[pa.Table, np.ndarray]:
        """A table that has the row of each address, and which rows those are."""
        return self.rows(place, traffic), addresses

    def series(self, wanted: list[tuple[Place, np.ndarray]], traffic: Traffic) -> list[Any]:
        """For each shard, the whole series that have these sorted rows."""
        self.records.gatherer.forget()  # nothing else on this path would notice a vacuum
        places = dict(enumerate(place for place, _ in wanted))
        shards = np.repeat(np.arange(len(wanted)), [len(rows) for _, rows in wanted])
        found = self.records.read(places, shards, np.concatenate([rows for _, rows in wanted]), traffic)
        return [found[run] for _, run in runs(places, shards)]
