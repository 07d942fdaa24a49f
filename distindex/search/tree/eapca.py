"""EAPCA: the mean and deviation of segments, and the bounds that their ranges give.

Segments are numbered like a heap: 1 is the whole series, and 2i and 2i + 1 are the halves of i. Every
node's segmentation is a set of these, so one *pyramid* ``[segment, (mean, deviation)]`` of a query
serves all nodes of all shards. Row 0 of a pyramid is spare, and holds the rounding allowance.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.jit.sorting import argsort
from distindex.search.margins import SUMMARY_ERROR, SUMMARY_ERROR_PER_POINT, UNDERFLOW

MAX_SEGMENTS = 32
#: The columns of a pyramid, and of its row 0.
MEAN, DEVIATION = range(2)
_ABSOLUTE, _RELATIVE = range(2)
#: The columns of `Synopses.ranges`.
LEAST_MEAN, MOST_MEAN, LEAST_DEVIATION, MOST_DEVIATION = range(4)
_REORDER = {"reassoc", "contract"}


class Synopses(NamedTuple):
    """Node i has rows ``first[i]:first[i + 1]``: a segment, and its least and most mean and deviation."""

    first: np.ndarray  # int64[nodes + 1]
    segment: np.ndarray  # uint8[rows]
    ranges: np.ndarray  # float64[rows, 4]


@cache
def segment_widths(length: int) -> np.ndarray:
    """The width of every segment. The second half of the array is the finest segmentation."""
    finest = 1 << (min(MAX_SEGMENTS, max(2, length // 4), length).bit_length() - 1)
    widths = np.zeros(2 * finest)
    widths[finest:] = np.diff(np.arange(finest + 1) * length // finest)
    for i in range(finest - 1, 0, -1):
        widths[i] = widths[2 * i] + widths[2 * i + 1]
    return widths


@kernel(allocates=False, fastmath=_REORDER)
def fill_finest(series: np.ndarray, widths: np.ndarray, pyramid: np.ndarray) -> None:
    """Fill the finest level of a pyramid. All the means come first, so that no sum waits for one."""
    at = np.uint64(0)
    for i in range(len(widths) // 2, len(widths)):
        stop = at + np.uint64(widths[i])
        total = 0.0
        for j in range(at, stop):
            total += series[j]
        pyramid[i, MEAN] = total / widths[i]
        at = stop
    at = np.uint64(0)
    for i in range(len(widths) // 2, len(widths)):
        stop = at + np.uint64(widths[i])
        mean = pyramid[i, MEAN]
        squares = 0.0
        for j in range(at, stop):
            squares += (series[j] - mean) ** 2
        pyramid[i, DEVIATION] = np.sqrt(squares / widths[i])
        at = stop


@kernel(allocates=False)
def fill_coarser(widths: np.ndarray, pyramid: np.ndarray) -> None:
    """Fill the other levels from the finest, by a rule that a large offset cannot upset."""
    for i in range(len(widths) // 2 - 1, 0, -1):
        share = widths[2 * i + 1] / widths[i]
        step = pyramid[2 * i + 1, MEAN] - pyramid[2 * i, MEAN]
        pyramid[i, MEAN] = pyramid[2 * i, MEAN] + share * step
        within = (1 - share) * pyramid[2 * i, DEVIATION] ** 2 + share * pyramid[2 * i + 1, DEVIATION] ** 2
        pyramid[i, DEVIATION] = np.sqrt(within + share * (1 - share) * step * step)


@kernel
def pyramids(queries: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The pyramid of each query, with its absolute and relative rounding allowance in row 0.

    Rounding moves a series' summary by a few epsilons per value, times its norm, and that norm is at
    most the query's plus the distance. So the query alone can carry the allowance for both.
    """
    out = np.empty((len(queries), len(widths), 2))
    relative = SUMMARY_ERROR + SUMMARY_ERROR_PER_POINT * widths[-1]
    for q in range(len(queries)):
        fill_finest(queries[q], widths, out[q])
        fill_coarser(widths, out[q])
        norm = np.sqrt(widths[1]) * np.hypot(out[q, 1, MEAN], out[q, 1, DEVIATION])
        out[q, 0, _ABSOLUTE] = 2 * relative * norm + UNDERFLOW
        out[q, 0, _RELATIVE] = relative
    return out


