"""Series of unequal lengths that were padded at the end with nulls or NaN, to fit a table or an array."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from distindex.tables.series.signals import Chunk, Signals, in_any_channel, offsets_of, ranges


def unpadded_lengths(signals: Signals) -> np.ndarray:
    """Return each series' length up to its last value that is not missing, in any channel."""
    missing = np.isnan(signals.values)
    if signals.null is not None:
        missing |= signals.null
    if not missing.any():
        return signals.lengths
    ends = np.concatenate([[0], np.flatnonzero(in_any_channel(~missing)) + 1])
    last = ends[np.searchsorted(ends, signals.offsets[1:], side="right") - 1]
    return np.asarray(np.maximum(last - signals.offsets[:-1], 0))


def without_padding(chunk: Chunk) -> Chunk:
    """Cut off each series' padding. One with no value at all stays whole, to be reported as it is."""
    signals = chunk.signals
    lengths = unpadded_lengths(signals)
    lengths = np.where(lengths > 0, lengths, signals.lengths)
    if np.array_equal(lengths, signals.lengths):
        return chunk
    kept = ranges(signals.offsets[:-1], lengths)
    null = None if signals.null is None else signals.null[kept]
    times = None if signals.times is None else signals.times[kept]
    chunk = replace(chunk, signals=Signals(signals.values[kept], offsets_of(lengths), null, times))
    if (row_of := chunk.row_of) is None:
        return chunk
    return replace(chunk, row_of=lambda position: row_of(int(kept[position])))
