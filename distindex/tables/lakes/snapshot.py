"""A table's columns, and finding them in a file that was written under other names."""

from __future__ import annotations

import dataclasses
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.errors import DistindexError, InputError, SourceChangedError, StoreError
from distindex.store.checksums import hex_checksum
from distindex.store.failures import scrub
from distindex.store.objects import Store
from distindex.tables.buffers import to_arrow
from distindex.tables.files import StoredFile
from distindex.tables.formats import FileSummary, Reader, file_reader
from distindex.tables.formats.options import ReadOptions
from distindex.tables.names import among
from distindex.tables.partitions import partition_text
from distindex.tables.schemas import cast, is_list, is_number


@dataclass(frozen=True)
class LakeColumn:
    """A column, or a part of a nested one. It is found by `id` if both it and the file have one."""

    name: str
    stored_as: tuple[str, ...]
    id: int | None = None
    parts: tuple[LakeColumn, ...] = ()  # a struct's fields, a list's item, or a map's key and value
    default: pa.Scalar | None = None  # its value in the files that were written before it was added


def field_id(field: pa.Field) -> int | None:
    number = (field.metadata or {}).get(b"PARQUET:field_id")
    return None if number is None else int(number)


def child_fields(kind: pa.DataType) -> list[pa.Field]:
    if pa.types.is_map(kind):
        return [kind.key_field, kind.item_field]
    if is_list(kind):
        return [kind.value_field]
    return list(kind) if pa.types.is_struct(kind) else []


def _with_children(kind: pa.DataType, parts: Sequence[pa.Field]) -> pa.DataType:
    if pa.types.is_map(kind):
        return pa.map_(*parts)
    if pa.types.is_large_list(kind):
        return pa.large_list(parts[0])
    if is_list(kind):
        return pa.list_(parts[0], getattr(kind, "list_size", -1))
    return pa.struct(parts) if pa.types.is_struct(kind) else kind


def normalized_type(kind: pa.DataType) -> pa.DataType:
    """A type without its library's notes, and with the lists that a Parquet file of it would give."""
    parts = [pa.field(part.name, normalized_type(part.type)) for part in child_fields(kind)]
    if pa.types.is_map(kind):
        return pa.map_(parts[0].type, parts[1].type)
    if is_list(kind):
        return pa.list_(parts[0].type, getattr(kind, "list_size", -1))
    return _with_children(kind, parts)


def _match_fields(fields: Iterable[pa.Field], columns: Sequence[LakeColumn]) -> list[LakeColumn | None]:
    """The column that each of a file's fields holds; None for one that the table has dropped."""
    by_id = {column.id: column for column in columns if column.id is not None}
    by_name = {name: column for column in columns for name in column.stored_as}
    found = []
    fields = list(fields)
    names = {field.name for field in fields}
    any_case = {name.lower(): column for name, column in by_name.items() if name not in names}
    for field in fields:
        if by_id and (number := field_id(field)) is not None:
            found.append(by_id.get(number))
        else:
            found.append(by_name.get(field.name) or any_case.get(field.name.lower()))
    return found


def _with_table_names(kind: pa.DataType, column: LakeColumn) -> pa.DataType:
    """A stored type with the table's names for the fields of its structs."""
    parts = child_fields(kind)
    if pa.types.is_struct(kind):
        parts = [
            part.with_name(f"\0dropped {at}")
            if own is None
            else part.with_name(own.name).with_type(_with_table_names(part.type, own))
            for at, (part, own) in enumerate(zip(parts, _match_fields(parts, column.parts), strict=True))
        ]
    elif len(parts) == len(column.parts):
        parts = [
            part.with_type(_with_table_names(part.type, own))
            for part, own in zip(parts, column.parts, strict=True)
        ]
    return _with_children(kind, parts)


def _column_identity(column: LakeColumn, kind: pa.DataType) -> str:
    """What stays the same for as long as the column means the same in the files that are there."""
    inner = [
        _column_identity(own, part.type) for own, part in zip(column.parts, child_fields(kind), strict=True)
    ]
    own = column.stored_as[0] if column.id is None else str(column.id)
    if pa.types.is_struct(kind):
        return (
            f"{own}<{','.join(f'{part.name}:{one}' for part, one in zip(column.parts, inner, strict=True))}>"
        )
    return own + "".join(one for one in inner if "<" in one)


# MERGED The rows of one Parquet file that its table still has, under the table's names.


