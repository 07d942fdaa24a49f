"""NumPy's ``.npy`` files, read by row range."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

import numpy as np
import pyarrow as pa

from distindex.errors import InputError
from distindex.tables.files import StoredFile
from distindex.tables.formats.memory import matrix_batch, matrix_schema, records_table, series_shape
from distindex.tables.formats.npy_header import read_header
from distindex.tables.formats.reader import Description, batch_rows


@dataclass(frozen=True)
class _Header:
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

    def describe(self) -> Description:
        with self.stored.open() as handle:
            header = self._header(handle)
        if header.dtype.names:
            return Description(records_table(np.empty(0, header.dtype)).schema, header.rows)
        return Description(matrix_schema(header.row_shape, header.dtype), header.rows)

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

    def _rows(self, handle: IO[bytes], header: _Header, start: int, count: int) -> np.ndarray:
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

    def _header(self, handle: IO[bytes]) -> _Header:
        path = self.stored.path
        shape, by_column, dtype = read_header(handle)
        if dtype.hasobject:
            raise InputError(f"{path} holds pickled Python objects, which are never loaded; save numbers")
        offset = handle.tell()
        if min(shape, default=0) < 0 or offset + math.prod(shape) * dtype.itemsize > self.stored.size:
            raise InputError(f"{path} is truncated: it is too short for an array of the shape {shape}")
        if dtype.names and len(shape) == 1:
            return _Header(shape[0], (1,), dtype, False, offset)
        shape = series_shape(shape, dtype, path)
        return _Header(shape[0], shape[1:], dtype, by_column, offset)
