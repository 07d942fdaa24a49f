"""Compile the kernels into Numba's cache, for each level of CPU that this machine can run.

python -m cluster.warm_up
"""

import os
import subprocess
import sys
import tempfile
import time
from typing import Any

import numpy as np
import pyarrow as pa

import distindex
from cluster.cpu_levels import runnable
from distindex.engine.connect import connected


def _search(series: np.ndarray, engine: str, **options: Any) -> None:
    with (
        tempfile.TemporaryDirectory() as folder,
        distindex.build(series, folder, shard_size=1500, leaf_size=128, engine=engine, **options) as index,
    ):
        queries = series[:40, : index.length]
        radius = float(index.knn(queries[0], 20).distances[-1])
        index.knn(queries, 5)
        for query in queries[:3]:  # a lone query takes another path once the shards are open
            index.knn(query, 5)
        index.knn(queries[0], 5, max_leaves=1)
        index.knn(queries[:2], 5, warp=3)
        index.within(queries, radius)
        index.count(queries[0], radius, exact=True)
        for method in ("tree", "codes", "exact"):
            index.histogram(queries[0], method=method)
        if "window" in options:
            index.knn(series[0, : index.length + 9], 5)
        index.verify()


def _search_named(series: np.ndarray, engine: str) -> None:
    """Ids of text, in many shards, with stored codes for warping."""
    table = pa.table({"id": [f"s{number}" for number in range(len(series))], "values": list(series)})
    with (
        tempfile.TemporaryDirectory() as folder,
        distindex.build(table, folder, shard_size=250, warp=True, engine=engine) as index,
    ):
        for warp in (None, None, None, 3):
            index.similar("s0", len(series) // 2, warp=warp)


def exercise(engine: str) -> None:
    """Call everything that compiles. A kernel is compiled again for each type of array that it meets."""
    random = np.random.default_rng(0)
    walks = 10 * random.standard_normal((3000, 64)).cumsum(axis=1)
    for kind in (np.float32, np.float64, np.int16):
        for normalize in (True, False):
            _search(walks.astype(kind), engine, normalize=normalize)
            _search(walks[:80].astype(kind), engine, normalize=normalize, window=32)
    _search_named(walks, engine)
    source, key = np.indices((6, 50)).reshape(2, -1)
    claims = pa.table({"source": source, "key": key, "value": key + random.standard_normal(len(key))})
    distindex.sources.rank(claims, engine=engine).consensus()
    prices = pa.table({"time": np.arange(3000), "close": 100 * np.exp(walks[:, 0].cumsum() / 2000)})
    distindex.patterns.backtest(prices, min_move=0.01, engine=engine)


def main() -> None:
    if sys.argv[1:] == ["--this-level"]:
        exercise("local")
        with connected("local"):  # Ray hands over read-only arrays, which are another type to Numba
            exercise("ray")
        return
    for level in runnable() or [{}]:
        started = time.monotonic()
        command = [sys.executable, "-m", "cluster.warm_up", "--this-level"]
        subprocess.run(command, env=os.environ | level, check=True)
        print(f"compiled for {level.get('NUMBA_CPU_NAME', 'this CPU')} in {time.monotonic() - started:.0f} s")


if __name__ == "__main__":
    main()
