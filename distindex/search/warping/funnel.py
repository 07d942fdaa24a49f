"""From series, each known to within an error at every point, to bounds on their warped distances.

A series is written into the *rough* queue, and stays if Keogh's bound lets it. When 64 are there, the
recurrence runs on the points as they are, and the error is allowed for afterwards. If errors are large, those
that are left go on to the *sharp* queue, whose recurrences allow for the error in every cell, once each way.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.search.lanes import LANES, first_lane
from distindex.search.margins import TINY, UNDERFLOW
from distindex.search.sliding.rows import SIDE, transpose
from distindex.search.sliding.sweep import Bounded
from distindex.search.thresholds import offer
from distindex.search.warping.bands import Band, make_band, warp_lanes
from distindex.search.warping.envelopes import Target
from distindex.search.warping.margins import FARTHEST, UNKNOWN
from distindex.stopping import checkpoint

#: The entries of `Funnel.counts`: the series in each queue, those that were found, and the work done.
ROUGH, SHARP, FOUND, WORK = range(4)
#: A kernel returns to Python, which may then be interrupted, after about this many cells of one lane.
_WORK_IN_A_CALL = 1 << 29
#: Or once it has found this many series. It may admit two tiles more after its last look at `has_room`.
_HANDFUL = 1 << 12


class Goal(NamedTuple):
    """One query's part of `Thresholds`. The heap is offered the upper bound of every series that is found."""

    limit: float
    heap: np.ndarray
    shrink: float = 1.0


class Funnel(NamedTuple):
    rows: np.ndarray  # float32[queue, lane, channel * point], in the target's units
    addresses: np.ndarray  # int64[queue, lane]
    errors: np.ndarray  # float64[queue, lane]: the most by which a point of the row is off
    bounds: np.ndarray  # float64[(lower, upper), lane] of the sharp queue, in the target's units
    band: Band
    found: Bounded
    counts: np.ndarray
    sharpens: bool


