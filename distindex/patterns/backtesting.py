"""Backtests: replay each symbol's prices in a task, and score the predictions against what followed.

Every symbol is replayed twice: as it was, and with its returns shuffled, as a control. Across symbols,
the tasks only encode their runs and queries; a second round matches those against the pool of all runs.
"""

from __future__ import annotations

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.display import Tabular
from distindex.engine import Engine, get_engine
from distindex.engine.progress import track
from distindex.errors import InputError
from distindex.limits import true_or_false
from distindex.patterns.aggregation import closed_bars
from distindex.patterns.events import Event
from distindex.patterns.matching import (
    TRENDS,
    PermutationIndex,
    PointHistory,
    RunQueries,
    encode_runs,
    predict,
)
from distindex.patterns.points import stream_warnings
from distindex.patterns.prices import Prices, SymbolRows, open_prices, symbol_column, warn
from distindex.patterns.scores import OUTCOME, Summary, score
from distindex.patterns.settings import MAX_HOLD, Settings, check_int
from distindex.patterns.stream import EventBatch, PriceStream
from distindex.patterns.zigzag import NO_POINTS, bands, kind_column, moving_average
from distindex.tables.names import listed
from distindex.times.calendars import Clock, require_comparable, shared_column

_NEVER = np.iinfo(np.int64).max


@dataclass(frozen=True)
class Replay:
    """One symbol's replay. Its arrays have a row for each event.

    They hold the event's new point, its matches counted by trend, and its two outcomes. Across symbols it
    has no `counts` at first, but the `searches` that will give them, and its `runs` for the pool.
    """

    clock: Clock
    bars: int
    warmup_bars: int
    min_move: float | None
    points: np.ndarray
    counts: np.ndarray
    paper: np.ndarray
    tradable: np.ndarray
    notes: list[str]
    searches: list[RunQueries] = field(default_factory=list)
    runs: list[_DatedRuns] = field(default_factory=list)


def backtest(
    prices: Any,
    *,
    symbol: str | None = None,
    time: str = "time",
    price: str = "close",
    min_move: float | None = None,
    length: int = 5,
    horizon: int = 1,
    hold: int = 30,
    cross_symbol: bool = False,
    seed: int = 0,
    splits: Any = None,
    on_bad: str = "error",
    storage_options: Mapping[str, Any] | None = None,
    read_options: Mapping[str, Any] | None = None,
    engine: str = "auto",
    progress: bool | None = None,
    **options: Any,
) -> Backtest:
    """Replay prices as a `Monitor` would have seen them, and score its predictions.

    Parameters
    ----------
    prices, symbol, time, price, min_move, splits, on_bad, storage_options, read_options, engine, progress
        As for `turning_points`. Files partitioned by symbol are read by the tasks themselves.
    length : int
        How many turning points make a pattern, from 3 to 8.
    horizon : int
        How many turning points ahead a trend is judged.
    hold : int
        How many bars after an event the tradable score is taken.
    cross_symbol : bool
        Match against the history of every symbol, as it stood before each event, on relative amplitudes.
    seed : int
        Seeds the shuffling of returns.
    **options
        The rest of `Settings`.

    Returns
    -------
    Backtest
        A row for each event, and the scores in its `summary`.

    Examples
    --------
    >>> import pyarrow as pa
    >>> closes = 1000 + np.random.default_rng(0).normal(size=20_000).cumsum()
    >>> summary = backtest(pa.table({"time": range(20_000), "close": closes})).summary
    >>> summary.paper.hit_rate > 0.7, summary.tradable.low < 0.5 < summary.tradable.high
    (True, True)
    """
    settings = Settings.of({"min_move": min_move, "length": length, "horizon": horizon, **options})
    hold, seed = check_int("hold", hold, 1, MAX_HOLD), check_int("seed", seed, 0, 2**63)
    cross_symbol = true_or_false("cross_symbol", cross_symbol)
    runner = get_engine(engine)
    parts = open_prices(prices, symbol, time, price, on_bad, storage_options, read_options, settings, splits)
    done = runner.map(_actual_and_shuffled, ((part, settings, hold, seed, cross_symbol) for part in parts))
    actual, control = zip(
        *track(done, total=len(parts), label="backtest", unit="symbol", progress=progress), strict=True
    )
    warn(note for replay in actual for note in replay.notes)
    if cross_symbol:
        actual, control = (_matched(replays, settings, runner, progress) for replays in (actual, control))
    return Backtest(parts, actual, control, settings=settings, hold=hold, cross_symbol=cross_symbol)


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
        parts: Sequence[SymbolRows],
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

    def _run_again(self, position: int) -> tuple[Prices, PriceStream, list[EventBatch]]:
        """Replay one symbol here. A backtest keeps only counts, so that its memory stays small."""
        prices = closed_bars(self._parts[position].load(), self.settings.bar)
        stream = PriceStream(self.settings, prices.splits)
        return prices, stream, stream.advance(prices.times, prices.closes)

    def event(self, row: int) -> Event:
        """The event in a row of the table, with its matches. Negative rows count from the end."""
        if self.cross_symbol:
            raise InputError("a backtest across symbols keeps the counts of matches, not the matches")
        if not len(self):
            raise InputError("the backtest has no events")
        row = check_int("the event's row", row, -len(self), len(self) - 1) % len(self)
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
        first = max(0, len(prices.times) - check_int("last", last, 2, 1_000_000))
        held = _shares_held(prices)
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


