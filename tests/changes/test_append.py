"""Series that are added without a source."""

import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import distindex
from distindex.errors import CorruptError, InputError, StoreError
from tests import naive
from tests.index.conftest import write_parquet
from tests.maintenance.faults import intercepted, stalled
from tests.maintenance.lake import NOW, Lake, assert_holds, assert_tidy
from tests.signals.lakes import day_of, write_day

WALKS = naive.walks(120, 16)


def test_appended_series_outlive_a_refresh_and_a_rebuild(lake):
    index = lake.build()
    table, series = lake.loose()
    before = len(index)
    assert index.append(table) == distindex.Appended(version=2, added=len(index) - before, skipped=0)
    assert_holds(lake.open(), lake.series | series)
    lake.remove(0)
    lake.write(5)
    index.refresh()
    assert_holds(index, lake.series | series)
    index.rebuild(leaf_size=3)
    index.vacuum(**NOW)
    assert_holds(lake.open(), lake.series | series)
    assert_tidy(lake)
    np.testing.assert_array_equal(index.get(min(series)), series[min(series)])


def test_arrays_go_on_counting_and_small_shards_merge(build):
    index = build(WALKS[:20].astype(np.float32), shard_size=64, leaf_size=8)
    for first in range(20, 120, 4):
        index.append(WALKS[first : first + 4] if first % 8 else WALKS[first : first + 4].astype(np.float32))
    stored = index.get(range(120))
    np.testing.assert_allclose(stored, WALKS, rtol=1e-6)
    naive.assert_knn(index.knn(WALKS[::9]), stored, WALKS[::9], 10)
    assert index.verify().shards <= 120 // 32 + 3
    assert index.history().to_arrow()["change"].to_pylist() == [20] + 25 * [4]


def test_a_number_is_not_given_out_twice(build):
    index = build(WALKS[:5])
    index.erase("id >= 3")
    index.append(WALKS[5])
    assert index.knn(WALKS[5], 1).ids == [5]


