"""Compaction and erasure: remove deleted series from storage.

`compact` rewrites the bundles that have lost enough series. `erase` rewrites all that have lost any, and then
removes every older object that could hold a deleted id or value.
"""

import secrets
from collections.abc import Hashable
from dataclasses import replace
from datetime import timedelta
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.errors import InputError, StoreError
from distindex.index.changes.deleting import with_tombstones
from distindex.index.format.catalog import Catalog
from distindex.index.format.entries import RECEIPT, Bundle, OwnFile
from distindex.index.format.manifest import Manifest, erased_root
from distindex.index.ingest.committing import Committer, Draft, successor
from distindex.index.ingest.overlay import (
    DeletionFilter,
    deletion_filters,
    live_tables,
    new_path,
    write_own_file,
)
from distindex.index.ingest.planning import TaskRunner
from distindex.index.ingest.rewriting import live_series, replace_bundles
from distindex.index.ingest.tiers import AS_GIVEN
from distindex.index.reports import Compacted, Erased
from distindex.index.upkeep.vacuum import vacuum
from distindex.store.checksums import hex_checksum
from distindex.store.failures import RefusedError
from distindex.store.objects import Store
from distindex.tables import Layout


def compact(committer: Committer, share: float) -> tuple[Manifest, Compacted]:
    """Rewrite the bundles of which more than `share` is deleted, in one commit."""

    def draft() -> Draft:
        base = committer.latest()
        compacted = _compaction(committer, base, successor(base, operation="compact"), share)
        return compacted or Draft(base, base)

    outcome = committer.run(draft)
    return outcome.manifest, Compacted(outcome.manifest.version, outcome.dropped)


def _compaction(committer: Committer, base: Manifest, draft: Manifest, share: float) -> Draft | None:
    """Return `draft` with the bundles rewritten that have lost more than `share`, or None if none has."""
    chosen = _bundles_to_compact(draft, share)
    if draft.joined is not None:
        purged = _without_deleted_readings(committer.runner, draft) if chosen or not share else draft
        return committer.draft_from_source(base, purged) if chosen or purged is not draft else None
    if not chosen:
        return None
    tasks = [[live_series(draft, one)] for one in draft.bundles if one.name in chosen]
    return Draft(base, replace(draft, bundles=replace_bundles(committer.runner, draft, draft.bundles, tasks)))


def _bundles_to_compact(manifest: Manifest, share: float) -> set[str]:
    """Name the bundles that have lost more than `share` of their content. With 0, all that have lost any."""
    shards = manifest.shards
    stored = np.bincount(shards.bundles, shards.counts if manifest.settings.trees else shards.points)
    return {
        name
        for number, name in enumerate(shards.names)
        if name in manifest.deleted
        and (not share or sum(manifest.deleted[name].counts) > share * stored[number])
    }


def _without_deleted_readings(runner: TaskRunner, draft: Manifest) -> Manifest:
    """Return the draft with its own files rewritten without deleted series, or itself if none has any."""
    store = runner.store
    layout = draft.settings.layout
    found = deletion_filters(store, draft.deletions, [one.file for one in draft.own.files])
    if not found or layout.kind == "columns":  # there a series is a column, which the layout names
        return draft
    calls: dict[Hashable, tuple[Any, ...]] = {}
    for one in draft.own.files:
        if is_deleted := found.get(one.file.path):
            key = ("purge", one.name, hex_checksum(is_deleted.keys.tobytes()))
            calls[key] = (store, runner.prefix, layout, draft.source.schema, one, is_deleted)
    written = runner.once(draft, calls, lambda some: runner.run(_rewrite_own_file, some, "rewriting"))
    new = iter(written)
    files = (next(new) if one.file.path in found else one for one in draft.own.files)
    return replace(draft, own=replace(draft.own, files=tuple(one for one in files if one.file.rows)))


