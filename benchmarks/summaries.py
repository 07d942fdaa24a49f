"""Signals with no tree, against the release: ``python -m benchmarks.summaries [PART ...]``.

speed   ten matches, alone and in a batch, on this CPU's best kernel
avx2    the same, as a CPU with only AVX2 would
size    the bytes of an index, and the seconds to build it
s3      the bytes that a first query reads from an S3 server
tree    ten matches with a tree of windows and without
first   the first answer with no kernel in the cache

Both sides index the same Parquet file with ``window="any"``, take turns, and must give the same matches.
"""

import os
import sys
import tempfile
import time
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import distindex
from benchmarks import datasets
from benchmarks.checkouts import HERE, process_on
from benchmarks.report import seconds, table
from benchmarks.sizes import TOY, sized
from benchmarks.workspace import scratch

K = 10
LENGTHS = sized((200, 256, 500, 1000), (200,))
QUERIES = sized(10, 2)
WINDOW = 256


def _ecg() -> tuple[list[np.ndarray], list[np.ndarray]]:
    records = datasets.ecg_records().values()
    return [one[: datasets.ECG_POINTS] for one in records], [one[datasets.ECG_POINTS :] for one in records]


def _walk() -> tuple[list[np.ndarray], list[np.ndarray]]:
    rng = np.random.default_rng(0)
    return [rng.standard_normal(sized(7_200_000, 80_000)).cumsum()], [rng.standard_normal(600_000).cumsum()]


#: Each gives the signals that are indexed, and those that queries come from.
DATA = {"ecg": cache(_ecg), "walk": cache(_walk), "speech": cache(datasets.speech_clips)}


def readings(signals: list[np.ndarray]) -> pa.Table:
    sizes = [len(signal) for signal in signals]
    times = np.concatenate([np.arange(size) for size in sizes])
    return pa.table(
        {"id": np.repeat(np.arange(len(sizes)), sizes), "time": times, "value": np.concatenate(signals)}
    )


def held_out_queries(name: str, length: int) -> np.ndarray:
    rng = np.random.default_rng(length)
    signals = DATA[name]()[1]
    queries = []
    for number in rng.integers(len(signals), size=QUERIES):
        start = rng.integers(len(signals[number]) - length)
        queries.append(signals[number][start : start + length])
    return np.array(queries, np.float64)


# These run in the process of a checkout.


def build(source: Path, uri: str, window: Any = "any") -> tuple[float, int]:
    started = time.perf_counter()
    roles: dict[str, Any] = {"id": "id", "time": "time", "values": "value"}
    with distindex.build(source, uri, window=window, engine="local", mode="overwrite", **roles) as index:
        return time.perf_counter() - started, index.info()["bytes"]


@cache
def _opened(uri: str) -> "distindex.Index":
    return distindex.open(uri, engine="local")


def search(uri: str, queries: np.ndarray) -> tuple[float, dict[str, list[Any]]]:
    """The milliseconds for each query, and the matches."""
    index = _opened(uri)
    found = index.knn(queries, K).to_arrow().to_pydict()
    return seconds(lambda: index.knn(queries, K).to_arrow(), repeats=3) / len(queries) * 1000, found


def cold_search(uri: str, query: np.ndarray) -> tuple[int, int, list[float]]:
    with (
        tempfile.TemporaryDirectory() as empty,
        distindex.open(uri, engine="local", cache_dir=empty) as index,
    ):
        found = index.knn(query, K)
        return found.stats.bytes_read, found.stats.requests, found.distances.tolist()


def first_answer(folder: str) -> None:
    walks = np.random.default_rng(0).standard_normal((4, 100_000), np.float32).cumsum(axis=1)
    with distindex.build(walks, folder, window="any", engine="local") as index:
        if index.knn(walks[3, :256], K).ids[0] != 3:
            raise SystemExit("a window is not its own nearest")


# The parts


def _checkouts() -> tuple[Path, Path]:
    from benchmarks.release import released_code  # which the release itself cannot import

    return HERE, HERE if TOY else released_code()  # its kernels take long to compile


@contextmanager
def _sides(variables: dict[str, str] | None = None) -> Iterator[list[Callable[..., Any]]]:
    with ExitStack() as stack, patch.dict(os.environ, variables or {}):
        yield [stack.enter_context(process_on(checkout)) for checkout in _checkouts()]


def _source(folder: Path, name: str) -> Path:
    if not (path := folder / f"{name}.parquet").exists():
        pq.write_table(readings(DATA[name]()[0]), path)
    return path


def _compare(calls: list[Callable[[np.ndarray], Any]], batches: list[np.ndarray]) -> list[float]:
    """Each side's mean milliseconds for a query."""
    times = []
    for batch in batches:
        own, found = zip(*(call(batch) for call in calls), strict=True)
        if found[0] != found[1]:
            raise SystemExit(f"the matches differ at length {batch.shape[1]}")
        times.append(own)
    return np.mean(times, axis=0).tolist()


