"""Delete series with tombstones: a version lists its bundles' dead rows, and no shard is rewritten.

A tombstone also records the files that held the series, so that they stay deleted when a bundle is built
again from those files.
"""

import secrets
from collections import defaultdict
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.arrays import numbers, to_arrow
from distindex.errors import InputError
from distindex.index.format.bundles import (
    Tombstones,
    bundle_rows,
    deleted_counts,
    live_rows,
    load_tombstones,
    tombstone_bytes,
)
from distindex.index.format.entries import DELETED, Bundle, Deletion, IndexSettings, StoredObject
from distindex.index.format.manifest import Manifest
from distindex.index.format.parts import TRACK, signal_numbers, tracks_of
from distindex.index.ingest.committing import Committer, Draft, successor
from distindex.index.ingest.overlay import file_digest
from distindex.index.ingest.planning import TaskRunner
from distindex.index.ingest.reusing import place_of, places_and_keys
from distindex.index.ingest.signals import across_is_stale
from distindex.index.reports import Deleted
from distindex.index.snapshot import Snapshot
from distindex.index.where.evaluation import passing
from distindex.index.where.filter import Filter, is_about_windows
from distindex.store.checksums import hex_checksum
from distindex.store.objects import Store
from distindex.tables import Dataset
from distindex.tables.partitions import partition_texts


class _DeleteContext(NamedTuple):
    """What all the tasks of one deletion share."""

    store: Store
    settings: IndexSettings
    across: tuple[str, ...] | None  # None unless signals are stored in parts
    prefix: str  # of the folders that they write


class _Marked(NamedTuple):
    """The result of marking one bundle. A *group* is the dead series that came from one file or partition."""

    deletion: Deletion  # its new groups do not have their files yet
    places: list[str]  # the file or partition of each new group
    signals: pa.Table | None  # the id and track of each part that was marked


def delete(committer: Committer, where: Any) -> tuple[Manifest, Deleted]:
    """Delete the series that pass `where`, in one commit."""

    def draft() -> Draft:
        base = committer.latest()
        committer.catalog.log.check_can_commit()
        marked, needs_building = with_tombstones(committer, successor(base, operation="delete"), where)
        if marked.deletions is base.deletions:
            return Draft(base, base)
        return committer.draft_from_source(base, marked) if needs_building else Draft(base, marked)

    outcome = committer.run(draft)
    assert outcome.base is not None
    return outcome.manifest, Deleted(outcome.manifest.version, outcome.base.count - outcome.manifest.count)


def with_tombstones(committer: Committer, draft: Manifest, where: Any) -> tuple[Manifest, bool]:
    """Return the draft with the series that pass `where` deleted, and whether bundles must be built again.

    They must if a signal is cut, since the neighbours of a deleted part hold copies of its points, and if the
    signals that are left run across other columns.
    """
    joined = draft.joined
    runner = committer.runner
    context = _DeleteContext(runner.store, draft.settings, joined.across if joined else None, runner.prefix)
    checked, marks = _mark_bundles(runner, context, draft, where)
    if not marks:
        return draft, False
    marked = replace(draft, deletions=_deletions_after(draft, marks))
    if joined is None:
        return marked, False
    signals = pa.concat_tables(one.signals for one in marks)
    schema = draft.source.schema
    columns = tuple(partition_texts((file.partition for file in draft.files), schema.names))
    if _cuts_a_signal(runner, context, marked, checked, signals) or across_is_stale(
        runner.store, marked, Dataset(schema, (), None, {}, columns)
    ):
        return marked, True
    count = int(signal_numbers(signals, draft.settings.layout).max()) + 1
    left = joined._replace(signals=joined.signals - count, parts=joined.parts - len(signals))
    return replace(marked, joined=left), False


def _mark_bundles(
    runner: TaskRunner, context: _DeleteContext, base: Manifest, where: Any
) -> tuple[Filter, list[_Marked]]:
    """Check the filter, and run `_mark_bundle` on each bundle that it may match."""
    scope = Snapshot(base).scope(where)
    if scope.where is None:
        raise InputError("delete takes a filter, and this one is empty; nothing was deleted")
    if is_about_windows(scope.where.root):
        raise InputError(
            "delete removes series, and not some of their windows, so its filter cannot test start or "
            "start_time, nor end_time; filter on the id or on kept columns"
        )
    bundles = [base.bundles[number] for number in np.unique(base.shards.bundles[scope.possible]).tolist()]
    calls: dict[Hashable, tuple[Any, ...]] = {}
    for bundle in bundles:
        before = base.deleted.get(bundle.name)
        key = ("mark", bundle.name, before and before.name, context.across)
        calls[key] = (context, scope.where, bundle, before, base.is_own(bundle))
    marks = runner.once(
        base, calls, lambda some: runner.run(_mark_bundle, some, "deleting"), lambda one: one and one.deletion
    )
    return scope.where, list(filter(None, marks))


