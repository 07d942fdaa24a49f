"""Reading series of several channels."""

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distindex.errors import InputError
from distindex.tables import Layout, infer_layout, open_dataset, read_series
from tests.channels.samples import CUBE, IDS, NAMES, cube_of, lists, readings, ts_text
from tests.tables.writing import block_of, put

NUMBERED = ("0", "1", "2")
BY_READING = readings().assign(v=lambda frame: frame[NAMES].to_numpy().tolist()).drop(columns=NAMES)
SOURCES = {
    "list columns": (lists(id=IDS), {"channels": NAMES}, NAMES),
    "a range of them": (lists(), {"channels": "x:z"}, NAMES),
    "all of them": (lists(label=[1] * 5), {"channels": True}, NAMES),
    "values": (lists(w=CUBE[:, 0].tolist()), {"channels": True, "values": NAMES}, NAMES),
    "long": (readings(), {"channels": "x,y,z"}, NAMES),
    "long, inferred": (readings().assign(label=1), {"channels": True}, NAMES),
    "long, indexed": (readings().set_index(["id", "step"]), {"channels": True}, NAMES),
    "a list for each reading": (BY_READING, {"channels": NAMES, "layout": "long"}, NAMES),
    "array": (CUBE, {"channels": True}, NUMBERED),
    "named array": (np.asfortranarray(CUBE), {"channels": NAMES}, NAMES),
    "list of arrays": (list(CUBE), {"channels": True}, NUMBERED),
    "tensor": (
        pa.table({"v": pa.FixedShapeTensorArray.from_numpy_ndarray(CUBE)}),
        {"channels": True},
        NUMBERED,
    ),
    "nested lists": (pa.table({"id": IDS, "v": CUBE.tolist()}), {"channels": NAMES, "values": "v"}, NAMES),
    "Polars array": (pl.DataFrame({"v": CUBE}), {"channels": True}, NUMBERED),
    "cells of arrays": (pd.DataFrame({"v": list(CUBE)}), {"channels": True}, NUMBERED),
}


@pytest.mark.parametrize("name", SOURCES)
def test_every_source_gives_the_same_series(name):
    data, options, names = SOURCES[name]
    dataset = open_dataset(data)
    layout = infer_layout(dataset, **options)
    assert (layout.channels, layout.length) == (tuple(names), 12)
    assert Layout.from_json(layout.to_json()) == layout
    block = read_series(dataset.pieces(max_rows=2), layout)
    np.testing.assert_array_equal(cube_of(block), CUBE)
    assert block.values.flags.c_contiguous


def test_files_as_other_programs_write_them(tmp_path):
    pl.from_pandas(readings()).write_csv(tmp_path / "long.csv")
    duckdb.from_arrow(lists()).project("[x, y, z] AS v").write_parquet(str(tmp_path / "nested.parquet"))
    put(tmp_path, "c.npy", CUBE)
    put(tmp_path, "f.npy", np.asfortranarray(CUBE.astype(">f8")))
    put(tmp_path, "a.ts", ts_text())
    for path in tmp_path.iterdir():
        dataset = open_dataset(path)
        for pieces in (dataset.pieces(), dataset.pieces(max_rows=2)):
            block = read_series(pieces, infer_layout(dataset, channels=True))
            np.testing.assert_array_equal(cube_of(block), CUBE, path.name)


def test_channels_come_in_the_order_given_and_in_a_type_that_holds_them_all():
    table = pa.table(
        {"x": pa.array([[1, 2]], pa.list_(pa.int8())), "y": pa.array([[300, 4]], pa.list_(pa.int16()))}
    )
    block = block_of(table, channels=["y", "x"])
    assert (block.values.tolist(), block.values.dtype) == ([[300, 1], [4, 2]], np.int16)


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (CUBE[:, :1], {}),
        (CUBE[:, :1], {"channels": True}),
        (lists(), {"values": "x"}),
        (lists(), {"channels": ["x"]}),
        (readings(), {"channels": "x"}),
        (readings(), {"values": "x", "channels": False}),
    ],
    ids=range(6),
)
def test_one_channel_is_read_as_ever(data, options):
    dataset = open_dataset(data)
    layout = infer_layout(dataset, **options)
    assert "channels" not in layout.to_json()
    block = read_series(dataset.pieces(), layout)
    assert block.values.ndim == 1
    assert sorted(block.values) == sorted(CUBE[:, 0].ravel())


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (CUBE, {}, r"shape \(3, 12\).* set channels=True"),
        (lists(), {}, "set channels"),
        (readings(), {}, "set channels"),
        (CUBE.swapaxes(1, 2), {"channels": True}, "12 channels of 3 points.* swap"),
        (CUBE.swapaxes(1, 2), {"channels": NAMES}, r"must be 3 channels.*\(12, 3\); swap"),
        (CUBE[0], {"channels": NAMES}, "no axis for channels"),
        (CUBE, {"channels": ["x", "y"]}, "must be 2 channels"),
        (lists(), {"channels": ["x", "w"]}, "'w'"),
        (lists(), {"channels": ["x", "x"]}, "twice"),
        (lists(), {"channels": 3}, "True or the names"),
        (lists(), {"channels": NAMES, "values": "x"}, "leave values out"),
        (lists(), {"channels": NAMES, "layout": "wide"}, "one channel"),
        (lists(n=[1] * 5), {"channels": ["x", "n"]}, "'n' cannot be a channel"),
        (readings().assign(note="a"), {"channels": ["x", "note"]}, "'note' cannot be a channel"),
        ({"a": CUBE, "b": CUBE}, {"channels": True}, "set values to one of 'a', 'b'"),
    ],
    ids=range(15),
)
def test_what_is_unclear_or_wrong_is_refused(data, options, message):
    with pytest.raises(InputError, match=message):
        block_of(data, **options)


