"""Reading some pieces as one block of checked series: the first step of a build task."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.errors import InputError
from distindex.tables.buffers import strings, to_arrow
from distindex.tables.pieces import Piece
from distindex.tables.schemas import item_type, numpy_type
from distindex.tables.series.layout import Layout
from distindex.tables.series.long import long_series, series_groups
from distindex.tables.series.padding import without_padding
from distindex.tables.series.problems import Problems, screen
from distindex.tables.series.resampling import to_length
from distindex.tables.series.rows import array_view, row_series
from distindex.tables.series.signals import Chunk, offsets_of


@dataclass(frozen=True, eq=False)
class SeriesBlock:
    """Series laid end to end: series i is ``values[offsets[i]:offsets[i + 1]]``.

    Attributes
    ----------
    values : ndarray
        Contiguous, in the source's dtype. It may be a read-only view of the source. With channels its
        shape is (points, channels), and offsets, times and gaps count points.
    offsets : ndarray of int64
    rows : pyarrow.Table
        Each series' id and kept columns, in the layout's schema.
    origin : pyarrow.Table
        Each series' ``partition``, and the ``file`` and ``row`` where it begins.
    times : ndarray or None
        If windowed, each value's time as the layout's `time_type` stores it.
    gaps : ndarray of int64
        The positions that come more than `max_gap` after the one before in their series.
    skipped : int
        Rows or series left out as bad.
    skipped_rows : list of dict
        The ``file``, ``row``, ``id`` and ``reason`` of the first hundred.
    skipped_in : dict
        For each file with bad rows: how many, and how many of its rows were lost with them.
    """

    values: np.ndarray
    offsets: np.ndarray
    rows: pa.Table
    origin: pa.Table
    times: np.ndarray | None
    gaps: np.ndarray
    skipped: int
    skipped_rows: list[dict[str, Any]]
    skipped_in: dict[str, list[int]]

    def __len__(self) -> int:
        return len(self.offsets) - 1


def read_series(
    pieces: Sequence[Piece], layout: Layout, *, on_bad: str = "error", bucket: tuple[int, int] = (0, 1)
) -> SeriesBlock:
    """Read and check the series in some pieces.

    Unless the layout is windowed, every series has its length and only finite values. If it is,
    missing and infinite values are NaN.

    Parameters
    ----------
    pieces : sequence of Piece
        In the long and columns layouts, all the files of one or more partitions.
    layout : Layout
        From `infer_layout`.
    on_bad : {"error", "skip"}
        Whether a bad row is refused, or left out and counted.
    bucket : (int, int)
        In those layouts, ``(i, n)`` keeps the i-th of n disjoint sets of ids.

    Examples
    --------
    >>> from distindex.tables import infer_layout, open_dataset
    >>> dataset = open_dataset(np.array([[1.0, 2.0], [3.0, np.nan]]))
    >>> block = read_series(dataset.pieces(), infer_layout(dataset), on_bad="skip")
    >>> block.values.tolist(), block.skipped
    ([1.0, 2.0], 1)
    """
    if on_bad not in ("error", "skip"):
        raise InputError(f"on_bad must be 'error' or 'skip', not {on_bad!r}")
    if not 0 <= bucket[0] < bucket[1] or (bucket[1] > 1 and not layout.runs_down):
        raise InputError(f"the bucket {bucket} does not divide a {layout.kind} table")
    problems = Problems(on_bad)
    expected = 0 if layout.runs_down else sum(piece.rows for piece in pieces) * (layout.length or 0)
    chunks = checked_chunks(pieces, layout, problems, bucket)
    return collect_series(chunks, layout, problems, least_dtype(pieces, layout), expected)


def collect_series(
    chunks: Iterable[Chunk], layout: Layout, problems: Problems, dtype: np.dtype, expected: int = 0
) -> SeriesBlock:
    """Lay checked chunks end to end, in at least this dtype. `expected` is their points, if that is known."""
    values = _Vector(dtype, expected, layout.point_shape)
    timed = layout.windowed and layout.time_type is not None
    times = _Vector(np.dtype(np.float64 if timed and pa.types.is_floating(layout.time_type) else np.int64), 0)
    none = np.empty(0, np.int64)
    lengths, gaps, rows, origin = [none], [none], [], _Origin()
    for chunk in chunks:
        signals = chunk.signals
        if timed and signals.times is not None:
            gaps.append(values.size + (none if layout.points else signals.gaps(layout.max_gap)))
            times.append(signals.times)
        values.append(signals.values)
        lengths.append(signals.lengths)
        rows.append(chunk.rows)
        origin.append(chunk)
    return SeriesBlock(
        values.finish(),
        offsets_of(np.concatenate(lengths)),
        pa.Table.from_batches(rows, layout.schema).combine_chunks(),
        origin.finish(),
        times.finish() if timed else None,
        np.concatenate(gaps),
        problems.count,
        problems.reported,
        problems.lost,
    )


def checked_chunks(
    pieces: Sequence[Piece], layout: Layout, problems: Problems, bucket: tuple[int, int] = (0, 1)
) -> Iterator[Chunk]:
    for chunk in raw_chunks(pieces, layout, problems, bucket):
        yield checked(chunk, layout, problems)


def checked(chunk: Chunk, layout: Layout, problems: Problems) -> Chunk:
    """Cut off padding, apply the policy for bad series, and bring the rest to the layout's length."""
    chunk = screen(without_padding(chunk) if layout.padded else chunk, layout, problems)
    if layout.points is None:
        return chunk
    return replace(chunk, signals=to_length(chunk.signals, layout.points, layout.max_gap))


