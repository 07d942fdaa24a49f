"""Apply an index's appends and deletions to its source, so that whatever is built again still has them.

Appended readings that continue signals are kept as *own files*: Arrow objects in the index's store, which the
planner treats as more files of the source. A part's bundle depends on its neighbours in time, so those
readings must be read again whenever a neighbour changes.

A deletion records which files held its series. Reading such a file skips them, until the file changes.
"""

import json
import logging
import re
import secrets
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from distindex.index.format.bundles import load_tombstones, read_object, read_table, rows_bytes
from distindex.index.format.entries import Deletion, OwnFile, StoredObject
from distindex.index.format.id_filters import id_hashes
from distindex.index.format.lists import differing
from distindex.index.format.manifest import Manifest
from distindex.locks import cached_property
from distindex.store.checksums import decoding, hex_checksum
from distindex.store.objects import Store
from distindex.tables import Dataset, Layout, Piece, SourceFile
from distindex.tables.formats import FileSummary, rebatch
from distindex.tables.series.readings import id_and_kept_columns

log = logging.getLogger(__name__)

#: The rows in each object of an own file, except the last.
OBJECT_ROWS = 1 << 20
_APPENDED = "^appended=[0-9a-f]{12}/"


def with_own_files(store: Store, own: Iterable[OwnFile], dataset: Dataset) -> Dataset:
    """Return the dataset with the index's own files added. Those that share a path are read as one."""
    by_path = defaultdict(list)
    for one in own:
        by_path[one.file.path].append(one)
    pieces = []
    for some in by_path.values():
        file = replace(some[0].file, rows=sum(one.file.rows for one in some))
        pieces.append(Piece(file, 0, file.rows, dataset.schema, _OwnReader(store, some)))
    return dataset.of_pieces([*dataset.whole_files(), *pieces]) if pieces else dataset


def own_piece(store: Store, own: OwnFile, schema: pa.Schema) -> Piece:
    """Return an own file as a piece of a dataset with this schema."""
    return Piece(own.file, 0, own.file.rows, schema, _OwnReader(store, [own]))


@dataclass(frozen=True)
class _OwnReader:
    """Reads some own files end to end, with the interface of the readers of users' files."""

    store: Store
    files: list[OwnFile]

    def _table(self, own: OwnFile, number: int) -> pa.Table:
        name = f"readings-{number}.arrow"
        data = read_object(self.store, own, name)
        with decoding(self.store.url(f"shards/{own.name}/{name}")):
            return read_table(data)

    def describe(self) -> FileSummary:
        return FileSummary(self._table(self.files[0], 0).schema, sum(own.file.rows for own in self.files))

    def batches(self, start: int, stop: int, wanted: pa.Schema) -> Iterator[pa.RecordBatch]:
        first = 0
        for own in self.files:
            for number in range(len(own.objects)):
                rows = min(OBJECT_ROWS, own.file.rows - number * OBJECT_ROWS)
                if first < stop and start < first + rows:
                    yield from rebatch(self._table(own, number)[max(start - first, 0) : stop - first])
                first += rows


def new_path(like: str | None = None) -> str:
    """Return a path for an own file. If it is `like` another, it has the same stem, which may be an id."""
    token = secrets.token_hex(6)
    return f"<appended {token}>" if like is None else f"appended={token}/{re.sub(_APPENDED, '', like)}"


def write_own_file(store: Store, prefix: str, tables: Iterable[pa.Table], file: SourceFile) -> OwnFile:
    """Store these tables as an own file, which takes its path, tag and partition from `file`."""
    name = f"{prefix}-{secrets.token_hex(8)}"
    objects: dict[str, StoredObject] = {}
    rows = 0

    def put(table: pa.Table) -> None:
        data = rows_bytes(table)
        store.write(f"shards/{name}/readings-{len(objects)}.arrow", data)
        objects[f"readings-{len(objects)}.arrow"] = StoredObject(len(data), hex_checksum(data))

    held = None
    for table in tables:
        rows += len(table)
        held = table if held is None else pa.concat_tables([held, table], promote_options="permissive")
        while len(held) >= OBJECT_ROWS:
            put(held[:OBJECT_ROWS])
            held = held[OBJECT_ROWS:]
    if held is not None and len(held):
        put(held)
    return OwnFile(name, objects, replace(file, rows=rows))


def read_tables(piece: Piece, layout: Layout, others: Iterable[str] = ()) -> Iterator[pa.Table]:
    """Yield the layout's columns and some `others`, a table for each batch. The values are not converted."""
    batches = piece.batches(list(dict.fromkeys([*layout.columns, *others])), as_stored=set(layout.values))
    return (pa.Table.from_batches([batch]) for batch in batches)


