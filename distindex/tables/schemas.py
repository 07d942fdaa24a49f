"""Turn the schemas of a source's files into one, and cast columns to it without loss.

`plain_schema` gives each column of one file its logical type: without encodings such as dictionaries, with
extension types (UUIDs, tensors, pandas periods and intervals, Spark vectors) decoded, and with a pandas range
index as a column. Extension types are recognised by name and metadata, so the library that wrote them need
not be installed. `unify` then promotes the types of several files to common ones, and `cast` converts to
those.
"""

from __future__ import annotations

import json
import math
import uuid
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import types

from distindex.arrays import (
    list_parts,
    null_where,
    nulls,
    numbers,
    numpy_type,
    offsets_of,
    storage,
    strings,
    to_arrow,
    with_nulls,
)
from distindex.errors import InputError, LimitError
from distindex.tables.names import INDEX, PANDAS_INDEX, align, fold

_UNITS = ("s", "ms", "us", "ns")
_TENSORS = ("arrow.fixed_shape_tensor", "ray.data.arrow_tensor", "ray.data.arrow_tensor_v2")
_VECTOR_PARTS = ["type", "size", "indices", "values"]
_MAX_DENSE_VALUES = 1 << 28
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


def is_number(kind: pa.DataType) -> bool:
    return bool(types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind))


def is_list(kind: pa.DataType) -> bool:
    return bool(types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind))


def is_instant(kind: pa.DataType) -> bool:
    """Return whether this is a timestamp or a date."""
    return bool(types.is_timestamp(kind) or types.is_date(kind))


def item_type(kind: pa.DataType) -> pa.DataType:
    """Return the type of the items in lists, however deeply nested. Any other type is returned as it is."""
    return item_type(kind.value_type) if is_list(kind) else kind


def column_types(schema: pa.Schema | None) -> dict[str, pa.DataType]:
    """Return the type of each column, by name."""
    return {} if schema is None else dict(zip(schema.names, schema.types, strict=True))


def plain_type(kind: pa.DataType) -> pa.DataType:
    """Return a type without its encoding: dictionary, run ends, views, large offsets or extension."""
    if types.is_dictionary(kind) or types.is_run_end_encoded(kind):
        return plain_type(kind.value_type)
    if isinstance(kind, pa.BaseExtensionType):
        return plain_type(kind.storage_type)
    if types.is_large_string(kind) or types.is_string_view(kind):
        return pa.string()
    if types.is_large_binary(kind) or types.is_binary_view(kind):
        return pa.binary()
    if types.is_list_view(kind) or types.is_large_list_view(kind):
        return pa.large_list(kind.value_type)
    return kind


def plain_schema(
    schema: pa.Schema, rows: int, path: str, like: pa.Schema | None = None, wanted: Collection[str] = ()
) -> pa.Schema:
    """Return a file's schema in logical types, except for columns that `like` has in their stored type.

    A pandas range index becomes a column, unless it only counts the rows and is not `wanted`.
    """
    names = schema.names
    if len(set(names)) < len(names):
        name = Counter(names).most_common(1)[0][0]
        raise InputError(f"{path} has more than one column called {name!r}")
    held = column_types(like)
    kinds = {}
    for field, known_as in zip(schema, align(names, list(held)), strict=True):
        logical = logical_type(field, held.get(known_as))
        kinds[field.name] = plain_type(field.type) if logical is None else logical.type
    index = range_index(schema, rows)
    if index is not None and like is None:
        counts_rows = index.name == PANDAS_INDEX and index.labels == range(rows)
        if not counts_rows or INDEX in map(fold, wanted):
            kinds[index.name] = pa.int64()
    if PANDAS_INDEX in kinds and INDEX not in kinds and not pa.types.is_integer(kinds[PANDAS_INDEX]):
        kinds = {INDEX if name == PANDAS_INDEX else name: kind for name, kind in kinds.items()}
    return pa.schema(kinds.items())


def common_type(a: pa.DataType, b: pa.DataType) -> pa.DataType | None:
    """Return a type that holds the values of both, or None if there is none."""
    if a == b or types.is_null(b):
        return a
    if types.is_null(a):
        return b
    if is_list(a) and is_list(b):
        item = common_type(a.value_type, b.value_type)
        if item is None:
            return None
        if types.is_fixed_size_list(a) and getattr(b, "list_size", None) == a.list_size:
            return pa.list_(item, a.list_size)
        return pa.list_(item) if types.is_list(a) and types.is_list(b) else pa.large_list(item)
    if is_number(a) and is_number(b) and not (types.is_decimal(a) and types.is_decimal(b)):
        return pa.from_numpy_dtype(np.result_type(numpy_type(a), numpy_type(b)))
    if types.is_timestamp(a) and types.is_timestamp(b):
        if (a.tz is None) != (b.tz is None):
            return None
        return pa.timestamp(max(a.unit, b.unit, key=_UNITS.index), a.tz if a.tz == b.tz else "UTC")
    for one, other in ((a, b), (b, a)):
        if types.is_date(one) and types.is_timestamp(other) and other.tz is None:
            return other
        if types.is_string(one) and (is_number(other) or is_instant(other) or types.is_boolean(other)):
            return one
    try:
        pair = [pa.schema([("x", a)]), pa.schema([("x", b)])]
        return pa.unify_schemas(pair, promote_options="permissive").field(0).type
    except pa.ArrowException:
        return None


