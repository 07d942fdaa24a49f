"""Writers that overlap, and a store that answers badly."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from math import inf

import pytest

from distindex.errors import AlreadyExistsError, ExpiredError, StoreError
from tests.maintenance.faults import Crash, stalled
from tests.maintenance.lake import LISTS, NOW, Lake, assert_holds, assert_tidy
from tests.store.conftest import SERVERS


@pytest.fixture(params=["disk", *SERVERS])
def anywhere(request, tmp_path, monkeypatch):
    if request.param == "disk":
        return tmp_path
    if request.param == "moto":
        root, options = request.getfixturevalue("s3"), request.getfixturevalue("proxy").options()
    else:
        root, options = f"s3://data/{tmp_path.name}", request.getfixturevalue("seaweed_server")
    monkeypatch.setenv("AWS_ENDPOINT_URL", options["endpoint_url"])
    return root


def test_several_refreshes_at_once_all_succeed_and_commit_once(anywhere):
    lake, barrier = Lake(anywhere), threading.Barrier(4)
    lake.build()
    lake.write(0)
    lake.write(3)

    def refresh(index):
        barrier.wait()
        return index.refresh().version

    handles = [lake.open() for _ in range(4)]
    with ThreadPoolExecutor(4) as threads:
        assert list(threads.map(refresh, handles)) == [2] * 4
    handles[0].vacuum(**NOW)
    assert_tidy(lake)
    for index in handles:
        assert_holds(index, lake.series)


@pytest.mark.slow
def test_processes_that_refresh_and_vacuum_as_days_arrive_lose_nothing(anywhere):
    lake = Lake(anywhere)
    lake.build(shard_size=200)
    script = (
        "import sys, distindex, datetime; index = distindex.open(sys.argv[1]); none = datetime.timedelta(0)\n"
        "for _ in sys.stdin: index.refresh(); "
        "index.vacuum(retain=none, grace=none, dry_run=False); print(flush=True)"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    writers = [subprocess.Popen([sys.executable, "-c", script, lake.uri], **pipes) for _ in range(3)]
    try:
        for day in range(3, 15, 3):
            for offset, writer in enumerate(writers):
                lake.write(day + offset)
                print(file=writer.stdin, flush=True)
            assert [writer.stdout.readline() for writer in writers] == ["\n"] * 3
            assert_holds(lake.open(), lake.series)
    finally:
        for writer in writers:
            writer.communicate()
    lake.open().verify()


def test_a_refresh_with_an_older_listing_does_not_undo_a_newer_one(anywhere):
    lake = Lake(anywhere)
    slow = lake.build()
    lake.write(3)

    def overtake():
        lake.write(3)
        lake.write(4)
        lake.open().refresh()
        lake.write(5)

    with stalled(lake.uri, "before create", overtake):
        assert slow.refresh().version == 3
    assert_holds(lake.open(), lake.series)


def test_a_refresh_that_loses_to_a_restore_keeps_its_work(lake):
    index = lake.build()
    lake.write(3)
    with stalled(lake.uri, "before create", lambda: lake.open().restore(1)):
        assert index.refresh().version == 3
    assert_tidy(lake)
    assert_holds(index, lake.series)


def test_a_refresh_that_loses_to_an_overwrite_takes_the_new_settings(lake):
    index = lake.build(normalize=False)
    assert index.knn(lake.series[0], k=1).ids == [0]
    lake.write(3)
    with stalled(lake.uri, "before create", lambda: (lake.build(mode="overwrite"), lake.write(4))):
        index.refresh()
    assert_holds(index, lake.series)
    index.verify()


def test_of_two_builds_that_create_one_wins(lake):
    with stalled(lake.uri, "before create", lake.build), pytest.raises(AlreadyExistsError):
        lake.build(normalize=False)
    assert_holds(lake.open(), lake.series)


@pytest.mark.parametrize(
    "at", ["before write .*codes", "after write .*head", "after write .*receipt", "before create"]
)
@pytest.mark.parametrize("root", ["disk", pytest.param("s3", marks=pytest.mark.slow)], indirect=True)
def test_a_writer_stalled_across_vacuums_commits_nothing_that_they_deleted(root, at):
    lake = Lake(root, days=1)
    index, other = lake.build(), lake.open()
    lake.write(1)

    def vacuum_until_the_list_is_forgotten():
        other.vacuum(**NOW)
        other.restore(lake.open().version)
        other.vacuum(**NOW)

    with stalled(lake.uri, at, vacuum_until_the_list_is_forgotten):
        index.refresh()
    assert_holds(lake.open(), lake.series)
    index.verify()


def crash():
    raise Crash


def test_a_vacuum_stalled_before_it_deletes_cannot_take_what_is_then_committed(lake):
    index = lake.build()
    lake.write(3)
    with stalled(lake.uri, "before create", crash), pytest.raises(Crash):
        index.refresh()

    def commit_meanwhile():
        index.restore(1)  # the list of the condemned has to outlive other commits
        assert index.refresh().built == 1

    with stalled(lake.uri, "before delete", commit_meanwhile):
        assert lake.open().vacuum(**NOW).objects == 6 + LISTS
    assert_holds(lake.open(), lake.series)
    assert_tidy(lake)


def test_a_writer_does_not_commit_its_own_shard_once_it_is_condemned(lake):
    index = lake.build()
    lake.write(3)

    def condemn():
        with stalled(lake.uri, "before delete", crash), pytest.raises(Crash):
            lake.open().vacuum(**NOW)

    with stalled(lake.uri, "before create", condemn):
        index.refresh()
    assert index.vacuum(**NOW).objects == 6 + LISTS
    assert_holds(lake.open(), lake.series)


def test_a_vacuum_and_a_restore_never_both_win(lake):
    index, first = lake.build(), lake.series
    lake.write(0)
    index.refresh()
    with stalled(lake.uri, "before create", lambda: index.restore(1)):
        lake.open().vacuum(**NOW)
    assert_holds(lake.open(), first)
    index.refresh()
    with stalled(lake.uri, "before create", lambda: lake.open().vacuum(**NOW)), pytest.raises(ExpiredError):
        index.restore(3)
    assert_holds(lake.open(), lake.series)


@pytest.mark.parametrize(
    "what",
    [
        "lost reply",
        *(
            pytest.param(what, marks=pytest.mark.slow)
            for what in ("ConditionalRequestConflict", "SlowDown", "late error")
        ),
    ],
)
def test_every_kind_of_commit_applies_once_despite_a_bad_reply(s3, proxy, what):
    lake = Lake(s3, days=1)
    for version in range(1, 5):
        proxy.spoil(f"PUT .*/versions/0*{version}.json", what)
    index = lake.build(storage_options=proxy.options(retries=0 if what == "late error" else 1))
    lake.write(1)
    assert (index.refresh().built, index.restore(2), index.vacuum(**NOW).version) == (1, 3, 4)
    assert [version.operation for version in index.history()] == ["build", "refresh", "restore", "vacuum"]
    assert_holds(index, lake.series)


def test_building_and_searching_ride_out_bad_replies(s3, proxy):
    lake = Lake(s3, days=1)
    for request, what in (
        ("GET .*parquet", "cut body"),
        ("PUT .*codes", "lost reply"),
        ("PUT .*head", "SlowDown"),
        ("GET .*head", "short body"),
        ("GET .*codes", "InternalError"),
        ("GET .*series", "short body"),
    ):
        proxy.spoil(request, what)
    assert_holds(lake.build(storage_options=proxy.options()), lake.series)


def test_after_an_unknown_outcome_a_vacuum_deletes_nothing(s3, proxy):
    lake = Lake(s3, days=1)
    index = lake.build(storage_options=proxy.options(retries=0))
    lake.write(0)
    index.refresh()
    before = lake.objects("shards")
    proxy.spoil("PUT .*/versions/", "InternalError", inf)
    with pytest.raises(StoreError, match="may or may not"):
        index.vacuum(**NOW)
    assert lake.objects("shards") == before
