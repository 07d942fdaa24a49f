"""Read some pieces of a dataset as one block of checked series: the first step of a build task.

`raw_chunks` reads the series of any layout, `clean_chunk` drops the bad ones and resamples the rest, and
`collect_series` concatenates the chunks.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.arrays import list_parts, nulls, numpy_type, offsets_of, ranges, strings, to_arrow, with_nulls
from distindex.errors import InputError
from distindex.tables.dataset import Piece
from distindex.tables.formats.memory import ArrayReader
from distindex.tables.schemas import item_type
from distindex.tables.series.bad_rows import BadRows, drop_bad_series
from distindex.tables.series.layout import Layout
from distindex.tables.series.long import long_series, series_groups
from distindex.tables.series.ragged import (
    RaggedSeries,
    SeriesChunk,
    all_usable,
    fill_missing,
    joined_marks,
    side_by_side,
    to_length,
    values_and_nulls,
    without_padding,
)
from distindex.tables.series.readings import id_and_kept_columns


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
    unordered : int
        Readings left out for another of the same time, though a table's log cannot tell which is newer.
    filled : ndarray of bool or None
        Marks the `values` that the layout's `fill` made up.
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
    unordered: int = 0
    filled: np.ndarray | None = None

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
    bad_rows = BadRows(on_bad)
    expected = 0 if layout.runs_down else sum(piece.rows for piece in pieces) * (layout.length or 0)
    chunks = clean_chunks(pieces, layout, bad_rows, bucket)
    return collect_series(chunks, layout, bad_rows, least_dtype(pieces, layout), expected)


def clean_chunks(
    pieces: Sequence[Piece], layout: Layout, bad_rows: BadRows, bucket: tuple[int, int] = (0, 1)
) -> Iterator[SeriesChunk]:
    for chunk in raw_chunks(pieces, layout, bad_rows, bucket):
        yield clean_chunk(chunk, layout, bad_rows)


def clean_chunk(chunk: SeriesChunk, layout: Layout, bad_rows: BadRows) -> SeriesChunk:
    """Cut off padding, drop or refuse bad series, and resample the rest to the layout's length."""
    chunk = drop_bad_series(without_padding(chunk) if layout.padded else chunk, layout, bad_rows)
    if layout.points is None:
        return chunk
    return replace(chunk, signals=to_length(chunk.signals, layout.points, layout.gap_limit))


def raw_chunks(
    pieces: Sequence[Piece], layout: Layout, bad_rows: BadRows, bucket: tuple[int, int] = (0, 1)
) -> Iterator[SeriesChunk]:
    """Yield the series in some pieces, filled and on their time grid if asked, but not yet checked."""
    if layout.runs_down:
        for group in series_groups(pieces, layout):
            yield from long_series(group, layout, bad_rows, bucket)
        return
    for piece in pieces:
        view = _array_view(piece, layout)
        yield from _row_series(piece, layout) if view is None else [view]


def _row_series(piece: Piece, layout: Layout) -> Iterator[SeriesChunk]:
    """Yield the series of a piece in the list or wide layout, one chunk for each batch."""
    at = piece.start
    for batch in piece.batches(layout.columns, as_stored=layout.values):
        numbers = np.arange(at, at + batch.num_rows)
        at += batch.num_rows
        rows = id_and_kept_columns(batch, layout, piece.file.path, numbers)
        values = batch.select(layout.values)
        if (omitted := _omitted(piece, rows, numbers)).any():
            numbers, rows, values = (numbers[~omitted], rows.filter(~omitted), values.filter(~omitted))
            if not len(numbers):
                continue
        absent = None
        faults: dict[int, str] = {}
        if layout.kind == "wide":
            signals = _from_columns(values.columns)
        else:
            if all(column.null_count for column in values.columns):
                absent = np.logical_and.reduce([nulls(column) for column in values.columns])
            if layout.channels:
                signals, faults = _from_channels(values.columns, layout)
            else:
                signals = _from_lists(values.column(0))
        chunk = _chunk_of(piece, fill_missing(signals, layout.fill, None), rows, numbers)
        yield replace(chunk, absent=absent, faults=faults)


