"""Columns whose stored form is not what they mean: UUIDs, tensors, periods, intervals and Spark's vectors.

They are recognised by name and metadata, so the library that wrote them need not be installed.
"""

from __future__ import annotations

import json
import math
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.errors import InputError, LimitError
from distindex.tables.buffers import list_parts, nulls, numbers, storage, strings, to_arrow, with_nulls
from distindex.tables.schemas import is_list, plain_type

_TENSORS = ("arrow.fixed_shape_tensor", "ray.data.arrow_tensor", "ray.data.arrow_tensor_v2")
_VECTOR_PARTS = ["type", "size", "indices", "values"]
_MOST_DENSE_VALUES = 1 << 28
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_WEEKDAYS = ("SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT")
# A period's unit, in pandas' present and former spellings, as a timestamp's unit and a number of those.
_CLOCK_PERIODS = {
    **dict.fromkeys(("h", "H"), ("s", 3600)),
    **dict.fromkeys(("min", "T"), ("s", 60)),
    **dict.fromkeys(("s", "S"), ("s", 1)),
    **dict.fromkeys(("ms", "L"), ("ms", 1)),
    **dict.fromkeys(("us", "U"), ("us", 1)),
    **dict.fromkeys(("ns", "N"), ("ns", 1)),
}


@dataclass(frozen=True)
class Meaning:
    """The type that a column stands for, and how its stored form becomes that."""

    type: pa.DataType
    from_storage: Callable[[pa.Array], pa.Array]

    def read(self, column: pa.Array) -> pa.Array:
        return self.from_storage(column.storage if isinstance(column, pa.ExtensionArray) else column)


def meaning_of(field: pa.Field, held: pa.DataType | None = None) -> Meaning | None:
    """Return what a column means; None if it is what it seems, or is already `held` in its stored form."""
    if not (field.metadata or isinstance(field.type, pa.BaseExtensionType) or pa.types.is_nested(field.type)):
        return None
    stored = plain_type(field.type)
    if held == stored or (held is not None and _is_flat(held) and _is_flat(stored)):
        return None
    name, details = _extension(field)
    if name == "arrow.uuid":
        return Meaning(pa.string(), _uuids)
    if name == "pandas.period" and isinstance(details, dict):
        starts = partial(_period_starts, frequency=str(details.get("freq")), name=field.name)
        return Meaning(starts(to_arrow(np.empty(0, np.int64))).type, starts)
    if name == "pandas.interval" and isinstance(details, dict):
        return Meaning(pa.string(), partial(_intervals, closed=details.get("closed")))
    if name in _TENSORS and is_list(stored):
        return _tensor(field.name, stored.value_type, details)
    if pa.types.is_struct(stored) and [part.name for part in stored] == _VECTOR_PARTS:
        return Meaning(pa.large_list(pa.float64()), partial(_dense, name=field.name))
    return _one_axis(stored) if is_list(stored) and is_list(stored.value_type) else None


def _is_flat(kind: pa.DataType) -> bool:
    return is_list(kind) and not is_list(kind.value_type)


def _one_axis(kind: pa.DataType) -> Meaning | None:
    """Arrays of the shape (m, 1) or (1, m) are series."""
    outer, inner = (getattr(each, "list_size", None) for each in (kind, kind.value_type))
    if 1 not in (outer, inner) or not _is_flat(kind.value_type):
        return None

    def flat(column: pa.Array) -> pa.Array:
        rows, offsets = list_parts(column)
        items, starts = list_parts(rows)
        if rows.null_count:  # What stands under a null is not data.
            items = items.take(with_nulls(np.arange(len(items)), np.repeat(nulls(rows), np.diff(starts))))
        lists = pa.LargeListArray.from_arrays(to_arrow(starts[offsets]), items)
        return lists.take(with_nulls(np.arange(len(column)), nulls(column)))

    return Meaning(pa.large_list(kind.value_type.value_type), flat)


def _extension(field: pa.Field) -> tuple[str, Any]:
    """Return an extension type's name and details. One that is not registered is only field metadata."""
    kind, metadata = field.type, field.metadata or {}
    if isinstance(kind, pa.FixedShapeTensorType):
        return kind.extension_name, {"shape": kind.shape, "permutation": kind.permutation}
    if isinstance(kind, pa.BaseExtensionType):
        name = kind.extension_name
        details = kind.__arrow_ext_serialize__() if isinstance(kind, pa.ExtensionType) else b""
    else:
        name = metadata.get(b"ARROW:extension:name", b"").decode(errors="replace")
        details = metadata.get(b"ARROW:extension:metadata", b"")
    try:
        return name, json.loads(details)
    except ValueError:
        return name, None


