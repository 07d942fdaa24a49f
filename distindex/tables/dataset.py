"""Opening any source as a list of files with one schema."""

from __future__ import annotations

import logging
from collections.abc import Collection, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.errors import InputError
from distindex.store.objects import Store
from distindex.tables.describing import Described, SetAside, describe_files, fitting_files
from distindex.tables.files import SourceFile
from distindex.tables.formats.memory import (
    ArrayReader,
    TableReader,
    array_or_table,
    array_reader,
    table_reader,
)
from distindex.tables.lakes.describing import whole_files
from distindex.tables.lakes.finding import in_folder, resolved
from distindex.tables.lakes.snapshot import Snapshot
from distindex.tables.listing import TableFolderError, is_location, list_files
from distindex.tables.names import INDEX, MEMORY, align, among, find_columns
from distindex.tables.options import ReadOptions, parse_options
from distindex.tables.partitions import check_partitions, partition_types
from distindex.tables.pieces import Piece
from distindex.tables.schemas import unify
from distindex.tables.stored_schemas import index_levels, plain_schema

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
    data = resolved(data, storage_options)
    if is_location(data):
        try:
            location, listing = list_files(data, storage_options, options, exclude)
        except TableFolderError as found:
            data = in_folder(Store(data, storage_options), found.format_name)
    if isinstance(data, Snapshot):
        schema = _table_schema(data, like)
        return _from_table(data, schema, whole_files(data, schema, known, leave_out, set_aside))
    if not is_location(data):
        return _in_memory(array_or_table(data), options, like)
    if like is not None:
        options = replace(options, earlier=tuple(like.names))
    listing = [stored for stored in listing if stored.path not in leave_out]
    described = describe_files(listing, options, () if like is None else known, like, set_aside)
    if set_aside is not None:
        described = fitting_files(described, like, required, set_aside)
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


def _table_schema(table: Snapshot, like: pa.Schema | None) -> pa.Schema:
    fields = sorted(table.schema, key=lambda field: field.name in table.partition_columns)
    own = plain_schema(pa.schema(fields), 0, table.store.uri, like)
    return pa.schema(unify([(table.store.uri, own)], like).items())


def _from_table(table: Snapshot, schema: pa.Schema, pieces: list[Piece]) -> Dataset:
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


def _from_files(location: str | list[str], described: list[Described], like: pa.Schema | None) -> Dataset:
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
