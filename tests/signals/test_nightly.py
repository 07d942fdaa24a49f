"""What a night's changes to a lake cost, and what the user is told."""

import shutil
from datetime import timedelta

import numpy as np
import pyarrow as pa
import pytest

import distindex
from distindex.index.format.catalog import Catalog
from distindex.index.ingest import options, planning
from distindex.store.objects import Store
from tests.maintenance.faults import as_format_1
from tests.signals.lakes import assert_matches, day_of, signals_of, true_matches, write, write_day
from tests.signals.metering import metered_source

#: A day of three sensors fills a shard.
DAILY = {"window": 24, "shard_size": 72}


@pytest.fixture
def lake(tmp_path):
    return tmp_path / "lake"


def assert_holds(index, days, **options):
    signals = signals_of(pa.concat_tables(days), **options)
    for length in (24, 60):
        query = np.sin(np.arange(length))
        assert_matches(index.within(query, 1e9), true_matches(signals, query, **options))


def refreshed(index):
    """How many shards a refresh builds, and the days that it reads."""
    with metered_source() as meter:
        built = index.refresh().built
    return built, sorted(int(path.removeprefix("day=").split("/")[0].split(".")[0]) for path in meter.paths)


@pytest.mark.parametrize("hive", [True, False])
def test_a_new_day_rebuilds_only_the_day_before(build, lake, hive):
    for day in range(10):
        write_day(lake, day, hive=hive)
    index = build(lake, **DAILY)
    for day in range(10, 14):
        write_day(lake, day, hive=hive)
        assert refreshed(index) == (2, [day - 1, day])
    assert_holds(index, map(day_of, range(14)))
    assert (index.info()["series"], index.info()["across"]) == (3, ["day"] * hive)


def test_small_days_share_shards_but_the_last_is_kept_apart(build, lake):
    for day in range(30):
        write_day(lake, day)
    index = build(lake, window=24, shard_size=1000)
    write_day(lake, 30)
    assert refreshed(index) == (2, [29, 30])
    for day in range(31, 45):
        write_day(lake, day)
        index.refresh()
    assert index.info()["shards"] <= 8
    assert_holds(index, map(day_of, range(45)))


@pytest.mark.parametrize(("stride", "built"), [(1, 0), (6, 0), (5, 5)])
def test_dropping_the_oldest_day_rebuilds_nothing_unless_the_stride_moves(build, lake, stride, built):
    for day in range(6):
        write_day(lake, day)
    index = build(lake, window=24, stride=stride, shard_size=20 if stride > 1 else 72)
    shutil.rmtree(lake / "day=0")
    assert index.refresh().built == built
    assert_holds(index, map(day_of, range(1, 6)), stride=stride)


def test_sensors_that_appear_skip_days_and_vanish(build, lake):
    present = [(0, 1), (0, 1, 2), (0, 2), (0, 2), (0, 2, 3), (0, 3), (0, 1, 3)]
    days = [day_of(day, sensors) for day, sensors in enumerate(present)]
    for day in range(6):
        write_day(lake, day, days[day])
    index = build(lake, window=24, shard_size=72)
    write_day(lake, 6, days[6])
    assert refreshed(index) == (3, [1, 2, 5, 6])  # sensor 1 was last seen on day 1, which runs into day 2
    assert_holds(index, days)


@pytest.mark.parametrize("window", [24, "any"])
def test_a_late_day_goes_between_two_that_share_a_bundle(build, lake, window):
    for day in (0, 1, 3, 4):
        write_day(lake, day)
    index = build(lake, window=window)
    write_day(lake, 2)
    index.refresh()
    assert_holds(index, map(day_of, range(5)))


def test_a_sensor_that_sends_only_nulls_does_not_make_each_night_read_them_all(build, lake):
    def day_with_a_dead_sensor(day):
        table = day_of(day)
        dead = (table["id"].to_numpy() == 1) & (day > 0)
        return table.set_column(2, "value", pa.array(table["value"].to_numpy(), mask=dead))

    for day in range(8):
        write_day(lake, day, day_with_a_dead_sensor(day))
    index = build(lake, fill="previous", **DAILY)
    write_day(lake, 8, day_with_a_dead_sensor(8))
    assert refreshed(index)[1] == [0, 5, 6, 7, 8]
    assert_holds(index, map(day_with_a_dead_sensor, range(9)), fill="previous")


def test_rows_that_one_refresh_skipped_do_not_stop_the_next(build, lake):
    write_day(lake, 0)
    index = build(lake, **DAILY)
    timeless = pa.table({"id": [0], "time": pa.array([None], pa.int64()), "value": [1.0]})
    write_day(lake, 1, pa.concat_tables([day_of(1), timeless]))
    with pytest.raises(distindex.InputError, match=r"row 72 of day=1/part.parquet \(id 0\) has no time"):
        index.refresh()
    index.refresh(on_bad="skip")
    write_day(lake, 2)
    index.refresh()
    assert index.skipped == 1
    assert_holds(index, map(day_of, range(3)))


@pytest.mark.parametrize("name", ["parts.arrow", "signal.npy"])
def test_a_damaged_bundle_is_repaired_alone(build, lake, tmp_path, name):
    for day in range(5):
        write_day(lake, day)
    index = build(lake, **DAILY)
    bundle = Catalog(Store(index.uri)).latest().bundles[2]
    Store(index.uri).write(bundle.key(name), b"spoilt")
    with pytest.raises(distindex.CorruptError, match=name):
        index.verify()
    assert index.repair().repaired == 1
    assert index.verify(since=1).shards == 1
    index.vacuum(retain=timedelta(0), grace=timedelta(0), dry_run=False)
    assert_holds(index, map(day_of, range(5)))


def as_the_release_built(build, lake, monkeypatch):
    """Each partition by itself, in format 1."""
    with monkeypatch.context() as patched:
        patched.setattr(options, "_resolve_across", lambda *_: None)
        index = build(lake, window=10, shard_size=72)
    as_format_1(index.uri)
    index = distindex.open(index.uri, engine="local")
    assert index.info()["format"] == 1
    return index


def test_an_index_from_the_release_goes_on_as_built_and_says_so_once(build, lake, monkeypatch, caplog):
    for day in range(3):
        write_day(lake, day)
    index = as_the_release_built(build, lake, monkeypatch)
    assert refreshed(index)[0] == refreshed(index)[0] == 0
    write_day(lake, 3)
    assert refreshed(index)[0] == 1
    write_day(lake, 4)
    with distindex.open(index.uri, engine="local") as next_night:
        assert refreshed(next_night)[0] == 1
    index.reload()
    assert len(index) == 5 * 3 * 15
    assert caplog.text.count("rebuild(across='auto')") == 1
    index.rebuild(across="auto")
    assert len(index) == 3 * (5 * 24 - 9)


def test_it_says_nothing_where_partitions_do_not_cut_time(build, lake, monkeypatch, caplog):
    for site in "ab":
        write(lake / f"site={site}" / "0.parquet", day_of(0))
    as_the_release_built(build, lake, monkeypatch).refresh()
    assert "release" not in caplog.text


def test_a_size_that_would_surprise_is_told_with_a_stride_that_helps(build, monkeypatch, caplog):
    monkeypatch.setattr(planning, "SURPRISING_BYTES", 1e6)
    table = day_of(0, points=7000)
    size = build(table, window=100).info()["bytes"]
    assert "in about 2 MB; stride=8 would take about 1 MB" in caplog.text
    assert 1.5e6 < size < 3e6
    caplog.clear()
    assert build(table, window=100, stride=8).info()["bytes"] < size / 3
    build(table, window="any")
    assert not caplog.text
