"""The shard worker: one object on each node, which threads share."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from distindex.engine.local import side_by_side
from distindex.index.format.entries import Settings
from distindex.index.format.place import Place
from distindex.index.protocol.messages import Errand, Question, Reply, Tallying, shard_set
from distindex.index.protocol.overview import Ticket
from distindex.index.protocol.spans import SPAN, Excerpt
from distindex.index.where.filter import Filter
from distindex.index.worker.excerpts import census, excerpts, signal_rows
from distindex.index.worker.finding import find
from distindex.index.worker.following import links_of
from distindex.index.worker.memory import DEFAULT_BUDGET, Memory
from distindex.index.worker.opened import Opened
from distindex.index.worker.searching import Search
from distindex.index.worker.series import SeriesShards
from distindex.index.worker.served import Served, Tickets
from distindex.index.worker.shards import Shards, distances, runs
from distindex.index.worker.signals import Signals
from distindex.index.worker.warping import guesses
from distindex.index.worker.windows import WindowShards
from distindex.limits import byte_size
from distindex.search.candidates import joined
from distindex.search.matches import Pairs, nearest, pairs_of
from distindex.search.metric import Euclidean
from distindex.search.tally import add_intervals
from distindex.search.thresholds import Thresholds
from distindex.search.tree.nodes import LEAF, best_leaves
from distindex.store.cache import Cache
from distindex.store.mirrors import Traffic
from distindex.store.objects import Store

if TYPE_CHECKING:
    from distindex.index.worker.resident import Residents

#: Among more shards than this, a warped search soon has a good threshold in any order.
_MOST_GUESSED = 32

#: Scanning this many series takes about as long as the Python of one visit.
_BRIEF = 4096


@dataclass(frozen=True)
class Room:
    """What a worker may keep, and where. None is the default."""

    cache_dir: str | None = None
    cache_size: int | None = None
    memory: int | None = None

    @classmethod
    def of(
        cls, cache_dir: str | os.PathLike[str] | None, cache_size: int | str | None, memory: int | str | None
    ) -> Room:
        """From the options as users give them."""
        return cls(
            cache_dir=None if cache_dir is None else os.path.abspath(os.path.expanduser(cache_dir)),
            cache_size=None if cache_size is None else byte_size("cache_size", cache_size),
            memory=None if memory is None else byte_size("memory", memory),
        )

    def opened(self, store: Store, settings: Settings) -> Opened:
        if self.memory is None:
            return Opened(settings, Cache(store, self.cache_dir, self.cache_size), Memory(DEFAULT_BUDGET))
        # Remote codes for which the disk has no room are kept in memory too.
        for_codes = 0 if store.is_local else self.memory // 2
        cache = Cache(store, self.cache_dir, self.cache_size, private_bytes=for_codes)
        return Opened(settings, cache, Memory(self.memory - for_codes))


class Worker:
    """Each public method answers one message with a `Reply`. Shards are named by their numbers."""

    def __init__(self, store: Store, settings: Settings, room: Room, cores: int):
        self.opened = room.opened(store, settings)
        self.shards: Shards = WindowShards(self.opened) if settings.windowed else SeriesShards(self.opened)
        self._cores = cores
        self._tickets = Tickets(store)
        self._residents: Residents | None = None
        self._has_searched = False

    def search(
        self, ticket: Ticket, question: Question, errand: Errand, thresholds: Thresholds, threaded: bool
    ) -> Reply:
        """`Searched`. If `threaded`, it uses any of the node's cores that are idle."""
        served = self._tickets.served(ticket)
        search = Search(served, question, errand, thresholds)
        threads = self._cores if threaded else 1
        if question.metric.radius and thresholds.heap_size and 1 < len(served.numbers) <= _MOST_GUESSED:
            search.guesses = guesses(self.opened, question, list(map(served.place, served.numbers.tolist())))
        if residents := self._shortcut(question, errand):
            residents.search(served, question, search, threads)
        if not search.is_done:
            before = len(search.searched)
            threads = 1 if self._visits_are_brief(served, question) else threads
            search.visit_all(self.shards, threads, partial(self._is_far, question))
            if residents:
                residents.note(question.where, search.searched[before:])
        self._has_searched = True
        return search.reply()

    def _visits_are_brief(self, served: Served, question: Question) -> bool:
        """Threads that are nearly always in Python only hold each other up, unless they wait for a store."""
        is_plain = self.opened.cache.store.is_local and not question.metric.radius
        return is_plain and served.usual_size * len(question.queries) < _BRIEF

    def _is_far(self, question: Question, place: Place) -> bool:
        """Whether a scan of the shard's tree and codes would begin by waiting for a remote store."""
        opened = self.opened
        uses_tree = not question.metric.radius and opened.settings.has_trees_for(question.queries.length)
        return uses_tree and not opened.cache.store.is_local and not opened.has_head(place)

    def _shortcut(self, question: Question, errand: Errand) -> Residents | None:
        is_plain = isinstance(question.metric, Euclidean) and isinstance(self.shards, SeriesShards)
        # Not before something is open: a process that asks one query should not wait for the import.
        if not (is_plain and question.queries.count == 1 and errand.spans is None and self._has_searched):
            return None
        if self._residents is None:
            from distindex.index.worker.resident import Residents

            self._residents = Residents(self.opened, self.shards)
        return self._residents

    def leaves(self, ticket: Ticket, question: Question, most: int, wanted: int) -> Reply:
        """The `best_leaves` of each shard that may hold one of a query's `wanted` nearest."""
        served = self._tickets.served(ticket)
        traffic = Traffic()
        queries = question.queries
        bounds = served.share.bounds(question, wanted)
        near = bounds.lower <= bounds.guaranteed[:, None]
        found = []
        for column in np.flatnonzero(near.any(axis=0)).tolist():
            place = served.place(int(served.numbers[column]))
            tree = self.opened.head(place, traffic).tree
            counts = self.shards.allowed(place, question.where, traffic).counts
            leaves = best_leaves(
                tree, queries.pyramids, near[:, column].nonzero()[0], queries.widths, counts, most
            )
            leaves["shard"] = place.number
            found.append(leaves)
        return Reply(joined(found, LEAF), traffic)

    def refine(
        self, ticket: Ticket, question: Question, candidates: np.ndarray, most: int, limit: np.ndarray
    ) -> Reply:
        """The `Hits.ordered` of some candidates, once they are measured."""
        traffic = Traffic()
        pairs = pairs_of(candidates)
        places = self._tickets.served(ticket).places(pairs.shards)
        measure = partial(distances, self.shards, question, places, pairs, traffic)
        measured = self.opened.beside_rows(measure, places.values(), traffic)
        matches, _, any_tie = nearest(
            *pairs, measured, most, limit.copy()
        )  # writable, as it was compiled for
        hits = self.shards.describe(places, matches, traffic)
        return Reply(hits.untied(most) if any_tie else hits, traffic)

    def raw(self, ticket: Ticket, shards: np.ndarray, addresses: np.ndarray, length: int) -> Reply:
        """The series or windows of some hits, which are sorted by shard and address."""
        traffic = Traffic()
        served = self._tickets.served(ticket)
        places = {shard: served.place(shard) for shard in np.unique(shards).tolist()}
        # Copies are writable, as the kernels were compiled for.
        return Reply(self.shards.raw(places, np.array(shards), np.array(addresses), length, traffic), traffic)

    def find(self, ticket: Ticket, ids: pa.Array, keys: list[Any], filters: list[Filter]) -> Reply:
        """What `finding.find` gives for the bundles that begin with the worker's shards."""
        traffic = Traffic()
        return Reply(find(self.opened, self._tickets.served(ticket), ids, keys, filters, traffic), traffic)

    def series(self, ticket: Ticket, rows: dict[int, np.ndarray]) -> Reply:
        """For each shard, the whole series that `find` found."""
        served = self._tickets.served(ticket)
        traffic = Traffic()
        return Reply(
            self.shards.series([(served.place(n), own) for n, own in rows.items()], traffic), traffic
        )

    def links(self, ticket: Ticket, shards: np.ndarray) -> Reply:
        """For the bundle of each shard, what the coordinator needs to join its parts to others."""
        traffic = Traffic()
        places = map(self._tickets.served(ticket).place, shards.tolist())
        return Reply([links_of(Signals(self.opened, place, traffic)) for place in places], traffic)

    def signal_rows(self, ticket: Ticket, shards: np.ndarray) -> Reply:
        """The `signal_rows` of each shard's bundle."""
        traffic = Traffic()
        places = map(self._tickets.served(ticket).place, shards.tolist())
        return Reply([signal_rows(Signals(self.opened, place, traffic)) for place in places], traffic)

    def census(
        self, ticket: Ticket, shards: np.ndarray, where: Filter | None, length: int, cell: int
    ) -> Reply:
        """The `census` of these shards, end to end."""
        traffic = Traffic()
        places = map(self._tickets.served(ticket).place, shards.tolist())
        spans = [census(self.opened, place, where, length, cell, traffic) for place in places]
        return Reply(joined(spans, SPAN), traffic)

    def excerpt(self, ticket: Ticket, spans: np.ndarray, where: Filter | None, length: int) -> Reply:
        """An `Excerpt` of what passes a filter in some sorted spans."""
        traffic = Traffic()
        parts: list[Excerpt] = []
        for place, run in runs(self._tickets.served(ticket).places(spans["shard"]), spans["shard"]):
            parts += excerpts(self.opened, self.shards, place, spans[run], where, length, traffic)
        return Reply(Excerpt.join(parts, self.opened.settings.windowed), traffic)

    def describe(self, ticket: Ticket, matches: np.ndarray) -> Reply:
        """`Hits` for matches that are known already."""
        traffic = Traffic()
        places = self._tickets.served(ticket).places(np.unique(matches["shard"]))
        return Reply(self.shards.describe(places, matches, traffic), traffic)

    def tally(self, ticket: Ticket, question: Question, shards: np.ndarray, how: Tallying) -> Reply:
        """The sum of these shards' tallies for one query."""
        grid = how.grid._replace(edges=np.array(how.grid.edges))  # writable, as the kernels were compiled for
        places = list(map(self._tickets.served(ticket).place, shards.tolist()))
        threads = min(self._cores, len(places))
        own = partial(self._tally, question, replace(how, grid=grid))
        tallies, traffics = zip(
            *side_by_side([partial(own, places[at::threads]) for at in range(threads)]), strict=True
        )
        for traffic in traffics[1:]:
            traffics[0].add(traffic)
        return Reply(sum(tallies), traffics[0], shard_set(shards.tolist()))

    def _tally(self, question: Question, how: Tallying, places: list[Place]) -> tuple[np.ndarray, Traffic]:
        traffic = Traffic()
        tally = how.grid.empty()
        for place in places:
            undecided = self.shards.tally(question, place, how, tally, traffic)
            if len(undecided):
                first = np.zeros(len(undecided), np.int64)
                pairs = Pairs(queries=first, shards=first, addresses=undecided)
                measured = distances(self.shards, question, {0: place}, pairs, traffic)
                add_intervals(tally, how.grid, measured, measured, np.ones(len(measured)))
        return tally, traffic
