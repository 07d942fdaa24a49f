"""The header of a ``.npy`` file.

It is a Python literal. NumPy's own reader compiles it, which Python 3.11 cannot safely do while another
thread compiles anything.
"""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

#: By version: the bytes that give the header's size, and its encoding.
_VERSIONS = {(1, 0): (2, "latin1"), (2, 0): (4, "latin1"), (3, 0): (4, "utf-8")}
_MOST_BYTES = 4 << 20
_TOKEN = re.compile(r"""u?'(?:[^'\\]|\\.)*'|u?"(?:[^"\\]|\\.)*"|[-\w]+|[^\s,:]""")
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_TRUTHS = {"True": True, "False": False}


def read_header(handle: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Return the array's shape, whether it is stored by column, and its dtype. Or raise ValueError."""
    version = npy.read_magic(handle)
    if version not in _VERSIONS:
        raise ValueError(f"it has the unknown version {version}")
    size_bytes, encoding = _VERSIONS[version]
    size = int.from_bytes(handle.read(size_bytes), "little")
    text = handle.read(min(size, _MOST_BYTES))
    if len(text) < size:
        raise ValueError("its header is cut short, or too long")
    try:
        tokens = iter(_TOKEN.findall(text.decode(encoding)))
        fields = _literal(next(tokens), tokens)
        shape, by_column = fields["shape"], fields["fortran_order"]
        is_shape = isinstance(shape, tuple) and all(type(axis) is int for axis in shape)
        if not is_shape or not isinstance(by_column, bool) or next(tokens, None):
            raise TypeError(fields)
        return shape, by_column, npy.descr_to_dtype(fields["descr"])
    except (LookupError, RecursionError, StopIteration, SyntaxError, TypeError, ValueError) as error:
        raise ValueError("its header is damaged") from error


def _literal(token: str, rest: Iterator[str]) -> Any:
    """Read the value that begins with this token."""
    if token in _CLOSING:
        items = []
        while (inner := next(rest)) != _CLOSING[token]:
            items.append(_literal(inner, rest))
        if token == "{":
            return dict(zip(items[::2], items[1::2], strict=True))
        return tuple(items) if token == "(" else items
    if token.endswith(("'", '"')):
        escaped = token.removeprefix("u")[1:-1].encode("latin1", "backslashreplace")
        return codecs.decode(escaped, "unicode_escape")
    return _TRUTHS[token] if token in _TRUTHS else int(token.removesuffix("L"))  # as Python 2 wrote some
