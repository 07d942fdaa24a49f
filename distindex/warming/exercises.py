"""Calls that between them use every kernel. One is compiled again for each type of array that it meets."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.index.handle import Index
from distindex.index.opening import build
from distindex.patterns import backtest, coarsen, turning_points
from distindex.search.warping.alignment import path
from distindex.sources import rank
from distindex.sources.agreement.kernels import finish_distances

_SIGNAL_TYPES = ("f4", "f8", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8")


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
    for k in (1, 3, 30):  # lone queries take other paths as more of the shards is open
        radius = float(index.knn(queries[0], k, **options).distances[-1])
    index.knn(queries, 5, **options)
    index.within(queries, radius, **options)
    return radius


def _summarise(index: Index, query: np.ndarray, radius: float) -> None:
    index.knn(query, 5, max_leaves=1)
    index.count(query, radius, exact=True)
    for method in ("tree", "codes", "exact"):
        index.histogram(query, method=method)
    index.verify()


def _series() -> None:
    walks = _walks(3000, 64)
    for normalize in (True, False):
        with _indexed(walks, normalize=normalize, shard_size=1500, leaf_size=128) as index:
            _summarise(index, walks[0], _search(index, walks[:40]))
    named = pa.table({"id": [f"s{number}" for number in range(len(walks))], "values": list(walks)})
    with _indexed(named, shard_size=250) as index:
        for k in (1, 1, 1500, 1500):
            index.similar("s0", k)
        _search(index, walks[:2], where="id != 's1'")


def _warping() -> None:
    walks = _walks(600, 64)
    for stored in (False, True):
        with _indexed(walks, warp=stored, shard_size=300) as index:
            _search(index, walks[:2], warp=3)
    path(walks[0], walks[1], 3)


def _signals(kind: str) -> None:
    """Kernels read signals as they are stored, so each type has its own."""
    signals = (_walks(4, 600) % 100).astype(kind)
    with _indexed(signals, window="any") as index:
        for warp in (None, 3):
            _search(index, signals[:2, :41], warp=warp)


def _windows() -> None:
    signals = _walks(4, 600)
    for normalize in (True, False):
        with _indexed(signals, normalize=normalize, window=32, shard_size=1500) as index:
            _summarise(index, signals[0, :32], _search(index, signals[:, :32]))
            _search(index, signals[:2, :32], warp=3)


def _mining() -> None:
    signals = _walks(2, 200)
    signals[0, :40] = 0  # flat windows take a path of their own
    with _indexed(signals, window="any") as index:
        index.self_join(length=16)
        index.motifs(2, length=16)
        index.discords(2, length=16)


def _sources() -> None:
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
    prices = pa.table({"time": np.arange(3000), "close": 100 * np.exp(_walks(1, 3000)[0] / 2000)})
    backtest(prices, min_move=0.01, engine="local", progress=False)
    coarsen(turning_points(prices, min_move=0.01, engine="local", progress=False), min_move=1.0)


#: They are begun in this order, in which neighbours share few kernels and so seldom wait for each other.
EXERCISES: tuple[Callable[[], None], ...] = (
    _series,
    _mining,
    _patterns,
    _sources,
    *(partial(_signals, kind) for kind in _SIGNAL_TYPES),
    _warping,
    _windows,
)
