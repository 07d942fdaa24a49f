"""Read the binary formats other than Parquet: Arrow IPC, NumPy's ``.npy``, and raw numbers."""

from __future__ import annotations

import io
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import pyarrow as pa
from numpy.lib import format as npy

from distindex.errors import InputError
from distindex.tables.formats import FileReader, FileSummary, batch_rows, rebatch
from distindex.tables.formats.memory import matrix_batch, records_table, series_shape
from distindex.tables.formats.options import option_hint
from distindex.tables.names import guard_literal_eval, row_location

_MAX_HEADER_BYTES = 4 << 20
_RAW_DTYPES = {"float32": "<f4", "float64": "<f8", "fvecs": "<f4", "ivecs": "<i4", "bvecs": "u1"}
_SIGNATURES = (b"\x93NUMPY", b"PAR1", b"ARROW1")


class IpcReader(FileReader):
    """Reads Arrow IPC, in the file format (Feather 2) or the streaming format."""

    def describe(self) -> FileSummary:
        with self.stored.open_arrow() as handle:
            file = _open_ipc(handle)
            return FileSummary(file.schema, sum(batch.num_rows for batch in _ipc_batches(file)))

    def batches(self, start: int, stop: int, wanted: pa.Schema) -> Iterator[pa.RecordBatch]:
        with self.stored.open_arrow() as handle:
            at = 0
            for batch in _ipc_batches(_open_ipc(handle)):
                first, last = max(start - at, 0), min(stop - at, batch.num_rows)
                if first < last:
                    batch.validate(full=True)  # The format has no checksum, and offsets are trusted.
                    yield from rebatch(pa.Table.from_batches([batch.slice(first, last - first)]))
                at += batch.num_rows
                if at >= stop:
                    return


def _open_ipc(handle: Any) -> Any:
    is_file = handle.read(6) == b"ARROW1"
    handle.seek(0)
    return pa.ipc.open_file(handle) if is_file else pa.ipc.open_stream(handle)


def _ipc_batches(file: Any) -> Iterator[pa.RecordBatch]:
    if isinstance(file, pa.ipc.RecordBatchFileReader):
        return map(file.get_batch, range(file.num_record_batches))
    return iter(file)


@dataclass(frozen=True)
class _NpyHeader:
    """An array as `rows` series of `row_shape`, whose data begin `offset` bytes into the file."""

    rows: int
    row_shape: tuple[int, ...]
    dtype: np.dtype
    fortran_order: bool
    offset: int

    @property
    def length(self) -> int:
        """The number of items in a row."""
        return math.prod(self.row_shape)


class NpyReader(FileReader):
    """Reads any range of a ``.npy`` file's rows without loading the rest. Pickled objects are refused."""

    def describe(self) -> FileSummary:
        with self.stored.open() as handle:
            header = self._header(handle)
        if header.dtype.names:
            return FileSummary(records_table(np.empty(0, header.dtype)).schema, header.rows)
        return FileSummary(matrix_batch(np.empty((0, *header.row_shape), header.dtype)).schema, header.rows)

    def batches(self, start: int, stop: int, wanted: pa.Schema) -> Iterator[pa.RecordBatch]:
        with self.stored.open() as handle:
            header = self._header(handle)
            step = batch_rows(header.length * header.dtype.itemsize, 1)
            if header.fortran_order:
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
        if not header.fortran_order:
            return read(start * header.length, count * header.length).reshape(shape)
        if count == header.rows:
            return read(0, count * header.length).reshape(shape, order="F")
        columns = [read(at * header.rows + start, count) for at in range(header.length)]
        return np.concatenate(columns).reshape(shape, order="F")

    def _header(self, handle: IO[bytes]) -> _NpyHeader:
        path = self.stored.path
        shape, fortran_order, dtype = read_npy_header(handle)
        if dtype.hasobject:
            raise InputError(f"{path} holds pickled Python objects, which are never loaded; save numbers")
        offset = handle.tell()
        if min(shape, default=0) < 0 or offset + math.prod(shape) * dtype.itemsize > self.stored.size:
            raise InputError(f"{path} is truncated: it is too short for an array of the shape {shape}")
        if dtype.names and len(shape) == 1:
            return _NpyHeader(shape[0], (1,), dtype, False, offset)
        shape = series_shape(shape, dtype, path)
        return _NpyHeader(shape[0], shape[1:], dtype, fortran_order, offset)


def read_npy_header(handle: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Return the array's shape, whether it is in Fortran order, and its dtype. Or raise ValueError."""
    version = npy.read_magic(handle)
    if version not in ((1, 0), (2, 0), (3, 0)):
        raise ValueError(f"it has the unknown version {version}")
    # The header is fetched first, so that no thread waits for storage while it holds the parser's lock.
    size = int.from_bytes(handle.read(2 if version == (1, 0) else 4), "little")
    text = handle.read(min(size, _MAX_HEADER_BYTES))
    if len(text) < size:
        raise ValueError("its header is cut short, or too long")
    try:
        if version == (3, 0):  # It is 2.0 in UTF-8, and NumPy has no public reader for it.
            text = text.decode().encode("latin1", "backslashreplace")
        header = len(text).to_bytes(4, "little") + text
        return guard_literal_eval(lambda: npy.read_array_header_2_0(io.BytesIO(header), len(text)))
    except ValueError as error:
        raise ValueError("its header is damaged") from error


class RawReader(FileReader):
    """Reads bare little-endian floats, and the ``.fvecs`` family, whose rows begin with their length."""

    def describe(self) -> FileSummary:
        with self.stored.open() as handle:
            row = self._row_type(handle)
        return FileSummary(matrix_batch(np.empty(0, row)["values"]).schema, self.stored.size // row.itemsize)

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
        return self.format.name.endswith("vecs")

    def _row_type(self, handle: IO[bytes]) -> np.dtype:
        """Return a structured dtype for one row, after checking that the file is a whole number of rows."""
        path, size, item = self.stored.path, self.stored.size, np.dtype(_RAW_DTYPES[self.format.name])
        head = handle.read(8)
        if self._has_lengths:
            length = int.from_bytes(head[:4], "little", signed=True) if size else 1
            if self.options.length not in (None, length):
                raise InputError(
                    f"{path} has rows of length {length}, but the read option length is {self.options.length}"
                )
        else:
            length = self._given_length(head, item)
        row_bytes = 4 * self._has_lengths + length * item.itemsize
        if length < 1 or size % row_bytes or row_bytes >= 2**31:
            raise InputError(
                f"{path} has {size:,} bytes, which is no whole number of {self.format.name} rows of length "
                f"{length}; it is cut short, or has another format or length"
            )
        values = [("values", item, (length,))]
        return np.dtype([("length", "<i4"), *values] if self._has_lengths else values)

    def _given_length(self, head: bytes, item: np.dtype) -> int:
        """Return the read option ``length``. Refuse a file whose header would be taken for values."""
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
        if self.options.length is None:
            raise InputError(
                f"{path} does not say how long its series are; {option_hint('length')}, "
                "to 1 if it is one long signal to search by window"
            )
        return self.options.length
