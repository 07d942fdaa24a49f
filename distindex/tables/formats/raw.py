"""Bare little-endian numbers, and the ``.fvecs`` family, in which each row begins with its length."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

import numpy as np
import pyarrow as pa

from distindex.errors import InputError
from distindex.tables.files import StoredFile
from distindex.tables.formats.memory import matrix_batch, matrix_schema
from distindex.tables.formats.reader import Description, batch_rows
from distindex.tables.names import place
from distindex.tables.options import settle

_ITEMS = {"float32": "<f4", "float64": "<f8", "fvecs": "<f4", "ivecs": "<i4", "bvecs": "u1"}
_SIGNATURES = (b"\x93NUMPY", b"PAR1", b"ARROW1")


@dataclass(frozen=True)
class RawReader:
    """`length` is the read option of that name."""

    stored: StoredFile
    format: str
    length: int | None

    def describe(self) -> Description:
        with self.stored.open() as handle:
            row = self._row_type(handle)
        values = row["values"]
        return Description(matrix_schema(values.shape, values.base), self.stored.size // row.itemsize)

    def batches(self, start: int, stop: int, wanted: pa.Schema) -> Iterator[pa.RecordBatch]:
        with self.stored.open() as handle:
            row = self._row_type(handle)
            step, length = batch_rows(row.itemsize, 1), row["values"].shape[0]
            handle.seek(start * row.itemsize)
            for at in range(start, stop, step):
                count = min(step, stop - at)
                rows = np.frombuffer(handle.read(count * row.itemsize), row, count)
                if self._has_lengths and len(odd := np.flatnonzero(rows["length"] != length)):
                    raise InputError(
                        f"{place(self.stored.path, at + int(odd[0]))} gives its length as "
                        f"{rows['length'][odd[0]]}, not {length}; all rows must have one length"
                    )
                yield matrix_batch(rows["values"])

    @property
    def _has_lengths(self) -> bool:
        return self.format.endswith("vecs")

    def _row_type(self, handle: IO[bytes]) -> np.dtype:
        path, size, item = self.stored.path, self.stored.size, np.dtype(_ITEMS[self.format])
        head = handle.read(8)
        if self._has_lengths:
            length = int.from_bytes(head[:4], "little", signed=True) if size else 1
            if self.length not in (None, length):
                raise InputError(
                    f"{path} has rows of length {length}, but the read option length is {self.length}"
                )
        else:
            length = self._given_length(head, item)
        row_bytes = 4 * self._has_lengths + length * item.itemsize
        if length < 1 or size % row_bytes or row_bytes >= 2**31:
            raise InputError(
                f"{path} has {size:,} bytes, which is no whole number of {self.format} rows of length "
                f"{length}; it is cut short, or has another format or length"
            )
        values = [("values", item, (length,))]
        return np.dtype([("length", "<i4"), *values] if self._has_lengths else values)

    def _given_length(self, head: bytes, item: np.dtype) -> int:
        """Return the option's length, unless the file has a header that would be taken for values."""
        path, size = self.stored.path, self.stored.size
        first, second = (int.from_bytes(head[at : at + 4], "little") for at in (0, 4))
        if head.startswith(_SIGNATURES):
            raise InputError(
                f"{path} is .npy, Parquet or Arrow, not bare numbers; leave out the read option format"
            )
        # As floats, such small integers would be subnormal, which no measurement is.
        if 0 < first < 1 << 23 and size % (4 * first + 4) == 0 and item.itemsize == 4:
            raise InputError(
                f"{path} begins with a length, {first}, as .fvecs does; {settle('format=fvecs')}"
            )
        if first and second and 8 + first * second * item.itemsize == size:
            raise InputError(
                f"{path} begins with its shape, ({first}, {second}), which is not data; "
                "remove those 8 bytes, or save it as .npy"
            )
        if self.length is None:
            raise InputError(
                f"{path} does not say how long its series are; {settle('length')}, "
                "to 1 if it is one long signal to search by window"
            )
        return self.length
