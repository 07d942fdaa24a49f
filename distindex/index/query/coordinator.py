"""The coordinator: it calls the workers that serve one version, and runs a search over them in rounds.

The invariant of every search: a series is pruned only if its lower bound is above its query's threshold, and
a threshold only ever falls to a distance within which enough answers are known to lie.

Each worker bounds and orders its own shards, so the work here grows with the nodes and not with the shards.
"""

import logging
import time
from collections.abc import Callable, Iterable, Iterator
from copy import copy
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import pyarrow as pa

from distindex.engine import BriefCall, Call, WorkerGroup
from distindex.engine.local import thread_map
from distindex.engine.progress import Countdown
from distindex.errors import NotFoundError
from distindex.index import worker
from distindex.index.format.catalog import Catalog
from distindex.index.hits import Hits
from distindex.index.query.chains import ChainCache, ShardChains, links_of
from distindex.index.scanners import scanner, scanner_for
from distindex.index.scanners.scanner import QueryBatch, Scanner
from distindex.index.shards.shard import ShardSet
from distindex.index.snapshot import AssignmentKey, Scope, Snapshot, roster
from distindex.index.where.filter import START_TIME
from distindex.index.worker import Report, Round
from distindex.locks import cached_property
from distindex.search.candidates import NO_CANDIDATES, Thresholds, absorb, joined
from distindex.search.measure import Measure, Queries
from distindex.store.cache import Traffic

log = logging.getLogger(__name__)

T = TypeVar("T")

#: Chains are made for a call alone if it is about at most one signal in this many.
_FEW_SIGNALS = 4

#: Ray would copy a batch of this many queries for each call that carries it, so it is shared instead.
_SHARED_FROM = 32
#: A core scans the codes of this many series for one query in about the time of a round of calls.
_SCANNED_IN_A_ROUND = 2_000_000
#: A search that reads this many raw series only to encode them is worth a word of advice, once for an index.
_ADVISED_FROM = 10_000
_advised: WeakKeyDictionary[Catalog, set[tuple[str, str]]] = WeakKeyDictionary()


@dataclass
class Cost:
    """What a call has cost so far."""

    traffic: Traffic = field(default_factory=Traffic)
    searched: int = 0  # a bit for each shard

    def add(self, traffic: Traffic, searched: int) -> None:
        self.traffic.add(traffic)
        self.searched |= searched


@dataclass(frozen=True)
class Stats:
    """What a call cost, in total.

    Attributes
    ----------
    series_read : int
        Raw series (or windows) fetched and measured.
    bytes_read, requests : int
        Reads of the index's store. What the local cache or memory held is not counted.
    shards_searched : int
        Shards that at least one query had to enter.
    """

    series_read: int
    bytes_read: int
    requests: int
    shards_searched: int

    @classmethod
    def of(cls, cost: Cost) -> "Stats":
        """The totals of a call's running cost. Searches call this themselves."""
        return cls(cost.traffic.series, cost.traffic.bytes, cost.traffic.requests, cost.searched.bit_count())


def _each_shard(
    shards: ShardSet, numbers: np.ndarray, function: Callable[..., T], *arguments: Any
) -> list[T]:
    return [function(shards[number], *arguments) for number in numbers.tolist()]


def _each_on_a_core(
    shards: ShardSet, numbers: np.ndarray, function: Callable[..., T], *arguments: Any
) -> list[T]:
    def run(mine: ShardSet, number: int) -> T:
        return function(mine[number], *arguments)

    return list(thread_map(run, [(shards.fork(), number) for number in numbers.tolist()], shards.cores))


