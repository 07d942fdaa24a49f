"""Commit a new version, with optimistic concurrency: draft it, build its bundles, and retry after a conflict.

Every operation that writes shards or deletions goes through `Committer.run`. An operation is a function that
returns a `Draft` of the next version, and that is called again whenever another writer commits first::

    def draft() -> Draft:
        base = committer.latest()
        return Draft(base, successor(base, operation="tidy", bundles=...))

    outcome = committer.run(draft)

A draft with a dataset has bundles built for whatever rows its own bundles do not cover. No attempt repeats
what an earlier one wrote, unless the winner touched it: the committer keeps the bundles that it built from
the dataset, and an operation runs its own tasks through ``committer.runner.once``.
"""

import json
import secrets
from collections.abc import Callable, Iterable
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from distindex.engine import Engine
from distindex.engine.spill import retry_if_lost
from distindex.errors import (
    BadFileError,
    CorruptError,
    InputError,
    NotFoundError,
    StoreError,
    explaining_memory,
)
from distindex.index.format.catalog import (
    COMMIT_ATTEMPTS,
    Catalog,
    Folders,
    committable,
    next_version,
    read_receipt,
)
from distindex.index.format.entries import OWN, RECEIPT, Bundle, IndexSettings, OwnFile, OwnSeries
from distindex.index.format.format2 import write_settings
from distindex.index.format.manifest import Manifest
from distindex.index.ingest.bundles import build_bundles
from distindex.index.ingest.excerpts import (
    Excerpt,
    Excerpts,
    ShortExcerptError,
    file_coverage,
    is_large,
    with_coverage,
)
from distindex.index.ingest.leads import OverlapError, with_readings
from distindex.index.ingest.overlay import (
    prune_deletions,
    read_tables,
    warn_of_lapsed_deletions,
    with_own_files,
    without_deleted,
    write_own_file,
)
from distindex.index.ingest.partitions import PartitionPlanner
from distindex.index.ingest.planning import BuildContext, TaskRunner, plan_pools, warn_of_size
from distindex.index.ingest.reusing import ReusableBundles, settled_files
from distindex.index.ingest.skipping import SkippedRows, check_limit, count_skipped, log_skipped
from distindex.index.ingest.source import SourceChanges, SourceOpener
from distindex.index.ingest.splicing import SplicingPlanner
from distindex.index.ingest.stages import in_stages, needs_stages
from distindex.index.inventory import windowless_signals
from distindex.index.reports import left_out
from distindex.store.checksums import hex_checksum
from distindex.store.versions import Attempts
from distindex.tables import Dataset, Piece, remarks

_NONE_SKIPPED = SkippedRows(0, 0.0, [])
_READING_THE_SOURCE = ("build", "refresh", "rebuild")
#: Part of every bundle's name. Raising it keeps a run from reusing what an older release left unfinished.
_NAMING = 1


class Draft(NamedTuple):
    """A proposal for the next version."""

    base: Manifest | None  # the version that it changes; None if it replaces whatever is there
    manifest: Manifest  # with the bundles that may be kept; `base` itself if there is nothing to commit
    dataset: Dataset | None = None  # if given, bundles are built for the rows that those do not cover
    on_bad: str | None = None  # overrides the index's setting while they are built
    is_preliminary: bool = False  # whether the operation drafts another version once this one is committed
    finish: Callable[[Manifest], Manifest] = lambda manifest: manifest  # changes it once all is built
    changes: SourceChanges | None = None  # if given, `dataset` has only the files that these add


class LostObjectsError(StoreError):
    """Objects that a draft needs are not in the store, and no vacuum explains that."""


class Outcome(NamedTuple):
    """The result of `Committer.run`. If nothing was committed, `manifest` is `base`."""

    base: Manifest | None
    manifest: Manifest
    new: list[Bundle]  # the bundles from the source that `base` does not have
    built: set[str]  # the names of the bundles that this run built itself
    skipped: SkippedRows

    @property
    def dropped(self) -> int:
        """The number of shards of `base` that the new version lacks."""
        return (
            count_shards(self.base, set(self.base.shards.names) - self.manifest.folders) if self.base else 0
        )


def successor(base: Manifest, **changes: Any) -> Manifest:
    """Return the manifest that follows `base`, with these fields changed."""
    return next_version(replace(base, **changes), base.version, base)


def count_shards(manifest: Manifest, bundles: set[str]) -> int:
    """Count the manifest's shards that are in the named bundles."""
    shards = manifest.shards
    return sum(shards.names[bundle] in bundles for bundle in shards.bundles.tolist())


