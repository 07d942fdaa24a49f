"""Roles and servers that allow less than everything, and the check that finds them out before a build."""

import errno
import os
from math import inf

import numpy as np
import pytest

import distindex
from distindex.errors import StoreError
from distindex.store.failures import DeniedError, UnsupportedError
from distindex.store.objects import Store
from distindex.store.versions import VersionLog
from tests import naive
from tests.jobs.lake import put_series, results


def log_of(store):
    return VersionLog(store, kind="test", format_version=1)


def confine(proxy, *folders):
    """Refuse all but what the manual's policy allows: the objects and the listings under some folders."""
    names = "|".join(folders)
    allowed = rf"\w+ /[^/?]+(/({names})/|/?\?.*prefix=({names})(/|%2F))"
    proxy.spoil(f"^(?!{allowed})", "AccessDenied", inf)


def test_a_role_confined_to_its_folders_builds_refreshes_and_searches(proxy, s3):
    series = naive.walks(60, 16)
    put_series(f"{s3}/ecg/0.parquet", series[:40])
    put_series(f"{s3}/queries/0.parquet", series[:5])
    confine(proxy, "ecg", "index", "queries", "hits")
    given = {"storage_options": proxy.options(), "engine": "local"}
    index = distindex.build(f"{s3}/ecg/", f"{s3}/index", **given)
    put_series(f"{s3}/ecg/1.parquet", series[40:], 40)
    assert index.refresh().version == 2
    distindex.batch_knn(f"{s3}/index", f"{s3}/queries", f"{s3}/hits", k=3, **given)
    naive.assert_knn(results(f"{s3}/hits"), series, series[:5], 3)


def test_a_file_that_a_role_may_not_read_is_not_called_missing(proxy, s3, tmp_path):
    put_series(f"{s3}/ecg/0.parquet", np.eye(8))
    proxy.spoil("HEAD .*parquet", "AccessDenied", inf)
    with pytest.raises(DeniedError, match=r"cannot read .*0\.parquet"):
        distindex.build(f"{s3}/ecg/0.parquet", tmp_path, storage_options=proxy.options(), engine="local")


def test_the_check_passes_quietly_and_changes_nothing(store, caplog):
    log_of(store).check_can_commit()
    assert store.list() == []
    assert not (store.is_local and os.listdir(os.path.dirname(store.root)))
    log_of(store).commit(1, {})
    before = store.list()
    log_of(store).check_can_commit()
    assert store.list() == before
    assert not caplog.records


@pytest.fixture(params=["new", "new, may not delete", "existing, may not delete"])
def log(request, proxy, s3):
    """A log behind the proxy. Whatever the test does, the bucket's content must stay as it is."""
    if request.param.startswith("existing"):
        log_of(Store(f"{s3}/index")).commit(1, {})
    if request.param == "new, may not delete":
        proxy.spoil("DELETE ", "AccessDenied", inf)
    before = [(info.key, info.tag) for info in Store(s3).list()]
    yield log_of(Store(f"{s3}/index", proxy.options(retries=0)))
    assert [(info.key, info.tag) for info in Store(s3).list()] == before
    if request.param.startswith("existing"):
        assert not [one for one in proxy.requests if one.startswith("DELETE")]


def test_the_check_stays_within_the_index(log, proxy, caplog):
    log.check_can_commit()
    touched = [one for one in proxy.requests if one.startswith(("PUT", "DELETE"))]
    assert touched
    assert all("/index/" in one for one in touched)
    assert not caplog.records


def test_a_server_without_conditional_writes_is_found_out(log, proxy):
    proxy.spoil("if-absent", "NotImplemented", inf)
    with pytest.raises(UnsupportedError, match="cannot create an object only if it is absent"):
        log.check_can_commit()
    with pytest.raises(UnsupportedError, match="was not committed") as caught:
        log.commit(log.latest() + 1, {})
    assert "run again" not in str(caught.value)


def test_a_build_and_a_refresh_find_out_before_they_write_a_shard(proxy, s3):
    series = naive.walks(20, 16)
    put_series(f"{s3}/ecg/0.parquet", series[:10])
    given = {"storage_options": proxy.options(), "engine": "local"}
    distindex.build(f"{s3}/ecg", f"{s3}/index", **given)
    index = distindex.open(f"{s3}/index", **given)
    put_series(f"{s3}/ecg/1.parquet", series[10:], 10)
    before = Store(s3).list()
    proxy.spoil("if-absent", "NotImplemented", inf)
    for work in (index.refresh, lambda: distindex.build(f"{s3}/ecg", f"{s3}/other", **given)):
        with pytest.raises(UnsupportedError, match="cannot create an object only if it is absent"):
            work()
    assert Store(s3).list() == before


def test_a_role_that_may_not_write_is_found_out(log, proxy):
    proxy.spoil("PUT ", "AccessDenied", inf)
    with pytest.raises(DeniedError, match="cannot write"):
        log.check_can_commit()


@pytest.mark.parametrize("log", ["new", "existing, may not delete"], indirect=True)
def test_a_server_that_ignores_the_condition_is_found_out(log, proxy, caplog):
    proxy.spoil("if-absent", "unconditional", inf)
    log.check_can_commit()
    assert "ignores conditional writes" in caplog.text


def test_a_disk_without_hard_links_is_found_out(tmp_path, monkeypatch):
    def link(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "link", link)
    with pytest.raises(UnsupportedError, match=r"/a/index: .* has no hard links; this store cannot create"):
        log_of(Store(tmp_path / "a" / "index")).check_can_commit()
    assert not list(tmp_path.iterdir())


def test_a_botocore_that_lacks_the_condition_never_overwrites(proxy, s3, monkeypatch):
    store = Store(s3, proxy.options(retries=1))
    store.write("x", b"first")
    request = store.filesystem.s3.meta.service_model.operation_model("PutObject").input_shape
    monkeypatch.delitem(request.members, "IfNoneMatch")
    with pytest.raises(StoreError, match="IfNoneMatch"):
        store.create("x", b"second")
    assert store.read("x") == b"first"
