"""The fastest FAISS index that finds 99% of the true neighbours, for lone queries and for a batch.

Each candidate is tuned on queries that are not timed. Building one is slow, so it is kept in `FOLDER` with
the settings that reach the recall. Each run finds the fastest of those anew.
"""

import json
import sys
import time
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, NamedTuple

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
    #: FAISS gives a lone query one thread, unless its "lists" are shared out, or it is searched in "parts".
    cores: Literal["batch", "one", "lists", "parts"] = "batch"

    def __str__(self) -> str:
        lever = "nprobe" if "IVF" in self.name else "efSearch" if "HNSW" in self.name else None
        effort = f"{lever}={self.effort}, " if lever else ""
        cores = ", one core" if self.cores == "one" else ""
        return f"`{self.name},RFlat` ({effort}k_factor={self.refined:g}{cores})"

    def apply(self) -> None:
        import faiss

        faiss.omp_set_num_threads(1 if self.cores in ("one", "parts") else CORES)
        self.index.k_factor = self.refined
        if "HNSW" in self.name:
            faiss.ParameterSpace().set_index_parameter(self.index, "efSearch", self.effort)
        elif "IVF" in self.name:
            lists = faiss.downcast_index(faiss.extract_index_ivf(self.index.base_index))
            lists.nprobe = self.effort
            if isinstance(lists, faiss.IndexIVFFastScan):
                lists.implem = 15 if self.cores == "lists" else 0
            else:
                lists.parallel_mode = int(self.cores == "lists")

    @contextmanager
    def _searcher(self, k: int) -> Iterator[Callable[[np.ndarray], np.ndarray]]:
        """In parts, each core scans its share of a lone query's lists, and refines what it finds."""
        import faiss

        self.apply()
        if self.cores != "parts":
            yield lambda queries: self.index.search(queries, k)[1]
            return
        base, raw = map(faiss.downcast_index, (self.index.base_index, self.index.refine_index))
        rotation = base.chain.at(0) if isinstance(base, faiss.IndexPreTransform) else None
        lists = faiss.downcast_index(faiss.extract_index_ivf(base))
        lists.nprobe = -(-self.effort // CORES)
        kept = max(k, int(k * self.refined / CORES))

        def part(query: np.ndarray, rotated: np.ndarray, gaps: np.ndarray, near: np.ndarray) -> Any:
            ids = lists.search_preassigned(rotated, kept, near[None].copy(), gaps[None].copy())[1][0]
            distances = np.full(kept, np.inf, np.float32)
            raw.compute_distance_subset(
                1, faiss.swig_ptr(query), kept, *map(faiss.swig_ptr, (distances, ids))
            )
            return distances, ids

        def search(query: np.ndarray) -> np.ndarray:
            rotated = rotation.apply(query) if rotation else query
            probed = lists.quantizer.search(rotated, lists.nprobe * CORES)
            first, *later = zip(*(one.reshape(-1, CORES).T for one in probed), strict=True)
            others = [threads.submit(part, query, rotated, *share) for share in later]
            parts = part(query, rotated, *first), *(other.result() for other in others)
            distances, ids = map(np.concatenate, zip(*parts, strict=True))
            return ids[distances.argsort()[:k]]

        with ThreadPoolExecutor(CORES, initializer=faiss.omp_set_num_threads, initargs=(1,)) as threads:
            yield search

    def search(self, queries: np.ndarray, k: int) -> tuple[float, np.ndarray]:
        """The milliseconds for a query, and the ids."""
        found: list[np.ndarray] = []
        asked = [queries] if self.cores == "batch" else list(queries[:, None])
        with self._searcher(k) as search:
            search(queries[:1])
            took = seconds(lambda: found.extend(map(search, asked)))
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
        ways = [setting._replace(cores="one")]
        if "IVF" in setting.name:
            ways.append(setting._replace(cores="lists"))
            in_parts = setting._replace(cores="parts")
            if recall(in_parts.search(queries, k)[1], true) >= RECALL:  # each part refines fewer
                ways.append(in_parts)
        lone = [(min(way.search(queries[at::2][:_LONE], k)[0] for at in range(2)), way) for way in ways]
        alone += lone
        batched.append((min(setting.search(queries, k)[0] for _ in range(2)), setting))
        print(data, setting, *(f"{took:.3g}" for took, _ in (*lone, batched[-1])), sep="; ", file=sys.stderr)
    if not batched:
        raise SystemExit(f"no FAISS index reaches a recall of {RECALL:.0%} on {data}")
    return min(alone, key=lambda one: one[0])[1], min(batched, key=lambda one: one[0])[1]
