"""Vectors as .npy objects whose byte ranges can be worked out without reading them."""

import numpy as np

#: Every header is padded to this many bytes.
HEADER = 256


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
