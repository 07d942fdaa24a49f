"""The bundles of a version: keep those that still fit the source, and run tasks for the rest."""

import json
import secrets
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any, Protocol

from distindex.engine import Engine
from distindex.errors import CorruptError, NotFoundError
from distindex.index.format.catalog import Catalog, Folders, usable
from distindex.index.format.entries import OWN, RECEIPT, Bundle, Joined, Own, Settings
from distindex.index.format.format2 import write_settings
from distindex.index.format.manifest import Manifest
from distindex.index.format.receipts import read_receipt
from distindex.index.ingest.buckets import Buckets
from distindex.index.ingest.notices import warn_of_size
from distindex.index.ingest.omitting import omitting
from distindex.index.ingest.own_files import tables_of, with_own_files, write_own
from distindex.index.ingest.plan import P, plan
from distindex.index.ingest.signals.joining import Joiner
from distindex.index.ingest.staging.spool import SpillLostError
from distindex.index.ingest.staging.workshop import Fetch, Workshop
from distindex.index.ingest.writing.bundles import build_bundle
from distindex.store.checksums import hex_checksum
from distindex.tables import Dataset

#: Part of every bundle's name. Raising it keeps a run from reusing what an older release left unfinished.
_NAMING = 1
#: How often a run begins, if vacuums keep taking the readings that it has set down.
_SPILL_ATTEMPTS = 3


class Cutter(Protocol[P]):
    """A way of cutting a source into inputs."""

    @property
    def pools(self) -> list[list[P]]:
        """The inputs, in sets that no bundle mixes."""

    @property
    def existing(self) -> list[Bundle]:
        """The bundles that may stay if their inputs are all there."""

    @property
    def joined(self) -> Joined | None: ...

    def fetches(self, tasks: list[list[P]]) -> Iterator[Fetch]:
        """Do what must precede these tasks, and give what reads the content of each."""


class Assembler:
    """It remembers what it has built, so that a writer who loses a race does not build it again."""

    def __init__(self, catalog: Catalog, engine: Engine, progress: bool | None):
        self._catalog = catalog
        self._engine = engine
        self._progress = progress
        self._built: dict[str, list[Bundle]] = {}  # by the digest of their settings
        self._has_warned = False

    def built_names(self) -> set[str]:
        return {bundle.name for bundles in self._built.values() for bundle in bundles}

    def _finished(self, folders: Folders, prefix: str, settings: Settings) -> list[Bundle]:
        """The bundles that an earlier run finished, and did not commit."""
        store = self._catalog.store
        found = []
        for name, objects in folders.items():
            if name.startswith(prefix) and RECEIPT in objects:
                with suppress(CorruptError, NotFoundError):
                    bundle = read_receipt(store, objects[RECEIPT].key, settings)
                    if bundle.name == name:
                        found.append(bundle)
        return found

    def assemble(self, dataset: Dataset, draft: Manifest) -> Manifest:
        """`draft` with the bundles for `dataset`: those of its own that still fit, and new ones."""
        store = self._catalog.store
        if draft.settings.across is not None and dataset.location is None and dataset.files:
            return self._with_a_copy(dataset, self._attempts(dataset, draft))
        return self._attempts(
            omitting(store, draft.deletions, with_own_files(store, draft.own.files, dataset)), draft
        )

    def _with_a_copy(self, dataset: Dataset, built: Manifest) -> Manifest:
        """Signals from memory are built again when an append continues them, so their readings are kept."""
        layout = built.settings.layout
        [piece] = dataset.whole_files()
        tables = tables_of(piece, layout.columns, layout.values)
        copy = write_own(self._catalog.store, secrets.token_hex(8), tables, piece.file)
        return replace(built, own=Own(files=(copy,)))

    def _attempts(self, dataset: Dataset, draft: Manifest) -> Manifest:
        if draft.joined is not None and not dataset.rows:  # all of them were deleted
            return replace(draft, bundles=[], joined=draft.joined._replace(signals=0, parts=0))
        for _ in range(_SPILL_ATTEMPTS - 1):
            with suppress(SpillLostError):
                return self._attempt(dataset, draft)
        return self._attempt(dataset, draft)

    def _attempt(self, dataset: Dataset, draft: Manifest) -> Manifest:
        store = self._catalog.store
        settings = draft.settings
        source = draft.source
        recipe: list[Any] = [_NAMING, write_settings(settings), source.location, source.read_options]
        recipe += [one.name for one in draft.deletions]
        identity = json.dumps(recipe, default=str)
        built = self._built.setdefault(identity, [])
        # The generation is in the name, so a bundle that was once committed, and may since have been
        # found damaged, is never mistaken for unfinished work. Data in memory cannot be recognised at all.
        prefix = (
            hex_checksum(f"{identity}{draft.generation}".encode())
            if source.location
            else secrets.token_hex(8)
        )
        folders = self._catalog.folders([prefix, *(bundle.name for bundle in built)])
        spare = usable(built + self._finished(folders, prefix, settings), draft.condemned, folders)
        with closing(Workshop(store, self._engine, self._progress, dataset, settings, draft.deleted)) as shop:
            own = [bundle for bundle in draft.bundles if bundle.inputs == OWN]
            existing = [bundle for bundle in [*draft.bundles, *spare] if bundle.inputs != OWN]
            cutter: Cutter[Any] = (
                Buckets(shop, existing) if settings.across is None else Joiner(shop, existing, draft.joined)
            )
            kept, tasks = _planned(cutter, {bundle.name for bundle in spare}, settings)
            if not self._has_warned:
                warn_of_size(sum(one.weight for task in tasks for one in task), settings)
            self._has_warned = True
            calls = (
                (store, prefix, settings, fetch, [one.digest for one in task], len(tasks))
                for task, fetch in zip(tasks, cutter.fetches(tasks), strict=True)
            )
            new = shop.run(build_bundle, calls, len(tasks), "building", "shard")
        built += new
        return replace(draft, bundles=own + kept + new, joined=cutter.joined)


def _planned(cutter: Cutter[P], spare: set[str], settings: Settings) -> tuple[list[Bundle], list[list[P]]]:
    """The bundles to keep, and the tasks for the rest."""
    # A merge leaves its old bundles fit for use, so a finished one is found only by its inputs.
    ready = {frozenset(bundle.inputs): bundle for bundle in cutter.existing if bundle.name in spare}
    kept = []
    tasks = []
    for inputs in cutter.pools:
        staying, planned = plan(inputs, cutter.existing, settings)
        kept += staying
        for task in planned:
            if bundle := ready.get(frozenset(one.digest for one in task)):
                kept.append(bundle)
            else:
                tasks.append(task)
    return kept, tasks
