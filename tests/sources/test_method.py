"""The scores equal those of the slow twin, however the work is cut up."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from distindex.engine.spill import MemoryRef
from distindex.sources import agreement, blocks, cohesion, coverage, reading
from distindex.sources.settings import AGREEMENTS, NORMALIZATIONS
from distindex.store.objects import Store
from tests.sources import naive
from tests.sources.synthetic import by_source, noisy, periods, rank, table

METHODS = [
    {
        "agreement": kind,
        "normalization": normalization,
        "tolerance": 0.5 if kind == "overlap" else None,
    }
    for kind in AGREEMENTS
    for normalization in NORMALIZATIONS
    if (kind, normalization) != ("euclidean", "none")
]
PLAIN = {"scale": "none", "robust": False}


def assert_equals_twin(ranking, matrix, **method):
    scores, expected = naive.cohesion(matrix, **method)
    order = ranking.to_arrow()["source"].to_numpy()
    assert_allclose(ranking.to_arrow()["score"].to_numpy(), scores[order], rtol=0, atol=1e-10)
    assert_allclose(ranking.agreement, expected[np.ix_(order, order)], rtol=0, atol=1e-10)


@settings(max_examples=150)
@given(
    seed=st.integers(0, 2**32),
    method=st.sampled_from(METHODS),
    covered=st.sampled_from([0.1, 0.3, 0.9, 1]),
    band=st.sampled_from([3, 8, 2048]),
    block=st.sampled_from([10, 100, 10**6]),
    dense=st.sampled_from([0.01, 0.3, 2]),
    solver=st.sampled_from(["direct", "iterative"]),
    damping=st.sampled_from([0.001, 0.2, 0.5, 0.9]),
)
def test_every_method_equals_its_twin(seed, method, covered, band, block, dense, solver, damping):
    random = np.random.default_rng(seed)
    size = random.integers(2, 13)
    matrix = (noisy(random.uniform(0, 2, size), random.integers(1, 25), seed) - 3).round(
        random.choice([0, 9])
    )
    hidden = random.random(matrix.shape) > covered
    hidden[:2, 0] = False
    matrix[hidden] = np.nan
    rows = table(matrix)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(agreement, "BAND", band)
        patch.setattr(reading, "BLOCK_CLAIMS", block)
        patch.setattr(reading, "PIECE_ROWS", 40)
        patch.setattr(agreement, "DENSE", dense)
        ranking = rank(
            rows.take(random.permutation(len(rows))), solver=solver, damping=damping, **method, **PLAIN
        )
    assert_equals_twin(ranking, matrix, damping=damping, **method)


@pytest.mark.parametrize("normalization", NORMALIZATIONS[:4])
def test_defaults_give_the_papers_numbers_on_clean_claims(normalization):
    matrix = noisy(np.abs(np.random.default_rng(1).normal(size=100)), 20)
    assert_allclose(
        by_source(rank(table(matrix), normalization=normalization)), naive.paper(matrix, normalization)
    )


def test_the_papers_test_finds_nine_of_the_ten_best():
    hits = []
    for seed in range(100):
        errors = np.abs(np.random.default_rng([seed, 1]).normal(size=100))
        hits.append(len(set(rank(table(noisy(errors, 20, seed))).top(10)) & set(np.argsort(errors)[:10])))
    assert np.mean(hits) >= 9


def test_scaling_by_key_divides_by_the_spread():
    matrix = noisy(np.linspace(0.1, 2, 11), 30) * np.geomspace(1e-3, 1e3, 30)
    matrix[np.random.default_rng(0).random(matrix.shape) < 0.3] = np.nan
    ranking = rank(table(matrix), scale="key", robust=False)
    assert_equals_twin(ranking, matrix / [naive.spread(column) for column in matrix.T])


@pytest.mark.parametrize("gaps", [0, 0.2])
def test_an_offset_of_a_billion_costs_no_accuracy(gaps):
    matrix = noisy(np.linspace(0.01, 1, 12), 200) + 1e9
    matrix[np.random.default_rng(0).random(matrix.shape) < gaps] = np.nan
    assert_equals_twin(rank(table(matrix), **PLAIN), matrix)


def test_near_copies_far_from_the_median_keep_their_distance():
    matrix = noisy([1] * 8, 100)
    matrix[0] += 1000
    matrix[1] = matrix[0] + 1e-6 * noisy([1], 100, 1)[0]
    assert_equals_twin(rank(table(matrix), **PLAIN), matrix)


def test_a_warm_start_needs_fewer_rounds():
    weights = np.random.default_rng(0).random((30, 30)) * 0.5 / 30
    solution, cold = cohesion.iterate(weights, 0.5, np.ones(30))
    again, warm = cohesion.iterate(weights, 0.5, solution + 1e-4)
    assert warm < cold < 50
    assert_allclose(again, np.linalg.solve(np.eye(30) - weights, np.full(30, 0.5)), rtol=1e-13)


@pytest.mark.parametrize(("weight", "window", "decay"), [(0.5, 1, 0.5), (0, 1, 1), (0.8, 3, 0.6), (1, 20, 1)])
def test_history_follows_the_papers_formula_while_all_sources_speak(weight, window, decay):
    days = np.array([noisy(np.linspace(0.2, 2, 6), 15, seed) for seed in range(8)])
    ranking = rank(periods(days), time="time", history=weight, window=window, decay=decay, solver="iterative")
    cohesions = np.array([naive.cohesion(day)[0] for day in days]).T
    expected = [naive.history(own, weight, window, decay) for own in cohesions]
    assert_allclose(by_source(ranking.timeline), np.concatenate(expected))
    assert_allclose(by_source(ranking), [scores[-1] for scores in expected])


@pytest.mark.parametrize(("weight", "window", "decay"), [(0.5, 1, 0.5), (0, 1, 1), (0.8, 3, 0.6)])
def test_history_equals_its_twin_when_sources_come_and_go(weight, window, decay):
    days = np.array([noisy(np.linspace(0.2, 2, 9), 15, seed) for seed in range(8)])
    days[:2, 0] = days[3:5, 1] = days[-1, 2] = days[2:, 7] = days[:6, 8] = np.nan
    days[4, 3] += 20 * np.sin(np.arange(15))
    ranking = rank(periods(days), time="time", history=weight, window=window, decay=decay, **PLAIN)
    cohesions = np.array([naive.cohesion(day)[0] for day in days])
    assert_allclose(by_source(ranking), naive.changing_history(cohesions, weight, window, decay))
    assert list(by_source(ranking, "last_seen")) == [7, 7, 6, 7, 7, 7, 7, 1, 7]


@pytest.mark.parametrize("seed", range(12))
def test_allowing_for_coverage_equals_its_twin(seed, monkeypatch):
    random = np.random.default_rng(seed)
    matrix = noisy(random.uniform(0.2, 2, 20), 60, seed) * random.uniform(1, 4, 60)
    matrix[random.random(matrix.shape) > random.uniform(0.03, [0.2, 0.9][seed % 2], (20, 1))] = np.nan
    matrix[:3, 0] = 1, 2, 4
    monkeypatch.setattr(agreement, "BAND", [7, 2048][seed % 4 // 2])
    monkeypatch.setattr(coverage, "STRIP", 6)
    monkeypatch.setattr(coverage, "DIRECT_SOURCES", [5, 200][seed % 3 == 0])
    monkeypatch.setattr(agreement, "DENSE", random.choice([0.01, 0.3, 2]))
    monkeypatch.setattr(blocks, "MIXED_UNITS", (1e9, 1e10))
    monkeypatch.setattr(blocks, "ODD_KEY", (1e9, 1e10))
    assert_equals_twin(rank(table(matrix), robust=False), matrix, even=True)


def test_partitioned_parquet_through_a_spill_file_equals_memory(root, engine, monkeypatch):
    days = np.array([noisy(np.linspace(0.2, 2, 30), 40, seed) for seed in range(3)])
    days[np.random.default_rng(0).random(days.shape) < 0.4] = np.nan
    whole = rank(periods(days), time="time")
    for day, half in np.ndindex(3, 2):
        rows, sink = table(days[day]), pa.BufferOutputStream()
        pq.write_table(rows.filter(rows["source"].to_numpy() % 2 == half), sink)
        Store(root).write(f"claims/time={day}/part-{half}.parquet", sink.getvalue().to_pybytes())
    monkeypatch.setattr(reading, "BUDGET", 1000)
    monkeypatch.setattr(reading, "FAN_IN", 2)
    monkeypatch.setattr(reading, "PARTITION_CLAIMS", 500)
    monkeypatch.setattr(reading, "BLOCK_CLAIMS", 500)
    monkeypatch.setattr(agreement, "BAND", 16)
    monkeypatch.setattr(agreement, "TASK_SIZE", 2000)
    parts = rank(f"{root}/claims", time="time", engine=engine)
    assert not isinstance(parts._claims.packs.ref(0), MemoryRef)
    assert parts.top(30) == whole.top(30)
    assert_allclose(by_source(parts), by_source(whole), rtol=1e-13)
    assert_allclose(parts.agreement, whole.agreement, atol=1e-13)
    assert_allclose(parts.consensus()["value"], whole.consensus()["value"], rtol=1e-13)
    assert parts.communities() == whole.communities()
    assert parts.intervals(resamples=3).drop(["score", "last_seen"]) == whole.intervals(resamples=3).drop(
        ["score", "last_seen"]
    )
