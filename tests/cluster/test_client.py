"""The library from a notebook, through a real Ray Client server to a cluster of two CPUs."""

import gc
import pickle
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import patch

import numpy as np
import psutil
import pytest

import distindex
from distindex.store.objects import Store
from tests import naive
from tests.cluster.processes import REPO, eventually, separate_process, titled
from tests.jobs.lake import put_series, results

pytestmark = pytest.mark.slow

SERIES, QUERIES = naive.walks(20_000, 128), naive.walks(10, 128, seed=1)
#: The client's open indexes, in its own process.
held = []


def connect(address):
    import ray

    ray.init(address)


@pytest.fixture(scope="module")
def client(jobs_cluster):
    with separate_process(jobs_cluster.environment) as call:
        call(connect, jobs_cluster.environment["DISTINDEX_RAY_CLIENT"])
        yield call


@pytest.fixture
def lake(s3):
    put_series(f"{s3}/source/site=oslo/0.parquet", SERIES[:10_000])
    put_series(f"{s3}/source/site=lund/0.parquet", SERIES[10_000:], 10_000)
    return s3


def build_and_search_while_counting(lake):
    """The answers, and the bytes that reached this process from the store and from Ray."""
    import ray
    from s3fs import S3FileSystem

    received, call_s3, get = {"store": 0, "ray": 0}, S3FileSystem._call_s3, ray.get

    async def counted_s3(self, method, *arguments, **options):
        reply = await call_s3(self, method, *arguments, **options)
        received["store"] += reply["ContentLength"] if method == "get_object" else 0
        return reply

    def counted_get(references, **options):
        values = get(references, **options)
        received["ray"] += len(pickle.dumps(values))
        return values

    with (
        patch.object(S3FileSystem, "_call_s3", counted_s3),
        patch.object(ray, "get", counted_get),
        distindex.build(f"{lake}/source", f"{lake}/index", shard_size=5000) as index,
    ):
        assert index.verify().shards == 4
        return index.knn(QUERIES, 5), index.count(QUERIES[0], 9.0, exact=True).lower, index.get(7), received


def test_answers_are_exact_and_shard_data_stays_in_the_cluster(client, lake):
    found, count, series, received = client(build_and_search_while_counting, lake)
    naive.assert_knn(found, SERIES, QUERIES, 5)
    assert count == (naive.distances(SERIES, QUERIES[0]) <= 9).sum()
    np.testing.assert_array_equal(series, SERIES[7])
    assert min(received.values()) > 0
    assert sum(received.values()) < SERIES.nbytes / 50  # the codes alone are an eighth


def search_two_while_building(lake):
    held.extend(distindex.open(f"{lake}/index") for _ in range(2))
    for index in held:
        index.knn(QUERIES, 5)
    with ThreadPoolExecutor(1) as thread:
        building = thread.submit(distindex.build, f"{lake}/source", f"{lake}/other", shard_size=2500)
        return [index.knn(QUERIES, 5).ids for index in held], len(building.result())


def close_one():
    held[0].close()


def drop_both():
    held.clear()
    gc.collect()


def test_two_indexes_and_a_build_share_two_cpus_and_give_their_actors_back(client, jobs_cluster, lake):
    def actors():
        return len(titled("ray::ShardWorker", psutil.Process(jobs_cluster.pid)))

    expected = distindex.build(f"{lake}/source", f"{lake}/index", shard_size=5000, engine="local").knn(
        QUERIES, 5
    )
    assert client(search_two_while_building, lake) == ([expected.ids] * 2, len(SERIES))
    assert actors() == 4
    client(close_one)
    eventually(lambda: actors() == 2, 30)
    client(drop_both)
    eventually(lambda: actors() == 0, 30)


def refresh_and_batch(lake):
    distindex.open(f"{lake}/index").refresh()
    return distindex.batch_knn(f"{lake}/index", f"{lake}/queries", f"{lake}/hits", k=5).version


def test_a_tasks_error_arrives_as_itself_and_the_connection_goes_on(client, lake):
    distindex.build(f"{lake}/source", f"{lake}/index", engine="local")
    put_series(f"{lake}/source/site=oslo/1.parquet", np.full((1, 128), np.nan))
    with pytest.raises(distindex.InputError, match=r"^row 0 of site=oslo/1\.parquet"):
        client(refresh_and_batch, lake)
    Store(lake).delete(["source/site=oslo/1.parquet", "source/site=lund/0.parquet"])
    put_series(f"{lake}/queries/0.parquet", QUERIES)
    assert client(refresh_and_batch, lake) == 2
    naive.assert_knn(results(f"{lake}/hits"), SERIES[:10_000], QUERIES, 5)


def test_the_example_notebook(jobs_cluster, tmp_path):
    import nbformat
    from nbclient import NotebookClient

    notebook = nbformat.read(REPO / "examples" / "ray_client.ipynb", as_version=4)
    environment = {name: value for name, value in jobs_cluster.environment.items() if name != "MPLBACKEND"}
    NotebookClient(notebook, timeout=300).execute(env=environment, cwd=tmp_path)
    nbformat.write(notebook, tmp_path / "executed.ipynb")
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    shown = [kind for output in outputs for kind in output.get("data", ())]
    assert shown.count("image/png") == 3
    assert shown.count("text/html") >= 4
    [widgets] = notebook.metadata.widgets.values()
    [bar] = [one["state"] for one in widgets["state"].values() if one["state"].get("max") == 4]
    assert (bar["value"], bar["bar_style"]) == (4, "success")
    [printed] = [output.text for output in outputs if output.get("name") == "stdout"]
    assert int(printed.partition(", and ")[2].split()[0]) >= 90
    ranking = outputs[-2]["data"]["text/plain"]
    assert ranking.index("gauge 0") < ranking.index("gauge 3") < ranking.index("gauge 5")
