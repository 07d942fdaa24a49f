"""A child that is forked while another thread is in the middle of something does not hang.

Each case runs in a new process, because Ray's threads in this one would not survive a fork.
"""

import fcntl
import multiprocessing
import sys
import threading
import time
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from unittest.mock import patch

import fsspec.asyn
import numpy as np
import pytest
from numba.core.compiler_lock import global_compiler_lock
from threadpoolctl import threadpool_info

from distindex import locks
from distindex.engine import get_engine
from distindex.engine.local import run_parallel
from distindex.jit import kernel
from distindex.store.cache import PageCache, PagedObject, Traffic
from distindex.store.checksums import hex_checksum
from distindex.store.objects import Store
from tests.cluster.processes import eventually, separate_process

DATA = bytes(range(256))


def fork(work):
    child = multiprocessing.get_context("fork").Process(target=work)
    child.start()
    return child


def assert_succeeds(child):
    child.join(30)
    code = child.exitcode
    child.kill()
    assert code == 0


@contextmanager
def paused(work):
    """Run ``work(pause)`` on a thread, and hold it at its first call of `pause` for the block."""
    reached = threading.Event()
    resumed = threading.Event()

    def pause():
        if not reached.is_set():
            reached.set()
            resumed.wait()

    thread = threading.Thread(target=work, args=(pause,))
    thread.start()
    assert reached.wait(30)
    try:
        yield
    finally:
        resumed.set()
        thread.join()


def while_caching(bucket, folder, owner, name):
    store = Store(bucket)
    store.write("x", DATA)
    cache = PageCache(store, folder)
    original = getattr(owner, name)

    def read():
        assert cache.whole(PagedObject.whole("x", len(DATA), hex_checksum(DATA)), Traffic()).tobytes() == DATA

    def read_with(pause):
        def held_up(*arguments):
            result = original(*arguments)
            pause()
            return result

        with patch.object(owner, name, held_up):
            read()

    with paused(read_with):
        child = fork(read)
    assert_succeeds(child)


def while_fetching_pages(bucket, folder):
    while_caching(bucket, folder, Store, "read_ranges")


def while_holding_the_caches_folder(bucket, folder):
    while_caching(bucket, folder, fcntl, "flock")


def while_starting_the_event_loop(bucket, _):
    def start(pause):
        with fsspec.asyn.get_lock():
            pause()

    with paused(start):
        assert_succeeds(fork(Store(bucket).list))


def blas_threads():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


def while_running_tasks(*_):
    before = blas_threads()

    def use_the_engine():
        assert list(get_engine("local").map(abs, [(-1,), (-2,)])) == [1, 2]
        assert blas_threads() == before
        both = threading.Barrier(2, timeout=20)  # only a spare thread can meet the caller here
        assert sorted(run_parallel([both.wait, both.wait])) == [0, 1]

    with paused(lambda pause: list(get_engine("local").map(run_parallel, [([pause, int],), ([],)]))):
        assert_succeeds(fork(use_the_engine))


def total(values):
    return values[0] + values[1]


def while_compiling(*_):
    began = threading.Event()

    def compile_slowly():
        with global_compiler_lock:
            began.set()
            time.sleep(0.3)

    threading.Thread(target=compile_slowly).start()
    began.wait()
    assert_succeeds(fork(lambda: kernel(total)(np.ones(2))))


def while_importing(_, folder):
    Path(folder, "slow_module.py").write_text("import time\ntime.sleep(0.3)\nimport wave\nVALUE = 7\n")
    sys.path.append(folder)
    threading.Thread(target=locks.lazy_import, args=("slow_module",)).start()
    eventually(lambda: "slow_module" in sys.modules)
    assert_succeeds(fork(lambda: import_module("slow_module").VALUE))


def while_computing_a_property(*_):
    class Slow:
        def __init__(self, compute):
            self.compute = compute

        @locks.cached_property
        def value(self):
            return self.compute()

    with paused(lambda pause: Slow(pause).value):
        assert_succeeds(fork(lambda: Slow(int).value))


@pytest.fixture(scope="module")
def parent(s3_server):
    with separate_process() as call:
        yield call


@pytest.mark.parametrize(
    "case",
    [
        while_fetching_pages,
        while_holding_the_caches_folder,
        while_starting_the_event_loop,
        while_running_tasks,
        while_compiling,
        while_importing,
        while_computing_a_property,
    ],
)
def test_a_child_works_if_forked(parent, case, s3, tmp_path):
    parent(case, s3, str(tmp_path))
