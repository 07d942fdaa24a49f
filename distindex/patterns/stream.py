"""One symbol's bars through segmentation and pruning, with its warm-up and its splits.

Monitors and backtests both run `PriceStream`, so they give the same events however the bars are chunked.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.patterns.matching import PointHistory
from distindex.patterns.settings import Settings
from distindex.patterns.zigzag import NO_POINTS, Segmenter, ZigzagSteps, join_points, prune, prune_again
from distindex.times.calendars import Clock

# A random walk's range over a session of 390 bars is about 40 mean changes, and the method wants
# 15% of a day's range.
MOVES_PER_SEGMENT = 6
CHUNK = 1 << 16  # bars at a time, so that the scratch arrays stay in cache
JUMP = 1.4  # a little under the smallest common split, three for two
_LOOKBACK = 20  # bars whose range a jump must exceed


class EventBatch(NamedTuple):
    """Events of one history: for each, its query, how many points were fixed, and the bar's close."""

    history: PointHistory
    queries: np.ndarray
    fixed: np.ndarray
    closes: np.ndarray


class Jump(NamedTuple):
    """A change between neighbouring bars that looks like a split."""

    tick: int
    before: float
    after: float

    def message(self, clock: Clock, symbol: Any = None) -> str:
        """Return the warning for the user."""
        return (
            f"{'the price' if symbol is None else symbol} jumps from {self.before:.6g} to {self.after:.6g} "
            f"at {clock.value(self.tick)}; if that is a split or merge, declare it, and if one is "
            "declared there, check its time and ratio"
        )


class PriceStream:
    """The state of one symbol, which apart from the history is of bounded size.

    Until `min_move` is known there is no `history`: `warmup_closes` collects closes, and `provisional`
    holds every candidate. After that `provisional` holds the one or two points that can still be pruned.
    `splits` are those still to come. `jumps` collects suspected splits until the caller takes them. If
    `past_histories` is a list, it collects the histories that splits replace.
    """

    def __init__(self, settings: Settings, splits: Iterable[tuple[int, float]] = ()):
        self.settings = settings
        self.segmenter = Segmenter(settings)
        self.splits = list(splits)
        self.jumps: list[Jump] = []
        self.warmup_closes: list[float] = []
        self.provisional = NO_POINTS
        self.history: PointHistory | None = None
        self.warmup_bars = 0
        self.past_histories: list[PointHistory] | None = None
        if settings.min_move is not None:
            self.history = PointHistory(settings, settings.thresholds(settings.min_move))

    @property
    def points(self) -> np.ndarray:
        """The fixed points."""
        return NO_POINTS if self.history is None else self.history.points

    def advance(self, times: np.ndarray, closes: np.ndarray, *, events: bool = True) -> list[EventBatch]:
        """Take more bars, and return their events if those are wanted."""
        batches, first_bar = [], self.segmenter.bars
        for history, steps in self.steps(times, closes):
            if not events:
                continue
            chosen = np.flatnonzero((steps.second >= 0) & (steps.fixed >= self.settings.length - 2))
            if len(chosen):
                queries = history.queries(steps, chosen)
                at = queries["known_bar"][:, -1] - first_bar
                batches.append(EventBatch(history, queries, steps.fixed[chosen], closes[at]))
        return batches

    def steps(self, times: np.ndarray, closes: np.ndarray) -> Iterator[tuple[PointHistory, ZigzagSteps]]:
        """Take more bars, and yield the zigzag as it stood after each candidate past the warm-up."""
        start = 0
        while start < len(closes):
            while self.splits and self.splits[0][0] <= times[start]:
                self.split(self.splits.pop(0)[1])
            stop = start + (
                CHUNK if self.history else min(CHUNK, self.settings.warmup - len(self.warmup_closes))
            )
            if self.splits:
                stop = min(stop, int(np.searchsorted(times, self.splits[0][0])))
            candidates = self._segment(times[start:stop], closes[start:stop])
            if self.history is None:
                self._warm_up(closes[start:stop], candidates)
            elif len(candidates):
                yield self.history, self._prune(self.history, candidates)
            start = stop

    def _segment(self, times: np.ndarray, closes: np.ndarray) -> np.ndarray:
        for i, before in _find_jumps(self.segmenter.closes, closes):
            self.jumps.append(Jump(int(times[i]), before, float(closes[i])))
        return self.segmenter.advance(times, closes)

    def _prune(self, history: PointHistory, candidates: np.ndarray) -> ZigzagSteps:
        before = len(history.points)
        fixed, self.provisional, steps = prune(
            self.provisional, candidates, self.settings.min_band_move, history.thresholds.min_move
        )
        history.append(fixed)
        np.add(steps.fixed, before, out=steps.fixed)
        return steps

    def _warm_up(self, closes: np.ndarray, candidates: np.ndarray) -> None:
        """Collect bars until there are enough to set `min_move`, then prune the candidates held so far."""
        self.warmup_closes += closes.tolist()
        self.provisional = join_points(self.provisional, candidates)
        if len(self.warmup_closes) < self.settings.warmup:
            return
        min_move = MOVES_PER_SEGMENT * float(np.abs(np.diff(self.warmup_closes)).mean())
        self.warmup_closes = []
        if min_move == 0:  # a flat stretch says nothing, so the next one is tried
            return
        self.history = PointHistory(self.settings, self.settings.thresholds(min_move))
        self.warmup_bars = self.segmenter.bars
        held, self.provisional = self.provisional, NO_POINTS
        if len(held):
            # Whether these are fixed depends on min_move, which was not known before this bar.
            held["known_bar"], held["known_time"] = self.segmenter.bars - 1, self.segmenter.times[-1]
            self._prune(self.history, held)

    def split(self, ratio: float) -> None:
        """Restate all stored prices in new shares, of which `ratio` make one of the old."""
        self.segmenter.closes = self.segmenter.closes / ratio
        self.warmup_closes = [close / ratio for close in self.warmup_closes]
        fixed, self.provisional = self.points.copy(), self.provisional.copy()
        fixed["price"] /= ratio
        self.provisional["price"] /= ratio
        if self.history is None:
            return
        min_move = self.history.thresholds.min_move
        if self.settings.min_move is None:
            min_move /= ratio  # it was measured on the old prices, so it shrinks with them
        elif ratio > 1 and len(fixed):
            fixed, self.provisional = prune_again(fixed, self.provisional, min_move)
        if self.past_histories is not None:
            self.past_histories.append(self.history)
        self.history = PointHistory(self.settings, self.settings.thresholds(min_move), fixed)


@kernel
def _find_jumps(earlier: np.ndarray, closes: np.ndarray) -> list[tuple[int, float]]:
    """Return the position in `closes` of each jump, with the price before it. `earlier` precedes `closes`.

    A jump must also exceed the range of the bars before, or every price near zero would be one.
    """
    found = []
    for i in range(0 if len(earlier) else 1, len(closes)):
        before, after = closes[i - 1] if i else earlier[-1], closes[i]
        if min(before, after) > 0 and max(before, after) >= JUMP * min(before, after):
            recent = np.concatenate((earlier, closes[max(0, i - _LOOKBACK) : i]))[-_LOOKBACK:]
            if abs(after - before) > recent.max() - recent.min() and recent.min() > 0:
                found.append((i, before))
    return found
