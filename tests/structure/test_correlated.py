"""`correlated` gives what a pivot, a shift and Pearson's formula give."""

import json
import math
import shutil
from fractions import Fraction

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import distindex
from distindex.index import correlation
from tests import naive
from tests.conftest import REPO
from tests.signals import lakes
from tests.signals.test_across import SPAN, cut_at_random

COLUMNS = {"id": "id", "time": "time", "values": "value"}
STRENGTH = {"positive": lambda value: value, "negative": lambda value: -value, "both": abs}


def pearson(x, y):
    """NaN if either is constant. It uses fractions, so it is right at any magnitude."""
    x, y = ([Fraction(value) for value in one] for one in (x, y))
    xy, xx, yy = (
        len(x) * sum(map(Fraction.__mul__, a, b)) - sum(a) * sum(b) for a, b in [(x, y), (x, x), (y, y)]
    )
    return math.sqrt(xy * xy / (xx * yy)) * (1 if xy > 0 else -1) if xx and yy else math.nan


def in_float64(x, y):
    return np.corrcoef(x, y)[0, 1] if np.ptp(x) and np.ptp(y) else math.nan


def twin(wide, name, span=slice(None), lag=0, sign="positive", on="values", formula=in_float64):
    """(id, correlation, lag, points), strongest first. `span` has labels of the times of `wide`."""

    def compared(column):
        values = column.loc[span].to_numpy(np.float64)
        with np.errstate(all="ignore"):
            return {"values": values, "changes": np.diff(values), "returns": values[1:] / values[:-1] - 1}[on]

    x = compared(wide[name])
    rows = []
    for other in wide.columns.drop(name):
        best = None
        for shift in sorted(range(-lag, lag + 1), key=lambda one: (abs(one), -one)):
            y = compared(wide[other].shift(-shift))
            both = np.isfinite(x) & np.isfinite(y)
            found = formula(x[both], y[both]) if both.sum() >= max(3, np.isfinite(x).sum() / 2) else math.nan
            if STRENGTH[sign](found) > (STRENGTH[sign](best[1]) + 1e-12 if best else -math.inf):
                best = (other, found, shift, int(both.sum()))
        rows += [best] if best else []
    return sorted(rows, key=lambda row: (-STRENGTH[sign](row[1]), row[0]))


def assert_rows(found, expected):
    found = found.to_pydict()
    assert list(zip(found["id"], found["lag"], found["points"], strict=True)) == [
        (name, lag, points) for name, _, lag, points in expected
    ]
    np.testing.assert_allclose(found["correlation"], [row[1] for row in expected], rtol=0, atol=1e-11)


def pivoted(table):
    frame = table if isinstance(table, pd.DataFrame) else table.to_pandas()
    return frame.pivot(index="time", columns="id", values="value")


def check_at_random(index, table, rng, turns=8):
    frame = table.to_pandas()
    compared = 0
    for turn in range(turns):
        name = int(rng.choice(frame["id"].unique()))
        times = np.sort(frame.loc[frame["id"] == name, "time"].to_numpy())
        options = {"lag": int(rng.choice([0, 1, 7, 60])), "sign": str(rng.choice(list(STRENGTH)))}
        options["on"] = str(rng.choice(["values", "changes", "returns"]))
        first, length = (int(rng.integers(len(times) - 100)), 100) if turn % 2 else (0, len(times))
        asked = {"start": float(times[first]), "length": length} if turn % 2 else {}
        where, passing = [
            (None, frame),
            ("id != 2", frame.query("id != 2")),
            ("end_time < 200", frame.query("time < 200")),
        ][turn % 3]
        wide = pivoted(pd.concat([passing[passing["id"] != name], frame[frame["id"] == name]]))
        expected = twin(wide, name, slice(times[first], times[first + length - 1]), **options)
        assert_rows(index.correlated(name, 3, where=where, **asked, **options), expected[:3])
        compared += len(expected)
    assert compared > turns


