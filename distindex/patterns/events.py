"""An event: a new turning point, the past occurrences of the shape that it ends, and the prediction."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.display import Tabular, counted
from distindex.patterns.matching import TRENDS, predict
from distindex.patterns.stream import EventBatch
from distindex.patterns.zigzag import PEAK, kind_column
from distindex.times.calendars import Clock


class TurningPoint(NamedTuple):
    """A peak or a trough.

    Attributes
    ----------
    time, price
        Of the bar at which the price turned.
    kind : {"peak", "trough"}
    """

    time: Any
    price: float
    kind: str


class Event(Tabular):
    """A new turning point that caused no pruning, with what a search of the history found then.

    As a table (`to_arrow`, `to_pandas`, `to_polars`) it is its `matches`.

    Attributes
    ----------
    time, price
        The bar that revealed the point, and its close: the first price one could have acted on.
    point : TurningPoint
        The new point, which lies a few bars back and may yet be pruned.
    counts : dict
        How many matches were followed by "up", "down" and "notrend", and how many are still "undefined".
    prediction : str
        One of those four; "undefined" if no match has a trend yet.

    Examples
    --------
    >>> from distindex.patterns import Monitor
    >>> wave = pa.table({"time": range(500), "close": 100 + 5 * np.sin(np.arange(500) / 3)})
    >>> event = Monitor(min_move=2).extend(wave)[-1]
    >>> event.point.kind, event.prediction
    ('peak', 'down')
    """

    def __init__(self, batch: EventBatch, row: int, clock: Clock):
        history, fixed = batch.history, int(batch.fixed[row])
        self._clock, self._settings = clock, history.settings
        self._query, self._points = batch.queries[row], history.points[:fixed]
        self._runs, self._distances = history.search(self._query, fixed)
        self._trends = history.trends(self._runs, fixed)
        counts = np.bincount(self._trends, minlength=len(TRENDS))
        last = self._query[-1]
        self.time = clock.value(last["known_time"])
        self.price = float(batch.closes[row])
        kind = "peak" if last["kind"] == PEAK else "trough"
        self.point = TurningPoint(clock.value(last["time"]), float(last["price"]), kind)
        self.counts: dict[str, int] = dict(zip(TRENDS, counts.tolist(), strict=True))
        self.prediction: str = TRENDS[predict(counts, history.settings.margin)]

    @property
    def query(self) -> pa.Table:
        """The pattern that was searched for: ``time``, ``price`` and ``kind`` of its points."""
        points = self._query
        times = self._clock.column(points["time"])
        return pa.table({"time": times, "price": pa.array(points["price"]), "kind": kind_column(points)})

    @cached_property
    def _order(self) -> np.ndarray:
        return np.lexsort((self._runs, self._distances))

    @property
    def matches(self) -> pa.Table:
        """The past occurrences, nearest first: ``start``, ``end``, ``distance``, ``trend`` and ``move``.

        ``move`` is the change of price from the match's end to the point `horizon` later.
        """
        starts, points = self._runs[self._order], self._points
        ends = starts + self._settings.length - 1
        later = ends + self._settings.horizon
        moves = points["price"].take(later, mode="clip") - points["price"][ends]
        return pa.table(
            {
                "start": self._clock.column(points["time"][starts]),
                "end": self._clock.column(points["time"][ends]),
                "distance": self._distances[self._order],
                "trend": pa.array(TRENDS).take(self._trends[self._order]),
                "move": pa.array(moves, mask=later >= len(points)),
            }
        )

    def to_arrow(self) -> pa.Table:
        """Return the `matches`."""
        return self.matches

    def to_dict(self) -> dict[str, Any]:
        """Return the event as the columns of a backtest's row."""
        return {
            "time": self.time,
            "price": self.price,
            "kind": self.point.kind,
            "point_time": self.point.time,
            "point_price": self.point.price,
            "matches": len(self._runs),
            **{trend: self.counts[trend] for trend in TRENDS[:3]},
            "prediction": self.prediction,
        }

    def plot(self, *, most: int = 30, ax: Any = None) -> Any:
        """Draw the pattern over its nearest matches, at `most` so many, and what followed them.

        It goes in the Matplotlib axes `ax` if given. The figure is returned.

        Examples
        --------
        >>> event.plot(most=10)  # doctest: +SKIP
        """
        from distindex.plots.patterns import plot_event

        nearest = self._order[:most]
        span = self._settings.length + self._settings.horizon
        paths = [self._points["price"][run : run + span] for run in self._runs[nearest]]
        trends = [TRENDS[trend] for trend in self._trends[nearest]]
        return plot_event(self._query["price"], paths, trends, self.counts, self._title(), ax)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Event):
            return NotImplemented
        return bool(
            self.to_dict() == other.to_dict()
            and np.array_equal(self._query, other._query)
            and np.array_equal(self._runs[self._order], other._runs[other._order])
        )

    def _title(self) -> str:
        return (
            f"Event at {self.time}: a {self.point.kind} of {self.point.price:.6g}, "
            f"{counted(len(self._runs), 'match', 'matches')}, prediction {self.prediction}"
        )