def _deletions_after(base: Manifest, marks: list[_Marked]) -> list[Deletion]:
    """Return the deletions of the new version, with the digests of the files in each new group."""
    wanted = {place for marked in marks for place in marked.places}
    digests = defaultdict(list)
    for file in base.files if wanted else ():
        if (place := place_of(file, base.settings.layout)) in wanted:
            digests[place].append(file_digest(file))
    new = {
        one.bundle: replace(one, groups=[*one.groups, *(digests[place] for place in places)])
        for one, places, _ in marks
    }
    return [*(one for one in base.deletions if one.bundle not in new), *new.values()]


def _cuts_a_signal(
    runner: TaskRunner, context: _DeleteContext, draft: Manifest, where: Filter, signals: pa.Table
) -> bool:
    """Return whether any of these signals keeps some parts while it loses others."""
    if not draft.is_chained or (draft.settings.layout.has_ids and where.root.columns == {"id"}):
        return False
    shared = runner.engine.share(signals)
    calls = [(context, shared, one, draft.deleted.get(one.name)) for one in draft.bundles if one.shards]
    return any(runner.run(_has_live_part, calls, "checking"))


def _mark_bundle(
    context: _DeleteContext, where: Filter, bundle: Bundle, before: Deletion | None, is_own: bool
) -> _Marked | None:
    """A task: write a bundle's tombstones, the old and those for `where`. Return None if none is new."""
    store = context.store
    layout = context.settings.layout
    rows = bundle_rows(store, bundle)
    chosen = passing(rows, where).copy()
    none = np.empty(0, np.int64)
    old = load_tombstones(store, before) if before else Tombstones(none, none, none.astype(np.uint64))
    chosen[old.rows] = False
    if not chosen.any():
        return None
    rows = rows.take(to_arrow(np.flatnonzero(chosen))).combine_chunks()
    labels = list(before.labels) if before else []
    places: list[str] = []
    groups = np.full(len(rows), -1)
    keys = np.zeros(len(rows), np.uint64)
    if not is_own:
        named, keys = places_and_keys(rows, layout)
        names = {hex_checksum(name.encode()): name for name in named.dictionary.to_pylist()}
        places = [name for label, name in names.items() if label not in labels]
        labels = list(dict.fromkeys([*labels, *names]))
        groups = np.array([labels.index(label) for label in names])[numbers(named.indices)]
    new = (np.flatnonzero(chosen), groups, keys)
    order = np.argsort(np.concatenate([old.rows, new[0]]))
    dead = Tombstones(*(np.concatenate(pair)[order] for pair in zip(old, new, strict=True)))
    data = tombstone_bytes(dead)
    deletion = Deletion(
        name=f"{context.prefix}-{secrets.token_hex(8)}",
        stored=StoredObject(len(data), hex_checksum(data)),
        bundle=bundle.name,
        series=len(dead.rows),
        counts=deleted_counts(store, context.settings, bundle, dead.rows),
        labels=labels,
        groups=list(before.groups) if before else [],
    )
    store.write(f"shards/{deletion.name}/{DELETED}", data)
    return _Marked(deletion, places, None if context.across is None else _signal_keys(context, rows))


def _has_live_part(
    context: _DeleteContext, signals: pa.Table, bundle: Bundle, deletion: Deletion | None
) -> bool:
    """A task: return whether the bundle has a part of one of these signals that is not deleted."""
    live = np.flatnonzero(live_rows(context.store, bundle, deletion))
    own = _signal_keys(context, bundle_rows(context.store, bundle).take(to_arrow(live)))
    numbered = signal_numbers(pa.concat_tables([signals, own]), context.settings.layout)
    return bool(np.isin(numbered[len(signals) :], numbered[: len(signals)]).any())


def _signal_keys(context: _DeleteContext, rows: pa.Table) -> pa.Table:
    """Return the id and track of each row, which together identify its signal."""
    tracks = tracks_of(rows, context.across or (), context.settings.layout).cast(pa.string())
    return pa.table({"id": rows["id"], TRACK: tracks})
