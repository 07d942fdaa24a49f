"""Series from columns of lists: one column, a column for each channel, or one of lists of channels."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from distindex.tables.buffers import list_parts, nulls, with_nulls
from distindex.tables.series.layout import Layout
from distindex.tables.series.signals import Signals, offsets_of, ranges, values_and_nulls


def from_lists(column: pa.Array) -> Signals:
    """Make a series of each list. A null has no points."""
    items, offsets = list_parts(column)
    values, null = values_and_nulls(items)
    signals = Signals(values, offsets, null)
    if not column.null_count:
        return signals
    # A null row may still span items, which are not data.
    present = ~nulls(column)
    kept = signals.only(present)
    return Signals(kept.values, kept.offsets[np.concatenate([[0], np.cumsum(present)])], kept.null)


def from_channels(columns: list[pa.Array], layout: Layout) -> tuple[Signals, dict[int, str]]:
    """Make a series of each row, and say what is wrong with the rows whose channels do not fit together.

    A series is as long as its longest channel. What the others lack is null.
    """
    faults: dict[int, str] = {}
    if len(columns) == 1:
        if (regular := _regular(columns[0], len(layout.channels))) is not None:
            return regular, faults
        columns, faults = _split(columns[0], len(layout.channels))
    channels = [from_lists(column) for column in columns]
    lengths = np.stack([channel.lengths for channel in channels], axis=1)
    longest = lengths.max(axis=1)
    absent = np.stack([nulls(column) for column in columns], axis=1)
    # In a signal, a channel that is null only takes the windows with it, as any missing value does.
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


def _regular(column: pa.Array, count: int) -> Signals | None:
    """Read lists of channels in one step, if they all have one shape and no nulls."""
    lists, offsets = list_parts(column)
    items, starts = list_parts(lists)
    has_nulls = column.null_count or lists.null_count or items.null_count
    if has_nulls or np.any(np.diff(offsets) != count) or np.any(np.diff(starts, 2)):
        return None
    length = int(starts[1])
    cube = values_and_nulls(items)[0].reshape(len(column), count, length)
    values = np.stack([cube[:, channel].reshape(-1) for channel in range(count)], axis=1)
    return Signals(values, np.arange(len(column) + 1) * length)


def _split(column: pa.Array, count: int) -> tuple[list[pa.Array], dict[int, str]]:
    """Make a column of each channel. Rows with another number of channels are null in all."""
    lists, offsets = list_parts(column)
    counts = np.diff(offsets)
    null = nulls(column)
    odd = (counts != count) & ~null
    faults = {row: f"has {counts[row]} channel(s), not {count}" for row in np.flatnonzero(odd).tolist()}
    return [lists.take(with_nulls(offsets[:-1] + at, null | odd)) for at in range(count)], faults


def _interleaved(channels: list[Signals], offsets: np.ndarray) -> Signals:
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
    return Signals(values, offsets, null if null.any() else None)
