"""Whatever happens to the index between two runs, a watch reports what one that searches everything would."""

import shutil

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import distindex
from tests import naive
from tests.conftest import REPO
from tests.watching.plant import DAY, NaiveWatch, Plant, events, frame


def check(alerts, twin, signals, patterns):
    expected = [
        event
        for name, (query, radius, options) in patterns.items()
        for event in twin.run(signals, name, query, radius, **options)
    ]
    assert sorted(events(alerts)) == sorted(expected)


@pytest.mark.parametrize("seed", range(6))
def test_random_nights(tmp_path, seed):
    rng = np.random.default_rng(seed)
    plant = Plant(tmp_path, days=30, sensors="abcd")
    plant.signals = {name: values.cumsum() for name, values in plant.signals.items()}
    held = {(day, sensor) for day in (2, 3) for sensor in "ab"}
    files = {2: "ab", 3: "ab"}
    plant.build(2, 3, sensors="ab", window=[12, "any"][seed % 2], shard_size=[60, 300, 10_000][seed % 3])
    patterns = {
        "short": (naive.walks(1, 7, seed)[0], 1.0, {}),
        "own": (naive.walks(1, 12, seed)[0], 2.2, {"exclusion": 3}),
        "long": (naive.walks(1, 70, seed)[0], 7.0, {}),
        "rare": (naive.walks(1, 9, seed)[0], 1.6, {"exclusion": 2 * DAY + 5}),
        "warped": (naive.walks(1, 10, seed)[0], 1.2, {"warp": 2, "exclusion": 0}),
    }
    twin, keys = NaiveWatch(), []
    for step in range(12):
        last = max(day for day, _ in held)
        free = [day for day in range(last) if not any((day, sensor) in held for sensor in "abcd")]
        some = "".join(rng.choice(list("abcd"), rng.integers(1, 5), replace=False))
        change = rng.choice(["next", "next", "late", "rewrite", "append", "rebuild", "widen"]) if step else ""
        if change in ("next", "late"):
            day = rng.choice(free) if change == "late" and free else last + rng.integers(1, 3)
            held |= {(day, sensor) for sensor in some}
            files[day] = some
            plant.land(int(day), sensors=some)
        elif change == "rewrite":
            day = rng.choice(list(files))
            plant.signals[files[day][0]][day * DAY + 10 : day * DAY + 40] = naive.walks(1, 30, step)[0]
            plant.land(int(day), sensors=files[day])
        elif change == "append":
            plant.index.append(plant.readings(int(last) + 1, some))
            held |= {(last + 1, sensor) for sensor in some}
        elif change == "rebuild":
            plant.index.rebuild(shard_size=int(rng.choice([80, 500])))
            plant.index.vacuum(retain="0s", grace="0s", dry_run=False)
        elif change == "widen":
            query, radius, options = patterns["short"]
            patterns["short"] = (query, radius * 1.2, options)
        plant.index.refresh()
        signals = {}
        for sensor in {sensor for _, sensor in held}:
            ticks = np.concatenate([day * DAY + np.arange(DAY) for day, own in sorted(held) if own == sensor])
            signals[sensor] = ticks, plant.signals[sensor][ticks]
        alerts = plant.watch(patterns=patterns)
        check(alerts, twin, signals, patterns)
        assert (alerts.new_points == 0) == (change in ("rebuild", "widen"))
        keys += [alert["alert"] for alert in alerts]
    assert len(set(keys)) == len(keys) > 10


@pytest.mark.parametrize(
    "times", [lambda ticks: ticks * 0.1 - 7, lambda ticks: ticks - 50, None], ids=["float", "whole", "none"]
)
def test_one_file_that_grows(tmp_path, engine, times):
    walks, query = naive.walks(2, 2600), naive.walks(1, 20, 1)[0]
    twin, index, before = NaiveWatch(), None, 0
    for size in (1100, 1105, 2600):
        ticks = np.tile(np.arange(size), 2)
        table = {"id": np.repeat(["a", "b"], size), "value": walks[:, :size].ravel()}
        pd.DataFrame(table | ({"time": times(ticks)} if times else {})).to_parquet(tmp_path / "all.parquet")
        roles = {"id": "id", "values": "value", "time": times and "time"}
        index = index or distindex.build(
            tmp_path / "all.parquet", tmp_path / "i", window=16, engine=engine, **roles
        )
        index.refresh()
        alerts = distindex.watch(index, tmp_path / "state", patterns={"p": (query, 3.0)})
        signals = {name: (np.arange(size), walk[:size]) for name, walk in zip("ab", walks, strict=True)}
        assert sorted(("p", one["id"], one["start"]) for one in alerts) == sorted(
            twin.run(signals, "p", query, 3.0)
        )
        assert alerts.new_points == 2 * (size - before)
        before = size
    assert len(twin.raised) > 10


