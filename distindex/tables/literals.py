"""Python literals that files hold as text.

``ast.literal_eval`` compiles them, which Python 3.11 cannot safely do while another thread compiles anything.
"""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from typing import Any

_TOKEN = re.compile(r"""u?'(?:[^'\\]|\\.)*'|u?"(?:[^"\\]|\\.)*"|[-\w]+|[^\s,:]""")
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_WORDS = {"True": True, "False": False, "None": None}


def parse_literal(text: str) -> Any:
    """Read tuples, lists and dictionaries of text, whole numbers and truths. Or raise ValueError."""
    tokens = iter(_TOKEN.findall(text))
    try:
        value = _value(next(tokens), tokens)
    except (RecursionError, StopIteration, TypeError):
        raise ValueError("it is no literal") from None
    if next(tokens, None):
        raise ValueError("something follows the literal")
    return value


def _value(token: str, rest: Iterator[str]) -> Any:
    """Read the value that begins with this token."""
    if token in _CLOSING:
        items = []
        while (inner := next(rest)) != _CLOSING[token]:
            items.append(_value(inner, rest))
        if token == "{":
            return dict(zip(items[::2], items[1::2], strict=True))
        return tuple(items) if token == "(" else items
    if len(token) > 1 and token.endswith(("'", '"')):
        escaped = token.removeprefix("u")[1:-1].encode("latin1", "backslashreplace")
        return codecs.decode(escaped, "unicode_escape")
    return _WORDS[token] if token in _WORDS else int(token.removesuffix("L"))  # as Python 2 wrote some
