"""Timing, and tables in Markdown."""

import time
from collections.abc import Callable, Sequence
from statistics import median
from typing import Any

from benchmarks.sizes import sized


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    """The median wall time of `work`."""
    times = []
    for _ in range(sized(repeats, 1)):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return median(times)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def row(cells: Sequence[Any]) -> None:
    print("| " + " | ".join(map(_cell, cells)) + " |", flush=True)


def table(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    print(f"\n### {title}\n")
    for cells in (header, ["---"] * len(header), *rows):
        row(cells)
