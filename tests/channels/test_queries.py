"""Reading queries for an index with channels."""

from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from distindex.errors import InputError
from tests.channels.samples import CUBE, IDS, NAMES, lists, readings, ts_text
from tests.tables.writing import put


@pytest.fixture
def reader(build):
    """Build an index, and give its way of reading queries."""

    def read_for(data, channels=NAMES, windowed=False, **options):
        index = build(data, channels=channels, window=12 if windowed else None, **options)
        return partial(index.read_queries, with_ids=True)

    return read_for


SOURCES = {"lists": lists(id=IDS), "long": readings(), "array": CUBE}
BY_NAME = dict(zip(NAMES, CUBE[0], strict=True))
ONE = {
    "array": CUBE[0],
    "nested lists": CUBE[0].tolist(),
    "mapping": dict(reversed(BY_NAME.items())),
    "frame": pd.DataFrame(BY_NAME)[["z", "x", "y"]].rename(columns=str.upper),
    "timed frame": pd.DataFrame(BY_NAME, pd.date_range("2024-01-01", periods=12)).iloc[::-1],
    "Polars": pl.DataFrame(BY_NAME),
}
MANY = {
    "array": CUBE,
    "list of arrays": list(CUBE),
    "lists": lists(id=IDS).select(["z", "id", "y", "x"]),
    "long": readings().sort_values("id", kind="stable")[["y", "step", "z", "id", "x"]],
    "nested": pa.table({"id": IDS, "v": CUBE.tolist()}),
}


@pytest.mark.parametrize("windowed", [False, True])
@pytest.mark.parametrize("source", SOURCES)
def test_any_container_suits_any_source(reader, source, windowed):
    read = reader(SOURCES[source], windowed=windowed)
    for name, query in ONE.items():
        np.testing.assert_array_equal(read(query).values, CUBE[:1], name)
    for name, queries in MANY.items():
        asked = read(queries)
        np.testing.assert_array_equal(asked.values, CUBE, name)
        assert asked.ids is None if "array" in name else asked.ids.to_pylist() == IDS
    assert read([]).values.shape == read(lists().slice(0, 0)).values.shape == (0, 3, 12)


def test_one_row_of_the_source_is_a_query(reader):
    for table in (lists(id=IDS), pa.table({"id": IDS, "v": CUBE.tolist()})):
        for row in (table.to_pylist()[1], table.to_pandas().iloc[1]):
            asked = reader(table)(row)
            np.testing.assert_array_equal(asked.values, CUBE[1:2])
            assert asked.ids.to_pylist() == ["b"]


def test_files(reader, tmp_path):
    read = reader(CUBE, True)
    np.savetxt(tmp_path / "rows.csv", CUBE[0], delimiter=",")
    np.savetxt(tmp_path / "columns.csv", CUBE[0].T, delimiter=",")
    for path in (put(tmp_path, "one.npy", CUBE[0]), tmp_path / "rows.csv"):
        np.testing.assert_array_equal(read(path).values, CUBE[:1])
    with pytest.raises(InputError, match=r'swapped.*layout="long"'):
        read(tmp_path / "columns.csv")
    np.testing.assert_array_equal(read(tmp_path / "columns.csv", layout="long").values, CUBE[:1])
    for path in (put(tmp_path, "all.npy", CUBE), put(tmp_path, "a.ts", ts_text())):
        np.testing.assert_array_equal(read(path).values, CUBE)


def test_an_index_of_lists_of_readings_takes_those_and_arrays(reader, tmp_path):
    read = reader(CUBE[0].T, layout="long", windowed=True)
    np.testing.assert_array_equal(read({"values": CUBE[1].T.tolist(), "step": range(12)}).values, CUBE[1:2])
    np.testing.assert_array_equal(read(put(tmp_path, "a.npy", CUBE)).values, CUBE)


def test_values_says_which_columns_stand_for_the_channels(reader):
    read = reader(lists())
    np.testing.assert_array_equal(read(lists(names="abc"), values="c,b,a").values, CUBE[:, ::-1])
    np.testing.assert_array_equal(read(lists(w=CUBE[:, 0].tolist()), values="z,y,x").values, CUBE)


HOLED = CUBE[0].copy()
HOLED[1, 4] = np.nan


@pytest.mark.parametrize(
    ("queries", "message"),
    [
        (CUBE[0].T, r"\(12, 3\) has its axes swapped"),
        (CUBE.swapaxes(1, 2), "axes swapped"),
        (pa.table({"v": CUBE.swapaxes(1, 2).tolist()}), "swap its last two axes"),
        (CUBE[0, 0], r"3 channels, 'x', 'y', 'z'.* not \(12,\)"),
        (CUBE[:, :2], r"not \(5, 2, 12\)"),
        (CUBE[:, 0], r"not \(5, 12\)"),
        (CUBE[0, :, :9], "length 9"),
        (HOLED, "nan in the channel 'y' at position 4"),
        (lists(names="xyw"), "lack 'z'"),
        (lists(names="abc"), "lack 'x', 'y', 'z'"),
        (readings().drop(columns="y"), "lack 'y'"),
        (readings().assign(w=0.5), "and also 'w'"),
        (lists(w=CUBE[:, 0].tolist()), "and also 'w'"),
        ({"x": [[1.0, 2.0]], "y": [[1.0]], "z": [[1.0, 2.0]]}, "1 points in the channel 'y'"),
    ],
    ids=range(14),
)
def test_wrong_channels_are_refused(reader, queries, message):
    with pytest.raises(InputError, match=message):
        reader(lists())(queries)


def test_an_index_of_one_channel_refuses_several(reader, tmp_path):
    read = reader(CUBE[:, 0], None)
    for queries in (CUBE, put(tmp_path, "a.npy", CUBE), pa.table({"v": CUBE.tolist()})):
        with pytest.raises(InputError, match="shape"):
            read(queries)


def test_queries_are_filled_and_resampled_as_the_series_were(reader):
    filled = reader(CUBE, fill="previous")(HOLED).values[0]
    np.testing.assert_array_equal(filled, np.where(np.isnan(HOLED), HOLED[1, 3], HOLED))
    resampled = reader(CUBE, resample=6)(CUBE[:2, :, :11]).values
    np.testing.assert_allclose(resampled, CUBE[:2, :, ::2])
    gridded = reader(readings(), resample=2.0)(MANY["long"]).values
    np.testing.assert_allclose(gridded, CUBE.reshape(5, 3, 6, 2).mean(axis=3))
