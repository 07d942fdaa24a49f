"""A source gains nothing by when it speaks, or by which keys it covers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import spearmanr

from tests.sources.synthetic import by_source, noisy, periods, rank, table

ERRORS = np.geomspace(0.3, 2.5, 8)
SEEDS = range(5)


def days_of(errors, seed, keys=150):
    """Claims by period, source and key, from errors by period and source; NaN for silence."""
    return np.array([noisy(own, keys, [seed, day]) for day, own in enumerate(errors)])


def ranks_over_time(days):
    return by_source(rank(periods(days), time="time"), "rank")


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("factor", [2, 10, 1000])
def test_covering_only_small_keys_earns_nothing(seed, factor):
    matrix = noisy([1, 1, 1, 1, 1.5, 0.6], 400, seed) * np.repeat([1, factor], 200)
    matrix[4, 200:] = matrix[5, :200] = np.nan
    order = rank(table(matrix)).top(6)
    assert (order[0], order[-1]) == (5, 4)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_crowd_is_ranked_rightly_when_each_keeps_to_keys_of_one_size(seed):
    random = np.random.default_rng(seed)
    errors, sizes = np.geomspace(0.5, 2, 20), np.geomspace(1, 20, 1000)
    matrix = noisy(errors, 1000, seed) * sizes
    homes = random.permutation(np.linspace(0, 1000, 20))
    matrix[np.abs(np.arange(1000) - homes[:, None]) > 200] = np.nan
    assert spearmanr(by_source(rank(table(matrix)), "rank"), errors)[0] > 0.9


def test_one_gap_hardly_moves_the_papers_scores():
    matrix = noisy(np.geomspace(0.001, 3, 10), 200)
    whole = by_source(rank(table(matrix), robust=False))
    matrix[4, 0] = np.nan
    assert_allclose(by_source(rank(table(matrix), robust=False)), whole, atol=1e-3)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("easy", [(3,), (11,), (1, 4, 7, 10)])
@pytest.mark.parametrize(("error", "place"), [(0.2, 1), (1.0, 5), (3.5, 9)])
def test_speaking_only_in_easy_periods_earns_nothing(seed, easy, error, place):
    """One source that is far off lifts the cohesion of all the others."""
    errors = np.tile([*ERRORS, np.nan, np.nan], (12, 1))
    errors[easy, 8:] = error, 12
    assert abs(ranks_over_time(days_of(errors, seed))[8] - place) <= (place == 5)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_visitor_does_not_pass_steady_sources_because_a_good_one_failed_that_day(seed):
    errors = np.tile([*ERRORS, np.nan], (12, 1))
    errors[3, [1, 8]] = 12, 3.5
    assert ranks_over_time(days_of(errors, seed))[8] == 9


def test_sources_that_met_no_other_do_not_lead_for_their_easy_period():
    errors = np.tile([*ERRORS, *[np.nan] * 4], (8, 1))
    errors[3] = [*[np.nan] * 8, 1, 1.2, 1.4, 12]
    assert ranks_over_time(days_of(errors, 0))[0] == 1


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("source", [2, 5])
def test_falling_silent_earns_nothing(seed, source):
    errors = np.tile([*ERRORS, 12], (16, 1))
    errors[6:, 8] = 2.8  # so the level falls after the source has left
    speaking = ranks_over_time(days_of(errors, seed))[source]
    errors[6:, source] = np.nan
    assert speaking <= ranks_over_time(days_of(errors, seed))[source] <= speaking + 1


@pytest.mark.parametrize("seed", SEEDS)
def test_silence_keeps_no_lucky_lead_and_forgives_no_failure(seed):
    errors = np.tile(ERRORS, (20, 1))
    errors[7:10, 6] = 0.01
    errors[8:10, 1] = 5
    errors[10:, [1, 6]] = np.nan
    days = days_of(errors, seed)
    on_leaving, at_last = ranks_over_time(days[:10]), ranks_over_time(days)
    assert on_leaving[6] <= 4 < at_last[6]
    assert at_last[1] >= on_leaving[1] >= 7


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("changing", [False, True])
def test_steady_sources_rank_alike_with_and_without_time(seed, changing):
    random = np.random.default_rng(seed)
    errors = np.tile(random.permutation(np.geomspace(0.3, 3, 20)), (20, 1))
    if changing:
        first, day = random.integers(-6, 16, 20), np.arange(20)[:, None]
        errors[(day < first) | (day >= first + random.integers(8, 16, 20))] = np.nan
    days = days_of(errors * random.uniform(1, 3, (20, 1)), seed, 100)
    untimed = by_source(rank(periods(days), key=["time", "key"]), "rank")
    assert spearmanr(ranks_over_time(days), untimed)[0] > 0.93
