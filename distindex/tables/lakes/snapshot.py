"""One version of a Delta or Iceberg table, in terms that do not depend on its format.

A `LakeSnapshot` lists the table's live Parquet files. `LakeFileReader` reads one as the table defines it:
without deleted rows, with renamed columns under their present names, and with partition values and defaults
filled in.
"""

from __future__ import annotations

import dataclasses
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.arrays import to_arrow
from distindex.errors import DistindexError, InputError, SourceChangedError, StoreError
from distindex.store.checksums import hex_checksum
from distindex.store.failures import scrub
from distindex.store.objects import Store
from distindex.tables.files import Commits, SourceFile, StoredFile
from distindex.tables.formats import FORMATS, FileSummary, Reader
from distindex.tables.formats.options import ReadOptions
from distindex.tables.names import among, listed
from distindex.tables.partitions import partition_text
from distindex.tables.schemas import cast, is_list, is_number


class UnknownSnapshotError(InputError):
    """A table's latest snapshot cannot be found from what the index recorded of it."""


@dataclass(frozen=True)
class LakeColumn:
    """A table's column, or a field of a nested one, with the means to find it in a data file.

    It is matched by field `id` if both it and the file have one, and otherwise by a name in `stored_as`.
    """

    name: str
    stored_as: tuple[str, ...]
    id: int | None = None
    parts: tuple[LakeColumn, ...] = ()  # a struct's fields, a list's item, or a map's key and value
    default: pa.Scalar | None = None  # its value in the files that were written before it was added


@dataclass(frozen=True)
class DeletionVector:
    """The deleted rows of one file, as a bitmap that is compressed because each task is sent it."""

    count: int = 0
    _bits: bytes = dataclasses.field(default=b"", repr=False)

    @classmethod
    def at(cls, *parts: np.ndarray) -> DeletionVector:
        positions = np.concatenate([np.empty(0, np.int64), *parts])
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


@dataclass(eq=False, repr=False)
class LakeSnapshot:
    """A table's live files, oldest first. `record` is JSON, free of secrets, that finds the table again."""

    store: Store
    schema: pa.Schema
    columns: tuple[LakeColumn, ...]
    partition_columns: Sequence[str]
    record: dict[str, Any]
    files: list[LakeFileReader] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        self.schema = pa.schema((one.name, normalized_type(one.type)) for one in self.schema)
        # A filter cannot be compared with the folder name of bytes, so such a partition is a plain column.
        self.partition_columns = [
            name for name in self.partition_columns if _can_be_folder_name(self.schema.field(name).type)
        ]
        pairs = zip(self.columns, self.schema.types, strict=True)
        identities = {column.name: _column_identity(column, kind) for column, kind in pairs}
        if ids := {name: key for name, key in identities.items() if key != name}:
            self.record = self.record | {"column_ids": ids}

    def path_of(self, uri: str) -> str:
        """Return a file's `SourceFile.path`: relative to the table if it lies in that, else its URI."""
        return uri.removeprefix(self.store.url().rstrip("/") + "/")

    def add(
        self,
        uri: str,
        size: int,
        origin: Sequence[Any],
        constants: Mapping[str, pa.Scalar],
        dead: DeletionVector,
        written: int | None,
        commits: Commits | None = None,
        logged: str = "",
    ) -> None:
        """Add a live file. `origin` distinguishes it from any other that had the same name and size."""
        store, key = self.store, self.path_of(uri)
        if key == uri:
            store, key = Store(uri, store.options), ""
        tag = hex_checksum(repr([*origin, dead.digest()]).encode())
        partition = partition_text({name: constants[name] for name in self.partition_columns})
        stored = _LakeFile(store, key, key or uri, size, tag, partition, commits, logged)
        self.files.append(LakeFileReader(stored, self.schema, self.columns, constants, dead, written))


class LakeChanges(NamedTuple):
    """How a table's latest snapshot differs from an indexed one, as the commits between them tell."""

    new: LakeSnapshot  # with only the files that were added, or whose deleted rows may have changed
    gone: set[str]  # the paths of the indexed files that were removed, or that `new` has again
    select: Callable[[Sequence[SourceFile]], LakeSnapshot]  # gives the latest with only these live files


#: Returns the indexed files that have any of these paths.
FindIndexed = Callable[[Iterable[str]], list[SourceFile]]


def _can_be_folder_name(kind: pa.DataType) -> bool:
    kinds = pa.types
    is_bytes = kinds.is_binary(kind) or kinds.is_large_binary(kind) or kinds.is_fixed_size_binary(kind)
    return not (is_bytes or kinds.is_time(kind) or isinstance(kind, pa.BaseExtensionType))


@dataclass(frozen=True)
class _LakeFile(StoredFile):
    """A table's data file. Tables never rewrite a file, so the tag comes from the log and only size is
    checked.
    """

    def check_unchanged(self) -> None:
        now = self.store.info(self.key)
        if now is None or now.size != self.size:
            what = "is not there" if now is None else f"has {now.size:,} bytes and not {self.size:,}"
            raise SourceChangedError(
                f"{self.store.url(self.key)}, a file of the table, {what}; if this snapshot was vacuumed "
                "or expired, run again on the latest"
            ) from None


