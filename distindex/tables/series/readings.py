"""The readings of a long table as flat arrays, each with the place that it came from."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from distindex.tables.buffers import nulls, numbers, storage, to_arrow
from distindex.tables.pieces import Piece
from distindex.tables.series.ids import describe_rows
from distindex.tables.series.layout import Layout
from distindex.tables.series.melting import as_long, long_batches, reading_values
from distindex.tables.series.problems import Problem, Problems, null_ids, plain
from distindex.tables.series.signals import offsets_of
from distindex.tables.series.times import read_times


@dataclass(frozen=True)
class Places:
    """Finds the file and row of a *position*, which is the row plus the base of its file. Bases rise."""

    paths: list[str]
    bases: np.ndarray

    @classmethod
    def through(cls, pieces: Sequence[Piece]) -> Places:
        bases = offsets_of(np.array([piece.stop for piece in pieces], np.int64))[:-1]
        return cls([piece.file.path for piece in pieces], bases)

    def of(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        file = np.searchsorted(self.bases, positions, side="right") - 1
        return file, positions - self.bases[file]

    def one(self, position: int) -> tuple[str, int]:
        file, row = self.of(np.array([position]))
        return self.paths[file[0]], int(row[0])


@dataclass(frozen=True)
class Readings:
    """Readings, with their ids and kept values in `heads`, so that text is not held once a reading.

    `columns` has each reading's ``head``, ``position``, ``value`` and ``null``; where there are times, its
    ``time``; and until they are screened, ``timeless``. Heads are numbered as they first appear.
    With channels, ``value`` and ``null`` have the shape (readings, channels).
    """

    heads: pa.RecordBatch
    columns: dict[str, np.ndarray]

    def __len__(self) -> int:
        return len(self.columns["head"])

    def take(self, chosen: np.ndarray) -> Readings:
        """The readings that a mask or some indices select."""
        columns = {name: column[chosen] for name, column in self.columns.items()}
        used = columns["head"]
        columns["head"], first = distinct([to_arrow(used)])
        return Readings(self.heads.take(to_arrow(used[first])), columns)

    def compacted(self) -> Readings:
        """The same readings, with no two heads alike."""
        codes, first = distinct(self.heads.columns)
        return Readings(
            self.heads.take(to_arrow(first)), self.columns | {"head": codes[self.columns["head"]]}
        )

    def with_ids(self, kept: np.ndarray) -> Readings:
        """The readings of the heads that a mask selects."""
        return self if kept.all() else self.take(kept[self.columns["head"]])


def concatenated(parts: list[Readings]) -> Readings:
    """Join some readings, emptying their columns one by one to spare memory."""
    if len(parts) == 1:
        return parts[0]
    before = offsets_of(np.array([part.heads.num_rows for part in parts]))[:-1].tolist()
    heads = [part.columns.pop("head") + count for part, count in zip(parts, before, strict=True)]
    columns = {"head": np.concatenate(heads)}
    for name in list(parts[0].columns):
        columns[name] = np.concatenate([part.columns.pop(name) for part in parts])
    return Readings(pa.concat_batches([part.heads for part in parts]), columns)


def read_readings(
    piece: Piece, layout: Layout, base: int, bucket: tuple[int, int] = (0, 1)
) -> Iterator[Readings]:
    """Yield a piece's readings batch by batch. Of the columns layout, only the bucket's are read.

    Those of the series that the piece omits are left out, and no batch is empty.
    """
    long = as_long(layout)
    path = piece.file.path
    position_type = np.int32 if base + piece.stop < 2**31 else np.int64
    for batch, rows in long_batches(piece, layout, bucket):
        if not batch.num_rows:
            continue
        head, first = distinct([batch.column(name) for name in (*long.id, *long.kept)], batch.num_rows)
        heads = describe_rows(batch.take(to_arrow(first)), long, path, np.zeros(len(first), np.int64))
        values, null = reading_values(batch, long, piece)
        columns = {
            "head": head,
            "position": (rows + base).astype(position_type),
            "value": values,
            "null": np.zeros(values.shape, bool) if null is None else null,
        }
        if long.time is not None:
            columns["time"], columns["timeless"] = _times(read_times(batch, long, path))
        readings = Readings(heads, columns)
        if piece.omits is not None:
            series, first = distinct([heads.column(0)])
            readings = readings.with_ids(~piece.omits(heads.column(0).take(to_arrow(first)), None)[series])
        if len(readings):
            yield readings


def screened(readings: Readings, places: Places, problems: Problems) -> Readings:
    """Apply the policy for bad rows to those with no id or no time."""
    columns = dict(readings.columns)
    head = columns["head"]
    ids = readings.heads.column(0)
    nameless = null_ids(ids)[head]
    bad = nameless | columns.pop("timeless", False)

    def describe(at: int) -> Problem:
        reason = "has a null id" if nameless[at] else "has no time"
        return *places.one(columns["position"][at]), plain(ids, head[at]), reason

    rows = np.flatnonzero(bad)
    files, _ = places.of(columns["position"][rows])
    for own in np.split(rows, np.flatnonzero(np.diff(files)) + 1):
        problems.add(own, describe)
    rest = Readings(readings.heads, columns)
    return rest.take(~bad) if bad.any() else rest


def _times(column: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Return the times as int64 or float64, and a mask of the missing ones."""
    if pa.types.is_floating(column.type):
        times = numbers(column)
        return times, ~np.isfinite(times)
    return storage(column, np.dtype(f"i{column.type.byte_width}")).astype(np.int64, copy=False), nulls(column)


def distinct(columns: list[pa.Array], count: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct rows as they appear. Return each row's number and each number's first row."""
    codes = np.zeros(count, np.int32)
    for at, column in enumerate(columns):
        encoded = column.dictionary_encode(null_encoding="encode")
        indices = encoded.indices
        found = storage(indices, np.dtype(np.int32))
        if indices.null_count:  # as for a column of nothing but nulls
            found = np.where(nulls(indices), 0, found)
        if at:
            pairs = to_arrow(codes.astype(np.int64) * len(encoded.dictionary) + found)
            found = numbers(pairs.dictionary_encode().indices)
        codes = found
    return codes, first_rows(codes)


def first_rows(codes: np.ndarray) -> np.ndarray:
    """Where each number first stands, among numbers that are given out in order."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
