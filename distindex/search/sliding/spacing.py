"""Choosing matches that stand apart from each other."""

import numpy as np

from distindex.jit import kernel


@kernel
def _keep(by_start: np.ndarray, signals: np.ndarray, starts: np.ndarray, exclusion: int) -> np.ndarray:
    """Each match that is kept hides its neighbours. At most two hide any one, so the work is linear."""
    place_of = np.empty(len(by_start), np.int64)
    for place in range(len(by_start)):
        place_of[by_start[place]] = place
    kept = np.ones(len(by_start), np.bool_)
    for match in range(len(kept)):
        if not kept[match]:
            continue
        for step in (-1, 1):
            place = place_of[match] + step
            while 0 <= place < len(by_start):
                other = by_start[place]
                if signals[other] != signals[match] or abs(starts[other] - starts[match]) > exclusion:
                    break
                kept[other] = False
                place += step
    return kept


def apart(signals: np.ndarray, starts: np.ndarray, exclusion: int) -> np.ndarray:
    """Of matches ordered best first, which start more than `exclusion` from every better one that is kept.

    Only matches with the same number in `signals` can hide each other.
    """
    signals = np.array(signals, np.int64)
    starts = np.array(starts, np.int64)
    return _keep(np.lexsort((starts, signals)), signals, starts, min(exclusion, 2**62))
