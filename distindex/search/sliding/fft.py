"""Bounds on every window of a signal, by FFT."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from distindex.search.margins import EPSILON, UNDERFLOW

_SLAB = 1 << 17


def _sliding_sums(blocks: np.ndarray, length: int) -> np.ndarray:
    sums = np.zeros((len(blocks), blocks.shape[1] + 1))
    np.cumsum(blocks, axis=1, out=sums[:, 1:])
    return sums[:, length:] - sums[:, :-length]


def _block_bounds(blocks: np.ndarray, query: np.ndarray, normalize: bool) -> tuple[np.ndarray, np.ndarray]:
    """Bounds for every window of each block. Rounding is in proportion to the block's energy."""
    length, size = len(query), blocks.shape[1]
    rounding = 4 * size * EPSILON
    if normalize:  # centre and scale each block, so that neither an offset nor a far spike blurs it
        low, high = np.fmin.reduce(blocks, axis=1)[:, None], np.fmax.reduce(blocks, axis=1)[:, None]
        level, scale = np.nan_to_num(low / 2 + high / 2), np.where(high > low, high - low, 1)
    else:
        level, scale, query = query.mean(), np.ones(1), query - query.mean()
    x = (blocks - level) / scale
    x[np.isnan(x)] = 0
    products = np.fft.irfft(np.fft.rfft(x) * np.fft.rfft(query[::-1], size), size)[:, length - 1 :]
    squares, energy, norm = _sliding_sums(x * x, length), (x * x).sum(axis=1, keepdims=True), query @ query
    if not normalize:
        middle, doubt = squares + norm - 2 * products, 2 * rounding * (energy + norm) + UNDERFLOW**2
        return np.sqrt(np.fmax(middle - doubt, 0)), np.nan_to_num(np.sqrt(middle + doubt), nan=np.inf)
    sums = _sliding_sums(x, length)
    scatter, scatter_doubt = squares - sums * sums / length, rounding * energy * (1 + np.sqrt(size / length))
    deviation = np.sqrt(np.maximum(scatter, 0) / length)
    middle = norm + length - 2 * (products - sums * (query.sum() / length)) / deviation
    doubt = 4 * np.sqrt(length * norm) * scatter_doubt / scatter + rounding * (length + norm)
    # The definition itself rounds each window's mean, which a large offset makes coarse.
    blur = 64 * EPSILON * np.sqrt(length) * (np.abs(level) / scale + 1) / deviation
    sure = scatter > 4 * scatter_doubt
    lower = np.where(sure, np.sqrt(np.maximum(middle - doubt, 0)) - blur, 0)
    upper = np.where(sure, np.sqrt(middle + doubt) + blur, (np.sqrt(norm) + np.sqrt(length)) * (1 + rounding))
    if length > 1:
        flat = _sliding_sums(blocks[:, 1:] != blocks[:, :-1], length - 1) == 0
        lower[flat], upper[flat] = np.sqrt(norm) * (1 - rounding), np.sqrt(norm) * (1 + rounding)
    return np.maximum(lower, 0), upper


def sliding_bounds(
    values: np.ndarray, starts: np.ndarray, query: np.ndarray, normalize: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Tight bounds on the distance from a prepared query of any length to the windows at sorted `starts`."""
    size = max(1024, 1 << (4 * len(query) - 1).bit_length())
    step = size - len(query) + 1
    lower, upper = np.empty(len(starts)), np.empty(len(starts))
    done = 0
    while done < len(starts):
        origin = int(starts[done])
        stop = int(np.searchsorted(starts, origin + max(1, _SLAB // step) * step))
        slab = np.full((int(starts[stop - 1]) - origin) // step * step + size, np.nan)
        slab[: len(values) - origin] = values[origin : origin + len(slab)]
        with np.errstate(all="ignore"):
            bounds = _block_bounds(sliding_window_view(slab, size)[::step], query, normalize)
        lower[done:stop], upper[done:stop] = (bound.ravel()[starts[done:stop] - origin] for bound in bounds)
        done = stop
    return lower, upper
