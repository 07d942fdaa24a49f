"""Reading shards: trees, codes, rows, filters' masks and raw values.

An *address* names one series or window within its shard. For whole series, which this file reads, it is the
position in the tree. `windows.py` has the subclasses for signals.
"""

from collections.abc import Callable, Iterator
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from distindex.engine.local import run_parallel_io
from distindex.index.format.arrays import HEADER
from distindex.index.format.bundles import (
    ShardLocation,
    read_rows,
    read_tombstones,
    record_seed,
    record_type,
    records_per_object,
)
from distindex.index.format.head import ShardHead, read_head
from distindex.index.hits import Hits, RowTable
from distindex.index.shards.cache import ShardCache
from distindex.index.snapshot import Assignment
from distindex.index.where import evaluation as filtering
from distindex.index.where.filter import Filter
from distindex.search.candidates import locate
from distindex.search.codec import Codes, lane_masks
from distindex.search.distances import moments
from distindex.search.moments import empty_moments
from distindex.stopping import checkpoint
from distindex.store.cache import Mirror, PagedObject, Traffic
from distindex.store.checksums import damaged
from distindex.store.records import GAP_BYTES, first_damaged

T = TypeVar("T")

#: Raw values are fetched this many at a time.
READ_VALUES = 1 << 22
#: This many queries together need nearly every page of codes, so finding out which would be waste.
_MANY_QUERIES = 32
#: Codes of up to this many bytes cost no more to fetch whole than a page of them does.
_SMALL_CODES = 64 << 10
#: To save rounds of requests, a query prefetches up to this share of a shard's codes.
_PREFETCH_SHARE = 1 / 6
#: The most tables of rows that are prefetched before it is known which have matches.
_PREFETCH_ROWS = 16


class Allowed(NamedTuple):
    """The positions of a shard's tree that pass a filter and are not deleted."""

    masks: np.ndarray  # int64[tile]: a bit for each position
    counts: np.ndarray  # int64[node]

    @property
    def nbytes(self) -> int:
        return self.masks.nbytes + self.counts.nbytes


def filter_key(where: Filter | None) -> bytes | None:
    return None if where is None else where.key


