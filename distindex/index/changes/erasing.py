"""Leaving nothing in any object of an index of the series that its latest version does not have."""

from dataclasses import replace
from datetime import timedelta
from typing import Any

from distindex.errors import InputError
from distindex.index.changes.compacting import compacted
from distindex.index.changes.deleting import delete
from distindex.index.changes.reports import Erased
from distindex.index.format.catalog import Catalog
from distindex.index.format.entries import RECEIPT, Bundle
from distindex.index.format.manifest import Manifest
from distindex.index.format.roots import emptied
from distindex.index.ingest.committing import Committer, Draft, after
from distindex.index.upkeep.vacuum import vacuum


def _names_bad_rows(bundle: Bundle) -> bool:
    return any(row["id"] is not None for row in bundle.skipped_rows)


def _anonymous(bundle: Bundle) -> Bundle:
    """The id of a row that was skipped may be one that is to go, and no filter can be held against it."""
    return replace(bundle, skipped_rows=[row | {"id": None} for row in bundle.skipped_rows])


def _rewritten(committer: Committer) -> Manifest:
    """Commit a version that stores no deleted series, and whose root holds nothing of the user's."""

    def without_deleted() -> Draft:
        base = committer.latest()
        return compacted(committer, base, after(base, operation="erase"), share=0) or Draft(base, base)

    def without_names() -> Draft:
        base = committer.latest()
        if base.format > 1 and not any(map(_names_bad_rows, base.bundles)):
            return Draft(base, base)
        return Draft(base, after(base, operation="erase", bundles=list(map(_anonymous, base.bundles))))

    committer.run(without_deleted)
    return committer.run(without_names).manifest


def _empty_old_roots(catalog: Catalog) -> int:
    """Overwrite the expired roots that are whole manifests, or may be. They keep their numbers taken."""
    newest = catalog.newest_readable()[1]
    expired = [number for number in catalog.versions() if newest and number < newest.expired_below]
    count = 0
    for number, root in zip(expired, catalog.roots(expired), strict=True):
        if root is None or root.format == 1:
            catalog.log.overwrite(number, emptied(root))
            count += 1
    return count


def erase(committer: Committer, where: Any) -> tuple[Manifest, Erased]:
    """Each step can be stopped, and is finished by running the whole again."""
    catalog = committer.catalog
    deleted = 0
    if where is not None:
        layout = catalog.latest().settings.layout
        if layout.kind == "columns" and layout.width is None:
            raise InputError(
                "the ids of this index are the headers of its source's columns, which its settings list; "
                "build it again from a source without that column, with mode 'overwrite', and then erase "
                "with no filter"
            )
        deleted = delete(committer, where)[1].deleted
    manifest = _rewritten(committer)
    receipts = [bundle.key(RECEIPT) for bundle in manifest.bundles if bundle.skipped_rows]
    catalog.store.delete(receipts)
    vacuumed = vacuum(catalog, retain=timedelta(0), grace=timedelta(0), dry_run=False)
    objects = len(receipts) + vacuumed.objects + _empty_old_roots(catalog)
    latest = catalog.latest(like=manifest)
    return latest, Erased(latest.version, deleted, objects)