@pytest.mark.parametrize("seed", range(6))
def test_ragged_signals_in_any_partitions_match_the_twin(build, tmp_path, monkeypatch, seed):
    monkeypatch.setattr(correlation, "_BLOCK_VALUES", 1)
    monkeypatch.setattr(correlation, "_LONG_ROWS", 2)
    rng = np.random.default_rng(seed)
    table = lakes.ragged_readings(rng, sensors=6)
    cut_at_random(rng, table, tmp_path / "lake", hive=seed % 2 == 0)
    options = {"window": [12, "any"][seed // 3], "shard_size": [40, 300, 5000][seed % 3]}
    check_at_random(build(tmp_path / "lake", **COLUMNS, **options), table, rng)


def test_appends_and_deletes_count_on_both_engines(tmp_path, engine):
    rng = np.random.default_rng(7)
    table = lakes.ragged_readings(rng, sensors=6)
    times = table["time"].to_numpy()
    with distindex.build(table.filter(times < 120), tmp_path, window=12, engine=engine, **COLUMNS) as index:
        check_at_random(index, table.filter(times < 120), rng, turns=1)
        for first, stop in [(120, 125), (125, SPAN)]:
            index.append(table.filter((first <= times) & (times < stop)))
        index.delete("id = 4")
        check_at_random(index, table.filter(table["id"].to_numpy() != 4), rng)


def readings(signals, times):
    frames = [pd.DataFrame({"id": name, "time": times[name], "value": signals[name]}) for name in signals]
    return pd.concat(frames, ignore_index=True)


@pytest.mark.parametrize("kind", ["datetime", "float"])
def test_jittered_times_and_dropouts_keep_their_lag(build, kind):
    rng = np.random.default_rng(0)
    walk = naive.walks(1, 400)[0]
    steps = {
        name: np.delete(np.arange(300), np.arange(at, at + 9))
        for name, at in [("a", 40), ("late", 90), ("early", 200)]
    }
    shifts = {"a": 0, "late": 4, "early": -2}
    signals = {name: walk[50 + steps[name] - shifts[name]] + 0.1 * rng.random(291) for name in steps}
    seconds = {name: 60 * (own + rng.uniform(-0.15, 0.15, 291)) for name, own in steps.items()}
    times = (
        seconds if kind == "float" else {name: pd.to_datetime(own, unit="s") for name, own in seconds.items()}
    )
    found = build(readings(signals, times), window="any", **COLUMNS).correlated("a", lag=6, on="changes")
    assert_rows(found, twin(pivoted(readings(signals, steps)), "a", lag=6, on="changes"))
    assert {row["id"]: row["lag"] for row in found.to_pylist()} == {"late": 4, "early": -2}


def test_other_steps_give_their_nearest_reading(build, caplog):
    rng = np.random.default_rng(0)
    times = {
        "a": np.arange(0, 1000, 10),
        "fine": np.arange(1, 1000, 2),
        "odd": np.arange(3, 1000, 13),
        "coarse": np.arange(0, 1000, 50),
    }
    frame = readings({name: rng.random(len(own)) for name, own in times.items()}, times)
    wide = pd.DataFrame(index=times["a"])
    for name, own in frame.groupby("id"):
        for tick in wide.index:
            near = own[own["time"].between(tick - 5, tick + 4)]
            wide.loc[tick, name] = (
                near["value"][(near["time"] - tick).abs().idxmin()] if len(near) else np.nan
            )
    index = build(frame, window="any", **COLUMNS)
    assert_rows(index.correlated("a"), twin(wide, "a"))
    assert "'coarse' has fewer than 50 points in common" in caplog.text
    points = index.correlated("a", overlap=0.2).to_pandas().set_index("id")["points"]
    assert points["coarse"] == 20


@pytest.mark.parametrize("max_gap", [None, "1d"])
def test_a_weekend_closes_up_unless_max_gap_forbids(build, max_gap):
    days = pd.bdate_range("2026-01-05", periods=60)
    frame = readings(dict(zip("abc", 100 + naive.walks(3, 60), strict=True)), dict.fromkeys("abc", days))
    wide = pivoted(frame) if max_gap is None else pivoted(frame).asfreq("D")
    index = build(frame, window="any", max_gap=max_gap, **COLUMNS)
    for lag in (0, 1, 7):
        assert_rows(index.correlated("a", lag=lag, on="returns"), twin(wide, "a", lag=lag, on="returns"))


@pytest.mark.parametrize("window", [None, "any"])
def test_any_magnitude_is_exact(build, window):
    base = naive.walks(8, 40)
    spiked = base[5].copy()
    spiked[0] = 1e15  # which most lags leave out
    stepped = np.where(np.arange(40) < 2, 0.0, 0.1)  # constant at some lags
    series = np.array(
        [base[0], 1e12 + base[1], 1e30 * base[2], 1e-300 * base[3], 1e-160 * base[4], spiked, stepped]
    )
    index = build(series, window=window)
    for name in range(len(series)):
        expected = twin(pd.DataFrame(series.T), name, lag=3, sign="both", formula=pearson)
        assert_rows(index.correlated(name, lag=3, sign="both"), expected)


def test_whole_series_and_signals_without_times(tmp_path, engine):
    series = (30 * naive.walks(40, 50)).astype(np.int16)
    series[9] = series[30] = series[4]
    wide = pd.DataFrame(series.T)
    with distindex.build(series, tmp_path / "whole", shard_size=16, engine=engine) as index:
        index.delete("id = 5")
        assert index.correlated(4, 1)["id"].to_pylist() == [9]  # ties go by id
        expected = twin(wide.drop(columns=[5, 9, 30]), 4, lag=2, on="changes")
        assert_rows(index.correlated(4, 7, lag=2, on="changes", where="id not in (9, 30)"), expected[:7])
    with distindex.build(series, tmp_path / "signals", window=8, shard_size=500, engine=engine) as index:
        assert_rows(index.correlated(3, 99, start=2, length=30, lag=5), twin(wide, 3, slice(2, 31), lag=5))
        assert_rows(index.correlated(3, 99, start=20), twin(wide, 3, slice(20, 27)))


def test_one_channel_is_compared(build):
    x, y = naive.walks(2, 90)
    frame = pd.DataFrame({"id": np.repeat([0, 1, 2], 30), "time": np.tile(np.arange(30), 3), "x": x, "y": y})
    for window in (None, "any"):
        index = build(frame, id="id", time="time", channels=["x", "y"], window=window)
        assert_rows(index.correlated(0, channel="Y"), twin(pivoted(frame.assign(value=y)), 0))
        with pytest.raises(distindex.InputError, match="give channel: one of 'x', 'y'"):
            index.correlated(0)
        with pytest.raises(distindex.InputError, match="no channel 'z'"):
            index.correlated(0, channel="z")


@pytest.fixture
def fleet(build, tmp_path):
    """Four days of readings. Sensor 3 is stuck, and sensor 4 has only the last day."""
    for day in range(4):
        table = lakes.day_of(day, (0, 1, 2, 3, 4) if day == 3 else (0, 1, 2, 3))
        values = np.where(table["id"].to_numpy() == 3, 0.1, table["value"])
        lakes.write_day(tmp_path / "lake", day, table.set_column(2, "value", pa.array(values)))
    return build(tmp_path / "lake", window="any", shard_size=96, **COLUMNS)


def test_no_signal_is_dropped_without_a_word(fleet, caplog):
    def said(**options):
        caplog.clear()
        fleet.correlated(0, **options)
        return caplog.text

    assert "3 has constant values there; 4 has fewer than 48 points in common" in said()
    assert "there; 1 other has no reading there" in said(start=2.0, length=12)
    assert "up to 1 other has no reading there" in said(start=2.0, length=12, where="id != 3")
    assert "no other series passes the filter" in said(where="id = 0")
    assert not said(where="id < 3")
    assert fleet.correlated(0, where="id = 9").schema == fleet.correlated(0).schema


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        (3, {}, "the values of 3 are constant there"),
        (0, {"start": 2.0, "length": 3, "on": "changes"}, "needs 3 points, and the changes of 0 have 2"),
        (0, {"lag": -1}, "lag must be a whole number of at least 0"),
        (0, {"lag": 10**6}, "lag is 1,000,000, and the limit"),
        (0, {"sign": "up"}, "sign must be one of"),
        (0, {"on": "levels"}, "on must be one of"),
        (0, {"overlap": 2}, "overlap must be a number from 0 to 1"),
        (0, {"k": 0}, "k must be"),
        (0, {"channel": "x"}, "has no channels"),
        (0, {"length": 5}, "give start as well"),
        ([0, 1], {}, "takes one id"),
        (9, {}, "no series has the id 9"),
    ],
)
def test_bad_input_is_named(fleet, name, options, message):
    with pytest.raises(distindex.DistindexError, match=message):
        fleet.correlated(name, **options)


