"""Indexes that format 1's first release wrote still open, whole. Never regenerate these fixtures."""

import os
import shutil
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

import distindex
from tests import naive
from tests.conftest import REPO
from tests.index.conftest import list_column, write_parquet
from tests.index.test_windows import matches
from tests.maintenance.lake import NOW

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
    assert (index.restore(1), index.info()["format"]) == (2, 1)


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


def shards(index):
    return {path: path.read_bytes() for path in Path(index.uri).glob("shards/*/codes-*.npy")}


def test_a_vacuum_keeps_the_format(opened):
    index = opened("list")
    index.restore(1)
    assert index.vacuum(**NOW).expired == [1]
    assert (index.reload(), index.info()["format"], index.verify().shards) == (3, 1, 2)


@pytest.mark.parametrize("name", ["list", "long", "windows"])
def test_it_takes_an_append_and_a_deletion_with_no_shard_rewritten(opened, name):
    index, (table, _) = opened(name), RECIPES[name]
    before, each = shards(index), len(table) // (10 if name == "windows" else 90)
    added = index.append(table[:each].set_column(0, "id", pa.array(["new"] * each))).added
    assert index.delete("id = '000'").deleted == added
    index.vacuum(**NOW)
    assert before.items() < shards(index).items()
    assert (index.knn(SERIES[0, : index.length], 1).ids, index.info()["format"]) == (["new"], 3)
    assert index.verify().ok


def test_it_refreshes_and_its_shards_mix_with_new_ones(opened, tmp_path):
    """`index-lake` was built from `lake`, with shard_size=30. A checkout does not keep the files' times."""
    index, lake = opened("lake"), shutil.copytree(FIXTURES / "lake", tmp_path / "source")
    for file in index._manifest.source.files:
        os.utime(lake / file.path, ns=(0, int(file.tag)))
    before = shards(index)
    (lake / "day=0/part.parquet").unlink()
    write_parquet(lake / "day=2/part.parquet", LIST[60:])
    assert index.refresh(lake) == distindex.Refreshed(version=2, built=1, reused=1, dropped=1, skipped=0)
    assert index.vacuum(**NOW).expired == [1]
    assert len(before.items() & shards(index).items()) == 1
    assert [bundle.format for bundle in index._manifest.bundles] == [1, 3]
    reopened, queries = distindex.open(index.uri, engine="local"), naive.walks(5, 40)
    naive.assert_knn(reopened.knn(queries), SERIES[30:], queries, 10, ids=IDS[30:])
    assert reopened.verify().shards == 2
