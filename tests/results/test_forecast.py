"""Forecasts equal a slow twin's, are in the query's units, and never see the values that they forecast."""

import numpy as np
import pyarrow as pa
import pytest

from tests.naive import walks
from tests.results import naive
from tests.signals.lakes import ragged_readings, signals_of


@pytest.mark.parametrize("place", ["memory", "days"])
@pytest.mark.parametrize("seed", range(3))
def test_a_match_counts_until_its_signal_ends_or_has_a_gap(build, tmp_path, place, seed):
    table = ragged_readings(np.random.default_rng(seed))
    index = build(naive.stored(table, tmp_path / "lake", place), window=8, max_gap="2", shard_size=200)
    signals = signals_of(table)
    queries = 3 * walks(2, 8 + seed, seed) + 50
    holed = np.where(np.isin(np.arange(8 + seed), [2, 7]), np.nan, queries)
    for normalize in (True, False, "mean"):
        for asked, options in [(queries, {}), (queries, {"warp": 2}), (holed, {"missing": "ignore"})]:
            hits = index.knn(asked, 12, normalize=normalize, **options)
            found = hits.forecast(25)
            naive.assert_forecast(found, naive.forecast(hits, signals, asked, 25, normalize, max_gap=2))
    assert found.column_names == ["query", "step", "median", "low", "high", "matches"]
    assert naive.rows(found.select([0, 1])) == [(query, step) for query in (0, 1) for step in range(1, 26)]
    assert len(found["matches"].unique()) > 1


@pytest.mark.parametrize(("normalize", "gain", "level"), [(True, 7, -3), ("mean", 1, 100), (False, 1, 0)])
def test_a_cycle_is_continued_in_the_querys_units(build, normalize, gain, level):
    signal = np.tile(walks(1, 30)[0], 12)
    hits = build(signal, window=20).knn(gain * signal[5:25] + level, 5, normalize=normalize)
    found = hits.forecast(10)
    for name in ("median", "low", "high"):
        np.testing.assert_allclose(found[name], gain * signal[25:35] + level)


def test_a_constant_match_is_only_shifted_and_a_step_with_no_match_is_told(build, caplog):
    hits = build(np.array([0.1] * 7 + [1.1, 2.1]), window=7).knn(np.full(7, 5.0), 1)
    assert hits.forecast(3)["median"].to_pylist() == [pytest.approx(6), pytest.approx(7), None]
    assert "1 of the forecast's 3 rows are null" in caplog.text


def test_each_compared_channel_is_forecast(build):
    table, signals = naive.fleet(channels=("x", "y", "z"))
    queries = walks(4, 10).reshape(2, 2, 10)
    hits = build(table, window=10, channels=["x", "y", "z"]).knn(queries, 7, channels=["z", "x"])
    found = hits.forecast(4)
    assert found["channel"].to_pylist() == ["z", "x"] * 8
    naive.assert_forecast(found, naive.forecast(hits, signals, queries, 4, channels=(2, 0)))


@pytest.mark.parametrize("place", ["arrays", "days"])
def test_a_stored_query_is_never_forecast_from_its_own_future(build, tmp_path, place):
    table, signals = naive.fleet(200)
    if place == "arrays":
        table = np.stack([values[:, 0] for _, values in signals.values()])
    index = build(table if place == "arrays" else naive.stored(table, tmp_path / "lake", place), window=10)
    hits = index.similar(1, 1000, start=70 if place == "arrays" else "70.0", exclusion=0)
    rows = [{"start_time": row["start"]} | row for row in hits]
    query = signals[1][1][70:80, 0]

    def counts(name, times):
        return name != 1 or not np.isin(times, range(80, 95)).any()

    naive.assert_forecast(hits.forecast(15), naive.forecast(rows, signals, [query], 15, counts=counts))
    assert (naive.forecast(rows, signals, [query], 15)[:, 3] > hits.forecast(15)["matches"].to_numpy()).all()


@pytest.mark.parametrize("place", ["file", "days"])
@pytest.mark.parametrize("where", ["end_time <= 149", "end_time > 20 and not end_time >= 150 and id != 0"])
def test_a_backtest_gives_what_an_index_of_the_past_would(build, tmp_path, place, where):
    table, signals = naive.fleet()
    past = table.filter(table["time"].to_numpy() < 150)
    indexes = [build(naive.stored(one, tmp_path / str(len(one)), place), window=10) for one in (table, past)]
    whole, known = (index.knn(signals[1][1][140:150, 0], 30, where=where) for index in indexes)
    assert whole.distances[0] == 0  # the query itself
    assert whole.forecast(40) == known.forecast(40)


def test_each_branch_of_a_filter_has_its_own_latest_time(build):
    table, signals = naive.fleet(100)
    query = signals[0][1][40:50, 0]
    where = "id = 0 and end_time <= 49 or id = 1 and end_time in (30, 60) or id = 2 and start_time < 20"
    hits = build(table, window=10).knn(query, 500, where=where, exclusion=0)
    expected = naive.forecast(
        hits, signals, [query], 45, counts=lambda id, times: times[-1] <= (49, 60, 99)[id]
    )
    naive.assert_forecast(hits.forecast(45), expected)


def test_the_band_holds_four_in_five_of_exchangeable_outcomes(build):
    noise = np.random.default_rng(0).standard_normal(40_000)
    index = build(pa.table({"value": noise[:30_000]}), window=8, normalize=False)
    queries, truth = np.split(noise[30_000:].reshape(-1, 20), [8], axis=1)
    found = index.knn(queries, 9).forecast(12)
    inside = (found["low"].to_numpy() <= truth.ravel()) & (truth.ravel() <= found["high"].to_numpy())
    assert inside.mean() == pytest.approx(0.8, abs=0.02)
