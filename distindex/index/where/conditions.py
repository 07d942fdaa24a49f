"""A filter as it was written, in any of its forms, before it meets the index's columns."""

from typing import Any, NamedTuple

from distindex.errors import LimitError

#: Levels of ``and``, ``or`` and ``not`` inside one another.
MAX_DEPTH = 100
#: Comparisons as written. A list after ``in`` is one, however long it is.
MAX_COMPARISONS = 10_000


class Word(str):
    """A value that a text filter has without quotes, so that it may be meant as a number."""

    __slots__ = ()


class Comparison(NamedTuple):
    """`operator` is one of ``= != < <= > >=``, ``in``, ``not in``, ``is null`` and ``is not null``."""

    column: str
    operator: str
    value: Any


class Combination(NamedTuple):
    """`operator` is ``and``, ``or`` or ``not``."""

    operator: str
    parts: list[Any]


def check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise LimitError(f"the filter is nested more than {MAX_DEPTH} deep")


def check_count(comparisons: int) -> None:
    if comparisons > MAX_COMPARISONS:
        raise LimitError(
            f"the filter has more than {MAX_COMPARISONS:,} comparisons; give a column's values as one "
            "list, as in 'id in (1, 2, 3)', which may be of any length"
        )
