"""Rebuild, repair, a source that moves, and building where an index is already."""

import shutil
from datetime import datetime, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import distindex
from distindex.store.objects import Store
from tests import naive
from tests.maintenance.faults import intercepted, stalled
from tests.maintenance.lake import LAYOUTS, LENGTH, Lake, assert_holds
from tests.maintenance.test_bad_nights import add_bad_rows


def settings(index):
    return index._manifest.settings


def bundles(index):
    return {bundle.name for bundle in index._manifest.bundles}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_rebuild_keeps_the_settings_and_replaces_every_shard(tmp_path, layout):
    lake = Lake(tmp_path, layout)
    index = lake.build(transform="dft")
    before, old = settings(index), bundles(index)
    lake.write(3)
    report = index.rebuild()
    assert (report.version, report.reused, index.history()[-1].operation) == (2, 0, "rebuild")
    assert (settings(index), bundles(index) & old) == (before, set())
    assert_holds(index, lake.series)


def test_rebuild_changes_only_what_it_is_given(lake, cli):
    index = lake.build(normalize=False, transform="dft")
    assert cli("rebuild", lake.uri, "--shard-size", 5).exit_code == 0
    index.reload()
    assert (index.info()["shards"], index.info()["normalize"], settings(index).transform) == (6, False, "dft")
    index.rebuild(window=8, columns=[])
    assert (index.length, index.info()["normalize"], list(index.info()["columns"])) == (8, False, ["id"])
    assert cli("rebuild", lake.uri, "--normalize").exit_code == 0
    assert (index.reload(), index.length, index.info()["normalize"]) == (4, 8, True)
    with pytest.raises(distindex.InputError, match="no option 'normalise'"):
        index.rebuild(normalise=False)


@pytest.mark.parametrize(
    "options",
    [
        {"resample": "2min", "fill": "linear", "max_gap": "1h", "window": 6, "stride": 2},
        {"resample": 12, "duplicates": "mean", "columns": ["site"]},
        {"time": "step", "resample": 2.0, "fill": 0.5},
        {"time": ""},
    ],
)
def test_the_stored_options_read_the_source_as_they_did(tmp_path, options):
    times = [datetime(2026, 1, 1) + timedelta(minutes=minute) for minute in range(30)]
    table = {
        "sensor": np.repeat(["a", "b"], 30),
        "at": times * 2,
        "step": [*range(30)] * 2,
        "site": ["x"] * 60,
    }
    pq.write_table(pa.table(table | {"level": naive.walks(1, 60)[0]}), tmp_path / "data.parquet")
    given = {"values": "level", "id": "sensor", "time": "at", "engine": "local"} | options
    index = distindex.build(tmp_path / "data.parquet", tmp_path / "index", **given)
    before = settings(index)
    index.rebuild(duplicates=before.layout.duplicates)  # an option of reading, so all is inferred afresh
    assert settings(index) == before


def test_overwriting_warns_of_each_setting_that_it_changes(lake, caplog):
    lake.build(normalize=False)
    lake.build(normalize=False, mode="overwrite")
    assert not caplog.text
    lake.build(mode="overwrite", leaf_size=9)
    assert "overwriting changes normalize from False to True, leaf_size from 4 to 9" in caplog.text


def test_a_build_that_has_succeeded_can_be_resumed(lake, caplog):
    lake.build(mode="resume")
    objects = lake.objects()
    assert (lake.build(mode="resume").version, lake.objects(), caplog.text) == (1, objects, "")
    with pytest.raises(distindex.AlreadyExistsError, match="normalize from True to False"):
        lake.build(mode="resume", normalize=False)
    with pytest.raises(distindex.AlreadyExistsError, match="other data"):
        distindex.build(naive.walks(5, LENGTH), lake.uri, mode="resume", engine="local")
    lake.write(3)
    assert lake.build(mode="resume").version == 1
    assert "refresh it" in caplog.text


def spoil(path):
    data = bytearray(path.read_bytes())
    data[-1] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize("harm", [spoil, lambda path: path.unlink()])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_repair_builds_only_what_is_damaged(tmp_path, layout, harm):
    lake = Lake(tmp_path, layout)
    index = lake.build()
    assert index.repair() == distindex.Repaired(version=1, repaired=0)
    for version, name in enumerate(["codes-0.npy", "rows.arrow"], 2):
        old = bundles(index)
        harm(lake.path(f"shards/{min(old)}/{name}"))
        with pytest.raises(distindex.CorruptError, match="repair builds"):
            index.verify()
        assert index.repair() == distindex.Repaired(version, repaired=1)
        assert old - bundles(index) == {min(old)}
        assert index.verify().ok
        assert_holds(index, lake.series)


