"""A deleted series is in no answer, and stays deleted."""

from datetime import timedelta
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest

import distindex
from distindex.errors import CorruptError, InputError, UnknownIdError
from distindex.index.routines.reindex import reindex
from tests import naive
from tests.maintenance.faults import stalled
from tests.maintenance.lake import NOW, Lake, assert_holds, assert_tidy
from tests.signals.lakes import day_of, write_day


def without(series, names):
    return {name: values for name, values in series.items() if name not in names}


@pytest.mark.parametrize("seed", range(8))
def test_every_answer_is_that_of_the_series_that_are_left(build, seed):
    rng = np.random.default_rng(seed)
    normalize = seed % 2 == 0
    series = naive.walks(400, 24, seed=seed) + (not normalize) * 50 * (np.arange(400) // 100)[:, None]
    index = build(series, shard_size=100, leaf_size=10, normalize=normalize)
    query = series[5] + 0.1
    for _ in range(3):  # so that whatever is kept between queries is there
        index.knn(query)
    # The nearest go, which thresholds that rest on stored counts would still count on.
    nearest = np.argsort(naive.distances(series, query, normalize))
    gone = np.union1d(nearest[: rng.choice([1, 95, 100, 150])], rng.choice(400, 20))
    shards = set(Path(index.uri).glob("shards/*/*.npy"))
    assert index.delete([("id", "in", gone.tolist())]) == distindex.Deleted(2, len(gone))
    assert set(Path(index.uri).glob("shards/*/*.npy")) == shards
    ids = np.setdiff1d(np.arange(400), gone)
    true = naive.distances(series[ids], query, normalize)
    assert len(index) == index.info()["series"] == len(ids)
    for k in (1, 10, 10, 400):
        naive.assert_knn(index.knn(query, k), series[ids], query, k, normalize, ids)
    naive.assert_knn(
        index.knn(series[:40], where="id > 7"), series[ids[ids > 7]], series[:40], 10, normalize, ids[ids > 7]
    )
    for options in ({"max_leaves": 2}, {"epsilon": 1.0}, {"warp": 3}):
        assert set(index.knn(query, **options).ids) <= set(ids)
    for radius in (np.median(true), 1e9):
        assert (
            len(index.within(query, radius))
            == index.count(query, radius, exact=True).lower
            == (true <= radius).sum()
        )
    for method in ("tree", "codes", "exact"):
        assert index.histogram(query, method=method).total == len(ids)
    with pytest.raises(UnknownIdError):
        index.get(int(gone[0]))
    assert len(distindex.open(index.uri, version=1, engine="local")) == 400


@pytest.mark.parametrize("window", [8, "any"])
def test_no_window_of_a_deleted_signal_is_found_at_any_length(build, window):
    signals = naive.walks(6, 50)
    index = build(signals, window=window, shard_size=70)
    index.delete("id in (1, 4)")
    ids = [0, 2, 3, 5]
    assert len(index) == 4 * (50 if window == "any" else 43)
    for length in (5, 8, 20):
        query = signals[1, :length]
        expected = naive.window_matches(signals[ids], query)
        found = index.knn(query, 999, exclusion=0)
        assert found.ids == [ids[number] for _, number, _ in expected]
        assert index.count(query, 1e9).lower == index.histogram(query).total == len(expected)
        assert set(index.knn(query, 99, where="start > 3", warp=2).ids) == set(ids)
    assert index.verify().ok


def test_it_survives_refresh_merges_repair_rebuild_and_compaction(lake):
    index = lake.build(shard_size=5000)
    gone = {1, 2, 15}
    index.delete([("id", "in", sorted(gone))])
    for day in range(3, 8):
        lake.write(day)
        index.refresh()
        index.delete(f"id = {10 * day}")
        gone.add(10 * day)
        assert_holds(index, without(lake.series, gone))
    for path in Path(lake.uri).glob("shards/*/rows.arrow"):
        path.write_bytes(b"harm")
    for change in (index.repair, index.rebuild, lambda: index.rebuild(columns=[]), index.erase):
        change()
        assert_holds(lake.open(), without(lake.series, gone))
    assert_tidy(lake)


def test_a_series_comes_back_when_its_file_changes_and_that_is_said(tmp_path, caplog):
    lake = Lake(tmp_path)
    index = lake.build()
    index.delete("id in (3, 13)")
    lake.store.write("day=0/0.parquet", lake.store.read("day=0/0.parquet"))
    index.refresh()
    assert_holds(index, without(lake.series, {13}))
    assert "1 of the files from which series were deleted (such as day=0/0.parquet)" in caplog.text
    assert len(index._manifest.deletions) == 1


def test_rows_that_are_named_by_position_keep_their_names(build, tmp_path):
    walks = naive.walks(9, 16)
    np.save(tmp_path / "walks.npy", walks)
    index = build(tmp_path / "walks.npy")
    index.delete([("id", "=", "walks.npy:2")])
    index.rebuild()
    assert (len(index), index.knn(walks[7], 1).ids) == (8, ["walks.npy:7"])


def test_everything_can_be_deleted_and_the_index_be_filled_again(lake):
    index = lake.build()
    index.delete("id >= 0")
    for change in (index.verify, index.compact, index.erase):
        change()
        assert (len(index), len(index.knn(np.arange(16.0))), index.count(np.arange(16.0), 1e9).upper) == (
            0,
            0,
            0,
        )
    table, series = lake.loose()
    index.append(table)
    assert_holds(index, series)
    assert index.info()["series"] == 10


@pytest.mark.parametrize(
    ("where", "complaint"),
    [(None, "takes a filter"), ([], "takes a filter"), ("start < 3", "cannot test start")],
)
def test_a_filter_that_names_no_series_is_refused(build, where, complaint):
    index = build(naive.walks(3, 20), window=8)
    with pytest.raises(InputError, match=complaint):
        index.delete(where)
    assert index.delete("id = 9") == distindex.Deleted(version=1, deleted=0)


@pytest.mark.parametrize("stride", [1, 3])
@pytest.mark.parametrize(("sensor", "day"), [(1, None), (None, 0), (None, 2), (1, 2)])
def test_signals_in_parts_are_as_if_the_readings_had_never_been_there(build, tmp_path, stride, sensor, day):
    options = {"window": 30, "stride": stride, "values": "value", "time": "time", "shard_size": 72 // stride}

    def write(number):
        table = day_of(number)
        write_day(tmp_path / "all", number)
        if day in (None, number) and number < 5:
            table = table[:0] if sensor is None else table.filter(pc.field("id") != sensor)
        write_day(tmp_path / "left", number, table)

    def assert_same():
        fresh = build(tmp_path / "left", **options)
        assert (len(index), index.info()["series"]) == (len(fresh), fresh.info()["series"])
        for query in (np.arange(30.0) % 7, np.arange(45.0) % 7):
            assert (
                index.knn(query, 999, exclusion=0).to_arrow() == fresh.knn(query, 999, exclusion=0).to_arrow()
            )

    for number in range(5):
        write(number)
    index = build(tmp_path / "all", **options)
    index.delete([(name, "=", value) for name, value in (("id", sensor), ("day", day)) if value is not None])
    assert_same()
    write(5)
    index.refresh()
    assert_same()


def test_the_nightly_routine_rewrites_the_shards_that_are_mostly_deleted(build):
    walks = naive.walks(40, 16)
    index = build(walks, shard_size=20)
    index.delete("id < 11 or id = 30")
    keeping = {"retain": timedelta(0), "grace": timedelta(0), "verify_all": False}
    report = reindex(index.uri, None, **keeping, storage_options=None, engine="local", progress=False)
    assert report["compact"] == {"version": 3, "rewritten": 1}
    index.reload()
    assert (len(index), index.info()["deleted"]) == (28, 1)
    assert [one.operation for one in index.history()] == ["build", "delete", "compact", "vacuum"]


def test_rivals_lose_no_deletion(lake):
    index = lake.build()
    lake.write(3)
    with stalled(lake.uri, "before create", lambda: lake.open().delete("id = 1")):
        index.rebuild()
    with stalled(lake.uri, "before create", lambda: lake.open().rebuild()):
        index.delete("id = 2")
    with stalled(lake.uri, "before create", lambda: lake.open().delete("id = 3")):
        index.compact(share=0)
    with stalled(lake.uri, "before create", lambda: lake.open().vacuum(**NOW)):
        index.delete("id = 4")
    assert_holds(lake.open(), without(lake.series, {1, 2, 3, 4}))
    assert lake.open().verify().ok


@pytest.mark.parametrize("change", ["delete", "compact", "append"])
def test_a_change_starts_again_if_the_shards_that_it_reads_are_vacuumed(build, change):
    walks = naive.walks(16, 16)
    index = build(walks[:4], shard_size=40)
    for first in (4, 8):
        index.append(walks[first : first + 4])
    index.delete("id = 0")
    rival = distindex.open(index.uri, engine="local")
    argument = {"delete": {"where": "id = 1"}, "compact": {"share": 0}, "append": {"data": walks[12:]}}
    with stalled(index.uri, "before read .*rows.arrow", lambda: (rival.rebuild(), rival.vacuum(**NOW))):
        getattr(index, change)(**argument[change])
    ids = np.arange(2 if change == "delete" else 1, 16 if change == "append" else 12)
    naive.assert_knn(index.knn(walks[0], 16), walks[ids], walks[0], 16, ids=ids)


def test_a_damaged_deletion_is_an_error_and_never_a_series_come_back(build):
    index = build(naive.walks(20, 16))
    index.delete("id = 3")
    next(Path(index.uri).glob("shards/*/deleted.arrow")).write_bytes(b"harm")
    for use in (lambda: index.knn(np.arange(16.0)), index.verify, index.repair, index.rebuild):
        with pytest.raises(CorruptError, match="is damaged"):
            use()


def test_a_batch_does_not_resume_across_a_deletion(build, tmp_path):
    index = build(pa.table({"id": range(20), "values": list(naive.walks(20, 16))}))
    np.save(tmp_path / "queries.npy", naive.walks(4, 16))
    distindex.batch_knn(index.uri, tmp_path / "queries.npy", tmp_path / "hits", engine="local")
    index.delete("id = 3")
    with pytest.raises(distindex.AlreadyExistsError, match="version 1"):
        distindex.batch_knn(index.uri, tmp_path / "queries.npy", tmp_path / "hits", engine="local")


@pytest.mark.parametrize("change", ["delete", "erase", "compact", "append", "refresh"])
def test_a_shard_that_is_left_empty_is_merged_with_the_small_ones(build, tmp_path, change):
    lake = tmp_path / "lake"
    write_day(lake, 0, day_of(0, sensors=(0,), points=1200))
    index = build(lake, window=16, values="value", time="time", shard_size=2000)
    for day in (30, 31, 32):
        write_day(lake, day, day_of(day, sensors=(1, 2), points=50))
        index.refresh()
    (index.erase if change == "erase" else index.delete)("day = 0" if change == "delete" else "id = 0")
    if change == "compact":
        index.compact()
    elif change == "append":
        index.append(day_of(33, sensors=(3,), points=2).append_column("day", pa.array([33, 33])))
    elif change == "refresh":
        write_day(lake, 33, day_of(33, sensors=(3,), points=2))
        index.refresh()
    assert len(index) == 2 * (150 - 15)
    index.verify()


@pytest.mark.parametrize("change", ["delete", "erase"])
def test_the_last_readings_of_a_resampled_index_can_go(build, tmp_path, change):
    for day in range(2):
        write_day(tmp_path / "lake", day)
    index = build(tmp_path / "lake", window=4, values="value", time="time", resample=3.0)
    getattr(index, change)("day >= 0")
    index.compact(share=0)
    write_day(tmp_path / "lake", 2)
    assert (len(index), index.refresh().version, len(index)) == (0, index.version, 3 * (8 - 3))