@pytest.mark.parametrize("window", [12, "any"])
def test_a_few_readings_at_a_time(tmp_path, window):
    walk, twin = naive.walks(1, 90)[0], NaiveWatch()
    patterns = {f"p{length}": (naive.walks(1, length, 3)[0], 1.3 * length**0.5, {}) for length in (5, 12, 25)}
    index = distindex.build(frame("a", 0, walk[:13]).drop(columns="day"), window=window, engine="local")
    for stop in range(20, 91, 7):
        index.append(frame("a", stop - 7, walk[stop - 7 : stop]).drop(columns="day"))
        alerts = distindex.watch(index, tmp_path, patterns=patterns)
        check(alerts, twin, {"a": (np.arange(stop), walk[:stop])}, patterns)
    assert {name for name, _, _ in twin.raised} == set(patterns)


def test_channels_with_a_stride_and_missing_values(tmp_path):
    values, query = naive.walks(2, 6 * DAY).T, naive.walks(2, 10, 1)
    values[100:103, 1] = np.nan
    readings = frame("a", 0, values[:, 0]).rename(columns={"value": "x"}).assign(y=values[:, 1])
    twin, index = NaiveWatch(), None
    for day in range(6):
        readings[day * DAY : (day + 1) * DAY].to_parquet(tmp_path / "lake", partition_cols=["day"])
        options = {"window": 10, "stride": 3, "channels": ["x", "y"], "engine": "local"}
        index = index or distindex.build(tmp_path / "lake", tmp_path / "index", **options)
        index.refresh()
        alerts = distindex.watch(index, tmp_path / "state", patterns={"p": (query, 5.0)})
        signals = {"a": (np.arange((day + 1) * DAY), values[: (day + 1) * DAY])}
        check(alerts, twin, signals, {"p": (query, 5.0, {"stride": 3})})
    assert len(twin.raised) > 5


def test_whole_series_are_known_by_id_partition_and_values(tmp_path, engine):
    series = naive.walks(90, 16)
    query, radius = series[0], 3.0
    matches = naive.distances(series, query) <= radius

    def land(day, rows, name="0"):
        (tmp_path / f"lake/day={day}").mkdir(parents=True, exist_ok=True)
        table = pd.DataFrame({"id": np.arange(30), "values": list(series[rows])})
        table.to_parquet(tmp_path / f"lake/day={day}/{name}.parquet")

    def found():
        index.refresh()
        alerts = distindex.watch(index, tmp_path / "state", patterns={"p": (query, radius)})
        return alerts.new_points, sorted(alert["id"] for alert in alerts)

    land(1, slice(30))
    index = distindex.build(tmp_path / "lake", tmp_path / "index", engine=engine)
    assert found() == (30, np.flatnonzero(matches[:30]).tolist())
    land(2, slice(30, 60))
    assert found() == (30, np.flatnonzero(matches[30:60]).tolist())
    shutil.rmtree(tmp_path / "lake/day=1")
    land(1, slice(30), name="renamed")
    assert found() == (0, [])
    land(2, slice(60, 90))
    assert found() == (30, np.flatnonzero(matches[60:]).tolist())
    assert matches.reshape(3, 30).any(axis=1).all()


def test_appended_signals_with_one_id_and_no_times_are_distinct(tmp_path):
    walks = naive.walks(3, 60)
    walks[1:, 20:40] = walks[0, 20:40]
    tables = [pa.table({"id": ["a"], "values": [walk]}) for walk in walks]
    index = distindex.build(tables[0], window=20, engine="local")
    keys = set()
    for table in [None, *tables[1:]]:
        if table is not None:
            index.append(table)
        [alert] = distindex.watch(index, tmp_path, patterns={"p": (walks[0, 20:40], 0.01)})
        keys.add(alert["alert"])
    assert len(keys) == 3
    index.rebuild()
    assert distindex.watch(index, tmp_path, patterns={"p": (walks[0, 20:40], 0.02)}).status == "no new data"


RELEASED = [
    *sorted((REPO / "tests/fixtures").glob("format?/index-*")),
    *sorted(path.parent for path in (REPO / "tests/fixtures/release-0.2/indexes").glob("*/versions")),
]


@pytest.mark.parametrize("folder", RELEASED, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_released_indexes(folder, tmp_path):
    index = distindex.open(folder, engine="local")
    length = index.length if index.length > 1 else 8
    query = naive.walks(len(index.channels) or 1, length).squeeze()
    radius = index.knn(query, 5).distances[-1] * 1.001
    is_windowed = "start" in index.knn(query, 1).to_arrow().column_names
    expected = index.within(query, radius, exclusion=length - 1 if is_windowed else 0)
    alerts = distindex.watch(index, tmp_path, patterns={"p": (query, radius)})
    assert sorted(alert["distance"] for alert in alerts) == expected.distances.tolist() != []
    # Another radius has it search everything again.
    assert distindex.watch(index, tmp_path, patterns={"p": (query, radius * 0.9999)}).status == "no new data"
