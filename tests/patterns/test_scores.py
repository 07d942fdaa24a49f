import numpy as np
import pyarrow as pa
import pytest
from scipy.stats import binomtest

from benchmarks.pattern_coverage import covered, pooled_rate, scores_of_walks, spread, width
from distindex import patterns
from distindex.patterns.backtesting import shuffle_returns
from distindex.patterns.matching import DOWN, NOTREND, UP
from distindex.patterns.prices import Prices
from distindex.patterns.scores import OUTCOME, independent_outcomes, score
from distindex.times.calendars import Clock
from tests.patterns import naive
from tests.patterns.streams import table, walk


def outcomes(starts, ends, moves):
    made = np.zeros(len(moves), OUTCOME)
    made["start"], made["end"], made["base"], made["move"] = starts, ends, 100.0, moves
    return made


def test_the_tradable_score_finds_no_skill_in_random_walks_where_the_papers_finds_plenty():
    summaries = [
        patterns.backtest(table(walk(30_000, seed, 5000)), engine="local").summary for seed in range(20)
    ]
    assert min(summary.paper.hit_rate for summary in summaries) > 0.7
    assert min(summary.shuffled_paper.hit_rate for summary in summaries) > 0.7
    assert np.mean([summary.tradable.hit_rate for summary in summaries]) == pytest.approx(0.5, abs=0.01)
    assert sum(summary.tradable.low < 0.5 < summary.tradable.high for summary in summaries) >= 17


def test_the_tradable_score_finds_a_planted_pattern_and_loses_it_when_returns_are_shuffled():
    # Two shapes that end in the same peak, between stretches of random walk: after rising peaks the price
    # goes on up, and after a head and shoulders it falls. Only the match can tell which is coming.
    rng = np.random.default_rng(0)
    shapes = {"up": [0, 14, 4, 22, 12, 30, 20, 60, 50], "down": [0, 20, 10, 34, 4, 16, -24, -14, -50]}
    planted = rng.choice(list(shapes), 160)
    steps = []
    for name in planted:
        steps += [rng.normal(0, 1, 76), np.repeat(np.diff(shapes[name]) / 3, 3) + rng.normal(0, 0.2, 24)]
    prices = table(5000 + np.concatenate(steps).cumsum())
    result = patterns.backtest(prices, min_move=5, horizon=2, hold=6, engine="local")
    rows = result.to_pandas()
    at_the_peak = rows[(rows.point_time % 100 == 90) & rows.prediction.isin(shapes)]
    assert len(at_the_peak) > 40
    assert (at_the_peak.prediction == planted[at_the_peak.time // 100]).mean() > 0.9
    assert result.summary.tradable.low > 0.55
    assert result.summary.tradable.mean_bps > 0
    assert result.summary.shuffled_tradable.low < 0.5 < result.summary.shuffled_tradable.high


def test_the_outcomes_and_scores_are_those_of_the_twins_events():
    closes = walk(4000)
    result = patterns.backtest(table(closes), min_move=2, horizon=3, hold=7, engine="local")
    points, events = naive.segment(closes, 2)
    rows = result.to_pandas()
    later_point = [points[f + 4].price - q[-1].price if f + 4 < len(points) else np.nan for f, q in events]
    later_bar = [closes[t + 7] - closes[t] if t + 7 < len(closes) else np.nan for t in rows.time]
    np.testing.assert_array_equal(rows.point_move, later_point)
    np.testing.assert_array_equal(rows.price_move, later_bar)
    for moves, got in [(rows.point_move, result.summary.paper), (rows.price_move, result.summary.tradable)]:
        gains = (rows.prediction.map({"up": 1, "down": -1}) * moves).dropna()
        assert (got.hit_rate, got.predictions) == ((gains > 0).mean(), len(gains))
    assert result.summary.searches_saved == 4000 - len(events)


def test_without_overlap_the_interval_is_wilsons_and_unchanged_prices_are_left_out():
    moves = np.array([1.0] * 30 + [-1.0] * 20 + [0.0, np.nan, 1.0])
    starts = 10 * np.arange(len(moves))
    got = score(np.array([UP] * 52 + [NOTREND]), outcomes(starts, starts + 5, moves))
    assert (got.low, got.high) == pytest.approx(binomtest(30, 50).proportion_ci(method="wilson"))
    assert (got.hit_rate, got.predictions, got.mean_bps) == (0.6, 50, pytest.approx(1e4 * 10 / 51 / 100))


def test_the_interval_covers_the_truth_when_outcomes_overlap_heavily():
    covered = naively = 0
    for seed in range(300):
        closes, starts = walk(4050, seed), np.arange(0, 4000, 2)
        got = score(np.full(2000, DOWN), outcomes(starts, starts + 50, closes[starts + 50] - closes[starts]))
        covered += got.low < 0.5 < got.high
        naively += abs(got.hit_rate - 0.5) < 1.96 * 0.5 / np.sqrt(2000)
    assert 0.92 < covered / 300 < 0.99
    assert naively / 300 < 0.5


@pytest.mark.parametrize("bars", [1000, 2000, 4000])
def test_both_intervals_cover_the_truth_on_short_walks_and_are_about_as_wide_as_scores_vary(bars):
    paper, tradable = scores_of_walks(bars, 300)
    for scores, truth in ((paper, pooled_rate(paper)), (tradable, 0.5)):
        assert covered(scores, truth) >= 0.93
        assert width(scores) < 1.2 * spread(scores)


def test_outcomes_that_all_overlap_count_as_one():
    assert independent_outcomes(np.array([1.0, 0, 1, 1]), np.arange(4), np.full(4, 9)) == 1


def test_copies_of_a_symbol_add_no_certainty():
    closes = walk(20_000)
    copies = pa.concat_tables(table(closes, symbol=[name] * len(closes)) for name in "abcd")
    one, four = (
        patterns.backtest(prices, engine="local").summary.tradable for prices in (table(closes), copies)
    )
    assert four.predictions == 4 * one.predictions
    assert four.independent == pytest.approx(one.independent, rel=0.02)


def test_shuffling_keeps_the_warm_up_the_returns_and_the_splits():
    adjusted = walk(1000)
    held = np.where(np.arange(1000) < 600, 1, 2)
    prices = Prices(None, Clock("count"), np.arange(1000), adjusted / held, {}, [(600, 2.0)])
    mixed = shuffle_returns(prices, 200, np.random.default_rng(0)).closes * held
    np.testing.assert_array_equal(mixed[:200], adjusted[:200])
    np.testing.assert_allclose(np.sort(mixed[1:] / mixed[:-1]), np.sort(adjusted[1:] / adjusted[:-1]))
    assert not np.allclose(mixed, adjusted)


@pytest.mark.parametrize("closes", [[1.0], np.ones(1000), walk(3000, start=0)])
def test_one_bar_flat_and_negative_prices_can_be_backtested(closes):
    result = patterns.backtest(table(closes), engine="local")
    assert result.summary.to_arrow()["mean_bps"].null_count == 4
    assert (len(result) > 0) == (len(set(closes)) > 1)
