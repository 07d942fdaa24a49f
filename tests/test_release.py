"""What users of release 0.1 wrote, and what it began for them, goes on working."""

import io
import re
import shutil
import urllib.request

import numpy as np
import pyarrow.parquet as pq
import pytest

import distindex
from distindex.store.objects import Store
from tests.index.test_format_1 import FIXTURES, IDS, SERIES

_, *SECTIONS = (FIXTURES.parent / "examples-0.1.txt").read_text().split("\n## ")
EXAMPLES = dict(section.split("\n", 1) for section in SECTIONS)


@pytest.mark.parametrize("page", EXAMPLES)
def test_its_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for code in re.findall(r"^```python\n(.*?)^```", EXAMPLES[page], re.DOTALL | re.MULTILINE):
        exec(compile(code, page, "exec"), namespace)
    assert len(namespace) > 2


def batch(folder, endpoint):
    """The queries are on S3, where a file's name and tag are the same on every machine."""
    urllib.request.urlopen(urllib.request.Request(f"{endpoint}/fixtures", method="PUT")).close()
    np.save(sink := io.BytesIO(), SERIES[:6])
    Store("s3://fixtures/queries.npy").write("", sink.getvalue())
    options = {"k": 2, "part_size": 3, "engine": "local"}
    return distindex.batch_knn(FIXTURES / "index-list", "s3://fixtures/queries.npy", folder, **options)


def test_its_batch_is_finished(tmp_path, s3_server):
    """The release ran the same `batch`, and was stopped after the first part."""
    folder = shutil.copytree(FIXTURES / "batch", tmp_path / "hits")
    done = batch(folder, s3_server)
    assert (done.written, done.reused) == (1, 1)
    first, second = map(pq.read_table, sorted(folder.glob("part-*")))
    assert first.schema == second.schema
    assert pq.read_table(folder)["id"].to_pylist()[::2] == IDS[:6]
