"""Filters of many terms, against Arrow's own filter of the same rows: ``python -m benchmarks.filters``."""

import operator
from functools import partial, reduce
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

import distindex
from benchmarks.report import seconds, table
from benchmarks.sizes import sized
from benchmarks.workspace import scratch

SERIES = sized(100_000, 2000)
#: Arrow takes quadratic time, and crashes at about 9,000.
MOST_FOR_ARROW = 2_000


def forms(ids: range) -> dict[str, Any]:
    return {
        "text": " or ".join(f"id = {one}" for one in ids),
        "list": [[("id", "=", one)] for one in ids],
        "expression": reduce(operator.or_, (pc.field("id") == one for one in ids)),
    }


def ask(index: distindex.Index, query: np.ndarray, where: Any, expected: int, outcomes: list[str]) -> None:
    try:
        assert index.count(query, 1e6, where=where).lower == expected
        outcomes.append("answered")
    except distindex.LimitError:
        outcomes.append("refused")


def run(folder: Path) -> None:
    series = np.random.default_rng(0).standard_normal((SERIES, 16))
    rows = pa.table({"id": np.arange(SERIES)})
    lines = []
    with distindex.build(series, folder / "index", engine="local") as index:
        index.count(series[0], 1e6, where=pc.field("id") + 0 > 5)
        for terms in sized((500, 2_000, 10_000, 50_000), (500,)):
            for first, name in enumerate(("text", "list", "expression")):
                # Each form gets other ids, so that none finds its rows remembered.
                both = forms(range(first, first + 4 * terms, 4))
                outcomes: list[str] = []
                ours = seconds(partial(ask, index, series[0], both[name], terms, outcomes))
                ratio = ""
                if terms <= MOST_FOR_ARROW:
                    ratio = f"{seconds(partial(rows.filter, both['expression'])) / ours:.1f}x"
                lines.append([f"{terms:,}", name, outcomes[0], f"{ours:.3f}", ratio])
    table(
        f"An or of ids, on {SERIES:,} series",
        ["terms", "form", "outcome", "seconds", "faster than Arrow"],
        lines,
    )


if __name__ == "__main__":
    with scratch(1) as folder:
        run(folder)
