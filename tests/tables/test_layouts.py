"""Each layout is read rightly, or said to be a guess, or refused; and each piece of advice is followed."""

import json
import re
from datetime import datetime, time, timedelta

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distindex.errors import InputError
from distindex.tables import Layout, infer_layout, open_dataset, read_series
from distindex.tables.series.bad_rows import BadRows
from distindex.tables.series.blocks import clean_chunks
from tests.tables.samples import DAYS, NAMED, ROWS, X, advice, long, values_of, wide
from tests.tables.writing import block_of, put, series_of


@pytest.mark.parametrize(
    "order", ["step", "t", "Time Idx", "sample", "year", "time (s)", "timestamp_ms", "ds"]
)
def test_an_evident_order_is_followed(tmp_path, caplog, order):
    frame = long(order=order)
    for data in (frame, put(tmp_path, "a.csv", frame.to_csv(index=False))):
        assert sorted(series_of(block_of(data))) == sorted(series_of(block_of(data, values="value"))) == NAMED
    assert f"put in the order of {order!r}" in caplog.text
    own = frame[frame["id"] == frame["id"][0]]["value"].tolist()
    assert values_of(frame, values="value", time="")[0] == own


def test_a_column_that_repeats_is_no_order(caplog):
    frame = pd.DataFrame({"id": "a", "hour": [1, 0, 1, 0], "value": [1.0, 2, 3, 4]})
    assert values_of(frame, values="value") == [[1, 2, 3, 4]]
    assert not caplog.text
    frame = frame.rename(columns={"hour": "step"})
    assert values_of(frame, values="value") == [[1, 2, 3, 4]]
    assert "'step' repeats" in caplog.text
    assert values_of(frame, values="value", duplicates="mean") == [[3, 2]]


@pytest.mark.parametrize("times", [DAYS, range(12), DAYS.astype(str)], ids=["dates", "steps", "text"])
def test_the_forecasters_names_need_no_option(tmp_path, times):
    frame = long("unique_id", "ds", "y", times).assign(price=1.5)
    assert sorted(series_of(block_of(frame))) == NAMED
    frame["unique_id"] = frame["unique_id"].map({"a": "1.1", "b": "1.10", "c": "2", "d": "3"})
    assert sorted(block_of(put(tmp_path, "a.csv", frame.to_csv())).rows["id"].to_pylist()) == [
        "1.1",
        "1.10",
        "2",
        "3",
    ]


@pytest.mark.parametrize("spelling", ["%Y-%m", "%Y/%m", "%m/%Y", "%b %Y", "%B %Y", "%YM%m"])
def test_months_order_the_rows(tmp_path, spelling):
    months = pd.date_range("1949-07", periods=12, freq="MS")
    frame = pd.DataFrame({"Month": months.strftime(spelling), "Passengers": X[0]})[::-1]
    block = block_of(put(tmp_path, "a.csv", frame.to_csv(index=False)), windowed=True)
    assert block.values.tolist() == ROWS[0]
    assert block.times.tolist() == months.to_numpy().astype("M8[D]").astype(int).tolist()


def test_quarters_and_weeks_order_the_rows():
    for cells in (["Q1 2024", "Q4 2023"], ["2024Q1", "2023Q4"], ["2024-W10", "2024-W09"]):
        assert values_of({"period": cells, "x": [2, 1]}) == [[1, 2]]


MOMENTS = [datetime(2024, 1, 13, 21) + timedelta(minutes=90 * at) for at in range(12)]


@pytest.mark.parametrize(
    ("names", "day", "clock"),
    [
        ("Date,Time", "%Y-%m-%d", "%H:%M:%S"),
        ("date,time", "%Y.%m.%d", "%H:%M"),
        ("Datum,Uhrzeit", "%d.%m.%Y", "%H:%M"),
        ("Day,Time of day", "%m/%d/%Y", "%I:%M %p"),
        ("Date,Time", "%d/%m/%Y", "%H.%M.%S"),
        ("<DATE>,<TIME>", "%Y%m%d", "%H%M%S"),
        ("DATE,TIME", "%Y%m%d", "%-H%M"),
        ("on,at", "%d %b %Y", "%H:%M:%S.%f"),
    ],
)
def test_a_date_and_a_time_of_day_are_joined(tmp_path, names, day, clock):
    lines = [f"{moment:{day}},{moment:{clock}},{x}" for moment, x in zip(MOMENTS, X[0], strict=True)]
    dataset = open_dataset(put(tmp_path, "a.csv", "\n".join([f"{names},x", *lines[::-1]])))
    for given_time in (None, names, names.split(",")[::-1], *names.split(",")):
        layout = infer_layout(dataset, time=given_time, windowed=True)
        block = read_series(dataset.pieces(), Layout.from_json(json.loads(json.dumps(layout.to_json()))))
        assert block.values.tolist() == ROWS[0]
        assert layout.time_array(block.times).to_pylist() == MOMENTS


