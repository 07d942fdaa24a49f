"""What ranges, counts, histograms and approximate searches promise, over random data and shardings."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import distindex
from tests import naive
from tests.index.test_exactness import random_index

WALKS = naive.walks(6000, 64)


def filters(rng, count):
    """Filters with the ids that they keep: none, some, all, and one that matches nothing."""
    cut, ids = int(rng.integers(count)), np.arange(count)
    return [(None, ids), ([("id", ">=", cut)], ids[cut:]), ("id >= 0", ids), ([("id", "<", 0)], ids[:0])]


@pytest.mark.parametrize("seed", range(100, 130))
def test_within_and_count(build, seed):
    rng, index, series, normalize = random_index(build, seed)
    for query, (where, kept) in zip(
        naive.random_queries(rng, series),
        rng.permutation(np.array(filters(rng, len(series)), object)),
        strict=True,
    ):
        true = naive.distances(series, query, normalize)
        for radius in (0, true.min(), rng.choice(true), true.max() * 2, np.inf):
            inside = int((true[kept] <= radius * (1 + 1e-13)).sum())
            naive.assert_knn(
                index.within(query, radius, where=where), series[kept], query, inside, normalize, kept
            )
            bounded, exact = (index.count(query, radius, where=where, exact=flag) for flag in (False, True))
            assert (
                bounded.lower
                <= min(inside, bounded.estimate)
                <= max(inside, bounded.estimate)
                <= bounded.upper
            )
            assert bounded.stats.series_read == 0
            assert exact.lower == exact.estimate == exact.upper == inside
            assert exact.stats.series_read == bounded.upper - bounded.lower


@pytest.mark.parametrize("seed", range(200, 230))
def test_histograms_and_quantiles(build, seed):
    rng, index, series, normalize = random_index(build, seed)
    for query, (where, kept) in zip(
        naive.random_queries(rng, series),
        rng.permutation(np.array(filters(rng, len(series)), object)),
        strict=True,
    ):
        every = naive.distances(series, query, normalize)
        true, on_distances = every[kept], np.unique([0, every.max() + 1, *rng.choice(every, 4)])
        for bins in (
            int(rng.choice([1, 7, 50, 3000])),
            on_distances,
            on_distances[:-1] if len(on_distances) > 2 else 2,
        ):
            for method in ("tree", "codes", "exact"):
                found = index.histogram(
                    query, bins, where=where, method=method, level=rng.choice([0, 2 / 3, 1])
                )
                counts = np.histogram(true, found.edges)[0]
                assert ((found.lower <= counts) & (counts <= found.upper)).all()
                assert ((found.lower <= found.estimate) & (found.estimate <= found.upper)).all()
                assert found.total == len(kept)
                assert not np.isscalar(bins) or counts.sum() == len(kept) == round(found.estimate.sum())
                assert found.exact if method == "exact" else found.stats.series_read == 0
                for share in (0, 0.01, 0.5, 1) if len(kept) else ():
                    lower, estimate, upper = found.quantile(share)
                    assert lower <= np.quantile(true, share, method="inverted_cdf") <= upper
                    assert lower <= estimate <= upper


@pytest.mark.parametrize("seed", range(300, 330))
def test_epsilon_bounds_the_distance_of_every_rank(build, seed):
    rng, index, series, normalize = random_index(build, seed)
    queries, k, epsilon = (
        naive.random_queries(rng, series, 8),
        int(rng.choice([1, 10])),
        rng.choice([0.01, 0.5, 20]),
    )
    true = np.array([naive.distances(series, query, normalize) for query in queries])
    best = np.sort(true)[:, :k]
    alone = [index.knn(query, k, epsilon=epsilon) for query in queries]
    for found in (index.knn(queries, k, epsilon=epsilon).distances, [one.distances for one in alone]):
        assert (np.reshape(found, best.shape) <= best * (1 + epsilon)).all()
    assert [one.distances.tolist() for one in alone] == [
        t[one.ids].tolist() for t, one in zip(true, alone, strict=True)
    ]


@pytest.mark.parametrize("seed", range(400, 420))
def test_epsilon_holds_under_filters(build, seed):
    rng, index, series, normalize = random_index(build, seed)
    queries, epsilon = naive.random_queries(rng, series), rng.choice([0.01, 0.5, 20])
    for where, kept in filters(rng, len(series)):
        for query in queries:
            true = naive.distances(series, query, normalize)
            found = index.knn(query, 10, where=where, epsilon=epsilon)
            assert set(found.ids) <= set(kept)
            assert found.distances.tolist() == true[found.ids].tolist()
            assert len(found) == min(10, len(kept))
            assert (found.distances <= np.sort(true[kept])[:10] * (1 + epsilon)).all()


@pytest.mark.parametrize("seed", range(500, 516))
def test_epsilon_holds_for_windows(build, seed):
    rng = np.random.default_rng(seed)
    signals, normalize = naive.random_collection(rng, 6, 400), bool(rng.integers(2))
    stride, epsilon = int(rng.choice([1, 3])), rng.choice([0.01, 0.5, 20])
    index = build(signals, window=24, stride=stride, normalize=normalize, shard_size=300, leaf_size=20)
    for query in naive.random_queries(rng, signals[:, 50:74]):
        for where, first in ((None, 0), ("id >= 3", 3)):
            true = [one for one in naive.window_matches(signals, query, normalize, stride) if one[1] >= first]
            for exclusion in (0, 6):
                found = index.knn(query, 8, where=where, epsilon=epsilon, exclusion=exclusion)
                best = [distance for distance, _, _ in naive.excluding(true, exclusion, 8)]
                rows = found.to_arrow().to_pydict()
                assert set(zip(rows["distance"], rows["id"], rows["start"], strict=True)) <= set(true)
                assert len(found) == 8
                assert (found.distances <= np.array(best) * (1 + epsilon)).all()


def test_the_limit_of_a_range_counts_what_exclusion_leaves(build):
    signal = np.tile(naive.walks(1, 50)[0], 200)[None]
    index = build(signal, window=20)
    expected = naive.excluding(naive.window_matches(signal, signal[0, :20]), 200)
    assert len(index.within(signal[0, :20], np.inf, exclusion=200, limit=len(expected))) == len(expected) < 60
    with pytest.raises(distindex.LimitError):
        index.within(signal[0, :20], np.inf, exclusion=200, limit=len(expected) - 1)


def test_more_leaves_never_give_a_worse_answer_and_all_give_the_exact_one(build):
    index, queries = build(WALKS, shard_size=2000, leaf_size=100), naive.walks(20, 64, seed=1)
    results = [index.knn(queries, 1, max_leaves=leaves) for leaves in (1, 2, 5, 30, 10_000)]
    distances = np.array([found.distances for found in results])
    assert (np.diff(distances, axis=0) <= 0).all()
    assert distances[0].mean() > distances[-1].mean()
    assert [found.exact for found in results] == [False] * 4 + [True]
    naive.assert_knn(results[-1], WALKS, queries, 1)


def test_one_leaf_is_the_papers_heuristic_search(build):
    index = build(WALKS, leaf_size=100)
    assert index.knn(WALKS[:50], 1, max_leaves=1).ids == list(range(50))
    assert len(index.knn(WALKS[0], 1000, max_leaves=1)) <= 100
    assert index.knn(WALKS[0], 1, max_leaves=1, where="id = 4000").ids == [4000]


def test_the_default_histogram_is_close_to_the_exact_one(build):
    for series in (WALKS, np.diff(WALKS)):
        found = build(series).histogram(series[0][::-1])
        counts = np.histogram(naive.distances(series, series[0][::-1]), found.edges)[0]
        assert np.abs(found.estimate - counts).sum() / 2 / len(series) < 0.015


def test_whole_shards_are_counted_by_their_upper_bound(build):
    found = build(WALKS, shard_size=1000).count(WALKS[0], 100)
    assert (found.lower, found.stats.shards_searched, found.stats.bytes_read) == (6000, 0, 0)


def test_a_range_beyond_the_limit_is_refused_and_can_be_streamed(build, tmp_path):
    index, queries = build(WALKS, shard_size=1000), WALKS[:3]
    for radius in (9, 100):
        with pytest.raises(distindex.LimitError, match=r"more than 1,000 .*within_batches"):
            index.within(queries, radius, limit=1000)
    order = [("query", "ascending"), ("id", "ascending")]
    expected = index.within(queries, 9).to_arrow().drop_columns("rank").sort_by(order)
    assert pa.concat_tables(index.within_batches(queries, 9)).sort_by(order) == expected
    assert index.write_within(queries, 9, tmp_path / "hits.parquet") == len(expected)
    assert pq.read_table(tmp_path / "hits.parquet").sort_by(order) == expected
