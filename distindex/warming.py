"""Compile kernels ahead of time, by running every product on a little synthetic data.

A kernel is compiled once for each combination of argument types, so the workloads here must call it with the
types that real work does. A new kernel needs a call in one of `WORKLOADS`.
"""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.engine import Call, get_engine
from distindex.engine.local import cores
from distindex.errors import EngineError
from distindex.index.handle import Index
from distindex.index.opening import build
from distindex.jit import processes, writable_folder
from distindex.search.shortlist import compile_scan

_ALL_NODES = 1 << 30
_SIGNAL_TYPES = ("f4", "f8", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8")


def warm_up(*, engine: str = "auto") -> None:
    """Compile all kernels now, on all cores, so that no later call waits for the compiler.

    They are kept on disk, for every process of this installation. None is compiled twice.

    Parameters
    ----------
    engine : {"auto", "local", "ray"}
        On Ray, every node that has CPUs compiles its own, and then this machine does.

    Examples
    --------
    >>> warm_up()  # doctest: +SKIP
    """
    executor = get_engine(engine)
    if executor.name == "ray":
        with closing(executor.pool(NodeWarmer)) as pool:
            group = pool.group(_ALL_NODES)
            group.run([Call(worker, "warm_up", ()) for worker in range(len(group.nodes))])
    NodeWarmer(cores()).warm_up()


class NodeWarmer:
    """Runs all workloads on the cores of one machine. On Ray there is one on each node."""

    def __init__(self, core_count: int):
        self._cores = core_count

    def warm_up(self) -> None:
        # Other processes can hand their work over only through the cache.
        if self._cores > 1 and processes.can_start() and writable_folder() is not None:
            _in_processes(min(self._cores, len(WORKLOADS)))
            return
        for workload in WORKLOADS:
            workload()


def _in_processes(count: int) -> None:
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        started = []
        for _ in range(count):
            errors = stack.enter_context(tempfile.TemporaryFile())
            process = processes.start(f"{__name__}:run_workloads", [folder], errors)
            stack.callback(processes.stop, process)
            started.append((process, errors))
        for process, errors in started:
            if status := process.wait():
                errors.seek(0)
                lines = errors.read().decode(errors="replace").strip().splitlines()
                cause = lines[-1] if status > 0 and lines else "perhaps it ran out of memory"
                raise EngineError(f"a process that was compiling kernels ended with status {status}: {cause}")


def run_workloads(folder: str) -> None:
    """Run each workload that no other process has taken. Creating its file in `folder` takes it."""
    for number, workload in enumerate(WORKLOADS):
        try:
            Path(folder, str(number)).touch(exist_ok=False)
        except FileExistsError:
            continue
        workload()


def first_query(kind: str, windowed: bool, trees: bool, normalize: Any, warp: bool) -> None:
    """Run the smallest build and query that call the same kernels, with the same types, as a real one.

    A first build runs this in a background process, which interprets most kernels. So the data must stay
    tiny, and this module imports what only `WORKLOADS` need when they run.
    """
    if not trees:  # long signals need this last, and so it is compiled while the parent does the rest
        compile_scan(kind)
    length = 32
    shape = (1, 3 * length) if windowed else (length, length)
    series = (10 * np.random.default_rng(0).random(shape)).astype(kind)
    window = (length if trees else "any") if windowed else None
    with _indexed(series, window=window, normalize=normalize, warp=warp) as index:
        index.knn(series[0, :length], 2)
        if warp:
            index.knn(series[0, :length], 2, warp=2)
        index.knn(series[0, :length], 2)  # once its shards are open, a single query takes another kernel


def _walks(count: int, length: int) -> np.ndarray:
    return 10 * np.random.default_rng(0).standard_normal((count, length)).cumsum(axis=1)


@contextmanager
def _indexed(data: Any, **options: Any) -> Iterator[Index]:
    with (
        tempfile.TemporaryDirectory() as folder,
        build(data, folder, engine="local", progress=False, **options) as index,
    ):
        yield index


def _search(index: Index, queries: np.ndarray, **options: Any) -> float:
    """Run kNN and range queries, and return the range's radius."""
    for k in (1, 3, 30):  # a single query takes other paths as more of the shards is cached
        radius = float(index.knn(queries[0], k, **options).distances[-1])
    index.knn(queries, 5, **options)
    index.within(queries, radius, **options)
    return radius


def _count(index: Index, query: np.ndarray, radius: float, **options: Any) -> None:
    index.count(query, radius, exact=True, **options)
    for method in ("tree", "codes", "exact"):
        index.histogram(query, method=method, **options)


def _use_trees(index: Index, queries: np.ndarray) -> None:
    """Run all that reads a DSTree: searches, exact and approximate, counts and verification."""
    _count(index, queries[0], _search(index, queries))
    index.knn(queries[0], 5, max_leaves=1)
    index.verify()


def _series() -> None:
    walks = _walks(3000, 64)
    for normalize in (True, False):
        with _indexed(walks, normalize=normalize, shard_size=1500, leaf_size=128) as index:
            _use_trees(index, walks[:40])
    with _indexed(walks) as index:
        for query in walks[:12]:  # enough for nibbles
            index.knn(query)
    named = pa.table({"id": [f"s{number}" for number in range(len(walks))], "values": list(walks)})
    with _indexed(named, shard_size=250) as index:
        for k in (1, 1, 1500, 1500):
            index.similar("s0", k)
        _search(index, walks[:2], where="id != 's1'")


def _warping() -> None:
    from distindex.search.dtw.distance import path

    walks = _walks(600, 64)
    for stored in (False, True):
        with _indexed(walks, warp=stored, shard_size=300) as index:
            _count(index, walks[0], _search(index, walks[:2], warp=3), warp=3)
            index.discords(2, where="id < 20", warp=3)
    path(walks[0], walks[1], 3)


def _signals(kind: str) -> None:
    """Kernels read signals in their stored type, so each type is compiled separately."""
    signals = (_walks(4, 600) % 100).astype(kind)
    with _indexed(signals, window="any") as index:
        for warp in (None, 3):
            _search(index, signals[:2, :41], warp=warp)
    waves = 50 + 40 * np.sin(np.arange(1 << 16) / 20 + _walks(2, 1 << 16) / 200)
    long = waves.astype(kind)  # long and smooth enough to be bounded from its summaries
    with _indexed(long, window="any") as index:
        for scale in (None, (0.1, 10)):
            _search(index, long[:, :100], scale=scale)


def _windows() -> None:
    signals = _walks(4, 600)
    for normalize in (True, False):
        with _indexed(signals, normalize=normalize, window=32, shard_size=1500) as index:
            _use_trees(index, signals[:, :32])
            _count(index, signals[0, :32], _search(index, signals[:2, :32], warp=3), warp=3)


def _alike() -> None:
    walks = _walks(600, 64)
    holed = np.where(np.arange(64) % 9, walks[:2], np.nan)
    with _indexed(walks, shard_size=300) as index:
        _search(index, walks[:2], normalize=False, shift=1e3)
        _search(index, holed, missing="ignore")
        index.knn(walks[0], warp=3, shift=1e3)
    with _indexed(walks[:4], window=16) as index:
        index.knn(walks[0, :16], shift=1e3)


def _correlations() -> None:
    for times in (np.arange(40), np.arange(40) / 2):
        readings = pa.table(
            {"id": np.repeat([0, 1], 40), "time": np.tile(times, 2), "value": _walks(1, 80)[0]}
        )
        with _indexed(readings, id="id", time="time", values="value", window="any") as index:
            index.correlated(0, lag=1)
            index.chains(0, length=8)


def _mining() -> None:
    signals = _walks(2, 200)
    signals[0, :40] = 0  # flat windows take a path of their own
    with _indexed(signals, window="any") as index:
        index.self_join(length=16)
        index.motifs(2, length=16)
        index.discords(2, length=16)
        index.self_join(length=16, where="start < 10", warp=2)
        index.self_join(length=16, where="start < 10", against="own", warp=2)
        index.discords(2, length=16, against="own past", nth=2)
    with _indexed(_walks(1, 40_000), window="any") as index:  # enough for the diagonals
        for length in (16, 64):  # in float64, and in float32
            index.self_join(length=length, where="start < 200")


def _sources() -> None:
    from distindex.sources import rank
    from distindex.sources.agreement import finish_distances

    # Keys that all sources claim are summed in one way, and those that few claim in another.
    source, key = np.indices((60, 20)).reshape(2, -1)
    source = np.append(source, np.arange(60))
    key = np.append(key, 20 + np.arange(60) // 2)
    values = key + np.random.default_rng(0).standard_normal(len(key))
    claims = pa.table({"source": source, "key": key, "value": values})
    rank(claims, engine="local").consensus()
    rank(claims, agreement="overlap", tolerance=1.0, engine="local")
    for kinds in (3, len(key)):  # few labels and many have a kernel each
        labels = np.where(source > 9, key, np.arange(len(key))) % kinds
        rank(pa.table({"source": source, "key": key, "value": labels}), labels=True, engine="local")
    # Gaps in the claims, and more sources than fill a tile, give arrays of other layouts.
    sums = np.zeros((2, 2))
    for others in (sums, sums.T):
        finish_distances(sums, sums, others, sums, sums, False)


def _patterns() -> None:
    from distindex.patterns import backtest, coarsen, turning_points

    prices = pa.table({"time": np.arange(3000), "close": 100 * np.exp(_walks(1, 3000)[0] / 2000)})
    backtest(prices, min_move=0.01, engine="local", progress=False)
    coarsen(turning_points(prices, min_move=0.01, engine="local", progress=False), min_move=1.0)


#: In starting order. Neighbours share few kernels, so their processes seldom wait for each other.
WORKLOADS: tuple[Callable[[], None], ...] = (
    _series,
    _mining,
    _patterns,
    _sources,
    *(partial(_signals, kind) for kind in _SIGNAL_TYPES),
    _warping,
    _alike,
    _correlations,
    _windows,
)
