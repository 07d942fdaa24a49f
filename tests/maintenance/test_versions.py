import os
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from distindex.errors import CorruptError, ExpiredError, InputError, NotFoundError
from distindex.store.objects import Store
from tests.maintenance.faults import crashes, forge_manifest, stalled
from tests.maintenance.lake import LISTS, NOW, Lake, assert_holds, assert_tidy


def rewritten(lake, index):
    """Change a day and refresh; give the series."""
    lake.write(0)
    index.refresh()
    return lake.series


def backdate(lake, days):
    moment = (datetime.now(UTC) - timedelta(days=days)).isoformat()
    forge_manifest(lake.uri, lambda manifest: manifest.update(created=moment))


def test_history_restore_and_vacuum_work_together(root):
    lake = Lake(root)
    index, first = lake.build(), lake.series
    lake.write(3)
    second = rewritten(lake, index)
    assert (index.restore(1), index.version) == (3, 3)
    for reader, series in ((index, first), (lake.open(), first), (lake.open(version=2), second)):
        assert_holds(reader, series)

    before = {info.key: info.size for info in Store(lake.uri).list()}
    planned = index.vacuum(retain=timedelta(0))
    assert (planned.dry_run, planned.version, planned.expired) == (True, 3, [1, 2])
    assert lake.objects() == list(before)
    done = index.vacuum(retain=timedelta(0), dry_run=False)
    gone = before.keys() - set(lake.objects())
    assert (
        (done.objects, done.bytes)
        == (planned.objects, planned.bytes)
        == (12 + LISTS, sum(map(before.get, gone)))
    )
    assert_tidy(lake)
    assert [(v.version, v.operation, v.series, v.shards, v.expired) for v in index.history()] == [
        (1, "build", 30, 3, True),
        (2, "refresh", 40, 4, True),
        (3, "restore", 30, 3, False),
        (4, "vacuum", 30, 3, False),
    ]
    again = index.vacuum(**NOW)
    assert (again.version, again.expired, again.objects) == (4, [], 0)
    assert_holds(index, first)
    assert index.refresh().built == 2
    assert_holds(index, second)


def test_a_vacuumed_version_says_to_reopen(root):
    lake = Lake(root)
    index, cold, warm = lake.build(), lake.open(), lake.open()
    assert_holds(warm, lake.series)
    rewritten(lake, index)
    index.vacuum(**NOW)
    query = next(iter(lake.series.values()))
    for use in (
        lambda: cold.knn(query, k=30),
        lambda: warm.knn(query, k=30),
        lambda: cold.get(0),
        lambda: lake.open(version=1),
        lambda: index.restore(1),
        cold.verify,
    ):
        with pytest.raises(ExpiredError, match=r"version 1 .* reopen"):
            use()
    cold.refresh()
    assert_holds(cold, lake.series)


def test_a_version_vacuumed_during_verify_is_not_called_damaged(lake):
    reader = lake.build()
    rewritten(lake, writer := lake.open())
    with (
        stalled(lake.uri, "after read versions/0*2", lambda: writer.vacuum(**NOW)),
        pytest.raises(ExpiredError),
    ):
        reader.verify()


def test_a_version_that_never_was_is_not_found(lake):
    with pytest.raises(NotFoundError, match="there is no index"):
        lake.open()
    index = lake.build()
    for use in (lambda: lake.open(version=2), lambda: index.restore(2), lambda: index.verify(since=2)):
        with pytest.raises(NotFoundError, match="has no version 2"):
            use()


def test_a_version_is_retained_from_the_time_it_was_replaced(lake):
    index, series = lake.build(), {1: lake.series}
    for version, days in ((2, 30), (3, 20), (4, 3)):
        backdate(lake, days + 10)
        series[version] = rewritten(lake, index)
        backdate(lake, days)
    assert index.vacuum(retain=timedelta(days=40), dry_run=False).version == 4
    assert index.vacuum(dry_run=False).expired == [1, 2]
    assert_holds(lake.open(version=3), series[3])


def test_the_grace_period_spares_recent_uncommitted_work(lake):
    index = lake.build()
    lake.write(3)
    committed = lake.objects()
    assert crashes(lake.uri, 9, index.refresh)
    left = set(lake.objects()) - set(committed)
    assert left
    assert index.vacuum(retain=timedelta(0), dry_run=False).objects == 0
    for key in left:
        os.utime(Path(lake.uri, key), (time.time() - 90_000,) * 2)
    assert index.vacuum(dry_run=False).objects == len(left)
    assert_tidy(lake)


@pytest.mark.parametrize("root", ["disk", pytest.param("s3", marks=pytest.mark.slow)], indirect=True)
def test_vacuum_touches_only_the_indexs_own_objects(root):
    lake = Lake(root)
    index, store = lake.build(), Store(lake.uri)
    folders = {key.rpartition("/")[0] for key in lake.objects("shards")}
    theirs = [
        "notes.txt",
        "shards/rows.arrow",
        "shards/mine/rows.arrow",
        *(f"{f}/notes.txt" for f in folders),
    ]
    for key in theirs:
        store.write(key, b"not the index's")
    neighbour = Lake(root, days=0)
    neighbour.uri += "2"
    neighbour.build()
    lake.build(mode="overwrite")
    assert index.vacuum(**NOW).objects == 18 + LISTS
    assert set(theirs) <= set(lake.objects())
    neighbour.open().verify()


@pytest.mark.parametrize("span", [7, "7", "1 month", timedelta(days=-1), timedelta.max])
@pytest.mark.parametrize("option", ["retain", "grace"])
def test_a_span_must_be_a_sensible_timedelta(lake, option, span):
    with pytest.raises(InputError, match=option):
        lake.build().vacuum(**{option: span})


@pytest.mark.parametrize("mend", ["restore", "overwrite"])
def test_a_damaged_latest_manifest_can_be_mended(lake, mend):
    index, first = lake.build(), lake.series
    second = rewritten(lake, index)
    os.truncate(lake.path("versions/*2.json"), 100)
    for use in (lake.open, index.refresh, index.vacuum):
        with pytest.raises(CorruptError, match=r"0000000002\.json is damaged.*restore"):
            use()
    if mend == "restore":
        lake.open(version=1).restore(1)
    else:
        lake.build(mode="overwrite")
    assert [version.operation for version in index.history()][:2] == ["build", "damaged"]
    assert index.vacuum(dry_run=False).expired == []
    assert_holds(lake.open(version=1), first)
    assert index.vacuum(**NOW).expired == [1, 2]
    assert_holds(lake.open(), first if mend == "restore" else second)
    assert_tidy(lake)


def test_a_version_that_has_lost_an_object_is_not_restored(lake):
    index, old = lake.build(), lake.path("shards/*/rows.arrow")
    lake.build(mode="overwrite")
    old.unlink()
    with pytest.raises(CorruptError, match="cannot be restored"):
        index.restore(1)
    assert lake.open().version == 2
