"""Long signals as they lie in a lake: ``python -m benchmarks.signals [PART]``.

nightly [sensors]   adding a day to a hundred, in partitions and in a plain folder
linear [readings]   how often a build reads its source, and its memory
any                 the size of an index that keeps only the signals
ecg                 the ECG records, added five minutes at a time on Ray and S3, against STUMPY
"""

import io
import multiprocessing
import os
import shutil
import sys
import time
import urllib.request
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import distindex
from benchmarks import datasets
from benchmarks.report import seconds, table
from benchmarks.sizes import sized
from benchmarks.workspace import scratch
from cluster.local import free_port, s3_environment, serve_s3
from distindex.engine.connect import start_private
from distindex.store.objects import Store
from tests.signals.metering import metered_source

DAY = 288  # readings, five minutes apart
STEP = np.timedelta64(300_000_000, "us")
EPOCH = np.datetime64("2026-01-01", "us")
DAYS = sized(100, 3)
LATER_NIGHTS = sized(4, 1)
#: The ECG has 360 samples a second.
FIVE_MINUTES = sized(5 * 60 * 360, 1500)
K = 10
SENSORS = sized(1000, 5)


def _readings(sensors: np.ndarray, steps: np.ndarray, values: np.ndarray) -> pa.Table:
    names = pa.array([f"sensor-{number:07}" for number in range(sensors.max() + 1)])
    return pa.table({"id": names.take(sensors), "time": EPOCH + steps * STEP, "value": values})


def _write_day(lake: Path, day: int, sensors: int, hive: bool) -> None:
    steps = np.repeat(np.arange(day * DAY, (day + 1) * DAY), sensors)
    walks = np.random.default_rng(day).standard_normal((DAY, sensors)).cumsum(axis=0).ravel()
    path = lake / (f"day={day}/0.parquet" if hive else f"{day:03}.parquet")
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(_readings(np.tile(np.arange(sensors), DAY), steps, walks), path)


def _timed(work: Any) -> tuple[Any, float, float]:
    """What `work` gives, and its seconds on the clock and of CPU."""
    started, spent = time.perf_counter(), time.process_time()
    return work(), time.perf_counter() - started, time.process_time() - spent


def nightly(folder: Path, sensors: int = SENSORS) -> None:
    _write_day(folder / "small", 0, 20, hive=True)
    distindex.build(folder / "small", folder / "warm-up", window=100, engine="local").close()
    rows = []
    for name, hive in (("a partition a day", True), ("a plain folder", False)):
        lake, uri = folder / "lake", folder / "index"
        for day in range(DAYS):
            _write_day(lake, day, sensors, hive)
        index, wall, cpu = _timed(partial(distindex.build, lake, uri, window="1d", engine="local"))
        rows.append([name, "the full build", wall, "", "", index.info()["shards"]])
        for day in range(DAYS, DAYS + 1 + LATER_NIGHTS):
            _write_day(lake, day, sensors, hive)
            drops = hive and day == DAYS + LATER_NIGHTS
            if drops:
                shutil.rmtree(lake / "day=0")
            report, own_wall, own_cpu = _timed(index.refresh)
            what = f"day {day + 1}" + (", and the first removed" if drops else "")
            rows.append(
                [name, what, own_wall, f"{own_wall / wall:.1%}", f"{own_cpu / cpu:.1%}", report.built]
            )
            if len(index) != sensors * ((day + 1 - drops) * DAY - DAY + 1):
                raise SystemExit("windows are missing")
        index.close()
        shutil.rmtree(lake)
        shutil.rmtree(uri)
    header = ["source", "step", "seconds", "of the full build", "of its CPU time", "shards built"]
    table(
        f"{sensors:,} sensors at {DAY} readings a day, with a window of a day; the target is 5%", header, rows
    )


def _write_long(path: Path, readings: int, sensors: int, order: str) -> None:
    """One file with pyarrow's row groups, in which every sensor has the same times."""
    length = readings // sensors
    total = length * sensors
    rng = np.random.default_rng(0)
    # To shuffle in little memory, rows take a long stride through the readings, and each group is permuted.
    stride = next(n for n in range(int(total * 0.618), total) if np.gcd(n, total) == 1)
    with pq.ParquetWriter(path, _readings(*np.zeros((2, 1), np.int64), np.zeros(1)).schema) as writer:
        for start in range(0, total, 1 << 20):
            rows = np.arange(start, min(start + (1 << 20), total))
            if order == "shuffled":
                rows = rng.permutation(rows * stride % total)
            which, steps = np.divmod(rows, sensors)[::-1] if order == "by time" else np.divmod(rows, length)
            writer.write_table(_readings(which, steps, rng.standard_normal(len(rows))))


def _build_alone(source: Path, uri: Path, options: dict[str, Any]) -> tuple[int, int, float, float, int]:
    """In a process of its own: the shards, the bytes read, seconds, CPU seconds and the peak of memory."""
    with metered_source() as meter:
        index, wall, cpu = _timed(partial(distindex.build, source, uri, engine="local", **options))
    # Unlike getrusage's, this peak is not inherited from the parent.
    peak = 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return index.info()["shards"], meter.bytes, wall, cpu, peak


