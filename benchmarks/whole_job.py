"""A build, a night, a batch and a vacuum on Ray from S3: ``python -m benchmarks.whole_job [series]``.

It runs at a tenth of the size and then at the whole, each step in a new driver. It needs 58 GB of disk.
"""

import io
import json
import os
import shutil
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import s3fs

import distindex
from benchmarks.report import table
from benchmarks.sizes import TOY, sized
from benchmarks.workspace import compile_kernels, scratch, watched
from distindex.engine.connect import connected, start_private
from distindex.index.routines.reindex import reindex
from distindex.store.objects import Store
from tests import naive
from tests.store.seaweed import seaweedfs

DAY = sized(250_000, 1000)
BATCH = sized(2000, 20)
CHECKED = 10
#: The series, and the queries in each file, of the longer batches.
SMALL = sized(20_000, 200)
FIGURES = ("s", "the machine's CPU, s", "the driver's", "the driver's peak, MB")
STEPS = ("build", "night", "batch", "vacuum")


def walks(count: int, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).standard_normal((count, 256), np.float32).cumsum(axis=1)


def put(store: Store, key: str, series: np.ndarray, first: int) -> None:
    values = pa.FixedSizeListArray.from_arrays(series.ravel(), series.shape[1])
    data = pa.table({"id": np.arange(len(series)) + first, "values": values})
    pq.write_table(
        data, sink := io.BytesIO(), use_dictionary=False, compression="none", row_group_size=12_500
    )
    store.write(key, sink.getbuffer())


class Lake:
    """The source, and for a few queries the distances of each day's nearest series, in float64."""

    def __init__(self, root: str, options: dict[str, str]):
        self.store = Store(root, options)
        self.queries = walks(CHECKED, 0)
        self.days = 0
        self._nearest: list[list[tuple[float, int]]] = [[] for _ in self.queries]

    def add_days(self, count: int) -> None:
        with ThreadPoolExecutor(3) as threads:
            list(threads.map(self._add_day, range(self.days, self.days + count)))
        self.days += count

    def _add_day(self, day: int) -> None:
        series = walks(DAY, 1 + day)
        put(self.store, f"lake/day={day:03}/part.parquet", series, day * DAY)
        centred = self.queries - self.queries.mean(axis=1, keepdims=True)
        deviations = np.sqrt(np.einsum("ij,ij->i", series, series) / 256 - series.mean(axis=1) ** 2)
        for query, likeness, nearest in zip(
            self.queries, centred @ series.T / deviations, self._nearest, strict=True
        ):
            near = np.argpartition(-likeness, 100)[:100]
            nearest += zip(naive.distances(series[near], query), (near + day * DAY).tolist(), strict=True)

    def check(self, results: str) -> None:
        first = min(info.key for info in self.store.list(results) if "part-" in info.key)
        found = pq.read_table(io.BytesIO(self.store.read(first)))[: 10 * CHECKED]
        distances, ids = zip(*(hit for nearest in self._nearest for hit in sorted(nearest)[:10]), strict=True)
        if found["id"].to_pylist() != list(ids) or not np.allclose(found["distance"], distances, 1e-9, 0):
            raise SystemExit("a query was answered wrongly")


def step(name: str, root: str, options: dict[str, str], cache: str) -> None:
    """In a driver of its own. Prints its CPU seconds."""
    uri = f"{root}/index"
    with connected(os.environ["RAY_ADDRESS"]):
        start = time.process_time()
        if name == "build":
            distindex.build(f"{root}/lake", uri, storage_options=options)
        elif name == "night":
            keeping = {"retain": timedelta(days=7), "grace": timedelta(days=1), "verify_all": False}
            reindex(uri, None, **keeping, storage_options=options, engine="ray", progress=False)
        elif name == "long batch":
            distindex.batch_knn(uri, f"{root}/queries", f"{root}/hits")
        elif name == "batch":
            given = {"part_size": 500, "storage_options": options, "cache_dir": cache}
            distindex.batch_knn(uri, f"{root}/queries", f"{root}/hits", **given)
        else:
            distindex.vacuum(uri, retain=timedelta(0), dry_run=False, storage_options=options)
        print(time.process_time() - start)


def machine_seconds() -> float:
    times = psutil.cpu_times()
    return times.user + times.system + times.nice


def step_figures(*arguments: object) -> list[float]:
    """A step's seconds, the CPU seconds of the machine and of its driver, and that one's peak memory."""
    start, before = time.perf_counter(), machine_seconds()
    driver_seconds, peak = watched("benchmarks.whole_job", "step", *arguments)
    return [time.perf_counter() - start, machine_seconds() - before, driver_seconds, peak]


def requests_of_a_night(lake: Lake, options: dict[str, str]) -> Counter[str]:
    """On threads, where one process makes them all."""
    lake.add_days(1)
    counts: Counter[str] = Counter()
    call = s3fs.S3FileSystem._call_s3

    async def counted(filesystem: object, method: str, *given: object, **more: object) -> object:
        counts[method] += 1
        return await call(filesystem, method, *given, **more)

    s3fs.S3FileSystem._call_s3 = counted
    s3fs.S3FileSystem.call_s3 = s3fs.core.sync_wrapper(counted)
    keeping = {"retain": timedelta(0), "grace": timedelta(0), "verify_all": False}
    reindex(lake.store.url("index"), None, **keeping, storage_options=options, engine="local", progress=False)
    return counts


def job(series: int, folder: Path, count_requests: bool) -> list[list[object]]:
    rows = []
    with seaweedfs(volume_megabytes=1024) as options:
        lake = Lake("s3://data/job", options)
        lake.add_days(-(-series // DAY))
        queries = np.vstack([lake.queries, walks(BATCH - CHECKED, 10**6)])
        put(lake.store, "queries/part.parquet", queries, 0)
        for name in STEPS:
            if name == "night":
                lake.add_days(1)
            figures = step_figures(name, lake.store.uri, json.dumps(options), folder / f"cache-{series}")
            rows.append([series, f"batch of {len(queries):,}" if name == "batch" else name, *figures])
            print(rows[-1], file=sys.stderr)
        lake.check("hits")
        if count_requests:
            counts = requests_of_a_night(lake, options)
            table("A night that adds one shard", ["request", "count"], sorted(counts.items()))
    return rows


def long_batches(folder: Path) -> None:
    """On a small index on disk, so that the queries are all that differs."""
    distindex.build(walks(SMALL, 1), folder / "index", engine="local")
    rows = []
    for files in sized((1, 10), (2,)):
        for number in range(files):
            put(Store(folder), f"queries/{number}.parquet", walks(SMALL, 2 + number), 0)
        rows.append([SMALL * files, *step_figures("long batch", folder, "{}", folder)])
        shutil.rmtree(folder / "hits")
    table("Longer batches", ["queries", *FIGURES], rows)


def main(series: int) -> None:
    import ray

    with scratch(series * 2.9e-6) as folder:
        compile_kernels(folder)
        start_private(object_store_memory=sized(1 << 30, 256 << 20))
        os.environ["RAY_ADDRESS"] = ray.get_runtime_context().gcs_address
        rows = [] if TOY else job(series // 10, folder, count_requests=False)
        rows += job(series, folder, count_requests=True)
        table("Walks on Ray from S3", ["series", "step", *FIGURES], rows)
        long_batches(folder)


if __name__ == "__main__":
    if sys.argv[1:2] == ["step"]:
        step(sys.argv[2], sys.argv[3], json.loads(sys.argv[4]), sys.argv[5])
    else:
        main(int(sys.argv[1]) if sys.argv[1:] else sized(20_000_000, 2000))
