"""One version of an index as searches see it: its shards, those that a filter leaves, and who serves each.

The coordinator and the workers each have their own `Snapshot` of a version, and work out the same answers
from it. A call therefore carries only the name of an `Assignment`, however many shards there are.
"""

import math
import pickle
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from distindex.engine import Node, require_visible
from distindex.errors import ExpiredError
from distindex.index.format.bundles import ShardLocation
from distindex.index.format.catalog import Catalog
from distindex.index.format.entries import ShardSynopses
from distindex.index.format.id_filters import splitmix64
from distindex.index.format.manifest import Manifest, ShardTable
from distindex.index.where.binder import bind_filter, is_no_filter
from distindex.index.where.columns import FilterColumns, stored_schema
from distindex.index.where.evaluation import ShardStatistics, Verdict
from distindex.index.where.expressions import Serialized, is_expression, serialized
from distindex.index.where.filter import END_TIME, START_TIME, WINDOW_COLUMNS, Filter
from distindex.locks import Lock, cached_property
from distindex.store.checksums import checksum
from distindex.store.objects import Store

_KEPT_SCOPES = 64
#: A longer filter is checked anew each time, so that what is kept stays small.
_KEPT_FILTER_BYTES = 1 << 20
_KEPT_ASSIGNMENTS = 8
_KEPT_SNAPSHOTS = 3
#: A node takes this much more than its fair share before shards that prefer it go elsewhere.
_LOAD_TOLERANCE = 1.05


def _with_entry(recent: dict[Any, Any], key: Hashable, value: Any, most: int) -> dict[Any, Any]:
    """Return a copy with one more entry, less the oldest. Threads can then read these without a lock."""
    return dict([*recent.items(), (key, value)][-most:])


class Scope:
    """A checked filter, and what the shards' statistics say about it."""

    def __init__(self, where: Filter | None, verdict: Callable[[], Verdict]):
        self.where = where
        self._verdict = cache(verdict)  # a coordinator seldom needs it

    @property
    def possible(self) -> np.ndarray:
        """For each shard, whether any of its series may pass."""
        return self._verdict().possible

    @property
    def certain(self) -> np.ndarray:
        """For each shard, whether all of its series are known to pass."""
        return self._verdict().certain


def _filter_key(where: Any) -> Hashable:
    """Return the key under which a filter's scope is kept, or None if it is not. No pickle is ever loaded."""
    if isinstance(where, Filter):
        return Filter, where.digest, where.length
    key: str | bytes
    if isinstance(where, str | Serialized):
        key = where
    else:
        try:
            key = pickle.dumps(where)
        except (TypeError, AttributeError, RecursionError, NotImplementedError, pickle.PicklingError):
            return None
    return key if len(key) <= _KEPT_FILTER_BYTES else None


def roster(nodes: Sequence[Node]) -> bytes:
    """Pack the nodes' names and cores into a value that is cheap to send and to hash."""
    return np.array(nodes, np.uint64).tobytes()


def owners(shards: ShardTable, nodes: bytes) -> np.ndarray:
    """Return each shard's node in a `roster`, by rendezvous hashing with bounded loads.

    Each shard prefers the nodes in an order of its own, so few move when a node or a shard comes or goes.
    """
    names, cores = np.frombuffer(nodes, np.uint64).reshape(-1, 2).T
    found = np.zeros(len(shards), np.int64)
    if len(names) == 1:
        return found
    keys = np.array([checksum(name.encode()) for name in shards.names], np.uint64)[shards.bundles]
    draws = splitmix64(splitmix64(keys + shards.parts.astype(np.uint64))[:, None] ^ names)
    distances = -np.log((draws + 0.5) / 2.0**64) / cores
    weights = np.where(shards.counts, shards.counts, shards.points) + 1
    capacity = (weights.sum() * _LOAD_TOLERANCE * cores / cores.sum()).tolist()
    favourites = distances.argmin(axis=1).tolist()
    for number, (node, weight) in enumerate(zip(favourites, weights.tolist(), strict=True)):
        if capacity[node] < weight / 2:
            preferred = np.argsort(distances[number]).tolist()
            node = next((one for one in preferred if capacity[one] >= weight / 2), int(np.argmax(capacity)))
        capacity[node] -= weight
        found[number] = node
    return found


class AssignmentKey(NamedTuple):
    """Names an `Assignment` to another process."""

    version: int
    digest: str
    roster: bytes
    node: int
    #: For queries longer than the window: int64 pairs of a bundle and a later one that its windows run into,
    #: each named by its first shard.
    later: bytes | None = None


