"""What a shard, a node and an append cost a query: ``python -m benchmarks.shards [parts]``."""

import json
import subprocess
import sys
import time
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pyarrow as pa

import distindex
from benchmarks import datasets
from benchmarks.report import seconds, table
from benchmarks.sizes import sized
from benchmarks.timing import one_at_a_time
from benchmarks.workspace import check, compile_kernels, scratch
from cluster.local import free_port
from distindex.engine import Call
from distindex.engine import ray_workers as ray_engine
from distindex.engine.connect import connected, private_environment
from distindex.engine.ray_workers import RayWorkerGroup
from distindex.index.query import coordinator
from distindex.store.objects import Store
from tests.cluster.processes import eventually, titled


def alternating(indexes: list[distindex.Index], queries: np.ndarray) -> np.ndarray:
    """For each index, milliseconds for a query alone and in a batch: the medians of three turns."""

    def timed(index: distindex.Index) -> list[float]:
        batch = seconds(lambda: index.knn(queries).to_arrow()) / len(queries) * 1000
        return [one_at_a_time(lambda query: index.knn(query).ids, queries[:300]), batch]

    for index in indexes:
        timed(index)
    return np.median([list(map(timed, indexes)) for _ in range(sized(3, 1))], axis=0)


def compared(title: str, names: list[str], times: np.ndarray) -> None:
    rows = [[name, *own] for name, own in zip(names, times.tolist(), strict=True)]
    table(title, ["", "alone, ms", "batched, ms"], [*rows, ["ratio", *(times[1] / times[0]).tolist()]])


