"""An index's whole life on each kind of store."""

import time
from datetime import timedelta

import distindex
from tests import naive
from tests.store.test_listing import SERIES, put_days


def test_an_object_has_the_time_when_it_was_written(store):
    store.write("x", b"x")
    for info in (store.info("x"), *store.list()):
        assert abs(info.modified - time.time()) < 600


def test_build_search_refresh_and_vacuum(remote):
    put_days(remote, "ecg")
    given = {"storage_options": remote.options, "engine": "local"}
    index = distindex.build(remote.url("ecg/day=*"), remote.url("index"), shard_size=10, **given)
    naive.assert_knn(index.knn(SERIES[:3], 4), SERIES, SERIES[:3], 4)
    assert index.refresh().version == 1

    remote.delete(["ecg/day=2/part.parquet"])
    assert index.refresh().version == 2
    [bundle, *_] = remote.glob("index/shards/*/rows.arrow")
    unfinished = f"{bundle.key.rpartition('-')[0]}-{'0' * 16}/rows.arrow"
    remote.write(unfinished, b"another writer is at work")
    assert index.vacuum(retain=timedelta(0), grace=timedelta(hours=1), dry_run=False).objects
    assert remote.info(unfinished)
    assert index.vacuum(retain=timedelta(0), grace=timedelta(0), dry_run=False).objects == 1

    reopened = distindex.open(remote.url("index"), **given)
    reopened.verify()
    naive.assert_knn(reopened.knn(SERIES[-3:], 4), SERIES[:20], SERIES[-3:], 4)
