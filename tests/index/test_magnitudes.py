"""Series that are not normalised, up to the limits of magnitude: exact, and without reading them all."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import distindex
from tests import naive
from tests.index.test_format_1 import FIXTURES

WALKS = naive.walks(20_000, 128).astype(np.float32)


def assert_every_answer(index, series, queries):
    naive.assert_knn(index.knn(queries, 7), series, queries, 7, False)
    for query in queries:
        true = naive.distances(series, query, False)
        naive.assert_knn(index.knn(query, 7), series, query, 7, False)
        radius = float(np.median(true))
        inside = int((true <= radius * (1 + 1e-13)).sum())
        naive.assert_knn(index.within(query, radius), series, query, inside, False)
        assert index.count(query, radius, exact=True).estimate == inside
        for method in ("tree", "codes", "exact"):
            found = index.histogram(query, 9, method=method)
            counts = np.histogram(true, found.edges)[0]
            assert counts.sum() == len(series)
            assert ((found.lower <= counts) & (counts <= found.upper)).all()


@pytest.mark.parametrize("seed", range(48))
def test_extreme_collections(build, seed):
    rng = np.random.default_rng(seed)
    series = naive.extreme_collection(rng, int(rng.choice([3, 400])), int(rng.choice([2, 33, 100, 300])))
    transform = str(rng.choice(["auto", "pca", "dft", "haar"]))
    index = build(series, normalize=False, shard_size=int(rng.choice([150, 400])), transform=transform)
    assert_every_answer(index, series, naive.random_queries(rng, series))
    assert index.verify().ok


@pytest.mark.parametrize("seed", range(100, 112))
def test_extreme_windows(build, seed):
    rng = np.random.default_rng(seed)
    signals = naive.extreme_collection(rng, 6, 150)
    index = build(signals, normalize=False, window=24, shard_size=400)
    for length in (24, 31):
        query = signals[rng.integers(6), 40 : 40 + length]
        expected = [distance for distance, _, _ in naive.window_matches(signals, query, False)[:20]]
        assert index.knn(query, 20, exclusion=0).distances.tolist() == expected
    assert index.verify().ok


@pytest.mark.parametrize("value", [np.float32(9.96921e36), 1e60, -1e150])
def test_a_shard_of_one_huge_value(build, value):
    dead = np.full((300, 100), value)
    index = build(dead, normalize=False)
    assert_every_answer(index, dead, np.vstack([dead[:1], np.ones(100)]))
    assert index.verify().ok


def test_such_a_shard_from_the_release_answers_rightly_and_fails_verification(tmp_path):
    index = distindex.open(shutil.copytree(FIXTURES / "index-huge", tmp_path / "index"), engine="local")
    dead = np.full((70, 10), 1e60)
    assert_every_answer(index, dead, np.vstack([dead[:1], np.ones(10)]))
    with pytest.raises(distindex.CorruptError, match="bounds of the codes"):
        index.verify()


def spiked(size, count=1):
    series = WALKS.copy()
    series[5 : 5 + count, 7] = size
    return series


def at_levels(levels):
    return WALKS / 10 + np.random.default_rng(0).choice(levels, (len(WALKS), 1))


AWKWARD = {
    "a spike": lambda: spiked(1e9),
    "a fill value": lambda: spiked(9.96921e36),
    "many fill values": lambda: spiked(9.96921e36, 500),
    **{f"two levels {gap:g} apart": lambda gap=gap: at_levels([0, gap]) for gap in (3, 6, 30, 1e4, 1e9)},
    "a rare second level": lambda: at_levels([0] * 99 + [1e4]),
    "a level for each sensor": lambda: at_levels(np.arange(50) * 1e3),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_spikes_and_levels_cost_few_reads(build, name):
    series = AWKWARD[name]()
    index = build(series, normalize=False)
    by_level = 1000 + np.argsort(series[1000:].mean(axis=1))
    for query in series[by_level[[20, 5000, 14_000, -20]]] + 0.1:
        found = index.knn(query)
        naive.assert_knn(found, series, query, 10, False)
        assert found.stats.series_read <= 100


def test_only_series_far_apart_have_their_levels_stored(build):
    def has_levels(series):
        return "levels" in np.load(next(Path(build(series, normalize=False).uri).glob("shards/*/head-0.npz")))

    assert not has_levels(WALKS)
    assert has_levels(at_levels([0, 1e4]))
