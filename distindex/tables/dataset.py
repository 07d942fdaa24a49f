"""Row ranges of a dataset: the unit that is sent to a task."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.errors import BadFileError, InputError, LimitError
from distindex.store.objects import Store
from distindex.tables.files import SourceFile, StoredFile
from distindex.tables.formats import (
    TEXT_FORMATS,
    TITLES,
    FileSummary,
    Reader,
    detect_format,
    file_reader,
    named_format,
)
from distindex.tables.formats.memory import (
    ArrayReader,
    TableReader,
    array_or_table,
    array_reader,
    table_reader,
)
from distindex.tables.formats.options import ReadOptions, parse_options
from distindex.tables.lakes import as_snapshot, snapshot_in_folder
from distindex.tables.lakes.snapshot import LakeFileReader, LakeSnapshot
from distindex.tables.listing import TableFolderError, is_location, list_files
from distindex.tables.names import INDEX, MEMORY, align, among, find_columns, listed
from distindex.tables.partitions import check_partitions, partition_scalar, partition_types, partition_values
from distindex.tables.schemas import (
    LogicalType,
    cast,
    index_levels,
    is_list,
    is_number,
    logical_type,
    plain_schema,
    plain_type,
    range_index,
    unify,
)

#: Says which series are passed over, given their ids and, where each row is a series, their rows' numbers.
Omission = Callable[[pa.Array, np.ndarray | None], np.ndarray]


@dataclass(frozen=True, eq=False)
class Piece:
    """The rows ``start:stop`` of one file. It pickles small, or with just its own rows if in memory."""

    file: SourceFile
    start: int
    stop: int
    schema: pa.Schema = field(repr=False)
    reader: Reader = field(repr=False)
    stored: StoredFile | None = field(repr=False, default=None)
    format_title: str = field(repr=False, default="")
    omits: Omission | None = field(repr=False, default=None)  # only for those who read it as series

    @property
    def rows(self) -> int:
        return self.stop - self.start

    def batches(
        self, columns: Sequence[str] | None = None, *, as_stored: Collection[str] = ()
    ) -> Iterator[pa.RecordBatch]:
        """Stream the rows in the dataset's schema.

        Numeric columns named in `as_stored` keep this file's own type. After the last batch,
        SourceChangedError is raised if the file is no longer the one that was listed. Rows that cannot be
        decoded, or held in that schema, raise BadFileError.
        """
        wanted = self._select(columns)
        if self.stored is None:
            yield from self._conformed(wanted, set(as_stored))
            return
        try:
            with self.stored.explaining(self.format_title):
                yield from self._conformed(wanted, set(as_stored))
        except LimitError:
            raise
        except InputError as error:
            raise BadFileError(str(error), self.file.path) from None
        self.stored.check_unchanged()

    def read(self, columns: Sequence[str] | None = None) -> pa.Table:
        """Read the rows as one table in the dataset's schema."""
        return pa.Table.from_batches(self.batches(columns), self._select(columns))

    def _select(self, columns: Sequence[str] | None) -> pa.Schema:
        if columns is None:
            return self.schema
        names = find_columns([columns] if isinstance(columns, str) else list(columns), self.schema.names)
        return pa.schema([self.schema.field(name) for name in dict.fromkeys(names)])

    def _interpreted(self, wanted: pa.Schema) -> Iterator[tuple[dict[str, pa.Array], pa.RecordBatch]]:
        """Yield each batch with its columns as they are meant, under the dataset's names."""
        known, held = self.schema.names, dict(zip(wanted.names, wanted.types, strict=True))
        meanings: dict[str, LogicalType | None] | None = None
        row = self.start
        for batch in self.reader.batches(self.start, self.stop, wanted):
            present = dict(zip(align(batch.schema.names, known), batch.columns, strict=True))
            if meanings is None:
                fields = zip(present, batch.schema, strict=True)
                meanings = {name: logical_type(field, held[name]) for name, field in fields if name in held}
                index = range_index(batch.schema, self.file.rows)
            present |= {name: meaning.read(present[name]) for name, meaning in meanings.items() if meaning}
            if index is not None and (name := align([index.name], known)[0]) in held:
                present.setdefault(name, index.column(row, batch.num_rows))
            row += batch.num_rows
            yield present, batch

    def _conformed(self, wanted: pa.Schema, as_stored: set[str]) -> Iterator[pa.RecordBatch]:
        known, fields, names = self.schema.names, list(wanted), wanted.names
        values = partition_values(self.file.partition)
        folders = dict(zip(align(list(values), known), values.values(), strict=True))
        count = 0
        for present, batch in self._interpreted(wanted) if self.rows else ():
            arrays = []
            for name, target in zip(names, fields, strict=True):
                if (column := present.get(name)) is not None:
                    kind = plain_type(column.type) if name in as_stored else target.type
                    own = kind != target.type and (is_number(kind) or is_list(kind))
                    arrays.append(cast(column, target.with_type(kind) if own else target, self.file.path))
                elif name in folders:
                    arrays.append(pa.repeat(partition_scalar(folders[name], target), batch.num_rows))
                else:
                    arrays.append(pa.nulls(batch.num_rows, target.type))
            count += batch.num_rows
            yield pa.RecordBatch.from_arrays(arrays, names) if arrays else batch.select([])
        if count != self.rows:
            raise EOFError(f"it has {count} of the {self.rows} rows expected from row {self.start}")


