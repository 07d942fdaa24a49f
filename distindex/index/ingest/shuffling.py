"""Spill and shuffle the readings of a long table, through the index's own store.

This adapts `distindex.engine.shuffle` to `Readings`: it routes them by id and time, and encodes them as
Arrow streams. The spills go to the store so that they survive the loss of a node, and may exceed its disk.
"""

import secrets
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distindex.arrays import from_rows, to_rows
from distindex.engine.shuffle import ObjectSpillRef, ObjectSpillStore, batched, partition_rows
from distindex.store.objects import Store
from distindex.tables.series.readings import Readings, bucket_numbers, concat_readings

#: Up to this many readings in all travel in the tasks' results, which saves a small build the requests.
INLINE_READINGS = 1 << 20
#: A task routes this many values at a time. The more, the fewer ranges each receiver has to read.
SHUFFLE_VALUES = 1 << 22
_FLAGS = ("null", "timeless")


class Routing(NamedTuple):
    """Sends each reading to a bucket by the hash of its id, and within that to a slice by its time."""

    buckets: int
    cuts: tuple[int | float, ...] = ()  # the times at which the slices after the first begin

    @property
    def targets(self) -> int:
        return self.buckets * (len(self.cuts) + 1)

    def of(self, readings: Readings) -> np.ndarray:
        """Return the target of each reading."""
        buckets = bucket_numbers(readings.heads.column(0), self.buckets)[readings.columns["head"]]
        if not self.cuts:
            return buckets
        return buckets * (len(self.cuts) + 1) + np.searchsorted(self.cuts, readings.columns["time"], "right")


def new_spill_store(store: Store, readings: int) -> ObjectSpillStore:
    """Return a place to spill this many readings.

    Its folder is named like a bundle that no version lists, so a vacuum clears what a killed run leaves.
    """
    folder = f"shards/{secrets.token_hex(8)}-{secrets.token_hex(8)}"
    return ObjectSpillStore(store, folder, inline=readings <= INLINE_READINGS)


def shuffle_rows(row_values: int) -> int:
    """Return how many rows, of this many values each, to give one task of a shuffle."""
    return max(1, SHUFFLE_VALUES // row_values)


def shuffle_readings(
    spills: ObjectSpillStore, batches: Iterable[Readings], routing: Routing, wanted: Collection[int]
) -> list[tuple[int, ObjectSpillRef]]:
    """Spill the readings of each wanted target, in their order, and return (target, reference) pairs."""
    sent: list[tuple[int, ObjectSpillRef]] = []
    for run in batched(batches, lambda batch: batch.columns["value"].size, SHUFFLE_VALUES):
        if any(map(len, run)):
            readings = concat_readings(run).compacted()
            rows = partition_rows(routing.of(readings), routing.targets)
            targets = [target for target in wanted if target in rows]
            refs = spill_readings(spills, (readings.take(rows[target]) for target in targets))
            sent += zip(targets, refs, strict=True)
    return sent


def spill_readings(spills: ObjectSpillStore, batches: Iterable[Readings]) -> list[ObjectSpillRef]:
    """Write the batches as one object, and return a reference to each."""
    return spills.put_all(list(map(_encode, batches)))


def load_readings(spills: ObjectSpillStore, refs: Sequence[ObjectSpillRef]) -> Iterator[Readings]:
    """Yield the spilled batches in order, holding only a few at a time."""
    return map(_decode, spills.get_all(refs))


def _encode(readings: Readings) -> bytes:
    """Return two Arrow streams, one after the other: the heads, and the columns."""
    columns = {
        name: from_rows(column.view(np.uint8) if name in _FLAGS else column)
        for name, column in readings.columns.items()
    }
    sink = pa.BufferOutputStream()
    for batch in (readings.heads, pa.RecordBatch.from_arrays(list(columns.values()), list(columns))):
        with pa.ipc.new_stream(sink, batch.schema) as writer:
            writer.write_batch(batch)
    return bytes(sink.getvalue().to_pybytes())


def _decode(data: bytes) -> Readings:
    source = pa.BufferReader(data)
    (heads,) = pa.ipc.open_stream(source)
    (batch,) = pa.ipc.open_stream(source)
    columns = dict(zip(batch.schema.names, map(to_rows, batch.columns), strict=True))
    return Readings(heads, columns | {name: columns[name].view(bool) for name in _FLAGS if name in columns})
