"""A night costs what it added, and the state keeps nothing of what has left the index."""

from pathlib import Path

import numpy as np
import pytest

import distindex
from distindex.store.objects import Store
from tests.maintenance.faults import intercepted
from tests.watching.plant import DAY, FAULT, ORIGIN, STEP, Plant


@pytest.mark.parametrize("window", [len(FAULT), "any"])
@pytest.mark.parametrize("shard_size", [150, 10_000], ids=["a shard a day", "one shard"])
def test_only_the_windows_with_a_new_point_are_measured(tmp_path, window, shard_size):
    plant = Plant(tmp_path, days=20).build(*range(5), *range(6, 15), window=window, shard_size=shard_size)
    for length in (5, len(FAULT), 60):
        plant.state = f"{tmp_path}/state-{length}"
        plant.watch(patterns={"all": (np.arange(length), np.inf)})
    for day, sensors in [(15, "abc"), (5, "b")]:
        plant.land(day, sensors=sensors)
        plant.index.refresh()
        for length in (5, len(FAULT), 60):
            plant.state = f"{tmp_path}/state-{length}"
            alerts = plant.watch(patterns={"all": (np.arange(length), np.inf)})
            # The windows that end in the day, and after a late day those that start in it too.
            first, last = day * DAY - length + 1, (day + 1) * DAY - (1 if day == 5 else length)
            where = [
                ("id", "in", list(sensors)),
                ("start_time", ">=", ORIGIN + first * STEP),
                ("start_time", "<=", ORIGIN + last * STEP),
            ]
            by_hand = plant.index.within(np.arange(length), np.inf, where=where)
            assert len(by_hand) == len(sensors) * (last - first + 1)
            assert 0 < alerts.stats.series_read <= by_hand.stats.series_read


@pytest.mark.parametrize("length", [len(FAULT), 30])
def test_a_night_reads_as_much_after_a_long_history_as_after_a_short_one(tmp_path, s3, length):
    counts = []
    for days in (5, 12):
        plant = Plant(tmp_path / str(days), [("a", 3), ("a", days * DAY + 3)], days=days + 1)
        plant.uri = f"{s3}/{days}"
        patterns = {"fault": (plant.signals["a"][3 : 3 + length], 2.0)}
        plant.build(*range(days), shard_size=150).watch(patterns=patterns)
        plant.land(days)
        plant.index.refresh()
        cold = distindex.open(plant.uri, engine="local", cache_dir=tmp_path / f"cache-{days}")
        steps = []
        with intercepted(None, lambda *step, steps=steps: steps.append(step)):
            assert len(distindex.watch(cold, plant.state, patterns=patterns)) == 1
        assert any(key.endswith("signal.npy") for _, _, key in steps)
        counts.append(len(steps))
    assert counts[1] <= counts[0]


@pytest.mark.parametrize("has_times", [True, False])
def test_the_state_stops_growing_when_the_index_does(tmp_path, has_times):
    plant = Plant(tmp_path, [(sensor, day * DAY + 3) for sensor in "abc" for day in range(12)])
    plant.build(0, 1, **{} if has_times else {"layout": "long", "id": "id", "values": "value", "time": False})
    plant.watch()
    sizes = []
    for day in range(2, 12):
        plant.drop(day - 2)
        assert len(plant.night(day)) == 3
        sizes.append(sum(table.size for table in Store(plant.state).list("tables")))
    assert max(sizes[5:]) <= max(sizes[:3]) + 64
    assert max(path.stat().st_size for path in Path(plant.state, "versions").iterdir()) < 700
