"""The lower-bound cascade of DTW: LB_Keogh, LB_Improved, then the recurrence with early abandoning.

Its input is float32 series whose points are each known to within an error, and its output is two bounds on
the distance of each series that the best-so-far (`bsf`) does not prune. A series that passes LB_Keogh goes
through up to three queues, each of which is processed 64 series at a time, one in each SIMD lane:

    INTAKE    LB_Improved (Lemire, Pattern Recognition 2009)
    _LOWER    the recurrence, for a lower bound
    _UPPER    the recurrence, for an upper bound

Small errors, from rounding, are allowed for after one recurrence, which then gives both bounds. Large ones,
from 8-bit codes, are subtracted in every cell for the lower bound and added in every cell for the upper.
"""

import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, cast

import numpy as np

from distindex.jit import kernel
from distindex.search.candidates import CandidateBounds, Thresholds, offer
from distindex.search.dtw.distance import DtwQuery
from distindex.search.margins import POINT_CLAMP, TINY, UNDERFLOW
from distindex.search.simd import (
    LANES,
    SIDE,
    aligned_empty,
    at_most,
    fast_larger,
    fast_smaller,
    first_lane,
    larger,
    load,
    magnitude,
    smaller,
    store,
    transpose,
    zeros,
)
from distindex.stopping import checkpoint

#: The entries of `DtwCascade.counts`: the series in each queue, those that were found, and the work done.
INTAKE, _LOWER, _UPPER, _FOUND, WORK = cast(list[int], np.arange(5))
#: A kernel returns to Python, which may then be interrupted, after about this many cells of one lane.
_WORK_IN_A_CALL = 1 << 29
#: Or once it has found this many series. It may admit two tiles more after its last look at `has_room`.
_BATCH = 1 << 12
#: The last queue does not wait to be full, since its upper bounds are what tightens the threshold.
_WORTH_BOUNDING = 24
#: A thread keeps its cascade if that is for series of at most this many values.
_MOST_KEPT = 2048
_kept = threading.local()


#: After every so many points of the series, the lanes that must end above their limits are abandoned.
_CHECK_EVERY = 8
#: What a point's error does to the size of a difference: nothing, lessen it, or add to it. As Python's own
#: ints, each would have the kernels that it is passed to compiled again.
_PLAIN, _LESS, _MORE = cast(list[int], np.arange(3))
_ONE = cast(int, np.int64(1))


class QueryThreshold(NamedTuple):
    """One query's part of `Thresholds`. The heap is offered the upper bound of every series that is found.

    The limit is lowered to the heap's top. Threads may share it without a lock: whichever write wins, it is a
    true bound.
    """

    limit: np.ndarray  # float64[1]
    heap: np.ndarray
    shrink: float = 1.0

    @classmethod
    def of(cls, thresholds: Thresholds, query: int) -> "QueryThreshold":
        """Share the limit of one query of `thresholds`, and copy its heap."""
        return cls(thresholds.limit[query : query + 1], thresholds.best[query].copy(), thresholds.shrink)


class _LaneBuffers(NamedTuple):
    """The working arrays for 64 series at once. Each is float32, with 64 lanes for each entry."""

    series: np.ndarray  # [channel * point], and from `first_error` on [channel * block]
    largest: np.ndarray  # of those errors
    limits: np.ndarray  # a cost above this prunes the lane
    costs: np.ndarray  # the result
    column: np.ndarray  # [point of the query]: the current column of the cost matrix
    tails: np.ndarray  # [check]: LB_Keogh of the series' points after it
    extremes: np.ndarray  # [point, (least, most)]: scratch for `_lb_improved`
    first_error: int
    blocks: int  # in a channel
    shift: int  # a block has 2 ** shift points


class DtwCascade(NamedTuple):
    """The queues and buffers of a cascade."""

    rows: np.ndarray  # float32[queue, lane, row of `_LaneBuffers.series`], in the query's units
    addresses: np.ndarray  # int64[queue, lane]
    errors: np.ndarray  # float64[queue, lane]: the largest of the row's errors
    lower: np.ndarray  # float64[lane] of the last queue, in the query's units
    lanes: _LaneBuffers
    found: CandidateBounds
    counts: np.ndarray
    coarse: bool  # whether errors are large


# Setting up and running a cascade


