"""A query's *envelope*: the least and the greatest of its points within the radius of each.

A path pairs every point of a series with some point in the envelope, so the gaps between the series and the
envelope bound the distance from below (Keogh). So do the gaps between their means over segments.
"""

from typing import NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.search.framing import unit_for
from distindex.search.margins import EPSILON, FLOAT32_ROUNDING, TINY
from distindex.search.tree.eapca import (
    LEAST_MEAN,
    MEAN,
    MOST_MEAN,
    Synopses,
    group_bounds,
    pyramids,
    segment_widths,
)
from distindex.search.warping.margins import POINT_ERROR, sum_error

_MOST_SEGMENTS = 32
_LEAST_SEGMENT = 4


class Target(NamedTuple):
    """A prepared query as float32 sees it: a point is ``(value - centres[channel]) * unit``."""

    values: np.ndarray  # float32[channel, point]
    floor: np.ndarray  # the envelope, likewise
    ceiling: np.ndarray
    segment: int  # the points in a segment; any that are left over at the end are in none
    floor_means: np.ndarray  # float32[channel, segment]
    ceiling_means: np.ndarray
    centres: np.ndarray  # float64[channel]
    unit: float
    radius: int
    error: float  # the most that rounding adds to a difference of points, besides a share of it
    outward: float  # the factor that outweighs that share, and the rounding of a sum along a path


def segment_size(points: int) -> int:
    return max(-(-points // _MOST_SEGMENTS), min(_LEAST_SEGMENT, points))


@kernel
def _ceilings(rows: np.ndarray, radius: int) -> np.ndarray:
    """The greatest value within `radius` of each, by a queue of the points that no later one exceeds."""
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


def envelope(values: np.ndarray, radius: int) -> tuple[np.ndarray, np.ndarray]:
    """The floor and the ceiling, along the last axis of float64 `values`."""
    rows = values.reshape(-1, values.shape[-1])
    return -_ceilings(-rows, radius).reshape(values.shape), _ceilings(rows, radius).reshape(values.shape)


def make_target(query: np.ndarray, radius: int) -> Target:
    """For a prepared query ``[channel, point]``."""
    channels, points = query.shape
    radius = min(int(radius), points - 1)
    centres = (query.min(axis=1) + query.max(axis=1)) / 2
    centred = query - centres[:, None]
    spread = float(np.abs(centred).max())
    unit = unit_for(spread or float(np.abs(centres).max()))
    values = centred * unit
    edges = np.array(envelope(values, radius))
    segment = segment_size(points)
    means = edges[:, :, : points - points % segment].reshape(2, channels, -1, segment).sum(axis=3) / segment
    floor, ceiling = edges.astype(np.float32)
    floor_means, ceiling_means = means.astype(np.float32)
    return Target(
        values=values.astype(np.float32),
        floor=floor,
        ceiling=ceiling,
        segment=segment,
        floor_means=floor_means,
        ceiling_means=ceiling_means,
        centres=centres,
        unit=unit,
        radius=radius,
        error=POINT_ERROR * spread * unit + TINY,
        outward=sum_error(query.size, FLOAT32_ROUNDING),
    )


@kernel
def _least_gaps(
    synopses: Synopses, groups: np.ndarray, floors: np.ndarray, ceilings: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """``[query, group]``: the least gap of a group's nodes to an envelope, given as two pyramids."""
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


def warped_group_bounds(
    synopses: Synopses, groups: np.ndarray, counts: np.ndarray, queries: np.ndarray, radius: int, wanted: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What `group_bounds` gives, for prepared ``queries[query, channel, point]`` under warping.

    The diagonal is a path, so the Euclidean upper bounds hold.
    """
    values = queries.shape[1] * queries.shape[2]
    widths = segment_widths(values)
    own, floors, ceilings = (
        pyramids(rows.reshape(-1, values), widths) for rows in (queries, *envelope(queries, radius))
    )
    _, upper, guaranteed = group_bounds(synopses, groups, counts, own, widths, wanted)
    lower = _least_gaps(synopses, groups, floors, ceilings, widths)
    outward = sum_error(values, EPSILON)
    return lower / outward, upper * outward, guaranteed * outward