def _gathered(replays: Sequence[Replay], name: str) -> np.ndarray:
    return np.concatenate([getattr(replay, name) for replay in replays])


def _locate(sizes: Sequence[int], row: int) -> tuple[int, int]:
    """Return which of several groups a row is in, and its row there."""
    group = int(np.searchsorted(np.cumsum(sizes), row, side="right"))
    return group, row - sum(sizes[:group])


def _actual_and_shuffled(
    part: SymbolRows, settings: Settings, hold: int, seed: int, cross_symbol: bool
) -> tuple[Replay, Replay]:
    prices = closed_bars(part.load(), settings.bar)
    if cross_symbol:
        _require_positive(prices)
    actual = _replay(prices, settings, hold, cross_symbol)
    shuffled = shuffle_returns(prices, actual.warmup_bars, shuffle_generator(seed, part.symbol))
    return actual, _replay(shuffled, settings, hold, cross_symbol)


def _replay(prices: Prices, settings: Settings, hold: int, cross_symbol: bool) -> Replay:
    """Run a symbol's bars through a stream."""
    stream = PriceStream(settings, prices.splits)
    stream.past_histories = []
    batches = stream.advance(prices.times, prices.closes)
    points = np.concatenate([NO_POINTS, *(batch.queries[:, -1] for batch in batches)])
    counts = [batch.history.count_trends(batch.queries, batch.fixed) for batch in batches if not cross_symbol]
    paper = [paper_outcomes(batch, settings.horizon) for batch in batches]
    replay = Replay(
        prices.clock,
        len(prices.times),
        stream.warmup_bars,
        None if stream.history is None else stream.history.thresholds.min_move,
        points,
        np.concatenate([np.empty((0, 4), np.int64), *counts]),
        np.concatenate([np.empty(0, OUTCOME), *paper]),
        tradable_outcomes(prices, points["known_bar"], hold),
        stream_warnings(prices, stream),
    )
    if not cross_symbol or stream.history is None:
        return replay
    runs = [_dated_runs(history) for history in (*stream.past_histories, stream.history)]
    return replace(replay, searches=[_relative_queries(batch) for batch in batches], runs=runs)


def _shares_held(prices: Prices) -> np.ndarray:
    """Return how many shares one share of the first bar has become at each bar."""
    held = np.ones(len(prices.times))
    for tick, ratio in prices.splits:
        held[np.searchsorted(prices.times, tick) :] *= ratio
    return held


def shuffle_returns(prices: Prices, keep: int, rng: np.random.Generator) -> Prices:
    """Return the same prices with their returns in random order, after the first `keep` bars.

    The warm-up is kept so that both replays use one `min_move`. Prices that are not all positive have
    no returns, so their differences are shuffled.
    """
    held, keep = _shares_held(prices), max(keep, 1)
    values = (prices.closes * held)[keep - 1 :]
    if len(values) < 2:
        return prices
    if values.min() > 0:
        later = values[0] * np.cumprod(rng.permutation(values[1:] / values[:-1]))
    else:
        later = values[0] + np.cumsum(rng.permutation(np.diff(values)))
    return replace(prices, closes=np.concatenate((prices.closes[:keep], later / held[keep:])))


def shuffle_generator(seed: int, symbol: Any) -> np.random.Generator:
    """Return a generator seeded by name, so that a symbol's result does not depend on the other symbols."""
    return np.random.default_rng([seed, zlib.crc32(str(symbol).encode())])


def paper_outcomes(batch: EventBatch, horizon: int) -> np.ndarray:
    """Return the paper's outcome of each event: the move from its point to the one `horizon` later.

    An event's point is the second after those that are fixed.
    """
    outcomes, history, own = np.empty(len(batch.fixed), OUTCOME), batch.history.points, batch.queries[:, -1]
    target = batch.fixed + 1 + horizon
    later = history.take(target, mode="clip")
    outcomes["start"], outcomes["end"], outcomes["base"] = own["time"], later["time"], own["price"]
    outcomes["move"] = np.where(target < len(history), later["price"] - own["price"], np.nan)
    return outcomes


