import datetime
import decimal
import itertools
import os
import shutil
from dataclasses import astuple
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

import distindex
from distindex.errors import AlreadyExistsError, InputError, NotFoundError, SourceChangedError, StoreError
from distindex.index.format.entries import RECEIPT
from tests import naive
from tests.maintenance.faults import intercepted, stalled
from tests.maintenance.lake import LAYOUTS, LENGTH, Lake, assert_holds

QUICK = {("s3", "local", "list"), ("s3", "ray", "long windows")}


@pytest.mark.parametrize(
    ("root", "engine", "layout"),
    [
        pytest.param(*case, marks=[] if case[:2] == ("disk", "local") or case in QUICK else pytest.mark.slow)
        for case in itertools.product(("disk", "s3"), ("local", "ray"), LAYOUTS)
    ],
    indirect=["root", "engine"],
)
def test_a_refresh_rebuilds_only_what_changed(root, engine, layout):
    lake = Lake(root, layout)
    with lake.build(engine=engine) as index:
        before = lake.objects()
        assert astuple(index.refresh()) == (1, 0, 3, 0, 0)
        assert lake.objects() == before
        lake.write(3)
        assert astuple(index.refresh()) == (2, 1, 3, 0, 0)
        lake.write(1)
        lake.remove(0)
        assert astuple(index.refresh()) == (3, 1, 2, 2, 0)
        assert index.verify(since=2).shards == 1
    # A handle's own queries would start Ray actors, which the next test covers once.
    assert_holds(lake.open(), lake.series)


@pytest.mark.parametrize("engine", ["local", pytest.param("ray", marks=pytest.mark.slow)], indirect=True)
def test_a_refresh_moves_its_own_handle_and_no_other(lake, engine):
    first = lake.series
    with lake.build(engine=engine) as index, lake.open() as reader:
        assert_holds(index, first)
        lake.write(0)
        lake.write(3)
        with stalled(lake.uri, "before create", lambda: assert_holds(lake.open(), first)):
            index.refresh()
        assert (index.version, reader.version) == (2, 1)
        assert_holds(index, lake.series)
        assert_holds(reader, first)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_nightly_additions_are_merged_and_stay_exact(tmp_path, layout):
    lake = Lake(tmp_path, layout, days=1, rows=3)
    index = lake.build(shard_size=5000)
    for day in range(1, 9):
        lake.write(day)
        index.refresh()
    assert index.info()["shards"] <= 3
    assert_holds(index, lake.series)
    lake.write(1)
    lake.remove(2)
    index.refresh()
    assert_holds(index, lake.series)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_day_that_spans_several_shards_can_grow_and_shrink(tmp_path, layout):
    lake = Lake(tmp_path, layout, days=2)
    index = lake.build(shard_size=40 if "windows" in layout else 4)
    for rows in (25, 2):
        lake.write(1, rows)
        assert index.refresh().reused > 1
        assert_holds(index, lake.series)
        index.verify()


def test_a_new_file_extends_the_series_of_its_partition(tmp_path):
    lake = Lake(tmp_path, "long windows")
    index = lake.build()
    name, values = next(iter(lake.days[1].items()))
    later = {"id": [name] * 3, "time": np.arange(3) + len(values), "value": [1.0, 5.0, 2.0]}
    pq.write_table(pa.table(later), lake.store.path("day=1/late.parquet"))
    assert astuple(index.refresh()) == (2, 1, 2, 1, 0)
    assert_holds(index, lake.series | {name: np.append(values, later["value"])})


def test_a_refresh_opens_no_unchanged_file(s3, proxy):
    lake = Lake(s3)
    index = lake.build(storage_options=proxy.options())
    lake.write(3)
    proxy.requests.clear()
    index.refresh()
    assert {request.split("/")[3] for request in proxy.requests if ".parquet" in request} == {"day%3D3"}


@pytest.mark.parametrize("how", ["no files", "no folder", "no rows", "only bad rows", "only a stray file"])
def test_a_source_that_is_suddenly_empty_is_refused(lake, how):
    index, series = lake.build(on_bad="skip"), lake.series
    for day in range(3):
        lake.remove(day)
    table = pa.table({"id": [1], "values": [[np.nan] * LENGTH]})
    if how == "no folder":
        shutil.rmtree(lake.store.root)
    elif how != "no files":
        path = lake.store.path("day=0/x.parquet" if how == "only bad rows" else "x.parquet")
        os.makedirs(os.path.dirname(path), exist_ok=True)
        pq.write_table(table[:0] if how == "no rows" else table, path)
    with pytest.raises((InputError, NotFoundError), match="empty"):
        index.refresh()
    assert len(index.history()) == 1
    assert_holds(lake.open(), series)


@pytest.mark.parametrize(("layout", "change"), [("list", "write"), ("long", "remove")])
def test_a_file_that_changes_while_it_is_read_is_noticed(root, layout, change):
    lake = Lake(root, layout, days=1)
    index = lake.build()
    lake.write(1)
    with (
        stalled(lake.uri, "after list shards", lambda: getattr(lake, change)(1)),
        pytest.raises(SourceChangedError, match=r"day=1/\d.parquet"),
    ):
        index.refresh()
    assert lake.open().version == 1
    index.refresh()
    assert_holds(index, lake.series)


