"""What every format provides."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Protocol

import pyarrow as pa

from distindex.errors import InputError
from distindex.tables.files import StoredFile
from distindex.tables.formats.options import ReadOptions, option_hint

BATCH_BYTES = 4 << 20


@dataclass(frozen=True)
class FileSummary:
    """A file's schema and size. `notes` says why a column that is mostly numbers is text."""

    schema: pa.Schema
    rows: int
    notes: Mapping[str, str] = field(default_factory=dict)


class Reader(Protocol):
    """Reads one file. Picklable, and holds nothing open between calls."""

    def describe(self) -> FileSummary: ...

    def batches(self, start: int, stop: int, wanted: pa.Schema) -> Iterator[pa.RecordBatch]:
        """Yield a row range with at least those wanted columns that the file has, as stored."""
        ...


def batch_rows(nbytes: int, rows: int) -> int:
    """Choose how many rows make a batch, given that `rows` of them take `nbytes`."""
    return max(1, min(1 << 18, BATCH_BYTES * rows // max(nbytes, 1)))


def rebatch(table: pa.Table) -> Iterator[pa.RecordBatch]:
    """Cut a table into batches without copying it."""
    yield from table.to_batches(max_chunksize=batch_rows(table.nbytes, table.num_rows))


Description = FileSummary  # forwarded shared


# MERGED One reader for each file format, chosen by the file's name or else its first bytes.


TITLES = {
    "parquet": "Parquet",
    "arrow": "Arrow IPC",
    "npy": "a .npy file",
    "csv": "delimited text",
    "ucr": "a UCR file",
    "ts": "a .ts file",
    "arff": "an ARFF file",
    "tsf": "a .tsf file",
    **{name: f"bare {name} values" for name in ("float32", "float64")},
    **{name: f"a .{name} file" for name in ("fvecs", "ivecs", "bvecs")},
}
TEXT_FORMATS = ("csv", "ucr", "ts", "arff", "tsf")
# Archives ship these beside other copies of the same data, so a folder's listing does not take them.
_WHEN_NAMED = ("arff", "tsf", "fvecs", "ivecs", "bvecs")
UNSUPPORTED = frozenset(
    {"avro", "h5", "hdf5", "jsonl", "mat", "npz", "ods", "orc", "pkl", "xls", "xlsx", "zip"}
)
_COMPRESSIONS = ("gz", "gzip", "bz2", "zst")
_SUFFIXES = {
    **dict.fromkeys(("parquet", "parq", "pq", "pqt"), "parquet"),
    **dict.fromkeys(("arrow", "arrows", "feather", "ipc"), "arrow"),
    **dict.fromkeys(("csv", "tsv", "tab"), "csv"),
    "npy": "npy",
    "ts": "ts",
}
_MAGIC = {b"PAR1": "parquet", b"PARE": "parquet", b"ARRO": "arrow", b"\xff" * 4: "arrow", b"\x93NUM": "npy"}


def suffix(path: str) -> str:
    """Return a name's extension in lower case, looking through a compression's."""
    parts = path.rpartition("/")[2].lower().split(".")[1:]
    if parts and parts[-1] in _COMPRESSIONS:
        parts.pop()
    return parts[-1] if parts else ""


def named_format(path: str) -> str | None:
    return _SUFFIXES.get(suffix(path))


def detect_format(stored: StoredFile, options: ReadOptions) -> str:
    if found := options.format or named_format(stored.path):
        return found
    if suffix(stored.path) in _WHEN_NAMED and options.skip is None and not _was_plain_text(options):
        return suffix(stored.path)
    if suffix(stored.path) in UNSUPPORTED | {"json"}:
        raise InputError(
            f"{stored.path} is a .{suffix(stored.path)} file, which cannot be read; "
            "save it as Parquet, Arrow IPC, CSV or .npy"
        )
    with stored.explaining("data"), stored.open() as handle:
        return _MAGIC.get(handle.read(4), "csv")


def _was_plain_text(options: ReadOptions) -> bool:
    return "column_0" in options.earlier


def file_reader(stored: StoredFile, name: str, options: ReadOptions, keep_text: bool) -> Reader:
    """Make the reader of a format, importing only what that format needs."""
    if options.length is not None and name in ("parquet", "npy", "arrow", *TEXT_FORMATS):
        raise InputError(
            f"the read option length is for bare numbers, but {stored.path} is read as {TITLES[name]}; "
            f"leave it out, or also {option_hint('format=float32 or format=float64')}"
        )
    if name == "parquet":
        from distindex.tables.formats.parquet import ParquetReader

        return ParquetReader(stored)
    if name == "npy":
        from distindex.tables.formats.binary import NpyReader

        return NpyReader(stored)
    if name == "arrow":
        from distindex.tables.formats.binary import IpcReader

        return IpcReader(stored)
    if name not in TEXT_FORMATS:
        from distindex.tables.formats.binary import RawReader

        return RawReader(stored, name, options.length)
    from distindex.tables.formats.text import TextReader

    return TextReader(stored, name, options, keep_text)
