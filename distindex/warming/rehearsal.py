"""The smallest build and query that call the kernels of a real one, with arguments of the same types."""

import tempfile

import numpy as np

from distindex.index.opening import build

_LENGTH = 32


def first_query(kind: str, windowed: bool, trees: bool, normalize: bool, warp: bool) -> None:
    """Kernels may run as Python here, so the data must stay tiny."""
    random = np.random.default_rng(0)
    shape = (1, 3 * _LENGTH) if windowed else (_LENGTH, _LENGTH)
    series = (10 * random.random(shape)).astype(kind)
    window = (_LENGTH if trees else "any") if windowed else None
    with (
        tempfile.TemporaryDirectory() as folder,
        build(series, folder, window=window, normalize=normalize, warp=warp, engine="local") as index,
    ):
        index.knn(series[0, :_LENGTH], 2)
        if warp:
            index.knn(series[0, :_LENGTH], 2, warp=2)
        index.knn(series[0, :_LENGTH], 2)  # once its shards are open, a lone query takes another kernel
