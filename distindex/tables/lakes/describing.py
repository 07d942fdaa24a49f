"""A snapshot's files as pieces. Only a file whose rows its table does not count is opened."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa

from distindex.errors import InputError
from distindex.tables.describing import SetAside
from distindex.tables.files import SourceFile
from distindex.tables.formats import TITLES
from distindex.tables.lakes.live import LiveReader
from distindex.tables.lakes.snapshot import Snapshot
from distindex.tables.pieces import Piece


def whole_files(
    snapshot: Snapshot,
    schema: pa.Schema,
    known: Iterable[SourceFile],
    leave_out: Collection[str],
    set_aside: SetAside | None,
) -> list[Piece]:
    rows_of = {(file.path, file.size, file.tag): file.rows for file in known}

    def whole(reader: LiveReader) -> Piece | None:
        stored = reader.stored
        try:
            if (rows := rows_of.get((stored.path, stored.size, stored.tag))) is None:
                with stored.explaining(TITLES["parquet"]):
                    rows = reader.describe().rows
        except InputError as error:
            if set_aside is None:
                raise
            set_aside(stored.path, str(error))
            return None
        file = SourceFile(stored.path, stored.size, stored.tag, stored.partition, rows)
        return Piece(file, 0, rows, schema, reader, stored, TITLES["parquet"])

    readers = [reader for reader in snapshot.files if reader.stored.path not in leave_out]
    with ThreadPoolExecutor(2 if snapshot.store.is_local else 32) as pool:
        each = pool.map if any(reader.written is None for reader in readers) else map
        return [piece for piece in each(whole, readers) if piece is not None]
