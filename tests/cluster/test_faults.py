"""Processes and nodes that die, on a cluster of a head with no CPUs and two workers."""

import os
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor, wait
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

import distindex
from cluster.local import free_port
from distindex.engine import get_engine
from distindex.engine.connect import private_environment
from distindex.tables import read_table
from tests import naive
from tests.cluster.processes import eventually, freeze, separate_process, title, titled
from tests.jobs.lake import put_series

pytestmark = pytest.mark.slow

SERIES, QUERIES = naive.walks(40_000, 64), naive.walks(300, 64, seed=1)
#: The driver's state, in its own process.
here = SimpleNamespace()


def add_node(cpus):
    return here.cluster.add_node(
        num_cpus=cpus, dashboard_agent_listen_port=free_port(), include_dashboard=False
    )


def start_head():
    with private_environment():
        import ray
        from ray.cluster_utils import Cluster

        here.cluster = Cluster()
        here.head = add_node(0)
    ray.init(here.cluster.address, log_to_driver=False)


def grow_from_nothing():
    """Act as the autoscaler does: add nodes only once tasks wait. Gives how many had been asked for."""
    asked, engine = [], get_engine("ray")

    def calls():
        for number in range(12):
            asked.append(number)
            yield (1 if number else 0,)

    with ThreadPoolExecutor(2) as threads:
        width = threads.submit(lambda: get_engine("ray").width)
        results = engine.map(time.sleep, calls())
        first = threads.submit(next, results)
        eventually(lambda: asked)
        time.sleep(2)
        before, waited = len(asked), not width.done()
        add_node(1), add_node(1)
        first.result()
        time.sleep(1.5)
        next(results)
        after = len(asked) - 1
        results.close()
        return before, after, waited, width.result()


@pytest.fixture(scope="module")
def driver(s3_server):
    with tempfile.TemporaryDirectory() as folder, separate_process({"RAY_TMPDIR": folder}) as call:
        call(start_head)
        call.growth = call(grow_from_nothing)
        yield call


@pytest.fixture
def lake(s3):
    for day in range(4):
        put_series(
            f"{s3}/source/day={day}/0.parquet", SERIES[10_000 * day : 10_000 * (day + 1)], 10_000 * day
        )
    return s3


def test_work_waits_for_a_first_node_and_widens_as_nodes_join(driver):
    tasks_before, tasks_after, waited, width = driver.growth
    assert 0 < tasks_before < 3 < tasks_after
    assert waited
    assert width >= 1


def build_and_kill_a_worker(lake):
    with ThreadPoolExecutor(1) as thread:
        building = thread.submit(distindex.build, f"{lake}/source", f"{lake}/index", shard_size=5000)
        freeze("ray::_build_bundle").kill()
        return len(building.result())


def test_a_worker_killed_during_a_build(driver, lake):
    assert driver(build_and_kill_a_worker, lake) == len(SERIES)
    index = distindex.open(f"{lake}/index", engine="local")
    assert (index.version, index.verify().shards) == (1, 8)
    naive.assert_knn(index.knn(QUERIES[:20], 5), SERIES, QUERIES[:20], 5)


def raylet(node):
    return psutil.Process(node.all_processes["raylet"][0].process.pid)


def actors_by_node():
    return [len(titled("ray::ShardWorker", raylet(node))) for node in (here.head, *here.cluster.worker_nodes)]


def search_and_kill(lake, whole_node, queries):
    with distindex.open(f"{lake}/index") as index, ThreadPoolExecutor(1) as thread:
        index.knn(QUERIES[:8], 5)
        before, node = actors_by_node(), next(iter(here.cluster.worker_nodes))
        [actor] = titled("ray::ShardWorker", raylet(node))
        actor.suspend()  # so that the query is certain to be waiting for it
        searching = thread.submit(index.knn, queries, 5)
        assert wait([searching], 1).not_done
        if whole_node:
            here.cluster.remove_node(node, allow_graceful=False)
        if title(actor):
            actor.kill()
        found = searching.result()
        eventually(lambda: len(index._session.coordinator().workers.nodes) == len(here.cluster.worker_nodes))
        assert index.knn(queries, 5).to_arrow() == found.to_arrow()
        # One that was moved ends, although `found` is of the group that it was in.
        eventually(lambda: actors_by_node() == [0] + [1] * len(here.cluster.worker_nodes))
        found.measures()
    eventually(lambda: not any(actors_by_node()))
    return found, before


@pytest.mark.parametrize(
    ("whole_node", "count"), [(False, 300), (False, 20), (True, 300)], ids=["actor", "relaying actor", "node"]
)
def test_an_actor_or_its_node_killed_during_a_query(driver, lake, whole_node, count):
    local = distindex.build(f"{lake}/source", f"{lake}/index", shard_size=10_000, engine="local")
    found, before = driver(search_and_kill, lake, whole_node, QUERIES[:count])
    assert before == [0, 1, 1]
    assert found.to_arrow() == local.knn(QUERIES[:count], 5).to_arrow()
    first = SimpleNamespace(to_arrow=lambda: found.to_arrow()[:100])
    naive.assert_knn(first, SERIES, QUERIES[:20], 5)


def search_while_a_node_joins(lake):
    with distindex.open(f"{lake}/index") as index:
        alone = index.knn(QUERIES, 5).to_arrow()
        nodes = len(index._session.coordinator().workers.nodes)
        joined = add_node(2)
        eventually(lambda: len(index._session.coordinator().workers.nodes) > nodes)
        together = index.knn(QUERIES, 5).to_arrow()
        batched = distindex.batch_knn(index.uri, f"{lake}/queries", f"{lake}/hits", k=5, part_size=50)
        return (
            alone,
            together,
            batched,
            np.bincount(index._session.coordinator().owners),
            len(titled("ray::ShardWorker", raylet(joined))),
        )


def test_a_node_that_joins_takes_shards_without_reopening(driver, lake):
    distindex.build(f"{lake}/source", f"{lake}/index", shard_size=3400, engine="local")
    put_series(f"{lake}/queries/0.parquet", QUERIES)
    alone, together, batched, shares, actors = driver(search_while_a_node_joins, lake)
    assert alone == together
    assert (shares > 0).all()
    assert actors >= 1
    assert batched.written == 6
    assert read_table(f"{lake}/hits").select(["query", "rank", "id", "distance"]) == alone.select(range(4))


def die_every_time():
    list(get_engine("ray").map(os._exit, [(1,)]))


def test_a_task_that_keeps_dying_is_a_clear_error(driver):
    with pytest.raises(distindex.EngineError, match=r"^Ray could not finish the work: .*died"):
        driver(die_every_time)
