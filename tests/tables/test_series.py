import json
import pickle
from datetime import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distindex.errors import InputError
from distindex.tables import Layout, infer_layout, open_dataset, read_queries, read_series
from tests.tables.writing import block_of, put, series_of


@pytest.mark.parametrize("dtype", ["i1", "u2", "i8", "f2", "f4", "f8"])
def test_list_columns_keep_their_type(tmp_path, dtype):
    matrix = np.arange(24).reshape(6, 4).astype(dtype)
    item = pa.from_numpy_dtype(matrix.dtype)
    for kind in (pa.list_(item), pa.large_list(item), pa.list_(item, 4)):
        table = pa.table({"v": pa.array(list(matrix)).cast(kind)}).slice(2)
        for data in (table, put(tmp_path, "a.parquet", table)):
            block = block_of(data)
            assert block.values.dtype == dtype
            assert block.values.tolist() == matrix[2:].ravel().tolist()
            assert block.offsets.tolist() == [0, 4, 8, 12, 16]


def test_decimals_become_the_nearest_floats():
    values = [Decimal(cents) / 100 for cents in range(1, 200)]
    assert block_of(pa.table({"v": [values]})).values.tolist() == list(map(float, values))


def test_a_contiguous_array_is_not_copied_and_others_read_the_same(tmp_path):
    matrix = np.random.default_rng(0).normal(size=(10, 6))
    for array in (matrix, np.load(put(tmp_path, "a.npy", matrix), mmap_mode="r")):
        dataset = open_dataset(array)
        block = read_series(dataset.pieces(5)[1:], infer_layout(dataset))
        assert np.shares_memory(block.values, array)
        assert series_of(block) == list(enumerate(matrix.tolist()))[5:]
    for array in (np.asfortranarray(matrix), matrix.astype(">f8"), matrix[:, None, :], matrix.tolist()):
        values = block_of(array).values
        assert values.flags.c_contiguous and values.dtype.isnative
        assert values.tolist() == matrix.ravel().tolist()
    assert series_of(block_of(matrix[:, 0])) == [(0, matrix[:, 0].tolist())]
    assert block_of(np.ma.masked_equal([[1, 2], [0, 3]], 0), on_bad="skip").skipped == 1


def test_ids_kept_columns_and_origin(tmp_path):
    put(tmp_path, "day=1/a.parquet", {"v": [[1, 2]], "id": [5], "site": ["a/b"], "tags": [["x"]]})
    put(tmp_path, "day=2/a.parquet", {"v": [[3, 4], [5, 6]], "id": [5, 6], "site": ["a", "b"]})
    block = block_of(tmp_path)
    assert block.rows.to_pydict() == {"id": [5, 5, 6], "site": ["a/b", "a", "b"], "day": [1, 2, 2]}
    assert block.origin.to_pylist()[2] == {"partition": "day=2", "file": "day=2/a.parquet", "row": 1}
    assert block_of(tmp_path, id=[], columns=[]).rows.to_pylist()[2] == {"id": "day=2/a.parquet:1"}
    composite = block_of(tmp_path, id=["site", "id"], columns=["day"]).rows
    assert composite.to_pylist()[0] == {"id": "a\\/b/5", "site": "a/b", "id_data": 5, "day": 1}


@given(st.lists(st.tuples(*[st.text("a/\\", max_size=3)] * 2), min_size=2, unique=True))
@settings(max_examples=30)
def test_different_parts_never_give_one_id(pairs):
    table = pa.Table.from_pylist([{"a": a, "b": b, "v": [1]} for a, b in pairs])
    assert len(set(block_of(table, id=["a", "b"]).rows["id"].to_pylist())) == len(pairs)