class Snapshot:
    """A manifest, with what searches derive from it. Each piece is computed when it is first needed."""

    def __init__(self, manifest: Manifest):
        self.manifest = manifest
        self.settings = manifest.settings
        every_shard = np.ones(len(manifest.shards), np.bool_)
        self._unfiltered = Scope(None, partial(Verdict, every_shard, every_shard))
        self._scopes: dict[Hashable, Scope] = {}
        self._assignments: dict[AssignmentKey, Assignment] = {}
        self._owners = (b"", np.empty(0, np.int64))
        #: The shards that have been looked up in this process, by number.
        self.places: dict[int, ShardLocation] = {}

    def place(self, number: int) -> ShardLocation:
        if number not in self.places:
            manifest = self.manifest
            bundle, part = manifest.shard(number)
            across = () if manifest.joined is None else manifest.joined.across
            self.places[number] = ShardLocation.of(
                number, bundle, part, across, manifest.deleted.get(bundle.name)
            )
        return self.places[number]

    def scope(self, where: Any, length: int | None = None) -> Scope:
        """Check a filter as users give it, unless it is a `Filter` already.

        With a `length`, the scope holds only for windows of up to so many points, and may skip more shards.
        """
        if where is None or is_no_filter(where):
            return self._unfiltered
        if is_expression(where):
            where = serialized(where)
        key = _filter_key(where)
        scope = self._scopes.get(key)
        if scope is None:
            checked = where if isinstance(where, Filter) else bind_filter(where, self._columns)
            scope = Scope(checked, partial(self._verdict, checked))
            if key is not None:
                self._scopes = _with_entry(self._scopes, key, scope, _KEPT_SCOPES)
        assert scope.where is not None
        if length in (None, scope.where.length) or END_TIME not in scope.where.root.columns:
            return scope
        return self.scope(scope.where._replace(length=length))

    def _verdict(self, where: Filter) -> Verdict:
        if END_TIME not in where.root.columns:
            return self._statistics.verdict(where)
        ranges = [
            columns if ends is None else columns | {END_TIME: ends}
            for columns, ends in zip(self.column_ranges, self._end_times(where.length), strict=True)
        ]
        return ShardStatistics(ranges, stored_schema(self.settings.layout)).verdict(where)

    def _end_times(self, length: int | None) -> Iterator[list[Any] | None]:
        """Bound the times at which each shard's windows end. Only those of their starts are stored.

        A window ends by the last point of its bundle or, if signals cross bundles, of the index. It may close
        up over a silence of any duration, so only `max_gap` gives a nearer bound.
        """
        manifest = self.manifest
        starts = [columns.get(START_TIME) for columns in self.column_ranges]
        groups = [0] * len(starts) if manifest.is_chained else manifest.shards.bundles.tolist()
        latest: dict[int, Any] = {}
        for group, own in zip(groups, starts, strict=True):
            if own is not None:
                latest[group] = max(latest.get(group, own[1]), own[1])
        limit = self.settings.layout.gap_limit
        for group, own in zip(groups, starts, strict=True):
            if own is None:
                yield None
                continue
            last = latest[group]
            if limit is not None and length is not None:
                step: float = math.ceil(limit.span) * (
                    1 if limit.calendar is None else 2
                )  # a day may be longer
                if isinstance(last, float):  # `max_gap` allows for rounding
                    step = 2 * limit.span + 8 * math.ulp(max(abs(own[0]), abs(last)))
                last = min(last, own[1] + (length - 1) * step)
            yield [own[0], last]

    @cached_property
    def column_ranges(self) -> list[dict[str, list[Any]]]:
        """Each shard's least and greatest values, by stored column."""
        return [
            columns | {stored: starts[name] for name, stored in WINDOW_COLUMNS.items() if name in starts}
            for columns, starts in self.manifest.shards.ranges()
        ]

    @cached_property
    def value_ranges(self) -> np.ndarray:
        """``[shard, (least, greatest)]``: the values that a series or window of each shard can hold."""
        manifest = self.manifest
        by_bundle = np.array([bundle.extremes for bundle in manifest.bundles]).reshape(-1, 2)
        ranges = by_bundle[manifest.shards.bundles]
        if manifest.is_chained and len(ranges):  # a window may run into any other bundle
            ranges[:] = ranges[:, 0].min(), ranges[:, 1].max()
        return ranges

    @cached_property
    def _statistics(self) -> ShardStatistics:
        return ShardStatistics(self.column_ranges, stored_schema(self.settings.layout))

    @cached_property
    def _columns(self) -> FilterColumns:
        source = self.manifest.source

        def partitions() -> Iterator[str]:
            return (file.partition for file in source.files)

        is_table = (source.snapshot or {}).get("format") in ("delta", "iceberg")
        return FilterColumns(self.settings.layout, partitions, self._statistics, null_words=not is_table)

    def owners(self, nodes: bytes) -> np.ndarray:
        """Return each shard's node in a `roster`."""
        known = self._owners
        if known[0] != nodes:
            self._owners = known = (nodes, owners(self.manifest.shards, nodes))
        return known[1]

    @cached_property
    def all_shards(self) -> "Assignment":
        return Assignment(self, np.arange(len(self.manifest.shards)))

    def assignment(self, key: AssignmentKey) -> "Assignment":
        found = self._assignments.get(key)
        if found is None:
            numbers = np.flatnonzero(self.owners(key.roster) == key.node)
            if key.later is not None:
                found = Assignment(self, numbers, np.frombuffer(key.later, np.int64).reshape(-1, 2))
            elif len(numbers) < len(self.manifest.shards):
                found = Assignment(self, numbers)
            else:
                found = self.all_shards
            self._assignments = _with_entry(self._assignments, key, found, _KEPT_ASSIGNMENTS)
        return found


