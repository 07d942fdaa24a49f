"""Spill and shuffle the readings of a long table, through the index's own store.

This adapts `distindex.engine.shuffle` to `Readings`: it routes them by id and time, and encodes them as
Arrow streams. The spills go to the store so that they survive the loss of a node, and may exceed its disk.
"""

import secrets
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distindex.arrays import from_rows, to_rows
from distindex.engine import Engine
from distindex.engine.shuffle import ObjectExtent, ObjectSpillRef, ObjectSpillStore, batched, partition_rows
from distindex.errors import StoreError
from distindex.store.objects import Store
from distindex.tables.series.long import as_readings, sort_readings
from distindex.tables.series.readings import Readings, bucket_numbers, concat_readings

#: Up to this many readings in all travel in the tasks' results, which saves a small build the requests.
INLINE_READINGS = 1 << 20
#: A task routes this many values at a time. The more, the fewer ranges each receiver has to read.
SHUFFLE_VALUES = 1 << 22
#: A build spills about this many values at a time for each task that can run.
WAVE_VALUES = 1 << 24
_FLAGS = ("null", "timeless")
#: Integers in these columns are spilled as differences, which regular readings repeat.
_STEPPING = ("head", "position", "time")
_WRITING = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
_READING = pa.ipc.IpcReadOptions(use_threads=False)


class Routing(NamedTuple):
    """Sends each reading to a bucket by the hash of its id, and within that to a slice by its time."""

    buckets: int
    cuts: tuple[int | float, ...] = ()  # the times at which the slices after the first begin

    @property
    def targets(self) -> int:
        return self.buckets * (len(self.cuts) + 1)

    def of(self, readings: Readings) -> np.ndarray:
        """Return the target of each reading."""
        of_heads = bucket_numbers(readings.heads.column(0), self.buckets)
        buckets = of_heads.astype(np.min_scalar_type(self.targets))[readings.columns["head"]]
        if not self.cuts:
            return buckets
        return buckets * (len(self.cuts) + 1) + np.searchsorted(self.cuts, readings.columns["time"], "right")


class Scratch:
    """What one build has spilled, and how many of its build tasks have `ended`, which they do in order.

    Its folder is named like a bundle that no version lists, so a vacuum clears what a killed run leaves.
    """

    def __init__(self, store: Store):
        self._spills = ObjectSpillStore(store, f"shards/{secrets.token_hex(8)}-{secrets.token_hex(8)}", True)
        self.ended = 0

    def spill_store(self, readings: int) -> ObjectSpillStore:
        """Return a place to spill this many readings."""
        spills = replace(self._spills, inline=readings <= INLINE_READINGS)
        if not spills.inline:
            self._spills = spills
        return spills

    def count_task(self) -> None:
        self.ended += 1

    def discard(self, refs: Iterable[ObjectSpillRef], keeping: Iterable[ObjectSpillRef] = ()) -> None:
        """Delete the objects that hold `refs`, except any that also holds one of `keeping`."""
        gone, kept = ({ref.key for ref in some if isinstance(ref, ObjectExtent)} for some in (refs, keeping))
        with suppress(StoreError):  # `clear` tries again
            self._spills.store.delete(sorted(gone - kept))

    def clear(self) -> None:
        self._spills.clear()


def wave_values(engine: Engine, values: int) -> int:
    """Return how many of these values to spill at a time."""
    return min(values, WAVE_VALUES * engine.width) if values > WAVE_VALUES else values


class SpilledSlab(NamedTuple):
    """A slab's readings in the source's order, in pieces. If it `is_sorted` by id and time, it has one."""

    refs: Sequence[ObjectSpillRef]
    is_sorted: bool = False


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


def load_slabs(spills: ObjectSpillStore, slabs: Sequence[SpilledSlab]) -> Iterator[Readings]:
    """Yield each slab's readings, sorted by time within ids, which are in order of first appearance."""
    pieces = load_readings(spills, [ref for slab in slabs for ref in slab.refs])
    for slab in slabs:
        readings = concat_readings(list(islice(pieces, len(slab.refs))))
        if not slab.is_sorted:
            readings = Readings(readings.heads.select([0]), readings.columns).compacted()
            readings = as_readings(readings.heads, *sort_readings(readings))
        yield readings


def _encode(readings: Readings) -> bytes:
    """Return two compressed Arrow streams, one after the other: the heads, and the columns."""
    columns = {}
    for name, column in readings.columns.items():
        if name in _STEPPING and column.dtype.kind == "i":
            steps = column.copy()
            steps[1:] -= column[:-1]  # any overflow is undone by that of the sum
            column = steps
        columns[name] = from_rows(column.view(np.uint8) if name in _FLAGS else column)
    sink = pa.BufferOutputStream()
    for batch in (readings.heads, pa.RecordBatch.from_arrays(list(columns.values()), list(columns))):
        with pa.ipc.new_stream(sink, batch.schema, options=_WRITING) as writer:
            writer.write_batch(batch)
    return bytes(sink.getvalue().to_pybytes())


def _decode(data: bytes) -> Readings:
    source = pa.BufferReader(data)
    (heads,) = pa.ipc.open_stream(source, options=_READING)
    (batch,) = pa.ipc.open_stream(source, options=_READING)
    columns = dict(zip(batch.schema.names, map(to_rows, batch.columns), strict=True))
    for name, column in columns.items():
        if name in _FLAGS:
            columns[name] = column.view(bool)
        elif name in _STEPPING and column.dtype.kind == "i":
            columns[name] = np.cumsum(column, dtype=column.dtype)
    return Readings(heads, columns)