def test_dates_and_clocks_of_every_type():
    days = [datetime(2024, 1, 2), datetime(2024, 1, 1), datetime(2024, 1, 1)]
    for dates in (days, [day.date() for day in days], ["2024-01-02", "2024-01-01", "2024-01-01"]):
        for name, clocks in [
            ("time", [time(1), time(23), time(2)]),
            ("time", [timedelta(hours=hours) for hours in (1, 24, 2)]),
            ("time", ["1:00 am", "11 PM", "2:00 am"]),
            ("hour", [1, 24, 2]),
        ]:
            assert values_of({"date": dates, name: clocks, "x": [3, 2, 1]}) == [[1, 2, 3]]
    table = {"date": days, "time": ["01:00", "23:00", "02:00"], "x": [3, 2, 1]}
    assert values_of(table, values="x", time="date", duplicates="mean") == [[1.5, 3]]
    with pytest.raises(InputError, match=r"row 1 .*no time"):
        block_of(table | {"time": ["01:00", None, "02:00"]})
    for options in ({}, {"time": "time"}):
        with pytest.raises(InputError, match="cannot be read in just one way"):
            block_of(table | {"date": ["02/01/2024", "01/01/2024", "01/01/2024"]}, **options)


def test_a_series_in_each_column(tmp_path):
    frame = pd.DataFrame(X.T, columns=list("abcd"))
    dated = frame.assign(date=DAYS)[::-1]
    assert series_of(block_of(dated)) == series_of(block_of(frame.assign(step=range(12)))) == NAMED
    assert series_of(block_of(frame, layout=advice(frame, r'layout="(\w+)"'))) == NAMED
    assert series_of(block_of(dated, values="b:c", time="date")) == NAMED[1:3]
    assert series_of(block_of(X.T, layout="columns")) == list(enumerate(ROWS))
    assert series_of(block_of(dated.assign(label=1, note="x"), layout="columns")) == NAMED
    for day in (1, 2):
        put(tmp_path, f"site={day}/a.parquet", pa.Table.from_pandas(dated[:5], preserve_index=False))
        put(tmp_path, f"site={day}/b.csv", dated[5:].to_csv(index=False))
    dataset = open_dataset(tmp_path)
    layout = infer_layout(dataset)
    buckets = [series_of(read_series(dataset.pieces(), layout, bucket=(at, 3))) for at in range(3)]
    assert sorted(pair for bucket in buckets for pair in bucket) == sorted(NAMED * 2)
    with pytest.raises(InputError, match=r"row 3 \(id 'b'\) has a null"):
        block_of(frame.assign(b=frame["b"].where(frame.index != 3)), layout="columns")


@given(
    st.lists(st.lists(st.none() | st.integers(0, 9), min_size=3, max_size=3), min_size=2, max_size=8),
    st.sampled_from([{}, {"fill": "linear"}, {"resample": 2.0}, {"resample": 5}]),
    st.randoms(use_true_random=False),
)
@settings(max_examples=30)
def test_the_columns_layout_equals_its_long_table(rows, options, random):
    frame = pd.DataFrame(rows, columns=list("abc"), dtype="Int64")
    frame["time"] = random.sample(range(20), len(rows))
    melted = frame.melt("time", var_name="id")
    expected = series_of(block_of(melted, windowed=True, **options))
    assert series_of(block_of(frame, windowed=True, **options)) == expected


def test_a_table_that_reads_both_ways_is_refused_or_warned_of(caplog):
    hours = wide("h", date=DAYS[:4])
    assert values_of(hours, values=advice(hours, r"values to '(\S+)', for a series in each row")) == ROWS
    assert values_of(hours, layout=advice(hours, r'layout="(\w+)"')) == X.T.tolist()
    assert values_of(hours, layout="wide") == values_of(wide()) == ROWS
    assert not caplog.text
    sensors = pd.DataFrame(X.T).add_prefix("sensor_")
    assert values_of(sensors) == X.T.tolist()
    assert values_of(sensors, layout=re.search(r'set layout="(\w+)"', caplog.text)[1]) == ROWS
    assert values_of(sensors.assign(time=DAYS)) == ROWS


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (wide(), {"layout": "tall"}, "layout must be one of"),
        (wide(), {"layout": "list"}, "cannot tell"),
        (wide(), {"layout": "long", "values": "t*"}, "one column of values"),
        (wide(), {"layout": "columns", "id": "t0"}, "no id"),
        ({"v": ROWS}, {"layout": "long"}, "a list in each row"),
        (long(), {"layout": "wide", "time": "step"}, "whole series"),
        (long().assign(other=1.5), {"values": "value,other", "time": "step"}, "whole series"),
        ({"time": DAYS, "bus": ["49.77 V"] * 12}, {}, "such as '49.77 V'"),
    ],
)
def test_a_layout_that_does_not_fit_is_refused(data, options, message):
    with pytest.raises(InputError, match=message):
        block_of(data, **options)