@dataclass(frozen=True)
class _LakeFile(StoredFile):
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
class DeletionVector:
    """The deleted rows of a file, as a compressed bitmap: it travels with each piece."""

    count: int = 0
    _bits: bytes = dataclasses.field(default=b"", repr=False)

    @classmethod
    def at(cls, positions: np.ndarray) -> DeletionVector:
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
class LakeFileReader:
    """Its rows are numbered as if the dead ones had never been written."""

    stored: StoredFile
    schema: pa.Schema = dataclasses.field(repr=False)  # the table's
    columns: tuple[LakeColumn, ...] = dataclasses.field(repr=False)  # in the schema's order
    constants: Mapping[str, pa.Scalar]  # the file's partition
    dead: DeletionVector = dataclasses.field(default_factory=DeletionVector)
    written: int | None = None  # its rows, dead or alive, if the table says

    def _parquet(self) -> Reader:
        return file_reader(self.stored, "parquet", ReadOptions(), keep_text=False)

    def describe(self) -> FileSummary:
        written = self._parquet().describe().rows if self.written is None else self.written
        return FileSummary(self.schema, written - self.dead.count)

    def stored_fields(self, stored: pa.Schema) -> dict[str, pa.Field]:
        """The file's field for each column of the table that is read from it."""
        if not any(column.stored_as for column in self.columns) and set(map(field_id, stored)) == {None}:
            raise InputError(f"{self.stored.path} has no field ids, and its table has no name mapping")
        pairs = zip(_match_fields(stored, self.columns), stored, strict=True)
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

    def _column(
        self, column: LakeColumn, stored: pa.Field | None, batch: pa.RecordBatch, rows: int
    ) -> pa.Array:
        target = self.schema.field(column.name)
        if stored is None:
            value = self.constants.get(column.name, column.default)
            return pa.nulls(rows, target.type) if value is None else pa.repeat(value, rows)
        array = batch.column(stored.name)
        if _holds_numbers(array.type) and _holds_numbers(target.type):  # series keep their own precision
            return array
        if column.parts:
            array = array.view(_with_table_names(stored.type, column))
        return cast(array, target, self.stored.path)


def _holds_numbers(kind: pa.DataType) -> bool:
    return is_number(kind.value_type if is_list(kind) else kind)


LiveReader = LakeFileReader  # forwarded shared


# MERGED One state of a table, in terms that are the same for every format.


class UnknownSnapshotError(InputError):
    """What a table holds now cannot be found out from what was recorded of it."""


@dataclass(eq=False, repr=False)
class LakeSnapshot:
    """A table's live files, from the oldest. `record`, plain JSON with no secret, finds it again."""

    store: Store
    schema: pa.Schema
    columns: tuple[LakeColumn, ...]
    partition_columns: Sequence[str]
    record: dict[str, Any]
    files: list[LakeFileReader] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        self.schema = pa.schema((one.name, normalized_type(one.type)) for one in self.schema)
        # Bytes have no text that a filter could be held against, so such a partition is an ordinary column.
        self.partition_columns = [
            name for name in self.partition_columns if _has_text(self.schema.field(name).type)
        ]
        pairs = zip(self.columns, self.schema.types, strict=True)
        known_by = {column.name: _column_identity(column, kind) for column, kind in pairs}
        if ids := {name: key for name, key in known_by.items() if key != name}:
            self.record = self.record | {"column_ids": ids}

    def add(
        self,
        uri: str,
        size: int,
        origin: Sequence[Any],
        constants: Mapping[str, pa.Scalar],
        dead: DeletionVector,
        written: int | None,
    ) -> None:
        """Take in a live file. `origin` tells it from any other that had its name and size."""
        store, key = self.store, uri.removeprefix(self.store.url().rstrip("/") + "/")
        if key == uri:
            store, key = Store(uri, store.options), ""
        tag = hex_checksum(repr([*origin, dead.digest()]).encode())
        partition = partition_text({name: constants[name] for name in self.partition_columns})
        stored = _LakeFile(store, key, key or uri, size, tag, partition)
        self.files.append(LakeFileReader(stored, self.schema, self.columns, constants, dead, written))


def _has_text(kind: pa.DataType) -> bool:
    kinds = pa.types
    is_bytes = kinds.is_binary(kind) or kinds.is_large_binary(kind) or kinds.is_fixed_size_binary(kind)
    return not (is_bytes or kinds.is_time(kind) or isinstance(kind, pa.BaseExtensionType))


@contextmanager
def library_errors(what: str, options: Mapping[str, Any]) -> Iterator[None]:
    """Restate a library's failure, which may quote a secret and run to many lines."""
    try:
        yield
    except (DistindexError, MemoryError):
        raise
    except Exception as error:
        reason = " ".join(scrub(str(error) or type(error).__name__, options).split())
        kind = StoreError if isinstance(error, OSError) else InputError
        raise kind(f"cannot read {what}: {reason:.400}") from None


Snapshot = LakeSnapshot  # forwarded shared
