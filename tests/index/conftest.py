import itertools
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import distindex
from distindex.store.objects import Store
from tests import naive
from tests.conftest import new_bucket

SITES = ("bergen", "lund", "oslo")


def list_column(series):
    offsets = np.cumsum([0, *map(len, series)], dtype=np.int32)
    return pa.ListArray.from_arrays(offsets, np.concatenate(list(series)))


def write_parquet(uri, table):
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink)
    Store(uri).write("", sink.getvalue())


def write_sites(uri, count=3000, length=64):
    """Walks as Parquet partitioned by site. Gives the series and their other columns."""
    series, ids = naive.walks(count, length).astype(np.float32), np.arange(count)
    columns = {"id": ids, "load": (ids * 7 % 100).astype(np.int16), "site": np.array(SITES)[ids * 3 // count]}
    for site in SITES:
        here = columns["site"] == site
        table = pa.table(
            {"id": ids[here], "values": list_column(series[here]), "load": columns["load"][here]}
        )
        write_parquet(f"{uri}/site={site}/part-0.parquet", table)
    return series, columns


@pytest.fixture
def build(tmp_path):
    """Build an index in a new folder, on threads unless told otherwise; it is closed afterwards."""
    numbers, opened = itertools.count(), []

    def run(data, **options):
        opened.append(
            distindex.build(data, Path(tmp_path, f"index-{next(numbers)}"), **{"engine": "local"} | options)
        )
        return opened[-1]

    yield run
    for index in opened:
        index.close()


@pytest.fixture(scope="session", params=["local-disk", "local-s3", "ray-disk", "ray-s3"])
def sites(request, tmp_path_factory):
    """One index of partitioned Parquet on each engine and store, with its series and columns."""
    engine, store = request.param.split("-")
    if engine == "ray":
        request.getfixturevalue("ray_cluster")
    root = (
        new_bucket(request.getfixturevalue("s3_server"))
        if store == "s3"
        else tmp_path_factory.mktemp("sites")
    )
    series, columns = write_sites(f"{root}/data")
    with distindex.build(
        f"{root}/data", f"{root}/index", shard_size=500, leaf_size=50, engine=engine
    ) as index:
        yield index, series, columns
