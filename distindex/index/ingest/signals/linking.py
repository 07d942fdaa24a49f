"""Where each part stands in its signal, and which other parts its points and windows rest on.

A *cell* is a time or, with a grid, a step of it. Neighbouring parts may share one, which is the earlier's.
The empty cells of a grid between two parts are the earlier's too.
"""

from typing import NamedTuple

import numpy as np

from distindex.index.format.entries import Settings
from distindex.tables.series.resampling import check_resampled, grid_cells
from distindex.tables.series.signals import offsets_of, ranges


class Extents(NamedTuple):
    """Parts in order of signal and time, none of which begins before the one before it ends."""

    signals: np.ndarray
    first: np.ndarray
    last: np.ndarray
    cells: np.ndarray  # before any grid
    known: np.ndarray  # the cells that have a value; with channels, (parts, channels)


class Links(NamedTuple):
    """For each part."""

    own: np.ndarray  # its points
    before: np.ndarray  # its signal's points before it
    after: np.ndarray
    shared: np.ndarray  # whether its first cell is an earlier part's
    needs: np.ndarray  # int64[part, range, (first, stop)]: the parts that must be read to build it


def _next_of(flags: np.ndarray) -> np.ndarray:
    """For each place, the first later one that is flagged, or the length."""
    places = np.append(np.flatnonzero(flags), len(flags))
    return places[places.searchsorted(np.arange(len(flags)), "right")]


def _previous_of(flags: np.ndarray) -> np.ndarray:
    """For each place, the last earlier one that is flagged, or -1."""
    return np.asarray(len(flags) - 1 - _next_of(flags[::-1])[::-1])


def _cell_mates(first: np.ndarray, last: np.ndarray, shared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The earliest part that has readings in each part's first cell, and the latest in its last."""
    numbers = np.cumsum(np.column_stack([~shared, first != last]).ravel())
    firsts, lasts = numbers[0::2], numbers[1::2]
    return lasts.searchsorted(firsts), firsts.searchsorted(lasts, "right") - 1


def link(parts: Extents, settings: Settings) -> Links:
    layout = settings.layout
    signals = parts.signals
    index = np.arange(len(signals))
    head = signals.searchsorted(signals)
    end = signals.searchsorted(signals, "right") - 1
    first, last = parts.first, parts.last
    if layout.step is not None:
        first = grid_cells(first, layout.step)
        last = grid_cells(last, layout.step)
    shared = (index > head) & (first == np.roll(last, 1))
    if layout.step is None:
        own = read = parts.cells - shared
    else:
        begin = first + shared
        stop = np.where(index < end, np.roll(begin, -1), last + 1)
        check_resampled(float(np.max(stop.astype(float) - begin)))
        own = (stop - begin).astype(np.int64)
        read = (last + 1 - begin).astype(np.int64)  # those up to its last reading
    positions = offsets_of(own)
    after = positions[end + 1] - positions[1:]

    # The last point of its last window is in this part. An empty cell is made only if a later one is read.
    point = positions[1:] - 1 + np.minimum(after, settings.length - 1)
    reached = np.clip(positions.searchsorted(point, "right") - 1, index, end)
    is_empty = point - positions[reached] >= read[reached]
    earliest, latest = _cell_mates(first, last, shared)
    stop = np.maximum(latest[reached], reached + is_empty) + 1
    needs = [(index if layout.fill is None else earliest, stop)]
    if layout.fill is not None:
        # A hole is filled from the nearest values on either side, however far they are. A value at a time
        # that two parts have may give way to a missing one, so the search goes on to one that is sure.
        touches = (index > head) & (parts.first == np.roll(parts.last, 1))
        for known in np.atleast_2d(parts.known.T):  # each channel has holes of its own
            maybe = known > 0
            sure = known > touches.astype(np.int64) + np.roll(touches, -1)
            near = _previous_of(maybe)
            far = np.maximum(_previous_of(sure), head)
            needs.append((earliest[far], np.where(near >= head, latest[near] + 1, 0)))
            near = _next_of(maybe)[reached]
            far = np.minimum(_next_of(sure)[reached], end)
            needs.append((earliest[np.minimum(near, end)], np.where(near <= end, latest[far] + 1, 0)))
    spans = np.stack([np.column_stack(pair) for pair in needs], axis=1)
    return Links(own, positions[:-1] - positions[head], after, shared, spans)


def needed_parts(needs: np.ndarray) -> np.ndarray:
    """Every part that is in any of these ranges, in order."""
    spans = needs.reshape(-1, 2)
    spans = spans[np.argsort(spans[:, 0], kind="stable")]
    covered = np.maximum.accumulate(np.append(0, spans[:, 1]))[:-1]
    starts = np.maximum(spans[:, 0], covered)
    return ranges(starts, np.maximum(spans[:, 1] - starts, 0))
