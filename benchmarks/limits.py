"""How near a search of white noise comes to the machine's limits: ``python -m benchmarks.limits``."""

import numba
import numpy as np

import distindex
from benchmarks import datasets
from benchmarks.report import seconds, table
from benchmarks.sizes import sized
from benchmarks.timing import time_index
from benchmarks.workspace import compile_kernels, scratch
from distindex.engine.local import cores, run_parallel
from distindex.search.codes.products import BLOCK, dots
from distindex.search.simd import store

COUNT, LENGTH, ROUNDS = datasets.COUNT, 256, sized(500_000, 100)


@numba.njit(nogil=True)
def _multiply(tile: np.ndarray, queries: np.ndarray, out: np.ndarray) -> None:
    """Nothing but the int8 products, on a tile that stays in the first-level cache."""
    for i in range(ROUNDS):
        at = i % 16 * LENGTH
        starts = (at, at + LENGTH, at + 2 * LENGTH, at + 3 * LENGTH)
        a, b, c, d = dots(tile, 0, None, LENGTH, queries, starts, (0, 0, 0, 0))
        store(out, i % 16 * 64, a + b + c + d)


if __name__ == "__main__":
    with scratch(2) as room:
        compile_kernels(room)
        series, queries = datasets.load("noise")
        with distindex.build(series, room / "index", engine="local") as index:
            index.knn(queries)
            alone, batched = time_index(index, queries, 10)
        code_bytes = sum(path.stat().st_size for path in (room / "index").rglob("codes-*"))
    spare = np.zeros(64 * LENGTH + 64, np.uint8)
    given = spare[-spare.ctypes.data % 64 :], np.ones((16 + BLOCK) * LENGTH, np.int8)
    jobs = [lambda: _multiply(*given, np.empty(1024, np.float32))] * cores()
    products = (
        cores() * ROUNDS * BLOCK * 64 * LENGTH / min(seconds(lambda: run_parallel(jobs)) for _ in range(20))
    )
    parts = np.array_split(series.view(np.int64), cores())
    streamed = series.nbytes / min(
        seconds(lambda: run_parallel([part.max for part in parts])) for _ in range(20)
    )
    rows = [
        ["a batch, G int8 products a second", COUNT * LENGTH / batched / 1e6, products / 1e9],
        ["one query, GB of codes a second", code_bytes / alone / 1e6, streamed / 1e9],
    ]
    table(
        "White noise",
        ["", "search", "the machine", "share"],
        [[*row, f"{row[1] / row[2]:.0%}"] for row in rows],
    )
