"""A table's rows are those that its own library reads."""

import json
import os
import pickle
import subprocess
import sys
import uuid
from datetime import UTC, date, datetime
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, WriterProperties
from pyiceberg.manifest import FileFormat
from pyiceberg.transforms import DayTransform
from pyiceberg.types import LongType

from distindex.errors import InputError, MissingExtraError, SourceChangedError
from distindex.index.ingest.row_groups import row_groups
from distindex.store.objects import Store
from distindex.tables import open_dataset, read_table
from distindex.tables.partitions import partition_scalar, partition_values
from tests.lakes.writers import Delta, rows_of, series


def assert_same_rows(lake):
    assert rows_of(read_table(lake.source)) == rows_of(lake.read())


@pytest.mark.parametrize("name", ["table-with-dv-small", "table_with_column_mapping"])
def test_the_tables_that_spark_wrote(shared_data, root, name):
    original, copy = Store(shared_data / "delta" / name), Store(f"{root}/a table é")
    for info in original.list():
        copy.write(info.key, original.read(info.key))
    expected = rows_of(pa.table(DeltaTable(original.uri).scan()))
    assert len(expected) == (8 if "dv" in name else 5)
    assert rows_of(read_table(copy.uri)) == expected


def test_partition_values_have_the_tables_types(lake):
    keys = {
        "code": ["007", "a b/%41=é", "NULL", None],
        "day": [date(2024, 1, 2), date(1969, 1, 1), None, date(2024, 1, 2)],
        "at": pa.array([datetime(2024, 1, 2, 3, 4, 5, 6, UTC)] * 3 + [None], pa.timestamp("us", "UTC")),
        "flag": [True, False, None, True],
        "small": pa.array([-1, 0, None, 7], pa.int32()),
        "price": pa.array([Decimal("1.50"), None, Decimal("2.00"), Decimal("0.01")], pa.decimal128(5, 2)),
    }
    lake.create(pa.table({"id": range(4)} | keys), list(keys))
    assert_same_rows(lake)
    dataset = open_dataset(lake.source)
    assert dataset.partition_columns == tuple(keys)
    for piece in dataset.pieces():
        texts = partition_values(piece.file.partition)
        named = {
            name: partition_scalar(text, dataset.schema.field(name)).as_py() for name, text in texts.items()
        }
        assert [named] == piece.read(list(keys)).to_pylist()


@pytest.mark.parametrize("seed", range(3))
def test_any_range_of_a_file_with_dead_rows(delta, seed):
    rng = np.random.default_rng(seed)
    delta.create(series(range(60)), ["site"], writer_properties=WriterProperties(max_row_group_size=7))
    dead = sorted({*rng.choice(60, 10 + 15 * seed).tolist(), *range(14, 21)})
    delta.mark_deleted(dead)
    assert_same_rows(delta)
    live = [number for number in range(60) if number not in dead]
    dataset = open_dataset(delta.uri)
    (file,) = dataset.files
    for start, stop in np.sort(rng.integers(0, len(live) + 1, (40, 2))):
        piece = pickle.loads(pickle.dumps(dataset.piece(file.path, start, stop)))
        assert piece.read(["id"])["id"].to_pylist() == live[start:stop]
        assert piece.read(["site"]).num_rows == piece.read([]).num_rows == stop - start
    groups = row_groups(dataset.pieces()[0], "id")
    assert [live[group.start : group.stop] for group in groups] == [
        some for top in range(0, 60, 7) if (some := [number for number in live if top <= number < top + 7])
    ]
    assert all(
        group.ends[0] <= live[group.start] <= live[group.stop - 1] <= group.ends[1] for group in groups
    )


@pytest.mark.parametrize("kind", [FileFormat.PARQUET, FileFormat.PUFFIN], ids=["positions", "vector"])
def test_icebergs_delete_files(iceberg, kind):
    iceberg.create(series(range(10)))
    iceberg.append(series(range(10, 20)))
    iceberg.mark_deleted([0, 3], kind)
    iceberg.mark_deleted([0, 3, 9], kind)
    assert read_table(iceberg.source)["id"].to_pylist() == [1, 2, *range(4, 9), *range(10, 20)]
    assert_same_rows(iceberg)