def test_signals_that_share_an_id_are_told_apart(build, tmp_path):
    for number, site in enumerate(["lund", "oslo"]):
        for day in range(2):
            lakes.write(
                tmp_path / f"lake/site={site}/day={day}/0.parquet", lakes.day_of(day, (0, 1), seed=number)
            )
    index = build(tmp_path / "lake", window="any", **COLUMNS)
    with pytest.raises(distindex.AmbiguousIdError, match="id_where="):
        index.correlated(0)
    found = index.correlated(0, id_where="site = oslo")
    assert found.column_names == ["id", "correlation", "lag", "points", "site"]
    for row in found.to_pylist():
        pair = index.get(0, where="site = oslo"), index.get(row["id"], where=[("site", "=", row["site"])])
        assert row["correlation"] == pytest.approx(in_float64(*pair), abs=1e-12)
    assert len(found) == 3


@pytest.mark.parametrize("folder", ["format1/index-windows", "format1/index-list", "format2/index-across"])
def test_released_indexes_answer(tmp_path, folder):
    with distindex.open(
        shutil.copytree(REPO / "tests/fixtures" / folder, tmp_path / "i"), engine="local"
    ) as index:
        names = index.signals()["id"].to_pylist()
        wide = pd.DataFrame(dict(zip(names, index.get(names), strict=True)))
        assert_rows(index.correlated(names[1], 3, lag=2), twin(wide, names[1], lag=2)[:3])


