"""A refresh of a large index opens and plans only what has changed, and ends as a plan of the whole would."""

import os
import shutil
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import distindex
from distindex.errors import CorruptError, InputError, StoreError
from distindex.index.format import coverage, lists
from distindex.index.ingest import excerpts, planning, signals
from distindex.index.ingest.committing import successor
from distindex.index.ingest.planning import MOST_UNDERSIZED
from distindex.store import listing
from distindex.tables import dataset
from distindex.tables.formats.parquet import ParquetReader
from tests.maintenance.excerpts import as_large, assert_as_planned_whole, night, slow_on_s3  # noqa: F401
from tests.maintenance.faults import as_format_1, stalled
from tests.maintenance.lake import LAYOUTS, NOW, Lake, assert_holds, assert_tidy
from tests.signals.lakes import assert_matches, day_of, signals_of, true_matches, write, write_day

pytestmark = pytest.mark.usefixtures("as_large")


@pytest.mark.parametrize("layout", LAYOUTS[:-1])
def test_any_nights_end_as_a_whole_plan_would(tmp_path, layout):
    lake, rng = Lake(tmp_path, layout, days=12), np.random.default_rng(LAYOUTS.index(layout))
    index = lake.build()
    for _ in range(8):
        for day in rng.integers(20, size=rng.integers(1, 4)).tolist():
            if day in lake.days and rng.random() < 0.5:
                lake.remove(day)
            else:
                lake.write(day, int(rng.choice([1, 3, 10, 45])))
        counts = night(index)
        assert counts["planned files"] < len(index._manifest.source.files)
        assert_as_planned_whole(index)
    assert_holds(lake.open(), lake.series)
    index.vacuum(**NOW)
    assert_tidy(lake)


def test_a_night_opens_as_much_of_a_large_index_as_of_a_small_one(tmp_path):
    found = []
    for days in (20, 100):
        lake = Lake(tmp_path / str(days), days=days)
        index = lake.build()
        idle = night(index)
        assert idle["planned files"] == idle["files.arrow"] == idle["bundles.arrow"] == 0
        assert idle["decoded files.arrow"] == idle["decoded bundles.arrow"] == 0
        lake.write(days)
        counts = night(index)
        assert counts["planned files"] == 1
        assert counts["files.arrow"] == counts["bundles.arrow"] == 0
        found.append(counts["decoded bundles.arrow"])
        lake.remove(3)
        assert night(index)["decoded bundles.arrow"] <= 4
    assert max(found) <= 2 < len(index._manifest.bundles.lists) / 4
    assert_holds(index, lake.series)


@pytest.mark.parametrize(("root", "engine"), [("disk", "local"), ("s3", "ray")], indirect=True)
def test_old_files_that_change_are_noticed_by_the_tasks(root, engine):
    lake = Lake(root, days=20)
    index = lake.build(engine=engine)
    lake.write(2)
    lake.remove(11)
    lake.write(20)
    lake.store.write("day=5/_SUCCESS", b"")
    lake.store.write("day=6/README.md", b"notes")
    lake.store.write("day=7/deeper/0.parquet", lake.store.read("day=7/0.parquet"))
    lake.store.delete(["day=7/0.parquet"])
    report = index.refresh()
    assert (report.built, report.reused, report.dropped) == (3, 17, 3)
    assert index.refresh().version == report.version
    assert_as_planned_whole(index)
    assert_holds(index, lake.series)


@pytest.mark.parametrize("pattern", ["day=1*/0.parquet", "**/*.parquet"])
@slow_on_s3
def test_a_pattern_is_followed_likewise(root, pattern):
    lake = Lake(root, days=19)
    index = distindex.build(lake.store.url(pattern), lake.uri, shard_size=20, engine="local")
    lake.write(19)
    lake.write(3)
    lake.remove(12)
    lake.store.write("day=13/notes.csv", b"no,data")
    assert not night(index)["whole plans"]
    assert_as_planned_whole(index)
    days = [day for day in lake.days if pattern.startswith("*") or str(day).startswith("1")]
    assert_holds(index, {name: one for day in days for name, one in lake.days[day].items()})


