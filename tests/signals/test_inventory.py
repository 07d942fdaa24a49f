"""`Index.signals` against a slow reading of the same table, and the signals that have no window."""

import json
import shutil
from collections import Counter
from datetime import timedelta
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pytest

import distindex
from tests.conftest import REPO
from tests.signals.lakes import ragged_readings, signals_of, true_matches, write

COLUMNS = ["id", "points", "windows", "first_time", "last_time", "step", "gaps"]


def true_rows(table, window, **options):
    signals = signals_of(table, **options)
    query = np.arange(1 if window == "any" else window, dtype=float)
    windows = Counter(name for _, name, _, _ in true_matches(signals, query, **options))
    step = options.get("resample", 1)
    rows = []
    for name, (times, values) in sorted(signals.items()):
        longest = options.get("max_gap", 1.5 * step)
        known = np.flatnonzero(~np.isnan(values))
        gaps = sum(b > a + 1 or times[b] - times[a] > longest for a, b in pairwise(known))
        count = None if window == "any" else windows[name]
        rows.append(
            dict(zip(COLUMNS, (name, len(times), count, times[0], times[-1], step, gaps), strict=True))
        )
    return rows


def write_days(lake, table, days):
    for day in days:
        write(lake / f"day={day}/part.parquet", table.filter(pc.equal(pc.divide(table["time"], 40), day)))


def readings(name, times, values=None):
    values = np.random.default_rng(len(times)).standard_normal(len(times)) if values is None else values
    return pd.DataFrame({"id": name, "time": times, "value": values})


@pytest.mark.parametrize(
    "options",
    [
        {"window": 8},
        {"window": "any"},
        {"window": 50, "stride": 3, "max_gap": 3},
        {"window": 6, "resample": 2.0},
        {"window": 6, "resample": 2.0, "fill": "linear", "max_gap": 8},
    ],
    ids=str,
)
@pytest.mark.parametrize("seed", range(2))
def test_rows_hold_across_partitions_appends_and_deletions(tmp_path, build, options, seed):
    table = ragged_readings(np.random.default_rng(seed), sensors=4)
    write_days(tmp_path / "lake", table, range(6))
    index = build(tmp_path / "lake", shard_size=60, **options)
    early = table.filter(pc.less(table["time"], 240))
    assert index.signals().to_pylist() == true_rows(early, **options)
    late = table.filter(pc.greater_equal(table["time"], 240))
    index.append(late.append_column("day", pc.divide(late["time"], 40)))
    index.delete("id = 1")
    assert index.signals().to_pylist() == true_rows(table.filter(pc.not_equal(table["id"], 1)), **options)
    index.delete("id >= 0")
    assert (index.signals().num_rows, index.signals().column_names) == (0, COLUMNS)


def test_both_engines_and_the_command_give_the_table(tmp_path, engine, cli):
    times = pd.date_range("2026-03-01", periods=300, freq="5min", tz="Europe/Oslo")
    frame = pd.concat([readings("pump", times.delete(range(50, 60))), readings("fan", times[::12])])
    frame.assign(site="a", day=frame["time"].dt.day).to_parquet(
        tmp_path / "lake", partition_cols=["site", "day"]
    )
    frame.assign(site="b", day=frame["time"].dt.day).to_parquet(
        tmp_path / "lake", partition_cols=["site", "day"]
    )
    with distindex.build(tmp_path / "lake", tmp_path / "index", window=12, engine=engine) as index:
        rows = index.signals().to_pylist()
    fan = ["fan", 25, 14, times[0], times[288], timedelta(hours=1), 0]
    pump = ["pump", 290, 279, times[0], times[-1], timedelta(minutes=5), 1]
    assert [list(row.values()) for row in rows] == [[*one, site] for one in (fan, pump) for site in "ab"]
    printed = json.loads(cli("signals", tmp_path / "index", "--format", "json").stdout)
    assert [(row["id"], row["site"], row["gaps"]) for row in printed[1:3]] == [
        ("fan", "b", 0),
        ("pump", "a", 1),
    ]
    assert "5min" in cli("signals", tmp_path / "index").stdout


