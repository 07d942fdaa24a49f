"""Open any source as a `Dataset`: a list of files with one schema, read by row ranges.

`open_dataset` lists the files, reads each one's schema and row count, and unifies the schemas. A `Piece` is a
row range of one file, and is what a task is sent. Reading it gives Arrow batches in the unified schema.
"""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from contextvars import Context, copy_context
from dataclasses import dataclass, field, replace
from itertools import repeat
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from distindex.errors import BadFileError, InputError, LimitError
from distindex.store.objects import Store
from distindex.tables.files import SourceFile, StoredFile
from distindex.tables.formats import (
    FORMATS,
    UNSUPPORTED,
    FileFormat,
    FileSummary,
    Reader,
    named_format,
    suffix,
)
from distindex.tables.formats.memory import (
    ArrayReader,
    TableReader,
    array_or_table,
    series_shape,
    table_reader,
)
from distindex.tables.formats.options import ReadOptions, option_hint, parse_options
from distindex.tables.lakes import as_snapshot, snapshot_in_folder
from distindex.tables.lakes.snapshot import LakeFileReader, LakeSnapshot
from distindex.tables.listing import Listing, TableFolderError, is_location, list_files
from distindex.tables.names import INDEX, MEMORY, align, among, find_columns, listed
from distindex.tables.partitions import check_partitions, partition_scalar, partition_types, partition_values
from distindex.tables.schemas import (
    LogicalType,
    cast,
    column_types,
    index_levels,
    is_list,
    is_number,
    logical_type,
    plain_schema,
    plain_type,
    range_index,
    unify,
)

T = TypeVar("T")

#: Returns a mask of the series to skip, given their ids and, if each row is a series, their row numbers.
Omission = Callable[[pa.Array, np.ndarray | None], np.ndarray]
log = logging.getLogger(__name__)
#: Called with the path of a bad file that is skipped, and the reason.
SetAside = Callable[[str, str], None]
#: Yields ``function(*arguments)`` for each tuple, from tasks, as `Engine.map` does.
RunTasks = Callable[[Callable[..., Any], Iterable[tuple[Any, ...]]], Iterable[Any]]
_KEPT_TEXT_BYTES = 128 << 20
#: A task reads the footers of this many Parquet files. Fewer in all are read without a task.
TASK_FOOTERS = 128
_NO_COLUMNS = pa.schema([])


