"""A bundle's table of its series: their ids, their kept columns, and where they came from."""

import numpy as np
import pyarrow as pa

from distindex.index.format.damage import expect
from distindex.index.format.place import Place
from distindex.store.checksums import damaged
from distindex.store.objects import Store

#: The last columns of rows.arrow. They say where a series came from, and break ties.
ORIGIN = ["distindex:partition", "distindex:file", "distindex:row"]


def rows_bytes(table: pa.Table) -> pa.Buffer:
    sink = pa.BufferOutputStream()
    options = pa.ipc.IpcWriteOptions(compression="zstd", use_threads=False)
    with pa.ipc.new_file(sink, table.schema, options=options) as writer:
        writer.write_table(table.combine_chunks())
    return sink.getvalue()


def read_rows(data: np.ndarray, store: Store, place: Place) -> pa.Table:
    options = pa.ipc.IpcReadOptions(use_threads=False)
    try:
        # From a copy: Arrow may keep parts of its input, and a mapped file can be damaged later.
        rows = pa.ipc.open_file(pa.py_buffer(data.tobytes()), options=options).read_all()
        rows.validate(full=True)
        expect(place.span or len(rows) == place.size, f"it has {len(rows)} rows, not {place.size}")
    except (ValueError, OSError, NotImplementedError) as error:
        raise damaged(store.url(place.key("rows.arrow")), f"{error!s:.200}") from None
    return rows
