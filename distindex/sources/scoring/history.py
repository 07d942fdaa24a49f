"""Carrying scores from period to period."""

import numpy as np

from distindex.sources.settings import Settings


class Reputation:
    """The scores of one topic's sources as the periods pass; NaN until a source has been compared.

    A source's first score is its cohesion, and a period in which it has none changes nothing.
    """

    def __init__(self, sources: int, settings: Settings):
        self._history = settings.history
        self._weights = settings.decay ** np.arange(settings.window, dtype=float)
        self._recent = np.full((sources, settings.window), np.nan)  # newest first

    @property
    def scores(self) -> np.ndarray:
        return self._recent[:, 0]

    def update(self, members: np.ndarray, cohesion: np.ndarray) -> None:
        """Take in one period's cohesion of the sources `members`."""
        known = ~np.isnan(cohesion)
        members, cohesion = members[known], cohesion[known]
        recent = self._recent[members]
        weight = ~np.isnan(recent) @ self._weights
        past = np.divide(np.nan_to_num(recent) @ self._weights, weight, out=cohesion.copy(), where=weight > 0)
        self._recent[members, 1:] = recent[:, :-1]
        self._recent[members, 0] = cohesion + self._history * (past - cohesion)


def order(scores: np.ndarray) -> np.ndarray:
    """Positions from best to worst, NaN last. Scores that differ only by rounding keep their order."""
    return np.argsort(-np.round(scores, 13), kind="stable")


def ranks(scores: np.ndarray) -> np.ndarray:
    """Each source's place from 1, or 0 where it has no score."""
    places = np.empty(len(scores), np.int64)
    places[order(scores)] = np.arange(1, len(scores) + 1)
    return np.where(np.isnan(scores), 0, places)
