"""The exact peers, each as a build time and a function from queries and k to ids. All get every core."""

import os
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from benchmarks.timing import best_build

CORES = len(os.sched_getaffinity(0))


class Peer(NamedTuple):
    build_seconds: float
    search: Callable[[np.ndarray, int], np.ndarray]


def _faiss(series: np.ndarray, description: str, rotated: bool) -> Peer:
    """FAISS gives a lone query one thread, so that goes to a second index, with a part on each core."""
    import faiss

    faiss.omp_set_num_threads(CORES)
    length = series.shape[1]

    def build(count: int) -> tuple[Any, Any, list[Any]]:
        """The index, its rotation and its parts."""
        parts = [faiss.index_factory(length, description) for _ in range(count)]
        index = parts[0]
        if count > 1:
            index = faiss.IndexShards(length, True, True)  # threaded, and numbered on from part to part
            for part in parts:
                index.add_shard(part)
        rotation = faiss.PCAMatrix(length, length) if rotated else None
        if rotated:
            index = faiss.IndexPreTransform(rotation, index)
        index.train(series)
        index.add(series)
        return index, rotation, parts

    whole_seconds, (whole, _, _) = best_build(lambda: build(1))
    split_seconds, (_, rotation, parts) = best_build(lambda: build(CORES))
    firsts = np.cumsum([0, *(part.ntotal for part in parts[:-1])])
    threads = ThreadPoolExecutor(CORES, initializer=faiss.omp_set_num_threads, initargs=(1,))

    def search(queries: np.ndarray, k: int) -> np.ndarray:
        faiss.omp_set_num_threads(
            1 if len(queries) == 1 else CORES
        )  # idle threads would spin on a part's core
        if len(queries) > 1:
            return whole.search(queries, k)[1]
        query = rotation.apply(queries) if rotated else queries
        others = [threads.submit(part.search, query, k) for part in parts[1:]]
        distances, ids = zip(parts[0].search(query, k), *(other.result() for other in others), strict=True)
        return (np.vstack(ids) + firsts[:, None]).ravel()[np.hstack(distances).argsort()[:, :k]]

    return Peer(min(whole_seconds, split_seconds), search)


def flat(series: np.ndarray) -> Peer:
    return _faiss(series, "Flat", rotated=False)


def panorama(series: np.ndarray) -> Peer:
    return _faiss(series, "FlatL2Panorama8_512", rotated=True)


def hercules(series: np.ndarray) -> Peer:
    import daisy

    def build() -> tuple[Any, Any]:
        folder, settings = tempfile.TemporaryDirectory(), daisy.HerculesConfig()
        settings.index_dir = folder.name
        settings.num_build_threads = settings.num_query_threads = CORES
        index = daisy.Hercules(daisy.DistanceType.L2_SQUARED, settings)
        index.buildIndex(series)
        return index, folder

    took, built = best_build(build)
    return Peer(took, lambda queries, k: built[0].searchIndex(queries, k)[0].reshape(len(queries), k))


PEERS = {"Flat": flat, "Panorama": panorama, "Hercules": hercules}
