"""A process that may allocate little gets an error with advice, and its index stays as it was."""

import resource
from functools import partial

import numpy as np
import pandas as pd
import psutil
import pytest

import distindex
from tests.cluster.processes import separate_process

OPTIONS = {"window": 8, "resample": "1s", "engine": "local"}


def readings(seconds):
    values = np.sin(np.arange(len(seconds)))
    return pd.DataFrame({"id": "a", "time": pd.to_datetime(seconds, unit="s"), "value": values})


def run_short_of_memory():
    index = distindex.build(readings(range(100)), fill="linear", **OPTIONS)
    index.append(readings([100, 101]))
    stray = readings([*range(200, 300), 2 * 10**8])  # which makes 1.6 GB of cells
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + (700 << 20), -1))
    for call in (
        partial(distindex.build, stray, **OPTIONS),
        partial(distindex.compare_transforms, stray, **OPTIONS),
        partial(index.append, stray),
        partial(index.knn, stray),
    ):
        with pytest.raises(distindex.OutOfMemoryError, match=r"^ran out of memory; .*coarser resample"):
            call()
    with index:
        return index.reload(), len(index), index.verify().ok


def test_resampling_that_does_not_fit_names_the_cause():
    with separate_process() as call:
        assert call(run_short_of_memory) == (2, 95, True)


def test_any_step_of_a_build_that_does_not_fit_names_the_cause(monkeypatch):
    monkeypatch.setattr("distindex.index.ingest.bundles.encode_series", lambda *_, **__: np.empty(1 << 57))
    with pytest.raises(MemoryError, match="lower shard_size") as caught:
        distindex.build(np.eye(20), engine="local")
    assert isinstance(caught.value, distindex.DistindexError)
