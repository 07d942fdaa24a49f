"""Subsequence search against STUMPY's `match`: ``python -m benchmarks.windows [ecg] [walk] [speech]``.

The queries come from a part of the data that is not indexed. Both sides use every core, and give the same
ten matches under the same exclusion, a quarter of the query's length.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import mean
from typing import Any

import numpy as np
import scipy.fft
import stumpy

import distindex
from benchmarks.peers import CORES
from benchmarks.report import seconds, table
from benchmarks.summaries import DATA, K, held_out_queries, readings
from benchmarks.workspace import scratch

#: How many times faster than STUMPY each should be.
TARGETS = {"ecg": 150, "walk": 150, "speech": 20}
LENGTHS = (200, 256, 1000)


def _peer(signals: list[np.ndarray], length: int) -> Callable[[np.ndarray], list[tuple[int, int]]]:
    """STUMPY's matches as (signal, start). Its sliding statistics are computed beforehand."""
    # It takes one signal. A NaN after each keeps windows within it, and those windows are never matches,
    # so no exclusion zone reaches the next signal's.
    joined = np.concatenate([np.append(signal, np.nan) for signal in signals])[:-1]
    offsets = np.cumsum([0, *(len(signal) + 1 for signal in signals)])
    _, means, deviations, constant = stumpy.core.preprocess(joined, length)
    given = {"M_T": means, "Σ_T": deviations, "T_subseq_isconstant": constant}

    def match(query: np.ndarray) -> list[tuple[int, int]]:
        with scipy.fft.set_workers(CORES):
            found = stumpy.match(query, joined, max_distance=np.inf, max_matches=K, **given)
        addresses = found[:, 1].astype(np.int64)
        numbers = offsets.searchsorted(addresses, "right") - 1
        return list(zip(numbers.tolist(), (addresses - offsets[numbers]).tolist(), strict=True))

    return match


def _ours(index: distindex.Index, query: np.ndarray) -> list[tuple[int, int]]:
    found = index.knn(query, K).to_arrow()
    return list(zip(found["id"].to_pylist(), found["start"].to_pylist(), strict=True))


def compare(index: distindex.Index, name: str, length: int) -> tuple[float, float]:
    """The mean seconds of a query here and in STUMPY, taken by turns so that both meet the same machine."""
    peer = _peer(DATA[name]()[0], length)
    queries = held_out_queries(name, length)
    peer(queries[0])
    for query in queries:  # compiles, and opens the shards
        _ours(index, query)
    ours = []
    theirs = []
    for query in queries:
        started = time.perf_counter()
        expected = peer(query)
        theirs.append(time.perf_counter() - started)
        ours.append(seconds(partial(_ours, index, query), repeats=3))
        if _ours(index, query) != expected:
            raise SystemExit(f"the matches differ from STUMPY's at length {length}")
    return mean(ours), mean(theirs)


def run(folder: Path, names: list[str]) -> None:
    rows = []
    for name in names:
        signals = DATA[name]()[0]
        roles: dict[str, Any] = {"id": "id", "time": "time", "values": "value"}
        with distindex.build(
            readings(signals), folder / name, window="any", engine="local", **roles
        ) as index:
            for length in LENGTHS:
                ours, theirs = compare(index, name, length)
                ratios = [f"{theirs / ours:.1f}x", f"{TARGETS[name]}x"]
                rows.append([name, len(index), length, ours * 1000, theirs * 1000, *ratios])
    table(
        "Ten matches for a query that is not in the signals, which have no tree",
        ["data", "points", "query length", "distindex, ms", "STUMPY, ms", "ratio", "target"],
        rows,
    )


if __name__ == "__main__":
    with scratch(3) as room:
        run(room, sys.argv[1:] or list(DATA))
