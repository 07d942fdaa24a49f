"""What the coordinator holds of one version: every shard's summary, and the worker that each belongs to."""

import heapq
import pickle
import threading
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from distindex.engine import Call, Engine, Pool
from distindex.errors import InputError, NotFoundError
from distindex.index.format.catalog import Catalog
from distindex.index.format.manifest import Manifest, top_synopses
from distindex.index.format.place import Place
from distindex.index.protocol.messages import Batch
from distindex.index.where.expression import Filter, checked_expression
from distindex.index.where.ranges import Ranges
from distindex.index.worker.service import Worker
from distindex.search.tree.eapca import group_bounds, segment_widths
from distindex.store.mirrors import Traffic

_REMEMBERED_FILTERS = 64


@dataclass
class Cost:
    """What a call has cost so far."""

    traffic: Traffic = field(default_factory=Traffic)
    searched: set[int] = field(default_factory=set)

    def add(self, other: "Cost") -> None:
        self.traffic.add(other.traffic)
        self.searched |= other.searched


class Scope(NamedTuple):
    """A filter, and for each shard whether any of its series may pass it, and whether all are known to."""

    where: Filter | None
    possible: np.ndarray
    certain: np.ndarray


class Workers:
    """The pool of an open index. It starts on first use, and outlives a move to another version."""

    def __init__(self, catalog: Catalog, engine: Engine, cache_dir: str | None, cache_size: int | None):
        self.catalog, self.engine, self._cache = catalog, engine, (cache_dir, cache_size)
        self._pool: Pool | None = None
        self._serves: Any = None
        self._owners: dict[tuple[str, int], int] = {}
        self._lock = threading.Lock()
        self._closed = False

    def pool(self, manifest: Manifest) -> Pool:
        size, settings = min(self.engine.width, len(manifest.shards)), manifest.settings
        with self._lock:
            if self._closed:
                raise InputError("this index is closed; open it again")
            if (
                self._pool is None
                or self._pool.size < size
                or (self._serves is not settings and self._serves != settings)
            ):
                # The old pool is not closed: it ends by itself once other threads' calls are done with it.
                self._pool = self.engine.pool(
                    partial(Worker, self.catalog.store, settings, *self._cache), size
                )
                self._owners = {}
            self._serves = settings
            return self._pool

    def assign(self, manifest: Manifest) -> np.ndarray:
        """Each shard's worker. A shard stays where it is warm; new ones go to the least loaded."""
        loads = [0] * self.pool(manifest).size
        sizes = {(bundle.name, part): bundle.shards[part].count + 1 for bundle, part in manifest.shards}
        owners = {shard: owner for shard, owner in self._owners.items() if shard in sizes}
        for shard, owner in owners.items():
            loads[owner] += sizes[shard]
        queue = sorted((load, owner) for owner, load in enumerate(loads))
        for shard in sorted(
            (shard for shard in sizes if shard not in owners), key=lambda shard: -sizes[shard]
        ):
            load, owners[shard] = queue[0]
            heapq.heapreplace(queue, (load + sizes[shard], owners[shard]))
        self._owners = owners
        return np.array([owners[shard] for shard in sizes], np.int64)

    def close(self) -> None:
        with self._lock:
            pool, self._pool, self._closed = self._pool, None, True
        if pool is not None:
            pool.close()


class Snapshot:
    def __init__(self, manifest: Manifest, workers: Workers):
        self.manifest, self.settings, self.workers = manifest, manifest.settings, workers
        self.places = [Place.of(number, *shard) for number, shard in enumerate(manifest.shards)]
        self.sizes = np.array([place.size for place in self.places], np.int64)
        self.leaves = sum(bundle.shards[part].leaves for bundle, part in manifest.shards)
        self._top = top_synopses([bundle.shards[part] for bundle, part in manifest.shards])
        self._everything = Scope(None, *np.ones((2, len(self.places)), np.bool_))
        self._scopes: dict[bytes, Scope] = {}

    @cached_property
    def owners(self) -> np.ndarray:
        return self.workers.assign(self.manifest)

    @property
    def pool(self) -> Pool:
        return self.workers.pool(self.manifest)

    @cached_property
    def _ranges(self) -> Ranges:
        return Ranges([bundle.statistics for bundle, _ in self.manifest.shards], self.settings.layout.schema)

    def scope(self, where: Any) -> Scope:
        """Check a filter, and work out from the column ranges which shards it can skip or take whole."""
        if where is None or (isinstance(where, list | tuple) and not where):
            return self._everything
        try:
            key = pickle.dumps(where)  # only as a name: it is never stored or loaded
        except (TypeError, AttributeError, pickle.PicklingError):
            key = pickle.dumps(where := checked_expression(where, self.settings.layout.schema))
        if (scope := self._scopes.get(key)) is None:
            expression = checked_expression(where, self.settings.layout.schema)
            scope = Scope(
                Filter(key, expression), self._ranges.may_pass(expression), self._ranges.all_pass(expression)
            )
            self._scopes = dict([*self._scopes.items(), (key, scope)][-_REMEMBERED_FILTERS:])
        return scope

    def bounds(self, batch: Batch, scope: Scope, k: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Lower and upper bounds ``[query, shard]``, and the distance within which k answers are guaranteed.

        A shard that cannot hold an answer has the lower bound NaN, which is under no threshold.
        """
        if batch.queries.shape[1] != self.settings.length:
            return self._bounds_at_any_length(batch, scope)
        synopses, groups, counts = self._top
        if scope.where is not None:  # a threshold may rest only on series that are known to pass
            counts = counts * np.repeat(scope.certain, np.diff(groups))
        widths = segment_widths(self.settings.length)
        lower, upper, guaranteed = group_bounds(synopses, groups, counts, batch.pyramids, widths, k)
        if scope.where is not None or self.settings.stride:
            lower[:, ~scope.possible | (self.sizes == 0)] = np.nan
        return lower, upper, guaranteed

    def _bounds_at_any_length(self, batch: Batch, scope: Scope) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        low, high = np.array([bundle.extremes for bundle, _ in self.manifest.shards]).T
        lower = np.tile(np.where(scope.possible, 0.0, np.nan), (len(batch), 1))
        widest = np.maximum(
            batch.queries.max(axis=1)[:, None] - low, high - batch.queries.min(axis=1)[:, None]
        )
        upper = (np.full(lower.shape, 2.0) if self.settings.normalize else widest) * np.sqrt(
            batch.queries.shape[1]
        )
        return lower, upper * (1 + 1e-6), np.full(len(batch), np.inf)

    def spread(self, shards: Iterable[int]) -> dict[int, list[Place]]:
        """Shards by the worker that they belong to."""
        found: dict[int, list[Place]] = {}
        for number in shards:
            found.setdefault(int(self.owners[number]), []).append(self.places[number])
        return found

    def ask(self, calls: list[Call], cost: Cost) -> list[Any]:
        """Make calls on the workers side by side, add up their cost, and give their answers."""
        try:
            replies = self.pool.run(calls)
        except NotFoundError as error:
            raise self.workers.catalog.explain_missing(self.manifest.version, error) from None
        for reply in replies:
            cost.traffic.add(reply.traffic)
            cost.searched.update(reply.searched)
        return [reply.value for reply in replies]