def test_repair_leaves_new_files_to_a_refresh_but_follows_changed_ones(lake, caplog):
    index, first = lake.build(), lake.series
    lake.write(3)
    spoil(lake.path("shards/*/head-0.npz"))
    index.repair()
    assert_holds(index, first)
    lake.write(0)
    spoil(lake.path(f"shards/{min(bundles(index))}/head-0.npz"))
    index.repair()
    assert "also refreshes" in caplog.text
    assert_holds(index, lake.series)


def test_repair_skips_what_a_refresh_was_told_to(lake):
    index = lake.build()
    old = bundles(index)
    lake.write(3)
    add_bad_rows(lake, 3, 1)
    index.refresh(on_bad="skip")
    spoil(lake.path(f"shards/{min(bundles(index) - old)}/head-0.npz"))
    assert index.repair().repaired == 1
    assert_holds(index, lake.series)


def test_of_two_repairs_at_once_one_commits(lake):
    index = lake.build()
    spoil(lake.path("shards/*/codes-0.npy"))
    with stalled(lake.uri, "before create versions", lambda: lake.open().repair()):
        assert index.repair() == distindex.Repaired(version=2, repaired=0)
    assert index.verify().ok


def test_an_index_from_memory_says_that_it_has_no_source(tmp_path):
    index = distindex.build(naive.walks(20, 8), tmp_path, engine="local")
    with pytest.raises(distindex.InputError, match="built from data in memory"):
        index.refresh()


def copy_lake(lake, to):
    for info in lake.store.list():
        Store(to).write(info.key, lake.store.read(info.key))


@pytest.mark.parametrize("layout", ["list", "long windows"])
def test_a_source_that_was_renamed_keeps_its_shards(tmp_path, layout):
    lake = Lake(tmp_path, layout)
    index = lake.build()
    lake.store = Store(shutil.move(lake.store.uri, tmp_path / "elsewhere"))
    report = index.refresh(source=lake.store.uri)
    assert (report.version, report.built, index.info()["source"]) == (2, 0, lake.store.uri)
    lake.write(3)
    assert lake.open().refresh().built == 1
    assert_holds(lake.open(), lake.series)


def test_a_source_that_was_copied_keeps_the_shards_of_equal_files(lake, root):
    index, old = lake.build(), lake.store
    copy_lake(lake, f"{root}/copy")
    lake.store = Store(f"{root}/copy")
    size = lake.store.info("day=1/0.parquet").size
    lake.write(1)
    assert abs(lake.store.info("day=1/0.parquet").size - size) < 20
    report = index.refresh(source=lake.store.uri)
    assert (report.built, report.reused) == (1, 2)
    shutil.rmtree(old.uri)
    assert lake.open().refresh().version == 2
    lake.write(0)
    assert lake.open().refresh().built == 1
    assert_holds(lake.open(), lake.series)


def test_a_copy_of_the_same_size_with_other_bytes_is_indexed_again(tmp_path):
    walks = naive.walks(40, LENGTH)
    for folder, part in (("old", walks[:20]), ("new", walks[20:])):
        (tmp_path / folder).mkdir()
        np.save(tmp_path / folder / "series.npy", part)
    index = distindex.build(tmp_path / "old", tmp_path / "index", engine="local")
    assert index.refresh(source=tmp_path / "new").built == 1
    assert index.knn(walks[25], 1).distances.tolist() == [0]


def test_a_copy_with_no_original_is_indexed_again_and_the_log_says_why(lake, tmp_path, caplog):
    index = lake.build()
    copy_lake(lake, tmp_path / "copy")
    shutil.rmtree(lake.store.uri)
    assert index.refresh(source=tmp_path / "copy").built == 3
    assert "no original to compare with" in caplog.text


def test_nothing_is_written_after_a_build_has_raised(tmp_path):
    lake = Lake(tmp_path, days=12)
    add_bad_rows(lake, 0, 1)
    written = []
    with intercepted(lake.uri, lambda moment, operation, key: written.append(key)):
        with pytest.raises(distindex.InputError):
            lake.build()
        seen = len(written)
        distindex.build(naive.walks(3000, 64), tmp_path / "other", engine="local")  # time for any stragglers
    assert len(written) == seen
