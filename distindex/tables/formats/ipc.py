"""Arrow IPC, as a file (Feather 2) or a stream."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from distindex.tables.files import StoredFile
from distindex.tables.formats.reader import Description, rebatch


@dataclass(frozen=True)
class IpcReader:
    stored: StoredFile

    def describe(self) -> Description:
        with self.stored.open_arrow() as handle:
            file = _open(handle)
            return Description(file.schema, sum(batch.num_rows for batch in _batches(file)))

    def batches(self, start: int, stop: int, wanted: pa.Schema) -> Iterator[pa.RecordBatch]:
        with self.stored.open_arrow() as handle:
            at = 0
            for batch in _batches(_open(handle)):
                first, last = max(start - at, 0), min(stop - at, batch.num_rows)
                if first < last:
                    batch.validate(full=True)  # The format has no checksum, and offsets are trusted.
                    yield from rebatch(pa.Table.from_batches([batch.slice(first, last - first)]))
                at += batch.num_rows
                if at >= stop:
                    return


def _open(handle: Any) -> Any:
    is_file = handle.read(6) == b"ARROW1"
    handle.seek(0)
    return pa.ipc.open_file(handle) if is_file else pa.ipc.open_stream(handle)


def _batches(file: Any) -> Iterator[pa.RecordBatch]:
    if isinstance(file, pa.ipc.RecordBatchFileReader):
        return map(file.get_batch, range(file.num_record_batches))
    return iter(file)
