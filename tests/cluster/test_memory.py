"""A Ray whose memory monitor kills all work, because any use of memory is above its threshold."""

import time
from types import SimpleNamespace

import pytest

import distindex
from distindex.engine import Call
from distindex.engine.connect import start_private
from tests.cluster.processes import separate_process

pytestmark = pytest.mark.slow


def start():
    monitor = {"memory_usage_threshold": 0.0, "memory_monitor_refresh_ms": 2000}
    start_private(num_cpus=1, object_store_memory=100 << 20, _system_config=monitor)


@pytest.fixture(scope="module")
def driver():
    with separate_process() as call:
        call(start)
        yield call


def run_a_task():
    from distindex.engine.ray import RayEngine

    unchecked = object.__new__(RayEngine)  # its check of the installation would be killed too
    list(unchecked.map(time.sleep, [(60,)]))


def call_an_actor():
    from distindex.engine import ray_workers as engine

    engine.PATIENCE_SECONDS = 0.0
    pool = engine.RayWorkerPool(lambda cores: SimpleNamespace(sleep=time.sleep))
    pool.group(1).run([Call(0, "sleep", (60,))])


@pytest.mark.parametrize("work", [run_a_task, call_an_actor])
def test_work_that_runs_out_of_memory_ends_in_an_error(driver, work):
    with pytest.raises(distindex.EngineError, match="ran out of memory"):
        driver(work)
