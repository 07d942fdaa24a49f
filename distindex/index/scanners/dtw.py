"""Search under dynamic time warping, by a cascade of lower bounds against each query's envelope."""

from collections.abc import Iterator
from typing import cast

import numpy as np

from distindex.index.format.entries import IndexSettings
from distindex.index.scanners.mass import MassScanner, cascaded
from distindex.index.scanners.partial import point_codes
from distindex.index.scanners.scanner import QueryBatch, Scanner, ShardBounds, Visit
from distindex.index.shards.shard import OpenShard, ShardSet
from distindex.index.snapshot import Assignment
from distindex.search.candidates import CandidateBounds, Thresholds, make_candidates
from distindex.search.codec import lane_masks
from distindex.search.dtw.cascade import QueryThreshold
from distindex.search.dtw.distance import DtwQuery, dtw_group_bounds, make_dtw_query
from distindex.search.dtw.series import best_guess, make_paa, scan_series
from distindex.search.measure import DTW, Measure, Queries
from distindex.search.moments import admitted_masks

#: Among more shards than this, a search soon has a good threshold in any order.
_MOST_GUESSED = 32


def _radius(batch: QueryBatch) -> int:
    return cast(DTW, batch.measure).radius


def _on_all_channels(queries: Queries, row: int, measure: DTW, channels: int) -> DtwQuery:
    """The codes of whole series have every channel, so those that are not compared get no weight."""
    compared = list(measure.channels or range(channels))
    values, gains = np.zeros((channels, queries.length)), np.zeros(channels)
    values[compared], gains[compared] = queries.by_channel[row], measure.gains(queries.channels)
    return make_dtw_query(values, measure.radius, gains)


def _enveloped(batch: QueryBatch, query: int, settings: IndexSettings) -> DtwQuery:
    return batch.queries.derived(_on_all_channels, query, batch.measure, settings.layout.point_values)


def _within_limits(shard: OpenShard, batch: QueryBatch, query: int) -> np.ndarray:
    moments = shard.moments()
    if batch.measure.channels is not None:
        moments = moments[list(batch.measure.channels)]
    return admitted_masks(moments, batch.queries.moments[query], batch.queries.limits(batch.measure)[query])


def _band_cells(batch: QueryBatch) -> int:
    return int(batch.queries.values.shape[1]) * min(2 * _radius(batch) + 1, batch.queries.length)


def _bound_by_synopses(assignment: Assignment, batch: QueryBatch, wanted: int) -> ShardBounds:
    synopses = assignment.synopses(batch.where)
    return ShardBounds(*dtw_group_bounds(*synopses, batch.queries.by_channel, _radius(batch), wanted))


def _leaf_masks(leaves: np.ndarray, size: int) -> np.ndarray:
    chosen = np.zeros(size, np.bool_)
    for _, start, stop in leaves.tolist():
        chosen[start:stop] = True
    return lane_masks(chosen)


class DTWSeriesScanner(Scanner):
    """Bounds whole series from the codes of their points, so that only the best few raw series are read."""

    has_leaves = True
    is_costly = True

    def bound_shards(self, assignment: Assignment, batch: QueryBatch, wanted: int) -> ShardBounds:
        return _bound_by_synopses(assignment, batch, wanted)

    def steps(self, batch: QueryBatch) -> int:
        return _band_cells(batch)

    def intervals(
        self, shard: OpenShard, batch: QueryBatch, visit: Visit, thresholds: Thresholds
    ) -> Iterator[np.ndarray]:
        allowed = shard.allowed(batch.where).masks
        if not allowed.any():
            return
        normalize = batch.measure.normalize
        points = point_codes(shard, normalize)
        outline = shard.memory.remember(("outline", shard.place.bundle, normalize), lambda: make_paa(points))
        for number, query in enumerate(visit.queries.tolist()):
            masks = allowed & _within_limits(shard, batch, query) if batch.measure.has_limits else allowed
            if visit.leaves is not None:
                masks = masks & _leaf_masks(visit.leaves[visit.leaves[:, 0] == number], shard.size)
            for part in scan_series(
                _enveloped(batch, query, shard.settings),
                QueryThreshold.of(thresholds, query),
                points,
                outline,
                masks,
            ):
                yield make_candidates(query, *part)

    def advice(self, measure: Measure, settings: IndexSettings) -> tuple[str, str]:
        if measure.normalize != settings.normalize:
            cure = f"rebuild(warp=True, normalize={measure.normalize!r})"
        else:
            cure = "build(warp=True) or rebuild(warp=True), or --warp,"
        return "under time warping", f"after {cure} it reads only a few"

    def guess_distances(self, shards: ShardSet, batch: QueryBatch) -> np.ndarray | None:
        """A shard's bound seldom says how near it is, but its tiles do, once they are loaded."""
        assignment = shards.assignment
        if not 1 < len(assignment.numbers) <= _MOST_GUESSED:
            return None
        places = map(assignment.place, assignment.numbers.tolist())
        outlines = [
            shards.cache.memory.held(("outline", place.bundle, batch.measure.normalize)) for place in places
        ]
        if any(outline is None for outline in outlines):
            return None
        targets = [_enveloped(batch, query, shards.cache.settings) for query in range(batch.queries.count)]
        return np.array([[best_guess(outline, target) for outline in outlines] for target in targets])


class DTWLeaflessScanner(DTWSeriesScanner):
    """The same under a measure for which the tree's leaves mean nothing."""

    has_leaves = False


class DTWWindowScanner(MassScanner):
    """Slides the envelope along the signals. A tree of windows serves only to bound whole shards."""

    is_costly = True
    # A match's neighbours are nearly as good once they are warped, and a second attempt costs the most.
    hidden_divisor = 4

    def bound_shards(self, assignment: Assignment, batch: QueryBatch, wanted: int) -> ShardBounds:
        if assignment.snapshot.settings.has_trees_for(batch.queries.length):
            return _bound_by_synopses(assignment, batch, wanted)
        return super().bound_shards(assignment, batch, wanted)  # Euclidean upper bounds hold under warping

    def steps(self, batch: QueryBatch) -> int:
        return _band_cells(batch)

    def _slide(
        self,
        values: np.ndarray,
        runs: np.ndarray,
        stride: int,
        batch: QueryBatch,
        query: int,
        goal: QueryThreshold,
    ) -> Iterator[CandidateBounds]:
        return cascaded(values, runs, stride, batch, query, goal, _radius(batch))
