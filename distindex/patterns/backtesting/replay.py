"""One symbol's past run through a stream: its events, what they predicted, and what followed."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from distindex.patterns.backtesting.scores import OUTCOME
from distindex.patterns.points import notes_on
from distindex.patterns.reading.prices import Prices
from distindex.patterns.settings import Settings
from distindex.patterns.stream import Batch, Stream
from distindex.patterns.turning.segmentation import NO_POINTS
from distindex.times.calendars import Clock


@dataclass(frozen=True)
class Replay:
    """For each event of a symbol: its new point, its matches counted by trend, and its two outcomes."""

    clock: Clock
    bars: int
    min_move: float | None
    points: np.ndarray
    counts: np.ndarray
    paper: np.ndarray
    tradable: np.ndarray
    notes: list[str]


def shares(prices: Prices) -> np.ndarray:
    """How many shares one share of the first bar has become at each bar."""
    held = np.ones(len(prices.times))
    for tick, ratio in prices.splits:
        held[np.searchsorted(prices.times, tick) :] *= ratio
    return held


def shuffled(prices: Prices, keep: int, rng: np.random.Generator) -> Prices:
    """The same prices with their returns in random order, after the first `keep` bars.

    The warm-up is kept so that both runs use one `min_move`. Prices that are not all positive have
    no returns, so their differences are shuffled.
    """
    held, keep = shares(prices), max(keep, 1)
    values = (prices.closes * held)[keep - 1 :]
    if len(values) < 2:
        return prices
    if values.min() > 0:
        later = values[0] * np.cumprod(rng.permutation(values[1:] / values[:-1]))
    else:
        later = values[0] + np.cumsum(rng.permutation(np.diff(values)))
    return replace(prices, closes=np.concatenate((prices.closes[:keep], later / held[keep:])))


def to_later_point(batch: Batch, horizon: int) -> np.ndarray:
    """The paper's outcome. An event's point is the second after those that are fixed."""
    outcomes, history, own = np.empty(len(batch.fixed), OUTCOME), batch.history.points, batch.queries[:, -1]
    target = batch.fixed + 1 + horizon
    later = history.take(target, mode="clip")
    outcomes["start"], outcomes["end"], outcomes["base"] = own["time"], later["time"], own["price"]
    outcomes["move"] = np.where(target < len(history), later["price"] - own["price"], np.nan)
    return outcomes


def to_later_bar(prices: Prices, bars: np.ndarray, hold: int) -> np.ndarray:
    """The tradable outcome of acting at each of `bars`, in the shares of that bar."""
    outcomes, held = np.empty(len(bars), OUTCOME), shares(prices)
    exits = np.minimum(bars + hold, len(held) - 1)
    outcomes["start"], outcomes["end"] = prices.times[bars], prices.times[exits]
    outcomes["base"] = prices.closes[bars]
    moves = prices.closes[exits] * (held[exits] / held[bars]) - prices.closes[bars]
    outcomes["move"] = np.where(bars + hold < len(held), moves, np.nan)
    return outcomes


def replay(prices: Prices, settings: Settings, hold: int, search: bool) -> tuple[Replay, list[Batch], Stream]:
    """Run a symbol's bars. Without `search`, the caller matches the batches and fills in the counts."""
    stream = Stream(settings, prices.splits)
    stream.retired = []
    batches = stream.advance(prices.times, prices.closes)
    points = np.concatenate([NO_POINTS, *(batch.queries[:, -1] for batch in batches)])
    counts = [batch.history.tally(batch.queries, batch.fixed) for batch in batches if search]
    history = stream.history
    done = Replay(
        prices.clock,
        len(prices.times),
        None if history is None else history.thresholds.min_move,
        points,
        np.concatenate([np.empty((0, 4), np.int64), *counts]),
        np.concatenate(
            [np.empty(0, OUTCOME), *(to_later_point(batch, settings.horizon) for batch in batches)]
        ),
        to_later_bar(prices, points["known_bar"], hold),
        notes_on(prices, stream),
    )
    return done, batches, stream
