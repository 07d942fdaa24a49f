"""DTW search among the sliding windows of signals, at any length and with no index, as in the UCR suite.

A *piece* is some consecutive windows of a signal. Running sums over it give every window's mean and
deviation, and its PAA, which is one moving average read at several places. LB_PAA then prunes 64 consecutive
windows at once, and the survivors are normalised into the cascade.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.search.candidates import CandidateBounds
from distindex.search.distances import (
    AS_IS,
    CENTRED,
    Z_NORMALISED,
    Normalization,
    mode_of,
    normalise,
    subtract_mean,
    summing_order,
)
from distindex.search.dtw.cascade import (
    INTAKE,
    WORK,
    DtwCascade,
    QueryThreshold,
    admit,
    cascade_for,
    drain,
    has_room,
    run_cascade,
    scaled_bsf,
)
from distindex.search.dtw.distance import DtwQuery
from distindex.search.margins import (
    EPSILON,
    LEAST_ENERGY,
    MAX_WINDOW_ERROR,
    MEAN_ERROR,
    POINT_CLAMP,
    POINT_ERROR,
    RUNNING_ERROR,
    UNDERFLOW,
    UNKNOWN_ERROR,
)
from distindex.search.moments import ADMITTED, IN_DOUBT, flattened, verdict
from distindex.search.simd import LANES, at_most, first_lane, larger, load, smaller, zeros
from distindex.search.windows import kernel_view, scattered

#: The most points at which the windows of one piece start.
_STARTS = 2048

#: Stretches of this many points are taken in a scattered order, so that some good matches come early.
_SCATTERED = 4 * _STARTS
#: After every so many segments, LB_PAA is abandoned if it has pruned all 64 windows.
_CHECK_EVERY = 8


class _PieceStats(NamedTuple):
    """In the query's units, a window's mean over a segment is ``moving * scale + shift``."""

    sums: np.ndarray  # float64[(points, squares), point]: of one channel, less its first point
    moving: np.ndarray  # float32[channel, point]
    scales: np.ndarray  # float32[channel, window]
    shifts: np.ndarray  # float32[channel, window]
    errors: np.ndarray  # float32[window]: the most by which such a mean, or a point, is off
    frames: np.ndarray  # float64[channel, (origin, unit)]: `moving` is a mean less the origin, times the unit
    exact: np.ndarray  # float64[2, point], and the next two: scratch to normalise by the definition
    partial: np.ndarray
    order: np.ndarray
    means: np.ndarray  # float64[channel]: of the raw query; this and the next are empty if it has no limits
    limits: np.ndarray  # one query's of `Queries.limits`
    verdicts: np.ndarray  # float32[window]: the worst of its channels' by the limits


# The scan


def scan_subsequences(
    values: np.ndarray,
    runs: np.ndarray,
    stride: int,
    query: DtwQuery,
    normalize: Normalization,
    threshold: QueryThreshold,
    limits: tuple[np.ndarray, np.ndarray] | None = None,
) -> Iterator[CandidateBounds]:
    """Yield every window of `runs` that may be within the best-so-far, once, in batches.

    `values` is ``[point]`` or ``[point, channel]``. No window may hold a NaN. `limits` are the raw query's
    means, and its `Queries.limits`. A window that they may rule out has no upper bound.
    """
    channels, length = query.values.shape
    values = kernel_view(values).reshape(len(values), channels)
    runs = scattered(runs, stride, _SCATTERED)
    cascade = cascade_for(channels, length, 1 << length.bit_length(), coarse=False)
    piece = _empty_piece(channels, length, *limits or (np.empty(0), np.empty((0, 2, 2))))

    def feed() -> bool:
        nonlocal runs
        runs = runs[_feed(cascade, query, threshold, piece, values, runs, int(stride), mode_of(normalize)) :]
        return not len(runs)

    return run_cascade(cascade, feed)


@kernel(allocates=False)
def _feed(
    cascade: DtwCascade,
    query: DtwQuery,
    threshold: QueryThreshold,
    piece: _PieceStats,
    values: np.ndarray,
    runs: np.ndarray,
    stride: int,
    mode: int,
) -> int:
    """Consume runs from the front while the cascade has room, and return how many are used up."""
    length = query.values.shape[1]
    done = 0
    while done < len(runs) and has_room(cascade):
        first = runs[done, 0]
        # Only windows that overlap may share a piece, since a NaN could lie between others.
        starts = (min(runs[done, 1] - first, _STARTS if stride < length else 1) - 1) // stride * stride + 1
        points = values[first : first + starts + length - 1]
        cascade.counts[WORK] += 64 * points.size
        _summarise(piece, query, points, mode)
        start = 0
        while start < starts and has_room(cascade):
            group = start // LANES * LANES
            stop = min(group + LANES, starts)
            alive = 0
            if stride == 1:
                alive = ~(-2 << (stop - group - 1))
                start = stop
            while start < stop:
                alive |= 1 << (start - group)
                start += stride
            if len(piece.limits):
                alive &= at_most(IN_DOUBT, load(piece.verdicts, group))
            alive = _lb_paa(piece, query, group, scaled_bsf(threshold, query), alive) if alive else 0
            while alive:
                at = group + first_lane(alive)
                alive &= alive - 1
                admit(
                    cascade,
                    query,
                    threshold,
                    first + at,
                    _write_window(piece, query, points, at, mode, cascade),
                )
        runs[done, 0] = first + start
        done += runs[done, 0] >= runs[done, 1]
    if done == len(runs):
        drain(cascade, query, threshold)
    return done


@kernel(allocates=False, forceinline=True)
def _lb_paa(piece: _PieceStats, query: DtwQuery, first: int, bsf: float, alive: int) -> int:
    """Return the mask of the 64 windows from `first` on that are `alive` and that LB_PAA does not prune."""
    channels, segments = query.floor_means.shape
    slack = (load(piece.errors, first) + query.error) * (np.sqrt(query.values.size) * query.outward)
    limits = (slack + bsf) * (slack + bsf) * (1 / query.segment)
    total = zeros()
    for channel in range(channels):
        scales = load(piece.scales, channel * _STARTS + first)
        shifts = load(piece.shifts, channel * _STARTS + first)
        at = channel * piece.moving.shape[1] + first
        for start in range(0, segments, _CHECK_EVERY):
            for number in range(np.uint64(start), np.uint64(min(start + _CHECK_EVERY, segments))):
                means = load(piece.moving, at + np.int64(number) * query.segment) * scales + shifts
                floor = query.floor_means[channel, number]
                gap = means - smaller(larger(means, floor), query.ceiling_means[channel, number])
                total = total + gap * gap
            alive &= at_most(total, limits)
            if not alive:
                return 0
    return alive


@kernel(allocates=False, fastmath={"contract"})
def _write_window(
    piece: _PieceStats, query: DtwQuery, values: np.ndarray, start: int, mode: int, cascade: DtwCascade
) -> float:
    """Write a window of the piece into the cascade's next row, and return its error."""
    row = cascade.rows[INTAKE, cascade.counts[INTAKE]]
    channels, length = query.values.shape
    window = values[start : start + length]
    clear = mode == Z_NORMALISED and piece.errors[start] < UNKNOWN_ERROR
    error = query.error + (piece.errors[start] if clear else 0.0)
    if piece.verdicts[start] != ADMITTED:  # only its definition can tell
        error = UNKNOWN_ERROR
    x = piece.exact[0]
    for channel in range(channels):
        row[cascade.lanes.first_error + channel] = error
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
        if mode == Z_NORMALISED:
            normalise(x, piece.order, piece.exact[1], piece.partial)
        elif mode == CENTRED:
            subtract_mean(x, piece.order, piece.partial)
        centre = query.centres[channel]
        unit = query.units[channel]
        for j in range(length):
            out[j] = min(max((x[j] - centre) * unit, -POINT_CLAMP), POINT_CLAMP)
    return float(error)


