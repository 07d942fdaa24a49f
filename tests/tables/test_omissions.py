"""Series that a piece omits are read as if they were not there."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

import distindex
from distindex.tables import Dataset, infer_layout, open_dataset, read_series
from tests.tables.samples import DAYS, NAMED, ROWS, X, long, wide
from tests.tables.writing import put, series_of

BAD = X.copy()
BAD[1, 3] = np.nan


def by_id(*unwanted):
    return lambda ids, rows: np.array([one in unwanted for one in ids.to_pylist()])


def read(data, omits, **options):
    dataset = open_dataset(data)
    pieces = [replace(piece, omits=omits) for piece in dataset.pieces(max_rows=3)]
    return read_series(pieces, infer_layout(dataset, **options))


@pytest.mark.parametrize(
    "data",
    [X, BAD, pa.table({"values": [ROWS[0], None, ROWS[2], [1.0]]}), wide()],
    ids=["array", "bad array", "lists", "wide"],
)
def test_the_other_rows_keep_their_numbers(data):
    block = read(data, lambda ids, rows: rows % 2 == 1)
    assert series_of(block) == [(0, ROWS[0]), (2, ROWS[2])]
    assert block.origin["row"].to_pylist() == [0, 2]
    assert block.skipped == 0


def test_made_up_ids_name_the_true_rows(tmp_path):
    put(tmp_path, "a.npy", BAD)
    block = read(tmp_path, by_id("a.npy:0", "a.npy:1"))
    assert series_of(block) == [("a.npy:2", ROWS[2]), ("a.npy:3", ROWS[3])]


def test_an_omitted_series_of_a_long_table_is_not_screened():
    frame = long()
    frame.loc[frame.id == "b", "step"] = 1

    def omits(ids, rows):
        assert rows is None
        assert len(set(ids.to_pylist())) == len(ids)
        return by_id("b")(ids, rows)

    block = read(frame, omits, time="step", windowed=True)
    assert sorted(series_of(block)) == [NAMED[0], *NAMED[2:]]


def test_columns_and_files_without_ids_are_omitted(tmp_path):
    columns = {"time": DAYS, **dict(zip("abcd", BAD, strict=True))}
    assert series_of(read(columns, by_id("b"))) == [NAMED[0], *NAMED[2:]]
    for name, values in zip("ab", BAD, strict=False):
        put(tmp_path, f"{name}.parquet", {"time": DAYS, "value": values})
    assert series_of(read(tmp_path, by_id("b.parquet"))) == [("a.parquet", ROWS[0])]
    assert len(read(tmp_path, by_id("a.parquet", "b.parquet"))) == 0


@pytest.mark.parametrize("unwanted", ["a", "b", "d", "cd", "abc"])
def test_signals_are_surveyed_around_those_omitted(unwanted, tmp_path, monkeypatch):
    put(tmp_path / "lake", "a.parquet", long().sort_values(["id", "step"], ignore_index=True))
    piece = Dataset.piece
    monkeypatch.setattr(Dataset, "piece", lambda *given: replace(piece(*given), omits=by_id(*unwanted)))
    index = distindex.build(
        tmp_path / "lake", tmp_path / "index", time="step", window=4, shard_size=5, engine="local"
    )
    left = [name for name in "abcd" if name not in unwanted]
    assert len(index) == 9 * len(left)
    assert [index.get(name).tolist() for name in left] == [dict(NAMED)[name] for name in left]
