"""The one way in which new shards reach a version: draft, run the tasks, commit; again if a race is lost."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

from distindex.engine import Engine
from distindex.errors import BadFileError, InputError, NotFoundError, StoreError
from distindex.index.format.catalog import COMMIT_ATTEMPTS, Catalog, succeeding, usable
from distindex.index.format.entries import Bundle
from distindex.index.format.manifest import Manifest
from distindex.index.ingest.assembling import Assembler
from distindex.index.ingest.losses import Losses, SkipLimit, left_out, losses, report
from distindex.index.ingest.omitting import pruned, tell_of_lapses
from distindex.index.ingest.rewriting import Rewriter
from distindex.index.ingest.sourcing import SourceOpener
from distindex.index.ingest.staging.workshop import run_tasks
from distindex.tables import Dataset

T = TypeVar("T")

_NO_LIMIT = SkipLimit()
_NO_LOSSES = Losses(0, 0.0, [])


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
    losses: Losses

    @property
    def dropped(self) -> int:
        """The shards of `base` that the new version lacks."""
        return shards_in(self.base, set(self.base.shards.names) - self.manifest.folders) if self.base else 0


def shards_in(manifest: Manifest, bundles: set[str]) -> int:
    shards = manifest.shards
    return sum(shards.names[bundle] in bundles for bundle in shards.bundles.tolist())


def after(base: Manifest, **changes: Any) -> Manifest:
    return succeeding(replace(base, **changes), base.version, base)


class Committer:
    """One run, over all its attempts."""

    def __init__(self, catalog: Catalog, engine: Engine, progress: bool | None):
        self.catalog = catalog
        self.engine = engine
        self.progress = progress
        self.opener = SourceOpener(catalog.store)
        self.rewriter = Rewriter(catalog.store, engine, progress)
        self._assembler = Assembler(catalog, engine, progress)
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
                return Outcome(base, base, [], set(), _NO_LOSSES)
            given = {*draft.manifest.shards.names, *(base.shards.names if base else ())}
            new = [one for one in manifest.bundles if one.name not in given] if draft.dataset else []
            is_as_before = base is not None and manifest.source is base.source
            lost = _NO_LOSSES if is_as_before else losses(base.source if base else None, manifest.source, new)
            limit.check(lost, manifest.source, new)
            if stored := self._commit(base, pruned(manifest)):
                if draft.dataset:
                    report(lost, manifest.source, new)
                if base is not None:
                    tell_of_lapses(base, manifest)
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
                return draft, _under(
                    self._assembler.assemble(draft.dataset, _under(draft.manifest, now)), stored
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
        if usable(new, manifest.condemned, self.catalog.folders(one.name for one in new)) != new:
            if self.catalog.log.latest() >= manifest.version:  # a vacuum took them
                return None
            raise StoreError(
                f"shards that were just written to {self.catalog.store.uri} are not there; on a cluster, "
                "the index must be in storage that every machine shares"
            )
        return self.catalog.commit(manifest)


def _under(manifest: Manifest, on_bad: str) -> Manifest:
    return replace(manifest, settings=replace(manifest.settings, on_bad=on_bad))