def live_tables(
    store: Store, own: OwnFile, layout: Layout, schema: pa.Schema, is_deleted: "DeletionFilter | None"
) -> Iterator[pa.Table]:
    """Yield the tables of an own file of the long layout, without the readings of deleted series."""
    for table in read_tables(own_piece(store, own, schema), layout):
        if is_deleted is not None:
            rows = np.zeros(len(table), np.int64)
            ids = id_and_kept_columns(table.to_batches()[0], layout, own.file.path, rows).column(0)
            table = table.filter(~is_deleted(ids, None))
        yield table


def without_deleted(store: Store, deletions: Iterable[Deletion], dataset: Dataset) -> Dataset:
    """Return the dataset with its deleted series filtered out as they are read."""
    found = deletion_filters(store, deletions, dataset.files)
    if not found:
        return dataset
    return dataset.of_pieces([replace(one, omits=found.get(one.file.path)) for one in dataset.whole_files()])


@dataclass(frozen=True)
class DeletionFilter:
    """Tells which rows of one file are deleted. Their keys are loaded by the task that reads the file."""

    store: Store
    groups: list[tuple[Deletion, int]]

    @cached_property
    def keys(self) -> np.ndarray:
        loaded = ((load_tombstones(self.store, deletion), group) for deletion, group in self.groups)
        return np.unique(np.concatenate([dead.keys[dead.groups == group] for dead, group in loaded]))

    def __call__(self, ids: pa.Array, rows: np.ndarray | None) -> np.ndarray:
        """Return a mask of the deleted series, by their row numbers if given and otherwise by their ids."""
        keys = id_hashes(ids) if rows is None else rows.astype(np.uint64)
        named = self.keys[self.keys.searchsorted(keys).clip(max=len(self.keys) - 1)] == keys
        return np.asarray(named)


def deletion_filters(
    store: Store, deletions: Iterable[Deletion], files: Iterable[SourceFile]
) -> dict[str, DeletionFilter]:
    """Return a filter for each file that held a deleted series, by path."""
    groups = defaultdict(list)
    for deletion in deletions:
        bare = replace(deletion, labels=[], groups=[])  # small, since every task is sent a copy
        for number, digests in enumerate(deletion.groups):
            for digest in digests:
                groups[digest].append((bare, number))
    digests_by_path = {file.path: file_digest(file) for file in files} if groups else {}
    return {
        path: DeletionFilter(store, groups[digest])
        for path, digest in digests_by_path.items()
        if digest in groups
    }


def file_digest(file: SourceFile) -> str:
    """Return the hash by which a deletion names a file. It changes when the file does."""
    return hex_checksum(json.dumps([file.path, file.size, file.tag]).encode())


def prune_deletions(base: Manifest | None, manifest: Manifest) -> Manifest:
    """Drop the deletions that apply to none of the manifest's bundles and files."""
    if not manifest.deletions:
        return manifest
    doubtful = {
        one.name: {digest for group in one.groups for digest in group}
        for one in manifest.deletions
        if one.bundle not in manifest.deleted
    }
    if base is not None and doubtful:  # one that only its files kept in `base` stays unless it lost some
        own = (one.file for one in base.own.files)
        lost = set(map(file_digest, [*differing(base.source.files, manifest.source.files), *own]))
        for one in base.deletions:
            if (
                one.name in doubtful
                and one.bundle not in base.deleted
                and lost.isdisjoint(doubtful[one.name])
            ):
                del doubtful[one.name]
    digests = set(map(file_digest, manifest.files)) if doubtful else set()
    kept = [
        one
        for one in manifest.deletions
        if one.name not in doubtful or not digests.isdisjoint(doubtful[one.name])
    ]
    return manifest if len(kept) == len(manifest.deletions) else replace(manifest, deletions=kept)


def warn_of_lapsed_deletions(before: Manifest, after: Manifest) -> None:
    """Warn if a file that held deleted series has changed, since they may be in the index again."""
    if not before.deletions or not differing(after.source.files, before.source.files):
        return
    held = {digest for one in before.deletions for group in one.groups for digest in group}
    gone = differing(before.source.files, after.source.files)
    if paths := sorted(file.path for file in gone if file_digest(file) in held):
        log.warning(
            "%s of the files from which series were deleted (such as %s) changed or went; any of those "
            "series that the source still has are in the index again",
            f"{len(paths):,}",
            paths[0],
        )
