"""Scores over time: each period's cohesion, blended with the source's past by exponential smoothing.

Cohesion has no common level: one bad source stretches the normalisation and lifts all the others. That is
harmless among sources that are present together. But the score of one that is absent or new would be on the
level of other periods, so it is carried over by quantile matching on the sources that continued.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
import pyarrow as pa

from distindex.sources.claims import ClaimGroup
from distindex.sources.columns import factorize_rows, run_bounds, sort_rows
from distindex.sources.settings import RankSettings

#: The columns of a record that count claims.
COUNTS = ("claims", "wild", "missing")
#: A source whose change is more than this many median absolute deviations from the median changed by itself.
OWN_CHANGE = 5.0
#: Keeps the logarithm of a perfect score finite.
LEAST_GAP = 1e-12


class CohesionRecords:
    """Each source's cohesion in each period, in order of topic, period and source.

    Scores are not stored, but replayed from these records. An *entry* is one source in one topic. `origin` is
    each record's row in this run's own table, or -1 for one that comes from a stored state alone.
    """

    def __init__(self, table: pa.Table, origin: np.ndarray):
        self.table, self.origin = table, origin
        self.grouping = [name for name in ("topic", "period") if name in table.column_names]
        self.by_topic = ["topic"] * ("topic" in self.grouping)
        codes, entries = factorize_rows(table.select([*self.by_topic, "source"]))
        places, self.entries = sort_rows(entries)
        self.entry = places[codes]
        self.cohesion = np.asarray(table["cohesion"].to_numpy())
        self._periods = run_bounds(table, self.grouping)
        self._topics = run_bounds(table, self.by_topic), run_bounds(self.entries, self.by_topic)

    def topics(self) -> Iterator[tuple[slice, list[slice]]]:
        """Yield each topic's range of entries, and the range of records of each of its periods."""
        rows, entries = self._topics
        for (first, last), span in zip(
            pairwise(np.searchsorted(self._periods, rows)), pairwise(entries), strict=True
        ):
            yield slice(*span), [slice(*period) for period in pairwise(self._periods[first : last + 1])]

    @cached_property
    def _rows(self) -> np.ndarray:
        """The inverse of `origin`."""
        rows = np.zeros(self.origin.max() + 2, np.int64)
        rows[self.origin] = np.arange(len(self.origin))
        return rows

    def rows_of(self, group: ClaimGroup) -> np.ndarray:
        """Return the records of a group's members."""
        return self._rows[group.first_row : group.first_row + len(group.members)]

    def entries_of(self, group: ClaimGroup) -> np.ndarray:
        """Return the entries of a group's members."""
        return np.asarray(self.entry[self.rows_of(group)])

    def replay(
        self, cohesion: np.ndarray, settings: RankSettings
    ) -> Iterator[tuple[slice, slice, np.ndarray]]:
        """For each period of each topic, yield the entries, the records, and the entries' scores after it."""
        for entries, periods in self.topics():
            given = ((self.entry[rows] - entries.start, cohesion[rows]) for rows in periods)
            running = _running_scores(entries.stop - entries.start, given, settings)
            for rows, scores in zip(periods, running, strict=True):
                yield entries, rows, scores

    def final(self, cohesion: np.ndarray, settings: RankSettings) -> tuple[np.ndarray, np.ndarray]:
        """Return each entry's last score, and its rank within its topic."""
        scores, ranks = np.empty(len(self.entries)), np.empty(len(self.entries), np.int64)
        for entries, _, current in self.replay(cohesion, settings):
            scores[entries] = current
        for start, stop in pairwise(self._topics[1]):
            ranks[start:stop] = _ranks(scores[start:stop])
        return scores, ranks

    def best_first(self, scores: np.ndarray) -> np.ndarray:
        """Return the entries in order of topic and then of rank."""
        return np.concatenate(
            [start + _best_first(scores[start:stop]) for start, stop in pairwise(self._topics[1])]
        )

    def summary(self, scores: np.ndarray, ranks: np.ndarray) -> pa.Table:
        """Return the entries with their `final` results, their total counts, and their last period."""
        columns = {name: self.entries[name] for name in self.entries.column_names}
        columns["rank"] = pa.array(ranks, mask=ranks == 0)
        columns["score"] = pa.array(scores, from_pandas=True)
        for name in COUNTS:
            columns[name] = np.bincount(self.entry, self.table[name].to_numpy()).astype(np.int64)
        if "period" in self.grouping:
            last = np.zeros(len(self.entries), np.int64)
            np.maximum.at(last, self.entry, np.arange(len(self.entry)))
            columns["last_seen"] = self.table["period"].take(last)
        return pa.table(columns)

    def timeline(self, settings: RankSettings) -> pa.Table:
        """Return the records with the rank and the score that each source had after each period."""
        scores, ranks = np.empty(len(self.entry)), np.empty(len(self.entry), np.int64)
        for entries, rows, current in self.replay(self.cohesion, settings):
            members = self.entry[rows] - entries.start
            scores[rows], ranks[rows] = current[members], _ranks(current)[members]
        at = len(self.grouping) + 1
        table = self.table.add_column(at, "rank", pa.array(ranks, mask=ranks == 0))
        return table.add_column(at + 1, "score", pa.array(scores, from_pandas=True))


