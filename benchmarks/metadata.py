"""The metadata of 40,000 shards and 400,000 source files.

python -m benchmarks.metadata [versions] [nights]

The entries are those of real shards of the default size, under new names and with their numbers disturbed, so
that they compress no better than real ones. The shards behind them are absent. The source's files are links
to a few small ones, and the day that a refresh adds is really built.
"""

import json
import os
import secrets
import shutil
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import s3fs

import distindex
from benchmarks import datasets
from benchmarks.report import seconds, table
from benchmarks.sizes import sized
from benchmarks.workspace import private_megabytes, scratch, write_series
from distindex.engine.connect import start_private
from distindex.index.format.catalog import Catalog
from distindex.index.format.entries import SYNOPSIS_ROW, Bundle, StoredObject
from distindex.index.format.manifest import Manifest
from distindex.index.ingest.partitions import source_inputs
from distindex.index.ingest.planning import plan
from distindex.index.scanners.dstree import DSTreeScanner
from distindex.index.scanners.scanner import QueryBatch
from distindex.search.measure import Euclidean
from distindex.store.objects import Store
from distindex.tables import SourceFile
from tests.store.seaweed import seaweedfs

DAYS = sized(1000, 12)
FILES_A_DAY = sized(400, 20)
FILE_ROWS = 100
SHARDS_A_DAY = FILES_A_DAY // 10
VERSIONS = sized(1000, 5)


def add_day(folder: Path, day: int) -> list[SourceFile]:
    original = folder / f"original-{day // 100}.parquet"  # a file has at most 65,000 links
    if not original.exists():
        write_series(original, datasets.synthetic("walks", FILE_ROWS, seed=day))
    status = original.stat()
    (folder / "lake" / f"day={day}").mkdir(parents=True)
    files = []
    for number in range(FILES_A_DAY):
        path = f"day={day}/part-{number:05}-{secrets.token_hex(16)}.snappy.parquet"
        os.link(original, folder / "lake" / path)
        files.append(SourceFile(path, status.st_size, str(status.st_mtime_ns), f"day={day}", FILE_ROWS))
    return files


def like(real: Bundle, inputs: list[str], day: int, rng: np.random.Generator) -> Bundle:
    rows = np.frombuffer(real.shards[0].top, SYNOPSIS_ROW).copy()
    rows["ranges"] *= 1 + 1e-3 * rng.standard_normal(rows["ranges"].shape)
    return replace(
        real,
        name=f"{real.name[:16]}-{secrets.token_hex(8)}",
        inputs=inputs,
        objects={name: StoredObject(one.size, secrets.token_hex(8)) for name, one in real.objects.items()},
        shards=[replace(real.shards[0], top=rows.tobytes())],
        extremes=(np.array(real.extremes) * rng.uniform(0.9, 1.1)).tolist(),
        statistics={"id": np.sort(rng.integers(10**10, size=2)).tolist(), "day": [day, day]},
    )


def large_version(folder: Path) -> Manifest:
    real = distindex.build(
        datasets.synthetic("walks", sized(1 << 19, 2000)), folder / "real", engine="local"
    )._manifest.bundles
    files = add_day(folder, 0)
    first = distindex.build(
        folder / "lake", folder / "first", shard_size=10 * FILE_ROWS, engine="local"
    )._manifest
    files += [file for day in range(1, DAYS) for file in add_day(folder, day)]
    _, tasks = plan(source_inputs(files, first.settings), [], first.settings)
    rng = np.random.default_rng(0)
    bundles = [
        like(real[at % len(real)], [one.digest for one in task], int(task[0].partition[4:]), rng)
        for at, task in enumerate(tasks)
    ]
    return replace(first, bundles=bundles, source=replace(first.source, files=files), contents=None)


def report_opening(uri: str, options: dict[str, str]) -> None:
    """In a process of its own: seconds and megabytes to open, and then to bound every shard for a query."""
    measure = Euclidean(normalize=True)
    batch = QueryBatch(measure.prepare(datasets.synthetic("walks", 1)), measure, DSTreeScanner(), None)
    small = distindex.open(f"{uri.rpartition('/')[0]}/first", storage_options=options, engine="local")
    batch.bounds(small._session.snapshot.all_shards, 10)  # so that nothing is left to import
    before = private_megabytes()
    start = time.perf_counter()
    index = distindex.open(uri, storage_options=options, engine="local")
    found = [time.perf_counter() - start, private_megabytes() - before]
    batch.bounds(index._session.snapshot.all_shards, 10)
    print(json.dumps([*found, time.perf_counter() - start, private_megabytes() - before]))


