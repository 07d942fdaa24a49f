"""The rows of one Parquet file that its table still has, under the table's names."""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from distindex.errors import InputError, SourceChangedError
from distindex.store.checksums import hex_checksum
from distindex.tables.buffers import to_arrow
from distindex.tables.files import StoredFile
from distindex.tables.formats import file_reader
from distindex.tables.formats.reader import Description, Reader
from distindex.tables.lakes.columns import Column, field_id, matched, renamed
from distindex.tables.names import among
from distindex.tables.options import ReadOptions
from distindex.tables.schemas import cast, is_list, is_number


@dataclass(frozen=True)
class TableFile(StoredFile):
    """A file that a table names. A table never writes one again, so its tag comes from the table."""

    def check_unchanged(self) -> None:
        now = self.store.info(self.key)
        if now is None or now.size != self.size:
            what = "is not there" if now is None else f"has {now.size:,} bytes and not {self.size:,}"
            raise SourceChangedError(
                f"{self.store.url(self.key)}, a file of the table, {what}; if this snapshot was vacuumed "
                "or expired, run again on the latest"
            ) from None


@dataclass(frozen=True)
class DeadRows:
    """The deleted rows of a file, as a compressed bitmap: it travels with each piece."""

    count: int = 0
    _bits: bytes = field(default=b"", repr=False)

    @classmethod
    def at(cls, positions: np.ndarray) -> DeadRows:
        if not len(positions):
            return cls()
        mask = np.zeros(int(positions.max()) + 1, bool)
        mask[positions] = True
        return cls(int(mask.sum()), zlib.compress(np.packbits(mask).tobytes(), 1))

    def _bitmap(self) -> bytes:
        return zlib.decompress(self._bits) if self.count else b""

    def positions(self) -> np.ndarray:
        return np.flatnonzero(np.unpackbits(np.frombuffer(self._bitmap(), np.uint8)))

    def digest(self) -> str:
        return hex_checksum(self._bitmap())


@dataclass(frozen=True, eq=False)
class LiveReader:
    """Its rows are numbered as if the dead ones had never been written."""

    stored: StoredFile
    schema: pa.Schema = field(repr=False)  # the table's
    columns: tuple[Column, ...] = field(repr=False)  # in the schema's order
    constants: Mapping[str, pa.Scalar]  # the file's partition
    dead: DeadRows = field(default_factory=DeadRows)
    written: int | None = None  # its rows, dead or alive, if the table says

    def _parquet(self) -> Reader:
        return file_reader(self.stored, "parquet", ReadOptions(), keep_text=False)

    def describe(self) -> Description:
        written = self._parquet().describe().rows if self.written is None else self.written
        return Description(self.schema, written - self.dead.count)

    def stored_fields(self, stored: pa.Schema) -> dict[str, pa.Field]:
        """The file's field for each column of the table that is read from it."""
        if not any(column.stored_as for column in self.columns) and set(map(field_id, stored)) == {None}:
            raise InputError(f"{self.stored.path} has no field ids, and its table has no name mapping")
        pairs = zip(matched(stored, self.columns), stored, strict=True)
        return {own.name: field for own, field in pairs if own and own.name not in self.constants}

    def batches(self, start: int, stop: int, wanted: pa.Schema) -> Iterator[pa.RecordBatch]:
        parquet = self._parquet()
        footer = parquet.describe()
        if self.written not in (None, footer.rows):
            raise InputError(f"{self.stored.path} has {footer.rows} rows, but its table says {self.written}")
        fields = self.stored_fields(footer.schema)
        names = among(self.schema.names, wanted.names)
        columns = {column.name: column for column in self.columns}
        dead = self.dead.positions()
        # The i-th dead row has dead[i] - i live rows before it.
        skipped = np.searchsorted(dead - np.arange(len(dead)), [start, stop - 1], "right")
        at, end = start + int(skipped[0]), stop + int(skipped[1])
        for batch in parquet.batches(at, end, pa.schema(fields[name] for name in names if name in fields)):
            rows = batch.num_rows
            gone = dead[np.searchsorted(dead, at) : np.searchsorted(dead, at + rows)] - at
            at += rows
            if len(gone) == rows:
                continue
            if len(gone) and batch.num_columns:
                batch = batch.take(to_arrow(np.delete(np.arange(rows), gone)))
            rows -= len(gone)
            arrays = [self._column(columns[name], fields.get(name), batch, rows) for name in names]
            yield pa.RecordBatch.from_arrays(arrays or [pa.nulls(rows)], names or [""]).select(names)

    def _column(self, column: Column, stored: pa.Field | None, batch: pa.RecordBatch, rows: int) -> pa.Array:
        target = self.schema.field(column.name)
        if stored is None:
            value = self.constants.get(column.name, column.default)
            return pa.nulls(rows, target.type) if value is None else pa.repeat(value, rows)
        array = batch.column(stored.name)
        if _holds_numbers(array.type) and _holds_numbers(target.type):  # series keep their own precision
            return array
        if column.parts:
            array = array.view(renamed(stored.type, column))
        return cast(array, target, self.stored.path)


def _holds_numbers(kind: pa.DataType) -> bool:
    return is_number(kind.value_type if is_list(kind) else kind)