def _running_scores(
    sources: int, periods: Iterable[tuple[np.ndarray, np.ndarray]], settings: RankSettings
) -> Iterator[np.ndarray]:
    """Yield the scores of a topic's sources after each period, given its members and their cohesion.

    A score is NaN until the source has been compared. While the same sources are present in every period,
    this is the paper's formula and nothing else.
    """
    match = partial(_match_quantiles, labels=settings.labels)
    weights = settings.decay ** np.arange(settings.window, dtype=float)
    recent = np.full((sources, settings.window), np.nan)  # newest first
    mean, counts = np.full(sources, np.nan), np.zeros(sources)  # of each source's cohesions so far
    for members, cohesion in periods:
        now = np.full(sources, np.nan)
        now[members] = cohesion
        present, seen = ~np.isnan(now), counts > 0
        if not present.any():
            yield recent[:, 0]
            continue
        continuing, new, absent = present & seen, present & ~seen, seen & ~present

        scores, usual = now.copy(), now.copy()
        past = np.nan_to_num(recent[continuing]) @ weights / (~np.isnan(recent[continuing]) @ weights)
        scores[continuing] += settings.history * (past - now[continuing])
        usual[continuing] += ((mean - now) * counts / (counts + 1))[continuing]
        for ours, before in ((scores, recent[:, 0]), (usual, mean)):
            if continuing.any():
                ours[new] = match(now[new], now[continuing], ours[continuing])
                ours[absent] = match(before[absent], before[continuing], ours[continuing])
            elif absent.any():  # nothing links the new sources to the earlier ones, so they count as alike
                ours[new] = np.quantile(before[absent], _shares_below(now[new]))
                ours[absent] = before[absent]
        if continuing.any():
            # A lead over its usual place fades, so that leaving after a lucky period keeps nothing.
            lead = scores[absent] - match(usual[absent], usual[continuing], scores[continuing])
            scores[absent] -= (1 - settings.history) * np.maximum(lead, 0)

        recent[:, 1:] = recent[:, :-1]
        recent[:, 0] = scores
        mean, counts = usual, counts + present
        yield scores


def _best_first(scores: np.ndarray) -> np.ndarray:
    """Return positions from best to worst, NaN last. Scores that differ only by rounding keep their order."""
    return np.argsort(-np.round(scores, 13), kind="stable")


def _ranks(scores: np.ndarray) -> np.ndarray:
    """Return each source's rank from 1, or 0 where it has no score."""
    places = np.empty(len(scores), np.int64)
    places[_best_first(scores)] = np.arange(1, len(scores) + 1)
    return np.where(np.isnan(scores), 0, places)


def disagreement(scores: np.ndarray, labels: bool) -> np.ndarray:
    """Return one minus the scores, transformed so that chance moves good sources as far as poor ones.

    The variance-stabilising transform is the logarithm or, for a share of wrong labels, which is often next
    to 0, the arcsine of its root.
    """
    gaps = np.clip(1 - scores, LEAST_GAP, 1)
    return np.asarray(np.arcsin(np.sqrt(gaps)) if labels else np.log(gaps))


def _scores_at(levels: np.ndarray, labels: bool) -> np.ndarray:
    """The inverse of `disagreement`."""
    gaps = np.sin(np.clip(levels, 0, np.pi / 2)) ** 2 if labels else np.exp(np.minimum(levels, 0))
    return np.asarray(1 - gaps)


def _shares_below(scores: np.ndarray) -> np.ndarray:
    """Return the share of the scores that is below each, counting half of those that tie."""
    _, place, counts = np.unique(scores.round(10), return_inverse=True, return_counts=True)
    return np.asarray((np.cumsum(counts) - counts / 2)[place] / len(scores))


def _match_quantiles(scores: np.ndarray, before: np.ndarray, after: np.ndarray, labels: bool) -> np.ndarray:
    """Move `scores` from the level of `before` to that of `after`, two scores of the same sources.

    Each keeps its quantile. Beyond the best and the worst, it keeps its lead or lag in `disagreement`.
    """
    if not len(scores):
        return scores
    levels, old, new = (disagreement(own, labels) for own in (scores, before, after))
    change = new - old
    deviation = np.abs(change - np.median(change))
    steady = deviation <= OWN_CHANGE * np.median(deviation) + LEAST_GAP
    # Sources that tie, as two alone always do, count as one in the middle of their places.
    old, place = np.unique(np.sort(old[steady]).round(10), return_inverse=True)
    new = np.bincount(place, np.sort(new[steady])) / np.bincount(place)
    moved = np.interp(levels, old, new) + (levels - np.clip(levels, old[0], old[-1]))
    return _scores_at(moved, labels)
