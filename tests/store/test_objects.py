import os
import pickle
import subprocess
import sys
import threading
import traceback
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from distindex.errors import CorruptError, DistindexError, InputError, NotFoundError, StoreError
from distindex.store import disk
from distindex.store.objects import Ranges, Store

DATA = np.random.default_rng(0).bytes(5000)


def test_objects_are_written_listed_read_and_deleted(store):
    assert store.list() == []
    for key in ("a/x", "a/deep/y z", "ab/x", "é=1/%20"):
        store.write(key, key.encode())
    assert [(info.key, info.size) for info in store.list("a")] == [("a/deep/y z", 10), ("a/x", 3)]
    assert [info.key for info in store.glob("*/x")] == ["a/x", "ab/x"]
    assert all(store.read(info.key) == info.key.encode() for info in store.list())
    assert store.info("a") is None
    store.delete(["a/x", "a/x", "never/there"])
    assert [info.key for info in store.list()] == ["a/deep/y z", "ab/x", "é=1/%20"]
    with pytest.raises(NotFoundError, match="a/x does not exist"):
        store.read("a/x")


def test_a_rewrite_of_the_same_size_changes_the_tag(store):
    store.write("x", b"one")
    if store.is_local:
        os.utime(store.path("x"), (1, 1))  # some filesystems' clocks tick slowly
    before = store.info("x")
    store.write("x", b"two")
    assert store.info("x").tag == store.list()[0].tag != before.tag


@pytest.mark.parametrize("content", [b"", DATA], ids=["empty", "full"])
def test_a_file_is_uploaded(store, tmp_path, content):
    (tmp_path / "file").write_bytes(content)
    store.upload("copy", str(tmp_path / "file"))
    assert store.read("copy") == content


def test_exactly_one_racing_create_wins(store):
    rounds = 100 if store.is_local else 5
    barrier = threading.Barrier(4)

    def create(key, writer):
        barrier.wait()
        return store.create(key, bytes([writer]) * 1000)

    with ThreadPoolExecutor(4) as threads:
        for number in range(rounds):
            won = list(threads.map(create, [f"{number}/x"] * 4, range(4)))
            assert sum(won) == 1
            assert store.read(f"{number}/x") == bytes([won.index(True)]) * 1000
    assert len(store.list()) == rounds


def test_exactly_one_racing_process_wins_on_disk(tmp_path):
    script = (
        "import sys; from distindex.store.objects import Store\n"
        "store = Store(sys.argv[1]); print(flush=True)\n"
        "input(); print(*(n for n in range(200) if store.create(f'{n}/x', sys.argv[2].encode() * 999)))"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    racers = {
        name: subprocess.Popen([sys.executable, "-c", script, tmp_path, name], **pipes) for name in "ab"
    }
    for racer in racers.values():
        racer.stdout.readline()
    for racer in racers.values():
        print(file=racer.stdin, flush=True)
    wins = sorted((int(n), name) for name, racer in racers.items() for n in racer.communicate()[0].split())
    assert wins == [(n, (tmp_path / str(n) / "x").read_text()[0]) for n in range(200)]


def test_ranges_equal_slices(store):
    rng, wanted = np.random.default_rng(1), []
    contents = {"a": DATA, "b": DATA[::-1]}
    for key, data in contents.items():
        store.write(key, data)
        starts = [0, 4999, *rng.integers(5000, size=10).tolist()]
        wanted.append(Ranges(key, starts, [int(rng.integers(start, 5000)) + 1 for start in starts]))
    assert store.read_ranges(wanted) == [
        contents[key][start:stop] for key, *spans in wanted for start, stop in zip(*spans, strict=True)
    ]
    assert store.read_ranges([]) == []
    with store.open("a", len(DATA)) as file:
        file.seek(-8, os.SEEK_END)
        assert file.read() == DATA[-8:]


@pytest.mark.parametrize("span", [(4990, 5001), (5000, 5010), (9000, 9010)])
def test_a_range_past_the_end_is_damage(store, span):
    store.write("x", DATA)
    with pytest.raises(CorruptError, match="/x is damaged"):
        store.read_ranges([Ranges("x", [0, span[0]], [5, span[1]])])


def test_a_range_of_a_missing_object_names_it(store):
    store.write("x", DATA)
    with pytest.raises(NotFoundError, match="/y does not exist"):
        store.read_ranges([Ranges("x", [0], [5]), Ranges("y", [0], [5])])


def test_a_missing_bucket_is_not_an_empty_one(remote):
    with pytest.raises(NotFoundError, match=r"bucket of .* does not exist"):
        Store(f"{remote.protocol}://no-such-bucket/index", remote.options).list("versions")


def test_a_failed_write_leaves_the_old_object_and_no_draft(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    store = Store(tmp_path)
    store.write("x", b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(StoreError, match=r"cannot write .*/x: No space"):
        store.write("x", b"new")
    assert [(info.key, store.read(info.key)) for info in store.list()] == [("x", b"old")]


def test_a_write_survives_the_deletion_of_its_draft_and_folder(tmp_path, monkeypatch):
    store, replace = Store(tmp_path), os.replace

    def vacuumed_first(draft, path):
        monkeypatch.undo()
        disk.remove(draft, store.root)
        replace(draft, path)

    monkeypatch.setattr(os, "replace", vacuumed_first)
    store.write("folder/x", b"data")
    assert store.read("folder/x") == b"data"


@pytest.mark.parametrize("key", ["file/x", "file/deeper/x"])
def test_a_file_in_the_way_is_an_error_and_not_a_lost_race(tmp_path, key):
    (tmp_path / "file").write_text("mine")
    with pytest.raises(StoreError, match="cannot write"):
        Store(tmp_path).create(key, b"data")


def test_a_store_pickles_and_shows_no_option():
    store = pickle.loads(pickle.dumps(Store("s3a://bucket/index/", {"secret": "hunter2"})))
    assert (repr(store), store.options) == ("Store('s3://bucket/index')", {"secret": "hunter2"})


@pytest.mark.parametrize(
    "uri",
    [
        "s3://name:hunter2@bucket/x",
        "s3://name:hunter2/more+of/it@bucket/x",
        "zip://x::s3://name:hunter2@bucket/x",
        "s3://bucket/x?a=1&X-Amz-Signature=hunter2",
        {"secret": "hunter2"},
        "",
    ],
)
def test_a_uri_with_a_secret_is_refused_without_quoting_it(uri):
    with pytest.raises(InputError) as caught:
        Store(uri)
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize("uri", ["s3://bucket/t=10:30/a@b", "s3://bucket/day=?/key=1", "/tmp/a:b@c"])
def test_colons_and_at_signs_in_a_path_are_no_password(uri):
    assert Store(uri).uri == uri


@pytest.mark.parametrize("options", [{"no_such_option": 1}, {"endpoint_url": "not a url hunter2"}])
def test_bad_options_give_an_error_of_ours_with_no_secret(s3, options):
    store = Store(s3, {"key": "name", "secret": "hunter2", **options})
    with pytest.raises(DistindexError) as caught:
        store.list()
    assert "hunter2" not in "".join(traceback.format_exception(caught.value))
