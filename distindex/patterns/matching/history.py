"""The fixed turning points of one stream, searchable as it stood at any of its events."""

import numpy as np

from distindex.patterns.matching.runs import Queries, RunIndex, describe
from distindex.patterns.matching.trends import label
from distindex.patterns.settings import Settings, Thresholds
from distindex.patterns.turning.pruning import Steps
from distindex.patterns.turning.segmentation import NO_POINTS, POINT


class History:
    """Points are only ever appended; a split makes a new history. Run r begins at point r."""

    def __init__(self, settings: Settings, thresholds: Thresholds, points: np.ndarray = NO_POINTS):
        self.settings, self.thresholds = settings, thresholds
        self.points = self._room = points
        self.inherited = len(points)
        self._index = RunIndex(settings)

    def append(self, points: np.ndarray) -> None:
        """Add points that have become fixed."""
        have, need = len(self.points), len(self.points) + len(points)
        if need > len(self._room):
            self._room = np.empty(need + have // 2, POINT)
            self._room[:have] = self.points
        if need > have:
            self._room[have:need] = points
            self.points = self._room[:need]

    def queries(self, steps: Steps, chosen: np.ndarray) -> np.ndarray:
        """A row of the last `length` points at each of the chosen steps, which must be events."""
        length = self.settings.length
        rows = np.empty((len(chosen), length), POINT)
        rows[:, :-2] = self.points.take(steps.fixed[chosen, None] + np.arange(2 - length, 0))
        rows[:, -2] = steps.points.take(steps.first[chosen])
        rows[:, -1] = steps.points.take(steps.second[chosen])
        return rows

    def _indexed(self) -> RunIndex:
        if len(self.points) - self._index.runs >= self.settings.length:
            shapes = describe(self.points[self._index.runs :], self.settings)
            self._index.add(shapes.codes, shapes.sizes)
        return self._index

    def search(self, query: np.ndarray, fixed: int) -> tuple[np.ndarray, np.ndarray]:
        """The runs like `query` within the first `fixed` points, and their distances, in no order."""
        settings, thresholds = self.settings, self.thresholds
        return self._indexed().search(
            describe(query, settings, thresholds.tie_tolerance),
            settings.amplitude_weight,
            thresholds.max_distance,
            fixed - settings.length + 1,
        )

    def trends(self, runs: np.ndarray, fixed: int) -> np.ndarray:
        """The trends of runs, as far as the first `fixed` points tell them."""
        ends = runs + (self.settings.length - 1)
        return label(self.points["price"][:fixed], ends, self.settings.horizon, self.thresholds.trend_move)

    def tally(self, queries: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """For each row of `queries`, with so many points fixed, its matches counted by trend."""
        settings, index = self.settings, self._indexed()
        runs = np.arange(index.runs)
        searches = Queries(
            *describe(queries, settings, self.thresholds.tie_tolerance),
            np.full(len(fixed), settings.amplitude_weight),
            np.full(len(fixed), self.thresholds.max_distance),
            fixed - settings.length + 1,
            fixed,
        )
        settled = runs + settings.length + settings.horizon
        return index.tally(searches, self.trends(runs, len(self.points)), settled)
