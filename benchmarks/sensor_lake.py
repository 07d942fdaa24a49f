"""The life of a sensor lake on Ray and S3: ``python -m benchmarks.sensor_lake [DAYS ...]``.

By default it runs on 7 days and then on 70, which are a billion readings and need 33 GB of disk. A day is the
same at both sizes, and so is what a night adds. Each job has a new driver, and each row is printed at once.
"""

import argparse
import multiprocessing
import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, wait
from contextlib import contextmanager, suppress
from datetime import timedelta
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import psutil
import pyarrow as pa

import distindex
from benchmarks.report import row, table
from benchmarks.sensor_readings import DAY, EPOCH, FAULTS, FOLLOWER, LAG, SAMPLE, SensorLake, minutes
from benchmarks.sizes import sized
from benchmarks.whole_job import machine_seconds
from benchmarks.workspace import private_megabytes, scratch
from distindex.engine.connect import ensure_connected, start_private
from distindex.index.ingest.shuffling import Scratch
from distindex.index.routines.reindex import reindex
from distindex.store.cache_folder import CacheFolder
from distindex.store.objects import Store
from tests.store.seaweed import free_ports, requests_served, seaweedfs

LENGTHS = sized((60, 360, 2000), (60,))
BATCH = sized(4, 2)
K = 10
RADIUS = 0.05
IN_SAMPLE = f"id < {SAMPLE}"
HEADER = [
    *("readings, millions", "step", "s", "the machine's CPU, s", "the driver's CPU, s"),
    *("the driver's peak, MB", "a worker's peak, MB", "requests", "peak scratch, MB"),
]


class Places(NamedTuple):
    root: str
    options: dict[str, str]
    cache: str

    def __hash__(self) -> int:
        return hash(self.root)


# These run in a driver.


@cache
def _opened(at: Places) -> distindex.Index:
    return distindex.open(f"{at.root}/index", storage_options=at.options, cache_dir=at.cache)


def _build(at: Places) -> int:
    with distindex.build(
        f"{at.root}/lake", f"{at.root}/index", window="any", storage_options=at.options
    ) as index:
        return len(index)


def _reindex(at: Places) -> None:
    keeping = {"retain": timedelta(days=7), "grace": timedelta(days=1), "verify_all": False}
    reindex(f"{at.root}/index", None, **keeping, storage_options=at.options, engine="ray", progress=False)


def _watch(at: Places) -> tuple[int, pa.Table]:
    patterns = {name: (fault, RADIUS) for name, fault in FAULTS.items()}
    alerts = distindex.watch(_opened(at), f"{at.root}/watch", patterns=patterns)
    return alerts.new_points, alerts.to_arrow()


def _knn(at: Places, queries: np.ndarray, where: str | None) -> pa.Table:
    return _opened(at).knn(queries, K, where=where).to_arrow()


def _correlated(at: Places, start: int, options: dict[str, Any]) -> pa.Table:
    return _opened(at).correlated(0, K, start=(EPOCH + start).item(), length=DAY, **options)


def _delete(at: Places, ids: list[int]) -> int:
    return _opened(at).delete([("id", "in", ids)]).deleted


def _vacuum(at: Places) -> int:
    return _opened(at).vacuum(retain=timedelta(0), grace=timedelta(0), dry_run=False).objects


def _metered(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float, float]:
    """Also gives the CPU seconds, and the most megabytes of spills in the store when any was deleted."""
    spilled = [0]

    def listing_first(delete: Callable[..., None]) -> Callable[..., None]:
        def listed(own: Scratch, *refs: Any) -> None:
            spills = own.spill_store(0)
            spilled.append(sum(info.size for info in spills.store.list(spills.folder)))
            delete(own, *refs)

        return listed

    start = time.process_time()
    with patch.multiple(Scratch, discard=listing_first(Scratch.discard), clear=listing_first(Scratch.clear)):
        return work(*arguments), time.process_time() - start, max(spilled) / 1e6


# The rest runs in the benchmark's own process.


