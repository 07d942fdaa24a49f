"""Read data that is already in memory: NumPy arrays, Python lists, Arrow tables, pandas, Polars and xarray.

`array_or_table` converts any of these to a NumPy array or an Arrow table, keeping labels and missing values.
`ArrayReader` and `TableReader` then serve row ranges of those, as a file's reader does. No frame library is
imported: its objects are recognised by their classes' modules.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.arrays import null_where, numbers, offsets_of, to_arrow
from distindex.errors import InputError
from distindex.tables.formats import FileSummary, batch_rows, rebatch
from distindex.tables.formats.labelled import labels_of, time_dimension
from distindex.tables.names import MEMORY, among
from distindex.tables.schemas import cast, is_list, is_number, logical_type, plain_type, range_index

_PYTHON_NUMBERS = frozenset({int, float})


@dataclass(frozen=True, eq=False, repr=False)
class ArrayReader:
    """Reads an array shaped by `series_shape`. It may be a slice that begins at row `first` of the source."""

    array: np.ndarray
    first: int = 0

    def describe(self) -> FileSummary:
        return FileSummary(matrix_batch(self.array[:0]).schema, len(self.array))

    def batches(self, start: int, stop: int, wanted: pa.Schema) -> Iterator[pa.RecordBatch]:
        rows = self.part(start, stop).array
        step = batch_rows(rows.nbytes, len(rows))
        for at in range(0, len(rows), step):
            yield matrix_batch(rows[at : at + step])

    def part(self, start: int, stop: int) -> ArrayReader:
        return ArrayReader(self.array[start - self.first : stop - self.first], start)


@dataclass(frozen=True, eq=False, repr=False)
class TableReader:
    """Reads an Arrow table. It may be a slice that begins at row `first` of the source."""

    table: pa.Table
    first: int = 0

    def describe(self) -> FileSummary:
        return FileSummary(self.table.schema, self.table.num_rows)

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


def table_reader(table: pa.Table, schema: pa.Schema) -> TableReader:
    """Return a reader of the table, converted to the logical types that `plain_schema` gave as `schema`."""
    columns = []
    for stored, column, field in zip(table.schema, table.columns, schema, strict=False):
        meaning = logical_type(stored, field.type)
        chunks = column.chunks if meaning is None else map(meaning.read, column.chunks)
        columns.append(pa.chunked_array([cast(chunk, field, MEMORY) for chunk in chunks], field.type))
    if (index := range_index(table.schema, table.num_rows)) is not None:
        columns.append(index.column(0, table.num_rows))
        schema = schema if len(schema) == len(columns) else schema.append(pa.field(index.name, pa.int64()))
    return TableReader(pa.Table.from_arrays(columns, schema=schema))


def series_shape(shape: tuple[int, ...], dtype: np.dtype, where: str) -> tuple[int, ...]:
    """Return an array's shape as (series, points) or (series, channels, points), or raise InputError."""
    _check_real(dtype, where)
    if len(shape) == 3 and 1 in shape[1:]:
        shape = (shape[0], shape[1] * shape[2])
    if len(shape) not in (1, 2, 3) or 0 in (shape[1:] or shape):
        raise InputError(
            f"{where} has the shape {shape}; expected one series, (series, length) or, with channels, "
            "(series, channels, length)"
        )
    return (1, shape[0]) if len(shape) == 1 else shape


def matrix_batch(rows: np.ndarray) -> pa.RecordBatch:
    """Return an array as a table: one column, ``values``, of fixed-size lists."""
    return pa.RecordBatch.from_arrays([_nested_lists(rows)], ["values"])


def records_table(records: np.ndarray) -> pa.Table:
    """Convert a structured array, whose fields may be vectors."""
    return pa.table({name: _as_column(records[name]) for name in records.dtype.names or ()})


