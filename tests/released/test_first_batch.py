"""A batch that release 0.1 began is finished."""

import io
import shutil

import fsspec
import numpy as np
import pyarrow.parquet as pq

import distindex
from tests.index.test_format_1 import FIXTURES, IDS, SERIES


def test_its_second_part_is_written(tmp_path, s3_server):
    """The release made the same call. On S3 the queries' name and tag are the same on every machine."""
    s3 = fsspec.filesystem("s3", skip_instance_cache=True)
    s3.mkdir("fixtures")
    np.save(sink := io.BytesIO(), SERIES[:6])
    s3.pipe("fixtures/queries.npy", sink.getvalue())
    folder = shutil.copytree(FIXTURES / "batch", tmp_path / "hits")
    options = {"k": 2, "part_size": 3, "engine": "local"}
    done = distindex.batch_knn(FIXTURES / "index-list", "s3://fixtures/queries.npy", folder, **options)
    assert (done.written, done.reused) == (1, 1)
    first, second = map(pq.read_table, sorted(folder.glob("part-*")))
    assert first.schema == second.schema
    assert pq.read_table(folder)["id"].to_pylist()[::2] == IDS[:6]
