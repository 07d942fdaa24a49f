import json
import uuid
from datetime import date, datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
import xarray as xr

from distindex.errors import InputError
from distindex.tables import infer_layout, open_dataset, read_series, read_table
from tests.tables.writing import block_of, put, series_of

X = np.random.default_rng(0).normal(size=(4, 6))
ROWS = X.tolist()
HOLED = [[1.5, 2.5, 3.5], [4.5, None, 6.5]]
MASKED = np.ma.masked_equal([[1.5, 2.5, 3.5], [4.5, 0, 6.5]], 0)


def saved(folder, frame):
    """A frame in memory, and as pandas writes it to Parquet and pyarrow to Feather."""
    frame.to_parquet(folder / "a.parquet")
    pyarrow.feather.write_feather(frame, folder / "a.feather")
    return frame, folder / "a.parquet", folder / "a.feather", pq.read_table(folder / "a.parquet")


def extension(name, column, details):
    """A table as it is read where the library that made its type is not loaded."""
    metadata = {"ARROW:extension:name": name, "ARROW:extension:metadata": details}
    return pa.table([column], pa.schema([pa.field("v", column.type, metadata=metadata)]))


WITH_A_HOLE = {
    "masked array": MASKED,
    "masked rows": list(MASKED),
    "masked constants": [list(row) for row in MASKED],
    "masked rows in a mapping": {"v": list(MASKED)},
    "masked matrix in a mapping": {"v": MASKED},
    "masked rows in a frame": pd.DataFrame({"v": pd.Series(list(MASKED), dtype=object)}),
    "masked records": np.ma.array(
        [(row,) for row in MASKED.data], [("v", "f8", 3)], mask=[(m,) for m in MASKED.mask]
    ),
    "masked with a channel": MASKED[:, :, None],
    "lists": HOLED,
    "records": [{"v": row} for row in HOLED],
    "pd.NA": [[1.5, 2.5, 3.5], [4.5, pd.NA, 6.5]],
    "pd.NA in cells": pd.DataFrame({"v": [[1.5, 2.5, 3.5], [4.5, pd.NA, 6.5]]}),
    "nullable frame": pd.DataFrame(HOLED).astype("Float64"),
    "nullable values": pd.DataFrame(HOLED).astype("Float64").values,
    "Arrow-backed frame": pd.DataFrame(HOLED).astype("double[pyarrow]"),
    "sparse frame": pd.DataFrame(HOLED).astype(pd.SparseDtype(float)),
    "nested frame": pd.DataFrame({"dim_0": [pd.Series(row, dtype="Float64") for row in HOLED]}),
    "pandas Series": [pd.Series(row, dtype="Float64") for row in HOLED],
    "Polars Series": [pl.Series(row) for row in HOLED],
    "Arrow arrays": [pa.array(row) for row in HOLED],
}


@pytest.mark.parametrize("name", WITH_A_HOLE)
def test_no_missing_value_is_dropped(name):
    assert series_of(block_of(WITH_A_HOLE[name], windowed=True)) == list(enumerate(HOLED))
    with pytest.raises(InputError, match=r"row 1 .*(null|NaN)"):
        block_of(WITH_A_HOLE[name])


def test_ragged_rows_keep_their_masks_and_the_frame_is_left_alone():
    frame = pd.DataFrame({"v": pd.Series([MASKED[1], MASKED[0][:2, None], None], dtype=object)})
    assert series_of(block_of(frame, windowed=True)) == [(0, HOLED[1]), (1, [1.5, 2.5]), (2, [])]
    assert frame["v"][0].mask.tolist() == [False, True, False]


def test_a_cell_with_times_is_read_in_their_order():
    cell = pd.Series([3.0, 1.0, 2.0], pd.to_datetime(["2024-01-03", "2024-01-01", "2024-01-02"]))
    assert series_of(block_of(pd.DataFrame({"v": [cell]}))) == [(0, [1, 2, 3])]


CUBE = np.arange(24.0).reshape(2, 6, 2)
SHAPED = {
    "tensor": pa.table({"v": pa.FixedShapeTensorArray.from_numpy_ndarray(CUBE)}),
    "Ray's tensor": extension("ray.data.arrow_tensor_v2", pa.array(list(CUBE.reshape(2, 12))), "[6, 2]"),
    "Polars array": pl.DataFrame({"v": CUBE}).to_arrow(),
    "nested lists": pa.table({"v": CUBE.tolist()}),
}