# Running sums over a piece


def _empty_piece(channels: int, length: int, means: np.ndarray, limits: np.ndarray) -> _PieceStats:
    return _PieceStats(
        sums=np.zeros((2, _STARTS + length)),
        moving=np.zeros((channels, _STARTS + length), np.float32),
        scales=np.ones((channels, _STARTS), np.float32),
        shifts=np.zeros((channels, _STARTS), np.float32),
        errors=np.zeros(_STARTS, np.float32),
        frames=np.empty((channels, 2)),
        exact=np.empty((2, length)),
        partial=np.empty(64),
        order=summing_order(length),
        means=np.array(means),
        limits=np.array(limits),
        verdicts=np.full(_STARTS, ADMITTED, np.float32),
    )


@kernel(allocates=False)
def _summarise(piece: _PieceStats, query: DtwQuery, points: np.ndarray, mode: int) -> None:
    """Fill `piece` for all the windows in ``points[point, channel]``."""
    channels, length = query.values.shape
    for i in range(len(points) - length + 1):
        piece.errors[i] = 0
        piece.verdicts[i] = ADMITTED
    for channel in range(channels):
        energy = _run_sums(piece, points, channel)
        if len(piece.limits):
            _judge(piece, channel, length, len(points), energy)
        if mode != Z_NORMALISED:
            _summarise_raw(piece, query, channel, len(points), energy, mode)
        elif not energy and _is_flat(points, channel):
            _summarise_flat(piece, query, channel, len(points))
        else:
            _summarise_normalised(piece, query, channel, len(points), energy)


@kernel(allocates=False, fastmath={"contract"})
def _judge(piece: _PieceStats, channel: int, length: int, size: int, energy: float) -> None:
    """Lower the windows' verdicts to those that one channel's limits give."""
    origin, own = piece.frames[channel, 0], piece.means[channel]
    limits = flattened(piece.limits[channel])
    error = RUNNING_ERROR * size * np.sqrt(size / length)
    mean_error = error * np.sqrt(energy / length)
    variance_error = error * energy / length
    slack = 2 * MEAN_ERROR * (abs(origin) + abs(own) + np.sqrt(energy)) + UNDERFLOW
    sums, later_sums = piece.sums[0], piece.sums[0, length:]
    squares, later_squares = piece.sums[1], piece.sums[1, length:]
    share = 1 / length
    for i in range(size - length + 1):
        mean = (later_sums[i] - sums[i]) * share
        variance = (later_squares[i] - squares[i]) * share - mean * mean
        found = verdict(origin - own + mean, mean_error, variance, variance_error, slack, limits)
        piece.verdicts[i] = min(piece.verdicts[i], np.float32(found))


