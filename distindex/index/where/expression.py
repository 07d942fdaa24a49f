"""`where` in any of its forms, as an Arrow expression that has been checked against the index's columns."""

import operator
import re
from collections.abc import Callable, Iterable
from datetime import date, datetime
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.errors import InputError
from distindex.index.where.parser import Combination, Comparison, Condition, parse
from distindex.tables.names import find_columns, listed

_COMPARE = {
    "=": operator.eq,
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_FORMS = "a pyarrow.compute expression, a list such as [('site', '=', 'oslo')], or text such as 'site = oslo'"


class Filter(NamedTuple):
    """A checked filter. Workers remember the rows that pass under its `key`."""

    key: bytes
    expression: Any


def passing(rows: pa.Table, expression: Any) -> np.ndarray:
    """Which rows a filter keeps. Those for which it is null are not kept."""
    import pyarrow.dataset as ds

    try:
        kept = ds.dataset(rows).to_table(columns={"kept": expression}, use_threads=False)["kept"]
    except (pa.ArrowException, TypeError) as error:
        reason = str(error).partition("\n")[0]
        if unknown := re.match(r"No match for FieldRef\.\w+\((.*?)\) in ", reason):
            raise InputError(
                f"there is no column {unknown[1]!r}; the columns are {listed(rows.column_names)}"
            ) from None
        raise InputError(
            f"the filter {expression!s:.200} does not fit its columns' types: {reason}"
        ) from None
    if kept.type != pa.bool_():
        raise InputError(f"the filter {expression!s:.200} gives {kept.type}, not true or false")
    return np.asarray(kept.fill_null(False).to_numpy(), np.bool_)


def _family(kind: pa.DataType) -> str:
    families = {
        "number": (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal),
        "text": (pa.types.is_string, pa.types.is_large_string),
        "bytes": (pa.types.is_binary, pa.types.is_large_binary, pa.types.is_fixed_size_binary),
        "instant": (pa.types.is_timestamp, pa.types.is_date),
    }
    return next(
        (name for name, tests in families.items() if any(t(kind) for t in tests)), str(kind).split("[")[0]
    )


def _from_text(text: str, kind: pa.DataType) -> pa.Scalar:
    try:
        return pa.scalar(text).cast(kind)
    except pa.ArrowInvalid:
        if pa.types.is_integer(kind):  # 2.5 is no integer, but an integer can be compared with it
            return pa.scalar(int(text) if text.lstrip("+-").isdigit() else float(text))
        if pa.types.is_timestamp(kind) and kind.tz:  # a time with no zone is in the column's
            import pyarrow.compute as pc

            return pc.assume_timezone(pa.scalar(text).cast(pa.timestamp(kind.unit)), kind.tz)
        raise


def typed(value: Any, field: pa.Field, *, from_text: bool) -> pa.Scalar:
    """A user's value as a scalar that can be compared with a column, or an error that says why not."""
    family = _family(field.type)
    try:
        if isinstance(value, str) and family != "text" and (from_text or family == "instant"):
            return _from_text(value, field.type)
        if family == "text" and isinstance(value, date) and not isinstance(value, datetime):
            value = value.isoformat()  # as a partition's name spells it
        if pa.types.is_unsigned_integer(field.type) and isinstance(value, int | np.integer) and value >= 0:
            value = np.uint64(value)
        scalar = value if isinstance(value, pa.Scalar) else pa.scalar(value)
        if _family(scalar.type) == family:
            return scalar
    except (pa.ArrowException, ValueError, TypeError, OverflowError):
        pass
    raise InputError(
        f"the column {field.name!r} is of type {field.type}, so it cannot be compared with {value!r:.60}"
    )


def members(values: Iterable[Any], field: pa.Field, *, from_text: bool) -> pa.Array:
    """`values` in a column's own type, with null for any that it cannot hold and so never equals."""

    def member(value: Any) -> pa.Scalar:
        scalar = typed(value, field, from_text=from_text)
        try:
            held = scalar.cast(field.type)
            exact = pa.types.is_floating(field.type) or held.cast(scalar.type) == scalar
        except pa.ArrowException:
            exact = False
        return held if exact else pa.scalar(None, field.type)

    return pa.array([member(value) for value in values], field.type)


def _balanced(join: Callable[[Any, Any], Any], parts: list[Any]) -> Any:
    """Joined as a shallow tree, because Arrow recurses over an expression."""
    half = len(parts) // 2
    return join(_balanced(join, parts[:half]), _balanced(join, parts[half:])) if half else parts[0]


def _expression(condition: Condition, schema: pa.Schema, from_text: bool) -> Any:
    import pyarrow.compute as pc

    if isinstance(condition, Combination):
        parts = [_expression(part, schema, from_text) for part in condition.parts]
        if condition.operator == "not":
            return ~parts[0]
        return _balanced(operator.and_ if condition.operator == "and" else operator.or_, parts)
    name, symbol, value = condition
    field = schema.field(find_columns([name], schema.names)[0])
    column = pc.field(field.name)
    if symbol in _COMPARE:
        return _COMPARE[symbol](column, typed(value, field, from_text=from_text))
    if symbol in ("is null", "is not null"):
        return column.is_null() if symbol == "is null" else column.is_valid()
    if symbol not in ("in", "not in"):
        raise InputError(
            f"a filter cannot use {symbol!r:.20}; it has {', '.join(_COMPARE)}, in, not in and is null"
        )
    if isinstance(value, str | bytes) or not isinstance(value, Iterable):
        raise InputError(f"{name!r} {symbol} needs a list of values, not {value!r:.60}")
    among = column.isin(members(value, field, from_text=from_text).drop_null())
    return among if symbol == "in" else ~among


def _is_comparison(item: Any) -> bool:
    return (
        isinstance(item, list | tuple) and len(item) == 3 and all(isinstance(part, str) for part in item[:2])
    )


def _from_lists(where: Any) -> Condition:
    """pyarrow's form: comparisons that must all hold, or a list of such lists of which one must."""
    if _is_comparison(where):
        return Comparison(*where)
    if not isinstance(where, list | tuple) or not where:
        raise InputError(f"where must be {_FORMS}; {where!r:.80} is none of these")
    operator = "and" if all(map(_is_comparison, where)) else "or"
    return Combination(operator, [_from_lists(item) for item in where])


def checked_expression(where: Any, schema: pa.Schema) -> Any:
    """The Arrow expression for `where`."""
    import pyarrow.compute as pc

    if not isinstance(where, pc.Expression):
        text = isinstance(where, str)
        where = _expression(parse(where) if text else _from_lists(where), schema, text)
    passing(schema.empty_table(), where)
    return where
