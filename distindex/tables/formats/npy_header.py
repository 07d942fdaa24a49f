"""The header of a ``.npy`` file. NumPy's own reader of it is not safe on threads; `literals` says why."""

from __future__ import annotations

from typing import IO

import numpy as np
from numpy.lib import format as npy

from distindex.tables.literals import parse_literal

#: By version: the bytes that give the header's size, and its encoding.
_VERSIONS = {(1, 0): (2, "latin1"), (2, 0): (4, "latin1"), (3, 0): (4, "utf-8")}
_MOST_BYTES = 4 << 20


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
        fields = parse_literal(text.decode(encoding))
        shape, by_column = fields["shape"], fields["fortran_order"]
        is_shape = isinstance(shape, tuple) and all(type(axis) is int for axis in shape)
        if not is_shape or not isinstance(by_column, bool):
            raise TypeError(fields)
        return shape, by_column, npy.descr_to_dtype(fields["descr"])
    except (LookupError, RecursionError, SyntaxError, TypeError, ValueError) as error:
        raise ValueError("its header is damaged") from error
