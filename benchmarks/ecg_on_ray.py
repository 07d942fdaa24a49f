"""The ECG windows as partitioned Parquet in an S3 server, built and searched on Ray from the command line.

python -m benchmarks.ecg_on_ray
"""

import io
import json
import os
import subprocess
import sys
import tempfile
import time
import urllib.request
from contextlib import ExitStack

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.datasets import load
from cluster.local import free_port, s3_environment, serve_s3
from distindex.store.objects import Store

K, RECORDS, SHORTLIST = 10, 12, 64


def put(key: str, rows: np.ndarray, ids: np.ndarray) -> None:
    sink, values = io.BytesIO(), pa.FixedSizeListArray.from_arrays(rows.ravel(), rows.shape[1])
    pq.write_table(pa.table({"id": ids, "values": values}), sink, use_dictionary=False)
    Store("s3://lake").write(key, sink.getvalue())


def command(*arguments: str) -> object:
    started = time.perf_counter()
    words = [sys.executable, "-m", "distindex", *arguments, "--ray", "local", "--format", "json"]
    printed = subprocess.run(words, stdout=subprocess.PIPE, check=True).stdout
    print(
        f"distindex {arguments[0]}: {time.perf_counter() - started:.0f} s, Ray's start included", flush=True
    )
    return json.loads(printed)


def exactly_normalised(rows: np.ndarray) -> np.ndarray:
    rows = rows.astype(np.float64)
    return (rows - rows.mean(axis=-1, keepdims=True)) / rows.std(axis=-1, keepdims=True)


def brute_force(series: np.ndarray, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ids and distances in float64: products with every series make a shortlist, and differences order it."""
    queries, ids, products = exactly_normalised(queries), [], []
    for start in range(0, len(series), 30_000):
        block = queries @ exactly_normalised(series[start : start + 30_000]).T
        best = np.argpartition(block, -SHORTLIST, axis=1)[:, -SHORTLIST:]
        ids.append(best + start)
        products.append(np.take_along_axis(block, best, 1))
    shortlist = np.take_along_axis(np.hstack(ids), np.argsort(np.hstack(products))[:, -SHORTLIST:], 1)
    distances = np.linalg.norm(exactly_normalised(series[shortlist]) - queries[:, None], axis=2)
    order = np.lexsort((shortlist, distances))[:, :K]
    return np.take_along_axis(shortlist, order, 1), np.take_along_axis(distances, order, 1)


def main() -> None:
    (series, queries), port = load("ecg"), free_port()
    with ExitStack() as stack:
        cache = stack.enter_context(tempfile.TemporaryDirectory())
        os.environ.update(s3_environment(port), DISTINDEX_CACHE_DIR=cache)
        serve_s3(stack, port)
        urllib.request.urlopen(urllib.request.Request(f"http://127.0.0.1:{port}/lake", method="PUT")).close()
        for record, ids in enumerate(np.split(np.arange(len(series)), RECORDS)):
            put(f"ecg/record={record}/part-0.parquet", series[ids], ids)
        put("queries.parquet", queries, np.arange(len(queries)))
        built = command("build", "s3://lake/ecg/", "s3://lake/ecg.index")
        found = pa.Table.from_pylist(command("knn", "s3://lake/ecg.index", "s3://lake/queries.parquet"))
        stored = Store("s3://lake/ecg.index").list("shards")
    whole = sum(info.size for info in stored)
    searched = sum(info.size for info in stored if "/series-" not in info.key)
    print(f"{built['series']:,} windows in {built['shards']} shards, {series.nbytes / 1e6:.0f} MB as float32")
    print(f"the index: {whole / series.nbytes:.2f} of that; less its series: {searched / series.nbytes:.2f}")
    ids, distances = brute_force(series, queries)
    same = (found["id"].to_numpy().reshape(ids.shape) == ids).all(axis=1)
    error = np.abs(found["distance"].to_numpy() / distances.ravel() - 1).max()
    print(f"{same.sum():,} of {len(same):,} queries have the true ids; distances differ by {error:.0e}")
    if not same.all() or error > 1e-9:
        raise SystemExit("the answers are not exact")


if __name__ == "__main__":
    main()