@slow_on_s3
def test_a_build_on_ray_leaves_footers_and_listings_to_tasks(root, ray_cluster, monkeypatch):
    monkeypatch.setattr(dataset, "TASK_FOOTERS", 4)
    monkeypatch.setattr(planning, "MANY_FOLDERS", 2)
    lake = Lake(root, days=8)
    lake.store.write("day=8/0.parquet", b"not Parquet")
    with (
        patch.object(ParquetReader, "describe", autospec=True, side_effect=ParquetReader.describe) as opened,
        patch.object(listing, "object_info", wraps=listing.object_info) as listed,
    ):
        index = lake.build(engine="ray", on_bad="skip")
    assert [call.args[0].stored.path for call in opened.call_args_list] == ["day=8/0.parquet"]
    assert list(index.info()["set_aside"]) == ["day=8/0.parquet"]
    keys = [call.args[0] for call in listed.call_args_list]
    assert len({key.split("/")[1] for key in keys if key.startswith("shards/")}) <= 2
    assert_holds(lake.open(), lake.series)


def test_a_file_that_is_only_touched_is_built_again(tmp_path):
    lake = Lake(tmp_path, days=20)
    index = lake.build()
    os.utime(Path(lake.store.root, "day=4/0.parquet"), ns=(1, 1))
    assert index.refresh().built == 1


@pytest.mark.parametrize("folder", ["", "day={}/"])
def test_small_nights_are_merged(tmp_path, folder):
    lake = Lake(tmp_path, days=0)

    def add(day, rows):
        table, lake.days[day] = lake.fresh(rows)
        write(Path(lake.store.root, folder.format(day), f"{day}.parquet"), table)

    for day in range(10):
        add(day, 50)
    index = lake.build(shard_size=50)
    for day in range(10, 30):
        add(day, 3)
        assert night(index)["planned files"] < 20
    assert sum(bundle.count < 25 for bundle in index._manifest.bundles) <= MOST_UNDERSIZED
    assert_holds(index, lake.series)


def test_deletions_appends_and_compaction_go_with_it(tmp_path):
    lake = Lake(tmp_path, days=12)
    index = lake.build()
    table, appended = lake.loose()
    index.append(table)
    index.delete("id in (3, 25, 26)")
    index.compact(share=0)
    del lake.days[0][3], lake.days[2][25], lake.days[2][26]
    for change in (lambda: lake.write(12), lambda: lake.remove(0), lambda: lake.write(13, 2)):
        change()
        assert not night(index)["whole plans"]
        assert_holds(index, lake.series | appended)
    assert len(index._manifest.deletions) == 1
    index.rebuild()
    assert_holds(index, lake.series | appended)


@pytest.mark.parametrize("kind", ["files", "bundles"])
def test_verify_finds_a_summary_that_is_untrue(tmp_path, kind):
    index = Lake(tmp_path, days=30).build()
    catalog = index._session.catalog
    latest = catalog.latest()
    listed = getattr(latest.contents, kind).lists[0]
    listed.summary = listed.summary[1:] if kind == "files" else listed.summary._replace(partitions=[])
    index.verify()
    catalog.commit(successor(latest))
    index.reload()
    with pytest.raises(CorruptError, match=f"{kind}.arrow is damaged.*summary"):
        index.verify()


def test_a_bad_file_is_set_aside_until_it_is_mended(tmp_path):
    lake = Lake(tmp_path, days=12)
    index = lake.build()
    lake.store.write("day=12/0.parquet", b"not Parquet")
    with pytest.raises(InputError, match=r"day=12/0\.parquet"):
        index.refresh()
    assert index.refresh(on_bad="skip").set_aside == ("day=12/0.parquet",)
    lake.write(12)
    assert not night(index)["whole plans"]
    assert index.info()["set_aside"] == {}
    assert_holds(index, lake.series)


@pytest.mark.parametrize(
    ("harm", "error", "words"),
    [
        (lambda lake: shutil.copytree(lake / "day=7", lake / "day=07"), InputError, "be told from"),
        (lambda lake: write(lake / "t/_delta_log/0.json", pa.table({})), InputError, "Delta table"),
        (lambda lake: (lake / "day=99").symlink_to("nowhere"), StoreError, "does not exist"),
        (lambda lake: [shutil.rmtree(day) for day in lake.iterdir()], InputError, "is empty"),
        (shutil.rmtree, distindex.NotFoundError, "does not exist"),
    ],
)
def test_what_a_whole_listing_refuses_is_refused(tmp_path, harm, error, words):
    lake = Lake(tmp_path, days=12)
    index = lake.build()
    harm(Path(lake.store.root))
    with pytest.raises(error, match=words):
        index.refresh()
    assert lake.open().version == 1