def _texts(cells: list[str], null: np.ndarray) -> pa.Array:
    return strings(cells).take(with_nulls(np.arange(len(cells)), null))


def _uuids(column: pa.Array) -> pa.Array:
    cells = ["" if cell is None else str(uuid.UUID(bytes=cell)) for cell in column.to_pylist()]
    return _texts(cells, nulls(column))


def _intervals(column: pa.Array, closed: str | None) -> pa.Array:
    opening = "[" if closed in ("left", "both") else "("
    closing = "]" if closed in ("right", "both") else ")"
    ends = zip(*(column.field(side).to_pylist() for side in ("left", "right")), strict=True)
    return _texts([f"{opening}{left}, {right}{closing}" for left, right in ends], nulls(column))


def _period_starts(column: pa.Array, frequency: str, name: str) -> pa.Array:
    """pandas stores a period as a count from the one that holds the start of 1970."""
    null = nulls(column)
    counts = np.where(null, 0, storage(column, np.dtype(np.int64)))
    unit, _, end = frequency.lstrip("0123456789").partition("-")
    if unit in _CLOCK_PERIODS:
        tick, size = _CLOCK_PERIODS[unit]
        return with_nulls(counts * size, null).view(pa.timestamp(tick))
    if unit in ("Y", "A", "Q", "M"):
        months = counts * {"M": 1, "Q": 3}.get(unit, 12) + _MONTHS.index(end or "DEC") - 11
        days = months.astype("M8[M]").astype("M8[D]")
    elif unit == "W":
        days = 7 * counts - 10 + _WEEKDAYS.index(end or "SUN")
    elif unit == "B":
        days = np.busday_offset(np.array(["1970-01-01"], "M8[D]"), counts)
    elif unit == "D":
        days = counts
    else:
        raise InputError(
            f"the column {name!r} holds periods of {frequency!r:.20}; convert them to timestamps"
        )
    return with_nulls(days.astype(np.int32), null).view(pa.date32())


def _tensor(name: str, item: pa.DataType, details: Any) -> Meaning | None:
    """A tensor with two or more real axes becomes nested lists, so that it cannot pass for one series."""
    shape, axes = (
        (details.get("shape"), details.get("permutation")) if isinstance(details, dict) else (details, None)
    )
    if not isinstance(shape, list) or not all(isinstance(size, int) and size >= 0 for size in shape):
        raise InputError(
            f"the column {name!r} holds tensors of a shape that cannot be read; save it as lists"
        )
    if sum(size > 1 for size in shape) < 2:
        return None
    axes = axes or list(range(len(shape)))
    kind = item
    for axis in reversed(axes):
        kind = pa.list_(kind, shape[axis])

    def nested(column: pa.Array) -> pa.Array:
        items, offsets = list_parts(column)
        null = nulls(column)
        order = np.arange(math.prod(shape)).reshape(shape).transpose(axes).reshape(-1)
        places = (offsets[:-1, None] + order).reshape(-1)
        result = items.take(with_nulls(places, np.repeat(null, len(order))))
        for axis in reversed(axes):
            result = pa.FixedSizeListArray.from_arrays(result, shape[axis])
        return result.take(with_nulls(np.arange(len(column)), null))

    return Meaning(kind, nested)


def _dense(column: pa.Array, name: str) -> pa.Array:
    """Spark's vectors have type 1 if dense. Those of type 0 are sparse, with zeros wherever no value is."""
    kinds, sizes, indices, values = column.flatten()
    sparse = numbers(kinds) == 0
    if not sparse.any():
        return values.cast(pa.large_list(pa.float64()))
    items, offsets = list_parts(values)
    counts = np.diff(offsets)
    lengths = np.where(sparse, np.nan_to_num(numbers(sizes)), counts).astype(np.int64)
    if lengths.sum() > _MOST_DENSE_VALUES:
        raise LimitError(f"the sparse vectors in the column {name!r} are too long to be series")
    places = np.arange(len(items)) - np.repeat(offsets[:-1], counts)
    given, given_offsets = list_parts(indices)
    whole = np.array_equal(np.diff(given_offsets), counts * sparse) and not given.null_count
    if whole:
        places[np.repeat(sparse, counts)] = numbers(given)
    if not whole or lengths.min() < 0 or np.any((places < 0) | (places >= np.repeat(lengths, counts))):
        raise InputError(
            f"the column {name!r} has a sparse vector whose indices do not fit its values or size"
        )
    starts = np.concatenate([[0], np.cumsum(lengths)])
    dense = np.zeros(starts[-1])
    dense[np.repeat(starts[:-1], counts) + places] = numbers(items)
    lists = pa.LargeListArray.from_arrays(to_arrow(starts), to_arrow(dense))
    return lists.take(with_nulls(np.arange(len(column)), nulls(values)))
