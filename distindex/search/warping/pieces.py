"""A *piece* is some consecutive windows of a signal.

Running sums over it give every window's mean and deviation, and its means over segments, which are one moving
mean read at several places.
"""

from typing import NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.search.distances import summing_order
from distindex.search.margins import EPSILON, UNDERFLOW
from distindex.search.sliding.margins import MEAN_ERROR
from distindex.search.warping.envelopes import Target
from distindex.search.warping.margins import (
    FARTHEST,
    LEAST_ENERGY,
    MOST_BLUR,
    POINT_ERROR,
    RUNNING_ERROR,
    UNKNOWN,
)

#: The most points at which the windows of one piece start.
STARTS = 2048


class Piece(NamedTuple):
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


def empty_piece(channels: int, length: int) -> Piece:
    return Piece(
        sums=np.zeros((2, STARTS + length)),
        moving=np.zeros((channels, STARTS + length), np.float32),
        scales=np.ones((channels, STARTS), np.float32),
        shifts=np.zeros((channels, STARTS), np.float32),
        blurs=np.zeros(STARTS, np.float32),
        frames=np.empty((channels, 2)),
        exact=np.empty((2, length)),
        partial=np.empty(64),
        order=summing_order(length),
    )


@kernel(allocates=False, fastmath={"contract"})
def _run_sums(piece: Piece, values: np.ndarray, channel: int) -> float:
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
def _summarise_normalised(piece: Piece, target: Target, channel: int, size: int, energy: float) -> None:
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
def _summarise_flat(piece: Piece, target: Target, channel: int, size: int) -> None:
    """A constant channel normalises to zeros."""
    piece.frames[channel, 1] = 0.0
    shift = -target.centres[channel] * target.unit
    for i in range(size - target.values.shape[1] + 1):
        piece.scales[channel, i] = 0.0
        piece.shifts[channel, i] = shift
        piece.blurs[i] = max(piece.blurs[i], POINT_ERROR * abs(shift))


@kernel(allocates=False)
def _summarise_raw(piece: Piece, target: Target, channel: int, size: int, energy: float) -> None:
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


@kernel(allocates=False)
def summarise(piece: Piece, target: Target, points: np.ndarray, normalize: bool) -> None:
    """Make this the piece of all the windows in ``points[point, channel]``."""
    channels, length = target.values.shape
    for i in range(len(points) - length + 1):
        piece.blurs[i] = 0
    for channel in range(channels):
        energy = _run_sums(piece, points, channel)
        if normalize and not energy and _is_flat(points, channel):
            _summarise_flat(piece, target, channel, len(points))
        elif normalize:
            _summarise_normalised(piece, target, channel, len(points), energy)
        else:
            _summarise_raw(piece, target, channel, len(points), energy)
