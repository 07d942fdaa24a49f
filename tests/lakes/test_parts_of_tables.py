"""No file below a table's folder is read as plain Parquet without a word, since it may hold deleted rows."""

from pathlib import Path

import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest

from distindex.errors import InputError
from distindex.store.objects import Store
from distindex.tables import open_dataset


def put(root, *keys):
    sink = pa.BufferOutputStream()
    pq.write_table(pa.table({"x": [1]}), sink)
    for key in keys:
        Store(root).write(key, b"x\n1\n" if key.endswith(".csv") else sink.getvalue())


@pytest.mark.parametrize(
    ("kind", "log"),
    [("Delta", "_delta_log/0.json"), ("Iceberg", "metadata/v1.metadata.json"), ("Hudi", ".hoodie/x")],
)
def test_any_folder_above_a_file_counts(root, kind, log):
    put(root, f"lake/t/{log}", "lake/t/data/0101/1100/day=1/a.parquet")
    put(root, *(f"lake/plain/{number}/a.parquet" for number in range(20)))
    for source in ["t/data/0101/1100", "t/data/01*/**/*.parquet", "t/d*", "**/*.parquet", "*/data"]:
        with pytest.raises(InputError, match=f"the {kind} table {root}/lake/t, .*deleted"):
            open_dataset(f"{root}/lake/{source}")
    assert open_dataset(f"{root}/lake/*/1?/a.parquet").rows == 10


def test_hashed_folders_are_found_through_a_link_and_an_arrow_dataset(iceberg, tmp_path):
    iceberg.create(pa.table({"id": [1, 2]}), **{"write.object-storage.enabled": "true"})
    iceberg.delete("id = 1")
    files = sorted(Path(iceberg.uri).glob("data/*/*/*/*/*.parquet"))
    (tmp_path / "link").symlink_to(files[0].parent)
    for source in (tmp_path / "link", ds.dataset(f"{iceberg.uri}/data"), ds.dataset(files[:1])):
        with pytest.raises(InputError, match=r"Iceberg table.*deleted"):
            open_dataset(source)


def test_files_that_are_named_are_read_with_a_warning(delta, caplog):
    delta.create(pa.table({"id": [1, 2]}))
    assert open_dataset(delta.load().file_uris()).rows == 2
    assert f"some are in the Delta table {delta.uri}" in caplog.text


def test_what_cannot_be_a_tables_data_is_read(root, caplog):
    put(root, "t/_delta_log/0.json", "t/exports/a.csv", "metadata/report.pdf.metadata.json", "own/a.parquet")
    assert open_dataset(f"{root}/t/exports").rows == open_dataset(f"{root}/own").rows == 1
    assert not caplog.records
