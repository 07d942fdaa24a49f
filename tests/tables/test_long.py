from datetime import date, datetime, timedelta
from itertools import pairwise
from statistics import fmean

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distindex.errors import InputError, LimitError
from distindex.tables import infer_layout, open_dataset, read_series
from distindex.tables.series.readings import in_bucket
from distindex.times.spans import span_to_ticks
from tests.tables.writing import block_of, put, series_of

SCHEMA = pa.schema({"id": pa.string(), "time": pa.int32(), "value": pa.int16()})


def table_of(readings):
    return pa.Table.from_pylist([dict(zip(SCHEMA.names, row, strict=True)) for row in readings], SCHEMA)


def mean(values):
    present = [value for value in values if value is not None]
    return fmean(present) if present else None


def naive_series(readings, duplicates, step, fill, max_gap):
    """One id's (time, value) pairs, the slow and obvious way."""
    choose = {"first": lambda values: values[0], "last": lambda values: values[-1], "mean": mean}[duplicates]
    points = {
        time: choose([v for t, v in readings if t == time])
        for time, _ in sorted(readings, key=lambda r: r[0])
    }
    if step:
        cells = range(min(points) // step * step, max(points) + 1, step)
        points = {cell: mean([v for t, v in points.items() if cell <= t < cell + step]) for cell in cells}
    result = dict(points)
    for time in [time for time in points if points[time] is None and fill is not None]:
        before = max((t for t in points if t < time and points[t] is not None), default=time)
        after = min((t for t in points if t > time and points[t] is not None), default=time)
        if max_gap and after - before > max_gap:
            continue
        if fill != "linear":
            result[time] = points[before] if fill == "previous" else fill
        elif before < time < after:
            result[time] = np.interp(time, [before, after], [points[before], points[after]])
    return result


@settings(max_examples=150)
@given(
    readings=st.lists(
        st.tuples(st.sampled_from("abc"), st.integers(-9, 20), st.none() | st.integers(-30000, 30000)),
        min_size=1,
        max_size=30,
    ),
    duplicates=st.sampled_from(["first", "last", "mean"]),
    step=st.sampled_from([None, 1, 3]),
    fill=st.sampled_from([None, "linear", "previous", 0.5]),
    max_gap=st.sampled_from([None, 3, 6]),
    piece_rows=st.integers(1, 30),
    buckets=st.integers(1, 3),
)
def test_long_tables_match_the_obvious_reading(
    readings, duplicates, step, fill, max_gap, piece_rows, buckets
):
    dataset = open_dataset(table_of(readings))
    layout = infer_layout(
        dataset,
        windowed=True,
        duplicates=duplicates,
        resample=step and float(step),
        fill=fill,
        max_gap=max_gap,
    )
    seen = []
    for bucket in range(buckets):
        block = read_series(dataset.pieces(piece_rows), layout, bucket=(bucket, buckets))
        gaps = []
        for at, (id, values) in enumerate(series_of(block)):
            expected = naive_series([r[1:] for r in readings if r[0] == id], duplicates, step, fill, max_gap)
            start, stop = block.offsets[at : at + 2]
            assert block.times[start:stop].tolist() == list(expected)
            assert values == pytest.approx(list(expected.values()), abs=1e-9)
            assert block.origin["row"][at].as_py() == [r[0] for r in readings].index(id)
            gaps += [
                start + p for p, (a, b) in enumerate(pairwise(expected), 1) if max_gap and b - a > max_gap
            ]
            seen.append(id)
        assert block.gaps.tolist() == gaps
    assert sorted(seen) == sorted({r[0] for r in readings})


def test_a_series_is_an_id_within_a_partition_over_any_of_its_files(root):
    put(root, "day=1/a.parquet", table_of([("x", 2, 20), ("y", 1, 1)]))
    put(root, "day=1/b.parquet", table_of([("z", 1, 5), ("y", 2, 2), ("x", 1, 10)]))
    put(root, "day=2/a.parquet", table_of([("x", 1, 30), ("x", 2, 40)]))
    block = block_of(root, on_bad="skip")
    assert series_of(block) == [("x", [10, 20]), ("y", [1, 2]), ("x", [30, 40])]
    assert (block.values.dtype, block.times, block.rows["day"].to_pylist()) == (np.int16, None, [1, 1, 2])
    assert block.skipped_rows == [
        {"file": "day=1/b.parquet", "row": 0, "id": "z", "reason": "begins a series of length 1, not 2"}
    ]


def test_a_file_with_no_id_is_one_series(tmp_path):
    put(tmp_path, "a.csv", "value\n3\n1\n2\n")
    put(tmp_path, "b.csv", "value\n5\n")
    assert series_of(block_of(tmp_path, windowed=True)) == [("a.csv", [3, 1, 2]), ("b.csv", [5])]


def test_composite_ids_and_constant_columns():
    table = pa.table(
        {"site": list("abab"), "n": [1, 1, 1, 1], "unit": list("CFCF"), "v": [1, 2, 3, 4], "x": [0, 0, 0, 1]}
    )
    block = block_of(table, values="v", id=["site", "n"], columns=["unit"])
    assert series_of(block) == [("a/1", [1, 3]), ("b/1", [2, 4])]
    assert block.rows.to_pylist()[1] == {"id": "b/1", "site": "b", "n": 1, "unit": "F"}
    with pytest.raises(InputError, match=r"'x' must be constant.*'b' it is 0 in row 1 and 1 in row 3"):
        block_of(table, values="v", id="site", columns=["x"])


@pytest.mark.parametrize(
    ("row", "options", "message"),
    [
        (("a", 1, 9), {}, "time 1 is repeated for id 'a', in row 0 and row 2; set duplicates"),
        ((None, 3, 9), {}, "row 2 has a null id"),
        (("a", None, 9), {}, r"row 2 \(id 'a'\) has no time"),
        (("a", 0, None), {}, r"row 2 \(id 'a'\) has a null at time 0"),
        (("a", 9, 9), {"max_gap": 5}, "row 2 .* gap longer than max_gap that ends at time 9"),
        (("a", 4, 9), {"resample": 1.0}, "no reading at time 3"),
    ],
)
def test_bad_readings_are_named(row, options, message):
    with pytest.raises(InputError, match=message):
        block_of(table_of([("a", 1, 1), ("a", 2, 2), row]), **options)


def test_a_reading_with_no_id_is_reported_by_one_bucket():
    dataset = open_dataset(table_of([("a", 1, 1), (None, 2, 2), ("b", None, 3)]))
    layout = infer_layout(dataset)
    blocks = [read_series(dataset.pieces(), layout, on_bad="skip", bucket=(at, 3)) for at in range(3)]
    assert sorted(report["row"] for block in blocks for report in block.skipped_rows) == [1, 2]
    assert [pair for block in blocks for pair in series_of(block)] == [("a", [1])]


def test_buckets_are_even_and_never_change():
    def buckets(ids):
        return np.argmax([in_bucket(pa.array(ids), (at, 4)) for at in range(4)], axis=0).tolist()

    assert min(np.bincount(buckets(range(0, 4000, 4)))) > 200
    assert (
        buckets([1, 2, 3, -4, 5, 6]) == buckets(np.array([1, 2, 3, -4, 5, 6], np.int8)) == [1, 2, 0, 3, 0, 0]
    )
    assert buckets(list("abcdef")) == [3, 3, 3, 2, 0, 2]


def test_times_come_back_in_their_type():
    for times in (
        pa.array([date(2024, 1, 2), date(2024, 1, 1)]),
        pa.array([datetime(2024, 1, 2), datetime(2024, 1, 1)], pa.timestamp("s", "Asia/Tokyo")),
        pa.array([0.5, 0.25]),
    ):
        dataset = open_dataset(pa.table({"time": times, "v": [2, 1]}))
        layout = infer_layout(dataset, windowed=True)
        assert layout.time_array(read_series(dataset.pieces(), layout).times).equals(times[::-1])


def test_iso_text_in_a_frame_orders_the_rows_as_times():
    table = pa.table({"time": ["2024-01-01T10:00:00Z", "2024-01-01T11:00:00+02:00"], "v": [2, 1]})
    assert block_of(table).values.tolist() == [1, 2]


def test_decimal_fractions_of_time_fall_in_their_own_cells():
    table = pa.table({"time": [at / 10 for at in range(200)], "v": np.arange(200)})
    assert block_of(table, resample=0.1).values.tolist() == list(range(200))
    assert not len(block_of(table, max_gap=0.1, windowed=True).gaps)


def test_one_length_is_spaced_evenly_in_time():
    table = table_of([("a", 0, 0), ("a", 1, 6), ("a", 4, 0)])
    assert series_of(block_of(table, resample=5)) == [("a", [0, 6, 4, 2, 0])]
    assert series_of(block_of(table, resample=5, max_gap=2, windowed=True)) == [("a", [0, 6, None, None, 0])]


def test_a_huge_grid_is_refused():
    with pytest.raises(LimitError, match="stray time"):
        block_of(pa.table({"time": [datetime(1970, 1, 1), datetime(2024, 1, 1)], "v": [1, 2]}), resample="1s")


@settings(max_examples=40)
@given(st.dictionaries(st.sampled_from(["d", "h", "min", "s", "ms"]), st.integers(1, 999), min_size=1))
def test_spans_add_up(terms):
    words = {"d": "days", "h": "hours", "min": "minutes", "s": "seconds", "ms": "milliseconds"}
    span = timedelta(**{words[unit]: count for unit, count in terms.items()})
    short = "".join(f"{count}{unit}" for unit, count in terms.items())
    long = " ".join(f"{count} {words[unit]}" for unit, count in terms.items())
    for spelled in (short, long, span, np.timedelta64(span)):
        assert span_to_ticks(spelled, pa.timestamp("ms"), "resample", whole=True) == span // timedelta(
            milliseconds=1
        )


@pytest.mark.parametrize("span", ["1M", "soon", "-5min", "0s", "500ms", 5.0, "1" * 40])
def test_spans_that_mean_nothing_are_refused(span):
    with pytest.raises(InputError, match="resample"):
        span_to_ticks(span, pa.timestamp("s"), "resample", whole=True)


def test_real_long_tables(shared_data):
    prices = shared_data / "prices" / "sp500_daily_close.parquet"
    block = block_of(prices, id="symbol", on_bad="skip")
    assert (len(block), block.skipped, len(block.values)) == (447, 56, 447 * 1258)
    temperature = shared_data / "signals" / "machine_temperature.csv"
    with pytest.raises(InputError, match="2014-01-07 02:00:00 is repeated"):
        block_of(temperature, windowed=True)
    assert len(block_of(temperature, windowed=True, duplicates="last").values) == 22_695 - 12
