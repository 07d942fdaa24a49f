"""Build, refresh, rebuild and repair: the operations that make shards from an index's source.

Each one only drafts the next version: its settings, its listing of the source, and the bundles that may be
kept. `Committer` builds the missing bundles and commits.
"""

import logging
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from distindex.engine import Engine
from distindex.errors import AlreadyExistsError, CorruptError, ExpiredError, InputError, NotFoundError
from distindex.index.format.catalog import Catalog, committable, is_draft, next_version
from distindex.index.format.entries import IndexSettings, IndexSource
from distindex.index.format.lists import differing
from distindex.index.format.manifest import Manifest, Root
from distindex.index.ingest.account import log_account
from distindex.index.ingest.committing import Committer, Draft, Outcome, count_shards, successor
from distindex.index.ingest.excerpts import is_large
from distindex.index.ingest.options import (
    INDEXING_OPTIONS,
    BuildOptions,
    can_cross_partitions,
    check_changes_survive,
    option_changes,
    rebuild_options,
    with_stored_layout,
    without_kept,
)
from distindex.index.ingest.planning import TaskRunner
from distindex.index.ingest.rewriting import (
    LiveSeries,
    live_series,
    plan_resharding,
    replace_bundles,
    rewrite_bundles,
)
from distindex.index.ingest.row_groups import row_groups
from distindex.index.ingest.signals import PartitionTimes, across_is_stale, time_partition_columns
from distindex.index.ingest.skipping import log_set_aside, skip_limit
from distindex.index.ingest.source import with_current_tags
from distindex.index.reports import Refreshed, Repaired, left_out
from distindex.limits import one_of
from distindex.tables import Dataset, Layout, remarks
from distindex.tables.inference.extras import warn_of_ignored
from distindex.tables.series.long import VaryingColumnError

log = logging.getLogger(__name__)

MODES = ("create", "overwrite", "resume")


