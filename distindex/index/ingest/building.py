"""Build and refresh: plan, run the tasks, and commit one manifest, planning again after a lost race."""

import json
import logging
import secrets
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace

from distindex.engine import Engine
from distindex.engine.progress import track
from distindex.errors import AlreadyExistsError, CorruptError, InputError, NotFoundError, StoreError
from distindex.index.format.catalog import COMMIT_ATTEMPTS, Catalog, Folders, decoding, succeeding, usable
from distindex.index.format.manifest import FORMAT, RECEIPT, Bundle, Manifest, Settings, Source
from distindex.index.ingest.bundles import build_bundle
from distindex.index.ingest.plan import plan, source_inputs
from distindex.store.checksums import hex_checksum, unseal
from distindex.tables import Dataset, open_dataset

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Refreshed:
    """What a refresh did.

    Attributes
    ----------
    version : int
        The index's version afterwards; the same as before if nothing had changed.
    built, reused, dropped : int
        Shards. Those that an interrupted run had finished count as reused.
    skipped : int
        Bad rows left out of the shards that are new in this version.
    """

    version: int
    built: int
    reused: int
    dropped: int
    skipped: int


def left_out(bundles: Iterable[Bundle]) -> dict[str, int]:
    """How much was left out of these bundles, by reason."""
    return dict(sum((Counter(bundle.left_out) for bundle in bundles), Counter()))


def _shard_count(bundles: Iterable[Bundle]) -> int:
    return sum(len(bundle.shards) for bundle in bundles)


def _report(bundles: list[Bundle]) -> None:
    if counts := left_out(bundles):
        rows = [row for bundle in bundles for row in bundle.skipped_rows[:1]]
        first = (
            "; the first is {file} row {row} (id {id!r}), which {reason}".format(**rows[0]) if rows else ""
        )
        log.warning("left out %s%s", ", ".join(f"{count:,} {why}" for why, count in counts.items()), first)


class Builder:
    """One build or refresh. It remembers what it has built from one attempt to commit to the next."""

    def __init__(self, catalog: Catalog, engine: Engine, progress: bool | None):
        self._catalog, self._engine, self._progress = catalog, engine, progress
        self._built: dict[str, list[Bundle]] = {}  # by the digest of their settings

    def _finished(self, folders: Folders, prefix: str, settings: Settings) -> list[Bundle]:
        """The bundles that an earlier run finished, and did not commit."""
        store, found = self._catalog.store, []
        for name, objects in folders.items():
            if name.startswith(prefix) and RECEIPT in objects:
                url = store.url(objects[RECEIPT].key)
                with suppress(CorruptError, NotFoundError):
                    record = unseal(store.read(objects[RECEIPT].key), url)
                    with decoding(url):
                        bundle = Bundle.from_json(record, settings)
                    found += [bundle] * (bundle.name == name)
        return found

    def _assemble(self, dataset: Dataset, draft: Manifest) -> Manifest:
        """`draft` with the bundles for `dataset`: those of its own that still fit, and new ones."""
        settings, source = draft.settings, draft.source
        identity = json.dumps([FORMAT, settings.to_json(), source.location, source.read_options], default=str)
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
        arguments = (
            (self._catalog.store, prefix, settings, pieces, task[0].bucket, digests)
            for task, digests in calls
            for pieces in [[dataset.piece(file.path, *rows) for one in task for file, *rows in one.rows]]
        )
        results = self._engine.map(build_bundle, arguments)
        new = list(track(results, total=len(calls), label="building", unit="shard", progress=self._progress))
        built += new
        return replace(draft, bundles=kept + new)

    def _commit(self, manifest: Manifest, new: list[Bundle]) -> bool:
        if not manifest.count:
            reasons = ", ".join(f"{count:,} {why}" for why, count in left_out(manifest.bundles).items())
            raise InputError(f"the source is empty: nothing is left to index{reasons and f' but {reasons}'}")
        if usable(new, manifest.condemned, self._catalog.folders(new)) != new:
            if self._catalog.log.latest() >= manifest.version:  # a vacuum took them
                return False
            raise StoreError(
                f"shards that were just written to {self._catalog.store.uri} are not there; on a cluster, "
                "the index must be in storage that every machine shares"
            )
        if not self._catalog.commit(manifest):
            return False
        _report(new)
        return True

    def build(self, prepare: Callable[[], tuple[Dataset, Settings, Source]], overwrite: bool) -> Manifest:
        """Index what `prepare` opens, as version 1 or, with `overwrite`, as the next version."""
        for _ in range(COMMIT_ATTEMPTS):
            exists = self._catalog.log.latest() > 0
            if exists and not overwrite:
                raise AlreadyExistsError(
                    f"an index already exists at {self._catalog.store.uri}; refresh it, or build with "
                    "mode 'overwrite' to commit a new version"
                )
            latest, newest = self._catalog.newest_readable() if exists else (0, None)
            dataset, settings, source = prepare()
            draft = Manifest(latest + 1, "build", latest + 1, settings, source, [])
            manifest = self._assemble(dataset, succeeding(draft, latest, newest))
            if self._commit(manifest, manifest.bundles):
                return manifest
        raise self._catalog.contended()

    def refresh(self) -> tuple[Manifest, Refreshed]:
        """Bring the latest version up to date with its source."""
        for _ in range(COMMIT_ATTEMPTS):
            # The manifest is read before the source is listed, so an old listing never replaces a newer one.
            base = self._catalog.latest()
            dataset = _reopen(base.source, base.settings, self._catalog)
            if list(dataset.files) == base.source.files:
                return base, Refreshed(base.version, 0, _shard_count(base.bundles), 0, 0)
            source = replace(base.source, schema=dataset.schema, files=list(dataset.files))
            draft = succeeding(replace(base, operation="refresh", source=source), base.version, base)
            manifest = self._assemble(dataset, draft)
            before, after = ({bundle.name for bundle in one.bundles} for one in (base, manifest))
            new = [bundle for bundle in manifest.bundles if bundle.name not in before]
            if self._commit(manifest, new):
                own = {bundle.name for bundles in self._built.values() for bundle in bundles}
                built = _shard_count(bundle for bundle in new if bundle.name in own)
                dropped = _shard_count(bundle for bundle in base.bundles if bundle.name not in after)
                skipped = left_out(new).get("bad rows", 0)
                return manifest, Refreshed(
                    manifest.version, built, len(manifest.shards) - built, dropped, skipped
                )
        raise self._catalog.contended()


def _reopen(source: Source, settings: Settings, catalog: Catalog) -> Dataset:
    if source.location is None:
        raise InputError(
            "this index was built from data in memory, so there is no source to refresh from; "
            "build it again with mode 'overwrite'"
        )
    dataset = open_dataset(
        source.location,
        storage_options=catalog.store.options,
        read_options=source.read_options,
        text=settings.layout.id,
        known=source.files,
        like=source.schema,
        exclude=catalog.store.uri,
    )
    if not dataset.rows:
        raise InputError(f"the source {source.location} is now empty; the index is left as it was")
    if added := [name for name in dataset.schema.names if name not in source.schema.names]:
        log.warning(
            "the source has new columns (%s); build with mode 'overwrite' to use them", ", ".join(added)
        )
    return dataset