@pytest.mark.parametrize("name", SHAPED)
def test_no_shape_is_flattened(tmp_path, name):
    pq.write_table(SHAPED[name], tmp_path / "a.parquet")
    for data in (SHAPED[name], tmp_path / "a.parquet"):
        assert read_table(data)["v"].to_pylist() == CUBE.tolist()
        for options in ({}, {"values": "v"}):
            with pytest.raises(InputError, match="shape"):
                block_of(data, **options)


def test_other_shapes_are_refused_and_one_real_axis_is_a_series():
    for data in (CUBE, list(CUBE), [CUBE[0], CUBE[1, :3]], {"v": CUBE}, pd.DataFrame({"v": list(CUBE)})):
        with pytest.raises(InputError, match="shape"):
            block_of(data)
    with pytest.raises(InputError, match="shape that cannot be read"):
        block_of(extension("ray.data.arrow_tensor", pa.array(ROWS), b"\x80\x05pickled"))
    for cube in (X[:, :, None], X[:, None, :]):
        tensor = pa.FixedShapeTensorArray.from_numpy_ndarray(cube.copy())
        for data in (pa.table({"v": tensor}), pd.DataFrame({"v": list(cube)}), pl.DataFrame({"v": cube})):
            assert series_of(block_of(data)) == list(enumerate(ROWS))


def test_a_permuted_tensor_keeps_its_logical_axes():
    tensor = pa.FixedShapeTensorArray.from_numpy_ndarray(CUBE.transpose(0, 2, 1))
    assert read_table(pa.table({"v": tensor}))["v"].to_pylist() == CUBE.transpose(0, 2, 1).tolist()


def test_sparks_vectors_are_dense(tmp_path):
    parts = {
        "type": pa.int8(),
        "size": pa.int32(),
        "indices": pa.list_(pa.int32()),
        "values": pa.list_(pa.float64()),
    }
    dense, sparse = {"type": 1, "values": [1, 2, 3]}, {"type": 0, "size": 3, "indices": [2], "values": [7]}
    empty = sparse | {"indices": [], "values": []}
    path = put(tmp_path, "a.parquet", {"features": pa.array([dense, sparse, None, empty], pa.struct(parts))})
    assert read_table(path)["features"].to_pylist() == [[1, 2, 3], [0, 0, 7], None, [0, 0, 0]]
    assert [values for _, values in series_of(block_of(path, on_bad="skip"))] == [
        [1, 2, 3],
        [0, 0, 7],
        [0, 0, 0],
    ]
    with pytest.raises(InputError, match="indices do not fit"):
        read_table(pa.table({"v": pa.array([sparse | {"indices": [3]}], pa.struct(parts))}))


def test_int96_times_keep_far_dates_and_nanoseconds(tmp_path):
    def int96(name, times):
        return put(tmp_path, name, {"t": times}, use_deprecated_int96_timestamps=True, store_schema=False)

    far = [datetime(9999, 12, 31), None, datetime(1, 1, 1), datetime(2024, 1, 1, 0, 0, 0, 5)]
    assert read_table(int96("far.parquet", pa.array(far)))["t"].to_pylist() == far
    fine = pa.array([1_700_000_000_000_000_001, None, -1], pa.timestamp("ns"))
    assert read_table(int96("fine.parquet", fine))["t"].chunk(0).equals(fine)
    late = pa.array([0] * 5000 + [1], pa.timestamp("ns"))
    with pytest.raises(InputError, match="without loss"):
        read_table(int96("late.parquet", late))
    earlier = pa.schema([("t", pa.timestamp("ns"))])
    with pytest.raises(InputError, match="without loss"):
        open_dataset(tmp_path / "far.parquet", like=earlier).pieces()[0].read()


def test_uuids_are_text(tmp_path):
    ids = [uuid.UUID(int=number**30) for number in range(1, 5)]
    table = pa.table({"id": pa.array([id.bytes for id in ids], pa.uuid()), "v": ROWS})
    frame = pd.DataFrame({"id": ids, "v": ROWS})
    for data in (table, put(tmp_path, "b.parquet", table), *saved(tmp_path, frame)):
        assert series_of(block_of(data)) == list(zip(map(str, ids), ROWS, strict=True))