def _array_view(piece: Piece, layout: Layout) -> SeriesChunk | None:
    """Return the series of a NumPy array without copying them; None if they need any conversion."""
    if not isinstance(piece.reader, ArrayReader) or layout.kept or layout.points or layout.channels:
        return None
    array = piece.reader.array
    if not (
        array.flags.c_contiguous and array.flags.aligned and array.dtype.isnative and array.itemsize <= 8
    ):
        return None
    if not all_usable(array):
        return None
    numbers = np.arange(piece.start, piece.stop)
    rows = id_and_kept_columns(pa.record_batch([], []), layout, piece.file.path, numbers)
    if _omitted(piece, rows, numbers).any():
        return None
    signals = RaggedSeries(array.reshape(-1), np.arange(len(array) + 1) * array.shape[1])
    return _chunk_of(piece, signals, rows, numbers)


def _omitted(piece: Piece, rows: pa.RecordBatch, numbers: np.ndarray) -> np.ndarray:
    return np.zeros(len(numbers), bool) if piece.omits is None else piece.omits(rows.column(0), numbers)


def _chunk_of(piece: Piece, signals: RaggedSeries, rows: pa.RecordBatch, numbers: np.ndarray) -> SeriesChunk:
    file = np.zeros(len(numbers), np.int32)
    return SeriesChunk(signals, rows, piece.file.partition, [piece.file.path], file, numbers)


def _from_columns(columns: list[pa.Array]) -> RaggedSeries:
    """Make a series of each row of a wide table."""
    values, null = side_by_side(columns)
    offsets = np.arange(len(values) + 1) * len(columns)
    return RaggedSeries(values.reshape(-1), offsets, None if null is None else null.reshape(-1))


def _from_lists(column: pa.Array) -> RaggedSeries:
    """Make a series of each list. A null list has no points."""
    items, offsets = list_parts(column)
    values, null = values_and_nulls(items)
    signals = RaggedSeries(values, offsets, null)
    if not column.null_count:
        return signals
    # A null row may still span items, which are not data.
    present = ~nulls(column)
    kept = signals.only(present)
    return RaggedSeries(kept.values, kept.offsets[offsets_of(present)], kept.null)


def _from_channels(columns: list[pa.Array], layout: Layout) -> tuple[RaggedSeries, dict[int, str]]:
    """Make a series of each row, from a list column for each channel or one of lists of channels.

    A series is as long as its longest channel, and the others are padded with nulls. Also return, by row, the
    reason why its channels do not fit together.
    """
    faults: dict[int, str] = {}
    if len(columns) == 1:
        if (regular := _regular_channels(columns[0], len(layout.channels))) is not None:
            return regular, faults
        columns, faults = _split_channels(columns[0], len(layout.channels))
    channels = [_from_lists(column) for column in columns]
    lengths = np.stack([channel.lengths for channel in channels], axis=1)
    longest = lengths.max(axis=1)
    absent = np.stack([nulls(column) for column in columns], axis=1)
    # In a windowed layout, a null channel is only missing values, which exclude the windows that hold them.
    short = (lengths < longest[:, None]) & ~(absent & layout.windowed)
    for row in np.flatnonzero(short.any(axis=1)).tolist():
        at, full = short[row].argmax(), lengths[row].argmax()
        name, other = layout.channels[at], layout.channels[full]
        if absent[row, at]:
            faults[row] = f"has a null in place of its channel {name!r}"
        else:
            faults[row] = (
                f"has {lengths[row, at]} points in the channel {name!r} but {longest[row]} in {other!r}"
            )
    return _interleaved(channels, offsets_of(longest)), faults


def _regular_channels(column: pa.Array, count: int) -> RaggedSeries | None:
    """Read lists of channels by one reshape; None unless all have one shape and no nulls."""
    lists, offsets = list_parts(column)
    items, starts = list_parts(lists)
    has_nulls = column.null_count or lists.null_count or items.null_count
    if has_nulls or np.any(np.diff(offsets) != count) or np.any(np.diff(starts, 2)):
        return None
    length = int(starts[1])
    cube = values_and_nulls(items)[0].reshape(len(column), count, length)
    values = np.stack([cube[:, channel].reshape(-1) for channel in range(count)], axis=1)
    return RaggedSeries(values, np.arange(len(column) + 1) * length)


