"""Exact kNN against FAISS and DaiSy: ``python -m benchmarks.knn [main | variants] [data sets]``."""

import shutil
import sys
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import numpy as np

import distindex
from benchmarks import datasets
from benchmarks.peers import PEERS
from benchmarks.report import seconds, table
from benchmarks.workspace import check, compile_kernels, scratch

#: The factors by which one query at a time, and a batch, should beat the fastest peer.
TARGETS = {"walks": (10, 20), "ecg": (10, 20), "speech": (3, 4), "mix": (3, 4), "noise": (5, 4)}
#: A peer gets this long for each figure, and its mean is over the queries that it finished.
PATIENCE = 3.0


class Timing(NamedTuple):
    alone: float
    batched: float


def one_at_a_time(search: Callable[[np.ndarray], Any], queries: np.ndarray) -> float:
    """Mean milliseconds for a query."""
    search(queries[-1:])
    start, done = time.perf_counter(), 0
    while done < len(queries) and time.perf_counter() - start < PATIENCE:
        search(queries[done : done + 1])
        done += 1
    return (time.perf_counter() - start) / done * 1000


def time_peer(name: str, search: Callable[[np.ndarray], Any], queries: np.ndarray) -> Timing:
    alone = one_at_a_time(search, queries)
    # Only Flat changes its method, to BLAS, at a batch this large. The others gain all they can from 100.
    batch = queries if name == "Flat" else queries[:100]
    return Timing(alone, seconds(lambda: search(batch)) / len(batch) * 1000)


def time_index(index: distindex.Index, queries: np.ndarray, k: int) -> Timing:
    time.sleep(0.3)  # the threads of a peer, or of BLAS, spin for a while after their last call
    alone = one_at_a_time(lambda query: index.knn(query, k), queries)
    return Timing(alone, seconds(lambda: index.knn(queries, k).to_arrow()) / len(queries) * 1000)


def compare(
    folder: Path, name: str, length: int, ks: tuple[int, ...], count: int = 1_000_000
) -> dict[Any, Any]:
    """Build times by name, timings by (name, k), and the raw series read for each query by k."""
    series, queries = datasets.load(name, length, count)
    found: dict[Any, Any] = {"count": len(series)}
    builds = []
    for _ in range(2):  # the first also pays for the machine's first touch of that much memory
        shutil.rmtree(folder / "index", ignore_errors=True)
        builds.append(seconds(lambda: distindex.build(series, folder / "index", engine="local")))
    found["distindex"] = builds[-1]
    with distindex.open(folder / "index", engine="local") as index:
        for k in ks:
            answer = index.knn(queries, k)
            check(answer, series, queries, k)
            if [hit for query in queries for hit in index.knn(query, k).ids] != answer.ids:
                raise SystemExit("a query alone was answered wrongly")
            found[k] = answer.stats.series_read / len(queries)
        ours: dict[int, list[Timing]] = {k: [] for k in ks}
        for peer_name, make in PEERS.items():
            peer = make(series)
            found[peer_name] = peer.build_seconds
            for k in ks:  # the index is timed again beside each peer, since the machine's speed drifts
                found[peer_name, k] = time_peer(
                    peer_name, lambda q, k=k, peer=peer: peer.search(q, k), queries
                )
                ours[k].append(time_index(index, queries, k))
            del peer
    return found | {("distindex", k): Timing(*map(median, zip(*ours[k], strict=True))) for k in ks}


def _cells(found: dict[Any, Any], k: int) -> tuple[list[str], list[float]]:
    times = ["{:.3g} / {:.3g}".format(*found[name, k]) for name in ("distindex", *PEERS)]
    return times, [min(found[name, k][i] for name in PEERS) / found["distindex", k][i] for i in range(2)]


def main_table(folder: Path, names: list[str]) -> None:
    searches, builds = [], []
    for name in names:
        found = compare(folder, name, 256, (10,))
        times, ratios = _cells(found, 10)
        verdicts = [f"{ratio:.1f}x ({target}x)" for ratio, target in zip(ratios, TARGETS[name], strict=True)]
        searches.append([name, found["count"], *times, *verdicts, found[10]])
        spent = [found[who] for who in ("distindex", "Panorama", "Hercules")]
        builds.append([name, *spent, f"{spent[0] / min(spent[1:]):.2f}"])
    header = ["data", "series", "distindex", *PEERS, "alone (target)", "batch (target)", "raw reads"]
    table("k = 10, length 256: ms per query, alone / in a batch of 1,000", header, searches)
    table("Seconds to build", ["data", "distindex", "Panorama", "Hercules", "over the faster"], builds)


def variants(folder: Path, names: list[str]) -> None:
    rows = []
    for name in names:
        for length, ks, count in ((256, (1, 100), 1_000_000), (64, (10,), 1_000_000), (1024, (10,), 250_000)):
            found = compare(folder, name, length, ks, count)
            for k in ks:
                times, ratios = _cells(found, k)
                rows.append([name, found["count"], length, k, *times, *(f"{ratio:.1f}x" for ratio in ratios)])
    header = ["data", "series", "length", "k", "distindex", *PEERS, "alone", "batch"]
    table("Other k and lengths: ms per query, alone / in a batch of 1,000", header, rows)


if __name__ == "__main__":
    which, *chosen = sys.argv[1:] or ["all"]
    with scratch(6) as room:
        compile_kernels(room)
        if which != "variants":
            main_table(room, chosen or list(TARGETS))
        if which != "main":
            variants(room, chosen or ["walks", "noise"])
