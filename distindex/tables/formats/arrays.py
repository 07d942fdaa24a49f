"""Numbers in Python's and NumPy's containers, however nested, with NaN for all that is missing or masked."""

from __future__ import annotations

from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.errors import InputError
from distindex.tables.buffers import numbers, to_arrow, with_nulls
from distindex.tables.schemas import is_number

_PLAIN = frozenset({int, float})


def library(data: Any) -> str:
    """Name the library whose frame or labelled array this is, without importing any."""
    found = {cls.__module__.partition(".")[0] for cls in type(data).__mro__}
    return next((name for name in ("pandas", "polars", "xarray") if name in found), "")


def has_times(data: Any) -> bool:
    """Tell a pandas object whose index is times."""
    index = getattr(data, "index", None)
    return type(index).__name__ in ("DatetimeIndex", "TimedeltaIndex", "PeriodIndex")


def is_missing(item: Any) -> bool:
    if item is None or type(item).__name__ in ("NAType", "NaTType", "MaskedConstant"):
        return True
    return isinstance(item, float) and item != item


def is_sequence(item: Any) -> bool:
    if isinstance(item, list | tuple | range | pa.Array | pa.ChunkedArray | pa.ListScalar):
        return True
    return hasattr(item, "__array__") and np.ndim(item) > 0


def as_numbers(data: Any) -> np.ndarray | pa.Array:
    """Return an array of the data's own shape, or Arrow lists if its rows have unequal lengths."""
    if isinstance(data, pa.Scalar):
        data = data.as_py()
    if isinstance(data, pa.ChunkedArray):
        data = data.combine_chunks()
    if isinstance(data, pa.Array):
        return numbers(data) if is_number(data.type) else as_numbers(data.to_pylist())
    if isinstance(data, list | tuple | range):
        return _from_items(data)
    if has_times(data):
        data = data.sort_index(kind="stable")
    array = np.asarray(data)
    if isinstance(data, np.ma.MaskedArray) and np.ma.is_masked(data) and array.dtype.kind in "iufO":
        array = np.where(data.mask, np.nan, array)
    return _from_items(array.tolist()) if array.dtype == object and array.ndim else array


def _from_items(items: Any) -> np.ndarray | pa.Array:
    if _PLAIN.issuperset(map(type, items)):
        array = np.array(items)
        return array.astype(np.float64) if array.dtype == object else array
    if all(type(item) is np.ndarray and item.dtype.kind in "iuf" for item in items):
        return np.array(items) if len({item.shape for item in items}) == 1 else _as_lists(items)
    if not any(map(is_sequence, items)):
        return _from_scalars(items)
    if odd := [item for item in items if not is_sequence(item) and not is_missing(item)]:
        raise InputError(f"{odd[0]!r:.40} stands where a series should be")
    rows = [as_numbers(item) if is_sequence(item) else None for item in items]
    if any(isinstance(row, pa.Array) for row in rows):
        raise InputError("the data is nested too deeply; give a list of series, each a list of numbers")
    shapes = {None if row is None else row.shape for row in rows}
    if len(shapes) == 1:
        return np.array(rows)
    return _as_lists(rows)


def _from_scalars(items: Any) -> np.ndarray:
    found = [item.as_py() if isinstance(item, pa.Scalar) else item for item in items]
    found = [
        np.nan if is_missing(item) else float(item) if isinstance(item, Decimal) else item for item in found
    ]
    if odd := [item for item in found if not isinstance(item, Real | np.bool_ | np.ndarray)]:
        raise InputError(f"series must be real numbers, but this has {odd[0]!r:.40}")
    array = np.array(found)
    return array.astype(np.float64) if array.dtype == object else array


def series_column(cells: Any) -> pa.Array:
    """Make a list column of cells that each hold a series, or are missing."""
    found = _from_items(list(cells))
    return found if isinstance(found, pa.Array) else nested_lists(found)


def nested_lists(array: np.ndarray) -> pa.Array:
    """Make a column of an array's first axis, keeping the shape of the others unless they are one series."""
    check_real(array.dtype, "a column")
    column = to_arrow(np.ascontiguousarray(array, arrow_dtype(array.dtype)).reshape(-1))
    sizes = [size for size in array.shape[1:] if size != 1] or [1]
    if 0 in sizes:
        return pa.LargeListArray.from_arrays(to_arrow(np.zeros(len(array) + 1, np.int64)), column)
    for size in reversed(sizes):
        column = pa.FixedSizeListArray.from_arrays(column, size)
    return column


def _as_lists(rows: list[Any]) -> pa.Array:
    """Make lists of arrays of unequal shapes; lists of lists if all are matrices, which may be channels."""
    given = {number: row for number, row in enumerate(rows) if row is not None}
    shaped = [number for number, row in given.items() if sum(size != 1 for size in row.shape) > 1]
    for number, row in given.items():
        check_real(row.dtype, f"row {number}")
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
    lists = pa.LargeListArray.from_arrays(to_arrow(np.cumsum([0, *counts], dtype=np.int64)), items)
    absent = np.array([row is None for row in rows])
    return lists.take(with_nulls(np.arange(len(rows)), absent)) if absent.any() else lists


def check_real(dtype: np.dtype, where: str) -> None:
    if dtype.kind not in "iuf":
        raise InputError(f"{where} holds {dtype} values; series must be real numbers")


def arrow_dtype(dtype: np.dtype) -> np.dtype:
    return np.dtype(f"{dtype.kind}{min(dtype.itemsize, 8)}")


def as_column(cells: Any) -> pa.Array | pa.ChunkedArray:
    """Convert one column of a mapping or of a structured array."""
    if isinstance(cells, pa.Array | pa.ChunkedArray):
        return cells
    if isinstance(cells, np.ndarray) and cells.ndim > 1:
        return series_column(cells) if cells.dtype == object else nested_lists(as_numbers(cells))
    if holds_arrays(cells):
        return series_column(cells)
    if isinstance(cells, np.ndarray):
        return pa.array(cells.astype(cells.dtype.newbyteorder("=")))
    if isinstance(cells, list | tuple):
        cells = [None if is_missing(cell) and not isinstance(cell, float) else cell for cell in cells]
    return pa.array(cells)


def holds_arrays(cells: Any) -> bool:
    """Tell cells of series that Arrow would refuse, or take without their masks."""
    if not isinstance(cells, list | tuple) and getattr(cells, "dtype", None) != np.dtype(object):
        return False
    for cell in cells:
        if type(cell) in (list, tuple):
            if any(type(item).__name__ in ("NAType", "MaskedConstant") for item in cell):
                return True
        elif type(cell) is np.ndarray:
            if cell.ndim > 1 and cell.dtype.kind in "iuf":
                return True
        elif not is_missing(cell):
            return is_sequence(cell)
    return False
