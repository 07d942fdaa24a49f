"""Arrow arrays to NumPy and back, and checks on whole arrays.

The conversions go through buffers, because pyarrow's own import pandas when it is installed, which takes
longer than a query.
"""

from __future__ import annotations

from collections.abc import Collection, Container, Sequence
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa


def numpy_type(kind: pa.DataType) -> np.dtype:
    """Return the dtype that holds a numeric Arrow type: float64 for decimals."""
    if pa.types.is_integer(kind):
        return np.dtype(f"{'i' if pa.types.is_signed_integer(kind) else 'u'}{kind.byte_width}")
    return np.dtype(f"f{kind.byte_width}" if pa.types.is_floating(kind) else "f8")


@cache
def _native_types(dtype: np.dtype) -> tuple[np.dtype, pa.DataType]:
    native = dtype.newbyteorder("=")
    return native, pa.from_numpy_dtype(native)


def to_arrow(values: np.ndarray) -> pa.Array:
    """Wrap a numeric vector, copying only if it is strided or of foreign byte order."""
    native, kind = _native_types(values.dtype)
    values = np.ascontiguousarray(values, native)
    return pa.Array.from_buffers(kind, len(values), [None, pa.py_buffer(values)])


def storage(column: pa.Array, dtype: np.dtype) -> np.ndarray:
    """View a fixed-width column's values as NumPy. The value under a null is arbitrary."""
    if not len(column):
        return np.empty(0, dtype)
    return np.frombuffer(column.buffers()[1], dtype, len(column), column.offset * dtype.itemsize)


def with_nulls(values: np.ndarray, null: np.ndarray) -> pa.Array:
    """Wrap a numeric vector, with a null wherever the mask is true."""
    whole = to_arrow(values)
    if not null.any():
        return whole
    valid = pa.py_buffer(np.packbits(~null, bitorder="little"))
    return pa.Array.from_buffers(whole.type, len(whole), [valid, whole.buffers()[1]])


def null_where(column: pa.Array, null: np.ndarray) -> pa.Array:
    """Return a column of any type, with a null wherever the mask is true."""
    return column.take(with_nulls(np.arange(len(column)), null))


def nulls(column: pa.Array) -> np.ndarray:
    """Return a mask of the column's nulls."""
    if column.null_count in (0, len(column)):
        return np.full(len(column), column.null_count > 0)
    stop = column.offset + len(column)
    bits = np.unpackbits(np.frombuffer(column.buffers()[0], np.uint8), count=stop, bitorder="little")
    return np.asarray(bits[column.offset :] == 0)


def numbers(column: pa.Array) -> np.ndarray:
    """Return a numeric column in its own dtype, or as floats with NaN if it has nulls."""
    if pa.types.is_null(column.type):
        return np.full(len(column), np.nan, np.float32)
    if pa.types.is_decimal(column.type):
        column = column.cast(pa.string()).cast(pa.float64())  # The direct cast misrounds.
    values = storage(column, numpy_type(column.type))
    return np.where(nulls(column), np.nan, values) if column.null_count else values


def list_parts(column: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """Return a list column's flat items and its offsets from 0, allowing for a slice and for null rows."""
    if pa.types.is_fixed_size_list(column.type):
        offsets = (column.offset + np.arange(len(column) + 1)) * column.type.list_size
    else:
        offsets = numbers(column.offsets).astype(np.int64)
    return column.values.slice(offsets[0], offsets[-1] - offsets[0]), offsets - offsets[0]


def offsets_of(lengths: np.ndarray) -> np.ndarray:
    """Return the offsets of lists with these lengths: 0, then their running sum."""
    return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])


def ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Concatenate ``arange(start, start + count)`` for each pair."""
    offsets = offsets_of(counts)
    return np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], counts)


def from_rows(values: np.ndarray) -> pa.Array:
    """Wrap a vector as numbers, or a matrix as a list for each row."""
    items = to_arrow(values.reshape(-1))
    return items if values.ndim == 1 else pa.FixedSizeListArray.from_arrays(items, values.shape[1])


def to_rows(column: pa.Array) -> np.ndarray:
    """Undo `from_rows`."""
    if not pa.types.is_fixed_size_list(column.type):
        return numbers(column)
    return numbers(list_parts(column)[0]).reshape(len(column), column.type.list_size)


def text(word: str) -> pa.Scalar:
    """Make a string scalar to pass to a compute function."""
    return strings([word])[0]


def strings(texts: Sequence[str]) -> pa.Array:
    """Make an Arrow array of strings. Lone surrogates are written as escapes."""
    encoded = [each.encode(errors="backslashreplace") for each in texts]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))]
    return pa.Array.from_buffers(pa.string(), len(encoded), buffers)


def free_name(name: str, taken: Container[str], siblings: Container[str] = ()) -> str:
    """Add ``_data`` to the name of a user's column until it is not `taken`, nor that of a sibling column."""
    free = name
    while free in taken or (free != name and free in siblings):
        free += "_data"
    return free


def with_users_columns(
    own: dict[str, Any], users: dict[str, Any], reserved: Collection[str] = ()
) -> pa.Table:
    """Make a table of our columns and then the user's, each of which gets a `free_name`."""
    columns = dict(own)
    for name, column in users.items():
        columns[free_name(name, {*columns, *reserved}, users)] = column
    return pa.Table.from_arrays(list(columns.values()), list(columns))


def all_match(cells: pa.ChunkedArray, pattern: str) -> bool:
    """Tell whether a regular expression is found in every cell that is not null."""
    import pyarrow.compute as pc  # slow to import, and a query does not need it

    return pc.all(pc.match_substring_regex(cells, pattern)).as_py() is not False


def try_cast(cells: pa.ChunkedArray, kind: pa.DataType) -> pa.ChunkedArray | None:
    """Cast an array, or return None if a cell does not fit the type."""
    try:
        cells.slice(0, 16).cast(kind)  # A failing cast still visits every cell, slowly.
        return cells.cast(kind)
    except pa.ArrowInvalid:
        return None
