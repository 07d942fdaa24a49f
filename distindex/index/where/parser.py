"""Parse a filter that is given as text, such as ``site = oslo and day >= 3``, or as lists of triples.

Both become a syntax tree of `Comparison` and `Combination`, which knows nothing of the index's columns.
Text is parsed, never evaluated.
"""

import re
from collections.abc import Iterable, Iterator
from itertools import count
from typing import Any, NamedTuple

from distindex.errors import InputError, LimitError
from distindex.index.where.domains import plain_list

#: The most levels of ``and``, ``or`` and ``not`` inside one another.
MAX_DEPTH = 100
#: The most comparisons as written. A list after ``in`` is one, however long it is.
MAX_COMPARISONS = 10_000


_TOKEN = re.compile(
    r"""\s*(?:(?P<symbol><=|>=|<>|!=|==|[=<>(),\[\]])|(?P<quoted>'(?:[^']|'')*'|"(?:[^"]|"")*")"""
    r"""|(?P<word>[^\s=<>!(),\[\]'"]+))"""
)
_OPERATORS = {"=": "=", "==": "=", "!=": "!=", "<>": "!=", "<": "<", "<=": "<=", ">": ">", ">=": ">="}
_CLOSING = {"(": ")", "[": "]"}
_FORMS = "a pyarrow.compute expression, a list such as [('site', '=', 'oslo')], or text such as 'site = oslo'"
_WORDS = ("in", "not in", "like", "not like", "is null", "is not null")
_LIST_OPERATORS = ("=", "!=", "<", "<=", ">", ">=", *_WORDS)


class BareWord(str):
    """A value that a text filter has without quotes, so that it may be meant as a number."""

    __slots__ = ()


class Comparison(NamedTuple):
    """A test of one column.

    `operator` is one of ``= != < <= > >=``, ``in``, ``like``, ``is null``, and those three with ``not``.
    """

    column: str
    operator: str
    value: Any


class Combination(NamedTuple):
    """The ``and`` or the ``or`` of some conditions, or the ``not`` of one."""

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


def parse(text: str) -> Comparison | Combination:
    """Parse a filter. Its values stay text, for the columns' types to interpret.

    >>> parse("site in (oslo, 'st. malo')")
    Comparison(column='site', operator='in', value=['oslo', 'st. malo'])
    """
    return _Parser(text).whole()


def quoted(text: str) -> str:
    """Quote a name or a value for use in a text filter."""
    return "'" + text.replace("'", "''") + "'"


class _Parser:
    """A recursive-descent parser that looks one token ahead."""

    def __init__(self, text: str):
        self._text = text.rstrip()
        self._comparisons = 0
        self._move_to(0)

    def whole(self) -> Comparison | Combination:
        condition = self._disjunction(0)
        if self._at < len(self._text):
            raise self._unexpected("'and', 'or' or the end (quote a value that has spaces)")
        return condition

    def _disjunction(self, depth: int) -> Comparison | Combination:
        parts = [self._conjunction(depth)]
        while self._accept("or"):
            parts.append(self._conjunction(depth))
        return parts[0] if len(parts) == 1 else Combination("or", parts)

    def _conjunction(self, depth: int) -> Comparison | Combination:
        parts = [self._negation(depth)]
        while self._accept("and"):
            parts.append(self._negation(depth))
        return parts[0] if len(parts) == 1 else Combination("and", parts)

    def _negation(self, depth: int) -> Comparison | Combination:
        check_depth(depth)
        if self._accept("not"):
            return Combination("not", [self._negation(depth + 1)])
        if self._accept("("):
            inner = self._disjunction(depth + 1)
            self._expect(")")
            return inner
        return self._comparison()

    def _comparison(self) -> Comparison:
        self._comparisons += 1
        check_count(self._comparisons)
        column = str(self._term("a column"))
        operator = self._expect(*_OPERATORS, "in", "like", "not", "is")
        if operator in _OPERATORS:
            return Comparison(column, _OPERATORS[operator], self._term("a value"))
        if operator == "is":
            operator = "is not null" if self._accept("not") else "is null"
            self._expect("null")
            return Comparison(column, operator, None)
        if operator == "not":
            operator = "not " + self._expect("in", "like")
        return Comparison(
            column, operator, self._list() if operator.endswith("in") else self._term("a pattern")
        )

    def _list(self) -> list[str]:
        closing = _CLOSING[self._expect(*_CLOSING)]
        values = [self._term("a value")]
        while self._expect(",", closing) == ",":
            values.append(self._term("a value"))
        return values

    def _term(self, what: str) -> str:
        token = self._token
        if token is None or token["symbol"]:
            raise self._unexpected(what)
        self._move_to(token.end())
        if token["word"]:
            return BareWord(token["word"])
        quote = token["quoted"][0]
        return token["quoted"][1:-1].replace(quote * 2, quote)

    def _accept(self, spelling: str) -> bool:
        if self._token is None or self._spelling != spelling:
            return False
        self._move_to(self._token.end())
        return True

    def _expect(self, *spellings: str) -> str:
        spelling = self._spelling
        if spelling not in spellings:
            raise self._unexpected(" or ".join(map(repr, spellings)))
        self._accept(spelling)
        return spelling

    def _move_to(self, at: int) -> None:
        self._at = at
        self._token = token = _TOKEN.match(self._text, at)
        self._spelling = (token["symbol"] or token["word"] or "").lower() if token else ""

    def _unexpected(self, wanted: str) -> InputError:
        rest = self._text[self._at :].lstrip()
        found = repr(rest[:30]) if rest else "the end"
        return InputError(
            f"cannot read the filter: expected {wanted} at character {self._at + 1}, found {found}"
        )


def from_lists(where: Any) -> Comparison | Combination:
    """Parse pyarrow's list form: triples that must all hold, or lists of them of which one must."""
    return _from_item(where, 0, count(1))


def _from_item(where: Any, depth: int, counter: Iterator[int]) -> Comparison | Combination:
    check_depth(depth)
    if _is_comparison(where):
        check_count(next(counter))
        return _from_triple(*where)
    if not isinstance(where, list | tuple) or not where:
        raise InputError(f"where must be {_FORMS}; {where!r:.80} is none of these")
    parts = [_from_item(item, depth + 1, counter) for item in where]
    return Combination("and" if all(map(_is_comparison, where)) else "or", parts)


def _is_comparison(item: Any) -> bool:
    if not isinstance(item, list | tuple) or len(item) != 3:
        return False
    return isinstance(item[0], str) and isinstance(item[1], str)


def _from_triple(column: str, operator: str, value: Any) -> Comparison:
    if operator == "==":
        operator = "="
    if operator not in _LIST_OPERATORS:
        raise InputError(f"a filter cannot use {operator!r:.20}; it has {', '.join(_LIST_OPERATORS)}")
    if operator not in ("in", "not in"):
        return Comparison(column, operator, value)
    if isinstance(value, str | bytes) or not isinstance(value, Iterable) or getattr(value, "ndim", 1) != 1:
        raise InputError(f"{column!r} {operator} needs a list of values, not {value!r:.60}")
    return Comparison(column, operator, plain_list(value))
