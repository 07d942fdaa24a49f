"""What an open index holds in one process, and the reference from which any process can make that again."""

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING

from distindex.engine import Engine, get_engine
from distindex.index.format.catalog import Catalog
from distindex.index.format.manifest import Manifest
from distindex.index.query.pool import Workers
from distindex.index.query.snapshot import Snapshot
from distindex.index.worker.service import Room
from distindex.locks import cached_property
from distindex.store.objects import Store

if TYPE_CHECKING:
    from distindex.index.ingest.building import Builder


@dataclass(frozen=True)
class Reference:
    """A version of an index, and how it was opened. An `Index` pickles as this."""

    store: Store
    version: int
    engine: str
    room: Room
    progress: bool | None


class Holding:
    def __init__(
        self, catalog: Catalog, manifest: Manifest, engine: Engine, room: Room, progress: bool | None
    ):
        self.catalog = catalog
        self.engine = engine
        self.progress = progress
        self.workers = Workers(catalog, engine, room)
        self.snapshot = Snapshot(manifest, self.workers)
        self._process = os.getpid()

    @classmethod
    def of(cls, reference: Reference) -> "Holding":
        catalog = Catalog(reference.store)
        manifest = catalog.retained(reference.version, catalog.newest_readable()[1])
        return cls(catalog, manifest, get_engine(reference.engine), reference.room, reference.progress)

    def reference(self) -> Reference:
        # Not "ray" by name: a process that has no Ray, or is one of its workers, searches by itself.
        engine = "local" if self.engine.name == "local" else "auto"
        version = self.snapshot.manifest.version
        return Reference(self.catalog.store, version, engine, self.workers.room, self.progress)

    @cached_property
    def builder(self) -> "Builder":
        from distindex.index.ingest.building import Builder  # which a search should not wait for

        return Builder(self.catalog, self.engine, self.progress)

    def move_to(self, manifest: Manifest) -> None:
        """Calls that have begun keep the snapshot that they took."""
        if manifest.version != self.snapshot.manifest.version:
            self.snapshot = Snapshot(manifest, self.workers)

    @property
    def is_inherited(self) -> bool:
        """Whether this process was forked from the one that made it."""
        return self._process != os.getpid()

    def for_a_child(self) -> "Holding":
        """The same version with workers of its own. The parent's may be mid-change, or be Ray's."""
        return Holding(
            self.catalog, self.snapshot.manifest, get_engine("local"), self.workers.room, self.progress
        )
