"""One schema for files whose schemas drifted, and casts into it that lose nothing."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pyarrow as pa
from pyarrow import types

from distindex.errors import InputError
from distindex.tables.names import align

_UNITS = ("s", "ms", "us", "ns")


def is_number(kind: pa.DataType) -> bool:
    return bool(types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind))


def is_list(kind: pa.DataType) -> bool:
    return bool(types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind))


def item_type(kind: pa.DataType) -> pa.DataType:
    """Return what lists hold, however deeply they are nested. Any other type is its own."""
    return item_type(kind.value_type) if is_list(kind) else kind


def is_instant(kind: pa.DataType) -> bool:
    return bool(types.is_timestamp(kind) or types.is_date(kind))


def numpy_type(kind: pa.DataType) -> np.dtype:
    """Return the dtype that holds a numeric Arrow type: float64 for decimals."""
    if types.is_integer(kind):
        return np.dtype(f"{'i' if types.is_signed_integer(kind) else 'u'}{kind.byte_width}")
    return np.dtype(f"f{kind.byte_width}" if types.is_floating(kind) else "f8")


def plain_type(kind: pa.DataType) -> pa.DataType:
    """Drop what is only an encoding: dictionaries, views, wide string offsets, extensions."""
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


def common_type(a: pa.DataType, b: pa.DataType) -> pa.DataType | None:
    """Return a type that holds both, or None if they are different kinds of thing."""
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
    """Merge the schemas of (path, schema) pairs, keeping the scalar types of `like`."""
    merged = {} if like is None else dict(zip(like.names, like.types, strict=True))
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
    """Tell the narrowing casts that Arrow does not check."""
    if types.is_floating(source) and types.is_floating(target):
        return bool(target.bit_width < source.bit_width)
    if types.is_floating(source):
        return bool(types.is_decimal(target))
    return bool(types.is_timestamp(source) and types.is_date(target))
