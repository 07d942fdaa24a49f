"""The whole path on real data: ECG windows as partitioned Parquet in S3, on Ray, from the command line."""

import io
import json
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.lib.stride_tricks import sliding_window_view

from distindex.store.objects import Store
from tests import naive
from tests.jobs.lake import put_series


def test_ecg_windows_in_s3_are_searched_exactly_on_ray(shared_data, s3, ray_cluster, cli):
    table = pq.read_table(shared_data / "signals" / "ecg_mitbih.parquet", filters=[("sample", "<", 12_000)])
    series, queries = [], []
    for record in np.unique(table["record"]).tolist():
        signal = table.filter(table["record"].to_numpy() == record).sort_by("sample")["value"].to_numpy()
        series.append(sliding_window_view(signal[:10_000], 256)[::8])
        queries.append(signal[-256:])
        put_series(f"{s3}/ecg/record={record}/0.parquet", series[-1], (len(series) - 1) * len(series[0]))
    sink = io.BytesIO()
    np.save(sink, queries)
    Store(s3).write("queries.npy", sink.getvalue())
    options = ["--ray", "local", "--format", "json"]
    built = json.loads(cli("build", f"{s3}/ecg/", f"{s3}/ecg.index", "--shard-size", 4000, *options).stdout)
    assert built["shards"] > 2
    rows = json.loads(cli("knn", f"{s3}/ecg.index", f"{s3}/queries.npy", *options).stdout)
    found = SimpleNamespace(to_arrow=lambda: pa.Table.from_pylist(rows))
    naive.assert_knn(found, np.concatenate(series), queries, 10)
