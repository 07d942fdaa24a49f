"""Build and refresh: plan, run the tasks, and commit one manifest, planning again after a lost race."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

from distindex.engine import Engine
from distindex.errors import AlreadyExistsError, InputError, StoreError
from distindex.index.format.catalog import COMMIT_ATTEMPTS, Catalog, is_draft, succeeding, usable
from distindex.index.format.manifest import Bundle, Manifest, Settings, Source
from distindex.index.ingest.assembling import Assembler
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
    """One build or refresh, over all its attempts to commit."""

    def __init__(self, catalog: Catalog, engine: Engine, progress: bool | None):
        self._catalog = catalog
        self._running = (engine, progress)
        self._assembler = Assembler(catalog, engine, progress)

    def _commit(self, manifest: Manifest, new: list[Bundle]) -> bool:
        if not manifest.count:
            reasons = ", ".join(f"{count:,} {why}" for why, count in left_out(manifest.bundles).items())
            but = f" but {reasons}" if reasons else ""
            raise InputError(f"the source is empty: nothing is left to index{but}")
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

    def _was_vacuumed(self, first: Manifest) -> bool:
        """Whether a vacuum, which saw no version yet, took the first one's bundles or is about to."""
        folders = self._catalog.folders(first.bundles)
        fenced = any(is_draft(name) for bundle in first.bundles for name in folders.get(bundle.name, ()))
        # Listed again, because a fence is removed last, and a listing is not made in one instant.
        if fenced or usable(first.bundles, [], self._catalog.folders(first.bundles)) != first.bundles:
            self._assembler = Assembler(self._catalog, *self._running)
            return True
        return False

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
            self._catalog.log.check_can_commit()
            dataset, settings, source = prepare()
            draft = Manifest(latest + 1, "build", latest + 1, settings, source, [])
            manifest = self._assembler.assemble(dataset, succeeding(draft, latest, newest))
            if not self._commit(manifest, manifest.bundles):
                continue
            if exists or not self._was_vacuumed(manifest):
                return manifest
            overwrite = True
        raise self._catalog.contended()

    def refresh(self) -> tuple[Manifest, Refreshed]:
        """Bring the latest version up to date with its source."""
        for _ in range(COMMIT_ATTEMPTS):
            # The manifest is read before the source is listed, so an old listing never replaces a newer one.
            base = self._catalog.latest()
            dataset = _reopen(base.source, base.settings, self._catalog)
            if list(dataset.files) == base.source.files:
                return base, Refreshed(base.version, 0, _shard_count(base.bundles), 0, 0)
            self._catalog.log.check_can_commit()
            source = replace(base.source, schema=dataset.schema, files=list(dataset.files))
            draft = succeeding(replace(base, operation="refresh", source=source), base.version, base)
            manifest = self._assembler.assemble(dataset, draft)
            before, after = ({bundle.name for bundle in one.bundles} for one in (base, manifest))
            new = [bundle for bundle in manifest.bundles if bundle.name not in before]
            if self._commit(manifest, new):
                own = self._assembler.built_names()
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
