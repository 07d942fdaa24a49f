"""Whole series of several channels, in every kind of query."""

import numpy as np
import pytest

from distindex.tables import read_table
from tests import naive
from tests.channels import samples
from tests.index.conftest import write_parquet
from tests.warping import cases


@pytest.mark.parametrize("seed", range(20))
def test_random_collections(build, seed):
    rng = np.random.default_rng(seed)
    count, channels, length = (int(rng.choice(some)) for some in ([3, 600], [2, 3, 12], [13, 16, 33]))
    normalize = bool(seed % 2)
    series = np.stack([naive.random_collection(rng, count, length) for _ in range(channels)], axis=1)
    if seed % 3 == 0:
        series[:, 1] = 4
    options = {"transform": str(rng.choice(["auto", "pca", "dft", "haar"])), "warp": seed % 4 < 2}
    index = build(series, channels=True, normalize=normalize, shard_size=250, leaf_size=30, **options)
    assert len(index.channels) == channels
    assert index.verify().shards
    np.testing.assert_array_equal(index.get([2, 0]), series[[2, 0]])
    queries = cases.queries_for(rng, series)
    for warp in (0, cases.radius_for(rng, length)):
        naive.assert_knn(index.knn(queries, 7, warp=warp), series, queries, 7, normalize, warp=warp)
        naive.assert_knn(index.knn(queries[1], 7, warp=warp), series, queries[1], 7, normalize, warp=warp)
        similar = index.similar(0, 2, warp=warp)
        naive.assert_knn(similar, series[1:], series[0], 2, normalize, np.arange(1, count), warp)

    true = naive.distances(series, queries[2], normalize)
    radius = np.sort(true)[count // 3]
    inside = np.flatnonzero(true <= radius * (1 + 1e-13))
    assert sorted(index.within(queries[2], radius).ids) == inside.tolist()
    counted = index.count(queries[2], radius)
    assert counted.lower <= len(inside) <= counted.upper
    for method in ("tree", "codes", "exact"):
        histogram = index.histogram(queries[2], 9, method=method)
        counts, _ = np.histogram(true, histogram.edges)
        assert counts.sum() == count
        assert (histogram.lower <= counts).all()
        assert (counts <= histogram.upper).all()


def test_a_refresh_adds_series_of_the_same_channels(build, engine, tmp_path):
    series = naive.walks(3 * 200, 16).reshape(200, 3, 16)
    write_parquet(tmp_path / "data" / "0.parquet", samples.lists(series[:120], id=range(120)))
    index = build(tmp_path / "data", channels=samples.NAMES, warp=True, engine=engine)
    write_parquet(tmp_path / "data" / "1.parquet", samples.lists(series[120:], id=range(120, 200)))
    index.refresh()
    assert index.channels == tuple(samples.NAMES)
    for warp in (0, 2):
        naive.assert_knn(index.knn(series[100:140], 3, warp=warp), series, series[100:140], 3, warp=warp)


@pytest.mark.parametrize(
    ("normalize", "warp", "right"),
    [(True, 1.0, 0.975), (False, 1.0, 0.975), (True, 0, 0.725), (False, 0, 0.6)],
)
def test_one_nearest_neighbour_on_basic_motions(build, shared_data, normalize, warp, right):
    train, test = (shared_data / "ucr" / f"BasicMotions_{part}.ts" for part in ("TRAIN", "TEST"))
    predicted = build(train, normalize=normalize).knn(test, 1, warp=warp).to_arrow()["label"].to_numpy()
    assert np.mean(predicted == read_table(test)["label"].to_numpy()) == pytest.approx(right)


@pytest.mark.parametrize("options", [{"warp": True}, {}, {"window": 16}], ids=str)
def test_searches_follow_appends_and_deletions(build, options):
    series = naive.walks(3 * 200, 16).reshape(200, 3, 16)
    index = build(samples.lists(series[:120], id=range(120)), channels=samples.NAMES, **options)
    index.knn(series[0], warp=2)
    index.append(samples.lists(series[120:], id=range(120, 200)))
    index.delete("id >= 100 and id < 150")
    assert index.verify().shards
    kept = np.r_[:100, 150:200]
    for warp in (0, 2):
        found = index.knn(series[95:155:5], 60, warp=warp)
        naive.assert_knn(found, series[kept], series[95:155:5], 60, ids=kept, warp=warp)
