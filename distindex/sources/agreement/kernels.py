"""The loops of a tile.

A tile compares two bands of sources. Its claims lie in `columns` and `points`: key k has those of the
first band from ``cuts[k, 0]`` to ``cuts[k, 1]``, and those of the second from ``cuts[k, 2]`` to
``cuts[k, 3]``. A column counts from the start of its band. On the diagonal the two runs are the same.
"""

import numpy as np

from distindex.jit import kernel

EUCLIDEAN, COSINE, OVERLAP = range(3)
#: The rows of a tally, which has a column for each source.
TALLIES = 5
CLAIMS, COMPARED, WILD, STRAY, PAIRED = range(TALLIES)


@kernel
def standardize(
    offsets: np.ndarray,
    sources: np.ndarray,
    values: np.ndarray,
    scales: np.ndarray,
    places: np.ndarray,
    bands: np.ndarray,
    kind: int,
    tally: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give a block's claims their unit, keep those of the two bands, and tally them by source.

    `scales` has the fields of `Scales` as rows, and `bands` the two starts and stops. STRAY sums the
    squared distances from the keys' medians, and PAIRED counts the keys that have just two claims.
    """
    cuts = np.empty((len(offsets) - 1, 4), np.int64)
    columns = np.empty(len(values), np.uint16)
    points = np.empty(len(values))
    first, first_stop, second, second_stop = bands
    kept = 0
    for key in range(len(cuts)):
        center, unit, reach, limit = scales[:, key]
        count = offsets[key + 1] - offsets[key]
        start = middle = kept
        for claim in range(offsets[key], offsets[key + 1]):
            place = places[sources[claim]]
            tally[CLAIMS, place] += 1
            if count == 1:
                continue
            tally[COMPARED, place] += 1
            tally[PAIRED, place] += count == 2
            point = values[claim] - center
            if abs(point) > limit:
                tally[WILD, place] += 1
                if kind != OVERLAP:
                    continue
            point = min(max(point, -reach), reach) / unit
            tally[STRAY, place] += point * point
            if kind == COSINE:
                point += center / unit
            elif kind == OVERLAP:
                point = values[claim]
            if first <= place < first_stop:
                columns[kept] = place - first
                middle += 1
            elif second <= place < second_stop:
                columns[kept] = place - second
            else:
                continue
            points[kept] = point
            kept += 1
        cuts[key, 0], cuts[key, 1] = start, middle
        cuts[key, 2], cuts[key, 3] = (start if first == second else middle), kept
    return cuts, columns[:kept], points[:kept]


@kernel
def add_pairs(
    cuts: np.ndarray,
    columns: np.ndarray,
    points: np.ndarray,
    kind: int,
    tolerance: float,
    shared: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Visit each pair of claims for a key once; on the diagonal that fills the upper triangle."""
    for key in range(len(cuts)):
        for a in range(cuts[key, 0], cuts[key, 1]):
            i, x = columns[a], points[a]
            for b in range(max(cuts[key, 2], a + 1), cuts[key, 3]):
                j, y = columns[b], points[b]
                shared[i, j] += 1
                if kind == EUCLIDEAN:
                    sums[0, i, j] += (x - y) * (x - y)
                elif kind == OVERLAP:
                    sums[0, i, j] += abs(x - y) <= tolerance
                else:
                    sums[0, i, j] += x * y
                if len(sums) > 1:
                    sums[1, i, j] += x * x
                    sums[2, i, j] += y * y


@kernel
def scatter(
    starts: np.ndarray, stops: np.ndarray, columns: np.ndarray, points: np.ndarray, matrix: np.ndarray
) -> None:
    """Write one band's claims into a matrix with a row for each key."""
    for key in range(len(starts)):
        for claim in range(starts[key], stops[key]):
            matrix[key, columns[claim]] = points[claim]


@kernel
def count_close(left: np.ndarray, right: np.ndarray, tolerance: float, upper: bool) -> np.ndarray:
    """How many keys agree, for matrices with a row for each source. NaN agrees with nothing."""
    counts = np.zeros((len(left), len(right)))
    for start in range(0, len(right), 32):  # 32 rows stay in cache while `left` passes them
        for i in range(len(left)):
            for j in range(max(start, i + 1 if upper else 0), min(start + 32, len(right))):
                x, y = left[i], right[j]
                close = 0
                for key in range(len(x)):
                    close += abs(x[key] - y[key]) <= tolerance
                counts[i, j] = close
    return counts


@kernel
def finish_distances(
    products: np.ndarray,
    squares: np.ndarray,
    others: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    upper: bool,
) -> None:
    """Turn x·y into |x|² + |y|² − 2 x·y in place.

    Where that cancels, as it does for near-copies, the differences are summed directly instead, from
    matrices with a row for each key and NaN where there is no claim.
    """
    for i in range(products.shape[0]):
        for j in range(i + 1 if upper else 0, products.shape[1]):
            size = squares[i, j] + others[i, j]
            total = size - 2 * products[i, j]
            if total < 1e-5 * size:
                total = 0.0
                for key in range(len(left)):
                    difference = left[key, i] - right[key, j]
                    if not np.isnan(difference):
                        total += difference * difference
            products[i, j] = total
