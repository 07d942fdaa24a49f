"""The shard worker: one object that threads share, or one in each Ray actor."""

from __future__ import annotations

from collections import deque
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from distindex.index.format.manifest import Settings
from distindex.index.format.place import Place
from distindex.index.protocol.hits import Hits, take
from distindex.index.protocol.messages import Batch, Reply, Visit
from distindex.index.where.expression import Filter
from distindex.index.worker.series import OpenShards, current_codes, runs
from distindex.index.worker.tallying import tally_shard
from distindex.index.worker.visiting import FLOOD, scan, scan_windows
from distindex.index.worker.windows import OpenSignals
from distindex.search.candidates import LOWER, POSITION, SHARD, UPPER, by_address, compact, joined, nearest
from distindex.search.tally import Grid
from distindex.search.thresholds import Thresholds
from distindex.search.tree.nodes import best_leaves
from distindex.store.cache import Cache
from distindex.store.mirrors import Traffic
from distindex.store.objects import Store
from distindex.tables import buffers

if TYPE_CHECKING:
    from distindex.index.worker.resident import Resident

_REMEMBERED_FILTERS = 8


class Worker:
    """Each public method answers one message with a `Reply`."""

    def __init__(self, store: Store, settings: Settings, cache_dir: str | None, cache_size: int | None):
        kind = OpenSignals if settings.stride else OpenShards
        self.shards = kind(store, settings, Cache(store, cache_dir, cache_size))
        self._residents: dict[bytes | None, Resident] = {}

    def search(self, batch: Batch, visits: list[Visit], thresholds: Thresholds) -> Reply:
        """The candidates of these shards, taken in order, and the visits left undone by a flood."""
        thresholds, traffic, pending = thresholds.copy(), Traffic(), deque(visits)
        found, searched, size = [], [], 0
        while pending and size < FLOOD:
            visit = pending.popleft()
            if not (needed := visit.lower <= thresholds.reaches()[visit.queries]).all():
                if not needed.any():
                    continue
                visit = visit.only(needed)
            if isinstance(self.shards, OpenSignals):
                candidates = scan_windows(self.shards, batch, visit, thresholds, traffic)
            else:
                candidates = scan(self.shards, batch, visit, thresholds, traffic)
            if candidates is None:
                half = np.arange(len(visit.queries)) < len(visit.queries) // 2
                pending.extendleft([visit.only(half), visit.only(~half)])
                continue
            candidates[:, SHARD], size = visit.place.number, size + len(candidates)
            found.append(candidates)
            searched.append(visit.place.number)
        candidates = joined(found)
        return Reply((candidates[: compact(candidates, thresholds)], list(pending)), traffic, searched)

    def search_resident(
        self, batch: Batch, places: list[Place], lower: np.ndarray, thresholds: Thresholds
    ) -> Reply:
        """A lone query's candidates from all shards at once; None if `search` has to load some."""
        key, traffic = batch.where and batch.where.key, Traffic()
        resident = self._residents.get(key)
        if resident is None or resident.places is not places:
            resident = self._make_resident(places, batch.where, traffic)
        if resident is not None and (found := resident.search(batch, lower, self.shards.widths, thresholds)):
            return Reply(found[0], traffic, found[1])
        self._residents.pop(key, None)
        return Reply(None, traffic, [])

    def _make_resident(self, places: list[Place], where: Filter | None, traffic: Traffic) -> Resident | None:
        opened, loaded = [place for place in places if self.shards.is_open(place, where)], {}
        if not opened:
            return None
        # Not before there is something to keep: a process that asks one query should not wait for these.
        from distindex.index.worker.resident import Resident
        from distindex.search.turns import Loaded

        transforms = sorted({place.transform for place in opened})
        for place in opened:
            head, masks = self.shards.head(place, traffic), self.shards.allowed(place, where, traffic).masks
            if mirror := self.shards.cache.held(head.codes):
                codes, spectrum = current_codes(head, mirror), transforms.index(place.transform)
                loaded[place.number] = Loaded(head.tree, codes, head.basis, masks, spectrum), mirror
        if not loaded:
            return None
        resident = Resident(places, loaded, transforms)
        current = [item for item in list(self._residents.items()) if item[1].places is places]
        self._residents = dict([*current[-_REMEMBERED_FILTERS:], (where and where.key, resident)])
        return resident

    def leaves(self, batch: Batch, visits: list[Visit], most: int) -> Reply:
        """The rows of `best_leaves` for each shard, with its number as a last column."""
        traffic, found = Traffic(), [np.empty((0, 7))]
        for place, queries, _, _ in visits:
            tree, allowed = (
                self.shards.head(place, traffic).tree,
                self.shards.allowed(place, batch.where, traffic),
            )
            rows = best_leaves(
                tree, batch.pyramids, np.array(queries), self.shards.widths, allowed.counts, most
            )
            found.append(np.column_stack([rows, np.full(len(rows), place.number)]))
        return Reply(np.concatenate(found), traffic, [])

    def refine(
        self, batch: Batch, places: dict[int, Place], candidates: np.ndarray, k: int, limit: np.ndarray
    ) -> Reply:
        """`Hits` for the candidates that prove to be within their limit and among the k nearest of these."""
        traffic = Traffic()
        measured, pairs = by_address(np.array(candidates))
        measured[:, LOWER] = measured[:, UPPER] = self.shards.distances(batch, places, pairs, traffic)
        kept, _ = nearest(measured, k, np.array(limit))
        kept.sort()
        row, tables, before = pairs[POSITION][kept], [], 0
        for place, run in runs(places, pairs[SHARD][kept]):
            if run.start < run.stop:
                table, rows = self.shards.describe(place, row[run], traffic)
                row[run], before = rows + before, before + len(table)
                tables.append(table)
        return Reply(Hits(measured[kept], row, tables), traffic, [])

    def raw(self, place: Place, address: int, length: int) -> Reply:
        """The series or window of one hit."""
        traffic = Traffic()
        return Reply(
            self.shards.raw({0: place}, np.array([0]), np.array([address]), length, traffic), traffic, []
        )

    def find(self, places: list[Place], ids: pa.Array, where: Filter | None) -> Reply:
        """For each shard with one of these ids that passes: its number, their rows' numbers, their rows."""
        import pyarrow.compute as pc

        traffic, found = Traffic(), []
        for place in places:
            named = pc.is_in(self.shards.rows(place, traffic)["id"], ids).combine_chunks()
            numbers = buffers.numbers(pc.indices_nonzero(named)).astype(np.int64)
            if where is not None and len(numbers):
                numbers = numbers[self.shards.passing_rows(place, where, traffic)[numbers]]
            if len(numbers):
                found.append((place.number, numbers, take(self.shards.rows(place, traffic), numbers)))
        return Reply(found, traffic, [])

    def series(self, wanted: list[tuple[Place, np.ndarray]]) -> Reply:
        """The whole series that `find` found."""
        traffic = Traffic()
        return Reply(self.shards.series(wanted, traffic), traffic, [])

    def tally(self, batch: Batch, places: list[Place], grid: Grid, method: str, level: float) -> Reply:
        """The sum of these shards' tallies for one query."""
        traffic, grid = Traffic(), grid._replace(edges=np.array(grid.edges))
        tallies = (tally_shard(self.shards, batch, place, grid, method, level, traffic) for place in places)
        return Reply(sum(tallies, grid.empty()), traffic, [place.number for place in places])