@dataclass
class Builder:
    """Changes one index. It lasts as long as that is open, and makes a `Committer` for each operation."""

    catalog: Catalog
    engine: Engine
    progress: bool | None
    _has_warned_of_windows: bool = field(default=False, init=False)

    def committer(self) -> Committer:
        return Committer(self.catalog, self.engine, self.progress)

    def build(self, data: Any, options: BuildOptions, mode: str) -> Manifest:
        """Index `data` and return the committed version. `mode` says what to do if an index exists."""
        committer = self.committer()
        opened: tuple[Dataset, IndexSettings, IndexSource] | None = None
        varying: list[str] = []  # text that was kept for being constant in the first rows, and is not

        def draft() -> Draft:
            nonlocal opened
            exists = self.catalog.log.latest() > 0
            if exists and mode == "create":
                raise self._exists_error("")
            latest, newest = self.catalog.newest_readable() if exists else (0, None)
            if not exists:  # before the source is even listed, which may itself take long
                self.catalog.log.check_can_commit()
            if opened is None or opened[0].location is not None:  # a stream gives its rows only once
                opened = committer.opener.open_new(data, options)
            dataset, settings, source = opened
            fresh = next_version(
                Manifest(0, "build", 0, without_kept(settings, varying), source, []), latest, newest
            )
            if exists and mode == "resume":
                return self._resume(fresh, options)
            if newest is not None:
                self._warn_of_overwriting(newest, fresh)
            return Draft(None, fresh, dataset)

        outcome = None
        with remarks.gathering() as gathered:
            while outcome is None:
                try:
                    outcome = committer.run(draft, options.on_bad)
                except VaryingColumnError as error:
                    if options.columns is not None or error.column in varying:
                        raise
                    varying.append(error.column)
                    warn_of_ignored([error.column])
        is_first = outcome.base is None and outcome.manifest.version == 1
        if is_first and _was_vacuumed(committer.runner, outcome.manifest):
            return self.build(data, options, "overwrite")
        assert opened is not None
        log_account(outcome.manifest, opened[0], gathered)
        return outcome.manifest

    def _warn_of_overwriting(self, newest: Root, fresh: Manifest) -> None:
        with suppress(CorruptError, ExpiredError):  # overwriting must work whatever is damaged
            old = self.catalog.manifest(newest)
            if old.source.location is not None and (
                old.deletions or old.own.files or any(map(old.is_own, old.bundles))
            ):
                log.warning("overwriting forgets what was appended and deleted; rebuild keeps that")
            if changes := option_changes(old, fresh):
                log.warning("overwriting changes %s; rebuild keeps an index's settings", ", ".join(changes))

    def _exists_error(self, how: str) -> AlreadyExistsError:
        return AlreadyExistsError(
            f"an index already exists at {self.catalog.store.uri}{how}; refresh or rebuild it, or build with "
            "mode 'overwrite' to commit a new version"
        )

    def _resume(self, wanted: Manifest, options: BuildOptions) -> Draft:
        """Accept the existing index, if it has the source and settings of this build."""
        latest = self.catalog.latest()
        if wanted.source.location is None or wanted.source.location != latest.source.location:
            raise self._exists_error(", built from other data")
        if changes := option_changes(latest, wanted, options):
            raise self._exists_error(f", and this build would change {', '.join(changes)}")
        if set(wanted.source.files) != set(with_current_tags(latest.source)):
            log.warning("the index was built earlier, and its source has changed since; refresh it")
        return Draft(latest, latest)

    def refresh(
        self, place: Any, on_bad: str | None, max_skipped: Any, like: Manifest
    ) -> tuple[Manifest, Refreshed]:
        """Bring the latest version up to date with its source, which is at `place` if that is given.

        If the version `like` is large, the lists that the latest shares with it are not read again.
        """
        if on_bad is not None:
            one_of("on_bad", on_bad, ("error", "skip"))
        limit = skip_limit(max_skipped)
        committer = self.committer()

        def draft() -> Draft:
            base = committer.latest(like if is_large(like.source.files, like.bundles) else None)
            if base.source.location is None:
                raise InputError(
                    "this index was built from data in memory, so there is no source to refresh from; append "
                    "to it, or build it again with mode 'overwrite' and the same options"
                )
            reading = replace(base.settings, on_bad=on_bad or base.settings.on_bad)
            if place is None and (changes := committer.opener.changes(base, reading, self.engine)):
                if _is_unchanged(base.source, changes.source):
                    log_set_aside(changes.source)
                    return Draft(base, base)
                changed = successor(base, operation="refresh", source=changes.source)
                return Draft(base, changed, changes.dataset, changes=changes)
            dataset, source = committer.opener.open_latest(base.source, reading, place, self.engine)
            if not self._has_warned_of_windows:
                self._has_warned_of_windows = _warn_of_missing_windows(dataset, base)
            if _is_unchanged(base.source, source) and not across_is_stale(self.catalog.store, base, dataset):
                log_set_aside(source)
                return Draft(base, base)
            return Draft(base, successor(base, operation="refresh", source=source), dataset)

        outcome = committer.run(draft, on_bad, limit)
        return outcome.manifest, _refreshed(outcome)

    def rebuild(self, changes: dict[str, Any]) -> tuple[Manifest, Refreshed]:
        """Build every shard again from the source as it is now, under the stored options with `changes`."""
        committer = self.committer()
        rewritten: set[str] = set()  # the bundles of appended series, which have no source
        tasks: list[list[LiveSeries]] | None = None

        def draft() -> Draft:
            nonlocal tasks
            base = committer.latest()
            options = rebuild_options(base, changes)
            keeps_layout = changes.keys() <= INDEXING_OPTIONS or base.source.location is None
            if keeps_layout:
                settings = with_stored_layout(base.settings, options, changes)
                dataset, source = committer.opener.open_unchanged(base.source, settings)
            else:
                dataset, settings, source = committer.opener.open_with_options(base.source, options)
            check_changes_survive(base, settings)
            own = [live_series(base, bundle, settings) for bundle in base.bundles if base.is_own(bundle)]
            if tasks is None and committer.is_beside_an_appender:
                tasks = []
            tasks = plan_resharding(own, settings, tasks)
            bundles = rewrite_bundles(committer.runner, base, tasks, settings)
            rewritten.update(bundle.name for bundle in bundles)
            fresh = Manifest(
                0, "rebuild", 0, settings, source, bundles, deletions=base.deletions, own=base.own
            )
            return Draft(base, next_version(fresh, base.version, base), dataset)

        outcome = committer.run(draft, changes.get("on_bad"))
        return outcome.manifest, _refreshed(outcome._replace(built=outcome.built | rewritten))

    def repair(self, damaged: set[str]) -> tuple[Manifest, Repaired]:
        """Build the latest version's `damaged` bundles again, from the source or their own series."""
        committer = self.committer()

        def draft() -> Draft:
            base = committer.latest()
            if lost := [one.name for one in base.pointers if one.name in damaged]:
                raise _unrepairable_error(f"{self.catalog.store.url(f'shards/{lost[0]}')} is damaged")
            broken = [bundle for bundle in base.bundles if bundle.name in damaged]
            if not broken:
                return Draft(base, base)
            intact = [bundle for bundle in base.bundles if bundle.name not in damaged]
            own = [[live_series(base, bundle)] for bundle in broken if base.is_own(bundle)]
            try:
                bundles = replace_bundles(committer.runner, base, intact, own)
            except (CorruptError, NotFoundError) as error:
                raise _unrepairable_error(str(error)) from None
            fixed = successor(base, operation="repair", bundles=bundles)
            return Draft(base, fixed) if len(own) == len(broken) else committer.draft_from_source(base, fixed)

        outcome = committer.run(draft)
        repaired = count_shards(outcome.base, damaged) if outcome.base else 0
        return outcome.manifest, Repaired(outcome.manifest.version, repaired)


