"""Euclidean search of windows of any length, by sliding the query along the signals (MASS)."""

from collections.abc import Iterator

import numpy as np

from distindex.index.scanners.scanner import QueryBatch, Scanner, ShardBounds, Visit
from distindex.index.shards.windows import WindowShard
from distindex.index.snapshot import Assignment
from distindex.search.candidates import CandidateBounds, Thresholds, make_candidates, offer_all
from distindex.search.dtw.cascade import QueryThreshold
from distindex.search.dtw.distance import DtwQuery, make_dtw_query
from distindex.search.dtw.subsequences import scan_subsequences
from distindex.search.margins import OUTWARD, UNDERFLOW
from distindex.search.mass import MassQuery, make_mass_query, mass_scan
from distindex.search.measure import Measure, Queries
from distindex.search.windows import scattered

#: Channels that are slid over one by one share thresholds after every run of about so many windows, at first.
_FIRST_WINDOWS = 1 << 13
_MOST_RUNS = 32


def _enveloped(queries: Queries, row: int, measure: Measure, radius: int) -> DtwQuery:
    return make_dtw_query(queries.by_channel[row], radius, measure.gains(queries.channels))


def cascaded(
    values: np.ndarray,
    runs: np.ndarray,
    stride: int,
    batch: QueryBatch,
    query: int,
    goal: QueryThreshold,
    radius: int,
) -> Iterator[CandidateBounds]:
    """Slide one query over some runs through the cascade of DTW."""
    queries, measure = batch.queries, batch.measure
    limits = (queries.moments[query, :, 0], queries.limits(measure)[query]) if measure.has_limits else None
    target = queries.derived(_enveloped, query, measure, radius)
    return scan_subsequences(values, runs, stride, target, measure.normalize, goal, limits)


def _transformed(batch: QueryBatch, query: int, channel: int) -> MassQuery:
    queries, measure = batch.queries, batch.measure
    target = make_mass_query(queries.by_channel[query, channel], measure.normalize)
    if not measure.has_limits:
        return target
    limits = tuple(queries.limits(measure)[query, channel].ravel().tolist())
    return target._replace(has_limits=True, limits=limits, mean=float(queries.moments[query, channel, 0]))


def _channel_by_channel(
    values: np.ndarray, runs: np.ndarray, stride: int, batch: QueryBatch, query: int, goal: QueryThreshold
) -> Iterator[CandidateBounds]:
    """Slide the FFT over each channel, and add up the bounds of the windows that none of them prunes."""
    gains = batch.measure.gains(batch.queries.channels)
    columns = np.ascontiguousarray(values.reshape(len(values), -1).T)
    runs = scattered(runs, stride, _FIRST_WINDOWS)
    size = 1
    while len(runs):
        now, runs, size = runs[:size], runs[size:], min(2 * size, _MOST_RUNS)
        bsf = float(min([goal.limit[0], *goal.heap[:1]])) * OUTWARD + UNDERFLOW
        starts = lower = upper = np.empty(0, np.int64)
        for turn, channel in enumerate(np.argsort(-gains).tolist()):
            gain = float(gains[channel])
            target = _transformed(batch, query, channel)
            parts = mass_scan(
                columns[channel], now, stride, target, bsf / gain if gain else np.inf, np.empty(0)
            )
            own, least, most = map(np.concatenate, zip((starts[:0],) * 3, *parts, strict=True))
            least, most = least * gain, np.where(most < np.inf, np.nan_to_num(most, posinf=0) * gain, np.inf)
            if turn:
                own, before, at = np.intersect1d(starts, own, assume_unique=True, return_indices=True)
                least, most = np.hypot(lower[before], least[at]), np.hypot(upper[before], most[at])
            starts, lower, upper = (one[least <= bsf] for one in (own, least, most))
            if not len(starts):
                break
        else:
            upper = upper * OUTWARD + UNDERFLOW
            offer_all(Thresholds(goal.heap[None], goal.limit, 1.0), np.zeros_like(starts), upper)
            yield CandidateBounds(starts, np.maximum(lower / OUTWARD - UNDERFLOW, 0), upper)


def slide(
    values: np.ndarray, runs: np.ndarray, stride: int, batch: QueryBatch, query: int, goal: QueryThreshold
) -> Iterator[CandidateBounds]:
    """The FFT serves one channel. Several go quicker through the cascade of DTW, with no band."""
    if batch.queries.channels == 1 and batch.measure.weights is None:
        return mass_scan(
            values.ravel(), runs, stride, _transformed(batch, query, 0), goal.limit[0], goal.heap
        )
    if batch.measure.missing:
        return _channel_by_channel(values, runs, stride, batch, query, goal)
    return cascaded(values, runs, stride, batch, query, goal, radius=0)


def compared_channels(
    values: np.ndarray, runs: np.ndarray, batch: QueryBatch
) -> tuple[np.ndarray, np.ndarray, int]:
    """Return the values that a batch compares, the runs in those, and the index at which they were cut."""
    if batch.measure.channels is None:
        return values, runs, 0
    first = runs[:, 0].min()
    chosen = values[first : runs[:, 1].max() + batch.queries.length].take(batch.measure.channels, axis=1)
    return chosen, runs - first, first


class MassScanner(Scanner):
    """Every window is passed over, so a search costs nearly the same under any threshold."""

    has_tight_bounds = True
    # In a smooth signal each match brings some of those that it hides: about a twentieth in a random walk.
    hidden_divisor = 8

    def bound_shards(self, assignment: Assignment, batch: QueryBatch, wanted: int) -> ShardBounds:
        """Without a tree, only the range of a shard's values is known, and that gives no lower bound."""
        if batch.measure.normalize == "mean":
            return super().bound_shards(assignment, batch, wanted)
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
        goals = [
            QueryThreshold.of(thresholds, query)._replace(shrink=1.0) for query in visit.queries.tolist()
        ]
        for windows in shard.window_runs(batch.where, batch.queries.length, for_scan=True):
            values, runs, first = compared_channels(windows.values, windows.local_runs(), batch)
            for query, goal in zip(visit.queries.tolist(), goals, strict=True):
                for starts, lower, upper in self._slide(values, runs, shard.stride, batch, query, goal):
                    yield make_candidates(query, windows.addresses(starts + first), lower, upper)

    def _slide(
        self,
        values: np.ndarray,
        runs: np.ndarray,
        stride: int,
        batch: QueryBatch,
        query: int,
        goal: QueryThreshold,
    ) -> Iterator[CandidateBounds]:
        return slide(values, runs, stride, batch, query, goal)
