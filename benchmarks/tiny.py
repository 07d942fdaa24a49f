"""What a lone query costs when there is next to nothing to search: ``python -m benchmarks.tiny``.

With ``--against CHECKOUT``, such as a release's, the two take turns.
"""

import argparse
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from itertools import product
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pyarrow as pa

import distindex
from benchmarks import datasets
from benchmarks.checkouts import HERE, process_on
from benchmarks.report import seconds, table
from benchmarks.sizes import sized
from benchmarks.workspace import check, scratch

SERIES = 64
#: Short turns, because a machine's speed changes from one second to the next.
TURNS = sized(30, 2)
QUERIES_A_TURN = sized(100, 5)
WAYS: dict[str, Callable[[Any], Any]] = {
    "ids": lambda found: found.ids,
    "to_numpy()": lambda found: found.to_numpy(),
    "to_arrow()": lambda found: found.to_arrow(),
}

#: In each side's process, by the kind of their ids.
_indexes: dict[str, distindex.Index] = {}


def build(folder: Path, series: np.ndarray, queries: np.ndarray) -> None:
    names = [f"sensor-{number:02d}" for number in range(len(series))]
    values = pa.FixedSizeListArray.from_arrays(series.ravel(), series.shape[1])
    _indexes["numbers"] = distindex.build(series, folder / "numbers", engine="local")
    _indexes["text"] = distindex.build(
        pa.table({"id": names, "values": values}), folder / "text", engine="local"
    )
    for query in queries[:QUERIES_A_TURN]:
        check(found := _indexes["numbers"].knn(query), series, query[None], 10)
        if _indexes["text"].knn(query).ids != [names[number] for number in found.ids]:
            raise SystemExit("a query was answered with the wrong names")


def microseconds(kind: str, way: str, queries: np.ndarray) -> float:
    """For the median query. A version that lacks the way is timed with ``ids``."""
    index = _indexes[kind]
    fetch = WAYS[way if hasattr(distindex.Neighbors, way.removesuffix("()")) else "ids"]

    def ask(query: np.ndarray) -> None:
        fetch(index.knn(query))

    return 1e6 * median(seconds(partial(ask, query)) for query in queries)


def measure(checkouts: list[Path], folder: Path) -> list[list[Any]]:
    series, queries = datasets.load("walks", count=SERIES, queries=TURNS * QUERIES_A_TURN)
    rows = []
    with ExitStack() as stack:
        sides = [stack.enter_context(process_on(checkout)) for checkout in checkouts]
        for number, call in enumerate(sides):
            call(build, folder / str(number), series, queries)
        for kind, way in product(("numbers", "text"), WAYS):
            turns = [
                [call(microseconds, kind, way, some) for call in sides] for some in np.split(queries, TURNS)
            ]
            shares = [median(ours / other for ours, other in turns)] if len(sides) > 1 else []
            rows.append([kind, way, *map(median, zip(*turns, strict=True)), *shares])
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--against", type=Path, metavar="CHECKOUT")
    against = parser.parse_args().against
    with scratch(0.1) as room:
        found = measure([HERE, against] if against else [HERE], room)
    header = ["ids", "fetched by", "µs", *(["the other checkout", "share"] if against else [])]
    table(f"A lone query among {SERIES} series", header, found)