class OpenShard:
    """A shard of whole series during one call. It loads through the worker's cache, and adds to `traffic`."""

    def __init__(self, cache: ShardCache, place: ShardLocation, traffic: Traffic):
        self.cache = cache
        self.place = place
        self.traffic = traffic
        self.settings = cache.settings
        self.memory = cache.memory

    @property
    def size(self) -> int:
        """How many series, or starts of windows, a scan of the whole shard goes through."""
        return self.place.size

    @property
    def has_head(self) -> bool:
        return self.memory.holds(("head", self.place.bundle, self.place.part))

    def head(self) -> ShardHead:
        """Return the tree, the basis of the codes, and where their pages lie."""
        place = self.place

        def load() -> ShardHead:
            data = self.cache.pages.read(place.whole(f"head-{place.part}.npz"), self.traffic)
            return read_head(data, self.cache.store, place, self.settings.width)

        return self.memory.remember(("head", place.bundle, place.part), load)

    @property
    def has_rows(self) -> bool:
        return self.memory.holds(("rows", self.place.bundle))

    def rows(self) -> RowTable:
        """Return the id, kept columns and origin of each of the bundle's series."""
        return self.memory.remember(("rows", self.place.bundle), self._load_rows)

    def _load_rows(self) -> RowTable:
        data = self.cache.pages.read(self.place.whole("rows.arrow"), self.traffic)
        return RowTable(read_rows(data, self.cache.store, self.place))

    def vector(self, name: str, dtype: Any) -> np.ndarray:
        """Return the elements of one of the bundle's .npy objects."""
        return self.cache.pages.whole(self.place.whole(name), self.traffic)[HEADER:].view(dtype)

    def moments(self) -> np.ndarray:
        """Return the `Conversion.moments` of the tree's positions. If not stored, they are computed."""
        place = self.place

        def load() -> np.ndarray:
            found = empty_moments(place.size, self.settings.layout.point_values)
            if (name := f"moments-{place.part}.npy") in place.objects:
                found.ravel()[:] = self.vector(name, np.float64)
            else:
                self._compute_moments(found[:, :, : place.size])
            return found

        return self.memory.remember(("moments", place.bundle, place.part), load)

    def _compute_moments(self, found: np.ndarray) -> None:
        for block, series in self.raw_blocks(np.arange(self.place.size), self.settings.length):
            found[:, :, block] = moments(series).transpose(1, 2, 0)
        self.traffic.coded += self.place.size

    def with_codes(self, queries: int, scan: Callable[[Codes], tuple[T, np.ndarray | None]]) -> T:
        """Call `scan`, which returns a value and a mask of the pages that it lacked, until it lacks none.

        The first query to need a shard fetches only the pages that it reaches. A second that needs more shows
        that the shard is in use, and fetches the rest, so that later queries fetch none.
        """
        head = self.head()
        mirror = self.cache.pages.mirror(head.codes)
        in_use = mirror.loads > 0
        if queries >= _MANY_QUERIES or head.codes.edges[-1] <= _SMALL_CODES:
            mirror.load(np.ones_like(mirror.present), self.traffic)
        while True:
            value, missing = scan(loaded_codes(head, mirror))
            if missing is None:
                return value
            mirror.loads += 1
            if not self.cache.store.is_local:
                missing = _without_small_gaps(_with_later_stages(missing, head.codes).ravel(), head.codes)
            mirror.load(missing.ravel() | in_use, self.traffic)

    def keeps_all(self, where: Filter | None) -> bool:
        return where is None and self.place.deletion is None

    def passing_rows(self, where: Filter | None) -> np.ndarray:
        """Return, for each of the bundle's series, whether it passes the filter and is not deleted."""

        def load() -> np.ndarray:
            kept = np.ones(self.place.rows, np.bool_)
            kept[self._deleted_rows()] = False
            return kept if where is None else kept & filtering.passing(self.rows().arrow, where)

        return self.memory.remember(("passing", self.place.state), load, under=filter_key(where))

    def _deleted_rows(self) -> np.ndarray:
        deletion = self.place.deletion
        if deletion is None:
            return np.empty(0, np.int64)

        def load() -> np.ndarray:
            data = self.cache.pages.read(PagedObject.whole(deletion.key, *deletion.stored), self.traffic)
            return read_tombstones(data, self.cache.store.url(deletion.key), self.place.rows).rows

        return self.memory.remember(("deleted", deletion.name), load)

    def first_passing(self, where: Filter | None, rows: np.ndarray) -> np.ndarray:
        """Return, for each of these series, the first point at which a passing window starts, or -1."""
        return np.where(self.passing_rows(where)[rows], 0, -1)

    def _passing_positions(self, where: Filter | None) -> np.ndarray:
        return self.passing_rows(where)

    def has_allowed(self, where: Filter | None) -> bool:
        return self.memory.holds(("allowed", self.place.state, self.place.part), under=filter_key(where))

    def allowed(self, where: Filter | None) -> Allowed:
        place = self.place

        def load() -> Allowed:
            tree = self.head().tree
            if self.keeps_all(where):
                return Allowed(lane_masks(np.ones(place.size, np.bool_)), tree.stop - tree.start)
            kept = self._passing_positions(where)
            positions = np.flatnonzero(kept)
            counts = positions.searchsorted(tree.stop) - positions.searchsorted(tree.start)
            return Allowed(lane_masks(kept), counts)

        return self.memory.remember(("allowed", place.state, place.part), load, under=filter_key(where))

    def addresses(self, positions: np.ndarray) -> np.ndarray:
        """Return the addresses of what lies at these positions of the tree."""
        return positions

    def count(self, where: Filter | None, length: int) -> int:
        """Count the series, or windows of this length, that pass a filter."""
        return int(np.count_nonzero(self.passing_rows(where)))

    def passing_addresses(self, where: Filter | None, length: int) -> Iterator[np.ndarray]:
        """Yield the addresses of the passing series, or windows of this length, in sorted parts."""
        yield np.flatnonzero(self.passing_rows(where))

    def raw(self, addresses: np.ndarray, length: int) -> np.ndarray:
        """Return the values at sorted addresses: ``[series, point]`` or ``[series, channel, point]``."""
        shards = np.zeros_like(addresses)
        return _read_series(self.cache, {0: self.place}, self.place.dtype, shards, addresses, self.traffic)

    def raw_blocks(self, addresses: np.ndarray, length: int) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield `raw` for a bounded slice of the addresses at a time."""
        step = max(1, READ_VALUES // (self.settings.layout.point_values * length))
        for start in range(0, len(addresses), step):
            checkpoint()
            block = slice(start, start + step)
            yield block, self.raw(addresses[block], length)


def loaded_codes(head: ShardHead, mirror: Mirror) -> Codes:
    """Return a shard's codes, as far as their pages are loaded now."""
    data, present = mirror.snapshot()
    if head.blank:
        data = np.frombuffer(bytes(len(data)), np.uint8)
        present = np.ones_like(present)
    by_stage = present.reshape(len(head.ends) - 1, -1)
    return Codes(data, by_stage, head.ends, head.offsets, head.boxes, head.levels)


def _with_later_stages(missing: np.ndarray, codes: PagedObject) -> np.ndarray:
    """Add the later stages of the pages that the first stage has not pruned, if those are few bytes."""
    ahead = missing.copy()
    ahead[1:] = np.logical_or.accumulate(missing[1:])
    is_cheap = np.diff(codes.edges)[(ahead & ~missing).ravel()].sum() <= _PREFETCH_SHARE * codes.edges[-1]
    return ahead if is_cheap else missing


