"""Every way through the shards is exact, and the shortcut for lone queries is really taken."""

import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import distindex
from distindex.engine import Node
from distindex.engine.local import LocalEngine
from distindex.index import worker
from distindex.index.query import knn
from distindex.index.scanners import resident
from distindex.index.scanners.dstree import DSTreeScanner
from distindex.index.scanners.scanner import Scanner
from distindex.index.snapshot import owners, roster
from distindex.search import multi_shard
from tests import naive
from tests.index.nodes import Nodes
from tests.index.test_exactness import HARD, random_index
from tests.maintenance.test_rebuilding import spoil


@pytest.fixture
def visits(monkeypatch):
    """The shards that were visited one at a time, and not by the shortcut."""
    visited, candidates = [], DSTreeScanner.candidates

    def recording(scanner, shard, *rest):
        visited.append(shard.place.number)
        return candidates(scanner, shard, *rest)

    monkeypatch.setattr(DSTreeScanner, "candidates", recording)
    return visited


@pytest.fixture(params=["visits", "shortcut", "at once", "three nodes"])
def strategy(request, monkeypatch):
    """Makes lone queries go one way, and afterwards checks that they did."""
    turns, scan_shards = [], multi_shard.scan_shards
    monkeypatch.setattr(multi_shard, "scan_shards", lambda *given: turns.append(1) or scan_shards(*given))
    monkeypatch.setattr(worker, "BRIEF_VISIT", 0)  # so that threads share even these small shards
    monkeypatch.setattr(resident, "NIBBLES_AFTER", 3)
    monkeypatch.setattr(resident, "NIBBLES_FROM", 1)
    monkeypatch.setattr(resident, "HALVES_FROM", 1)
    if request.param != "at once":
        monkeypatch.setattr(DSTreeScanner, "nearest_loaded", Scanner.nearest_loaded)
    if request.param == "visits":
        monkeypatch.setattr(DSTreeScanner, "scan_loaded", Scanner.scan_loaded)
    if request.param == "three nodes":
        monkeypatch.setattr(LocalEngine, "pool", lambda _, factory: Nodes(factory, 3))
    yield request.param
    assert bool(turns) == (request.param != "visits")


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


NOISE = np.random.default_rng(0).standard_normal((1200, 16))


@pytest.fixture(scope="module")
def noise(tmp_path_factory):
    """An index of 300 shards, none of which a query can skip."""
    return distindex.build(NOISE, tmp_path_factory.mktemp("noise"), shard_size=4, engine="local").uri


def test_the_shortcut_takes_the_shards_that_are_open_and_leaves_the_others(noise, visits):
    index = distindex.open(noise, engine="local")
    index.knn(NOISE[0], where="id < 400")
    for query, expected in zip(NOISE[:3] + 0.3, [300, 0, 0], strict=True):
        visits.clear()
        naive.assert_knn(index.knn(query, len(NOISE)), NOISE, query, len(NOISE))
        assert len(visits) == expected


@pytest.mark.parametrize(
    "harm", [os.remove, lambda path: os.truncate(path, 9), spoil], ids=["gone", "cut", "changed"]
)
def test_the_shortcut_notices_that_one_of_many_mapped_files_has_changed(build, harm):
    index = build(NOISE[:200], shard_size=10)
    for query in NOISE[:3]:
        index.knn(query, 200)
    harm(max(Path(index.uri).glob("shards/*/codes-0.npy")))
    with pytest.raises(distindex.CorruptError, match="codes-0"):
        index.knn(NOISE[0], 200)


WALKS = naive.walks(9000, 64)


def warm(build, series=WALKS, **options):
    """An index of three shards, whose lone queries have come to take the shortest way."""
    index = build(series, shard_size=3000, **options)
    for query in series[: resident.NIBBLES_AFTER + 4] + 0.1:
        index.knn(query, 100)
    return index


def nibbles_held(index):
    def held(shard):
        return shard.memory.holds(("nibbles", shard.place.bundle, shard.place.part))

    return sum(index._session.coordinator().map_shards(held, np.arange(3)))


@pytest.mark.parametrize("normalize", [True, "mean", False])
@pytest.mark.parametrize("series", [WALKS, np.diff(WALKS, prepend=0).astype("f4")], ids=["walks", "noise"])
def test_a_warm_lone_query_is_measured_at_once_with_the_bits_of_a_batch(
    build, monkeypatch, series, normalize
):
    monkeypatch.setattr(resident, "HALVES_FROM", series.size)
    index, queries = warm(build, series, normalize=normalize), series[100:120] + np.sin(np.arange(64))
    index.delete("id >= 100 and id < 110")
    for options in ({}, {"where": "id >= 105"}, {"normalize": False}):
        together = index.knn(queries, 5, **options)
        for query in queries[:3]:
            index.knn(query, 5, **options)
        with monkeypatch.context() as patched:
            patched.setattr(worker, "search", None)
            alone = [index.knn(query, 5, **options) for query in queries]
        assert [id for one in alone for id in one.ids] == together.ids
        assert np.concatenate([one.distances for one in alone]).tolist() == together.distances.tolist()
        assert all(5 <= one.stats.series_read == one.stats.requests < 100 for one in alone)
    assert nibbles_held(index) == 3


