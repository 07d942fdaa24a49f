"""What killed and failed writers leave behind outside any version: drafts, and a first build's bundles."""

import re
import uuid

from distindex.index.format.catalog import DRAFT_NAME, Catalog, Folders
from distindex.store.objects import ObjectInfo

_DRAFT = re.compile(rf"(?:versions/|shards/(?:[^/]+/)?)?{DRAFT_NAME}")


def stale_drafts(listed: list[ObjectInfo], stale: float) -> list[ObjectInfo]:
    """Deleting one needs no commit: a writer that still wants its draft writes it again."""
    return [info for info in listed if _DRAFT.fullmatch(info.key) and info.modified <= stale]


def fence(catalog: Catalog, doomed: Folders) -> list[str] | None:
    """Stand in for condemning bundles while there is no version to do it in. None if one has appeared.

    A draft goes into each bundle, to be deleted after the rest of it. The writer of version 1 looks for
    such drafts after its commit, so either it sees one, or this sees its version.
    """
    fences = [f"shards/{name}/.{uuid.uuid4().hex}.tmp" for name in doomed]
    for key in fences:
        catalog.store.write(key, b"")
    if catalog.log.latest():
        catalog.store.delete(fences)
        return None
    return fences
