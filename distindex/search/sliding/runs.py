"""Which windows there are, without listing them.

*Stretches* are the parts of signals that a window may cover, whatever its length. *Runs* are
``int64[run, (first, stop)]``: each has the windows at ``range(first, stop, stride)``, and at least one.
"""

import numpy as np

STRETCH = np.dtype(
    [
        ("begin", np.int64),
        ("end", np.int64),
        ("origin", np.int64),  # where its signal begins, from which the stride counts
    ]
)
#: Points that are checked for NaN at a time.
_BLOCK = 1 << 20
_GOLDEN = (5**0.5 - 1) / 2


def are_missing(values: np.ndarray) -> np.ndarray:
    """For ``values[point]`` or ``values[point, channel]``, whether each point has a NaN."""
    missing = np.isnan(values)
    return np.asarray(missing if values.ndim == 1 else missing.any(axis=1))


def _hole_edges(values: np.ndarray) -> list[np.ndarray]:
    """The points that are NaN when the one before is not, or the other way round."""
    edges = []
    for start in range(0, len(values) if values.dtype.kind == "f" else 0, _BLOCK):
        missing = are_missing(values[start : start + _BLOCK + 1])
        edges.append(start + 1 + np.flatnonzero(missing[1:] != missing[:-1]))
    return edges


def whole_stretches(values: np.ndarray, offsets: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """In order, the longest stretches that lie in one signal and hold no NaN and no gap.

    Signal i is ``values[offsets[i]:offsets[i + 1]]``, and a gap lies just before each point in `gaps`.
    """
    cuts = np.sort(np.concatenate([offsets, gaps, *_hole_edges(values)]))
    kept = np.flatnonzero(cuts[:-1] < cuts[1:])
    kept = kept[~are_missing(values[cuts[kept]])]
    stretches = np.empty(len(kept), STRETCH)
    stretches["begin"] = cuts[kept]
    stretches["end"] = cuts[kept + 1]
    stretches["origin"] = offsets[offsets.searchsorted(cuts[kept], "right") - 1]
    return stretches


def window_runs(stretches: np.ndarray, length: int, stride: int, span: tuple[int, int]) -> np.ndarray:
    """The windows that fit in a stretch and start in `span`."""
    first = np.maximum(stretches["begin"], span[0])
    first += (stretches["origin"] - first) % stride
    stop = np.minimum(stretches["end"] - length + 1, span[1])
    return np.column_stack([first, stop]).compress(first < stop, axis=0)


def count_windows(runs: np.ndarray, stride: int) -> int:
    return int(((runs[:, 1] - runs[:, 0] + stride - 1) // stride).sum())


def scattered_order(count: int) -> np.ndarray:
    """The numbers below `count` from 0, in an order in which any first few lie spread over them all."""
    return np.argsort(np.arange(count) * _GOLDEN % 1)


def scattered(runs: np.ndarray, stride: int, points: int) -> np.ndarray:
    """The same windows, in runs of about so many points, of which any first few lie spread over them all."""
    size = -(-points // stride) * stride
    counts = -(-(runs[:, 1] - runs[:, 0]) // size)
    numbers = np.arange(counts.sum())
    first = np.repeat(runs[:, 0] - (np.cumsum(counts) - counts) * size, counts) + numbers * size
    stop = np.minimum(first + size, np.repeat(runs[:, 1], counts))
    return np.column_stack([first, stop])[scattered_order(len(numbers))]


def narrowed(runs: np.ndarray, edges: np.ndarray, stride: int) -> np.ndarray:
    """The windows of sorted runs that start where sorted `edges`, by turns, begin and end a range."""
    cuts = np.union1d(runs, edges)
    first = cuts[:-1]
    stop = cuts[1:]
    in_runs = runs.ravel().searchsorted(first, "right")
    kept = (in_runs % 2 == 1) & (edges.searchsorted(first, "right") % 2 == 1)
    origins = runs[in_runs[kept] // 2, 0]
    pieces = np.column_stack([first[kept] + (origins - first[kept]) % stride, stop[kept]])
    return pieces.compress(pieces[:, 0] < pieces[:, 1], axis=0)
