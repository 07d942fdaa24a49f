"""The recurrence of the warped distance, and Lemire's bound on it, in float32 for 64 series at once."""

from typing import Any, NamedTuple, cast

import numpy as np

from distindex.jit import kernel
from distindex.search.lanes import (
    LANES,
    at_most,
    cheaper,
    dearer,
    larger,
    load,
    magnitude,
    smaller,
    store,
    zeros,
)
from distindex.search.sliding.rows import SIDE
from distindex.search.warping.envelopes import Target

#: After every so many points of the series, the lanes that can no longer end within their limits are dropped.
_CHECK_EVERY = 8
#: What a point's error does to the size of a difference: nothing, lessen it, or add to it. As Python's own
#: ints, each would have the kernels that it is passed to compiled again.
PLAIN, LESS, MORE = cast(list[int], np.arange(3))
_ONE = cast(int, np.int64(1))


class Band(NamedTuple):
    """Each array is float32, with 64 lanes for each entry."""

    series: np.ndarray  # [channel * point], and from `first_error` on [channel * block]
    largest: np.ndarray  # of those errors
    limits: np.ndarray  # a cost above this is of no interest
    costs: np.ndarray  # the result
    column: (
        np.ndarray
    )  # [point of the query]: the least cost of a path to there and the series' point at hand
    tails: np.ndarray  # [check]: the least that the series' points after it will add
    extremes: np.ndarray  # [point, (least, most)]: room for `lemire_lanes`
    first_error: int
    blocks: int  # in a channel
    shift: int  # a block has 2 ** shift points


@kernel(allocates=False, forceinline=True)
def _errors(band: Band, channel: int, j: int) -> Any:
    return load(band.series, (band.first_error + channel * band.blocks + (j >> band.shift)) * LANES)


@kernel(allocates=False, forceinline=True)
def _gap(x: Any, errors: Any, other: Any, mode: int) -> Any:
    """From some points to others, perhaps with a sign."""
    if mode == LESS:
        return dearer(magnitude(x - other) - errors, 0.0)
    return magnitude(x - other) + errors if mode == MORE else x - other


@kernel(allocates=False, forceinline=True)
def _project(band: Band, target: Target, channel: int) -> Any:
    """Move a channel's points into the envelope, and give the cost of that, which is Keogh's bound."""
    points = target.values.shape[1]
    total = zeros()
    for j in range(points):
        x = load(band.series, (channel * points + j) * LANES)
        nearest = smaller(larger(x, target.floor[channel, j]), target.ceiling[channel, j])
        store(band.series, (channel * points + j) * LANES, nearest)
        gap = _gap(x, _errors(band, channel, j), nearest, LESS)
        total = total + gap * gap
    return total


@kernel(allocates=False, forceinline=True)
def _query_gaps(band: Band, target: Target, channel: int, start: int) -> Any:
    """The squared gaps to the series' own envelope, for up to 2 * radius + 1 query points from `start` on.

    The points within the radius of any of those include one, the pivot. So their extremes are those of a run
    that ends at the pivot and of one that starts there (van Herk).
    """
    last = target.values.shape[1] - 1
    radius = target.radius
    first_row = channel * (last + 1)
    pivot = min(start + radius, last)
    earliest = max(start - radius, 0)
    least = most = load(band.series, (first_row + pivot) * LANES)
    for j in range(pivot, earliest - 1, -1):
        x = load(band.series, (first_row + j) * LANES)
        least = smaller(least, x)
        most = larger(most, x)
        store(band.extremes, 2 * (j - earliest) * LANES, least)
        store(band.extremes, (2 * (j - earliest) + 1) * LANES, most)
    errors = load(band.largest, 0)
    total = zeros()
    least = most = load(band.series, (first_row + pivot) * LANES)
    for i in range(start, min(start + 2 * radius, last) + 1):
        x = load(band.series, (first_row + min(i + radius, last)) * LANES)
        least = smaller(least, x)
        most = larger(most, x)
        at = 2 * max(i - radius - earliest, 0) * LANES
        value = target.values[channel, np.uint64(i)]
        below = smaller(least, load(band.extremes, at)) - value
        above = value - larger(most, load(band.extremes, at + LANES))
        gap = dearer(larger(below, above) - errors, 0.0)
        total = total + gap * gap
    return total