def _was_vacuumed(runner: TaskRunner, first: Manifest) -> bool:
    """Return whether a vacuum that saw no version has deleted or fenced the first one's bundles."""
    folders = runner.folders(first.folders)
    fenced = any(is_draft(name) for folder in first.folders for name in folders.get(folder, ()))
    # List again: a vacuum removes its fence last, and a listing is not a snapshot.
    needed: list[Any] = [*first.bundles, *first.pointers]
    return fenced or committable(needed, [], runner.folders(first.folders)) != needed


def _refreshed(outcome: Outcome) -> Refreshed:
    manifest = outcome.manifest
    built = count_shards(manifest, outcome.built)
    report = Refreshed(
        version=manifest.version,
        built=built,
        reused=len(manifest.shards) - built,
        dropped=outcome.dropped,
        skipped=left_out(outcome.new).get("bad rows", 0),
    )
    set_aside = tuple(file.path for file in manifest.source.set_aside)
    vars(report).update(skipped_share=outcome.skipped.share, set_aside=set_aside)  # which are not fields
    return report


def _unrepairable_error(damage: str) -> CorruptError:
    return CorruptError(
        f"{damage}, and the index has no source for what that held; restore a version from before it was "
        "written, or build again with mode 'overwrite'"
    )


def _is_unchanged(before: IndexSource, now: IndexSource) -> bool:
    same_set_aside = [file.path for file in before.set_aside] == [file.path for file in now.set_aside]
    same_files = len(before.files) == len(now.files) and not differing(before.files, now.files)
    states = [(one.location, one.copies, (one.snapshot or {}) | {"log": None}) for one in (before, now)]
    return same_files and same_set_aside and states[0] == states[1]


def _warn_of_missing_windows(dataset: Dataset, manifest: Manifest) -> bool:
    """Warn if an index from release 0.1 lacks windows that cross partitions. Return whether it warned.

    A bundle in a later format shows that an earlier refresh has given the warning.
    """
    layout = manifest.settings.layout
    is_from_0_1 = manifest.settings.across is None and all(one.format == 1 for one in manifest.bundles)
    partitions = {file.partition for file in dataset.files if file.rows}
    if not (manifest.bundles and is_from_0_1 and can_cross_partitions(layout) and len(partitions) > 1):
        return False
    periods = None
    with suppress(InputError):  # the refresh itself reports a file that cannot be read
        periods = _partition_times(dataset, layout)
    columns = (
        dataset.partition_columns if periods is None else time_partition_columns(periods, dataset, layout)
    )
    if all(name in layout.id for name in columns):
        return False
    log.warning(
        "this index was built by release 0.1, and goes on without the windows that run across "
        "partitions; to get them, call rebuild(across='auto'), or build again with mode 'overwrite'"
    )
    return True


def _partition_times(dataset: Dataset, layout: Layout) -> list[PartitionTimes] | None:
    """Return each partition's first and last time from the Parquet footers, or None if they lack them."""
    times: dict[str, list[Any]] = {}
    for piece in dataset.pieces():
        groups = row_groups(piece, layout.time) if layout.clock is None else None
        if groups is None or not all(group.ends for group in groups):
            return None
        ends = [end for group in groups for end in group.ends or ()]
        times.setdefault(piece.file.partition, []).extend(ends)
    return [PartitionTimes(min(some), max(some), partition) for partition, some in times.items()]
