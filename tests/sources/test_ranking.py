"""Topics, intervals, alerts, communities, consensus, views and plots."""

import math

import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from distindex import InputError, LimitError
from distindex.plots.figure import render
from tests.sources import naive
from tests.sources.synthetic import by_source, noisy, periods, rank, table

ERRORS = np.linspace(0.3, 1.5, 12)


def test_each_topic_is_ranked_as_if_alone():
    matrices = {"wind": noisy(ERRORS, 50), "rain": noisy(ERRORS[::-1][:9], 40, 1) * 1000}
    ranking = rank(pa.concat_tables(table(m, topic=name) for name, m in matrices.items()), topic="topic")
    assert ranking.topics == ["rain", "wind"]
    for name, matrix in matrices.items():
        alone, own = rank(table(matrix)), ranking.for_topic(name)
        assert own.to_arrow().drop("topic") == alone.to_arrow()
        assert own.top(3) == alone.top(3)
        assert_allclose(own.agreement, alone.agreement)
        for view in ("consensus", "communities"):
            whole = getattr(ranking, view)()
            assert whole.filter(whole["topic"].to_numpy() == name).drop("topic") == getattr(alone, view)()
    with pytest.raises(InputError, match="for_topic"):
        ranking.top(3)
    with pytest.raises(InputError, match="no topic 'snow'"):
        ranking.for_topic("snow")


@pytest.mark.parametrize(("block", "length"), [(1, 1), (7, 7), (None, 2)])
def test_intervals_equal_a_plain_bootstrap_over_blocks_of_keys(block, length):
    matrix = noisy(ERRORS, 25)
    found = rank(table(matrix)).intervals(resamples=61, block=block, seed=5)
    random, ranks = np.random.default_rng(5), []
    for _ in range(61):
        starts = random.integers(25, size=math.ceil(25 / length))
        keys = [(start + step) % 25 for start in starts for step in range(length)][:25]
        ranks.append((-naive.paper(matrix[:, keys], "column-max")).argsort().argsort())
    ranks, own = np.array(ranks) + 1, by_source(found, "rank")
    low, high = np.quantile(ranks, 0.05, 0, method="lower"), np.quantile(ranks, 0.95, 0, method="higher")
    assert np.abs(by_source(found, "rank_low") - np.minimum(low, own)).max() == 0
    assert np.abs(by_source(found, "rank_high") - np.maximum(high, own)).max() == 0


def test_intervals_are_seeded_and_narrow_with_more_keys():
    few, many = (
        rank(periods([noisy(ERRORS, keys, day) for day in range(2)]), time="time") for keys in (15, 1500)
    )
    found = [few.intervals(resamples=30, seed=seed) for seed in (0, 0, 1)] + [many.intervals(resamples=30)]
    assert found[0] == found[1] != found[2]
    widths = [np.mean(by_source(bounds, "rank_high") - by_source(bounds, "rank_low")) for bounds in found]
    assert widths[3] < 1 < 2 < widths[0]
    with pytest.raises(LimitError):
        few.intervals(resamples=10**7)


@pytest.mark.parametrize("time", [None, "hour"])
def test_intervals_hold_the_rank_when_a_citys_errors_persist(time, caplog):
    held = {1: [], None: []}
    for seed in range(3):
        matrix = np.repeat(noisy(ERRORS, 12, seed), 20, axis=1) + noisy(ERRORS / 10, 240, seed)
        city, hour = np.divmod(table(matrix)["key"].to_numpy(), 20)
        claims = table(matrix).append_column("city", [city]).append_column("hour", [hour])
        ranking = rank(claims, key=["city", "hour"], time=time, period=time and 10)
        for block, own in held.items():
            found = ranking.intervals(resamples=40, block=block)
            low, high = by_source(found, "rank_low"), by_source(found, "rank_high")
            own += [low[source] <= source + 1 <= high[source] for source in range(12)]
    assert np.mean(held[1]) < 0.6
    assert np.mean(held[None]) > 0.8
    assert found.schema.metadata[b"note"].decode() in caplog.text
    assert "do not cover errors that sources share" in caplog.text


def failing(start, stop, days=40):
    return periods(
        [noisy(ERRORS * (1 + 7 * (start <= day < stop) * np.eye(12)[3]), 40, day) for day in range(days)]
    )