def cascade_for(channels: int, points: int, block: int, coarse: bool) -> DtwCascade:
    """Return this thread's cascade, which is reused because a new one would cost as much as a quick scan.

    The points in a `block`, which is a power of two, share an error.
    """
    kind = (channels, points, block, coarse)
    if channels * points > _MOST_KEPT:
        return _make_cascade(*kind)
    if getattr(_kept, "kind", None) != kind:
        _kept.cascade = _make_cascade(*kind)
        _kept.kind = kind
    return cast(DtwCascade, _kept.cascade)


def _make_cascade(channels: int, points: int, block: int, coarse: bool) -> DtwCascade:
    lanes = _make_buffers(channels, points, block)
    capacity = _BATCH + 5 * LANES
    queues = 2 + coarse
    # The spare columns keep rows whose size is a power of two from sharing a few lines of the cache.
    rows = _aligned_zeros(queues * LANES * (len(lanes.series) + SIDE)).reshape(queues, LANES, -1)
    return DtwCascade(
        rows=rows,
        addresses=np.empty((queues, LANES), np.int64),
        errors=np.empty((queues, LANES)),
        lower=np.empty(LANES),
        lanes=lanes,
        found=CandidateBounds(np.empty(capacity, np.int64), np.empty(capacity), np.empty(capacity)),
        counts=np.zeros(5, np.int64),
        coarse=coarse,
    )