def test_nibbles_are_not_derived_where_memory_is_short(build):
    roomy = warm(build)
    used = roomy._session.coordinator().map_shards(lambda shard: shard.memory.used, np.arange(1))[0]
    index = warm(build, memory=used)
    naive.assert_knn(index.knn(WALKS[50] + 0.2, 5), WALKS, WALKS[50] + 0.2, 5)
    assert (nibbles_held(roomy), nibbles_held(index)) == (3, 0)


@pytest.mark.parametrize("harm", ["cut", "zeroed"])
def test_a_warm_lone_query_names_a_damaged_series(build, harm):
    index = warm(build)
    for path in Path(index.uri).glob("shards/*/series-0.npy"):
        size = path.stat().st_size
        os.truncate(path, 300)
        if harm == "zeroed":
            os.truncate(path, size)
    with pytest.raises(distindex.CorruptError, match="series-0"):
        index.knn(WALKS[0])


def test_lone_queries_from_several_threads_share_the_helpers(build):
    index, queries = warm(build), naive.walks(400, 64, seed=5)
    with ThreadPoolExecutor(4) as pool:
        alone = list(pool.map(lambda query: index.knn(query, 3).ids, queries))
    assert np.ravel(alone).tolist() == index.knn(queries, 3).ids


def test_a_helper_that_fails_with_a_shard_costs_no_answer(build, monkeypatch):
    index, scan_shards, failed = warm(build), multi_shard.scan_shards, threading.Event()

    def failing(*given):
        *_, shared, _, thread = given
        if thread:
            shared[multi_shard.SEARCHED + 3 + thread] = shared[0] = 1  # it is busy with the best shard
            failed.set()
            time.sleep(0.05)
            raise MemoryError
        assert failed.wait(60)
        return scan_shards(*given)

    index._session.coordinator().workers._worker._cores = 2
    monkeypatch.setattr(multi_shard, "scan_shards", failing)
    naive.assert_knn(index.knn(WALKS[7], 5), WALKS, WALKS[7], 5)


@pytest.mark.parametrize("nodes", [1, 4, 16])
@pytest.mark.parametrize("queries", [1, 40])
def test_calls_follow_the_nodes_and_not_the_shards(noise, monkeypatch, nodes, queries):
    monkeypatch.setattr(worker, "REPORT_SECONDS", np.inf)
    monkeypatch.setattr(knn, "cores", lambda: 1)
    monkeypatch.setattr(LocalEngine, "pool", lambda _, factory: Nodes(factory, nodes))
    index, asked = distindex.open(noise, engine="local"), NOISE[:queries] + 0.3
    naive.assert_knn(index.knn(asked, 3), NOISE, asked, 3)
    calls = index._session.coordinator().workers.calls
    assert calls.count("search") == nodes * (2 if nodes > 1 else 1)
    assert len(calls) <= 4 * nodes


def test_a_worker_that_reports_after_every_shard_loses_nothing(noise, monkeypatch):
    monkeypatch.setattr(worker, "REPORT_SECONDS", 0.0)
    monkeypatch.setattr(LocalEngine, "pool", lambda _, factory: Nodes(factory, 2))
    index = distindex.open(noise, engine="local")
    naive.assert_knn(index.knn(NOISE[:3] + 0.3, 5), NOISE, NOISE[:3] + 0.3, 5)
    assert index._session.coordinator().workers.calls.count("search") > 50
    assert len(index.knn(NOISE[:3] + 0.3, 5, max_leaves=20)) == 15


def test_shards_are_dealt_by_cores_and_few_move_when_a_node_comes_or_goes(noise):
    shards = distindex.open(noise, engine="local")._manifest.shards
    nodes = [Node(name, cores) for name, cores in enumerate([2, 2, 2, 2, 8, 4])]
    before, after = (owners(shards, roster(some)) for some in (nodes[:-1], nodes))
    assert (np.bincount(after) <= 1.05 * 300 * np.array([2, 2, 2, 2, 8, 4]) / 20 + 1).all()
    assert (before != after).mean() < 1.5 * 4 / 20
