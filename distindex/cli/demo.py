"""The commands for getting started: ``demo``, which checks an index against a scan, and ``warm-up``."""

from __future__ import annotations

import tempfile
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import distindex
from distindex.cli.options import FormatOption, RayOption, VerboseOption, command_context
from distindex.cli.output import Format, say, show, show_record

if TYPE_CHECKING:
    import numpy as np

LENGTH, SITES, QUERIES, K = 256, ("bergen", "lund", "oslo", "turku"), 20, 5
#: The discord is sought among this many of the last days, so that a scan can check it.
LATEST = 10


def demo(
    series: Annotated[int, typer.Option(min=100, max=2_000_000, help="How many series to make.")] = 200_000,
    ray: RayOption = None,
    format: FormatOption = Format.table,
    verbose: VerboseOption = False,
) -> None:
    """Write Parquet of sensor-like series, index it, search it, find a discord, and check all by a scan."""
    import numpy as np

    with (
        command_context(ray, verbose) as engine,
        tempfile.TemporaryDirectory(prefix="distindex-demo-") as scratch,
    ):
        source, rng = Path(scratch, "sensors"), np.random.default_rng(0)
        say(f"1. Writing {series:,} days of sensor readings as partitioned Parquet")
        _write_source(source, rng, series)
        say("2. Building the index")
        with distindex.build(source, Path(scratch, "index"), engine=engine) as index:
            queries = _readings(rng, QUERIES)
            say(f"3. Finding the {K} nearest to each of {QUERIES} new days")
            for untimed in (queries, *queries, queries[0]):  # so that no timing includes compiling
                index.knn(untimed, K)
            started = time.perf_counter()
            results = [index.knn(query, K) for query in queries]
            searched = (time.perf_counter() - started) / QUERIES
            say(f"4. Finding the discord of the last {LATEST} days: the one least like any other")
            discords = index.discords(1, where=f"id >= {series - LATEST}")
            (discord,) = discords
        say("5. Checking against a scan of every series")
        expected, odd_one, scanned = _scan(source, queries)
        if [found for result in results for found in result.ids] != expected or discord["id"] != odd_one:
            raise distindex.DistindexError("the index and the scan disagree; please report this")
        if format == Format.table:
            typer.echo("\nThe days most like the first new one:")
            show(results[0].to_arrow(), format)
            typer.echo("\nThe discord, which is far even from its nearest (other_id):")
            show(discords.to_arrow(), format)
            typer.echo()
        read = sum(result.stats.series_read for result in results) / QUERIES
        summary = {
            "exact": True,
            "series": series,
            "discord": discord["id"],
            "series_read_per_query": read,
            "percent_never_read": round(100 * (1 - read / series), 3),
            "index_ms_per_query": round(searched * 1000, 2),
            "scan_ms_per_query": round(scanned * 1000, 2),
            "times_faster": round(scanned / searched),
        }
        show_record(summary, format)


def warm_up(ray: RayOption = None, verbose: VerboseOption = False) -> None:
    """Compile all kernels now, on all cores, so that no later command waits for the compiler."""
    with command_context(ray, verbose) as engine:
        say("Compiling the kernels that are not in the cache")
        started = time.monotonic()
        distindex.warm_up(engine=engine)
        say(f"All kernels are ready, after {time.monotonic() - started:.0f} s")


def _write_source(folder: Path, rng: np.random.Generator, count: int) -> None:
    import numpy as np
    import pyarrow as pa
    import pyarrow.parquet as pq

    for site, ids in zip(SITES, np.array_split(np.arange(count), len(SITES)), strict=True):
        (folder / f"site={site}").mkdir(parents=True)
        readings = _readings(rng, len(ids))
        readings[ids == count - LATEST // 2, LENGTH // 2 :: 8] = 0  # a loose wire, for the discord to find
        values = pa.FixedSizeListArray.from_arrays(readings.ravel(), LENGTH)
        table = pa.table({"id": ids, "values": values})
        pq.write_table(table, folder / f"site={site}" / "part-0.parquet", use_dictionary=False)


def _readings(rng: np.random.Generator, count: int) -> np.ndarray:
    """Simulate a day of each sensor: a daily cycle, a drift, a step when something switches on, and noise."""
    import numpy as np

    hour = np.linspace(0, 24, LENGTH, dtype=np.float32)
    swing, phase, switch, step = rng.random((4, count, 1), np.float32)
    drift, noise = rng.standard_normal((2, count, LENGTH), np.float32)
    cycle = 6 * swing * np.sin((hour / 24 + phase) * np.float32(2 * np.pi))
    return np.asarray(
        20 + cycle + 4 * step * (hour > 24 * switch) + 0.15 * drift.cumsum(axis=1) + 0.1 * noise
    )


def _scan(folder: Path, queries: np.ndarray) -> tuple[list[int], int, float]:
    """Return each query's nearest ids, the discord's id and the seconds per query, by brute force."""
    import numpy as np
    import pyarrow.parquet as pq

    table = pq.read_table(folder).sort_by("id")
    series = _normalised(table["values"].combine_chunks().flatten().to_numpy().reshape(-1, LENGTH))
    nearest = []
    started = time.perf_counter()
    for query in _normalised(queries):
        nearest += np.argsort(_squared_distances(series, query))[:K].tolist()
    seconds = (time.perf_counter() - started) / len(queries)
    to_nearest_other = [np.partition(_squared_distances(series, own), 1)[1] for own in series[-LATEST:]]
    return nearest, len(series) - LATEST + int(np.argmax(to_nearest_other)), seconds


def _normalised(rows: np.ndarray) -> np.ndarray:
    import numpy as np

    rows = rows.astype(np.float64)
    return np.asarray((rows - rows.mean(axis=1, keepdims=True)) / rows.std(axis=1, keepdims=True))


def _squared_distances(series: np.ndarray, query: np.ndarray) -> np.ndarray:
    """Compute in blocks that fit the CPU's cache, so that the scan is a fair baseline."""
    import numpy as np

    blocks = np.array_split(series, -(-len(series) // 256))
    return np.concatenate([((block - query) ** 2).sum(axis=1) for block in blocks])
