"""Lone queries on the shards of whole series that a worker already has in memory.

Such a query takes a fraction of a millisecond, so Python between its steps would be most of its cost. The
worker keeps those *resident* shards in a form that kernels take. One kernel then scans them all, and if the
index is on a local disk, a second reads and measures the candidates.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distindex.engine.local import BELL, start_helping
from distindex.index.format.arrays import HEADER
from distindex.index.format.bundles import record_seed, record_type, records_per_object
from distindex.index.scanners.scanner import QueryBatch
from distindex.index.shards.shard import OpenShard, ShardSet, filter_key, loaded_codes
from distindex.index.snapshot import Assignment
from distindex.index.where.filter import Filter
from distindex.jit import kernel
from distindex.jit.sorting import argsort
from distindex.locks import Lock
from distindex.search import multi_shard
from distindex.search.candidates import CANDIDATE, Thresholds, nearest, offer
from distindex.search.codec import Codes, Nibbles, derive_nibbles
from distindex.search.distances import (
    AS_IS,
    CENTRED,
    measure_prepared,
    mode_of,
    normalise_rows,
    summing_order,
)
from distindex.search.moments import NO_MOMENTS, Conversion
from distindex.store.cache import Mirror, MirrorWatch
from distindex.store.records import OpenObjects, read_record

#: Shards are kept resident for this many recent filters.
_KEPT_FILTERS = 8
#: Deriving nibbles costs as much as many queries, so it waits until this many have shown a habit.
NIBBLES_AFTER = 8
#: They are derived only for a shard of this many series, and while half the worker's memory is free.
NIBBLES_FROM = 1024
#: With fewer codes than this in a worker, too many series pass the high halves before the threshold is tight.
HALVES_FROM = 120_000_000


class _RawSeries(NamedTuple):
    """Where the raw series of every resident shard lie, and how they are stored."""

    keys: tuple[str, ...]  # of the objects, shard after shard
    places: np.ndarray  # int64[shard of the version, (its first in `keys`, the seed of its checksums)]
    itemsize: int
    each: int  # series in an object


class Resident(NamedTuple):
    """Loaded shards in the form that one kernel call takes. Threads share it, so it never changes."""

    shards: Any  # a typed list
    slots: np.ndarray  # for each column of the assignment, its index in `shards` and `mirrors`, or -1
    mirrors: list[Mirror]
    transforms: list[str]
    watch: MirrorWatch
    raw: _RawSeries | None = None  # only if no shard that may pass is absent, and kernels can read them all

    def with_shards(
        self, shards: ShardSet, where: Filter | None, numbers: list[int], with_moments: bool, derives: bool
    ) -> "Resident":
        """Return a copy that also has the current pages of those of these shards that are loaded."""
        listed = multi_shard.list_copy(self.shards) if self.mirrors else None
        slots = self.slots.copy()
        mirrors = self.mirrors.copy()
        transforms = self.transforms.copy()
        for number, column in zip(numbers, shards.assignment.numbers.searchsorted(numbers), strict=True):
            shard = shards[number]
            if not (shard.has_head and shard.has_allowed(where)):
                continue
            head = shard.head()
            if (mirror := shards.cache.pages.held(head.codes)) is None:
                continue
            key = ("moments", shard.place.bundle, shard.place.part)
            if (moments := shard.memory.held(key) if with_moments else NO_MOMENTS) is None:
                continue
            if shard.place.transform not in transforms:
                transforms.append(shard.place.transform)
            codes = loaded_codes(head, mirror)
            nibbles = _nibbles(shard, codes, shards.assignment, derives)
            transform = transforms.index(shard.place.transform)
            entry = multi_shard.ResidentShard(
                head.tree, codes, nibbles, head.basis, shard.allowed(where).masks, moments, transform, number
            )
            if slots[column] >= 0:
                multi_shard.list_set(listed, slots[column], entry)
                mirrors[slots[column]] = mirror
                continue
            if mirrors:
                multi_shard.list_append(listed, entry)
            else:
                listed = multi_shard.list_of(entry)
            slots[column] = len(mirrors)
            mirrors.append(mirror)
        return Resident(listed, slots, mirrors, transforms, MirrorWatch(mirrors), _raw(shards, where, slots))

    def scan(
        self,
        shards: ShardSet,
        query: tuple[np.ndarray, np.ndarray, np.ndarray],
        lower: np.ndarray,
        thresholds: Thresholds,
        conversion: Conversion | None,
        threads: int,
    ) -> tuple[np.ndarray, bool]:
        """Return the candidates of `multi_shard.scan_shards`, and whether no other shard is needed."""
        threads = min(threads, len(self.mirrors))
        shared = np.zeros(multi_shard.SEARCHED + len(lower) + threads, np.int64)
        found = np.empty(multi_shard.capacity(thresholds.heap_size), CANDIDATE)
        order = lower.argsort(kind="stable")
        given = (self.shards, self.slots, order, lower, *query, *thresholds, conversion, found, shared, BELL)
        for thread in range(1, threads):
            start_helping(partial(multi_shard.help_scan, *given, thread))
        if (size := multi_shard.scan_shards(*given, 0)) < 0:
            size = multi_shard.wait_for_helpers(found, thresholds, shared, threads)
        outcome = shared.tolist()
        shards.searched += outcome[multi_shard.SEARCHED : multi_shard.SEARCHED + outcome[multi_shard.COUNT]]
        return found[:size], not outcome[multi_shard.SKIPPED]

    def measure(
        self, shards: ShardSet, files: OpenObjects, batch: QueryBatch, found: np.ndarray, k: int, limit: float
    ) -> tuple[np.ndarray, bool] | None:
        """Return the k nearest candidates as matches, and whether any tie; or None if a read failed."""
        assert self.raw is not None
        queries = batch.queries
        _, places, itemsize, each = self.raw
        orders = summing_order(queries.length), summing_order(queries.values.size)
        stored = (files.descriptors, places, itemsize, each)
        matches, any_tie, read = _read_and_measure(
            found,
            *stored,
            queries.values,
            queries.channels,
            mode_of(batch.measure.normalize),
            *orders,
            k,
            limit,
        )
        if read < 0:
            return None
        traffic = shards.traffic
        traffic.series += read
        traffic.requests += read
        traffic.bytes += read * (itemsize * queries.values.size + 8)
        return matches, any_tie


def _nibbles(shard: OpenShard, codes: Codes, assignment: Assignment, derives: bool) -> Nibbles:
    memory, key = shard.memory, ("nibbles", shard.place.bundle, shard.place.part)
    nibbles = memory.held(key)
    if nibbles is None and derives and shard.size >= NIBBLES_FROM:
        may_halve = assignment.mean_size * len(assignment.numbers) * shard.settings.width >= HALVES_FROM
        nibbles = derive_nibbles(codes, shard.size, memory.budget // 2 - memory.used, may_halve)
    return Nibbles() if nibbles is None else memory.remember(key, lambda: nibbles)


def _raw(shards: ShardSet, where: Filter | None, slots: np.ndarray) -> _RawSeries | None:
    assignment = shards.assignment
    is_needed = assignment.snapshot.scope(where).possible[assignment.numbers]
    is_needed[assignment.emptied] = False
    if not shards.cache.store.is_local or (slots[is_needed] < 0).any():
        return None
    resident = [assignment.place(number) for number in assignment.numbers[slots >= 0].tolist()]
    if {place.dtype for place in resident} not in ({"<f4"}, {"<f8"}):
        return None
    each = records_per_object(record_type(resident[0].dtype, shards.cache.settings.width))
    keys: list[str] = []
    places = np.zeros((resident[-1].number + 1, 2), np.int64)
    for place in resident:
        places[place.number] = len(keys), record_seed(place.bundle)
        keys += [place.key(f"series-{number}.npy") for number in range(-(-place.size // each))]
    return _RawSeries(tuple(keys), places, np.dtype(resident[0].dtype).itemsize, each)


@kernel
def _read_and_measure(
    found: np.ndarray,
    descriptors: np.ndarray,
    places: np.ndarray,
    itemsize: int,
    each: int,
    query: np.ndarray,
    channels: int,
    mode: int,
    channel_order: np.ndarray,
    order: np.ndarray,
    k: int,
    limit: float,
) -> tuple[np.ndarray, bool, int]:
    """Measure candidates by rising lower bound, until the others are beyond the k-th distance.

    Returns what `nearest` does, and how many were read, which is -1 if one was short or damaged.
    """
    record = np.empty(itemsize * query.size + 8, np.uint8)
    singles, doubles = (
        record[: 4 * query.size].view(np.float32),
        record[: record.size // 8 * 8].view(np.float64),
    )
    series, no_moments = np.empty(query.shape), np.empty((0, 2))
    by_channel = series.reshape(channels, -1)
    columns = np.zeros((3, len(found) + 1), np.int64)  # query, shard, address
    distances = np.empty(len(found))
    heap = np.full(k, limit)
    for i in range(len(found)):
        distances[i] = found[i]["lower"]
    read = 0
    for i in argsort(distances):
        if found[i]["lower"] > heap[0]:
            break
        shard, position = found[i]["shard"], found[i]["address"]
        descriptor = descriptors[places[shard, 0] + position // each]
        offset = HEADER + position % each * len(record)
        if not read_record(descriptor, offset, places[shard, 1] + position, record):
            read = -1
            break
        for j in range(query.size if itemsize == 4 else 0):
            series[0, j] = singles[j]
        for j in range(query.size if itemsize == 8 else 0):
            series[0, j] = doubles[j]
        if mode != AS_IS:
            normalise_rows(by_channel, channel_order, mode == CENTRED, no_moments)
        distances[read] = measure_prepared(series, query, columns[0], order)[0]
        offer(heap, distances[read])
        columns[1, read], columns[2, read] = shard, position
        read += 1
    own = slice(max(read, 0))
    matches, _, any_tie = nearest(
        columns[0, own], columns[1, own], columns[2, own], distances[own], k, heap[:1]
    )
    return matches, any_tie, read


class _ForFilter:
    def __init__(self, shards: ShardSet):
        self.assignment = shards.assignment
        self.evictions = shards.cache.memory.evictions
        self.resident = Resident(None, np.full(len(self.assignment.numbers), -1), [], [], MirrorWatch([]))
        #: The shards that may have been loaded, or have gained pages, since `resident` was made.
        self.changed = set(list(self.assignment.snapshot.places))

    def is_current(self, shards: ShardSet) -> bool:
        """It must be of this version, and must not keep alive what the memory budget has evicted."""
        return self.assignment is shards.assignment and self.evictions == shards.cache.memory.evictions


class Residents:
    """A worker's loaded shards, kept `Resident` under each recent filter."""

    def __init__(self) -> None:
        self._by_filter: dict[bytes | None, _ForFilter] = {}
        self._lock = Lock()
        self._scans = 0

    def ready(self, shards: ShardSet, where: Filter | None, with_moments: bool) -> Resident:
        key = filter_key(where)
        self._scans += 1
        if self._scans == NIBBLES_AFTER:
            self._by_filter = {}
        kept = self._by_filter.get(key)
        if kept is None or not kept.is_current(shards) or not kept.resident.watch.are_fresh():
            kept = _ForFilter(shards)
            others = [item for item in list(self._by_filter.items()) if item[1].is_current(shards)]
            self._by_filter = dict([*others[-_KEPT_FILTERS:], (key, kept)])
        if kept.changed:
            with self._lock:
                changed = np.intersect1d(list(kept.changed), shards.assignment.numbers).astype(np.int64)
                kept.changed = set()
                derives = self._scans >= NIBBLES_AFTER
                kept.resident = kept.resident.with_shards(
                    shards, where, changed.tolist(), with_moments, derives
                )
        return kept.resident

    def note(self, number: int, where: Filter | None) -> None:
        """Record that a shard was scanned by itself, and so may be loaded for the next query."""
        if kept := self._by_filter.get(filter_key(where)):
            with self._lock:
                kept.changed.add(number)
