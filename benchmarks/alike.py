"""What it costs a query to say what "alike" means: another normalisation, limits, holes and channels.

Run it with ``python -m benchmarks.alike``, or name some of its parts. It needs 12 GB of disk.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.lib.stride_tricks import sliding_window_view

import distindex
from benchmarks import datasets
from benchmarks.report import seconds, table
from benchmarks.sizes import sized
from benchmarks.timing import SPINNING
from benchmarks.workspace import scratch
from tests.naive import alike_distances

K = 10
LENGTH = 256
QUERIES = sized(200, 4)
NAMES = {True: "shapes", "mean": "less the mean", False: "values"}
_BLOCK = 50_000


def varied(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Series and queries with sizes spread by a factor of e, and levels by ten typical sizes."""
    rng = np.random.default_rng(2)
    both = datasets.load(name, queries=QUERIES, normalize=False)
    typical = np.median(both[0][::100].std(axis=1))
    for rows in both:
        rows *= np.exp(rng.standard_normal((len(rows), 1), np.float32))
        rows += 10 * typical * rng.standard_normal((len(rows), 1), np.float32)
    return both


def check(found: distindex.Neighbors, series: np.ndarray, query: np.ndarray, **options: Any) -> None:
    """Raise unless these are the distances of a float64 brute force."""
    cube = series if series.ndim == 3 else series[:, None]
    blocks = (cube[at : at + _BLOCK] for at in range(0, len(cube), _BLOCK))
    true = np.sort(np.concatenate([alike_distances(one, np.atleast_2d(query), **options) for one in blocks]))
    true = true[true < np.inf][:K]
    if len(found) != len(true) or not np.allclose(found.distances, true, 1e-11, 0):
        raise SystemExit(f"a query with {options} was answered wrongly")


def alone(*searches: Callable[[np.ndarray], Any], queries: np.ndarray) -> list[float]:
    """Each search's mean milliseconds for a warm lone query. They take turns, and the best of 3 counts."""
    best = [np.inf] * len(searches)
    for _ in range(sized(3, 1)):
        for at, search in enumerate(searches):
            time.sleep(SPINNING)
            search(queries[0])
            best[at] = min(best[at], seconds(lambda search=search: list(map(search, queries))))
    return [taken / len(queries) * 1000 for taken in best]


def knn(index: distindex.Index, **options: Any) -> Callable[[np.ndarray], Any]:
    return lambda query: index.knn(query, K, **options).ids


def reads(index: distindex.Index, queries: np.ndarray, **options: Any) -> float:
    return float(np.mean([index.knn(query, K, **options).stats.series_read for query in queries]))


def normalisations(folder: Path) -> None:
    rows, limited = [], []
    for name in ("walks", "ecg"):
        series, queries = varied(name)
        build = partial(distindex.build, series, engine="local", mode="overwrite")
        indexes = {how: build(folder / f"{name}-{how}", normalize=how) for how in NAMES}
        for built, index in indexes.items():
            for wanted in (how for how in NAMES if how != built):
                check(index.knn(queries[0], K, normalize=wanted), series, queries[0], normalize=wanted)
                searches = knn(index, normalize=wanted), knn(indexes[wanted])
                asked, own = alone(*searches, queries=queries)
                batched, own_batched = alone(*searches, queries=queries[None])
                ratios = [asked / own, batched / own_batched, reads(index, queries, normalize=wanted)]
                rows.append([name, NAMES[built], NAMES[wanted], asked, *ratios])
        index, typical = indexes[True], float(np.median(series[::100].std(axis=1)))
        for limits in (
            {"scale": (0.5, 2)},
            {"scale": (0.9, 1.1)},
            {"shift": 10 * typical},
            {"shift": typical},
        ):
            check(index.knn(queries[0], K, **limits), series, queries[0], **limits)
            asked, plain = alone(knn(index, **limits), knn(index), queries=queries)
            share = np.mean([index.count(query, np.inf, **limits).estimate for query in queries[:10]]) / len(
                index
            )
            limited.append(
                [
                    name,
                    *(f"`{key}={np.round(value, 1).tolist()}`" for key, value in limits.items()),
                    f"{share:.0%}",
                    asked,
                    asked / plain,
                ]
            )
        for index in indexes.values():
            index.close()
    header = ["data", "built for", "asked for", "ms", "times an index built for it", "batched", "raw reads"]
    table("Another normalisation", header, rows)
    table(
        "Limits of size and level", ["data", "option", "admitted", "ms", "times the query without"], limited
    )