@pytest.mark.parametrize("key", ["sensor", "town"])
@pytest.mark.parametrize("numbers", [False, True])
def test_a_column_that_looks_like_an_id_is_named(caplog, key, numbers):
    frame = long(key, "time", "x", DAYS)
    if numbers:
        frame[key] = frame[key].map(ord)
        assert advice(frame, r'id="(\w+)"') == key
    else:
        assert sorted(series_of(block_of(frame))) == NAMED
    assert advice(frame, r'id="(\w+)"', values="x") == key
    assert sorted(values_of(frame, values="x", id=key)) == sorted(ROWS)
    with pytest.raises(InputError) as raised:
        block_of(frame, **{} if numbers else {"values": "x"})
    assert 'columns"' not in str(raised.value) and "series in each row" not in str(raised.value)
    timeless = frame.sort_values([key, "time"]).drop(columns="time").reset_index(drop=True)
    for data, options in ((timeless, {}), (frame, {"duplicates": "mean"})):
        caplog.clear()
        assert len(block_of(data, values="x", **options)) == 1
        assert f'id="{key}"' in caplog.text
    caplog.clear()
    block_of(timeless, values="x", id=[])
    assert not caplog.text


def test_a_flag_beside_readings_is_no_series(caplog):
    frame = pd.DataFrame({"time": DAYS, "a": X[0], "b": X[1], "is_anomaly": [0, 1] * 6})
    assert series_of(block_of(frame, layout=advice(frame, r'layout="(\w+)"'))) == NAMED[:2]
    assert "'is_anomaly' seem" in caplog.text


def test_a_time_in_several_columns_is_pointed_out(caplog):
    frame = pd.DataFrame({"month": [2, 2, 1, 1], "day": [1, 2, 1, 2], "x": [3.5, 4.5, 1.5, 2.5]})
    block_of(frame.iloc[[2, 3, 0, 1]].reset_index(drop=True), values="x")
    assert not caplog.text
    block_of(frame, values="x")
    assert "join those" in caplog.text
    with pytest.raises(InputError, match="spread over 'date', 'hour', 'minute'"):
        block_of(frame.set_axis(["hour", "minute", "x"], axis=1).assign(date=DAYS[0]), values="x")


def test_years_beside_months_and_a_lone_column_are_said_to_be_guesses(caplog):
    frame = pd.DataFrame(X[:, :3], pd.Index(range(2020, 2024), name="year"), ["jan", "feb", "mar"])
    assert len(block_of(frame)) == 3
    assert 'set layout="wide"' in caplog.text
    assert series_of(block_of(frame, layout="wide")) == list(zip(frame.index, X[:, :3].tolist(), strict=True))
    assert len(block_of(X[0][:, None])) == 12
    assert 'set layout="long"' in caplog.text
    assert values_of(X[0][:, None], layout="long") == ROWS[:1]


def test_a_missing_part_of_the_id_is_named():
    frame = pd.concat([long(order="time").assign(item=item) for item in "xy"])
    assert len(block_of(frame, values="value", id=advice(frame, r'id="(\S+)"', values="value"))) == 8


@pytest.mark.parametrize("name", ["{}", "t{}", "hour_{}_kWh", "{}.5"])
def test_columns_in_text_order_are_sorted(caplog, name):
    names = [name.format(at) for at in range(12)]
    frame = pd.DataFrame(X, columns=names)[sorted(names)]
    for options in (
        {},
        {"values": "*"},
        {"values": f"{names[0]}:{names[-1]}"},
        {"values": f"{min(names)}:{max(names)}"},
    ):
        caplog.clear()
        assert values_of(frame, **options) == ROWS
        assert "text order" in caplog.text
    assert values_of(frame, values=f"{names[1]}:{names[3]}") == X[:, 1:4].tolist()
    assert values_of(frame, values=sorted(names)) == frame.to_numpy().tolist()
    for other in (names[::-1], sorted(names)[::-1], [*names[6:], *names[:6]]):
        assert values_of(frame[other]) == frame[other].to_numpy().tolist()


