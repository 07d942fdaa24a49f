"""Filters on indexes of partitioned files, as writers name their folders, and in batches."""

import ast
import pickle
import re
import uuid
from datetime import UTC, date, datetime
from functools import partial

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

import distindex
from distindex.index.routines import batch_knn
from distindex.store.checksums import hex_checksum
from tests import naive
from tests.index.conftest import list_column, write_parquet

SERIES = naive.walks(12, 16)


def put(root, folder, number, id=None):
    table = pa.table({"id": [number if id is None else id], "values": list_column(SERIES[[number]])})
    write_parquet(f"{root}/lake/{folder}/{number}.parquet", table)


def lake(root, *folders, id=None):
    for number, folder in enumerate(folders):
        put(root, folder, number, id)
    return distindex.build(root / "lake", root / "index", engine="local")


def kept(index, where):
    ids = sorted(index.knn(SERIES[0], 100, where=where).ids)
    assert index.count(SERIES[0], 1e6, where=where).lower == len(ids)
    return ids


def test_padded_folders_compare_as_numbers_and_print_as_written(tmp_path):
    index = lake(tmp_path, *(f"Month={month:02}" for month in range(1, 13)))
    assert kept(index, "month < 7") == kept(index, pc.field("Month") < 7) == list(range(6))
    assert index.knn(SERIES[0], where="month = 3").to_arrow()["Month"].to_pylist() == ["03"]


WRITERS = {
    "pyarrow": lambda table, folder: pq.write_to_dataset(table, folder, partition_cols=["x"]),
    "polars": lambda table, folder: pl.from_arrow(table).write_parquet(folder, partition_by="x"),
    "duckdb": lambda table, folder: duckdb.sql(
        f"copy (from \"table\") to '{folder}' (format parquet, partition_by x)"
    ),
}


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize(
    "values",
    [
        [-1.5, 2.5, 10.0],
        [date(2025, 12, 31), date(2026, 1, 2), date(2026, 1, 10)],
        [datetime(2026, 1, 1, hour, 30) for hour in (0, 9, 10)],
        [datetime(2026, 1, 1, hour, tzinfo=UTC) for hour in (0, 9, 10)],
    ],
    ids=["floats", "dates", "times", "zoned"],
)
def test_folders_as_each_writer_names_them(tmp_path, writer, values):
    table = pa.table({"id": range(4), "values": list_column(SERIES[:4]), "x": [*values, None]})
    WRITERS[writer](table, str(tmp_path / "lake"))
    index = distindex.build(tmp_path / "lake", tmp_path / "index", engine="local")
    assert kept(index, [("x", "=", values[1])]) == kept(index, f"x = '{values[1]}'") == [1]
    assert kept(index, [("x", "<=", values[1])]) == [0, 1]
    assert kept(index, f"not x <= '{values[1]}'") == [2]
    assert kept(index, "x is null") == [3]


def test_a_refresh_takes_padding_and_null_into_integers(tmp_path, caplog):
    index = lake(tmp_path, "month=11", "month=12")
    put(tmp_path, "month=01", 2)
    put(tmp_path, "month=NULL", 3)
    index.refresh()
    assert "month='01' is held as the integer 1" in caplog.text
    for where in ("month < 7", 'month = "01"', [("month", "=", "01")], pc.field("month") == "01"):
        assert kept(index, where) == [2]
    assert kept(index, "month is null") == [3]


@pytest.mark.parametrize("late", ["07", "2.5", "005", "soon"])
def test_a_refresh_refuses_what_integers_would_lose_and_a_new_build_takes_it(tmp_path, late):
    index = lake(tmp_path, "x=7", "x=12")
    put(tmp_path, f"x={late}", 2)
    with pytest.raises(distindex.InputError, match=f"x='{late}'.*build anew"):
        index.refresh()
    index = distindex.build(tmp_path / "lake", tmp_path / "index", mode="overwrite", engine="local")
    assert kept(index, f"x = '{late}'") == [2]


