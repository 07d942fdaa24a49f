"""The definition of Euclidean distance. Every answer is measured here, in float64, by direct differences.

Sums are taken pairwise, in a fixed order and with no fused operations. The bits therefore depend on neither
the machine nor the batch. The order is NumPy's, so they also equal those of a brute force written with it.

Raw series are ``[series, point]``, or ``[series, channel, point]``. Each channel is normalised by itself.
A *prepared* series is one row, with its channels end to end.
"""

from functools import cache

import numpy as np

from distindex.jit import kernel
from distindex.search.margins import UNDERFLOW

#: Values in a block that stays in cache through several passes.
BLOCK_VALUES = 1 << 15
#: A constant row's deviation is the rounding error of its mean, which is under this share of the mean.
_MAYBE_CONSTANT = 1e-12
#: A row whose squares would underflow is first multiplied by this, which is exact.
_MAGNIFY = 2.0**600


@cache
def summing_order(length: int) -> np.ndarray:
    """Return NumPy's order of pairwise summation, as ``[run, (values, additions)]``.

    A run has at most 128 values, and is followed by that many additions of two partial sums.
    """
    if length <= 128:
        return np.array([[length, 0]])
    half = length // 16 * 8
    order = np.concatenate([summing_order(half), summing_order(length - half)])
    order[-1, 1] += 1
    return order


@kernel(allocates=False, fastmath=False)
def ordered_sum(values: np.ndarray, order: np.ndarray, partial: np.ndarray) -> float:
    """Return the sum of `values` in a `summing_order`. `partial` is scratch for 64 sums."""
    at = depth = 0
    for run in range(len(order)):
        x = values[at : at + order[run, 0]]
        a = b = c = d = e = f = g = h = 0.0
        for block in range(len(x) // 8):
            i = 8 * block
            a, b, c, d = a + x[i], b + x[i + 1], c + x[i + 2], d + x[i + 3]
            e, f, g, h = e + x[i + 4], f + x[i + 5], g + x[i + 6], h + x[i + 7]
        total = ((a + b) + (c + d)) + ((e + f) + (g + h))
        for i in range(len(x) // 8 * 8, len(x)):
            total += x[i]
        for _ in range(order[run, 1]):
            depth -= 1
            total = partial[depth] + total
        partial[depth] = total
        depth += 1
        at += len(x)
    return partial[0]


@kernel(allocates=False, fastmath=False)
def _deviation(x: np.ndarray, order: np.ndarray, squares: np.ndarray, partial: np.ndarray) -> float:
    for j in range(len(x)):
        squares[j] = x[j] * x[j]
    return np.sqrt(ordered_sum(squares, order, partial) / len(x))


@kernel(allocates=False, fastmath=False)
def normalise(x: np.ndarray, order: np.ndarray, squares: np.ndarray, partial: np.ndarray) -> None:
    """Z-normalise one channel in place. `squares` is scratch of its size, and `partial` for 64 sums."""
    mean = ordered_sum(x, order, partial) / len(x)
    for j in range(len(x)):
        x[j] -= mean
    deviation = _deviation(x, order, squares, partial)
    if deviation <= abs(mean) * _MAYBE_CONSTANT + UNDERFLOW:
        scale = 0.0
        for j in range(len(x)):
            if x[j] != x[0]:
                scale = _MAGNIFY if deviation <= UNDERFLOW else 1.0
        for j in range(len(x)):
            x[j] *= scale
        deviation = _deviation(x, order, squares, partial) if scale else 1.0
    for j in range(len(x)):
        x[j] /= deviation


@kernel(fastmath=False)
def _normalise_rows(rows: np.ndarray, order: np.ndarray) -> None:
    squares = np.empty(rows.shape[1])
    partial = np.empty(64)
    for row in range(len(rows)):
        normalise(rows[row], order, squares, partial)


@kernel(fastmath=False)
def _measure(rows: np.ndarray, queries: np.ndarray, which: np.ndarray, order: np.ndarray) -> np.ndarray:
    distances = np.empty(len(rows))
    partial = np.empty(64)
    for row in range(len(rows)):
        x = rows[row]
        query = queries[which[row]]
        for j in range(len(x)):
            x[j] = (x[j] - query[j]) * (x[j] - query[j])
        distances[row] = np.sqrt(ordered_sum(x, order, partial))
    return distances


def prepared(rows: np.ndarray, normalize: bool) -> np.ndarray:
    """Return a float64 copy of raw `rows`, z-normalised if asked. A constant channel then becomes zeros."""
    x = rows.astype(np.float64, order="C")
    if x.ndim == 3:
        count, channels, length = x.shape
        if normalize:
            _normalise_rows(x.reshape(count * channels, length), summing_order(length))
        return x.reshape(count, channels * length)
    if normalize:
        _normalise_rows(x, summing_order(x.shape[1]))
    return x


def measure(rows: np.ndarray, queries: np.ndarray, which: np.ndarray, normalize: bool) -> np.ndarray:
    """Return the Euclidean distance from each raw row to the prepared query ``queries[which[row]]``."""
    step = max(1, 4 * BLOCK_VALUES // queries.shape[1])
    if len(rows) <= step:
        return _measure(prepared(rows, normalize), queries, which, summing_order(queries.shape[1]))
    blocks = (slice(at, at + step) for at in range(0, len(rows), step))
    return np.concatenate([measure(rows[block], queries, which[block], normalize) for block in blocks])
