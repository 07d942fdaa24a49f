"""The one way in which new shards reach a version: draft, run the tasks, commit; again if a race is lost."""

import json
import secrets
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

from distindex.engine import Engine
from distindex.errors import BadFileError, CorruptError, InputError, NotFoundError, StoreError
from distindex.index.format.catalog import (
    COMMIT_ATTEMPTS,
    Catalog,
    Folders,
    committable,
    next_version,
    read_receipt,
)
from distindex.index.format.entries import OWN, RECEIPT, Bundle, IndexSettings, OwnSeries
from distindex.index.format.format2 import write_settings
from distindex.index.format.manifest import Manifest
from distindex.index.ingest.bundles import build_bundle
from distindex.index.ingest.overlay import (
    prune_deletions,
    read_tables,
    warn_of_lapsed_deletions,
    with_own_files,
    without_deleted,
    write_own_file,
)
from distindex.index.ingest.partitions import PartitionPlanner
from distindex.index.ingest.planning import BuildContext, Planner, plan_pools, run_tasks, warn_of_size
from distindex.index.ingest.rewriting import Rewriter
from distindex.index.ingest.signals import SignalPlanner
from distindex.index.ingest.skipping import SkipLimit, SkippedRows, count_skipped, log_skipped
from distindex.index.ingest.source import SourceOpener
from distindex.index.ingest.staging.spool import SpillLostError
from distindex.index.reports import left_out
from distindex.store.checksums import hex_checksum
from distindex.tables import Dataset

T = TypeVar("T")

_NO_LIMIT = SkipLimit()
_NONE_SKIPPED = SkippedRows(0, 0.0, [])
#: Part of every bundle's name. Raising it keeps a run from reusing what an older release left unfinished.
_NAMING = 1
#: How often a run begins, if vacuums keep taking the readings that it has set down.
_SPILL_ATTEMPTS = 3


class Draft(NamedTuple):
    """A version to be."""

    base: Manifest | None  # what it follows on from, if it is not a fresh start
    manifest: Manifest  # with the bundles that may be kept; `base` itself if there is nothing to do
    dataset: Dataset | None = None  # if bundles are to be built for whatever of it they do not cover
    on_bad: str | None = None  # stands in for the index's while they are


class Outcome(NamedTuple):
    base: Manifest | None
    manifest: Manifest
    new: list[Bundle]  # built from the source, that `base` does not have
    built: set[str]  # the names of the bundles that this run built itself
    losses: SkippedRows

    @property
    def dropped(self) -> int:
        """The shards of `base` that the new version lacks."""
        return (
            count_shards(self.base, set(self.base.shards.names) - self.manifest.folders) if self.base else 0
        )


def successor(base: Manifest, **changes: Any) -> Manifest:
    return next_version(replace(base, **changes), base.version, base)


def count_shards(manifest: Manifest, bundles: set[str]) -> int:
    shards = manifest.shards
    return sum(shards.names[bundle] in bundles for bundle in shards.bundles.tolist())