@pytest.mark.parametrize(
    ("bad", "reason"),
    [
        (None, "has a null in place"),
        ([1, None], "has a null at position 1"),
        ([np.nan, 1], "has NaN at position 0"),
        ([1, -np.inf], "has infinity"),
        ([1, 1e200], "largest magnitude"),
        ([1, 2, 3], "has length 3, not 2"),
    ],
)
def test_a_bad_row_is_named_or_reported(tmp_path, bad, reason):
    put(tmp_path, "a.parquet", {"id": ["p", "q", "r"], "v": [[1.0, 2.0], bad, [3.0, 4.0]]})
    with pytest.raises(InputError, match=rf"row 1 of a\.parquet \(id 'q'\) .*{reason}"):
        block_of(tmp_path)
    block = block_of(tmp_path, on_bad="skip")
    assert series_of(block) == [("p", [1, 2]), ("r", [3, 4])]
    (report,) = json.loads(json.dumps(block.skipped_rows))
    assert reason in report.pop("reason")
    assert (block.skipped, report) == (1, {"file": "a.parquet", "row": 1, "id": "q"})


def test_reports_are_capped_and_nothing_may_be_left():
    block = block_of(np.full((250, 3), np.nan), on_bad="skip")
    assert (len(block), block.skipped, len(block.skipped_rows), block.rows.num_rows) == (0, 250, 100, 0)


row = st.none() | st.lists(st.none() | st.integers(2**60, 2**60 + 9), min_size=1, max_size=3)


@given(st.lists(st.tuples(st.none() | st.integers(0, 9), row), max_size=12), st.integers(1, 5))
@settings(max_examples=60)
def test_skipping_keeps_exactly_the_good_rows(rows, piece_rows):
    rows = rows + [(1, [1, 2])] * (len(rows) + 1)
    dataset = open_dataset(pa.Table.from_pylist([{"id": id, "v": values} for id, values in rows]))
    block = read_series(dataset.pieces(piece_rows), infer_layout(dataset), on_bad="skip")
    good = [at for at, (id, v) in enumerate(rows) if id is not None and v and len(v) == 2 and None not in v]
    assert series_of(block) == [rows[at] for at in good]
    assert block.origin["row"].to_pylist() == good
    assert [report["row"] for report in block.skipped_rows] == sorted(set(range(len(rows))) - set(good))


def test_windowed_series_have_any_length_and_nan_for_what_is_missing():
    block = block_of(pa.table({"v": [[1, None, 3], None, [], [4]]}), windowed=True)
    assert series_of(block) == [(0, [1, None, 3]), (1, []), (2, []), (3, [4])]
    array = np.array([1, np.inf, 2], np.float32)
    block = block_of(array, windowed=True)
    assert (series_of(block), block.values.dtype, array[1]) == ([(0, [1, None, 2])], np.float32, np.inf)


def test_wide_tables_follow_the_order_of_the_file():
    frame = pd.DataFrame({"t9": [1, 4], "ID": ["a", "b"], "t10": [2.5, 5], "t1": [3, None]}, index=[7, 3])
    block = block_of(frame, on_bad="skip")
    assert series_of(block) == [("a", [1, 2.5, 3])]
    assert block.rows.column_names == ["id"]
    assert block.skipped_rows[0]["reason"] == "has a null in the column 't1'"
    for values in ("t10:t1", "t1*", "t10,t1", ["T10", "t1"]):
        assert series_of(block_of(frame[:1], values=values)) == [("a", [2.5, 3])]


