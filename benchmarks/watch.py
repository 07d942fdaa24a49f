"""A night's watch of a fleet after a short and a long history, against searching the whole index again.

Each run opens the index afresh, as a nightly job does, and must find just the faults of the new day.
"""

import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import distindex
from benchmarks.report import table
from benchmarks.sizes import sized
from distindex.store.objects import Store

SENSORS = sized(1000, 10)
DAY = 288
HISTORIES = sized((10, 90), (2, 4))
#: Each day, one sensor has each of these in the afternoon.
FAULTS = {f"{n} points": 20 * np.random.default_rng(n).standard_normal(n) for n in (24, 48, 96)}
RADIUS = 1.0


def _land(lake: Path, day: int) -> None:
    values = np.random.default_rng(day).standard_normal((SENSORS, DAY)).astype(np.float32)
    for sensor, fault in enumerate(FAULTS.values(), day):
        values[sensor % SENSORS, 150 : 150 + len(fault)] += fault
    times = np.datetime64("2026-01-01T00:00:00") + 300 * (day * DAY + np.arange(DAY))
    columns = {
        "id": np.repeat(np.arange(SENSORS), DAY),
        "time": np.tile(times, SENSORS),
        "value": values.ravel(),
    }
    (lake / f"day={day}").mkdir(parents=True)
    pq.write_table(pa.table(columns), lake / f"day={day}/0.parquet")


def _night(folder: Path, days: int) -> list[Any]:
    lake, uri, state = (folder / name for name in ("lake", "index", "state"))
    patterns = {name: (fault, RADIUS) for name, fault in FAULTS.items()}
    for day in range(days):
        _land(lake, day)
    with distindex.build(lake, uri, window="any", engine="local", progress=False) as index:
        distindex.watch(index, state, patterns=patterns)
        _land(lake, days)
        index.refresh()

    started = time.perf_counter()
    alerts = distindex.watch(uri, state, patterns=patterns, engine="local")
    ours = time.perf_counter() - started

    started = time.perf_counter()
    with distindex.open(uri, engine="local", progress=False) as index:
        found = {
            name: list(index.within(fault, RADIUS, exclusion=len(fault) - 1))
            for name, fault in FAULTS.items()
        }
    theirs = time.perf_counter() - started

    expected = {
        (name, hit["id"], hit["start_time"]) for name in found for hit in found[name] if hit["day"] == days
    }
    if {(one["pattern"], one["id"], one["start_time"]) for one in alerts} != expected or len(alerts) != len(
        FAULTS
    ):
        raise SystemExit(f"the alerts after {days} days are not the new day's faults")
    size = sum(info.size for info in Store(state).list())
    return [days, alerts.new_points, ours, theirs, theirs / ours, size / 1e6]


def main() -> None:
    rows = []
    for days in (1, *HISTORIES):  # the first only loads the kernels
        with tempfile.TemporaryDirectory() as folder:
            rows.append(_night(Path(folder), days))
    header = ["days before", "new points", "watch, s", "search all, s", "times faster", "state, MB"]
    table(f"One new day of {SENSORS:,} sensors, three patterns", header, rows[1:])


if __name__ == "__main__":
    main()
