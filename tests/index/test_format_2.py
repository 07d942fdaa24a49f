"""Indexes that format 2's first release wrote still open, whole. Never regenerate these fixtures."""

import os
import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake

import distindex
from tests import naive
from tests.conftest import REPO
from tests.index.conftest import write_parquet
from tests.index.test_format_1 import FIXTURES as FORMAT_1
from tests.index.test_format_1 import IDS, LIST, LONG, SERIES, TIMES
from tests.index.test_windows import matches
from tests.maintenance.lake import NOW

FIXTURES = REPO / "tests" / "fixtures" / "format2"
TINY = (np.arange(3300 * 4).reshape(3300, 4) ** 3 % 1009 % 101).astype(np.int8)
TINY_IDS = np.arange(3300) * 1009 % 3301
FAR_APART = SERIES + 1e6 * (np.arange(90) % 2)[:, None]
EARLY = np.arange(160) % 40 < 25
CLOCK = {"date": [time.date() for time in TIMES], "time": [time.time() for time in TIMES]}
#: Four signals in four partitions of ten minutes.
PERIODS = [LONG[:160].filter(np.arange(160) % 40 // 10 == period) for period in range(4)]


def changed(uri):
    index = distindex.build(LIST[:60], uri, warp=True, shard_size=30, leaf_size=10)
    index.append(LIST[60:], key="once")
    index.delete("lot = 0")


def continued(uri):
    index = distindex.build(LONG[:160].filter(EARLY), uri, values="value", time="time", window=20)
    index.append(LONG[:160].filter(~EARLY))
    index.delete("id = '001'")


def across(uri):
    """The source is the folder `readings`."""
    lake = Path(uri).with_name("readings")
    for period, readings in enumerate(PERIODS[:3]):
        write_parquet(lake / f"period={period}/part.parquet", readings)
    (lake / "period=0/torn.parquet").write_bytes(b"PAR1")
    index = distindex.build(lake, uri, window="15min", on_bad="skip")
    index.delete("id = '001'")
    index.compact(share=0)
    index.vacuum(**NOW)


def from_delta(uri):
    """The source is the folder `delta`."""
    table = Path(uri).with_name("delta")
    write_deltalake(table, LIST[:60], partition_by="lot")
    distindex.build(table, uri, shard_size=20).delete("id = '004'")


def mixed(uri):
    index = distindex.open(shutil.copytree(FORMAT_1 / "index-list", uri))
    index.append(LIST[:1].set_column(0, "id", pa.array(["new"])))
    index.delete("id = '000'")


def erased(uri):
    distindex.open(shutil.copytree(FORMAT_1 / "index-list", uri)).erase("id = '000'")


def from_columns(uri):
    distindex.build(pa.table(CLOCK | dict(zip("abc", SERIES, strict=False))), uri, layout="columns")


#: How each was written.
RECIPES = {
    "changed": changed,
    "continued": continued,
    "across": across,
    "delta": from_delta,
    "mixed": mixed,
    "erased": erased,
    "columns": from_columns,
    "windows": lambda uri: distindex.build(LIST[:6], uri, window=20, stride=2, shard_size=40, warp=True),
    "channels": lambda uri: distindex.build(SERIES.reshape(30, 3, 40), uri, channels=True, warp=True),
    "signals": lambda uri: distindex.build(SERIES[:12].reshape(4, 3, 40), uri, channels=True, window="any"),
    "levels": lambda uri: distindex.build(FAR_APART, uri, normalize=False),
    "ids": lambda uri: distindex.build(
        pa.table({"id": TINY_IDS, "values": list(TINY)}), uri, shard_size=1100
    ),
}


@pytest.fixture
def opened(tmp_path):
    def run(name):
        index = distindex.open(shutil.copytree(FIXTURES / f"index-{name}", tmp_path / name), engine="local")
        assert (index.verify().ok, index.info()["format"]) == (True, 2)
        return index

    return run


def test_appended_and_deleted_series(opened):
    index, queries, live = opened("changed"), naive.walks(5, 40), np.flatnonzero(np.arange(90) % 3)
    assert index.append(LIST[60:], key="once").added == 0
    assert [(one.operation, one.series) for one in index.history()] == [
        ("build", 60),
        ("append", 90),
        ("delete", 60),
    ]
    for _ in range(2):
        naive.assert_knn(index.knn(queries), SERIES[live], queries, 10, ids=[IDS[n] for n in live])
        assert index.knn(SERIES[live], 1, warp=4).ids == [IDS[n] for n in live]
        index.compact(share=0)


def test_signals_that_an_append_continued(opened):
    index = opened("continued")
    for length in (20, 33):
        query = naive.walks(1, length)[0]
        expected = naive.window_matches(SERIES[[0, 2, 3]], query)
        np.testing.assert_allclose(index.knn(query, 99, exclusion=0).distances, [one[0] for one in expected])
        index.rebuild()


def test_own_files_stay_through_a_vacuum_and_move_to_a_list_with_an_append(opened):
    index = opened("continued")
    index.vacuum(**NOW)
    assert (distindex.open(index.uri, engine="local").info()["format"], index.verify().ok) == (2, True)
    index.append(LONG[160:200])
    index = distindex.open(index.uri, engine="local")
    query = naive.walks(1, 20)[0]
    expected = naive.window_matches(SERIES[[0, 2, 3, 4]], query)
    for _ in range(2):
        np.testing.assert_allclose(index.knn(query, 99, exclusion=0).distances, [one[0] for one in expected])
        index.rebuild()


@pytest.mark.parametrize(("name", "count"), [("channels", 30), ("signals", 4)])
def test_channels(opened, name, count):
    index, series = opened(name), SERIES[: 3 * count].reshape(count, 3, 40)
    np.testing.assert_array_equal(index.get(range(count)), series)
    for warp in (None, 3):
        assert index.knn(series, 1, warp=warp).ids == list(range(count))


def test_levels(opened):
    naive.assert_knn(opened("levels").knn(FAR_APART[:4] + 0.5), FAR_APART, FAR_APART[:4] + 0.5, 10, False)


def test_filters_of_ids(opened):
    index = opened("ids")
    for row in (1500, 0, 3299):
        np.testing.assert_array_equal(index.get(TINY_IDS[row]), TINY[row])


def assert_windows(index, numbers, points, length, stride=1):
    """The index holds the windows of the first `points` of these series, and no others."""
    query = naive.walks(1, length)[0]
    expected = [one for one in naive.window_matches(SERIES[numbers, :points], query) if one[2] % stride == 0]
    found = index.knn(query, 200, exclusion=0)
    assert found.ids == [IDS[numbers[number]] for _, number, _ in expected]
    np.testing.assert_allclose(found.distances, [one[0] for one in expected])


def test_windows_at_a_stride(opened):
    index = opened("windows")
    for length in (20, 27):
        assert_windows(index, list(range(6)), 40, length, stride=2)
    assert matches(index.knn(SERIES[3, 8:28], 1, warp=2, where="start >= 8")) == [(0, "003", 8)]


def test_signals_across_the_partitions_of_a_source(opened, tmp_path):
    index, lake = opened("across"), shutil.copytree(FIXTURES / "readings", tmp_path / "source")
    assert_windows(index, [0, 2, 3], 30, 15)
    for file in index._manifest.source.files:  # a checkout does not keep the files' times
        os.utime(lake / file.path, ns=(0, int(file.tag)))
    moved = index.refresh(lake)
    assert (moved.built, moved.set_aside) == (0, ("period=0/torn.parquet",))
    write_parquet(lake / "period=3/part.parquet", PERIODS[3])
    index.refresh()
    np.testing.assert_array_equal(index.get("002"), SERIES[2])
    assert index.knn(SERIES[3, 22:37], 1).to_arrow()["start_time"].to_pylist() == [TIMES[22]]
    index.rebuild()  # the deletion holds for the files that had the series then
    assert len(index) == 3 * 26
    assert_windows(index, [0, 2, 3], 40, 15)


def test_a_delta_table(opened, tmp_path):
    index, table = opened("delta"), shutil.copytree(FIXTURES / "delta", tmp_path / "source")
    write_deltalake(table, LIST[60:], mode="append")
    report = index.refresh(DeltaTable(table))
    assert (report.reused, report.dropped) == (3, 0)
    queries, live = naive.walks(5, 40), np.delete(np.arange(90), 4)
    for _ in range(2):
        naive.assert_knn(index.knn(queries, 90), SERIES[live], queries, 90, ids=[IDS[n] for n in live])
        index.rebuild()


def test_shards_of_both_formats(opened):
    index, queries = opened("mixed"), naive.walks(5, 40)
    assert sorted(bundle.format for bundle in index._manifest.bundles) == [1, 1, 2]
    naive.assert_knn(index.knn(queries, 90), SERIES, queries, 90, ids=["new", *IDS[1:]])
    index.restore(1)
    index.vacuum(**NOW)
    naive.assert_knn(index.knn(queries, 90), SERIES, queries, 90, ids=IDS)


def test_a_first_version_that_an_erasure_emptied(opened):
    index, queries = opened("erased"), naive.walks(5, 40)
    naive.assert_knn(index.knn(queries, 90), SERIES[1:], queries, 90, ids=IDS[1:])
    first = index.history()[0]
    assert (first.operation, first.series, first.expired) == ("build", 90, True)


def test_a_series_in_each_column(opened):
    index = opened("columns")
    index.append(pa.table(CLOCK | {"d": SERIES[3]})[::-1])
    np.testing.assert_array_equal(index.get(list("abcd")), SERIES[:4])


def test_the_folder_of_a_self_join(opened, tmp_path):
    """It was written by the same call."""
    index, folder = opened("windows"), shutil.copytree(FIXTURES / "self-join", tmp_path / "pairs")
    done = index.self_join(2, among="lot != 1", output=folder)
    assert (done.written, done.reused) == (0, 1)
    stored, fresh = pq.read_table(folder), index.self_join(2, among="lot != 1").to_arrow()
    assert stored.drop_columns("distance") == fresh.drop_columns("distance")
    np.testing.assert_allclose(stored["distance"], fresh["distance"])


def test_only_a_change_to_its_series_makes_it_format_3(opened):
    index = opened("changed")
    assert index.vacuum(**NOW).expired
    assert (index.reload(), index.info()["format"]) == (len(index.history()), 2)
    before = index._manifest.shards.names
    index.delete("id = '001'")
    assert (index.info()["format"], index.verify().ok) == (3, True)
    assert index._manifest.shards.names == before
