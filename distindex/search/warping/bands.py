"""The recurrence of the warped distance in float32, for 64 series at once."""

from typing import Any, NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.search.lanes import LANES, at_most, cheaper, larger, load, magnitude, smaller, store, zeros
from distindex.search.warping.envelopes import Target

#: After every so many points of the series, the lanes that can no longer end within their limits are dropped.
_CHECK_EVERY = 8


class Band(NamedTuple):
    """Each array is float32, and ends in an axis of lanes."""

    series: np.ndarray  # [channel * point]
    margins: np.ndarray  # added to the size of every difference, if the margins are asked for
    limits: np.ndarray  # a cost above this is of no interest
    costs: np.ndarray  # the result
    column: (
        np.ndarray
    )  # [point of the query]: the least cost of a path to there and the series' point at hand
    tails: np.ndarray  # [check]: the least that the series' points after it will add


@kernel(allocates=False, forceinline=True)
def _sized(difference: Any, margins: Any, with_margins: bool) -> Any:
    return larger(magnitude(difference) + margins, 0.0) if with_margins else difference


@kernel(allocates=False, forceinline=True)
def _fill_tails(band: Band, target: Target, with_margins: bool) -> Any:
    """Gives the whole of Keogh's bound."""
    channels, points = target.values.shape
    margins = load(band.margins, 0)
    tail = zeros()
    for j in range(points - 1, -1, -1):
        if j % _CHECK_EVERY == _CHECK_EVERY - 1:
            store(band.tails, j // _CHECK_EVERY * LANES, tail)
        for channel in range(channels):
            x = load(band.series, (channel * points + j) * LANES)
            nearest = smaller(larger(x, target.floor[channel, j]), target.ceiling[channel, j])
            gap = _sized(x - nearest, margins, with_margins)
            tail = tail + gap * gap
    return tail


@kernel(allocates=False, forceinline=True)
def _advance(band: Band, target: Target, j: int, channels: int, with_margins: bool) -> None:
    """Move the column on to point j of the series."""
    points = target.values.shape[1]
    first = max(j - target.radius, 0)
    margins = load(band.margins, 0)
    x = load(band.series, j * LANES)
    above = zeros() + np.inf
    diagonal = load(band.column, (first - 1) * LANES) if first else above if j else zeros()
    for i in range(first, min(j + target.radius + 1, points)):
        beside = load(band.column, i * LANES)
        size = _sized(x - target.values[0, np.uint64(i)], margins, with_margins)
        above = cheaper(cheaper(diagonal, beside), above) + size * size
        for channel in range(1, channels):
            other = load(band.series, (channel * points + j) * LANES)
            size = _sized(other - target.values[channel, np.uint64(i)], margins, with_margins)
            above = above + size * size
        store(band.column, i * LANES, above)
        diagonal = beside


@kernel(allocates=False)
def warp_lanes(band: Band, target: Target, alive: int, with_margins: bool) -> int:
    """Which of the lanes `alive` have a path within their limit. Those have its cost in ``band.costs``."""
    channels, points = target.values.shape
    radius = target.radius
    alive &= at_most(_fill_tails(band, target, with_margins), load(band.limits, 0))
    for i in range(radius):
        store(band.column, i * LANES, zeros() + np.inf)
    for j in range(points):
        if not alive:
            return 0
        if j + radius < points:
            store(band.column, (j + radius) * LANES, zeros() + np.inf)
        # The usual case is spelled out, so that it is compiled with no loop over channels.
        if channels == 1 and not with_margins:
            _advance(band, target, j, 1, False)
        elif channels == 1:
            _advance(band, target, j, 1, True)
        else:
            _advance(band, target, j, channels, with_margins)
        if j % _CHECK_EVERY == _CHECK_EVERY - 1:
            least = zeros() + np.inf
            for i in range(max(j - radius, 0), min(j + radius + 1, points)):
                least = cheaper(least, load(band.column, i * LANES))
            alive &= at_most(least + load(band.tails, j // _CHECK_EVERY * LANES), load(band.limits, 0))
    costs = load(band.column, (points - 1) * LANES)
    store(band.costs, 0, costs)
    return alive & at_most(costs, load(band.limits, 0))


def make_band(points: int, height: int) -> Band:
    """`height` is the rows of `series`, which may be more than it needs."""
    sizes = [height, 1, 1, 1, points, points // _CHECK_EVERY]
    spare = np.empty((sum(sizes) + 1) * LANES, np.float32)
    start = -spare.ctypes.data % 64 // 4  # a vector that straddles two cache lines costs double
    rows = spare[start : start + sum(sizes) * LANES].reshape(-1, LANES)
    series, margins, limits, costs, column, tails = np.split(rows, np.cumsum(sizes[:-1]))
    margins[:] = 0
    limits[:] = 0
    return Band(series, margins[0], limits[0], costs[0], column, tails)
