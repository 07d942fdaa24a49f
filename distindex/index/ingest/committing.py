"""The one way in which new shards reach a version: draft, run the tasks, commit; again if a race is lost."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from distindex.engine import Engine
from distindex.errors import BadFileError, InputError, StoreError
from distindex.index.format.catalog import COMMIT_ATTEMPTS, Catalog, usable
from distindex.index.format.entries import Bundle
from distindex.index.format.manifest import Manifest
from distindex.index.ingest.assembling import Assembler
from distindex.index.ingest.losses import Losses, SkipLimit, left_out, losses, report
from distindex.index.ingest.sourcing import SourceOpener
from distindex.tables import Dataset


class Draft(NamedTuple):
    """A version to be."""

    base: Manifest | None  # what it follows on from, if it is not a fresh start
    manifest: Manifest  # with the bundles that may be kept; `base` itself if there is nothing to do
    dataset: Dataset | None = None


class Outcome(NamedTuple):
    base: Manifest | None
    manifest: Manifest
    new: list[Bundle]  # that `base` does not have
    built: set[str]  # the names of the bundles that this run built itself
    losses: Losses


class Committer:
    """One run, over all its attempts."""

    def __init__(self, catalog: Catalog, engine: Engine, progress: bool | None):
        self._catalog = catalog
        self._assembler = Assembler(catalog, engine, progress)
        self.opener = SourceOpener(catalog.store)

    def run(self, make_draft: Callable[[], Draft], on_bad: str | None, limit: SkipLimit) -> Outcome:
        """Commit what `make_draft` gives. That must read the latest version before it lists the source.

        An old listing then never replaces a newer one. `on_bad` stands in for the index's, in this run alone.
        """
        for _ in range(COMMIT_ATTEMPTS):
            base, manifest = self._assembled(make_draft, on_bad)
            old = set(base.shards.names) if base else set()
            new = [] if manifest is base else [one for one in manifest.bundles if one.name not in old]
            lost = losses(base.source if base else None, manifest.source, new)
            limit.check(lost, manifest.source, new)
            if stored := manifest if manifest is base else self._commit(manifest, new):
                report(lost, manifest.source, new)
                return Outcome(base, stored, new, self._assembler.built_names(), lost)
        raise self._catalog.contended()

    def _assembled(
        self, make_draft: Callable[[], Draft], on_bad: str | None
    ) -> tuple[Manifest | None, Manifest]:
        """A file that proves bad when it is read is set aside. Shards that were finished are reused."""
        while True:
            skipping = on_bad == "skip"
            try:
                base, draft, dataset = make_draft()
                if dataset is None:
                    return base, draft
                stored = draft.settings.on_bad
                skipping = (on_bad or stored) == "skip"
                self._catalog.log.check_can_commit()
                done = self._assembler.assemble(dataset, _under(draft, on_bad or stored))
                return base, _under(done, stored)
            except BadFileError as error:
                if not skipping or error.path in self.opener.unreadable:
                    raise
                self.opener.unreadable[error.path] = str(error)

    def _commit(self, manifest: Manifest, new: list[Bundle]) -> Manifest | None:
        if not manifest.count:
            reasons = ", ".join(f"{count:,} {why}" for why, count in left_out(manifest.bundles).items())
            but = f" but {reasons}" if reasons else ""
            raise InputError(f"the source is empty: nothing is left to index{but}")
        if usable(new, manifest.condemned, self._catalog.folders(one.name for one in new)) != new:
            if self._catalog.log.latest() >= manifest.version:  # a vacuum took them
                return None
            raise StoreError(
                f"shards that were just written to {self._catalog.store.uri} are not there; on a cluster, "
                "the index must be in storage that every machine shares"
            )
        return self._catalog.commit(manifest)


def _under(manifest: Manifest, on_bad: str) -> Manifest:
    return replace(manifest, settings=replace(manifest.settings, on_bad=on_bad))
