"""Subsequence matching on turning points: find past runs like the latest, and predict from their trends.

A *run* is `length` consecutive fixed points. It matches a query if it has the same permutation (its peaks
in the same order of height, and its troughs too) and its segments' sizes are within `max_distance`.

A run's *code* has a bit for the kind of its first point, and one for each pair of peaks or of troughs,
set if the later is the higher. A query's *mask* clears the bits of its near-ties, so a run has one of the
permutations searched exactly when ``(code ^ query's code) & mask`` is zero.

`PointHistory` is one stream's points with their `PermutationIndex`. The kernels come last.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.patterns.settings import PriceThresholds, Settings
from distindex.patterns.zigzag import NO_POINTS, POINT, ZigzagSteps

TRENDS = ("up", "down", "notrend", "undefined")
UP, DOWN, NOTREND, UNDEFINED = range(4)

BLOCK = 64  # runs in a block of the index
_CODES = 1 << 13  # eight points have twelve such pairs
_GRADES = 8  # size classes of a height: half an octave each, wrapping around
_QUERIES_PER_CALL = 1024  # Ctrl-C is seen between calls


class EncodedRuns(NamedTuple):
    """Runs as the search compares them. A row of `sizes` is the segments' heights, then any lengths."""

    codes: np.ndarray
    masks: np.ndarray
    sizes: np.ndarray


class RunQueries(NamedTuple):
    """Many encoded queries, each to be matched with the history as it stood at its own time.

    A query sees the first `limits` runs, and only the trends that were settled by its entry in `nows`.
    """

    codes: np.ndarray
    masks: np.ndarray
    sizes: np.ndarray
    amplitude_weights: np.ndarray
    max_distances: np.ndarray
    limits: np.ndarray
    nows: np.ndarray


