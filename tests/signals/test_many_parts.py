"""Where signals have many parts, a search never has them all in the driver, and its answers are the same."""

import numpy as np
import pyarrow as pa
import pytest

import distindex
from distindex.index.query import chains, coordinator
from distindex.index.routines.watching import arrivals, marks
from tests import naive
from tests.signals.lakes import assert_matches, day_of, signals_of, true_matches, write_day
from tests.signals.test_across import run_case


@pytest.mark.parametrize(
    "seed", [200, 201, *(pytest.param(n, marks=pytest.mark.slow) for n in range(202, 208))]
)
def test_any_cutting_gives_the_same_answers(build, tmp_path, monkeypatch, seed):
    monkeypatch.setattr(chains, "MANY_PARTS", 4)
    monkeypatch.setattr(coordinator, "_FEW_SIGNALS", 0)
    run_case(build, tmp_path / "lake", seed)


@pytest.mark.parametrize("seed", range(3))
def test_windows_run_on_through_silences_late_days_and_shared_bundles(build, tmp_path, monkeypatch, seed):
    monkeypatch.setattr(chains, "MANY_PARTS", 6)
    rng = np.random.default_rng(seed)
    days = [day_of(day, rng.permutation(5)[: rng.integers(1, 6)], points=6) for day in range(24)]
    for day in range(0, 24, 2):
        write_day(tmp_path / "lake", day, days[day])
    index = build(tmp_path / "lake", window="any", shard_size=40)
    for some in np.array_split(rng.permutation(range(1, 24, 2)), 3):
        for day in some:
            write_day(tmp_path / "lake", day, days[day])
        index.refresh()
    for length in (2, 7, 9, 33):
        query = rng.standard_normal(length)
        true = true_matches(signals_of(pa.concat_tables(days)), query, normalize=False)
        late = [match for match in true if match[3] >= 40]
        assert_matches(index.within(query, 1e9, normalize=False, where="start_time >= 40"), late)
        assert_matches(index.within(query, 1e9, normalize=False), true)


def test_the_driver_holds_a_few_days_of_parts_or_a_few_signals(tmp_path, monkeypatch, engine):
    sensors = range(40)
    days = [day_of(day, sensors, points=8) for day in range(30)]
    for day, table in enumerate(days):
        write_day(tmp_path / "lake", day, table)
    signals = signals_of(pa.concat_tables(days))
    held = []
    made = chains.Chains
    monkeypatch.setattr(
        chains, "Chains", lambda links, layout: held.append(sum(map(len, links))) or made(links, layout)
    )
    monkeypatch.setattr(chains, "MANY_PARTS", 120)
    monkeypatch.setattr(arrivals, "_WAVE_BUNDLES", 1)
    query = signals[7][1][100:112]
    with distindex.build(
        tmp_path / "lake", tmp_path / "index", window="any", shard_size=320, engine=engine
    ) as index:
        assert_matches(index.knn(query, 1), naive.excluding(true_matches(signals, query), 3, 1))
        np.testing.assert_array_equal(index.get(7), signals[7][1])
        alike = np.corrcoef([values[96:112] for _, values in signals.values()])[7]
        found = index.correlated(7, 5, start=96.0, length=16)
        assert found["id"].to_pylist() == np.argsort(-alike)[1:6].tolist()
        alerts = distindex.watch(index, tmp_path / "watch", patterns={"own": (query, 0.01)})
        assert (alerts.new_points, alerts.to_arrow()["start_time"].to_pylist()) == (9600, [100])
    assert 0 < max(held) <= 120 + 2 * 40


def test_a_watch_goes_back_from_a_few_signals_at_a_time(build, tmp_path, monkeypatch):
    monkeypatch.setattr(marks, "_FETCHED_POINTS", 20)
    days = [day_of(day, [sensor for sensor in range(7) if (day + sensor) % 4], points=4) for day in range(6)]
    for day in range(5):
        write_day(tmp_path / "lake", day, days[day])
    index = build(tmp_path / "lake", window="any", shard_size=20)
    patterns = {"all": (np.arange(10.0), np.inf, {"exclusion": 0})}
    before = distindex.watch(index, tmp_path / "watch", patterns=patterns)
    write_day(tmp_path / "lake", 5, days[5])
    index.refresh()
    after = distindex.watch(index, tmp_path / "watch", patterns=patterns)
    true = true_matches(signals_of(pa.concat_tables(days)), np.arange(10.0))
    raised = [(alert["id"], alert["start_time"]) for alert in (*before, *after)]
    assert sorted(raised) == sorted((match[1], match[3]) for match in true)
