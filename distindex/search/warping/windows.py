"""The windows that are within reach of a query under warping, at any length, from the signals alone.

A *piece* is some consecutive windows. Running sums over it give every window's mean and deviation, and its
means over segments, which are one moving mean read at several places. The windows whose means are near the
envelope's are normalised into the funnel.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.search.distances import normalise, summing_order
from distindex.search.lanes import LANES, at_most, first_lane, larger, load, smaller, zeros
from distindex.search.margins import EPSILON, UNDERFLOW
from distindex.search.sliding.margins import MEAN_ERROR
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
    LEAST_ENERGY,
    MOST_BLUR,
    POINT_ERROR,
    RUNNING_ERROR,
    UNKNOWN,
)

#: The most points at which the windows of one piece start.
_STARTS = 2048
#: Stretches of this many points are taken in a scattered order, so that some good matches come early.
_SCATTERED = 4 * _STARTS
#: After every so many segments, 64 windows that are all out of reach are left.
_CHECK_EVERY = 8


class _Piece(NamedTuple):
    """In the target's units, a window's mean over a segment is ``moving * scale + shift``."""

    sums: np.ndarray  # float64[(points, squares), point]: of one channel, less its first point
    moving: np.ndarray  # float32[channel, point]
    scales: np.ndarray  # float32[channel, window]
    shifts: np.ndarray  # float32[channel, window]
    blurs: np.ndarray  # float32[window]: the most by which such a mean, or a point, is off
    frames: np.ndarray  # float64[channel, (origin, unit)]: `moving` is a mean less the origin, times the unit
    exact: np.ndarray  # float64[2, point], and the next two: room to normalise by the definition
    partial: np.ndarray
    order: np.ndarray


def _empty_piece(channels: int, length: int) -> _Piece:
    return _Piece(
        sums=np.zeros((2, _STARTS + length)),
        moving=np.zeros((channels, _STARTS + length), np.float32),
        scales=np.ones((channels, _STARTS), np.float32),
        shifts=np.zeros((channels, _STARTS), np.float32),
        blurs=np.zeros(_STARTS, np.float32),
        frames=np.empty((channels, 2)),
        exact=np.empty((2, length)),
        partial=np.empty(64),
        order=summing_order(length),
    )


@kernel(allocates=False, fastmath={"contract"})
def _run_sums(piece: _Piece, values: np.ndarray, channel: int) -> float:
    """Gives the total of the squares."""
    origin = np.float64(values[0, channel])
    sums = piece.sums[0, 1:]
    squares = piece.sums[1, 1:]
    total = energy = 0.0
    for i in range(len(values)):
        x = np.float64(values[i, np.uint64(channel)]) - origin
        total += x
        energy += x * x
        sums[i] = total
        squares[i] = energy
    piece.frames[channel, 0] = origin
    return energy


@kernel(allocates=False, fastmath={"contract"})
def _summarise_normalised(piece: _Piece, target: Target, channel: int, size: int, energy: float) -> None:
    length = target.values.shape[1]
    unit = 1 / np.sqrt(max(energy, LEAST_ENERGY))
    piece.frames[channel, 1] = unit
    sums, later_sums = piece.sums[0], piece.sums[0, target.segment :]
    moving = piece.moving[channel]
    factor = unit / target.segment
    for i in range(size - target.segment + 1):
        moving[i] = (later_sums[i] - sums[i]) * factor

    # The three sources of blur, by the powers of a window's inverse deviation that they grow with.
    running = np.float32(RUNNING_ERROR * size * np.sqrt(size / length) * (np.sqrt(length) + 16) / length)
    definition = np.float32(min(4 * MEAN_ERROR * (abs(piece.frames[channel, 0]) * unit + 1), 1.0))
    most = np.float32(MOST_BLUR if energy > LEAST_ENERGY else -1.0)
    target_unit = np.float32(target.unit)
    centre = np.float32(target.centres[channel] * target.unit)
    rounding = np.float32(POINT_ERROR) * abs(centre)
    later_sums = piece.sums[0, length:]
    squares, later_squares = piece.sums[1], piece.sums[1, length:]
    scales, shifts, blurs = piece.scales[channel], piece.shifts[channel], piece.blurs
    factor = unit / length
    for i in range(size - length + 1):
        mean = (later_sums[i] - sums[i]) * factor
        variance = np.float32((later_squares[i] - squares[i]) * unit * factor - mean * mean)
        inverse = np.float32(1) / np.sqrt(max(variance, np.float32(1e-30)))
        level = np.float32(mean) * inverse
        blur = (running * inverse + definition) * inverse + np.float32(POINT_ERROR) * abs(level)
        clear = blur < most
        scales[i] = inverse * target_unit if clear else np.float32(0)
        shifts[i] = -level * target_unit - centre if clear else np.float32(0)
        blurs[i] = max(blurs[i], blur * target_unit + rounding if clear else np.float32(UNKNOWN))


@kernel(allocates=False)
def _is_flat(values: np.ndarray, channel: int) -> bool:
    flat = True
    for i in range(len(values)):
        flat &= values[i, channel] == values[0, channel]
    return flat


@kernel(allocates=False)
def _summarise_flat(piece: _Piece, target: Target, channel: int, size: int) -> None:
    """A constant channel normalises to zeros."""
    piece.frames[channel, 1] = 0.0
    shift = -target.centres[channel] * target.unit
    for i in range(size - target.values.shape[1] + 1):
        piece.scales[channel, i] = 0.0
        piece.shifts[channel, i] = shift
        piece.blurs[i] = max(piece.blurs[i], POINT_ERROR * abs(shift))


@kernel(allocates=False)
def _summarise_raw(piece: _Piece, target: Target, channel: int, size: int, energy: float) -> None:
    sums, later_sums = piece.sums[0], piece.sums[0, target.segment :]
    moving = piece.moving[channel]
    level = piece.frames[channel, 0] - target.centres[channel]
    for i in range(size - target.segment + 1):
        mean = ((later_sums[i] - sums[i]) / target.segment + level) * target.unit
        moving[i] = min(max(mean, -FARTHEST), FARTHEST)
    running = RUNNING_ERROR * size * np.sqrt(size) * (np.sqrt(energy) + UNDERFLOW)
    blur = np.float32(min((running + EPSILON * abs(level)) * target.unit, UNKNOWN))
    for i in range(size - target.values.shape[1] + 1):
        piece.blurs[i] = max(piece.blurs[i], blur)


@kernel(allocates=False, forceinline=True)
def _near_by_means(piece: _Piece, target: Target, first: int, reach: float, alive: int) -> int:
    """Which of the 64 windows from `first` on, of those `alive`, have means near enough to the envelope."""
    channels, segments = target.floor_means.shape
    slack = (load(piece.blurs, first) + target.error) * (np.sqrt(target.values.size) * target.outward)
    limits = (slack + reach) * (slack + reach) * (1 / target.segment)
    total = zeros()
    for channel in range(channels):
        scales = load(piece.scales, channel * _STARTS + first)
        shifts = load(piece.shifts, channel * _STARTS + first)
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
    piece: _Piece, target: Target, values: np.ndarray, start: int, normalize: bool, row: np.ndarray
) -> float:
    """Write a window of the piece in the target's units, and give its error."""
    channels, length = target.values.shape
    window = values[start : start + length]
    clear = normalize and piece.blurs[start] < UNKNOWN
    x = piece.exact[0]
    for channel in range(channels):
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
    return piece.blurs[start] if clear else 0.0


