"""Writing the tests' files, to a folder or a bucket."""

import io

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from distindex.store.objects import Store
from distindex.tables import infer_layout, open_dataset, read_series


def put(root, key, content, **options):
    """Store bytes, text, an array as .npy, or columns as Parquet; return the full name."""
    sink = io.BytesIO()
    if isinstance(content, np.ndarray):
        np.save(sink, content)
    elif isinstance(content, bytes | str):
        sink.write(content.encode() if isinstance(content, str) else content)
    else:
        pq.write_table(pa.table(content), sink, **options)
    store = Store(root)
    store.write(key, sink.getvalue())
    return store.url(key)


def block_of(data, *, on_bad="error", read_options=None, **options):
    dataset = open_dataset(data, read_options=read_options)
    return read_series(dataset.pieces(), infer_layout(dataset, **options), on_bad=on_bad)


def series_of(block):
    """The block as (id, values) pairs, with None for NaN."""
    parts = np.split(block.values, block.offsets[1:-1]) if len(block) else []
    values = [[None if value != value else value for value in part.tolist()] for part in parts]
    return list(zip(block.rows["id"].to_pylist(), values, strict=True))