@kernel(allocates=False, fastmath={"contract"})
def _run_sums(piece: _PieceStats, values: np.ndarray, channel: int) -> float:
    """Write one channel's cumulative sums and sums of squares, and return the total of the squares."""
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
def _summarise_normalised(
    piece: _PieceStats, query: DtwQuery, channel: int, size: int, energy: float
) -> None:
    length = query.values.shape[1]
    unit = 1 / np.sqrt(max(energy, LEAST_ENERGY))
    piece.frames[channel, 1] = unit
    sums, later_sums = piece.sums[0], piece.sums[0, query.segment :]
    moving = piece.moving[channel]
    factor = unit / query.segment
    for i in range(size - query.segment + 1):
        moving[i] = (later_sums[i] - sums[i]) * factor

    # The three sources of error, by the powers of a window's inverse deviation that they grow with.
    running = np.float32(RUNNING_ERROR * size * np.sqrt(size / length) * (np.sqrt(length) + 16) / length)
    definition = np.float32(min(4 * MEAN_ERROR * (abs(piece.frames[channel, 0]) * unit + 1), 1.0))
    most = np.float32(MAX_WINDOW_ERROR if energy > LEAST_ENERGY else -1.0)
    target_unit = np.float32(query.units[channel])
    centre = np.float32(query.centres[channel] * query.units[channel])
    rounding = np.float32(POINT_ERROR) * abs(centre)
    later_sums = piece.sums[0, length:]
    squares, later_squares = piece.sums[1], piece.sums[1, length:]
    scales, shifts, errors = piece.scales[channel], piece.shifts[channel], piece.errors
    factor = unit / length
    for i in range(size - length + 1):
        mean = (later_sums[i] - sums[i]) * factor
        variance = np.float32((later_squares[i] - squares[i]) * unit * factor - mean * mean)
        inverse = np.float32(1) / np.sqrt(max(variance, np.float32(1e-30)))
        level = np.float32(mean) * inverse
        error = (running * inverse + definition) * inverse + np.float32(POINT_ERROR) * abs(level)
        clear = error < most
        scales[i] = inverse * target_unit if clear else np.float32(0)
        shifts[i] = -level * target_unit - centre if clear else np.float32(0)
        errors[i] = max(errors[i], error * target_unit + rounding if clear else np.float32(UNKNOWN_ERROR))


@kernel(allocates=False)
def _is_flat(values: np.ndarray, channel: int) -> bool:
    flat = True
    for i in range(len(values)):
        flat &= values[i, channel] == values[0, channel]
    return flat


@kernel(allocates=False)
def _summarise_flat(piece: _PieceStats, query: DtwQuery, channel: int, size: int) -> None:
    """A constant channel normalises to zeros."""
    piece.frames[channel, 1] = 0.0
    shift = -query.centres[channel] * query.units[channel]
    for i in range(size - query.values.shape[1] + 1):
        piece.scales[channel, i] = 0.0
        piece.shifts[channel, i] = shift
        piece.errors[i] = max(piece.errors[i], POINT_ERROR * abs(shift))


@kernel(allocates=False)
def _summarise_raw(
    piece: _PieceStats, query: DtwQuery, channel: int, size: int, energy: float, mode: int
) -> None:
    """Summarise a channel that keeps its size. If it is centred, each window's shift takes off its mean."""
    length = query.values.shape[1]
    sums, later_sums = piece.sums[0], piece.sums[0, query.segment :]
    moving = piece.moving[channel]
    origin, unit = piece.frames[channel, 0], query.units[channel]
    level = (origin if mode == AS_IS else 0.0) - query.centres[channel]
    for i in range(size - query.segment + 1):
        mean = ((later_sums[i] - sums[i]) / query.segment + level) * unit
        moving[i] = min(max(mean, -POINT_CLAMP), POINT_CLAMP)
    running = RUNNING_ERROR * size * np.sqrt(size) * (np.sqrt(energy) + UNDERFLOW)
    error = (running + EPSILON * abs(level)) * unit
    if mode == AS_IS:
        for i in range(size - length + 1):
            piece.errors[i] = max(piece.errors[i], np.float32(min(error, UNKNOWN_ERROR)))
        return
    error = 2 * error + MEAN_ERROR * (abs(origin) + np.sqrt(energy)) * unit
    later_sums = piece.sums[0, length:]
    factor = unit / length
    for i in range(size - length + 1):
        mean = (later_sums[i] - sums[i]) * factor
        is_near = abs(mean) < POINT_CLAMP / 4
        piece.shifts[channel, i] = -mean if is_near else 0.0
        own_error = min(error + POINT_ERROR * abs(mean), UNKNOWN_ERROR) if is_near else UNKNOWN_ERROR
        piece.errors[i] = max(piece.errors[i], np.float32(own_error))