@pytest.mark.parametrize("mode", ["name", "id"])
def test_deltas_column_mapping(delta, mode):
    rows = pa.table({"a": [1, 2], "b": [30, 40], "p": ["x", "x"], "s": [{"u": 1, "v": 2}, None]})
    delta.create(rows, ["p"], configuration={"delta.columnMapping.mode": mode})
    delta.rename({"a": "b", "b": "a", "p": "q", "u": "v", "v": "u"})
    assert read_table(delta.uri).to_pylist()[0] == {"b": 1, "a": 30, "q": "x", "s": {"v": 1, "u": 2}}
    assert_same_rows(delta)
    assert row_groups(open_dataset(delta.uri).pieces()[0], "a")[0].ends == (30, 40)


def test_icebergs_columns_are_found_by_id(iceberg):
    nested = [[{"u": 1, "v": 2}], []]
    iceberg.create(pa.table({"a": pa.array([1, 2], pa.int32()), "b": [30, 40], "c": [5, 6], "s": nested}))
    iceberg.rename({"a": "was a", "b": "a", "s.element.u": "w"})
    with iceberg.load().update_schema() as update:
        update.delete_column("c").delete_column("s.element.v").update_column("was a", LongType())
    with iceberg.load().update_schema() as update:
        update.add_column("c", LongType()).add_column(("s", "element", "v"), LongType())
    assert read_table(iceberg.source).to_pylist() == [
        {"was a": 1, "a": 30, "s": [{"w": 1, "v": None}], "c": None},
        {"was a": 2, "a": 40, "s": [], "c": None},
    ]
    assert_same_rows(iceberg)


def test_files_that_iceberg_adopted_are_read_by_its_name_mapping(iceberg, tmp_path):
    iceberg.create(series([0]))
    pq.write_table(series([1, 2]), tmp_path / "outside.parquet")
    iceberg.load().add_files([str(tmp_path / "outside.parquet")])
    iceberg.rename({"site": "place"})
    assert read_table(iceberg.source)["place"].to_pylist() == ["a"] * 3
    assert_same_rows(iceberg)


def test_icebergs_uuids_are_text(iceberg):
    key = uuid.UUID(int=7)
    iceberg.create(pa.table({"id": pa.array([key.bytes], pa.uuid())}))
    assert read_table(iceberg.source).to_pylist() == [{"id": str(key)}]


def test_a_partition_that_only_some_files_have_keeps_no_rows_apart(iceberg):
    iceberg.create(series([0, 1]))
    with iceberg.load().update_spec() as spec:
        spec.add_identity("site")
    iceberg.append(series([2]))
    dataset = open_dataset(iceberg.source)
    assert (dataset.partition_columns, {file.partition for file in dataset.files}) == ((), {""})
    assert_same_rows(iceberg)


def test_a_hidden_partition_is_no_column(iceberg, tmp_path):
    rows = pa.table({"id": [1, 2], "at": [datetime(2024, 1, 2, 3), datetime(2024, 1, 3, 4)]})
    with iceberg.catalog.create_table("db.table", rows.schema).update_spec() as spec:
        spec.add_field("at", DayTransform())
    for number in range(2):
        (tmp_path / f"at_day={number}").mkdir()
        pq.write_table(rows.slice(number, 1), path := f"{tmp_path}/at_day={number}/a.parquet")
        iceberg.load().add_files([path])
    assert {file.partition for file in open_dataset(iceberg.source).files} == {""}
    assert read_table(iceberg.source) == rows


def test_older_files_have_a_new_columns_default(iceberg):
    iceberg.create(series([0]))
    file = Store(iceberg.load().metadata_location)
    metadata = json.loads(file.read())
    added = {"id": 99, "name": "since", "type": "date", "required": False, "initial-default": "2024-01-02"}
    metadata["schemas"][-1]["fields"].append(added)
    file.write("", json.dumps(metadata).encode())
    assert read_table(file.uri)["since"].to_pylist() == [date(2024, 1, 2)]
    assert_same_rows(iceberg)


def test_deletion_vectors_are_found_under_odd_names(root):
    delta = Delta(root)
    delta.create(series(range(3), "a b/%41:é"), ["site"])
    delta.mark_deleted([1])
    assert read_table(delta.uri)["id"].to_pylist() == [0, 2]


