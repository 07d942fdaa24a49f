"""Write and read the .npy and .npz objects of an index, without copying their data.

A written header has a fixed size, so the byte range of any element is known without reading the object.
"""

import math
import re
import struct
from functools import lru_cache
from typing import Literal

import numpy as np

#: Every header is padded to this many bytes.
HEADER = 256
#: What precedes a member of a zip file: its compression, and the sizes of its name and its extra field.
_ZIP_MEMBER = struct.Struct("<8xH16xHH")
_DESCRIPTION = re.compile(
    rb"\{'descr': '([<|][biuf][1248])', 'fortran_order': (True|False), 'shape': \(([\d, ]*)\)(?:, )?\} *\n"
)


def npy_header(dtype: np.dtype, count: int) -> np.ndarray:
    """Return the header of a .npy vector of `count` elements, padded to `HEADER` bytes."""
    described = repr(
        {"descr": np.lib.format.dtype_to_descr(dtype), "fortran_order": False, "shape": (count,)}
    )
    text = b"\x93NUMPY\x01\x00" + (HEADER - 10).to_bytes(2, "little") + described.encode()
    return np.frombuffer(text.ljust(HEADER - 1) + b"\n", np.uint8)


def new_npy(dtype: np.dtype, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Allocate a .npy vector, and return its bytes and a view of its elements to fill."""
    data = np.empty(HEADER + count * dtype.itemsize, np.uint8)
    data[:HEADER] = npy_header(dtype, count)
    return data, data[HEADER:].view(dtype)


def to_npy(values: np.ndarray) -> np.ndarray:
    """Return the bytes of a vector as a .npy object."""
    data, elements = new_npy(values.dtype, len(values))
    elements[:] = values
    return data


@lru_cache(1024)
def _parse_header(header: bytes) -> tuple[np.dtype, tuple[int, ...], Literal["C", "F"]]:
    """Return the type, shape and order in a header.

    NumPy's own reader compiles the header, which Python 3.11 cannot safely do on two threads at once.
    """
    described = _DESCRIPTION.fullmatch(header[10:])
    if not header.startswith(b"\x93NUMPY\x01\x00") or described is None:
        raise ValueError("it holds something other than an array of numbers")
    dtype, by_column, sizes = described.groups()
    shape = tuple(int(size) for size in re.findall(rb"\d+", sizes))
    try:
        return np.dtype(dtype.decode()), shape, "F" if by_column == b"True" else "C"
    except TypeError:
        raise ValueError(f"it has the unknown type {dtype.decode()}") from None


def from_npy(data: bytes, at: int = 0) -> tuple[np.ndarray, int]:
    """Return a view of the numeric array saved at offset `at`, and where it ends. Or raise ValueError."""
    start = at + 10 + int.from_bytes(data[at + 8 : at + 10], "little")
    dtype, shape, order = _parse_header(data[at:start])
    if math.prod(shape) * dtype.itemsize > len(data) - start:
        raise ValueError("an array is cut short")
    array: np.ndarray = np.ndarray(shape, dtype, data, start, order=order)
    return array, start + array.nbytes


def from_npz(data: bytes) -> dict[str, np.ndarray]:
    """Return views of the arrays that ``np.savez`` stored. ``zipfile`` is several times slower."""
    arrays = {}
    at = 0
    while data.startswith(b"PK\x03\x04", at) and at + _ZIP_MEMBER.size <= len(data):
        method, name_size, extra_size = _ZIP_MEMBER.unpack_from(data, at)
        if method:
            raise ValueError("it is compressed")
        at += _ZIP_MEMBER.size
        name = data[at : at + name_size].decode().removesuffix(".npy")
        arrays[name], at = from_npy(data, at + name_size + extra_size)
    return arrays
