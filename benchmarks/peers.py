"""The exact peers, each as a build time and a function from queries and k to ids. All get every core."""

import os
import tempfile
from collections.abc import Callable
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

    def build(parts: int) -> Any:
        if parts == 1:
            index = faiss.index_factory(length, description)
        else:
            index = faiss.IndexShards(length, True, True)  # threaded, and numbered on from part to part
            for _ in range(parts):
                index.add_shard(faiss.index_factory(length, description))
        if rotated:
            index = faiss.IndexPreTransform(faiss.PCAMatrix(length, length), index)
        index.train(series)
        index.add(series)
        return index

    whole_seconds, whole = best_build(lambda: build(1))
    split_seconds, split = best_build(lambda: build(CORES))
    return Peer(
        min(whole_seconds, split_seconds),
        lambda queries, k: (split if len(queries) == 1 else whole).search(queries, k)[1],
    )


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
