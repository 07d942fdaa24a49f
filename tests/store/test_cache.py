import errno
import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from distindex.errors import CorruptError, NotFoundError
from distindex.store import cache as cache_module
from distindex.store.cache import PageCache, PagedObject, Traffic
from distindex.store.checksums import checksum

PAGE, PAGES = 5000, 8
SIZE = PAGE * PAGES


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "cache"


def put(store, key):
    data = np.random.default_rng(list(key.encode())).bytes(SIZE)
    store.write(key, data)
    sums = [checksum(data[at : at + PAGE]) for at in range(0, SIZE, PAGE)]
    return PagedObject(key, np.arange(0, SIZE + 1, PAGE), np.array(sums, np.uint64)), data


def fetched(cache, paged, data):
    """How many bytes it takes to get the whole object, which must be right."""
    traffic = Traffic()
    assert cache.whole(paged, traffic).tobytes() == data
    return traffic.bytes


def pages(*numbers):
    return np.isin(np.arange(PAGES), numbers)


def flip(path, at):
    with open(path, "r+b") as file:
        os.pwrite(file.fileno(), bytes([os.pread(file.fileno(), 1, at)[0] ^ 1]), at)
    os.utime(path, (1, 1))  # some filesystems' clocks tick slowly


def test_only_the_wanted_pages_are_fetched_and_only_once(store, folder):
    paged, data = put(store, "x")
    cache, traffic = PageCache(store, str(folder)), Traffic()
    mirror = cache.mirror(paged)
    mirror.load(pages(0, 1, 5), traffic)
    assert (traffic.bytes, traffic.requests) == (3 * PAGE, 2)
    assert mirror.present.tolist() == pages(0, 1, 5).tolist()
    assert [fetched(cache, paged, data) for _ in range(2)] == [5 * PAGE, 0]
    assert folder.exists() != store.is_local


def test_a_second_process_reuses_the_pages(remote, folder):
    paged, data = put(remote, "x")
    PageCache(remote, str(folder)).mirror(paged).load(pages(1, 2, 7), Traffic())
    script = (
        "import pickle, sys; from distindex.store.cache import PageCache, Traffic\n"
        "store, folder, paged = pickle.load(sys.stdin.buffer); traffic = Traffic()\n"
        "data = PageCache(store, folder).whole(paged, traffic).tobytes()\n"
        "pickle.dump((data, traffic.bytes), sys.stdout.buffer)"
    )
    told = subprocess.check_output(
        [sys.executable, "-c", script], input=pickle.dumps((remote, str(folder), paged))
    )
    assert pickle.loads(told) == (data, 5 * PAGE)
    assert fetched(PageCache(remote, str(folder)), paged, data) == 0


