"""Local time, rounded times, and what cleaning does with them. pandas is the twin."""

import numpy as np
import pandas as pd
import pytest

import distindex
from distindex import InputError
from tests.reading.readings import advised, hourly, only_signal, signals_of, walk

ZONES = ["Europe/London", "America/New_York", "Australia/Sydney", "America/Santiago", "Asia/Kolkata"]


@pytest.mark.parametrize("zone", ZONES)
@pytest.mark.parametrize(("step", "rule"), [("1d", "D"), ("1w", "W-MON")])
def test_cells_are_local_days_and_weeks(build, tmp_path, zone, step, rule):
    frame = hourly(24 * 300, "2026-02-20 05:00", tz="UTC").assign(id="a")
    frame.assign(month=frame["time"].dt.month).to_parquet(tmp_path, partition_cols=["month"])
    wall = frame["time"].dt.tz_convert(zone).dt.tz_localize(None)
    expected = frame.set_index(wall)["value"].resample(rule, closed="left", label="left").mean()
    index = build(tmp_path, window="14d", resample=step, timezone=zone)
    assert np.allclose(only_signal(index), expected)
    hit = index.knn(frame[(wall >= expected.index[5]) & (wall < expected.index[19])], k=1).to_pandas()
    assert hit["distance"][0] < 1e-6
    assert hit["start_time"][0].tz_localize(None) == expected.index[5]


def test_utc_days_stay_the_default_with_a_warning(build, caplog):
    frame = hourly(24 * 20, "2026-03-20", tz="Europe/Paris")
    series = frame.set_index("time")["value"]
    assert np.allclose(
        only_signal(build(frame, resample="1d")), series.tz_convert("UTC").resample("D").mean()
    )
    local = build(frame, resample="1d", **advised(caplog.text, "timezone"))
    assert np.allclose(only_signal(local), series.resample("D").mean())
    assert not caplog.text


@pytest.mark.parametrize("start", ["2026-03-15", "2026-10-15"])
def test_local_midnights_are_a_day_apart(build, caplog, tmp_path, start):
    frame = pd.DataFrame({"time": pd.date_range(start, periods=30, tz="Europe/London"), "value": walk(30)})
    index = build(frame, window="7d", max_gap="1d", stride="2d")
    assert len(index) == 12
    assert len(index.within(walk(10), 1e9)) == 11
    assert not caplog.text
    assert len(build(frame.drop(index=20), window="7d", max_gap="1d")) == 14 + 3
    frame.to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(InputError, match="set timezone"):
        build(tmp_path / "a.csv", window="7d")
    assert len(build(tmp_path / "a.csv", window="7d", **advised(caplog.text, "timezone"))) == 24


def test_changing_offsets_are_settled_by_a_zone(build, caplog, tmp_path):
    frame = hourly(120, "2026-03-27", tz="Europe/Amsterdam").assign(id="a")
    frame.to_csv(tmp_path / "a.csv", index=False)
    frame.assign(time=frame["time"].astype(str)).to_parquet(tmp_path / "a.parquet")
    for path in tmp_path.iterdir():
        assert build(path).get("a", start="2026-03-27 06:00")[0] == frame["value"][7]
        index = build(path, **advised(caplog.text, "timezone"))
        assert index.get("a", start="2026-03-27 06:00")[0] == frame["value"][6]
        assert index.get("a", start="2026-03-30 06:00")[0] == frame["value"][77]


def autumn(step, jitter=0):
    times = pd.date_range("2026-10-24 22:00", "2026-10-25 06:00", freq=step, tz="Europe/Madrid")
    times += pd.to_timedelta(np.random.default_rng(0).integers(0, jitter + 1, len(times)), "ms")
    return pd.concat(
        [
            pd.DataFrame({"id": name, "time": times, "value": walk(len(times), at)})
            for at, name in enumerate("ab")
        ],
        ignore_index=True,
    )


@pytest.mark.parametrize("step", ["1h", "10min"])
@pytest.mark.parametrize("order", ["by id", "by time", "newest first", "by wall clock"])
def test_the_repeated_hour_is_named_and_then_told_apart(build, tmp_path, step, order):
    frame = autumn(step)
    naive = frame.assign(time=frame["time"].dt.tz_localize(None))
    rows = {
        "by id": frame.index,
        "by time": frame.sort_values("time").index,
        "newest first": frame.sort_values("time").index[::-1],
        "by wall clock": naive.sort_values("time", kind="stable").index,
    }[order]
    naive.loc[rows].to_parquet(tmp_path / "a.parquet", index=False, row_group_size=7)
    with pytest.raises(InputError, match=r"2026-10-25 02:00.*clocks went back") as raised:
        build(tmp_path)
    index = build(tmp_path, window="2h", shard_size=8, **advised(raised.value, "timezone"))
    assert signals_of(index) == {name: own["value"].tolist() for name, own in frame.groupby("id")}
    assert index.signals()["last_time"][0].as_py() == frame["time"].max()
    assert index.read_queries(naive[naive["id"] == "a"])[0].tolist() == index.get("a").tolist()


