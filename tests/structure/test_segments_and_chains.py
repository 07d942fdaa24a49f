"""`segments` and `chains` are STUMPY's `fluss` and `allc`, and follow from a brute-force profile."""

import json
import shutil

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import stumpy
from numpy.lib.stride_tricks import sliding_window_view

import distindex
from distindex.index.mining import structure
from distindex.search.matrix_profile import arcs
from tests import naive
from tests.index import test_format_1 as released
from tests.signals import lakes

COLUMNS = {"id": "id", "time": "time", "values": "value"}


def regimes(seed=0, points=300):
    """A sine, a faster one and a sawtooth, with noise."""
    steps = np.arange(points)
    shapes = [np.sin(steps * 2 * np.pi / 20), np.sin(steps * 2 * np.pi / 11), steps % 15 / 7]
    return np.concatenate(shapes) + 0.1 * np.random.default_rng(seed).standard_normal(3 * points)


def slow_profiles(values, length, normalize=True, stride=1, cuts=()):
    """The number of each window's nearest anywhere, before it and after it, or -1; and all distances."""
    windows = sliding_window_view(values, length, axis=0)[::stride]
    starts = np.arange(len(windows)) * stride
    is_whole = ~np.isnan(windows).reshape(len(windows), -1).any(axis=1)
    for cut in cuts:
        is_whole &= ~((starts < cut) & (cut < starts + length))
    matrix = np.full((len(windows), len(windows)), np.inf)
    for row in np.flatnonzero(is_whole):
        matrix[row, is_whole] = naive.distances(windows[is_whole], windows[row], normalize)
    ahead = starts - starts[:, None]
    zone = np.ceil(length / 4)
    sides = [
        np.where(allowed, matrix, np.inf) for allowed in (abs(ahead) > zone, ahead < -zone, ahead > zone)
    ]
    return *(np.where(np.isfinite(side.min(axis=1)), side.argmin(axis=1), -1) for side in sides), matrix