@dataclass(frozen=True, eq=False)
class Piece:
    """The rows ``start:stop`` of one file. It pickles small, or with only its own rows if they are in memory.

    `schema` is the dataset's. `stored` and `format` are None for data in memory. `omits` names series that
    `read_series` skips; it does not affect `batches` or `read`.
    """

    file: SourceFile
    start: int
    stop: int
    schema: pa.Schema = field(repr=False)
    reader: Reader = field(repr=False)
    stored: StoredFile | None = field(repr=False, default=None)
    format: FileFormat | None = field(repr=False, default=None)
    omits: Omission | None = field(repr=False, default=None)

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
        if self.stored is None or self.format is None:
            yield from self._cast_batches(wanted, set(as_stored))
            return
        try:
            with self.stored.explaining(self.format.title):
                yield from self._cast_batches(wanted, set(as_stored))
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

    def _logical_columns(self, wanted: pa.Schema) -> Iterator[tuple[dict[str, pa.Array], pa.RecordBatch]]:
        """Yield each stored batch with its columns by the dataset's names, in their logical types."""
        known, held = self.schema.names, column_types(wanted)
        logical_types: dict[str, LogicalType | None] | None = None
        row = self.start
        # An index records a text file's rows, and an earlier release may have found fewer in it.
        beyond = self.format is not None and self.format.is_text and self.stop == self.file.rows
        for batch in self.reader.batches(self.start, self.stop + beyond, wanted):
            if row + batch.num_rows > self.stop:
                raise InputError(
                    f"{self.file.path} has more than the {self.stop:,} rows that were found in it when it "
                    "was indexed; build the index again with mode 'overwrite'"
                )
            present = dict(zip(align(batch.schema.names, known), batch.columns, strict=True))
            if logical_types is None:
                fields = zip(present, batch.schema, strict=True)
                logical_types = {
                    name: logical_type(field, held[name]) for name, field in fields if name in held
                }
                index = range_index(batch.schema, self.file.rows)
            present |= {
                name: logical.read(present[name]) for name, logical in logical_types.items() if logical
            }
            if index is not None and (name := align([index.name], known)[0]) in held:
                present.setdefault(name, index.column(row, batch.num_rows))
            row += batch.num_rows
            yield present, batch

    def _cast_batches(self, wanted: pa.Schema, as_stored: set[str]) -> Iterator[pa.RecordBatch]:
        """Yield batches in the `wanted` schema. A column that the file lacks is its partition's, or null."""
        known, fields, names = self.schema.names, list(wanted), wanted.names
        values = partition_values(self.file.partition)
        folders = dict(zip(align(list(values), known), values.values(), strict=True))
        count = 0
        for present, batch in self._logical_columns(wanted) if self.rows else ():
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
        """Return a piece for each whole file, empty files included."""
        return [replace(self._whole[file.path], file=file) for file in self.files]

    def of_pieces(self, pieces: Sequence[Piece]) -> Dataset:
        """Return this dataset with other files, given as pieces that each cover a whole file."""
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
    by_number: bool = True,
    run_tasks: RunTasks | None = None,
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
    by_number : bool
        Whether a folder's ``part-9`` comes before its ``part-11``. If not, files are in order of name.
    run_tasks : callable, optional
        If given, the footers of many Parquet files are read through it, and not by this process.

    Examples
    --------
    >>> open_dataset(pa.table({"ID": [1, 2]})).column("id")
    'ID'
    """
    options = parse_options(read_options, text)
    if isinstance(data, Dataset):
        return data
    data = as_snapshot(data, storage_options)
    location: str | list[str]
    partitions: Collection[str] = ()
    if isinstance(data, Listing):
        location, listing, partitions = data.location, data.files, data.partitions
    elif is_location(data):
        try:
            location, listing = list_files(data, storage_options, options, exclude, by_number)
        except TableFolderError as found:
            data = snapshot_in_folder(Store(data, storage_options), found.format_name)
    known_rows = {(file.path, file.size, file.tag): file.rows for file in known}
    if isinstance(data, LakeSnapshot):
        return _from_lake(data, known_rows, like, leave_out, set_aside)
    if not (is_location(data) or isinstance(data, Listing)):
        return _from_memory(array_or_table(data), options, like)
    if like is not None:
        options = replace(options, earlier=tuple(like.names))
    listing = [stored for stored in listing if stored.path not in leave_out]
    return _from_files(
        location, listing, options, known_rows, like, required, set_aside, partitions, run_tasks
    )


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


def _from_memory(data: np.ndarray | pa.Table, options: ReadOptions, like: pa.Schema | None) -> Dataset:
    reader: ArrayReader | TableReader
    if isinstance(data, np.ndarray):
        reader = ArrayReader(data.reshape(series_shape(data.shape, data.dtype, "the array")))
        own, levels = reader.describe().schema, []
    else:
        own = plain_schema(data.schema, data.num_rows, "the table", like, options.text)
        levels = index_levels(data.schema)
        reader = table_reader(data, own)
    file = SourceFile(MEMORY, data.nbytes, "", "", reader.describe().rows)
    schema = pa.schema(unify([(MEMORY, own)], like).items())
    whole = {MEMORY: Piece(file, 0, file.rows, schema, reader)}
    return Dataset(schema, (file,), None, whole, index_columns=_index_columns(levels, schema))


def _from_lake(
    table: LakeSnapshot,
    known_rows: Mapping[tuple[str, int, str], int],
    like: pa.Schema | None,
    leave_out: Collection[str],
    set_aside: SetAside | None,
) -> Dataset:
    """Make the dataset of a table's snapshot. A file is opened only if the table lacks its row count."""
    uri, parquet = table.store.uri, FORMATS["parquet"]
    fields = sorted(table.schema, key=lambda field: field.name in table.partition_columns)
    schema = pa.schema(unify([(uri, plain_schema(pa.schema(fields), 0, uri, like))], like).items())

    def open_file(reader: LakeFileReader) -> Piece:
        stored = reader.stored
        if (rows := known_rows.get((stored.path, stored.size, stored.tag))) is None:
            with stored.explaining(parquet.title):
                rows = reader.describe().rows
        return Piece(stored.record(rows), 0, rows, schema, reader, stored, parquet)

    readers = [reader for reader in table.files if reader.stored.path not in leave_out]
    threads = (
        1 if all(reader.written is not None for reader in readers) else 2 if table.store.is_local else 32
    )
    pieces = _open_each(open_file, readers, [reader.stored.path for reader in readers], threads, set_aside)
    whole = {piece.file.path: piece for piece in pieces}
    if len(whole) < len(pieces):
        raise InputError(f"the table {uri} lists one of its files twice")
    files = tuple(piece.file for piece in pieces)
    partition_columns = tuple(align(table.partition_columns, schema.names))
    return Dataset(schema, files, uri, whole, partition_columns, snapshot=table.record)


