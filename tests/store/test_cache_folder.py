"""Admitting a copy costs the same however many there are, and the limit holds whatever befalls the ledger."""

import multiprocessing
import os
from collections import Counter

import numpy as np
import pytest

from distindex.store.cache_folder import LEDGER, CacheFolder


def opened(folder, size, evicted=lambda path: None):
    return CacheFolder(str(folder), size, lambda path: 0, evicted)


def name(number):
    return f"{number:032x}"


def sizes(folder):
    return {int(path.stem, 16): path.stat().st_size for path in folder.glob("*.pages")}


@pytest.mark.parametrize("copies", [20, 500])
def test_an_admission_looks_at_few_files_even_in_a_new_process(tmp_path, monkeypatch, copies):
    looked = Counter()
    scandir, stat = os.scandir, os.stat
    monkeypatch.setattr(
        os, "scandir", lambda path: looked.update(files=len(os.listdir(path))) or scandir(path)
    )
    monkeypatch.setattr(os, "stat", lambda *given, **more: looked.update(files=1) or stat(*given, **more))
    for number in range(4 * copies):
        opened(tmp_path, 10 * copies).admit(name(number), 10)
    monkeypatch.undo()
    assert looked["files"] <= 8 * 4 * copies
    assert sorted(sizes(tmp_path)) == list(range(3 * copies, 4 * copies))


@pytest.mark.parametrize("seed", range(3))
def test_it_keeps_what_a_plain_list_in_order_of_use_would(tmp_path, seed):
    rng = np.random.default_rng(seed)
    own_sizes = rng.integers(1, 60, 40).tolist()
    kept = {}
    for number in rng.integers(40, size=400).tolist():
        limit = 500 if rng.random() < 0.95 else 50
        if fits := own_sizes[number] <= limit:
            kept[number] = kept.pop(number, own_sizes[number])
        while sum(kept.values()) > limit:
            del kept[next(iter(kept))]
        assert (opened(tmp_path, limit).admit(name(number), own_sizes[number]) is not None) == fits
        assert sizes(tmp_path) == kept


def _admit_many(folder, first):
    for number in range(first, first + 300):
        opened(folder, 500).admit(name(number), 10)


def _die_after_making_a_copy(folder):
    os.utime = lambda *_, **__: os._exit(9)
    opened(folder, 500).admit(name(999), 100)


def test_processes_that_race_or_are_killed_keep_the_limit(tmp_path):
    spawn = multiprocessing.get_context("spawn")
    processes = [spawn.Process(target=_admit_many, args=(tmp_path, first)) for first in (0, 300)]
    processes.append(spawn.Process(target=_die_after_making_a_copy, args=(tmp_path,)))
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    assert [process.exitcode for process in processes] == [0, 0, 9]
    assert sum(sizes(tmp_path).values()) <= 500
    _admit_many(tmp_path, 1000)
    assert sorted(sizes(tmp_path)) == list(range(1250, 1300))


def _cut_short(folder):
    stamp = folder.stat().st_mtime_ns
    with pytest.MonkeyPatch.context() as patched, pytest.raises(ZeroDivisionError):
        patched.setattr(os, "utime", lambda *_, **__: 1 / 0)
        opened(folder, 100).admit(name(99), 40)
    os.utime(folder, ns=(stamp, stamp))  # some filesystems' clocks tick slowly


def _add_as_the_release_does(folder):
    (folder / f"{name(99)}.pages").write_bytes(bytes(40))
    os.utime(folder, (1, 1))


@pytest.mark.parametrize(
    "mishap",
    [
        _cut_short,
        _add_as_the_release_does,
        lambda folder: (folder / LEDGER).unlink(),
        lambda folder: (folder / LEDGER).write_bytes(b"\0" + (folder / LEDGER).read_bytes()[1:]),
        lambda folder: (folder / LEDGER).write_bytes((folder / LEDGER).read_bytes() + bytes(100)),
        lambda folder: os.truncate(folder / LEDGER, 5),
        lambda folder: (folder / f"{name(3)}.pages").unlink(),
    ],
)
def test_the_limit_holds_and_is_used_after_any_mishap(tmp_path, mishap):
    for number in range(6):
        opened(tmp_path, 100).admit(name(number), 10)
    mishap(tmp_path)
    for number in range(6, 30):
        opened(tmp_path, 100).admit(name(number), 10)
        assert sum(sizes(tmp_path).values()) <= 100
    assert sorted(sizes(tmp_path)) == list(range(20, 30))