def speed(folder: Path, kernel: str | None = None) -> None:
    from cluster.cpu_levels import by_kernel

    if kernel is not None and kernel not in by_kernel():
        raise SystemExit(f"this CPU cannot run {kernel}")
    rows = []
    with _sides(by_kernel().get(kernel or "")) as sides:
        for name in DATA:
            calls = []
            for number, side in enumerate(sides):
                if not (uri := folder / f"{name}-{number}").exists():
                    side(build, _source(folder, name), str(uri))
                calls.append(partial(side, search, str(uri)))
            for length in LENGTHS:
                queries = held_out_queries(name, length)
                alone, batched = _compare(calls, list(queries[:, None])), _compare(calls, [queries])
                target = "1x" if name == "speech" else "4x"
                ratios = [f"{theirs / ours:.1f}x" for ours, theirs in (alone, batched)]
                rows.append([name, length, *alone, ratios[0], target, *batched, ratios[1]])
    header = [
        "data",
        "length",
        "ms",
        "the release's",
        "ratio",
        "target",
        "batched, ms",
        "the release's",
        "ratio",
    ]
    table(f"Ten matches, on {kernel or 'the best kernel'}", header, rows)


def size(folder: Path) -> None:
    rows = []
    with _sides() as sides:
        for name, load in DATA.items():
            values = np.concatenate(load()[0])
            builds = [
                [
                    side(build, _source(folder, name), str(folder / f"{name}-{n}"))
                    for n, side in enumerate(sides)
                ]
                for _ in range(sized(3, 1))
            ]
            (ours, stored), (theirs, released) = np.min(builds, axis=0).tolist()
            extra = [(total - values.nbytes) / len(values) for total in (stored, released)]
            rows.append([name, len(values), values.itemsize, *extra, ours, theirs])
    header = [
        "data",
        "points",
        "bytes of a value",
        "more for each",
        "the release's",
        "build, s",
        "the release's",
    ]
    table("An index with no tree; the target is at most 2.5 bytes more for each point", header, rows)


def s3(folder: Path) -> None:
    from cluster.local import free_port, s3_environment, serve_s3
    from distindex.store.objects import Store

    rows = []
    with ExitStack() as stack:
        stack.enter_context(patch.dict(os.environ, s3_environment(port := free_port())))
        serve_s3(stack, port)
        urllib.request.urlopen(
            urllib.request.Request(f"{os.environ['AWS_ENDPOINT_URL']}/lake", method="PUT")
        ).close()
        build(_source(folder, "ecg"), local := str(folder / "for-s3"))
        for path in Path(local).rglob("*.*"):
            Store("s3://lake/ecg").write(path.relative_to(local).as_posix(), path.read_bytes())
        signal = sum(one.nbytes for one in DATA["ecg"]()[0])
        for length in LENGTHS:
            costs = []
            for query in held_out_queries("ecg", length):
                *cost, distances = cold_search("s3://lake/ecg", query)
                if distances != _opened(local).knn(query, K).distances.tolist():
                    raise SystemExit("the matches from S3 differ from those on disk")
                costs.append(cost)
            read, requests = np.array(costs).T
            rows.append(
                [length, signal, f"{read.mean() / signal:.0%}", f"{read.max() / signal:.0%}", requests.mean()]
            )
    header = ["length", "bytes of the signal", "read, on average", "at most", "requests"]
    table("A first query of ECG in S3; the target is 20%, and the release reads all of it", header, rows)


def tree(folder: Path) -> None:
    rows = []
    for name in DATA:
        uris = [str(folder / f"{name}-{kind}") for kind in ("flat", "tree")]
        built = [build(_source(folder, name), *given) for given in zip(uris, ("any", WINDOW), strict=True)]
        calls: list[Any] = [partial(search, uri) for uri in uris]
        queries = held_out_queries(name, WINDOW)
        points = sum(map(len, DATA[name]()[0]))
        times = zip(_compare(calls, list(queries[:, None])), _compare(calls, [queries]), strict=True)
        for has_tree, (took, stored), own in zip(("no", "yes"), built, times, strict=True):
            rows.append([name, has_tree, stored / points, took, *own])
    header = ["data", "tree", "bytes for each point", "build, s", "ten matches, ms", "batched, ms"]
    table(f"With a tree and without, at length {WINDOW}", header, rows)


def first(folder: Path) -> None:
    from benchmarks.startup import measure

    ours, theirs = (measure(checkout, first_answer)[0] for checkout in _checkouts())
    header = ["seconds", "the release's", "ratio", "target"]
    table(
        "A first build and answer, with no kernel in the cache", header, [[ours, theirs, ours / theirs, 1.2]]
    )


PARTS: dict[str, Callable[[Path], None]] = {
    "size": size,
    "speed": speed,
    "avx2": partial(speed, kernel="avx2"),
    "s3": s3,
    "tree": tree,
    "first": first,
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        raise SystemExit(f"no such part: {', '.join(sorted(unknown))}")
    with scratch(3) as room:
        for part in sys.argv[1:] or PARTS:
            PARTS[part](room)
