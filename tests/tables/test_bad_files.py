"""Files that cannot be read are named, or set aside with the reason."""

import pickle

import pyarrow as pa
import pyarrow.feather
import pytest

from distindex.errors import BadFileError
from distindex.tables import open_dataset
from tests.tables.writing import put


def test_bad_files_are_set_aside_with_the_reason(tmp_path):
    good = {"id": [1], "v": [[1.0, 2.0]]}
    put(tmp_path, "day=1/b.parquet", good)
    put(tmp_path, "day=1/c.parquet", good)
    like = open_dataset(tmp_path).schema
    put(tmp_path, "day=1/a.parquet", good | {"v": ["x"]})
    put(tmp_path, "day=1/cut.parquet", (tmp_path / "day=1/b.parquet").read_bytes()[:-9])
    put(tmp_path, "day=1/empty.csv", "")
    put(tmp_path, "day=1/renamed.parquet", {"id": [1], "w": [[1.0, 2.0]]})
    for earlier in (None, like):
        aside = {}
        dataset = open_dataset(
            tmp_path, like=earlier, set_aside=aside.__setitem__, required=["id", "day", "v"]
        )
        assert [file.path for file in dataset.files] == ["day=1/b.parquet", "day=1/c.parquet"]
        assert dataset.schema == like
        reasons = {
            "a.parquet": "is string",
            "cut.parquet": "truncated",
            "empty.csv": "empty",
            "renamed.parquet": "lacks",
        }
        assert len(aside) == 4
        assert all(reason in aside[f"day=1/{name}"] for name, reason in reasons.items())
    put(tmp_path, "day=x/a.parquet", good)
    left = open_dataset(
        tmp_path,
        like=like,
        set_aside=aside.__setitem__,
        required=["v"],
        leave_out=[f.path for f in dataset.files],
    )
    assert (left.files, left.rows) == ((), 0)
    assert "day='x'" in aside["day=x/a.parquet"]


def test_a_file_that_fails_as_it_is_read_is_named(tmp_path):
    put(tmp_path, "day=1/a.parquet", {"id": [1.5]})
    dataset = open_dataset(tmp_path, like=pa.schema([("id", pa.int64())]))
    with pytest.raises(BadFileError, match="without loss") as raised:
        dataset.pieces()[0].read()
    copy = pickle.loads(pickle.dumps(raised.value))
    assert (copy.path, str(copy)) == ("day=1/a.parquet", str(raised.value))