def _split_channels(column: pa.Array, count: int) -> tuple[list[pa.Array], dict[int, str]]:
    """Make a list column of each channel. A row with another number of channels is null in all."""
    lists, offsets = list_parts(column)
    counts = np.diff(offsets)
    null = nulls(column)
    odd = (counts != count) & ~null
    faults = {row: f"has {counts[row]} channel(s), not {count}" for row in np.flatnonzero(odd).tolist()}
    return [lists.take(with_nulls(offsets[:-1] + at, null | odd)) for at in range(count)], faults


def _interleaved(channels: list[RaggedSeries], offsets: np.ndarray) -> RaggedSeries:
    """Stack channels as (points, channels), with nulls where a channel is shorter than its series."""
    shape = (offsets[-1], len(channels))
    # A channel with no values here may have no type of its own either.
    dtypes = [channel.values.dtype for channel in channels if len(channel.values)]
    values = np.zeros(shape, np.result_type(*dtypes or [np.dtype(np.float32)]))
    null = np.ones(shape, bool)
    for at, channel in enumerate(channels):
        is_whole = len(channel.values) == len(values)
        points = slice(None) if is_whole else ranges(offsets[:-1], channel.lengths)
        values[points, at] = channel.values
        null[points, at] = False if channel.null is None else channel.null
    return RaggedSeries(values, offsets, null if null.any() else None)


def least_dtype(pieces: Sequence[Piece], layout: Layout) -> np.dtype:
    """Return the dtype that the dataset's schema gives the values. A file's own type may be wider."""
    if not pieces or layout.points or layout.step:
        return np.dtype(np.float64)
    kinds = {pieces[0].schema.field(name).type for name in layout.values}
    return np.result_type(*(numpy_type(item_type(kind)) for kind in kinds))


def collect_series(
    chunks: Iterable[SeriesChunk], layout: Layout, bad_rows: BadRows, dtype: np.dtype, expected: int = 0
) -> SeriesBlock:
    """Concatenate checked chunks, in `dtype` or a wider one. `expected` is the total points, or 0."""
    values = _ArrayBuilder(dtype, expected, layout.point_shape)
    timed = layout.windowed and layout.time_type is not None
    times = _ArrayBuilder(np.dtype("f8" if timed and pa.types.is_floating(layout.time_type) else "i8"), 0)
    none = np.empty(0, np.int64)
    lengths, gaps, rows, first_rows = [none], [none], [], [none]
    partitions: list[tuple[list[str], np.ndarray]] = []
    files: list[tuple[list[str], np.ndarray]] = []
    filled = []
    for chunk in chunks:
        signals = chunk.signals
        filled.append((values.size, signals.filled))
        if timed and signals.times is not None:
            gaps.append(values.size + (none if layout.points else signals.gaps(layout.gap_limit)))
            times.append(signals.times)
        values.append(signals.values)
        lengths.append(signals.lengths)
        rows.append(chunk.rows)
        if len(chunk.row):
            partitions.append(([chunk.partition], np.zeros(len(chunk.row), np.int32)))
            files.append((chunk.paths, chunk.file))
            first_rows.append(chunk.row)
    origin = [_concat_coded(partitions), _concat_coded(files), to_arrow(np.concatenate(first_rows))]
    return SeriesBlock(
        values.finish(),
        offsets_of(np.concatenate(lengths)),
        pa.Table.from_batches(rows, layout.schema).combine_chunks(),
        pa.Table.from_arrays(origin, ["partition", "file", "row"]),
        times.finish() if timed else None,
        np.concatenate(gaps),
        bad_rows.count,
        bad_rows.reported,
        bad_rows.lost,
        bad_rows.unordered,
        joined_marks(filled, (values.size, *layout.point_shape)),
    )


class _ArrayBuilder:
    """Concatenates arrays in a dtype that holds them all.

    If the capacity is known, each part is copied into place at once, so that its batch can be freed.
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


def _concat_coded(parts: list[tuple[list[str], np.ndarray]]) -> pa.Array:
    """Make one dictionary array of several pairs of names and indices into those."""
    numbers: dict[str, int] = {}
    codes = [np.empty(0, np.int32)]
    for names, indices in parts:
        codes.append(np.array([numbers.setdefault(name, len(numbers)) for name in names], np.int32)[indices])
    return pa.DictionaryArray.from_arrays(to_arrow(np.concatenate(codes)), strings(list(numbers)))