def unify(schemas: Iterable[tuple[str, pa.Schema]], like: pa.Schema | None) -> dict[str, pa.DataType]:
    """Return each column's common type over (path, schema) pairs. The scalar types of `like` are kept."""
    merged = column_types(like)
    fixed = {name for name, kind in merged.items() if not (is_list(kind) or types.is_null(kind))}
    seen_in = dict.fromkeys(merged, "the earlier data")
    previous = None
    for path, schema in schemas:
        if previous is not None and schema.equals(previous):
            continue
        previous = schema
        for name, kind in zip(align(schema.names, list(merged)), schema.types, strict=True):
            held = merged.setdefault(name, kind)
            both = common_type(held, kind)
            if both is None or (name in fixed and types.is_string(both) and both != held):
                raise InputError(
                    f"the column {name!r} is {kind} in {path} but {held} in {seen_in[name]}; "
                    "rewrite one of them so that the types agree"
                )
            if name not in seen_in or (name not in fixed and both != held):
                merged[name], seen_in[name] = both, path
    return merged


def cast(column: pa.Array, field: pa.Field, path: str) -> pa.Array:
    """Cast one file's column to the dataset's type, refusing to change a value."""
    if column.type == field.type:
        return column
    try:
        if isinstance(column, pa.ExtensionArray):
            column = column.storage
        if types.is_run_end_encoded(column.type):
            import pyarrow.compute as pc

            column = pc.run_end_decode(column)
        if types.is_dictionary(column.type):
            values = column.dictionary
            column = values.cast(plain_type(values.type)).take(column.indices)
        if types.is_list_view(column.type) or types.is_large_list_view(column.type):
            return pa.array(column.to_pylist(), field.type)
        if types.is_decimal(column.type) and types.is_floating(field.type):
            column = column.cast(pa.string())  # Arrow's direct cast is not correctly rounded.
        result = column.cast(field.type)
        if _may_round(column.type, field.type):
            before = column.to_numpy(zero_copy_only=False)
            after = result.cast(column.type).to_numpy(zero_copy_only=False)
            if not np.array_equal(before, after, equal_nan=True):
                raise pa.ArrowInvalid("some values would be rounded")
    except pa.ArrowException as error:
        raise InputError(
            f"the column {field.name!r} is {column.type} in {path} and cannot be held "
            f"as {field.type}, its type in the other data, without loss: {error}"
        ) from None
    return result


def _may_round(source: pa.DataType, target: pa.DataType) -> bool:
    """Return whether this is a narrowing cast that Arrow does not check."""
    if types.is_floating(source) and types.is_floating(target):
        return bool(target.bit_width < source.bit_width)
    if types.is_floating(source):
        return bool(types.is_decimal(target))
    return bool(types.is_timestamp(source) and types.is_date(target))


@dataclass(frozen=True)
class LogicalType:
    """The type that a column stands for, and the function that converts its stored form to that."""

    type: pa.DataType
    from_storage: Callable[[pa.Array], pa.Array]

    def read(self, column: pa.Array) -> pa.Array:
        return self.from_storage(column.storage if isinstance(column, pa.ExtensionArray) else column)


def logical_type(field: pa.Field, held: pa.DataType | None = None) -> LogicalType | None:
    """Return how to decode a column; None if it needs no decoding, or the dataset `held` it as stored."""
    if not (field.metadata or isinstance(field.type, pa.BaseExtensionType) or pa.types.is_nested(field.type)):
        return None
    stored = plain_type(field.type)
    if held == stored or (held is not None and _is_flat(held) and _is_flat(stored)):
        return None
    name, details = _extension(field)
    if name == "arrow.uuid":
        return LogicalType(pa.string(), _uuids)
    if name == "pandas.period" and isinstance(details, dict):
        starts = partial(_period_starts, frequency=str(details.get("freq")), name=field.name)
        return LogicalType(starts(to_arrow(np.empty(0, np.int64))).type, starts)
    if name == "pandas.interval" and isinstance(details, dict):
        return LogicalType(pa.string(), partial(_intervals, closed=details.get("closed")))
    if name in _TENSORS and is_list(stored):
        return _tensor(field.name, stored.value_type, details)
    if pa.types.is_struct(stored) and [part.name for part in stored] == _VECTOR_PARTS:
        return LogicalType(pa.large_list(pa.float64()), partial(_dense_vectors, name=field.name))
    return _squeezed(stored) if is_list(stored) and is_list(stored.value_type) else None