def array_or_table(data: Any) -> np.ndarray | pa.Table:
    """Convert any container to an array or a table, keeping its shape, labels and missing values."""
    try:
        return _array_or_table(data)
    except InputError:
        raise
    except (pa.ArrowException, TypeError, ValueError, OverflowError) as error:
        reason = " ".join(str(error).split())
        raise InputError(f"this {type(data).__name__} cannot be read as a table: {reason:.200}") from None


def _array_or_table(data: Any) -> np.ndarray | pa.Table:
    if library_of(data) == "pandas" and hasattr(data, "index"):
        return _from_pandas(data)
    if library_of(data) == "xarray":
        return _from_xarray(data)
    if library_of(data) == "polars":
        frame = data.collect() if hasattr(data, "collect") else data
        return (frame.to_frame(frame.name or "value") if hasattr(frame, "to_frame") else frame).to_arrow()
    if isinstance(data, pa.Table):
        return data
    if isinstance(data, pa.Array | pa.ChunkedArray):
        return pa.table({"values" if is_list(plain_type(data.type)) else "value": data})
    if isinstance(data, Mapping) and data and all(map(_has_time_index, data.values())):
        return _from_pandas(sys.modules["pandas"].DataFrame(data))
    if isinstance(data, Mapping):
        return pa.table({str(name): _as_column(cells) for name, cells in data.items()})
    if hasattr(data, "__arrow_c_stream__"):
        return pa.table(data)
    if hasattr(data, "to_arrow"):
        return data.to_arrow()
    if isinstance(data, np.ndarray) and data.dtype.names:
        return records_table(data)
    if isinstance(data, list | tuple) and data and all(isinstance(row, Mapping) for row in data):
        names = dict.fromkeys(name for row in data for name in row)
        return _array_or_table({name: [row.get(name) for row in data] for name in names})
    if not (_is_sequence(data) or hasattr(data, "__array__")):
        raise TypeError("give a path, an Arrow table, a pandas or Polars frame, or a NumPy array")
    return array_or_lists(data)


def array_or_lists(data: Any) -> np.ndarray | pa.Table:
    """Convert nested numbers to an array or, if the rows' lengths differ, to a table of lists."""
    found = as_numbers(data)
    return found if isinstance(found, np.ndarray) else pa.table({"values": found})


def library_of(data: Any) -> str:
    """Return "pandas", "polars" or "xarray" if the object is from that library, and otherwise ""."""
    found = {cls.__module__.partition(".")[0] for cls in type(data).__mro__}
    return next((name for name in ("pandas", "polars", "xarray") if name in found), "")


def _from_pandas(frame: Any) -> pa.Table:
    """Convert a frame or a Series. The table's metadata says which columns were the index."""
    if frame.ndim == 1:
        frame = frame.to_frame("value" if frame.name is None else frame.name)
    frame = frame.rename(columns=str)
    nested = {}
    for at, dtype in enumerate(frame.dtypes):
        if type(dtype).__name__ == "SparseDtype":
            frame.isetitem(at, frame.iloc[:, at].sparse.to_dense())
        elif dtype == np.dtype(object) and _holds_arrays(cells := frame.iloc[:, at].to_numpy()):
            nested[at] = _series_column(cells)
            frame.isetitem(at, 0)
    repeated = all(name in frame.columns for name in frame.index.names)
    table = pa.Table.from_pandas(frame, preserve_index=False if repeated else None)
    for at, column in nested.items():
        table = table.set_column(at, table.column_names[at], column)
    return table


