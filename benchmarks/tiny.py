"""What a lone query costs when there is next to nothing to search: ``python -m benchmarks.tiny``.

With ``--against CHECKOUT``, such as a release's, the two take turns.
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pyarrow as pa

import distindex
from benchmarks import datasets
from benchmarks.checkouts import HERE, in_new_process
from benchmarks.report import seconds, table
from benchmarks.workspace import check, scratch

SERIES = 64
TURNS = 3
WAYS: dict[str, Callable[[Any], Any]] = {
    "ids": lambda found: found.ids,
    "to_numpy()": lambda found: found.to_numpy(),
    "to_arrow()": lambda found: found.to_arrow(),
}


def microseconds() -> dict[tuple[str, str], float]:
    """The median query's, for each kind of id and each way to fetch them that this version has."""
    series, queries = datasets.load("walks", count=SERIES, queries=500)
    names = [f"sensor-{number:02d}" for number in range(SERIES)]
    values = pa.FixedSizeListArray.from_arrays(series.ravel(), series.shape[1])
    sources = {"numbers": series, "text": pa.table({"id": names, "values": values})}
    times = {}
    for kind, source in sources.items():
        with scratch(0.1) as folder, distindex.build(source, folder / "index", engine="local") as index:
            for query in queries[:20]:
                found = index.knn(query)
                if kind == "numbers":
                    check(found, series, query[None], 10)

            def ask(query: np.ndarray, fetch: Callable[[Any], Any], index: Any = index) -> None:
                fetch(index.knn(query))

            for way, fetch in WAYS.items():
                if hasattr(found, way.removesuffix("()")):
                    times[kind, way] = 1e6 * median(seconds(partial(ask, one, fetch)) for one in queries)
    return times


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--against", type=Path, metavar="CHECKOUT")
    checkouts = [HERE, *filter(None, [parser.parse_args().against])]
    turns = [[in_new_process(checkout, microseconds) for checkout in checkouts] for _ in range(TURNS)]
    ours, *others = (
        {case: median(run[case] for run in runs) for case in runs[0]} for runs in zip(*turns, strict=True)
    )
    rows: list[list[Any]] = [[*case, took] for case, took in ours.items()]
    header = ["ids", "fetched by", "µs"]
    for other in others:
        header += ["the other checkout", "share"]
        for row, (case, took) in zip(rows, ours.items(), strict=True):
            row += [other[case], took / other[case]] if case in other else ["", ""]
    table(f"A lone query among {SERIES} series", header, rows)