ELAPSED = pd.Timestamp("2026-01-01") + pd.to_timedelta(np.arange(3000) / 360, unit="s")


@pytest.mark.parametrize(
    ("times", "seconds"),
    [
        (ELAPSED, 1 / 360),
        (ELAPSED.round("ms"), 1 / 360),
        ((np.arange(3000) / 360).astype(np.float32), 1 / 360),
        (pd.date_range("2026-03-25", periods=9, freq="D", tz="Europe/London"), 86400),
        (pd.date_range("2026-03-25", periods=9, freq="D").date, 86400),
    ],
)
def test_rounded_times_and_local_days_have_a_step_and_no_gap(build, times, seconds):
    (row,) = build(readings("a", times), window=4).signals().to_pylist()
    step = row["step"] if isinstance(row["step"], float) else row["step"] / pd.Timedelta("1s")
    assert (step, row["gaps"]) == (pytest.approx(seconds, rel=1e-4), 0)


def test_signals_with_no_times_and_whole_series_have_rows(build):
    lists = pa.table({"id": ["b", "a"], "values": [[1.0, 2, None, 4, 5, 7], [3.0]]})
    assert [list(row.values()) for row in build(lists, window=2).signals().to_pylist()] == [
        ["a", 1, 0, None, None, None, 0],
        ["b", 6, 3, None, None, None, 1],
    ]
    whole = build(np.random.default_rng(0).random((3, 8)))
    whole.delete("id = 1")
    assert [list(row.values()) for row in whole.signals().to_pylist()] == [
        [number, 8, None, None, None, None, 0] for number in (0, 2)
    ]


@pytest.mark.parametrize(
    "folder", ["format1/index-windows", "format1/index-long", "release-0.2/indexes/days"]
)
def test_released_indexes_list_their_signals(tmp_path, folder):
    copy = shutil.copytree(REPO / "tests" / "fixtures" / folder, tmp_path / "index")
    with distindex.open(copy, engine="local") as index:
        rows = index.signals().to_pylist()
        assert len(rows) == index.info()["series"]
        assert [row["points"] for row in rows] == [index.get(row["id"]).shape[-1] for row in rows]
        assert sum(row["windows"] or 0 for row in rows) == index.info().get("windows", 0)


def warned(caplog, call, *arguments, **options):
    caplog.clear()
    call(*arguments, **options)
    return "\n".join(line for line in caplog.text.splitlines() if "no window" in line)


def test_signals_with_no_window_are_named_with_the_cause(build, caplog):
    times = pd.date_range("2026-01-01", periods=600, freq="5min")
    short = [readings(f"new-{number}", times[:5]) for number in range(5)]
    frame = pd.concat([readings("fast", times), readings("hourly", times[::12]), *short])
    sentence = warned(caplog, build, frame, window=12, resample="5min")
    assert "6 signals have no window" in sentence
    assert (
        "'new-0', 'new-1', 'new-2' and 2 more have fewer than 12 points; 'hourly' has a missing" in sentence
    )
    assert "fill='linear'" in sentence
    assert "hourly" not in warned(caplog, build, frame, window=12, resample="5min", fill="linear")
    assert "'hourly' has a gap longer than max_gap" in warned(
        caplog, build, frame, window=12, max_gap="10min"
    )
    assert not warned(caplog, build, frame, window=5)


def test_a_signal_that_has_windows_only_in_earlier_days_is_not_named(tmp_path, build, caplog):
    def write_day(day):
        times = np.arange(40 * day, 40 * day + 40)
        lapsed = readings("lapsed", times, None if day == 0 else np.nan)
        frame = pd.concat([readings("well", times), lapsed, readings("dead", times, np.nan)])
        write(tmp_path / f"lake/day={day}/part.parquet", pa.table(frame.reset_index(drop=True)))

    for day in range(6):
        write_day(day)
    index = build(tmp_path / "lake", window=8, shard_size=120)
    write_day(6)
    assert "1 signal has no window, so no match can be in it: 'dead' has" in warned(caplog, index.refresh)
