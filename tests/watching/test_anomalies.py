"""Alerts for anomalies: each once, as `Index.anomalies` scores them against their own past."""

import json

import numpy as np
import pandas as pd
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


def test_a_fault_that_lasts_for_days_is_one_alert_and_the_next_is_another(tmp_path):
    plant = Plant(tmp_path, sensors="a", days=16)
    plant.signals["a"][8 * DAY + 40 : 11 * DAY] *= np.geomspace(8, 800, 2 * DAY + 8)
    plant.signals["a"][13 * DAY + 20] = 1e5
    plant.build(*range(8), window="any")
    counts = [len(plant.night(day, patterns=None, anomalies=LEAST)) for day in range(7, 16)]
    assert counts == [0, 1, 0, 0, 0, 0, 1, 0, 0]
    plant.state += "-at-once"
    assert len(plant.watch(patterns=None, anomalies=LEAST)) == 2


def test_an_anomaly_across_a_missing_day_hides_none_inside_it(tmp_path):
    faults = [("a", 6 * DAY - 4), ("a", 6 * DAY + 28)]
    plant = Plant(tmp_path, faults, sensors="a").build(*range(6), 7, window="any")
    assert_are_at(plant.watch(patterns=None, anomalies=LEAST), faults[:1])
    assert_are_at(plant.night(6, patterns=None, anomalies=LEAST), faults[1:])


def test_real_metrics_night_by_night(tmp_path, shared_data):
    """These have faults that last for more than a day, and each is reported once."""
    ids = ["ec2_cpu_utilization_825cc2", "grok_asg_anomaly", "rds_cpu_utilization_cc0c53"]
    table = pd.read_parquet(shared_data / "signals/nab_labelled.parquet", filters=[("id", "in", ids)])
    labelled = table[table.pop("anomaly")].groupby("id")["time"].agg(["min", "max"])
    nights = (
        table["time"].dt.floor("D") - table.groupby("id")["time"].transform("min").dt.floor("D")
    ).dt.days
    index, found = None, []
    for _, readings in table.assign(day=table["time"].dt.strftime("%F")).groupby(nights.clip(lower=4)):
        readings.to_parquet(tmp_path / "lake", partition_cols=["day"], index=False)
        index = index or distindex.build(tmp_path / "lake", tmp_path / "index", window="any", engine="local")
        index.refresh()
        alerts = distindex.watch(index, tmp_path / "state", anomalies=2)
        assert alerts.new_points == len(readings)
        found += alerts
    assert sorted(alert["id"] for alert in found) == ids
    for alert in found:
        first, last = labelled.loc[alert["id"]]
        assert first - pd.Timedelta(minutes=5 * 128) < alert["start_time"] <= last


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