def make_funnel(channels: int, points: int, sharpens: bool) -> Funnel:
    """It serves one query after another."""
    height = -(-channels * points // SIDE) * SIDE
    room = _HANDFUL + 4 * LANES
    # The spare columns keep rows whose size is a power of two from sharing a few lines of the cache.
    shape = (1 + sharpens, LANES, height + SIDE)
    spare = np.zeros(shape[0] * shape[1] * shape[2] + SIDE, np.float32)
    start = -spare.ctypes.data % 64 // 4
    return Funnel(
        rows=spare[start : start + len(spare) - SIDE].reshape(shape),
        addresses=np.empty((2, LANES), np.int64),
        errors=np.empty((2, LANES)),
        bounds=np.empty((2, LANES)),
        band=make_band(points, height),
        found=Bounded(np.empty(room, np.int64), np.empty(room), np.empty(room)),
        counts=np.zeros(4, np.int64),
        sharpens=sharpens,
    )


@kernel(allocates=False, forceinline=True)
def reach_of(goal: Goal, target: Target) -> float:
    """In the target's units, with room for rounding: a series whose bound is above this is not needed."""
    reach = min(goal.limit, goal.heap[0] * goal.shrink) if len(goal.heap) else goal.limit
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


@kernel(allocates=False)
def _take_queue(funnel: Funnel, target: Target, queue: int) -> int:
    """Empty a queue into the band, and give the mask of its lanes."""
    count = funnel.counts[queue]
    funnel.counts[queue] = 0
    funnel.counts[WORK] += LANES * target.values.size * (2 * target.radius + 1)
    rows = funnel.rows[queue]
    for left in range(0, len(funnel.band.series), SIDE):
        for top in range(0, LANES, SIDE):
            transpose(rows, top, left, funnel.band.series, left, top)
    return ~(-2 << (count - 1))


@kernel(allocates=False)
def _run_sharp(funnel: Funnel, target: Target, goal: Goal) -> None:
    band = funnel.band
    lower = funnel.bounds[0]
    upper = funnel.bounds[1]
    count = funnel.counts[SHARP]
    alive = _take_queue(funnel, target, SHARP)
    reach = reach_of(goal, target)
    for lane in range(count):
        band.margins[lane] = -funnel.errors[SHARP, lane]
        band.limits[lane] = reach * reach
    alive = warp_lanes(band, target, alive, True)
    for lane in range(count):
        lower[lane] = max(lower[lane], np.sqrt(band.costs[lane]))
        band.margins[lane] = funnel.errors[SHARP, lane]
    nearer = warp_lanes(band, target, alive, True)
    while alive:
        lane = first_lane(alive)
        alive &= alive - 1
        if nearer >> lane & 1:
            upper[lane] = min(upper[lane], np.sqrt(band.costs[lane]))
        _record(funnel, target, goal, funnel.addresses[SHARP, lane], lower[lane], upper[lane])


@kernel(allocates=False)
def _run_rough(funnel: Funnel, target: Target, goal: Goal) -> None:
    """A path has under two pairs a point, so the distance is off by at most `spread` times the error."""
    band = funnel.band
    spread = np.sqrt(2 * target.values.size) * target.outward
    reach = reach_of(goal, target)
    for lane in range(funnel.counts[ROUGH]):
        band.limits[lane] = (reach + spread * funnel.errors[ROUGH, lane]) ** 2
    alive = warp_lanes(band, target, _take_queue(funnel, target, ROUGH), False)
    for lane in range(LANES):  # the sharp queue may need the band before these are all dealt with
        funnel.rows[ROUGH, lane, -1] = band.costs[lane]
    while alive:
        lane = first_lane(alive)
        alive &= alive - 1
        row = funnel.rows[ROUGH, lane]
        distance = np.sqrt(np.float64(row[-1]))
        error = funnel.errors[ROUGH, lane]
        address = funnel.addresses[ROUGH, lane]
        if not funnel.sharpens:
            _record(funnel, target, goal, address, distance - spread * error, distance + spread * error)
            continue
        at = funnel.counts[SHARP]
        funnel.counts[SHARP] += 1
        copy = funnel.rows[SHARP, at]
        for i in range(len(row)):
            copy[i] = row[i]
        funnel.addresses[SHARP, at] = address
        funnel.errors[SHARP, at] = error
        funnel.bounds[0, at] = distance - spread * error
        funnel.bounds[1, at] = distance + spread * error
        if at + 1 == LANES:
            _run_sharp(funnel, target, goal)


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
    """Take the series in the rough queue's next row. Rounding aside, no point is off by more than `error`."""
    at = funnel.counts[ROUGH]
    error = min(error + target.error, UNKNOWN)
    funnel.counts[WORK] += 8 * target.values.size
    if _keogh(funnel.rows[ROUGH, at], target, np.float32(error)) > reach_of(goal, target) ** 2:
        return
    funnel.counts[ROUGH] += 1
    funnel.addresses[ROUGH, at] = address
    funnel.errors[ROUGH, at] = error
    if at + 1 == LANES:
        _run_rough(funnel, target, goal)


@kernel(allocates=False)
def drain(funnel: Funnel, target: Target, goal: Goal) -> None:
    """Deal with the series that are still in the queues."""
    if funnel.counts[ROUGH]:
        _run_rough(funnel, target, goal)
    if funnel.counts[SHARP]:
        _run_sharp(funnel, target, goal)


def pour(funnel: Funnel, feed: Callable[[], bool]) -> Iterator[Bounded]:
    """What is found by calling `feed` until it says that it has finished, and has drained the funnel."""
    finished = False
    while not finished:
        checkpoint()
        funnel.counts[FOUND:] = 0
        finished = feed()
        if found := funnel.counts[FOUND]:
            yield Bounded(*(part[:found].copy() for part in funnel.found))
