"""What the driver spends on a shard of a build, and whether a night's cost follows what it adds.

python -m benchmarks.nights [shards] [signals] [tables]

A night is set beside one that opens and plans the whole source, which ``refresh(source)`` does.
"""

import json
import os
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import distindex
from benchmarks.datasets import synthetic
from benchmarks.report import table
from benchmarks.sizes import sized
from benchmarks.workspace import scratch, write_series
from distindex.engine.connect import start_private
from distindex.store.objects import Store
from tests import naive
from tests.store.seaweed import seaweedfs

FILE_ROWS = 10
LENGTH = 32
SHARDS = sized((30, 230), (3, 5))
DAYS = sized((100, 800), (8, 110))
SENSORS = sized(200, 2)
DAY_POINTS = 24
COMMITS = sized((10, 100), (2, 3))
COMMIT_FILES = 100
NIGHTS = sized(3, 1)


def cpu_seconds(work: Callable[..., Any], *arguments: Any, **options: Any) -> float:
    start = time.process_time()
    work(*arguments, **options)
    return time.process_time() - start


def expect(condition: object) -> None:
    if not condition:
        raise SystemExit("the index does not hold its source")


def shards(folder: Path) -> None:
    """The slope between two numbers of small shards is a shard's cost, and what is left is a build's."""
    series = synthetic("walks", FILE_ROWS, LENGTH)
    write_series(folder / "part.parquet", series)
    data = (folder / "part.parquet").read_bytes()
    start_private(object_store_memory=256 << 20)
    rows = []
    with seaweedfs(volume_megabytes=256) as remote:
        for where, root, options in (("disk", str(folder), {}), ("S3", "s3://data/shards", remote)):
            for files in (1, 10):
                took = []
                for count in (2, *SHARDS):  # the first warms up
                    lake = Store(f"{root}/lake-{files}-{count}", options)
                    for number in range(count * files):
                        lake.write(f"day={number // files}/{number}.parquet", data)
                    given = {"shard_size": files * FILE_ROWS, "storage_options": options}
                    took.append(
                        cpu_seconds(distindex.build, lake.uri, f"{lake.uri}.index", engine="ray", **given)
                    )
                    with distindex.open(
                        f"{lake.uri}.index", storage_options=options, engine="local"
                    ) as index:
                        expect((index.info()["shards"], len(index)) == (count, count * files * FILE_ROWS))
                slope = (took[2] - took[1]) / (SHARDS[1] - SHARDS[0])
                rows.append([where, files, 1e3 * slope, took[1] - SHARDS[0] * slope, took[0]])
    header = ["source and index on", "files a shard", "ms a shard", "s for the build", "s for a first, of 2"]
    table(f"The driver's CPU in builds of {SHARDS[0]} and {SHARDS[1]} shards on Ray", header, rows)


def nightly(
    index: distindex.Index, changes: Iterable[Callable[[], Any]], source: Callable[[], Any] | None
) -> float:
    """The median CPU seconds of a refresh after each change, with the opening of the index."""

    def night() -> None:
        with distindex.open(index.uri, engine="local") as opened:
            expect(opened.refresh(source and source()).version > index.version)

    took = []
    for change in changes:
        change()
        took.append(cpu_seconds(night))
        index.reload()
    return median(took)


