"""Sorting for kernels. Numba's own ``argsort`` takes two seconds to compile, for each type and each kind."""

import numpy as np

from distindex.jit import kernel


@kernel
def argsort(keys: np.ndarray) -> np.ndarray:
    """Return ``np.argsort(keys, kind="stable")`` of a vector with no NaN, by bottom-up merge sort."""
    count = len(keys)
    order = np.empty(count, np.int64)
    merged = np.empty(count, np.int64)
    for i in range(count):
        order[i] = i
    run = 1
    while run < count:
        for start in range(0, count, 2 * run):
            _merge(keys, order, start, min(start + run, count), min(start + 2 * run, count), merged)
        order, merged = merged, order
        run *= 2
    return order


@kernel(allocates=False, forceinline=True)
def _merge(keys: np.ndarray, order: np.ndarray, start: int, middle: int, stop: int, out: np.ndarray) -> None:
    left = start
    right = middle
    while left < middle and right < stop:  # with no branch on the keys, which could not be predicted
        first = order[np.uint64(left)]
        second = order[np.uint64(right)]
        is_second = keys[np.uint64(second)] < keys[np.uint64(first)]
        out[np.uint64(left + right - middle)] = second if is_second else first
        right += is_second
        left += not is_second
    for i in range(left, middle):
        out[i + right - middle] = order[i]
    for i in range(right, stop):
        out[i] = order[i]
