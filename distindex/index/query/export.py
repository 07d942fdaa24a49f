"""Writing a result that is too large to hold."""

import os
import tempfile
from collections.abc import Iterable

import pyarrow as pa

from distindex.store.objects import Store


def write_parquet(tables: Iterable[pa.Table], schema: pa.Schema, output: Store) -> int:
    """Write one file, which appears only when it is whole, and count its rows."""
    import pyarrow.parquet as pq

    rows = 0
    with tempfile.TemporaryDirectory() as folder:  # Windows cannot open a named temporary file twice
        draft = os.path.join(folder, "draft.parquet")
        with pq.ParquetWriter(draft, schema) as writer:
            for table in tables:
                writer.write_table(table)
                rows += table.num_rows
        output.upload("", draft)
    return rows
