"""The fastest FAISS index that finds 99% of the true neighbours, for lone queries and for a batch.

Each candidate is tuned on queries that are not timed. Building one is slow, so it is kept in `FOLDER` with
the settings that reach the recall. Each run finds the fastest of those anew.
"""

import json
import sys
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.checkouts import HERE
from benchmarks.peers import CORES
from benchmarks.report import seconds
from benchmarks.sizes import sized
from benchmarks.timing import SPINNING

FOLDER = HERE / "build" / "faiss"
RECALL = 0.99
#: By data set. Each is refined by the raw series. docs/performance.md names those that were tried and lost.
CANDIDATES = sized(
    {
        "walks": ("PCA64,IVF1024,PQ32x4fsr", "PCA64,IVF2048,PQ64x4fsr", "PCA64,IVF2048,SQ8"),
        "ecg": ("PCA64,IVF1024,PQ32x4fsr", "PCA64,IVF2048,SQ8", "PCA64,HNSW24,SQ8"),
        "speech": ("IVF1024,PQ256x4fs", "IVF512,PQ128x4fs"),
    },
    {"walks": ("PCA16,IVF8,PQ16x4fs", "IVF8,SQ8", "HNSW8,SQ8")},
)
#: The lists that are probed, or the breadth of a graph's search; and how many times k are refined.
_EFFORTS = (2, 3, *(step << power for power in range(9) for step in (4, 5, 6)), 2048)
_REFINED = (1, 1.5, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)
_TRAINING = 80_000
#: Settings are timed on this many lone queries.
_LONE = sized(200, 5)


def recall(found: np.ndarray, true: np.ndarray) -> float:
    return float((found[:, :, None] == true[:, None, :]).any(axis=1).mean())


class Setting(NamedTuple):
    """An index, and one way to search it."""

    name: str
    index: Any
    effort: int
    refined: float
    threads: int = CORES
    #: FAISS gives a lone query one thread, unless an inverted file is told to share out its lists.
    shares_lists: bool = False

    def __str__(self) -> str:
        lever = "nprobe" if "IVF" in self.name else "efSearch" if "HNSW" in self.name else None
        effort = f"{lever}={self.effort}, " if lever else ""
        return f"`{self.name},RFlat` ({effort}k_factor={self.refined:g}, threads={self.threads})"

    def apply(self) -> None:
        import faiss

        faiss.omp_set_num_threads(self.threads)
        self.index.k_factor = self.refined
        if "HNSW" in self.name:
            faiss.ParameterSpace().set_index_parameter(self.index, "efSearch", self.effort)
        elif "IVF" in self.name:
            lists = faiss.downcast_index(faiss.extract_index_ivf(self.index.base_index))
            lists.nprobe = self.effort
            if isinstance(lists, faiss.IndexIVFFastScan):
                lists.implem = 15 if self.shares_lists else 0
            else:
                lists.parallel_mode = int(self.shares_lists)

    def search(self, queries: np.ndarray, k: int, alone: bool) -> tuple[float, np.ndarray]:
        """The milliseconds for a query, and the ids."""
        self.apply()
        found: list[np.ndarray] = []
        asked = list(queries[:, None]) if alone else [queries]
        self.index.search(queries[:1], k)
        took = seconds(lambda: found.extend(self.index.search(some, k)[1] for some in asked))
        return took / len(queries) * 1000, np.vstack(found)


def build(name: str, series: np.ndarray) -> tuple[Any, float]:
    """The index without its raw series, and the seconds that it takes with them."""
    import faiss

    faiss.omp_set_num_threads(CORES)
    time.sleep(SPINNING)
    started = time.perf_counter()
    base = faiss.index_factory(series.shape[1], name)
    refined = faiss.IndexRefineFlat(base)
    refined.train(series[np.random.default_rng(0).permutation(len(series))[:_TRAINING]])
    refined.add(series)
    return base, time.perf_counter() - started


def _frontier(setting: Setting, queries: np.ndarray, true: np.ndarray) -> list[tuple[int, float]]:
    """The least efforts that reach the recall, each with less to refine than the one before."""
    k = true.shape[1]
    is_graph = "HNSW" in setting.name
    found: list[tuple[int, float]] = []
    for effort in _EFFORTS if is_graph or "IVF" in setting.name else (0,):
        setting._replace(effort=effort).apply()
        # Refining is exact, so one search shows the recall of every factor. A graph gives what it has seen.
        widest = min(
            int(k * (found[-1][1] if found else _REFINED[-1])), max(k, effort) if is_graph else 1 << 20
        )
        ids = setting.index.base_index.search(queries, widest)[1]
        enough = [
            one for one in _REFINED if k * one <= widest and recall(ids[:, : int(k * one)], true) >= RECALL
        ]
        if enough and (not found or enough[0] < found[-1][1]):
            found.append((effort, enough[0]))
        if found and effort >= 2 * found[0][0]:
            break
    return found


def _settings(
    folder: Path, data: str, series: np.ndarray, queries: np.ndarray, true: np.ndarray
) -> Iterator[Setting]:
    import faiss

    raw = faiss.IndexFlatL2(series.shape[1])
    raw.add(series)
    digest = zlib.crc32(true.tobytes(), zlib.crc32(series[::997].tobytes()))
    folder.mkdir(parents=True, exist_ok=True)
    for name in CANDIDATES[data]:
        stem = folder / f"{data}-{name}-{faiss.__version__}-{digest:08x}"
        stored, about = Path(f"{stem}.faiss"), Path(f"{stem}.json")
        is_kept = about.exists()
        if not is_kept:
            faiss.write_index(build(name, series)[0], str(stored))
        setting = Setting(name, faiss.IndexRefine(faiss.read_index(str(stored)), raw), 0, 1)
        if not is_kept:
            about.write_text(json.dumps(_frontier(setting, queries, true)))
        for effort, refined in json.loads(about.read_text()):
            yield setting._replace(effort=effort, refined=refined)


def fastest(
    folder: Path, data: str, series: np.ndarray, queries: np.ndarray, k: int
) -> tuple[Setting, Setting]:
    """The best settings for lone queries and for a batch."""
    import faiss

    faiss.omp_set_num_threads(CORES)
    true = np.sort(faiss.knn(queries, series, k)[1])
    alone, batched = [], []
    for setting in _settings(folder, data, series, queries, true):
        ways = [setting._replace(threads=1), setting._replace(shares_lists=True)]
        lone = [(min(way.search(queries[at::2][:_LONE], k, True)[0] for at in range(2)), way) for way in ways]
        alone += lone
        batched.append((min(setting.search(queries, k, False)[0] for _ in range(2)), setting))
        print(data, setting, *(f"{took:.3g}" for took, _ in (*lone, batched[-1])), sep="; ", file=sys.stderr)
    if not batched:
        raise SystemExit(f"no FAISS index reaches a recall of {RECALL:.0%} on {data}")
    return min(alone, key=lambda one: one[0])[1], min(batched, key=lambda one: one[0])[1]
