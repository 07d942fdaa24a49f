"""Read Parquet files in bounded memory, however large their row groups are."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from distindex.arrays import nulls, storage
from distindex.errors import InputError
from distindex.tables.formats import FileReader, FileSummary, batch_rows
from distindex.tables.names import among

_PREFETCH_BYTES = 16 << 20
_PROBED_ROWS = 4096
_WIDTHS = {"BOOLEAN": 1, "INT32": 4, "FLOAT": 4, "INT64": 8, "DOUBLE": 8}


class ParquetReader(FileReader):
    def describe(self) -> FileSummary:
        with self.stored.open_arrow() as handle:
            file = pq.ParquetFile(handle, coerce_int96_timestamp_unit="us")
            schema = file.schema_arrow
            if (int96 := _int96_columns(file)) and file.metadata.num_rows:
                head = next(self._read(handle, file.metadata, [0], int96, _PROBED_ROWS), None)
                for field in () if head is None else head.schema:
                    schema = schema.set(schema.get_field_index(field.name), field)
            return FileSummary(schema, file.metadata.num_rows)

    def batches(self, start: int, stop: int, wanted: pa.Schema) -> Iterator[pa.RecordBatch]:
        with self.stored.open_arrow() as handle:
            footer = pq.ParquetFile(handle)
            columns = among(footer.schema_arrow.names, wanted.names)
            for groups, at, nbytes in _row_group_runs(footer.metadata, start, stop):
                # Prefetching merges requests, but holds all it is asked for in memory.
                prefetch = not self.stored.is_local and nbytes <= _PREFETCH_BYTES
                step = _batch_rows(footer.metadata.row_group(groups[0]))
                for batch in self._read(handle, footer.metadata, groups, columns, step, prefetch):
                    first, last = max(start - at, 0), min(stop - at, batch.num_rows)
                    if first < last:
                        yield batch.slice(first, last - first)
                    at += batch.num_rows
                    if at >= stop:
                        return

    def _read(
        self,
        handle: Any,
        metadata: Any,
        groups: list[int],
        columns: list[str],
        step: int,
        prefetch: bool = False,
    ) -> Iterator[pa.RecordBatch]:
        """Yield batches of some row groups, with INT96 timestamps in a unit that loses nothing.

        INT96 has a wider range than int64 nanoseconds, and is finer than microseconds. Such a column is
        therefore read in both units, and comes as microseconds unless that would lose digits.
        """

        def opened(unit: str) -> pq.ParquetFile:
            return pq.ParquetFile(
                handle,
                metadata=metadata,
                pre_buffer=prefetch,
                buffer_size=max(1 << 16, min(4 << 20, _PREFETCH_BYTES // max(len(columns), 1))),
                page_checksum_verification=True,
                coerce_int96_timestamp_unit=unit,
            )

        file = opened("us")
        batches = file.iter_batches(step, groups, columns, use_threads=False)
        if not (int96 := [name for name in _int96_columns(file) if name in columns]):
            yield from batches
            return
        for batch, fine in zip(
            batches, opened("ns").iter_batches(step, groups, int96, use_threads=False), strict=True
        ):
            for name in int96:
                if self._needs_nanoseconds(batch.column(name), fine.column(name), name):
                    batch = batch.set_column(batch.schema.get_field_index(name), name, fine.column(name))
            yield batch

    def _needs_nanoseconds(self, coarse: pa.Array, fine: pa.Array, name: str) -> bool:
        """Return whether microseconds lose digits of this column. Raise if nanoseconds cannot hold it."""
        micros, nanos = (storage(column, np.dtype(np.int64))[~nulls(column)] for column in (coarse, fine))
        if np.array_equal(micros * 1000, nanos):  # Far dates wrap round alike on both sides.
            return False
        if np.abs(micros).max() >= 2**63 // 1000:
            raise InputError(
                f"the column {name!r} of {self.stored.path} has both nanoseconds and dates outside the years "
                "1678 to 2261, which no timestamp holds; write it as microseconds, or leave it out of columns"
            )
        return True


def _int96_columns(file: pq.ParquetFile) -> list[str]:
    schema = file.schema_arrow
    if not any(map(pa.types.is_timestamp, schema.types)):
        return []
    leaves = (file.schema.column(number) for number in range(len(file.schema)))
    return [leaf.path for leaf in leaves if leaf.physical_type == "INT96" and leaf.path in schema.names]


def _row_group_runs(metadata: Any, start: int, stop: int) -> Iterator[tuple[list[int], int, int]]:
    """Group the row groups that hold rows ``start:stop`` into runs small enough to prefetch.

    Yield each run's row group numbers, its first row and its size in bytes.
    """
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
    """Return the rows in a batch, going by decoded bytes: the stored size understates repetitive data."""
    chunks = (group.column(number) for number in range(group.num_columns))
    decoded = sum(chunk.num_values * _WIDTHS.get(chunk.physical_type, 16) for chunk in chunks)
    return batch_rows(max(decoded, group.total_byte_size), group.num_rows)