def test_a_bad_row_stops_a_refresh_or_is_counted(tmp_path, caplog):
    strict, lenient = Lake(tmp_path / "strict"), Lake(tmp_path / "lenient")
    indexes = strict.build(), lenient.build(on_bad="skip")
    for lake in (strict, lenient):
        lake.write(3)
        pq.write_table(pa.table({"id": [99], "values": [[1.0]]}), lake.store.path("day=3/bad.parquet"))
    with pytest.raises(InputError, match=r"day=3/bad\.parquet"):
        indexes[0].refresh()
    assert strict.open().version == 1
    assert (indexes[1].refresh().skipped, indexes[1].refresh().skipped, indexes[1].skipped) == (1, 0, 1)
    assert "bad.parquet" in caplog.text
    assert_holds(indexes[1], lenient.series)


@pytest.mark.parametrize("name", [datetime.date(2026, 1, 1), b"\xff", decimal.Decimal("1.5"), float("inf")])
def test_a_skipped_row_may_have_any_id(tmp_path, name):
    table = pa.table({"id": [name] * 2, "values": [[1.0, 2.0], [1.0, None]]})
    distindex.build(table, tmp_path, on_bad="skip", engine="local")
    assert distindex.open(tmp_path, engine="local").skipped == 1


def test_a_drifted_schema_is_taken_in(lake, caplog):
    index, series = lake.build(), naive.walks(5, LENGTH).astype(np.float32)
    table = pa.table({"note": ["new"] * 5, "values": list(series), "id": pa.array(range(90, 95), pa.int8())})
    pq.write_table(table, lake.store.path("day=1/drifted.parquet"))
    index.refresh()
    assert "new columns (note)" in caplog.text
    assert_holds(index, lake.series | dict(zip(range(90, 95), series, strict=True)))
    index.verify()


def test_an_index_inside_its_source_is_not_data(lake):
    lake.uri = lake.store.path("index")
    assert lake.build().refresh().version == 1


def test_a_relative_source_is_found_from_another_folder(lake, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    distindex.build("lake/day=*/*.parquet", "index", engine="local")
    monkeypatch.chdir(lake.uri)
    lake.write(3)
    (index := lake.open()).refresh()
    assert_holds(index, lake.series)


def test_data_in_memory_has_nothing_to_refresh_from(tmp_path):
    with pytest.raises(InputError, match="in memory"):
        distindex.build(naive.walks(5, LENGTH), tmp_path, engine="local").refresh()


def test_building_again_needs_overwrite_and_reuses_no_committed_shard(lake):
    lake.build()
    with pytest.raises(AlreadyExistsError, match="overwrite"):
        lake.build()
    before = lake.objects("shards")
    assert lake.build(mode="overwrite").version == 2
    assert len(lake.objects("shards")) == 2 * len(before)


def test_shards_that_the_driver_cannot_see_are_not_built_again_and_again(lake, tmp_path):
    def elsewhere(moment, operation, key):
        if (moment, operation) == ("after", "write") and key.endswith(RECEIPT):
            shutil.move(Path(lake.uri, key).parent, (tmp_path / "another machine" / key).parent)

    with (
        intercepted(lake.uri, elsewhere),
        pytest.raises(StoreError, match="storage that every machine shares"),
    ):
        lake.build()
    assert len(list((tmp_path / "another machine" / "shards").iterdir())) == 3


def test_years_of_real_prices_refreshed_equal_a_fresh_build(shared_data, tmp_path):
    prices = pq.read_table(
        shared_data / "prices" / "sp500_daily_close.parquet", filters=[("symbol", "<", "AE")]
    )
    years, lake = pc.year(prices["date"]), tmp_path / "lake"
    options = {"id": "symbol", "time": "date", "values": "close", "window": 20, "engine": "local"}
    for number, year in enumerate(sorted(years.unique().to_pylist())):
        (lake / f"year={year}").mkdir(parents=True)
        pq.write_table(prices.filter(pc.equal(years, year)), lake / f"year={year}" / "prices.parquet")
        if not number:
            index = distindex.build(lake, tmp_path / "nightly", **options)
        index.refresh()
    fresh, queries = distindex.build(lake, tmp_path / "fresh", **options), naive.walks(5, 20)
    assert index.verify().shards > fresh.info()["shards"]
    assert index.knn(queries).to_arrow().equals(fresh.knn(queries).to_arrow())


def test_a_refresh_reads_text_as_the_build_was_told_to(tmp_path):
    (lake := tmp_path / "lake").mkdir()
    (lake / "a.csv").write_text("junk\n007;1,5;2;4\n008;3;1;2,5\n")
    told = {"names": np.array(["id", "a", "b", "c"]), "header": False, "skip": np.int64(1), "missing": {"-"}}
    distindex.build(lake, tmp_path / "index", read_options=told, engine="local")
    (lake / "b.csv").write_text("junk\n009;0,5;7;1\n")
    (index := distindex.open(tmp_path / "index", engine="local")).refresh()
    assert index.get(["007", "009"]).tolist() == [[1.5, 2, 4], [0.5, 7, 1]]
