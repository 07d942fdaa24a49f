"""The text form of a filter, such as ``site = oslo and day >= 3``. It is parsed, never evaluated."""

import re

from distindex.errors import InputError
from distindex.index.where.conditions import Combination, Comparison, Word, check_count, check_depth

_TOKEN = re.compile(
    r"""\s*(?:(?P<symbol><=|>=|<>|!=|==|[=<>(),\[\]])|(?P<quoted>'(?:[^']|'')*'|"(?:[^"]|"")*")"""
    r"""|(?P<word>[^\s=<>!(),\[\]'"]+))"""
)
_OPERATORS = {"=": "=", "==": "=", "!=": "!=", "<>": "!=", "<": "<", "<=": "<=", ">": ">", ">=": ">="}
_CLOSING = {"(": ")", "[": "]"}


def parse(text: str) -> Comparison | Combination:
    """Parse a filter. Its values stay text, for the columns' types to interpret.

    >>> parse("site in (oslo, 'st. malo')")
    Comparison(column='site', operator='in', value=['oslo', 'st. malo'])
    """
    return _Parser(text).whole()


def quoted(text: str) -> str:
    """A name or value as a filter's text spells it."""
    return "'" + text.replace("'", "''") + "'"


class _Parser:
    """A recursive descent that looks one token ahead."""

    def __init__(self, text: str):
        self._text = text.rstrip()
        self._comparisons = 0
        self._move_to(0)

    def whole(self) -> Comparison | Combination:
        condition = self._either(0)
        if self._at < len(self._text):
            raise self._unexpected("'and', 'or' or the end (quote a value that has spaces)")
        return condition

    def _either(self, depth: int) -> Comparison | Combination:
        parts = [self._both(depth)]
        while self._accept("or"):
            parts.append(self._both(depth))
        return parts[0] if len(parts) == 1 else Combination("or", parts)

    def _both(self, depth: int) -> Comparison | Combination:
        parts = [self._single(depth)]
        while self._accept("and"):
            parts.append(self._single(depth))
        return parts[0] if len(parts) == 1 else Combination("and", parts)

    def _single(self, depth: int) -> Comparison | Combination:
        check_depth(depth)
        if self._accept("not"):
            return Combination("not", [self._single(depth + 1)])
        if self._accept("("):
            inner = self._either(depth + 1)
            self._need(")")
            return inner
        return self._comparison()

    def _comparison(self) -> Comparison:
        self._comparisons += 1
        check_count(self._comparisons)
        column = str(self._term("a column"))
        operator = self._need(*_OPERATORS, "in", "not", "is")
        if operator in _OPERATORS:
            return Comparison(column, _OPERATORS[operator], self._term("a value"))
        if operator == "is":
            operator = "is not null" if self._accept("not") else "is null"
            self._need("null")
            return Comparison(column, operator, None)
        if operator == "not":
            self._need("in")
            operator = "not in"
        return Comparison(column, operator, self._list())

    def _list(self) -> list[str]:
        closing = _CLOSING[self._need(*_CLOSING)]
        values = [self._term("a value")]
        while self._need(",", closing) == ",":
            values.append(self._term("a value"))
        return values

    def _term(self, what: str) -> str:
        token = self._token
        if token is None or token["symbol"]:
            raise self._unexpected(what)
        self._move_to(token.end())
        if token["word"]:
            return Word(token["word"])
        quote = token["quoted"][0]
        return token["quoted"][1:-1].replace(quote * 2, quote)

    def _accept(self, spelling: str) -> bool:
        if self._token is None or self._spelling != spelling:
            return False
        self._move_to(self._token.end())
        return True

    def _need(self, *spellings: str) -> str:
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
