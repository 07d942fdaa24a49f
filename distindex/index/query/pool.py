"""The workers of an open index."""

from functools import partial

from distindex.engine import Crew, Engine, Pool
from distindex.errors import InputError
from distindex.index.format.catalog import Catalog
from distindex.index.format.entries import Settings
from distindex.index.protocol.overview import Overview
from distindex.index.query.snapshot import Snapshot
from distindex.index.worker.service import Room, Worker
from distindex.locks import Lock


class Workers:
    """The pool starts on first use, and outlives a move to another version."""

    def __init__(self, catalog: Catalog, engine: Engine, room: Room):
        self.catalog = catalog
        self.engine = engine
        self.room = room
        self.borrowed: Crew | None = None  # another process's, which then stands in for a pool
        self._pool: Pool | None = None
        self._settings: Settings | None = None  # that the pool was made for
        self._snapshot: Snapshot | None = None  # the last one, which usually serves again
        self._lock = Lock()
        self._closed = False

    def _crew(self, overview: Overview) -> Crew:
        settings = overview.settings
        with self._lock:
            if self._closed:
                raise InputError("this index is closed; open it again, or build it again if it had no path")
            if self._pool is None or not (self._settings is settings or self._settings == settings):
                # The old pool is not closed: it ends by itself once other threads' calls are done with it.
                self._pool = self.engine.pool(partial(Worker, self.catalog.store, settings, self.room))
            self._settings = settings
            pool = self._pool
        return pool.crew(most=max(1, len(overview.manifest.shards)))

    def snapshot(self, overview: Overview) -> Snapshot:
        """A version on the nodes that there are now."""
        snapshot = self._snapshot
        if snapshot and snapshot.overview is overview and snapshot.crew.in_process and not self._closed:
            return snapshot  # this process gains and loses no nodes
        crew = self.borrowed or self._crew(overview)
        if snapshot is None or snapshot.overview is not overview or snapshot.crew is not crew:
            self._snapshot = snapshot = Snapshot(self.catalog, overview, crew)
        return snapshot

    def close(self) -> None:
        with self._lock:
            pool = self._pool
            self._pool = None
            self._snapshot = None
            self._closed = True
        if pool is not None:
            pool.close()
