"""EAPCA: the mean and deviation of segments, and the bounds that their ranges give.

Segments are numbered like a heap: 1 is the whole series, and 2i and 2i + 1 are the halves of i. Every
node's segmentation is a set of these, so one *pyramid* ``[segment, (mean, deviation)]`` of a query
serves all nodes of all shards. Row 0 of a pyramid is spare, and holds the rounding allowance.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.search.distances import EPSILON, UNDERFLOW

MAX_SEGMENTS = 32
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
    """Fill the finest level of a pyramid."""
    at = np.uint64(0)
    for i in range(len(widths) // 2, len(widths)):
        stop = at + np.uint64(widths[i])
        total = squares = 0.0
        for j in range(at, stop):
            total += series[j]
        mean = total / widths[i]
        for j in range(at, stop):
            squares += (series[j] - mean) ** 2
        pyramid[i, 0], pyramid[i, 1] = mean, np.sqrt(squares / widths[i])
        at = stop


@kernel(allocates=False)
def fill_coarser(widths: np.ndarray, pyramid: np.ndarray) -> None:
    """Fill the other levels from the finest, by a rule that a large offset cannot upset."""
    for i in range(len(widths) // 2 - 1, 0, -1):
        share = widths[2 * i + 1] / widths[i]
        step = pyramid[2 * i + 1, 0] - pyramid[2 * i, 0]
        pyramid[i, 0] = pyramid[2 * i, 0] + share * step
        within = (1 - share) * pyramid[2 * i, 1] ** 2 + share * pyramid[2 * i + 1, 1] ** 2
        pyramid[i, 1] = np.sqrt(within + share * (1 - share) * step * step)


@kernel
def pyramids(queries: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The pyramid of each query, with its absolute and relative rounding allowance in row 0.

    Rounding moves a series' summary by a few epsilons per value, times its norm, and that norm is at
    most the query's plus the distance. So the query alone can carry the allowance for both.
    """
    out = np.empty((len(queries), len(widths), 2))
    relative = EPSILON * (64 + 4 * widths[-1])
    for q in range(len(queries)):
        fill_finest(queries[q], widths, out[q])
        fill_coarser(widths, out[q])
        norm = np.sqrt(widths[1]) * np.hypot(out[q, 1, 0], out[q, 1, 1])
        out[q, 0, 0], out[q, 0, 1] = 2 * relative * norm + UNDERFLOW, relative
    return out


@kernel(allocates=False, forceinline=True)
def lower_bound(synopses: Synopses, node: int, pyramid: np.ndarray, widths: np.ndarray) -> float:
    """No series of the node is nearer to the query than this."""
    total = 0.0
    for row in range(np.uint64(synopses.first[node]), np.uint64(synopses.first[node + 1])):
        i, box = synopses.segment[row], synopses.ranges[row]
        mean_gap = max(max(box[0] - pyramid[i, 0], pyramid[i, 0] - box[1]), 0.0)
        deviation_gap = max(max(box[2] - pyramid[i, 1], pyramid[i, 1] - box[3]), 0.0)
        total += widths[i] * (mean_gap * mean_gap + deviation_gap * deviation_gap)
    return max(np.sqrt(total) * (1 - pyramid[0, 1]) - pyramid[0, 0], 0.0)


@kernel(allocates=False, forceinline=True)
def upper_bound(synopses: Synopses, node: int, pyramid: np.ndarray, widths: np.ndarray) -> float:
    """No series of the node is farther from the query than this."""
    total = 0.0
    for row in range(np.uint64(synopses.first[node]), np.uint64(synopses.first[node + 1])):
        i, box = synopses.segment[row], synopses.ranges[row]
        mean_reach = max(pyramid[i, 0] - box[0], box[1] - pyramid[i, 0])
        total += widths[i] * (mean_reach * mean_reach + (box[3] + pyramid[i, 1]) ** 2)
    return np.sqrt(total) * (1 + 2 * pyramid[0, 1]) + pyramid[0, 0]


@kernel
def group_bounds(
    synopses: Synopses,
    groups: np.ndarray,
    counts: np.ndarray,
    queries: np.ndarray,
    widths: np.ndarray,
    k: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Bounds on groups of nodes for each query's pyramid; group g is nodes ``groups[g]:groups[g + 1]``.

    Gives lower and upper bounds ``[query, group]``, and for each query the least distance within which
    the upper bounds guarantee `k` of the series in `counts` (infinity if they cannot, or k is 0).
    """
    lower = np.full((len(queries), len(groups) - 1), np.inf)
    upper = np.zeros(lower.shape)
    guaranteed = np.full(len(queries), np.inf)
    reach, nearer = np.empty(len(counts)), np.empty(len(counts), np.int64)
    for q in range(len(queries)):
        for g in range(len(groups) - 1):
            for node in range(groups[g], groups[g + 1]):
                reach[node] = upper_bound(synopses, node, queries[q], widths)
                lower[q, g] = min(lower[q, g], lower_bound(synopses, node, queries[q], widths))
                upper[q, g] = max(upper[q, g], reach[node])
                if 0 < k <= counts[node]:
                    guaranteed[q] = min(guaranteed[q], reach[node])
        if k > 0:  # several smaller nodes together may do better than any one
            size = held = 0
            for node in range(len(counts)):
                if reach[node] < guaranteed[q]:
                    nearer[size], reach[size], size = node, reach[node], size + 1
            for i in np.argsort(reach[:size], kind="mergesort"):
                held += counts[nearer[i]]
                if held >= k:
                    guaranteed[q] = reach[i]
                    break
    return lower, upper, guaranteed