@kernel(allocates=False)
def _feed(
    funnel: Funnel,
    target: Target,
    goal: Goal,
    piece: _Piece,
    values: np.ndarray,
    runs: np.ndarray,
    stride: int,
    normalize: bool,
) -> int:
    """Use up runs from the front while the funnel has room, and give how many are spent."""
    channels, length = target.values.shape
    done = 0
    while done < len(runs) and has_room(funnel):
        first = runs[done, 0]
        # Only windows that overlap may share a piece, since a NaN could lie between others.
        starts = (min(runs[done, 1] - first, _STARTS if stride < length else 1) - 1) // stride * stride + 1
        points = values[first : first + starts + length - 1]
        funnel.counts[WORK] += 64 * points.size
        for i in range(starts):
            piece.blurs[i] = 0
        for channel in range(channels):
            energy = _run_sums(piece, points, channel)
            if normalize and not energy and _is_flat(points, channel):
                _summarise_flat(piece, target, channel, len(points))
            elif normalize:
                _summarise_normalised(piece, target, channel, len(points), energy)
            else:
                _summarise_raw(piece, target, channel, len(points), energy)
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
                row = funnel.rows[ENTRY, funnel.counts[ENTRY]]
                admit(
                    funnel, target, goal, first + at, _write_window(piece, target, points, at, normalize, row)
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
    funnel = funnel_for(channels, length, coarse=False)
    piece = _empty_piece(channels, length)

    def feed() -> bool:
        nonlocal runs
        runs = runs[_feed(funnel, target, goal, piece, values, runs, int(stride), bool(normalize)) :]
        return not len(runs)

    return pour(funnel, feed)
