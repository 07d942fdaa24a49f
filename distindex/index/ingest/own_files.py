"""The index's own copy of readings that have no source, where signals are stored in parts.

A part's bundle depends on its neighbours in time, so such readings must be read again when those change.
Their copy is one more file of the source to whatever plans and builds.
"""

import secrets
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import pyarrow as pa

from distindex.index.format.damage import decoding
from distindex.index.format.entries import OwnFile, Stored
from distindex.index.format.reading import read_object
from distindex.index.format.rows import rows_bytes
from distindex.store.checksums import hex_checksum
from distindex.store.objects import Store
from distindex.tables import Dataset, Piece, SourceFile
from distindex.tables.formats.reader import Description, rebatch

#: The rows in each of a copy's objects but the last.
OBJECT_ROWS = 1 << 20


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

    def describe(self) -> Description:
        return Description(self._table(0).schema, self.own.file.rows)

    def batches(self, start: int, stop: int, wanted: pa.Schema) -> Iterator[pa.RecordBatch]:
        for number in range(start // OBJECT_ROWS, -(-stop // OBJECT_ROWS)):
            first = number * OBJECT_ROWS
            yield from rebatch(self._table(number)[max(start - first, 0) : stop - first])


def write_own(store: Store, prefix: str, tables: Iterable[pa.Table], file: SourceFile) -> OwnFile:
    """Store some rows, to be known as `file` with their count."""
    name = f"{prefix}-{secrets.token_hex(8)}"
    objects: dict[str, Stored] = {}
    rows = 0

    def put(table: pa.Table) -> None:
        data = rows_bytes(table)
        store.write(f"shards/{name}/readings-{len(objects)}.arrow", data)
        objects[f"readings-{len(objects)}.arrow"] = Stored(len(data), hex_checksum(data))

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


def tables_of(piece: Piece, columns: list[str], as_stored: Iterable[str]) -> Iterator[pa.Table]:
    return (pa.Table.from_batches([batch]) for batch in piece.batches(columns, as_stored=set(as_stored)))


def own_piece(store: Store, own: OwnFile, schema: pa.Schema) -> Piece:
    return Piece(own.file, 0, own.file.rows, schema, _OwnReader(store, own))


def with_own_files(store: Store, own: Iterable[OwnFile], dataset: Dataset) -> Dataset:
    pieces = [own_piece(store, one, dataset.schema) for one in own]
    return dataset.of_pieces([*dataset.whole_files(), *pieces]) if pieces else dataset
