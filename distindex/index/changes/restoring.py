"""Restore an earlier version: commit its content again, as the next version.

The keys of appends are part of that content, so an append that was undone can be made again. The count of
the ids that were given out by position is not: it never goes back.
"""

from contextlib import suppress
from dataclasses import replace

from distindex.errors import CorruptError, ExpiredError
from distindex.index.changes.appending import numbers_taken
from distindex.index.format.catalog import Catalog, next_version
from distindex.index.format.manifest import Manifest
from distindex.index.ingest.committing import Committer, Draft, LostObjectsError


def restore(committer: Committer, version: int) -> Manifest:
    """Commit the content of `version` as the next version. The latest may be damaged."""
    catalog = committer.catalog
    taken = 0  # by the versions up to `counted`
    counted = version

    def draft() -> Draft:
        nonlocal taken, counted
        latest, newest = catalog.newest_readable()
        old = catalog.retained(version, newest)
        restored = next_version(replace(old, operation="restore"), latest, newest)
        if newest is not None:  # so that whichever release could read the index still can
            restored = replace(restored, format=max(old.format, newest.format))
        if restored.format > 1 and not old.settings.layout.id:
            taken = max(taken, _most_numbers_taken(catalog, range(counted + 1, latest + 1), old))
            counted = latest
        if taken > numbers_taken(old):
            restored = replace(restored, own=replace(old.own, numbered=taken))
        return Draft(None, restored)

    try:
        return committer.run(draft).manifest
    except LostObjectsError:
        raise CorruptError(
            f"version {version} of {catalog.store.uri} has lost objects, and cannot be restored"
        ) from None


def _most_numbers_taken(catalog: Catalog, versions: range, like: Manifest) -> int:
    """Return the most ids by position that any of these versions had given out, if it can be read.

    Appends and the like only raise the count, so only the version before another kind of commit is read.
    """
    most = 0
    may_have_fallen = True
    for root in catalog.roots(versions[::-1]):
        if root is not None and may_have_fallen:
            with suppress(CorruptError, ExpiredError):
                like = catalog.manifest(root, like)
                most = max(most, numbers_taken(like))
                may_have_fallen = False
        may_have_fallen |= root is None or root.operation in ("build", "rebuild", "refresh", "restore")
    return most
