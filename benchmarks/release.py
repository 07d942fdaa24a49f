"""This checkout's time over release 0.2's: ``python -m benchmarks.release [PART ...]``.

Each side runs in a process of its own, on indexes that it built, through the public interface. The two take
turns at the same work, and must give the same answers. A ratio under 1 means that this checkout is faster.
"""

import argparse
import compileall
import os
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import distindex
from benchmarks.checkouts import HERE, in_new_process, process_on
from benchmarks.datasets import load, synthetic
from benchmarks.report import table
from benchmarks.sizes import TOY, sized
from benchmarks.workspace import scratch, write_series
from cluster.cpu_levels import by_kernel

RELEASE = "ad42b6a"
LENGTH = 256
#: The sides take turns at a row for this many seconds, but at least `LEAST_TURNS` times.
SECONDS_A_ROW = sized(8, 0)
LEAST_TURNS = sized(4, 1)


@cache
def series(name: str, count: int) -> np.ndarray:
    return synthetic(name, sized(count, min(count, 1000)), LENGTH)


def signals(count: int, points: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((count, sized(points, 1500))).cumsum(axis=1)


#: For each index, what makes its data, and its options.
INDEXES: dict[str, tuple[Callable[[], np.ndarray], dict[str, Any]]] = {
    "64 walks": (partial(series, "walks", 64), {}),
    "walks": (partial(series, "walks", 600_000), {}),
    "walks in 64 shards": (partial(series, "walks", 128_000), {"shard_size": sized(2000, 250)}),
    "noise": (partial(series, "noise", 100_000), {}),
    "walks for warping": (partial(series, "walks", 128_000), {"warp": True}),
    "a few walks": (partial(series, "walks", 20_000), {}),
    "windows": (partial(signals, 4, 125_000), {"window": LENGTH}),
    "signals": (partial(signals, 4, 500_000), {"window": "any"}),
    "one signal": (partial(signals, 1, 50_000), {"window": "any"}),
}


class Work(NamedTuple):
    """A row of the table. `ask` gives numbers on which the sides must agree."""

    index: str
    what: str
    ask: Callable[[distindex.Index, np.ndarray], Any]
    queries: int = 1  # in each turn
    alone: bool = True  # `ask` gets them one at a time


def _knn(index: distindex.Index, queries: np.ndarray, points: int = LENGTH, **options: Any) -> Any:
    return index.knn(queries[..., :points], **options).ids


def _batch(index: distindex.Index, queries: np.ndarray) -> Any:
    return index.knn(queries).to_arrow()["distance"]


def _matches(index: distindex.Index, query: np.ndarray, points: int = LENGTH, **options: Any) -> Any:
    return index.knn(query[:points], **options).to_arrow()["start"]


SEARCHES = {
    "knn": [
        Work("64 walks", "a lone query", _knn, 200),
        Work("walks", "a lone query", _knn, 50),
        Work("walks", "a lone query with a filter", partial(_knn, where="id >= 500"), 50),
        Work("walks", "a query in a batch", _batch, 500, alone=False),
        Work("walks in 64 shards", "a lone query", _knn, 50),
        Work("noise", "a lone query", _knn, 30),
        Work("noise", "a query in a batch", _batch, 500, alone=False),
    ],
    "windows": [
        Work("windows", "a query by the tree", _matches, 20),
        Work("signals", "a query of 200 points", partial(_matches, points=200), 10),
    ],
    "warping": [
        Work("walks for warping", "a query at 5%", partial(_knn, warp=0.05), 10),
        Work("signals", "a query at 5%", partial(_matches, warp=0.05), 3),
    ],
    "counts": [
        Work("walks", "an exact count", lambda index, query: index.count(query, 8, exact=True).lower, 10),
        Work("walks", "a histogram", lambda index, query: index.histogram(query).total, 10),
    ],
    "mining": [
        Work("one signal", "discords", lambda index, _: index.discords(length=LENGTH).distances),
        Work("one signal", "motifs", lambda index, _: index.motifs(length=LENGTH).distances),
        Work("one signal", "the self-join", lambda index, _: index.self_join(length=LENGTH).distances),
        Work("a few walks", "the self-join", lambda index, _: index.self_join(10).distances),
    ],
}
BUILDS = ("walks for warping", "windows")
#: The lone queries in a turn, for each large collection. Both sides search the index that the release built.
LARGE = {"walks": 100, "ecg": 100, "speech": 50, "noise": 20}
TEN_MILLION_FILES = sized(40, 2)
PARTS = (*SEARCHES, "large", "ten-million", "build", "start-up", "first-answer", "files")

#: One turn of one side, given the turn's number: its seconds, and its answer.
Turn = Callable[[int], tuple[float, Any]]


# These run in a side's process.


def _build(folder: Path, name: str, data: np.ndarray) -> distindex.Index:
    return distindex.build(data, folder, engine="local", progress=False, **INDEXES[name][1])


@cache
def _index(folder: Path, name: str) -> distindex.Index:
    return _build(folder / name, name, INDEXES[name][0]())


def search_turn(folder: Path, part: str, row: int, turn: int) -> tuple[float, Any]:
    work = SEARCHES[part][row]
    index = _index(folder, work.index)
    queries = synthetic("noise" if work.index == "noise" else "walks", sized(work.queries, 2), seed=1 + turn)
    started = time.perf_counter()
    answers = [work.ask(index, asked) for asked in (queries if work.alone else [queries])]
    return (time.perf_counter() - started) / len(queries), np.array(answers, np.float64)


def build_from(source: Path, uri: Path) -> None:
    distindex.build(source, uri, engine="local", progress=False).close()


@lru_cache(1)
def _opened(uri: Path) -> distindex.Index:
    return distindex.open(uri, engine="local", progress=False)


def large_turn(uri: Path, queries: np.ndarray, count: int, alone: bool, turn: int) -> tuple[float, Any]:
    index = _opened(uri)
    asked = np.roll(queries, -turn * count, axis=0)[:count]
    started = time.perf_counter()
    answers = [index.knn(some).ids for some in (asked if alone else [asked])]
    return (time.perf_counter() - started) / len(asked), np.array(answers, np.float64)


def build_turn(folder: Path, name: str, turn: int) -> tuple[float, Any]:
    data = INDEXES[name][0]()
    started = time.perf_counter()
    with _build(folder / "timed", name, data) as index:
        measured = time.perf_counter() - started, len(index)
    shutil.rmtree(folder / "timed")
    return measured


def files_of_a_query(shards: int) -> list[str]:
    """The package's files in which a warm lone query calls a Python function, on any thread."""
    called: set[str] = set()

    def record(frame: Any, event: str, _: Any) -> None:
        called.add(frame.f_code.co_filename)

    threading.setprofile(record)  # which only reaches threads that start later
    walks = synthetic("walks", 4000)
    with distindex.build(walks, shard_size=len(walks) // shards, engine="local") as index:
        index.knn(walks).to_arrow()
        for query in walks[:5]:
            _knn(index, query)
        called.clear()
        sys.setprofile(record)
        _knn(index, walks[5])
        sys.setprofile(None)
        files = [Path(file) for file in called.copy()]
    package = Path(distindex.__file__).parent
    return sorted(str(file.relative_to(package)) for file in files if file.is_relative_to(package))


# These run in the benchmark's own process.


def compare(sides: Sequence[Turn], least: int = LEAST_TURNS, warm_up: bool = True) -> list[Any]:
    """Each side's median milliseconds; the median and quartiles of the turns' ratios; the number of turns."""
    if warm_up:
        for side in sides:
            side(0)
    times: list[list[float]] = []
    deadline = time.perf_counter() + SECONDS_A_ROW
    while len(times) < least or time.perf_counter() < deadline:
        order = -1 if len(times) % 2 else 1  # neither side always goes first
        (ours, answer), (theirs, expected) = [side(1 + len(times)) for side in sides[::order]][::order]
        np.testing.assert_allclose(answer, expected, rtol=1e-9, err_msg="the sides' answers differ")
        times.append([ours, theirs])
    low, ratio, high = np.quantile([ours / theirs for ours, theirs in times], [0.25, 0.5, 0.75])
    return [
        *(1000 * np.median(times, axis=0)).tolist(),
        f"{ratio:.2f}",
        f"{low:.2f} to {high:.2f}",
        len(times),
    ]


def _python(checkout: Path, arguments: Sequence[object], turn: int, cold: bool = False) -> tuple[float, Any]:
    """Time a new interpreter in which, as in any process that it starts, distindex is this checkout's."""
    with tempfile.TemporaryDirectory() as kernels:
        environment = os.environ | {"PYTHONPATH": str(checkout), "DISTINDEX_COMPILE_NOTICE": "0"}
        environment |= {"NUMBA_CACHE_DIR": kernels} if cold else {}
        command = [sys.executable, *map(str, arguments)]
        started = time.perf_counter()
        subprocess.run(command, cwd=checkout, env=environment, stdout=subprocess.DEVNULL, check=True)
        return time.perf_counter() - started, 0


_FIRST_ANSWER = """
import numpy as np, distindex
walks = np.random.default_rng(0).standard_normal((5000, 128), np.float32).cumsum(axis=1)
with distindex.build(walks, engine="local") as index:
    assert index.knn(walks[3], 5).ids[0] == 3
"""


def large_rows(
    name: str, files: int, calls: Sequence[Callable[..., Any]], folder: Path
) -> Iterator[list[Any]]:
    """Time a collection of `benchmarks.datasets`, or with several `files`, a quarter of a million in each."""
    source, uri, count = folder / "source", folder / f"{name}-{files}", 0
    for number in range(files):
        if files > 1:
            some, queries = (
                synthetic(name, sized(250_000, 1000), seed=100 + number),
                synthetic(name, 1000, seed=1),
            )
        else:
            some, queries = load(name)
        write_series(source / f"{number:02}.parquet", some, count)
        count += len(some)
    calls[1](build_from, source, uri)
    shutil.rmtree(source)
    for what, asked, alone in (("a lone query", LARGE[name], True), ("a query in a batch", 500, False)):
        sides = [partial(call, large_turn, uri, queries, sized(asked, 2), alone) for call in calls]
        yield [f"{count:,} of {name}: {what}", *compare(sides)]
    shutil.rmtree(uri)


def timed_rows(parts: Sequence[str], checkouts: Sequence[Path], folder: Path) -> Iterator[list[Any]]:
    with ExitStack() as stack:
        calls = [stack.enter_context(process_on(checkout)) for checkout in checkouts]

        def on_both(function: Callable[..., Any], *arguments: Any) -> list[Turn]:
            return [partial(call, function, folder / str(at), *arguments) for at, call in enumerate(calls)]

        for part in parts:
            for row, work in enumerate(SEARCHES.get(part, ())):
                yield [part, f"{work.index}: {work.what}", *compare(on_both(search_turn, part, row))]
        for name in LARGE if "large" in parts else ():
            yield from (["large", *row] for row in large_rows(name, 1, calls, folder))
        if "ten-million" in parts:
            yield from (["large", *row] for row in large_rows("walks", TEN_MILLION_FILES, calls, folder))
        if "build" in parts:
            for name in BUILDS:
                yield ["build", name, *compare(on_both(build_turn, name))]
    if "start-up" in parts:
        # The release builds it, so that both sides can open it.
        uri, query = folder / "small", folder / "query.npy"
        np.save(folder / "small.npy", series("walks", 10_000))
        np.save(query, series("walks", 10_000)[0])
        _python(checkouts[1], ["-m", "distindex", "build", folder / "small.npy", uri], 0)
        commands = {
            "import distindex": ["-c", "import distindex"],
            "distindex --help": ["-m", "distindex", "--help"],
            "distindex knn INDEX query.npy": ["-m", "distindex", "knn", uri, query],
        }
        for name, arguments in commands.items():
            sides = [partial(_python, checkout, arguments) for checkout in checkouts]
            yield ["start-up", name, *compare(sides, warm_up=not TOY)]
    if "first-answer" in parts:
        sides = [partial(_python, checkout, ["-c", _FIRST_ANSWER], cold=not TOY) for checkout in checkouts]
        yield ["first-answer", "with no kernel in the cache", *compare(sides, sized(2, 1), warm_up=False)]


def report_files(checkouts: Sequence[Path], listing: bool) -> None:
    rows = []
    for shards in sized((1, 4), (4,)):
        found = [in_new_process(checkout, files_of_a_query, shards) for checkout in checkouts]
        rows.append([shards, *(f"{len(own)}: {' '.join(own)}" if listing else len(own) for own in found)])
    table("Files in which a warm lone query runs code", ["shards", "this checkout", "the release"], rows)


def released_code() -> Path:
    """Take the release from git's history. It is kept, and with it the kernels that it compiles."""
    folder = HERE / "build" / f"release-{RELEASE}"
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", RELEASE, "distindex"], cwd=HERE)
        folder.mkdir(parents=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; all by default")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT", help="in place of the release")
    parser.add_argument("--list-files", action="store_true", help="name the files that a query runs code in")
    parser.add_argument(
        "--kernel", choices=by_kernel(), help="compile both sides for a CPU with no better one"
    )
    options = parser.parse_args()
    os.environ.update(by_kernel().get(options.kernel, {}))
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    parts = options.parts or PARTS
    # A toy run compares the checkout with itself, because the release's kernels take minutes to compile.
    checkouts = [HERE, (options.against or (HERE if TOY else released_code())).resolve()]
    for checkout in checkouts:
        compileall.compile_dir(checkout / "distindex", quiet=1)  # to bytecode, as installing it does
    rows = []
    with scratch(26 if "ten-million" in parts else 4) as folder:
        for row in timed_rows(parts, checkouts, folder):
            print(row[0], row[1], row[4], sep="; ", file=sys.stderr, flush=True)
            rows.append(row)
    if rows:
        header = ["part", "work", "ms", "the release's", "ratio", "its quartiles", "turns"]
        table("This checkout against the release", header, rows)
    if "files" in parts:
        report_files(checkouts, options.list_files)


if __name__ == "__main__":
    main()