def test_a_source_is_read_on_in_the_types_that_an_index_holds(tmp_path):
    frame = pd.DataFrame({"id": [uuid.UUID(int=1)], "month": pd.period_range("1970-03", periods=1, freq="M")})
    table = pa.Table.from_pandas(frame.rename_axis("n"))
    table = table.append_column("v", pa.FixedShapeTensorArray.from_numpy_ndarray(CUBE[:1]))
    stored = pa.schema([("id", pa.binary(16)), ("month", pa.int64()), ("v", pa.list_(pa.float64(), 12))])
    dataset = open_dataset(put(tmp_path, "a.parquet", table), like=stored)
    assert dataset.schema.names == stored.names
    block = read_series(dataset.pieces(), infer_layout(dataset))
    assert block.rows.to_pylist() == [{"id": uuid.UUID(int=1).bytes, "month": 2}]
    assert block.values.tolist() == CUBE[0].ravel().tolist()


@pytest.mark.parametrize(
    "frequency",
    ["Y", "Y-MAR", "Q", "Q-JAN", "M", "2M", "W", "W-WED", "W-SAT", "D", "h", "5min", "s", "ms", "us", "ns"],
)
def test_a_period_is_its_start(tmp_path, frequency):
    periods = pd.period_range("1969-11-05", periods=5, freq=frequency)
    stored = extension("pandas.period", pa.array(periods.asi8), json.dumps({"freq": periods.freqstr}))
    for data in (stored, pd.DataFrame({"v": periods})):
        assert list(map(pd.Timestamp, read_table(data)["v"].to_pylist())) == list(periods.start_time)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024-03-30", periods=6),
        pd.date_range("2024-03-30", periods=6, tz="Europe/Oslo", name="when"),
        pd.period_range("2024-01", periods=6, freq="M"),
        pd.timedelta_range("1s", periods=6, freq="s"),
        pd.Index(np.arange(6) / 4),
        pd.Index([2, 3, 5, 8, 13, 21], name="year"),
        pd.Index([date(2024, 1, day) for day in range(1, 7)]),
        pd.Index([f"2024-{month:02}" for month in range(1, 7)]),
    ],
    ids=lambda index: str(index.dtype),
)
def test_an_index_of_times_orders_the_rows(tmp_path, index):
    frame = pd.DataFrame(X.T, index, list("abcd")).iloc[[3, 1, 5, 0, 2, 4]]
    for data in saved(tmp_path, frame):
        assert series_of(block_of(data)) == list(zip("abcd", ROWS, strict=True))
    for data in (frame["a"], *saved(tmp_path, frame[["a"]])):
        assert block_of(data).values.tolist() == ROWS[0]


@pytest.mark.parametrize(
    ("index", "ids"),
    [
        (pd.Index(list("abcd")), list("abcd")),
        (pd.CategoricalIndex(list("abcd"), name="site"), list("abcd")),
        (pd.Index([7, 3, 9, 1], name="sensor"), [7, 3, 9, 1]),
        (pd.RangeIndex(10, 18, 2, name="sensor"), [10, 12, 14, 16]),
        (pd.RangeIndex(4, name="id"), [0, 1, 2, 3]),
        (pd.interval_range(0, 4), ["(0, 1]", "(1, 2]", "(2, 3]", "(3, 4]"]),
        (pd.MultiIndex.from_product([["x", "y"], [1, 2]]), ["x/1", "x/2", "y/1", "y/2"]),
        (pd.MultiIndex.from_product([[5, 6], [1, 2]]), ["5/1", "5/2", "6/1", "6/2"]),
    ],
    ids=lambda each: type(each).__name__,
)
def test_an_index_of_labels_names_the_rows(tmp_path, index, ids):
    for data in saved(tmp_path, pd.DataFrame(X, index).rename(columns=str)):
        assert series_of(block_of(data)) == list(zip(ids, ROWS, strict=True))


def test_an_index_that_may_be_ids_or_times_is_not_guessed():
    frame = pd.DataFrame(X.T, pd.Index([2, 3, 5, 8, 13, 21], name="n"), list("abcd"))
    with pytest.raises(InputError, match=r"'a:d', for a series in each row; or set layout=.columns."):
        block_of(frame)
    assert series_of(block_of(frame[::-1], layout="columns")) == list(zip("abcd", ROWS, strict=True))


def test_a_range_index_follows_a_piece_and_is_dropped_once_stale(tmp_path):
    frame = pd.DataFrame({"v": ROWS}, pd.RangeIndex(100, 104, name="id"))
    frame.to_parquet(tmp_path / "a.parquet", row_group_size=1)
    assert open_dataset(tmp_path / "a.parquet").piece("a.parquet", 2, 4).read(["id"])["id"].to_pylist() == [
        102,
        103,
    ]
    assert read_table(pa.Table.from_pandas(frame).slice(1)).column_names == ["v"]