def _from_xarray(data: Any) -> np.ndarray | pa.Table:
    """Convert a DataArray or Dataset. The series run along the dimension of time, wherever that stands."""
    if not hasattr(data, "ndim"):
        return _from_pandas(data.to_dataframe())
    data = data.squeeze([dim for dim, size in data.sizes.items() if size == 1][: max(data.ndim - 2, 0)])
    if data.ndim not in (1, 2):
        raise InputError(
            f"the array has the dimensions {dict(data.sizes)}; if one holds the channels of a series, set "
            "channels=True; otherwise select or stack them, to leave one for the series and one for time"
        )
    timed = time_dimension(data)
    along = data.dims[-1] if timed is None else timed
    data = data.transpose(..., along)
    values = as_numbers(data.to_numpy())
    labels = labels_of(data, data.dims[0]) if data.ndim == 2 else None
    times = labels_of(data, along)
    if (
        times is None
        or not (timed is not None or data[along].dtype.kind in "iuf")
        or pa.types.is_string(times.type)
    ):
        return values if labels is None else pa.table({"id": labels, "values": _nested_lists(values)})
    series, point = np.divmod(np.arange(values.size), len(times))
    columns = {"time": times.take(point), "value": pa.array(values.reshape(-1))}
    if data.ndim == 2:
        columns["id"] = pa.array(series) if labels is None else labels.take(series)
    return pa.table(columns)


def _as_column(cells: Any) -> pa.Array | pa.ChunkedArray:
    """Convert one column of a mapping or of a structured array."""
    if isinstance(cells, pa.Array | pa.ChunkedArray):
        return cells
    if isinstance(cells, np.ndarray) and cells.ndim > 1:
        return _series_column(cells) if cells.dtype == object else _nested_lists(as_numbers(cells))
    if _holds_arrays(cells):
        return _series_column(cells)
    if isinstance(cells, np.ndarray):
        return pa.array(cells.astype(cells.dtype.newbyteorder("=")))
    if isinstance(cells, list | tuple):
        cells = [None if _is_missing(cell) and not isinstance(cell, float) else cell for cell in cells]
    return pa.array(cells)


def _holds_arrays(cells: Any) -> bool:
    """Return whether the cells are series that pyarrow would refuse, or convert without their masks."""
    if not isinstance(cells, list | tuple) and getattr(cells, "dtype", None) != np.dtype(object):
        return False
    for cell in cells:
        if type(cell) in (list, tuple):
            if any(type(item).__name__ in ("NAType", "MaskedConstant") for item in cell):
                return True
        elif type(cell) is np.ndarray:
            if cell.ndim > 1 and cell.dtype.kind in "iuf":
                return True
        elif not _is_missing(cell):
            return _is_sequence(cell)
    return False


def as_numbers(data: Any) -> np.ndarray | pa.Array:
    """Convert nested numbers to an array, with NaN where one is missing or masked.

    Rows of unequal lengths give an Arrow list array instead.
    """
    if isinstance(data, pa.Scalar):
        data = data.as_py()
    if isinstance(data, pa.ChunkedArray):
        data = data.combine_chunks()
    if isinstance(data, pa.Array):
        return numbers(data) if is_number(data.type) else as_numbers(data.to_pylist())
    if isinstance(data, list | tuple | range):
        return _from_items(data)
    if _has_time_index(data):
        data = data.sort_index(kind="stable")
    array = np.asarray(data)
    if isinstance(data, np.ma.MaskedArray) and np.ma.is_masked(data) and array.dtype.kind in "iufO":
        array = np.where(data.mask, np.nan, array)
    return _from_items(array.tolist()) if array.dtype == object and array.ndim else array


def _has_time_index(data: Any) -> bool:
    """Return whether this is a pandas object whose index holds times."""
    index = getattr(data, "index", None)
    return type(index).__name__ in ("DatetimeIndex", "TimedeltaIndex", "PeriodIndex")


def _is_missing(item: Any) -> bool:
    if item is None or type(item).__name__ in ("NAType", "NaTType", "MaskedConstant"):
        return True
    return isinstance(item, float) and item != item


def _is_sequence(item: Any) -> bool:
    if isinstance(item, list | tuple | range | pa.Array | pa.ChunkedArray | pa.ListScalar):
        return True
    return hasattr(item, "__array__") and np.ndim(item) > 0