def _from_files(
    location: str | list[str],
    listing: Sequence[StoredFile],
    options: ReadOptions,
    known_rows: Mapping[tuple[str, int, str], int],
    like: pa.Schema | None,
    required: Collection[str],
    set_aside: SetAside | None,
    partitions: Collection[str],
    run_tasks: RunTasks | None,
) -> Dataset:
    """Make the dataset of some files. Given `like`, those in `known_rows` are not opened.

    `partitions` are those of the source's other files, if these are not all.
    """
    # A text file is parsed whole to get its schema. If there is little text, the tables are kept for reading.
    forced = FORMATS.get(options.format or "")
    texts = [stored for stored in listing if (forced or named_format(stored.path) or FORMATS["csv"]).is_text]
    keep_text = sum(stored.size for stored in texts) <= _KEPT_TEXT_BYTES
    interned: dict[pa.Schema, pa.Schema] = {}
    notes: dict[str, Mapping[str, str]] = {}  # by path, as are the levels of a pandas index
    levels: dict[str, list[str]] = {}

    unread = [one for one in listing if like is None or (one.path, one.size, one.tag) not in known_rows]
    footers = _footers(unread, options, run_tasks) if run_tasks else {}
    described: dict[int, tuple[pa.Schema, list[str]]] = {}  # by the identity of a footer that files share

    def open_file(stored: StoredFile) -> Piece:
        """Return a whole file in its own schema, which has no columns if the file is known."""
        format = forced or _detect_format(stored, options)
        reader = _make_reader(stored, format, options, keep_text)
        rows, schema = known_rows.get((stored.path, stored.size, stored.tag)), _NO_COLUMNS
        if footer := footers.get(stored.path):
            rows = footer.rows
            if id(footer) not in described:
                plain = plain_schema(footer.schema, rows, stored.path, like, options.text)
                described[id(footer)] = interned.setdefault(plain, plain), index_levels(footer.schema)
            schema, levels[stored.path] = described[id(footer)]
        elif rows is None or like is None:
            with stored.explaining(format.title):
                summary = reader.describe()
            rows = summary.rows
            schema = plain_schema(summary.schema, rows, stored.path, like, options.text)
            notes[stored.path], levels[stored.path] = summary.notes, index_levels(summary.schema)
            schema = interned.setdefault(schema, schema)
        return Piece(stored.record(rows), 0, rows, schema, reader, stored, format)

    threads = 1 if len(unread) - len(footers) < 2 else 32 if keep_text and not listing[0].is_local else 2
    pieces = _open_each(open_file, listing, [stored.path for stored in listing], threads, set_aside)
    if set_aside is not None:
        pieces = _compatible_files(pieces, like, required, set_aside)
    schema, folders = _common_schema(pieces, like, partitions)
    whole = {piece.file.path: replace(piece, schema=schema) for piece in pieces}
    first_notes = {
        align([name], schema.names)[0]: note
        for path in reversed(whole)
        for name, note in notes.get(path, {}).items()
    }
    index = _index_columns(max((levels.get(path, []) for path in whole), key=len, default=[]), schema)
    files = tuple(piece.file for piece in pieces)
    return Dataset(schema, files, location, whole, folders, first_notes, index)


def _footers(
    files: Sequence[StoredFile], options: ReadOptions, run_tasks: RunTasks
) -> dict[str, FileSummary]:
    """Describe the Parquet files among these in tasks, if they are many. A bad one is left out."""
    parquet = FORMATS["parquet"]
    wanted = [
        one for one in files if (FORMATS.get(options.format or "") or named_format(one.path)) is parquet
    ]
    if len(wanted) < TASK_FOOTERS:
        return {}
    calls = ((wanted[at : at + TASK_FOOTERS], options) for at in range(0, len(wanted), TASK_FOOTERS))
    return {path: footer for found in run_tasks(_read_footers, calls) for path, footer in found.items()}


def _read_footers(files: Sequence[StoredFile], options: ReadOptions) -> dict[str, FileSummary]:
    """A task: describe Parquet files, by path. Those that are alike share one summary."""
    parquet = FORMATS["parquet"]
    found = {}
    alike: dict[tuple[bytes, int], FileSummary] = {}

    def read(stored: StoredFile) -> None:
        with (
            suppress(InputError),
            stored.explaining(parquet.title),
        ):  # the caller opens it again, and says why
            footer = parquet.load_reader()(stored, parquet, options).describe()
            found[stored.path] = alike.setdefault(
                (footer.schema.serialize().to_pybytes(), footer.rows), footer
            )

    with ThreadPoolExecutor(1 if files[0].is_local else 16) as pool:
        list(pool.map(read, files))
    return found


