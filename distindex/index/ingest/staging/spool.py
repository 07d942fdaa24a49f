"""Where one step of a build leaves readings for the next."""

import secrets
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from distindex.errors import NotFoundError, StoreError
from distindex.store.checksums import check, hex_checksum
from distindex.store.objects import Ranges, Store
from distindex.tables.buffers import from_rows, to_rows
from distindex.tables.series.readings import Readings

T = TypeVar("T")

#: Up to this many readings in all go through the engine, which saves a small build the requests.
INLINE_READINGS = 1 << 20
_FETCHED_BYTES = 64 << 20
_FLAGS = ("null", "timeless")


class SpillLostError(StoreError):
    """Readings that a build had set down are gone."""


class Spilled(NamedTuple):
    """A range of a temporary object."""

    key: str
    start: int
    stop: int
    checksum: str


#: Some readings: their bytes, or where those are.
Parcel = bytes | Spilled


def batched(items: Sequence[T], sizes: Iterable[int], most: int) -> Iterator[list[T]]:
    """Runs of items, each of one item or of sizes that add up to at most `most`."""
    run: list[T] = []
    total = 0
    for item, size in zip(items, sizes, strict=True):
        if run and total + size > most:
            yield run
            run = []
            total = 0
        run.append(item)
        total += size
    if run:
        yield run


def _packed(readings: Readings) -> bytes:
    """Two Arrow streams: the heads, and the columns."""
    columns = {
        name: from_rows(column.view(np.uint8) if name in _FLAGS else column)
        for name, column in readings.columns.items()
    }
    sink = pa.BufferOutputStream()
    for batch in (readings.heads, pa.RecordBatch.from_arrays(list(columns.values()), list(columns))):
        with pa.ipc.new_stream(sink, batch.schema) as writer:
            writer.write_batch(batch)
    return bytes(sink.getvalue().to_pybytes())


def _unpacked(data: bytes) -> Readings:
    source = pa.BufferReader(data)
    (heads,) = pa.ipc.open_stream(source)
    (batch,) = pa.ipc.open_stream(source)
    columns = dict(zip(batch.schema.names, map(to_rows, batch.columns), strict=True))
    return Readings(heads, columns | {name: columns[name].view(bool) for name in _FLAGS if name in columns})


@dataclass(frozen=True)
class Spool:
    """Its folder is named like a bundle that no version lists, so vacuum clears what a killed run leaves."""

    store: Store
    folder: str
    inline: bool

    @classmethod
    def for_readings(cls, store: Store, count: int) -> "Spool":
        return cls(store, f"shards/{secrets.token_hex(8)}-{secrets.token_hex(8)}", count <= INLINE_READINGS)

    def put(self, some: Sequence[Readings]) -> list[Parcel]:
        """Set readings down, in one object."""
        packed = [_packed(readings) for readings in some]
        if self.inline or not packed:
            return list(packed)
        key = f"{self.folder}/spill-{secrets.randbits(63)}.arrow"
        parcels: list[Parcel] = []
        start = 0
        for data in packed:
            parcels.append(Spilled(key, start, start + len(data), hex_checksum(data)))
            start += len(data)
        self.store.write(key, b"".join(packed))
        return parcels

    def each(self, parcels: Sequence[Parcel]) -> Iterator[Readings]:
        """The readings of parcels from any spool of this store, fetched a few at a time."""
        sizes = (one.stop - one.start if isinstance(one, Spilled) else 0 for one in parcels)
        for some in batched(parcels, sizes, _FETCHED_BYTES):
            yield from self._fetched(some)

    def _fetched(self, parcels: Sequence[Parcel]) -> list[Readings]:
        spilled = [parcel for parcel in parcels if isinstance(parcel, Spilled)]
        try:
            found = self.store.read_ranges([Ranges(one.key, [one.start], [one.stop]) for one in spilled])
        except NotFoundError as error:
            raise SpillLostError(
                f"readings that the build had set down are gone ({error}); a vacuum with a short grace may "
                "have taken them, and on a cluster the index must be in storage that every machine shares"
            ) from None
        for one, data in zip(spilled, found, strict=True):
            check(data, one.checksum, self.store.url(one.key))
        fetched = iter(found)
        return [_unpacked(next(fetched) if isinstance(parcel, Spilled) else parcel) for parcel in parcels]

    def clear(self) -> None:
        if not self.inline:
            self.store.delete([info.key for info in self.store.list(self.folder)])
