"""Compaction and erasure: remove deleted series from storage.

`compact` rewrites the bundles that have lost enough series. `erase` rewrites all that have lost any, and then
removes every older object that could hold a deleted id or value.
"""

import secrets
from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.errors import InputError
from distindex.index.changes.deleting import delete
from distindex.index.format.catalog import Catalog
from distindex.index.format.entries import RECEIPT, Bundle, OwnFile
from distindex.index.format.manifest import Manifest, erased_root
from distindex.index.ingest.committing import Committer, Draft, successor
from distindex.index.ingest.overlay import (
    DeletionFilter,
    deletion_filters,
    own_piece,
    read_tables,
    write_own_file,
)
from distindex.index.ingest.rewriting import live_series, replace_bundles
from distindex.index.reports import Compacted, Erased
from distindex.index.upkeep.vacuum import vacuum
from distindex.store.objects import Store
from distindex.tables import Layout
from distindex.tables.series.readings import id_and_kept_columns


def compact(committer: Committer, share: float) -> tuple[Manifest, Compacted]:
    """Rewrite the bundles of which more than `share` is deleted, in one commit."""
    outcome = committer.run(partial(_compaction_draft, committer, "compact", share))
    return outcome.manifest, Compacted(outcome.manifest.version, outcome.dropped)


def _compaction_draft(committer: Committer, operation: str, share: float) -> Draft:
    """Draft a version in which the bundles that have lost more than `share` are rewritten, if any have."""
    base = committer.latest()
    draft = successor(base, operation=operation)
    chosen = _bundles_to_compact(base, share)
    if base.joined is not None:
        purged = _without_deleted_readings(committer, draft) if chosen or not share else draft
        if chosen or purged is not draft:
            return committer.draft_from_source(base, purged)
    elif tasks := [[live_series(draft, one)] for one in draft.bundles if one.name in chosen]:
        bundles = replace_bundles(committer.runner, base, draft.bundles, tasks)
        return Draft(base, replace(draft, bundles=bundles))
    return Draft(base, base)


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


def _without_deleted_readings(committer: Committer, draft: Manifest) -> Manifest:
    """Return the draft with its own files rewritten without deleted series, or itself if none has any."""
    store = committer.catalog.store
    layout = draft.settings.layout
    found = deletion_filters(store, draft.deletions, [one.file for one in draft.own.files])
    if not found or layout.kind == "columns":  # there a series is a column, which the layout names
        return draft
    given = (store, secrets.token_hex(8), layout, draft.source.schema)
    calls = [(*given, one, found[one.file.path]) for one in draft.own.files if one.file.path in found]
    new = {one.file.path: one for one in committer.runner.run(_rewrite_own_file, calls, "rewriting")}
    files = (new.get(one.file.path, one) for one in draft.own.files)
    return replace(draft, own=replace(draft.own, files=tuple(one for one in files if one.file.rows)))


def _rewrite_own_file(
    store: Store, prefix: str, layout: Layout, schema: pa.Schema, own: OwnFile, is_deleted: DeletionFilter
) -> OwnFile:
    """A task: write an own file again, without the readings of deleted series."""

    def tables() -> Iterator[pa.Table]:
        for table in read_tables(own_piece(store, own, schema), layout):
            ids = id_and_kept_columns(
                table.to_batches()[0], layout, own.file.path, np.zeros(len(table), np.int64)
            )
            yield table.filter(~is_deleted(ids.column(0), None))

    return write_own_file(store, prefix, tables(), replace(own.file, tag=secrets.token_hex(8)))


def erase(committer: Committer, where: Any) -> tuple[Manifest, Erased]:
    """Delete, compact and vacuum, until no object holds a series that the latest version lacks.

    It can be interrupted at any step, and running it again finishes the work.
    """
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
    manifest = _commit_erased(committer)
    receipts = [bundle.key(RECEIPT) for bundle in manifest.bundles if bundle.skipped_rows]
    catalog.store.delete(receipts)
    vacuumed = vacuum(catalog, retain=timedelta(0), grace=timedelta(0), dry_run=False)
    objects = len(receipts) + vacuumed.objects + _empty_old_roots(catalog)
    latest = catalog.latest(like=manifest)
    return latest, Erased(latest.version, deleted, objects)


def _commit_erased(committer: Committer) -> Manifest:
    """Commit a version that stores no deleted series, and whose root holds none of the user's data."""

    def without_names() -> Draft:
        base = committer.latest()
        if base.format > 1 and all(row["id"] is None for one in base.bundles for row in one.skipped_rows):
            return Draft(base, base)
        return Draft(
            base, successor(base, operation="erase", bundles=list(map(_without_bad_ids, base.bundles)))
        )

    committer.run(partial(_compaction_draft, committer, "erase", 0))
    return committer.run(without_names).manifest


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
