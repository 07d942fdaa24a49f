"""Filters on the time at which a window ends, at any length, across gaps, partitions and appends."""

import shutil

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pytest

import distindex
from distindex.index.shards import windows as window_shards
from tests import naive
from tests.index import test_format_1 as released
from tests.index.test_windows import matches
from tests.signals import lakes
from tests.signals.test_across import SPAN, cut_at_random, random_options
from tests.where.test_windows import OPTIONS, READINGS, SIGNALS, check_every_query, time_of

COLUMNS = {"id": "id", "time": "time", "values": "value"}


def check_end_times(index, signals, options, rng):
    window = 9 if options["window"] == "any" else options["window"]
    one, other = sorted(rng.integers(SPAN, size=2).tolist())
    filters = [
        (f"end_time <= {other}", lambda start, end: end <= other),
        (f"end_time > {one}", lambda start, end: end > one),
        (f"start_time < {other} and not end_time < {other}", lambda start, end: start < other <= end),
        (pc.field("end_time") - pc.field("start_time") > 20, lambda start, end: end - start > 20),
    ]
    for length in (window, 4, window + 1, 55):
        query = rng.standard_normal(length).cumsum()
        true = lakes.true_matches(signals, query, **options)
        for where, keeps in filters:
            passing = [one for one in true if keeps(one[3], signals[one[1]][0][one[2] + length - 1])]
            lakes.assert_matches(index.within(query, 1e9, where=where), passing)
            lakes.assert_matches(index.knn(query, 5, exclusion=0, where=where), passing[:5])
            bounded = index.count(query, 1e9, where=where)
            assert bounded.lower <= len(passing) <= bounded.upper