class Coordinator:
    """One version, and the workers that serve it. A call keeps the coordinator that it began with."""

    def __init__(self, catalog: Catalog, snapshot: Snapshot, workers: WorkerGroup):
        self.catalog = catalog
        self.snapshot = snapshot
        self.workers = workers
        self.manifest = snapshot.manifest
        self.settings = snapshot.settings
        self._roster = roster(workers.nodes)
        self._chains = ChainCache(self.manifest)
        self._assignments = self._assign(None)
        self._for_longer: dict[bytes, list[Any]] = {}  # assignments, by their later bundles
        #: A bit for each shard that these workers are known to have searched, and so to have open.
        self.opened = 0

    def _assign(self, later: bytes | None) -> list[Any]:
        """Return each worker's assignment: the object itself in this process, and its key for another."""
        named = (self.manifest.version, self.manifest.digest, self._roster)
        keys = [AssignmentKey(*named, node, later) for node in range(len(self.workers.nodes))]
        return list(map(self.snapshot.assignment, keys)) if self.workers.in_process else list(keys)

    def for_length(self, length: int, scope: Scope | None = None) -> "Coordinator":
        """Return a coordinator whose workers know the later bundles that windows of this length run into.

        With a `scope` they know it only of its shards, which spares reading anything of earlier ones.
        """
        if length <= self.settings.length or not self.manifest.is_chained:
            return self
        shards = None if scope is None or scope.where is None else self._from_scope_on(scope)
        points = 1 << (length - 2).bit_length()  # one answer serves a range of lengths
        if (later := self._chains.later_bundles(shards, points, self._links)) not in self._for_longer:
            self._for_longer[later] = self._assign(later)
        longer = copy(self)
        longer._assignments = self._for_longer[later]
        return longer

    def _from_scope_on(self, scope: Scope) -> np.ndarray | None:
        """Return the shards with points that may pass a filter, and the one that ends last."""
        if not len(timed := self._by_last_time):
            return None
        return np.append(timed[scope.possible[timed]], timed[-1])

    @cached_property
    def _by_last_time(self) -> np.ndarray:
        ranges = enumerate(self.snapshot.column_ranges)
        ends = {shard: own[START_TIME][1] for shard, own in ranges if START_TIME in own}
        return np.array(sorted(ends, key=ends.__getitem__), np.int64)

    def chains(self, shards: np.ndarray | None = None) -> ShardChains:
        """Return how parts join into signals: in the whole version, or at least around these shards."""
        return self._chains.covering(shards, self._links)

    def _links(self, firsts: np.ndarray, ids: pa.Array | None) -> list[pa.Table]:
        return self.map_shards(links_of, firsts, ids)

    def for_signals(self, ids: Callable[[], pa.Array], shards: np.ndarray | None = None) -> "Coordinator":
        """Return a coordinator whose `chains` may have only these ids, and positions that suit no other."""
        joined = self.manifest.joined
        if joined is None or not self.settings.layout.has_ids or not self._chains.are_many(shards):
            return self
        if _FEW_SIGNALS * len(own := ids().unique()) > joined.signals:
            return self
        few = copy(self)
        few._chains = ChainCache(self.manifest, own)
        return few

    @property
    def owners(self) -> np.ndarray:
        """Each shard's worker."""
        return self.snapshot.owners(self._roster)

    def by_owner(self, shards: np.ndarray) -> dict[int, np.ndarray]:
        """Group the indices of an array of shards' numbers by the worker that owns each shard."""
        owners = self.owners[shards]
        return {owner: np.flatnonzero(owners == owner) for owner in np.unique(owners).tolist()}

    def ask(
        self,
        function: Callable[..., T],
        calls: Iterable[tuple[int, tuple[Any, ...]]],
        cost: Cost | None = None,
        kind: type[Call] = Call,
    ) -> list[T]:
        """Run ``function(shards, *arguments)`` on workers in parallel, for each (worker, arguments)."""
        try:
            replies = self.workers.run(
                [kind(number, "run", (function, self._assignments[number], *own)) for number, own in calls]
            )
        except NotFoundError as error:
            raise self.catalog.explain_missing(self.manifest.version, error) from None
        if cost is not None:
            for _, traffic, searched in replies:
                cost.add(traffic, searched)
        return [reply[0] for reply in replies]

    def ask_all(self, function: Callable[..., T], *arguments: Any, cost: Cost | None = None) -> list[T]:
        return self.ask(function, [(number, arguments) for number in range(len(self._assignments))], cost)

    def map_shards(
        self, function: Callable[..., T], shards: np.ndarray, *arguments: Any, is_slow: bool = False
    ) -> list[T]:
        """Return ``function(shard, *arguments)`` for each of these shards, computed by its owner.

        If the function `is_slow`, each owner gives it all its cores.
        """
        each = _each_on_a_core if is_slow else _each_shard
        owned = self.by_owner(shards)
        calls = [(owner, (shards[own], function, *arguments)) for owner, own in owned.items()]
        results: dict[int, T] = {}
        for own, answers in zip(owned.values(), self.ask(each, calls), strict=True):
            results.update(zip(own.tolist(), answers, strict=True))
        return [results[at] for at in range(len(shards))]


class Request(NamedTuple):
    """One call on an index: all that its batches of queries share."""

    coordinator: Coordinator
    scope: Scope
    measure: Measure
    scanner: Scanner
    cost: Cost
    progress: bool | None = False
    has_cores: bool = True  # False if other batches keep this machine's cores busy

    @classmethod
    def of(
        cls,
        coordinator: Coordinator,
        where: Any,
        measure: Measure,
        length: int,
        progress: bool | None = False,
    ) -> "Request":
        """Check the filter, and choose the scanner for queries of this length."""
        scope = coordinator.snapshot.scope(where, length)
        chosen = scanner_for(coordinator.settings, measure, length)
        return cls(coordinator.for_length(length, scope), scope, measure, chosen, Cost(), progress)

    def batch(self, queries: Queries) -> QueryBatch:
        return QueryBatch(queries, self.measure, self.scanner, self.scope.where)

    def advise(self) -> None:
        """Warn if the call had to make summaries that a build can store."""
        coded = self.cost.traffic.coded
        if coded < _ADVISED_FROM:
            return
        advice = self.scanner.advice(self.measure, self.coordinator.settings)
        if advice not in (given := _advised.setdefault(self.coordinator.catalog, set())):
            given.add(advice)
            log.warning(
                "a search %s read %s raw series, and does so again in each process or if its memory runs "
                "short; %s",
                advice[0],
                f"{coded:,}",
                advice[1],
            )


