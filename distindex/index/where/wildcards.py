"""Read the pattern of SQL's ``like``, in which ``%`` is any text and ``_`` is any one character."""

import re
import sys
from typing import NamedTuple

from distindex.errors import InputError
from distindex.index.where.filter import Intervals

_TOKEN = re.compile(r"\\.?|%+|.", re.DOTALL)
_ESCAPED = (r"\%", r"\_", r"\\")
_SURROGATES = range(0xD800, 0xE000)


class LikePattern(NamedTuple):
    """The texts in `bounds` that also match `regex`, if there is one. Statistics can test the bounds."""

    bounds: Intervals
    regex: str | None  # in RE2's syntax, which Arrow matches in linear time


def like_pattern(pattern: str) -> LikePattern:
    """Parse a pattern. A backslash makes the ``%``, ``_`` or backslash after it stand for itself.

    >>> like_pattern("pump-%")
    LikePattern(bounds=Intervals(below=False, edges=('pump-', 'pump.')), regex=None)
    """
    tokens = _TOKEN.findall(pattern)
    if any(token[0] == "\\" and token not in _ESCAPED for token in tokens):
        raise InputError(
            f"in the pattern {pattern!r:.60}, a backslash must come before %, _ or another backslash"
        )
    if any(ord(character) in _SURROGATES for character in pattern):
        raise InputError(f"the pattern {pattern!r:.60} is not valid Unicode")
    fixed = next((at for at, token in enumerate(tokens) if token[0] in "%_"), len(tokens))
    prefix = "".join(token[-1] for token in tokens[:fixed])
    rest = tokens[fixed:]
    if not rest:
        return LikePattern(Intervals(False, (prefix, prefix + "\0")), None)
    if len(rest) == 1 and rest[0][0] == "%":
        return LikePattern(_starting_with(prefix), None)
    parts = [{"%": ".*", "_": "."}.get(token[0], rf"\x{{{ord(token[-1]):x}}}") for token in tokens]
    return LikePattern(_starting_with(prefix), rf"(?s)\A{''.join(parts)}\z")


def _starting_with(prefix: str) -> Intervals:
    stem = prefix.rstrip(chr(sys.maxunicode))
    if not stem:
        return Intervals(False, (prefix,))
    after = ord(stem[-1]) + 1
    return Intervals(False, (prefix, stem[:-1] + chr(_SURROGATES.stop if after in _SURROGATES else after)))
