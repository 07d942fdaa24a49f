"""Align signals in time, on the clock of one of them.

The clock *ticks* at each of that signal's own times. Where it has no readings, the clock goes on at its usual
step, but only as far as other signals have readings there: a dropout keeps its duration, and a weekend with
no trading closes up. Each tick then takes a signal's nearest reading within half a step.

Times are int64 or float64, and the same type throughout.
"""

import math
from typing import NamedTuple

import numpy as np

from distindex.arrays import ranges
from distindex.jit import kernel

#: Readings that are further apart than so many steps have room for a tick between them.
_SKIPS_FROM = 1.5


class TickGrid(NamedTuple):
    """Tick i fills ``columns[i]`` of a row of values, from the readings at ``lows[i] <= time < highs[i]``."""

    ticks: np.ndarray
    lows: np.ndarray
    highs: np.ndarray
    columns: np.ndarray

    @classmethod
    def of(cls, ticks: np.ndarray, step: float, columns: np.ndarray) -> "TickGrid":
        if ticks.dtype.kind == "f":
            before = after = step / 2
            middles = ticks[:-1] + np.diff(ticks) / 2
        else:
            before, after = math.floor(step / 2), math.ceil(step / 2)
            middles = ticks[:-1] + (np.diff(ticks) + 1) // 2
        lows, highs = ticks - before, ticks + after
        np.maximum(lows[1:], middles, out=lows[1:])
        np.minimum(highs[:-1], middles, out=highs[:-1])
        return cls(ticks, lows, highs, columns)


def silences(times: np.ndarray, step: float, before: bool, after: bool) -> np.ndarray:
    """Return the open intervals ``[silence, (from, to)]`` between sorted times that have room for a tick.

    With `before` and `after`, all the time before the first and after the last counts too.
    """
    limits = np.finfo(np.float64) if times.dtype.kind == "f" else np.iinfo(np.int64)
    ends = np.concatenate([[limits.min], times, [limits.max]])
    has_room = np.concatenate([[before], np.diff(times) > _SKIPS_FROM * step, [after]])
    return np.column_stack([ends[:-1], ends[1:]])[has_room]


def ticks_in(silent: np.ndarray, own: np.ndarray, step: float, others: np.ndarray) -> np.ndarray:
    """Return the ticks in the `silences` of the times `own` that are nearest to the sorted times `others`.

    A silence between two readings is divided evenly, so the ticks there meet the next reading.
    """
    firsts = others.searchsorted(silent[:, 0], "right")
    times = others[ranges(firsts, others.searchsorted(silent[:, 1]) - firsts)]
    following = own.searchsorted(times)
    origins = own[np.maximum(following - 1, 0)]
    durations = own[np.minimum(following, len(own) - 1)] - origins  # 0 outside all of `own`
    counts = np.rint(durations / step)
    widths = np.where(counts > 0, durations / np.maximum(counts, 1), step)
    numbers = np.floor((times - origins) / widths + 0.5)
    offsets = numbers * widths
    ticks = origins + (offsets if own.dtype.kind == "f" else np.rint(offsets).astype(np.int64))
    return np.unique(ticks[(numbers != 0) & (numbers != counts)])


@kernel(allocates=False)
def nearest_readings(
    times: np.ndarray,
    pieces: np.ndarray,
    clock: TickGrid,
    offsets: np.ndarray,
    cells: np.ndarray,
    addresses: np.ndarray,
) -> int:
    """List the readings that are nearer to their tick than any before them, and return how many there are.

    ``pieces[piece] = (row, first, stop)`` says that ``times[first:stop]`` are of the signal in that row.
    ``offsets[row, column]`` is how late the nearest reading so far is, and is updated. Of two that are
    equally near, the earlier counts. `addresses` receives their indices in `times`, and `cells` those in
    the flattened `offsets`.
    """
    ticks, lows, highs, columns = clock
    count = 0
    for piece in range(len(pieces)):
        row, first, stop = pieces[piece, 0], pieces[piece, 1], pieces[piece, 2]
        first = _first_at_least(times, first, stop, lows[0])
        stop = _first_at_least(times, first, stop, highs[-1])
        tick = _first_at_least(highs, 0, len(highs), times[first]) if first < stop else 0
        for address in range(first, stop):
            time = times[address]
            while time >= highs[tick]:
                tick += 1
            offset = float(time - ticks[tick])
            column = columns[tick]
            least = offsets[row, column]
            if time >= lows[tick] and (abs(offset) < abs(least) or offset == -least < 0):
                offsets[row, column] = offset
                cell = row * offsets.shape[1] + column
                if not count or cells[count - 1] != cell:
                    count += 1
                cells[count - 1] = cell
                addresses[count - 1] = address
    return count


@kernel(allocates=False)
def _first_at_least(times: np.ndarray, first: int, stop: int, time: float) -> int:
    while first < stop:
        middle = (first + stop) // 2
        if times[middle] < time:
            first = middle + 1
        else:
            stop = middle
    return first