class PointHistory:
    """The fixed points of one stream, searchable as they stood at any earlier event.

    Points are only ever appended, and run r begins at point r. A split makes a new history, which starts
    with `inherited` points restated from the one before.
    """

    def __init__(self, settings: Settings, thresholds: PriceThresholds, points: np.ndarray = NO_POINTS):
        self.settings, self.thresholds = settings, thresholds
        self.points = self._buffer = points
        self.inherited = len(points)
        self._index = PermutationIndex(settings)

    def append(self, points: np.ndarray) -> None:
        """Add points that have become fixed."""
        have, need = len(self.points), len(self.points) + len(points)
        if need > len(self._buffer):
            self._buffer = np.empty(need + have // 2, POINT)
            self._buffer[:have] = self.points
        if need > have:
            self._buffer[have:need] = points
            self.points = self._buffer[:need]

    def queries(self, steps: ZigzagSteps, chosen: np.ndarray) -> np.ndarray:
        """Return a row of the last `length` points at each of the chosen steps, which must be events."""
        length = self.settings.length
        rows = np.empty((len(chosen), length), POINT)
        rows[:, :-2] = self.points.take(steps.fixed[chosen, None] + np.arange(2 - length, 0))
        rows[:, -2] = steps.points.take(steps.first[chosen])
        rows[:, -1] = steps.points.take(steps.second[chosen])
        return rows

    def _indexed(self) -> PermutationIndex:
        """Bring the index up to date, which is put off until a search needs it, and return it."""
        if len(self.points) - self._index.runs >= self.settings.length:
            encoded = encode_runs(self.points[self._index.runs :], self.settings)
            self._index.add(encoded.codes, encoded.sizes)
        return self._index

    def search(self, query: np.ndarray, fixed: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the runs that match `query` in the first `fixed` points, and their distances, unsorted."""
        settings, thresholds = self.settings, self.thresholds
        return self._indexed().search(
            encode_runs(query, settings, thresholds.tie_tolerance),
            settings.amplitude_weight,
            thresholds.max_distance,
            fixed - settings.length + 1,
        )

    def trends(self, runs: np.ndarray, fixed: int) -> np.ndarray:
        """Return the trend that followed each run, as far as the first `fixed` points tell it."""
        ends = runs + (self.settings.length - 1)
        return _trends_after(
            self.points["price"][:fixed], ends, self.settings.horizon, self.thresholds.trend_move
        )

    def count_trends(self, queries: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """Count the matches of each row of `queries` by trend, when only `fixed` points were known."""
        settings, index = self.settings, self._indexed()
        runs = np.arange(index.runs)
        searches = RunQueries(
            *encode_runs(queries, settings, self.thresholds.tie_tolerance),
            np.full(len(fixed), settings.amplitude_weight),
            np.full(len(fixed), self.thresholds.max_distance),
            fixed - settings.length + 1,
            fixed,
        )
        settled = runs + settings.length + settings.horizon
        return index.count_trends(searches, self.trends(runs, len(self.points)), settled)


def _trends_after(prices: np.ndarray, ends: np.ndarray, horizon: int, trend_move: float) -> np.ndarray:
    """Return the trend from each of the positions `ends` in a zigzag's `prices` to `horizon` points later."""
    later = ends + horizon
    move = prices[np.minimum(later, len(prices) - 1)] - prices[ends]
    trends = np.full(len(ends), NOTREND, np.int8)
    trends[move >= trend_move] = UP
    trends[move <= -trend_move] = DOWN
    trends[later >= len(prices)] = UNDEFINED
    return trends


def predict(counts: np.ndarray, margin: float) -> np.ndarray:
    """Return the prediction for each row of counts of the four trends; undefined if no match has one."""
    up, down, flat = counts[..., UP], counts[..., DOWN], counts[..., NOTREND]
    known = up + down + flat
    clear = ((np.abs(up - down) - flat) / np.maximum(known, 1) >= margin) & (up != down)
    return np.where(known == 0, UNDEFINED, np.where(clear, np.where(up > down, UP, DOWN), NOTREND))


def encode_runs(
    points: np.ndarray, settings: Settings, tolerance: float = 0.0, relative: bool = False
) -> EncodedRuns:
    """Encode the rows of a 2-D array of points, or every run along a 1-D one.

    Points within `tolerance` of each other are ties. With `relative`, heights are fractions of the run's
    last price.
    """
    stride = settings.length if points.ndim == 2 else 1
    timed = settings.time_weight > 0
    return EncodedRuns(*_encode(points.reshape(-1), stride, settings.length, timed, tolerance, relative))


class PermutationIndex:
    """Runs, numbered as they are added, in blocks that each hold one permutation.

    ``heads[b]`` is block b's code, its count of runs and its first run; blocks are in order of that run.
    ``members[b]`` is the numbers of its runs, and ``blocks[b, j]`` is size j of each, side by side so that
    the search vectorises. ``boxes[b]`` is their bounding box: the least and the greatest of each height.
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
        self, query: EncodedRuns, amplitude_weight: float, max_distance: float, limit: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the matches of one query among the first `limit` runs, and their distances, unsorted."""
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

    def count_trends(self, queries: RunQueries, trends: np.ndarray, settled: np.ndarray) -> np.ndarray:
        """Count each query's matches by trend. A run's trend is undefined before it is `settled`."""
        counts = np.zeros((len(queries.codes), 4), np.int64)
        heads, members, blocks, boxes = self._arrays
        heads = heads[: self._used]
        for start in range(0, len(counts), _QUERIES_PER_CALL):
            part = slice(start, start + _QUERIES_PER_CALL)
            some = RunQueries(*(array[part] for array in queries))
            _count_trends(
                heads, members, blocks, boxes, some, self._time_weight, trends, settled, counts[part]
            )
        return counts


@kernel
def _encode(
    points: np.ndarray, stride: int, length: int, timed: bool, tolerance: float, relative: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the codes, masks and sizes of the runs that begin at every `stride`-th point."""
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
    """Add runs until they or the blocks run out; return how many were added and the blocks now in use.

    `filling` maps a code and size classes to the block that takes such runs next.
    """
    segments = boxes.shape[2]
    for r in range(len(codes)):
        key = codes[r]
        for j in range(segments - _graded_heights(segments), segments):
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
def _graded_heights(segments: int) -> int:
    """Return by how many of their last heights runs are grouped, beside their permutation.

    Short runs have few permutations, so without this their bounding boxes would rule nothing out.
    """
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
    """Write one query's matches to `found` and `distances`, and return their count.

    `found` needs room for every run, and `distances` for two blocks more, which are scratch.
    """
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
    """Set `sums` to the L1 distance from `sizes` to each run of a block, over the sizes ``start:stop``."""
    sums[:] = 0.0
    for j in range(start, stop):
        size = sizes[j]
        for slot in range(BLOCK):
            sums[slot] += abs(block[j, slot] - size)


@kernel
def _count_trends(
    heads: np.ndarray,
    members: np.ndarray,
    blocks: np.ndarray,
    boxes: np.ndarray,
    queries: RunQueries,
    time_weight: float,
    trends: np.ndarray,
    settled: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Search for each query, and add its matches to its row of `counts`."""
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
            counts[q, trends[run] if settled[run] <= queries.nows[q] else UNDEFINED] += 1
