"""Calls that between them use every kernel. One is compiled again for each type of array that it meets."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.index.handle import Index
from distindex.index.opening import build
from distindex.patterns import backtest
from distindex.sources import rank

_KINDS = (np.float32, np.float64, np.int16)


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
    """Ask for the nearest and for a range, whose radius is given back."""
    index.knn(queries, 5, **options)
    for _ in range(2):  # a lone query takes another path once the shards are open
        radius = float(index.knn(queries[0], 20, **options).distances[-1])
    index.within(queries, radius, **options)
    return radius


def _summarise(index: Index, query: np.ndarray, radius: float) -> None:
    index.knn(query, 5, max_leaves=1)
    index.count(query, radius, exact=True)
    for method in ("tree", "codes", "exact"):
        index.histogram(query, method=method)
    index.verify()


def series() -> None:
    walks = _walks(3000, 64)
    for normalize in (True, False):
        with _indexed(walks, normalize=normalize, shard_size=1500, leaf_size=128) as index:
            _summarise(index, walks[0], _search(index, walks[:40]))
    named = pa.table({"id": [f"s{number}" for number in range(len(walks))], "values": list(walks)})
    with _indexed(named, shard_size=250) as index:
        for _ in range(3):
            index.similar("s0", len(walks) // 2)


def windows() -> None:
    for kind in _KINDS:
        signals = _walks(4, 600).astype(kind)
        for normalize in (True, False):
            with _indexed(signals, normalize=normalize, window="any") as index:
                _search(index, signals[:, :41])
            with _indexed(signals, normalize=normalize, window=32, shard_size=1500) as index:
                _summarise(index, signals[0, :32], _search(index, signals[:, :32]))


def warping() -> None:
    for kind in _KINDS:
        walks = _walks(600, 64).astype(kind)
        with _indexed(walks[:4], window="any") as index:
            _search(index, walks[:2, :32], warp=3)
        for stored in (False, True):
            with _indexed(walks, warp=stored) as index:
                _search(index, walks[:2], warp=3)


def mining() -> None:
    signals = _walks(2, 200)
    signals[0, :40] = 0
    with _indexed(signals, window="any") as index:
        index.self_join(length=16)


def sources() -> None:
    source, key = np.indices((6, 50)).reshape(2, -1)
    values = key + np.random.default_rng(0).standard_normal(len(key))
    rank(pa.table({"source": source, "key": key, "value": values}), engine="local").consensus()
    for kinds in (3, len(key)):  # few labels and many have a kernel each
        labels = np.where(source > 1, key, np.arange(len(key))) % kinds
        rank(pa.table({"source": source, "key": key, "value": labels}), labels=True, engine="local")


def patterns() -> None:
    prices = pa.table({"time": np.arange(3000), "close": 100 * np.exp(_walks(1, 3000)[0] / 2000)})
    backtest(prices, min_move=0.01, engine="local")


#: They are begun in this order, in which neighbours share few kernels and so seldom wait for each other.
EXERCISES: tuple[Callable[[], None], ...] = (series, patterns, sources, warping, mining, windows)
