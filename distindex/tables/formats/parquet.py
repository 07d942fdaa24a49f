"""Parquet files, streamed in bounded memory however large their row groups are."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from distindex.tables.files import StoredFile
from distindex.tables.formats.reader import Description, batch_rows
from distindex.tables.names import among

_PREFETCH_BYTES = 16 << 20
_WIDTHS = {"BOOLEAN": 1, "INT32": 4, "FLOAT": 4, "INT64": 8, "DOUBLE": 8}


@dataclass(frozen=True)
class ParquetReader:
    stored: StoredFile

    def describe(self) -> Description:
        with self.stored.open_arrow() as handle:
            file = pq.ParquetFile(handle)
            return Description(file.schema_arrow, file.metadata.num_rows)

    def batches(self, start: int, stop: int, wanted: pa.Schema) -> Iterator[pa.RecordBatch]:
        with self.stored.open_arrow() as handle:
            footer = pq.ParquetFile(handle)
            columns = among(footer.schema_arrow.names, wanted.names)
            for groups, at, nbytes in _runs(footer.metadata, start, stop):
                # Prefetching merges requests, but holds all it is asked for in memory.
                file = pq.ParquetFile(
                    handle,
                    metadata=footer.metadata,
                    pre_buffer=not self.stored.is_local and nbytes <= _PREFETCH_BYTES,
                    buffer_size=max(1 << 16, min(4 << 20, _PREFETCH_BYTES // max(len(columns), 1))),
                    page_checksum_verification=True,
                )
                step = _batch_rows(footer.metadata.row_group(groups[0]))
                for batch in file.iter_batches(step, groups, columns, use_threads=False):
                    first, last = max(start - at, 0), min(stop - at, batch.num_rows)
                    if first < last:
                        yield batch.slice(first, last - first)
                    at += batch.num_rows
                    if at >= stop:
                        return


def _runs(metadata: Any, start: int, stop: int) -> Iterator[tuple[list[int], int, int]]:
    """Yield the row groups that a range touches in small runs, with each run's first row and bytes."""
    run: list[int] = []
    at = first = nbytes = 0
    for number in range(metadata.num_row_groups):
        group = metadata.row_group(number)
        if group.num_rows and at < stop and at + group.num_rows > start:
            if run and nbytes + group.total_byte_size > _PREFETCH_BYTES:
                yield run, first, nbytes
                run = []
            if not run:
                first, nbytes = at, 0
            run.append(number)
            nbytes += group.total_byte_size
        at += group.num_rows
    if run:
        yield run, first, nbytes


def _batch_rows(group: Any) -> int:
    """Size batches by decoded bytes, which the stored size understates for repetitive data."""
    chunks = (group.column(number) for number in range(group.num_columns))
    decoded = sum(chunk.num_values * _WIDTHS.get(chunk.physical_type, 16) for chunk in chunks)
    return batch_rows(max(decoded, group.total_byte_size), group.num_rows)
