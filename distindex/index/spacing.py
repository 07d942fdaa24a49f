"""The usual step between the times of each signal, found from pieces that are read apart.

Each piece gives a histogram of the differences between its times. Bins are about 1% wide, so a histogram
stays small however irregular the times are, and histograms add up exactly: a signal has the same step
wherever it was cut.
"""

from typing import NamedTuple

import numpy as np

#: The differences of one signal that fall in one bin. `unbroken` of them lie between two known values.
BIN = np.dtype(
    [
        ("signal", np.int64),
        ("count", np.int64),
        ("unbroken", np.int64),
        ("total", np.float64),
        ("least", np.float64),
        ("most", np.float64),
    ]
)
#: A bin is named by a float64's exponent and the first six bits of its mantissa.
_DROPPED_BITS = 46
#: A difference within this share of a step is that step, perhaps rounded. A longer one skips a reading.
_NEAR = 0.51
#: Times are regular if most of their differences are within this share of the step.
_JITTER = 0.1


class Steps(NamedTuple):
    """An entry for each signal."""

    step: np.ndarray  # in the times' stored units; NaN if it has only one point
    is_regular: np.ndarray
    skips: np.ndarray  # how often readings are absent between two known values


def histogram(signals: np.ndarray, differences: np.ndarray, unbroken: np.ndarray) -> np.ndarray:
    """Return the BIN records of some differences, given the signal of each."""
    is_new = np.ones(len(signals), np.bool_)  # equal neighbours are counted at once, as they are the rule
    is_new[1:] = (signals[1:] != signals[:-1]) | (differences[1:] != differences[:-1])
    firsts = np.flatnonzero(is_new)
    bins = np.empty(len(firsts), BIN)
    bins["signal"] = signals[firsts]
    bins["count"] = np.diff(firsts, append=len(signals))
    bins["unbroken"] = np.add.reduceat(unbroken, firsts, dtype=np.int64)
    bins["least"] = bins["most"] = differences[firsts]
    bins["total"] = bins["least"] * bins["count"]
    return _merged(bins)


def _merged(bins: np.ndarray) -> np.ndarray:
    """Add up the records of each bin, and sort them by signal and size."""
    keys = (bins["signal"] << (64 - _DROPPED_BITS)) + (bins["least"].view(np.int64) >> _DROPPED_BITS)
    order = np.argsort(keys, kind="stable")
    bins = bins[order]
    firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    merged = bins[firsts]
    for name in ("count", "unbroken", "total"):
        merged[name] = np.add.reduceat(bins[name], firsts)
    merged["least"] = np.minimum.reduceat(bins["least"], firsts)
    merged["most"] = np.maximum.reduceat(bins["most"], firsts)
    return merged


def usual_steps(bins: np.ndarray, signals: int, are_whole: bool) -> Steps:
    """Return each signal's step: the median difference or, if times are rounded, the mean of those near it.

    `are_whole` says that times are integers. Those are rounded if the differences near the median vary by a
    power of ten, as 360 Hz gives 2 ms and 3 ms.
    """
    bins = _merged(bins)
    present, firsts, owner = np.unique(bins["signal"], return_index=True, return_inverse=True)

    def total(name: str, chosen: np.ndarray | bool) -> np.ndarray:
        return np.add.reduceat(bins[name] * chosen, firsts)

    counts = total("count", True)
    median = bins[np.cumsum(bins["count"]).searchsorted(np.cumsum(counts) - counts // 2)]
    sizes = bins["total"] / bins["count"]
    middle = (median["total"] / median["count"])[owner]
    near = np.abs(sizes - middle) <= _NEAR * middle
    spread = np.maximum.reduceat(bins["most"] * near, firsts)
    spread -= np.minimum.reduceat(np.where(near, bins["least"], np.inf), firsts)
    is_rounded = np.isin(spread, 10.0 ** np.arange(10))
    is_exact = are_whole & (median["least"] == median["most"]) & ~is_rounded
    step = np.where(is_exact, median["least"], total("total", near) / total("count", near))
    on_step = (near & is_rounded[owner]) | (np.abs(sizes - step[owner]) <= _JITTER * step[owner])

    found = Steps(np.full(signals, np.nan), np.zeros(signals, np.bool_), np.zeros(signals, np.int64))
    found.step[present] = step
    found.is_regular[present] = 2 * total("count", on_step) > counts
    found.skips[present] = total("unbroken", ~near & (sizes > middle))
    return found
