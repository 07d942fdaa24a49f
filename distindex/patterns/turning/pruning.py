"""Removing small segments from a zigzag, two points at a time."""

from typing import NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.patterns.turning.segmentation import POINT


class Steps(NamedTuple):
    """The zigzag after each candidate: how many points are fixed, and which follow them.

    `first` and `second` are positions in `points`. `second` is -1 after a pruning, and after the very
    first candidate; every other step is an event.
    """

    points: np.ndarray
    fixed: np.ndarray
    first: np.ndarray
    second: np.ndarray


def joined(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """Two arrays of points as one, without the slow matching of fields in ``np.concatenate``."""
    return np.concatenate((earlier.view(np.int64), later.view(np.int64))).view(POINT)


@kernel(allocates=False)
def _prune(
    points: np.ndarray,
    waiting: int,
    min_band_move: float,
    min_move: float,
    fixed: np.ndarray,
    steps: np.ndarray,
) -> int:
    c, d, count = (0 if waiting else -1), (1 if waiting == 2 else -1), 0
    for e in range(waiting, len(points)):
        if c < 0:
            c = e
        elif d < 0:
            d = e
        elif (
            points[d]["kind"] * (points[d]["band"] - points[c]["band"]) >= min_band_move
            and points[d]["kind"] * (points[d]["price"] - points[c]["price"]) >= min_move
        ):
            fixed[count] = points[c]
            fixed[count]["known_bar"] = points[e]["known_bar"]
            fixed[count]["known_time"] = points[e]["known_time"]
            c, d, count = d, e, count + 1
        else:
            # The survivor is the more extreme, so the segment from the last fixed point only grows.
            if points[e]["kind"] * (points[e]["price"] - points[c]["price"]) > 0:
                c = e
            d = -1
        steps[0, e - waiting], steps[1, e - waiting], steps[2, e - waiting] = count, c, d
    return count


def prune(
    waiting: np.ndarray, candidates: np.ndarray, min_band_move: float, min_move: float
) -> tuple[np.ndarray, np.ndarray, Steps]:
    """Continue a zigzag whose last one or two points are `waiting` with at least one candidate.

    Returns the points that became fixed, those now waiting, and the steps between.
    """
    points = joined(waiting, candidates)
    fixed, steps = np.empty(len(candidates), POINT), np.empty((3, len(candidates)), np.int64)
    count = _prune(points, len(waiting), min_band_move, min_move, fixed, steps)
    return fixed[:count], points.take([i for i in steps[1:, -1] if i >= 0]), Steps(points, *steps)


@kernel
def thin(
    prices: np.ndarray, kinds: np.ndarray, slots: np.ndarray, min_move: float
) -> tuple[np.ndarray, np.ndarray, int]:
    """Prune a non-empty zigzag again, on price alone, and allow it one point in each slot of time.

    Returns the positions of the points that are kept, of the point that settled each, and of the
    one still waiting at the end.
    """
    kept, settled_by = np.empty(len(prices), np.int64), np.empty(len(prices), np.int64)
    c, count = 0, 0
    for i in range(1, len(prices)):
        move = kinds[i] * (prices[i] - prices[c])
        if kinds[i] == kinds[c]:
            if move > 0:
                c = i
        elif move >= min_move and slots[i] > slots[c]:
            kept[count], settled_by[count] = c, i
            c, count = i, count + 1
    return kept[:count], settled_by[:count], c


def prune_again(fixed: np.ndarray, waiting: np.ndarray, min_move: float) -> tuple[np.ndarray, np.ndarray]:
    """The fixed and the waiting points once a split has shrunk some segments below `min_move`."""
    points = joined(fixed, waiting[:1])
    kept, _, last = thin(points["price"].copy(), points["kind"].copy(), points["bar"].copy(), min_move)
    survivor, newest = points[last : last + 1], waiting[-1:]
    # The zigzag must still end in the kind of the newest candidate, because the next is of the other.
    if survivor["kind"][0] != newest["kind"][0]:
        return points[kept], joined(survivor, newest)
    further = newest["kind"][0] * (newest["price"][0] - survivor["price"][0]) > 0
    return points[kept], (newest if further else survivor).copy()
