"""An index in other processes: pickled, copied, forked, and inside Ray's workers."""

import copy
import multiprocessing
import pickle
import threading
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest

import distindex
from tests import naive
from tests.maintenance.faults import intercepted
from tests.maintenance.lake import NOW, Lake, assert_holds

WALKS = naive.walks(600, 32)


@pytest.fixture
def index(tmp_path):
    with distindex.build(WALKS, tmp_path / "index", shard_size=100, engine="local") as built:
        yield built


def nearest(row):
    return np.argsort(naive.distances(WALKS, WALKS[row]))[:5].tolist()


def ask(index, row):
    return index.knn(WALKS[row], 5).ids


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda one: pickle.loads(pickle.dumps(one))])
def test_a_copy_keeps_its_version_and_its_own_life(tmp_path, duplicate):
    lake = Lake(tmp_path)
    index, first = lake.build(), lake.series
    index.knn(WALKS[0, :16])
    twin, twin_of_unused_twin = duplicate(index), duplicate(duplicate(index))
    lake.write(3)
    index.refresh()
    index.close()
    for one in (twin, twin_of_unused_twin):
        assert one.version == 1
        assert_holds(one, first)
    assert len(pickle.dumps(index)) < 1000


def test_a_vacuumed_version_fails_when_it_is_used_and_not_when_it_is_unpickled(tmp_path):
    lake = Lake(tmp_path)
    index = lake.build()
    pickled = pickle.dumps(index)
    lake.write(0)
    index.refresh()
    index.vacuum(**NOW)
    old = pickle.loads(pickled)
    with pytest.raises(distindex.ExpiredError, match="reopen"):
        len(old)
    assert old.reload() == 3
    assert_holds(old, lake.series)


def test_in_a_spawned_process(index):
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        assert pool.submit(ask, index, 7).result() == nearest(7)


def test_under_joblib(index):
    import joblib

    assert joblib.Parallel(2)(joblib.delayed(ask)(index, row) for row in (1, 2)) == [nearest(1), nearest(2)]


def test_a_ray_task_searches_in_its_own_process(index, ray_cluster):
    def search(index, query):
        return index.knn(query, 5).ids, index._session.coordinator().workers.in_process

    with distindex.open(index.uri, engine="ray") as on_ray:
        assert ray_cluster.get(ray_cluster.remote(search).remote(on_ray, WALKS[7])) == (nearest(7), True)
        assert not copy.copy(on_ray)._session.coordinator().workers.in_process


@pytest.mark.slow
def test_under_ray_data(index, ray_cluster):
    import ray.data

    def search(batch, index):
        return {"nearest": np.array(index.knn(batch["data"], 1).ids)}

    found = ray.data.from_numpy(WALKS[:40]).map_batches(search, fn_args=(index,)).take_all()
    assert sorted(row["nearest"] for row in found) == list(range(40))


def check_in_child(index):
    assert ask(index, 7) == nearest(7)
    assert index.knn(WALKS[:40], 1, where="id >= 0").ids == list(range(40))
    index.close()


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_child_forked_while_other_threads_query_does_not_hang(index, engine):
    ask(index, 0)
    with distindex.open(index.uri, engine=engine) as shared:
        stop = threading.Event()

        def keep_asking():
            for row in range(10**9):
                if stop.is_set():
                    break
                shared.knn(WALKS[row % 600], where=f"id >= {row % 90}")

        threads = [threading.Thread(target=keep_asking) for _ in range(2)]
        for thread in threads:
            thread.start()
        try:
            for _ in range(8):
                child = multiprocessing.get_context("fork").Process(target=check_in_child, args=(shared,))
                child.start()
                child.join(120)
                child.kill()
                assert child.exitcode == 0
        finally:
            stop.set()
            for thread in threads:
                thread.join()
        assert ask(shared, 3) == nearest(3)


def test_reload_moves_to_the_latest_version_and_writes_nothing(root):
    lake = Lake(root)
    writer, reader = lake.build(), lake.open()
    assert_holds(reader, lake.series)
    lake.write(3)
    writer.refresh()
    operations = set()
    with intercepted(lake.uri, lambda moment, operation, key: operations.add(operation)):
        assert (reader.version, reader.reload(), reader.reload()) == (1, 2, 2)
    assert operations == {"list", "read"}
    assert_holds(reader, lake.series)
