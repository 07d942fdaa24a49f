"""The list form of a filter, as pyarrow and pandas take it."""

from collections.abc import Iterable, Iterator
from itertools import count
from typing import Any

from distindex.errors import InputError
from distindex.index.where.conditions import Combination, Comparison, check_count, check_depth
from distindex.index.where.values import plain_list

_FORMS = "a pyarrow.compute expression, a list such as [('site', '=', 'oslo')], or text such as 'site = oslo'"
_OPERATORS = ("=", "!=", "<", "<=", ">", ">=", "in", "not in", "is null", "is not null")


def from_lists(where: Any) -> Comparison | Combination:
    """Read comparisons that must all hold, or a list of such lists of which one must."""
    return _condition(where, 0, count(1))


def _condition(where: Any, depth: int, counter: Iterator[int]) -> Comparison | Combination:
    check_depth(depth)
    if _is_comparison(where):
        check_count(next(counter))
        return _comparison(*where)
    if not isinstance(where, list | tuple) or not where:
        raise InputError(f"where must be {_FORMS}; {where!r:.80} is none of these")
    parts = [_condition(item, depth + 1, counter) for item in where]
    return Combination("and" if all(map(_is_comparison, where)) else "or", parts)


def _is_comparison(item: Any) -> bool:
    if not isinstance(item, list | tuple) or len(item) != 3:
        return False
    return isinstance(item[0], str) and isinstance(item[1], str)


def _comparison(column: str, operator: str, value: Any) -> Comparison:
    if operator == "==":
        operator = "="
    if operator not in _OPERATORS:
        raise InputError(f"a filter cannot use {operator!r:.20}; it has {', '.join(_OPERATORS)}")
    if operator not in ("in", "not in"):
        return Comparison(column, operator, value)
    if isinstance(value, str | bytes) or not isinstance(value, Iterable) or getattr(value, "ndim", 1) != 1:
        raise InputError(f"{column!r} {operator} needs a list of values, not {value!r:.60}")
    return Comparison(column, operator, plain_list(value))
