"""Filters on where and when a window starts, and windows that are named by their time."""

import random
import shutil
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from typer.testing import CliRunner

import distindex
from distindex.cli.app import app
from distindex.index.shards import windows as window_shards
from distindex.index.shards.cache import CacheLimits, ShardCache
from distindex.search.windows import narrowed as narrow
from distindex.store.cache import Traffic
from distindex.store.objects import Store
from tests import naive
from tests.index import test_format_1 as released
from tests.index.conftest import write_parquet
from tests.index.test_windows import matches
from tests.where import naive as filters

BEGIN = datetime(2026, 1, 1)
SIGNALS = naive.walks(4, 150)
SITES = ["oslo", "oslo", "lund", None]


def time_of(sensor, point):
    return BEGIN + timedelta(minutes=100 * sensor + point)


READINGS = pa.table(
    {
        "sensor": np.repeat(np.arange(4), 150),
        "site": [site for site in SITES for _ in range(150)],
        "time": [time_of(sensor, point) for sensor in range(4) for point in range(150)],
        "value": SIGNALS.ravel(),
    }
)
OPTIONS = {"id": "sensor", "values": "value", "time": "time", "window": 16, "engine": "local"}
SCHEMA = pa.schema(
    {"sensor": pa.int64(), "site": pa.string(), "start": pa.int64(), "start_time": pa.timestamp("us")}
)


@pytest.fixture(scope="module")
def index(tmp_path_factory):
    folder = tmp_path_factory.mktemp("windows")
    with distindex.build(READINGS, folder, columns=["site"], shard_size=60, **OPTIONS) as built:
        yield built


