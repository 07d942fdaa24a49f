"""Recognise the filter of a batch that release 0.1 began, so that the batch can be resumed.

That release turned a filter into an Arrow expression, and recorded the checksum of its pickle. The same
expression is built here only to compare checksums, so nothing here may change what it builds.
"""

import operator
import pickle
from collections.abc import Callable, Iterable
from datetime import date, datetime
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.errors import InputError
from distindex.index.where.evaluation import passing, passing_in_arrow
from distindex.index.where.expressions import is_expression
from distindex.index.where.filter import Filter
from distindex.index.where.parser import Combination, Comparison, from_lists, parse
from distindex.locks import lazy_import
from distindex.store.checksums import hex_checksum
from distindex.tables.names import find_columns
from distindex.tables.schemas import is_instant

_COMPARE = {
    "=": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def continues_released(
    digest: str, where: Any, checked: Filter, schema: pa.Schema, tables: Iterable[pa.Table]
) -> bool:
    """Whether release 0.1 gave `where` this digest, and kept the rows of `tables` that `checked` does."""
    try:
        if is_expression(where):
            expression = where
        elif isinstance(where, str):
            expression = _expression(parse(where), schema, from_text=True)
        else:
            expression = _expression(from_lists(where), schema, from_text=False)
        if hex_checksum(pickle.dumps(expression)) != digest:
            return False
    except (pa.ArrowException, ValueError, TypeError, OverflowError):  # the release would have refused it
        return False
    try:
        return all(
            np.array_equal(passing(rows, checked), passing_in_arrow(rows, expression)) for rows in tables
        )
    except InputError:
        return False


def _expression(condition: Comparison | Combination, schema: pa.Schema, from_text: bool) -> Any:
    pc = lazy_import("pyarrow.compute")
    if isinstance(condition, Combination):
        parts = [_expression(part, schema, from_text) for part in condition.parts]
        if condition.operator == "not":
            return ~parts[0]
        return _balanced(operator.and_ if condition.operator == "and" else operator.or_, parts)
    name, symbol, value = condition
    field = schema.field(find_columns([name], schema.names)[0])
    column = pc.field(field.name)
    if symbol in _COMPARE:
        return _COMPARE[symbol](column, _scalar(value, field.type, from_text))
    if symbol in ("is null", "is not null"):
        return column.is_null() if symbol == "is null" else column.is_valid()
    if symbol not in ("in", "not in"):
        raise ValueError(symbol)
    members = [_member(_scalar(one, field.type, from_text), field.type) for one in value]
    among = column.isin(pa.array(members, field.type).drop_null())
    return among if symbol == "in" else ~among


def _balanced(join: Callable[[Any, Any], Any], parts: list[Any]) -> Any:
    half = len(parts) // 2
    return join(_balanced(join, parts[:half]), _balanced(join, parts[half:])) if half else parts[0]


def _scalar(value: Any, kind: pa.DataType, from_text: bool) -> pa.Scalar:
    is_text = pa.types.is_string(kind)
    if isinstance(value, str) and not is_text and (from_text or is_instant(kind)):
        return _from_text(value, kind)
    if is_text and isinstance(value, date) and not isinstance(value, datetime):
        value = value.isoformat()
    if pa.types.is_unsigned_integer(kind) and isinstance(value, int | np.integer) and value >= 0:
        value = np.uint64(value)
    return value if isinstance(value, pa.Scalar) else pa.scalar(value)


def _from_text(text: str, kind: pa.DataType) -> pa.Scalar:
    pc = lazy_import("pyarrow.compute")
    try:
        return pa.scalar(text).cast(kind)
    except pa.ArrowInvalid:
        if pa.types.is_integer(kind):
            return pa.scalar(int(text) if text.lstrip("+-").isdigit() else float(text))
        if pa.types.is_timestamp(kind) and kind.tz:
            return pc.assume_timezone(pa.scalar(text).cast(pa.timestamp(kind.unit)), kind.tz)
        raise


def _member(scalar: pa.Scalar, kind: pa.DataType) -> pa.Scalar:
    try:
        held = scalar.cast(kind)
        exact = pa.types.is_floating(kind) or held.cast(scalar.type) == scalar
    except pa.ArrowException:
        exact = False
    return held if exact else pa.scalar(None, kind)
