"""The text form of a filter, such as ``site = oslo and day >= 3``. It is parsed, never evaluated."""

import re
from typing import Any, NamedTuple

from distindex.errors import InputError, LimitError

MAX_DEPTH = 50
_TOKEN = re.compile(
    r"""\s*(?:(?P<symbol><=|>=|<>|!=|==|[=<>(),\[\]])|(?P<quoted>'(?:[^']|'')*'|"(?:[^"]|"")*")"""
    r"""|(?P<word>[^\s=<>!(),\[\]'"]+))"""
)
_OPERATORS = {"=": "=", "==": "=", "!=": "!=", "<>": "!=", "<": "<", "<=": "<=", ">": ">", ">=": ">="}


class Comparison(NamedTuple):
    """`operator` is one of ``= != < <= > >=``, ``in``, ``not in``, ``is null`` and ``is not null``."""

    column: str
    operator: str
    value: Any


class Combination(NamedTuple):
    """`operator` is ``and``, ``or`` or ``not``."""

    operator: str
    parts: list["Comparison | Combination"]


Condition = Comparison | Combination


class _Parser:
    def __init__(self, text: str):
        self._text, self._at = text.rstrip(), 0

    def _fail(self, wanted: str) -> InputError:
        found = repr(self._text[self._at :].lstrip()[:30]) if self._at < len(self._text) else "the end"
        return InputError(
            f"cannot read the filter: expected {wanted} at character {self._at + 1}, found {found}"
        )

    def _accept(self, *spellings: str) -> str | None:
        token = _TOKEN.match(self._text, self._at)
        spelling = (token["symbol"] or token["word"] or "").lower() if token else None
        if token is None or spelling not in spellings:
            return None
        self._at = token.end()
        return spelling

    def _need(self, *spellings: str) -> str:
        if (spelling := self._accept(*spellings)) is None:
            raise self._fail(" or ".join(map(repr, spellings)))
        return spelling

    def _term(self, what: str) -> str:
        token = _TOKEN.match(self._text, self._at)
        if token is None or token["symbol"]:
            raise self._fail(what)
        self._at = token.end()
        quoted = token["quoted"]
        return quoted[1:-1].replace(quoted[0] * 2, quoted[0]) if quoted else token["word"]

    def whole(self) -> Condition:
        condition = self._joined("or", 0)
        if self._at < len(self._text):
            raise self._fail("'and', 'or' or the end (quote a value that has spaces)")
        return condition

    def _joined(self, operator: str, depth: int) -> Condition:
        parts: list[Condition] = []
        while not parts or self._accept(operator):
            parts.append(self._joined("and", depth) if operator == "or" else self._single(depth))
        return parts[0] if len(parts) == 1 else Combination(operator, parts)

    def _single(self, depth: int) -> Condition:
        if depth > MAX_DEPTH:
            raise LimitError(f"the filter is nested more than {MAX_DEPTH} deep")
        if self._accept("not"):
            return Combination("not", [self._single(depth + 1)])
        if self._accept("("):
            inner = self._joined("or", depth + 1)
            self._need(")")
            return inner
        column = self._term("a column")
        operator = self._need(*_OPERATORS, "in", "not", "is")
        if operator in _OPERATORS:
            return Comparison(column, _OPERATORS[operator], self._term("a value"))
        if operator == "is":
            negated = self._accept("not")
            self._need("null")
            return Comparison(column, "is not null" if negated else "is null", None)
        if operator == "not":
            operator += " " + self._need("in")
        closing = ")" if self._need("(", "[") == "(" else "]"
        values = [self._term("a value")]
        while self._need(",", closing) == ",":
            values.append(self._term("a value"))
        return Comparison(column, operator, values)


def parse(text: str) -> Condition:
    """Parse a filter. Its values stay text, for the columns' types to interpret.

    >>> parse("site in (oslo, 'st. malo')")
    Comparison(column='site', operator='in', value=['oslo', 'st. malo'])
    """
    return _Parser(text).whole()
