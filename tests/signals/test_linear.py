"""A long table is read a bounded number of times, in any order of rows and into any number of shards."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pyarrow as pa
import pytest

import distindex
from distindex.index.format.catalog import Catalog
from distindex.index.ingest import partitions, shuffling
from distindex.index.ingest.partitions import source_inputs
from distindex.store.objects import Store
from distindex.tables import SourceFile
from tests import naive
from tests.maintenance.faults import Crash, intercepted, stalled
from tests.signals.lakes import write
from tests.signals.metering import metered_source

LENGTH = 50
SERIES = naive.walks(2400, LENGTH)
ORDERS = ("by id", "by time", "shuffled")


def long_table(series, order, ids=None):
    count, length = series.shape
    ids = np.arange(count) if ids is None else ids
    table = pa.table(
        {"id": np.repeat(ids, length), "time": np.tile(np.arange(length), count), "value": series.ravel()}
    )
    if order == "shuffled":
        return table.take(np.random.default_rng(0).permutation(len(table)))
    return table.sort_by("time") if order == "by time" else table


@pytest.fixture(autouse=True)
def through_the_store(monkeypatch):
    monkeypatch.setattr(shuffling, "INLINE_READINGS", 0)
    monkeypatch.setattr(shuffling, "SHUFFLE_VALUES", 30_000)


def spills(uri):
    return [info.key for info in Store(uri).list() if "spill" in info.key]


def times_read(build, path, **options):
    with metered_source() as meter:
        index = build(path, **options)
    assert not spills(index.uri)
    return index, meter.bytes / path.stat().st_size


@pytest.fixture
def cheap_footers(monkeypatch):
    """So that even a tiny sorted file is read by ranges of ids."""
    monkeypatch.setattr(partitions, "_MOST_READ", 100)


@pytest.mark.parametrize("text", [False, True])
@pytest.mark.parametrize("order", ORDERS)
def test_whole_series(build, tmp_path, order, text):
    series = naive.walks(2400, 400)
    ids = np.char.add("é", np.char.zfill(np.arange(2400).astype(str), 4)) if text else np.arange(2400) - 1200

    write(tmp_path / "long.parquet", long_table(series, order, ids), row_group_size=15_840)
    keys = []
    with intercepted(None, lambda moment, operation, key: keys.append(key)):
        index, passes = times_read(build, tmp_path / "long.parquet", shard_size=300)
    assert any("spill" in key for key in keys) == (order != "by id")  # else the statistics are enough
    assert (index.info()["shards"], len(index)) == (8, 2400)
    assert 1 <= passes <= 2.5
    naive.assert_knn(index.knn(series[:2], 2400), series, series[:2], 2400, ids=ids)


def test_the_footers_that_each_shard_opens_count_as_reading(build, tmp_path):
    write(tmp_path / "long.parquet", long_table(SERIES, "by id"), row_group_size=1980)
    index, passes = times_read(build, tmp_path / "long.parquet", shard_size=300)
    assert (index.info()["shards"], len(index)) == (8, 2400)
    assert 1 <= passes <= 2.5


@pytest.mark.parametrize("count", [1, 40, 2400])
@pytest.mark.parametrize("order", ORDERS)
def test_signals_are_read_once_and_no_task_holds_much(build, tmp_path, order, count):
    signals = SERIES.reshape(count, -1)
    write(tmp_path / "long.parquet", long_table(signals, order), row_group_size=50_000)
    index, passes = times_read(build, tmp_path / "long.parquet", window="any", shard_size=15_000)
    assert 1 <= passes <= 1.5
    assert max(bundle.shards[-1].span[1] for bundle in Catalog(Store(index.uri)).latest().bundles) <= 35_000
    np.testing.assert_array_equal(index.get(list(range(0, count, 13))), signals[::13])


def test_many_small_files_of_one_reading_an_id_are_gathered(build, tmp_path):
    table = long_table(SERIES[:70], "by time")
    for number in range(LENGTH):
        write(tmp_path / "stream" / f"{number}.parquet", table[number * 70 : (number + 1) * 70])
    index = build(tmp_path / "stream", window="any")
    assert sum(bundle.series for bundle in Catalog(Store(index.uri)).latest().bundles) == 70
    np.testing.assert_array_equal(index.get(list(range(70))), SERIES[:70])


@pytest.mark.parametrize("options", [{"shard_size": 20}, {"window": "any", "shard_size": 1000}])
@pytest.mark.parametrize("order", ORDERS)
def test_messages_name_the_file_and_row_of_the_source(build, tmp_path, cheap_footers, order, options):
    table = long_table(SERIES[:160], order)
    write(tmp_path / "long" / "a.parquet", table[:4000], row_group_size=100)
    write(tmp_path / "long" / "b.parquet", pa.concat_tables([table[4000:], table[7:8]]), row_group_size=100)
    with pytest.raises(distindex.InputError, match=r"in row 7 of a.parquet and row 4000 of b.parquet"):
        build(tmp_path / "long", **options)
    ids = pa.array(table["id"].to_numpy(), mask=np.arange(8000) == 5555)
    write(tmp_path / "long" / "b.parquet", table.set_column(0, "id", ids)[4000:], row_group_size=100)
    with pytest.raises(distindex.InputError, match=r"row 1555 of b.parquet has a null id"):
        build(tmp_path / "long", **options | {"resample": None if "window" in options else 30})
    index = build(tmp_path / "long", on_bad="skip", **options)
    assert {"file": "b.parquet", "row": 1555, "id": None, "reason": "has a null id"} in index.info()[
        "skipped_rows"
    ]
    assert not spills(tmp_path)


def test_a_vacuum_clears_what_a_killed_build_left(build, tmp_path):
    write(tmp_path / "long" / "a.parquet", long_table(SERIES[:20], "by id"))
    index = build(tmp_path / "long", window="any")
    write(tmp_path / "long" / "b.parquet", long_table(SERIES[20:40], "shuffled", np.arange(20, 40)))

    def killed(moment, operation, key):
        if operation == "delete" or key.endswith("signal.npy"):
            raise Crash

    with intercepted(index.uri, killed), pytest.raises(Crash):
        index.refresh()
    assert spills(index.uri)
    index.vacuum(grace=timedelta(0), dry_run=False)
    assert not spills(index.uri)


def test_a_build_begins_again_if_a_vacuum_takes_its_readings(tmp_path):
    uri = str(tmp_path / "index")

    def vacuum():
        assert distindex.vacuum(uri, grace=timedelta(0), dry_run=False).objects

    with stalled(uri, "after write .*spill", vacuum):
        index = distindex.build(long_table(SERIES[:20], "shuffled"), uri, window="any", engine="local")
    np.testing.assert_array_equal(index.get(7), SERIES[7])


@pytest.mark.parametrize("order", ["by id", "shuffled"])
def test_one_bucket_is_repaired_as_it_was_built(build, tmp_path, cheap_footers, order):
    write(tmp_path / "long.parquet", long_table(SERIES[:160], order), row_group_size=100)
    index = build(tmp_path / "long.parquet", shard_size=40)
    Store(index.uri).delete([Catalog(Store(index.uri)).latest().bundles[1].key("rows.arrow")])
    index.repair()
    assert index.verify(since=1).shards == 1
    naive.assert_knn(index.knn(SERIES[0], 160), SERIES[:160], SERIES[0], 160)


def test_buckets_by_hash_stay_as_the_release_named_them(build, tmp_path, monkeypatch, cheap_footers):
    write(tmp_path / "long" / "day=0" / "a.parquet", long_table(SERIES[:160], "by id"), row_group_size=100)
    with monkeypatch.context() as released:
        released.setattr(partitions, "_id_ranges", lambda *_: None)
        index = build(tmp_path / "long", shard_size=40)
    write(tmp_path / "long" / "day=1" / "a.parquet", long_table(SERIES[:160], "by id"), row_group_size=100)
    assert index.refresh().reused == 4
    settings = replace(Catalog(Store(index.uri)).latest().settings, shard_size=80)
    inputs = source_inputs([SourceFile("day=0/a.parquet", 1234, "tag", "day=0", 8000)], settings)
    assert [one.digest for one in inputs] == ["f4bab8b4ee2fbac0", "82102b323cdafbfc"]
