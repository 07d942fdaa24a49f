"""Turning points of price streams, past occurrences of the current shape, and what followed them."""

from distindex.patterns.backtesting.results import Backtest
from distindex.patterns.backtesting.run import backtest
from distindex.patterns.backtesting.scores import Score, Summary
from distindex.patterns.events import Event, TurningPoint
from distindex.patterns.monitoring.monitor import Monitor
from distindex.patterns.points import coarsen, turning_points
from distindex.patterns.reading.aggregation import bars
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
