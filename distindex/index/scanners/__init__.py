"""Scanners find a shard's candidates under a measure. `SCANNERS` lists which one serves what."""

from enum import Enum, auto

from distindex.index.format.entries import IndexSettings
from distindex.index.scanners.dstree import DSTreeScanner, WindowTreeScanner
from distindex.index.scanners.dtw import DTWSeriesScanner, DTWWindowScanner
from distindex.index.scanners.mass import MassScanner
from distindex.index.scanners.scanner import PlainScanner, Scanner
from distindex.search.measure import DTW, Euclidean, Measure


class ShardKind(Enum):
    """What an index has for queries of some length."""

    SERIES = auto()  # whole series, in a tree
    WINDOWS = auto()  # signals, and a tree of their windows of that length
    SIGNALS = auto()  # signals alone


SCANNERS: dict[tuple[type[Measure], ShardKind], Scanner] = {
    (Euclidean, ShardKind.SERIES): DSTreeScanner(),
    (Euclidean, ShardKind.WINDOWS): WindowTreeScanner(),
    (Euclidean, ShardKind.SIGNALS): MassScanner(),
    (DTW, ShardKind.SERIES): DTWSeriesScanner(),
    (DTW, ShardKind.WINDOWS): DTWWindowScanner(),
    (DTW, ShardKind.SIGNALS): DTWWindowScanner(),
}
_PLAIN = PlainScanner()


def scanner_for(settings: IndexSettings, measure: Measure, length: int) -> Scanner:
    """Return the scanner that is listed for exactly this type of measure, or else the plain one."""
    if (
        measure.normalize != settings.normalize or measure.has_limits or not measure.is_whole
    ):  # the stored summaries are then of other values
        return _PLAIN
    if not settings.windowed:
        kind = ShardKind.SERIES
    else:
        kind = ShardKind.WINDOWS if settings.has_trees_for(length) else ShardKind.SIGNALS
    return SCANNERS.get((type(measure), kind), _PLAIN)