# MERGED Opening any source as a list of files with one schema.


log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """A source's files and their common schema. Make one with `open_dataset`.

    Attributes
    ----------
    schema : pyarrow.Schema
        The files' columns, then the partition columns. Dictionaries are decoded.
    files : tuple of SourceFile
        Data in memory is one file.
    location : str, list of str or None
        What opens this source again from any folder; None for data in memory.
    partition_columns : tuple of str
        The columns named by hive folders, or that a table is partitioned by.
    notes : mapping of str to str
        For a text file's column that is mostly numbers but was read as text, the cell to blame.
    index_columns : tuple of str
        The columns that were a pandas index, from the outermost.
    snapshot : dict or None
        For a Delta or Iceberg table or an Arrow dataset, which state of it this is, as plain JSON.
    """

    schema: pa.Schema
    files: tuple[SourceFile, ...]
    location: str | list[str] | None
    _whole: Mapping[str, Piece]
    partition_columns: tuple[str, ...] = ()
    notes: Mapping[str, str] = field(default_factory=dict)
    index_columns: tuple[str, ...] = ()
    snapshot: dict[str, Any] | None = None

    def __repr__(self) -> str:
        return f"Dataset({self.location or MEMORY!r}, files={len(self.files)}, rows={self.rows})"

    @property
    def rows(self) -> int:
        return sum(file.rows for file in self.files)

    def column(self, name: str) -> str:
        """Return a column's real name, forgiving letter case, spaces and underscores."""
        return find_columns([name], self.schema.names)[0]

    def piece(self, path: str, start: int, stop: int) -> Piece:
        """Return the rows ``start:stop`` of the file with this path."""
        whole = self._whole.get(path)
        if whole is None or not 0 <= start <= stop <= whole.stop:
            raise InputError(f"the source has no rows {start}:{stop} in a file {path}")
        reader = whole.reader
        if isinstance(reader, ArrayReader | TableReader):
            reader = reader.part(start, stop)
        return replace(whole, start=int(start), stop=int(stop), reader=reader)

    def whole_files(self) -> list[Piece]:
        return [replace(self._whole[file.path], file=file) for file in self.files]

    def of_pieces(self, pieces: Sequence[Piece]) -> Dataset:
        """Return a dataset like this one, whose files are these pieces, each a whole one."""
        whole = {piece.file.path: piece for piece in pieces}
        return replace(self, files=tuple(piece.file for piece in pieces), _whole=whole)

    def pieces(self, max_rows: int | None = None) -> list[Piece]:
        """Cut every file that has rows into near-equal pieces of at most `max_rows`."""
        if max_rows is not None and max_rows < 1:
            raise InputError(f"max_rows must be at least 1, not {max_rows}")
        pieces = []
        for file in self.files:
            parts = -(-file.rows // (max_rows or file.rows or 1))
            for part in range(parts):
                pieces.append(
                    self.piece(file.path, file.rows * part // parts, file.rows * (part + 1) // parts)
                )
        return pieces


def open_dataset(
    data: Any,
    *,
    storage_options: Mapping[str, Any] | None = None,
    read_options: Mapping[str, Any] | None = None,
    text: Sequence[str] = (),
    known: Iterable[SourceFile] = (),
    like: pa.Schema | None = None,
    exclude: Any = None,
    leave_out: Collection[str] = (),
    set_aside: SetAside | None = None,
    required: Collection[str] = (),
) -> Dataset:
    """List a source and work out its schema.

    Parameters
    ----------
    data : path, pattern, URI, list of those, Arrow table, frame or NumPy array
        Or a Delta table, an Iceberg table or an Arrow dataset.
    storage_options : mapping, optional
        Passed to fsspec.
    read_options : mapping, optional
        Settles an ambiguous text file: ``encoding``, ``delimiter``, ``decimal``, ``date_format``,
        ``header``, ``names``, ``skip``, ``footer``, ``missing``, ``text``, ``format``,
        ``length``, ``ragged``.
    text : sequence of str
        Columns that identify things. In a text file such a column is integer if that changes no
        cell, and otherwise text exactly as written. A column called ``id`` always is one.
    known : iterable of SourceFile
        Files seen before. With `like`, which stands in for their schemas, unchanged ones are not opened.
    like : pyarrow.Schema, optional
        An earlier `Dataset.schema`. Its scalar types are kept, and a value that does not fit is an
        error when it is read. Lists widen, and series values are always read at their own precision.
    exclude : path or URI, optional
        A folder whose objects are ignored.
    leave_out : collection of str
        The paths, as in `SourceFile`, of files to ignore.
    set_aside : callable, optional
        If given, a file that is damaged, of no known format, or of types that do not fit the others is no
        error. It is left out, and this is called with its path and the reason. No file may be left.
    required : collection of str
        With `set_aside`, the columns that a file must have.

    Examples
    --------
    >>> open_dataset(pa.table({"ID": [1, 2]})).column("id")
    'ID'
    """
    options = parse_options(read_options, text)
    if isinstance(data, Dataset):
        return data
    data = as_snapshot(data, storage_options)
    if is_location(data):
        try:
            location, listing = list_files(data, storage_options, options, exclude)
        except TableFolderError as found:
            data = snapshot_in_folder(Store(data, storage_options), found.format_name)
    if isinstance(data, LakeSnapshot):
        schema = _table_schema(data, like)
        return _from_table(data, schema, _lake_pieces(data, schema, known, leave_out, set_aside))
    if not is_location(data):
        return _in_memory(array_or_table(data), options, like)
    if like is not None:
        options = replace(options, earlier=tuple(like.names))
    listing = [stored for stored in listing if stored.path not in leave_out]
    described = _open_files(listing, options, () if like is None else known, like, set_aside)
    if set_aside is not None:
        described = _compatible_files(described, like, required, set_aside)
    return _from_files(location, described, like)


def _in_memory(data: np.ndarray | pa.Table, options: ReadOptions, like: pa.Schema | None) -> Dataset:
    reader: ArrayReader | TableReader
    if isinstance(data, np.ndarray):
        reader = array_reader(data)
        own, levels = reader.describe().schema, []
    else:
        own = plain_schema(data.schema, data.num_rows, "the table", like, options.text)
        levels = index_levels(data.schema)
        reader = table_reader(data, own)
    file = SourceFile(MEMORY, data.nbytes, "", "", reader.describe().rows)
    schema = pa.schema(unify([(MEMORY, own)], like).items())
    whole = {MEMORY: Piece(file, 0, file.rows, schema, reader)}
    return Dataset(schema, (file,), None, whole, index_columns=_present(levels, schema))


def _table_schema(table: LakeSnapshot, like: pa.Schema | None) -> pa.Schema:
    fields = sorted(table.schema, key=lambda field: field.name in table.partition_columns)
    own = plain_schema(pa.schema(fields), 0, table.store.uri, like)
    return pa.schema(unify([(table.store.uri, own)], like).items())


def _from_table(table: LakeSnapshot, schema: pa.Schema, pieces: list[Piece]) -> Dataset:
    whole = {piece.file.path: piece for piece in pieces}
    if len(whole) < len(pieces):
        raise InputError(f"the table {table.store.uri} lists one of its files twice")
    files = tuple(piece.file for piece in pieces)
    partition_columns = tuple(align(table.partition_columns, schema.names))
    return Dataset(schema, files, table.store.uri, whole, partition_columns, snapshot=table.record)


def _present(levels: list[str], schema: pa.Schema) -> tuple[str, ...]:
    """Spell an index's levels as the schema does. Text has no metadata, but an unnamed index shows."""
    names = schema.names
    found = [name for name in align(levels, names) if name in names]
    return tuple(found or among(names, [INDEX])[:1])


def _from_files(location: str | list[str], described: list[_OpenedFile], like: pa.Schema | None) -> Dataset:
    pieces = [one.piece for one in described]
    files = tuple(piece.file for piece in pieces)
    # Writers give an empty file's columns whatever type comes to hand.
    telling = [piece for piece in pieces if piece.rows] or pieces[:1]
    kinds = unify(((piece.file.path, piece.schema) for piece in telling), like)
    folders = partition_types((file.partition for file in files), kinds)
    schema = pa.schema((kinds | folders).items())
    if like is not None:
        check_partitions({file.partition for file in files}, schema)
    notes = {
        align([name], schema.names)[0]: note
        for one in reversed(described)
        for name, note in one.notes.items()
    }
    levels = max((one.index_levels for one in described), key=len, default=[])
    whole = {piece.file.path: replace(piece, schema=schema) for piece in pieces}
    return Dataset(schema, files, location, whole, tuple(folders), notes, _present(levels, schema))


def read_table(
    data: Any,
    *,
    columns: Sequence[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    read_options: Mapping[str, Any] | None = None,
    text: Sequence[str] = (),
) -> pa.Table:
    """Read a whole source, or some of its `columns`.

    `data`, `storage_options`, `read_options` and `text` are as for `open_dataset`.

    Examples
    --------
    >>> read_table(pa.table({"ID": [1, 2], "x": [3, 4]}), columns=["id"]).column_names
    ['ID']
    """
    dataset = open_dataset(data, storage_options=storage_options, read_options=read_options, text=text)
    if not dataset.files:
        names = dataset.schema.names
        return dataset.schema.empty_table().select(find_columns(names if columns is None else columns, names))
    pieces = dataset.pieces() or [dataset.piece(dataset.files[0].path, 0, 0)]
    if len(pieces) == 1:
        table = pieces[0].read(columns)
    else:
        with ThreadPoolExecutor(8) as pool:
            table = pa.concat_tables(list(pool.map(lambda piece: piece.read(columns), pieces)))
    for name in dataset.notes.keys() & set(table.column_names):
        log.warning("the column %r is read as text: %s", name, dataset.notes[name])
    return table


# MERGED Opening each file of a source for its schema and size, and finding those that do not fit the rest.


#: Takes the path of a file that is left out, and the reason.
SetAside = Callable[[str, str], None]

_KEPT_TEXT_BYTES = 128 << 20
_NO_COLUMNS = pa.schema([])


@dataclass(frozen=True)
class _OpenedFile:
    """A whole file in its own schema, which has no columns if the file was known and so was not opened."""

    piece: Piece
    notes: dict[str, str]
    index_levels: list[str]


def _open_files(
    listing: Sequence[StoredFile],
    options: ReadOptions,
    known: Iterable[SourceFile],
    like: pa.Schema | None,
    set_aside: SetAside | None,
) -> list[_OpenedFile]:
    rows_of = {(file.path, file.size, file.tag): file.rows for file in known}
    # Text has no footer and is parsed whole to be described, so a little of it is kept for the read.
    texts = [
        stored for stored in listing if (options.format or named_format(stored.path) or "csv") in TEXT_FORMATS
    ]
    keep_text = sum(stored.size for stored in texts) <= _KEPT_TEXT_BYTES
    shared: dict[pa.Schema, pa.Schema] = {}

    def describe(stored: StoredFile) -> _OpenedFile:
        name = detect_format(stored, options)
        reader = file_reader(stored, name, options, keep_text)
        if (rows := rows_of.get((stored.path, stored.size, stored.tag))) is not None:
            found, schema = FileSummary(_NO_COLUMNS, rows), _NO_COLUMNS
        else:
            with stored.explaining(TITLES[name]):
                found = reader.describe()
            schema = plain_schema(found.schema, found.rows, stored.path, like, options.text)
        file = SourceFile(stored.path, stored.size, stored.tag, stored.partition, found.rows)
        piece = Piece(file, 0, file.rows, shared.setdefault(schema, schema), reader, stored, TITLES[name])
        return _OpenedFile(piece, dict(found.notes), index_levels(found.schema))

    def attempt(stored: StoredFile) -> _OpenedFile | InputError:
        try:
            return describe(stored)
        except InputError as error:
            if set_aside is None:
                raise
            return error

    if len(listing) < 2:
        results = list(map(attempt, listing))
    else:
        with ThreadPoolExecutor(32 if keep_text and not listing[0].is_local else 2) as pool:
            results = list(pool.map(attempt, listing))
    for stored, result in zip(listing, results, strict=True):
        if set_aside is not None and isinstance(result, InputError):
            set_aside(stored.path, str(result))
    return [result for result in results if isinstance(result, _OpenedFile)]


def _compatible_files(
    described: list[_OpenedFile], like: pa.Schema | None, required: Collection[str], set_aside: SetAside
) -> list[_OpenedFile]:
    """Leave out the files whose columns do not go with `like`, or else with those of most files."""
    opened = [one.piece for one in described if one.piece.rows and len(one.piece.schema)]
    counts = Counter(piece.schema for piece in opened)
    accepted: dict[pa.Schema, str] = {}
    faults = {}
    for piece in sorted(opened, key=lambda piece: -counts[piece.schema]):
        try:
            _check_required(piece, required)
            if like is not None:
                _check_folders(piece, like)
            if piece.schema not in accepted:
                unify(
                    [*((path, schema) for schema, path in accepted.items()), (piece.file.path, piece.schema)],
                    like,
                )
                accepted[piece.schema] = piece.file.path
        except InputError as error:
            faults[piece.file.path] = str(error)
    for path in sorted(faults):
        set_aside(path, faults[path])
    return [one for one in described if one.piece.file.path not in faults]


def _check_required(piece: Piece, required: Collection[str]) -> None:
    own = [*piece.schema.names, *partition_values(piece.file.partition)]
    present = set(align(own, list(required)))
    if lacking := [name for name in required if name not in present]:
        raise InputError(f"{piece.file.path} lacks the column(s) {listed(lacking)}; it has {listed(own)}")


def _check_folders(piece: Piece, like: pa.Schema) -> None:
    kinds = dict(zip(like.names, like.types, strict=True))
    partitions = [piece.file.partition]
    check_partitions(partitions, pa.schema((kinds | partition_types(partitions, kinds)).items()))


# MERGED A snapshot's files as pieces. Only a file whose rows its table does not count is opened.


def _lake_pieces(
    snapshot: LakeSnapshot,
    schema: pa.Schema,
    known: Iterable[SourceFile],
    leave_out: Collection[str],
    set_aside: SetAside | None,
) -> list[Piece]:
    rows_of = {(file.path, file.size, file.tag): file.rows for file in known}

    def whole(reader: LakeFileReader) -> Piece | None:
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
