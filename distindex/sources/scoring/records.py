"""Each source's cohesion in each period, and the scores that follow from them."""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np
import pyarrow as pa

from distindex.engine import Engine
from distindex.engine.progress import track
from distindex.sources.agreement.kernels import CLAIMS, WILD
from distindex.sources.agreement.matrices import compare
from distindex.sources.claims.numbering import number, runs, sort_rows
from distindex.sources.claims.table import Claims, Group
from distindex.sources.scoring import history
from distindex.sources.scoring.cohesion import score
from distindex.sources.settings import Settings

COUNTS = ("claims", "wild", "missing")


def measure(
    claims: Claims, settings: Settings, engine: Engine, progress: bool | None
) -> tuple[pa.Table, np.ndarray]:
    """The records of all groups, and the last group's agreement matrix."""
    groups = claims.groups
    comparisons = compare(((group.members, claims.parcels(group)) for group in groups), settings, engine)
    latest = np.ones(len(claims.sources))
    cohesions, tallies = [], []
    for comparison, group in zip(
        track(comparisons, total=len(groups), label="compare", unit="matrix", progress=progress),
        groups,
        strict=True,
    ):
        cohesion, agreement = score(comparison, settings, latest[group.members])
        latest[group.members] = np.nan_to_num(cohesion, nan=1)
        cohesions.append(cohesion)
        tallies.append(comparison.tally)
    tally = np.hstack(tallies).astype(np.int64)
    rows = np.repeat([group.keys.start for group in groups], [len(group.members) for group in groups])
    table = {name: claims.keys[name].take(rows) for name in claims.columns.grouping} | {
        "source": claims.sources.take(np.concatenate([group.members for group in groups])),
        "cohesion": pa.array(np.concatenate(cohesions), from_pandas=True),
        "claims": tally[CLAIMS],
        "wild": tally[WILD],
        "missing": np.concatenate([group.missing for group in groups]),
    }
    return pa.table(table), agreement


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

    def timeline(self, settings: Settings) -> pa.Table:
        """The records with the rank and the score that each source had after each period."""
        scores, ranks = np.empty(len(self.entry)), np.empty(len(self.entry), np.int64)
        for entries, rows, current in self.replay(self.cohesion, settings):
            members = self.entry[rows] - entries.start
            scores[rows], ranks[rows] = current[members], history.ranks(current)[members]
        at = len(self.grouping) + 1
        table = self.table.add_column(at, "rank", pa.array(ranks, mask=ranks == 0))
        return table.add_column(at + 1, "score", pa.array(scores, from_pandas=True))
