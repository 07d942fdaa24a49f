"""Matching every symbol's events against the history of all, on relative amplitudes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distindex.errors import InputError
from distindex.patterns.matching.history import History
from distindex.patterns.matching.runs import Queries, RunIndex, describe
from distindex.patterns.reading.prices import Prices
from distindex.patterns.settings import Settings
from distindex.patterns.stream import Batch

_NEVER = np.iinfo(np.int64).max


class Runs(NamedTuple):
    """Runs with the tick at which each became `known`, and that at which its trend was `settled`."""

    codes: np.ndarray
    sizes: np.ndarray
    trends: np.ndarray
    known: np.ndarray
    settled: np.ndarray


class Pool(NamedTuple):
    """The runs of all symbols, in the order in which they became known."""

    runs: RunIndex
    trends: np.ndarray
    known: np.ndarray
    settled: np.ndarray


def require_positive(prices: Prices) -> None:
    """Relative amplitudes mean nothing at or below zero."""
    if len(prices.closes) and prices.closes.min() <= 0:
        row = int(np.argmax(prices.closes <= 0))
        raise InputError(
            f"matching across symbols needs prices above zero, but {prices.symbol or 'the price'} is "
            f"{prices.closes[row]:g} at {prices.clock.value(prices.times[row])}"
        )


def runs_of(history: History) -> Runs:
    """The runs that ended in this history. Those it inherited at a split were given by the one before."""
    settings, points = history.settings, history.points
    first = max(0, history.inherited - settings.length + 1)
    shapes = describe(points[first:], settings, relative=True)
    runs = first + np.arange(len(shapes.codes))
    ends = runs + settings.length - 1
    later = ends + settings.horizon
    settled = np.where(later < len(points), points["known_time"].take(later, mode="clip"), _NEVER)
    return Runs(
        shapes.codes, shapes.sizes, history.trends(runs, len(points)), points["known_time"][ends], settled
    )


def queries_of(batch: Batch) -> Queries:
    """A batch's searches, whose `limits` the pool will set.

    Weighting relative heights by the query's last price scales each match to that price, so the
    thresholds keep their units. Only what was known before the event's time is seen, since bars of
    equal time have no order.
    """
    settings, thresholds, own = batch.history.settings, batch.history.thresholds, batch.queries[:, -1]
    return Queries(
        *describe(batch.queries, settings, thresholds.tie_tolerance, relative=True),
        settings.amplitude_weight * own["price"],
        np.full(len(own), thresholds.max_distance),
        np.zeros(len(own), np.int64),
        own["known_time"] - 1,
    )


def pooled(runs: Sequence[Runs], settings: Settings) -> Pool:
    """Index the runs of all symbols together."""
    index = RunIndex(settings)
    if not runs:
        return Pool(index, np.empty(0, np.int8), np.empty(0, np.int64), np.empty(0, np.int64))
    every = Runs(*map(np.concatenate, zip(*runs, strict=True)))
    order = np.argsort(every.known, kind="stable")
    index.add(every.codes[order], every.sizes[order])
    return Pool(index, every.trends[order], every.known[order], every.settled[order])


def tally(pool: Pool, searches: Sequence[Queries]) -> np.ndarray:
    """One symbol's matches counted by trend."""
    counts = [np.empty((0, 4), np.int64)]
    for queries in searches:
        limits = np.searchsorted(pool.known, queries.nows, side="right")
        counts.append(pool.runs.tally(queries._replace(limits=limits), pool.trends, pool.settled))
    return np.concatenate(counts)