@pytest.mark.parametrize("format", [1, 3])
def test_an_index_without_coverage_is_planned_whole_once(tmp_path, monkeypatch, format):
    lake = Lake(tmp_path, days=12)
    with monkeypatch.context() as patched:
        patched.setattr(excerpts, "LARGE", 10**6)
        patched.setattr(coverage, "_FOLDER_FILES", 10**6)
        patched.setattr(lists, "LIST_BYTES", 1500)
        lake.build()
    if format == 1:
        as_format_1(lake.uri)
    index = lake.open()
    monkeypatch.setattr(lists, "LIST_BYTES", 1500)
    assert index.refresh().version == 1
    for day, whole in ((12, 1), (13, 0)):
        lake.write(day)
        lake.remove(day - 12)
        assert night(index)["whole plans"] == whole
    assert night(index)["files.arrow"] == 0
    assert_holds(index, lake.series)


@pytest.mark.parametrize("moment", ["before read .*contents", "before write .*files", "before create"])
def test_a_rival_that_refreshes_and_vacuums_meanwhile_costs_nothing(tmp_path, moment):
    lake = Lake(tmp_path, days=12)
    index, rival = lake.build(), lake.open()
    lake.write(12)

    def overtake():
        lake.remove(3)
        rival.refresh()
        rival.vacuum(**NOW)
        lake.write(13)

    with stalled(lake.uri, moment, overtake):
        index.refresh()
    assert_holds(lake.open(), lake.series)
    index.vacuum(**NOW)
    assert_tidy(lake)


def assert_has_signals(index, days, length=8, **options):
    true, query = signals_of(pa.concat_tables(days), **options), np.sin(np.arange(length))
    assert_matches(index.within(query, 1e9), true_matches(true, query, **options))


def test_a_night_of_signals_reads_as_much_after_many_days_as_after_few(tmp_path):
    found = []
    for days in (20, 50):
        lake = tmp_path / str(days)
        for day in range(days):
            write_day(lake, day, day_of(day, (0, 1, 2) if day > 2 else (0, 1, 2, 3)))
        index = distindex.build(lake, tmp_path / f"{days}.index", window=8, shard_size=72, engine="local")
        write_day(lake, days, day_of(days, (0, 1, 2, 4)))
        shutil.rmtree(lake / "day=0")
        counts = night(index)
        found.append([counts[name] for name in ("planned files", "parts.arrow", "whole plans")])
        assert_as_planned_whole(index)
    assert found[0] == found[1]
    assert found[0][0] < 15