def _from_items(items: Any) -> np.ndarray | pa.Array:
    if _PYTHON_NUMBERS.issuperset(map(type, items)):
        array = np.array(items)
        return array.astype(np.float64) if array.dtype == object else array
    if all(type(item) is np.ndarray and item.dtype.kind in "iuf" for item in items):
        return np.array(items) if len({item.shape for item in items}) == 1 else _as_lists(items)
    if not any(map(_is_sequence, items)):
        return _from_scalars(items)
    if odd := [item for item in items if not _is_sequence(item) and not _is_missing(item)]:
        raise InputError(f"{odd[0]!r:.40} stands where a series should be")
    rows = [as_numbers(item) if _is_sequence(item) else None for item in items]
    if any(isinstance(row, pa.Array) for row in rows):
        raise InputError("the data is nested too deeply; give a list of series, each a list of numbers")
    shapes = {None if row is None else row.shape for row in rows}
    if len(shapes) == 1:
        return np.array(rows)
    return _as_lists(rows)


def _from_scalars(items: Any) -> np.ndarray:
    found = [item.as_py() if isinstance(item, pa.Scalar) else item for item in items]
    found = [
        np.nan if _is_missing(item) else float(item) if isinstance(item, Decimal) else item for item in found
    ]
    if odd := [item for item in found if not isinstance(item, Real | np.bool_ | np.ndarray)]:
        raise InputError(f"series must be real numbers, but this has {odd[0]!r:.40}")
    array = np.array(found)
    return array.astype(np.float64) if array.dtype == object else array


def _series_column(cells: Any) -> pa.Array:
    """Make a list column of cells that each hold a series, or are missing."""
    found = _from_items(list(cells))
    return found if isinstance(found, pa.Array) else _nested_lists(found)


def _nested_lists(array: np.ndarray) -> pa.Array:
    """Convert an array to nested fixed-size lists, one for each row, dropping axes of length 1."""
    _check_real(array.dtype, "a column")
    dtype = np.dtype(f"{array.dtype.kind}{min(array.itemsize, 8)}")  # Arrow has no long double.
    column = to_arrow(np.ascontiguousarray(array, dtype).reshape(-1))
    sizes = [size for size in array.shape[1:] if size != 1] or [1]
    if 0 in sizes:
        return pa.LargeListArray.from_arrays(to_arrow(np.zeros(len(array) + 1, np.int64)), column)
    for size in reversed(sizes):
        column = pa.FixedSizeListArray.from_arrays(column, size)
    return column


def _as_lists(rows: list[Any]) -> pa.Array:
    """Convert arrays of unequal shapes to a list column, nested if each is a matrix of channels."""
    given = {number: row for number, row in enumerate(rows) if row is not None}
    shaped = [number for number, row in given.items() if sum(size != 1 for size in row.shape) > 1]
    for number, row in given.items():
        _check_real(row.dtype, f"row {number}")
        if shaped and row.ndim != 2:
            raise InputError(
                f"row {shaped[0]} has the shape {given[shaped[0]].shape}"
                + ("" if number == shaped[0] else f", and row {number} {row.shape}")
                + "; a series has one axis, or with channels two"
            )
    if shaped:
        items = _as_lists([channel for row in given.values() for channel in row])
        counts = [0 if row is None else len(row) for row in rows]
    else:
        flat = [np.empty(0) if row is None else row.reshape(-1) for row in rows]
        items = to_arrow(np.concatenate(flat, dtype=np.float64))
        counts = list(map(len, flat))
    lists = pa.LargeListArray.from_arrays(to_arrow(offsets_of(np.array(counts))), items)
    absent = np.array([row is None for row in rows])
    return null_where(lists, absent) if absent.any() else lists


def _check_real(dtype: np.dtype, where: str) -> None:
    if dtype.kind not in "iuf":
        raise InputError(f"{where} holds {dtype} values; series must be real numbers")