class Assignment:
    """One worker's shards, whose `numbers` rise. Arrays about them have a column for each."""

    def __init__(self, snapshot: Snapshot, numbers: np.ndarray, later: np.ndarray | None = None):
        shards = snapshot.manifest.shards
        self.snapshot = snapshot
        self.numbers = numbers
        sizes = np.maximum(shards.counts, shards.points)[numbers]
        #: The mean number of series, windows or points in a shard.
        self.mean_size = int(sizes.sum()) // max(1, len(numbers))
        #: How many threads one query can keep busy. The small shards that appends leave are not worth any.
        self.width = max(1, int(np.count_nonzero(4 * sizes >= sizes.max(initial=0))))
        self._later = later
        self._places = snapshot.places if later is None else {}

    def place(self, number: int) -> ShardLocation:
        """Locate any shard of the version, along with the later bundles that its windows run into."""
        if number not in self._places:
            place = self.snapshot.place(number)
            if self._later is not None:
                first = number - place.part
                start, stop = self._later[:, 0].searchsorted([first, first + 1])
                later = tuple(map(self.snapshot.place, self._later[start:stop, 1].tolist()))
                self._places[number] = place._replace(later=later)
        return self._places[number]

    @cached_property
    def emptied(self) -> np.ndarray:
        """The columns of the shards whose trees have no series left."""
        return np.flatnonzero(self.snapshot.manifest.live[self.numbers] == 0)

    @cached_property
    def _live_synopses(self) -> ShardSynopses:
        manifest = self.snapshot.manifest
        synopses = manifest.shards.synopses(self.numbers)
        deleted = (manifest.shards.counts - manifest.live)[self.numbers]
        # Any node of a shard may be the one that held all its deleted series.
        counts = synopses.counts - np.repeat(deleted, np.diff(synopses.first))
        return synopses._replace(counts=np.maximum(counts, 0))

    def synopses(self, where: Filter | None) -> ShardSynopses:
        """Return the shards' synopses. Nodes count only series that are sure to be live and to pass."""
        synopses = self._live_synopses
        if where is None:
            return synopses
        certain = self.snapshot.scope(where).certain[self.numbers]
        return synopses._replace(counts=synopses.counts * np.repeat(certain, np.diff(synopses.first)))


_snapshots: dict[tuple[str, str], Snapshot] = {}
_loading = Lock()


def load_snapshot(store: Store, version: int, digest: str) -> Snapshot:
    """Return a version that another process has named. Only what differs from the last one is read."""
    global _snapshots
    key = (store.uri, digest)
    if snapshot := _snapshots.get(key):
        return snapshot
    with _loading:
        if key not in _snapshots:
            require_visible(store)
            earlier = [one.manifest for (uri, _), one in _snapshots.items() if uri == store.uri]
            manifest = Catalog(store).read(version, like=earlier[-1] if earlier else None)
            if manifest.digest != digest:
                raise ExpiredError(f"another index has taken the place of {store.uri}; open it again")
            _snapshots = _with_entry(_snapshots, key, Snapshot(manifest), _KEPT_SNAPSHOTS)
        return _snapshots[key]