def test_a_repeated_hour_with_no_repeated_time_is_named(build, caplog):
    frame = autumn("10min", jitter=5000)
    naive = frame.assign(time=frame["time"].dt.tz_localize(None))
    build(naive)
    index = build(naive, **advised(caplog.text, "timezone"))
    assert index.get("b").tolist() == frame["value"][frame["id"] == "b"].tolist()
    with pytest.raises(InputError, match="no order"):
        build(naive.sample(frac=1, random_state=0).reset_index(drop=True), timezone="Europe/Madrid")


def test_a_time_that_the_clocks_skipped_is_refused(build):
    frame = hourly(48, "2026-03-28 00:30")
    with pytest.raises(InputError, match="skipped the time 2026-03-29 02:30"):
        build(frame, timezone="Europe/Berlin")
    assert only_signal(build(frame, timezone="+01:00")) == frame["value"].tolist()


ROUNDINGS = {
    "nanoseconds": lambda seconds: pd.Timestamp("2026-01-01") + pd.to_timedelta(seconds, "s"),
    "milliseconds": lambda seconds: (pd.Timestamp("2026-01-01") + pd.to_timedelta(seconds, "s")).floor("ms"),
    "float Unix times": lambda seconds: pd.to_datetime(1.7672256e9 + seconds, unit="s"),
}


@pytest.mark.parametrize("rounding", ROUNDINGS)
@pytest.mark.parametrize("rate", [3, 100, 128, 256, 360])
def test_rounded_times_are_regular(build, tmp_path, rounding, rate):
    frame = pd.DataFrame({"time": ROUNDINGS[rounding](np.arange(2000) / rate), "value": walk(2000)})
    frame.drop(index=[700, 1200, 1201]).to_parquet(tmp_path / "a.parquet", index=False)
    index = build(tmp_path, window="1s")
    assert index.length == rate
    index.rebuild(fill=0)
    assert index.length == rate
    means = frame["value"].groupby(np.arange(2000) // rate).mean()
    assert np.allclose(only_signal(build(frame, resample="1s")), means)


@pytest.mark.parametrize("shift", ["1ms", "100ms", "7s", "10min"])
def test_a_time_off_the_step_is_still_refused(build, shift):
    frame = hourly(50)
    frame.loc[30, "time"] += pd.Timedelta(shift)
    with pytest.raises(InputError, match="step"):
        build(frame, window="6h")


@pytest.mark.parametrize("step", [0.01, 0.05])
def test_float32_times_stay_in_their_cells(build, step):
    frame = pd.DataFrame({"time": (np.arange(90_000) / 100).astype("f4"), "value": walk(90_000)})
    means = frame["value"].to_numpy().reshape(-1, round(step * 100)).mean(axis=1)
    assert np.allclose(only_signal(build(frame, resample=step)), means)
    assert build(frame[:3000], window="0.5").length == 50
    assert build(frame[:3000].assign(time=(np.arange(3000) / 360).round(3)), window="1.0").length == 360


def test_a_log_of_changes_holds_its_last_reading(build, caplog):
    rng = np.random.default_rng(0)
    times = pd.Timestamp("2026-01-01") + pd.to_timedelta(np.sort(rng.choice(6000, 80, replace=False)), "s")
    frame = pd.DataFrame(
        {"time": times, "a": walk(80), "b": np.where(np.arange(80) % 5 == 4, np.nan, walk(80, 1))}
    )
    cells = frame.set_index("time").resample("1min")
    options = {"channels": True, "resample": "1min", "fill": "previous"}
    assert np.allclose(only_signal(build(frame, **options)), cells.mean().ffill().T)
    index = build(frame, **options, **advised(caplog.text, "aggregate"))
    assert np.array_equal(only_signal(index), cells.last().ffill().T)
    assert not caplog.text
    build(frame, **options, aggregate="mean")
    assert not caplog.text


def test_a_query_with_absent_rows_is_not_closed_up_silently(build, caplog):
    frame = hourly(300).assign(id="a")
    query = frame[100:160].drop(index=range(115, 120))
    index = build(frame, window=60)
    index.knn(frame[100:160], k=1)
    assert not caplog.text
    index.knn(query, k=1)
    assert "gap of 6h after 2026-02-06 18:00" in caplog.text
    index = build(frame, window=60, fill="linear", **advised(caplog.text, "resample"))
    assert index.knn(query, k=1).to_arrow()["start"].to_pylist() == [100]
    assert not caplog.text


def test_the_new_settings_are_stored(tmp_path):
    frame = hourly(24 * 9, "2026-03-01").assign(id="a")
    (source := tmp_path / "source").mkdir()
    frame[:100].to_parquet(source / "a.parquet", index=False)
    options = {"resample": "1d", "aggregate": "last", "timezone": "Asia/Tokyo"}
    distindex.build(source, tmp_path / "index", window=2, **options)
    frame[100:].to_parquet(source / "b.parquet", index=False)
    index = distindex.open(tmp_path / "index")
    index.refresh()
    assert only_signal(index) == frame["value"][23::24].tolist()
    assert index.info().items() >= options.items()
