"""What an append costs as the signal and the history grow, and what many of them do to query time.

python -m benchmarks.appends [--part size|history] [--kind NAME ...]
"""

import argparse
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import distindex
from benchmarks.report import seconds, table
from benchmarks.sizes import sized

LENGTH = 64
#: The points in each append, and in the smaller of the indexes that they are appended to.
STEP = 512
BASE = STEP * sized(200, 4)
APPENDS = sized(1000, 6)
#: Early costs are the mean of this many appends.
EARLY = sized(100, 2)
#: Queries are timed after each of these appends, because their time rises and falls with the merges.
SAMPLED = range(sized(920, 6), APPENDS + 1, 20)
QUERIES = sized(50, 3)
SENSORS = 2


def walks(first: int, rows: int, length: int) -> np.ndarray:
    return np.random.default_rng(first).standard_normal((rows, length)).cumsum(axis=1)


def rows_of(length: int) -> Callable[[int, int], pa.Table]:
    """A series of this length in each row."""

    def make(first: int, stop: int) -> pa.Table:
        values = walks(first, (stop - first) // length, length).ravel()
        ids = np.arange(first // length, stop // length)
        return pa.table({"id": ids, "values": pa.FixedSizeListArray.from_arrays(values, length)})

    return make


def readings(first: int, stop: int) -> pa.Table:
    times = np.arange(first // SENSORS, stop // SENSORS)
    values = walks(first, SENSORS, len(times)).ravel()
    ids = np.repeat(np.arange(SENSORS), len(times))
    return pa.table({"id": ids, "time": np.tile(times, SENSORS), "value": values})


def daily_readings(first: int, stop: int) -> pa.Table:
    """A day has ten appends."""
    rows = readings(first, stop)
    return rows.append_column("day", pa.array(rows["time"].to_numpy() * SENSORS // (10 * STEP)))


class Kind(NamedTuple):
    make: Callable[[int, int], pa.Table]  # the table of a range of points
    window: int | str | None
    from_files: bool


KINDS = {
    "whole series, memory": Kind(rows_of(LENGTH), None, False),
    "no times, tree, files": Kind(rows_of(4 * LENGTH), LENGTH, True),
    "no times, any, memory": Kind(rows_of(4 * LENGTH), "any", False),
    "times, tree, memory": Kind(readings, LENGTH, False),
    "times, any, daily files": Kind(daily_readings, "any", True),
}


def build(kind: Kind, rows: pa.Table, folder: Path) -> distindex.Index:
    if kind.from_files:
        pq.write_to_dataset(rows, folder / "source", ["day"] if "day" in rows.column_names else None)
    source = folder / "source" if kind.from_files else rows
    return distindex.build(source, folder / "index", window=kind.window, engine="local")


def stored_bytes(index: distindex.Index) -> int:
    return sum(os.path.getsize(Path(at, name)) for at, _, names in os.walk(index.uri) for name in names)


def additions(kind: Kind, first: int, count: int) -> Iterator[pa.Table]:
    return (kind.make(at, at + STEP) for at in range(first, first + count * STEP, STEP))


def cpu_seconds(index: distindex.Index, rows: pa.Table) -> float:
    start = time.process_time()
    index.append(rows, key=str(index.version))
    return time.process_time() - start


def by_size(kind: Kind, folder: Path) -> list[Any]:
    """The two indexes take their appends by turns, so that both meet the same noise."""
    sizes = (BASE, 10 * BASE)
    indexes = [build(kind, kind.make(0, size), folder / str(size)) for size in sizes]
    before = np.array(list(map(stored_bytes, indexes)))
    streams = zip(*(additions(kind, size, EARLY) for size in sizes), strict=True)
    small, large = np.mean([list(map(cpu_seconds, indexes, rows)) for rows in streams], axis=0)
    less, more = (list(map(stored_bytes, indexes)) - before) / EARLY
    return [1e3 * small, large / small, less / 1e3, more / less]


def slowdown(index: distindex.Index, fresh: distindex.Index) -> np.ndarray:
    """The time of the index over that of a fresh build: of a lone query, and of a batch."""
    queries = walks(1, QUERIES, LENGTH)
    if not index.knn(queries).to_arrow().equals(fresh.knn(queries).to_arrow()):
        raise SystemExit("the answers differ from a fresh build's")
    both = (index, fresh)
    alone = [[seconds(lambda i=i, q=q: i.knn(q).ids) for i in both] for q in queries]
    batch = [[seconds(lambda i=i: i.knn(queries).to_arrow()) for i in both] for _ in range(sized(3, 1))]
    slow, quick = np.transpose([np.median(alone, axis=0), np.median(batch, axis=0)])
    return slow / quick


def by_history(kind: Kind, folder: Path) -> list[Any]:
    tables = [kind.make(0, BASE)]
    index = build(kind, tables[0], folder)
    cpu, written, ratios = [], [stored_bytes(index)], []
    for count, rows in enumerate(additions(kind, BASE, APPENDS), 1):
        tables.append(rows)
        cpu.append(cpu_seconds(index, rows))
        if count in (EARLY, APPENDS // 2, APPENDS):
            written.append(stored_bytes(index))
        if count in SAMPLED:
            with (
                tempfile.TemporaryDirectory(dir=folder) as other,
                build(kind, pa.concat_tables(tables), Path(other)) as fresh,
            ):
                ratios.append(slowdown(index, fresh))
                shards = f"{index.info()['shards']} / {fresh.info()['shards']}"
    early = np.array([np.mean(cpu[:EARLY]), (written[1] - written[0]) / EARLY])
    late = np.array([np.mean(cpu[APPENDS // 2 :]), (written[3] - written[2]) / (APPENDS - APPENDS // 2)])
    slower = (f"{np.median(some):.2f} ({max(some):.2f})" for some in np.transpose(ratios))
    return [1e3 * early[0], late[0] / early[0], early[1] / 1e3, late[1] / early[1], shards, *slower]


PARTS = {
    "size": (
        by_size,
        f"{EARLY} appends to {BASE:,} points, and to ten times as many",
        ["CPU ms", "at ten times", "kB written", "at ten times"],
    ),
    "history": (
        by_history,
        f"The last half of {APPENDS:,} appends beside the first {EARLY}, and queries beside a fresh build",
        ["CPU ms", "later", "kB written", "later", "shards, appended / fresh", "lone query", "batch"],
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=PARTS, nargs="+", default=list(PARTS))
    parser.add_argument("--kind", choices=KINDS, nargs="+", default=list(KINDS))
    options = parser.parse_args()
    for kind in map(KINDS.__getitem__, options.kind):  # no timing is to include loading a kernel
        with tempfile.TemporaryDirectory() as folder:
            cpu_seconds(build(kind, kind.make(0, STEP), Path(folder)), kind.make(STEP, 2 * STEP))
    for measure, title, header in map(PARTS.__getitem__, options.part):
        rows = []
        for name in options.kind:
            with tempfile.TemporaryDirectory() as folder:
                rows.append([name, *measure(KINDS[name], Path(folder))])
        table(title, ["index", *header], rows)


if __name__ == "__main__":
    main()
