"""Timing builds and searches in one way for the index and for its peers. Every search delivers its ids."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

import distindex
from benchmarks.report import seconds
from benchmarks.sizes import sized

T = TypeVar("T")

#: Lone queries get this many seconds, and their mean is over those that were finished.
PATIENCE = sized(3.0, 0.01)
#: The threads of a peer, or of BLAS, spin for about this many seconds after their last call.
SPINNING = sized(0.3, 0)


class Timing(NamedTuple):
    """Milliseconds for a query."""

    alone: float
    batched: float

    def __str__(self) -> str:
        return f"{self.alone:.3g} / {self.batched:.3g}"


def best_build(build: Callable[[], T], clear: Callable[[], None] = lambda: None) -> tuple[float, T]:
    """The seconds of the faster of two builds, and an index. The first touch of much memory can be slow."""
    times = []
    for _ in range(sized(2, 1)):
        built = None
        clear()
        time.sleep(SPINNING)
        start = time.perf_counter()
        built = build()
        times.append(time.perf_counter() - start)
    return min(times), built


def one_at_a_time(search: Callable[[np.ndarray], Any], queries: np.ndarray) -> float:
    """Mean milliseconds for a query."""
    search(queries[-1:])
    start, done = time.perf_counter(), 0
    while done < len(queries) and time.perf_counter() - start < PATIENCE:
        search(queries[done : done + 1])
        done += 1
    return (time.perf_counter() - start) / done * 1000


def time_peer(name: str, search: Callable[[np.ndarray], Any], queries: np.ndarray) -> Timing:
    time.sleep(SPINNING)
    alone = one_at_a_time(search, queries)
    # Only Flat changes its method, to BLAS, at a large batch. The others take one query after another.
    batch = queries if name == "Flat" else queries[: max(16, int(PATIENCE * 1000 / alone))]
    return Timing(alone, seconds(lambda: search(batch)) / len(batch) * 1000)


def time_index(index: distindex.Index, queries: np.ndarray, k: int) -> Timing:
    time.sleep(SPINNING)
    alone = one_at_a_time(lambda query: index.knn(query, k).ids, queries)
    return Timing(alone, seconds(lambda: index.knn(queries, k).to_arrow()) / len(queries) * 1000)
