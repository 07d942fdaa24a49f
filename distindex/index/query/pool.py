"""The workers of an open index, and which shards each holds."""

import heapq
from functools import partial

import numpy as np

from distindex.engine import Crew, Engine, Pool
from distindex.errors import InputError
from distindex.index.format.catalog import Catalog
from distindex.index.format.manifest import Manifest, Settings
from distindex.index.worker.service import Room, Worker
from distindex.locks import Lock


class Workers:
    """The pool starts on first use, and outlives a move to another version."""

    def __init__(self, catalog: Catalog, engine: Engine, room: Room):
        self.catalog = catalog
        self.engine = engine
        self.room = room
        self._pool: Pool | None = None
        self._settings: Settings | None = None  # that the pool was made for
        self._served: tuple[Manifest, Crew] | None = None  # the last answer, since each query asks often
        self._owners: dict[tuple[str, int], int] = {}  # by bundle and part
        self._lock = Lock()
        self._closed = False

    def pool(self, manifest: Manifest) -> Crew:
        served = self._served
        if served is not None and served[0] is manifest:
            return served[1]
        size = len(manifest.shards)
        settings = manifest.settings
        with self._lock:
            if self._closed:
                raise InputError("this index is closed; open it again")
            same_settings = self._settings is settings or self._settings == settings
            if self._pool is None or not same_settings:
                # The old pool is not closed: it ends by itself once other threads' calls are done with it.
                self._pool = self.engine.pool(partial(Worker, self.catalog.store, settings, self.room))
                self._owners = {}
            self._settings = settings
            self._served = (manifest, self._pool.crew(size))
            return self._served[1]

    def assign(self, manifest: Manifest) -> np.ndarray:
        """Each shard's worker. A shard stays where it is warm; new ones go to the least loaded."""
        loads = [0] * len(self.pool(manifest).nodes)
        sizes = {(bundle.name, part): bundle.shards[part].count + 1 for bundle, part in manifest.shards}
        owners = {shard: owner for shard, owner in self._owners.items() if shard in sizes}
        for shard, owner in owners.items():
            loads[owner] += sizes[shard]
        least_loaded = sorted((load, owner) for owner, load in enumerate(loads))
        new = [shard for shard in sizes if shard not in owners]
        for shard in sorted(new, key=lambda shard: -sizes[shard]):
            load, owner = least_loaded[0]
            owners[shard] = owner
            heapq.heapreplace(least_loaded, (load + sizes[shard], owner))
        self._owners = owners
        return np.array([owners[shard] for shard in sizes], np.int64)

    def close(self) -> None:
        with self._lock:
            pool = self._pool
            self._pool = None
            self._served = None
            self._closed = True
        if pool is not None:
            pool.close()
