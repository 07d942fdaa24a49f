"""From series, each known to within an error at every point, to bounds on their warped distances.

A series that Keogh's bound lets in goes through up to three queues, each of which is dealt with 64 at a time.
The first is for Lemire's bound, and the second for the recurrence. Small errors are allowed for afterwards.
Large ones are taken off in every cell, and a third queue is for the recurrence that adds them.
"""

import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple, cast

import numpy as np

from distindex.jit import kernel
from distindex.search.lanes import LANES, first_lane
from distindex.search.margins import TINY, UNDERFLOW
from distindex.search.sliding.rows import SIDE, transpose
from distindex.search.sliding.sweep import Bounded
from distindex.search.thresholds import Thresholds, offer
from distindex.search.warping.bands import (
    LESS,
    MORE,
    PLAIN,
    Band,
    aligned_floats,
    lemire_lanes,
    make_band,
    warp_lanes,
)
from distindex.search.warping.envelopes import Target
from distindex.search.warping.margins import FARTHEST
from distindex.stopping import checkpoint

#: The entries of `Funnel.counts`: the series in each queue, those that were found, and the work done.
ENTRY, LOWER, UPPER, FOUND, WORK = cast(list[int], np.arange(5))
#: A kernel returns to Python, which may then be interrupted, after about this many cells of one lane.
_WORK_IN_A_CALL = 1 << 29
#: Or once it has found this many series. It may admit two tiles more after its last look at `has_room`.
_HANDFUL = 1 << 12
#: The last queue does not wait to be full, since its upper bounds are what tightens the threshold.
_WORTH_BOUNDING = 24
#: A thread keeps its funnel if that is for series of at most this many values.
_MOST_KEPT = 2048
_kept = threading.local()


class Goal(NamedTuple):
    """One query's part of `Thresholds`. The heap is offered the upper bound of every series that is found.

    The limit is lowered to the heap's top. Threads may share it without a lock: whichever write wins, it is a
    true bound.
    """

    limit: np.ndarray  # float64[1]
    heap: np.ndarray
    shrink: float = 1.0

    @classmethod
    def of(cls, thresholds: Thresholds, query: int) -> "Goal":
        """With the thresholds' own limit, and a copy of their heap."""
        return cls(thresholds.limit[query : query + 1], thresholds.best[query].copy(), thresholds.shrink)


class Funnel(NamedTuple):
    rows: np.ndarray  # float32[queue, lane, row of `Band.series`], in the target's units
    addresses: np.ndarray  # int64[queue, lane]
    errors: np.ndarray  # float64[queue, lane]: the largest of the row's errors
    lower: np.ndarray  # float64[lane] of the last queue, in the target's units
    band: Band
    found: Bounded
    counts: np.ndarray
    coarse: bool  # whether errors are large


def funnel_for(channels: int, points: int, block: int, coarse: bool) -> Funnel:
    """This thread's, which serves one query after another. A new one would cost as much as a quick visit.

    The points in a `block`, which is a power of two, share an error.
    """
    kind = (channels, points, block, coarse)
    if channels * points > _MOST_KEPT:
        return _make_funnel(*kind)
    if getattr(_kept, "kind", None) != kind:
        _kept.funnel = _make_funnel(*kind)
        _kept.kind = kind
    return cast(Funnel, _kept.funnel)


def _make_funnel(channels: int, points: int, block: int, coarse: bool) -> Funnel:
    band = make_band(channels, points, block)
    room = _HANDFUL + 5 * LANES
    queues = 2 + coarse
    # The spare columns keep rows whose size is a power of two from sharing a few lines of the cache.
    rows = aligned_floats(queues * LANES * (len(band.series) + SIDE)).reshape(queues, LANES, -1)
    return Funnel(
        rows=rows,
        addresses=np.empty((queues, LANES), np.int64),
        errors=np.empty((queues, LANES)),
        lower=np.empty(LANES),
        band=band,
        found=Bounded(np.empty(room, np.int64), np.empty(room), np.empty(room)),
        counts=np.zeros(5, np.int64),
        coarse=coarse,
    )


@kernel(allocates=False, forceinline=True)
def reach_of(goal: Goal, target: Target) -> float:
    """In the target's units, with room for rounding: a series whose bound is above this is not needed."""
    reach = min(goal.limit[0], goal.heap[0] * goal.shrink) if len(goal.heap) else goal.limit[0]
    return ((reach + UNDERFLOW) * target.unit + TINY) * target.outward


@kernel(allocates=False, forceinline=True)
def has_room(funnel: Funnel) -> bool:
    """Whether the kernel that feeds the funnel may go on."""
    return bool(funnel.counts[FOUND] < _HANDFUL and funnel.counts[WORK] < _WORK_IN_A_CALL)


@kernel(allocates=False)
def _record(funnel: Funnel, target: Target, goal: Goal, address: int, lower: float, upper: float) -> None:
    at = funnel.counts[FOUND]
    funnel.counts[FOUND] += 1
    funnel.found.addresses[at] = address
    funnel.found.lower[at] = max((lower / target.outward - TINY) / target.unit - UNDERFLOW, 0.0)
    drawn_in = upper >= FARTHEST / 2
    funnel.found.upper[at] = np.inf if drawn_in else upper * target.outward / target.unit + UNDERFLOW
    offer(goal.heap, funnel.found.upper[at])
    if len(goal.heap) and goal.heap[0] < goal.limit[0]:
        goal.limit[0] = goal.heap[0]