def tradable_outcomes(prices: Prices, bars: np.ndarray, hold: int) -> np.ndarray:
    """Return the tradable outcome of acting at each of `bars`, in the shares of that bar."""
    outcomes, held = np.empty(len(bars), OUTCOME), _shares_held(prices)
    exits = np.minimum(bars + hold, len(held) - 1)
    outcomes["start"], outcomes["end"] = prices.times[bars], prices.times[exits]
    outcomes["base"] = prices.closes[bars]
    moves = prices.closes[exits] * (held[exits] / held[bars]) - prices.closes[bars]
    outcomes["move"] = np.where(bars + hold < len(held), moves, np.nan)
    return outcomes


class _DatedRuns(NamedTuple):
    """Encoded runs, with the tick at which each became `known`, and that at which its trend was `settled`."""

    codes: np.ndarray
    sizes: np.ndarray
    trends: np.ndarray
    known: np.ndarray
    settled: np.ndarray


class _RunPool(NamedTuple):
    """The runs of all symbols, in the order in which they became known."""

    runs: PermutationIndex
    trends: np.ndarray
    known: np.ndarray
    settled: np.ndarray


def _matched(
    replays: Sequence[Replay], settings: Settings, engine: Engine, progress: bool | None
) -> tuple[Replay, ...]:
    """Match the queries of each replay against the runs of all, and return the replays with their counts."""
    pool = engine.share(_pool_runs([runs for replay in replays for runs in replay.runs], settings))
    done = engine.map(_count_in_pool, ((pool, replay.searches) for replay in replays))
    counts = track(done, total=len(replays), label="matching", unit="symbol", progress=progress)
    return tuple(
        replace(replay, counts=own, searches=[], runs=[]) for replay, own in zip(replays, counts, strict=True)
    )


def _require_positive(prices: Prices) -> None:
    """Refuse prices at or below zero, for which relative heights mean nothing."""
    if len(prices.closes) and prices.closes.min() <= 0:
        row = int(np.argmax(prices.closes <= 0))
        raise InputError(
            f"matching across symbols needs prices above zero, but {prices.symbol or 'the price'} is "
            f"{prices.closes[row]:g} at {prices.clock.value(prices.times[row])}"
        )


def _dated_runs(history: PointHistory) -> _DatedRuns:
    """Encode the runs that ended in this history. Those inherited at a split belong to the one before."""
    settings, points = history.settings, history.points
    first = max(0, history.inherited - settings.length + 1)
    shapes = encode_runs(points[first:], settings, relative=True)
    runs = first + np.arange(len(shapes.codes))
    ends = runs + settings.length - 1
    later = ends + settings.horizon
    settled = np.where(later < len(points), points["known_time"].take(later, mode="clip"), _NEVER)
    return _DatedRuns(
        shapes.codes, shapes.sizes, history.trends(runs, len(points)), points["known_time"][ends], settled
    )


def _relative_queries(batch: EventBatch) -> RunQueries:
    """Encode a batch's queries on relative heights. `_count_in_pool` sets their `limits`.

    Weighting relative heights by the query's last price scales each match to that price, so the
    thresholds keep their units. Only what was known before the event's time is seen, since bars of
    equal time have no order.
    """
    settings, thresholds, own = batch.history.settings, batch.history.thresholds, batch.queries[:, -1]
    return RunQueries(
        *encode_runs(batch.queries, settings, thresholds.tie_tolerance, relative=True),
        settings.amplitude_weight * own["price"],
        np.full(len(own), thresholds.max_distance),
        np.zeros(len(own), np.int64),
        own["known_time"] - 1,
    )


def _pool_runs(runs: Sequence[_DatedRuns], settings: Settings) -> _RunPool:
    """Index the runs of all symbols together."""
    index = PermutationIndex(settings)
    if not runs:
        return _RunPool(index, np.empty(0, np.int8), np.empty(0, np.int64), np.empty(0, np.int64))
    every = _DatedRuns(*map(np.concatenate, zip(*runs, strict=True)))
    order = np.argsort(every.known, kind="stable")
    index.add(every.codes[order], every.sizes[order])
    return _RunPool(index, every.trends[order], every.known[order], every.settled[order])


def _count_in_pool(pool: _RunPool, searches: Sequence[RunQueries]) -> np.ndarray:
    """Count the matches of one symbol's queries by trend."""
    counts = [np.empty((0, 4), np.int64)]
    for queries in searches:
        limits = np.searchsorted(pool.known, queries.nows, side="right")
        counts.append(pool.runs.count_trends(queries._replace(limits=limits), pool.trends, pool.settled))
    return np.concatenate(counts)