CONTAINERS = {
    "pandas": lambda table, _: table.to_pandas(),
    "polars": lambda table, _: pl.from_arrow(table),
    "a stream": lambda table, _: table.to_reader(),
    "a file": lambda table, path: write_parquet(path, table) or path,
    "other spelling": lambda table, _: table.rename_columns(["ID", "Values", "site"]),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_it_takes_what_a_build_takes(build, tmp_path, name):
    table = pa.table({"id": [f"s{n}" for n in range(120)], "values": list(WALKS), "site": ["a", "b"] * 60})
    index = build(table[:100])
    assert index.append(CONTAINERS[name](table[100:], tmp_path / "more.parquet")).added == 20
    naive.assert_knn(
        index.knn(WALKS[0], 60, where="site = b"),
        WALKS[1::2],
        WALKS[0],
        60,
        ids=table["id"][1::2].to_pylist(),
    )


@pytest.mark.parametrize(
    ("data", "complaint"),
    [
        (WALKS[:2], "lacks the column.*an array has only values"),
        (pa.table({"id": [7], "values": list(WALKS[:1])}), "lacks the column.*site"),
        (pa.table({"id": [7], "values": [[1.0, 2.0]], "site": ["a"]}), "row 0.*2"),
        (pa.table({"id": ["x"], "values": list(WALKS[:1]), "site": ["a"]}), "id"),
        (pa.table({"id": [7], "values": [[np.nan] * 16], "site": ["a"]}), "NaN"),
    ],
    ids=["array", "column", "length", "type", "nan"],
)
def test_what_does_not_fit_is_refused_and_nothing_is_committed(build, data, complaint):
    index = build(pa.table({"id": [1], "values": list(WALKS[:1]), "site": ["a"]}))
    with pytest.raises(InputError, match=complaint):
        index.append(data)
    assert index.reload() == 1


def test_where_columns_are_series_others_are_appended(build):
    index = build(pd.DataFrame(WALKS[:3].T, columns=list("abc")), layout="columns")
    index.append(pd.DataFrame(WALKS[3:5].T, columns=list("de")))
    np.testing.assert_array_equal(index.get(list("abcde")), WALKS[:5])
    index = build(WALKS[:3].T, layout="columns")
    for first in (3, 5):
        index.append(WALKS[first : first + 2].T)
    np.testing.assert_array_equal(index.get(range(7)), WALKS[:7])


def test_bad_rows_follow_the_indexs_policy(build, caplog):
    index = build(WALKS[:5], on_bad="skip")
    assert index.append(np.vstack([WALKS[5] * np.nan, WALKS[6]])) == distindex.Appended(2, 1, 1)
    assert (index.knn(WALKS[6], 1).ids, index.skipped) == ([6], 1)
    assert "left out 1 bad row;" in caplog.text


def test_channels_are_appended_merged_and_rebuilt(build):
    series = naive.walks(36, 16).reshape(12, 3, 16)
    index = build(series[:2], channels=True, warp=True)
    for first in range(2, 12, 2):
        index.append(series[first : first + 2])
    index.rebuild(shard_size=5)
    np.testing.assert_array_equal(index.get(range(12)), series)
    assert index.knn(series, 1, warp=2).ids == list(range(12))
    assert index.verify().shards == 3


@pytest.mark.parametrize("source", ["memory", "files"])
def test_appended_readings_continue_their_signals(build, tmp_path, source):
    days = [day_of(day).append_column("day", pa.array([day] * 72)) for day in range(4)]
    write_day(tmp_path / "lake", 0)
    index = build(
        day_of(0) if source == "memory" else tmp_path / "lake", window=10, values="value", time="time"
    )
    for day in days[1:3]:
        index.append(day)
    if source == "files":
        write_day(tmp_path / "lake", 3)
        index.refresh()
    else:
        index.append(days[3])
    signals = np.concatenate([day["value"] for day in days]).reshape(-1, 3).T
    for length in (10, 40):
        found = index.knn(signals[1, 20:][:length], 999, exclusion=0)
        expected = naive.window_matches(signals, signals[1, 20:][:length])
        np.testing.assert_allclose(found.distances, [one[0] for one in expected], atol=1e-9)
    index.rebuild(window=12)
    assert len(index) == 3 * (96 - 11)


def test_the_one_signal_of_a_frame_is_continued(build):
    frame = pd.DataFrame({"time": pd.date_range("2026", periods=48, freq="h"), "value": WALKS[:3].ravel()})
    index = build(frame[:30], window=8)
    assert index.append(frame[30:]).added == 18
    np.testing.assert_array_equal(index.get(index.knn(WALKS[0, :8], 1).ids[0]), frame["value"])


def test_two_appends_at_once_both_land(build):
    index = build(WALKS[:10])
    with stalled(
        index.uri, "before create", lambda: distindex.open(index.uri, engine="local").append(WALKS[10:13])
    ):
        assert index.append(WALKS[13:20]) == distindex.Appended(3, 7, 0)
    np.testing.assert_array_equal(index.get(range(20)), WALKS[:20])


@pytest.mark.parametrize("layout", ["list", "long windows"])
def test_many_rivals_all_land_once(tmp_path, layout):
    lake = Lake(tmp_path, layout, days=1)
    lake.build()
    tables, series = zip(*(lake.loose(2) for _ in range(5)), strict=True)
    with ThreadPoolExecutor(5) as threads:
        versions = list(threads.map(lambda table: lake.open().append(table).version, tables))
    assert sorted(versions) == [2, 3, 4, 5, 6]
    assert_holds(lake.open(), lake.series | {name: one[name] for one in series for name in one})


def test_an_append_that_a_vacuum_overtakes_writes_its_shards_again(lake):
    index = lake.build()
    table, series = lake.loose()
    with stalled(lake.uri, "before create", lambda: lake.open().vacuum(**NOW)):
        index.append(table)
    assert_holds(lake.open(), lake.series | series)


@pytest.mark.parametrize("reply", ["lost", "unknown"])
def test_a_commit_whose_reply_is_lost_adds_nothing_twice(build, reply):
    index = build(WALKS[:10])
    committed = []

    def unanswered(moment, operation, key):
        if (moment, operation) == ("after", "create") and key.endswith(".json"):
            committed.append(key)
            raise StoreError("no reply")
        if reply == "unknown" and operation == "read" and key in committed:
            raise StoreError("no reply")

    with intercepted(index.uri, unanswered):
        if reply == "lost":
            assert index.append(WALKS[10:12]).version == 2
        else:
            with pytest.raises(StoreError, match=r"may or may not.*history.*key"):
                index.append(WALKS[10:12])
    assert committed
    assert [index.append(WALKS[12], key="one").added for _ in range(2)] == [1, 0]
    assert len(index) == 13


def test_an_index_from_memory_is_repaired_from_its_own_copy_while_that_is_whole(build):
    index = build(WALKS, shard_size=60)
    first, second = sorted(Path(index.uri).glob("shards/*/codes-0.npy"))
    first.write_bytes(b"harm")
    assert index.repair().repaired == 1
    naive.assert_knn(index.knn(WALKS[:3]), WALKS, WALKS[:3], 10)
    second.with_name("series-0.npy").write_bytes(b"harm")
    with pytest.raises(CorruptError, match=r"series-0\.npy is damaged.*no source"):
        index.repair()


def test_a_rebuild_that_would_lose_appended_series_is_refused(tmp_path, build, caplog):
    lake = Lake(tmp_path)
    index = lake.build()
    index.append(lake.loose()[0])
    with pytest.raises(InputError, match="has appended series"):
        index.rebuild(columns=[])
    assert len(lake.build(mode="overwrite")) == 30
    assert "overwriting forgets what was appended" in caplog.text
    with pytest.raises(InputError, match="in memory, which cannot be read again with another window"):
        build(WALKS).rebuild(window=8)


def test_the_commands_on_ray_and_s3(cli, s3, ray_cluster):
    lake = Lake(s3)
    lake.build()
    table, series = lake.loose()
    write_parquet(f"{s3}/more.parquet", table)

    def run(*arguments):
        return json.loads(cli(arguments[0], lake.uri, *arguments[1:], "--format", "json").stdout)

    assert run("append", f"{s3}/more.parquet", "--key", "k") == {"version": 2, "added": 10, "skipped": 0}
    assert run("delete", "--where", "id < 8") == {"version": 3, "deleted": 8}
    with lake.open(engine="ray") as index:
        assert index.delete("id = 35").deleted == 1
        assert_holds(index, {n: one for n, one in (lake.series | series).items() if n >= 8 and n != 35})
        assert index.compact() == distindex.Compacted(version=5, rewritten=1)
        assert index.append(lake.loose()[0]).added == 10
    assert run("compact", "--share", "0.9") == {"version": 6, "rewritten": 0}
    assert run("erase", "--where", "id = 9")["deleted"] == 1
