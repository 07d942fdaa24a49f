"""What the paper compared its method with: other similarities, and searching at fixed intervals."""

from functools import partial

import numba
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from distindex.patterns import Settings, Summary
from distindex.patterns.backtesting import (
    paper_outcomes,
    shuffle_generator,
    shuffle_returns,
    tradable_outcomes,
)
from distindex.patterns.matching import encode_runs, predict
from distindex.patterns.prices import open_prices
from distindex.patterns.scores import score
from distindex.patterns.stream import EventBatch, PriceStream

SETTINGS, HOLD = Settings(), 30


@numba.njit
def _scan(codes, features, trends, query_codes, masks, query_features, known, limit, euclidean):
    counts = np.zeros((len(masks), 4), np.int64)
    for q in range(len(masks)):
        for run in range(known[q]):
            if (codes[run] ^ query_codes[q]) & masks[q] == 0:
                total = 0.0
                for j in range(features.shape[1]):
                    gap = features[run, j] - query_features[q, j]
                    total += gap * gap if euclidean else abs(gap)
                total /= features.shape[1]
                if (np.sqrt(total) if euclidean else total) < limit:
                    counts[q, trends[run]] += 1
    return counts


def _tally(batch, permutation, measure):
    """Every rival asks that runs begin with the same kind of point, and uses the same `max_distance`.

    The Euclidean distance is the root mean square gap between two runs' prices, less their means.
    """
    history, length = batch.history, SETTINGS.length
    runs = encode_runs(history.points, SETTINGS)
    queries = encode_runs(batch.queries, SETTINGS, history.thresholds.tie_tolerance)
    features = [runs.sizes, queries.sizes]
    if measure == "euclidean":
        prices = (sliding_window_view(history.points["price"], length), batch.queries["price"])
        features = [own - own.mean(axis=1, keepdims=True) for own in prices]
    return _scan(
        runs.codes,
        features[0],
        history.trends(np.arange(len(runs.codes)), len(history.points)),
        queries.codes,
        queries.masks if permutation else queries.masks & 1,
        features[1],
        batch.fixed - length + 1 - SETTINGS.horizon,
        history.thresholds.max_distance if measure else np.inf,
        measure == "euclidean",
    )


def _at_events(prices, permutation, measure):
    for batch in PriceStream(SETTINGS).advance(prices.times, prices.closes):
        counts, bars = _tally(batch, permutation, measure), batch.queries["known_bar"][:, -1]
        yield counts, paper_outcomes(batch, SETTINGS.horizon), tradable_outcomes(prices, bars, HOLD)


def _at_intervals(prices, every):
    """Search with the latest points, whether or not the last of them caused a pruning."""
    stream, length = PriceStream(SETTINGS), SETTINGS.length
    queries, fixed, known, last = [], [], [], []
    for history, steps in stream.steps(prices.times, prices.closes):
        found = steps.points["known_bar"][-len(steps.fixed) :]
        for bar, count, first, second in zip(found, steps.fixed, steps.first, steps.second, strict=True):
            if count >= length:
                waiting = steps.points[[first, second] if second >= 0 else [first]]
                queries.append([*history.points[count - length + len(waiting) : count], *waiting])
                fixed.append(count), known.append(bar), last.append(count + len(waiting) - 1)
    queries, fixed, last = np.array(queries, history.points.dtype), np.array(fixed), np.array(last)
    bars = np.arange(known[0], len(prices.times), every)
    latest = np.searchsorted(known, bars, side="right") - 1
    # paper_outcomes takes the query's last point to be the second after the fixed ones.
    paper = paper_outcomes(EventBatch(history, queries, last - 1, None), SETTINGS.horizon)
    yield history.count_trends(queries, fixed)[latest], paper[latest], tradable_outcomes(prices, bars, HOLD)


def _summary(table, searches) -> Summary:
    parts = open_prices(table)
    actual, control = [part.load() for part in parts], []
    for prices in actual:
        stream = PriceStream(SETTINGS)
        stream.advance(prices.times, prices.closes, events=False)
        control.append(shuffle_returns(prices, stream.warmup_bars, shuffle_generator(0, prices.symbol)))
    scores, events = [], []
    for group in (actual, control):
        done = [columns for prices in group for columns in searches(prices)]
        counts, *outcomes = map(np.concatenate, zip(*done, strict=True))
        scores += [score(predict(counts, SETTINGS.margin), own) for own in outcomes]
        events.append(len(counts))
    return Summary(*scores, len(table), events[0])


def similarities(table) -> dict[str, Summary]:
    rivals = {
        "permutation and amplitude": (True, "amplitude"),
        "permutation only": (True, None),
        "amplitude only": (False, "amplitude"),
        "permutation and Euclidean": (True, "euclidean"),
        "Euclidean only": (False, "euclidean"),
    }
    return {
        name: _summary(table, partial(_at_events, permutation=p, measure=m))
        for name, (p, m) in rivals.items()
    }


def fixed_intervals(table) -> dict[str, Summary]:
    names = {1: "at every bar", 10: "every 10 bars", 30: "every 30 bars"}
    return {name: _summary(table, partial(_at_intervals, every=every)) for every, name in names.items()}