@dataclass(frozen=True, eq=False)
class LakeFileReader:
    """Reads the live rows of one data file. They are numbered as if the deleted ones had never existed."""

    stored: StoredFile
    schema: pa.Schema = dataclasses.field(repr=False)  # the table's
    columns: tuple[LakeColumn, ...] = dataclasses.field(repr=False)  # in the schema's order
    constants: Mapping[str, pa.Scalar]  # the file's partition values
    dead: DeletionVector
    written: int | None  # its rows, including deleted ones, if the table records that

    def _parquet(self) -> Reader:
        parquet = FORMATS["parquet"]
        return parquet.load_reader()(self.stored, parquet, ReadOptions())

    def describe(self) -> FileSummary:
        written = self._parquet().describe().rows if self.written is None else self.written
        return FileSummary(self.schema, written - self.dead.count)

    def stored_fields(self, stored: pa.Schema) -> dict[str, pa.Field]:
        """Return the file's field for each column of the table that is read from the file."""
        if not any(column.stored_as for column in self.columns) and set(map(field_id, stored)) == {None}:
            raise InputError(f"{self.stored.path} has no field ids, and its table has no name mapping")
        pairs = zip(_match_fields(stored, self.columns), stored, strict=True)
        return {own.name: field for own, field in pairs if own and own.name not in self.constants}

    def read_whole(self, every_column: bool) -> pa.Table:
        """Read all live rows in exactly the table's types. With `every_column`, none may be absent."""
        with self.stored.explaining(FORMATS["parquet"].title):
            footer = self._parquet().describe()
            held = {*self.stored_fields(footer.schema), *self.constants}
            if every_column and (lacking := [name for name in self.schema.names if name not in held]):
                raise InputError(f"{self.stored.path} lacks the column(s) {listed(lacking)}")
            batches = self.batches(0, footer.rows - self.dead.count, self.schema)
            return pa.Table.from_batches([batch.cast(self.schema) for batch in batches], self.schema)

    def batches(self, start: int, stop: int, wanted: pa.Schema) -> Iterator[pa.RecordBatch]:
        parquet = self._parquet()
        footer = parquet.describe()
        if self.written not in (None, footer.rows):
            raise InputError(f"{self.stored.path} has {footer.rows} rows, but its table says {self.written}")
        fields = self.stored_fields(footer.schema)
        names = among(self.schema.names, wanted.names)
        columns = {column.name: column for column in self.columns}
        dead = self.dead.positions()
        # The i-th deleted row has dead[i] - i live rows before it.
        skipped = np.searchsorted(dead - np.arange(len(dead)), [start, stop - 1], "right")
        at, end = start + int(skipped[0]), stop + int(skipped[1])
        for batch in parquet.batches(at, end, pa.schema(fields[name] for name in names if name in fields)):
            rows = batch.num_rows
            deleted = dead[np.searchsorted(dead, at) : np.searchsorted(dead, at + rows)] - at
            at += rows
            if len(deleted) == rows:
                continue
            if len(deleted) and batch.num_columns:
                batch = batch.take(to_arrow(np.delete(np.arange(rows), deleted)))
            rows -= len(deleted)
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


def _match_fields(fields: Iterable[pa.Field], columns: Sequence[LakeColumn]) -> list[LakeColumn | None]:
    """Return the table's column for each field of a file; None for one that the table has dropped."""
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
    """Return a stored type with the fields of its structs renamed as the table now calls them."""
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
    """Return a key for a column that changes only if existing files must be read differently for it."""
    inner = [
        _column_identity(own, part.type) for own, part in zip(column.parts, child_fields(kind), strict=True)
    ]
    own = column.stored_as[0] if column.id is None else str(column.id)
    if pa.types.is_struct(kind):
        return (
            f"{own}<{','.join(f'{part.name}:{one}' for part, one in zip(column.parts, inner, strict=True))}>"
        )
    return own + "".join(one for one in inner if "<" in one)


def normalized_type(kind: pa.DataType) -> pa.DataType:
    """Return a type without field metadata, and with the list types that reading Parquet gives."""
    parts = [pa.field(part.name, normalized_type(part.type)) for part in child_fields(kind)]
    if pa.types.is_map(kind):
        return pa.map_(parts[0].type, parts[1].type)
    if is_list(kind):
        return pa.list_(parts[0].type, getattr(kind, "list_size", -1))
    return _with_children(kind, parts)


def field_id(field: pa.Field) -> int | None:
    number = (field.metadata or {}).get(b"PARQUET:field_id")
    return None if number is None else int(number)


def child_fields(kind: pa.DataType) -> list[pa.Field]:
    """Return a struct's fields, a list's item, or a map's key and value."""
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


@contextmanager
def library_errors(what: str, options: Mapping[str, Any]) -> Iterator[None]:
    """Re-raise a library's failure as our error, on one line and without the secrets in `options`."""
    try:
        yield
    except (DistindexError, MemoryError):
        raise
    except Exception as error:
        reason = scrub(str(error) or type(error).__name__, options)
        kind = StoreError if isinstance(error, OSError) else InputError
        raise kind(f"cannot read {what}: {reason:.400}") from None
