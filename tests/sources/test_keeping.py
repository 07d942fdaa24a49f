"""On Ray, claims from files stay in the cluster, and a ranking outlives them."""

import os
import pickle
import tempfile
from contextlib import nullcontext
from unittest.mock import patch

import numpy as np
import psutil
import pyarrow.parquet as pq
import pytest

from distindex import EngineError
from distindex.engine.connect import start_private
from distindex.engine.spill import ATTEMPTS, LocalSpillStore, SpillLostError
from distindex.sources import reading
from tests.cluster import test_faults as faults
from tests.cluster.processes import separate_process, titled
from tests.sources.synthetic import noisy, periods, rank, table


def write_by_source(folder, sources=6, keys=300):
    """A file for each source, so that every file lists every key. One claim is wild."""
    matrix = noisy(np.linspace(0.2, 2, sources), keys)
    matrix[1, 7] = 1e9
    claims = table(matrix)
    for source in range(sources):
        pq.write_table(claims.slice(source * keys, keys), f"{folder}/{source}.parquet")
    return claims


def findings(ranking):
    """All that needs the claims. Scores are rounded, since BLAS may sum in another order on more threads."""
    assert len(ranking.wild)
    intervals = ranking.intervals(resamples=2)
    scores = intervals["score"].to_numpy().round(11).tolist()
    return ranking.wild, ranking.consensus(), ranking.communities(), intervals.drop("score"), scores


def rank_while_counting(folder):
    """The findings, and the bytes of all that this process gave to Ray or took from it."""
    import ray

    from distindex.engine.ray_tasks import TaskQueue

    moved, get, put, submit = [], ray.get, ray.put, TaskQueue.submit

    class Counter(pickle.Pickler):
        def persistent_id(self, value):
            return "handle" if isinstance(value, ray.ObjectRef) or callable(value) else None

    def counted(value):
        with tempfile.TemporaryFile() as file:
            Counter(file).dump(value)
            moved.append(file.tell())
        return value

    with (
        patch.object(ray, "get", lambda *given, **options: counted(get(*given, **options))),
        patch.object(ray, "put", lambda value: put(counted(value))),
        patch.object(TaskQueue, "submit", lambda tasks, *given: submit(tasks, *counted(given))),
    ):
        ranking = rank(folder, engine="ray")
        found, before = findings(ranking), sum(moved)
        pickle.dumps(ranking)
    return found, before, sum(moved) - before


def assert_claims_stay_in_the_cluster(call, folder):
    matrix = noisy(np.linspace(0.2, 2, 125), 8000)
    matrix[1, 7] = 1e9
    claims = table(matrix)
    for part in range(4):
        pq.write_table(claims.slice(part * 250_000, 250_000), folder / f"{part}.parquet")
    found, moved, for_the_pickle = call(rank_while_counting, str(folder))
    assert found == findings(rank(str(folder)))
    # The sums and the keys' figures of all passes together are far less than the claims of one.
    assert moved < matrix.nbytes * 2 / 3
    assert for_the_pickle > matrix.nbytes  # so the count does see claims


def test_claims_do_not_reach_the_driver(ray_cluster, tmp_path):
    assert_claims_stay_in_the_cluster(lambda function, *given: function(*given), tmp_path)


def connect(address):
    import ray

    ray.init(address)


def findings_after_connecting_again(folder, address):
    import ray

    ranking = rank(folder, engine="ray")
    ray.shutdown()
    ray.init(address)
    return findings(ranking)


@pytest.mark.slow
def test_claims_do_not_reach_a_client(jobs_cluster, tmp_path):
    address = jobs_cluster.environment["DISTINDEX_RAY_CLIENT"]
    with separate_process(jobs_cluster.environment) as call:
        call(connect, address)
        assert_claims_stay_in_the_cluster(call, tmp_path)
        assert call(findings_after_connecting_again, str(tmp_path), address) == findings(rank(str(tmp_path)))


@pytest.mark.parametrize("seed", range(4))
def test_files_blocks_and_packs_of_any_size_give_the_same_findings(seed, tmp_path, monkeypatch):
    random = np.random.default_rng(seed)
    days = np.array([noisy(np.linspace(0.2, 2, 8), 30, day) for day in range(6)])
    days[random.random(days.shape) < 0.2] = np.nan
    days[random.random(days.shape) < 0.02] = 1e9
    claims = periods(days)
    whole = rank(claims, time="time")
    for part, rows in enumerate(np.array_split(random.permutation(len(claims)), 11)):
        pq.write_table(claims.take(rows), tmp_path / f"{part}.parquet")
    monkeypatch.setattr(reading, "FAN_IN", 2 + seed)
    for name in ("PARTITION_CLAIMS", "BLOCK_CLAIMS", "PACK_CLAIMS"):
        monkeypatch.setattr(reading, name, int(random.integers(50, 700)))
    monkeypatch.setattr(reading, "BUDGET", 3000 * seed)
    parts = pickle.loads(pickle.dumps(rank(tmp_path, time="time")))
    assert parts.counts == whole.counts
    assert parts.wild == whole.wild
    assert parts.consensus(method="median") == whole.consensus(method="median")
    np.testing.assert_allclose(parts.timeline["score"], whole.timeline["score"], rtol=1e-12)


