"""Backtests, a task for each symbol."""

from __future__ import annotations

import zlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from distindex.engine import Engine, get_engine
from distindex.engine.progress import track
from distindex.patterns.backtesting.cross_symbol import (
    Runs,
    pooled,
    queries_of,
    require_positive,
    runs_of,
    tally,
)
from distindex.patterns.backtesting.replay import Replay, replay, shuffled
from distindex.patterns.backtesting.results import Backtest
from distindex.patterns.matching.runs import Queries
from distindex.patterns.reading.aggregation import closed_bars
from distindex.patterns.reading.prices import Part, Prices, open_prices, warn
from distindex.patterns.settings import MAX_HOLD, Settings, whole


class Plan(NamedTuple):
    """What every task of a backtest is told."""

    settings: Settings
    hold: int
    seed: int
    cross_symbol: bool


class _Run(NamedTuple):
    """A replay and, across symbols, the searches that it still needs and the runs that it offers."""

    replay: Replay
    searches: list[Queries]
    runs: list[Runs]


def _run(prices: Prices, plan: Plan) -> tuple[_Run, int]:
    done, batches, stream = replay(prices, plan.settings, plan.hold, search=not plan.cross_symbol)
    if not plan.cross_symbol or stream.history is None:
        return _Run(done, [], []), stream.warmed_at
    runs = [runs_of(history) for history in (*(stream.retired or ()), stream.history)]
    return _Run(done, [queries_of(batch) for batch in batches], runs), stream.warmed_at


def shuffler(seed: int, symbol: Any) -> np.random.Generator:
    """Seeded by name, so that a symbol's result does not depend on which others are in the table."""
    return np.random.default_rng([seed, zlib.crc32(str(symbol).encode())])


def _actual_and_shuffled(part: Part, plan: Plan) -> tuple[_Run, _Run]:
    prices = closed_bars(part.load(), plan.settings.bar)
    if plan.cross_symbol:
        require_positive(prices)
    actual, warm_up = _run(prices, plan)
    return actual, _run(shuffled(prices, warm_up, shuffler(plan.seed, part.symbol)), plan)[0]


def _matched(runs: tuple[_Run, ...], plan: Plan, engine: Engine, progress: bool | None) -> list[Replay]:
    if not plan.cross_symbol:
        return [run.replay for run in runs]
    pool = engine.share(pooled([own for run in runs for own in run.runs], plan.settings))
    done = engine.map(tally, ((pool, run.searches) for run in runs))
    counts = track(done, total=len(runs), label="matching", unit="symbol", progress=progress)
    return [replace(run.replay, counts=own) for run, own in zip(runs, counts, strict=True)]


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
    plan = Plan(settings, whole("hold", hold, 1, MAX_HOLD), whole("seed", seed, 0, 2**63), bool(cross_symbol))
    runner = get_engine(engine)
    parts = open_prices(
        prices,
        symbol=symbol,
        time=time,
        price=price,
        time_unit=settings.time_unit,
        on_bad=on_bad,
        storage_options=storage_options,
        read_options=read_options,
        splits=splits,
        bar=settings.bar,
    )
    done = runner.map(_actual_and_shuffled, ((part, plan) for part in parts))
    actual, control = zip(
        *track(done, total=len(parts), label="backtest", unit="symbol", progress=progress), strict=True
    )
    warn(note for run in actual for note in run.replay.notes)
    replays = (_matched(runs, plan, runner, progress) for runs in (actual, control))
    return Backtest(parts, *replays, settings=settings, hold=plan.hold, cross_symbol=plan.cross_symbol)
