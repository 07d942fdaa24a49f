"""A first query on a remote index does not wait for one thing after another."""

import threading

import numpy as np
import pytest

import distindex
from distindex.index.shards.shard import _with_later_stages, _without_small_gaps
from distindex.store.cache import PagedObject
from distindex.store.objects import Store
from distindex.store.records import GAP_BYTES
from tests import naive

NOISE = np.random.default_rng(0).standard_normal((600, 16))
SHARDS = 6


@pytest.mark.parametrize(
    ("names", "together"), [(["head-"], SHARDS), (["rows.", "series-"], SHARDS + 1)], ids=["heads", "rows"]
)
def test_requests_are_in_flight_together(s3, tmp_path, monkeypatch, names, together):
    uri = distindex.build(NOISE, f"{s3}/index", shard_size=len(NOISE) // SHARDS, engine="local").uri
    meeting, met, read_ranges = threading.Barrier(together, timeout=60), [], Store.read_ranges

    def waiting(store, wanted):
        if any(name in one.key for one in wanted for name in names):
            met.append(meeting.wait())
        return read_ranges(store, wanted)

    monkeypatch.setattr(Store, "read_ranges", waiting)
    found = distindex.open(uri, engine="local", cache_dir=tmp_path).knn(NOISE[0] + 0.3, 60)
    naive.assert_knn(found, NOISE, NOISE[0] + 0.3, 60)
    assert sorted(met) == list(range(together))


def test_later_stages_come_along_unless_they_are_a_large_share_or_only_the_first_was_reached():
    codes = PagedObject("codes", np.arange(3 * 12 + 1) * 1000, np.zeros(3 * 12, np.uint64))

    def fetched(stage, pages):
        missing = np.zeros((3, 12), np.bool_)
        missing[stage, :pages] = True
        return _with_later_stages(missing, codes).sum(axis=1).tolist()

    assert [fetched(0, 1), fetched(1, 6), fetched(1, 7), fetched(2, 3)] == [
        [1, 0, 0],
        [0, 6, 6],
        [0, 7, 0],
        [0, 0, 3],
    ]


def test_pages_between_wanted_ones_come_along_only_across_a_small_gap():
    codes = PagedObject("codes", np.arange(11) * (GAP_BYTES // 2), np.zeros(10, np.uint64))
    wanted = np.isin(np.arange(10), [1, 4, 8])
    assert np.flatnonzero(_without_small_gaps(wanted, codes)).tolist() == [1, 2, 3, 4, 8]


@pytest.mark.parametrize("options", [{}, {"where": "id >= 9000"}, {"epsilon": 0.5}], ids=str)
def test_shards_that_lack_pages_share_a_limit_and_lose_no_answer(s3, tmp_path, options):
    series = naive.walks(12_000, 32)
    uri = distindex.build(series, f"{s3}/index", shard_size=3000, leaf_size=100, engine="local").uri
    first = 9000 if "where" in options else 0
    for number, query in enumerate(naive.walks(3, 32, seed=1)):
        found = distindex.open(uri, engine="local", cache_dir=tmp_path / str(number)).knn(query, **options)
        true = np.sort(naive.distances(series[first:], query))[:10]
        assert len(found) == 10
        assert (found.distances <= true * (1 + options.get("epsilon", 0)) * (1 + 1e-12)).all()
