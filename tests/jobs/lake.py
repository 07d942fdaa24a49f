"""Putting series in a store, and reading a batch's results back."""

import io
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from distindex.store.objects import Store


def put_series(uri, series, first=0, **columns):
    values = pa.FixedSizeListArray.from_arrays(pa.array(series.ravel()), series.shape[1])
    sink = io.BytesIO()
    table = pa.table({"id": np.arange(len(series)) + first, "values": values, **columns})
    pq.write_table(table, sink, use_dictionary=False)
    Store(uri).write("", sink.getvalue())


def parts(output):
    return {info.key: info.tag for info in Store(output).list() if info.key.endswith(".parquet")}


def is_finished(output):
    return Store(output).info("_SUCCESS") is not None


def results(output):
    """All the parts in the order of their names, as something that `naive.assert_knn` takes."""
    table = pa.concat_tables(pq.read_table(io.BytesIO(Store(output).read(key))) for key in parts(output))
    return SimpleNamespace(to_arrow=lambda: table)
