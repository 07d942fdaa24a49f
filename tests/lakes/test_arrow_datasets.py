"""An Arrow dataset's rows are those of its own `to_table`."""

import os
from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from pyarrow import fs

import distindex
from distindex.errors import InputError
from distindex.tables import open_dataset, read_table
from tests.lakes.writers import rows_of, series

BY_FOLDER = ds.partitioning(pa.schema([("site", pa.string()), ("day", pa.date32())]))


def write(folder, ids, site, **options):
    rows = series(ids, site).append_column("day", pa.array([date(2024, 1, 2)] * len(ids)))
    options |= {"existing_data_behavior": "overwrite_or_ignore", "max_rows_per_group": 4}
    ds.write_dataset(rows, folder, format="parquet", partitioning=BY_FOLDER, **options)


def test_tasks_read_the_files_and_arrow_says_what_their_folders_mean(root):
    remote = {"endpoint_override": os.environ["AWS_ENDPOINT_URL"], "region": "us-east-1"}
    filesystem = fs.S3FileSystem(**remote) if root.startswith("s3") else fs.LocalFileSystem()
    folder = f"{root.removeprefix('s3://')}/data"
    write(folder, range(6), "007", filesystem=filesystem)
    write(folder, range(6, 9), "b", filesystem=filesystem)
    theirs = ds.dataset(folder, partitioning=BY_FOLDER, filesystem=filesystem)
    ours = open_dataset(theirs)
    assert (ours.location, ours.partition_columns, len(ours.files)) == (f"{root}/data", ("site", "day"), 2)
    assert rows_of(read_table(ours)) == rows_of(theirs.to_table())


def test_one_that_is_not_whole_files_is_read_by_arrow(tmp_path):
    write(tmp_path, range(10), "a")
    whole = ds.dataset(tmp_path, partitioning=BY_FOLDER)
    groups = next(whole.get_fragments()).split_by_row_group()
    for theirs, count in [
        (whole.filter(ds.field("id") > 6), 3),
        (ds.FileSystemDataset(groups[1:2], whole.schema, whole.format, whole.filesystem), 4),
        (ds.dataset([whole, whole]), 20),
        (ds.dataset(series([1])), 1),
    ]:
        assert (open_dataset(theirs).location, open_dataset(theirs).rows) == (None, count)
        assert rows_of(read_table(theirs)) == rows_of(theirs.to_table())


def test_one_that_ignores_a_tables_log_is_refused(delta):
    delta.create(series([0, 1]), ["site"])
    with pytest.raises(InputError, match=r"Delta table.*deleted"):
        open_dataset(ds.dataset(delta.uri, partitioning="hive"))


def test_an_index_of_one_is_refreshed_by_another(tmp_path):
    def now():
        return ds.dataset(tmp_path / "data", partitioning=BY_FOLDER)

    write(tmp_path / "data", range(10), "007")
    write(tmp_path / "data", range(10, 20), "b")
    index = distindex.build(now(), tmp_path / "index", shard_size=10, engine="local")
    write(tmp_path / "data", range(20, 30), "c")
    with pytest.raises(InputError, match="fixed list of files; pass the dataset"):
        index.refresh()
    with pytest.raises(InputError, match="would be read into memory"):
        index.refresh(now().filter(ds.field("id") > 0))
    assert (index.rebuild().built, len(index)) == (2, 20)
    refreshed = index.refresh(now())
    assert (refreshed.built, refreshed.reused, len(index)) == (1, 2, 30)
    found = index.knn(series([3])["values"][0].as_py(), 30, where="site = '007'").to_arrow()
    assert sorted(found["id"].to_pylist()) == list(range(10))


def test_a_rebuild_reads_the_files_in_the_datasets_order(tmp_path):
    paths = [str(tmp_path / f"{name}.parquet") for name in "bca"]
    for number, path in enumerate(paths):
        pq.write_table(pa.table({"id": [0] * 4, "time": range(4), "value": [number, 5.0, 7.0, 6.0]}), path)
    index = distindex.build(
        ds.dataset(paths), tmp_path / "index", time="time", duplicates="last", engine="local"
    )
    index.rebuild()
    assert np.ravel(index.get(0))[0] == 2