def _largest_worker() -> float:
    sizes = [0.0]
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error, OSError):
            if process.name().startswith("ray::"):
                sizes.append(private_megabytes(process.pid))
    return max(sizes)


def _expect(is_right: object, what: str) -> None:
    if not is_right:
        raise AssertionError(f"wrong answer: {what}")


class Life:
    """The steps on one lake. A job that fails is reported, and the next one is still run."""

    def __init__(self, lake: SensorLake, at: Places, metrics_port: int):
        self.lake = lake
        self.has_failed = False
        self._at = at
        self._metrics_port = metrics_port
        self._watched: tuple[int, set[tuple[str, int, int]]] = 0, set()

    @contextmanager
    def job(self) -> Iterator[None]:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as self._driver:
            try:
                self._driver.submit(ensure_connected).result()
                self._pid = self._driver.submit(os.getpid).result()
                yield
            except Exception:
                traceback.print_exc()
                self.has_failed = True

    def step(self, name: str, work: Callable[..., Any], *arguments: Any) -> Any:
        def so_far() -> np.ndarray:
            return np.array([time.perf_counter(), machine_seconds(), requests_served(self._metrics_port)])

        before = so_far()
        running = self._driver.submit(_metered, work, self._at, *arguments)
        driver = worker = 0.0
        while not running.done():
            worker = max(worker, _largest_worker())
            for _ in range(25):
                driver = max(driver, private_megabytes(self._pid))
                wait([running], 0.02)
        seconds, machine, requests = (so_far() - before).tolist()
        result, own, spilled = running.result()
        row([self.lake.readings / 1e6, name, seconds, machine, own, driver, worker, int(requests), spilled])
        return result

    def build(self) -> None:
        _expect(self.step("build", _build) == self.lake.readings, "the number of points")

    def watch(self, name: str) -> None:
        points, alerts = self.step(name, _watch)
        readings, events = self._watched
        self._watched = self.lake.readings, self.lake.events
        raised = zip(
            *(alerts[name].to_pylist() for name in ("pattern", "id")),
            minutes(alerts["start_time"]),
            strict=True,
        )
        _expect(sorted(raised) == sorted(self.lake.events - events), "the alerts")
        _expect(points == self.lake.readings - readings, "the number of new points")

    def search(self, name: str, queries: np.ndarray, where: str | None = None) -> None:
        """The matches in the sampled sensors must be all that brute force finds there, up to the last."""
        hits = self.step(name, _knn, queries if len(queries) > 1 else queries[0], where)
        _expect(len(hits) == K * len(queries), "the number of matches")
        for number, query in enumerate(queries):
            own = hits[K * number :][:K]
            found = list(
                zip(
                    own["distance"].to_pylist(),
                    own["id"].to_pylist(),
                    minutes(own["start_time"]),
                    strict=True,
                )
            )
            true = [
                one for one in self.lake.nearest_in_sample(query, K) if one[0] <= found[-1][0] * (1 + 1e-9)
            ]
            found = [one for one in found if one[1] < SAMPLE]
            _expect(true and [one[1:] for one in found] == [one[1:] for one in true], "the matches")
            _expect(np.allclose(found, true, 1e-9, 0), "the distances")

    def correlate(self) -> None:
        start = self.lake.days // 2 * DAY - DAY // 2
        best = self.step("correlated, a day, lags to 10", _correlated, start, {"lag": 10}).to_pylist()[0]
        _expect(
            (best["id"], best["lag"]) == (FOLLOWER, LAG) and best["correlation"] > 1 - 1e-9, "the follower"
        )
        found = self.step("the same in the sample, no lag", _correlated, start, {"where": IN_SAMPLE})
        true = np.corrcoef(self.lake.sample[:, start : start + DAY].astype(np.float64))[0]
        ranked = np.argsort(-true)[1 : K + 1]
        _expect(found["id"].to_pylist() == ranked.tolist(), "the correlated sensors")
        _expect(np.allclose(found["correlation"], true[ranked], 0, 1e-9), "the correlations")

    def run(self, nights: int) -> None:
        lake = self.lake
        with self.job():
            self.build()
        with self.job():
            self.watch("first watch, from an empty cache")
        with self.job():
            self.search("open, and a first query of 60", lake.queries(1, 60, seed=0))
            for length in LENGTHS:
                self.search(f"a lone query of {length}", lake.queries(1, length, seed=1))
                self.search(f"a batch of {BATCH} of {length}", lake.queries(BATCH, length, seed=2))
        with self.job():
            self.correlate()
        for night in range(1, nights + 1):
            lake.add_days(1)
            with self.job():
                self.step(f"night {night}: reindex", _reindex)
                self.watch(f"night {night}: watch")
        with self.job():
            lake.deleted = [3, 7]
            _expect(self.step("delete two sensors", _delete, lake.deleted) > 0, "what was deleted")
            _expect(self.step("vacuum", _vacuum) > 0, "what was vacuumed")
            gone = lake.sample[3:4, -DAY - 180 : -DAY + 180].astype(np.float64)
            self.search("a query of 360 in the sample", gone, IN_SAMPLE)


