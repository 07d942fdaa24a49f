"""Scanners find a shard's candidates under a measure. `SCANNERS` lists which one serves what."""

from enum import Enum, auto

from distindex.index.format.entries import IndexSettings
from distindex.index.scanners.dstree import DSTreeScanner, SeriesMomentScanner, WindowTreeScanner
from distindex.index.scanners.dtw import DTWSeriesScanner, DTWWindowScanner
from distindex.index.scanners.mass import MassScanner
from distindex.index.scanners.scanner import PlainScanner, Scanner
from distindex.search.measure import DTW, Euclidean, Measure


class ShardKind(Enum):
    """What an index has for queries of some length, under some measure."""

    SERIES = auto()  # whole series, in a tree
    WINDOWS = auto()  # signals, and a tree of their windows of that length
    SERIES_BY_MOMENTS = auto()  # the same two, if each one's mean and deviation make the tree serve
    WINDOWS_BY_MOMENTS = auto()
    POINTS = auto()  # whole series, whose tree is no help
    SIGNALS = auto()  # signals alone


_MASS, _DTW_SERIES, _DTW_WINDOWS = MassScanner(), DTWSeriesScanner(), DTWWindowScanner()
SCANNERS: dict[tuple[type[Measure], ShardKind], Scanner] = {
    (Euclidean, ShardKind.SERIES): DSTreeScanner(),
    (Euclidean, ShardKind.WINDOWS): WindowTreeScanner(),
    (Euclidean, ShardKind.SERIES_BY_MOMENTS): SeriesMomentScanner(),
    (Euclidean, ShardKind.SIGNALS): _MASS,
    (DTW, ShardKind.SERIES): _DTW_SERIES,
    (DTW, ShardKind.WINDOWS): _DTW_WINDOWS,
    (DTW, ShardKind.SIGNALS): _DTW_WINDOWS,
}
_PLAIN = PlainScanner()


def scanner_for(settings: IndexSettings, measure: Measure, length: int) -> Scanner:
    """Return the scanner that is listed for exactly this type of measure, or else the plain one."""
    if _shard_kind(settings, measure, length) is ShardKind.SIGNALS and (
        measure.has_limits or not measure.is_whole or measure.normalize == "mean"
    ):
        return _PLAIN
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
