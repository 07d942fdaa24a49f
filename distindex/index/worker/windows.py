"""Shards of windows, which are cut from their bundle's signals as they are needed."""

import numpy as np
import pyarrow as pa

from distindex.index.format.place import Place
from distindex.index.format.tracks import TRACK
from distindex.index.protocol import messages
from distindex.index.protocol.cells import Cells
from distindex.index.protocol.hits import Hits, take
from distindex.index.protocol.messages import Detail, Question, Tallying, Visit
from distindex.index.where.filter import START, START_TIME, Filter
from distindex.index.worker.following import windows_at
from distindex.index.worker.masks import Allowed, allowed_positions, passing_windows
from distindex.index.worker.opened import Opened
from distindex.index.worker.scanning import scan
from distindex.index.worker.shards import Places, distances, runs
from distindex.index.worker.signals import Signals
from distindex.index.worker.sliding import sliding_candidates, sliding_tally
from distindex.index.worker.tallying import tally_shard
from distindex.index.worker.warping import is_too_long
from distindex.search.candidates import joined, make_candidates, most_promising
from distindex.search.matches import pairs_of
from distindex.search.thresholds import Thresholds, offer_all
from distindex.store.mirrors import Traffic
from distindex.tables.buffers import to_arrow

#: Measuring more candidates than one in this many of a shard's points costs more than sliding over it.
_CROWDED_SHARE = 10
_NEVER_CROWDED = 4096


class WindowShards:
    """The methods are those of `Shards`."""

    def __init__(self, opened: Opened):
        self._opened = opened

    def _has_tree_for(self, question: Question) -> bool:
        return not question.metric.radius and self._opened.settings.has_trees_for(question.queries.length)

    def allowed(self, place: Place, where: Filter | None, traffic: Traffic) -> Allowed:
        def passes(where: Filter | None) -> np.ndarray:
            signals = Signals(self._opened, place, traffic)
            return passing_windows(signals, where, signals.addresses(np.arange(place.size)))

        return allowed_positions(self._opened, place, where, passes, traffic)

    def candidates(
        self, question: Question, visit: Visit, thresholds: Thresholds, traffic: Traffic
    ) -> np.ndarray | None:
        """Those from a tree are measured here, as the few stages that a window keeps bound it loosely."""
        first, stop = visit.place.span
        if question.metric.radius and is_too_long(question, len(visit.queries), stop - first):
            return None
        signals = Signals(self._opened, visit.place, traffic)
        found = []
        sliding = visit.queries
        if self._has_tree_for(question):
            allowed = self.allowed(visit.place, question.where, traffic)
            scanned = scan(self._opened, question, visit, allowed, thresholds.copy(), traffic)
            if scanned is None:
                return None
            scanned["address"] = signals.addresses(scanned["address"])
            crowded = np.bincount(scanned["query"]) > _crowd(visit)
            found.append(scanned.compress(~crowded[scanned["query"]]))
            sliding = np.flatnonzero(crowded)
        for number, query in enumerate(sliding):
            if number and sum(map(len, found)) > messages.FLOOD:
                return None
            found.append(sliding_candidates(signals, question, query, thresholds))
        pending = joined(found)
        if self._has_tree_for(question):
            return self._settle(question, visit.place, pending, thresholds, traffic)
        # Sliding bounds are sharp, so only what survives every shard needs measuring.
        offer_all(thresholds, np.array(pending["query"]), np.array(pending["upper"]))
        return pending

    def _settle(
        self, question: Question, place: Place, pending: np.ndarray, thresholds: Thresholds, traffic: Traffic
    ) -> np.ndarray:
        """Measure candidates, the most promising first, until the others are out of reach."""
        settled = []
        each = 2 * thresholds.heap_size + 32 if thresholds.heap_size else len(pending)
        while len(pending):
            now, pending = most_promising(pending, each)
            pairs = pairs_of(now)
            measured = distances(self, question, {0: place}, pairs, traffic)
            offer_all(thresholds, pairs.queries, measured)
            settled.append(make_candidates(pairs.queries, pairs.addresses, measured, measured))
            pending = pending.compress(pending["lower"] <= thresholds.exact_reaches()[pending["query"]])
            each *= 4
        return joined(settled)

    def tally(
        self, question: Question, place: Place, how: Tallying, tally: np.ndarray, traffic: Traffic
    ) -> np.ndarray:
        signals = Signals(self._opened, place, traffic)
        # Sliding is far sharper than a window's few stages, so an exact histogram takes it at any length.
        exact_histogram = how.detail is Detail.EXACT and not how.counts_within
        if exact_histogram or not self._has_tree_for(question):
            return sliding_tally(signals, question, how.grid, tally)
        allowed = self.allowed(place, question.where, traffic)
        positions = tally_shard(self._opened, question, place, allowed, how, tally, traffic)
        return np.sort(signals.addresses(positions))

    def raw(
        self, places: Places, shards: np.ndarray, addresses: np.ndarray, length: int, traffic: Traffic
    ) -> np.ndarray:
        traffic.series += len(addresses)
        parts = [
            windows_at(Signals(self._opened, place, traffic), addresses[run], length)
            for place, run in runs(places, shards)
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def describe(self, places: Places, matches: np.ndarray, traffic: Traffic) -> Hits:
        order = np.lexsort((matches["address"], matches["shard"]))
        addresses = matches["address"][order]
        rows = np.empty(len(order), np.int64)
        tables = {}
        for place, run in runs(places, matches["shard"][order]):
            tables[place.number] = Cells(self._rows(place, addresses[run], traffic))
            rows[order[run]] = np.arange(run.stop - run.start)
        return Hits(matches, matches["shard"], rows, tables)

    def _rows(self, place: Place, addresses: np.ndarray, traffic: Traffic) -> pa.Table:
        signals = Signals(self._opened, place, traffic)
        numbers = signals.rows_of(addresses)
        rows = take(self._opened.rows(place, traffic), numbers)
        if signals.parts is not None:
            rows = rows.append_column(TRACK, signals.tracks.take(to_arrow(numbers)))
        rows = rows.append_column(START, to_arrow(signals.starts_of(addresses)))
        if self._opened.settings.layout.time_type is not None:
            rows = rows.append_column(START_TIME, signals.times_of(addresses))
        return rows

    def series(self, wanted: list[tuple[Place, np.ndarray]], traffic: Traffic) -> list[list[np.ndarray]]:
        found = []
        for place, rows in wanted:
            signals = Signals(self._opened, place, traffic)
            found.append([signals.values[slice(*signals.own_points(row))].copy() for row in rows])
        return found


def _crowd(visit: Visit) -> float:
    """With more candidates than this, as on noise, a query slides over the whole shard instead."""
    if visit.spans is not None:  # which would be more than the leaves that were asked for
        return np.inf
    first, stop = visit.place.span
    return max((stop - first) // _CROWDED_SHARE, _NEVER_CROWDED)
