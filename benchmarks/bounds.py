"""Histograms, ranges, filters and approximate search: ``python -m benchmarks.bounds``."""

import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import faiss
import numpy as np
import pyarrow as pa

import distindex
from benchmarks import datasets
from benchmarks.peers import CORES
from benchmarks.report import seconds, table
from benchmarks.sizes import sized
from benchmarks.timing import SPINNING, one_at_a_time, time_index
from benchmarks.workspace import compile_kernels, scratch
from tests.naive import distances

HISTOGRAM_TARGETS = sized({"walks": 5, "ecg": 5, "speech": 2, "noise": 2}, {"walks": 5})


def exact_distances(series: np.ndarray, query: np.ndarray) -> np.ndarray:
    return np.concatenate([distances(series[at : at + 512], query) for at in range(0, len(series), 512)])


def histograms(index: distindex.Index, series: np.ndarray, queries: np.ndarray) -> list[Any]:
    squares, found = np.einsum("ij,ij->i", series, series), [index.histogram(query) for query in queries]

    def scan(query: np.ndarray, edges: np.ndarray) -> np.ndarray:
        lengths = np.sqrt(np.maximum(squares + query @ query - 2 * (series @ query), 0))
        return np.histogram(lengths, 50, range=(edges[0], edges[-1]))[0]

    ours = seconds(lambda: [index.histogram(query) for query in queries], 3) / len(queries) * 1000
    counts: list[np.ndarray] = []
    theirs = seconds(lambda: counts.extend(scan(q, h.edges) for q, h in zip(queries, found, strict=True)))
    exact = np.histogram(exact_distances(series, queries[0]), found[0].edges)[0]
    if not ((found[0].lower <= exact) & (exact <= found[0].upper)).all():
        raise SystemExit("a histogram's bounds do not hold")
    error = max(
        np.abs(h.estimate - c).sum() / 2 / len(series)
        for h, c in zip(found, [exact, *counts[1:]], strict=True)
    )
    return [ours, theirs / len(queries) * 1000, float(error)]


def flat_ranges(series: np.ndarray, pairs: list[tuple[np.ndarray, float]]) -> float:
    """Seconds for a lone range. FAISS gives it one thread, so each core takes a part of the series."""
    parts = [faiss.IndexFlatL2(series.shape[1]) for _ in range(CORES)]
    for part, rows in zip(parts, np.array_split(series, CORES), strict=True):
        part.add(rows)
    with ThreadPoolExecutor(CORES, initializer=faiss.omp_set_num_threads, initargs=(1,)) as threads:

        def search(query: np.ndarray, radius: float) -> list[Any]:
            return list(threads.map(lambda part: part.range_search(query[None], radius**2), parts))

        return seconds(lambda: [search(*pair) for pair in pairs], 3) / len(pairs)


def ranges(index: distindex.Index, series: np.ndarray, queries: np.ndarray) -> list[Any]:
    flat = faiss.IndexFlatL2(series.shape[1])
    flat.add(series)
    hundredth = index.knn(queries, 100).distances[99::100]
    pairs = list(zip(queries[:15], hundredth, strict=False))
    if (
        index.within(*pairs[0]).ids
        != np.argsort(exact_distances(series, queries[0]), kind="stable")[:100].tolist()
    ):
        raise SystemExit("a range was answered wrongly")
    ours = seconds(lambda: [index.within(query, radius).ids for query, radius in pairs], 3) / len(pairs)
    theirs = flat_ranges(series, pairs)
    # A batch has one radius: the one at which its queries match a hundred series on average.
    low, high = 0.0, float(np.median(hundredth))
    for _ in range(8):
        radius = (low + high) / 2
        mean = np.mean([index.count(query, radius).estimate for query in queries[:100]])
        low, high = (radius, high) if mean < 100 else (low, radius)
    time.sleep(SPINNING)
    batch = seconds(lambda: index.within(queries, radius).to_arrow(), 3)
    their_batch = seconds(lambda: flat.range_search(queries, radius**2))
    return [
        ours * 1000,
        theirs * 1000,
        f"{theirs / ours:.0f}x",
        batch,
        their_batch,
        f"{their_batch / batch:.0f}x",
    ]


def filters(index: distindex.Index, series: np.ndarray, queries: np.ndarray) -> list[Any]:
    where, kept = [("lot", "=", 7)], np.arange(7, len(series), 1000)
    index.knn(queries[0], where=[("lot", "=", 8)])
    first = seconds(lambda: index.knn(queries[0], where=where).ids) * 1000
    if (
        index.knn(queries[0], where=where).ids
        != kept[np.argsort(distances(series[kept], queries[0]))[:10]].tolist()
    ):
        raise SystemExit("a filtered query was answered wrongly")
    alone = one_at_a_time(lambda query: index.knn(query, where=where).ids, queries)
    batch = seconds(lambda: index.knn(queries, where=where).to_arrow(), 3)
    return [time_index(index, queries, 10), f"{alone:.3g} / {batch:.3g}", first]


def recalls(index: distindex.Index, queries: np.ndarray) -> list[str]:
    true, cells = np.reshape(index.knn(queries).ids, (-1, 10)), []
    for options in SETTINGS:
        took = seconds(lambda options=options: index.knn(queries, **options).to_arrow(), 3)
        found = index.knn(queries, **options).to_arrow()
        right = (true[found["query"].to_numpy()] == found["id"].to_numpy()[:, None]).sum()
        cells.append(f"{right / true.size:.3f} at {took / len(queries) * 1000:.3f}")
    return cells


SETTINGS: list[dict[str, Any]] = [
    {},
    *({"epsilon": e} for e in (0.1, 0.5, 2)),
    *({"max_leaves": n} for n in (100, 10, 1)),
]


def run(folder: Path) -> None:
    rows: dict[str, list[Any]] = {"histograms": [], "ranges": [], "filters": [], "recalls": []}
    for name, target in HISTOGRAM_TARGETS.items():
        series, queries = datasets.load(name)
        data = pa.table(
            {
                "values": pa.FixedSizeListArray.from_arrays(series.ravel(), 256),
                "lot": np.arange(len(series)) % 1000,
            }
        )
        with distindex.build(data, folder / name, engine="local") as index:
            index.knn(queries[:64])
            ours, theirs, error = histograms(index, series, queries[:20])
            rows["histograms"].append([name, ours, theirs, f"{theirs / ours:.1f}x ({target}x)", error])
            time.sleep(SPINNING)
            if name != "noise":
                rows["recalls"].append([name, *recalls(index, queries)])
            if name in ("walks", "ecg"):
                rows["filters"].append([name, *filters(index, series, queries)])
                rows["ranges"].append([name, *ranges(index, series, queries)])
        shutil.rmtree(folder / name)
    table(
        "A 50-bin histogram, ms",
        ["data", "distindex", "NumPy scan", "ratio (target)", "worst total variation"],
        rows["histograms"],
    )
    header = ["data", "alone", "FAISS Flat", "ratio", "batched", "FAISS Flat", "ratio"]
    table("A range that holds about 100 series, ms per query", header, rows["ranges"])
    header = ["data", "no filter", "0.1% kept", "a new filter's first query"]
    table("kNN under a filter: ms per query, alone / batched", header, rows["filters"])
    header = ["data", *(", ".join(f"{k} {v}" for k, v in options.items()) or "exact" for options in SETTINGS)]
    table("Recall of the ten nearest, at ms per query in a batch", header, rows["recalls"])


if __name__ == "__main__":
    with scratch(3) as room:
        compile_kernels(room)
        run(room)