def test_a_pivot_is_read_in_time_and_dates_in_text_order_are_pointed_out(caplog):
    table = duckdb.from_df(long(times=range(-2, 10))).query(
        "readings", "PIVOT readings ON step USING first(value)"
    )
    assert sorted(series_of(block_of(table))) == NAMED
    caplog.clear()
    block_of(pd.DataFrame(X[:, :3], columns=["1/1/2024", "10/1/2023", "2/1/2024"]))
    assert "may not be their order" in caplog.text


@pytest.mark.parametrize("label", ["label", "Class", "target", "step", "patient_id", "species"])
def test_a_named_label_is_never_a_value(label):
    letters = pd.DataFrame(X, columns=list("abcdefghijkl"))
    for frame in (wide(), letters):
        for at in (0, 5, 12):
            table = frame.copy()
            table.insert(at, label, [1, 0, 1, 0])
            table.insert(0, "id", list("abcd"))
            block = block_of(table, values=advice(table, r"values to '(\S+)', for a series in each row"))
            assert series_of(block) == NAMED
            assert block.rows[label].to_pylist() == [1, 0, 1, 0]
            assert series_of(block_of(table, layout="wide")) == NAMED


@pytest.mark.parametrize("first", [True, False])
@pytest.mark.parametrize("style", ["%.3f", "%g", "%.7e"])
def test_an_unnamed_label_is_never_a_value(tmp_path, caplog, first, style):
    matrix = np.insert(X, 0 if first else 12, [1, 2, 1, 1], axis=1)
    np.savetxt(tmp_path / "a.csv", matrix, style, ",")
    for data in (tmp_path / "a.csv", pd.DataFrame(matrix)):
        assert values_of(data, values=advice(data, r"values to '(\S+)' if .* is (?:one|an id)")) == ROWS
        assert values_of(data, values=advice(data, r"to '(\S+)' if it is a value")) == matrix.tolist()
    assert values_of(matrix) == matrix.tolist()
    assert f"array[:, {'1:' if first else ':-1'}]" in caplog.text


def test_unnamed_times_before_values(tmp_path):
    frame = pd.DataFrame(X.T, 1_700_000_000 + np.arange(12))
    path = put(tmp_path, "a.csv", frame.to_csv(header=False))
    assert values_of(path, layout="columns", time=advice(path, r'layout="columns" and time="(\w+)"')) == ROWS


def test_series_that_share_a_whole_start_raise_no_doubt(caplog):
    for matrix in (X - X[:, :1], np.round(X * 10)):
        assert values_of(pd.DataFrame(matrix)) == values_of(matrix) == matrix.tolist()
    assert not caplog.text


def test_a_value_is_never_a_label(tmp_path, caplog):
    path = tmp_path / "acc_x_train.txt"
    np.savetxt(path, X, "%16.7e")
    assert values_of(path) == ROWS
    earlier = pa.schema([("label", pa.string()), ("values", pa.list_(pa.float64()))])
    assert open_dataset(path, like=earlier).schema.names == earlier.names
    np.savetxt(path, np.insert(X, 0, [1, 2, 1, 1], axis=1), "%16.7e")
    assert values_of(path) == ROWS
    assert not caplog.text
    counts = np.arange(48).reshape(4, 12) ** 2
    np.savetxt(path, counts, "%d")
    block_of(path)
    assert "format=csv" in caplog.text
    assert values_of(path, read_options={"format": "csv"}) == counts.tolist()


def test_lost_rows_are_counted_for_each_file(tmp_path):
    frame = long().sort_values(["id", "step"], ignore_index=True)
    frame.loc[3, "value"] = frame.loc[[40, 41], "step"] = None
    frame[:24].to_parquet(tmp_path / "a.parquet", index=False)
    frame[24:].to_parquet(tmp_path / "b.parquet", index=False)
    dataset, problems = open_dataset(tmp_path), BadRows("skip")
    assert (
        sum(len(chunk.row) for chunk in clean_chunks(dataset.pieces(), infer_layout(dataset), problems)) == 2
    )
    assert problems.lost == {"a.parquet": [1, 12], "b.parquet": [3, 12]}


def test_a_layout_that_needs_nothing_new_is_stored_as_before():
    record = infer_layout(open_dataset(long())).to_json()
    assert not record.keys() & {"clock", "clock_digits", "padded", "width"}
