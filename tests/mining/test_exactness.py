"""Self-joins, motifs and discords equal those of all pairs, ties included."""

import numpy as np
import pandas as pd
import pytest

import distindex
from distindex.engine.local import LocalEngine
from distindex.index.mining import motifs
from distindex.index.mining.neighbours import RouteChooser
from tests.index.nodes import Nodes
from tests.mining import naive
from tests.naive import extreme_collection, random_collection

pytestmark = pytest.mark.usefixtures("small_steps")


def long_table(signals):
    """Signals by id as [point, channel]."""
    frames = [
        pd.DataFrame({"id": name, "time": range(len(signal))}).join(pd.DataFrame(signal).add_prefix("c"))
        for name, signal in signals.items()
    ]
    return pd.concat(frames)


def check_random_windows(build, seed):
    rng = np.random.default_rng(seed)
    length = int(rng.choice([3, 8, 17, 33]))
    stride = int(rng.choice([1, 1, 1, 3, 40]))
    channels = [f"c{at}" for at in range(rng.choice([1, 1, 2]))]
    normalize = bool(rng.random() < 0.7)
    sizes = [260, *rng.integers(2, 200, rng.integers(4))]
    names = rng.permutation(9).tolist()
    signals = {
        name: np.column_stack([naive.random_signal(rng, size) for _ in channels])
        for name, size in zip(names, sizes, strict=False)
    }
    if rng.random() < 0.4:
        signals[names[0]][rng.integers(260, size=2)] = np.nan
    if rng.random() < 0.3:
        signals[10] = signals[names[0]][50:].copy()
    window = [length, length, 12, "any"][rng.integers(4)]
    layout = {"channels": channels} if len(channels) > 1 else {"values": "c0"}
    index = build(
        long_table(signals), id="id", time="time", window=window, stride=stride, normalize=normalize,
        shard_size=int(rng.choice([150, 10_000])), **layout,
    )  # fmt: skip
    if len(signals) > 2 and rng.random() < 0.5:
        index.delete(f"id = {names[1]}")
        del signals[names[1]]

    members, values = naive.windows_of(signals, length, stride)
    filters = {
        None: None,
        "id >= 4": np.array([member.id >= 4 for member in members]),
        "start >= 90": np.array([member.start >= 90 for member in members]),
    }
    where, among = (list(filters)[at] for at in rng.choice([0, 0, 1, 2], 2))
    exclusion = [None, None, 0, 50, 10**30][rng.integers(5)]
    apart = length // 4 if exclusion is None else min(exclusion, 1000)
    k = int(rng.choice([1, 3]))
    rows = naive.self_join(members, values, k, apart, normalize, filters[where], filters[among])
    naive.assert_mined(index, rows, k, apart, where=where, among=among, exclusion=exclusion, length=length)


@pytest.mark.parametrize("seed", range(20))
def test_windows(build, seed):
    check_random_windows(build, seed)


@pytest.mark.parametrize("seed", range(30))
def test_motifs_are_found_from_one_side_of_each_pair(build, monkeypatch, seed):
    """Noisy copies of one shape, so that a window's nearest often has a nearer one of its own."""
    tasks = []
    after_half_join = motifs._after_half_join
    monkeypatch.setattr(
        motifs, "_after_half_join", lambda *given: tasks.append(after_half_join(*given)) or tasks[-1]
    )
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(motifs, "KEPT_ROWS", int(rng.choice([8, 100, 5000])))
    signal = rng.standard_normal(900)
    for start in range(0, 880, 45):
        signal[start : start + 12] = np.sin(np.arange(12)) + rng.choice([0.01, 0.1]) * rng.standard_normal(12)
    signal = signal.round(int(rng.choice([1, 9])))[:, None]  # which may make ties
    index = build(signal.T, window=12)
    k = int(rng.integers(1, 9))
    members, values = naive.windows_of({0: signal}, 12, 1)
    rows = naive.self_join(members, values, 1, 3)
    assert naive.rows_in(index.motifs(k).to_arrow()) == naive.motifs(rows, k, 3)
    assert len(tasks) == 1


@pytest.mark.parametrize("seed", range(20, 24))
def test_windows_from_the_index(build, by_the_index, seed):
    check_random_windows(build, seed)


