"""Iceberg's equality deletes remove what its specification says. PyIceberg cannot read them."""

import uuid
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyiceberg.types import LongType

from distindex.errors import InputError
from distindex.tables import open_dataset, read_table
from distindex.tables.lakes import iceberg_deletes
from tests.lakes.writers import rows_of, series

SCHEMA = pa.schema({"id": pa.int64(), "kind": pa.string(), "site": pa.string(), "batch": pa.int64()})


@pytest.mark.parametrize("seed", range(4))
def test_any_history_leaves_the_rows_that_applying_each_delete_in_turn_does(iceberg, seed, monkeypatch):
    monkeypatch.setattr(iceberg_deletes, "_MATCHED_ROWS", 1 if seed % 2 else 1000)
    rng = np.random.default_rng(seed)

    def some(count, batch):
        low = int(rng.integers(4))
        choices = {
            "id": [low, low + 1, low + 2, low, None],
            "kind": ["x", "y", None],
            "site": ["a", "b", None],
        }
        made = [{name: one[rng.integers(len(one))] for name, one in choices.items()} for _ in range(count)]
        return pa.Table.from_pylist([row | {"batch": batch} for row in made], SCHEMA)

    iceberg.create(first := some(12, 0))  # under no partition spec, so only global deletes reach it
    live = first.to_pylist()
    with iceberg.load().update_spec() as spec:
        spec.add_identity("site")
    for batch in range(1, 7):
        keys, new = some(3, batch), some(8, batch)
        on = [["id"], ["kind", "id"]][rng.integers(2)]
        everywhere = rng.random() < 0.3
        iceberg.delete_equal(keys, on, new, everywhere)
        compared = on if everywhere else [*on, "site"]
        gone = {tuple(key[name] for name in compared) for key in keys.to_pylist()}
        live = [
            row
            for row in live
            if tuple(row[name] for name in compared) not in gone or not (everywhere or row["batch"])
        ]
        live += new.to_pylist()
    assert len(live) < 55
    assert rows_of(read_table(iceberg.source)) == rows_of(pa.Table.from_pylist(live))


def test_keys_follow_the_schemas_changes(iceberg):
    iceberg.create(pa.table({"n": range(6), "a": pa.array(range(6), pa.int32()), "b": list("uvwxyz")}))
    iceberg.delete_equal(pa.table({"a": pa.array([0], pa.int32())}))
    iceberg.delete_equal(pa.table({"b": ["v"]}))
    with iceberg.load().update_schema() as update:
        update.update_column("a", LongType()).delete_column("b").add_column("c", LongType())
    iceberg.rename({"a": "b"})
    iceberg.append(pa.table({"n": [6], "b": [2], "c": [1]}))
    iceberg.delete_equal(pa.table({"b": [2], "c": pa.nulls(1, pa.int64())}))
    assert read_table(iceberg.source)["n"].to_pylist() == [3, 4, 5, 6]


def test_keys_may_be_nested_or_uuids_or_times(iceberg):
    rows = pa.table(
        {
            "n": range(5),
            "s": [{"u": 0, "v": 0}, {"u": 1, "v": 0}, None, {"u": 3, "v": 0}, {"u": 4, "v": 0}],
            "key": pa.array([uuid.UUID(int=n).bytes for n in range(5)], pa.uuid()),
            "at": [datetime(2024, 1, 1 + n, tzinfo=UTC) for n in range(5)],
        }
    )
    iceberg.create(rows)
    iceberg.delete_equal(pa.table({"s": [{"u": 1, "v": 9}, {"u": None, "v": 9}]}), ["s.u"])
    iceberg.delete_equal(rows[3:4], ["key", "at"])
    assert read_table(iceberg.source)["n"].to_pylist() == [0, 4]


def test_a_delete_file_that_lacks_its_key_is_refused(iceberg):
    iceberg.create(pa.table({"id": [1, None], "other": [1, 2]}))
    before = set(Path(iceberg.uri).glob("data/*"))
    iceberg.delete_equal(pa.table({"id": [1]}))
    (path,) = set(Path(iceberg.uri).glob("data/*")) - before
    size = path.stat().st_size
    pq.write_table(pa.table({"other": [1]}), path)
    path.write_bytes(path.read_bytes().rjust(size))  # Parquet is opened from its end
    with pytest.raises(InputError, match=rf"{path.name} lacks the column\(s\) 'id'"):
        open_dataset(iceberg.source)


def test_a_refresh_opens_and_builds_only_the_files_that_lose_rows(iceberg, build):
    iceberg.create(series(range(10)))
    (untouched,) = Path(iceberg.uri).glob("data/*")
    iceberg.append(series(range(10, 20)))
    index = build(iceberg.source)
    untouched.unlink()
    iceberg.delete_equal(pa.table({"id": [12, 13]}), rows=(new := series([13], seed=1)))
    assert (index.refresh().reused, len(index)) == (1, 19)
    assert np.ravel(index.get(13)).tolist() == new["values"][0].as_py()
