"""What a refresh costs beside a full build, and what a year of them does to query time.

python -m benchmarks.refresh [--part day|year] [--rows N ...]
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from datetime import timedelta
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pyarrow as pa

import distindex
from benchmarks.datasets import synthetic
from benchmarks.report import seconds, table
from benchmarks.sizes import sized
from benchmarks.workspace import write_series

LENGTH = 256
QUERIES = sized(100, 5)
DAYS = sized(100, 3)
NIGHTS = sized(365, 8)
SAMPLED_NIGHTS = range(sized(114, 7), NIGHTS, 50)


def add_day(lake: Path, day: int, rows: int) -> None:
    walks = synthetic("walks", rows, LENGTH, seed=10 + day)
    write_series(lake / f"day={day:03d}" / "part.parquet", walks, day * rows)


def stored_bytes(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def cpu_seconds(work: Callable[[], Any]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def one_day(folder: Path, rows: int) -> list[Any]:
    lake, uri = folder / "lake", folder / "index"
    for day in range(DAYS):
        add_day(lake, day, rows)
    distindex.build(lake / "day=000", folder / "warm-up", engine="local")
    full = cpu_seconds(lambda: distindex.build(lake, uri, engine="local"))
    written, index = stored_bytes(uri), distindex.open(uri, engine="local")
    idle = cpu_seconds(index.refresh)
    add_day(lake, DAYS, rows)
    added = cpu_seconds(index.refresh)
    shares = (added / full, stored_bytes(uri) / written - 1, idle / full)
    return [rows, full, added, *(f"{share:.1%}" for share in shares)]


def slowdown(nightly: distindex.Index, fresh: distindex.Index, queries: np.ndarray) -> tuple[float, ...]:
    """The fresh index's milliseconds a lone query, and the other's time over its: alone, and in a batch."""
    assert nightly.knn(queries).to_arrow().equals(fresh.knn(queries).to_arrow())
    alone = [
        [seconds(lambda i=i, q=q: i.knn(q).ids) for i in (nightly, fresh)] for q in np.tile(queries, (2, 1))
    ]
    batch = [[seconds(lambda i=i: i.knn(queries).to_arrow()) for i in (nightly, fresh)] for _ in range(5)]
    (slow, quick), (slow_batch, quick_batch) = np.median(alone, axis=0), np.median(batch, axis=0)
    return 1e3 * quick, slow / quick, slow_batch / quick_batch


def one_year(folder: Path, rows: int) -> list[Any]:
    """The query times are sampled on several nights, because they rise and fall with the merges."""
    lake, queries = folder / "lake", synthetic("walks", QUERIES, LENGTH, seed=1)
    add_day(lake, 0, rows)
    index, built, samples, most = distindex.build(lake, folder / "nightly", engine="local"), [], [], 0
    for day in range(1, NIGHTS):
        add_day(lake, day, rows)
        before = set((folder / "nightly").glob("shards/*/rows.arrow"))
        index.refresh()
        new = set((folder / "nightly").glob("shards/*/rows.arrow")) - before
        built.append(sum(pa.ipc.open_file(path).read_all().num_rows for path in new) / rows)
        most = max(most, index.info()["shards"])
        if day in SAMPLED_NIGHTS:
            with distindex.build(lake, folder / "fresh", mode="overwrite", engine="local") as fresh:
                samples.append(slowdown(index, fresh, queries))
                shards = f"{index.info()['shards']} ({most}) / {fresh.info()['shards']}"
        if day % 7 == 0:
            index.vacuum(retain=timedelta(0), dry_run=False)
    milliseconds, alone, batch = zip(*samples, strict=True)
    ratios = (f"{median(found):.2f} ({max(found):.2f})" for found in (alone, batch))
    return [rows, shards, milliseconds[-1], *ratios, median(built), float(np.mean(built)), max(built)]


PARTS = {
    "day": (
        one_day,
        "One day added to 100",
        [
            "series a day",
            "build, CPU s",
            "refresh, CPU s",
            "CPU share",
            "bytes share",
            "no change, CPU share",
        ],
    ),
    "year": (
        one_year,
        "A year of nightly refreshes beside a fresh build: the median night, and in brackets the worst",
        [
            *("series a day", "shards, nightly / fresh", "fresh, ms a query", "lone query", "batch"),
            *("days rebuilt a night: median", "mean", "most"),
        ],
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=PARTS, nargs="+", default=list(PARTS))
    parser.add_argument("--rows", type=int, nargs="+", default=sized([200, 1000], [50]), help="series a day")
    options = parser.parse_args()
    for measure, title, header in map(PARTS.__getitem__, options.part):
        rows = []
        for count in options.rows:
            with tempfile.TemporaryDirectory() as folder:
                rows.append(measure(Path(folder), count))
        table(title, header, rows)


if __name__ == "__main__":
    main()