class Committer:
    """Carries one operation through all its attempts to commit."""

    def __init__(self, catalog: Catalog, engine: Engine, progress: bool | None):
        self.catalog = catalog
        self.runner = TaskRunner(catalog.store, engine, progress)
        self.opener = SourceOpener(catalog.store, engine)
        self._built: set[str] = set()  # the names of all the bundles that were built from a dataset
        self._private = {self.runner.prefix}  # the prefixes of folders that no other writer will reuse
        self._reusable = ReusableBundles(catalog.store)
        self._settled: list[OwnFile] | None = None  # the own files that were last planned with the source
        self._has_warned = False
        self._stage = ""  # is in the prefix of a later stage's bundles, so that each lists only its own
        self._base: Manifest | None = None

    def latest(self, like: Manifest | None = None) -> Manifest:
        """Read the latest version, as the base of a draft. Lists are shared with the last, or with `like`."""
        self._base = self.catalog.latest(self._base or like)
        return self._base

    @property
    def is_beside_an_appender(self) -> bool:
        """Whether the latest version is another writer's append, so that more are likely to follow."""
        base = self._base
        return (
            base is not None and base.operation == "append" and base.version != self.catalog.log.own_version
        )

    def draft_from_source(self, base: Manifest, draft: Manifest) -> Draft:
        """Return a draft that builds what the bundles of `draft` lack, from the source as indexed.

        If its files have changed, a deletion needs a refresh first, or it would miss the series in them.
        """
        # Rows that an earlier refresh skipped must not stop their shards from being built again.
        skipped_before = base.source.set_aside or "bad rows" in left_out(base.bundles)
        on_bad = "skip" if skipped_before and draft.operation != "append" else None
        reading = replace(base.settings, on_bad="skip" if skipped_before else base.settings.on_bad)
        dataset, source = self.opener.open_as_indexed(base.source, reading, draft.operation)
        if source is not base.source and draft.operation in ("delete", "erase"):
            return Draft(base, successor(base, operation="refresh", source=source), dataset, on_bad, True)
        return Draft(base, replace(draft, source=source), dataset, on_bad)

    def planned(self, base: Manifest, draft: Manifest) -> Manifest:
        """Return `draft` with what its bundles lack built from the source as indexed."""
        return self._prepare(partial(self.draft_from_source, base, draft), None)[1]

    @explaining_memory("lower shard_size, or choose a coarser resample if you set one")
    def run(
        self, make_draft: Callable[[], Draft], on_bad: str | None = None, limit: int | float | None = None
    ) -> Outcome:
        """Commit the draft that `make_draft` returns, calling it again after each conflict.

        `make_draft` must read the latest version before it lists the source, so that an old listing never
        replaces a newer one. `on_bad` overrides the index's setting for this run alone. Nothing is committed
        if more rows are skipped than `limit` allows.
        """
        attempts = Attempts(self.catalog.log, COMMIT_ATTEMPTS)
        committed: set[str] = set()
        for losses in attempts:
            try:
                draft, manifest = self._prepare(make_draft, on_bad)
            except NotFoundError:
                if self._base is None or self._base.version == self.catalog.log.latest():
                    raise
                continue  # another writer has won, and may be a vacuum that deleted what was being read
            base = draft.base
            if base is not None and manifest is base:
                if losses:
                    self._discard_all_but(committed)
                return Outcome(base, base, [], set(), _NONE_SKIPPED)
            given = {*draft.manifest.shards.names, *(base.shards.names if base else ())}
            new = manifest.bundles_not_in(given) if draft.dataset else []
            before = base.source if base else None
            skipped = (
                _NONE_SKIPPED if manifest.source is before else count_skipped(before, manifest.source, new)
            )
            check_limit(limit, skipped, manifest.source, new)
            if attempts.give_way(manifest.version):
                continue
            if stored := self._commit(base, prune_deletions(base, draft.finish(manifest))):
                if draft.dataset:
                    log_skipped(skipped, manifest.source, new)
                if manifest.operation in _READING_THE_SOURCE:
                    self._warn_of_windowless_signals(stored, new)
                if base is not None:
                    warn_of_lapsed_deletions(base, manifest)
                if losses or draft.is_preliminary:
                    committed |= stored.folders
                    self._discard_all_but(committed)
                if not draft.is_preliminary:
                    return Outcome(base, stored, new, self._built, skipped)
        raise self.catalog.contended()

    def _discard_all_but(self, committed: set[str]) -> None:
        """Delete what lost attempts wrote under names that no other writer looks for.

        It may hold series that the winner erased, if it was written after the erasure's vacuum.
        """
        with suppress(StoreError):  # a vacuum removes whatever stays
            for name, objects in self.catalog.folders(self._private).items():
                if name.partition("-")[0] in self._private and name not in committed:
                    self.catalog.store.delete([info.key for info in objects.values()])

    def _warn_of_windowless_signals(self, stored: Manifest, new: list[Bundle]) -> None:
        with suppress(CorruptError, NotFoundError):  # the commit stands, whatever an older bundle is like
            if text := windowless_signals(self.catalog.store, self.runner.engine, stored, new):
                remarks.warn(text)

    def _prepare(self, make_draft: Callable[[], Draft], on_bad: str | None) -> tuple[Draft, Manifest]:
        """Return a draft, and its manifest with all bundles built.

        Under ``on_bad="skip"``, a file that fails while it is read is set aside and the draft is made again.
        Bundles that were finished by then are reused.
        """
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
                manifest = _with_on_bad(draft.manifest, now)
                if draft.changes is not None:
                    built = self._amend(draft.changes, manifest)
                elif needs_stages(draft.dataset, manifest):
                    built = self._in_stages(draft.dataset, manifest)
                else:
                    built = self._assemble(draft.dataset, manifest)
                return draft, _with_on_bad(built, stored)
            except BadFileError as error:
                if not skipping or error.path in self.opener.unreadable:
                    raise
                self.opener.unreadable[error.path] = str(error)

    def _commit(self, base: Manifest | None, manifest: Manifest) -> Manifest | None:
        """Check that the new objects are all there, and commit. Return None if another writer came first."""
        has_source = base is None or base.source.location is not None
        if (
            has_source
            and manifest.operation in _READING_THE_SOURCE
            and not (manifest.count or manifest.deletions)
        ):
            reasons = ", ".join(f"{count:,} {why}" for why, count in left_out(manifest.bundles).items())
            but = f" but {reasons}" if reasons else ""
            raise InputError(f"the source is empty: nothing is left to index{but}")
        old = base.folders if base else set()
        new: list[Any] = [
            *manifest.bundles_not_in(old),
            *(one for one in manifest.pointers if one.name not in old),
        ]
        if committable(new, manifest.condemned, self.runner.folders([one.name for one in new])) != new:
            if self.catalog.log.latest() >= manifest.version:  # a vacuum deleted them
                return None
            raise LostObjectsError(
                f"shards that were just written to {self.catalog.store.uri} are not there; on a cluster, "
                "the index must be in storage that every machine shares"
            )
        return self.catalog.commit(manifest)

    def _in_stages(self, dataset: Dataset, draft: Manifest) -> Manifest:
        def amend(changes: SourceChanges, built: Manifest) -> Manifest:
            self._stage, self._reusable.bundles = changes.added[0].path, []
            return self._amend(changes, built)

        settings = draft.settings
        if not self._has_warned:
            warn_of_size(dataset.rows * settings.layout.row_readings / (settings.stride or 1), settings)
        self._has_warned, self._stage = True, ""
        return in_stages(dataset, draft, self._assemble, amend)

    def _amend(self, changes: SourceChanges, draft: Manifest) -> Manifest:
        """Return `draft` with bundles for its changed source, planning no more of that than is needed."""
        excerpts = Excerpts(draft, changes.added, changes.removed)
        while (chosen := excerpts.choose()) is not None:
            planned: list[Bundle] = []
            part = draft
            try:
                for excerpt in chosen:
                    dataset = without_deleted(
                        self.catalog.store, draft.deletions, changes.open(excerpt.files())
                    )
                    if draft.joined is not None and not dataset.rows:
                        raise ShortExcerptError
                    part = replace(part, bundles=excerpt.bundles)
                    part = retry_if_lost(partial(self._build, dataset, part, excerpt))
                    planned += part.bundles
                return replace(excerpts.with_bundles(chosen, planned), joined=part.joined)
            except ShortExcerptError as error:
                excerpts.lengthen(error)
        files = list(draft.source.files)  # so that the commit gives a summary to each list that lacks one
        return self._assemble(changes.open(files), replace(draft, source=replace(draft.source, files=files)))

    def _assemble(self, dataset: Dataset, draft: Manifest) -> Manifest:
        """Return `draft` with bundles for all of `dataset`: those of its own that still fit, and new ones."""
        store = self.catalog.store
        if draft.settings.across is None or dataset.location is not None or not dataset.files:
            return self._with_own_files(dataset, draft)
        # Store a copy of readings from memory: an append that continues a signal must read them again.
        built = self._build_with_retries(dataset, draft)

        def copy(pieces: list[Piece]) -> Iterable[OwnFile]:
            for piece in pieces:
                tables = read_tables(piece, built.settings.layout)
                yield write_own_file(store, self.runner.prefix, tables, piece.file)

        copies = self.runner.once(draft, {piece.file: piece for piece in dataset.whole_files()}, copy)
        return replace(built, own=OwnSeries(files=tuple(copies)))

    def _with_own_files(self, dataset: Dataset, draft: Manifest) -> Manifest:
        """Build the source with the own files, or with the older ones and then a tier of the newest.

        The next append changes the newest. Were they planned with the rest, each attempt would build the
        whole shards at the ends of their signals again.
        """
        store = self.catalog.store
        files = list(draft.own.files)

        def opened(own: list[OwnFile], source: Dataset) -> Dataset:
            return without_deleted(store, draft.deletions, with_own_files(store, own, source))

        self._settled = settled_files(self._base, draft, self._settled, self.is_beside_an_appender)
        if newest := files[len(self._settled) :]:
            older = self._build_with_retries(opened(self._settled, dataset), draft)
            readings = opened(newest, replace(dataset, files=()))
            with suppress(OverlapError):
                built = retry_if_lost(lambda: with_readings(self.runner, older, readings, [newest[0].name]))
                self._built.add(built.bundles[-1].name)
                return built
        self._settled = files
        return self._build_with_retries(opened(files, dataset), draft)

    def _build_with_retries(self, dataset: Dataset, draft: Manifest) -> Manifest:
        if draft.joined is not None and not dataset.rows:  # every signal was deleted
            return replace(draft, bundles=[], joined=draft.joined._replace(signals=0, parts=0))
        return retry_if_lost(lambda: self._build(dataset, draft))  # a vacuum may delete spilled readings

    def _build(self, dataset: Dataset, draft: Manifest, excerpt: Excerpt | None = None) -> Manifest:
        """Plan and build. Given an excerpt, the draft has only its bundles, and comes back with the free."""
        settings = draft.settings
        source = draft.source
        described: list[Any] = [_NAMING, write_settings(settings), source.location, source.read_options]
        built = self._reusable.under(json.dumps(described, default=str), draft, dataset.files)
        identity = json.dumps([*described, *(one.name for one in draft.deletions)], default=str)
        # The generation is in the name, so a bundle that was once committed, and may since have been
        # found damaged, is never mistaken for unfinished work. Data in memory cannot be recognised at all.
        prefix = hex_checksum(f"{identity}{draft.generation}{self._stage}".encode(errors="backslashreplace"))
        if source.location is None:
            self._private.add(prefix := secrets.token_hex(8))
        folders = self.catalog.folders([prefix, *(bundle.name for bundle in built)])
        finished = {one.name: one for one in [*built, *self._uncommitted(folders, prefix, settings)]}
        uncommitted = committable(finished.values(), draft.condemned, folders)
        with closing(BuildContext(self.runner, dataset, settings, draft.deleted)) as context:
            own = [bundle for bundle in draft.bundles if bundle.inputs == OWN]
            existing = [bundle for bundle in [*draft.bundles, *uncommitted] if bundle.inputs != OWN]
            planner = (
                PartitionPlanner(context, existing)
                if settings.across is None
                else SplicingPlanner(context, existing, draft, excerpt)
            )
            pools: list[list[Any]] = planner.pools  # of the kind of input that this planner reads
            elsewhere = excerpt.split_partitions(dataset.files) if excerpt else set()
            ready = {one.name for one in uncommitted}
            kept, tasks = plan_pools(pools, planner.existing, ready, settings, elsewhere)
            if not self._has_warned:
                warn_of_size(sum(one.weight for task in tasks for one in task), settings)
            self._has_warned = True
            digests = [[one.digest for one in task] for task in tasks]
            readers, ended = planner.readers(tasks), context.scratch.count_task
            new = build_bundles(self.runner, prefix, settings, readers, digests, ended=ended)
        self._built.update(bundle.name for bundle in new)
        self._reusable.bundles = [*uncommitted, *new]
        planned = kept + new
        if source.location is not None and (excerpt or is_large(source.files, planned)):
            of_files = partial(file_coverage, settings.layout)
            coverage: Any = planner.coverage if isinstance(planner, SplicingPlanner) else of_files
            planned = with_coverage(planned, pools, coverage, settings, elsewhere)
        else:
            planned = [replace(one, coverage=None) if one.coverage else one for one in planned]
        return replace(draft, bundles=own + planned, joined=planner.joined)

    def _uncommitted(self, folders: Folders, prefix: str, settings: IndexSettings) -> list[Bundle]:
        """Return the bundles that an interrupted run finished, found by their receipts."""
        store = self.catalog.store
        found = []
        for name, objects in folders.items():
            if name.startswith(prefix) and RECEIPT in objects:
                with suppress(CorruptError, NotFoundError):
                    bundle = read_receipt(store, objects[RECEIPT].key, settings)
                    if bundle.name == name:
                        found.append(bundle)
        return found


def _with_on_bad(manifest: Manifest, on_bad: str) -> Manifest:
    return replace(manifest, settings=replace(manifest.settings, on_bad=on_bad))