def signals(folder: Path) -> None:
    lake = Store(folder / "readings")
    days: dict[int, np.ndarray] = {}

    def add_day(drop: bool = False) -> None:
        if drop:
            del days[oldest := min(days)]
            lake.delete([f"day={oldest}/part.parquet"])
        day = max(days, default=-1) + 1
        days[day] = np.random.default_rng(day).standard_normal((SENSORS, DAY_POINTS))
        ids, times = np.indices(days[day].shape).reshape(2, -1)
        readings = pa.table({"id": ids, "time": times + day * DAY_POINTS, "value": days[day].ravel()})
        pq.write_table(readings, sink := pa.BufferOutputStream())
        lake.write(f"day={day}/part.parquet", sink.getvalue())

    rows = []
    for count in DAYS:
        while len(days) < count:
            add_day()
        given = {"window": DAY_POINTS // 2, "shard_size": SENSORS * DAY_POINTS, "engine": "local"}
        with distindex.build(lake.uri, folder / f"signals-{count}", **given) as index:
            added = nightly(index, [add_day] * NIGHTS, None)
            rolled = nightly(index, [lambda: add_day(drop=True)] * NIGHTS, None)
            values = np.hstack(list(days.values()))
            expect(len(index) == SENSORS * (values.shape[1] - DAY_POINTS // 2 + 1))
            query = values[-1, -DAY_POINTS - 6 : -DAY_POINTS + 6] + 0.01 * np.sin(np.arange(12))
            true = [distance for distance, *_ in naive.window_matches([values[-1]], query)[:3]]
            expect(np.allclose(index.knn(query, 3, where=f"id = {SENSORS - 1}", exclusion=0).distances, true))
            rows.append([count, added, rolled, nightly(index, [add_day], lambda: lake.uri)])
    header = ["days", "a day added, CPU s", "and the oldest dropped", "a day added, planned whole"]
    table(f"A night of {SENSORS:,} signals in day partitions", header, rows)


class GrowingTable:
    """A Delta or an Iceberg table with a commit and a partition for each day. Its files are links to one."""

    def __init__(self, kind: str, folder: Path):
        from tests.lakes.writers import Delta, Iceberg

        folder.mkdir()
        self.lake = Delta(str(folder)) if kind == "Delta" else Iceberg(str(folder), folder)
        self.series = synthetic("walks", FILE_ROWS, LENGTH).astype(np.float64)
        self.lake.create(pa.table({"values": list(self.series), "day": [0] * FILE_ROWS}), ["day"])
        [self._original] = Path(self.lake.uri).rglob("day=0/*.parquet")
        self._commit = self._commit_to_delta if kind == "Delta" else self._commit_to_iceberg
        self.days = 0
        self.rows = FILE_ROWS

    def add_day(self) -> None:
        self.days += 1
        self.rows += COMMIT_FILES * FILE_ROWS
        (folder := self._original.parent.with_name(f"day={self.days}")).mkdir()
        paths = [folder / f"{number}-{os.urandom(16).hex()}.parquet" for number in range(COMMIT_FILES)]
        for path in paths:
            os.link(self._original, path)
        self._commit(paths, self._original.stat().st_size)

    def drop_oldest_and_add_day(self) -> None:
        self.lake.delete(f"day = {self.days - self.rows // (COMMIT_FILES * FILE_ROWS) + 1}")
        self.rows -= COMMIT_FILES * FILE_ROWS
        self.add_day()

    def _commit_to_delta(self, paths: list[Path], size: int) -> None:
        add = {"partitionValues": {"day": str(self.days)}, "size": size, "modificationTime": self.days}
        add |= {"dataChange": True, "stats": json.dumps({"numRecords": FILE_ROWS})}
        self.lake.commit(*({"add": add | {"path": f"day={self.days}/{path.name}"}} for path in paths))
        if self.days % 10 == 0:
            self.lake.load().create_checkpoint()

    def _commit_to_iceberg(self, paths: list[Path], size: int) -> None:
        from pyiceberg.manifest import DataFile, DataFileContent, FileFormat
        from pyiceberg.typedef import Record

        same = {"content": DataFileContent.DATA, "file_format": FileFormat.PARQUET, "record_count": FILE_ROWS}
        same |= {"partition": Record(self.days), "file_size_in_bytes": size}
        day = {2: self.days.to_bytes(8, "little")}  # by the column's id
        same |= {"lower_bounds": day, "upper_bounds": day, "null_value_counts": {2: 0}}
        with self.lake.load().transaction() as change, change.update_snapshot().fast_append() as commit:
            for path in paths:
                commit.append_data_file(DataFile.from_args(file_path=f"file://{path}", **same))


def tables(folder: Path) -> None:
    rows = []
    for kind in ("Delta", "Iceberg"):
        grown = GrowingTable(kind, folder / kind)
        for count in COMMITS:
            while grown.rows < count * COMMIT_FILES * FILE_ROWS:
                grown.add_day()
            given = {"shard_size": COMMIT_FILES * FILE_ROWS, "engine": "local"}
            with distindex.build(grown.lake.source, folder / f"{kind}-{count}", **given) as index:
                files = index.info()["files"]
                added = nightly(index, [grown.add_day] * NIGHTS, None)
                rolled = nightly(index, [grown.drop_oldest_and_add_day] * NIGHTS, None)
                found = index.within(grown.series[0], 1e-6, where=f"day = {grown.days}")
                expect((len(index), len(found.to_arrow())) == (grown.rows, COMMIT_FILES))
                whole = nightly(index, [grown.add_day], lambda lake=grown.lake: lake.source)
                rows.append([kind, files, added, rolled, whole])
    header = ["table", "files", "a day added, CPU s", "and the oldest deleted", "a day added, read whole"]
    table(f"A night that adds {COMMIT_FILES} files to a table", header, rows)


PARTS = {"signals": signals, "tables": tables, "shards": shards}

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        with scratch(2) as room:
            PARTS[name](room)