def _without_small_gaps(pages: np.ndarray, codes: PagedObject) -> np.ndarray:
    """Add the pages between two wanted ones, wherever they cost less than a second request."""
    bridged = pages.copy()
    for last, page in pairwise(np.flatnonzero(pages).tolist()):
        if codes.edges[page] - codes.edges[last + 1] <= GAP_BYTES:
            bridged[last:page] = True
    return bridged


@cache
def _record_layout(dtype: str, shape: tuple[int, ...]) -> tuple[np.dtype, int]:
    """Return the type of a stored series whose values have this shape, and how many an object holds."""
    stored = record_type(dtype, int(np.prod(shape)))
    record = np.dtype({"names": ["values"], "formats": [(dtype, shape)], "itemsize": stored.itemsize})
    return record, records_per_object(stored)


def _read_series(
    cache: ShardCache,
    places: dict[int, ShardLocation],
    dtype: str,
    shards: np.ndarray,
    positions: np.ndarray,
    traffic: Traffic,
) -> np.ndarray:
    """Fetch whole series from shards of one `dtype` in one round, and test each against its own checksum."""
    record, each = _record_layout(dtype, cache.series_shape)
    objects, edges, offsets, distinct = locate(shards, positions, each, record.itemsize, HEADER)
    keys = []
    seeds = []
    for shard, number in objects.tolist():
        bundle = places[shard].bundle
        keys.append(f"shards/{bundle}/series-{number}.npy")
        seeds.append(record_seed(bundle))
    data = cache.gatherer.gather(keys, edges, offsets, record.itemsize, traffic)
    if (bad := first_damaged(data, edges, np.array(seeds), positions)) >= 0:
        cache.gatherer.forget()
        url = cache.store.url(keys[edges.searchsorted(bad, "right") - 1])
        raise damaged(url, f"the series at position {positions[bad]} fails its checksum")
    traffic.series += distinct
    return np.frombuffer(data, record)["values"]


class ShardSet:
    """A worker's shards of whole series during one call. Index it by a shard's number to open that."""

    def __init__(self, cache: ShardCache, assignment: Assignment, cores: int):
        self.cache = cache
        self.assignment = assignment
        self.cores = cores
        self.traffic = Traffic()
        #: The numbers of the shards that the call has searched.
        self.searched: list[int] = []
        #: Copies for other threads, each of which counts its own traffic.
        self.forks: list[Self] = []

    def __getitem__(self, number: int) -> OpenShard:
        return OpenShard(self.cache, self.assignment.place(number), self.traffic)

    def fork(self) -> Self:
        """Return a copy for another thread."""
        self.forks.append(type(self)(self.cache, self.assignment, 1))
        return self.forks[-1]

    def runs(self, shards: np.ndarray) -> Iterator[tuple[Any, slice]]:
        """Yield each shard whose number is in a sorted array, with its run there."""
        numbers = sorted(set(shards.tolist()))
        edges = pairwise([*shards.searchsorted(numbers).tolist(), len(shards)])
        return ((self[number], slice(*run)) for number, run in zip(numbers, edges, strict=True))

    def raw(self, shards: np.ndarray, addresses: np.ndarray, length: int) -> np.ndarray:
        """Return the raw values at some addresses, which are sorted by shard and address and may repeat."""
        places = {number: self.assignment.place(number) for number in set(shards.tolist())}
        dtypes = {place.dtype for place in places.values()}
        if len(dtypes) == 1:
            return _read_series(self.cache, places, dtypes.pop(), shards, addresses, self.traffic)
        rows = np.empty((len(shards), *self.cache.series_shape), np.result_type(*dtypes))
        for dtype in dtypes:
            some = np.isin(shards, [number for number, place in places.items() if place.dtype == dtype])
            rows[some] = _read_series(self.cache, places, dtype, shards[some], addresses[some], self.traffic)
        return rows

    def describe(self, matches: np.ndarray) -> Hits:
        """Attach their series' rows to matches, which may be in any order."""
        shards = matches["shard"]
        held, place = self.cache.memory.held, self.assignment.place
        tables = {}
        for number in set(shards.tolist()):
            table = held(("rows", place(number).bundle))
            tables[number] = self[number].rows() if table is None else table
        return Hits(matches, shards, matches["address"], tables)

    def whole_series(self, shards: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
        """Return the series in some sorted rows of bundles, each as ``[point]`` or ``[point, channel]``."""
        self.cache.gatherer.forget()  # nothing else on this path would notice a vacuum
        return [values.T for values in self.raw(shards, rows, self.cache.settings.length)]

    def prefetching_rows(self, work: Callable[[], T], shards: np.ndarray) -> T:
        """Do `work`, and meanwhile fetch these shards' rows if they have to come from a remote store."""
        if self.cache.store.is_local:
            return work()
        bundles = {self[n].place.bundle: n for n in np.unique(shards).tolist() if not self[n].has_rows}
        fetches = [self.fork()[n].rows for n in list(bundles.values())[:_PREFETCH_ROWS]]
        done: list[Any] = run_parallel_io([work, *fetches])
        return done[0]