def linear(folder: Path, readings: int = sized(20_000_000, 20_000)) -> None:
    """Signals are stored with no trees, which cost the same however the source is read, and far more."""
    kinds: dict[str, dict[str, Any]] = {"signals": {"window": "any"}, "whole series": {"shard_size": 1250}}
    cases = [(1, "by time", ["signals"])]
    cases += [(readings // 1000, order, list(kinds)) for order in sized(("by id", "shuffled"), ("shuffled",))]
    rows = []
    for sensors, order, names in cases:
        source, uri = folder / "long.parquet", folder / "index"
        _write_long(source, readings, sensors, order)
        for name in names:
            options = kinds[name]
            if order == "by id" and name != "signals":  # the default, at which a shard spans many row groups
                options = {}
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                shards, read, wall, cpu, peak = process.submit(_build_alone, source, uri, options).result()
            rows.append([name, sensors, order, shards, read / source.stat().st_size, wall, cpu, peak / 1e6])
            shutil.rmtree(uri)
    header = ["index", "ids", "rows", "shards", "times read", "seconds", "CPU seconds", "peak MB, all tasks"]
    table(f"Building from {readings:,} readings in one file; the target is 2.5 times read", header, rows)


def any_window(folder: Path) -> None:
    days = sized(30, 2)
    for day in range(days):
        _write_day(folder / "lake", day, SENSORS, hive=True)
    walk = np.random.default_rng(0).standard_normal(sized(7_200_000, 5000)).cumsum()
    ecg = datasets.ecg_table()
    cases = [
        ("a walk, as an array", walk, {}, walk.nbytes),
        ("the ECG records", ecg, {"id": "record", "time": "sample"}, ecg["value"].nbytes + 8 * len(ecg)),
        ("1,000 sensors, 30 partitions", folder / "lake", {}, 16 * SENSORS * days * DAY),
    ]
    rows = []
    for number, (name, data, options, size) in enumerate(cases):
        uri = folder / f"index-{number}"
        index, wall, _ = _timed(partial(distindex.build, data, uri, window="any", engine="local", **options))
        ask = partial(index.knn, np.random.default_rng(1).standard_normal(200).cumsum())
        ask()
        stored = sum(info.size for info in Store(uri).list())
        rows.append([name, len(index), wall, f"{stored / size:.3f}", seconds(ask, 5) * 1000])
        index.close()
    header = ["data", "points", "build, s", "size / (values + times)", "a query of 200, ms"]
    table('window="any"; the target is 1.2', header, rows)


def _stumpy_matches(records: dict[int, np.ndarray], query: np.ndarray) -> list[tuple[float, int, int]]:
    import stumpy

    found = [
        (float(distance), number, int(start))
        for number, record in records.items()
        for distance, start in stumpy.match(
            query, record.astype(np.float64), max_distance=np.inf, max_matches=K
        )
    ]
    return sorted(found)[:K]


def _added_one_by_one(readings: pa.Table) -> distindex.Index:
    periods = readings["sample"].to_numpy() // FIVE_MINUTES
    index = None
    for period in np.unique(periods):
        pq.write_table(readings.filter(periods == period), sink := io.BytesIO())
        Store("s3://lake").write(f"ecg/period={period}/0.parquet", sink.getvalue())
        started = time.perf_counter()
        if index is None:
            roles: dict[str, Any] = {"id": "record", "time": "sample", "values": "value"}
            index = distindex.build("s3://lake/ecg", "s3://lake/index", window=256, engine="ray", **roles)
        else:
            index.refresh()
        print(f"period {period}: {len(index):,} windows, {time.perf_counter() - started:.0f} s", flush=True)
    assert index is not None
    return index


def ecg(folder: Path) -> None:
    records, port = datasets.ecg_records(), free_port()
    rng = np.random.default_rng(0)
    rows = []
    with ExitStack() as stack:
        os.environ.update(s3_environment(port), DISTINDEX_CACHE_DIR=str(folder))
        serve_s3(stack, port)
        urllib.request.urlopen(urllib.request.Request(f"http://127.0.0.1:{port}/lake", method="PUT")).close()
        start_private(num_cpus=2, object_store_memory=512 << 20)
        index = stack.enter_context(_added_one_by_one(datasets.ecg_table()))
        for length in sized((256, 256, 256, 100, 1000), (256, 100)):
            # Each query is a noisy copy of a window that crosses from one partition into the next.
            record = records[rng.choice(list(records))]
            start = FIVE_MINUTES * rng.integers(1, sized(6, 3)) - rng.integers(1, length)
            query = record[start : start + length].astype(np.float64)
            query += 0.05 * query.std() * rng.standard_normal(length)
            hits = index.knn(query, K).to_arrow().to_pydict()
            distances, numbers, starts = map(list, zip(*_stumpy_matches(records, query), strict=True))
            if (hits["id"], hits["start_time"]) != (numbers, starts):
                raise SystemExit(f"the matches differ from STUMPY's at length {length}")
            crossing = sum(start % FIVE_MINUTES + length > FIVE_MINUTES for start in starts)
            rows.append([length, K, crossing, float(np.abs(np.subtract(hits["distance"], distances)).max())])
    header = ["query length", "matches equal to STUMPY's", "across partitions", "distances differ by"]
    table("The whole ECG records, added a partition at a time on Ray and S3", header, rows)


PARTS: dict[str, Any] = {"nightly": nightly, "linear": linear, "any": any_window, "ecg": ecg}

#: What runs when no part is named.
EVERY = [["nightly"], ["linear"], *sized([["linear", "200e6"]], []), ["any"], ["ecg"]]

if __name__ == "__main__":
    for part, *given in [sys.argv[1:]] if len(sys.argv) > 1 else EVERY:
        if part not in PARTS:
            raise SystemExit(__doc__)
        sizes = [int(float(size)) for size in given]
        with scratch(6 + (sizes[0] * 1.2e-7 if sizes else 0)) as room:
            PARTS[part](room, *sizes)
