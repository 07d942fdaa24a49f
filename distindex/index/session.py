"""The state of an open index in one process, and the reference from which any process can open it again."""

import os
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from distindex.engine import Engine, WorkerGroup, WorkerPool, get_engine
from distindex.errors import InputError, NotFoundError
from distindex.index.format.catalog import Catalog
from distindex.index.format.entries import IndexSettings
from distindex.index.format.manifest import Manifest
from distindex.index.query.alike import Alike
from distindex.index.query.coordinator import Coordinator
from distindex.index.query.queries import QueryReader
from distindex.index.shards.cache import CacheLimits
from distindex.index.snapshot import Snapshot, load_snapshot
from distindex.index.worker import Worker
from distindex.limits import true_or_false, whole_number
from distindex.locks import Lock, cached_property
from distindex.store.objects import Store

if TYPE_CHECKING:
    from distindex.index.ingest.building import Builder
    from distindex.index.inventory import Inventory

#: A number of points, or a span of time such as ``"6h"``.
Points = int | str | timedelta


@dataclass(frozen=True)
class Reference:
    """A version of an index, and how it was opened. An `Index` pickles as this."""

    store: Store
    version: int
    digest: str
    engine: str
    limits: CacheLimits
    progress: bool | None
    #: For a task: the workers of the session that started it, which it calls instead of starting its own.
    workers: WorkerGroup | None = None


class Session:
    """The open version and its workers. They start on first use, and outlive a move to another version."""

    def __init__(
        self,
        catalog: Catalog,
        snapshot: Snapshot,
        engine: Engine,
        limits: CacheLimits,
        progress: bool | None,
        borrowed: WorkerGroup | None = None,
    ):
        self.catalog = catalog
        self.snapshot = snapshot
        self.engine = engine
        self.progress = progress
        self._limits = limits
        self._borrowed = borrowed
        self._pool: WorkerPool | None = None
        self._pool_settings: IndexSettings | None = None
        self._coordinator: Coordinator | None = None  # the last one, which usually serves again
        self._inventory: tuple[Manifest, Inventory] | None = None  # likewise
        self._lock = Lock()
        self._is_closed = False
        self._process = os.getpid()

    @classmethod
    def open(
        cls, store: Store, version: Any, engine: str, limits: CacheLimits, progress: bool | None
    ) -> "Session":
        """Open a version as users name it, where None is the latest."""
        true_or_false("progress", progress)
        catalog = Catalog(store)
        if version is None:
            manifest = catalog.latest()
        else:
            manifest = catalog.retained(whole_number("version", version, 1), catalog.newest_readable()[1])
        return cls(catalog, Snapshot(manifest), get_engine(engine, limits.idle_seconds), limits, progress)

    @classmethod
    def of(cls, reference: Reference) -> "Session":
        store, version, limits = reference.store, reference.version, reference.limits
        if reference.workers is None:
            return cls.open(store, version, reference.engine, limits, reference.progress)
        snapshot = load_snapshot(store, version, reference.digest)
        return cls(Catalog(store), snapshot, get_engine("local"), limits, False, reference.workers)

    def reference(self) -> Reference:
        # Not "ray" by name: a process that has no Ray, or is one of its workers, searches by itself.
        engine = "local" if self.engine.name == "local" else "auto"
        manifest = self.snapshot.manifest
        return Reference(
            self.catalog.store, manifest.version, manifest.digest, engine, self._limits, self.progress
        )

    def lend(self, coordinator: Coordinator) -> Reference:
        """Return a reference with which a task can search the coordinator's version, on its workers."""
        manifest = coordinator.manifest
        return replace(
            self.reference(), version=manifest.version, digest=manifest.digest, workers=coordinator.workers
        )

    def coordinator(self) -> Coordinator:
        """Return a coordinator for the open version, with a worker on each node that there is now."""
        snapshot = self.snapshot
        last = self._coordinator
        if last and last.snapshot is snapshot and last.workers.in_process and not self._is_closed:
            return last  # this process gains and loses no nodes
        workers = self._borrowed or self._workers(snapshot)
        if last is None or last.snapshot is not snapshot or last.workers is not workers:
            self._coordinator = last = Coordinator(self.catalog, snapshot, workers)
        return last

    def _workers(self, snapshot: Snapshot) -> WorkerGroup:
        settings = snapshot.settings
        with self._lock:
            self._check_open()
            if self._pool is None or not (self._pool_settings is settings or self._pool_settings == settings):
                # The old pool is not closed: it ends by itself once other threads' calls are done with it.
                self._pool = self.engine.pool(partial(Worker, self.catalog.store, settings, self._limits))
            self._pool_settings = settings
            pool = self._pool
        return pool.group(most=max(1, len(snapshot.manifest.shards)))

    def inventory(self, manifest: Manifest) -> "Inventory":
        """Describe the signals of a version. The answer is kept until another version is asked about."""
        from distindex.index.inventory import take_inventory  # late, so that a search starts sooner

        self._check_open()
        known = self._inventory
        if known is None or known[0] is not manifest:
            try:
                known = self._inventory = manifest, take_inventory(self.catalog.store, self.engine, manifest)
            except NotFoundError as error:
                raise self.catalog.explain_missing(manifest.version, error) from None
        return known[1]

    def points(self, option: str, value: Any) -> Any:
        """Return an option that takes a number of points, with a span of time converted to that."""
        if value is None or not isinstance(value, str | timedelta | np.timedelta64):
            return value
        from distindex.index.spacing import span_in_points  # likewise

        manifest = self.snapshot.manifest
        if option != "warp" and not manifest.settings.windowed and not str(value).isdigit():
            raise InputError(f"{option} applies only to an index of windows")
        return span_in_points(option, value, manifest.settings, partial(self.inventory, manifest))

    def reader(self, manifest: Manifest, alike: Alike) -> QueryReader:
        """Return the reader of queries for a version, under a call's options."""
        if not alike.ignores_missing:
            return QueryReader(manifest, alike, None)
        from distindex.index.spacing import signal_step  # likewise

        return QueryReader(
            manifest, alike, partial(signal_step, manifest.settings, partial(self.inventory, manifest))
        )

    def _check_open(self) -> None:
        if self._is_closed:
            raise InputError("this index is closed; open it again, or build it again if it had no path")

    @cached_property
    def builder(self) -> "Builder":
        from distindex.index.ingest.building import Builder  # late, so that a search starts sooner

        return Builder(self.catalog, self.engine, self.progress)

    def move_to(self, manifest: Manifest) -> None:
        """Open another version. Calls that have begun keep theirs."""
        if manifest.version != self.snapshot.manifest.version:
            self.snapshot = Snapshot(manifest)

    @property
    def is_inherited(self) -> bool:
        """Whether this process was forked from the one that made the session."""
        return self._process != os.getpid()

    def for_child(self) -> "Session":
        """Open the same version with workers of its own. The parent's may be mid-change, or be Ray's."""
        snapshot = Snapshot(self.snapshot.manifest)
        return Session(self.catalog, snapshot, get_engine("local"), self._limits, self.progress)

    def close(self) -> None:
        with self._lock:
            pool = self._pool
            self._pool = None
            self._coordinator = None
            self._is_closed = True
        if pool is not None:
            pool.close()
