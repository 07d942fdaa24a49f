"""Carrying scores from period to period.

Cohesion has no common level: one bad source stretches the normalisation and lifts all the others. That
is harmless among sources that are present together. But the score of one that is absent or new would
belong to other periods than the rest, so it is translated by way of the sources that went on.
"""

from functools import partial

import numpy as np

from distindex.sources.settings import Settings

#: A source whose change is this many times as far from the median change as is typical has changed itself.
OWN_CHANGE = 5.0
#: Keeps the logarithm of a perfect score finite.
LEAST_GAP = 1e-12


def disagreement(scores: np.ndarray, labels: bool) -> np.ndarray:
    """One minus the scores, on a scale where chance moves good sources about as far as poor ones.

    That is the logarithm, but for a share of wrong labels, which is often next to 0, the angle of its root.
    """
    gaps = np.clip(1 - scores, LEAST_GAP, 1)
    return np.asarray(np.arcsin(np.sqrt(gaps)) if labels else np.log(gaps))


def _scores_at(levels: np.ndarray, labels: bool) -> np.ndarray:
    """The inverse of `disagreement`."""
    gaps = np.sin(np.clip(levels, 0, np.pi / 2)) ** 2 if labels else np.exp(np.minimum(levels, 0))
    return np.asarray(1 - gaps)


def _shares_below(scores: np.ndarray) -> np.ndarray:
    """The share of the scores that is below each, with half of those that tie."""
    _, place, counts = np.unique(scores.round(10), return_inverse=True, return_counts=True)
    return np.asarray((np.cumsum(counts) - counts / 2)[place] / len(scores))


def translate(scores: np.ndarray, before: np.ndarray, after: np.ndarray, labels: bool) -> np.ndarray:
    """Give `scores` the places among `after` that they have among `before`, two scores of the same sources.

    Beyond the best and the worst of those, a score keeps its difference in `disagreement` from the nearest.
    """
    if not len(scores):
        return scores
    levels, old, new = (disagreement(own, labels) for own in (scores, before, after))
    change = new - old
    surprise = np.abs(change - np.median(change))
    steady = surprise <= OWN_CHANGE * np.median(surprise) + LEAST_GAP
    # Sources that tie, as two alone always do, count as one in the middle of their places.
    old, place = np.unique(np.sort(old[steady]).round(10), return_inverse=True)
    new = np.bincount(place, np.sort(new[steady])) / np.bincount(place)
    moved = np.interp(levels, old, new) + (levels - np.clip(levels, old[0], old[-1]))
    return _scores_at(moved, labels)


class Reputation:
    """The scores of one topic's sources as the periods pass; NaN until a source has been compared.

    While the same sources speak in every period, this is the paper's formula and nothing else.
    """

    def __init__(self, sources: int, settings: Settings):
        self._history = settings.history
        self._translate = partial(translate, labels=settings.labels)
        self._weights = settings.decay ** np.arange(settings.window, dtype=float)
        self._recent = np.full((sources, settings.window), np.nan)  # newest first
        self._usual = np.full(sources, np.nan)  # the mean cohesion over all of a source's periods
        self._periods = np.zeros(sources)

    @property
    def scores(self) -> np.ndarray:
        return self._recent[:, 0]

    def update(self, members: np.ndarray, cohesion: np.ndarray) -> None:
        """Take in one period's cohesion of the sources `members`."""
        now = np.full(len(self.scores), np.nan)
        now[members] = cohesion
        speaks, known = ~np.isnan(now), self._periods > 0
        if not speaks.any():
            return
        stays, joins, rests = speaks & known, speaks & ~known, known & ~speaks

        scores, usual = now.copy(), now.copy()
        recent = self._recent[stays]
        past = np.nan_to_num(recent) @ self._weights / (~np.isnan(recent) @ self._weights)
        scores[stays] += self._history * (past - now[stays])
        usual[stays] += (self._usual[stays] - now[stays]) * self._periods[stays] / (self._periods[stays] + 1)
        for ours, before in ((scores, self.scores), (usual, self._usual)):
            if stays.any():
                ours[joins] = self._translate(now[joins], now[stays], ours[stays])
                ours[rests] = self._translate(before[rests], before[stays], ours[stays])
            elif rests.any():  # nothing links the new sources to the earlier ones, so they count as alike
                ours[joins] = np.quantile(before[rests], _shares_below(now[joins]))
                ours[rests] = before[rests]
        if stays.any():
            # A lead over its usual place fades, so that leaving after a lucky period keeps nothing.
            lead = scores[rests] - self._translate(usual[rests], usual[stays], scores[stays])
            scores[rests] -= (1 - self._history) * np.maximum(lead, 0)

        self._recent[:, 1:] = self._recent[:, :-1]
        self._recent[:, 0] = scores
        self._usual = usual
        self._periods += speaks


def order(scores: np.ndarray) -> np.ndarray:
    """Positions from best to worst, NaN last. Scores that differ only by rounding keep their order."""
    return np.argsort(-np.round(scores, 13), kind="stable")


def ranks(scores: np.ndarray) -> np.ndarray:
    """Each source's place from 1, or 0 where it has no score."""
    places = np.empty(len(scores), np.int64)
    places[order(scores)] = np.arange(1, len(scores) + 1)
    return np.where(np.isnan(scores), 0, places)
