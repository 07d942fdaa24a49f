"""The shard worker: one object that threads share, or one in each Ray actor."""

from collections import deque
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.index.files import Head
from distindex.index.filters import Filter
from distindex.index.hits import Hits, nearest, take
from distindex.index.manifest import Settings
from distindex.index.messages import Batch, Place, Reply, Visit
from distindex.index.records import read_records
from distindex.index.shards import Allowed, OpenShards
from distindex.search.candidates import LOWER, POSITION, QUERY, SHARD, UPPER, column, compact, joined
from distindex.search.codes import Codes, lane_masks
from distindex.search.distances import measure
from distindex.search.eapca import segment_widths
from distindex.search.scan import scan_shard
from distindex.search.sieve import FULL, PAGES_MISSING
from distindex.search.tally import Grid, add_intervals, code_tally, tree_tally
from distindex.search.thresholds import Thresholds
from distindex.search.tree import best_leaves, node_bounds
from distindex.store.cache import Cache
from distindex.store.mirrors import Traffic
from distindex.store.objects import Store

#: With this many candidates in hand, a worker stops so that they can be refined before it goes on.
FLOOD = 1 << 19
#: Raw values fetched at a time.
READ_VALUES = 1 << 22
_NO_SPANS = np.empty((0, 3), np.int64)


def by_shard(candidates: np.ndarray, places: dict[int, Place]) -> list[tuple[Place, slice]]:
    """The runs of candidates that are sorted by shard."""
    shards = candidates[:, SHARD]
    edges = [0, *((shards[1:] != shards[:-1]).nonzero()[0] + 1).tolist(), len(shards)] if len(shards) else []
    return [(places[int(shards[start])], slice(start, stop)) for start, stop in pairwise(edges)]