def check(index, name, values, length, starts_of=lambda found: found["start"].to_pylist(), **options):
    nearest, left, right, matrix = slow_profiles(values, length, **options)
    stride = options.get("stride", 1)
    # STUMPY takes seconds to fit the expected crossings, so only the test on real data compares those.
    expected = np.maximum(arcs._expected_crossings(len(nearest)), 1e-10)
    shares, places = stumpy.fluss(nearest, -(-5 * length // stride), 3, excl_factor=1, custom_iac=expected)
    found = index.segments(name, 3, length=length)
    assert starts_of(found) == (places * stride).tolist()
    np.testing.assert_allclose(found["crossings"], shares[places], rtol=1e-12)
    chain = stumpy.allc(left, right)[1]
    found = index.chains(name, length=length)
    assert starts_of(found) == (chain * stride).tolist()
    assert found["distance"][0].as_py() is None
    np.testing.assert_allclose(found["distance"][1:], matrix[chain[1:], chain[:-1]], rtol=1e-9)


@pytest.mark.parametrize(
    ("length", "options"),
    [(18, {}), (9, {"normalize": False}), (21, {"stride": 4}), (20, {"stride": 25})],
)
def test_they_follow_from_the_slow_profile(build, monkeypatch, length, options):
    monkeypatch.setattr(structure, "PART_WINDOWS", 250)
    signals = np.array([regimes(0), regimes(1)])
    signals[1, 400:403] = np.nan
    check(build(signals, window=16, shard_size=500, **options), 1, signals[1], length, **options)


def test_channels_count_together(build):
    values = np.array([regimes(0), regimes(1)[::-1]])
    check(build(values[None], channels=True, window="any"), 0, values.T, 16)


def test_partitions_gaps_appends_and_deletes_on_both_engines(tmp_path, engine):
    values = regimes()
    times = np.arange(900) + 50 * (np.arange(900) >= 410)
    table = pa.table({"id": np.repeat([0, 1], 900), "time": np.tile(times, 2), "value": np.tile(values, 2)})
    days = table["time"].to_numpy() // 200
    for day in range(4):
        lakes.write_day(tmp_path / "lake", day, table.filter(days == day))
    options = {"window": 16, "max_gap": 5, "engine": engine, **COLUMNS}
    with distindex.build(tmp_path / "lake", tmp_path / "index", **options) as index:
        index.append(table.filter(days == 4).append_column("day", pa.repeat(4, (days == 4).sum())))
        index.delete("id = 0")
        check(
            index, 1, values, 20, lambda found: times.searchsorted(found["start_time"]).tolist(), cuts=[410]
        )
        for row in index.chains(1).to_pylist():  # `start` counts from its partition, as in every result
            window = index.get(1, where=[("day", "=", row["day"])], start=row["start"])
            np.testing.assert_array_equal(window, values[times.searchsorted(row["start_time"]) :][:16])


def test_a_released_index_has_chains(tmp_path):
    with distindex.open(
        shutil.copytree(released.FIXTURES / "index-windows", tmp_path / "i"), engine="local"
    ) as index:
        _, left, right, _ = slow_profiles(released.SERIES[3].astype(float), 8)
        times = index.chains("003", length=8)["start_time"].to_pylist()
        assert times == [released.TIMES[start] for start in stumpy.allc(left, right)[1]]


def test_a_real_signal_gives_what_stumpy_does(build, shared_data):
    path = shared_data / "signals" / "electricity_victoria.parquet"
    demand = pd.read_parquet(path)["demand"].to_numpy(np.float64)[:2000]
    index = build(demand[None], window="any")
    nearest, left, right, _ = slow_profiles(demand, 30)
    shares, places = stumpy.fluss(nearest, 30, 4)
    found = index.segments(0, 4, length=30)
    assert found["start"].to_pylist() == places.tolist()
    np.testing.assert_allclose(found["crossings"], shares[places], rtol=1e-9)
    assert index.chains(0, length=30)["start"].to_pylist() == stumpy.allc(left, right)[1].tolist()


def test_the_commands_find_planted_changes(build, cli):
    frame = pd.DataFrame(
        {"id": "a", "time": pd.date_range("2026", periods=900, freq="h"), "value": regimes()}
    )
    index = build(frame, window="any", **COLUMNS)
    shown = cli("segments", index.uri, "a", "-k", 3, "--length", "20h", "--format", "json").stdout
    np.testing.assert_allclose(sorted(row["start"] for row in json.loads(shown)), [300, 600], atol=25)
    shown = cli("chains", index.uri, "a", "--length", 20, "--format", "json").stdout
    assert [row["start"] for row in json.loads(shown)] == index.chains("a", length=20)["start"].to_pylist()


def test_what_cannot_be_found_is_said(build, caplog):
    index = build(np.array([np.sin(np.arange(900) * np.pi / 10), naive.walks(1, 900)[0]]), window="any")
    assert index.segments(1, 1, length=20).column_names == ["start", "start_time", "crossings"]
    assert not caplog.text
    assert not len(index.segments(1, 3, length=100))
    assert "has 0 changes and not 2: changes must be 500 points" in caplog.text
    assert not len(index.chains(1, length=890))
    assert "has no chain" in caplog.text
    assert index.chains(0) == index.chains(0, length=20)
    assert "the length is 20, the likeliest period" in caplog.text
    for call, message in [
        (lambda: index.chains(1), "has no period; give length"),
        (lambda: index.chains(1, length=901), "only 900 points"),
        (lambda: index.segments(1, 0, length=20), "k must be"),
        (lambda: index.segments(7, 2, length=20), "no series has the id 7"),
        (lambda: build(naive.walks(2, 30)).chains(0), "only to an index of windows"),
    ]:
        with pytest.raises(distindex.DistindexError, match=message):
            call()
