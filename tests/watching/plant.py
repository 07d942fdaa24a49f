"""A lake of sensors in day partitions, and the slow, obvious twin of a watch over it."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd

import distindex
from tests import naive

DAY = 48
STEP = pd.Timedelta("30min")
ORIGIN = pd.Timestamp("2026-03-01")
#: A shape that noise does not come near.
FAULT = np.array([0, 9, -9, 9, 0, 0, 9, 9, -9, -9, 0, 5], np.float64)


def tick(time):
    return (pd.Timestamp(time) - ORIGIN) // STEP


def events(alerts):
    return [(alert["pattern"], alert["id"], tick(alert["start_time"])) for alert in alerts]


def frame(sensor, first, values):
    times = pd.date_range(ORIGIN + STEP * int(first), periods=len(values), freq=STEP)
    return pd.DataFrame({"id": sensor, "time": times, "value": values, "day": times.strftime("%F")})


class Plant:
    """Sensors that read noise, with `FAULT` at each ``(sensor, tick)`` of `faults`."""

    def __init__(self, folder, faults=(), days=12, sensors="abc"):
        self.lake, self.uri, self.state = (str(Path(folder, name)) for name in ("lake", "index", "state"))
        rng = np.random.default_rng(0)
        self.signals = {sensor: rng.standard_normal(days * DAY) for sensor in sensors}
        for sensor, start in faults:
            self.signals[sensor][start : start + len(FAULT)] = FAULT

    def readings(self, day, sensors=None):
        own = slice(day * DAY, (day + 1) * DAY)
        return pd.concat(
            [frame(name, own.start, self.signals[name][own]) for name in sensors or self.signals]
        )

    def folder(self, day):
        return Path(self.lake, f"day={ORIGIN + pd.Timedelta(days=day):%F}")

    def land(self, *days, sensors=None, name="0"):
        for day in days:
            self.folder(day).mkdir(parents=True, exist_ok=True)
            self.readings(day, sensors).drop(columns="day").to_parquet(self.folder(day) / f"{name}.parquet")

    def drop(self, day):
        shutil.rmtree(self.folder(day))

    def build(self, *days, sensors=None, **options):
        self.land(*days, sensors=sensors)
        options = {"window": len(FAULT), "shard_size": 100, "engine": "local"} | options
        self.index = distindex.build(self.lake, self.uri, **options)
        return self

    def watch(self, **options):
        return distindex.watch(self.index, self.state, **{"patterns": {"fault": (FAULT, 0.1)}} | options)

    def night(self, *days, sensors=None, name="0", **options):
        self.land(*days, sensors=sensors, name=name)
        self.index.refresh()
        return self.watch(**options)


class NaiveWatch:
    """Searches all of every signal each time, and remembers every alert."""

    def __init__(self):
        self.raised = []

    def run(self, signals, name, query, radius, exclusion=None, **options):
        """`signals` has each sensor's ticks and values. Return the new ``(name, sensor, tick)``."""
        exclusion = np.shape(query)[-1] - 1 if exclusion is None else exclusion
        sensors = sorted(signals)
        new = []
        for distance, number, start in naive.window_matches(
            [signals[one][1] for one in sensors], query, **options
        ):
            sensor = sensors[number]
            ticks = signals[sensor][0]
            earlier = [at for *whose, at in self.raised if whose == [name, sensor]]
            if distance <= radius and all(
                abs(np.searchsorted(ticks, at) - start) > exclusion for at in earlier
            ):
                new.append((name, sensor, int(ticks[start])))
                self.raised.append(new[-1])
        return new
