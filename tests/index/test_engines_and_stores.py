"""Every kind of query, on threads and on Ray, from disk and from S3."""

import numpy as np
import pyarrow.compute as pc
import pytest

from distindex.store.records import GAP_BYTES
from tests import naive

QUERIES = naive.walks(60, 64, seed=1)


def test_knn_is_exact_alone_and_in_a_batch(sites):
    index, series, _ = sites
    assert (len(index), index.length, index.version, index.info()["shards"]) == (3000, 64, 1, 6)
    for query in QUERIES[:4]:
        naive.assert_knn(index.knn(query), series, query, 10)
    naive.assert_knn(index.knn(QUERIES, 7), series, QUERIES, 7)


def test_a_result_has_the_kept_columns_and_its_cost(sites):
    index, _, columns = sites
    index.knn(QUERIES)
    found = index.knn(QUERIES[0])
    table = found.to_arrow()
    assert table.column_names == ["query", "rank", "id", "distance", "load", "site"]
    assert table["site"].to_pylist() == columns["site"][found.ids].tolist()
    assert found.exact
    assert 10 <= found.stats.series_read <= 30
    assert 0 < found.stats.requests <= found.stats.series_read
    gaps = found.stats.series_read - found.stats.requests  # none on a disk
    assert 0 <= found.stats.bytes_read - found.stats.series_read * (64 * 4 + 8) <= gaps * GAP_BYTES


@pytest.mark.parametrize(
    "where",
    [
        [("site", "=", "oslo"), ("load", "<", 30)],
        (pc.field("site") == "oslo") & (pc.field("load") < 30),
        "site = oslo and load < 30",
    ],
    ids=["list", "expression", "text"],
)
def test_a_filter_applies_first_and_skips_shards(sites, where):
    index, series, columns = sites
    kept = np.flatnonzero((columns["site"] == "oslo") & (columns["load"] < 30))
    found = index.knn(QUERIES[:3], where=where)
    naive.assert_knn(found, series[kept], QUERIES[:3], 10, ids=kept)
    assert found.stats.shards_searched == 2


def test_within_count_and_histogram_agree_with_a_scan(sites):
    index, series, columns = sites
    kept, where = np.flatnonzero(columns["load"] >= 50), "load >= 50"
    true = naive.distances(series[kept], QUERIES[0])
    radius = np.sort(true)[99]
    naive.assert_knn(index.within(QUERIES[0], radius, where=where), series[kept], QUERIES[0], 100, ids=kept)
    bounded = index.count(QUERIES[0], radius, where=where)
    assert bounded.lower <= 100 <= bounded.upper < 150
    assert index.count(QUERIES[0], radius, where=where, exact=True).lower == 100
    for method in ("tree", "codes", "exact"):
        found = index.histogram(QUERIES[0], where=where, method=method)
        counts = np.histogram(true, found.edges)[0]
        assert ((found.lower <= counts) & (counts <= found.upper)).all()
        assert found.exact == (found.stats.series_read > 0) == (method == "exact")


def test_approximate_search_says_so(sites):
    index, series, _ = sites
    best = np.sort(naive.distances(series, QUERIES[0]))[:5]
    rough, heuristic = index.knn(QUERIES[0], 5, epsilon=0.5), index.knn(QUERIES[0], 5, max_leaves=1)
    assert not rough.exact
    assert (rough.distances <= 1.5 * best).all()
    assert (heuristic.exact, heuristic.stats.shards_searched) == (False, 1)


def test_get_gives_the_original_values(sites):
    index, series, _ = sites
    np.testing.assert_array_equal(index.get([2999, 5, 5, 1500]), series[[2999, 5, 5, 1500]], strict=True)
    np.testing.assert_array_equal(index.get(42), series[42], strict=True)
