"""The definition of the DTW distance, a query's envelope, and bounds on DSTree nodes under DTW.

A warping *path* pairs the first points of two series, then moves on by one point in either or both until it
pairs the last. It stays in the Sakoe-Chiba band: it never pairs points more than `radius` apart. A pair costs
its squared differences, weighted and summed over the channels in order. The distance is the root of the least
cost of a path. Every answer is measured here, in float64, with no operation fused or reordered.

A query's *envelope* is the minimum and the maximum of its points within the radius of each. A path pairs
every point of a series with some point in the envelope, so the gaps between the two bound the distance from
below (LB_Keogh; Keogh, VLDB 2002). So do the gaps between their means over segments (LB_PAA).
"""

from typing import NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.search.bases import unit_for
from distindex.search.distances import Normalization, prepared
from distindex.search.dstree import (
    LEAST_MEAN,
    MEAN,
    MOST_MEAN,
    Synopses,
    group_bounds,
    pyramids,
    segment_widths,
)
from distindex.search.margins import EPSILON, FLOAT32_ROUNDING, POINT_ERROR, TINY, UNDERFLOW, sum_error
from distindex.stopping import checkpoint

# The distance


#: Pairs of series that go through the recurrence side by side, if one call then has no more cells than this.
_SIDE_BY_SIDE = 32
_CELLS_IN_A_CALL = 1 << 27
_BOTH, _QUERY, _SERIES = range(3)


