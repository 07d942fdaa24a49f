"""Every kind of question is exact under every measure: time warping, and one that only this file knows."""

import sys
from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest

import distindex
from distindex.search.measure import Measure
from tests import naive
from tests.mining import naive as all_pairs
from tests.warping import cases


@dataclass(frozen=True)
class Manhattan(Measure):
    def define(self, queries, rows, series):
        return np.abs(self.prepare(series).values - queries.values[rows]).sum(axis=1)


class ManhattanIndex(distindex.Index):
    def _measure(self, settings, length, alike):
        return Manhattan(settings.normalize)


def manhattan(series, one):
    return np.abs(series - one).reshape(len(series), one.size).sum(axis=1)


def warped(radius):
    return partial(naive.distances, normalize=False, warp=radius)


def true_distances(measure, series, query, normalize):
    return measure(naive.by_channel(series, normalize), naive.by_channel(query[None], normalize)[0])


def assert_distribution(index, query, true, **options):
    """Counts and histograms bound the truth, and are the truth when they are asked to be exact."""
    for radius in (0.0, *np.quantile(true, [0, 0.1, 0.7], method="lower"), np.inf):
        inside = int((true <= radius * (1 + 1e-13)).sum())
        rough = index.count(query, radius, **options)
        assert rough.lower <= inside <= rough.upper
        exact = index.count(query, radius, exact=True, **options)
        assert exact.lower == inside == exact.upper
    for method in ("tree", "codes", "exact"):
        histogram = index.histogram(query, 7, method=method, **options)
        counts, _ = np.histogram(true, histogram.edges)
        assert histogram.total == counts.sum() == len(true)
        assert (histogram.lower <= counts).all() and (counts <= histogram.upper).all()
        assert histogram.exact or method != "exact"
        median = histogram.quantile(0.5)
        assert median.lower <= np.sort(true)[(len(true) - 1) // 2] <= median.upper


@pytest.fixture(params=["local", "ray"])
def build_manhattan(request, build):
    if request.param == "ray":
        request.getfixturevalue("ray_cluster")
        from ray import cloudpickle

        cloudpickle.register_pickle_by_value(sys.modules[__name__])  # as for a class in a user's own script
    return lambda data, **options: ManhattanIndex(build(data, engine=request.param, **options)._session)


@pytest.mark.parametrize("normalize", [True, False])
def test_a_new_measure_needs_only_its_definition(build_manhattan, normalize):
    series = naive.walks(600, 16).reshape(300, 2, 16)
    queries = naive.walks(80, 16, seed=1).reshape(40, 2, 16)
    index = build_manhattan(series, channels=True, shard_size=70, normalize=normalize)
    index.delete("id < 5")
    ids = np.arange(5, 250)
    true = np.array([true_distances(manhattan, series[ids], query, normalize) for query in queries])

    for asked in (slice(1), slice(None)):
        distances, found = index.knn(queries[asked], 5, where="id < 250").to_numpy()
        np.testing.assert_array_equal(found, ids[np.argsort(true[asked])[:, :5]])
        np.testing.assert_array_equal(distances, np.sort(true[asked])[:, :5])
    assert (
        index.within(queries[0], np.sort(true[0])[29], where="id < 250").ids
        == ids[true[0].argsort()[:30]].tolist()
    )
    assert_distribution(index, queries[0], true[0], where="id < 250")

    members = list(map(all_pairs.Member, range(5, 300)))
    rows = all_pairs.self_join(members, series[5:], 2, normalize=normalize, measure=manhattan)
    all_pairs.assert_mined(index, rows, 2, 0)
    assert index.similar(5, 2).ids == [row[3].id for row in rows[:2]]


@pytest.mark.parametrize("window", [12, "any"])
def test_a_new_measure_serves_windows(build_manhattan, window):
    signals = naive.walks(3, 90)
    index = build_manhattan(signals, window=window, shard_size=100)
    members, windows = all_pairs.windows_of(dict(enumerate(signals)), 12)
    query = naive.walks(1, 12, seed=1)[0]
    true = true_distances(manhattan, windows, query, True)

    expected = naive.excluding(sorted((d, *member) for d, member in zip(true, members, strict=True)), 3, 6)
    assert [(row["distance"], row["id"], row["start"]) for row in index.knn(query, 6)] == expected
    assert_distribution(index, query, true)
    all_pairs.assert_mined(
        index, all_pairs.self_join(members, windows, 2, 3, measure=manhattan), 2, 3, length=12
    )


@pytest.mark.parametrize("seed", range(24))
def test_counts_and_histograms_of_series_under_warping(build, seed):
    rng = np.random.default_rng(seed)
    length = int(rng.choice([5, 24, 70]))
    series = cases.collection(rng, int(rng.choice([3, 200])), int(rng.choice([1, 2])), length)
    radius = min(cases.radius_for(rng, length), length - 1)
    normalize = bool(seed % 2)
    index = build(series, channels=True, normalize=normalize, warp=seed % 3 == 0, shard_size=90)
    for query in cases.queries_for(rng, series)[::2]:
        # The twin of `knn` is in tests/warping. This takes its distances, which are right at any magnitude.
        found = index.knn(query, len(series), warp=radius).to_arrow().sort_by("id")["distance"].to_numpy()
        assert_distribution(index, query, found, warp=radius)
        assert_distribution(index, query, found[1:], warp=radius, where="id > 0")


@pytest.mark.parametrize(("window", "length"), [(16, 16), (16, 23), ("any", 16)])
def test_counts_and_histograms_of_windows_under_warping(build, window, length):
    signals = naive.walks(3, 300)
    query = naive.walks(1, length, seed=1)[0]
    true = np.array([match[0] for match in naive.window_matches(signals, query, stride=2, warp=3)])
    assert_distribution(build(signals, window=window, stride=2, shard_size=200), query, true, warp=3)


def test_a_rough_count_under_warping_reads_no_raw_series(build):
    series = naive.walks(3000, 64)
    true = naive.distances(series, series[0], warp=4)
    count = build(series, warp=True).count(series[0], np.median(true), warp=4)
    assert count.stats.series_read == 0
    assert 1400 < count.lower <= 1500 <= count.upper < 1600


@pytest.mark.parametrize("engine", ["local", "ray"])
@pytest.mark.parametrize("normalize", [True, False])
def test_mining_of_series_under_warping(build, request, engine, normalize):
    if engine == "ray":
        request.getfixturevalue("ray_cluster")
    series = naive.walks(150, 20)
    series[100:105] = series[3]
    series[110:113] = 4.0
    index = build(series, normalize=normalize, shard_size=60, leaf_size=8, engine=engine)
    members = list(map(all_pairs.Member, range(150)))
    among = np.arange(150) >= 20
    rows = all_pairs.self_join(members, series, 3, normalize=normalize, among=among, measure=warped(2))
    all_pairs.assert_mined(index, rows, 3, 0, warp=0.1, among="id >= 20")


def test_mining_of_windows_under_warping(build):
    signals = naive.walks(2, 90)
    signals[1, 30:60] = 1.0
    members, windows = all_pairs.windows_of(dict(enumerate(signals)), 10)
    rows = all_pairs.self_join(members, windows, 2, 2, measure=warped(2))
    all_pairs.assert_mined(build(signals, window=10), rows, 2, 2, warp=2)


def test_a_folder_is_not_resumed_under_another_measure(build, tmp_path):
    index = build(naive.walks(50, 20))
    index.self_join(output=tmp_path / "join")
    assert index.self_join(output=tmp_path / "join", warp=0).reused == 1
    with pytest.raises(distindex.DistindexError, match="overwrite"):
        index.self_join(output=tmp_path / "join", warp=2)
    assert index.self_join(output=tmp_path / "join", warp=2, mode="overwrite").written == 1
