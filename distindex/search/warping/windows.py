"""The windows that are within reach of a query under warping, at any length, from the signals alone.

The windows whose means over segments are near the envelope's are normalised into the funnel.
"""

from collections.abc import Iterator

import numpy as np

from distindex.jit import kernel
from distindex.search.distances import normalise
from distindex.search.lanes import LANES, at_most, first_lane, larger, load, smaller, zeros
from distindex.search.sliding.runs import scattered
from distindex.search.sliding.sweep import Bounded, as_compiled
from distindex.search.warping.envelopes import Target
from distindex.search.warping.funnel import (
    ENTRY,
    WORK,
    Funnel,
    Goal,
    admit,
    drain,
    funnel_for,
    has_room,
    pour,
    reach_of,
)
from distindex.search.warping.margins import (
    FARTHEST,
    UNKNOWN,
)
from distindex.search.warping.pieces import STARTS, Piece, empty_piece, summarise

#: Stretches of this many points are taken in a scattered order, so that some good matches come early.
_SCATTERED = 4 * STARTS
#: After every so many segments, 64 windows that are all out of reach are left.
_CHECK_EVERY = 8


@kernel(allocates=False, forceinline=True)
def _near_by_means(piece: Piece, target: Target, first: int, reach: float, alive: int) -> int:
    """Which of the 64 windows from `first` on, of those `alive`, have means near enough to the envelope."""
    channels, segments = target.floor_means.shape
    slack = (load(piece.blurs, first) + target.error) * (np.sqrt(target.values.size) * target.outward)
    limits = (slack + reach) * (slack + reach) * (1 / target.segment)
    total = zeros()
    for channel in range(channels):
        scales = load(piece.scales, channel * STARTS + first)
        shifts = load(piece.shifts, channel * STARTS + first)
        at = channel * piece.moving.shape[1] + first
        for start in range(0, segments, _CHECK_EVERY):
            for number in range(np.uint64(start), np.uint64(min(start + _CHECK_EVERY, segments))):
                means = load(piece.moving, at + np.int64(number) * target.segment) * scales + shifts
                floor = target.floor_means[channel, number]
                gap = means - smaller(larger(means, floor), target.ceiling_means[channel, number])
                total = total + gap * gap
            alive &= at_most(total, limits)
            if not alive:
                return 0
    return alive


@kernel(allocates=False, fastmath={"contract"})
def _write_window(
    piece: Piece, target: Target, values: np.ndarray, start: int, normalize: bool, funnel: Funnel
) -> float:
    """Write a window of the piece into the funnel's next row, and give its error."""
    row = funnel.rows[ENTRY, funnel.counts[ENTRY]]
    channels, length = target.values.shape
    window = values[start : start + length]
    clear = normalize and piece.blurs[start] < UNKNOWN
    error = target.error + (piece.blurs[start] if clear else 0.0)
    x = piece.exact[0]
    for channel in range(channels):
        row[funnel.band.first_error + channel] = error
        out = row[channel * length :]
        for j in range(length):
            x[j] = window[j, np.uint64(channel)]
        if clear:
            origin = piece.frames[channel, 0]
            scale = piece.frames[channel, 1] * piece.scales[channel, start]
            shift = np.float64(piece.shifts[channel, start])
            for j in range(length):
                out[j] = (x[j] - origin) * scale + shift
            continue
        if normalize:
            normalise(x, piece.order, piece.exact[1], piece.partial)
        centre = target.centres[channel]
        for j in range(length):
            out[j] = min(max((x[j] - centre) * target.unit, -FARTHEST), FARTHEST)
    return float(error)


@kernel(allocates=False)
def _feed(
    funnel: Funnel,
    target: Target,
    goal: Goal,
    piece: Piece,
    values: np.ndarray,
    runs: np.ndarray,
    stride: int,
    normalize: bool,
) -> int:
    """Use up runs from the front while the funnel has room, and give how many are spent."""
    length = target.values.shape[1]
    done = 0
    while done < len(runs) and has_room(funnel):
        first = runs[done, 0]
        # Only windows that overlap may share a piece, since a NaN could lie between others.
        starts = (min(runs[done, 1] - first, STARTS if stride < length else 1) - 1) // stride * stride + 1
        points = values[first : first + starts + length - 1]
        funnel.counts[WORK] += 64 * points.size
        summarise(piece, target, points, normalize)
        start = 0
        while start < starts and has_room(funnel):
            group = start // LANES * LANES
            stop = min(group + LANES, starts)
            alive = 0
            if stride == 1:
                alive = ~(-2 << (stop - group - 1))
                start = stop
            while start < stop:
                alive |= 1 << (start - group)
                start += stride
            alive = _near_by_means(piece, target, group, reach_of(goal, target), alive)
            while alive:
                at = group + first_lane(alive)
                alive &= alive - 1
                admit(
                    funnel,
                    target,
                    goal,
                    first + at,
                    _write_window(piece, target, points, at, normalize, funnel),
                )
        runs[done, 0] = first + start
        done += runs[done, 0] >= runs[done, 1]
    if done == len(runs):
        drain(funnel, target, goal)
    return done


def sweep_envelope(
    values: np.ndarray, runs: np.ndarray, stride: int, target: Target, normalize: bool, goal: Goal
) -> Iterator[Bounded]:
    """Every window of `runs` that may be in reach, once, in parts of a bounded size.

    `values` is ``[point]`` or ``[point, channel]``. No window may hold a NaN.
    """
    channels, length = target.values.shape
    values = as_compiled(values).reshape(len(values), channels)
    runs = scattered(runs, stride, _SCATTERED)
    funnel = funnel_for(channels, length, 1 << length.bit_length(), coarse=False)
    piece = empty_piece(channels, length)

    def feed() -> bool:
        nonlocal runs
        runs = runs[_feed(funnel, target, goal, piece, values, runs, int(stride), bool(normalize)) :]
        return not len(runs)

    return pour(funnel, feed)
