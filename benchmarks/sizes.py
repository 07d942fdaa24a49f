"""The switch between real and toy sizes. With ``BENCHMARK_SIZE=toy`` a benchmark only shows that it runs."""

import os
from typing import TypeVar

T = TypeVar("T")

SIZE = os.environ.get("BENCHMARK_SIZE", "full")
if SIZE not in ("full", "toy"):
    raise SystemExit(f"BENCHMARK_SIZE must be full or toy, not {SIZE!r}")
TOY = SIZE == "toy"


def sized(full: T, toy: T) -> T:
    return toy if TOY else full
