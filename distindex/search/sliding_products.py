"""The dot products of a query with every window of 32 columns at once, by a float32 radix-4 FFT."""

from functools import cache
from typing import Any

import numpy as np

from distindex.jit import kernel
from distindex.search.simd import COLUMNS, load_row, prefetch, store_row, times_i

#: The most that the points of a row take in a signal. One prefetch fetches those of four rows.
_ROW_BYTES = 8 * COLUMNS


@kernel(allocates=False)
def correlate(rows: np.ndarray, table: np.ndarray, factors: np.ndarray, ahead: np.ndarray) -> None:
    """Replace ``rows[i]`` by ``Σ query[j] · rows[i + j]``, wrapping round. There are at least 16 rows.

    The query is real, so two columns go through as the real and the imaginary part of one. The forward passes
    leave the frequencies in digit-reversed order and the backward ones take them so, and nothing is
    reordered.

    The passes go depth first, so all but the widest work in the nearest cache. That leaves memory idle, so
    the bytes `ahead` are prefetched meanwhile.
    """
    for first in range(0, len(rows), 16):
        span = len(rows)
        while span >= 16:
            if first & (span - 1) == 0:
                _forward(rows, first, span, table)
            span >>= 2
        for at in range(first, first + 16, 4):
            _multiply(rows, at, factors)
            if at * _ROW_BYTES < len(ahead):
                prefetch(ahead, at * _ROW_BYTES)
        span = 16
        while span <= len(rows) and (first + 16) & (span - 1) == 0:
            _backward(rows, first + 16 - span, span, table)
            span <<= 2


def fft_passes(height: int) -> int:
    """Return how many passes transform a column of this height, which is a power of 4."""
    return height.bit_length() // 2


@cache
def twiddles(height: int) -> np.ndarray:
    """``complex64[span // 4 + j, p]`` is ``exp(-2πi (p + 1) j / span)``, for each span of a pass."""
    table = np.zeros((height // 2, 3), np.complex64)
    for quarter in 4 ** np.arange(fft_passes(height)):
        turns = np.outer(np.arange(quarter), [1, 2, 3]) / (4 * quarter)
        table[quarter : 2 * quarter] = np.exp(-2j * np.pi * turns)
    return table


def query_spectrum(query: np.ndarray, height: int) -> np.ndarray:
    """Return the query's conjugate spectrum in digit-reversed order, as `correlate` takes it."""
    spectrum = np.fft.fft(query, height).conj() / height
    return spectrum.reshape((4,) * fft_passes(height)).T.astype(np.complex64, order="C").ravel()


@kernel(allocates=False, forceinline=True)
def _times(row: Any, factor: complex) -> Any:
    return row * factor.real + times_i(row) * factor.imag


@kernel(allocates=False, forceinline=True)
def _butterfly(a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any, Any, Any]:
    """Return the DFT of four rows. With `b` and `d` exchanged it is the inverse, times 4."""
    even = a + c
    odd = b + d
    across = a - c
    turned = times_i(b - d)
    return even + odd, across - turned, even - odd, across + turned


@kernel(allocates=False, forceinline=True)
def _get_four(rows: np.ndarray, at: int, step: int) -> tuple[Any, Any, Any, Any]:
    return (
        load_row(rows, at),
        load_row(rows, at + step),
        load_row(rows, at + 2 * step),
        load_row(rows, at + 3 * step),
    )


@kernel(allocates=False, forceinline=True)
def _set_four(rows: np.ndarray, at: int, step: int, a: Any, b: Any, c: Any, d: Any) -> None:
    store_row(rows, at, a)
    store_row(rows, at + step, b)
    store_row(rows, at + 2 * step, c)
    store_row(rows, at + 3 * step, d)


@kernel(allocates=False, forceinline=True)
def _forward(rows: np.ndarray, first: int, span: int, table: np.ndarray) -> None:
    quarter = span >> 2
    for j in range(quarter):
        turn = table[np.uint64(quarter + j)]
        a, b, c, d = _get_four(rows, first + j, quarter)
        a, b, c, d = _butterfly(a, b, c, d)
        _set_four(rows, first + j, quarter, a, _times(b, turn[0]), _times(c, turn[1]), _times(d, turn[2]))


@kernel(allocates=False, forceinline=True)
def _backward(rows: np.ndarray, first: int, span: int, table: np.ndarray) -> None:
    quarter = span >> 2
    for j in range(quarter):
        turn = table[np.uint64(quarter + j)]
        a, b, c, d = _get_four(rows, first + j, quarter)
        b = _times(b, turn[0].conjugate())
        c = _times(c, turn[1].conjugate())
        d = _times(d, turn[2].conjugate())
        a, b, c, d = _butterfly(a, d, c, b)
        _set_four(rows, first + j, quarter, a, b, c, d)


@kernel(allocates=False, forceinline=True)
def _multiply(rows: np.ndarray, at: int, factors: np.ndarray) -> None:
    """Do the last forward pass, the product and the first backward pass, on four rows."""
    a, b, c, d = _get_four(rows, at, 1)
    a, b, c, d = _butterfly(a, b, c, d)
    a = _times(a, factors[at])
    b = _times(b, factors[at + 1])
    c = _times(c, factors[at + 2])
    d = _times(d, factors[at + 3])
    a, b, c, d = _butterfly(a, d, c, b)
    _set_four(rows, at, 1, a, b, c, d)