def test_an_id_is_filtered_by_its_own_name_even_if_folders_give_it(tmp_path):
    for number, name in enumerate(["02", "09", "10"]):
        write_parquet(f"{tmp_path}/lake/sensor={name}/0.parquet", pa.table({"value": SERIES[number]}))
    index = distindex.build(
        tmp_path / "lake", tmp_path / "index", id="sensor", values="value", engine="local"
    )
    assert kept(index, "sensor > 2") == kept(index, "id > 2") == ["09", "10"]
    assert kept(index, pc.ends_with(pc.field("sensor"), "9")) == ["09"]


@pytest.mark.parametrize("kind", [pa.uuid(), pa.binary(16)], ids=["uuid", "bytes"])
def test_uuid_ids(tmp_path, kind):
    """The release stored a UUID as its bytes."""
    ids = [uuid.UUID(int=0xABCDEF << shift) for shift in range(12)]
    table = pa.table({"id": pa.array([one.bytes for one in ids], kind), "values": list_column(SERIES)})
    index = distindex.build(table, tmp_path, shard_size=4, engine="local")
    for spelling in (ids[5], str(ids[5]), str(ids[5]).upper(), ids[5].bytes):
        np.testing.assert_array_equal(index.get(spelling), SERIES[5])
        assert index.knn(SERIES[5], where=[("id", "=", spelling)]).distances.tolist() == [0]


@pytest.mark.parametrize(
    "folders", [("a b=it's", "a b=x"), ("x=__HIVE_DEFAULT_PARTITION__", "x=1"), ("x=07", "x=7")]
)
def test_the_advice_for_an_ambiguous_id_works(tmp_path, folders):
    index = lake(tmp_path, *folders, id="pump")
    with pytest.raises(distindex.AmbiguousIdError) as caught:
        index.get("pump")
    as_list, as_text = re.search(r'where=(.*), or --where "(.*)"', str(caught.value)).groups()
    np.testing.assert_array_equal(
        index.get("pump", where=ast.literal_eval(as_list)), index.get("pump", where=as_text)
    )


@pytest.fixture
def batch(tmp_path):
    lake(tmp_path, *(f"month={month:02}" for month in range(1, 13)))
    write_parquet(f"{tmp_path}/queries.parquet", pa.table({"values": list_column(SERIES[:4])}))
    places = (tmp_path / name for name in ("index", "queries.parquet", "hits"))
    return partial(distindex.batch_knn, *places, k=12, part_size=2, engine="local")


def test_a_batch_resumes_whatever_the_order_of_its_values(batch, tmp_path):
    assert batch(where=[("month", "in", iter(["01", "05", "09"]))]).written == 2
    assert batch(where=pc.field("month").isin(["09", "01", "05"])).reused == 2
    assert set(pq.read_table(tmp_path / "hits")["id"].to_pylist()) == {0, 4, 8}


def begin_as_the_release(batch, monkeypatch, expression):
    with monkeypatch.context() as patched:
        patched.setattr(batch_knn, "filter_name", lambda *_: hex_checksum(pickle.dumps(expression)))
        batch(where=expression)


def test_a_batch_of_the_release_resumes(batch, monkeypatch):
    begin_as_the_release(batch, monkeypatch, (pc.field("id") > 2) & pc.field("month").isin(["04", "05"]))
    for where in ("id > 2 and month in (04, 05)", [("id", ">", 2), ("month", "in", ["04", "05"])]):
        assert batch(where=where).reused == 2
    with pytest.raises(distindex.AlreadyExistsError, match="another filter"):
        batch(where="id > 2")


def test_a_batch_that_the_release_filtered_wrongly_is_not_continued(batch, monkeypatch):
    begin_as_the_release(batch, monkeypatch, pc.field("month") < "7")
    with pytest.raises(distindex.AlreadyExistsError, match="another filter"):
        batch(where="month < 7")