def test_the_cache_stays_within_its_size_and_drops_the_least_recently_used(remote, folder):
    objects = {key: put(remote, key) for key in "abc"}
    folder.mkdir()
    (folder / "someone else's").write_text("kept")
    cache, costs = PageCache(remote, str(folder), 5 * SIZE // 2), []
    for key in "abacab":
        costs.append(fetched(cache, *objects[key]) // SIZE)
        assert sum(path.stat().st_size for path in folder.glob("*.pages")) <= 5 * SIZE // 2
    assert costs == [1, 1, 0, 1, 0, 1]
    assert (folder / "someone else's").exists()


def test_users_of_one_small_cache_evict_each_other_safely(remote, folder):
    objects = [put(remote, key) for key in "abc"]
    caches = [PageCache(remote, str(folder), 2 * SIZE) for _ in range(2)]
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(lambda turn: fetched(caches[turn % 2], *objects[turn % 3]), range(24)))
    assert sum(path.stat().st_size for path in folder.glob("*.pages")) <= 2 * SIZE


def test_an_object_larger_than_the_cache_is_held_in_memory_within_a_limit(remote, folder, monkeypatch):
    monkeypatch.setattr(cache_module, "PRIVATE_BYTES", SIZE)
    objects = {key: put(remote, key) for key in "abc"}
    cache = PageCache(remote, str(folder), SIZE - 1)
    assert [fetched(cache, *objects[key]) // SIZE for key in "aabca"] == [1, 0, 1, 1, 1]
    assert not list(folder.glob("*.pages"))


def test_a_size_of_zero_leaves_what_others_have_cached(remote, folder):
    first, second = put(remote, "a"), put(remote, "b")
    fetched(PageCache(remote, str(folder)), *first)
    fetched(PageCache(remote, str(folder), 0), *second)
    assert len(list(folder.glob("*.pages"))) == 1
    assert fetched(PageCache(remote, str(folder)), *first) == 0


@pytest.mark.parametrize("reopen", [False, True])
@pytest.mark.parametrize(
    ("damage", "lost"),
    [
        (lambda path: flip(path, 3 * PAGE), 1),
        (lambda path: os.truncate(path, 2 * PAGE + 1), 6),
        (os.unlink, 8),
    ],
    ids=["flipped", "truncated", "deleted"],
)
def test_a_damaged_copy_is_fetched_again(remote, folder, damage, lost, reopen):
    paged, data = put(remote, "x")
    fetched(cache := PageCache(remote, str(folder)), paged, data)
    damage(next(folder.glob("*.pages")))
    assert fetched(PageCache(remote, str(folder)) if reopen else cache, paged, data) == lost * PAGE


def test_damage_between_two_loads_is_not_hidden_by_the_second(remote, folder):
    paged, data = put(remote, "x")
    mirror = (cache := PageCache(remote, str(folder))).mirror(paged)
    mirror.load(pages(0), Traffic())
    flip(next(folder.glob("*.pages")), 9)
    mirror.load(pages(4), Traffic())
    assert fetched(cache, paged, data) == 7 * PAGE


def test_truncation_between_two_loads_does_not_kill_the_process(remote, folder):
    paged, data = put(remote, "x")
    mirror = PageCache(remote, str(folder)).mirror(paged)
    mirror.load(pages(0, 6), Traffic())
    os.truncate(next(folder.glob("*.pages")), PAGE)
    mirror.load(pages(*range(PAGES)), Traffic())
    assert mirror.data.tobytes() == data


@pytest.mark.parametrize("room", [0, PAGE // 2])
def test_a_full_disk_costs_only_memory(remote, folder, monkeypatch, room):
    def nearly_full(descriptor, data, at, pwrite=os.pwrite):
        if not room:
            raise OSError(errno.ENOSPC, "No space left on device")
        return pwrite(descriptor, data[:room], at)

    paged, data = put(remote, "x")
    (cache := PageCache(remote, str(folder))).mirror(paged).load(pages(2, 3), Traffic())
    monkeypatch.setattr(os, "pwrite", nearly_full)
    assert [fetched(cache, paged, data) for _ in range(2)] == [6 * PAGE, 0]
    monkeypatch.undo()
    assert fetched(PageCache(remote, str(folder)), paged, data) == 6 * PAGE


def test_an_unusable_folder_is_reported_once(remote, folder, caplog):
    folder.write_text("a file")
    cache = PageCache(remote, str(folder))
    assert [fetched(cache, *put(remote, key)) for key in "ab"] == [SIZE, SIZE]
    assert [record.getMessage().startswith("cannot use the cache") for record in caplog.records] == [True]


def test_a_damaged_object_is_named_and_does_not_stay_in_the_cache(store, folder):
    paged, data = put(store, "x")
    cache = PageCache(store, str(folder))
    for spoiled in (data[:-1], data[:-1] + bytes([data[-1] ^ 1])):
        store.write("x", spoiled)
        with pytest.raises(CorruptError, match="/x is damaged"):
            cache.whole(paged, Traffic())
    store.delete(["x"])
    with pytest.raises(NotFoundError, match="/x does not exist"):
        cache.whole(paged, Traffic())
    store.write("x", data)
    assert fetched(cache, paged, data)
