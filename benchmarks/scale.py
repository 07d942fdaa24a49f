"""Many series, Ray, and start-up: ``python -m benchmarks.scale [parts]``."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

import distindex
from benchmarks import datasets
from benchmarks.report import seconds, table
from benchmarks.sizes import sized
from benchmarks.timing import time_index
from benchmarks.workspace import compile_kernels, private_megabytes, scratch, watched, write_series
from distindex.engine.connect import connected
from tests.naive import distances

FILE_SERIES = sized(250_000, 1000)
#: The numbers of files at which the index is measured.
FILES = sized((4, 40), (1, 2))


def job(source: str, folder: str) -> None:
    compile_kernels(Path(folder))
    before, queries = private_megabytes(), datasets.synthetic("walks", datasets.QUERIES, seed=1)
    built = seconds(lambda: distindex.build(source, Path(folder, "index"), engine="local"))
    if source.endswith(".parquet"):  # one task, for its memory alone
        print(json.dumps(before))
        return
    with distindex.open(Path(folder, "index"), engine="local") as index:
        found = index.knn(queries)
        print(json.dumps([built, *time_index(index, queries, 10), found.ids[:10]]))


def growth(folder: Path) -> None:
    query, rows, nearest = datasets.synthetic("walks", datasets.QUERIES, seed=1)[0], [], []
    for number in range(FILES[-1]):
        series = datasets.synthetic("walks", FILE_SERIES, seed=100 + number)
        write_series(folder / "data" / f"day={number:02}" / "part.parquet", series, number * FILE_SERIES)
        near = np.argpartition(series @ -query, 50)[:50]
        nearest += zip(distances(series[near], query), (near + number * FILE_SERIES).tolist(), strict=True)
        if number + 1 in FILES:
            (*times, ids), peak = watched("benchmarks.scale", "job", folder / "data", folder)
            if ids != [hit for _, hit in sorted(nearest)[:10]]:
                raise SystemExit("a query was answered wrongly")
            rows.append([(number + 1) * FILE_SERIES, *times, peak])
            shutil.rmtree(folder / "index")
    rows.append(["growth", *(f"{b / a:.1f}x" for a, b in zip(rows[0][1:], rows[1][1:], strict=True))])
    table(
        "Walks from Parquet",
        ["series", "build, s", "alone, ms", "batched, ms", "peak private memory, MB"],
        rows,
    )
    before, peak = watched("benchmarks.scale", "job", folder / "data" / "day=00" / "part.parquet", folder)
    raw = FILE_SERIES * 256 * 4 / 1e6
    table(
        "One build task", ["raw, MB", "peak rise, MB", "ratio"], [[raw, peak - before, (peak - before) / raw]]
    )


def engines(folder: Path) -> None:
    few = distindex.build(datasets.load("walks")[0], folder / "few", engine="local")
    more = datasets.synthetic("walks", sized(10_000, 100), seed=2)
    with connected("local"), distindex.open(folder / "few", engine="ray") as remote:
        if remote.knn(more).to_arrow() != few.knn(more).to_arrow():
            raise SystemExit("the engines disagree")
        times = [
            [seconds(lambda index=index: index.knn(more).to_arrow()) for index in (few, remote)]
            for _ in range(3)
        ]
    usual, on_ray = np.median(times, axis=0).tolist()
    table("10,000 queries on 1M walks, s", ["Ray", "threads", "ratio"], [[on_ray, usual, on_ray / usual]])


def start_up(folder: Path) -> None:
    series = datasets.synthetic("walks", 10_000)
    distindex.build(series, folder / "small", engine="local")
    np.save(folder / "query.npy", series[0])
    knn = ["-m", "distindex", "knn", str(folder / "small")]
    commands = {
        "import numpy, pyarrow, numba": ["-c", "import numpy, pyarrow, numba"],
        "distindex --help": ["-m", "distindex", "--help"],
        "distindex knn INDEX query.npy": [*knn, str(folder / "query.npy")],
        "distindex knn INDEX --id 0": [*knn, "--id", "0"],
    }
    times = [
        seconds(
            lambda given=given: subprocess.run([sys.executable, *given], check=True, capture_output=True), 7
        )
        for given in commands.values()
    ]
    table(
        "Start-up",
        ["command", "s", "ratio"],
        [[name, t, f"{t / times[0]:.2f}x"] for name, t in zip(commands, times, strict=True)],
    )


PARTS = {
    "engines": (engines, 2),
    "start-up": (start_up, 1),
    "growth": (growth, 26),
}

if __name__ == "__main__":
    if sys.argv[1:2] == ["job"]:
        job(*sys.argv[2:])
        sys.exit()
    for part, gigabytes in (PARTS[name] for name in sys.argv[1:] or PARTS):
        with scratch(gigabytes) as room:
            compile_kernels(room)
            part(room)
