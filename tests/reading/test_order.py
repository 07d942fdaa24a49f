"""Rows are put in the order of whatever is their time, or that column is named."""

import numpy as np
import pandas as pd
import pytest

from distindex import InputError
from tests.reading.readings import advised, only_signal, signals_of, walk

TIMES = pd.date_range("2025-12-30 20:00", periods=72, freq="h")
SECONDS = (TIMES - pd.Timestamp(0)).total_seconds().to_numpy()
VALUES = walk(72)
SPELLINGS = {
    "unix": {"recorded": SECONDS.astype(int)},
    "late milliseconds": {
        "when": 1000 * SECONDS.astype(int) + np.random.default_rng(0).integers(0, 9999, 72)
    },
    "nanoseconds": {"x": SECONDS.astype(int) * 10**9},
    "serial": {"logged": (SECONDS / 86400 + 25569).round(6)},
    "late serial": {"x": SECONDS / 86400 + 25569 + np.random.default_rng(0).random(72) / 30},
    "since the start": {"millis": 20 * np.arange(72)},
    "julian": {"JD": SECONDS / 86400 + 2440587.5},
    "digits": {"MESS_DATUM": TIMES.strftime("%Y%m%d%H").astype(int)},
    "buoy": {"YY": TIMES.year, "MM": TIMES.month, "DD": TIMES.day, "hh": TIMES.hour, "mn": 0},
    "padded": {
        name: TIMES.strftime(f"%{code}")
        for name, code in zip(("YY", "MM", "DD", "hh", "mm"), "YmdHM", strict=True)
    },
    "short years": {"hour": TIMES.hour, "day": TIMES.day, "month": TIMES.month, "yr": TIMES.year % 100},
    "day of the year": {"Year": TIMES.year, "DOY": TIMES.day_of_year, "Hour": TIMES.hour},
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("options", [{}, {"values": "power"}])
def test_newest_first_rows_are_turned_round(build, caplog, tmp_path, spelling, options):
    frame = pd.DataFrame(SPELLINGS[spelling] | {"power": VALUES})
    frame[::-1].to_csv(tmp_path / "a.csv", index=False)
    index = build(tmp_path / "a.csv", **options)
    assert only_signal(index) == VALUES.tolist()
    assert "put in the order of" in caplog.text
    assert index.knn(frame[10:30][::-1].reset_index(drop=True), k=1).to_arrow()["start"].to_pylist() == [10]
    index.rebuild(fill=0)
    assert only_signal(index) == VALUES.tolist()
    assert only_signal(build(tmp_path / "a.csv", values="power", time="")) == VALUES[::-1].tolist()


@pytest.mark.parametrize("spelling", ["buoy", "short years", "day of the year"])
def test_calendar_columns_give_timestamps(build, spelling):
    frame = pd.DataFrame(SPELLINGS[spelling] | {"power": VALUES, "id": "a"})
    [row] = build(frame, window="6h").signals().to_pylist()
    assert (row["first_time"], row["last_time"], row["windows"]) == (TIMES[0], TIMES[-1], 67)


def test_an_impossible_day_is_a_bad_row(build):
    frame = pd.DataFrame({"year": 2026, "month": 2, "day": [26, 27, 28, 29], "x": walk(4)})
    with pytest.raises(InputError, match=r"row 3.*no time"):
        build(frame)


@pytest.mark.parametrize(
    "cells", [{"meter": 1e6 + walk(72) ** 2}, {"rpm": 2000 + walk(72)}, {"response_time": abs(walk(72, 1))}]
)
def test_a_measurement_is_no_time(build, caplog, cells):
    assert only_signal(build(pd.DataFrame(cells | {"power": VALUES}), values="power")) == VALUES.tolist()
    assert not caplog.text


@pytest.mark.parametrize(
    "cells", [np.arange(72)[::-1], np.random.default_rng(0).permutation(SECONDS + 50 * VALUES**2)]
)
def test_numbers_that_could_be_the_time_are_named(build, caplog, cells):
    frame = pd.DataFrame({"x": cells, "power": VALUES})
    assert only_signal(build(frame, values="power")) == VALUES.tolist()
    index = build(frame, values="power", **advised(caplog.text, "time"))
    assert only_signal(index) == VALUES[np.argsort(cells)].tolist()


def test_a_span_on_unix_times_gets_no_advice_that_would_count_points(build):
    with pytest.raises(InputError, match="plain numbers; give a number of points"):
        build(pd.DataFrame({"time": SECONDS, "power": VALUES}), window="8h")


@pytest.mark.parametrize("spelling", ["%d %m %Y %H:%M", "%a %b %d %H:%M:%S %Y", "%Y%m%d_%H", "%d%b%Y %Hh"])
def test_text_that_cannot_be_read_is_named(build, caplog, tmp_path, spelling):
    pd.DataFrame({"taken": TIMES.strftime(spelling), "power": VALUES})[::-1].to_csv(
        tmp_path / "a.csv", index=False
    )
    build(tmp_path / "a.csv", values="power")
    assert "'taken', such as" in caplog.text
    assert only_signal(build(tmp_path / "a.csv", read_options={"date_format": spelling})) == VALUES.tolist()


@pytest.mark.parametrize("as_text", [True, False])
@pytest.mark.parametrize("direction", [1, -1])
def test_a_clock_may_pass_midnight(build, as_text, direction):
    times = pd.date_range("2026-01-05 22:00", periods=72, freq="5min")
    night = pd.DataFrame(
        {"id": "a", "Time": times.strftime("%H:%M:%S") if as_text else times.time, "x": VALUES}
    )
    frame = pd.concat([night, night[30:].assign(id="b")])[::direction].reset_index(drop=True)
    index = build(frame, window="1h")
    assert signals_of(index) == {"a": VALUES.tolist(), "b": VALUES[30:].tolist()}
    assert index.knn(night[20:32], k=1).to_arrow()["start"].to_pylist() == [20]


def test_a_clock_that_goes_round_for_days_leaves_the_rows_as_they_are(build, caplog):
    frame = pd.DataFrame({"Time": TIMES.strftime("%H:%M"), "x": VALUES})
    assert only_signal(build(frame)) == VALUES.tolist()
    assert "midnight" in caplog.text
    with pytest.raises(InputError, match="backwards"):
        build(frame[::-1].reset_index(drop=True))


@pytest.mark.parametrize("window", [None, "any"])
@pytest.mark.parametrize("rule", ["first", "last"])
def test_a_column_may_say_which_reading_is_newer(build, tmp_path, window, rule):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": "a", "time": np.repeat(TIMES, 3), "value": walk(216)})
    frame["updated_at"] = TIMES[0] + pd.to_timedelta(rng.permutation(216), "s")
    for at, rows in enumerate(np.array_split(rng.permutation(216), 4)):
        frame.iloc[rows].to_parquet(tmp_path / f"{at}.parquet", index=False)
    index = build(tmp_path, window=window, duplicates={rule: "updated_at"}, shard_size=20)
    expected = frame.sort_values(["time", "updated_at"]).drop_duplicates("time", keep=rule)["value"].tolist()
    assert index.get("a").tolist() == expected
    assert index.read_queries(frame)[0].tolist() == expected
    assert index.info()["duplicates"] == {rule: "updated_at"}
