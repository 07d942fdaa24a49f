"""From bars to a zigzag of turning points, online: segmentation on Bollinger's %b, then pruning.

`Segmenter` finds candidates, which are the highs and lows of %b in a sliding window. `prune` removes the
small segments between them, two points at a time. The last one or two points of a zigzag are
*provisional*, since a later candidate can still prune them. All earlier ones are *fixed*.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distindex.jit import kernel
from distindex.patterns.settings import Settings

PEAK, TROUGH = 1, -1

# A turning point. `band` is its %b. `known_bar` and `known_time` are when it became a candidate, while it
# is provisional, and after that when it became fixed. Saved monitors store these fields by name.
POINT = np.dtype(
    [
        ("bar", "i8"),
        ("time", "i8"),
        ("price", "f8"),
        ("band", "f8"),
        ("kind", "i8"),
        ("known_bar", "i8"),
        ("known_time", "i8"),
    ]
)
NO_POINTS = np.empty(0, POINT)


def join_points(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """Join two arrays of points, without the slow matching of fields in ``np.concatenate``."""
    return np.concatenate((earlier.view(np.int64), later.view(np.int64))).view(POINT)


def kind_column(points: np.ndarray) -> pa.Array:
    """Return ``"peak"`` or ``"trough"`` for each point."""
    return pa.array(["trough", "peak"]).take((points["kind"] == PEAK).astype(np.int8))


@kernel
def moving_average(closes: np.ndarray, smooth: int) -> np.ndarray:
    """Return the mean of each bar and the `smooth` − 1 before it, or of as many as there are."""
    prices = np.empty(len(closes))
    for i in range(len(closes)):
        first = max(0, i - smooth + 1)
        total = 0.0
        for j in range(first, i + 1):
            total += closes[j] - closes[i]
        prices[i] = closes[i] + total / (i + 1 - first)
    return prices


@kernel
def bands(prices: np.ndarray, period: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each price less the mean of the last `period`, and their standard deviation.

    Both are zero until there are `period` prices. Every bar is summed afresh, about its own price. So no
    rounding is carried from bar to bar or depends on where a chunk began, and equal prices have a
    deviation of exactly zero.
    """
    above, deviation = np.zeros(len(prices)), np.zeros(len(prices))
    for start in range(period - 1, len(prices), 512):
        stop = min(start + 512, len(prices))
        own, sums, squares = prices[start:stop], above[start:stop], deviation[start:stop]
        for lag in range(period - 1, 0, -1):
            earlier = prices[start - lag : stop - lag]
            for i in range(len(own)):
                gap = own[i] - earlier[i]
                sums[i] += gap
                squares[i] += gap * gap
        for i in range(len(own)):
            sums[i] /= period
            squares[i] = math.sqrt(max(squares[i] / period - sums[i] * sums[i], 0.0))
    return above, deviation


@kernel
def percent_b(prices: np.ndarray, period: int) -> np.ndarray:
    """Return where each price lies between the bands: 0 on the lower, 1 on the upper, 0.5 if they meet."""
    band, deviation = bands(prices, period)
    for i in range(len(band)):
        band[i] = 0.5 + band[i] / (4 * deviation[i]) if deviation[i] > 0 else 0.5
    return band


@kernel
def _candidates(
    times: np.ndarray,
    closes: np.ndarray,
    base: int,
    start: int,
    last: int,
    seeking: int,
    sizes: tuple[int, int, int],
    reversal: float,
    found: np.ndarray,
) -> int:
    """Fill `found` with the candidates that the bars from position `start` confirm, and return their count.

    Position 0 is bar number `base`. `sizes` is (smooth, period, window); `Segmenter` explains the rest.
    """
    smooth, period, window = sizes
    prices = moving_average(closes, smooth) if smooth > 1 else closes
    band = percent_b(prices, period)
    first = max(last + 1, period - 1) - base
    count = 0
    for now in range(start, len(closes)):
        oldest = max(first, now - window)
        if oldest >= now:
            continue
        for attempt in range(1 if seeking else 2):  # the very first point may be of either kind
            kind = seeking if seeking else PEAK - 2 * attempt
            best, height = oldest, kind * band[oldest]
            for i in range(oldest + 1, now):
                if kind * band[i] >= height:
                    best, height = i, kind * band[i]
            if height - kind * band[now] > reversal:
                point = found[count]
                point["bar"], point["time"] = base + best, times[best]
                point["price"], point["band"], point["kind"] = prices[best], band[best], kind
                point["known_bar"], point["known_time"] = base + now, times[now]
                first, seeking, count = best + 1, -kind, count + 1
                break
    return count