@kernel(allocates=False)
def _take_queue(funnel: Funnel, target: Target, queue: int, reach: float, slack: float) -> int:
    """Empty a queue into the band, and give the mask of its lanes.

    A lane's limit is `slack` times its error beyond `reach`.
    """
    count = funnel.counts[queue]
    funnel.counts[queue] = 0
    funnel.counts[WORK] += LANES * target.values.size * (2 * target.radius + 1 if queue != ENTRY else 8)
    band = funnel.band
    rows = funnel.rows[queue]
    for left in range(0, len(band.series), SIDE):
        for top in range(0, LANES, SIDE):
            transpose(rows, top, left, band.series, left, top)
    for lane in range(count):
        band.largest[lane] = funnel.errors[queue, lane]
        band.limits[lane] = (reach + slack * funnel.errors[queue, lane]) ** 2
    return ~(-2 << (count - 1))


@kernel(allocates=False)
def _move_on(funnel: Funnel, queue: int, lane: int) -> int:
    """Copy a series to the next queue, and give its lane there."""
    at = funnel.counts[queue + 1]
    funnel.counts[queue + 1] += 1
    row = funnel.rows[queue, lane]
    copy = funnel.rows[queue + 1, at]
    for i in range(len(row)):
        copy[i] = row[i]
    funnel.addresses[queue + 1, at] = funnel.addresses[queue, lane]
    funnel.errors[queue + 1, at] = funnel.errors[queue, lane]
    return at


@kernel(allocates=False)
def _run_upper(funnel: Funnel, target: Target, goal: Goal) -> None:
    count = funnel.counts[UPPER]
    warp_lanes(funnel.band, target, _take_queue(funnel, target, UPPER, np.inf, 0.0), MORE)
    for lane in range(count):
        upper = np.sqrt(np.float64(funnel.band.costs[lane]))
        _record(funnel, target, goal, funnel.addresses[UPPER, lane], funnel.lower[lane], upper)


@kernel(allocates=False)
def _run_lower(funnel: Funnel, target: Target, goal: Goal) -> None:
    # A path has under two pairs a point, so the distance is off by at most this many times the error.
    slack = 0.0 if funnel.coarse else np.sqrt(2 * target.values.size) * target.outward
    alive = _take_queue(funnel, target, LOWER, reach_of(goal, target), slack)
    alive = warp_lanes(funnel.band, target, alive, LESS if funnel.coarse else PLAIN)
    for lane in range(LANES):  # the next queue may need the band before these are all dealt with
        funnel.rows[LOWER, lane, -1] = funnel.band.costs[lane]
    while alive:
        lane = first_lane(alive)
        alive &= alive - 1
        distance = np.sqrt(np.float64(funnel.rows[LOWER, lane, -1]))
        if funnel.coarse:
            funnel.lower[_move_on(funnel, LOWER, lane)] = distance
            if funnel.counts[UPPER] == LANES:
                _run_upper(funnel, target, goal)
        else:
            doubt = slack * funnel.errors[LOWER, lane]
            _record(funnel, target, goal, funnel.addresses[LOWER, lane], distance - doubt, distance + doubt)
    if len(goal.heap) and funnel.counts[UPPER] >= _WORTH_BOUNDING:
        _run_upper(funnel, target, goal)


@kernel(allocates=False)
def _run_entry(funnel: Funnel, target: Target, goal: Goal) -> None:
    alive = _take_queue(funnel, target, ENTRY, reach_of(goal, target), 0.0)
    alive = lemire_lanes(funnel.band, target, alive)
    while alive:
        _move_on(funnel, ENTRY, first_lane(alive))
        alive &= alive - 1
        if funnel.counts[LOWER] == LANES:
            _run_lower(funnel, target, goal)


@kernel(allocates=False, forceinline=True, fastmath={"reassoc", "contract", "nnan", "nsz"})
def _keogh(row: np.ndarray, target: Target, error: np.float32) -> float:
    total = np.float32(0)
    channels, points = target.values.shape
    for channel in range(channels):
        x = row[channel * points :]
        floor = target.floor[channel]
        ceiling = target.ceiling[channel]
        for j in range(points):
            gap = max(max(floor[j] - x[j], x[j] - ceiling[j]) - error, np.float32(0))
            total += gap * gap
    return float(total)


@kernel(allocates=False, forceinline=True)
def admit(funnel: Funnel, target: Target, goal: Goal, address: int, error: float) -> None:
    """Take the series in the first queue's next row. `error` is the largest of its errors."""
    at = funnel.counts[ENTRY]
    funnel.counts[WORK] += 8 * target.values.size
    if _keogh(funnel.rows[ENTRY, at], target, np.float32(error)) > reach_of(goal, target) ** 2:
        return
    funnel.counts[ENTRY] += 1
    funnel.addresses[ENTRY, at] = address
    funnel.errors[ENTRY, at] = error
    if at + 1 == LANES:
        _run_entry(funnel, target, goal)


@kernel(allocates=False)
def drain(funnel: Funnel, target: Target, goal: Goal) -> None:
    """Deal with the series that are still in the queues."""
    if funnel.counts[ENTRY]:
        _run_entry(funnel, target, goal)
    if funnel.counts[LOWER]:
        _run_lower(funnel, target, goal)
    if funnel.counts[UPPER]:
        _run_upper(funnel, target, goal)


def pour(funnel: Funnel, feed: Callable[[], bool]) -> Iterator[Bounded]:
    """What is found by calling `feed` until it says that it has finished, and has drained the funnel."""
    funnel.counts[:] = 0
    finished = False
    while not finished:
        checkpoint()
        funnel.counts[FOUND:] = 0
        finished = feed()
        if found := funnel.counts[FOUND]:
            yield Bounded(*(part[:found].copy() for part in funnel.found))
