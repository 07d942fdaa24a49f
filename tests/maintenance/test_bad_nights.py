"""Bad rows and files in a refresh: skipped on request, reported, limited, and tried again."""

import io

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import distindex
from tests.maintenance.lake import LAYOUTS, LENGTH, Lake, assert_holds


def parquet(table, **options):
    pq.write_table(table, sink := io.BytesIO(), **options)
    return sink.getvalue()


def stored(lake, key):
    return pq.read_table(io.BytesIO(lake.store.read(key)))


def add_bad_rows(lake, day, count):
    table = pa.table({"id": range(9000, 9000 + count), "values": [[np.nan] * LENGTH] * count})
    lake.store.write(f"day={day}/bad.parquet", parquet(table))


def test_the_advice_on_a_bad_row_can_be_followed(lake):
    index = lake.build()
    lake.write(3)
    add_bad_rows(lake, 3, 2)
    with pytest.raises(distindex.InputError, match="set on_bad to 'skip'"):
        index.refresh()
    report = index.refresh(on_bad="skip")
    assert (report.version, report.skipped, report.skipped_share) == (2, 2, pytest.approx(2 / 12))
    assert_holds(index, lake.series)
    add_bad_rows(lake, 4, 1)
    with pytest.raises(distindex.InputError, match="day=4"):  # it was for that refresh alone
        index.refresh()


def damaged_page(data):
    return data[:4] + bytes(60) + data[64:]


SPOILED = {
    "empty": lambda data: b"",
    "truncated": lambda data: data[: len(data) // 2],
    "a damaged page": damaged_page,
    "a renamed column": lambda data: parquet(renamed(pq.read_table(io.BytesIO(data)))),
}


def renamed(table):
    return table.rename_columns([*table.column_names[:-1], "reading"])


@pytest.mark.parametrize("how", SPOILED)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_bad_file_is_set_aside_reported_and_tried_again(tmp_path, layout, how, caplog):
    lake = Lake(tmp_path, layout)
    index = lake.build()
    lake.write(3)
    without = lake.series
    lake.write(4)
    good = {info.key: lake.store.read(info.key) for info in lake.store.list("day=4")}
    for key, data in good.items():
        lake.store.write(key, SPOILED[how](data))
    for _ in range(2):  # the second night commits nothing, and reports them again
        caplog.clear()
        report = index.refresh(on_bad="skip")
        assert (report.version, report.set_aside) == (2, tuple(good))
        assert all(f"set aside {key}" in caplog.text for key in good)
        assert_holds(lake.open(), without)
    assert list(lake.open().info()["set_aside"]) == list(good)
    for key, data in good.items():
        lake.store.write(key, data)
    assert index.refresh(on_bad="skip").set_aside == ()
    assert_holds(index, lake.series)


def test_files_are_set_aside_on_ray_and_s3(s3, ray_cluster):
    lake = Lake(s3)
    index = lake.build(engine="ray", on_bad="skip")
    before = lake.series
    lake.write(3)
    lake.store.write("day=3/0.parquet", damaged_page(lake.store.read("day=3/0.parquet")))
    lake.store.write("day=3/notes.csv", b"ask,about\nthe,export\n")
    assert index.refresh().set_aside == ("day=3/0.parquet", "day=3/notes.csv")
    assert_holds(index, before)


def test_a_build_sets_files_aside_too(lake):
    lake.store.write("day=3/0.parquet", b"")
    with pytest.raises(distindex.InputError, match=r"day=3/0\.parquet"):
        lake.build()
    assert list(lake.build(on_bad="skip").info()["set_aside"]) == ["day=3/0.parquet"]


def test_a_source_of_bad_files_alone_changes_nothing(lake):
    index = lake.build()
    for day in range(3):
        lake.store.write(f"day={day}/0.parquet", b"PAR1")
    with pytest.raises(distindex.InputError, match="no file of the source can be read"):
        index.refresh(on_bad="skip")
    assert lake.open().version == 1


@pytest.mark.parametrize(
    ("limit", "passes"),
    [(0, False), (1, False), (2, True), (0.1, False), (0.2, True), ("10%", False), ("20%", True)],
)
def test_max_skipped_is_a_count_or_a_share(lake, limit, passes):
    index = lake.build()
    lake.write(3)
    add_bad_rows(lake, 3, 2)
    if passes:
        assert index.refresh(on_bad="skip", max_skipped=limit).version == 2
        return
    with pytest.raises(distindex.LimitError, match=r"2 rows \(16.7%.*nothing was committed.*bad\.parquet"):
        index.refresh(on_bad="skip", max_skipped=limit)
    assert lake.open().version == 1


@pytest.mark.parametrize("limit", [-1, 1.5, "some", True, "200%"])
def test_a_limit_that_is_neither_is_refused(lake, limit):
    with pytest.raises(distindex.InputError, match="max_skipped must be"):
        lake.build().refresh(max_skipped=limit)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_day_lost_whole_is_beyond_any_small_limit(tmp_path, layout):
    lake = Lake(tmp_path, layout)
    index = lake.build(on_bad="skip")
    lake.write(3)
    for info in lake.store.list("day=3"):
        lake.store.write(info.key, parquet(renamed(stored(lake, info.key))))
    for limit in (5, 0.5):
        with pytest.raises(distindex.LimitError, match="was set aside"):
            index.refresh(max_skipped=limit)
    assert index.refresh().skipped_share == 1


def test_the_log_names_a_file_that_gave_no_row(lake, caplog):
    index = lake.build(on_bad="skip")
    add_bad_rows(lake, 3, 4)
    assert index.refresh().skipped_share == 1
    assert "day=3/bad.parquet gave no row" in caplog.text


def test_rows_that_were_accepted_do_not_count_again_when_shards_merge(tmp_path):
    lake = Lake(tmp_path, days=1)
    add_bad_rows(lake, 0, 3)
    index = lake.build(on_bad="skip", shard_size=5000)
    reports = []
    for day in range(1, 8):
        lake.write(day)
        reports.append(index.refresh(max_skipped=0))
    assert any(report.skipped for report in reports)
    assert_holds(index, lake.series)
