"""When a map fails, is closed or is interrupted, its tasks stop."""

import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pytest

from distindex.engine import get_engine
from distindex.engine.local import stream_jobs
from distindex.engine.progress import track
from distindex.store import disk
from distindex.store.objects import Store
from tests.cluster.processes import eventually


@pytest.fixture
def runner(engine):
    runner = get_engine(engine)
    if engine == "local":
        runner.width = 2
    return runner


def task(folder, role):
    """The first waits for the second to be at work. Others write for a minute, and take long to clean up."""
    if role in ("fail", "return"):
        eventually(lambda: Store(folder).list("work"))
        if role == "fail":
            raise ValueError("the first task failed")
        return
    Path(folder, f"{role}.began").touch()
    try:
        for number in range(3000):
            Store(folder).write(f"work/{role}-{number}", b"x")
            time.sleep(0.02)
    finally:
        time.sleep(0.3)
        Path(folder, f"{role}.ended").touch()


def assert_all_stopped(folder):
    began, ended = ({path.stem for path in folder.glob(f"*.{end}")} for end in ("began", "ended"))
    written = Store(folder).list()
    assert began == ended != set()
    assert len(written) < 1000
    time.sleep(0.4)
    assert Store(folder).list() == written


def test_nothing_runs_after_a_task_has_failed(runner, tmp_path):
    with pytest.raises(ValueError, match="the first task failed"):
        list(runner.map(task, [(tmp_path, role) for role in ("fail", *"abcdefgh")]))
    assert_all_stopped(tmp_path)


def test_nothing_runs_after_the_results_are_closed(runner, tmp_path):
    results = runner.map(task, [(tmp_path, role) for role in ("return", *"abcdefgh")])
    tracked = track(results, total=9, label="working", progress=True)
    next(tracked)
    tracked.close()
    assert_all_stopped(tmp_path)


def test_nothing_runs_after_the_calls_themselves_fail(runner, tmp_path):
    def calls():
        yield from ((tmp_path, role) for role in "ab")
        eventually(lambda: Store(tmp_path).list("work"))
        raise ValueError("no more calls")

    with pytest.raises(ValueError, match="no more calls"):
        list(runner.map(task, calls()))
    assert_all_stopped(tmp_path)


def test_a_task_is_awaited_though_ctrl_c_comes_as_it_is_handed_over(tmp_path, monkeypatch):
    submit = ThreadPoolExecutor.submit

    def interrupted(*arguments):
        submit(*arguments)
        eventually((tmp_path / "a.began").exists)
        raise KeyboardInterrupt

    monkeypatch.setattr(ThreadPoolExecutor, "submit", interrupted)
    with pytest.raises(KeyboardInterrupt):
        list(stream_jobs([lambda: task(tmp_path, "a")], 1, patience=None))
    monkeypatch.undo()
    assert_all_stopped(tmp_path)


@contextmanager
def ctrl_c(when):
    def press():
        eventually(when)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=press).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            yield
    finally:
        signal.signal(signal.SIGINT, before)


def compute_then_write(folder):
    Path(folder, "began").write_text(str(os.getpid()))
    try:
        eventually(Path(folder, "go on").exists)
        Store(folder).write("late", b"x")
    finally:
        Path(folder, "ended").touch()


def test_ctrl_c_does_not_wait_for_a_computation_which_then_cannot_write(runner, tmp_path):
    began = tmp_path / "began"
    with ctrl_c(lambda: began.exists() and began.read_text()):
        list(runner.map(compute_then_write, [(tmp_path,)]))
    assert not (tmp_path / "ended").exists()
    (tmp_path / "go on").touch()
    eventually(lambda: (tmp_path / "ended").exists() or not Path("/proc", began.read_text()).exists())
    assert not (tmp_path / "late").exists()


def test_ctrl_c_waits_for_a_write_that_has_begun(tmp_path, monkeypatch):
    publish = disk.publish
    began = threading.Event()

    def slowly(*arguments, **options):
        began.set()
        time.sleep(0.5)
        publish(*arguments, **options)

    monkeypatch.setattr(disk, "publish", slowly)
    with ctrl_c(began.is_set):
        list(stream_jobs([lambda: Store(tmp_path).write("x", b"x")], 1, patience=0))
    assert (tmp_path / "x").exists()


def test_a_map_within_a_task_stops_with_it(tmp_path):
    def outer(role):
        list(get_engine("local").map(task, [(tmp_path, role)]))

    with pytest.raises(ValueError, match="the first task failed"):
        list(stream_jobs([lambda: outer("fail"), lambda: outer("a")], 2))
    assert_all_stopped(tmp_path)
