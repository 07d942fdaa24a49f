"""Data that is already in memory: arrays, Arrow tables and frames."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.errors import InputError
from distindex.tables.formats.arrays import (
    arrow_dtype,
    as_column,
    as_numbers,
    check_real,
    has_times,
    is_sequence,
    library,
    nested_lists,
)
from distindex.tables.formats.frames import from_pandas, from_xarray
from distindex.tables.formats.reader import Description, batch_rows, rebatch
from distindex.tables.meanings import meaning_of
from distindex.tables.names import MEMORY, among
from distindex.tables.schemas import cast, is_list, plain_type
from distindex.tables.stored_schemas import range_index


@dataclass(frozen=True, eq=False, repr=False)
class ArrayReader:
    """An array of the shape that `series_shape` gives, whose first row is row `first` of the whole."""

    array: np.ndarray
    first: int = 0

    def describe(self) -> Description:
        return Description(matrix_schema(self.array.shape[1:], self.array.dtype), len(self.array))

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


def series_shape(shape: tuple[int, ...], dtype: np.dtype, where: str) -> tuple[int, ...]:
    """Return an array's (series, points) or (series, channels, points), or say why it holds no series."""
    check_real(dtype, where)
    if len(shape) == 3 and 1 in shape[1:]:
        shape = (shape[0], shape[1] * shape[2])
    if len(shape) not in (1, 2, 3) or 0 in (shape[1:] or shape):
        raise InputError(
            f"{where} has the shape {shape}; expected one series, (series, length) or, with channels, "
            "(series, channels, length)"
        )
    return (1, shape[0]) if len(shape) == 1 else shape


def matrix_schema(row_shape: tuple[int, ...], dtype: np.dtype) -> pa.Schema:
    kind = pa.from_numpy_dtype(arrow_dtype(dtype))
    for size in reversed(row_shape):
        kind = pa.list_(kind, size)
    return pa.schema([("values", kind)])


def matrix_batch(rows: np.ndarray) -> pa.RecordBatch:
    return pa.RecordBatch.from_arrays([nested_lists(rows)], ["values"])


def records_table(records: np.ndarray) -> pa.Table:
    """Convert a structured array, whose fields may be vectors."""
    return pa.table({name: as_column(records[name]) for name in records.dtype.names or ()})


def array_or_table(data: Any) -> np.ndarray | pa.Table:
    """Take data out of its container, keeping its shape, its labels and what is missing."""
    try:
        return _array_or_table(data)
    except InputError:
        raise
    except (pa.ArrowException, TypeError, ValueError, OverflowError) as error:
        reason = " ".join(str(error).split())
        raise InputError(f"this {type(data).__name__} cannot be read as a table: {reason:.200}") from None


def _array_or_table(data: Any) -> np.ndarray | pa.Table:
    if library(data) == "pandas" and hasattr(data, "index"):
        return from_pandas(data)
    if library(data) == "xarray":
        return from_xarray(data)
    if library(data) == "polars":
        frame = data.collect() if hasattr(data, "collect") else data
        return (frame.to_frame(frame.name or "value") if hasattr(frame, "to_frame") else frame).to_arrow()
    if isinstance(data, pa.Table):
        return data
    if isinstance(data, pa.Array | pa.ChunkedArray):
        return pa.table({"values" if is_list(plain_type(data.type)) else "value": data})
    if isinstance(data, Mapping) and data and all(map(has_times, data.values())):
        return from_pandas(sys.modules["pandas"].DataFrame(data))
    if isinstance(data, Mapping):
        return pa.table({str(name): as_column(cells) for name, cells in data.items()})
    if hasattr(data, "__arrow_c_stream__"):
        return pa.table(data)
    if hasattr(data, "to_arrow"):
        return data.to_arrow()
    if isinstance(data, np.ndarray) and data.dtype.names:
        return records_table(data)
    if isinstance(data, list | tuple) and data and all(isinstance(row, Mapping) for row in data):
        names = dict.fromkeys(name for row in data for name in row)
        return _array_or_table({name: [row.get(name) for row in data] for name in names})
    if not (is_sequence(data) or hasattr(data, "__array__")):
        raise TypeError("give a path, an Arrow table, a pandas or Polars frame, or a NumPy array")
    found = as_numbers(data)
    return found if isinstance(found, np.ndarray) else pa.table({"values": found})


def array_reader(array: np.ndarray) -> ArrayReader:
    return ArrayReader(array.reshape(series_shape(array.shape, array.dtype, "the array")))


def table_reader(table: pa.Table, schema: pa.Schema) -> TableReader:
    """Read a table whose columns mean what `schema`, from `plain_schema`, says."""
    columns = []
    for stored, column, field in zip(table.schema, table.columns, schema, strict=False):
        meaning = meaning_of(stored, field.type)
        chunks = column.chunks if meaning is None else map(meaning.read, column.chunks)
        columns.append(pa.chunked_array([cast(chunk, field, MEMORY) for chunk in chunks], field.type))
    if (index := range_index(table.schema, table.num_rows)) is not None:
        columns.append(index.column(0, table.num_rows))
        schema = schema if len(schema) == len(columns) else schema.append(pa.field(index.name, pa.int64()))
    return TableReader(pa.Table.from_arrays(columns, schema=schema))
