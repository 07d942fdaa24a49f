"""A library's table as queries."""

import pyarrow.dataset as ds
import pytest

import distindex
from tests.lakes.writers import series
from tests.tables.writing import put


@pytest.fixture
def index(tmp_path):
    with distindex.build(series(range(9)), tmp_path / "index", engine="local") as built:
        yield built


def assert_asked(index, queries, expected):
    hits = index.knn(queries, 1).to_arrow().to_pydict()
    assert sorted(hits["id"]) == expected
    assert hits["query_id"] == hits["id"]


def test_a_table_asks_for_its_live_rows(index, lake):
    lake.create(series(range(2, 6)))
    lake.mark_deleted([1])
    assert_asked(index, lake.load(), [2, 4, 5])


def test_an_arrow_dataset_with_and_without_a_filter(index, tmp_path):
    dataset = ds.dataset(put(tmp_path / "queries", "a.parquet", series(range(2, 6))))
    assert_asked(index, dataset, [2, 3, 4, 5])
    assert_asked(index, dataset.filter(ds.field("id") > 3), [4, 5])
