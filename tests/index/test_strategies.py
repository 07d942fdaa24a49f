"""Every exact strategy equals the brute force, the shortcut is really taken, and the metric is a seam."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

import distindex
from distindex.engine.local import LocalPool
from distindex.index.query import strategies
from distindex.index.query.chunks import Request, in_chunks
from distindex.index.query.cost import Cost
from distindex.index.query.knn import Wanted, nearest
from distindex.index.query.snapshot import Snapshot
from distindex.search.candidates import make_candidates
from distindex.search.codes.sieve import DONE
from distindex.search.metric import Prepared, Scan, ShardBounds
from distindex.search.waves import WIDEST_WAVE
from tests import naive
from tests.index.test_exactness import HARD, random_index


@pytest.fixture
def calls(monkeypatch):
    """The methods that workers were asked for, a list for each round; a declined shortcut is left out."""
    rounds, run = [], LocalPool.run

    def recording(pool, asked):
        replies = run(pool, asked)
        if replies and replies[0].value is not None:
            rounds.append(asked[0].method)
        return replies

    monkeypatch.setattr(LocalPool, "run", recording)
    return rounds


@pytest.fixture(params=["in_waves", "at_once"])
def strategy(request, monkeypatch, calls):
    """Makes lone queries take one strategy, and afterwards checks that the other did not stand in."""
    chosen = getattr(strategies, request.param)
    monkeypatch.setattr(
        strategies, "exact_strategy", lambda chunk: chosen if chunk.size == 1 else strategies.in_waves
    )
    yield request.param
    assert ("search_at_once" in calls) == (request.param == "at_once")


def assert_lone_queries(index, series, queries, k, normalize):
    # The shortcut takes only what is loaded, and declines a flood of ties, so some queries come twice.
    for query in [*queries, *queries]:
        naive.assert_knn(index.knn(query, k), series, query, k, normalize)
        true = naive.distances(series, query, normalize)
        inside = int((true <= true.min() * (1 + 1e-13)).sum())
        naive.assert_knn(index.within(query, true.min()), series, query, inside, normalize)


@pytest.mark.parametrize("seed", range(30))
def test_random_collections(build, strategy, seed):
    rng, index, series, normalize = random_index(build, seed)
    assert_lone_queries(index, series, naive.random_queries(rng, series), int(rng.choice([1, 10])), normalize)


@pytest.mark.parametrize("name", HARD)
def test_hard_cases(build, strategy, name):
    series = HARD[name]
    normalize = len(name) % 2 == 0
    index = build(series, normalize=normalize, shard_size=len(series) // 3 + 1, leaf_size=50)
    queries = np.vstack([series[-1:], series[1:2], naive.random_queries(np.random.default_rng(0), series)])
    assert_lone_queries(index, series, queries, 12, normalize)


@pytest.fixture(scope="module")
def growing(tmp_path_factory):
    """``growing(n)`` is an index of noise in n shards, none of which a query can skip."""
    folder, series = tmp_path_factory.mktemp("growing"), np.random.default_rng(0).standard_normal((1200, 16))
    distindex.build(series, folder, shard_size=4, engine="local")

    def first(shards):
        index = distindex.open(folder, engine="local")
        manifest = index._snapshot.manifest
        fewer = replace(manifest, bundles=manifest.bundles[:shards])
        index._holding.snapshot = Snapshot(fewer, index._snapshot.workers)
        return index, series[: 4 * shards]

    return first


@pytest.mark.parametrize("shards", [strategies.MOST_SHARDS_AT_ONCE, strategies.MOST_SHARDS_AT_ONCE + 1])
def test_the_shortcut_is_taken_up_to_its_limit_of_shards(growing, calls, shards):
    index, series = growing(shards)
    index.knn(series[:64])
    for query in series[:3] + 0.3:
        calls.clear()
        naive.assert_knn(index.knn(query), series, query, 10)
        if shards <= strategies.MOST_SHARDS_AT_ONCE:
            assert calls == ["search_at_once", "refine"]
        else:
            assert set(calls) == {"search", "refine"}


@pytest.mark.parametrize(("beyond_first", "waves"), [(WIDEST_WAVE, 2), (WIDEST_WAVE + 1, 3)])
def test_a_worker_takes_a_limited_number_of_shards_in_a_wave(
    growing, calls, monkeypatch, beyond_first, waves
):
    monkeypatch.setattr(strategies, "MOST_SHARDS_AT_ONCE", 0)
    index, series = growing(1 + beyond_first)
    index._holding.engine.width = 1
    naive.assert_knn(index.knn(series[0] + 0.3, len(series)), series, series[0] + 0.3, len(series))
    assert calls.count("search") == waves
    naive.assert_knn(index.knn(series[:20] + 0.3, 3), series, series[:20] + 0.3, 3)


@dataclass(frozen=True)
class Manhattan:
    """A distance that the index knows nothing of, with bounds that dismiss nothing."""

    def prepare(self, raw):
        return Prepared(raw.astype(np.float64))

    def bound_shards(self, queries, tops, wanted):
        shape = (len(queries), len(tops.first) - 1)
        return ShardBounds(np.zeros(shape), np.full(shape, np.inf), np.full(len(queries), np.inf))

    def scan(self, queries, rows, shard, spans, thresholds, room):
        positions = np.arange(shard.tree.stop[0])
        every = make_candidates(np.repeat(rows, len(positions)), np.tile(positions, len(rows)), 0, np.inf)
        return Scan(DONE, every, None)

    def measure(self, queries, rows, series):
        return np.abs(series - queries.values[rows]).sum(axis=1)


@pytest.mark.parametrize("count", [1, 20])
def test_another_metric_needs_no_other_search(build, count):
    series, queries = naive.walks(300, 16), naive.walks(count, 16, seed=1)
    snapshot = build(series, shard_size=70)._snapshot
    request = Request(snapshot, snapshot.scopes.of(None), Manhattan(), queries, Cost(), False)
    hits = in_chunks(request, lambda chunk: nearest(chunk, Wanted(k=5)))
    expected = np.argsort(np.abs(series - queries[:, None]).sum(axis=2))[:, :5]
    assert hits.table()["id"].to_pylist() == expected.ravel().tolist()