def _make_buffers(channels: int, points: int, block: int) -> _LaneBuffers:
    """Allocate the lanes. `series` is padded to whole squares, for `transpose` and for 16-point stores."""
    blocks = -(-points // block)
    first_error = _whole_squares((channels - 1) * points + _whole_squares(points))
    series = _aligned_zeros((first_error + _whole_squares(channels * blocks)) * LANES).reshape(-1, LANES)
    largest, limits, costs, column, tails, extremes = (
        _aligned_zeros(entries * LANES) for entries in (1, 1, 1, points, points // _CHECK_EVERY, 2 * points)
    )
    shift = block.bit_length() - 1
    return _LaneBuffers(series, largest, limits, costs, column, tails, extremes, first_error, blocks, shift)


def _aligned_zeros(count: int) -> np.ndarray:
    """Return float32 zeros that start on a cache line."""
    floats = aligned_empty((count,), np.float32)
    floats.fill(0)
    return floats


def _whole_squares(count: int) -> int:
    return -(-count // SIDE) * SIDE


def run_cascade(cascade: DtwCascade, feed: Callable[[], bool]) -> Iterator[CandidateBounds]:
    """Call `feed` until it returns True, having drained the cascade, and yield what each call finds."""
    cascade.counts[:] = 0
    finished = False
    while not finished:
        checkpoint()
        cascade.counts[_FOUND:] = 0
        finished = feed()
        if found := cascade.counts[_FOUND]:
            yield CandidateBounds(*(part[:found].copy() for part in cascade.found))


@kernel(allocates=False, forceinline=True)
def scaled_bsf(threshold: QueryThreshold, query: DtwQuery) -> float:
    """Return the best-so-far in the query's units, with its rounding margin. A larger bound prunes."""
    bsf = (
        min(threshold.limit[0], threshold.heap[0] * threshold.shrink)
        if len(threshold.heap)
        else threshold.limit[0]
    )
    return ((bsf + UNDERFLOW) * query.unit + TINY) * query.outward


@kernel(allocates=False, forceinline=True)
def has_room(cascade: DtwCascade) -> bool:
    """Return whether the kernel that feeds the cascade may go on before it returns to Python."""
    return bool(cascade.counts[_FOUND] < _BATCH and cascade.counts[WORK] < _WORK_IN_A_CALL)


@kernel(allocates=False, forceinline=True)
def admit(
    cascade: DtwCascade, query: DtwQuery, threshold: QueryThreshold, address: int, error: float
) -> None:
    """Queue the series in the next row of INTAKE, whose largest error is given, unless LB_Keogh prunes it."""
    at = cascade.counts[INTAKE]
    cascade.counts[WORK] += 8 * query.values.size
    if _lb_keogh(cascade.rows[INTAKE, at], query, np.float32(error)) > scaled_bsf(threshold, query) ** 2:
        return
    cascade.counts[INTAKE] += 1
    cascade.addresses[INTAKE, at] = address
    cascade.errors[INTAKE, at] = error
    if at + 1 == LANES:
        _run_intake(cascade, query, threshold)


@kernel(allocates=False)
def drain(cascade: DtwCascade, query: DtwQuery, threshold: QueryThreshold) -> None:
    """Process the series that are still in the queues."""
    if cascade.counts[INTAKE]:
        _run_intake(cascade, query, threshold)
    if cascade.counts[_LOWER]:
        _run_lower(cascade, query, threshold)
    if cascade.counts[_UPPER]:
        _run_upper(cascade, query, threshold)


# The queues


@kernel(allocates=False)
def _run_intake(cascade: DtwCascade, query: DtwQuery, threshold: QueryThreshold) -> None:
    alive = _take_queue(cascade, query, INTAKE, scaled_bsf(threshold, query), 0.0)
    alive = _lb_improved(cascade.lanes, query, alive)
    while alive:
        _move_on(cascade, INTAKE, first_lane(alive))
        alive &= alive - 1
        if cascade.counts[_LOWER] == LANES:
            _run_lower(cascade, query, threshold)


@kernel(allocates=False)
def _run_lower(cascade: DtwCascade, query: DtwQuery, threshold: QueryThreshold) -> None:
    # A path has under two pairs a point, so the distance is off by at most this many times the error.
    slack = 0.0 if cascade.coarse else np.sqrt(2 * query.values.size) * query.outward
    alive = _take_queue(cascade, query, _LOWER, scaled_bsf(threshold, query), slack)
    alive = _dtw_lanes(cascade.lanes, query, alive, _LESS if cascade.coarse else _PLAIN)
    for lane in range(LANES):  # the next queue may need the lanes before these are all dealt with
        cascade.rows[_LOWER, lane, -1] = cascade.lanes.costs[lane]
    while alive:
        lane = first_lane(alive)
        alive &= alive - 1
        distance = np.sqrt(np.float64(cascade.rows[_LOWER, lane, -1]))
        if cascade.coarse:
            cascade.lower[_move_on(cascade, _LOWER, lane)] = distance
            if cascade.counts[_UPPER] == LANES:
                _run_upper(cascade, query, threshold)
        else:
            margin = slack * cascade.errors[_LOWER, lane]
            _record(
                cascade,
                query,
                threshold,
                cascade.addresses[_LOWER, lane],
                distance - margin,
                distance + margin,
            )
    if len(threshold.heap) and cascade.counts[_UPPER] >= _WORTH_BOUNDING:
        _run_upper(cascade, query, threshold)


@kernel(allocates=False)
def _run_upper(cascade: DtwCascade, query: DtwQuery, threshold: QueryThreshold) -> None:
    count = cascade.counts[_UPPER]
    _dtw_lanes(cascade.lanes, query, _take_queue(cascade, query, _UPPER, np.inf, 0.0), _MORE)
    for lane in range(count):
        upper = np.sqrt(np.float64(cascade.lanes.costs[lane]))
        _record(cascade, query, threshold, cascade.addresses[_UPPER, lane], cascade.lower[lane], upper)


@kernel(allocates=False)
def _take_queue(cascade: DtwCascade, query: DtwQuery, queue: int, bsf: float, slack: float) -> int:
    """Transpose a queue into the lanes, empty it, and return the mask of the lanes that are in use.

    A lane's limit is `slack` times its error beyond `bsf`.
    """
    count = cascade.counts[queue]
    cascade.counts[queue] = 0
    cascade.counts[WORK] += LANES * query.values.size * (2 * query.radius + 1 if queue != INTAKE else 8)
    lanes = cascade.lanes
    rows = cascade.rows[queue]
    for left in range(0, len(lanes.series), SIDE):
        for top in range(0, LANES, SIDE):
            transpose(rows, top, left, lanes.series, left, top)
    for lane in range(count):
        lanes.largest[lane] = cascade.errors[queue, lane]
        lanes.limits[lane] = (bsf + slack * cascade.errors[queue, lane]) ** 2
    return ~(-2 << (count - 1))


@kernel(allocates=False)
def _move_on(cascade: DtwCascade, queue: int, lane: int) -> int:
    """Copy a series to the next queue, and return its lane there."""
    at = cascade.counts[queue + 1]
    cascade.counts[queue + 1] += 1
    row = cascade.rows[queue, lane]
    copy = cascade.rows[queue + 1, at]
    for i in range(len(row)):
        copy[i] = row[i]
    cascade.addresses[queue + 1, at] = cascade.addresses[queue, lane]
    cascade.errors[queue + 1, at] = cascade.errors[queue, lane]
    return at


@kernel(allocates=False)
def _record(
    cascade: DtwCascade, query: DtwQuery, threshold: QueryThreshold, address: int, lower: float, upper: float
) -> None:
    """Output a series with its bounds in the data's units, and tighten the threshold."""
    at = cascade.counts[_FOUND]
    cascade.counts[_FOUND] += 1
    cascade.found.addresses[at] = address
    cascade.found.lower[at] = max((lower / query.outward - TINY) / query.unit - UNDERFLOW, 0.0)
    is_clamped = upper >= POINT_CLAMP / 2
    cascade.found.upper[at] = np.inf if is_clamped else upper * query.outward / query.unit + UNDERFLOW
    offer(threshold.heap, cascade.found.upper[at])
    if len(threshold.heap) and threshold.heap[0] < threshold.limit[0]:
        threshold.limit[0] = threshold.heap[0]


# LB_Keogh and LB_Improved


@kernel(allocates=False, forceinline=True, fastmath={"reassoc", "contract", "nnan", "nsz"})
def _lb_keogh(row: np.ndarray, query: DtwQuery, error: np.float32) -> float:
    """Return the squared LB_Keogh of one series, with `error` taken off every gap."""
    total = np.float32(0)
    channels, points = query.values.shape
    for channel in range(channels):
        x = row[channel * points :]
        floor = query.floor[channel]
        ceiling = query.ceiling[channel]
        for j in range(points):
            gap = max(max(floor[j] - x[j], x[j] - ceiling[j]) - error, np.float32(0))
            total += gap * gap
    return float(total)


@kernel(allocates=False)
def _lb_improved(lanes: _LaneBuffers, query: DtwQuery, alive: int) -> int:
    """Return the lanes of `alive` whose LB_Improved is within their limit. This overwrites the series.

    A pair's difference is the series' gap to the envelope, plus the way from there to the query's point. So
    the query's gaps to the envelope of the projected series add to LB_Keogh.
    """
    channels, points = query.values.shape
    total = zeros()
    for channel in range(channels):
        total = total + _project(lanes, query, channel)
    for channel in range(channels):
        for start in range(0, points, 2 * query.radius + 1):
            total = total + _query_gaps(lanes, query, channel, start)
    return alive & at_most(total, load(lanes.limits, 0))


@kernel(allocates=False, forceinline=True)
def _project(lanes: _LaneBuffers, query: DtwQuery, channel: int) -> Any:
    """Project a channel's points onto the envelope in place, and return the cost of that: its LB_Keogh."""
    points = query.values.shape[1]
    total = zeros()
    for j in range(points):
        x = load(lanes.series, (channel * points + j) * LANES)
        nearest = smaller(larger(x, query.floor[channel, j]), query.ceiling[channel, j])
        store(lanes.series, (channel * points + j) * LANES, nearest)
        gap = _gap(x, _errors(lanes, channel, j), nearest, _LESS)
        total = total + gap * gap
    return total


@kernel(allocates=False, forceinline=True)
def _query_gaps(lanes: _LaneBuffers, query: DtwQuery, channel: int, start: int) -> Any:
    """Sum the squared gaps of up to 2 * radius + 1 query points, from `start`, to the series' own envelope.

    The points within the radius of any of those include one, the pivot. So their extremes are those of a run
    that ends at the pivot and of one that starts there (van Herk).
    """
    last = query.values.shape[1] - 1
    radius = query.radius
    first_row = channel * (last + 1)
    pivot = min(start + radius, last)
    earliest = max(start - radius, 0)
    least = most = load(lanes.series, (first_row + pivot) * LANES)
    for j in range(pivot, earliest - 1, -1):
        x = load(lanes.series, (first_row + j) * LANES)
        least = smaller(least, x)
        most = larger(most, x)
        store(lanes.extremes, 2 * (j - earliest) * LANES, least)
        store(lanes.extremes, (2 * (j - earliest) + 1) * LANES, most)
    errors = load(lanes.largest, 0)
    total = zeros()
    least = most = load(lanes.series, (first_row + pivot) * LANES)
    for i in range(start, min(start + 2 * radius, last) + 1):
        x = load(lanes.series, (first_row + min(i + radius, last)) * LANES)
        least = smaller(least, x)
        most = larger(most, x)
        at = 2 * max(i - radius - earliest, 0) * LANES
        value = query.values[channel, np.uint64(i)]
        below = smaller(least, load(lanes.extremes, at)) - value
        above = value - larger(most, load(lanes.extremes, at + LANES))
        gap = fast_larger(larger(below, above) - errors, 0.0)
        total = total + gap * gap
    return total


@kernel(allocates=False, forceinline=True)
def _errors(lanes: _LaneBuffers, channel: int, j: int) -> Any:
    return load(lanes.series, (lanes.first_error + channel * lanes.blocks + (j >> lanes.shift)) * LANES)


@kernel(allocates=False, forceinline=True)
def _gap(x: Any, errors: Any, other: Any, mode: int) -> Any:
    """Return the differences of points, up to sign, made smaller or larger by `errors` as `mode` says."""
    if mode == _LESS:
        return fast_larger(magnitude(x - other) - errors, 0.0)
    return magnitude(x - other) + errors if mode == _MORE else x - other


# The recurrence


@kernel(allocates=False)
def _dtw_lanes(lanes: _LaneBuffers, query: DtwQuery, alive: int, mode: int) -> int:
    """Return the lanes of `alive` that have a path within their limit, and put its cost in `lanes.costs`."""
    channels, points = query.values.shape
    radius = query.radius
    alive &= at_most(_fill_tails(lanes, query, mode), load(lanes.limits, 0))
    for i in range(radius):
        store(lanes.column, i * LANES, zeros() + np.inf)
    for j in range(points):
        if not alive:
            return 0
        if j + radius < points:
            store(lanes.column, (j + radius) * LANES, zeros() + np.inf)
        # The usual cases are spelled out, so that each is compiled with no loop over channels and no branch.
        if channels == 1 and mode == _LESS:
            _advance(lanes, query, j, _ONE, _LESS)
        elif channels == 1 and mode == _PLAIN:
            _advance(lanes, query, j, _ONE, _PLAIN)
        else:
            _advance(lanes, query, j, channels, mode)
        if j % _CHECK_EVERY == _CHECK_EVERY - 1:
            least = zeros() + np.inf
            for i in range(max(j - radius, 0), min(j + radius + 1, points)):
                least = fast_smaller(least, load(lanes.column, i * LANES))
            alive &= at_most(least + load(lanes.tails, j // _CHECK_EVERY * LANES), load(lanes.limits, 0))
    costs = load(lanes.column, (points - 1) * LANES)
    store(lanes.costs, 0, costs)
    return alive & at_most(costs, load(lanes.limits, 0))


@kernel(allocates=False, forceinline=True)
def _fill_tails(lanes: _LaneBuffers, query: DtwQuery, mode: int) -> Any:
    """Store the suffix sums of LB_Keogh, for early abandoning, and return the whole sum."""
    channels, points = query.values.shape
    tail = zeros()
    for j in range(points - 1, -1, -1):
        if j % _CHECK_EVERY == _CHECK_EVERY - 1:
            store(lanes.tails, j // _CHECK_EVERY * LANES, tail)
        for channel in range(channels):
            x = load(lanes.series, (channel * points + j) * LANES)
            nearest = smaller(larger(x, query.floor[channel, j]), query.ceiling[channel, j])
            gap = _gap(x, _errors(lanes, channel, j), nearest, mode)
            tail = tail + gap * gap
    return tail


@kernel(allocates=False, forceinline=True)
def _advance(lanes: _LaneBuffers, query: DtwQuery, j: int, channels: int, mode: int) -> None:
    """Compute the column of the cost matrix for point j of the series, over the one before."""
    points = query.values.shape[1]
    first = max(j - query.radius, 0)
    x = load(lanes.series, j * LANES)
    errors = _errors(lanes, 0, j)
    above = zeros() + np.inf
    diagonal = load(lanes.column, (first - 1) * LANES) if first else above if j else zeros()
    for i in range(first, min(j + query.radius + 1, points)):
        beside = load(lanes.column, i * LANES)
        size = _gap(x, errors, query.values[0, np.uint64(i)], mode)
        above = fast_smaller(fast_smaller(diagonal, beside), above) + size * size
        for channel in range(1, channels):
            other = load(lanes.series, (channel * points + j) * LANES)
            size = _gap(other, _errors(lanes, channel, j), query.values[channel, np.uint64(i)], mode)
            above = above + size * size
        store(lanes.column, i * LANES, above)
        diagonal = beside
