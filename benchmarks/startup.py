"""The first answer with no kernel in the cache: a new process imports, builds a small index and searches it.

python -m benchmarks.startup [--release PATH] [CASE ...]
"""

import argparse
import compileall
import contextlib
import io
import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from unittest.mock import patch

import numpy as np

import distindex
from benchmarks.checkouts import HERE, in_new_process
from benchmarks.report import table
from benchmarks.sizes import sized


def _walks(count: int, length: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((count, length), np.float32).cumsum(axis=1)


def _check(found: "distindex.Neighbors") -> None:
    if found.ids[0] != 3:
        raise SystemExit(f"series 3 is not its own nearest: {found.ids}")


def built(folder: str) -> None:
    distindex.build(_walks(5000, 128), folder, engine="local").close()


def series(folder: str, engine: str = "local") -> None:
    walks = _walks(5000, 128)
    with distindex.build(walks, folder, engine=engine) as index:
        _check(index.knn(walks[3], 5))


def windows(folder: str) -> None:
    signals = _walks(5, 5000)
    with distindex.build(signals, folder, window=128, engine="local") as index:
        _check(index.knn(signals[3, :128], 5))


def warping(folder: str) -> None:
    walks = _walks(5000, 128)
    with distindex.build(walks, folder, warp=True, engine="local") as index:
        _check(index.knn(walks[3], 5, warp=6))


def opening(folder: str) -> None:
    with distindex.open(folder, engine="local") as index:
        _check(index.knn(_walks(5000, 128)[3], 5))


def ray(folder: str) -> None:
    # Ray's workers look for distindex in the driver's folder and on PYTHONPATH, and must find the same one.
    checkout = Path(distindex.__file__).parent.parent
    os.chdir(checkout)
    os.environ["PYTHONPATH"] = str(checkout)
    series(folder, "ray")


def demo(folder: str) -> None:
    from distindex.cli.app import app

    with contextlib.redirect_stdout(io.StringIO()):
        app(["demo", *sized([], ["--series", "2000"])], standalone_mode=False)


def everything(folder: str) -> None:
    distindex.warm_up()


CASES = {case.__name__: case for case in (series, windows, opening, ray, demo, warping, everything)}


def measure(checkout: Path, case: Callable[[str], None]) -> tuple[float, float]:
    """The seconds from the start of the process to its end, on the clock and of all its processes' CPU."""
    compileall.compile_dir(checkout / "distindex", quiet=1)  # to bytecode, as installing it does
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as kernels:
        if case is opening:
            in_new_process(checkout, built, folder)
        with patch.dict(os.environ, sized({"NUMBA_CACHE_DIR": kernels}, {})):  # a toy run compiles nothing
            before = os.times()
            started = time.perf_counter()
            in_new_process(checkout, case, folder)
            elapsed = time.perf_counter() - started
            after = os.times()
    return (
        elapsed,
        after.children_user + after.children_system - before.children_user - before.children_system,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}; all by default")
    parser.add_argument("--release", type=Path, help="a checkout of the release, to compare with")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"no such case: {', '.join(sorted(unknown))}")
    rows = []
    for name in options.cases or sized(list(CASES), [name for name in CASES if name != "everything"]):
        elapsed, busy = measure(HERE, CASES[name])
        compared: list[float | str] = ["", ""]
        if options.release:
            released, _ = measure(options.release, CASES[name])
            compared = [released, elapsed / released]
        # Ray's workers are no children of ours that we wait for, so their time is not counted.
        rows.append([name, elapsed, "" if name == "ray" else busy, *compared])
    header = ["case", "seconds", "seconds of CPU", "the release's seconds", "ratio"]
    table("With an empty kernel cache", header, rows)


if __name__ == "__main__":
    main()
