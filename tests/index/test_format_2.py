"""Indexes that format 2's first release wrote still open, whole. Never regenerate these fixtures."""

import shutil

import numpy as np
import pyarrow as pa
import pytest

import distindex
from tests import naive
from tests.conftest import REPO
from tests.index.test_format_1 import IDS, LIST, LONG, SERIES

FIXTURES = REPO / "tests" / "fixtures" / "format2"
TINY = (np.arange(3300 * 4).reshape(3300, 4) ** 3 % 1009 % 101).astype(np.int8)
TINY_IDS = np.arange(3300) * 1009 % 3301
FAR_APART = SERIES + 1e6 * (np.arange(90) % 2)[:, None]
EARLY = np.arange(160) % 40 < 25


def changed(uri):
    index = distindex.build(LIST[:60], uri, warp=True, shard_size=30, leaf_size=10)
    index.append(LIST[60:], key="once")
    index.delete("lot = 0")


def continued(uri):
    index = distindex.build(LONG[:160].filter(EARLY), uri, values="value", time="time", window=20)
    index.append(LONG[:160].filter(~EARLY))
    index.delete("id = '001'")


#: How each was written.
RECIPES = {
    "changed": changed,
    "continued": continued,
    "channels": lambda uri: distindex.build(SERIES.reshape(30, 3, 40), uri, channels=True, warp=True),
    "signals": lambda uri: distindex.build(SERIES[:12].reshape(4, 3, 40), uri, channels=True, window="any"),
    "levels": lambda uri: distindex.build(FAR_APART, uri, normalize=False),
    "ids": lambda uri: distindex.build(
        pa.table({"id": TINY_IDS, "values": list(TINY)}), uri, shard_size=1100
    ),
}


@pytest.fixture
def opened(tmp_path):
    def run(name):
        index = distindex.open(shutil.copytree(FIXTURES / f"index-{name}", tmp_path / name), engine="local")
        assert (index.verify().ok, index.info()["format"]) == (True, 2)
        return index

    return run


def test_appended_and_deleted_series(opened):
    index, queries, live = opened("changed"), naive.walks(5, 40), np.flatnonzero(np.arange(90) % 3)
    assert index.append(LIST[60:], key="once").added == 0
    assert [(one.operation, one.series) for one in index.history()] == [
        ("build", 60),
        ("append", 90),
        ("delete", 60),
    ]
    for _ in range(2):
        naive.assert_knn(index.knn(queries), SERIES[live], queries, 10, ids=[IDS[n] for n in live])
        assert index.knn(SERIES[live], 1, warp=4).ids == [IDS[n] for n in live]
        index.compact(share=0)


def test_signals_that_an_append_continued(opened):
    index = opened("continued")
    for length in (20, 33):
        query = naive.walks(1, length)[0]
        expected = naive.window_matches(SERIES[[0, 2, 3]], query)
        np.testing.assert_allclose(index.knn(query, 99, exclusion=0).distances, [one[0] for one in expected])
        index.rebuild()


@pytest.mark.parametrize(("name", "count"), [("channels", 30), ("signals", 4)])
def test_channels(opened, name, count):
    index, series = opened(name), SERIES[: 3 * count].reshape(count, 3, 40)
    np.testing.assert_array_equal(index.get(range(count)), series)
    for warp in (None, 3):
        assert index.knn(series, 1, warp=warp).ids == list(range(count))


def test_levels(opened):
    naive.assert_knn(opened("levels").knn(FAR_APART[:4] + 0.5), FAR_APART, FAR_APART[:4] + 0.5, 10, False)


def test_filters_of_ids(opened):
    index = opened("ids")
    for row in (1500, 0, 3299):
        np.testing.assert_array_equal(index.get(TINY_IDS[row]), TINY[row])
