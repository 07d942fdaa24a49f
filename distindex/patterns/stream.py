"""One symbol's bars through segmentation and pruning. Monitors and backtests both run this."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from distindex.patterns.matching.history import History
from distindex.patterns.reading.splits import Jump, jumps
from distindex.patterns.settings import Settings
from distindex.patterns.turning.pruning import Steps, joined, prune, prune_again
from distindex.patterns.turning.segmentation import NO_POINTS, Segmenter

# A random walk's range over a session of 390 bars is about 40 mean changes, and the method wants
# 15% of a day's range.
MOVES_PER_SEGMENT = 6
CHUNK = 1 << 16  # bars at a time, so that the scratch arrays stay in cache


class Batch(NamedTuple):
    """Events of one history: for each, its query, how many points were fixed, and the bar's close."""

    history: History
    queries: np.ndarray
    fixed: np.ndarray
    closes: np.ndarray


class Stream:
    """The state of one symbol, which apart from the history is of bounded size.

    Until `min_move` is known there is no `history`: `warming` collects closes and `waiting` holds
    every candidate. After that `waiting` holds the one or two points that can still be pruned.
    `splits` are those still to come; `jumps` collects suspects until the caller takes them. If
    `retired` is a list, it collects the histories that splits replace.
    """

    def __init__(self, settings: Settings, splits: Iterable[tuple[int, float]] = ()):
        self.settings = settings
        self.segmenter = Segmenter(settings)
        self.splits = list(splits)
        self.jumps: list[Jump] = []
        self.warming: list[float] = []
        self.waiting = NO_POINTS
        self.history: History | None = None
        self.warmed_at = 0
        self.retired: list[History] | None = None
        if settings.min_move is not None:
            self.history = History(settings, settings.thresholds(settings.min_move))

    @property
    def points(self) -> np.ndarray:
        """The fixed points."""
        return NO_POINTS if self.history is None else self.history.points

    def advance(self, times: np.ndarray, closes: np.ndarray, *, events: bool = True) -> list[Batch]:
        """Take more bars, and return their events if those are wanted."""
        batches, first_bar = [], self.segmenter.bars
        for history, steps in self.steps(times, closes):
            if not events:
                continue
            chosen = np.flatnonzero((steps.second >= 0) & (steps.fixed >= self.settings.length - 2))
            if len(chosen):
                queries = history.queries(steps, chosen)
                at = queries["known_bar"][:, -1] - first_bar
                batches.append(Batch(history, queries, steps.fixed[chosen], closes[at]))
        return batches

    def steps(self, times: np.ndarray, closes: np.ndarray) -> Iterator[tuple[History, Steps]]:
        """Take more bars, and yield the zigzag as it stood after each candidate past the warm-up."""
        start = 0
        while start < len(closes):
            while self.splits and self.splits[0][0] <= times[start]:
                self.split(self.splits.pop(0)[1])
            stop = start + (CHUNK if self.history else min(CHUNK, self.settings.warmup - len(self.warming)))
            if self.splits:
                stop = min(stop, int(np.searchsorted(times, self.splits[0][0])))
            candidates = self._segment(times[start:stop], closes[start:stop])
            if self.history is None:
                self._warm_up(closes[start:stop], candidates)
            elif len(candidates):
                yield self.history, self._prune(self.history, candidates)
            start = stop

    def _segment(self, times: np.ndarray, closes: np.ndarray) -> np.ndarray:
        for i, before in jumps(self.segmenter.closes, closes):
            self.jumps.append(Jump(int(times[i]), before, float(closes[i])))
        return self.segmenter.advance(times, closes)

    def _prune(self, history: History, candidates: np.ndarray) -> Steps:
        before = len(history.points)
        fixed, self.waiting, steps = prune(
            self.waiting, candidates, self.settings.min_band_move, history.thresholds.min_move
        )
        history.append(fixed)
        np.add(steps.fixed, before, out=steps.fixed)
        return steps

    def _warm_up(self, closes: np.ndarray, candidates: np.ndarray) -> None:
        self.warming += closes.tolist()
        self.waiting = joined(self.waiting, candidates)
        if len(self.warming) < self.settings.warmup:
            return
        min_move = MOVES_PER_SEGMENT * float(np.abs(np.diff(self.warming)).mean())
        self.warming = []
        if min_move == 0:  # a flat stretch says nothing, so the next one is tried
            return
        self.history = History(self.settings, self.settings.thresholds(min_move))
        self.warmed_at = self.segmenter.bars
        held, self.waiting = self.waiting, NO_POINTS
        if len(held):
            # Whether these are fixed depends on min_move, which was not known before this bar.
            held["known_bar"], held["known_time"] = self.segmenter.bars - 1, self.segmenter.times[-1]
            self._prune(self.history, held)

    def split(self, ratio: float) -> None:
        """Restate everything remembered in shares of which `ratio` make one of the old."""
        self.segmenter.closes = self.segmenter.closes / ratio
        self.warming = [close / ratio for close in self.warming]
        fixed, self.waiting = self.points.copy(), self.waiting.copy()
        fixed["price"] /= ratio
        self.waiting["price"] /= ratio
        if self.history is None:
            return
        min_move = self.history.thresholds.min_move
        if self.settings.min_move is None:
            min_move /= ratio  # it was measured on the old prices, so it shrinks with them
        elif ratio > 1 and len(fixed):
            fixed, self.waiting = prune_again(fixed, self.waiting, min_move)
        if self.retired is not None:
            self.retired.append(self.history)
        self.history = History(self.settings, self.settings.thresholds(min_move), fixed)
