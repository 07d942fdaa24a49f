"""A source's numbered files go by number. Queries, and the indexes of earlier releases, go by name."""

from functools import partialmethod

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import distindex
from distindex.index.ingest.source import SourceOpener
from distindex.store.objects import Store
from distindex.tables import open_dataset
from tests import naive
from tests.lakes.writers import LENGTH


def export(folder, number):
    folder.mkdir(parents=True, exist_ok=True)
    rows = pa.table(
        {"id": ["a"] * LENGTH, "time": range(LENGTH), "value": 100.0 * number + np.arange(LENGTH)}
    )
    pq.write_table(rows, folder / f"export-{number}.parquet")


@pytest.mark.parametrize(
    "names",
    [
        ["export-9.csv", "export-10.csv", "export-011.csv", "exports.csv"],
        ["2024-9-30/b.csv", "2024-10-2/a.csv", "2024-10-11/a.csv"],
        [f"9-{'f' * 32}.csv", f"10-10{'a' * 30}.csv", f"10-9{'a' * 31}.csv"],
        ["10a45678-0000-0000-0000-000000000000.csv", "9aa45678-0000-0000-0000-000000000000.csv"],
        ["01ARZ10DEKTSV4RRFFQ69G5FAV.csv", "01ARZ9NDEKTSV4RRFFQ69G5FAV.csv"],
    ],
    ids=["numbers", "folders", "hashes", "uuids", "ulids"],
)
def test_numbers_in_names_are_numbers_and_hashes_are_not(tmp_path, names):
    for name in names:
        Store(tmp_path).write(name, b"x\n1\n")
    for source in (tmp_path, tmp_path / "*"):
        assert [file.path for file in open_dataset(source).files] == names
    given = [str(tmp_path / name) for name in reversed(names)]
    assert [file.path for file in open_dataset(given).files] == given


@pytest.mark.parametrize("window", [None, 4])
def test_the_highest_number_is_last_even_if_it_comes_later(tmp_path, build, window):
    export(tmp_path / "exports", 9)
    build(tmp_path / "exports", window=window, duplicates="last")
    export(tmp_path / "exports", 11)
    with distindex.open(tmp_path / "index", engine="local") as index:
        index.refresh()
        assert np.ravel(index.get("a"))[0] == 1100


def test_queries_count_through_files_in_order_of_name(tmp_path, build, caplog):
    series = naive.walks(12, LENGTH)
    index = build(series)
    (tmp_path / "queries").mkdir()
    for number in (9, 11):
        np.save(tmp_path / f"queries/q{number}.npy", series[number : number + 1])
    assert np.ravel(index.knn(tmp_path / "queries", 1).ids).tolist() == [11, 9]
    distindex.batch_knn(index.uri, tmp_path / "queries", tmp_path / "hits", k=1, engine="local")
    assert pq.read_table(tmp_path / "hits").sort_by("query")["id"].to_pylist() == [11, 9]
    assert "'q11.npy' comes before 'q9.npy'" in caplog.text


def test_an_index_that_was_built_by_name_goes_on_so(tmp_path, build, monkeypatch, caplog):
    for number in (9, 11):
        export(tmp_path / "exports/day=1", number)
    with monkeypatch.context() as as_released:
        as_released.setattr(SourceOpener, "open_new", partialmethod(SourceOpener.open_new, by_number=False))
        index = build(tmp_path / "exports", duplicates="last", shard_size=1)
    export(tmp_path / "exports/day=2", 12)
    refreshed = index.refresh()
    assert (refreshed.built, refreshed.reused) == (1, 1)
    assert np.ravel(index.get("a", where="day = 1"))[0] == 900
    assert "export-11.parquet' comes before 'day=1/export-9.parquet'; build again" in caplog.text
