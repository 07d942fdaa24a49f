"""Exact kNN under time warping: ``python -m benchmarks.warping [data sets] [signal]``."""

import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

import distindex
from benchmarks import datasets, peers, ucr_suite
from benchmarks.report import table
from benchmarks.sizes import sized
from benchmarks.timing import SPINNING
from benchmarks.workspace import scratch

K = 10
LENGTH = 256
#: As shares of the length, and in points.
RADII = {0.05: 13, 0.1: 26}
#: How many queries each collection gets. On the last two a peer takes seconds for each.
QUERIES = sized({"walks": 30, "ecg": 30, "speech": 8, "mix": 8}, {"walks": 2})

Search = Callable[[np.ndarray], np.ndarray]


def _timed(search: Search, queries: np.ndarray, patience: float = np.inf) -> tuple[float, list[np.ndarray]]:
    """Mean milliseconds, and the distances found. Once the mean is sure to be above `patience`, it stops."""
    time.sleep(SPINNING)
    found = []
    spent = 0.0
    for query in queries:
        start = time.perf_counter()
        found.append(search(query))
        spent += (time.perf_counter() - start) * 1000 / len(queries)
        if spent > patience:
            break
    return spent, found


def _agree(name: str, theirs: list[np.ndarray], ours: list[np.ndarray]) -> None:
    """The peers work in float32."""
    if not np.allclose(theirs, ours[: len(theirs)], rtol=1e-3, atol=1e-3):
        raise SystemExit(f"{name} and the index found different distances")


def _messi(series: np.ndarray, radius: int) -> Search:
    import daisy

    index = daisy.Messi(daisy.DistanceType.DTW)
    index.setNumThreads(peers.CORES)
    index.setIndexWorkers(peers.CORES)
    index.setSearchWorkers(peers.CORES)
    index.setWarpingWindow(radius)
    index.buildIndex(series)
    return lambda query: np.sqrt(np.sort(index.searchIndex(query[None], K)[1].ravel()))


def _ours(
    index: distindex.Index, queries: np.ndarray, **options: Any
) -> tuple[float, list[np.ndarray], list[int]]:
    reads = []

    def search(query: np.ndarray) -> np.ndarray:
        found = index.knn(query, K, **options)
        found.to_arrow()
        reads.append(found.stats.series_read)
        return found.distances

    index.knn(queries[0], K, **options)
    return *_timed(search, queries), reads


def whole_series(folder: Path, names: Sequence[str]) -> None:
    rows = []
    for name in names:
        series, queries = datasets.load(name, LENGTH, queries=QUERIES[name])
        stretches = ucr_suite.stretches_of(series, LENGTH)
        ucr_suite.search(stretches[:1], False, queries[0], 1, K)
        with distindex.build(series, folder / name, warp=True, engine="local") as index:
            for share, radius in RADII.items():
                ours, found, reads = _ours(index, queries, warp=share)
                scan, scanned = _timed(
                    partial(ucr_suite.search, stretches, False, radius=radius, k=K), queries
                )
                messi, answered = _timed(_messi(series, radius), queries, patience=scan)
                _agree("the scan", scanned, found)
                _agree("MESSI", answered, found)
                its = messi if len(answered) == len(queries) else "slower"
                ratio = f"{min(scan, messi) / ours:.1f}x"
                rows.append(
                    [name, len(series), radius, ours, scan, its, ratio, float(np.mean(reads)), max(reads)]
                )
    header = ["data", "series", "radius", "distindex", "scan", "MESSI", "ratio", "raw reads", "at most"]
    table("Time warping, k = 10, length 256: ms per query", header, rows)


def signal(folder: Path) -> None:
    """The queries are from the ends of the records, which are searched too, or not.

    The scan knows no exclusion, so the ratio is for a search without it.
    """
    _, queries = datasets.load("ecg", LENGTH, queries=sized(20, 2))
    rows = []
    for points, title in ((None, "among them"), (datasets.ECG_POINTS, "new")):
        records = [record[:points] for record in datasets.ecg_records().values()]
        stretches = ucr_suite.stretches_of(records, LENGTH)
        ucr_suite.search(stretches[:1], True, queries[0], 1, K)
        source = pa.table({"id": range(len(records)), "values": pa.array(records)})
        with distindex.build(source, folder / f"signal-{points}", window="any", engine="local") as index:
            for share, radius in RADII.items():
                ours, found, _ = _ours(index, queries, warp=share, exclusion=0)
                apart, _, _ = _ours(index, queries, warp=share)
                scan, scanned = _timed(
                    partial(ucr_suite.search, stretches, True, radius=radius, k=K), queries
                )
                _agree("the scan", scanned, found)
                rows.append([len(index), title, radius, ours, apart, scan, f"{scan / ours:.1f}x"])
    header = ["points", "queries", "radius", "distindex", "with exclusion", "scan", "ratio"]
    table("Time warping among the windows of the ECG, k = 10, length 256: ms per query", header, rows)


if __name__ == "__main__":
    chosen = sys.argv[1:] or [*QUERIES, "signal"]
    with scratch(8) as room:
        if collections := [name for name in chosen if name in QUERIES]:
            whole_series(room, collections)
        if "signal" in chosen:
            signal(room)
