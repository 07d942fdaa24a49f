import itertools
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from distindex.errors import ExpiredError, NotFoundError
from distindex.store.objects import Store
from tests.maintenance.faults import as_format_1, crashes
from tests.maintenance.lake import NOW, Lake, assert_holds, assert_tidy
from tests.maintenance.test_bad_nights import damaged_page


@pytest.fixture(
    params=[
        ("disk", "list"),
        pytest.param(("disk", "long windows"), marks=pytest.mark.slow),
        pytest.param(("s3", "list"), marks=pytest.mark.slow),
    ],
    ids="-".join,
)
def lake(request, tmp_path):
    place, layout = request.param
    return Lake(tmp_path if place == "disk" else request.getfixturevalue("s3"), layout, days=2)


def after_each_crash(lake, work):
    """Crash `work` at its first store operation, then at its second, and so on, each from the same start."""
    store = Store(lake.uri)
    start = {key: store.read(key) for key in lake.objects()}
    for point in itertools.count():
        if not crashes(lake.uri, point, work):
            assert point > 4
            return
        yield
        now = set(lake.objects())
        store.delete(sorted(now - start.keys()))
        for key in start:
            if key not in now or key.startswith("versions/"):  # which an erasure overwrites
                store.write(key, start[key])


def receipts(lake):
    return sum(key.endswith("receipt.json") for key in lake.objects())


def test_a_build_survives_a_crash_at_every_operation(lake):
    for _ in after_each_crash(lake, lake.build):
        try:
            index = lake.open()
        except NotFoundError:
            index = lake.build()
        assert receipts(lake) == 2  # none was built twice
        assert_holds(index, lake.series)


def test_an_append_survives_a_crash_at_every_operation(lake):
    lake.build()
    table, series = lake.loose()
    for _ in after_each_crash(lake, lambda: lake.open().append(table, key="once")):
        index = lake.open()
        assert_holds(index, lake.series | (series if index.version > 1 else {}), k=3)
        assert index.append(table, key="once").version == 2
        assert_holds(index, lake.series | series, k=3)


def test_an_erasure_survives_a_crash_at_every_operation(tmp_path):
    lake = Lake(tmp_path, days=1)
    lake.build()
    as_format_1(lake.uri)
    left = {name: values for name, values in lake.series.items() if name != 3}
    for _ in after_each_crash(lake, lambda: lake.open().erase("id = 3")):
        index = lake.open()
        assert_holds(index, left if index.version > 1 else lake.series, k=3)
        index.erase("id = 3")
        assert_holds(index, left, k=3)
        assert not any(lake.series[3].tobytes() in Store(lake.uri).read(key) for key in lake.objects())


def test_a_refresh_survives_a_crash_at_every_operation(lake):
    lake.build()
    series = {1: lake.series}
    lake.write(0)
    lake.write(2)
    series[2] = lake.series
    for _ in after_each_crash(lake, lambda: lake.open().refresh()):
        index, finished = lake.open(), receipts(lake) - 2
        assert_holds(index, series[index.version])
        report = index.refresh()
        assert (report.version, report.built, report.reused) == (2, 2 - finished, 1 + finished)
        assert_holds(index, series[2])


def test_a_refresh_that_sets_a_file_aside_survives_a_crash_at_every_operation(lake):
    lake.build()
    series = {1: lake.series}
    lake.write(2)
    series[2] = lake.series
    lake.store.write("day=3/0.parquet", damaged_page(lake.store.read("day=2/0.parquet")))
    for _ in after_each_crash(lake, lambda: lake.open().refresh(on_bad="skip")):
        reader = lake.open(version=1)
        assert_holds(reader, series[1])
        assert_holds(reader, series[reader.reload()])
        report = lake.open().refresh(on_bad="skip")
        assert (report.version, report.set_aside) == (2, ("day=3/0.parquet",))
        assert_holds(lake.open(), series[2])


def test_a_repair_survives_a_crash_at_every_operation(lake):
    lake.build()
    Store(lake.uri).write(next(key for key in lake.objects("shards") if key.endswith("codes-0.npy")), b"harm")
    for _ in after_each_crash(lake, lambda: lake.open().repair()):
        index = lake.open()
        assert index.repair().version == 2
        assert index.verify().ok
        assert_holds(index, lake.series)


def test_a_reload_that_fails_leaves_the_index_as_it_was(lake):
    lake.build()
    first = lake.series
    lake.write(0)
    lake.open().refresh()
    for point in itertools.count():
        reader = lake.open(version=1)
        if not crashes(lake.uri, point, reader.reload):
            break
        assert_holds(reader, first)
    assert point > 1
    assert_holds(reader, lake.series)


def test_a_restore_survives_a_crash_at_every_operation(lake):
    index, first = lake.build(), lake.series
    lake.write(0)
    index.refresh()
    for _ in after_each_crash(lake, lambda: index.restore(1)):
        found = lake.open()
        assert_holds(found, {2: lake.series, 3: first}[found.version])


def test_a_vacuum_survives_a_crash_at_every_operation(lake):
    index, first = lake.build(), lake.series
    lake.write(0)
    index.refresh()
    for _ in after_each_crash(lake, lambda: index.vacuum(**NOW)):
        assert_holds(lake.open(), lake.series)
        if lake.open().version == 2:
            assert_holds(lake.open(version=1), first)
        else:
            with pytest.raises(ExpiredError):
                index.restore(1)
        index.vacuum(retain=NOW["retain"], dry_run=False)  # what was condemned needs no grace
        assert_tidy(lake)


def test_a_finished_merge_is_reused(tmp_path):
    lake = Lake(tmp_path, days=1)
    index = lake.build(shard_size=5000)
    for day in itertools.count(1):
        lake.write(day)
        if (report := index.refresh()).dropped:
            break
    Path(lake.uri, f"versions/{report.version:010d}.json").unlink()
    again = lake.open().refresh()
    assert (again.version, again.built, again.dropped) == (report.version, 0, report.dropped)
    assert_holds(lake.open(), lake.series)


@pytest.mark.parametrize("change", ["source", "settings", "receipt", "object"])
def test_finished_work_that_no_longer_fits_is_not_reused(tmp_path, change):
    lake = Lake(tmp_path, days=1)
    lake.build(normalize=change != "settings")
    shutil.rmtree(Path(lake.uri, "versions"))
    if change == "source":
        lake.write(0)
    elif change != "settings":
        lake.path("shards/*/receipt.json" if change == "receipt" else "shards/*/codes-0.npy").write_text("{}")
    assert_holds(lake.build(), lake.series)
    assert receipts(lake) == 2


KILLED = """
import os, signal, sys, distindex
def replace(draft, path, replace=os.replace, finished=[]):
    if finished:
        os.kill(os.getpid(), signal.SIGKILL)
    replace(draft, path)
    finished += [path] * path.endswith("receipt.json")
os.replace = replace
distindex.open(sys.argv[1]).refresh()
"""


def test_a_refresh_survives_kill_9(tmp_path):
    lake = Lake(tmp_path)
    index, first = lake.build(), lake.series
    for day in range(3, 9):
        lake.write(day)
    assert subprocess.run([sys.executable, "-c", KILLED, lake.uri]).returncode == -signal.SIGKILL
    assert any(key.endswith(".tmp") for key in lake.objects())
    assert_holds(lake.open(), first)
    finished = receipts(lake) - 3
    assert index.refresh().built == 6 - finished < 6
    index.vacuum(**NOW)
    assert_holds(index, lake.series)
    assert_tidy(lake)
