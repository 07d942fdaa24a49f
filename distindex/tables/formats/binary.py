"""Arrow IPC, as a file (Feather 2) or a stream."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import pyarrow as pa
from numpy.lib import format as npy

from distindex.errors import InputError
from distindex.tables.files import StoredFile
from distindex.tables.formats import FileSummary, batch_rows, rebatch
from distindex.tables.formats.memory import matrix_batch, matrix_schema, records_table, series_shape
from distindex.tables.formats.options import option_hint
from distindex.tables.literals import parse_literal
from distindex.tables.names import row_location


@dataclass(frozen=True)
class IpcReader:
    stored: StoredFile

    def describe(self) -> FileSummary:
        with self.stored.open_arrow() as handle:
            file = _open(handle)
            return FileSummary(file.schema, sum(batch.num_rows for batch in _batches(file)))

    def batches(self, start: int, stop: int, wanted: pa.Schema) -> Iterator[pa.RecordBatch]:
        with self.stored.open_arrow() as handle:
            at = 0
            for batch in _batches(_open(handle)):
                first, last = max(start - at, 0), min(stop - at, batch.num_rows)
                if first < last:
                    batch.validate(full=True)  # The format has no checksum, and offsets are trusted.
                    yield from rebatch(pa.Table.from_batches([batch.slice(first, last - first)]))
                at += batch.num_rows
                if at >= stop:
                    return


def _open(handle: Any) -> Any:
    is_file = handle.read(6) == b"ARROW1"
    handle.seek(0)
    return pa.ipc.open_file(handle) if is_file else pa.ipc.open_stream(handle)


def _batches(file: Any) -> Iterator[pa.RecordBatch]:
    if isinstance(file, pa.ipc.RecordBatchFileReader):
        return map(file.get_batch, range(file.num_record_batches))
    return iter(file)


# MERGED NumPy's ``.npy`` files, read by row range.


@dataclass(frozen=True)
class _NpyHeader:
    rows: int
    row_shape: tuple[int, ...]
    dtype: np.dtype
    by_column: bool
    offset: int

    @property
    def length(self) -> int:
        """The items in a row."""
        return math.prod(self.row_shape)


@dataclass(frozen=True)
class NpyReader:
    stored: StoredFile

    def describe(self) -> FileSummary:
        with self.stored.open() as handle:
            header = self._header(handle)
        if header.dtype.names:
            return FileSummary(records_table(np.empty(0, header.dtype)).schema, header.rows)
        return FileSummary(matrix_schema(header.row_shape, header.dtype), header.rows)

    def batches(self, start: int, stop: int, wanted: pa.Schema) -> Iterator[pa.RecordBatch]:
        with self.stored.open() as handle:
            header = self._header(handle)
            step = batch_rows(header.length * header.dtype.itemsize, 1)
            if header.by_column:
                step *= 16  # Each column of a batch costs a read.
            for at in range(start, stop, step):
                rows = self._rows(handle, header, at, min(step, stop - at))
                if header.dtype.names:
                    yield from records_table(rows[:, 0]).to_batches()
                else:
                    yield matrix_batch(rows)

    def _rows(self, handle: IO[bytes], header: _NpyHeader, start: int, count: int) -> np.ndarray:
        def read(first: int, items: int) -> np.ndarray:
            handle.seek(header.offset + first * header.dtype.itemsize)
            return np.frombuffer(handle.read(items * header.dtype.itemsize), header.dtype, items)

        shape = (count, *header.row_shape)
        if not header.by_column:
            return read(start * header.length, count * header.length).reshape(shape)
        if count == header.rows:
            return read(0, count * header.length).reshape(shape, order="F")
        columns = [read(at * header.rows + start, count) for at in range(header.length)]
        return np.concatenate(columns).reshape(shape, order="F")

    def _header(self, handle: IO[bytes]) -> _NpyHeader:
        path = self.stored.path
        shape, by_column, dtype = read_header(handle)
        if dtype.hasobject:
            raise InputError(f"{path} holds pickled Python objects, which are never loaded; save numbers")
        offset = handle.tell()
        if min(shape, default=0) < 0 or offset + math.prod(shape) * dtype.itemsize > self.stored.size:
            raise InputError(f"{path} is truncated: it is too short for an array of the shape {shape}")
        if dtype.names and len(shape) == 1:
            return _NpyHeader(shape[0], (1,), dtype, False, offset)
        shape = series_shape(shape, dtype, path)
        return _NpyHeader(shape[0], shape[1:], dtype, by_column, offset)


# MERGED The header of a ``.npy`` file. NumPy's own reader of it is not safe on threads; `literals` says why.


#: By version: the bytes that give the header's size, and its encoding.
_VERSIONS = {(1, 0): (2, "latin1"), (2, 0): (4, "latin1"), (3, 0): (4, "utf-8")}
_MOST_BYTES = 4 << 20


def read_header(handle: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Return the array's shape, whether it is stored by column, and its dtype. Or raise ValueError."""
    version = npy.read_magic(handle)
    if version not in _VERSIONS:
        raise ValueError(f"it has the unknown version {version}")
    size_bytes, encoding = _VERSIONS[version]
    size = int.from_bytes(handle.read(size_bytes), "little")
    text = handle.read(min(size, _MOST_BYTES))
    if len(text) < size:
        raise ValueError("its header is cut short, or too long")
    try:
        fields = parse_literal(text.decode(encoding))
        shape, by_column = fields["shape"], fields["fortran_order"]
        is_shape = isinstance(shape, tuple) and all(type(axis) is int for axis in shape)
        if not is_shape or not isinstance(by_column, bool):
            raise TypeError(fields)
        return shape, by_column, npy.descr_to_dtype(fields["descr"])
    except (LookupError, RecursionError, SyntaxError, TypeError, ValueError) as error:
        raise ValueError("its header is damaged") from error


