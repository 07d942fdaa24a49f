"""Alerts for anomalies: each once, as `Index.anomalies` scores them against their own past."""

import json

import numpy as np
import pytest

import distindex
from tests import naive
from tests.watching.plant import DAY, FAULT, Plant, events

LENGTH = 16
LEAST = (3, {"length": LENGTH})


def assert_are_at(alerts, faults):
    found = [(sensor, start) for pattern, sensor, start in events(alerts) if pattern == "anomaly"]
    assert [sensor for sensor, _ in found] == [sensor for sensor, _ in faults]
    assert all(abs(start - at) < LENGTH for (_, start), (_, at) in zip(found, faults, strict=True))


def test_a_fault_is_one_alert_however_near_midnight_it_comes(tmp_path):
    starts = range(5 * DAY - 2 * LENGTH - 8, 5 * DAY + 4)
    faults = [(f"s{start}", start) for start in starts]
    plant = Plant(tmp_path, faults, sensors=[sensor for sensor, _ in faults]).build(0, 1, 2, 3, window="any")
    found = []
    for day in range(3, 7):
        found += plant.night(day, patterns=None, anomalies=LEAST)
    assert_are_at(sorted(found, key=lambda alert: alert["id"]), faults)


def test_beside_a_pattern_and_in_a_late_day(tmp_path, engine):
    faults = [("a", 6 * DAY + 15), ("b", 5 * DAY + 15)]
    plant = Plant(tmp_path, faults).build(*range(5), engine=engine)
    assert plant.watch(anomalies=LEAST).status == "quiet"
    alerts = plant.night(6, anomalies=LEAST)
    assert_are_at(alerts, faults[:1])
    [expected] = plant.index.anomalies(1, against="own past", length=LENGTH)
    by_pattern = {alert["pattern"]: alert for alert in alerts}
    assert by_pattern["fault"]["score"] is None
    for name in ("id", "start_time", "score", "distance"):
        assert by_pattern["anomaly"][name] == expected[name]
    assert_are_at(plant.night(5, anomalies=LEAST), faults[1:])
    plant.index.rebuild()
    assert plant.watch(anomalies=(2.5, {"length": "8h"})).status == "no new data"


def test_the_command_needs_only_a_score(tmp_path, cli):
    signal = np.random.default_rng(0).standard_normal(3000)
    signal[2500:2560] += np.tile(FAULT, 5)
    distindex.build([signal], tmp_path / "index", window="any", engine="local")
    done = cli("watch", tmp_path / "index", tmp_path / "state", "--anomalies", 2)
    [alert] = map(json.loads, done.stdout.splitlines())
    assert (done.exit_code, alert["pattern"], alert["start_time"]) == (3, "anomaly", None)
    assert alert["start"] < 2530 < alert["start"] + 128


def test_whole_series_have_no_past(tmp_path):
    with pytest.raises(distindex.InputError, match="whole series"):
        distindex.watch(distindex.build(naive.walks(9, 16), engine="local"), tmp_path, anomalies=2)
