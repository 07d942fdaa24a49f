"""What an open index holds in one process, and the reference from which any process can make that again."""

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from distindex.engine import Crew, Engine, get_engine
from distindex.index.format.catalog import Catalog
from distindex.index.format.manifest import Manifest
from distindex.index.protocol.overview import Overview, overview_of
from distindex.index.query.pool import Workers
from distindex.index.query.snapshot import Snapshot
from distindex.index.worker.service import Room
from distindex.limits import whole_number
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


class Loan(NamedTuple):
    """A version and its workers, with which a task can coordinate searches."""

    store: Store
    version: int
    digest: str
    crew: Crew

    @classmethod
    def of(cls, snapshot: Snapshot) -> "Loan":
        return cls(snapshot.catalog.store, snapshot.manifest.version, snapshot.manifest.digest, snapshot.crew)


class Holding:
    def __init__(
        self, catalog: Catalog, manifest: Manifest, engine: Engine, room: Room, progress: bool | None
    ):
        self.catalog = catalog
        self.engine = engine
        self.progress = progress
        self.workers = Workers(catalog, engine, room)
        self.overview = Overview(manifest)
        self._process = os.getpid()

    @classmethod
    def opening(cls, store: Store, version: Any, engine: str, room: Room, progress: bool | None) -> "Holding":
        """A version as users name it, where None is the latest."""
        catalog = Catalog(store)
        if version is None:
            manifest = catalog.latest()
        else:
            manifest = catalog.retained(whole_number("version", version, 1), catalog.newest_readable()[1])
        return cls(catalog, manifest, get_engine(engine), room, progress)

    @classmethod
    def of(cls, reference: Reference) -> "Holding":
        return cls.opening(
            reference.store, reference.version, reference.engine, reference.room, reference.progress
        )

    @classmethod
    def borrowing(cls, loan: Loan) -> "Holding":
        overview = overview_of(loan.store, loan.version, loan.digest)
        holding = cls(Catalog(loan.store), overview.manifest, get_engine("local"), Room(), progress=False)
        holding.overview = overview
        holding.workers.borrowed = loan.crew
        return holding

    def close(self) -> None:
        self.workers.close()

    def snapshot(self) -> Snapshot:
        """The open version on its workers, which this starts."""
        return self.workers.snapshot(self.overview)

    def reference(self) -> Reference:
        # Not "ray" by name: a process that has no Ray, or is one of its workers, searches by itself.
        engine = "local" if self.engine.name == "local" else "auto"
        version = self.overview.manifest.version
        return Reference(self.catalog.store, version, engine, self.workers.room, self.progress)

    @cached_property
    def builder(self) -> "Builder":
        from distindex.index.ingest.building import Builder  # which a search should not wait for

        return Builder(self.catalog, self.engine, self.progress)

    def move_to(self, manifest: Manifest) -> None:
        """Calls that have begun keep the snapshot that they took."""
        if manifest.version != self.overview.manifest.version:
            self.overview = Overview(manifest)

    @property
    def is_inherited(self) -> bool:
        """Whether this process was forked from the one that made it."""
        return self._process != os.getpid()

    def for_a_child(self) -> "Holding":
        """The same version with workers of its own. The parent's may be mid-change, or be Ray's."""
        return Holding(
            self.catalog, self.overview.manifest, get_engine("local"), self.workers.room, self.progress
        )
