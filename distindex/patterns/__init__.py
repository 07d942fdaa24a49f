"""Turning points of price streams, past occurrences of the current shape, and what followed them."""

from distindex.patterns.aggregation import bars
from distindex.patterns.backtesting import Backtest, backtest
from distindex.patterns.events import Event, TurningPoint
from distindex.patterns.monitor import Monitor
from distindex.patterns.points import coarsen, turning_points
from distindex.patterns.scores import Score, Summary
from distindex.patterns.settings import Settings

__all__ = [
    "Backtest",
    "Event",
    "Monitor",
    "Score",
    "Settings",
    "Summary",
    "TurningPoint",
    "backtest",
    "bars",
    "coarsen",
    "turning_points",
]