def test_a_delta_table_behind_a_link_and_with_a_file_outside_it(delta, tmp_path):
    delta.create(series(range(3)))
    delta.mark_deleted([1])
    pq.write_table(series([9]), outside := tmp_path / "a b.parquet")
    add = {"path": f"file:{tmp_path}/a%20b.parquet", "size": outside.stat().st_size, "partitionValues": {}}
    delta.commit({"add": add | {"modificationTime": 0, "dataChange": True}})
    (tmp_path / "link").symlink_to(delta.uri)
    assert read_table(tmp_path / "link")["id"].to_pylist() == [0, 2, 9]


def test_files_come_in_the_order_of_their_commits(lake):
    lake.create(series([0]))
    for number in range(1, 6):
        lake.append(series([number]))
    assert read_table(lake.source)["id"].to_pylist() == list(range(6))


def test_a_table_object_gives_the_snapshot_that_it_has_loaded(lake):
    lake.create(series([0]))
    earlier = lake.load()
    lake.delete("id = 0")
    assert read_table(earlier)["id"].to_pylist() == [0]
    assert read_table(lake.load(), columns=["ID"]).to_pydict() == {"id": []}


def test_opening_reads_no_data_file_and_a_missing_one_is_named(lake):
    lake.create(series(range(3)))
    (file,) = open_dataset(lake.source).files
    os.remove(f"{lake.uri}/{file.path}")
    assert open_dataset(lake.source).rows == 3
    with pytest.raises(SourceChangedError, match=f"{file.path}, a file of the table, is not there"):
        read_table(lake.source)


def test_a_delta_file_without_statistics_is_counted_from_its_footer(delta):
    delta.create(series(range(3)))
    pq.write_table(series([7, 8]).rename_columns(["ID", "values", "site"]), f"{delta.uri}/bare.parquet")
    add = {
        "path": "bare.parquet",
        "size": os.path.getsize(f"{delta.uri}/bare.parquet"),
        "partitionValues": {},
    }
    delta.commit({"add": add | {"modificationTime": 0, "dataChange": True}})
    assert read_table(delta.uri)["id"].to_pylist() == [0, 1, 2, 7, 8]


def test_what_cannot_be_read_rightly_is_refused_by_name(delta, iceberg):
    delta.create(series([0]))
    with pytest.raises(InputError, match="Delta format, which must be a source alone"):
        open_dataset([delta.uri])
    features = {"readerFeatures": ["timeMachine"], "writerFeatures": ["timeMachine"]}
    delta.commit({"protocol": {"minReaderVersion": 3, "minWriterVersion": 7} | features})
    with pytest.raises(InputError, match="timeMachine"):
        open_dataset(delta.uri)
    iceberg.create(series([0]))
    with pytest.raises(InputError, match=r"only its catalog knows.*pass the PyIceberg table"):
        open_dataset(iceberg.uri)
    for damage, reason in [
        ({"positions": [5]}, "names a row that .* does not have"),
        ({"positions": [0], "kind": FileFormat.ORC}, "is an ORC file"),
    ]:
        iceberg.mark_deleted(**damage)
        with pytest.raises(InputError, match=reason):
            open_dataset(iceberg.source)


def test_a_damaged_log_is_an_error_that_names_the_table(delta, iceberg):
    delta.create(series([0]))
    Store(delta.uri).write(f"_delta_log/{1:020d}.json", b'{"add": {"pa')
    with pytest.raises(InputError, match=f"cannot read the Delta table {delta.uri}"):
        open_dataset(delta.uri)
    iceberg.create(series([0]))
    file = iceberg.load().metadata_location
    Store(file).write("", b"{}")
    with pytest.raises(InputError, match="cannot read the Iceberg metadata file"):
        open_dataset(file)


def test_a_missing_library_names_its_extra(tmp_path, monkeypatch):
    Delta(str(tmp_path)).create(series([0]))
    for module, extra, source in [
        ("deltalake", "delta", "table"),
        ("pyiceberg", "iceberg", "v1.metadata.json"),
    ]:
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(MissingExtraError, match=f"'{extra}' extra"):
            open_dataset(tmp_path / source)


def test_a_task_needs_neither_library(iceberg):
    iceberg.create(series(range(3)))
    iceberg.mark_deleted([1])
    task = (
        "import pickle, sys; sys.modules.update(pyiceberg=None, deltalake=None);"
        "print(pickle.load(sys.stdin.buffer).read()['id'].to_pylist())"
    )
    piece = pickle.dumps(open_dataset(iceberg.source).pieces()[0])
    assert subprocess.check_output([sys.executable, "-c", task], input=piece).strip() == b"[0, 2]"
