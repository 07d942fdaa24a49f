"""The object that says which series of a bundle are deleted, and where in the source they came from."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.index.format.damage import decoding, expect
from distindex.index.format.rows import rows_bytes
from distindex.tables.buffers import numbers, to_arrow

_SCHEMA = pa.schema({"row": pa.int64(), "group": pa.int64(), "key": pa.uint64()})


class Dead(NamedTuple):
    """An entry for each deleted series."""

    rows: np.ndarray  # in the bundle's rows.arrow, rising
    groups: np.ndarray  # which of its deletion's groups of files held it; -1 if it has no source
    keys: np.ndarray  # its row in that file or, where series run down the rows, the hash of its id

    @property
    def nbytes(self) -> int:
        return 3 * self.rows.nbytes


def dead_bytes(dead: Dead) -> pa.Buffer:
    return rows_bytes(pa.Table.from_arrays(list(map(to_arrow, dead)), schema=_SCHEMA))


def read_dead(data: Any, url: str, series: int | None = None) -> Dead:
    """Refused unless it is sound and, if the bundle's count of `series` is given, fits that."""
    with decoding(url):
        options = pa.ipc.IpcReadOptions(use_threads=False)
        table = pa.ipc.open_file(pa.py_buffer(bytes(data)), options=options).read_all()
        table.validate(full=True)
        expect(table.schema == _SCHEMA and len(table), "it has other columns, or no rows")
        expect(not any(column.null_count for column in table.columns), "it has nulls")
        dead = Dead(*(numbers(column.combine_chunks()) for column in table.columns))
        expect((np.diff(dead.rows, prepend=-1) > 0).all(), "its rows do not rise")
        expect(series is None or dead.rows[-1] < series, "it names a row that its bundle lacks")
    return dead
