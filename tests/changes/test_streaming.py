"""Many small appends cost what they add, and leave what a fresh build of the same readings would be."""

import re
from itertools import pairwise, product
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import distindex
from distindex.index.changes import appending
from distindex.index.shards import windows
from tests import naive
from tests.maintenance.faults import intercepted, stalled
from tests.maintenance.lake import NOW
from tests.signals.lakes import assert_matches, ragged_readings, signals_of, true_matches, write

CLEANING = [
    {},
    {"stride": 3, "max_gap": 2},
    {"duplicates": "last"},
    {"fill": "linear", "max_gap": 9, "duplicates": "mean"},
    {"fill": "previous"},
    {"fill": 0.5, "max_gap": 4, "stride": 2},
    {"resample": 3.0, "duplicates": "first"},
    {"resample": 2.0, "fill": "linear"},
]


def readings(first, stop, sensors=2):
    times = np.tile(np.arange(first, stop), sensors)
    values = np.random.default_rng(first).standard_normal(len(times))
    return pa.table({"id": np.repeat(np.arange(sensors), stop - first), "time": times, "value": values})


def with_days(table, span=50):
    return table.append_column("day", pa.array(table["time"].to_numpy() // span))


def write_days(lake, table, name="part"):
    days = table["day"].to_numpy()
    for day in np.unique(days):
        write(lake / f"day={day}" / f"{name}.parquet", table.filter(days == day).drop_columns("day"))


def assert_like_fresh(index, fresh, lengths):
    assert index.verify().ok
    for name in ("series", "across", "left_out"):
        assert index.info()[name] == fresh.info()[name]
    assert len(index) == len(fresh)
    assert index.signals().equals(fresh.signals())
    for length in lengths:
        query = np.sin(np.arange(length))
        for ask in (
            lambda one, query=query: one.within(query, 1e9),
            lambda one, query=query: one.knn(query, 8),
            lambda one, query=query: one.knn(query, 8, where="start < 20", warp=1),
        ):
            assert ask(index).to_arrow().equals(ask(fresh).to_arrow())
    for name in fresh.signals()["id"].to_pylist():
        np.testing.assert_array_equal(index.get(name), fresh.get(name))


@pytest.mark.parametrize(
    ("number", "source", "window"),
    [(number, "days", 12) for number in range(len(CLEANING))]
    + [(1, "memory", 12), (2, "memory", "any"), (4, "days", "any"), (7, "days", "any")],
)
def test_any_stream_of_readings_gives_a_fresh_build(build, tmp_path, monkeypatch, number, source, window):
    monkeypatch.setattr(windows, "SMALL_POINTS", 1000 * (number % 2))
    rng = np.random.default_rng([number, len(source)])
    options = CLEANING[number] | {"window": window, "values": "value", "time": "time", "id": "id"}
    table = ragged_readings(rng, span=200, repeats="duplicates" in options)
    delays = rng.integers(25, size=len(table)) * (rng.random(len(table)) < 0.004)
    arrivals = table["time"].to_numpy() + delays
    table = (with_days(table) if source == "days" else table).take(np.argsort(arrivals, kind="stable"))
    edges = np.append(np.sort(rng.choice(np.arange(len(table) // 3, len(table)), 16, False)), len(table))

    def built(rows, name):
        if source == "days":
            write_days(tmp_path / name, rows)
        return build(tmp_path / name if source == "days" else rows, shard_size=400, **options)

    index = built(table[: edges[0]], "first")
    for first, stop in pairwise(edges):
        index.append(table[first:stop])
    index.vacuum(**NOW)
    signals = signals_of(table, **options)
    for length in (5, 12, 30):
        query = np.cos(np.arange(length))
        assert_matches(index.within(query, 1e9), true_matches(signals, query, **options))
    fresh = built(table, "all")
    assert_like_fresh(index, fresh, (5, 12, 30))
    index.rebuild()
    assert_like_fresh(index, fresh, [12])


@pytest.mark.parametrize("length", [None, 6, 25])
def test_mining_sees_the_windows_that_start_in_a_lead(build, length):
    table = readings(0, 400).sort_by("time")
    index, fresh = build(table[:700], window=16, shard_size=300), build(table, window=16)
    for first, stop in ((700, 780), (780, 786), (786, 800)):
        index.append(table[first:stop])
    assert index.info()["shards"] > 1
    for mine in (lambda one: one.motifs(30, length=length), lambda one: one.discords(30, length=length)):
        assert mine(index).to_arrow().equals(mine(fresh).to_arrow())
    found, expected = (one.similar(1, 20, start=345).to_arrow() for one in (index, fresh))
    assert found.equals(expected)


def test_channels_and_a_signal_with_no_id_are_continued_deleted_and_begun_again(build):
    values = naive.walks(2, 300)
    table = pa.table({"time": np.arange(300), "a": values[0], "b": values[1]})
    options = {"window": 8, "channels": ["a", "b"]}
    index = build(table[:200], **options)
    for first in range(200, 300, 4):
        index.append(table[first : first + 4])
    for _ in range(2):
        expected = build(table, **options).knn(values[:, 190:198], 300, exclusion=0)
        assert index.knn(values[:, 190:198], 300, exclusion=0).to_arrow().equals(expected.to_arrow())
        index.rebuild()
    [name] = set(expected.ids)
    index.delete([("id", "=", name)])
    index.append(table[100:120])
    index.rebuild()
    np.testing.assert_array_equal(index.get(name), values[:, 100:120])


def test_a_deleted_signal_stays_deleted_through_merges_and_may_begin_again(build):
    index = build(readings(0, 500, 3), window=8)
    index.append(readings(500, 505, 3))
    index.delete("id = 1")
    parts = [readings(first, first + 5, 3) for first in range(505, 600, 5)]
    for part in parts:
        index.append(part)
    old = pa.concat_tables([readings(0, 500, 3), readings(500, 505, 3)])
    fresh = build(pa.concat_tables([old.filter(old["id"].to_numpy() != 1), *parts]), window=8)
    assert_like_fresh(index, fresh, (4, 8, 20))
    index.compact(share=0)
    assert_like_fresh(index, fresh, [8])


def test_a_refresh_decides_across_again_after_a_deletion(build, tmp_path):
    write_days(tmp_path / "lake", with_days(readings(0, 100, 1)))
    index = build(tmp_path / "lake", window=16)
    index.append(pa.table({"id": [7] * 40, "time": range(30, 70), "value": range(40), "day": [1] * 40}))
    assert (index.info()["across"], len(index)) == ([], 35 + 35 + 25)
    index.delete("id = 7")
    version = index.refresh().version
    assert (index.info()["across"], len(index)) == (["day"], 85)
    assert index.refresh().version == version


def stored_bytes(index):
    return sum(path.stat().st_size for path in Path(index.uri).glob("*/**/*") if path.is_file())


def bytes_written(index, additions, keyed=False):
    before = stored_bytes(index)
    for data in additions:
        index.append(data, key=str(index.version) if keyed else None)
    return stored_bytes(index) - before


def with_last_missing(first, stop):
    table = readings(first, stop)
    return table.set_column(
        2, "value", pa.array(table["value"].to_numpy(), mask=table["time"].to_numpy() == stop - 1)
    )


#: For each kind of index, its options, and what makes the readings or series of a range.
KINDS = {
    "series": ({}, lambda first, stop: naive.walks(stop - first, 16, first)),
    "signals": ({"window": 16}, lambda first, stop: naive.walks(stop - first, 20, first)),
    "times": ({"window": 16}, readings),
    "times, no tree": ({"window": "any"}, readings),
    "times, no ids": ({"window": 16}, lambda first, stop: readings(first, stop, 1).drop_columns("id")),
    "holes": ({"window": 16, "fill": "linear"}, with_last_missing),
    "holes, with a limit": ({"window": "any", "fill": "previous", "max_gap": 5}, with_last_missing),
    "cells that are shared": ({"window": 16, "resample": 4.0}, readings),
}


@pytest.mark.parametrize("name", KINDS)
def test_ten_times_the_signal_does_not_double_what_appends_write(build, name):
    options, make = KINDS[name]

    def written(size):
        index = build(make(0, size), **options)
        if "fill" in options or "resample" in options:  # the first append changes the last point of the build
            index.append(make(size, size := size + 8))
        return bytes_written(index, (make(at, at + 8) for at in range(size, size + 96, 8)))

    small, large = written(1003), written(10_003)
    assert large < 2 * small


@pytest.mark.parametrize("name", ["series", "times", "cells that are shared", "days"])
def test_late_appends_write_no_more_than_twice_what_early_ones_did(build, tmp_path, name):
    options, make = KINDS.get(name, ({"window": "any"}, lambda a, b: with_days(readings(a, b), 8)))
    if name == "days":
        write_days(tmp_path / "lake", make(0, 82))
    index = build(tmp_path / "lake" if name == "days" else make(0, 82), **options)
    early, *_, late = (
        bytes_written(index, (make(at, at + 8) for at in range(first, first + 400, 8)), keyed=True)
        for first in range(82, 1282, 400)
    )
    assert late < 2 * early
    assert index.info()["shards"] <= 5


def test_an_append_reads_no_source_and_keeps_every_shard_of_it(build, tmp_path):
    write_days(tmp_path / "lake", with_days(readings(0, 120)))
    index = build(tmp_path / "lake", window=16)
    before = set(index._manifest.shards.names)
    (tmp_path / "lake").rename(tmp_path / "elsewhere")
    assert index.append(with_days(readings(120, 160))).added == 80
    assert before < set(index._manifest.shards.names)


def test_readings_are_continued_on_ray_and_s3(build, s3, ray_cluster):
    parts = [readings(0, 800), *(readings(first, first + 6) for first in range(800, 818, 6))]
    with distindex.build(parts[0], f"{s3}/index", window=16, engine="ray") as index:
        for part in parts[1:]:
            index.append(part)
        assert index.info()["shards"] == 2
        assert_like_fresh(index, build(pa.concat_tables(parts), window=16), (16, 24))


def test_local_times_are_appended_through_the_night_on_which_the_clocks_go_back(build):
    times = pd.date_range("2026-10-24 12:00", periods=144, freq="10min", tz="Europe/Berlin").tz_localize(None)
    frame = pd.DataFrame({"id": "a", "time": times, "value": naive.walks(1, 144)[0]})
    options = {"window": 6, "timezone": "Europe/Berlin", "resample": "30min"}
    index = build(frame[:50], **options)
    for first, stop in pairwise([50, 55, 70, 110, 115, 144]):
        index.append(frame[first:stop])
    assert_like_fresh(index, build(frame, **options), [6])


def test_files_with_no_ids_continue_the_signals_that_they_are_named_after(build, tmp_path):
    frame = pd.DataFrame(
        {"time": pd.date_range("2026", periods=96, freq="h"), "value": naive.walks(1, 96)[0]}
    )
    for folder, days in (("lake", (0, 1)), ("new", (2, 3))):
        (tmp_path / folder).mkdir()
        for name, day in product(("pump", "fan"), days):
            frame[24 * day :][:24].to_csv(tmp_path / folder / f"{name}_2026-01-0{day + 1}.csv", index=False)
    index = build(tmp_path / "lake", window=8)
    for path in sorted((tmp_path / "new").iterdir()):
        index.append(path)
    for _ in range(2):
        assert index.signals()["points"].to_pylist() == [96, 96]
        index.rebuild()


def test_a_bad_reading_is_reported_once_by_its_row_in_the_appended_data(build, caplog):
    index = build(readings(0, 500), window=8, on_bad="skip")
    for first in range(500, 515, 5):
        good = readings(first, first + 5)
        bad = pa.table({"id": [None], "time": [first], "value": [1.0]}, good.schema)
        caplog.clear()
        assert index.append(pa.concat_tables([good, bad])).skipped == 1
        assert re.search("left out 1 bad row.* row 10 ", caplog.text)
    assert index.skipped == 3


def test_only_the_last_keys_are_remembered(build, monkeypatch):
    monkeypatch.setattr(appending, "REMEMBERED_KEYS", 3)
    index = build(naive.walks(5, 16))
    for key in "abcdefgh":
        index.append(naive.walks(1, 16), key=key)
    index = distindex.open(index.uri, engine="local")
    assert [index.append(naive.walks(1, 16), key=key).added for key in "hgfe"] == [0, 0, 0, 1]


def named_series(first, stop):
    return pa.table({"id": range(first, stop), "values": list(naive.walks(stop - first, 16, first))})


@pytest.mark.parametrize(("options", "make"), [({}, named_series), ({"window": 16}, readings)])
def test_an_append_that_loses_a_race_keeps_what_it_built(build, options, make):
    index = build(make(0, 3000), **options)
    other = readings(0, 20, 3)[40:] if options else named_series(9000, 9001)
    written = []

    def note(moment, operation, key):
        if (moment, operation) == ("after", "write") and "codes" in key:
            written.append(Path(index.uri, key).stat().st_size)

    with (
        intercepted(index.uri, note),
        stalled(index.uri, "before create", lambda: distindex.open(index.uri, engine="local").append(other)),
    ):
        assert index.append(make(3000, 3200)).version == 3
    assert written.count(max(written)) == 1
    assert index.verify().ok
