"""Bars to candidate turning points: smoothing, %b, and the sliding window over it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from distindex.jit import kernel
from distindex.patterns.settings import Settings

PEAK, TROUGH = 1, -1

# A turning point. `band` is its %b. It became known at `known_bar`: as a candidate while it can
# still be pruned, and as fixed once it is in the history.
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


@kernel
def moving_average(closes: np.ndarray, smooth: int) -> np.ndarray:
    """The mean of each bar and the `smooth` − 1 before it, or of as many as there are."""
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
    """Each price less the mean of the last `period`, and their deviation; zero before there are so many.

    Every bar is summed afresh, about its own price. So no rounding is carried from bar to bar or
    depends on where a chunk began, and equal prices have a deviation of exactly zero.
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
    """Where each price lies between the bands: 0 on the lower, 1 on the upper, 0.5 if they meet."""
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
    """Fill `found` with what the bars from position `start` reveal. Position 0 is bar number `base`."""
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
    """Finds candidates, which alternate in kind whatever is pruned later, from a few remembered bars.

    `last` is the bar of the latest candidate and `seeking` the kind of the next, 0 before the first.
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
        """Take more bars, and return the candidates that they reveal."""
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
