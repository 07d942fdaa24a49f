"""Exact kNN on three channels, against FAISS on the joined channels: ``python -m benchmarks.channels``."""

import shutil
import sys
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

import distindex
from benchmarks import datasets
from benchmarks.peers import flat, panorama
from benchmarks.report import seconds, table
from benchmarks.sizes import sized
from benchmarks.timing import Timing, time_index, time_peer
from benchmarks.workspace import check, scratch

COUNT, CHANNELS, LENGTH, K = sized(300_000, 1000), 3, 256, 10
#: The factor by which one query at a time, and a batch, should beat the fastest peer.
TARGET = 5
PEERS = {"Flat": flat, "Panorama": panorama}


def load(name: str, count: int) -> tuple[np.ndarray, np.ndarray]:
    """A collection and queries that are not in it, with each channel z-normalised.

    The channels of "walks" are independent. Those of "ecg" are three records' windows at one time.
    """
    if name == "walks":
        series, queries = datasets.load(name, LENGTH, count * CHANNELS, datasets.QUERIES * CHANNELS)
        return series.reshape(-1, CHANNELS, LENGTH), queries.reshape(-1, CHANNELS, LENGTH)
    records = np.array(list(datasets.ecg_records().values()))
    signals = records[: len(records) // CHANNELS * CHANNELS].reshape(-1, CHANNELS, records.shape[1])
    windows = np.lib.stride_tricks.sliding_window_view(signals, LENGTH, axis=2).swapaxes(1, 2)

    def spread(first: int, stop: int, count: int) -> np.ndarray:
        places = np.linspace(0, len(signals) * (stop - first), count, endpoint=False).astype(np.int64)
        signal, start = np.divmod(places, stop - first)
        chosen = windows[signal, first + start]
        return datasets.normalised(chosen.reshape(-1, LENGTH)).reshape(chosen.shape)

    return spread(0, datasets.ECG_POINTS - LENGTH, count), spread(
        datasets.ECG_POINTS, windows.shape[1], datasets.QUERIES
    )


def joined(series: np.ndarray) -> np.ndarray:
    return series.reshape(len(series), -1)


def compare(folder: Path, name: str, count: int) -> list[Any]:
    series, queries = load(name, count)
    shutil.rmtree(folder / "index", ignore_errors=True)
    built = seconds(lambda: distindex.build(series, folder / "index", channels=True, engine="local"))
    ours, theirs = [], []
    with distindex.open(folder / "index", engine="local") as index:
        answer = index.knn(queries, K)
        check(answer, series, queries, K)
        if [hit for query in queries for hit in index.knn(query, K).ids] != answer.ids:
            raise SystemExit("a query alone was answered wrongly")
        for peer_name, make in PEERS.items():
            peer = make(joined(series))
            theirs.append(time_peer(peer_name, lambda q, peer=peer: peer.search(q, K), joined(queries)))
            ours.append(time_index(index, queries, K))  # beside each peer, since the machine's speed drifts
            del peer
    own = Timing(*map(median, zip(*ours, strict=True)))
    times = [own, *theirs]
    verdicts = [f"{min(timing[i] for timing in theirs) / own[i]:.1f}x ({TARGET}x)" for i in range(2)]
    return [name, count, *times, *verdicts, answer.stats.series_read / len(queries), built]


if __name__ == "__main__":
    with scratch(3) as room:
        warm, _ = load("walks", sized(10_000, 500))
        with distindex.build(warm, room / "warm-up", channels=True, engine="local") as small:
            for asked in (warm[:64], warm[0]):
                small.knn(asked).to_arrow()
        rows = [compare(room, name, COUNT) for name in sys.argv[1:] or ["walks", "ecg"]]
    header = [
        "data",
        "series",
        "distindex",
        *PEERS,
        "alone (target)",
        "batch (target)",
        "raw reads",
        "build s",
    ]
    table(f"k = {K}, {CHANNELS} x {LENGTH}: ms per query, alone / in a batch of 1,000", header, rows)