def measure(
    rows: np.ndarray,
    queries: np.ndarray,
    which: np.ndarray,
    normalize: Normalization,
    radius: int,
    weights: np.ndarray | None = None,
) -> np.ndarray:
    """Return the DTW distance from each raw row to the prepared ``queries[which[row], channel, point]``."""
    _, channels, points = queries.shape
    weights = np.ones(channels) if weights is None else weights
    cells = channels * points * min(2 * radius + 1, points)
    step = min(_SIDE_BY_SIDE, max(1, _CELLS_IN_A_CALL // cells))
    costs = np.empty(len(rows))
    for at in range(0, len(rows), step):
        checkpoint()
        series = prepared(rows[at : at + step], normalize).reshape(-1, channels, points)
        costs[at : at + step] = _least_costs(
            queries[which[at : at + step]].T.copy(), series.T.copy(), radius, weights
        )
    return np.sqrt(costs)


@kernel(fastmath=False)
def _least_costs(queries: np.ndarray, series: np.ndarray, radius: int, weights: np.ndarray) -> np.ndarray:
    """Return each pair's least cost. Both inputs are ``[point, channel, pair]``.

    Row i + 1 of a column of the cost matrix is for point i of the query.
    """
    points, channels, pairs = series.shape
    before = np.full((points + 1, pairs), np.inf)
    column = np.full((points + 1, pairs), np.inf)
    cost = np.zeros(pairs)
    last_weight = weights[channels - 1]
    for pair in range(pairs):
        before[0, pair] = 0.0
    for j in range(points):
        first = max(j - radius, 0)
        for pair in range(pairs):
            column[first, pair] = np.inf
        for i in range(np.uint64(first), np.uint64(min(j + radius + 1, points))):
            below = i + np.uint64(1)
            for channel in range(channels - 1):
                weight = weights[channel]
                for pair in range(pairs):
                    difference = queries[i, channel, pair] - series[j, channel, pair]
                    cost[pair] = (cost[pair] if channel else 0.0) + difference * difference * weight
            for pair in range(pairs):
                difference = queries[i, channels - 1, pair] - series[j, channels - 1, pair]
                least = min(min(before[i, pair], before[below, pair]), column[i, pair])
                column[below, pair] = (cost[pair] + difference * difference * last_weight) + least
        before, column = column, before
    return before[points].copy()


def path(query: np.ndarray, series: np.ndarray, radius: int) -> np.ndarray:
    """Return an optimal warping path, as ``int64[pair, (point of the query, point of the series)]``.

    Both are ``[point]`` or ``[channel, point]``, and are compared as they are given.
    """
    query, series = (np.array(one, np.float64, order="C", ndmin=2) for one in (query, series))
    if query.shape != series.shape:
        raise ValueError(f"a query of shape {query.shape} cannot be aligned with a series of {series.shape}")
    moves = _moves(query, series, radius)
    i = j = series.shape[1] - 1
    pairs = [(i, j)]
    while i or j:
        move = int(moves[j, i - max(j - radius, 0)])
        i -= move != _SERIES
        j -= move != _QUERY
        pairs.append((i, j))
    return np.array(pairs[::-1], np.int64)


@kernel(fastmath=False)
def _moves(query: np.ndarray, series: np.ndarray, radius: int) -> np.ndarray:
    """Return the best step into each cell, as ``[point of the series, point of the query in its band]``."""
    channels, points = series.shape
    moves = np.empty((points, min(2 * radius + 1, points)), np.uint8)
    column = np.full(points, np.inf)
    for j in range(points):
        first = max(j - radius, 0)
        diagonal = column[first - 1] if first else np.inf if j else 0.0
        above = np.inf
        for i in range(first, min(j + radius + 1, points)):
            cost = 0.0
            for channel in range(channels):
                cost += (query[channel, i] - series[channel, j]) ** 2
            least = min(diagonal, above, column[i])
            moves[j, i - first] = _BOTH if least == diagonal else _QUERY if least == above else _SERIES
            diagonal = column[i]
            above = cost + least
            column[i] = above
    return moves


# Envelopes


_MOST_SEGMENTS = 32
_LEAST_SEGMENT = 4


class DtwQuery(NamedTuple):
    """A prepared query and its envelope, in float32.

    A point is ``(value - centres[channel]) * units[channel]``, and a distance is in `unit`.
    """

    values: np.ndarray  # float32[channel, point]
    floor: np.ndarray  # the lower and the upper envelope, likewise
    ceiling: np.ndarray
    segment: int  # the points in a segment; any that are left over at the end are in none
    floor_means: np.ndarray  # float32[channel, segment]
    ceiling_means: np.ndarray
    centres: np.ndarray  # float64[channel]
    units: np.ndarray  # float64[channel]: `unit` times the root of the channel's weight
    unit: float
    radius: int
    error: float  # the most that rounding adds to a difference of points, besides a share of it
    outward: float  # the factor that outweighs that share, and the rounding of a sum along a path


def make_dtw_query(query: np.ndarray, radius: int, gains: np.ndarray | None = None) -> DtwQuery:
    """Centre and scale a prepared query ``[channel, point]``, and compute its envelope and that one's PAA."""
    channels, points = query.shape
    radius = min(int(radius), points - 1)
    centres = (query.min(axis=1) + query.max(axis=1)) / 2
    centred = query - centres[:, None]
    gains = np.ones(channels) if gains is None else gains
    unit = unit_for((float(np.abs(centred).max() or np.abs(centres).max()) or 0.5) * gains.max())
    units = unit * gains
    values = centred * units[:, None]
    edges = np.array(envelope(values, radius))
    segment = segment_size(points)
    means = edges[:, :, : points - points % segment].reshape(2, channels, -1, segment).sum(axis=3) / segment
    floor, ceiling = edges.astype(np.float32)
    floor_means, ceiling_means = means.astype(np.float32)
    return DtwQuery(
        values=values.astype(np.float32),
        floor=floor,
        ceiling=ceiling,
        segment=segment,
        floor_means=floor_means,
        ceiling_means=ceiling_means,
        centres=centres,
        units=units,
        unit=unit,
        radius=radius,
        error=float(POINT_ERROR * np.abs(values).max() + UNDERFLOW * units.max() + TINY),
        outward=sum_error(query.size, FLOAT32_ROUNDING),
    )


def segment_size(points: int) -> int:
    """Return the number of points in a PAA segment, for series of so many points."""
    return max(-(-points // _MOST_SEGMENTS), min(_LEAST_SEGMENT, points))


def envelope(values: np.ndarray, radius: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and the upper envelope, along the last axis of float64 `values`."""
    rows = values.reshape(-1, values.shape[-1])
    return -_running_max(-rows, radius).reshape(values.shape), _running_max(rows, radius).reshape(
        values.shape
    )


@kernel
def _running_max(rows: np.ndarray, radius: int) -> np.ndarray:
    """Return the maximum within `radius` of each value, by Lemire's monotonic queue."""
    points = rows.shape[1]
    out = np.empty(rows.shape)
    queue = np.empty(points, np.int64)
    for row in range(len(rows)):
        x = rows[row]
        head = tail = 0
        for j in range(points + radius):
            if j < points:
                while tail > head and x[queue[tail - 1]] <= x[j]:
                    tail -= 1
                queue[tail] = j
                tail += 1
            if j >= radius:
                head += queue[head] < j - 2 * radius
                out[row, j - radius] = x[queue[head]]
    return out


# Bounds on DSTree nodes


def dtw_group_bounds(
    synopses: Synopses, groups: np.ndarray, counts: np.ndarray, queries: np.ndarray, radius: int, wanted: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return what `dstree.group_bounds` does, for prepared ``queries[query, channel, point]`` under DTW.

    The diagonal is a path, so the Euclidean upper bounds hold.
    """
    values = queries.shape[1] * queries.shape[2]
    widths = segment_widths(values)
    own, floors, ceilings = (
        pyramids(rows.reshape(-1, values), widths) for rows in (queries, *envelope(queries, radius))
    )
    _, upper, guaranteed = group_bounds(synopses, groups, counts, own, widths, wanted)
    lower = _node_lb_paa(synopses, groups, floors, ceilings, widths)
    outward = sum_error(values, EPSILON)
    return lower / outward, upper * outward, guaranteed * outward


@kernel
def _node_lb_paa(
    synopses: Synopses, groups: np.ndarray, floors: np.ndarray, ceilings: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """Return ``[query, group]``: the least LB_PAA of a group's nodes, for envelopes given as two pyramids."""
    lower = np.full((len(floors), len(groups) - 1), np.inf)
    for q in range(len(floors)):
        absolute = floors[q, 0, 0] + ceilings[q, 0, 0]
        relative = floors[q, 0, 1]
        for g in range(len(groups) - 1):
            for node in range(groups[g], groups[g + 1]):
                total = 0.0
                for row in range(synopses.first[node], synopses.first[node + 1]):
                    i = synopses.segment[row]
                    box = synopses.ranges[row]
                    gap = max(
                        box[LEAST_MEAN] - ceilings[q, i, MEAN], floors[q, i, MEAN] - box[MOST_MEAN], 0.0
                    )
                    total += widths[i] * gap * gap
                lower[q, g] = min(lower[q, g], max(np.sqrt(total) * (1 - relative) - absolute, 0.0))
    return lower
