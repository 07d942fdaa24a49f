"""The UCR Suite's scan (Rakthanmanon et al., 2012), compiled by Numba and run on all cores.

It has the whole cascade: Kim's bound, Keogh's on the query's envelope with the largest points first, Keogh's
on the series' envelope, and the recurrence, abandoned by what the better of those two says is still to come.
Windows are normalised as they are read. The threads share the k-th distance.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numba import njit

from benchmarks.peers import CORES

compiled = njit(nogil=True, fastmath={"contract", "reassoc", "nsz", "nnan"}, error_model="numpy")
inlined = njit(nogil=True, fastmath=True, error_model="numpy", forceinline=True, _nrt=False)
_FAR = np.float32(1e30)
#: The windows that a thread takes at a time.
_EPOCH = 100_000


@inlined
def _envelope(x, radius, floor, ceiling, queues):
    """Lemire's."""
    low_head = low_tail = high_head = high_tail = 0
    for j in range(len(x) + radius):
        if j < len(x):
            while low_tail > low_head and x[queues[0, low_tail - 1]] >= x[j]:
                low_tail -= 1
            while high_tail > high_head and x[queues[1, high_tail - 1]] <= x[j]:
                high_tail -= 1
            queues[0, low_tail] = queues[1, high_tail] = j
            low_tail += 1
            high_tail += 1
        if j >= radius:
            low_head += queues[0, low_head] < j - 2 * radius
            high_head += queues[1, high_head] < j - 2 * radius
            floor[j - radius] = x[queues[0, low_head]]
            ceiling[j - radius] = x[queues[1, high_head]]


@inlined
def _kim(x, mean, scale, q, best):
    a, z = (x[0] - mean) * scale, (x[-1] - mean) * scale
    total = (a - q[0]) ** 2 + (z - q[-1]) ** 2
    if total >= best:
        return total
    b, y = (x[1] - mean) * scale, (x[-2] - mean) * scale
    total += min((b - q[0]) ** 2, (a - q[1]) ** 2, (b - q[1]) ** 2)
    total += min((y - q[-1]) ** 2, (z - q[-2]) ** 2, (y - q[-2]) ** 2)
    if total >= best:
        return total
    c, w = (x[2] - mean) * scale, (x[-3] - mean) * scale
    total += min((a - q[2]) ** 2, (b - q[2]) ** 2, (c - q[2]) ** 2, (c - q[1]) ** 2, (c - q[0]) ** 2)
    return total + min(
        (z - q[-3]) ** 2, (y - q[-3]) ** 2, (w - q[-3]) ** 2, (w - q[-2]) ** 2, (w - q[-1]) ** 2
    )


@inlined
def _keogh(x, mean, scale, floor, ceiling, order, parts, best):
    total = np.float32(0)
    for j in order:
        value = (x[j] - mean) * scale
        parts[j] = max(value - ceiling[j], floor[j] - value, np.float32(0)) ** 2
        total += parts[j]
        if total >= best:
            break
    return total


@inlined
def _warp(x, mean, scale, q, radius, parts, rows, best):
    length = len(q)
    for j in range(length - 2, -1, -1):
        parts[j] += parts[j + 1]
    for j in range(length):
        rows[j] = _FAR
    left = _FAR
    for i in range(length):
        first = max(i - radius, 0)
        value = (x[i] - mean) * scale
        diagonal = rows[first - 1] if first else _FAR if i else np.float32(0)
        left = least = _FAR
        for j in range(np.uint64(first), np.uint64(min(i + radius + 1, length))):
            above = rows[j]
            left = min(min(diagonal, above), left) + (value - q[j]) ** 2
            rows[j] = left
            least = min(least, left)
            diagonal = above
        if i + radius + 1 < length and least + parts[i + radius + 1] >= best:
            return _FAR
    return left


@compiled
def _scan(values, sliding, q, order, radius, kth, nearest):
    """`values` is a stretch of a signal, or normalised series end to end. `nearest` is its k best."""
    length = len(q)
    size = len(values) if sliding else length
    floor, ceiling, first, second, rows = np.empty((5, length), np.float32)
    lows, highs = np.empty((2, size), np.float32)
    queues = np.empty((2, size), np.int64)
    _envelope(q, radius, floor, ceiling, queues)
    total = squares = 0.0
    if sliding:
        _envelope(values, radius, lows, highs, queues)
        for value in values[: length - 1]:
            total += value
            squares += np.float64(value) ** 2
    mean, scale, deviation = np.float32(0), np.float32(1), np.float32(1)
    for start in range(0, len(values) - length + 1, 1 if sliding else length):
        x = values[start : start + length]
        if sliding:
            total += x[-1]
            squares += np.float64(x[-1]) ** 2
            mean = np.float32(total / length)
            deviation = np.float32(np.sqrt(max(squares / length - (total / length) ** 2, 1e-20)))
            scale = np.float32(1) / deviation
            total -= x[0]
            squares -= np.float64(x[0]) ** 2
        best = kth[0]
        if _kim(x, mean, scale, q, best) >= best:
            continue
        by_query = _keogh(x, mean, scale, floor, ceiling, order, first, best)
        if by_query >= best:
            continue
        if not sliding:
            _envelope(x, radius, lows, highs, queues)
        at = start if sliding else 0
        # The query is brought to the window's units, in which its envelope is.
        raw = (q, -mean * scale, deviation, lows[at:], highs[at:], order, second)
        by_series = _keogh(*raw, best * deviation**2) * scale**2
        if by_series >= best:
            continue
        if by_series > by_query:
            for j in range(length):
                first[j] = second[j] * scale**2
        square = _warp(x, mean, scale, q, radius, first, rows, best)
        if square < best:
            nearest[nearest.argmax()] = square
            kth[0] = min(kth[0], nearest.max())


def stretches_of(data: np.ndarray | list[np.ndarray], length: int) -> list[np.ndarray]:
    """What the threads take in turn, of a matrix of normalised series or of a list of signals."""
    if isinstance(data, np.ndarray):
        return [data[at : at + _EPOCH // 10].ravel() for at in range(0, len(data), _EPOCH // 10)]
    signals = [signal.astype(np.float32) for signal in data]
    return [s[at : at + _EPOCH + length - 1] for s in signals for at in range(0, len(s) - length + 1, _EPOCH)]


def search(stretches: list[np.ndarray], sliding: bool, query: np.ndarray, radius: int, k: int) -> np.ndarray:
    """The k least distances from a normalised float32 query."""
    order = np.argsort(-np.abs(query)).astype(np.uint64)
    kth = np.array([_FAR])
    waiting = iter(stretches)

    def work(_: int) -> np.ndarray:
        nearest = np.full(k, _FAR)
        for values in waiting:
            _scan(values, sliding, query, order, radius, kth, nearest)
        return nearest

    with ThreadPoolExecutor(CORES) as threads:
        return np.sqrt(np.sort(np.concatenate(list(threads.map(work, range(CORES)))))[:k])
