"""The interface between searches and shards, and the plain scanner, which serves any measure.

kNN, ranges, counts, histograms and mining know a distance only through a `Scanner`. It bounds the distance to
whole shards, gives a lower and an upper bound for each series of a shard that it cannot prune, and measures
the few that are left. A new scanner needs only `intervals`; all else has a default that is correct.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from distindex.index.format.entries import IndexSettings
from distindex.index.shards.shard import READ_VALUES, OpenShard, ShardSet
from distindex.index.snapshot import Assignment
from distindex.index.where.filter import Filter
from distindex.search.candidates import Thresholds, absorb, joined, make_candidates
from distindex.search.measure import Measure, Queries
from distindex.search.tally import Grid, add_intervals

#: The size of a worker's candidate buffer. When it is full, they are measured before the search goes on.
MAX_CANDIDATES = 1 << 19
#: Queries share a visit only while it takes fewer steps than this, which is a second at the worst.
_MAX_VISIT_STEPS = 1 << 33


class VisitTooLarge(Exception):
    """A scan for several queries would take too long or find too much, so the worker must divide them."""


class ShardBounds(NamedTuple):
    lower: np.ndarray  # float64[query, shard]; NaN, which is under no threshold, if it holds no answer
    upper: np.ndarray  # float64[query, shard]
    guaranteed: np.ndarray  # float64[query]: the wanted number of series lie within this, or infinity


class QueryBatch(NamedTuple):
    """Queries that go through the shards together."""

    queries: Queries
    measure: Measure
    scanner: "Scanner"
    where: Filter | None

    def bounds(self, assignment: Assignment, wanted: int = 0) -> ShardBounds:
        """Bound the distance to each shard, and rule out those that hold no answer."""
        snapshot = assignment.snapshot
        measure = self.measure
        if measure.normalize == snapshot.settings.normalize and measure.is_whole:
            bounds = self.scanner.bound_shards(assignment, self, wanted)
        else:  # what the manifest says of a shard is about another distance
            bounds = Scanner.bound_shards(self.scanner, assignment, self, wanted)
        if measure.has_limits:  # which may rule out any series
            bounds.upper.fill(np.inf)
            bounds.guaranteed.fill(np.inf)
        if len(assignment.emptied) and snapshot.settings.has_trees_for(self.queries.length):
            bounds.lower[:, assignment.emptied] = np.nan
        if self.where is not None:
            bounds.lower[:, ~snapshot.scope(self.where).possible[assignment.numbers]] = np.nan
        return bounds


class Visit(NamedTuple):
    """The queries of a batch for which one shard is scanned."""

    queries: np.ndarray  # int64: their rows, rising
    leaves: np.ndarray | None = None  # int64[leaf, (index in queries, start, stop)], to scan only these


class TallyOptions(NamedTuple):
    """How to count one query's distances into bins."""

    grid: Grid
    method: str  # as for `Index.histogram`
    level: float = 1.0  # for "tree": the share of its height at which it is cut
    is_count: bool = False  # all that matters is which side of the last edge a distance is on