class Worker:
    """Searches shards of whole series. Each public method answers one message with a `Reply`."""

    def __init__(self, store: Store, settings: Settings, cache_dir: str | None, cache_size: int | None):
        self.store, self.settings = store, settings
        self.shards = OpenShards(Cache(store, cache_dir, cache_size), settings.length)
        self.widths = segment_widths(settings.length)

    def search(self, batch: Batch, visits: list[Visit], thresholds: Thresholds) -> Reply:
        """The candidates of these shards, taken in order, and the visits left undone by a flood."""
        thresholds, traffic, pending = thresholds.copy(), Traffic(), deque(visits)
        found: list[np.ndarray] = []
        searched = []
        while pending and sum(map(len, found)) < FLOOD:
            visit = pending.popleft()
            if not (needed := visit.lower <= thresholds.reaches()[visit.queries]).all():
                if not needed.any():
                    continue
                visit = visit.only(needed)
            candidates = self._visit(batch, visit, thresholds, traffic)
            if candidates is None:
                half = np.arange(len(visit.queries)) < len(visit.queries) // 2
                pending.extendleft([visit.only(half), visit.only(~half)])
                continue
            candidates[:, SHARD] = visit.place.number
            found.append(candidates)
            searched.append(visit.place.number)
        candidates = joined(found)
        return Reply((candidates[: compact(candidates, thresholds)], list(pending)), traffic, searched)

    def _visit(
        self, batch: Batch, visit: Visit, thresholds: Thresholds, traffic: Traffic
    ) -> np.ndarray | None:
        """One shard's candidates, or None if several queries have too many between them."""
        head, masks = (
            self.shards.head(visit.place, traffic),
            self._allowed(visit.place, batch.where, traffic).masks,
        )
        spectra, queries = batch.spectra(visit.place.transform), np.array(visit.queries)
        spans = _NO_SPANS if visit.spans is None else np.array(visit.spans)
        room = min(2048 + len(queries) * (256 + 4 * thresholds.best.shape[1]), 4 * FLOOD)

        def run(codes: Codes) -> tuple[np.ndarray | None, np.ndarray | None]:
            nonlocal room
            while True:
                outcome, candidates, missing = scan_shard(
                    head.tree, codes, head.basis, self.widths, spectra, batch.pyramids, queries, spans, masks,
                    thresholds, room,
                )  # fmt: skip
                if outcome != FULL:
                    return candidates, missing if outcome == PAGES_MISSING else None
                if room >= 2 * FLOOD and len(queries) > 1:
                    return None, None
                room = max(2 * room, min(16 * room, 2 * FLOOD))

        return self.shards.with_codes(head, len(queries), run, traffic)

    def _allowed(self, place: Place, where: Filter | None, traffic: Traffic) -> Allowed:
        return self.shards.allowed(place, where, lambda: self._passing(place, where, traffic), traffic)

    def _passing(self, place: Place, where: Any, traffic: Traffic) -> np.ndarray:
        return self.shards.passing_rows(place, where, traffic)

    def leaves(self, batch: Batch, visits: list[Visit], most: int) -> Reply:
        """The rows of `best_leaves` for each shard, with its number as a last column."""
        traffic, found = Traffic(), [np.empty((0, 7))]
        for place, queries, _, _ in visits:
            tree, counts = (
                self.shards.head(place, traffic).tree,
                self._allowed(place, batch.where, traffic).counts,
            )
            rows = best_leaves(tree, batch.pyramids, np.array(queries), self.widths, counts, most)
            found.append(np.column_stack([rows, np.full(len(rows), place.number)]))
        return Reply(np.concatenate(found), traffic, [])

    def refine(
        self, batch: Batch, places: dict[int, Place], candidates: np.ndarray, k: int, limit: np.ndarray
    ) -> Reply:
        """`Hits` for the candidates that turn out to be within their limit and among the k nearest of these."""
        traffic = Traffic()
        measured = candidates[np.lexsort((candidates[:, POSITION], candidates[:, SHARD]))]
        measured[:, LOWER] = measured[:, UPPER] = self._distances(batch, places, measured, traffic)
        measured = measured[measured[:, LOWER] <= limit[column(measured, QUERY)]]
        if k:
            measured = measured[np.sort(nearest(measured, k))]
        positions = column(measured, POSITION)
        rows = [self._describe(place, positions[run], traffic) for place, run in by_shard(measured, places)]
        return Reply(Hits(measured, np.arange(len(measured)), rows), traffic, [])

    def _distances(
        self, batch: Batch, places: dict[int, Place], candidates: np.ndarray, traffic: Traffic
    ) -> np.ndarray:
        """The exact distances of candidates that are sorted by shard and position."""
        length = batch.queries.shape[1]
        step, distances = max(1, READ_VALUES // length), np.empty(len(candidates))
        for start in range(0, len(candidates), step):
            block = candidates[start : start + step]
            positions = column(block, POSITION)
            raw = self._raw(
                [(place, positions[run]) for place, run in by_shard(block, places)], length, traffic
            )
            rows = raw[0] if len(raw) == 1 else np.concatenate(raw)
            distances[start : start + step] = measure(
                rows, batch.queries, column(block, QUERY), self.settings.normalize
            )
        return distances

    def _raw(self, wanted: list[tuple[Place, np.ndarray]], length: int, traffic: Traffic) -> list[np.ndarray]:
        return read_records(
            self.store, [(place, positions.tolist()) for place, positions in wanted], length, traffic
        )

    def _describe(self, place: Place, positions: np.ndarray, traffic: Traffic) -> pa.Table:
        return take(self.shards.rows(place, traffic), positions)

    def _addresses(self, place: Place, positions: np.ndarray, traffic: Traffic) -> np.ndarray:
        """What `_raw` and `_describe` take for these positions of the tree."""
        return positions

    def raw(self, place: Place, addresses: np.ndarray, length: int) -> Reply:
        """The series of some hits, sorted by position."""
        traffic = Traffic()
        return Reply(self._raw([(place, addresses)], length, traffic)[0], traffic, [])

    def find(self, places: list[Place], where: Filter) -> Reply:
        """For each shard in which some series pass: its number, their rows' numbers, and their rows."""
        traffic, found = Traffic(), []
        for place in places:
            if len(numbers := np.flatnonzero(self.shards.passing_rows(place, where, traffic))):
                found.append((place.number, numbers, take(self.shards.rows(place, traffic), numbers)))
        return Reply(found, traffic, [])

    def series(self, wanted: list[tuple[Place, np.ndarray]]) -> Reply:
        """The whole series with these sorted row numbers."""
        traffic = Traffic()
        return Reply(self._raw(wanted, self.settings.length, traffic), traffic, [])

    def tally(self, batch: Batch, places: list[Place], grid: Grid, method: str, level: float) -> Reply:
        """The sum of these shards' tallies for one query.

        `method` is a histogram's, or "count" or "exact count" for a grid whose last edge is a radius.
        """
        traffic, total, grid = Traffic(), grid.empty(), grid._replace(edges=np.array(grid.edges))
        for place in places:
            total += self._tally(batch, place, grid, method, level, traffic)
        return Reply(total, traffic, [place.number for place in places])

    def _tally(
        self, batch: Batch, place: Place, grid: Grid, method: str, level: float, traffic: Traffic
    ) -> np.ndarray:
        head, allowed = self.shards.head(place, traffic), self._allowed(place, batch.where, traffic)
        if method == "tree":
            return tree_tally(head.tree, batch.pyramids[0], self.widths, allowed.counts, grid, level)
        tally, masks, exact = grid.empty(), allowed.masks, method.startswith("exact")
        focus, tolerance = (float(grid.edges[0]), float(grid.edges[-1])), 0.0
        if method.endswith("count"):
            masks = masks & self._undecided_leaves(batch, head, allowed, grid, tally)
            focus = (focus[1], focus[1])
        elif not exact:
            tolerance = float(np.diff(grid.edges[:: 1 << grid.shift]).min()) / 2

        def run(codes: Codes) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray | None]:
            spectrum = batch.spectra(place.transform)
            counts, undecided, missing = code_tally(
                codes, head.basis, spectrum, masks, grid, focus, tolerance, exact
            )
            return (counts.T, undecided), missing if missing.any() else None

        counts, undecided = self.shards.with_codes(head, 1, run, traffic)
        self._tally_exactly(
            batch, place, np.sort(self._addresses(place, undecided, traffic)), grid, tally, traffic
        )
        return tally + counts

    def _undecided_leaves(
        self, batch: Batch, head: Head, allowed: Allowed, grid: Grid, tally: np.ndarray
    ) -> np.ndarray:
        """Tally the leaves that lie wholly on one side of the last edge, and give the masks of the others."""
        lower, upper, _ = node_bounds(head.tree, batch.pyramids[0], self.widths)
        leaves = np.flatnonzero(head.tree.left < 0)
        leaves = leaves[np.argsort(head.tree.start[leaves])]
        crossing = (lower[leaves] < grid.edges[-1]) & (upper[leaves] >= grid.edges[-1])
        decided = leaves[~crossing]
        add_intervals(tally, grid, lower[decided], upper[decided], allowed.counts[decided].astype(np.float64))
        return lane_masks(np.repeat(crossing, (head.tree.stop - head.tree.start)[leaves]))

    def _tally_exactly(
        self,
        batch: Batch,
        place: Place,
        addresses: np.ndarray,
        grid: Grid,
        tally: np.ndarray,
        traffic: Traffic,
    ) -> None:
        candidates = np.zeros((len(addresses), 5))
        candidates[:, POSITION] = addresses
        distances = self._distances(batch, {0: place}, candidates, traffic)
        add_intervals(tally, grid, distances, distances, np.ones(len(distances)))
