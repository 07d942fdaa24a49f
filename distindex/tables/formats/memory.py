"""Data that is already in memory: arrays, Arrow tables and frames."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.errors import InputError
from distindex.tables.buffers import to_arrow
from distindex.tables.formats.reader import Description, batch_rows, rebatch
from distindex.tables.names import among
from distindex.tables.schemas import cast, is_list, plain_schema

MEMORY = "<memory>"


@dataclass(frozen=True, eq=False, repr=False)
class ArrayReader:
    """A matrix with one series a row, whose first row is row `first` of the whole."""

    array: np.ndarray
    first: int = 0

    def describe(self) -> Description:
        return Description(matrix_schema(self.array.shape[1], self.array.dtype), len(self.array))

    def batches(self, start: int, stop: int, wanted: pa.Schema) -> Iterator[pa.RecordBatch]:
        rows = self.part(start, stop).array
        step = batch_rows(rows.nbytes, len(rows))
        for at in range(0, len(rows), step):
            yield matrix_batch(rows[at : at + step])

    def part(self, start: int, stop: int) -> ArrayReader:
        return ArrayReader(self.array[start - self.first : stop - self.first], start)


@dataclass(frozen=True, eq=False, repr=False)
class TableReader:
    """A table whose first row is row `first` of the whole."""

    table: pa.Table
    first: int = 0

    def describe(self) -> Description:
        return Description(self.table.schema, self.table.num_rows)

    def batches(self, start: int, stop: int, wanted: pa.Schema) -> Iterator[pa.RecordBatch]:
        rows = self.part(start, stop).table
        return rebatch(rows.select(among(rows.column_names, wanted.names)))

    def part(self, start: int, stop: int) -> TableReader:
        return TableReader(self.table.slice(start - self.first, stop - start), start)

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickled slice carries its parent's whole buffers; the IPC writer trims them.
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, self.table.schema) as writer:
            writer.write_table(self.table)
        return _unpickle_table, (sink.getvalue(), self.first)


def _unpickle_table(stream: pa.Buffer, first: int) -> TableReader:
    return TableReader(pa.ipc.open_stream(stream).read_all(), first)


def matrix_shape(shape: tuple[int, ...], dtype: np.dtype, where: str) -> tuple[int, int]:
    """Return an array's (series, length), or say why it holds no series."""
    if dtype.kind not in "iuf":
        raise InputError(f"{where} holds {dtype} values; series must be real numbers")
    if len(shape) == 3 and 1 in shape[1:]:
        shape = (shape[0], shape[1] * shape[2])
    if len(shape) not in (1, 2) or shape[-1] == 0:
        raise InputError(f"{where} has the shape {shape}; expected (series, length) or one series")
    return (1, shape[0]) if len(shape) == 1 else (shape[0], shape[1])


def _arrow_dtype(dtype: np.dtype) -> np.dtype:
    return np.dtype(f"{dtype.kind}{min(dtype.itemsize, 8)}")


def matrix_schema(length: int, dtype: np.dtype) -> pa.Schema:
    return pa.schema([("values", pa.list_(pa.from_numpy_dtype(_arrow_dtype(dtype)), length))])


def matrix_batch(rows: np.ndarray) -> pa.RecordBatch:
    flat = to_arrow(np.ascontiguousarray(rows, dtype=_arrow_dtype(rows.dtype)).reshape(-1))
    return pa.RecordBatch.from_arrays([pa.FixedSizeListArray.from_arrays(flat, rows.shape[1])], ["values"])


def records_table(records: np.ndarray) -> pa.Table:
    """Convert a structured array, whose fields may be vectors."""
    columns = {}
    for name in records.dtype.names or ():
        field = records[name]
        field = field.astype(field.dtype.newbyteorder("="))
        columns[name] = matrix_batch(field).column(0) if field.ndim == 2 else pa.array(field)
    return pa.table(columns)


def memory_reader(data: Any) -> ArrayReader | TableReader:
    try:
        data = _array_or_table(data)
    except InputError:
        raise
    except (pa.ArrowException, TypeError, ValueError, OverflowError) as error:
        raise InputError(f"this {type(data).__name__} cannot be read as a table: {error}") from None
    if isinstance(data, np.ndarray):
        return ArrayReader(data.reshape(matrix_shape(data.shape, data.dtype, "the array")))
    schema = plain_schema(data.schema, "the table")
    columns = [
        pa.chunked_array([cast(chunk, field, MEMORY) for chunk in column.chunks], field.type)
        for column, field in zip(data.columns, schema, strict=True)
    ]
    return TableReader(pa.Table.from_arrays(columns, schema=schema))


def _array_or_table(data: Any) -> np.ndarray | pa.Table:
    libraries = {cls.__module__.partition(".")[0] for cls in type(data).__mro__}
    if "pandas" in libraries and hasattr(data, "index"):
        return _from_pandas(data)
    if "polars" in libraries:
        frame = data.collect() if hasattr(data, "collect") else data
        return (frame.to_frame(frame.name or "value") if hasattr(frame, "to_frame") else frame).to_arrow()
    if isinstance(data, pa.Table):
        return data
    if isinstance(data, pa.Array | pa.ChunkedArray):
        return pa.table({"values" if is_list(data.type) else "value": data})
    if isinstance(data, Mapping):
        return pa.table(dict(data))
    if hasattr(data, "__arrow_c_stream__"):
        return pa.table(data)
    if hasattr(data, "to_arrow"):
        return data.to_arrow()
    if isinstance(data, list | tuple):
        if len({np.shape(row) for row in data}) > 1:
            return pa.table({"values": pa.array([np.asarray(row, np.float64) for row in data])})
    elif not hasattr(data, "__array__"):
        raise TypeError("give a path, an Arrow table, a pandas or Polars frame, or a NumPy array")
    if hasattr(data, "mask") and np.ma.is_masked(data):
        data = np.where(data.mask, np.nan, data.data)
    array = np.asarray(data)
    if array.dtype.names:
        return records_table(array)
    if array.dtype == object and array.ndim == 1 and len(array) and np.ndim(array[0]) == 1:
        return _array_or_table(list(array))
    return array


def _from_pandas(frame: Any) -> pa.Table:
    if frame.ndim == 1:
        frame = frame.to_frame("value" if frame.name is None else frame.name)
    frame = frame.rename(columns=str)
    names = frame.index.names
    counts_rows = names == [None] and type(frame.index).__name__ == "RangeIndex"
    keep = not counts_rows and not all(name in frame.columns for name in names)
    return pa.Table.from_pandas(frame, preserve_index=keep)
