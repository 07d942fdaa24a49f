"""A process for each int8 kernel that this CPU can run, which searches as a CPU with no better one would."""

import multiprocessing
import os
import platform
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest.mock import patch

import numpy as np

import distindex
from benchmarks.timing import Timing, time_index
from benchmarks.workspace import compile_kernels
from cluster.cpu_levels import by_kernel

#: The lone queries of each process that are held against its batch.
_CHECKED_ALONE = 200


def cpu_name() -> str:
    from llvmlite.binding import get_host_cpu_name

    lines = Path("/proc/cpuinfo").read_text().splitlines()
    model = next((line.partition(": ")[2] for line in lines if line.startswith("model name")), None)
    return f"{model or platform.machine()} ({get_host_cpu_name()})"


def _kernel() -> str:
    from numba.core.registry import cpu_target

    from distindex.search.codes.products import best_instruction_set

    return best_instruction_set(cpu_target.target_context)


def timed(folder: Path, queries: np.ndarray, k: int, expected: list[int]) -> Timing:
    """Open and warm an index, check that it gives these ids, and time it."""
    with distindex.open(folder, engine="local") as index:
        alone = [hit for query in queries[:_CHECKED_ALONE] for hit in index.knn(query, k).ids]
        if index.knn(queries, k).ids != expected or alone != expected[: len(alone)]:
            raise RuntimeError(f"the {_kernel()} kernel answered wrongly")
        return time_index(index, queries, k)


@contextmanager
def processes(folder: Path, lesser: tuple[str, ...]) -> Iterator[dict[str, Executor]]:
    """By kernel: the CPU's best, then those of `lesser` that it can run. All have compiled."""
    levels = by_kernel()
    settings = {_kernel(): {}} | {
        name: levels[name] for name in lesser if name in levels and name != _kernel()
    }
    with ExitStack() as stack:
        started = {}
        for name, variables in settings.items():
            process = stack.enter_context(ProcessPoolExecutor(1, multiprocessing.get_context("spawn")))
            with patch.dict(os.environ, variables):  # which Numba reads as it is imported
                if process.submit(_kernel).result() != name:
                    raise SystemExit(f"could not compile for {name} alone")
            started[name] = process
        for compiling in [
            process.submit(compile_kernels, folder / name) for name, process in started.items()
        ]:
            compiling.result()
        yield started
