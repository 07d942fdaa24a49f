"""A service's memory over many queries with changing filters: ``python -m benchmarks.service [queries]``."""

import sys

import psutil

import distindex
from benchmarks import datasets
from benchmarks.report import table
from benchmarks.sizes import sized
from benchmarks.workspace import scratch

SERIES = sized(100_000, 2000)
LENGTH = 64
READINGS = 4


def private_megabytes() -> float:
    """What the process holds, without the mapped files that the system can take back."""
    memory = psutil.Process().memory_info()
    return (memory.rss - memory.shared) / 1e6


def main(queries: int) -> None:
    series = datasets.synthetic("walks", SERIES, length=LENGTH)
    with scratch(1) as folder:
        distindex.build(series, folder / "index", shard_size=SERIES // 4, engine="local")
        with distindex.open(folder / "index", engine="local") as index:
            rows = []
            for number in range(1, queries + 1):
                index.knn(series[number % SERIES], where=[("id", ">=", number)]).to_arrow()
                if number == 100 or number % (queries // READINGS) == 0:
                    rows.append([number, private_megabytes()])
    table("Every query with a filter of its own", ["queries", "private MB"], rows)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else sized(20_000, 100))
