"""Keeping deleted series out of whatever is built from the source again."""

import json
import logging
import secrets
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from distindex.index.format.bundles import load_tombstones, read_object, rows_bytes
from distindex.index.format.entries import Deletion, OwnFile, StoredObject
from distindex.index.format.id_filters import id_hashes
from distindex.index.format.manifest import Manifest
from distindex.locks import cached_property
from distindex.store.checksums import decoding, hex_checksum
from distindex.store.objects import Store
from distindex.tables import Dataset, Piece, SourceFile
from distindex.tables.formats import FileSummary, rebatch

log = logging.getLogger(__name__)

#: The rows in each of a copy's objects but the last.
OBJECT_ROWS = 1 << 20


def with_own_files(store: Store, own: Iterable[OwnFile], dataset: Dataset) -> Dataset:
    pieces = [own_piece(store, one, dataset.schema) for one in own]
    return dataset.of_pieces([*dataset.whole_files(), *pieces]) if pieces else dataset


def own_piece(store: Store, own: OwnFile, schema: pa.Schema) -> Piece:
    return Piece(own.file, 0, own.file.rows, schema, _OwnReader(store, own))


@dataclass(frozen=True)
class _OwnReader:
    store: Store
    own: OwnFile

    def _table(self, number: int) -> pa.Table:
        name = f"readings-{number}.arrow"
        data = read_object(self.store, self.own, name)
        with decoding(self.store.url(f"shards/{self.own.name}/{name}")):
            table = pa.ipc.open_file(pa.py_buffer(data)).read_all()
            table.validate(full=True)
        return table

    def describe(self) -> FileSummary:
        return FileSummary(self._table(0).schema, self.own.file.rows)

    def batches(self, start: int, stop: int, wanted: pa.Schema) -> Iterator[pa.RecordBatch]:
        for number in range(start // OBJECT_ROWS, -(-stop // OBJECT_ROWS)):
            first = number * OBJECT_ROWS
            yield from rebatch(self._table(number)[max(start - first, 0) : stop - first])


def write_own_file(store: Store, prefix: str, tables: Iterable[pa.Table], file: SourceFile) -> OwnFile:
    """Store some rows, to be known as `file` with their count."""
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


def read_tables(piece: Piece, columns: list[str], as_stored: Iterable[str]) -> Iterator[pa.Table]:
    return (pa.Table.from_batches([batch]) for batch in piece.batches(columns, as_stored=set(as_stored)))


def without_deleted(store: Store, deletions: Iterable[Deletion], dataset: Dataset) -> Dataset:
    """The dataset, whose pieces pass over the series that are deleted."""
    found = deletion_filters(store, deletions, dataset.files)
    if not found:
        return dataset
    return dataset.of_pieces([replace(one, omits=found.get(one.file.path)) for one in dataset.whole_files()])


@dataclass(frozen=True)
class DeletionFilter:
    """One file's `Omission`. The keys are read by the task that reads the file."""

    store: Store
    groups: list[tuple[Deletion, int]]

    @cached_property
    def _keys(self) -> np.ndarray:
        found = []
        for deletion, group in self.groups:
            dead = load_tombstones(self.store, deletion)
            found.append(dead.keys[dead.groups == group])
        return np.unique(np.concatenate(found))

    def __call__(self, ids: pa.Array, rows: np.ndarray | None) -> np.ndarray:
        keys = id_hashes(ids) if rows is None else rows.astype(np.uint64)
        named = self._keys[self._keys.searchsorted(keys).clip(max=len(self._keys) - 1)] == keys
        return np.asarray(named)


def deletion_filters(
    store: Store, deletions: Iterable[Deletion], files: Iterable[SourceFile]
) -> dict[str, DeletionFilter]:
    """By path, for those of the files that held a deleted series."""
    groups = defaultdict(list)
    for deletion in deletions:
        bare = replace(deletion, labels=[], groups=[])  # each piece is sent to a task with this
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
    """What a deletion knows a file by. It changes when the file does."""
    return hex_checksum(json.dumps([file.path, file.size, file.tag]).encode())


def prune_deletions(manifest: Manifest) -> Manifest:
    """Without the deletions that concern neither a bundle nor a file that it has."""
    if not manifest.deletions:
        return manifest
    digests = set(map(file_digest, manifest.files))
    kept = [
        one
        for one in manifest.deletions
        if one.bundle in manifest.deleted or any(not digests.isdisjoint(group) for group in one.groups)
    ]
    return manifest if len(kept) == len(manifest.deletions) else replace(manifest, deletions=kept)


def warn_of_lapsed_deletions(before: Manifest, after: Manifest) -> None:
    """Warn if series that were deleted may have come back with a changed file."""
    if not before.deletions or set(after.source.files) <= set(before.source.files):
        return
    held = {digest for one in before.deletions for group in one.groups for digest in group}
    gone = set(before.source.files) - set(after.source.files)
    if paths := sorted(file.path for file in gone if file_digest(file) in held):
        log.warning(
            "%s of the files from which series were deleted (such as %s) changed or went; any of those "
            "series that the source still has are in the index again",
            f"{len(paths):,}",
            paths[0],
        )