def test_the_command_takes_spans(build, cli):
    times = dict.fromkeys("abc", pd.date_range("2026-03-01", periods=96, freq="h"))
    frame = readings(dict(zip("abc", naive.walks(3, 96), strict=True)), times)
    flags = ["--start", "2026-03-02", "--length", "1d", "--lag", "3h", "--sign", "both", "--on", "changes"]
    shown = cli("correlated", build(frame, window="any", **COLUMNS).uri, "a", *flags, "--format", "json")
    expected = twin(pivoted(frame), "a", slice("2026-03-02", "2026-03-02"), 3, "both", "changes")
    assert_rows(pa.Table.from_pylist(json.loads(shown.stdout)), expected)


def test_returns_of_stocks_are_those_of_pandas(build, shared_data):
    path = shared_data / "prices" / "sp500_daily_close.parquet"
    closes = pd.read_parquet(path).pivot(index="date", columns="symbol", values="close").astype(float)
    returns = (closes / closes.shift() - 1).loc[:, closes.count() > 700]
    index = build(path, window="any")
    found = index.correlated("XOM", 5, on="returns").to_pandas().set_index("id")["correlation"]
    true = returns.corrwith(returns["XOM"]).drop("XOM").nlargest(5)
    assert found.index.tolist() == true.index.tolist()
    assert found.index[0] == "CVX"
    np.testing.assert_allclose(found, true, rtol=0, atol=1e-12)


def test_tweets_are_paired_by_time(build, shared_data):
    frame = pd.read_parquet(shared_data / "signals" / "nab_labelled.parquet", columns=list(COLUMNS.values()))
    index = build(frame, window="any", duplicates="mean", **COLUMNS)
    wide = pivoted(frame[frame["id"].str.startswith("Twitter")])
    name = "Twitter_volume_FB"
    expected = twin(wide, name, slice(None, wide[name].last_valid_index()), lag=12)
    assert_rows(index.correlated(name, lag=12), expected)
