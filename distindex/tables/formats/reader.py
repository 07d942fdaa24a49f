"""What every format provides."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Protocol

import pyarrow as pa

BATCH_BYTES = 4 << 20


@dataclass(frozen=True)
class Description:
    """A file's schema and size. `notes` says why a column that is mostly numbers is text."""

    schema: pa.Schema
    rows: int
    notes: Mapping[str, str] = field(default_factory=dict)


class Reader(Protocol):
    """Reads one file. Picklable, and holds nothing open between calls."""

    def describe(self) -> Description: ...

    def batches(self, start: int, stop: int, wanted: pa.Schema) -> Iterator[pa.RecordBatch]:
        """Yield a row range with at least those wanted columns that the file has, as stored."""
        ...


def batch_rows(nbytes: int, rows: int) -> int:
    """Choose how many rows make a batch, given that `rows` of them take `nbytes`."""
    return max(1, min(1 << 18, BATCH_BYTES * rows // max(nbytes, 1)))


def rebatch(table: pa.Table) -> Iterator[pa.RecordBatch]:
    """Cut a table into batches without copying it."""
    yield from table.to_batches(max_chunksize=batch_rows(table.nbytes, table.num_rows))