@dataclass
class Segmenter:
    """Finds candidate turning points in a stream of bars, keeping only the last `memory` bars.

    Candidates alternate in kind, whatever is pruned later. `bars` counts the bars seen, `last` is the bar
    of the latest candidate, and `seeking` is the kind of the next one, or 0 before the first.
    """

    settings: Settings
    bars: int = 0
    last: int = -1
    seeking: int = 0
    times: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    closes: np.ndarray = field(default_factory=lambda: np.empty(0))

    @property
    def memory(self) -> int:
        """How many bars the %b of a whole window depends on."""
        return self.settings.smooth + self.settings.period + self.settings.window - 2

    def advance(self, times: np.ndarray, closes: np.ndarray) -> np.ndarray:
        """Take more bars, and return the candidates that they confirm."""
        settings, kept = self.settings, len(self.closes)
        found = np.empty(len(closes), POINT)
        times, closes = np.concatenate((self.times, times)), np.concatenate((self.closes, closes))
        sizes = (settings.smooth, settings.period, settings.window)
        count = _candidates(
            times, closes, self.bars - kept, kept, self.last, self.seeking, sizes, settings.reversal, found
        )
        self.bars += len(found)
        self.times, self.closes = times[-self.memory :].copy(), closes[-self.memory :].copy()
        if count:
            self.last, self.seeking = int(found["bar"][count - 1]), -int(found["kind"][count - 1])
        return found[:count]


class ZigzagSteps(NamedTuple):
    """The state of the zigzag after each candidate: how many points are `fixed`, and the provisional ones.

    `first` and `second` are the positions of those in `points`. `second` is -1 after a pruning, and after
    the very first candidate; every other step is an event.
    """

    points: np.ndarray
    fixed: np.ndarray
    first: np.ndarray
    second: np.ndarray


def prune(
    provisional: np.ndarray, candidates: np.ndarray, min_band_move: float, min_move: float
) -> tuple[np.ndarray, np.ndarray, ZigzagSteps]:
    """Extend a zigzag, whose last one or two points are `provisional`, by at least one candidate.

    Return the points that became fixed, those that are now provisional, and the state after each candidate.
    """
    points = join_points(provisional, candidates)
    fixed, steps = np.empty(len(candidates), POINT), np.empty((3, len(candidates)), np.int64)
    count = _prune(points, len(provisional), min_band_move, min_move, fixed, steps)
    return fixed[:count], points.take([i for i in steps[1:, -1] if i >= 0]), ZigzagSteps(points, *steps)


@kernel(allocates=False)
def _prune(
    points: np.ndarray,
    provisional: int,
    min_band_move: float,
    min_move: float,
    fixed: np.ndarray,
    steps: np.ndarray,
) -> int:
    """Fill `fixed` and the three rows of `ZigzagSteps`, and return the number of points that became fixed.

    The first `provisional` of `points` are the provisional points c and d. Each candidate e tests the segment
    from c to d: if that is large enough, c becomes fixed, and otherwise two of the three points go.
    """
    c, d, count = (0 if provisional else -1), (1 if provisional == 2 else -1), 0
    for e in range(provisional, len(points)):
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
        steps[0, e - provisional], steps[1, e - provisional], steps[2, e - provisional] = count, c, d
    return count


@kernel
def thin(
    prices: np.ndarray, kinds: np.ndarray, slots: np.ndarray, min_move: float
) -> tuple[np.ndarray, np.ndarray, int]:
    """Prune a non-empty zigzag again, on price alone, and allow it one point in each slot of time.

    Return the positions of the points that are kept, of the point that fixed each of them, and of the
    last point, which stays provisional.
    """
    kept, fixed_by = np.empty(len(prices), np.int64), np.empty(len(prices), np.int64)
    c, count = 0, 0
    for i in range(1, len(prices)):
        move = kinds[i] * (prices[i] - prices[c])
        if kinds[i] == kinds[c]:
            if move > 0:
                c = i
        elif move >= min_move and slots[i] > slots[c]:
            kept[count], fixed_by[count] = c, i
            c, count = i, count + 1
    return kept[:count], fixed_by[:count], c


def prune_again(fixed: np.ndarray, provisional: np.ndarray, min_move: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the fixed and the provisional points after a split has shrunk segments below `min_move`."""
    points = join_points(fixed, provisional[:1])
    kept, _, last = thin(points["price"].copy(), points["kind"].copy(), points["bar"].copy(), min_move)
    survivor, newest = points[last : last + 1], provisional[-1:]
    # The zigzag must still end in the kind of the newest candidate, because the next is of the other.
    if survivor["kind"][0] != newest["kind"][0]:
        return points[kept], join_points(survivor, newest)
    further = newest["kind"][0] * (newest["price"][0] - survivor["price"][0]) > 0
    return points[kept], (newest if further else survivor).copy()