def opening(uri: object, options: dict[str, str] | None = None) -> list[float]:
    command = [sys.executable, "-m", "benchmarks.metadata", str(uri), json.dumps(options or {})]
    return list(json.loads(subprocess.check_output(command)))


def metadata_bytes(uri: Path) -> int:
    lists = ("bundles.arrow", "files.arrow", ".json")
    return sum(
        info.size for info in Store(uri).list() if info.key.endswith(lists) and "receipt" not in info.key
    )


def committed(large: Manifest, uri: Path, format: int) -> Path:
    bundles = [replace(bundle, format=format) for bundle in large.bundles]
    Catalog(Store(uri)).commit(replace(large, bundles=bundles, format=format))
    return uri


def nights(folder: Path, large: Manifest) -> None:
    """From format 2, whose first night plans the whole source. Each night opens the index anew."""
    uri = committed(large, folder / "nightly", 2)
    walks = datasets.synthetic("walks", FILE_ROWS, seed=DAYS // 100 * 100)
    start_private(object_store_memory=256 << 20)
    rows = []

    def change_old_files() -> None:
        shutil.rmtree(folder / "lake" / "day=1")
        os.unlink(rewritten := min((folder / "lake" / "day=2").iterdir()))
        write_series(rewritten, walks)

    for day, (name, engine, change, more_built, dropped) in enumerate(
        [
            ("the first, which plans the whole", "ray", None, 0, 0),
            ("the next, on Ray", "ray", None, 0, 0),
            ("the next, on threads in the driver", "local", None, 0, 0),
            ("on Ray, with a day removed and a file rewritten", "ray", change_old_files, 1, SHARDS_A_DAY + 1),
        ],
        DAYS,
    ):
        add_day(folder, day)
        if change:
            change()
        stored = metadata_bytes(uri)
        start = np.array([time.process_time(), time.perf_counter()])
        index = distindex.open(uri, engine=engine)
        report = index.refresh()
        took = np.array([time.process_time(), time.perf_counter()]) - start
        rows.append([name, *took.tolist(), (metadata_bytes(uri) - stored) / 1e6])
        with distindex.open(uri, engine="local") as local:
            found = len(local.within(walks[0], 1e-4, where=f"day = {day}").to_arrow())
        if (report.built, report.dropped, found) != (SHARDS_A_DAY + more_built, dropped, FILES_A_DAY):
            raise SystemExit(f"a night went wrong: {report}")
    header = ["night", "the driver's CPU, s", "s", "metadata written, MB"]
    table(f"A night that adds {FILES_A_DAY} files to {len(large.source.files):,}", header, rows)


def versions(folder: Path, large: Manifest) -> None:
    rows = []
    for format in (1, 2):
        uri = committed(large, folder / f"format-{format}", format)
        rows.append([f"format {format}, on disk", metadata_bytes(uri) / 1e6, *opening(uri)])
    stored = metadata_bytes(uri)
    index = distindex.open(uri, engine="local")
    catalog = Catalog(Store(uri))
    root = catalog.log.read(1)
    for version in range(2, VERSIONS + 1):
        catalog.log.commit(version, {name: value for name, value in root.items() if name != "version"})
    histories = [["on disk", seconds(index.history, 3)]]
    with seaweedfs(volume_megabytes=256) as options:
        s3 = s3fs.S3FileSystem(**options)
        for name in ("first", "format-2"):
            s3.pipe(
                {
                    f"data/{name}/{info.key}": Store(folder / name).read(info.key)
                    for info in Store(folder / name).list()
                }
            )
        rows.append(["format 2, on S3", stored / 1e6, *opening("s3://data/format-2", options)])
        remote = distindex.open("s3://data/format-2", storage_options=options, engine="local")
        histories.append(["on S3", seconds(remote.history, 3)])
    header = ["", "metadata, MB", "to open, s", "MB", "and to bound every shard, s", "MB"]
    table(f"{len(large.bundles):,} shards and {len(large.source.files):,} files", header, rows)
    table(f"The history of {VERSIONS:,} versions", ["", "s"], histories)


PARTS = {"versions": versions, "nights": nights}

if __name__ == "__main__":
    if not PARTS.keys() >= set(sys.argv[1:]):
        report_opening(sys.argv[1], json.loads(sys.argv[2]))
    else:
        with scratch(3) as room:
            version = large_version(room)
            for part in sys.argv[1:] or PARTS:
                PARTS[part](room, version)