def is_full(candidates: np.ndarray) -> bool:
    """Whether there are so many candidates that they must be measured before the search goes on."""
    return len(candidates) >= scanner.MAX_CANDIDATES // 2


class BatchSearch:
    """Filter and refine, for one batch: `collect` candidates under shared thresholds, then `refine` them."""

    def __init__(self, request: Request, queries: Queries, thresholds: Thresholds):
        self.thresholds = thresholds
        self._request = request
        self._coordinator = request.coordinator
        self._length = queries.length
        workers = request.coordinator.workers
        self._worker_count = len(workers.nodes)
        batch = request.batch(queries)
        is_shared = queries.count >= _SHARED_FROM
        self._batch = workers.share(batch) if is_shared else batch
        self._kind = Call if is_shared else BriefCall

    def collect(self, leaves: np.ndarray | None = None) -> Iterator[np.ndarray]:
        """Yield the candidates that survive all the shards, or only these LEAF records.

        They come once, at the end, unless the buffer fills before.
        """
        request = self._request
        threaded = request.has_cores or not self._coordinator.workers.in_process
        rounds = self._first_rounds(leaves)
        started = time.monotonic()
        countdown = None
        held = NO_CANDIDATES
        try:
            while rounds:
                calls = [
                    (to, (self._batch, round, self.thresholds, threaded)) for to, round in rounds.items()
                ]
                reports = self._coordinator.ask(worker.search, calls, request.cost, self._kind)
                if len(reports) == 1 and reports[0].pending is None and not len(held):
                    held = reports[0].candidates  # already pruned by all that is known
                    break
                held = self._merged(held, reports)
                if is_full(held):
                    yield held
                    held = NO_CANDIDATES
                if rounds := self._next_rounds(rounds, reports):
                    countdown = countdown or Countdown("searching", "visit", request.progress, started)
                    countdown.show(sum(map(_pending_visits, rounds.values())))
        finally:
            if countdown:
                countdown.close()
        if len(held):
            yield held
        request.advise()

    def _first_rounds(self, leaves: np.ndarray | None) -> dict[int, Round]:
        if leaves is not None:
            owned = self._coordinator.by_owner(leaves["shard"])
            return {owner: Round(leaves=leaves.take(own)) for owner, own in owned.items()}
        pauses = self._worker_count > 1 and self._is_worth_a_pause()
        return dict.fromkeys(range(self._worker_count), Round(best_few=pauses))

    def _is_worth_a_pause(self) -> bool:
        """Whether workers should compare what their best few shards hold, before they search the others.

        Without trees a scan costs the same under any threshold. With them, the extra round pays if it may
        spare opening many shards, or a scan that takes longer than the round.
        """
        coordinator = self._coordinator
        if not coordinator.settings.has_trees_for(self._length):
            return False
        manifest = coordinator.manifest
        cores = sum(node.cores for node in coordinator.workers.nodes)
        is_open = 8 * coordinator.opened.bit_count() >= 7 * len(manifest.shards)
        is_quick = len(self.thresholds.limit) * manifest.count <= cores * _SCANNED_IN_A_ROUND
        is_coded = self._request.scanner.has_leaves and not self._request.scanner.is_costly
        return not (self._kind is BriefCall and is_coded and is_open and is_quick)

    def _next_rounds(self, rounds: dict[int, Round], reports: list[Report]) -> dict[int, Round]:
        return {
            number: Round(pending=report.pending, leaves=round.leaves)
            for (number, round), report in zip(rounds.items(), reports, strict=True)
            if report.lower is not None and (report.lower <= self.thresholds.best_so_far()).any()
        }

    def _merged(self, held: np.ndarray, reports: list[Report]) -> np.ndarray:
        """Tighten the thresholds by some reports, and return the candidates that still matter."""
        self._coordinator.opened |= self._request.cost.searched
        for report in reports:
            np.minimum(self.thresholds.limit, report.limit, out=self.thresholds.limit)
        candidates = joined([held, *(report.candidates for report in reports)])
        return candidates[: absorb(candidates, len(held), self.thresholds)]

    def refine(self, candidates: np.ndarray, limit: np.ndarray, most: int) -> Hits:
        """Have candidates measured, and return each query's `most` nearest within its `limit`, in order."""
        if self._worker_count == 1:
            shares = {0: candidates}
        else:
            owned = self._coordinator.by_owner(candidates["shard"])
            shares = {owner: candidates.take(own) for owner, own in owned.items()}
        calls = [(owner, (self._batch, own, most, limit)) for owner, own in shares.items()]
        measured = self._coordinator.ask(worker.refine, calls, self._request.cost, self._kind)
        return Hits.merged(measured, limit, most)


def _pending_visits(round: Round) -> int:
    return 0 if round.pending is None else int(np.unpackbits(round.pending).sum())
