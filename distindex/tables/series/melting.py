"""The columns layout, in which each column is a series, read as the long table that it stands for."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from distindex.errors import InputError
from distindex.tables.buffers import list_parts, strings, to_arrow, with_nulls
from distindex.tables.pieces import Piece
from distindex.tables.series.ids import in_bucket
from distindex.tables.series.layout import Layout
from distindex.tables.series.signals import side_by_side, values_and_nulls

# No file's column is called so: text with a NUL is refused.
_HEADER, _VALUE = "\0header", "\0value"


def as_long(layout: Layout) -> Layout:
    """Return the layout of the batches that `long_batches` yields."""
    if layout.kind != "columns":
        return layout
    return replace(layout, kind="long", id=(_HEADER,), values=(_VALUE,), width=None)


def long_batches(
    piece: Piece, layout: Layout, bucket: tuple[int, int] = (0, 1)
) -> Iterator[tuple[pa.RecordBatch, np.ndarray]]:
    """Yield batches with one reading in each row, and the row of the file that each came from.

    In the columns layout only the bucket's own columns are read. A long table comes whole.
    """
    if layout.kind == "columns":
        headers = to_arrow(np.arange(layout.width)) if layout.width else strings(layout.values)
        chosen = np.flatnonzero(in_bucket(headers, bucket))
        if not len(chosen):
            return
        if not layout.width:
            layout = replace(layout, values=tuple(layout.values[at] for at in chosen))
    row = piece.start
    for batch in piece.batches(layout.columns, as_stored=layout.values):
        rows = np.arange(row, row + batch.num_rows)
        row += batch.num_rows
        if layout.kind != "columns":
            yield batch, rows
            continue
        values = _of_array(batch, layout, chosen, piece) if layout.width else _of_columns(batch, layout)
        names = headers.take(to_arrow(np.repeat(chosen, len(rows))))
        source = np.tile(np.arange(len(rows)), len(chosen))
        shared = batch.select(replace(layout, values=()).columns)
        columns = [column.take(to_arrow(source)) for column in shared.columns]
        yield (
            pa.record_batch([names, values, *columns], [_HEADER, _VALUE, *shared.schema.names]),
            rows[source],
        )


def reading_values(batch: pa.RecordBatch, long: Layout, piece: Piece) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the values in a batch of `long_batches`, with a mask if any is null."""
    if long.width:
        columns = [_of_array(batch, long, np.array([at]), piece) for at in range(long.width)]
    else:
        columns = batch.select(long.values).columns
    return side_by_side(columns) if long.channels else values_and_nulls(columns[0])


def _of_columns(batch: pa.RecordBatch, layout: Layout) -> pa.Array:
    parts = [values_and_nulls(column) for column in batch.select(layout.values).columns]
    null = np.concatenate([np.zeros(len(part), bool) if mask is None else mask for part, mask in parts])
    return with_nulls(np.concatenate([part for part, _ in parts]), null)


def _of_array(batch: pa.RecordBatch, layout: Layout, chosen: np.ndarray, piece: Piece) -> pa.Array:
    column = batch.column(layout.values[0])
    items, offsets = list_parts(column)
    if column.null_count or np.any(np.diff(offsets) != layout.width):
        each = "channel" if layout.channels else "series"
        raise InputError(
            f"each row of {piece.file.path} must have {layout.width} values, one for each {each}"
        )
    return items.take(to_arrow((chosen[:, None] + offsets[:-1]).reshape(-1)))
