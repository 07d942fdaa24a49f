"""Scanners find a shard's candidates under a measure. `SCANNERS` lists which one serves what."""

from enum import IntEnum, auto

from distindex.index.format.entries import IndexSettings
from distindex.index.scanners.dstree import (
    DSTreeScanner,
    SeriesMomentScanner,
    WindowMomentScanner,
    WindowTreeScanner,
)
from distindex.index.scanners.dtw import DTWLeaflessScanner, DTWSeriesScanner, DTWWindowScanner
from distindex.index.scanners.partial import PartialScanner
from distindex.index.scanners.pyramid import PyramidScanner
from distindex.index.scanners.scanner import PlainScanner, Scanner
from distindex.search.measure import DTW, Euclidean, Measure


class ShardKind(IntEnum):
    """What an index has for queries of some length, under some measure."""

    SERIES = auto()  # whole series, in a tree
    WINDOWS = auto()  # signals, and a tree of their windows of that length
    SERIES_BY_MOMENTS = auto()  # the same two, if each one's mean and deviation make the tree serve
    WINDOWS_BY_MOMENTS = auto()
    POINTS = auto()  # whole series, whose tree is no help
    SIGNALS = auto()  # signals alone


SCANNERS: dict[tuple[type[Measure], ShardKind], Scanner] = {
    (Euclidean, ShardKind.SERIES): DSTreeScanner(),
    (Euclidean, ShardKind.WINDOWS): WindowTreeScanner(),
    (Euclidean, ShardKind.SERIES_BY_MOMENTS): SeriesMomentScanner(),
    (Euclidean, ShardKind.WINDOWS_BY_MOMENTS): WindowMomentScanner(),
    (Euclidean, ShardKind.POINTS): PartialScanner(),
    (Euclidean, ShardKind.SIGNALS): PyramidScanner(),
    (DTW, ShardKind.SERIES): DTWSeriesScanner(),
    **dict.fromkeys([(DTW, ShardKind.SERIES_BY_MOMENTS), (DTW, ShardKind.POINTS)], DTWLeaflessScanner()),
    **{
        (DTW, kind): DTWWindowScanner()
        for kind in (ShardKind.WINDOWS, ShardKind.WINDOWS_BY_MOMENTS, ShardKind.SIGNALS)
    },
}
_PLAIN = PlainScanner()


def scanner_for(settings: IndexSettings, measure: Measure, length: int) -> Scanner:
    """Return the scanner that is listed for exactly this type of measure, or else the plain one."""
    return SCANNERS.get((type(measure), _shard_kind(settings, measure, length)), _PLAIN)


def _shard_kind(settings: IndexSettings, measure: Measure, length: int) -> ShardKind:
    is_stored = measure.normalize == settings.normalize
    is_single = not settings.layout.channels
    if settings.windowed and not (measure.is_whole and settings.has_trees_for(length)):
        return ShardKind.SIGNALS
    if is_stored and measure.is_whole and not measure.has_limits:
        return ShardKind.WINDOWS if settings.windowed else ShardKind.SERIES
    if settings.windowed:
        return ShardKind.WINDOWS_BY_MOMENTS if is_single else ShardKind.SIGNALS
    return ShardKind.SERIES_BY_MOMENTS if measure.is_whole and (is_stored or is_single) else ShardKind.POINTS
