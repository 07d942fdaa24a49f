"""The file formats that can be read, and the interface of their readers.

To add a format, write its reader in this package and give it a line in `FORMATS`. The listing of folders,
the read option ``format`` and the messages all follow that table.

- A binary format's reader is a subclass of `FileReader` with the two methods of `Reader`. `IpcReader` in
  ``binary.py`` is the shortest.
- A text format's reader is a function from the file's UTF-8 bytes to a table, such as `read_tsf` in
  ``archives.py``. `TextReader` decompresses, decodes and cuts batches for it.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from importlib import import_module
from typing import TYPE_CHECKING, Any, Protocol

import pyarrow as pa

if TYPE_CHECKING:
    from distindex.tables.files import StoredFile
    from distindex.tables.formats.options import ReadOptions

BATCH_BYTES = 4 << 20
#: Extensions of data that cannot be read. They get a clear error, where an unknown one is tried as text.
UNSUPPORTED = frozenset(
    {"avro", "h5", "hdf5", "jsonl", "mat", "npz", "ods", "orc", "pkl", "xls", "xlsx", "zip"}
)
_COMPRESSION_SUFFIXES = ("gz", "gzip", "bz2", "zst")


@dataclass(frozen=True)
class FileFormat:
    """How files of one format are recognised and read.

    Attributes
    ----------
    name : str
        The value of the read option ``format``.
    title : str
        Ends the message "this file is not ...".
    reader : str
        ``module.name`` in this package. It is imported on first use, since some take long to import.
    suffixes : tuple of str
        The extensions of the files that are taken from a folder.
    magic : tuple of bytes
        The first four bytes, which identify a file that has no known extension.
    named_only : bool
        A file whose extension is `name` is read if the user names it, but is not taken from a folder.
        Public archives ship such files beside other copies of the same data.
    is_text : bool
        `reader` is a function that parses text.
    takes_length : bool
        The read option ``length`` applies.
    """

    name: str
    title: str
    reader: str
    suffixes: tuple[str, ...] = ()
    magic: tuple[bytes, ...] = ()
    named_only: bool = False
    is_text: bool = False
    takes_length: bool = False

    def load_reader(self) -> Any:
        module, name = self.reader.split(".")
        return getattr(import_module(f"{__name__}.{module}"), name)


FORMATS = {
    entry.name: entry
    for entry in (
        FileFormat(
            "parquet",
            "Parquet",
            "parquet.ParquetReader",
            ("parquet", "parq", "pq", "pqt"),
            (b"PAR1", b"PARE"),
        ),
        FileFormat(
            "arrow",
            "Arrow IPC",
            "binary.IpcReader",
            ("arrow", "arrows", "feather", "ipc"),
            (b"ARRO", b"\xff" * 4),
        ),
        FileFormat("npy", "a .npy file", "binary.NpyReader", ("npy",), (b"\x93NUM",)),
        FileFormat("csv", "delimited text", "delimited.read_delimited", ("csv", "tsv", "tab"), is_text=True),
        FileFormat("ucr", "a UCR file", "delimited.read_ucr", is_text=True),
        FileFormat("ts", "a .ts file", "archives.read_ts", ("ts",), is_text=True),
        FileFormat("arff", "an ARFF file", "archives.read_arff", named_only=True, is_text=True),
        FileFormat("tsf", "a .tsf file", "archives.read_tsf", named_only=True, is_text=True),
        FileFormat("float32", "bare float32 values", "binary.RawReader", takes_length=True),
        FileFormat("float64", "bare float64 values", "binary.RawReader", takes_length=True),
        FileFormat("fvecs", "a .fvecs file", "binary.RawReader", named_only=True, takes_length=True),
        FileFormat("ivecs", "a .ivecs file", "binary.RawReader", named_only=True, takes_length=True),
        FileFormat("bvecs", "a .bvecs file", "binary.RawReader", named_only=True, takes_length=True),
    )
}


def suffix(path: str) -> str:
    """Return a file's extension in lower case, ignoring that of a compression: ``csv`` for a.CSV.gz."""
    parts = path.rpartition("/")[2].lower().split(".")[1:]
    if parts and parts[-1] in _COMPRESSION_SUFFIXES:
        parts.pop()
    return parts[-1] if parts else ""


def named_format(path: str) -> FileFormat | None:
    """Return the format that has this file's extension among its `suffixes`."""
    extension = suffix(path)
    return next((entry for entry in FORMATS.values() if extension in entry.suffixes), None)


@dataclass(frozen=True)
class FileSummary:
    """A file's schema and row count. `notes` says, by column, why one that is mostly numbers is text."""

    schema: pa.Schema
    rows: int
    notes: Mapping[str, str] = field(default_factory=dict)


class Reader(Protocol):
    """Reads one file, or one array or table in memory. It is picklable, and keeps no file open."""

    def describe(self) -> FileSummary:
        """Return the stored schema and the row count, reading as little as the format allows."""
        ...

    def batches(self, start: int, stop: int, wanted: pa.Schema) -> Iterator[pa.RecordBatch]:
        """Yield the rows ``start:stop`` in their stored types, with at least the `wanted` columns here."""
        ...


@dataclass(frozen=True, eq=False)
class FileReader:
    """What the reader of any format is made with. A subclass adds the methods of `Reader`."""

    stored: StoredFile
    format: FileFormat
    options: ReadOptions


def batch_rows(nbytes: int, rows: int) -> int:
    """Return how many rows make a batch of about `BATCH_BYTES`, given that `rows` of them take `nbytes`."""
    return max(1, min(1 << 18, BATCH_BYTES * rows // max(nbytes, 1)))


def rebatch(table: pa.Table) -> Iterator[pa.RecordBatch]:
    """Cut a table into batches without copying it."""
    yield from table.to_batches(max_chunksize=batch_rows(table.nbytes, table.num_rows))