class Scanner(ABC):
    """Scans one kind of shard under one type of measure. It has no state, and is pickled with the queries.

    The attributes tune a search, and never change an exact answer.
    """

    #: Whether it can keep to some leaves of the trees, so that `max_leaves` and `epsilon` save work.
    has_leaves = False
    #: Whether each query is much work that others cannot share. Batches and rounds are then kept small.
    is_costly = False
    #: Whether bounds are so tight that a tally measures the few that cross an edge, even if it need not.
    has_tight_bounds = False
    #: Whether `nearest_loaded` may answer.
    keeps_shards_loaded = False
    #: In a search for windows that stand apart, one in this many of those that the matches could hide are
    #: fetched at the first attempt. None where fetching more would prune much less.
    hidden_divisor: int | None = 4

    @abstractmethod
    def intervals(
        self, shard: Any, batch: QueryBatch, visit: Visit, thresholds: Thresholds
    ) -> Iterator[np.ndarray]:
        """Yield CANDIDATE records, in parts: once for each query and passing series within its threshold.

        Others may be among them. One that the measure may rule out has no upper bound. The heaps of
        `thresholds` are the visit's own, and its limits are shared.
        """

    def bound_shards(self, assignment: Assignment, batch: QueryBatch, wanted: int) -> ShardBounds:
        """Bound the distance to any series of each shard, and that to each query's `wanted` nearest."""
        shape = (batch.queries.count, len(assignment.numbers))
        return ShardBounds(np.zeros(shape), np.full(shape, np.inf), np.full(shape[0], np.inf))

    def apart(self, k: int, exclusion: int, trivial: bool) -> "Scanner":
        """Return a scanner that need find only the k nearest windows that stand apart.

        With `trivial`, those within the exclusion of one more window are no answers, and exclude no others.
        """
        return self

    def steps(self, batch: QueryBatch) -> int:
        """Estimate the steps that one query takes on one series, if the scan cannot be interrupted."""
        return 0

    def candidates(self, shard: Any, batch: QueryBatch, visit: Visit, thresholds: Thresholds) -> np.ndarray:
        """Return all the candidates of a visit, or raise `VisitTooLarge`."""
        is_divisible = len(visit.queries) > 1
        if is_divisible and len(visit.queries) * shard.size * self.steps(batch) > _MAX_VISIT_STEPS:
            raise VisitTooLarge
        found = []
        held = 0
        for part in self.intervals(shard, batch, visit, thresholds):
            found.append(part)
            held += len(part)
            if is_divisible and held > MAX_CANDIDATES:
                raise VisitTooLarge
        return joined(found)

    def distances(
        self, batch: QueryBatch, rows: np.ndarray, read: Callable[[slice], np.ndarray]
    ) -> np.ndarray:
        """Measure the query in each of `rows` against a raw series, which `read` fetches by slices."""
        step = max(1, READ_VALUES // batch.queries.values.shape[1])
        blocks = [slice(start, start + step) for start in range(0, len(rows), step)]
        parts = [batch.measure.distances(batch.queries, rows[block], read(block)) for block in blocks]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def tally(self, shard: Any, batch: QueryBatch, options: TallyOptions, tally: np.ndarray) -> np.ndarray:
        """Add one query's distances to `tally` by their bounds. Return the sorted addresses to measure."""
        grid = options.grid
        edges = grid.bin_edges()
        measures = options.method == "exact" or self.has_tight_bounds
        beyond = shard.count(batch.where, batch.queries.length)
        undecided = [np.empty(0, np.int64)]
        # A histogram's total is of those that the limits admit, so it must meet them all.
        meets_all = batch.measure.has_limits and not options.is_count
        thresholds = Thresholds.within(np.array([np.inf if meets_all else edges[-1]]))
        for part in self.intervals(shard, batch, Visit(np.zeros(1, np.int64)), thresholds):
            beyond -= len(part)
            is_open = part["upper"] == np.inf
            if measures:
                is_open |= edges.searchsorted(part["lower"], "right") != edges.searchsorted(
                    part["upper"], "right"
                )
            if measures or meets_all:
                undecided.append(part["address"][is_open])
                part = part.compress(~is_open)
            add_intervals(tally, grid, part["lower"].copy(), part["upper"].copy(), np.ones(len(part)))
        last_edge = edges[-1:].copy()
        add_intervals(tally, grid, last_edge, last_edge, np.array([0.0 if meets_all else beyond], np.float64))
        return np.sort(np.concatenate(undecided))

    def advice(self, measure: Measure, settings: IndexSettings) -> tuple[str, str]:
        """For a search that read every raw series to summarise it: say what kind it was, and what to do."""
        raise NotImplementedError

    def guess_distances(self, shards: ShardSet, batch: QueryBatch) -> np.ndarray | None:
        """Guess ``[query, shard]``, if something tells better than the lower bounds which to scan first."""
        return None

    def waits_for_store(self, shard: OpenShard) -> bool:
        """Whether a scan would begin with several rounds of requests, which other scans can overlap."""
        return False

    def scan_loaded(
        self, shards: ShardSet, batch: QueryBatch, lower: np.ndarray, thresholds: Thresholds, threads: int
    ) -> tuple[list[np.ndarray], bool]:
        """Scan several shards in one step, if that saves time, and set their `lower` bounds to NaN.

        Returns their candidates, which are in the heaps already, and whether no other shard is needed.
        """
        return [], False

    def nearest_loaded(
        self, shards: ShardSet, batch: QueryBatch, thresholds: Thresholds, threads: int
    ) -> tuple[np.ndarray, bool] | None:
        """Scan and measure for a lone query in one step, if all that it needs is loaded.

        Returns its nearest matches among the worker's shards, and whether any two of them tie.
        """
        return None


class PlainScanner(Scanner):
    """Reads every raw series or window that passes the filter, and applies the measure's definition."""

    is_costly = True

    def intervals(
        self, shard: OpenShard, batch: QueryBatch, visit: Visit, thresholds: Thresholds
    ) -> Iterator[np.ndarray]:
        length = batch.queries.length
        for addresses in shard.passing_addresses(batch.where, length):
            for block, series in shard.raw_blocks(addresses, length):
                for query in visit.queries.tolist():
                    distances = batch.measure.distances(batch.queries, np.full(len(series), query), series)
                    found = make_candidates(query, addresses[block], distances, distances)
                    found = found.compress(distances < np.inf)
                    yield found[: absorb(found, 0, thresholds)].copy()
