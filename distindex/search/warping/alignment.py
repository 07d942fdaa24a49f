"""The definition of the warped distance. Every warped answer is measured here, in float64.

A *path* pairs the first points of two series, then moves on by one point in either or both until it pairs the
last, and never pairs points more than `radius` apart. A pair costs its squared differences, summed over the
channels in order. The distance is the root of the least cost of a path. No operation is fused or reordered.
"""

import numpy as np

from distindex.jit import kernel
from distindex.search.distances import prepared
from distindex.stopping import checkpoint

#: Pairs of series that go through the recurrence side by side, if one call then has no more cells than this.
_ABREAST = 32
_CELLS_IN_A_CALL = 1 << 27
_BOTH, _QUERY, _SERIES = range(3)


@kernel(fastmath=False)
def _least_costs(queries: np.ndarray, series: np.ndarray, radius: int) -> np.ndarray:
    """Both are ``[point, channel, pair]``. Row i + 1 of a column is for point i of the query."""
    points, channels, pairs = series.shape
    before = np.full((points + 1, pairs), np.inf)
    column = np.full((points + 1, pairs), np.inf)
    cost = np.zeros(pairs)
    for pair in range(pairs):
        before[0, pair] = 0.0
    for j in range(points):
        first = max(j - radius, 0)
        for pair in range(pairs):
            column[first, pair] = np.inf
        for i in range(np.uint64(first), np.uint64(min(j + radius + 1, points))):
            below = i + np.uint64(1)
            for channel in range(channels - 1):
                for pair in range(pairs):
                    difference = queries[i, channel, pair] - series[j, channel, pair]
                    cost[pair] = (cost[pair] if channel else 0.0) + difference * difference
            for pair in range(pairs):
                difference = queries[i, channels - 1, pair] - series[j, channels - 1, pair]
                least = min(min(before[i, pair], before[below, pair]), column[i, pair])
                column[below, pair] = (cost[pair] + difference * difference) + least
        before, column = column, before
    return before[points].copy()


def measure(
    rows: np.ndarray, queries: np.ndarray, which: np.ndarray, normalize: bool, radius: int
) -> np.ndarray:
    """The distance from each raw row to the prepared query ``queries[which[row], channel, point]``."""
    _, channels, points = queries.shape
    cells = channels * points * min(2 * radius + 1, points)
    step = min(_ABREAST, max(1, _CELLS_IN_A_CALL // cells))
    costs = np.empty(len(rows))
    for at in range(0, len(rows), step):
        checkpoint()
        series = prepared(rows[at : at + step], normalize).reshape(-1, channels, points)
        costs[at : at + step] = _least_costs(queries[which[at : at + step]].T.copy(), series.T.copy(), radius)
    return np.sqrt(costs)


@kernel(fastmath=False)
def _moves(query: np.ndarray, series: np.ndarray, radius: int) -> np.ndarray:
    """What moved on to reach each cell, as ``[point of the series, point of the query in its band]``."""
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


def path(query: np.ndarray, series: np.ndarray, radius: int) -> np.ndarray:
    """A cheapest path, as ``int64[pair, (point of the query, point of the series)]``.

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