def lose(*_):
    raise SpillLostError("Ray lost data")


@pytest.mark.parametrize("losses", [ATTEMPTS - 1, ATTEMPTS])
def test_a_reading_that_loses_claims_begins_again_a_few_times(losses, tmp_path, monkeypatch):
    expected = rank(write_by_source(tmp_path)).to_arrow()
    steps = iter([lose] * losses + [LocalSpillStore.get_all])
    monkeypatch.setattr(LocalSpillStore, "get_all", lambda *given: next(steps)(*given))
    if losses < ATTEMPTS:
        assert rank(tmp_path).to_arrow() == expected
    else:
        with pytest.raises(EngineError, match="lost data"):
            rank(tmp_path)


@pytest.mark.parametrize("backup", ["filed", "fetched", "none"])
@pytest.mark.parametrize("change", ["deleted", "rewritten", "disguised"])
def test_lost_claims_are_never_replaced_by_others(change, backup, ray_cluster, tmp_path, monkeypatch):
    if backup != "filed":  # as when the tasks run on other machines
        monkeypatch.setattr(
            reading, "shared_spill_file", lambda _: nullcontext((None, str(tmp_path / "elsewhere")))
        )
    if backup != "fetched":
        monkeypatch.setattr(reading, "FETCHED_CLAIMS", 2)
    path = tmp_path / "claims.csv"
    path.write_text("source,key,value\na,1,2.5\nb,1,2.7\nc,1,2.9\n")
    ranking, before = rank(path, engine="ray"), path.stat()
    monkeypatch.setattr("distindex.engine.ray.RaySpillStore.is_open", False)
    path.write_text(path.read_text().replace("2.9", "2.1" if change == "disguised" else "2.125"))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    if change == "deleted":
        path.unlink()
    if backup == "none":
        with pytest.raises(EngineError, match="cannot be read again"):
            ranking.consensus()
    else:
        for kept in (ranking, pickle.loads(pickle.dumps(ranking))):
            assert kept.consensus(method="mean")["value"].to_pylist() == [pytest.approx(2.7)]
    assert len(ranking.top(3)) == 3


def outlive_ray(folder, claims):
    import ray

    start_private(num_cpus=1)
    os.chdir(folder)
    rankings = [rank(".", engine="auto") for _ in range(4)]
    carried = pickle.dumps(rankings[0])
    from_memory = rank(claims, engine="auto")
    ray.shutdown()
    os.chdir("/")
    found = [findings(rankings[0]), findings(pickle.loads(pickle.dumps(rankings[1])))]
    assert not ray.is_initialized()
    start_private(num_cpus=1)
    found.append(findings(rankings[2]))
    ray.shutdown()
    for name in os.listdir(folder):
        os.remove(f"{folder}/{name}")
    return [*found, findings(pickle.loads(carried)), findings(from_memory), findings(rankings[3])]


@pytest.mark.slow
def test_a_ranking_outlives_ray(tmp_path):
    claims = write_by_source(tmp_path)
    with separate_process() as call:
        assert call(outlive_ray, str(tmp_path), claims) == [findings(rank(claims))] * 6


def lose_a_worker_and_then_a_node(folder):
    faults.start_head()
    node = faults.add_node(1)
    ranking = rank(folder, engine="ray")
    readings, read_again = [], ranking._claims.packs.read_again
    ranking._claims.packs.read_again = lambda engine: readings.append(engine.name) or read_again(engine)
    for worker in titled("ray::IDLE", faults.raylet(node)):
        worker.kill()
    found = [findings(ranking)]
    faults.add_node(1)
    below = faults.raylet(node).children(recursive=True)
    faults.here.cluster.remove_node(node, allow_graceful=False)
    psutil.wait_procs(below, 10)
    return [*found, findings(ranking)], readings


@pytest.mark.slow
def test_claims_that_go_with_a_worker_or_a_node_are_read_again(tmp_path):
    claims = write_by_source(tmp_path)
    with tempfile.TemporaryDirectory() as folder, separate_process({"RAY_TMPDIR": folder}) as call:
        found, readings = call(lose_a_worker_and_then_a_node, str(tmp_path))
    assert found == [findings(rank(claims))] * 2
    assert readings == ["ray", "ray"]
