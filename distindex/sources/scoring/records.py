"""Each source's cohesion in each period, and the scores that follow from them."""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np
import pyarrow as pa

from distindex.sources.claims.numbering import number, runs, sort_rows
from distindex.sources.claims.table import Group
from distindex.sources.scoring import history
from distindex.sources.settings import Settings

COUNTS = ("claims", "wild", "missing")


class Records:
    """A table of records in order of topic, period and source, indexed for replaying.

    An entry is one source in one topic. `origin` is each record's row in this run's own table, or -1
    for one that comes from a stored state alone.
    """

    def __init__(self, table: pa.Table, origin: np.ndarray):
        self.table, self.origin = table, origin
        self.grouping = [name for name in ("topic", "period") if name in table.column_names]
        self.by_topic = ["topic"] * ("topic" in self.grouping)
        codes, entries = number(table.select([*self.by_topic, "source"]))
        places, self.entries = sort_rows(entries)
        self.entry = places[codes]
        self.cohesion = np.asarray(table["cohesion"].to_numpy())
        self._periods = runs(table, self.grouping)
        self._topics = runs(table, self.by_topic), runs(self.entries, self.by_topic)

    def topics(self) -> Iterator[tuple[slice, list[slice]]]:
        """For each topic, its entries and the records of each of its periods."""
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

    def rows_of(self, group: Group) -> np.ndarray:
        """The records of a group's members."""
        return self._rows[group.first_row : group.first_row + len(group.members)]

    def entries_of(self, group: Group) -> np.ndarray:
        return np.asarray(self.entry[self.rows_of(group)])

    def replay(self, cohesion: np.ndarray, settings: Settings) -> Iterator[tuple[slice, slice, np.ndarray]]:
        """For each period of each topic: the entries, the records, and the entries' scores after it."""
        for entries, periods in self.topics():
            reputation = history.Reputation(entries.stop - entries.start, settings)
            for rows in periods:
                reputation.update(self.entry[rows] - entries.start, cohesion[rows])
                yield entries, rows, reputation.scores

    def final(self, cohesion: np.ndarray, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
        """Each entry's last score, and its rank within its topic."""
        scores, ranks = np.empty(len(self.entries)), np.empty(len(self.entries), np.int64)
        for entries, _, current in self.replay(cohesion, settings):
            scores[entries] = current
        for start, stop in pairwise(self._topics[1]):
            ranks[start:stop] = history.ranks(scores[start:stop])
        return scores, ranks

    def best_first(self, scores: np.ndarray) -> np.ndarray:
        """The entries in order of topic and then of rank."""
        return np.concatenate(
            [start + history.order(scores[start:stop]) for start, stop in pairwise(self._topics[1])]
        )

    def summary(self, scores: np.ndarray, ranks: np.ndarray) -> pa.Table:
        """The entries with their `final` results, their counts over all periods, and their last period."""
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

    def timeline(self, settings: Settings) -> pa.Table:
        """The records with the rank and the score that each source had after each period."""
        scores, ranks = np.empty(len(self.entry)), np.empty(len(self.entry), np.int64)
        for entries, rows, current in self.replay(self.cohesion, settings):
            members = self.entry[rows] - entries.start
            scores[rows], ranks[rows] = current[members], history.ranks(current)[members]
        at = len(self.grouping) + 1
        table = self.table.add_column(at, "rank", pa.array(ranks, mask=ranks == 0))
        return table.add_column(at + 1, "score", pa.array(scores, from_pandas=True))