def test_the_index_takes_over_once_it_is_the_quicker(build, by_the_index, monkeypatch):
    asked = []
    from_index = RouteChooser.search
    monkeypatch.setattr(
        RouteChooser, "search", lambda *given: asked.append(len(given[1])) or from_index(*given)
    )
    signal = np.random.default_rng(0).standard_normal(700).cumsum()
    found = build(signal[None], window=16).self_join()
    assert naive.rows_in(found.to_arrow()) == naive.self_join(*naive.windows_of({0: signal}, 16), 1, 4)
    assert sum(asked) > len(found)


@pytest.mark.parametrize("seed", range(10))
def test_whole_series(build, seed):
    rng = np.random.default_rng(seed)
    count = int(rng.choice([2, 60, 250]))
    channels = int(rng.choice([1, 1, 3]))
    series = (extreme_collection if seed % 5 == 0 else random_collection)(rng, count, 12 * channels)
    series = series.reshape(count, channels, 12) if channels > 1 else series
    normalize = bool(rng.random() < 0.7)
    index = build(series, channels=channels > 1 or None, normalize=normalize, shard_size=100, leaf_size=16)
    live = np.ones(count, bool)
    if count > 2 and rng.random() < 0.5:
        index.delete("id >= 20 and id < 35")
        live[20:35] = False
    filters = {
        None: live,
        "id < 45": live & (np.arange(count) < 45),
        "id >= 1": live & (np.arange(count) >= 1),
    }
    where, among = (list(filters)[at] for at in rng.integers(3, size=2))
    k = int(rng.choice([1, 5]))
    members = list(map(naive.Member, range(count)))
    rows = naive.self_join(members, series, k, 0, normalize, filters[where], filters[among])
    naive.assert_mined(index, rows, k, 0, where=where, among=among)


@pytest.fixture
def days(tmp_path):
    """Three sensors by day, in folders whose names do not sort by time. One has a gap, one is a copy."""
    rng = np.random.default_rng(5)
    signals = {name: rng.standard_normal(240).cumsum().round() for name in ("pump", "fan")}
    signals["fan"][100:130] = 3.0
    signals["copy"] = signals["pump"].copy()
    frames = [pd.DataFrame({"id": name, "time": range(240), "value": one}) for name, one in signals.items()]
    table = pd.concat(frames).query("not (id == 'fan' and 50 <= time < 55)")
    table.assign(day=table["time"] // 20).to_parquet(tmp_path / "days", partition_cols=["day"])
    signals["fan"][50:55] = np.nan
    return tmp_path / "days", signals


@pytest.mark.parametrize(("length", "nodes"), [(16, 1), (9, 1), (45, 3)])
def test_signals_run_across_partitions_and_shards(build, days, monkeypatch, length, nodes):
    folder, signals = days
    monkeypatch.setattr(LocalEngine, "pool", lambda self, factory: Nodes(factory, nodes))
    index = build(folder, window=16, max_gap=1, shard_size=100)
    members, values = naive.windows_of(signals, length)
    rows = naive.self_join(members, values, 2, length // 4)
    naive.assert_mined(index, rows, 2, length // 4, start="start_time", length=length)

    is_new = np.array([member.start >= 180 for member in members])
    rows = naive.self_join(members, values, 1, length // 4, where=is_new, among=~is_new)
    naive.assert_mined(
        index, rows, 1, length // 4, "start_time", length=length, where="day >= 9", among="day < 9"
    )


def test_on_ray_from_s3(ray_cluster, s3, days):
    folder, signals = days
    rows = naive.self_join(*naive.windows_of(signals, 16), 2, 4)
    with distindex.build(
        folder, f"{s3}/windows", window=16, max_gap=1, shard_size=300, engine="ray"
    ) as index:
        naive.assert_mined(index, rows, 2, 4, start="start_time")
        assert index.self_join(2, output=f"{s3}/join").written > 1
    series = random_collection(np.random.default_rng(1), 200, 12)
    with distindex.build(series, f"{s3}/series", shard_size=100, engine="ray") as index:
        naive.assert_mined(index, naive.self_join(list(map(naive.Member, range(200))), series, 3), 3, 0)
