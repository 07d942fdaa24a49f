"""Euclidean search of whole series on some points or channels, by a byte for each point."""

from collections.abc import Iterator

import numpy as np

from distindex.index.format.bundles import POINTS, point_type
from distindex.index.format.entries import IndexSettings
from distindex.index.scanners.scanner import QueryBatch, Scanner, Visit
from distindex.index.shards.shard import OpenShard
from distindex.search.candidates import Thresholds, make_candidates
from distindex.search.distances import Normalization, mode_of
from distindex.search.dtw.cascade import QueryThreshold
from distindex.search.measure import Measure, Queries
from distindex.search.partial import Outline, PartialQuery, make_outline, make_partial_query, scan_partial
from distindex.search.point_codes import PointCodes, encode_points


def point_codes(shard: OpenShard, normalize: Normalization) -> PointCodes:
    """Return the byte for each point that ``build(warp=True)`` stores, or make it from the raw series."""
    settings = shard.settings
    if POINTS in shard.place.objects and normalize == settings.normalize:
        return PointCodes.of(shard.vector(POINTS, point_type(settings)), settings.length)

    def load() -> np.ndarray:
        codes = np.empty(shard.size, point_type(settings))
        for block, series in shard.raw_blocks(np.arange(shard.size), settings.length):
            encode_points(series, normalize, codes[block])
        shard.traffic.coded += shard.size
        return codes

    return PointCodes.of(
        shard.memory.remember(("points", shard.place.bundle, normalize), load), settings.length
    )


def _outline(shard: OpenShard, points: PointCodes, segment: int) -> Outline:
    def load() -> Outline:
        return make_outline(points, shard.moments(), mode_of(shard.settings.normalize), segment)

    return shard.memory.remember(("own outline", shard.place.bundle, segment), load)


def _partial(queries: Queries, row: int, measure: Measure) -> PartialQuery:
    return make_partial_query(
        queries.by_channel[row],
        np.array(measure.channels or range(queries.channels)),
        np.array(measure.weights or np.ones(queries.channels)),
        mode_of(measure.normalize),
        queries.moments[row, :, 0],
        queries.limits(measure)[row] if measure.has_limits else np.empty((0, 2, 2)),
    )


class PartialScanner(Scanner):
    """It also serves series with channels under another normalisation, which their tree cannot."""

    is_costly = True

    def steps(self, batch: QueryBatch) -> int:
        return int(batch.queries.values.shape[1])

    def intervals(
        self, shard: OpenShard, batch: QueryBatch, visit: Visit, thresholds: Thresholds
    ) -> Iterator[np.ndarray]:
        allowed = shard.allowed(batch.where).masks
        if not allowed.any():
            return
        points = point_codes(shard, shard.settings.normalize)
        for query in visit.queries.tolist():
            target = batch.queries.derived(_partial, query, batch.measure)
            outline = _outline(shard, points, target.segment)
            for part in scan_partial(target, QueryThreshold.of(thresholds, query), points, outline, allowed):
                yield make_candidates(query, *part)

    def advice(self, measure: Measure, settings: IndexSettings) -> tuple[str, str]:
        kind = "under another normalisation" if measure.is_whole else "with channels or missing points"
        return kind, "after build(warp=True) or rebuild(warp=True), or --warp, it reads only a few"