def check_every_query(index, query, where, passing):
    """`passing` are the true matches that pass, best first."""
    assert matches(index.knn(query, 5, where=where)) == naive.excluding(passing, len(query) // 4, 5), where
    assert matches(index.knn(query, 40, where=where, exclusion=0)) == passing[:40], where
    for radius in (passing[len(passing) // 3][0] if passing else 1.0, 1e6):
        inside = [match for match in passing if match[0] <= radius * (1 + 1e-13)]
        assert matches(index.within(query, radius, where=where)) == inside, where
        bounded = index.count(query, radius, where=where)
        assert bounded.lower <= len(inside) <= bounded.upper, where
        assert index.count(query, radius, where=where, exact=True).lower == len(inside), where
    for method in ("tree", "codes", "exact"):
        found = index.histogram(query, np.linspace(0, 12, 7), where=where, method=method)
        counts = np.histogram([match[0] for match in passing], found.edges)[0]
        assert ((found.lower <= counts) & (counts <= found.upper)).all(), where
        assert found.total == len(passing), where


@pytest.mark.parametrize("length", [16, 9, 30])
def test_random_filters_match_a_brute_force(index, length):
    rng = random.Random(length)
    query = naive.walks(1, length, seed=3)[0]
    true = naive.window_matches(SIGNALS, query)
    rows = [
        {"sensor": sensor, "site": SITES[sensor], "start": start, "start_time": time_of(sensor, start)}
        for _, sensor, start in true
    ]
    values = {
        "sensor": [0, 1, 3],
        "site": ["oslo", "lund"],
        "start": [0, 53, 54, 100, 134, 135, 141],
        "start_time": [time_of(0, minute) for minute in range(0, 460, 20)],
    }
    for turn in range(8):
        condition = filters.random_condition(rng, values, 2)
        where = filters.as_expression(condition) if turn % 3 == 0 else filters.as_text(condition)
        passing = [
            match for match, row in zip(true, rows, strict=True) if filters.truth(condition, row, SCHEMA)
        ]
        check_every_query(index, query, where, passing)


def test_an_expression_may_mix_a_window_with_its_series(index):
    query = SIGNALS[0, :16]
    where = (pc.minute(pc.field("start_time")) < 5) | (pc.field("start") == pc.field("sensor") * 10)
    true = naive.window_matches(SIGNALS, query)
    passing = [one for one in true if time_of(*one[1:]).minute < 5 or one[2] == one[1] * 10]
    check_every_query(index, query, where, passing)


@pytest.mark.parametrize("length", [16, 30])
def test_shards_are_skipped_by_time_and_by_start(index, length):
    def searched(where):
        return index.within(SIGNALS[0, :length], 1e6, where=where).stats.shards_searched

    assert searched(None) >= 9
    assert searched("start_time < 2026-01-01T00:30") == 1
    assert searched("start_time < 2026-01-01") == searched("start > 150") == 0


@pytest.mark.parametrize("length", [20, 12])
def test_shards_of_the_release_state_no_range_and_answer_exactly(tmp_path, length):
    folder = shutil.copytree(released.FIXTURES / "index-windows", tmp_path / "index")
    query = naive.walks(1, length)[0]
    true = naive.window_matches(released.SERIES[:10], query)
    passing = [
        (distance, released.IDS[number], start)
        for distance, number, start in true
        if 5 <= start < 9 or (number == 3 and start > 15)
    ]
    where = "start_time >= 2026-01-01T00:05 and not start >= 9 or id = 003 and start > 15"
    with distindex.open(folder, engine="local") as index:
        check_every_query(index, query, where, passing)
        np.testing.assert_array_equal(index.get("003", start=released.TIMES[7]), released.SERIES[3, 7:27])


def test_a_window_is_named_by_its_time(index):
    time = time_of(2, 120)
    for start in (time, str(time), np.datetime64(time), pd.Timestamp(time), pa.scalar(time), 120, "120"):
        np.testing.assert_array_equal(index.get(2, start=start), SIGNALS[2, 120:136])
    np.testing.assert_array_equal(index.get([3, 2], start=time), [SIGNALS[3, 20:36], SIGNALS[2, 120:136]])
    shown = CliRunner().invoke(app, ["knn", index.uri, "--id", "2", "--start", str(time), "-k", "1"])
    assert (shown.exit_code, str(time) in shown.output) == (0, True)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (time_of(2, 5) + timedelta(seconds=1), "a point at exactly 2026-01-01 03:25:01"),
        (time_of(2, 140), "no window starts at 140"),
        (time_of(2, 5).replace(tzinfo=UTC), "have no zone"),
        ("soon", "'start_time' is of type timestamp"),
        (True, "whole number"),
    ],
)
def test_a_time_that_names_no_window_is_refused(index, start, message):
    with pytest.raises(distindex.InputError, match=message):
        index.get(2, start=start)


def test_a_time_picks_the_partition(tmp_path):
    for day in range(3):
        times = [BEGIN + timedelta(days=day, minutes=point) for point in range(150)]
        table = pa.table({"sensor": ["a"] * 150, "time": times, "value": SIGNALS[day]})
        write_parquet(f"{tmp_path}/lake/day={day:02}/0.parquet", table)
    with distindex.build(tmp_path / "lake", tmp_path / "index", **OPTIONS) as index:
        np.testing.assert_array_equal(index.get("a", start="2026-01-02 01:00"), SIGNALS[1, 60:76])
        np.testing.assert_array_equal(index.get("a", where="start_time >= 2026-01-03"), SIGNALS[2])
        with pytest.raises(distindex.UnknownIdError, match="passes the filter"):
            index.get("a", start="2026-01-02 01:00", where="day = 2")


def test_times_that_are_whole_numbers(tmp_path):
    table = pa.table({"sensor": [0] * 150, "time": 2**60 + 5 * np.arange(150), "value": SIGNALS[0]})
    with distindex.build(table, tmp_path, **OPTIONS) as index:
        found = index.knn(SIGNALS[0, :16], where=f"start_time = {2**60 + 15}")
        assert found.to_arrow()["start"].to_pylist() == [3]
        with pytest.raises(distindex.InputError, match="if that is a time") as caught:
            index.get(0, start=2**60 + 15)
        advised = str(caught.value).split("'")[-2]
        np.testing.assert_array_equal(index.get(0, start=advised), SIGNALS[0, 3:19])


def test_a_kept_column_called_start_keeps_its_name(tmp_path, caplog):
    table = READINGS.append_column("start", pc.multiply(READINGS["sensor"], 7))
    with distindex.build(table, tmp_path, columns=["start"], **OPTIONS) as index:

        def found(where):
            return {match[1:] for match in matches(index.within(SIGNALS[0, :16], 1e6, where=where))}

        assert found("start_data = 7") == {(1, start) for start in range(135)}
        assert found("window_start = 7") == {(sensor, 7) for sensor in range(4)}
        assert not caplog.text
        assert found("start = 7") == found("start_data = 7")
        assert "window_start" in caplog.text


def test_a_name_that_an_index_lacks_is_explained(index, tmp_path):
    with pytest.raises(distindex.InputError, match="starts is start_time"):
        index.knn(SIGNALS[0], where="time > 2026-01-01")
    whole = distindex.build(SIGNALS, tmp_path / "whole", engine="local")
    with whole, pytest.raises(distindex.InputError, match="whole series"):
        whole.knn(SIGNALS[0], where="start > 3")
    with distindex.build(SIGNALS, tmp_path / "untimed", window=16, engine="local") as untimed:
        with pytest.raises(distindex.InputError, match="without a time column"):
            untimed.knn(SIGNALS[0], where="start_time > 3")
        with pytest.raises(distindex.InputError, match="no times"):
            untimed.get(0, start=BEGIN)


@pytest.mark.parametrize("stride", [1, 3])
def test_runs_are_narrowed_to_the_starts_that_pass(index, monkeypatch, stride):
    monkeypatch.setattr(window_shards, "FILTER_POINTS", 7)
    rng = np.random.default_rng(stride)
    snapshot = index._session.snapshot
    cache = ShardCache(Store(index.uri), snapshot.settings, CacheLimits())
    for text in ("start in (0, 1, 40, 77) or start_time > 2026-01-01T04:00", "sensor != 1", "start < 0"):
        where = snapshot.scope(text).where
        for place in map(snapshot.place, range(len(snapshot.manifest.shards))):
            shard = window_shards.WindowShard(cache, place, Traffic())
            cuts = np.union1d(rng.integers(*place.span, 6), np.clip(shard.offsets, *place.span))
            runs = np.column_stack([cuts[:-1], cuts[1:]])[rng.random(len(cuts) - 1) < 0.7]
            starts = np.array([start for run in runs for start in range(*run, stride)], np.int64)
            narrowed = narrow(runs, shard.passing_edges(where), stride)
            expected = starts[shard.passing_windows(where, starts)].tolist()
            assert [start for run in narrowed for start in range(*run, stride)] == expected
            assert (narrowed[:, 0] < narrowed[:, 1]).all()


def test_filters_reach_workers_on_ray(index, ray_cluster):
    where = (pc.field("start_time") >= time_of(1, 30)) & pc.starts_with(pc.field("site"), "os")
    with distindex.open(index.uri, engine="ray") as remote:
        for query in (SIGNALS[2, :16], SIGNALS[2, :30]):
            assert matches(remote.knn(query, where=where)) == matches(index.knn(query, where=where)) != []
        np.testing.assert_array_equal(remote.get(2, start=time_of(2, 120)), SIGNALS[2, 120:136])