def raw_chunks(
    pieces: Sequence[Piece], layout: Layout, problems: Problems, bucket: tuple[int, int] = (0, 1)
) -> Iterator[Chunk]:
    if layout.runs_down:
        for group in series_groups(pieces, layout):
            yield from long_series(group, layout, problems, bucket)
        return
    for piece in pieces:
        view = array_view(piece, layout)
        yield from row_series(piece, layout) if view is None else [view]


def least_dtype(pieces: Sequence[Piece], layout: Layout) -> np.dtype:
    """Return the dtype that the dataset's schema gives the values. Those read may widen it."""
    if not pieces or layout.points or layout.step:
        return np.dtype(np.float64)
    kinds = {pieces[0].schema.field(name).type for name in layout.values}
    return np.result_type(*(numpy_type(item_type(kind)) for kind in kinds))


class _Vector:
    """Collects parts into one array of a type that holds them all.

    With a known capacity each part is copied into place at once, so that its batch can be freed.
    """

    def __init__(self, dtype: np.dtype, capacity: int, shape: tuple[int, ...] = ()) -> None:
        self.size = 0
        self._dtype, self._capacity = dtype, capacity
        self._shape = shape  # of one entry
        self._parts: list[np.ndarray] = []
        self._whole = np.empty((0, *shape), dtype)

    def append(self, part: np.ndarray) -> None:
        if not len(part):
            return
        self._dtype = np.result_type(self._dtype, part.dtype)
        if self._capacity in (0, len(part)):
            self._parts.append(part)
        else:
            if len(self._whole) == 0 or self._whole.dtype != self._dtype:
                wider = np.empty((self._capacity, *self._shape), self._dtype)
                wider[: self.size] = self._whole[: self.size]
                self._whole = wider
            self._whole[self.size : self.size + len(part)] = part
        self.size += len(part)

    def finish(self) -> np.ndarray:
        if len(self._parts) == 1:
            return np.require(self._parts[0], self._dtype, ["C", "A"])
        if not self._parts:
            return self._whole[: self.size]
        whole, stop = np.empty((self.size, *self._shape), self._dtype), self.size
        while self._parts:
            part = self._parts.pop()
            whole[stop - len(part) : stop] = part
            stop -= len(part)
        return whole


class _Origin:
    """Collects each series' partition, file and row."""

    def __init__(self) -> None:
        self._names: dict[str, dict[str, int]] = {"partition": {}, "file": {}}
        self._parts: dict[str, list[np.ndarray]] = {
            name: [np.empty(0, np.int32)] for name in (*self._names, "row")
        }

    def append(self, chunk: Chunk) -> None:
        partitions, files = self._names.values()
        if len(chunk.row):
            codes = np.array([files.setdefault(path, len(files)) for path in chunk.paths], np.int32)
            partition = partitions.setdefault(chunk.partition, len(partitions))
            self._parts["partition"].append(np.full(len(chunk.row), partition, np.int32))
            self._parts["file"].append(codes[chunk.file])
            self._parts["row"].append(chunk.row)

    def finish(self) -> pa.Table:
        columns = [
            pa.DictionaryArray.from_arrays(to_arrow(np.concatenate(self._parts[name])), strings(list(names)))
            for name, names in self._names.items()
        ]
        rows = to_arrow(np.concatenate(self._parts["row"], dtype=np.int64))
        return pa.Table.from_arrays([*columns, rows], list(self._parts))
