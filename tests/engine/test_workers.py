"""Ray's workers: brief calls that they relay to each other, and their leaving when idle."""

import gc
import os
import pickle
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import timedelta

import numpy as np
import psutil
import pytest

import distindex
from distindex.engine import BriefCall, Call, get_engine
from distindex.engine import ray_workers as ray_engine
from distindex.engine.local import LocalEngine
from distindex.index import worker
from distindex.index.query import coordinator
from tests import naive
from tests.cluster.processes import eventually, title, titled
from tests.index.nodes import Nodes

WALKS, QUERIES = naive.walks(1200, 32), naive.walks(6, 32, seed=1)


def pool_of_callers(engine):
    """A pool whose workers `call` any function. It needs none of this module, which is slow to import."""

    class Caller:
        def __init__(self, cores):
            pass

        def call(self, function, *arguments):
            return function(*arguments)

    return engine.pool(Caller)


def process_of(group):
    return psutil.Process(*group.run([Call(0, "call", (os.getpid,))]))


def test_relayed_calls_reach_their_own_workers_from_many_threads_and_past_a_dead_one(
    ray_cluster, monkeypatch
):
    # Ray puts the actors of nodes that do not exist on its only one.
    monkeypatch.setattr(ray_engine, "_cpus_by_node", lambda: {f"{node:056x}": 1 for node in range(1, 7)})
    monkeypatch.setattr(ray_engine, "FAN_OUT", 1)  # in this process only, which makes three levels
    group = pool_of_callers(get_engine("ray")).group(6)

    def pids(kind, workers):
        return group.run([kind(number, "call", (os.getpid,)) for number in workers])

    own = pids(Call, range(6))
    assert len(set(own)) == 6
    with monkeypatch.context() as patched, ThreadPoolExecutor(8) as threads:
        patched.setattr(ray_engine, "_run_directly", None)
        random = np.random.default_rng(0)
        subsets = [random.permutation(6)[: random.integers(0, 7)].tolist() for _ in range(60)]
        found = list(threads.map(pids, [BriefCall] * 60, subsets))
        assert found == [[own[number] for number in some] for some in subsets]
        for failing in range(6):
            with pytest.raises(ZeroDivisionError) as caught:
                group.run([BriefCall(at, "call", (divmod, 1, at - failing)) for at in range(6)])
            assert type(caught.value) is ZeroDivisionError
    assert pids(BriefCall, [2, 2, 2]) == [own[2]] * 3

    os.kill(own[3], signal.SIGKILL)
    after = pids(BriefCall, range(6))
    assert [at for at in range(6) if after[at] != own[at]] == [3]

    processes = list(map(psutil.Process, after))
    group = caught = None
    gc.collect()
    eventually(lambda: not any(map(title, processes)), 30)  # although they know each other


def test_workers_stay_during_a_call_and_a_loan_and_then_leave_and_come_back(ray_cluster):
    engine = get_engine("ray", idle_seconds=0.5)
    with closing(pool_of_callers(engine)) as pool:
        group = pool.group(1)
        [first] = group.run([Call(0, "call", (lambda: time.sleep(1.2) or os.getpid(),))])

        def ask_late(lent):
            time.sleep(1.2)
            return lent.run([Call(0, "call", (os.getpid,))])

        process = psutil.Process(first)
        assert list(engine.map(ask_late, [(group,)])) == [[first]]

        unrelated = engine.map(time.sleep, [(0,)] * 9)
        next(unrelated)  # it is left unfinished, and has not been lent the workers
        deadline = time.monotonic() + 30
        while title(process):  # this thread never rests
            assert time.monotonic() < deadline
        unrelated.close()

        second = process_of(group)
        assert second.pid != first
        eventually(lambda: not title(second), 30)


@pytest.fixture(scope="module")
def uri(tmp_path_factory):
    folder = tmp_path_factory.mktemp("walks") / "index"
    return distindex.build(WALKS, folder, shard_size=100, engine="local").uri


def test_a_copy_keeps_the_idle_time_and_its_results_outlive_its_workers(uri, ray_cluster):
    others = set(titled("ray::ShardWorker"))
    with pickle.loads(pickle.dumps(distindex.open(uri, engine="ray", idle_timeout="1s"))) as index:
        found = index.knn(QUERIES[0], 3)
        [process] = set(titled("ray::ShardWorker")) - others
        eventually(lambda: not title(process), 30)
        means = found.measures()["mean"].to_numpy()
    naive.assert_knn(found, WALKS, QUERIES[:1], 3)
    np.testing.assert_allclose(means, WALKS[found.ids].mean(axis=1), rtol=1e-5)


@pytest.mark.parametrize(
    ("given", "seconds"), [(None, 600), ("2h", 7200), (timedelta(seconds=1), 1), ("never", np.inf)]
)
def test_the_idle_time_reaches_the_pool_of_a_built_or_opened_index(
    uri, tmp_path, monkeypatch, given, seconds
):
    asked = []
    for module in ("opening", "session"):
        monkeypatch.setattr(
            f"distindex.index.{module}.get_engine", lambda _, idle: asked.append(idle) or LocalEngine()
        )
    distindex.open(uri, idle_timeout=given)
    for place in (tmp_path / "index", None):
        distindex.build(WALKS[:20], place, idle_timeout=given).close()
    assert asked == [seconds] * 3


@pytest.mark.parametrize("given", ["0", "500ms", "soon", "1mo", 60, True, timedelta(seconds=-5)])
def test_a_bad_idle_time_is_refused(uri, given):
    with pytest.raises(distindex.InputError, match=r"^idle_timeout must be a span of at least a second"):
        distindex.open(uri, engine="local", idle_timeout=given)


def test_commands_take_the_idle_time(uri, tmp_path, cli):
    np.save(queries := tmp_path / "queries.npy", QUERIES)
    for command in (["knn", uri, queries], ["batch-knn", uri, queries, tmp_path / "hits"]):
        assert cli(*command, "--idle-timeout", "1h").exit_code == 0
        assert "idle_timeout must be" in cli(*command, "--idle-timeout", "soon").stderr


@pytest.mark.parametrize(("scanned", "rounds"), [(2_000_000, 1), (10, 2)])
def test_a_lone_query_searches_in_one_round_once_few_and_open_shards_make_that_quicker(
    tmp_path, monkeypatch, scanned, rounds
):
    noise = np.random.default_rng(0).standard_normal((1200, 32))  # so that no shard is pruned
    monkeypatch.setattr(worker, "REPORT_SECONDS", np.inf)
    monkeypatch.setattr(coordinator, "_SCANNED_IN_A_ROUND", scanned)
    monkeypatch.setattr(LocalEngine, "pool", lambda _, factory: Nodes(factory, 4))
    index = distindex.build(noise, tmp_path / "index", shard_size=50, engine="local")
    calls = index._session.coordinator().workers.calls
    for query, expected in zip(noise[:4] + noise[4:8], (2, rounds, rounds, rounds), strict=True):
        calls.clear()
        naive.assert_knn(index.knn(query, 5), noise, query[None], 5)
        assert calls.count("search") == 4 * expected