def test_unequal_series_are_brought_to_one_length_only_on_request():
    table = pa.table({"v": [[0, 4], [0, 1, 2, 3, 8], [1, None, 5], []]})
    assert series_of(block_of(table, resample=3, on_bad="skip")) == [(0, [0, 2, 4]), (1, [0, 2, 8])]
    assert series_of(block_of(table, resample="3", fill="linear", on_bad="skip"))[2] == (2, [1, 3, 5])


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"a": [[1]], "b": [[2]]}, {}, "list columns 'a', 'b'"),
        ({"a": [1], "b": [2]}, {}, "cannot tell which"),
        ({"id": [1], "sample": [0], "value": [2]}, {}, "with id and time"),
        ({"id": [1], "label": [0], "t0": [2], "t1": [2], "t2": [2]}, {}, "'t0:t2'"),
        ({"symbol": [7], "time": [1], "close": [2.0]}, {}, "with id and time"),
        ({"a": ["x"]}, {}, "none holds numbers"),
        ({"a": [["x"]]}, {"values": "a"}, "cannot hold"),
        ({"v": [[1]]}, {"values": "w"}, "no column 'w'; the columns are 'v'"),
        ({"v": [[1]], "t": [1]}, {"values": "v", "time": "t"}, "long table"),
        ({"v": [[1]]}, {"resample": "5min"}, "needs a long table"),
        ({"v": [[1]]}, {"fill": "guess"}, "fill must be"),
        ({"v": [1], "t": ["noon"]}, {"values": "v", "time": "t"}, "times or numbers"),
        ({"v": [1], "t": [datetime(2024, 1, 1)]}, {"max_gap": 5}, "such as '5min'"),
        ({"v": pa.array([], pa.list_(pa.int8()))}, {}, "is empty"),
        ({"v": pa.array([None, []], pa.list_(pa.int8()))}, {}, "holds no series"),
    ],
)
def test_an_unclear_layout_is_refused_with_the_choices(columns, options, message):
    with pytest.raises(InputError, match=message):
        infer_layout(open_dataset(pa.table(columns)), **options)


def test_a_layout_survives_json_and_pickle():
    table = pa.table({"id": ["a"], "v": [1.0], "time": pa.array([0], pa.timestamp("ms", "Europe/Oslo"))})
    layout = infer_layout(open_dataset(table), resample="1.5s", max_gap="1h 30min", fill=0)
    assert (layout.kind, layout.step, layout.max_gap) == ("long", 1500, 5_400_000)
    assert Layout.from_json(json.loads(json.dumps(layout.to_json()))) == layout
    assert pickle.loads(pickle.dumps(layout)) == layout
    with pytest.raises(InputError, match="layout"):
        Layout.from_json(layout.to_json() | {"schema": "AAAA"})


@pytest.mark.parametrize(
    ("name", "content", "length", "expected"),
    [
        ("a.npy", np.array([1, 2, 4]), None, {"a.npy:0": [1, 2, 4]}),
        ("a.csv", "1,2,4\n3,2,1\n", None, {"a.csv:0": [1, 2, 4], "a.csv:1": [3, 2, 1]}),
        ("a.csv", "1,2,4\n", 9, {"a.csv:0": [1, 2, 4]}),
        ("a.csv", "7,2.5,4.5\n", 2, {7: [2.5, 4.5]}),
        ("a.csv", "7,2.5,4.5\n", 3, {"a.csv:0": [7, 2.5, 4.5]}),
        ("a.csv", "1\n2\n4\n", 3, {"a.csv": [1, 2, 4]}),
        ("a.csv", "date,price\n2024-01-02,2\n2024-01-01,1\n", 2, {"a.csv": [1, 2]}),
        ("a.csv", "id,note,t0,t1\n007,x,1,2\n", 2, {"007": [1, 2]}),
        ("a.csv", "id,t0,t1\n", 2, {}),
        ("a.parquet", {"id": [4], "v": [[1, 2]]}, 2, {4: [1, 2]}),
    ],
)
def test_queries(tmp_path, name, content, length, expected):
    found = {}
    for queries, ids in read_queries(put(tmp_path, name, content), length=length):
        assert queries.dtype == np.float64
        found.update(zip(ids.to_pylist(), queries.tolist(), strict=True))
    assert found == expected


def test_queries_come_in_bounded_chunks_and_bad_ones_are_named(tmp_path):
    chunks = list(read_queries(np.zeros((5000, 1000), np.int8)))
    assert max(queries.nbytes for queries, _ in chunks) <= 16 << 20
    assert [id for _, ids in chunks for id in ids.to_pylist()] == list(range(5000))
    with pytest.raises(InputError, match=r"row 0 of a\.parquet .* length 3, not 2$"):
        list(read_queries(put(tmp_path, "a.parquet", {"v": [[1, 2, 3], [1, 2]]}), length=2))
