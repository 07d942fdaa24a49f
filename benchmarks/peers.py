"""The exact peers, each as a build time and a function from queries and k to ids."""

import os
import tempfile
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.report import seconds

CORES = len(os.sched_getaffinity(0))


class Peer(NamedTuple):
    build_seconds: float
    search: Callable[[np.ndarray, int], np.ndarray]


def _faiss(series: np.ndarray, description: str) -> Peer:
    import faiss

    faiss.omp_set_num_threads(CORES)
    index = faiss.index_factory(series.shape[1], description)
    built = seconds(lambda: (index.train(series), index.add(series)))
    return Peer(built, lambda queries, k: index.search(queries, k)[1])


def flat(series: np.ndarray) -> Peer:
    return _faiss(series, "Flat")


def panorama(series: np.ndarray) -> Peer:
    return _faiss(series, f"PCA{series.shape[1]},FlatL2Panorama8_512")


def hercules(series: np.ndarray) -> Peer:
    import daisy

    folder, settings = tempfile.TemporaryDirectory(), daisy.HerculesConfig()
    settings.index_dir, settings.num_build_threads, settings.num_query_threads = folder.name, CORES, CORES
    index = daisy.Hercules(daisy.DistanceType.L2_SQUARED, settings)
    built = seconds(lambda: index.buildIndex(series))

    def search(queries: np.ndarray, k: int, _keep: object = folder) -> np.ndarray:
        return index.searchIndex(queries, k)[0].reshape(len(queries), k)

    return Peer(built, search)


PEERS = {"Flat": flat, "Panorama": panorama, "Hercules": hercules}
