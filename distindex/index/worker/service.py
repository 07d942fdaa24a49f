"""The shard worker: one object that threads share, or one in each Ray actor."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from distindex.index.format.manifest import Settings
from distindex.index.format.place import Place
from distindex.index.protocol import messages
from distindex.index.protocol.hits import Hits, take
from distindex.index.protocol.messages import Question, Reply, Searched, Tallying, Visit
from distindex.index.where.filter import START, Filter
from distindex.index.worker.following import links_of
from distindex.index.worker.masks import first_passing
from distindex.index.worker.memory import DEFAULT_BUDGET, Memory
from distindex.index.worker.opened import Opened
from distindex.index.worker.series import SeriesShards
from distindex.index.worker.shards import Places, Shards, distances, runs
from distindex.index.worker.signals import Signals
from distindex.index.worker.windows import WindowShards
from distindex.search.candidates import compact, joined
from distindex.search.matches import Pairs, make_matches, nearest, pairs_of
from distindex.search.tally import add_intervals
from distindex.search.thresholds import Thresholds
from distindex.search.tree.nodes import LEAF, best_leaves
from distindex.store.cache import Cache
from distindex.store.mirrors import Traffic
from distindex.store.objects import Store
from distindex.tables import buffers

if TYPE_CHECKING:
    from distindex.index.worker.resident import Residents


@dataclass(frozen=True)
class Room:
    """What a worker may keep, and where. None is the default."""

    cache_dir: str | None = None
    cache_size: int | None = None
    memory: int | None = None

    def opened(self, store: Store, settings: Settings) -> Opened:
        if self.memory is None:
            return Opened(settings, Cache(store, self.cache_dir, self.cache_size), Memory(DEFAULT_BUDGET))
        # Remote codes for which the disk has no room are kept in memory too.
        for_codes = 0 if store.is_local else self.memory // 2
        cache = Cache(store, self.cache_dir, self.cache_size, private_bytes=for_codes)
        return Opened(settings, cache, Memory(self.memory - for_codes))


class Worker:
    """Each public method answers one message with a `Reply`."""

    def __init__(self, store: Store, settings: Settings, room: Room, cores: int):
        self.cores = cores
        self.opened = room.opened(store, settings)
        self.shards: Shards = WindowShards(self.opened) if settings.windowed else SeriesShards(self.opened)
        self._residents: Residents | None = None

    def search(self, question: Question, visits: list[Visit], thresholds: Thresholds) -> Reply:
        """`Searched`, for these shards taken in order."""
        thresholds = thresholds.copy()
        traffic = Traffic()
        pending = deque(visits)
        found = []
        searched = []
        held = 0
        while pending and held < messages.FLOOD:
            visit = pending.popleft()
            needed = visit.lower <= thresholds.reaches()[visit.queries]
            if not needed.any():
                continue
            if not needed.all():
                visit = visit.only(needed)
            candidates = self.shards.candidates(question, visit, thresholds, traffic)
            if candidates is None:
                half = np.arange(len(visit.queries)) < len(visit.queries) // 2
                pending.extendleft([visit.only(half), visit.only(~half)])
                continue
            candidates["shard"] = visit.place.number
            held += len(candidates)
            found.append(candidates)
            searched.append(visit.place.number)
        candidates = joined(found)
        kept = compact(candidates, thresholds)
        return Reply(Searched(candidates[:kept], list(pending)), traffic, searched)

    def search_at_once(
        self, question: Question, places: list[Place], lower: np.ndarray, thresholds: Thresholds
    ) -> Reply:
        """A lone query's candidates from all shards in one kernel call; None if `search` has to load some."""
        if self._residents is None:
            # Not before something is open: a process that asks one query should not wait for this import.
            if not any(map(self.opened.has_head, places)):
                return Reply(None, Traffic(), [])
            from distindex.index.worker.resident import Residents

            self._residents = Residents(self.opened, self.shards)
        return self._residents.search(question, places, lower, thresholds)

    def leaves(self, question: Question, visits: list[Visit], most: int) -> Reply:
        """The `best_leaves` of each shard."""
        traffic = Traffic()
        queries = question.queries
        found = []
        for visit in visits:
            tree = self.opened.head(visit.place, traffic).tree
            counts = self.shards.allowed(visit.place, question.where, traffic).counts
            leaves = best_leaves(
                tree, queries.pyramids, np.array(visit.queries), queries.widths, counts, most
            )
            leaves["shard"] = visit.place.number
            found.append(leaves)
        return Reply(joined(found, LEAF), traffic, [])

    def refine(
        self, question: Question, places: Places, candidates: np.ndarray, most: int, limit: np.ndarray
    ) -> Reply:
        """`Hits` for the candidates that prove to be within their limit and among the `most` nearest here."""
        traffic = Traffic()
        pairs = pairs_of(candidates)
        matches = make_matches(pairs, distances(self.shards, question, places, pairs, traffic))
        kept, _ = nearest(matches, most, np.array(limit))
        kept.sort()  # back in the order of their shards
        addresses = pairs.addresses[kept]
        row = np.empty(len(kept), np.int64)
        tables = []
        before = 0
        for place, run in runs(places, pairs.shards[kept]):
            table, rows = self.shards.describe(place, addresses[run], traffic)
            row[run] = rows + before
            tables.append(table)
            before += len(table)
        return Reply(Hits(matches.take(kept), row, tables), traffic, [])

    def raw(self, place: Place, address: int, length: int) -> Reply:
        """The series or window of one hit."""
        traffic = Traffic()
        found = self.shards.raw({0: place}, np.array([0]), np.array([address]), length, traffic)
        return Reply(found, traffic, [])

    def find(self, places: list[Place], ids: pa.Array, filters: list[Filter]) -> Reply:
        """For each shard with one of these ids that passes: its number, their rows' numbers, their rows.

        The rows have a further column, `START`: the first point that passes the last filter.
        """
        import pyarrow.compute as pc

        traffic = Traffic()
        found = []
        for place in places:
            rows = self.opened.rows(place, traffic)
            named = pc.is_in(rows["id"], ids).combine_chunks()
            numbers = buffers.numbers(pc.indices_nonzero(named)).astype(np.int64)
            starts = np.zeros_like(numbers)
            for where in filters:
                starts = first_passing(self.opened, place, where, numbers, traffic)
                numbers = numbers[starts >= 0]
                starts = starts[starts >= 0]
            if len(numbers):
                own = take(rows, numbers).append_column(START, buffers.to_arrow(starts))
                found.append((place.number, numbers, own))
        return Reply(found, traffic, [])

    def series(self, wanted: list[tuple[Place, np.ndarray]]) -> Reply:
        """The whole series that `find` found."""
        traffic = Traffic()
        return Reply(self.shards.series(wanted, traffic), traffic, [])

    def links(self, places: list[Place]) -> Reply:
        """For the bundle of each shard, what the coordinator needs to join its parts to others."""
        traffic = Traffic()
        return Reply([links_of(Signals(self.opened, place, traffic)) for place in places], traffic, [])

    def tally(self, question: Question, places: list[Place], how: Tallying) -> Reply:
        """The sum of these shards' tallies for one query."""
        traffic = Traffic()
        grid = how.grid._replace(edges=np.array(how.grid.edges))  # writable, as the kernels were compiled for
        how = replace(how, grid=grid)
        tally = grid.empty()
        for place in places:
            undecided = self.shards.tally(question, place, how, tally, traffic)
            if len(undecided):
                first = np.zeros(len(undecided), np.int64)
                pairs = Pairs(queries=first, shards=first, addresses=undecided)
                measured = distances(self.shards, question, {0: place}, pairs, traffic)
                add_intervals(tally, grid, measured, measured, np.ones(len(measured)))
        return Reply(tally, traffic, [place.number for place in places])