@pytest.mark.parametrize("seed", range(8))
def test_partitions_and_gaps_change_no_end_time(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(window_shards, "FILTER_POINTS", 64)
    rng = np.random.default_rng(seed)
    options = random_options(rng) | {"duplicates": "error"}
    table = lakes.ragged_readings(rng)
    cut_at_random(rng, table, tmp_path / "lake", hive=seed % 2 == 0)
    with distindex.build(tmp_path / "lake", tmp_path / "i", engine="local", **COLUMNS, **options) as index:
        check_end_times(index, lakes.signals_of(table, **options), options, rng)


@pytest.mark.parametrize("window", [12, "any"])
def test_windows_end_in_what_was_appended(tmp_path, engine, window):
    rng = np.random.default_rng(1)
    table = lakes.ragged_readings(rng)
    times = table["time"].to_numpy()
    options = {"window": window}
    with distindex.build(table.filter(times < 150), tmp_path, engine=engine, **COLUMNS, **options) as index:
        index.count(np.arange(55.0), 1e9, where="end_time > 100")  # what this caches must not serve later
        for first, stop in [(150, 155), (155, 200), (200, SPAN)]:
            index.append(table.filter((first <= times) & (times < stop)))
        index.delete("id = 1")
        signals = lakes.signals_of(table.filter(pc.field("id") != 1))
        check_end_times(index, signals, options, rng)
        ends = [
            own[at + 54]
            for _, name, at, _ in lakes.true_matches(signals, np.arange(55.0))
            for own in signals[name][:1]
        ]
        found = index.count(np.arange(55.0), 1e9, where="end_time > 100", exact=True)
        assert found.lower == np.count_nonzero(np.array(ends) > 100)


@pytest.mark.parametrize("length", [16, 30])
def test_every_call_takes_it(tmp_path, length):
    query = naive.walks(1, length, seed=3)[0]
    now = time_of(1, 70)
    where = [("end_time", "<", now)]
    true = naive.window_matches(SIGNALS, query)
    passing = [one for one in true if time_of(one[1], one[2] + length - 1) < now]
    windows = sorted(one[1:] for one in passing)
    with distindex.build(READINGS, tmp_path / "index", shard_size=60, **OPTIONS) as index:
        check_every_query(index, query, where, passing)
        similar = index.similar(3, 500, start=0, length=length, exclusion=0, where=where)
        assert sorted(one[1:] for one in matches(similar)) == windows
        warped = index.within(query, 1e6, where=where, warp=2)
        assert sorted(one[1:] for one in matches(warped)) == windows
        np.save(tmp_path / "queries.npy", query[None])
        batch = {"k": 500, "where": where, "exclusion": 0, "engine": "local"}
        distindex.batch_knn(index.uri, tmp_path / "queries.npy", tmp_path / "batch", **batch)
        assert sorted(pd.read_parquet(tmp_path / "batch")[["id", "start"]].itertuples(index=False)) == windows
        joined = index.self_join(length=length, where=where, among=where).to_arrow().to_pydict()
        assert sorted(zip(joined["id"], joined["start"], strict=True)) == windows
        assert set(zip(joined["other_id"], joined["other_start"], strict=True)) <= set(windows)
        np.testing.assert_array_equal(index.get(1, where=where), SIGNALS[1])
        with pytest.raises(distindex.UnknownIdError, match="passes the filter"):
            index.get(2, where=where)
        with pytest.raises(distindex.InputError, match="end_time"):
            index.delete(where)


@pytest.mark.parametrize(("max_gap", "late_shards"), [(None, 10), (2, 2)])
def test_shards_are_skipped_where_no_window_can_end_in_time(tmp_path, caplog, max_gap, late_shards):
    for day in range(10):
        lakes.write_day(tmp_path / "lake", day)
    options = {"window": 6, "shard_size": 72, "max_gap": max_gap, **COLUMNS}
    with distindex.build(tmp_path / "lake", tmp_path / "index", engine="local", **options) as index:
        searched = [
            index.within(np.arange(9.0), 1e9, where=where).stats.shards_searched
            for where in (None, "end_time < 48", "end_time >= 220", "end_time >= 240")
        ]
        assert searched == [10, 2, late_shards, 0]
        assert not len(index.knn(np.arange(6.0), where="end_time < 5").to_arrow())
        assert "matches no window of 6 points" in caplog.text


def test_a_long_local_day_does_not_hide_a_window(tmp_path):
    days = pd.date_range("2026-10-20", periods=12, tz="Europe/Oslo")
    frame = pd.DataFrame({"id": 0, "time": days, "value": SIGNALS[0, :12]})
    options = {"window": 4, "shard_size": 1, "max_gap": "1d", **COLUMNS}
    with distindex.build(frame, tmp_path, engine="local", **options) as index:
        for start, end in enumerate(days[3:]):
            where = [("end_time", "=", end)]
            assert index.knn(np.arange(4.0), where=where).to_arrow()["start"].to_pylist() == [start]


@pytest.mark.parametrize("length", [20, 12])
def test_an_index_of_the_first_release_has_end_times(tmp_path, length):
    folder = shutil.copytree(released.FIXTURES / "index-windows", tmp_path / "index")
    query = naive.walks(1, length)[0]
    true = naive.window_matches(released.SERIES[:10], query)
    passing = [(distance, released.IDS[n], start) for distance, n, start in true if start + length - 1 <= 23]
    with distindex.open(folder, engine="local") as index:
        check_every_query(index, query, [("end_time", "<=", released.TIMES[23])], passing)


@pytest.mark.parametrize("name", ["end_time", "EndTime"])
@pytest.mark.parametrize("role", ["kept", "id"])
def test_a_column_called_end_time_keeps_its_name(tmp_path, name, role):
    table = READINGS.append_column(name, pa.array(READINGS["sensor"].to_numpy() * 7))
    options = OPTIONS | ({"columns": [name]} if role == "kept" else {"id": name})
    with distindex.build(table, tmp_path, **options) as index:

        def starts(where):
            return sorted(match[2] for match in matches(index.within(SIGNALS[0, :16], 1e6, where=where)))

        assert starts("end_time = 7") == starts("end_time_data = 7") == list(range(135))
        assert starts([("window_end_time", "=", time_of(0, 20))]) == [5]
