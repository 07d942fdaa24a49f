"""The definition of Euclidean distance. Every answer is measured here, in float64, by direct differences.

Sums are taken pairwise, in a fixed order and with no fused operations. The bits therefore depend on neither
the machine nor the batch. The order is NumPy's, so they also equal those of a brute force written with it.

Raw series are ``[series, point]``, or ``[series, channel, point]``. Each channel is normalised by itself.
A *prepared* series is one row, with its channels end to end.
"""

from collections.abc import Iterator
from functools import cache
from typing import Literal

import numpy as np

from distindex.jit import kernel
from distindex.search.margins import UNDERFLOW

#: True z-normalises each channel, "mean" subtracts its mean, and False leaves it as it is.
Normalization = bool | Literal["mean"]

#: The same as kernels take it, which `mode_of` gives.
AS_IS, CENTRED, Z_NORMALISED = range(3)

#: Values in a block that stays in cache through several passes.
BLOCK_VALUES = 1 << 15
#: A constant row's deviation is the rounding error of its mean, which is under this share of the mean.
_MAYBE_CONSTANT = 1e-12
#: A row whose squares would underflow is first multiplied by this, which is exact.
_MAGNIFY = 2.0**600
_NO_MOMENTS = np.empty((0, 2))


def mode_of(normalize: Normalization) -> int:
    return CENTRED if normalize == "mean" else Z_NORMALISED if normalize else AS_IS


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
def subtract_mean(x: np.ndarray, order: np.ndarray, partial: np.ndarray) -> float:
    """Centre one channel in place, and return its mean. `partial` is scratch for 64 sums."""
    mean = ordered_sum(x, order, partial) / len(x)
    for j in range(len(x)):
        x[j] -= mean
    return mean


@kernel(allocates=False, fastmath=False)
def normalise(
    x: np.ndarray, order: np.ndarray, squares: np.ndarray, partial: np.ndarray
) -> tuple[float, float]:
    """Z-normalise one channel in place, and return its moments. `squares` is scratch of its size."""
    mean = subtract_mean(x, order, partial)
    deviation = _deviation(x, order, squares, partial)
    scale = 1.0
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
    return mean, deviation / scale if scale else 0.0


@kernel(fastmath=False)
def normalise_rows(rows: np.ndarray, order: np.ndarray, only_means: bool, found: np.ndarray) -> None:
    """Normalise rows in place. If `found` is not empty, it gets the mean and the deviation of each."""
    squares = np.empty(rows.shape[1])
    partial = np.empty(64)
    for row in range(len(rows)):
        if only_means:
            subtract_mean(rows[row], order, partial)
            continue
        mean, deviation = normalise(rows[row], order, squares, partial)
        if len(found):
            found[row, 0] = mean
            found[row, 1] = deviation


@kernel(fastmath=False)
def measure_prepared(
    rows: np.ndarray, queries: np.ndarray, which: np.ndarray, order: np.ndarray
) -> np.ndarray:
    """Return the distance from each prepared row, which is overwritten, to ``queries[which[row]]``."""
    distances = np.empty(len(rows))
    partial = np.empty(64)
    for row in range(len(rows)):
        x = rows[row]
        query = queries[which[row]]
        for j in range(len(x)):
            x[j] = (x[j] - query[j]) * (x[j] - query[j])
        distances[row] = np.sqrt(ordered_sum(x, order, partial))
    return distances


def prepared(rows: np.ndarray, normalize: Normalization) -> np.ndarray:
    """Return a float64 copy of raw `rows`, normalised if asked. Z-normalised, a constant channel is zeros."""
    x = rows.astype(np.float64, order="C")
    length = x.shape[-1]
    if normalize:
        channels = x if x.ndim == 2 else x.reshape(-1, length)
        normalise_rows(channels, summing_order(length), normalize == "mean", _NO_MOMENTS)
    return x if x.ndim == 2 else x.reshape(len(x), x.shape[1] * length)


def _by_known_count(channels: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Group rows by how many points are not NaN. Yield a mask of each group's points, and those closed up."""
    known = ~np.isnan(channels)
    counts = known.sum(axis=1)
    for count in np.unique(counts).tolist():
        points = known & (counts == count)[:, None]
        yield points, channels[points].reshape(-1, count)


def prepared_where_known(rows: np.ndarray, normalize: Normalization) -> np.ndarray:
    """Return `prepared` rows, in which NaN stays and the other points are normalised as if it were absent."""
    x = prepared(rows, False)
    channels = x.reshape(-1, rows.shape[-1])
    for points, closed_up in _by_known_count(channels):
        channels[points] = prepared(closed_up, normalize).ravel()
    return x


def moments(rows: np.ndarray, holes: bool = False) -> np.ndarray:
    """Return ``[row, channel, (mean, deviation)]`` of raw rows; with `holes`, of the points that are not NaN.

    These are the very numbers that z-normalising uses, so a constant channel's deviation is 0.
    """
    if not holes:
        return z_normalised_with_moments(rows)[1]
    found = np.empty((len(rows), rows.shape[1] if rows.ndim == 3 else 1, 2))
    for points, closed_up in _by_known_count(rows.reshape(-1, rows.shape[-1])):
        found.reshape(-1, 2)[points.any(axis=1)] = moments(closed_up)[:, 0]
    return found


def z_normalised_with_moments(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return ``prepared(rows, True)`` and ``moments(rows)``, for the work of one."""
    x = prepared(rows, False)
    length = rows.shape[-1]
    found = np.empty((len(rows), x.shape[1] // length, 2))
    normalise_rows(x.reshape(-1, length), summing_order(length), False, found.reshape(-1, 2))
    return x, found


def window_moments(signal: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
    """Return ``[(mean, deviation), window]``: the bits of `moments`, without copying or normalising."""
    return _window_moments(signal.astype(np.float64), starts, length, summing_order(length))


@kernel(fastmath=False)
def _window_moments(signal: np.ndarray, starts: np.ndarray, length: int, order: np.ndarray) -> np.ndarray:
    found = np.empty((2, len(starts)))
    squares, partial = np.empty(length), np.empty(64)
    for window in range(len(starts)):
        x = signal[starts[window] : starts[window] + length]
        mean = ordered_sum(x, order, partial) / length
        for j in range(length):
            squares[j] = (x[j] - mean) * (x[j] - mean)
        deviation = np.sqrt(ordered_sum(squares, order, partial) / length)
        if deviation <= abs(mean) * _MAYBE_CONSTANT + UNDERFLOW:
            deviation = normalise(x.copy(), order, squares, partial)[1]
        found[0, window], found[1, window] = mean, deviation
    return found


def measure(rows: np.ndarray, queries: np.ndarray, which: np.ndarray, normalize: Normalization) -> np.ndarray:
    """Return the Euclidean distance from each raw row to the prepared query ``queries[which[row]]``."""
    step = max(1, 4 * BLOCK_VALUES // queries.shape[1])
    if len(rows) <= step:
        return measure_prepared(prepared(rows, normalize), queries, which, summing_order(queries.shape[1]))
    blocks = (slice(at, at + step) for at in range(0, len(rows), step))
    return np.concatenate([measure(rows[block], queries, which[block], normalize) for block in blocks])