def _detect_format(stored: StoredFile, options: ReadOptions) -> FileFormat:
    """Return a file's format by its extension, else by its first bytes, else as delimited text."""
    if format := named_format(stored.path):
        return format
    extension = suffix(stored.path)
    is_read_as_csv = options.skip is not None or "column_0" in options.earlier
    if extension in FORMATS and FORMATS[extension].named_only and not is_read_as_csv:
        return FORMATS[extension]
    if extension in UNSUPPORTED | {"json"}:
        raise InputError(
            f"{stored.path} is a .{extension} file, which cannot be read; "
            "save it as Parquet, Arrow IPC, CSV or .npy"
        )
    with stored.explaining("data"), stored.open() as handle:
        magic = handle.read(4)
    return next((format for format in FORMATS.values() if magic in format.magic), FORMATS["csv"])


def _make_reader(stored: StoredFile, format: FileFormat, options: ReadOptions, keep_text: bool) -> Reader:
    if options.length is not None and not format.takes_length:
        raise InputError(
            f"the read option length is for bare numbers, but {stored.path} is read as {format.title}; "
            f"leave it out, or also {option_hint('format=float32 or format=float64')}"
        )
    if not format.is_text:
        return format.load_reader()(stored, format, options)
    from distindex.tables.formats.text import TextReader  # imports pyarrow.compute, which is slow

    return TextReader(stored, format, options, keep_text)


def _open_each(
    open_file: Callable[[T], Piece],
    files: Sequence[T],
    paths: list[str],
    threads: int,
    set_aside: SetAside | None,
) -> list[Piece]:
    """Map `open_file` over files on a thread pool. With `set_aside`, bad files are reported and skipped."""

    def attempt(file: T) -> Piece | InputError:
        try:
            return open_file(file)
        except InputError as error:
            if set_aside is None:
                raise
            return error

    with ThreadPoolExecutor(threads) as pool:
        if threads > 1:  # The context carries remarks to the account of a build.
            results = list(pool.map(Context.run, (copy_context() for _ in files), repeat(attempt), files))
        else:
            results = list(map(attempt, files))
    for path, result in zip(paths, results, strict=True):
        if set_aside is not None and isinstance(result, InputError):
            set_aside(path, str(result))
    return [result for result in results if not isinstance(result, InputError)]


def _compatible_files(
    opened: list[Piece], like: pa.Schema | None, required: Collection[str], set_aside: SetAside
) -> list[Piece]:
    """Set aside the files whose columns do not fit `like`, or else the schema of most files."""
    pieces = [piece for piece in opened if piece.rows and len(piece.schema)]
    counts = Counter(piece.schema for piece in pieces)
    accepted: dict[pa.Schema, str] = {}
    faults = {}
    for piece in sorted(pieces, key=lambda piece: -counts[piece.schema]):
        try:
            _check_required(piece, required)
            if like is not None:
                _check_folders(piece, like)
            if piece.schema not in accepted:
                earlier = [(path, schema) for schema, path in accepted.items()]
                unify([*earlier, (piece.file.path, piece.schema)], like)
                accepted[piece.schema] = piece.file.path
        except InputError as error:
            faults[piece.file.path] = str(error)
    for path in sorted(faults):
        set_aside(path, faults[path])
    return [piece for piece in opened if piece.file.path not in faults]


def _check_required(piece: Piece, required: Collection[str]) -> None:
    own = [*piece.schema.names, *partition_values(piece.file.partition)]
    present = set(align(own, list(required)))
    if lacking := [name for name in required if name not in present]:
        raise InputError(f"{piece.file.path} lacks the column(s) {listed(lacking)}; it has {listed(own)}")


def _check_folders(piece: Piece, like: pa.Schema) -> None:
    kinds, partitions = column_types(like), [piece.file.partition]
    check_partitions(partitions, pa.schema((kinds | partition_types(partitions, kinds)).items()))


def _common_schema(
    pieces: list[Piece], like: pa.Schema | None, others: Collection[str]
) -> tuple[pa.Schema, tuple[str, ...]]:
    """Unify the files' schemas and add the partition columns. Also return the names of those."""
    # Writers give the columns of an empty file arbitrary types, so those do not count.
    nonempty = [piece for piece in pieces if piece.rows] or pieces[:1]
    kinds = unify(((piece.file.path, piece.schema) for piece in nonempty), like)
    partitions = dict.fromkeys([*others, *(piece.file.partition for piece in pieces)])
    folders = partition_types(partitions, kinds)
    schema = pa.schema((kinds | folders).items())
    if like is not None:
        check_partitions(partitions, schema)
    return schema, tuple(folders)


def _index_columns(levels: list[str], schema: pa.Schema) -> tuple[str, ...]:
    """Return a pandas index's levels as the schema spells them, or else a column called ``index``."""
    names = schema.names
    found = [name for name in align(levels, names) if name in names]
    return tuple(found or among(names, [INDEX])[:1])