def _is_flat(kind: pa.DataType) -> bool:
    return is_list(kind) and not is_list(kind.value_type)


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


def _squeezed(kind: pa.DataType) -> LogicalType | None:
    """Read lists of the shape (m, 1) or (1, m) as flat lists. Return None for any other shape."""
    outer, inner = (getattr(each, "list_size", None) for each in (kind, kind.value_type))
    if 1 not in (outer, inner) or not _is_flat(kind.value_type):
        return None

    def flat(column: pa.Array) -> pa.Array:
        rows, offsets = list_parts(column)
        items, starts = list_parts(rows)
        if rows.null_count:  # The items under a null row are arbitrary.
            items = null_where(items, np.repeat(nulls(rows), np.diff(starts)))
        return null_where(pa.LargeListArray.from_arrays(to_arrow(starts[offsets]), items), nulls(column))

    return LogicalType(pa.large_list(kind.value_type.value_type), flat)


def _uuids(column: pa.Array) -> pa.Array:
    cells = ["" if cell is None else str(uuid.UUID(bytes=cell)) for cell in column.to_pylist()]
    return null_where(strings(cells), nulls(column))


def _intervals(column: pa.Array, closed: str | None) -> pa.Array:
    opening = "[" if closed in ("left", "both") else "("
    closing = "]" if closed in ("right", "both") else ")"
    ends = zip(*(column.field(side).to_pylist() for side in ("left", "right")), strict=True)
    return null_where(strings([f"{opening}{left}, {right}{closing}" for left, right in ends]), nulls(column))


def _period_starts(column: pa.Array, frequency: str, name: str) -> pa.Array:
    """Return when each pandas period starts. A period is stored as its count from the start of 1970."""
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


def _tensor(name: str, item: pa.DataType, details: Any) -> LogicalType | None:
    """Read tensors with several axes longer than 1 as nested lists, so that they do not pass for series."""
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
        return null_where(result, null)

    return LogicalType(kind, nested)


def _dense_vectors(column: pa.Array, name: str) -> pa.Array:
    """Convert Spark's vectors to lists. Type 1 is dense; type 0 is sparse, and is filled with zeros."""
    kinds, sizes, indices, values = column.flatten()
    sparse = numbers(kinds) == 0
    if not sparse.any():
        return values.cast(pa.large_list(pa.float64()))
    items, offsets = list_parts(values)
    counts = np.diff(offsets)
    lengths = np.where(sparse, np.nan_to_num(numbers(sizes)), counts).astype(np.int64)
    if lengths.sum() > _MAX_DENSE_VALUES:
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
    starts = offsets_of(lengths)
    dense = np.zeros(starts[-1])
    dense[np.repeat(starts[:-1], counts) + places] = numbers(items)
    return null_where(pa.LargeListArray.from_arrays(to_arrow(starts), to_arrow(dense)), nulls(values))


@dataclass(frozen=True)
class _RangeIndex:
    """A pandas RangeIndex, which is stored as metadata and not as a column."""

    name: str
    labels: range

    def column(self, start: int, count: int) -> pa.Array:
        part = self.labels[start : start + count]
        return to_arrow(np.arange(part.start, part.stop, part.step, dtype=np.int64))


def _pandas_index_metadata(schema: pa.Schema) -> list[Any]:
    try:
        return list(json.loads((schema.metadata or {})[b"pandas"])["index_columns"])
    except (LookupError, TypeError, ValueError):
        return []


def range_index(schema: pa.Schema, rows: int) -> _RangeIndex | None:
    """Return a table's range index, unless rows were added or removed after pandas wrote it."""
    for level in _pandas_index_metadata(schema):
        try:
            labels = range(level["start"], level["stop"], level["step"])
            name = PANDAS_INDEX if level["name"] is None else str(level["name"])
            if len(labels) == rows and fold(name) not in map(fold, schema.names):
                return _RangeIndex(name, labels)
        except (LookupError, TypeError, ValueError, OverflowError):
            continue
    return None


def index_levels(schema: pa.Schema) -> list[str]:
    """Return the names of the columns that were a pandas index, from the outermost."""
    levels = (
        level.get("name") if isinstance(level, dict) else level for level in _pandas_index_metadata(schema)
    )
    return [str(level) for level in levels if level is not None]
