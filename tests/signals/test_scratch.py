"""A build spills a wave of days at a time, and gives the index that spilling them all would."""

from threading import Lock

import numpy as np
import pyarrow as pa
import pytest

import distindex
from distindex.engine.local import LocalEngine
from distindex.index.format.catalog import Catalog
from distindex.index.ingest import chunks, shuffling, slabs
from distindex.store.objects import Store
from tests.maintenance.faults import intercepted
from tests.signals.lakes import day_of, ragged_readings, signals_of, write, write_day
from tests.signals.metering import metered_source
from tests.signals.test_across import SPAN, cut_at_random, random_options

SENSORS = range(64)


@pytest.fixture(autouse=True)
def through_the_store(monkeypatch):
    monkeypatch.setattr(shuffling, "INLINE_READINGS", 0)
    monkeypatch.setattr(LocalEngine, "width", 2, raising=False)


def bundles(index):
    return Catalog(Store(index.uri)).latest().bundles


def contents(index):
    names = ("signal.npy", "parts.arrow", "offsets.npy")
    return [(one.inputs, one.left_out, [one.objects.get(name) for name in names]) for one in bundles(index)]


def assert_holds(index, table, **options):
    signals = signals_of(table, **options)
    for found, (_, values) in zip(index.get(list(signals)), signals.values(), strict=True):
        np.testing.assert_allclose(found, values, atol=1e-12)
    assert not [info for info in Store(index.uri).list() if "spill" in info.key]


@pytest.mark.parametrize(
    ("order", "options"),
    [
        ("time", {"window": "any"}),
        ("id", {"window": "any", "fill": "linear"}),
        (None, {"window": "any"}),
        ("time", {"shard_size": 16}),
    ],
)
def test_the_scratch_space_does_not_grow_with_the_days(build, tmp_path, monkeypatch, order, options):
    monkeypatch.setattr(shuffling, "WAVE_VALUES", 4096)
    monkeypatch.setattr(slabs, "MOST_READINGS", 2048)
    held, written, peaks, lock = {}, [], [], Lock()

    def count(moment, operation, key):
        with lock:
            if "spill" in key and (moment, operation) == ("after", "write"):
                held[key] = (tmp_path / "index-0" / key).stat().st_size
                written.append(held[key])
                peaks.append(sum(held.values()))
            elif (moment, operation) == ("after", "delete"):
                held.pop(key, None)

    days = [day_of(day, SENSORS, points=64) for day in range(30)]
    for day, table in enumerate(days):
        rows = table.sort_by(order) if order else table.take(np.random.default_rng(day).permutation(4096))
        write_day(tmp_path / "lake", day, rows)
    with intercepted(None, count):
        index = build(tmp_path / "lake", **{"shard_size": 2048} | options)
    assert not held
    assert 0 < max(peaks) <= 8 * sum(written) / 30 / (1 if order else 2)  # days in no order are spilled twice
    assert max(peaks) <= 8 * 4096 * 16
    if "window" in options:
        assert_holds(index, pa.concat_tables(days))


@pytest.mark.parametrize("seed", range(100, 112))
def test_waves_change_nothing_in_the_index(build, tmp_path, monkeypatch, seed):
    """The files have duplicates, holes, silences and rows in any order, and one has late readings."""
    monkeypatch.setattr(chunks, "_SPARSE_IDS", 3 if seed % 2 else 64)
    monkeypatch.setattr(chunks, "_DESCRIBED_READINGS", 2)
    rng = np.random.default_rng(seed)
    options = random_options(rng) | {"window": "any", "on_bad": "skip"}
    table = ragged_readings(rng, sensors=5, span=SPAN, repeats=options["duplicates"] != "error")
    is_late = rng.random(len(table)) < 0.02 * (seed % 4 == 0)
    _, paths = cut_at_random(rng, table.filter(~is_late), tmp_path / "lake", hive=seed % 4 > 0)
    read = [rows for day in sorted(paths) for rows in paths[day].values()]
    if is_late.any():
        read.append(table.filter(is_late))
        timeless = pa.table({"id": [0], "time": pa.array([None], pa.int64()), "value": [1.0]})
        write(tmp_path / "lake" / "99-0.parquet", pa.concat_tables([read[-1], timeless]))
    at_once = build(tmp_path / "lake", **options)
    monkeypatch.setattr(shuffling, "WAVE_VALUES", 40)
    in_waves = build(tmp_path / "lake", **options)
    assert contents(in_waves) == contents(at_once)
    assert in_waves.skipped == is_late.any()
    assert_holds(in_waves, pa.concat_tables(read), **options)