@kernel(allocates=False, forceinline=True)
def lower_bound(synopses: Synopses, node: int, pyramid: np.ndarray, widths: np.ndarray) -> float:
    """No series of the node is nearer to the query than this."""
    total = 0.0
    for row in range(np.uint64(synopses.first[node]), np.uint64(synopses.first[node + 1])):
        i = synopses.segment[row]
        box = synopses.ranges[row]
        mean, deviation = pyramid[i, MEAN], pyramid[i, DEVIATION]
        mean_gap = max(max(box[LEAST_MEAN] - mean, mean - box[MOST_MEAN]), 0.0)
        deviation_gap = max(max(box[LEAST_DEVIATION] - deviation, deviation - box[MOST_DEVIATION]), 0.0)
        total += widths[i] * (mean_gap * mean_gap + deviation_gap * deviation_gap)
    return max(np.sqrt(total) * (1 - pyramid[0, _RELATIVE]) - pyramid[0, _ABSOLUTE], 0.0)


@kernel(allocates=False, forceinline=True)
def upper_bound(synopses: Synopses, node: int, pyramid: np.ndarray, widths: np.ndarray) -> float:
    """No series of the node is farther from the query than this."""
    total = 0.0
    for row in range(np.uint64(synopses.first[node]), np.uint64(synopses.first[node + 1])):
        i = synopses.segment[row]
        box = synopses.ranges[row]
        mean, deviation = pyramid[i, MEAN], pyramid[i, DEVIATION]
        mean_reach = max(mean - box[LEAST_MEAN], box[MOST_MEAN] - mean)
        total += widths[i] * (mean_reach * mean_reach + (box[MOST_DEVIATION] + deviation) ** 2)
    return np.sqrt(total) * (1 + 2 * pyramid[0, _RELATIVE]) + pyramid[0, _ABSOLUTE]


@kernel
def _guaranteed(reach: np.ndarray, counts: np.ndarray, wanted: int) -> float:
    """The least distance within which nodes with these upper bounds and counts hold `wanted` series."""
    by_one_node = np.inf
    for node in range(len(counts)):
        if counts[node] >= wanted:
            by_one_node = min(by_one_node, reach[node])
    # Several smaller nodes together may do better. Only those that are nearer need sorting.
    nearer = np.empty(len(counts), np.int64)
    their_reach = np.empty(len(counts))
    size = 0
    for node in range(len(counts)):
        if reach[node] < by_one_node:
            nearer[size] = node
            their_reach[size] = reach[node]
            size += 1
    held = 0
    for i in argsort(their_reach[:size]):
        held += counts[nearer[i]]
        if held >= wanted:
            return float(their_reach[i])
    return by_one_node


@kernel
def group_bounds(
    synopses: Synopses,
    groups: np.ndarray,
    counts: np.ndarray,
    queries: np.ndarray,
    widths: np.ndarray,
    wanted: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Bounds on groups of nodes for each query's pyramid; group g is nodes ``groups[g]:groups[g + 1]``.

    Gives lower and upper bounds ``[query, group]``, and for each query the least distance within which
    the upper bounds guarantee `wanted` of the series in `counts` (infinity if they cannot, or none is).
    """
    lower = np.full((len(queries), len(groups) - 1), np.inf)
    upper = np.zeros(lower.shape)
    guaranteed = np.full(len(queries), np.inf)
    reach = np.empty(len(counts))
    for q in range(len(queries)):
        for g in range(len(groups) - 1):
            for node in range(groups[g], groups[g + 1]):
                reach[node] = upper_bound(synopses, node, queries[q], widths)
                lower[q, g] = min(lower[q, g], lower_bound(synopses, node, queries[q], widths))
                upper[q, g] = max(upper[q, g], reach[node])
        if wanted:
            guaranteed[q] = _guaranteed(reach, counts, wanted)
    return lower, upper, guaranteed
