"""The result of a backtest."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.display import Tabular
from distindex.errors import InputError
from distindex.patterns.backtesting.replay import Replay, shares
from distindex.patterns.backtesting.scores import Summary, score
from distindex.patterns.events import Event
from distindex.patterns.matching.trends import TRENDS, predict
from distindex.patterns.points import kind_column
from distindex.patterns.reading.aggregation import closed_bars
from distindex.patterns.reading.prices import Part, Prices, symbol_column
from distindex.patterns.settings import Settings, whole
from distindex.patterns.stream import Batch, Stream
from distindex.patterns.turning.segmentation import bands, moving_average
from distindex.tables.names import listed
from distindex.times.calendars import require_comparable, shared_column


def _gathered(replays: Sequence[Replay], name: str) -> np.ndarray:
    return np.concatenate([getattr(replay, name) for replay in replays])


class Backtest(Tabular):
    """Every event of a backtest, and its scores. `backtest` makes one.

    Attributes
    ----------
    settings : Settings
    hold : int
    warnings : list of str
        What was logged about the prices, such as jumps that look like splits.

    Examples
    --------
    >>> from distindex.patterns import backtest
    >>> result = backtest(pa.table({"time": range(500), "close": 100 + 5 * np.sin(np.arange(500) / 3)}))
    >>> result.summary.paper.hit_rate
    1.0
    """

    def __init__(
        self,
        parts: Sequence[Part],
        actual: Sequence[Replay],
        shuffled: Sequence[Replay],
        *,
        settings: Settings,
        hold: int,
        cross_symbol: bool,
    ):
        self._parts, self._actual, self._shuffled = parts, actual, shuffled
        require_comparable([replay.clock for replay in actual])
        self.settings, self.hold, self.cross_symbol = settings, hold, cross_symbol
        self.warnings = [note for replay in actual for note in replay.notes]

    def __len__(self) -> int:
        return sum(len(replay.points) for replay in self._actual)

    @property
    def symbols(self) -> list[Any]:
        """The symbols, in order."""
        return [part.symbol for part in self._parts]

    def _summary(self, which: slice) -> Summary:
        scores = []
        for replays in (self._actual[which], self._shuffled[which]):
            predictions = predict(_gathered(replays, "counts"), self.settings.margin)
            scores += [score(predictions, _gathered(replays, name)) for name in ("paper", "tradable")]
        paper, tradable, shuffled_paper, shuffled_tradable = scores
        bars = sum(replay.bars for replay in self._actual[which])
        events = sum(len(replay.points) for replay in self._actual[which])
        return Summary(paper, tradable, shuffled_paper, shuffled_tradable, bars, events)

    @cached_property
    def summary(self) -> Summary:
        """The paper's score and the tradable one, on actual and on shuffled returns, over all symbols."""
        return self._summary(slice(None))

    def by_symbol(self) -> pa.Table:
        """The four rows of `summary` for each symbol, with its ``bars``, ``events`` and last ``min_move``."""
        tables = []
        for i, (symbol, replay) in enumerate(zip(self.symbols, self._actual, strict=True)):
            table = self._summary(slice(i, i + 1)).to_arrow()
            table = table.add_column(0, "symbol", symbol_column([symbol], [len(table)]))
            for name, value in {"bars": replay.bars, "events": len(replay.points)}.items():
                table = table.append_column(name, pa.repeat(value, len(table)))
            min_move = pa.scalar(replay.min_move, pa.float64())
            tables.append(table.append_column("min_move", pa.repeat(min_move, len(table))))
        return pa.concat_tables(tables)

    def to_arrow(self) -> pa.Table:
        """A row for each event: ``symbol`` and the fields of `Event.to_dict`, which depend on no later bar.

        Two more columns are hindsight, and null where the data ends first: ``point_move``, from the
        point to the one `horizon` later, and ``price_move``, from ``price`` to the close `hold` bars later.
        """
        points, counts, paper, tradable = (
            _gathered(self._actual, name) for name in ("points", "counts", "paper", "tradable")
        )
        return pa.table(
            {
                "symbol": symbol_column(self.symbols, [len(replay.points) for replay in self._actual]),
                "time": self._times("known_time"),
                "price": pa.array(tradable["base"]),
                "kind": kind_column(points),
                "point_time": self._times("time"),
                "point_price": pa.array(points["price"]),
                "matches": counts.sum(axis=1),
                **{trend: pa.array(counts[:, i]) for i, trend in enumerate(TRENDS[:3])},
                "prediction": pa.array(TRENDS).take(predict(counts, self.settings.margin)),
                "point_move": pa.array(paper["move"], from_pandas=True),
                "price_move": pa.array(tradable["move"], from_pandas=True),
            }
        )

    def _times(self, name: str) -> pa.Array:
        clocks = [replay.clock for replay in self._actual]
        return shared_column(clocks, [replay.points[name] for replay in self._actual])

    def _run_again(self, position: int) -> tuple[Prices, Stream, list[Batch]]:
        prices = closed_bars(self._parts[position].load(), self.settings.bar)
        stream = Stream(self.settings, prices.splits)
        return prices, stream, stream.advance(prices.times, prices.closes)

    def event(self, row: int) -> Event:
        """The event in a row of the table, with its matches. Negative rows count from the end."""
        if self.cross_symbol:
            raise InputError("a backtest across symbols keeps the counts of matches, not the matches")
        if not len(self):
            raise InputError("the backtest has no events")
        row = whole("the event's row", row, -len(self), len(self) - 1) % len(self)
        position, row = _locate([len(replay.points) for replay in self._actual], row)
        prices, _, batches = self._run_again(position)
        which, row = _locate([len(batch.fixed) for batch in batches], row)
        return Event(batches[which], row, prices.clock)

    def plot(self, *, symbol: Any = None, last: int = 600, ax: Any = None) -> Any:
        """Draw the `last` bars of a symbol, by default the first, with bands and zigzag, above the scores.

        `ax` is Matplotlib axes for the bars, or two for the bars and the scores. The figure is returned.

        Examples
        --------
        >>> result.plot(last=200)  # doctest: +SKIP
        """
        from distindex.plots.patterns import Chart, plot_backtest

        names = [str(name) for name in self.symbols]
        if symbol is not None and str(symbol) not in names:
            raise InputError(f"there is no symbol {symbol!r}; the symbols are {listed(names)}")
        prices, stream, _ = self._run_again(0 if symbol is None else names.index(str(symbol)))
        first = max(0, len(prices.times) - whole("last", last, 2, 1_000_000))
        held = shares(prices)
        closes = moving_average(prices.closes * held / held[-1:], self.settings.smooth)
        above, deviation = bands(closes, self.settings.period)
        above[: self.settings.period - 1] = np.nan
        points = stream.points[stream.points["bar"] >= first]
        chart = Chart(
            prices.symbol,
            lambda bar: prices.clock.value(prices.times[first + bar]),
            closes[first:],
            (closes - above)[first:],
            2 * deviation[first:],
            points["bar"] - first,
            points["price"],
        )
        scope = "Scores" if len(names) == 1 else f"Scores over all {len(names):,} symbols"
        return plot_backtest(chart, self.summary.to_arrow().to_pylist(), scope, ax)

    def _title(self) -> str:
        symbols = f" of {len(self._parts):,} symbols" if len(self._parts) > 1 else ""
        return f"Backtest{symbols}: {self.summary._title()}"

    def _preview(self) -> tuple[list[str], list[Any]]:
        return self.summary._preview()


def _locate(sizes: Sequence[int], row: int) -> tuple[int, int]:
    """Which of several groups a row is in, and its row there."""
    group = int(np.searchsorted(np.cumsum(sizes), row, side="right"))
    return group, row - sum(sizes[:group])
