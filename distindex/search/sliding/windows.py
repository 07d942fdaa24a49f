"""Sliding windows of signals laid end to end: which there are."""

import numpy as np

from distindex.search.sliding.runs import are_missing


def window_starts(
    values: np.ndarray,
    offsets: np.ndarray,
    gaps: np.ndarray,
    length: int,
    stride: int,
    span: tuple[int, int],
    phases: np.ndarray | int = 0,
) -> tuple[np.ndarray, int, int]:
    """The windows that start in `span`, and how many are left out for a NaN and for a gap.

    Series i is ``values[offsets[i]:offsets[i + 1]]``, and a gap lies just before each position in `gaps`.
    A series' first window starts `phases` points into it.
    """
    origins = offsets[:-1] + phases
    skipped_strides = -(-np.maximum(span[0] - origins, 0) // stride)
    first = origins + skipped_strides * stride
    last = np.minimum(offsets[1:] - length, span[1] - 1)
    counts = np.maximum((last - first) // stride + 1, 0)
    earlier = np.cumsum(counts) - counts
    every = np.repeat(first - earlier * stride, counts)
    every += np.arange(0, len(every) * stride, stride)

    holes = span[0] + np.flatnonzero(are_missing(values[span[0] : span[1] + length]))
    whole = _clear_of(holes, every, 0, length)
    unbroken = _clear_of(gaps, whole, 1, length)
    return unbroken, len(every) - len(whole), len(whole) - len(unbroken)


def _clear_of(barriers: np.ndarray, starts: np.ndarray, first: int, stop: int) -> np.ndarray:
    """The starts that have none of the sorted `barriers` in ``start + first : start + stop``."""
    if not len(barriers):
        return starts
    return starts[np.searchsorted(barriers, starts + first) == np.searchsorted(barriers, starts + stop)]
