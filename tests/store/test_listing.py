"""A listing gives all that is there, or fails."""

import glob
import os
import re
import tempfile
from contextlib import contextmanager
from math import inf
from pathlib import Path

import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import distindex
from distindex.errors import InputError, StoreError
from distindex.store.listing import object_info
from distindex.store.objects import Store
from distindex.tables import open_dataset
from tests import naive

SERIES = naive.walks(30, 16)
SOURCES = ["", "/*", "/day=*/*.parquet", "/day=?", "/**/*.parquet", "/day=[0-2]/part.parquet"]
KEYS = ["a/a/a", "a/a/b.x", "a/b.x", "ab/a", "ab/b/a/b.x", "b.x", "b/[a]", "b/ab/a"]


def put_days(store, folder):
    for day, rows in enumerate(np.split(SERIES, 3)):
        sink = pa.BufferOutputStream()
        pq.write_table(pa.table({"id": range(10 * day, 10 * day + 10), "values": list(rows)}), sink)
        store.write(f"{folder}/day={day}/part.parquet", sink.getvalue().to_pybytes())


@pytest.fixture(scope="module")
def tree(tmp_path_factory):
    store = Store(tmp_path_factory.mktemp("tree"))
    for key in KEYS:
        store.write(key, b"x")
    return store


@settings(max_examples=200)
@given(
    st.lists(
        st.sampled_from(["a", "b", "*", "**", "a*", "?", "*.x", "[!a]*", "[[]a]"]), min_size=1, max_size=4
    )
)
def test_a_pattern_matches_what_the_standard_library_finds(tree, parts):
    pattern = "/".join(parts)
    paths = glob.glob(pattern, root_dir=tree.root, recursive=True)
    expected = {path.rstrip("/") for path in paths} & set(KEYS)
    if parts[-1] == "**":  # it may stand for no name at all, which the library allows only after a folder
        while parts[1:] and parts[-1] == "**":
            parts = parts[:-1]
        expected |= set(glob.glob("/".join(parts), root_dir=tree.root, recursive=True)) & set(KEYS)
    assert [info.key for info in tree.glob(pattern)] == sorted(expected)


def test_patterns_mean_the_same_in_every_store(remote, tree):
    for key in KEYS:
        remote.write(key, b"x")
    for pattern in ("*", "a*/*", "**/*.x", "?/**", "b/[[]a]", "ab/**/a", "none*"):
        assert [info.key for info in remote.glob(pattern)] == [info.key for info in tree.glob(pattern)]


def test_stars_that_could_mean_two_things_are_refused(tree):
    with pytest.raises(InputError, match=r"\*\* must stand alone"):
        tree.glob("**.x")


@contextmanager
def unprivileged():
    """Permissions do not bind root."""
    user = os.geteuid()
    os.seteuid(user or 65534)
    try:
        yield
    finally:
        os.seteuid(user)


@pytest.fixture
def lake():
    """Three days in a folder that anyone can reach, which pytest's own are not."""
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)
        put_days(Store(folder), "ecg")
        yield Path(folder, "ecg")


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("mode", [0o000, 0o444], ids=["closed", "names only"])
def test_a_folder_that_cannot_be_read_is_an_error(lake, source, mode):
    assert open_dataset(f"{lake}{source}").rows == 30
    (lake / "day=1").chmod(mode)
    with pytest.raises(StoreError, match=r"cannot list .*/day=1.*: Permission denied"), unprivileged():
        open_dataset(f"{lake}{source}")


def test_a_closed_folder_that_a_pattern_cannot_match_is_no_obstacle(lake):
    (lake / "lost+found").mkdir(mode=0)
    with unprivileged():
        assert len(Store(lake).glob("day=*/*")) == 3


@pytest.mark.parametrize("source", SOURCES)
def test_a_linked_folder_counts_and_is_missed_when_its_target_goes(lake, source):
    (lake / "day=1").symlink_to((lake / "day=1").rename(lake.parent / "mounted"))
    (lake / ".#notes").symlink_to("an editor's lock")
    assert open_dataset(f"{lake}{source}").rows == 30
    (lake.parent / "mounted").rename(lake.parent / "unmounted")
    with pytest.raises(StoreError, match=r"day=1: it is a link to .*mounted, which does not exist"):
        open_dataset(f"{lake}{source}")


@pytest.mark.parametrize("what", ["InternalError", "AccessDenied"])
def test_a_refresh_commits_nothing_when_any_one_listing_fails(proxy, s3, what):
    options = proxy.options(retries=0)
    put_days(Store(s3), "ecg")
    index = distindex.build(
        f"{s3}/ecg/day=*/*.parquet", f"{s3}/index", storage_options=options, engine="local"
    )
    proxy.requests.clear()
    index.refresh()
    listings = {request for request in proxy.requests if "list-type" in request and "prefix=ecg" in request}
    # Looking for a table's log may be denied, since permission may end at the source.
    needed = [one for one in listings if what == "InternalError" or "prefix=ecg%2Fday" in one]
    assert needed
    for request in needed:
        fault = proxy.spoil(re.escape(request), what, inf)
        with pytest.raises(StoreError, match="cannot list"):
            index.refresh()
        fault.times = 0
    reopened = distindex.open(f"{s3}/index", engine="local")
    assert (reopened.version, len(reopened)) == (1, 30)


def test_a_failure_on_a_later_page_is_an_error(proxy, s3, monkeypatch):
    store = Store(s3, proxy.options(retries=0))
    for key in KEYS:
        store.write(key, b"x")
    call = store.filesystem.call_s3
    monkeypatch.setattr(store.filesystem, "call_s3", lambda *given, **more: call(*given, MaxKeys=3, **more))
    assert [info.key for info in store.list()] == KEYS
    proxy.spoil("continuation-token", "InternalError", inf)
    for listing in (store.list, lambda: store.glob("**")):
        with pytest.raises(StoreError, match="cannot list"):
            listing()


def test_a_filesystem_that_lists_folder_by_folder_omits_none(tmp_path, monkeypatch):
    store = Store(f"memory://{tmp_path.name}")
    put_days(store, "ecg")
    assert open_dataset(store.url("ecg/*/*.parquet")).rows == 30
    kind = fsspec.get_filesystem_class("memory")
    ls = kind.ls

    def failing(filesystem, path, **options):
        if path.endswith("day=1"):
            raise OSError("the server is busy")
        return ls(filesystem, path, **options)

    monkeypatch.setattr(kind, "ls", failing)
    for source in SOURCES:
        with pytest.raises(StoreError, match="the server is busy"):
            open_dataset(store.url(f"ecg{source}"))


@pytest.mark.parametrize("source", ["", "/*", "/day=?"])
def test_empty_objects_named_like_folders_are_no_files(remote, source):
    for key in ("ecg.parquet", "ecg.parquet/day=1"):
        remote.write(key, b"")
    put_days(remote, "ecg.parquet")
    assert open_dataset(remote.url(f"ecg.parquet{source}"), storage_options=remote.options).rows == 30
    assert len(remote.list()) == 3


def test_an_object_of_unknown_age_is_never_old():
    assert object_info("x", {"size": 1}).modified == inf
