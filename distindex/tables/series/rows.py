"""The layouts in which a row is a series: lists, or a column for each instant."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from distindex.tables.buffers import nulls
from distindex.tables.formats.memory import ArrayReader
from distindex.tables.pieces import Piece
from distindex.tables.series.ids import describe_rows
from distindex.tables.series.layout import Layout
from distindex.tables.series.lists import from_channels, from_lists
from distindex.tables.series.resampling import filled
from distindex.tables.series.signals import Chunk, Signals, all_usable, side_by_side


def row_series(piece: Piece, layout: Layout) -> Iterator[Chunk]:
    """Yield a piece's series batch by batch, filled if asked, but not yet screened."""
    at = piece.start
    for batch in piece.batches(layout.columns, as_stored=layout.values):
        numbers = np.arange(at, at + batch.num_rows)
        at += batch.num_rows
        rows = describe_rows(batch, layout, piece.file.path, numbers)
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
                signals, faults = from_channels(values.columns, layout)
            else:
                signals = from_lists(values.column(0))
        chunk = _chunk(piece, filled(signals, layout.fill, None), rows, numbers)
        yield replace(chunk, absent=absent, faults=faults)


def array_view(piece: Piece, layout: Layout) -> Chunk | None:
    """Return a NumPy piece's series where they lie, if they can be used as they are."""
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
    rows = describe_rows(pa.record_batch([], []), layout, piece.file.path, numbers)
    if _omitted(piece, rows, numbers).any():
        return None
    signals = Signals(array.reshape(-1), np.arange(len(array) + 1) * array.shape[1])
    return _chunk(piece, signals, rows, numbers)


def _omitted(piece: Piece, rows: pa.RecordBatch, numbers: np.ndarray) -> np.ndarray:
    return np.zeros(len(numbers), bool) if piece.omits is None else piece.omits(rows.column(0), numbers)


def _chunk(piece: Piece, signals: Signals, rows: pa.RecordBatch, numbers: np.ndarray) -> Chunk:
    file = np.zeros(len(numbers), np.int32)
    return Chunk(signals, rows, piece.file.partition, [piece.file.path], file, numbers)


def _from_columns(columns: list[pa.Array]) -> Signals:
    values, null = side_by_side(columns)
    offsets = np.arange(len(values) + 1) * len(columns)
    return Signals(values.reshape(-1), offsets, None if null is None else null.reshape(-1))