@pytest.mark.parametrize(
    "options",
    [
        {"window": 8, "stride": 5},
        pytest.param({"window": 8, "resample": 5.0, "fill": "previous"}, marks=pytest.mark.slow),
        pytest.param({"window": 8}, marks=pytest.mark.slow),
        pytest.param({"window": 20, "stride": 3, "fill": "linear"}, marks=pytest.mark.slow),
        pytest.param({"window": "any", "fill": 0.5, "max_gap": 3}, marks=pytest.mark.slow),
        pytest.param({"window": 8, "shard_size": 120}, marks=pytest.mark.slow),
    ],
    ids=str,
)
@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_any_nights_of_signals_end_as_a_whole_plan_would(tmp_path, options, seed):
    """Sensors come, pause and go; days come late, change and go; and some readings have no value."""
    rng, lake, days = np.random.default_rng([seed, len(str(options))]), tmp_path / "lake", {}

    def put(day):
        sensors = [0, *(one for one in (1, 2, 3 + day // 6) if rng.random() < 0.85)]
        table = day_of(day, sensors + [99] * (rng.random() < 0.04), 12, rng.integers(99))
        values = pa.array(table["value"].to_numpy(), mask=rng.random(len(table)) < 0.1)
        days[day] = table.set_column(2, "value", values).filter(rng.random(len(table)) < 0.9)
        write_day(lake, day, days[day])

    for day in range(40):
        put(day)
    index = distindex.build(lake, tmp_path / "index", engine="local", **{"shard_size": 30} | options)
    whole = 0
    for day in range(40, 48):
        put(day)
        if (chance := rng.random()) < 0.3:
            put(int(rng.integers(day)))
        elif chance < 0.6:
            gone = min(days) if chance < 0.5 else int(rng.choice(list(days)))
            shutil.rmtree(lake / f"day={gone}")
            del days[gone]
        whole += night(index)["whole plans"]
        assert_as_planned_whole(index)
    assert whole < 8
    length = 8 if options["window"] == "any" else options["window"]
    assert_has_signals(index, [days[day] for day in sorted(days)], length, **options)


@pytest.mark.slow
def test_a_sensor_that_returns_after_weeks_has_the_new_day_surveyed_only_twice(tmp_path):
    lake, days = (
        tmp_path / "lake",
        [day_of(day, (0,) if 80 < day < 100 else (0, 1), 12) for day in range(101)],
    )
    for day in range(100):
        write_day(lake, day, days[day])
    index = distindex.build(lake, tmp_path / "index", window=8, shard_size=24, engine="local")
    write_day(lake, 100, days[100])
    with patch.object(signals, "SlabSurvey", wraps=signals.SlabSurvey) as surveys:
        assert not night(index)["whole plans"]
    assert surveys.call_count == 2
    assert_as_planned_whole(index)


@pytest.mark.slow
def test_ecg_records_in_a_rolling_lake(shared_data, tmp_path, monkeypatch):
    monkeypatch.undo()  # it is large enough as it is
    path, lake = shared_data / "signals" / "ecg_mitbih.parquet", tmp_path / "lake"
    table = pq.read_table(path, columns=["record", "sample", "value"], filters=[("sample", "<", 11_300)])
    table = table.rename_columns(["id", "time", "value"])
    table = table.filter(np.isin(table["id"], np.unique(table["id"])[:3]))
    days = [table.filter(table["time"].to_numpy() // 100 == day) for day in range(113)]
    for day in range(110):
        write_day(lake, day, days[day])
    index = distindex.build(lake, tmp_path / "index", window=64, stride=4, shard_size=75, engine="local")
    for day in range(110, 113):
        write_day(lake, day, days[day])
        shutil.rmtree(lake / f"day={day - 110}")
        assert night(index)["planned files"] < 20
    assert_as_planned_whole(index)
    query = np.sin(np.arange(64))
    true = true_matches(signals_of(pa.concat_tables(days[3:])), query, stride=4)
    np.testing.assert_allclose(np.sort(index.within(query, 1e9).distances), [one[0] for one in true])


def test_small_nights_of_signals_are_merged(tmp_path):
    lake = tmp_path / "lake"
    for day in range(60):
        write_day(lake, day)
    index = distindex.build(lake, tmp_path / "index", window=8, shard_size=720, engine="local")
    for day in range(60, 72):
        write_day(lake, day)
        assert not night(index)["whole plans"]
    assert sum(bundle.count < 360 for bundle in index._manifest.bundles) <= MOST_UNDERSIZED + 1
    assert_as_planned_whole(index)


def test_signals_of_several_sites_with_a_deletion(tmp_path):
    lake, days = tmp_path / "lake", []

    def put(day):
        for site, sensors in (("a", ["x", "y"]), ("b", ["z"])):
            days.append(day_of(day, sensors, seed=ord(site)))
            write_day(lake / f"site={site}", day, days[-1])

    for day in range(20):
        put(day)
    index = distindex.build(lake, tmp_path / "index", window=8, shard_size=48, engine="local")
    put(20)
    assert not night(index)["whole plans"]
    assert_as_planned_whole(index)
    index.delete("id = 'y'")
    days = [table.filter(np.array(table["id"]) != "y") for table in days]
    days.append(day_of(21, ["x"]))
    write_day(lake / "site=a", 21, days[-1])
    assert not night(index)["whole plans"]
    assert index.info()["series"] == 2
    assert_has_signals(index, days)