@pytest.mark.parametrize("index", [pd.Index([7, 3, 9, 1]), pd.RangeIndex(10, 14)], ids=["labels", "range"])
def test_an_unnamed_integer_index_is_pointed_out(tmp_path, caplog, index):
    frame = pd.DataFrame(X, index).rename(columns=str)
    frame.to_csv(tmp_path / "a.csv")
    for data in (*saved(tmp_path, frame), tmp_path / "a.csv"):
        caplog.clear()
        assert str(series_of(block_of(data))[3][0]).endswith("3")
        assert 'id="index"' in caplog.text
        assert series_of(block_of(data, id="index")) == list(zip(index, ROWS, strict=True))


@pytest.mark.parametrize("names", [None, ["instances", "timepoints"], ["who", "when"]])
@pytest.mark.parametrize("times", [range(6), pd.date_range("2024-01-01", periods=6)], ids=["steps", "dates"])
def test_a_panel_has_its_ids_and_times_in_its_index(tmp_path, names, times):
    frame = pd.DataFrame({"x": X.ravel()}, pd.MultiIndex.from_product([range(4), times], names=names))
    frames = [frame.sample(frac=1, random_state=0)]
    if not isinstance(times, range) or names == ["instances", "timepoints"]:
        frames.append(frame.swaplevel())
    for each in frames:
        for data in saved(tmp_path, each):
            assert sorted(series_of(block_of(data))) == list(enumerate(ROWS))


def test_series_are_aligned_by_their_times_and_a_repeating_index_is_an_id():
    times = pd.date_range("2024-01-01", periods=6)
    both = {"a": pd.Series(X[0], times), "b": pd.Series(X[1], times)[::-1]}
    assert series_of(block_of(both)) == [("a", ROWS[0]), ("b", ROWS[1])]
    assert series_of(block_of(pd.Series(X.ravel(), np.repeat(list("abcd"), 6)))) == list(
        zip("abcd", ROWS, strict=True)
    )


def test_a_labelled_array_runs_along_its_time():
    times = pd.date_range("2024-01-01", periods=6)
    array = xr.DataArray(X, {"sensor": list("abcd"), "when": times}, name="x")
    named = list(zip("abcd", ROWS, strict=True))
    shuffled = array.isel(when=[3, 1, 5, 0, 2, 4])
    for data in (
        array,
        array.T,
        shuffled,
        array.expand_dims("height"),
        array.T.to_dataset(),
        array.drop_vars("when"),
    ):
        assert series_of(block_of(data)) == named
    assert series_of(block_of(xr.DataArray(X.T, dims=["time", "x"]))) == list(enumerate(ROWS))
    assert block_of(shuffled[1]).values.tolist() == ROWS[1]
    with pytest.raises(InputError, match="dimensions"):
        block_of(array.expand_dims(height=2))


def test_padding_is_cut_only_from_the_end_and_only_to_resample(tmp_path):
    padded = np.array([[0, 4, np.nan, np.nan], [0, 2, 4, np.nan], [0, 1, 2, 3]])
    expected = [[0, 2, 4], [0, 2, 4], [0, 1.5, 3]]
    frame = pd.DataFrame(padded)
    long = frame.stack().rename_axis(["id", "step"]).rename("value").reset_index()
    cases = [(padded, {}), (padded[:, :, None], {}), (frame.astype("Float64"), {}), (long, {})]
    cases += [(put(tmp_path, "a.csv", frame.add_prefix("t").to_csv()), {}), (padded.T, {"layout": "columns"})]
    for data, options in cases:
        with pytest.raises(InputError, match="unequal lengths, set resample"):
            block_of(data, **options)
        assert [values for _, values in series_of(block_of(data, resample=3, **options))] == expected
    assert block_of(padded[:1], resample=4, fill=0).values.tolist() == [0, 4, 0, 0]
    for bad in ([0, np.nan, 4, np.nan], [np.nan] * 4, [0, 1, np.inf]):
        with pytest.raises(InputError, match=r"NaN|infinity"):
            block_of(np.array([bad]), resample=3)


def test_each_array_of_one_column_is_a_signal(tmp_path, caplog):
    for name, row in zip("ab", X, strict=False):
        put(tmp_path, f"{name}.npy", row[:, None])
    assert series_of(block_of(tmp_path, windowed=True)) == [("a.npy", ROWS[0]), ("b.npy", ROWS[1])]
    assert series_of(block_of(tmp_path, layout="columns")) == [(0, ROWS[0] + ROWS[1])]
    assert "from one file to the next" in caplog.text
