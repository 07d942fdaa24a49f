"""Each job, through ``ray job submit`` to the Jobs server of a two-node cluster."""

import json

import pytest

import distindex
from distindex.store.objects import Store
from tests import naive
from tests.jobs.lake import is_finished, parts, put_series, results

pytestmark = pytest.mark.slow

SERIES, QUERIES = naive.walks(1500, 32), naive.walks(90, 32, seed=1)


@pytest.fixture
def lake(s3):
    put_series(f"{s3}/source/day=0/0.parquet", SERIES[:1000])
    return s3


def succeeds(done):
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_build_and_the_same_again(jobs_cluster, lake):
    for _ in range(2):
        succeeds(
            jobs_cluster.submit("build_index.py", f"{lake}/source", f"{lake}/index", "--shard-size", 250)
        )
    index = distindex.open(f"{lake}/index", engine="local")
    assert (index.version, index.info()["shards"]) == (1, 4)
    naive.assert_knn(index.knn(QUERIES, 5), SERIES[:1000], QUERIES, 5)


def test_reindex_and_its_failure(jobs_cluster, lake):
    distindex.build(f"{lake}/source", f"{lake}/index", shard_size=500, engine="local")
    put_series(f"{lake}/source/day=1/0.parquet", SERIES[1000:], 1000)
    job = ("reindex.py", f"{lake}/index", "--report", f"{lake}/report.json", "--retain", "0")
    succeeds(jobs_cluster.submit(*job))
    report = json.loads(Store(lake).read("report.json"))
    assert (report["status"], report["verify"]["shards"], report["vacuum"]["expired"]) == ("ok", 1, [1])
    Store(lake).write("source/day=2/0.parquet", Store(lake).read("source/day=1/0.parquet")[:999])
    assert jobs_cluster.submit(*job).returncode != 0
    report = json.loads(Store(lake).read("report.json"))
    assert (report["status"], report["step"]) == ("failed", "refresh")
    assert "day=2/0.parquet" in report["error"]
    naive.assert_knn(distindex.open(f"{lake}/index", engine="local").knn(QUERIES, 5), SERIES, QUERIES, 5)


def test_batch_knn_resumes(jobs_cluster, lake):
    distindex.build(f"{lake}/source", f"{lake}/index", shard_size=500, engine="local")
    put_series(f"{lake}/queries/0.parquet", QUERIES)
    places = [f"{lake}/{name}" for name in ("index", "queries", "hits")]
    distindex.batch_knn(*places, k=5, part_size=20, engine="local")
    Store(places[2]).delete(["_SUCCESS", *list(parts(places[2]))[2:]])
    printed = succeeds(
        jobs_cluster.submit("batch_knn.py", *places, "-k", 5, "--part-size", 20, "--format", "json")
    )
    assert '"written": 3, "reused": 2' in printed
    assert is_finished(places[2])
    naive.assert_knn(results(places[2]), SERIES[:1000], QUERIES, 5)


def test_mining(jobs_cluster, lake):
    index = distindex.build(f"{lake}/source", f"{lake}/index", shard_size=500, engine="local")
    succeeds(jobs_cluster.submit("mine.py", "self-join", index.uri, "-k", 2, "--output", f"{lake}/join"))
    assert is_finished(f"{lake}/join")
    assert results(f"{lake}/join").to_arrow() == index.self_join(2).to_arrow()
    succeeds(jobs_cluster.submit("mine.py", "discords", index.uri, "--output", f"{lake}/discords.json"))
    found = json.loads(Store(lake).read("discords.json"))
    assert found == index.discords().to_arrow().to_pylist()


def test_watch_and_a_night_with_no_new_data(jobs_cluster, lake):
    distindex.build(f"{lake}/source", f"{lake}/index", shard_size=500, engine="local")
    Store(lake).write("patterns/p.json", json.dumps({"query": SERIES[7].tolist(), "radius": 0.01}).encode())
    places = (
        f"{lake}/index",
        f"{lake}/state",
        "--patterns",
        f"{lake}/patterns",
        "--output",
        f"{lake}/alerts",
    )
    succeeds(jobs_cluster.submit("watch.py", *places, "--alerts-ok"))
    again = jobs_cluster.submit("watch.py", *places, "--alerts-ok")
    assert again.returncode != 0
    assert "no new data" in again.stdout
    [file] = Store(lake).list("alerts")
    assert json.loads(Store(lake).read(file.key))["id"] == 7