@pytest.mark.parametrize("across", ["auto", ["day"]])
def test_days_that_overlap(build, tmp_path, monkeypatch, across):
    """Each sensor has a midnight of its own, whose reading is in both days."""
    for day in range(6):
        own = [day_of(0, [sensor], points=150, seed=day)[24 * day + sensor :][:25] for sensor in range(3)]
        write_day(tmp_path / "lake", day, pa.concat_tables(own))
    options = {"window": "any", "across": across, "duplicates": "last", "shard_size": 75}
    at_once = build(tmp_path / "lake", **options)
    monkeypatch.setattr(shuffling, "WAVE_VALUES", 40)
    in_waves = build(tmp_path / "lake", **options)
    assert contents(in_waves) == contents(at_once)
    assert (in_waves.info()["series"], len(in_waves)) == ((18, 450) if across == "auto" else (3, 435))


def write_hours(lake, day, table):
    for hour in range(4):
        write(lake / f"day={day}" / f"{hour}.parquet", table[hour * len(table) // 4 :][: len(table) // 4])


def test_a_day_in_order_of_time_is_stored_by_sensor(s3, tmp_path, monkeypatch, engine):
    monkeypatch.setattr(shuffling, "WAVE_VALUES", 4096)
    days = [day_of(day, range(65), points=80) for day in range(5)]
    for day in range(4):
        write_hours(tmp_path / "lake", day, days[day])
    given = {"window": "any", "shard_size": 2000, "engine": engine}
    with distindex.build(tmp_path / "lake", f"{s3}/index", **given) as index:
        index.delete("id = 5")
        write_hours(tmp_path / "lake", 4, days[4].filter(days[4]["id"].to_numpy() != 5))
        index.refresh()
        assert Catalog(Store(index.uri)).latest().joined.parts == 5 * 64
        signals = signals_of(pa.concat_tables(days))
        del signals[5]
        np.testing.assert_array_equal(index.get(list(signals)), [values for _, values in signals.values()])


def test_such_a_day_has_one_part_for_each_sensor_and_is_not_sorted_to_find_them(build, tmp_path, monkeypatch):
    monkeypatch.setattr(slabs, "sort_slabs", None)
    write_hours(tmp_path / "lake", 0, day_of(0, SENSORS, points=80))
    index = build(tmp_path / "lake", window="any", shard_size=2000)
    assert sum(one.series for one in bundles(index)) == 64


def test_a_day_in_order_of_id_is_not_shuffled(build, tmp_path, monkeypatch):
    monkeypatch.setattr(slabs, "route_chunks", None)
    write_hours(tmp_path / "lake", 0, table := day_of(0, range(300), points=20).sort_by("id"))
    assert_holds(build(tmp_path / "lake", window="any", shard_size=2000), table)


def test_a_kept_column_that_changes_between_files_is_refused(build, tmp_path):
    table = day_of(0, SENSORS, points=80)
    write_hours(tmp_path / "lake", 0, table.append_column("unit", pa.array(["a"] * 3840 + ["b"] * 1280)))
    with pytest.raises(
        distindex.InputError, match=r"'a' in row 0 of day=0/0.parquet and 'b' in row 0 of day=0/3"
    ):
        build(tmp_path / "lake", window="any", columns=["unit"], shard_size=2000)


def test_a_lake_of_many_waves_is_read_twice(build, tmp_path, monkeypatch):
    monkeypatch.setattr(shuffling, "WAVE_VALUES", 30_000)
    paths = [write_day(tmp_path / "lake", day, day_of(day, points=20_000)) for day in range(6)]
    with metered_source() as meter:
        build(tmp_path / "lake", window="any", fill="linear", shard_size=60_000)
    assert 2 <= meter.bytes / sum(path.stat().st_size for path in paths) <= 2.7


@pytest.mark.parametrize("span", [50, 2**53, 2**55, 2**63 - 1])
def test_shuffled_readings_at_any_times_keep_their_order_through_spills_and_sorts(build, span):
    rng = np.random.default_rng(0)
    times = rng.choice(np.append(rng.integers(-span, span, 40), [-span, span]), 300)
    table = pa.table({"id": rng.integers(3, size=300), "time": times, "value": rng.standard_normal(300)})
    assert_holds(build(table, window="any", duplicates="last", shard_size=50), table, duplicates="last")