def spoiled(change):
    rows = CUBE.tolist()
    change(rows[2])
    return rows


BAD = {
    "NaN": (spoiled(lambda row: row[1].__setitem__(4, np.nan)), "NaN in the channel 'y' at position 4"),
    "null": (spoiled(lambda row: row[2].__setitem__(0, None)), "a null in the channel 'z' at position 0"),
    "short": (spoiled(lambda row: row[1].pop()), "11 points in the channel 'y' but 12 in 'x'"),
    "no channel": (spoiled(lambda row: row.__setitem__(0, None)), "a null in place of its channel 'x'"),
    "all short": (spoiled(lambda row: [channel.pop() for channel in row]), "length 11, not 12"),
}


@pytest.mark.parametrize("name", BAD)
def test_a_bad_channel_follows_on_bad(name):
    rows, reason = BAD[name]
    columns = {name: [row[at] for row in rows] for at, name in enumerate(NAMES)}
    for data in (pa.table(columns), pa.table({"v": rows})):
        with pytest.raises(InputError, match=f"row 2 .*{reason}"):
            block_of(data, channels=NAMES)
        block = block_of(data, channels=NAMES, on_bad="skip")
        np.testing.assert_array_equal(cube_of(block), np.delete(CUBE, 2, axis=0))
        assert block.skipped == 1


def test_rows_that_do_not_fit_are_bad_in_signals_too():
    rows = [[[1, 2], [3, 4]], [[1, 2]], None, [[1, 2], [3]], [[5, 6, 7], None], [[8], [np.inf]]]
    block = block_of(pa.table({"v": rows}), channels=True, windowed=True, on_bad="skip")
    assert [row["reason"] for row in block.skipped_rows] == [
        "has 1 channel(s), not 2",
        "has 1 points in the channel '1' but 2 in '0'",
    ]
    assert block.offsets.tolist() == [0, 2, 2, 5, 6]
    np.testing.assert_array_equal(block.values.T, [[1, 2, 5, 6, 7, 8], [3, 4, *[np.nan] * 4]])


def test_a_missing_reading_is_named_with_its_row():
    frame = readings()
    frame.loc[7, "z"] = None
    with pytest.raises(InputError, match=f"row 7 .*in the channel 'z' at time {frame.step[7]}"):
        block_of(frame, channels=NAMES)


def test_unequal_and_padded_series_are_resampled_channel_by_channel():
    padded = np.pad(CUBE[1, :, :7], [(0, 0), (0, 2)], constant_values=np.nan)
    block = block_of([CUBE[0], padded], channels=True, resample=5)
    expected = [
        [np.interp(np.linspace(0, n - 1, 5), range(n), row[:n]) for row in CUBE[at]]
        for at, n in enumerate((12, 7))
    ]
    np.testing.assert_allclose(cube_of(block), expected)


VALUE = st.none() | st.integers(-9, 9)


@settings(max_examples=60)
@given(
    rows=st.lists(
        st.tuples(st.sampled_from("ab"), st.integers(0, 20), VALUE, VALUE), min_size=1, max_size=30
    ),
    duplicates=st.sampled_from(["first", "last", "mean"]),
    resample=st.sampled_from([None, 3.0]),
    fill=st.sampled_from([None, "linear", "previous", 0.5]),
    max_gap=st.sampled_from([None, 4, 7]),
)
def test_each_channel_is_read_as_it_would_be_alone(rows, **options):
    schema = pa.schema({"id": pa.string(), "time": pa.int32(), "x": pa.int16(), "y": pa.float32()})
    table = pa.Table.from_pylist([dict(zip(schema.names, row, strict=True)) for row in rows], schema)
    together = block_of(table, channels=["x", "y"], time="time", windowed=True, **options)
    for at, name in enumerate("xy"):
        alone = block_of(table, values=name, time="time", windowed=True, **options)
        np.testing.assert_array_equal(together.values[:, at], alone.values)
        for part in ("offsets", "times", "gaps"):
            np.testing.assert_array_equal(getattr(together, part), getattr(alone, part))


@pytest.mark.parametrize("channels", [["x"], ["x", "y"], ["x", "y", 3]], ids=["one", "too few", "no name"])
def test_a_record_whose_channels_do_not_fit_is_refused(channels):
    record = infer_layout(open_dataset(lists()), channels=NAMES).to_json()
    with pytest.raises(InputError, match="do not fit"):
        Layout.from_json(record | {"channels": channels})


def test_files_that_lack_a_channel_have_bad_rows(tmp_path):
    put(tmp_path / "lists", "a.parquet", lists())
    put(tmp_path / "lists", "b.parquet", lists(names="xy"))
    put(tmp_path / "arrays", "a.npy", CUBE)
    put(tmp_path / "arrays", "b.npy", CUBE[:, :2])
    put(tmp_path / "nested", "a.parquet", {"v": CUBE.tolist()})
    put(tmp_path / "nested", "b.parquet", {"label": [1] * 5})
    for folder in tmp_path.iterdir():
        block = block_of(folder, channels=NAMES, on_bad="skip")
        np.testing.assert_array_equal(cube_of(block), CUBE)
        assert list(block.skipped_in.values()) == [[5, 5]]