@kernel(allocates=False)
def lemire_lanes(band: Band, target: Target, alive: int) -> int:
    """Which of the lanes `alive` have Lemire's bound within their limit. It overwrites the series.

    A pair's difference is the series' gap to the envelope, plus the way from there to the query's point. So
    the query's gaps to the envelope of the projected series add to Keogh's bound.
    """
    channels, points = target.values.shape
    total = zeros()
    for channel in range(channels):
        total = total + _project(band, target, channel)
    for channel in range(channels):
        for start in range(0, points, 2 * target.radius + 1):
            total = total + _query_gaps(band, target, channel, start)
    return alive & at_most(total, load(band.limits, 0))


@kernel(allocates=False, forceinline=True)
def _fill_tails(band: Band, target: Target, mode: int) -> Any:
    """Gives the whole of Keogh's bound."""
    channels, points = target.values.shape
    tail = zeros()
    for j in range(points - 1, -1, -1):
        if j % _CHECK_EVERY == _CHECK_EVERY - 1:
            store(band.tails, j // _CHECK_EVERY * LANES, tail)
        for channel in range(channels):
            x = load(band.series, (channel * points + j) * LANES)
            nearest = smaller(larger(x, target.floor[channel, j]), target.ceiling[channel, j])
            gap = _gap(x, _errors(band, channel, j), nearest, mode)
            tail = tail + gap * gap
    return tail


@kernel(allocates=False, forceinline=True)
def _advance(band: Band, target: Target, j: int, channels: int, mode: int) -> None:
    """Move the column on to point j of the series."""
    points = target.values.shape[1]
    first = max(j - target.radius, 0)
    x = load(band.series, j * LANES)
    errors = _errors(band, 0, j)
    above = zeros() + np.inf
    diagonal = load(band.column, (first - 1) * LANES) if first else above if j else zeros()
    for i in range(first, min(j + target.radius + 1, points)):
        beside = load(band.column, i * LANES)
        size = _gap(x, errors, target.values[0, np.uint64(i)], mode)
        above = cheaper(cheaper(diagonal, beside), above) + size * size
        for channel in range(1, channels):
            other = load(band.series, (channel * points + j) * LANES)
            size = _gap(other, _errors(band, channel, j), target.values[channel, np.uint64(i)], mode)
            above = above + size * size
        store(band.column, i * LANES, above)
        diagonal = beside


@kernel(allocates=False)
def warp_lanes(band: Band, target: Target, alive: int, mode: int) -> int:
    """Which of the lanes `alive` have a path within their limit. Those have its cost in ``band.costs``."""
    channels, points = target.values.shape
    radius = target.radius
    alive &= at_most(_fill_tails(band, target, mode), load(band.limits, 0))
    for i in range(radius):
        store(band.column, i * LANES, zeros() + np.inf)
    for j in range(points):
        if not alive:
            return 0
        if j + radius < points:
            store(band.column, (j + radius) * LANES, zeros() + np.inf)
        # The usual cases are spelled out, so that each is compiled with no loop over channels and no branch.
        if channels == 1 and mode == LESS:
            _advance(band, target, j, _ONE, LESS)
        elif channels == 1 and mode == PLAIN:
            _advance(band, target, j, _ONE, PLAIN)
        else:
            _advance(band, target, j, channels, mode)
        if j % _CHECK_EVERY == _CHECK_EVERY - 1:
            least = zeros() + np.inf
            for i in range(max(j - radius, 0), min(j + radius + 1, points)):
                least = cheaper(least, load(band.column, i * LANES))
            alive &= at_most(least + load(band.tails, j // _CHECK_EVERY * LANES), load(band.limits, 0))
    costs = load(band.column, (points - 1) * LANES)
    store(band.costs, 0, costs)
    return alive & at_most(costs, load(band.limits, 0))


def aligned_floats(count: int) -> np.ndarray:
    """Zeros that start on a cache line, since a vector that straddles two costs double."""
    spare = np.zeros(count + 16, np.float32)
    return spare[-spare.ctypes.data % 64 // 4 :][:count]


def _whole_squares(count: int) -> int:
    return -(-count // SIDE) * SIDE


def make_band(channels: int, points: int, block: int) -> Band:
    """`series` has whole squares to transpose, and room for the last channel to be written in such runs."""
    blocks = -(-points // block)
    first_error = _whole_squares((channels - 1) * points + _whole_squares(points))
    series = aligned_floats((first_error + _whole_squares(channels * blocks)) * LANES).reshape(-1, LANES)
    largest, limits, costs, column, tails, extremes = (
        aligned_floats(entries * LANES) for entries in (1, 1, 1, points, points // _CHECK_EVERY, 2 * points)
    )
    shift = block.bit_length() - 1
    return Band(series, largest, limits, costs, column, tails, extremes, first_error, blocks, shift)
