"""Room on disk for a benchmark, its memory, and checks of its answers."""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import distindex
from benchmarks.datasets import synthetic
from benchmarks.sizes import TOY, sized
from tests.naive import distances

#: A squared distance in float32 is off by less than this share of the two squared norms.
_ROUGH = 1e-4


@contextmanager
def scratch(gigabytes: float) -> Iterator[Path]:
    """A temporary folder, if the disk has that much free."""
    with tempfile.TemporaryDirectory(prefix="distindex-bench-") as folder:
        if not TOY and shutil.disk_usage(folder).free < gigabytes * 1e9:
            raise SystemExit(f"this benchmark needs {gigabytes} GB free in {folder}")
        yield Path(folder)


def private_megabytes(pid: int | str = "self") -> float:
    """The memory that the system cannot reclaim from a process."""
    status = dict(line.split(":", 1) for line in Path(f"/proc/{pid}/status").read_text().splitlines())
    return sum(int(status.get(name, "0").split()[0]) for name in ("RssAnon", "RssShmem")) / 1000


def watched(module: str, *arguments: object) -> tuple[Any, float]:
    """Run a module in a new process. Gives the JSON that it printed, and its peak private megabytes."""
    with subprocess.Popen(
        [sys.executable, "-m", module, *map(str, arguments)], stdout=subprocess.PIPE
    ) as process:
        peak = 0.0
        while process.poll() is None:
            peak = max(peak, private_megabytes(process.pid))
            time.sleep(0.02)
        if process.returncode:
            raise SystemExit(f"{module} {arguments[0]} failed")
        return json.loads(process.stdout.read()), peak


def compile_kernels(folder: Path) -> None:
    """Build and search a small index, so that no timing includes compiling or loading a kernel."""
    series = synthetic("walks", sized(10_000, 1000))
    distindex.build(series, folder / "warm-raw", normalize=False, engine="local", mode="overwrite").close()
    with distindex.build(series, folder / "warm-up", engine="local", mode="overwrite") as index:
        for queries in (series[:64], series[0], series[1]):
            index.knn(queries).to_arrow()
        index.histogram(series[0])


def write_series(path: Path, series: np.ndarray, first_id: int = 0) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    values = pa.FixedSizeListArray.from_arrays(series.ravel(), series.shape[1])
    table = pa.table({"id": np.arange(len(series)) + first_id, "values": values})
    pq.write_table(table, path, use_dictionary=False, compression="none", row_group_size=50_000)


def check(
    found: distindex.Neighbors, series: np.ndarray, queries: np.ndarray, k: int, normalize: bool = True
) -> None:
    """Raise unless these are the exact neighbours. Ids are row numbers; if `normalize`, rows already are.

    A float32 product, which is off by far less than the margin, picks the rows that float64 then measures.
    """
    ids, measured = np.reshape(found.ids, (-1, k)), found.distances.reshape(-1, k)
    centre = 0 if normalize else queries.mean()
    centred = (series if normalize else series - centre).reshape(len(series), -1)
    squares = np.einsum("ij,ij->i", centred, centred)
    least = squares * (1 - _ROUGH)
    for start in range(0, len(queries), 100):
        asked = (queries[start : start + 100] - centre).reshape(-1, centred.shape[1])
        for number, (query, row) in enumerate(zip(asked, (-2 * asked) @ centred.T, strict=True), start):
            row += least
            farthest = (row[ids[number]] + 2 * _ROUGH * squares[ids[number]]).max()
            near = np.flatnonzero(row <= farthest + 2 * _ROUGH * (query @ query))
            true = distances(series[near], queries[number], normalize)
            best = np.lexsort((near, true))[:k]
            if near[best].tolist() != ids[number].tolist() or not np.allclose(
                true[best], measured[number], 1e-9, 0
            ):
                raise SystemExit(f"query {number} was answered wrongly")
