"""Shards of whole series, where a series' address is its position in the tree."""

import numpy as np

from distindex.index.format.place import Place
from distindex.index.protocol.hits import Hits
from distindex.index.protocol.messages import Question, Tallying, Visit
from distindex.index.where.filter import Filter
from distindex.index.worker.masks import Allowed, allowed_positions, passing_rows
from distindex.index.worker.opened import Opened
from distindex.index.worker.records import Records
from distindex.index.worker.scanning import scan
from distindex.index.worker.shards import Places, runs
from distindex.index.worker.tallying import tally_shard
from distindex.index.worker.warping import scan_points
from distindex.search.thresholds import Thresholds
from distindex.store.mirrors import Traffic


class SeriesShards:
    """The methods are those of `Shards`."""

    def __init__(self, opened: Opened):
        self._opened = opened
        self._records = Records(opened.cache.store, opened.settings)

    def allowed(self, place: Place, where: Filter | None, traffic: Traffic) -> Allowed:
        def passes(where: Filter | None) -> np.ndarray:
            return passing_rows(self._opened, place, where, traffic)

        return allowed_positions(self._opened, place, where, passes, traffic)

    def candidates(
        self, question: Question, visit: Visit, thresholds: Thresholds, traffic: Traffic
    ) -> np.ndarray | None:
        allowed = self.allowed(visit.place, question.where, traffic)
        if question.metric.radius:
            return scan_points(self._opened, self._records, question, visit, allowed, thresholds, traffic)
        return scan(self._opened, question, visit, allowed, thresholds, traffic)

    def tally(
        self, question: Question, place: Place, how: Tallying, tally: np.ndarray, traffic: Traffic
    ) -> np.ndarray:
        allowed = self.allowed(place, question.where, traffic)
        return tally_shard(self._opened, question, place, allowed, how, tally, traffic)

    def raw(
        self, places: Places, shards: np.ndarray, addresses: np.ndarray, length: int, traffic: Traffic
    ) -> np.ndarray:
        return self._records.read(places, shards, addresses, traffic)

    def describe(self, places: Places, matches: np.ndarray, traffic: Traffic) -> Hits:
        shards = matches["shard"]
        tables = {shard: self._opened.cells(places[shard], traffic) for shard in set(shards.tolist())}
        return Hits(matches, shards, matches["address"], tables)

    def series(self, wanted: list[tuple[Place, np.ndarray]], traffic: Traffic) -> list[list[np.ndarray]]:
        self._records.gatherer.forget()  # nothing else on this path would notice a vacuum
        places = dict(enumerate(place for place, _ in wanted))
        shards = np.repeat(np.arange(len(wanted)), [len(rows) for _, rows in wanted])
        found = self._records.read(places, shards, np.concatenate([rows for _, rows in wanted]), traffic)
        return [list(found[run]) for _, run in runs(places, shards)]
