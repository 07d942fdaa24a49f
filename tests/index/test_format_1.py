"""Indexes that format 1's first release wrote still open, whole. Never regenerate these fixtures."""

import shutil
from datetime import datetime, timedelta

import numpy as np
import pyarrow as pa
import pytest

import distindex
from tests import naive
from tests.conftest import REPO
from tests.index.conftest import list_column
from tests.index.test_windows import matches

FIXTURES = REPO / "tests" / "fixtures" / "format1"
#: Integer arithmetic, so that no change in a random generator can alter them.
SERIES = (np.arange(90 * 40).reshape(90, 40) ** 3 % 1009 % 21 - 10).cumsum(axis=1).astype(np.int16)
IDS = [f"{number:03}" for number in range(90)]
START = datetime(2026, 1, 1)
LIST = pa.table({"id": IDS, "values": list_column(SERIES), "lot": np.arange(90) % 3})
TIMES = [START + timedelta(minutes=minute) for minute in range(40)]
LONG = pa.table({"id": np.repeat(IDS, 40), "time": TIMES * 90, "value": SERIES.ravel()})
#: How each was built.
RECIPES = {
    "list": (LIST, {"transform": "pca", "shard_size": 45, "leaf_size": 10}),
    "wide": (
        pa.table({"id": IDS} | {f"t{i}": SERIES[:, i] / 2 for i in range(40)}),
        {"transform": "haar", "normalize": False},
    ),
    "long": (LONG, {"values": "value", "time": "time", "transform": "dft"}),
    "windows": (LONG.slice(0, 400), {"values": "value", "time": "time", "window": 20, "shard_size": 400}),
}


@pytest.fixture
def opened(tmp_path):
    def run(name):
        index = distindex.open(shutil.copytree(FIXTURES / f"index-{name}", tmp_path / name), engine="local")
        assert index.verify().shards > 0
        return index

    return run


@pytest.mark.parametrize(("name", "series"), [("list", SERIES), ("wide", SERIES / 2), ("long", SERIES)])
def test_whole_series(opened, name, series):
    index, queries = opened(name), naive.walks(5, 40)
    naive.assert_knn(index.knn(queries), series, queries, 10, name != "wide", IDS)
    np.testing.assert_array_equal(index.get(IDS), series)
    assert index.restore(1) == 2


def test_kept_columns(opened):
    found = opened("list").knn(SERIES[0], 5, where="lot = 1")
    naive.assert_knn(found, SERIES[1::3], SERIES[0], 5, ids=IDS[1::3])


@pytest.mark.parametrize("length", [20, 31])
def test_windows(opened, length):
    query = naive.walks(1, length)[0]
    found = opened("windows").knn(query, 8, exclusion=0)
    expected = naive.window_matches(SERIES[:10], query)[:8]
    assert matches(found) == [(distance, IDS[number], start) for distance, number, start in expected]
    assert found.to_arrow()["start_time"].to_pylist() == [TIMES[start] for _, _, start in expected]