def many(folder: Path) -> None:
    series, queries = datasets.load("walks", count=4 * datasets.COUNT)
    indexes = [
        distindex.build(series, folder / str(count), shard_size=len(series) // count, engine="local")
        for count in sized((16, 256), (2, 16))
    ]
    check(indexes[1].knn(queries[:20]), series, queries[:20], 10)
    del series
    compared("4M walks", ["16 shards", "256 shards"], alternating(indexes, queries))


def report_first_queries(uri: str, folder: str) -> None:
    compile_kernels(Path(folder))
    start = time.perf_counter()
    index = distindex.open(uri, engine="local")
    times = []
    for query in datasets.synthetic("walks", 22, seed=1):
        index.knn(query).to_arrow()
        times.append(time.perf_counter() - start - sum(times))
    print(json.dumps([*times[:2], np.median(times[2:])]))


def tiny(folder: Path) -> None:
    series = datasets.synthetic("walks", sized(300_000, 1000))
    ids = np.random.default_rng(0).permutation(len(series))
    data = pa.table({"id": ids, "values": pa.FixedSizeListArray.from_arrays(series.ravel(), 256)})
    uri = distindex.build(data, folder / "tiny", shard_size=100, engine="local").uri
    command = [sys.executable, "-m", "benchmarks.shards", "first", uri, folder]
    header = ["opening and the first query, s", "the second", "later ones"]
    table("300,000 walks in 3,000 shards", header, [json.loads(subprocess.check_output(command))])

    read, keys = Store.read, []
    index = distindex.open(uri, engine="local")
    Store.read = lambda store, key: keys.append(key) or read(store, key)
    for row in range(0, len(series), 3001):
        np.testing.assert_array_equal(index.get(ids[row]), series[row])
    Store.read = read
    table("get of one id", ["shards whose ids are read"], [[sum("rows.arrow" in key for key in keys) / 100]])


def raw_reads(folder: Path) -> None:
    series, queries = datasets.load("ecg")
    smooth = (
        datasets.normalised(np.cumsum(series[:300_000], axis=1)),
        datasets.normalised(np.cumsum(queries, axis=1)),
    )
    rows = []
    with connected("local"):
        for name, (known, asked) in {"ECG": (series[:300_000], queries), "its running sum": smooth}.items():
            for count in sized((6, 96), (6,)):
                uri = distindex.build(
                    known, folder / f"{name}{count}", shard_size=len(known) // count, engine="local"
                ).uri
                with distindex.open(uri, engine="ray") as index:
                    rows.append([name, count, index.knn(asked).stats.series_read / len(asked)])
    table("A batch on Ray", ["300,000 windows of", "shards", "raw reads a query"], rows)


def appends(folder: Path) -> None:
    series, queries = datasets.load("walks", count=sized(200_000, 2000))
    first, later = np.split(series, 2)
    grown = distindex.build(first, folder / "grown", engine="local")
    each = seconds(lambda: [grown.append(some) for some in np.split(later, len(later) // 100)])
    check(grown.knn(queries[:100]), series, queries[:100], 10)
    fresh = distindex.build(series, folder / "fresh", engine="local")
    names = [
        "a fresh build",
        f"after 1,000 appends of 100, at {each:.0f} ms each: {grown.info()['shards']} shards",
    ]
    compared("200,000 walks", names, alternating([fresh, grown], queries))


def lone_queries(index: distindex.Index, queries: np.ndarray) -> list[float]:
    """For a query: the calls of the driver and of all, and the ms of the driver, the actors and the clock."""
    actors = titled("ray::ShardWorker")

    def cpu() -> np.ndarray:
        return np.array([time.process_time(), sum(sum(actor.cpu_times()[:2]) for actor in actors)])

    sent, made = [], []
    wait, run = ray_engine._results, RayWorkerGroup.run
    with (
        patch.object(ray_engine, "_results", lambda calls: sent.append(len(calls)) or wait(calls)),
        patch.object(
            RayWorkerGroup, "run", lambda group, calls: made.append(len(calls)) or run(group, calls)
        ),
    ):
        before = cpu()
        took = seconds(lambda: [index.knn(query).ids for query in queries])
        totals = [sum(sent), sum(made), *(1000 * (cpu() - before)).tolist(), 1000 * took]
    return [total / len(queries) for total in totals]


def relayed_and_direct(index: distindex.Index, series: np.ndarray, queries: np.ndarray) -> list[list]:
    """Compare lone queries with the same in three rounds of calls that the driver makes, as for a batch."""
    check(whole := index.knn(queries), series, queries, 10)
    assert [one for query in queries for one in index.knn(query).ids] == whole.to_arrow()["id"].to_pylist()
    turns = []
    for some in np.array_split(queries, sized(3, 1)):
        with (
            patch.object(coordinator, "BriefCall", Call),
            patch.object(coordinator, "_SCANNED_IN_A_ROUND", 0),
        ):
            direct = lone_queries(index, some)
        turns.append([direct, lone_queries(index, some)])
    direct, relayed = np.median(turns, axis=0).tolist()
    return [["direct", *direct], ["relayed", *relayed]]


def nodes(folder: Path) -> None:
    series, queries = datasets.load("walks", count=sized(320_000, 3200), queries=sized(90, 5))
    uris = {
        count: distindex.build(
            series, folder / str(count), shard_size=len(series) // count, engine="local"
        ).uri
        for count in sized((32, 1024), (8,))
    }
    with private_environment():
        import ray
        from ray.cluster_utils import Cluster

        cluster = Cluster()
    rows = []
    try:
        for size in sized((4, 16), (2,)):
            with private_environment():
                while len(cluster.list_all_nodes()) < size:
                    room = {"num_cpus": 1, "object_store_memory": 80 << 20, "include_dashboard": False}
                    cluster.add_node(**room, dashboard_agent_listen_port=free_port())
            if not ray.is_initialized():
                ray.init(cluster.address, log_to_driver=False)
            for count, uri in uris.items():
                with distindex.open(uri, engine="ray") as index:
                    rows += [[size, count, *row] for row in relayed_and_direct(index, series, queries)]
                eventually(lambda: not titled("ray::ShardWorker"))
    finally:
        ray.shutdown()
        cluster.shutdown()
    calls = ["the driver's calls", "all calls"]
    times = ["the driver's CPU, ms", "the actors' CPU, ms", "wall time, ms"]
    table("A lone query on Ray", ["nodes", "shards", "", *calls, *times], rows)


PARTS = {
    "many": (many, 12),
    "tiny": (tiny, 1),
    "raw-reads": (raw_reads, 2),
    "appends": (appends, 5),
    "nodes": (nodes, 2),
}

if __name__ == "__main__":
    if sys.argv[1:2] == ["first"]:
        report_first_queries(*sys.argv[2:])
        sys.exit()
    for part, gigabytes in (PARTS[name] for name in sys.argv[1:] or PARTS):
        with scratch(gigabytes) as room:
            compile_kernels(room)
            part(room)