# MERGED Bare little-endian numbers, and the ``.fvecs`` family, in which each row begins with its length.


_ITEMS = {"float32": "<f4", "float64": "<f8", "fvecs": "<f4", "ivecs": "<i4", "bvecs": "u1"}
_SIGNATURES = (b"\x93NUMPY", b"PAR1", b"ARROW1")


@dataclass(frozen=True)
class RawReader:
    """`length` is the read option of that name."""

    stored: StoredFile
    format: str
    length: int | None

    def describe(self) -> FileSummary:
        with self.stored.open() as handle:
            row = self._row_type(handle)
        values = row["values"]
        return FileSummary(matrix_schema(values.shape, values.base), self.stored.size // row.itemsize)

    def batches(self, start: int, stop: int, wanted: pa.Schema) -> Iterator[pa.RecordBatch]:
        with self.stored.open() as handle:
            row = self._row_type(handle)
            step, length = batch_rows(row.itemsize, 1), row["values"].shape[0]
            handle.seek(start * row.itemsize)
            for at in range(start, stop, step):
                count = min(step, stop - at)
                rows = np.frombuffer(handle.read(count * row.itemsize), row, count)
                if self._has_lengths and len(odd := np.flatnonzero(rows["length"] != length)):
                    raise InputError(
                        f"{row_location(self.stored.path, at + int(odd[0]))} gives its length as "
                        f"{rows['length'][odd[0]]}, not {length}; all rows must have one length"
                    )
                yield matrix_batch(rows["values"])

    @property
    def _has_lengths(self) -> bool:
        return self.format.endswith("vecs")

    def _row_type(self, handle: IO[bytes]) -> np.dtype:
        path, size, item = self.stored.path, self.stored.size, np.dtype(_ITEMS[self.format])
        head = handle.read(8)
        if self._has_lengths:
            length = int.from_bytes(head[:4], "little", signed=True) if size else 1
            if self.length not in (None, length):
                raise InputError(
                    f"{path} has rows of length {length}, but the read option length is {self.length}"
                )
        else:
            length = self._given_length(head, item)
        row_bytes = 4 * self._has_lengths + length * item.itemsize
        if length < 1 or size % row_bytes or row_bytes >= 2**31:
            raise InputError(
                f"{path} has {size:,} bytes, which is no whole number of {self.format} rows of length "
                f"{length}; it is cut short, or has another format or length"
            )
        values = [("values", item, (length,))]
        return np.dtype([("length", "<i4"), *values] if self._has_lengths else values)

    def _given_length(self, head: bytes, item: np.dtype) -> int:
        """Return the option's length, unless the file has a header that would be taken for values."""
        path, size = self.stored.path, self.stored.size
        first, second = (int.from_bytes(head[at : at + 4], "little") for at in (0, 4))
        if head.startswith(_SIGNATURES):
            raise InputError(
                f"{path} is .npy, Parquet or Arrow, not bare numbers; leave out the read option format"
            )
        # As floats, such small integers would be subnormal, which no measurement is.
        if 0 < first < 1 << 23 and size % (4 * first + 4) == 0 and item.itemsize == 4:
            raise InputError(
                f"{path} begins with a length, {first}, as .fvecs does; {option_hint('format=fvecs')}"
            )
        if first and second and 8 + first * second * item.itemsize == size:
            raise InputError(
                f"{path} begins with its shape, ({first}, {second}), which is not data; "
                "remove those 8 bytes, or save it as .npy"
            )
        if self.length is None:
            raise InputError(
                f"{path} does not say how long its series are; {option_hint('length')}, "
                "to 1 if it is one long signal to search by window"
            )
        return self.length