def holed(queries: np.ndarray, kind: str) -> np.ndarray:
    rng = np.random.default_rng(3)
    queries = queries.astype(np.float64)
    for query in queries:
        if kind == "a fifth, in one gap":
            query[(first := rng.integers(LENGTH - LENGTH // 5)) : first + LENGTH // 5] = np.nan
        else:
            query[rng.choice(LENGTH, LENGTH // 10, replace=False)] = np.nan
    return queries


HOLES = ("a fifth, in one gap", "a tenth, scattered")


def signals(folder: Path) -> None:
    records = [record[: datasets.ECG_POINTS] for record in datasets.ecg_records().values()]
    queries = datasets.load("ecg", queries=sized(30, 2), normalize=False)[1]
    rows = []
    with distindex.build(
        pa.table({"values": records}), folder / "signals", window="any", engine="local"
    ) as index:
        for kind in HOLES:
            asked = holed(queries, kind)
            hits = index.knn(asked[0], K, where="id = 3", missing="ignore", exclusion=0)
            check(hits, sliding_window_view(records[3], LENGTH), asked[0])
            (taken,), (whole,) = (
                alone(knn(index, missing="ignore"), queries=asked),
                alone(knn(index), queries=queries),
            )
            rows.append([f"missing {kind}", taken, taken / whole])
        for limits in ({"scale": (0.9, 1.1)}, {"shift": 5}):
            taken, whole = alone(knn(index, **limits), knn(index), queries=queries)
            rows.append([*(f"`{key}={value}`" for key, value in limits.items()), taken, taken / whole])
        table(f"In {len(index):,} points of ECG", ["query", "ms", "times the plain query"], rows)


def numpy_with_holes(series: np.ndarray, squares: np.ndarray, query: np.ndarray) -> np.ndarray:
    """Three float32 products by BLAS, on squares that were computed before."""
    known = ~np.isnan(query)
    mask = known.astype(np.float32)
    shape = np.where(known, query - np.nanmean(query), 0).astype(np.float32)
    scatters = squares @ mask - (series @ mask) ** 2 / mask.sum()
    return np.argpartition(-(series @ shape) / np.sqrt(scatters), K)[:K]


def numpy_on_channels(by_channel: np.ndarray, query: np.ndarray) -> np.ndarray:
    """A float32 product by BLAS for each channel, which was normalised and stored by itself before."""
    products = sum(rows @ own for rows, own in zip(by_channel, datasets.normalised(query), strict=True))
    return np.argpartition(-products, K)[:K]


def whole_series(folder: Path) -> None:
    rows = []
    for name in ("walks", "ecg"):
        series, queries = datasets.load(name, queries=sized(30, 2))
        scan = partial(numpy_with_holes, series, series**2)
        with distindex.build(series, folder / name, warp=True, engine="local") as index:
            for kind in HOLES:
                asked = holed(queries, kind)
                check(index.knn(asked[0], K, missing="ignore"), series, asked[0])
                own, peer = alone(knn(index, missing="ignore"), scan, queries=asked)
                rows.append(
                    [name, f"missing {kind}", own, peer, peer / own, reads(index, asked, missing="ignore")]
                )
    del series, scan
    cube = datasets.synthetic("walks", 8 * datasets.COUNT, 64).reshape(-1, 8, 64)
    asked = datasets.synthetic("walks", 2 * sized(30, 2), 64, seed=1).reshape(-1, 2, 64)
    with distindex.build(cube, folder / "channels", channels=True, warp=True, engine="local") as index:
        chosen = {"channels": ["2", "5"]}
        check(index.knn(asked[0], K, **chosen), cube[:, [2, 5]], asked[0])
        scan = partial(numpy_on_channels, np.stack([cube[:, 2], cube[:, 5]]))
        own, peer = alone(knn(index, **chosen), scan, queries=asked)
        rows.append(["walks, 8 x 64", "two channels", own, peer, peer / own, reads(index, asked, **chosen)])
    table(
        "Some points or channels of whole series",
        ["data", "query", "ms", "NumPy", "times faster", "raw reads"],
        rows,
    )


if __name__ == "__main__":
    for part in (normalisations, signals, whole_series):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            with scratch(12) as place:
                part(place)