def _rewrite_own_file(
    store: Store, prefix: str, layout: Layout, schema: pa.Schema, own: OwnFile, is_deleted: DeletionFilter
) -> OwnFile:
    """A task: write an own file again, without the readings of deleted series."""
    # Deletions name a file by its path and tag, so a new one of either ends those of this file.
    if own.file.tag == AS_GIVEN:
        file = replace(own.file, path=new_path(own.file.path if layout.by_stem else None))
    else:
        file = replace(own.file, tag=secrets.token_hex(8))
    return write_own_file(store, prefix, live_tables(store, own, layout, schema, is_deleted), file)


def erase(committer: Committer, where: Any) -> tuple[Manifest, Erased]:
    """Delete and compact in one commit, which expires every older version, and then vacuum.

    So whatever fails before that commit has changed nothing, and no restore can come between the two steps.
    If it is interrupted afterwards, running it again finishes the work.
    """
    catalog = committer.catalog
    # Deleting an object that is not there needs the right to delete, and changes nothing.
    try:
        catalog.store.delete([f"shards/.{secrets.token_hex(16)}.tmp"])
    except RefusedError as error:
        raise type(error)(f"erasing must delete under shards/, so nothing was changed: {error}") from None
    outcome = committer.run(partial(_erasure, committer, where))
    base, manifest = outcome.base, outcome.manifest
    assert base is not None
    receipts = [bundle.key(RECEIPT) for bundle in manifest.bundles if bundle.skipped_rows]
    try:
        catalog.store.delete(receipts)
        vacuumed = vacuum(catalog, retain=timedelta(0), grace=timedelta(0), dry_run=False)
        objects = len(receipts) + vacuumed.objects + _empty_old_roots(catalog)
    except StoreError as error:
        raise type(error)(
            f"{error}; no version shows the erased series any more, but their values may still be stored "
            "until erase is run again"
        ) from None
    latest = catalog.latest(like=manifest)
    return latest, Erased(latest.version, base.count - manifest.count if where is not None else 0, objects)


def _erasure(committer: Committer, where: Any) -> Draft:
    """Draft a version that stores no deleted series, and whose root holds none of the user's data."""
    base = committer.latest()
    layout = base.settings.layout
    if where is not None and layout.kind == "columns" and layout.width is None:
        raise InputError(
            "the ids of this index are the headers of its source's columns, which its settings list; "
            "build it again from a source without that column, with mode 'overwrite', and then erase "
            "with no filter"
        )
    committer.catalog.log.check_can_commit()
    draft = successor(base, operation="erase")
    if where is not None:
        draft, _ = with_tombstones(committer, draft, where)
    found = _compaction(committer, base, draft, 0)
    if found is None and _is_erased(committer.catalog, base):
        return Draft(base, base)
    found = found or Draft(base, draft)
    return found if found.is_preliminary else found._replace(finish=_forget)


def _is_erased(catalog: Catalog, latest: Manifest) -> bool:
    """Return whether a version names no skipped row, and every other that is retained has its content."""
    oldest = catalog.readable(latest.expired_below)
    is_alone = oldest is not None and oldest.generation == latest.generation
    names = (row["id"] for bundle in latest.bundles for row in bundle.skipped_rows)
    return is_alone and latest.format > 1 and all(name is None for name in names)


def _forget(manifest: Manifest) -> Manifest:
    """Expire all older versions, and drop the ids of skipped rows."""
    bundles = [_without_bad_ids(one) if one.skipped_rows else one for one in manifest.bundles]
    return replace(manifest, bundles=bundles, expired_below=manifest.version)


def _without_bad_ids(bundle: Bundle) -> Bundle:
    """Drop the ids of a bundle's skipped rows. One may be an id to erase, and no filter can test them."""
    return replace(bundle, skipped_rows=[row | {"id": None} for row in bundle.skipped_rows])


def _empty_old_roots(catalog: Catalog) -> int:
    """Blank the expired roots that are in format 1, and so are whole manifests, or unreadable; count them.

    They are overwritten and not deleted, so that their version numbers stay taken.
    """
    newest = catalog.newest_readable()[1]
    expired = [number for number in catalog.versions() if newest and number < newest.expired_below]
    count = 0
    for number, root in zip(expired, catalog.roots(expired), strict=True):
        if root is None or root.format == 1:
            catalog.log.overwrite(number, erased_root(root))
            count += 1
    return count
