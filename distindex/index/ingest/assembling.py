"""The bundles of a version: keep those that still fit the source, and run tasks for the rest."""

import json
import secrets
from contextlib import suppress
from dataclasses import replace
from itertools import starmap
from typing import Any

from distindex.engine import Engine
from distindex.engine.progress import track
from distindex.errors import CorruptError, NotFoundError
from distindex.index.format.catalog import Catalog, Folders, usable
from distindex.index.format.documents import read_receipt, settings_record
from distindex.index.format.manifest import RECEIPT, Bundle, Manifest, Settings
from distindex.index.ingest.bundles import build_bundle
from distindex.index.ingest.plan import Task, plan, source_inputs
from distindex.store.checksums import hex_checksum, unseal
from distindex.tables import Dataset

#: Part of every bundle's name. Raising it keeps a run from reusing what an older release left unfinished.
_NAMING = 1


class Assembler:
    """It remembers what it has built, so that a writer who loses a race does not build it again."""

    def __init__(self, catalog: Catalog, engine: Engine, progress: bool | None):
        self._catalog = catalog
        self._engine = engine
        self._progress = progress
        self._built: dict[str, list[Bundle]] = {}  # by the digest of their settings

    def built_names(self) -> set[str]:
        return {bundle.name for bundles in self._built.values() for bundle in bundles}

    def _finished(self, folders: Folders, prefix: str, settings: Settings) -> list[Bundle]:
        """The bundles that an earlier run finished, and did not commit."""
        store, found = self._catalog.store, []
        for name, objects in folders.items():
            if name.startswith(prefix) and RECEIPT in objects:
                url = store.url(objects[RECEIPT].key)
                with suppress(CorruptError, NotFoundError):
                    record = unseal(store.read(objects[RECEIPT].key), url)
                    bundle = read_receipt(record, settings, url)
                    if bundle.name == name:
                        found.append(bundle)
        return found

    def assemble(self, dataset: Dataset, draft: Manifest) -> Manifest:
        """`draft` with the bundles for `dataset`: those of its own that still fit, and new ones."""
        settings, source = draft.settings, draft.source
        recipe = [_NAMING, settings_record(settings), source.location, source.read_options]
        identity = json.dumps(recipe, default=str)
        built = self._built.setdefault(identity, [])
        # The generation is in the name, so a bundle that was once committed, and may since have been
        # found damaged, is never mistaken for unfinished work. Data in memory cannot be recognised at all.
        prefix = (
            hex_checksum(f"{identity}{draft.generation}".encode())
            if source.location
            else secrets.token_hex(8)
        )
        folders = self._catalog.folders()
        spare = usable(built + self._finished(folders, prefix, settings), draft.condemned, folders)
        kept, tasks = plan(source_inputs(dataset.files, settings), draft.bundles + spare, settings)
        # A merge leaves its old bundles fit for use, so a finished one is found only by its inputs.
        ready = {frozenset(bundle.inputs): bundle for bundle in spare}
        calls = []
        for task in tasks:
            digests = [one.digest for one in task]
            if bundle := ready.get(frozenset(digests)):
                kept.append(bundle)
            else:
                calls.append((task, digests))

        def arguments(task: Task, digests: list[str]) -> tuple[Any, ...]:
            pieces = [dataset.piece(file.path, start, stop) for one in task for file, start, stop in one.rows]
            return self._catalog.store, prefix, settings, pieces, task[0].bucket, digests

        results = self._engine.map(build_bundle, starmap(arguments, calls))
        new = list(track(results, total=len(calls), label="building", unit="shard", progress=self._progress))
        built += new
        return replace(draft, bundles=kept + new)
