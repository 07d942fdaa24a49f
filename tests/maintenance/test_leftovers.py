"""Vacuum on a full disk, after a first build that failed, and of stale drafts."""

import errno
import os
from datetime import timedelta
from pathlib import Path

import pytest

import distindex
from distindex.store import disk
from distindex.store.objects import Store
from tests.maintenance.faults import Crash, intercepted, stalled
from tests.maintenance.lake import LISTS, NOW, Lake, assert_holds, assert_tidy

DRAFT = f".{'0' * 32}.tmp"


def used(folder):
    return sum(-(-path.stat().st_size // 4096) for path in Path(folder).rglob("*") if path.is_file())


@pytest.fixture
def fill_up(monkeypatch):
    """From a call on, a folder has room for no more blocks than it holds."""

    def run(folder):
        blocks, place = used(folder), disk._place

        def place_if_it_fits(path, data, replace):
            if path.startswith(folder) and used(folder) + -(-len(data) // 4096) > blocks:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            place(path, data, replace)

        monkeypatch.setattr(disk, "_place", place_if_it_fits)

    return run


def die_before(uri, ending, work):
    def hook(moment, operation, key):
        if operation in ("write", "create") and key.endswith(ending):
            raise Crash

    with intercepted(uri, hook), pytest.raises(Crash):
        work()


@pytest.mark.parametrize("waste", ["an old version", "an unfinished shard"])
def test_vacuum_frees_space_on_a_full_disk(lake, fill_up, waste):
    index, first = lake.build(), lake.series
    lake.write(0)
    if waste == "an old version":
        index.refresh()
    else:
        die_before(lake.uri, "receipt.json", index.refresh)
    fill_up(lake.uri)
    with pytest.raises(distindex.StoreError, match=r"not committed.*full"):
        index.restore(1)
    assert index.vacuum(**NOW).objects >= 4
    assert_tidy(lake)
    assert_holds(lake.open(), lake.series if waste == "an old version" else first)


def test_vacuum_clears_a_first_build_that_failed(root, cli):
    lake = Lake(root)
    die_before(lake.uri, "1.json", lake.build)
    left = lake.objects()
    assert distindex.vacuum(lake.uri, dry_run=False).objects == 0  # a build may still be running
    assert distindex.vacuum(lake.uri, grace=timedelta(0)).objects == len(left) > 0
    assert lake.objects() == left
    assert cli("vacuum", lake.uri, "--grace", "0", "--no-dry-run").exit_code == 0
    assert lake.objects() == []
    with pytest.raises(distindex.NotFoundError, match="no index"):
        distindex.vacuum(lake.uri)
    assert lake.build().version == 1


def test_a_first_build_that_a_vacuum_overtakes_builds_again(lake):
    with stalled(lake.uri, "before create versions/0*1.json", lambda: distindex.vacuum(lake.uri, **NOW)):
        index = lake.build()
    assert_holds(index, lake.series)
    assert lake.open().verify().version == 2


def test_a_first_build_that_commits_while_a_vacuum_deletes_builds_again(lake):
    die_before(lake.uri, "1.json", lake.build)
    with stalled(lake.uri, "before delete shards", lake.build):
        distindex.vacuum(lake.uri, **NOW)
    assert lake.open().verify().version == 2
    assert_holds(lake.open(), lake.series)


def test_a_vacuum_that_a_first_build_overtakes_takes_no_shard(lake):
    die_before(lake.uri, "1.json", lake.build)
    with stalled(lake.uri, "before write shards/.*tmp", lake.build):
        assert distindex.vacuum(lake.uri, **NOW).objects == LISTS  # those of the build that died
    assert lake.open(version=1).verify().shards == 3


def test_stale_drafts_go_and_recent_ones_stay(lake):
    index = lake.build()
    bundle = lake.path("shards/*").name
    drafts = [f"{folder}/{DRAFT}" for folder in ("shards", f"shards/{bundle}", "versions")]
    for key in [*drafts, "versions/notes.tmp"]:
        Store(lake.uri).write(key, b"half")
    assert index.vacuum(dry_run=False).objects == 0
    report = index.vacuum(**NOW)
    assert (report.objects, report.version) == (3, 1)
    assert [key for key in lake.objects() if key.endswith(".tmp")] == ["versions/notes.tmp"]