def test_a_failing_source_alerts_once_and_its_recovery_alerts_nobody():
    (alert,) = rank(failing(15, 40), time="time").alerts().to_pylist()
    assert (alert["source"], alert["period"], alert["active"]) == (3, 16, True)
    assert 12 <= alert["since"] <= 15  # chance can add a little evidence just before
    assert alert["score"] < alert["score_before"]
    assert rank(failing(15, 22), time="time").alerts().select(["source", "active"]).to_pylist() == [
        {"source": 3, "active": False}
    ]


def test_steady_sources_and_one_bad_period_raise_no_alert():
    assert len(rank(failing(0, 0), time="time").alerts()) == 0
    once = rank(failing(15, 16), time="time")
    assert len(once.alerts()) == 0
    assert {"source": 3, "period": 15} in once.alerts(threshold=4).select(["source", "period"]).to_pylist()


@pytest.mark.parametrize("sizes", [(12,), (8, 4), (10, 2), (7, 5), (5, 4, 3)])
@pytest.mark.parametrize(("gaps", "noise"), [(0, 0.3), (0.5, 0.3), (0, 0.01)])
def test_camps_become_communities(sizes, gaps, noise):
    random = np.random.default_rng(0)
    camp = np.repeat(np.arange(len(sizes)), sizes)
    matrix = noisy([noise] * 12, 200) + 2 * random.normal(size=(3, 200))[camp]
    matrix[random.random(matrix.shape) < gaps] = np.nan
    found = rank(table(matrix)).communities()
    assert list(by_source(found, "community")) == list(camp + 1)
    assert list(by_source(found, "size")) == [sizes[c] for c in camp]
    assert found["copy_of"].null_count == 12


def test_copies_are_flagged_and_accurate_sources_are_not():
    matrix = noisy([0.1, 0.1, *ERRORS, 0, 0], 100)
    matrix[-2] = matrix[8]
    matrix[-1] = matrix[12] + np.random.default_rng(1).normal(0, 0.02, 100)
    found = rank(table(matrix), agreement="cosine").communities().drop_null()
    assert {frozenset((row["source"], row["copy_of"])) for row in found.to_pylist()} == {
        frozenset((8, 14)),
        frozenset((12, 15)),
    }


def test_consensus_equals_its_twin():
    matrix = noisy(ERRORS, 60)
    matrix[np.random.default_rng(0).random(matrix.shape) < 0.3] = np.nan
    ranking, median = rank(table(matrix)), np.nanmedian(matrix, axis=0)
    assert_allclose(ranking.consensus(method="median")["value"], median)
    assert_allclose(ranking.consensus(method="mean")["value"], np.nanmean(matrix, axis=0))
    squares, claimed = (matrix - median) ** 2, ~np.isnan(matrix)
    weights = (claimed.sum(axis=1) + 3) / (np.nansum(squares, axis=1) + 3 * np.nanmean(squares))
    expected = [
        naive.middle_half(values[has], weights[has]) for values, has in zip(matrix.T, claimed.T, strict=True)
    ]
    assert_allclose(ranking.consensus()["value"], expected, atol=1e-3)
    assert ranking.consensus()["sources"].to_pylist() == list(claimed.sum(axis=0))


def test_consensus_ignores_a_wild_value_even_among_three():
    matrix = noisy([0.1] * 3, 30)
    matrix[0, 4] = 1e18
    assert matrix[1:, 4].min() <= rank(table(matrix)).consensus()["value"][4].as_py() <= matrix[1:, 4].max()


def test_users_text_stays_text_in_views_and_plots():
    names = np.array(["<script>x</script>", r"$\bad{$", "_under", "\x1b[2J", *"abcdefgh"])
    claims = failing(6, 12, 12)
    claims = claims.set_column(0, "source", pa.array(names[claims["source"].to_numpy()]))
    ranking = rank(claims, time="time")
    assert repr(ranking).startswith("Ranking of 12 sources over 12 periods")
    assert "\x1b" not in repr(ranking)
    assert "<script>" not in ranking._repr_html_()
    assert "&lt;script&gt;" in ranking._repr_html_()
    assert list(ranking.to_pandas().source) == list(ranking.to_polars()["source"]) == ranking.top(12)
    figure = ranking.plot()
    legend = " ".join(text.get_text() for text in figure.axes[1].get_legend().get_texts())
    assert all(label in legend for label in ("_under", "<script>", "alert"))
    for drawn in (figure, ranking.plot("scores"), rank(claims, topic="time").plot()):
        assert render(drawn, "x.png").startswith(b"\x89PNG")
