"""Opening any source as a list of files with one schema."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any

import pyarrow as pa

from distindex.errors import InputError
from distindex.tables.files import SourceFile, StoredFile
from distindex.tables.formats import TEXT_FORMATS, TITLES, detect_format, file_reader, named_format
from distindex.tables.formats.memory import MEMORY, ArrayReader, TableReader, memory_reader
from distindex.tables.formats.reader import Description
from distindex.tables.listing import is_location, list_files
from distindex.tables.names import align, find_columns
from distindex.tables.options import ReadOptions, parse_options
from distindex.tables.partitions import check_partitions, partition_types
from distindex.tables.pieces import Piece
from distindex.tables.schemas import plain_schema, unify

log = logging.getLogger(__name__)

_KEPT_TEXT_BYTES = 128 << 20
_NO_COLUMNS = pa.schema([])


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
        The columns named by hive folders.
    notes : mapping of str to str
        For a text file's column that is mostly numbers but was read as text, the cell to blame.
    """

    schema: pa.Schema
    files: tuple[SourceFile, ...]
    location: str | list[str] | None
    _whole: Mapping[str, Piece]
    partition_columns: tuple[str, ...] = ()
    notes: Mapping[str, str] = field(default_factory=dict)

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
) -> Dataset:
    """List a source and work out its schema.

    Parameters
    ----------
    data : path, pattern, URI, list of those, Arrow table, frame or NumPy array
    storage_options : mapping, optional
        Passed to fsspec.
    read_options : mapping, optional
        Settles an ambiguous text file: ``encoding``, ``delimiter``, ``decimal``, ``date_format``,
        ``header``, ``names``, ``skip``, ``footer``, ``missing``, ``text``, ``format``.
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

    Examples
    --------
    >>> open_dataset(pa.table({"ID": [1, 2]})).column("id")
    'ID'
    """
    options = parse_options(read_options, text)
    if isinstance(data, Dataset):
        return data
    if is_location(data):
        location, stored = list_files(data, storage_options, options, exclude)
        return _open_files(location, stored, options, () if like is None else known, like)
    reader = memory_reader(data)
    found = reader.describe()
    nbytes = reader.array.nbytes if isinstance(reader, ArrayReader) else reader.table.nbytes
    file = SourceFile(MEMORY, nbytes, "", "", found.rows)
    schema = pa.schema(unify([(MEMORY, found.schema)], like).items())
    return Dataset(schema, (file,), None, {MEMORY: Piece(file, 0, file.rows, schema, reader)})


def _open_files(
    location: str | list[str],
    listing: Sequence[StoredFile],
    options: ReadOptions,
    known: Iterable[SourceFile],
    like: pa.Schema | None,
) -> Dataset:
    rows_of = {(file.path, file.size, file.tag): file.rows for file in known}
    # Text has no footer and is parsed whole to be described, so a little of it is kept for the read.
    text_bytes = sum(
        s.size for s in listing if (options.format or named_format(s.path) or "csv") in TEXT_FORMATS
    )
    keep_text = text_bytes <= _KEPT_TEXT_BYTES
    shared: dict[pa.Schema, pa.Schema] = {}

    def describe(stored: StoredFile) -> tuple[Piece, Description]:
        name = detect_format(stored, options)
        reader = file_reader(stored, name, options, keep_text)
        if (rows := rows_of.get((stored.path, stored.size, stored.tag))) is not None:
            found = Description(_NO_COLUMNS, rows)
        else:
            with stored.explaining(TITLES[name]):
                found = reader.describe()
            schema = plain_schema(found.schema, stored.path)
            found = replace(found, schema=shared.setdefault(schema, schema))
        file = SourceFile(stored.path, stored.size, stored.tag, stored.partition, found.rows)
        return Piece(file, 0, file.rows, found.schema, reader, stored, TITLES[name]), found

    if len(listing) == 1:
        described = [describe(listing[0])]
    else:
        with ThreadPoolExecutor(32 if keep_text and not listing[0].is_local else 2) as pool:
            described = list(pool.map(describe, listing))
    files = tuple(piece.file for piece, _ in described)
    # Writers give an empty file's columns whatever type comes to hand.
    telling = [piece for piece, _ in described if piece.rows] or [described[0][0]]
    kinds = unify(((piece.file.path, piece.schema) for piece in telling), like)
    folders = partition_types((file.partition for file in files), kinds)
    schema = pa.schema((kinds | folders).items())
    if like is not None:
        check_partitions({file.partition for file in files}, schema)
    notes = {
        align([name], schema.names)[0]: note
        for _, found in reversed(described)
        for name, note in found.notes.items()
    }
    whole = {piece.file.path: replace(piece, schema=schema) for piece, _ in described}
    return Dataset(schema, files, location, whole, tuple(folders), notes)


def read_table(
    data: Any,
    *,
    columns: Sequence[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    read_options: Mapping[str, Any] | None = None,
    text: Sequence[str] = (),
) -> pa.Table:
    """Read a whole source, or some of its columns. The options are those of `open_dataset`.

    Examples
    --------
    >>> read_table(pa.table({"ID": [1, 2], "x": [3, 4]}), columns=["id"]).column_names
    ['ID']
    """
    dataset = open_dataset(data, storage_options=storage_options, read_options=read_options, text=text)
    pieces = dataset.pieces() or [dataset.piece(dataset.files[0].path, 0, 0)]
    if len(pieces) == 1:
        table = pieces[0].read(columns)
    else:
        with ThreadPoolExecutor(8) as pool:
            table = pa.concat_tables(list(pool.map(lambda piece: piece.read(columns), pieces)))
    for name in dataset.notes.keys() & set(table.column_names):
        log.warning("the column %r is read as text: %s", name, dataset.notes[name])
    return table
