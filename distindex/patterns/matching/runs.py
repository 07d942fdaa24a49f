"""Runs of turning points kept by permutation, and the search for those like a query.

A run's *code* has a bit for the kind of its first point and one for each pair of peaks or of
troughs, set if the later is the higher. A query's *mask* clears the bits of its near-ties, so a run
has one of the permutations searched exactly when ``(code ^ query's code) & mask`` is zero.
"""

import math
from typing import NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.patterns.settings import Settings

BLOCK = 64
_CODES = 1 << 13  # eight points have twelve such pairs
_GRADES = 8  # of half an octave each, wrapping around
_QUERIES_PER_CALL = 1024  # Ctrl-C is seen between calls


class Shapes(NamedTuple):
    """Runs as the search sees them. A row of `sizes` is the segments' heights, then any lengths."""

    codes: np.ndarray
    masks: np.ndarray
    sizes: np.ndarray


@kernel
def _describe(
    points: np.ndarray, stride: int, length: int, timed: bool, tolerance: float, relative: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    runs = max(0, (len(points) - length) // stride + 1)
    codes, masks = np.empty(runs, np.int64), np.empty(runs, np.int64)
    sizes = np.empty((runs, (length - 1) * (2 if timed else 1)))
    for r in range(runs):
        run = points[r * stride : r * stride + length]
        code, mask, bit = (1 if run[0]["kind"] > 0 else 0), 1, 2
        for i in range(length):
            for j in range(i + 2, length, 2):
                rise = run[j]["price"] - run[i]["price"]
                code |= bit if rise > 0 else 0
                mask |= bit if abs(rise) > tolerance else 0
                bit *= 2
        codes[r], masks[r] = code, mask
        unit = run[length - 1]["price"] if relative else 1.0
        for i in range(length - 1):
            sizes[r, i] = abs(run[i + 1]["price"] - run[i]["price"]) / unit
            if timed:
                sizes[r, length - 1 + i] = run[i + 1]["bar"] - run[i]["bar"]
    return codes, masks, sizes


def describe(
    points: np.ndarray, settings: Settings, tolerance: float = 0.0, relative: bool = False
) -> Shapes:
    """The shapes of the rows of a 2-D array of points, or of every run along a 1-D one.

    With `relative`, heights are fractions of the run's last price.
    """
    stride = settings.length if points.ndim == 2 else 1
    timed = settings.time_weight > 0
    return Shapes(*_describe(points.reshape(-1), stride, settings.length, timed, tolerance, relative))


@kernel(allocates=False)
def _insert(
    codes: np.ndarray,
    sizes: np.ndarray,
    first: int,
    used: int,
    filling: np.ndarray,
    heads: np.ndarray,
    members: np.ndarray,
    blocks: np.ndarray,
    boxes: np.ndarray,
) -> tuple[int, int]:
    """Add runs until they or the blocks run out; return how many were added and the blocks now in use."""
    segments = boxes.shape[2]
    for r in range(len(codes)):
        key = codes[r]
        for j in range(segments - _graded(segments), segments):
            key = key * _GRADES + math.frexp(sizes[r, j] * sizes[r, j])[1] % _GRADES
        block = filling[key]
        if block < 0 or heads[block, 1] == BLOCK:
            if used == len(heads):
                return r, used
            block, used = used, used + 1
            filling[key], heads[block, 0], heads[block, 2] = block, codes[r], first + r
        slot = heads[block, 1]
        members[block, slot] = first + r
        for j in range(sizes.shape[1]):
            blocks[block, j, slot] = sizes[r, j]
        for j in range(segments):
            boxes[block, 0, j] = min(boxes[block, 0, j], sizes[r, j]) if slot else sizes[r, j]
            boxes[block, 1, j] = max(boxes[block, 1, j], sizes[r, j])
        heads[block, 1] += 1
    return len(codes), used


@kernel(allocates=False)
def _graded(segments: int) -> int:
    """By how many of their last heights runs are parted further; short ones have few permutations."""
    return 2 if segments <= 3 else 1 if segments == 4 else 0


@kernel(allocates=False)
def _search(
    heads: np.ndarray,
    members: np.ndarray,
    blocks: np.ndarray,
    boxes: np.ndarray,
    code: int,
    mask: int,
    sizes: np.ndarray,
    amplitude_weight: float,
    time_weight: float,
    max_distance: float,
    limit: int,
    found: np.ndarray,
    distances: np.ndarray,
) -> int:
    """`found` needs room for every run, and `distances` for two blocks more, which are scratch."""
    segments, count = boxes.shape[2], 0
    heights, lengths = distances[-BLOCK:], distances[-2 * BLOCK : -BLOCK]
    lengths[:] = 0.0
    for block in range(len(heads)):
        if heads[block, 2] >= limit:
            break
        if (heads[block, 0] ^ code) & mask:
            continue
        # Each term is at most any member's, and rounding keeps that order, so this bound is safe.
        least = 0.0
        for j in range(segments):
            least += max(boxes[block, 0, j] - sizes[j], sizes[j] - boxes[block, 1, j], 0.0)
        if amplitude_weight * least / segments >= max_distance:
            continue
        _differences(blocks[block], sizes, 0, segments, heights)
        if time_weight > 0:
            _differences(blocks[block], sizes, segments, 2 * segments, lengths)
        near = np.uint64(0)
        for slot in range(BLOCK):
            heights[slot] = (amplitude_weight * heights[slot] + time_weight * lengths[slot]) / segments
            near |= np.uint64(heights[slot] < max_distance) << np.uint64(slot)
        while near:
            rest = near & (near - np.uint64(1))
            hit = (np.float64(near ^ rest).view(np.int64) >> 52) - 1023  # the exponent of the lowest set bit
            near = rest
            if hit < heads[block, 1] and members[block, hit] < limit:
                found[count], distances[count] = members[block, hit], heights[hit]
                count += 1
    return count


@kernel(allocates=False)
def _differences(block: np.ndarray, sizes: np.ndarray, start: int, stop: int, sums: np.ndarray) -> None:
    sums[:] = 0.0
    for j in range(start, stop):
        size = sizes[j]
        for slot in range(BLOCK):
            sums[slot] += abs(block[j, slot] - size)


class Queries(NamedTuple):
    """Many searches. Each sees the first `limits` runs, and the trends that were settled by its `nows`."""

    codes: np.ndarray
    masks: np.ndarray
    sizes: np.ndarray
    amplitude_weights: np.ndarray
    max_distances: np.ndarray
    limits: np.ndarray
    nows: np.ndarray


@kernel
def _tally(
    heads: np.ndarray,
    members: np.ndarray,
    blocks: np.ndarray,
    boxes: np.ndarray,
    queries: Queries,
    time_weight: float,
    trends: np.ndarray,
    settled: np.ndarray,
    counts: np.ndarray,
) -> None:
    found, distances = np.empty(len(trends), np.int64), np.empty(len(trends) + 2 * BLOCK)
    for q in range(len(counts)):
        count = _search(
            heads,
            members,
            blocks,
            boxes,
            queries.codes[q],
            queries.masks[q],
            queries.sizes[q],
            queries.amplitude_weights[q],
            time_weight,
            queries.max_distances[q],
            queries.limits[q],
            found,
            distances,
        )
        for run in found[:count]:
            counts[q, trends[run] if settled[run] <= queries.nows[q] else 3] += 1


class RunIndex:
    """Runs, numbered as they are added, in blocks that each hold one permutation.

    ``heads[b]`` is a block's code, its fill and its first run; blocks are in order of that run.
    ``blocks[b, j]`` is size j of each of its `members`, side by side so that the search vectorises.
    ``boxes[b]`` is the least and the greatest of each height among them.
    """

    def __init__(self, settings: Settings):
        self.runs = self._used = 0
        self._time_weight = settings.time_weight
        self._filling = np.full(_CODES, -1, np.int32)
        segments = settings.length - 1
        self._arrays: tuple[np.ndarray, ...] = (
            np.zeros((0, 3), np.int64),
            np.zeros((0, BLOCK), np.int64),
            np.zeros((0, segments * (2 if settings.time_weight else 1), BLOCK)),
            np.zeros((0, 2, segments)),
        )

    def add(self, codes: np.ndarray, sizes: np.ndarray) -> None:
        """Append runs."""
        while True:
            heads, members, blocks, boxes = self._arrays
            added, self._used = _insert(
                codes, sizes, self.runs, self._used, self._filling, heads, members, blocks, boxes
            )
            self.runs += added
            codes, sizes = codes[added:], sizes[added:]
            if not len(codes):
                return
            more = max(self._used // 4, len(codes) // BLOCK, 8)
            self._arrays = tuple(
                np.concatenate((array, np.zeros((more, *array.shape[1:]), array.dtype)))
                for array in self._arrays
            )

    def search(
        self, query: Shapes, amplitude_weight: float, max_distance: float, limit: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The matches of one query among the first `limit` runs, and their distances, in no order."""
        found, distances = np.empty(self.runs, np.int64), np.empty(self.runs + 2 * BLOCK)
        heads, members, blocks, boxes = self._arrays
        count = _search(
            heads[: self._used],
            members,
            blocks,
            boxes,
            query.codes[0],
            query.masks[0],
            query.sizes[0],
            amplitude_weight,
            self._time_weight,
            max_distance,
            limit,
            found,
            distances,
        )
        return found[:count].copy(), distances[:count].copy()

    def tally(self, queries: Queries, trends: np.ndarray, settled: np.ndarray) -> np.ndarray:
        """For each query, how many of its matches have each of the four trends."""
        counts = np.zeros((len(queries.codes), 4), np.int64)
        heads, members, blocks, boxes = self._arrays
        heads = heads[: self._used]
        for start in range(0, len(counts), _QUERIES_PER_CALL):
            part = slice(start, start + _QUERIES_PER_CALL)
            some = Queries(*(array[part] for array in queries))
            _tally(heads, members, blocks, boxes, some, self._time_weight, trends, settled, counts[part])
        return counts