def live(days: int, sensors: int, nights: int, folder: Path) -> bool:
    """Return whether every step gave the right answer."""
    [port] = free_ports(1)
    with seaweedfs(volume_megabytes=1024, metrics_port=port) as options:
        lake = SensorLake(Store("s3://data/plant/lake", options), sensors)
        start = time.perf_counter()
        lake.add_days(days)
        table(
            f"{days} days of {sensors:,} sensors, written in {time.perf_counter() - start:.0f} s", HEADER, []
        )
        life = Life(lake, Places("s3://data/plant", options, str(folder / f"cache-{days}")), port)
        life.run(nights)
        size = sum(one.size for one in Store("s3://data/plant", options).list("index"))
        print(f"\nThe index has {size / lake.readings:.2f} bytes a reading.")
    return not life.has_failed


def admissions(folder: Path) -> None:
    rows = []
    for count in sized((1000, 20_000), (10,)):
        copies = CacheFolder(str(folder / f"{count} copies"), count, lambda path: 0, lambda path: None)
        spent = []
        for first in (0, count):
            start = time.perf_counter()
            for number in range(first, first + count):
                copies.admit(f"{number:032x}", 1)
            spent.append((time.perf_counter() - start) / count * 1e6)
        rows.append([count, *spent])
    table(
        "Microseconds to admit an object to the cache", ["objects", "while it fills", "once it is full"], rows
    )


def compile_kernels(folder: Path) -> None:
    """Go through the steps on a tiny lake, so that no worker compiles."""
    lake = SensorLake(Store(folder / "lake"), 2 * SAMPLE)
    lake.add_days(3)
    with distindex.build(
        folder / "lake", folder / "index", window="any", shard_size=20_000, engine="local"
    ) as index:
        distindex.watch(
            index, folder / "watch", patterns={name: (one, RADIUS) for name, one in FAULTS.items()}
        )
        for length in LENGTHS:
            index.knn(lake.queries(2, length, seed=0), where=IN_SAMPLE).to_arrow()
        index.correlated(0, lag=1)


def main() -> None:
    import ray

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("days", nargs="*", type=int, default=sized([7, 70], [3]), help="at least 3")
    parser.add_argument("--sensors", type=int, default=sized(10_000, 80))
    parser.add_argument("--nights", type=int, default=sized(7, 1))
    given = parser.parse_args()
    with scratch((max(given.days) + given.nights) * DAY * given.sensors * 3e-8) as folder:
        admissions(folder)
        compile_kernels(folder)
        start_private(object_store_memory=sized(1 << 30, 256 << 20))
        os.environ["RAY_ADDRESS"] = ray.get_runtime_context().gcs_address
        are_right = [live(days, given.sensors, given.nights, folder) for days in given.days]
    if not all(are_right):
        sys.exit("a step failed")


if __name__ == "__main__":
    main()