class Committer:
    """One run, over all its attempts."""

    def __init__(self, catalog: Catalog, engine: Engine, progress: bool | None):
        self.catalog = catalog
        self.engine = engine
        self.progress = progress
        self.opener = SourceOpener(catalog.store)
        self.rewriter = Rewriter(catalog.store, engine, progress)
        self._assembler = _Assembler(catalog, engine, progress)
        self._based_on: int | None = None

    def latest(self) -> Manifest:
        """The version that a draft starts from."""
        base = self.catalog.latest()
        self._based_on = base.version
        return base

    def tasks(self, function: Callable[..., T], calls: list[tuple[Any, ...]], label: str) -> list[T]:
        return run_tasks(self.engine, self.progress, function, calls, len(calls), label, "shard")

    def reassembling(self, base: Manifest, draft: Manifest) -> Draft:
        """A draft that builds again, from the source as it was indexed, whatever its bundles do not cover."""
        # What a refresh was told to skip must not stop its shards from being built again.
        skipped_before = base.source.set_aside or "bad rows" in left_out(base.bundles)
        on_bad = "skip" if skipped_before and draft.operation != "append" else None
        reading = replace(base.settings, on_bad="skip" if skipped_before else base.settings.on_bad)
        dataset, source = self.opener.as_indexed(base.source, reading, draft.operation)
        return Draft(base, replace(draft, source=source), dataset, on_bad)

    def run(
        self, make_draft: Callable[[], Draft], on_bad: str | None = None, limit: SkipLimit = _NO_LIMIT
    ) -> Outcome:
        """Commit what `make_draft` gives. That must read the latest version before it lists the source.

        An old listing then never replaces a newer one. `on_bad` stands in for the index's, in this run alone.
        """
        for _ in range(COMMIT_ATTEMPTS):
            try:
                draft, manifest = self._assembled(make_draft, on_bad)
            except NotFoundError:
                if self._based_on in (None, self.catalog.log.latest()):
                    raise
                continue  # the race is lost anyway, and the winner may be a vacuum that took what was read
            base = draft.base
            if base is not None and manifest is base:
                return Outcome(base, base, [], set(), _NONE_SKIPPED)
            given = {*draft.manifest.shards.names, *(base.shards.names if base else ())}
            new = [one for one in manifest.bundles if one.name not in given] if draft.dataset else []
            is_as_before = base is not None and manifest.source is base.source
            lost = (
                _NONE_SKIPPED
                if is_as_before
                else count_skipped(base.source if base else None, manifest.source, new)
            )
            limit.check(lost, manifest.source, new)
            if stored := self._commit(base, prune_deletions(manifest)):
                if draft.dataset:
                    log_skipped(lost, manifest.source, new)
                if base is not None:
                    warn_of_lapsed_deletions(base, manifest)
                return Outcome(base, stored, new, self._assembler.built_names(), lost)
        raise self.catalog.contended()

    def _assembled(self, make_draft: Callable[[], Draft], on_bad: str | None) -> tuple[Draft, Manifest]:
        """A file that proves bad when it is read is set aside. Shards that were finished are reused."""
        while True:
            skipping = on_bad == "skip"
            try:
                draft = make_draft()
                if draft.dataset is None:
                    return draft, draft.manifest
                stored = draft.manifest.settings.on_bad
                now = on_bad or draft.on_bad or stored
                skipping = now == "skip"
                self.catalog.log.check_can_commit()
                return draft, _with_on_bad(
                    self._assembler.assemble(draft.dataset, _with_on_bad(draft.manifest, now)), stored
                )
            except BadFileError as error:
                if not skipping or error.path in self.opener.unreadable:
                    raise
                self.opener.unreadable[error.path] = str(error)

    def _commit(self, base: Manifest | None, manifest: Manifest) -> Manifest | None:
        reads_the_source = manifest.operation in ("build", "refresh", "rebuild")
        if reads_the_source and not (manifest.count or manifest.deletions):
            reasons = ", ".join(f"{count:,} {why}" for why, count in left_out(manifest.bundles).items())
            but = f" but {reasons}" if reasons else ""
            raise InputError(f"the source is empty: nothing is left to index{but}")
        old = base.folders if base else set()
        bundles = [manifest.bundles[at] for at, name in enumerate(manifest.shards.names) if name not in old]
        new: list[Any] = [*bundles, *(one for one in manifest.pointers if one.name not in old)]
        if committable(new, manifest.condemned, self.catalog.folders(one.name for one in new)) != new:
            if self.catalog.log.latest() >= manifest.version:  # a vacuum took them
                return None
            raise StoreError(
                f"shards that were just written to {self.catalog.store.uri} are not there; on a cluster, "
                "the index must be in storage that every machine shares"
            )
        return self.catalog.commit(manifest)


def _with_on_bad(manifest: Manifest, on_bad: str) -> Manifest:
    return replace(manifest, settings=replace(manifest.settings, on_bad=on_bad))


class _Assembler:
    """It remembers what it has built, so that a writer who loses a race does not build it again."""

    def __init__(self, catalog: Catalog, engine: Engine, progress: bool | None):
        self._catalog = catalog
        self._engine = engine
        self._progress = progress
        self._built: dict[str, list[Bundle]] = {}  # by the digest of their settings
        self._has_warned = False

    def built_names(self) -> set[str]:
        return {bundle.name for bundles in self._built.values() for bundle in bundles}

    def _finished(self, folders: Folders, prefix: str, settings: IndexSettings) -> list[Bundle]:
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
            without_deleted(store, draft.deletions, with_own_files(store, draft.own.files, dataset)), draft
        )

    def _with_a_copy(self, dataset: Dataset, built: Manifest) -> Manifest:
        """Signals from memory are built again when an append continues them, so their readings are kept."""
        layout = built.settings.layout
        [piece] = dataset.whole_files()
        tables = read_tables(piece, layout.columns, layout.values)
        copy = write_own_file(self._catalog.store, secrets.token_hex(8), tables, piece.file)
        return replace(built, own=OwnSeries(files=(copy,)))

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
        spare = committable(built + self._finished(folders, prefix, settings), draft.condemned, folders)
        with closing(
            BuildContext(store, self._engine, self._progress, dataset, settings, draft.deleted)
        ) as context:
            own = [bundle for bundle in draft.bundles if bundle.inputs == OWN]
            existing = [bundle for bundle in [*draft.bundles, *spare] if bundle.inputs != OWN]
            planner: Planner[Any] = (
                PartitionPlanner(context, existing)
                if settings.across is None
                else SignalPlanner(context, existing, draft.joined)
            )
            kept, tasks = plan_pools(planner, {bundle.name for bundle in spare}, settings)
            if not self._has_warned:
                warn_of_size(sum(one.weight for task in tasks for one in task), settings)
            self._has_warned = True
            calls = (
                (store, prefix, settings, read, [one.digest for one in task], len(tasks))
                for task, read in zip(tasks, planner.readers(tasks), strict=True)
            )
            new = context.run(build_bundle, calls, len(tasks), "building", "shard")
        built += new
        return replace(draft, bundles=own + kept + new, joined=planner.joined)
