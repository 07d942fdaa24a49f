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
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import scipy.fft
import stumpy

import distindex
from benchmarks import datasets
from benchmarks.peers import CORES
from benchmarks.report import seconds, table
from benchmarks.sizes import sized
from benchmarks.workspace import scratch

WINDOW = 256
OTHER_LENGTHS = (100, 200, 1000)
K = 10
QUERIES = sized(10, 1)


class Case(NamedTuple):
    indexed: list[np.ndarray]
    held_out: list[np.ndarray]
    targets: dict[int, int]  # for each length of query, how many times faster than STUMPY it should be


def _ecg() -> Case:
    records = datasets.ecg_records().values()
    targets = dict.fromkeys(OTHER_LENGTHS, 25) | {WINDOW: 65}
    return Case(
        [record[: datasets.ECG_POINTS] for record in records],
        [record[datasets.ECG_POINTS :] for record in records],
        targets,
    )


def _walk() -> Case:
    rng = np.random.default_rng(0)
    indexed = rng.standard_normal(sized(7_200_000, 20_000)).cumsum()
    return Case([indexed], [rng.standard_normal(600_000).cumsum()], dict.fromkeys(OTHER_LENGTHS, 25))


def _speech() -> Case:
    return Case(*datasets.speech_clips(), dict.fromkeys(OTHER_LENGTHS, 10))


CASES = {"ecg": _ecg, "walk": _walk, "speech": _speech}


def build(signals: list[np.ndarray], folder: Path) -> distindex.Index:
    sizes = [len(signal) for signal in signals]
    readings = {
        "id": np.repeat(np.arange(len(signals)), sizes),
        "time": np.concatenate([np.arange(size) for size in sizes]),
        "value": np.concatenate(signals),
    }
    roles: dict[str, Any] = {"id": "id", "time": "time", "values": "value"}
    return distindex.build(pa.table(readings), folder, window=WINDOW, engine="local", **roles)


def held_out_queries(case: Case, length: int) -> list[np.ndarray]:
    rng = np.random.default_rng(length)
    queries = []
    for number in rng.integers(len(case.held_out), size=QUERIES):
        signal = case.held_out[number]
        start = rng.integers(len(signal) - length)
        queries.append(signal[start : start + length].astype(np.float64))
    return queries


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


def compare(index: distindex.Index, case: Case, length: int) -> tuple[float, float]:
    """The mean seconds of a query here and in STUMPY, taken by turns so that both meet the same machine."""
    peer = _peer(case.indexed, length)
    queries = held_out_queries(case, length)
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
        case = CASES[name]()
        with build(case.indexed, folder / name) as index:
            for length, target in case.targets.items():
                ours, theirs = compare(index, case, length)
                points = sum(map(len, case.indexed))
                ratio = f"{theirs / ours:.1f}x"
                rows.append([name, points, length, ours * 1000, theirs * 1000, ratio, f"{target}x"])
    table(
        f"Ten matches for a query that is not in the signals, which are indexed at length {WINDOW}",
        ["data", "points", "query length", "distindex, ms", "STUMPY, ms", "ratio", "target"],
        rows,
    )


if __name__ == "__main__":
    with scratch(3) as room:
        run(room, sys.argv[1:] or list(CASES))
