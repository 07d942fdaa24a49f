"""Which sliding windows a set of signals has, and which matches among them overlap.

Signals lie end to end in one array, and a window's *address* is the index of its first point. A *stretch* is
a part of one signal with no NaN and no gap, so a window of any length must fit in one. *Runs* describe
windows without listing them, as ``int64[run, (first, stop)]``: each has the windows at ``range(first, stop,
stride)``, and at least one.
"""

import numpy as np

from distindex.jit import kernel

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


# Runs of windows


def whole_stretches(values: np.ndarray, offsets: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Return, in order, the longest stretches that lie in one signal and hold no NaN and no gap.

    Signal i is ``values[offsets[i]:offsets[i + 1]]``, and a gap lies just before each point in `gaps`.
    """
    cuts = np.sort(np.concatenate([offsets, gaps, *_hole_edges(values)]))
    kept = np.flatnonzero(cuts[:-1] < cuts[1:])
    kept = kept[~_are_missing(values[cuts[kept]])]
    stretches = np.empty(len(kept), STRETCH)
    stretches["begin"] = cuts[kept]
    stretches["end"] = cuts[kept + 1]
    stretches["origin"] = offsets[offsets.searchsorted(cuts[kept], "right") - 1]
    return stretches


def _hole_edges(values: np.ndarray) -> list[np.ndarray]:
    """Return the points at which a run of NaN begins or has ended."""
    edges = []
    for start in range(0, len(values) if values.dtype.kind == "f" else 0, _BLOCK):
        missing = _are_missing(values[start : start + _BLOCK + 1])
        edges.append(start + 1 + np.flatnonzero(missing[1:] != missing[:-1]))
    return edges


def _are_missing(values: np.ndarray) -> np.ndarray:
    """Return whether each point of ``values[point]`` or ``values[point, channel]`` has a NaN."""
    missing = np.isnan(values)
    return np.asarray(missing if values.ndim == 1 else missing.any(axis=1))


def window_runs(stretches: np.ndarray, length: int, stride: int, span: tuple[int, int]) -> np.ndarray:
    """Return the runs of the windows that fit in a stretch and start in `span`."""
    first = np.maximum(stretches["begin"], span[0])
    first += (stretches["origin"] - first) % stride
    stop = np.minimum(stretches["end"] - length + 1, span[1])
    return np.column_stack([first, stop]).compress(first < stop, axis=0)


def count_windows(runs: np.ndarray, stride: int) -> int:
    return int(((runs[:, 1] - runs[:, 0] + stride - 1) // stride).sum())


def narrowed(runs: np.ndarray, edges: np.ndarray, stride: int) -> np.ndarray:
    """Intersect sorted runs with ranges of addresses, whose sorted `edges` are starts and stops by turns."""
    cuts = np.union1d(runs, edges)
    first = cuts[:-1]
    stop = cuts[1:]
    in_runs = runs.ravel().searchsorted(first, "right")
    kept = (in_runs % 2 == 1) & (edges.searchsorted(first, "right") % 2 == 1)
    origins = runs[in_runs[kept] // 2, 0]
    pieces = np.column_stack([first[kept] + (origins - first[kept]) % stride, stop[kept]])
    return pieces.compress(pieces[:, 0] < pieces[:, 1], axis=0)


def scattered(runs: np.ndarray, stride: int, points: int) -> np.ndarray:
    """Cut runs into shorter ones of about so many `points`, and return them in `scattered_order`."""
    size = -(-points // stride) * stride
    counts = -(-(runs[:, 1] - runs[:, 0]) // size)
    numbers = np.arange(counts.sum())
    first = np.repeat(runs[:, 0] - (np.cumsum(counts) - counts) * size, counts) + numbers * size
    stop = np.minimum(first + size, np.repeat(runs[:, 1], counts))
    return np.column_stack([first, stop])[scattered_order(len(numbers))]


def scattered_order(count: int) -> np.ndarray:
    """Return a low-discrepancy order of ``range(count)``: 0 is first, and any prefix is spread evenly."""
    return np.argsort(np.arange(count) * _GOLDEN % 1)


def kernel_view(values: np.ndarray) -> np.ndarray:
    """Return signals as a read-only array of a type that Numba has, so that one kernel serves each type."""
    kind = np.float32 if values.dtype == np.float16 else values.dtype.newbyteorder("=")
    view = np.ascontiguousarray(values, kind).view()
    view.flags.writeable = False
    return view


# Lists of windows


def window_starts(
    values: np.ndarray,
    offsets: np.ndarray,
    gaps: np.ndarray,
    length: int,
    stride: int,
    span: tuple[int, int],
    phases: np.ndarray | int = 0,
) -> tuple[np.ndarray, int, int]:
    """List the windows that start in `span`, and count those left out for a NaN and for a gap.

    Signal i is ``values[offsets[i]:offsets[i + 1]]``, and a gap lies just before each position in `gaps`. A
    signal's first window starts `phases` points into it.
    """
    origins = offsets[:-1] + phases
    skipped_strides = -(-np.maximum(span[0] - origins, 0) // stride)
    first = origins + skipped_strides * stride
    last = np.minimum(offsets[1:] - length, span[1] - 1)
    counts = np.maximum((last - first) // stride + 1, 0)
    earlier = np.cumsum(counts) - counts
    every = np.repeat(first - earlier * stride, counts)
    every += np.arange(0, len(every) * stride, stride)

    holes = span[0] + np.flatnonzero(_are_missing(values[span[0] : span[1] + length]))
    whole = _clear_of(holes, every, 0, length)
    unbroken = _clear_of(gaps, whole, 1, length)
    return unbroken, len(every) - len(whole), len(whole) - len(unbroken)


def _clear_of(barriers: np.ndarray, starts: np.ndarray, first: int, stop: int) -> np.ndarray:
    """Return the starts that have none of the sorted `barriers` in ``start + first : start + stop``."""
    if not len(barriers):
        return starts
    return starts[np.searchsorted(barriers, starts + first) == np.searchsorted(barriers, starts + stop)]


def apart(signals: np.ndarray, starts: np.ndarray, exclusion: int) -> np.ndarray:
    """Remove trivial matches: return a mask of those outside the exclusion zone of every better one kept.

    The matches are ordered best first. One excludes the others that have its number in `signals` and start
    within `exclusion` of it.
    """
    signals = np.array(signals, np.int64)
    starts = np.array(starts, np.int64)
    return _keep(np.lexsort((starts, signals)), signals, starts, min(exclusion, 2**62))


@kernel
def _keep(by_start: np.ndarray, signals: np.ndarray, starts: np.ndarray, exclusion: int) -> np.ndarray:
    """Each match that is kept excludes its neighbours. At most two exclude any one, so the work is linear."""
    place_of = np.empty(len(by_start), np.int64)
    for place in range(len(by_start)):
        place_of[by_start[place]] = place
    kept = np.ones(len(by_start), np.bool_)
    for match in range(len(kept)):
        if not kept[match]:
            continue
        for step in (-1, 1):
            place = place_of[match] + step
            while 0 <= place < len(by_start):
                other = by_start[place]
                if signals[other] != signals[match] or abs(starts[other] - starts[match]) > exclusion:
                    break
                kept[other] = False
                place += step
    return kept
