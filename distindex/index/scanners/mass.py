"""Euclidean search of windows of any length, by sliding the query along the signals (MASS)."""

from collections.abc import Iterator

import numpy as np

from distindex.index.scanners.scanner import QueryBatch, Scanner, ShardBounds, Visit
from distindex.index.shards.windows import WindowRuns, WindowShard
from distindex.index.snapshot import Assignment
from distindex.search.candidates import CandidateBounds, Thresholds, make_candidates
from distindex.search.dtw.cascade import QueryThreshold
from distindex.search.dtw.distance import DtwQuery, make_dtw_query
from distindex.search.dtw.subsequences import scan_subsequences
from distindex.search.margins import OUTWARD
from distindex.search.mass import make_mass_query, mass_scan
from distindex.search.measure import Queries


def enveloped(queries: Queries, row: int, radius: int) -> DtwQuery:
    """Return one query with its envelope, for `Queries.derived`."""
    return make_dtw_query(queries.by_channel[row], radius)


class MassScanner(Scanner):
    """Every window is passed over, so a search costs nearly the same under any threshold."""

    has_tight_bounds = True
    # In a smooth signal each match brings some of those that it hides: about a twentieth in a random walk.
    hidden_divisor = 8

    def bound_shards(self, assignment: Assignment, batch: QueryBatch, wanted: int) -> ShardBounds:
        """Without a tree, only the range of a shard's values is known, and that gives no lower bound."""
        queries = batch.queries.values
        lower = np.zeros((len(queries), len(assignment.numbers)))
        if batch.measure.normalize:  # both sides have a root mean square of at most 1
            per_point = np.full(lower.shape, 2.0)
        else:
            least, greatest = assignment.snapshot.value_ranges[assignment.numbers].T
            above = queries.max(axis=1, keepdims=True) - least
            below = greatest - queries.min(axis=1, keepdims=True)
            per_point = np.maximum(above, below)
        upper = per_point * np.sqrt(queries.shape[1]) * OUTWARD
        return ShardBounds(lower, upper, guaranteed=np.full(len(queries), np.inf))

    def intervals(
        self, shard: WindowShard, batch: QueryBatch, visit: Visit, thresholds: Thresholds
    ) -> Iterator[np.ndarray]:
        for query in visit.queries.tolist():
            goal = QueryThreshold.of(thresholds, query)._replace(shrink=1.0)
            for windows in shard.window_runs(batch.where, batch.queries.length, for_scan=True):
                for starts, lower, upper in self._slide(windows, shard.stride, batch, query, goal):
                    yield make_candidates(query, windows.addresses(starts), lower, upper)

    def _slide(
        self, windows: WindowRuns, stride: int, batch: QueryBatch, query: int, goal: QueryThreshold
    ) -> Iterator[CandidateBounds]:
        """The FFT serves one channel. Several go through the cascade of DTW, with a band of no width."""
        normalize = batch.measure.normalize
        runs = (windows.values, windows.local_runs(), stride)
        if batch.queries.channels > 1:
            return scan_subsequences(*runs, batch.queries.derived(enveloped, query, 0), normalize, goal)
        return mass_scan(
            *runs, make_mass_query(batch.queries.values[query], normalize), goal.limit[0], goal.heap
        )
