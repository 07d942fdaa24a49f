"""`suggest_length` finds planted and known periods, and none in noise."""

import json
from datetime import timedelta

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import distindex
from distindex.search.periods import mean_squared_differences
from tests import naive
from tests.signals import lakes

STEPS = np.arange(2000)
NOISE = np.random.default_rng(0).standard_normal(2000)


def wave(period):
    return np.sin(2 * np.pi * STEPS / period)


@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_differences_are_those_of_a_loop(scale):
    values = np.where(NOISE[:200] > 1, np.nan, naive.walks(1, 200)[0])
    known = np.flatnonzero(~np.isnan(values))
    rest = values - np.polyval(np.polyfit(known, values[known], 1), np.arange(200))
    rest /= np.nanstd(rest)
    slow = [np.nanmean((rest[lag:] - rest[: 200 - lag]) ** 2) for lag in range(51)]
    np.testing.assert_allclose(mean_squared_differences(values * scale, 50), slow, atol=1e-10)


@pytest.mark.parametrize(
    ("values", "lengths"),
    [
        (wave(50), [50]),
        (1e9 + wave(50) + 0.3 * NOISE + STEPS, [50]),
        (wave(50) + 0.3 * NOISE + 1000 * (NOISE > 2.5), [50]),
        (np.where(NOISE > 0.5, np.nan, wave(50)), [50]),
        ((STEPS % 200 == 0) + 0.01 * NOISE, [200]),
        (wave(24) + wave(168), [168, 24]),
        (NOISE, []),
        (NOISE.cumsum(), []),
        (0.1 * STEPS, []),
        (np.ones(2000), []),
        (np.full(2000, np.nan), []),
        (wave(50)[:7], []),
    ],
)
def test_planted_periods_are_found_and_no_others(build, caplog, values, lengths):
    index = build(np.array([values, NOISE[: len(values)]]), window="any")
    assert index.suggest_length(0)["length"].to_pylist() == pytest.approx(lengths, abs=1)
    assert ("no period was found in 0" in caplog.text) == (not lengths)


def test_a_fleet_votes(tmp_path, engine, cli):
    values = np.concatenate([wave(period) + 0.2 * NOISE for period in (24, 70, 24, 24, 70, 130)])
    times = np.datetime64("2026-01-01", "s") + np.tile(STEPS, 6) * 3600
    table = pa.table({"id": np.arange(6).repeat(2000), "time": times, "value": values})
    for day in range(4):
        lakes.write_day(tmp_path / "lake", day, table.filter(np.tile(STEPS, 6) // 500 == day))
    with distindex.build(tmp_path / "lake", tmp_path / "index", window=8, engine=engine) as index:
        index.delete("id = 5")
        found = index.suggest_length().to_pydict()
        assert (found["length"], found["signals"]) == ([24, 70], [3, 2])
        assert found["span"][0] == timedelta(days=1)
    shown = cli("suggest-length", tmp_path / "index", 1, "--format", "json").stdout
    assert [row["length"] for row in json.loads(shown)] == [70]


def test_bad_input_is_named(build):
    with pytest.raises(distindex.InputError, match="only to an index of windows"):
        build(naive.walks(2, 30)).suggest_length()
    with pytest.raises(distindex.InputError, match="give id as well"):
        build(naive.walks(2, 30), window=8).suggest_length(id_where="id = 1")


def test_demand_repeats_daily_and_weekly(build, shared_data):
    path = shared_data / "signals" / "electricity_victoria.parquet"
    index = build(path, channels=["demand", "temperature"], window="any")
    assert index.suggest_length().to_pandas()["span"].tolist() == [pd.Timedelta("1D"), pd.Timedelta("7D")]
