"""Search under dynamic time warping, by a cascade of lower bounds against each query's envelope."""

from collections.abc import Iterator
from typing import cast

import numpy as np

from distindex.index.format.bundles import POINTS, point_type
from distindex.index.format.entries import IndexSettings
from distindex.index.scanners.mass import MassScanner, enveloped
from distindex.index.scanners.scanner import QueryBatch, Scanner, ShardBounds, Visit
from distindex.index.shards.shard import OpenShard, ShardSet
from distindex.index.shards.windows import WindowRuns
from distindex.index.snapshot import Assignment
from distindex.search.candidates import CandidateBounds, Thresholds, make_candidates
from distindex.search.codec import lane_masks
from distindex.search.dtw.cascade import QueryThreshold
from distindex.search.dtw.distance import DtwQuery, dtw_group_bounds
from distindex.search.dtw.series import PointCodes, best_guess, encode_points, make_paa, scan_series
from distindex.search.dtw.subsequences import scan_subsequences
from distindex.search.measure import DTW, Measure

#: Among more shards than this, a search soon has a good threshold in any order.
_MOST_GUESSED = 32


def _radius(batch: QueryBatch) -> int:
    return cast(DTW, batch.measure).radius


def _enveloped(batch: QueryBatch, query: int) -> DtwQuery:
    return batch.queries.derived(enveloped, query, _radius(batch))


def _band_cells(batch: QueryBatch) -> int:
    return int(batch.queries.values.shape[1]) * min(2 * _radius(batch) + 1, batch.queries.length)


def _bound_by_synopses(assignment: Assignment, batch: QueryBatch, wanted: int) -> ShardBounds:
    synopses = assignment.synopses(batch.where)
    return ShardBounds(*dtw_group_bounds(*synopses, batch.queries.by_channel, _radius(batch), wanted))


def _point_codes(shard: OpenShard) -> PointCodes:
    """Return the byte for each point that ``build(warp=True)`` stores, or make it from the raw series."""
    settings = shard.settings
    if POINTS in shard.place.objects:
        return PointCodes.of(shard.vector(POINTS, point_type(settings)), settings.length)

    def load() -> np.ndarray:
        codes = np.empty(shard.size, point_type(settings))
        for block, series in shard.raw_blocks(np.arange(shard.size), settings.length):
            encode_points(series, settings.normalize, codes[block])
        shard.traffic.coded += shard.size
        return codes

    return PointCodes.of(shard.memory.remember(("points", shard.place.bundle), load), settings.length)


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
        points = _point_codes(shard)
        outline = shard.memory.remember(("outline", shard.place.bundle), lambda: make_paa(points))
        for number, query in enumerate(visit.queries.tolist()):
            masks = allowed
            if visit.leaves is not None:
                masks = allowed & _leaf_masks(visit.leaves[visit.leaves[:, 0] == number], shard.size)
            for part in scan_series(
                _enveloped(batch, query), QueryThreshold.of(thresholds, query), points, outline, masks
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
        outlines = [shards.cache.memory.held(("outline", place.bundle)) for place in places]
        if any(outline is None for outline in outlines):
            return None
        targets = [_enveloped(batch, query) for query in range(batch.queries.count)]
        return np.array([[best_guess(outline, target) for outline in outlines] for target in targets])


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
        self, windows: WindowRuns, stride: int, batch: QueryBatch, query: int, goal: QueryThreshold
    ) -> Iterator[CandidateBounds]:
        target = _enveloped(batch, query)
        return scan_subsequences(
            windows.values, windows.local_runs(), stride, target, batch.measure.normalize, goal
        )
