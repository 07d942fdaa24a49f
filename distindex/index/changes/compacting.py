"""Writing shards again without their deleted series."""

import secrets
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from distindex.index.changes.reports import Compacted
from distindex.index.format.entries import OwnFile
from distindex.index.format.manifest import Manifest
from distindex.index.ingest.committing import Committer, Draft, after
from distindex.index.ingest.omitting import Omitted, omissions
from distindex.index.ingest.own_files import own_piece, tables_of, write_own
from distindex.index.ingest.rewriting import stock_of
from distindex.store.objects import Store
from distindex.tables import Layout
from distindex.tables.series.ids import describe_rows


def _wasteful(manifest: Manifest, share: float) -> set[str]:
    """The bundles that have lost more than this share of what they hold. With 0, all that have lost any."""
    shards = manifest.shards
    stored = np.bincount(shards.bundles, shards.counts if manifest.settings.trees else shards.points)
    return {
        name
        for number, name in enumerate(shards.names)
        if name in manifest.deleted
        and (not share or sum(manifest.deleted[name].counts) > share * stored[number])
    }


def _purged(
    store: Store, prefix: str, layout: Layout, schema: pa.Schema, own: OwnFile, omitted: Omitted
) -> OwnFile:
    """An own file without the readings of deleted series."""

    def tables() -> Iterator[pa.Table]:
        for table in tables_of(own_piece(store, own, schema), layout.columns, layout.values):
            ids = describe_rows(table.to_batches()[0], layout, own.file.path, np.zeros(len(table), np.int64))
            yield table.filter(~omitted(ids.column(0), None))

    return write_own(store, prefix, tables(), replace(own.file, tag=secrets.token_hex(8)))


def _without_deleted_readings(committer: Committer, draft: Manifest) -> Manifest:
    store = committer.catalog.store
    layout = draft.settings.layout
    found = omissions(store, draft.deletions, [one.file for one in draft.own.files])
    if not found or layout.kind == "columns":  # there a series is a column, which the layout names
        return draft
    given = (store, secrets.token_hex(8), layout, draft.source.schema)
    calls = [(*given, one, found[one.file.path]) for one in draft.own.files if one.file.path in found]
    new = {one.file.path: one for one in committer.tasks(_purged, calls, "rewriting")}
    files = (new.get(one.file.path, one) for one in draft.own.files)
    return replace(draft, own=replace(draft.own, files=tuple(one for one in files if one.file.rows)))


def compacted(committer: Committer, base: Manifest, draft: Manifest, share: float) -> Draft | None:
    """`draft` without the waste of the bundles that have lost more than `share`; None if there is none."""
    wasteful = _wasteful(base, share)
    if base.joined is None:
        tasks = [[stock_of(draft, one)] for one in draft.bundles if one.name in wasteful]
        if not tasks:
            return None
        return Draft(base, replace(draft, bundles=committer.rewriter.replaced(base, draft.bundles, tasks)))
    purged = _without_deleted_readings(committer, draft) if wasteful or not share else draft
    return committer.reassembling(base, purged) if wasteful or purged is not draft else None


def compact(committer: Committer, share: float) -> tuple[Manifest, Compacted]:
    def draft() -> Draft:
        base = committer.latest()
        return compacted(committer, base, after(base, operation="compact"), share) or Draft(base, base)

    outcome = committer.run(draft)
    return outcome.manifest, Compacted(outcome.manifest.version, outcome.dropped)
