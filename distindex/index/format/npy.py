"""The .npy objects of an index. A vector's byte ranges can be worked out without reading it."""

import re

import numpy as np

#: Every header is padded to this many bytes.
HEADER = 256
_DESCRIPTION = re.compile(
    rb"\{'descr': '([<|][biuf][1248])', 'fortran_order': (True|False), 'shape': \(([\d, ]*)\)(?:, )?\} *\n"
)


def npy_header(dtype: np.dtype, count: int) -> np.ndarray:
    described = repr(
        {"descr": np.lib.format.dtype_to_descr(dtype), "fortran_order": False, "shape": (count,)}
    )
    text = b"\x93NUMPY\x01\x00" + (HEADER - 10).to_bytes(2, "little") + described.encode()
    return np.frombuffer(text.ljust(HEADER - 1) + b"\n", np.uint8)


def new_npy(dtype: np.dtype, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The bytes of a .npy vector, and a view of its elements to fill."""
    data = np.empty(HEADER + count * dtype.itemsize, np.uint8)
    data[:HEADER] = npy_header(dtype, count)
    return data, data[HEADER:].view(dtype)


def to_npy(values: np.ndarray) -> np.ndarray:
    data, elements = new_npy(values.dtype, len(values))
    elements[:] = values
    return data


def from_npy(data: bytes) -> np.ndarray:
    """A view of an array of plain numbers, as NumPy saves one. Anything else raises ValueError.

    NumPy's own reader compiles the header, which Python 3.11 cannot safely do on two threads at once.
    """
    stop = 10 + int.from_bytes(data[8:10], "little")
    described = _DESCRIPTION.fullmatch(data[10:stop])
    if not data.startswith(b"\x93NUMPY\x01\x00") or described is None:
        raise ValueError("it holds something other than an array of numbers")
    dtype, by_column, sizes = described.groups()
    shape = [int(size) for size in re.findall(rb"\d+", sizes)]
    try:
        values = np.frombuffer(data[stop:], dtype.decode())
    except TypeError:
        raise ValueError(f"it has the unknown type {dtype.decode()}") from None
    return values.reshape(shape, order="F" if by_column == b"True" else "C")
