"""Taking (tile, query) pairs through the stages, and collecting the series that pass them all.

Pairs queue up and go through one stage together. The loop then has no branch to mispredict, a batch
finds its tile in cache, and a lone query can fetch the next tiles while it works on this one.
"""

from typing import Any, NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.search.candidates import CANDIDATE, compact
from distindex.search.codes.bases import Basis
from distindex.search.codes.layout import CODES, ERROR, PAGE_TILES, REST, SCALE, SQUARE, Codes
from distindex.search.codes.probes import (
    QUERY_ERROR,
    QUERY_SQUARE,
    STEP,
    TWICE_REST,
    Probes,
    add_stage,
    intervals,
    sharp_dot,
    with_level,
)
from distindex.search.codes.products import dots
from distindex.search.lanes import LANES, at_most, first_lane, load, prefetch, store, zeros
from distindex.search.margins import OUTWARD
from distindex.search.thresholds import Thresholds, offer, reach

QUEUE = 48
#: Outcomes, by rising precedence.
DONE, PAGES_MISSING, FULL = range(3)
#: The entries of `Sieve.state`.
QUEUED, FOUND, OUTCOME = range(3)
#: The columns of `Sieve.queue`; the last is a mask of the lanes that may still be within reach.
_TILE, _PROBE, _ALIVE = range(3)
#: How many pairs ahead a tile is prefetched.
_AHEAD = 2


class Sieve(NamedTuple):
    codes: Codes
    basis: Basis
    probes: Probes
    thresholds: Thresholds
    queries: np.ndarray  # int64[probe]: its row of the thresholds
    reaches: np.ndarray  # float32[probe]: its reach in the shard's units
    queue: np.ndarray  # int64[pair, (tile, probe, alive)]
    dots: np.ndarray  # float32[pair, lane]: twice the dot products so far
    found: np.ndarray  # candidates
    missing: np.ndarray  # bool[stage, page]
    state: np.ndarray  # int64[3]


@kernel
def make_sieve(
    codes: Codes, basis: Basis, probes: Probes, thresholds: Thresholds, queries: np.ndarray, room: int
) -> Sieve:
    """An empty sieve with `room` for candidates."""
    reaches = np.empty(len(queries), np.float32)
    for q in range(len(queries)):
        reaches[q] = reach(thresholds, queries[q]) * basis.unit * OUTWARD
    spare = np.empty((QUEUE + 1) * LANES, np.float32)
    aligned = spare[-np.int64(spare.ctypes.data) % 64 // 4 :]  # on a cache line
    queue = np.zeros((QUEUE, 3), np.int64)
    missing = np.zeros(codes.present.shape, np.bool_)
    found = np.empty(room, CANDIDATE)
    state = np.zeros(3, np.int64)
    return Sieve(codes, basis, probes, thresholds, queries, reaches, queue, aligned, found, missing, state)


@kernel(allocates=False)
def _prepare(sieve: Sieve, stage: int, count: int) -> int:
    """Ready the queued queries for a stage. If it lacks pages, note them and give up on the whole queue."""
    present = sieve.codes.present[stage]
    missing = sieve.missing[stage]
    left = count
    for i in range(count):
        page = np.uint64(sieve.queue[i, _TILE]) // np.uint64(PAGE_TILES)
        q = np.uint64(sieve.queue[i, _PROBE])
        if not present[page]:
            missing[page] = True
            left = 0
            sieve.state[OUTCOME] = max(sieve.state[OUTCOME], PAGES_MISSING)
        if sieve.probes.ready[q] == stage:
            add_stage(sieve.probes, sieve.basis, sieve.codes.ends, sieve.queue[i, _PROBE])
    return left


@kernel(allocates=False, forceinline=True)
def _judge(sieve: Sieve, stage: int, at: int, i: int, products: Any, kept: int) -> int:
    """Add a stage's products to pair i, which moves up to row `kept` if a lane may still be within reach."""
    data = sieve.codes.data
    queue = sieve.queue
    source = np.uint64(i)
    target = np.uint64(kept)
    q = np.uint64(queue[source, _PROBE])
    terms = sieve.probes.terms[q, np.uint64(stage)]
    before = load(sieve.dots, i * LANES) if stage else zeros()
    total = before + products * (load(data, at + SCALE) * terms[STEP])
    squares = load(data, at + SQUARE) - total - load(data, at + REST) * terms[TWICE_REST]
    limit = load(data, at + ERROR) + (sieve.reaches[q] + terms[QUERY_ERROR])
    alive = queue[source, _ALIVE] & at_most(squares - limit * limit, -terms[QUERY_SQUARE])
    store(sieve.dots, kept * LANES, total)
    queue[target, _TILE] = queue[source, _TILE]
    queue[target, _PROBE] = queue[source, _PROBE]
    queue[target, _ALIVE] = alive
    return kept + (alive != 0)


@kernel(allocates=False)
def _pass_stage(sieve: Sieve, stage: int, count: int) -> int:
    """Take the queued pairs through one stage, and count those that are left."""
    data = sieve.codes.data
    queue = sieve.queue
    rounded = sieve.probes.rounded
    totals = sieve.probes.totals[:, stage, 0]
    low = sieve.codes.ends[stage]
    width = sieve.codes.ends[stage + 1] - low
    first_record = sieve.codes.offsets[stage]
    record_bytes = CODES + LANES * width
    last = count - 1
    i = 0
    kept = 0
    while i < count:
        this = queue[np.uint64(i)]
        following = queue[np.uint64(min(i + 1, last))]
        at = first_record + this[_TILE] * record_bytes
        start = this[_PROBE] * rounded.shape[2] + low
        total = totals[np.uint64(this[_PROBE])]
        if i < last and following[_TILE] == this[_TILE]:  # two queries share the loads of one tile
            starts = (start, following[_PROBE] * rounded.shape[2] + low)
            both_totals = (total, totals[np.uint64(following[_PROBE])])
            one, two = dots(data, at + CODES, None, width, rounded, starts, both_totals)
            kept = _judge(sieve, stage, at, i, one, kept)
            kept = _judge(sieve, stage, at, i + 1, two, kept)
            i += 2
        else:
            ahead = first_record + queue[np.uint64(min(i + _AHEAD, last)), _TILE] * record_bytes
            prefetch(data, ahead)
            (one,) = dots(data, at + CODES, ahead + CODES, width, rounded, (start,), (total,))
            kept = _judge(sieve, stage, at, i, one, kept)
            i += 1
    return kept


@kernel(allocates=False)
def _collect(sieve: Sieve, tile: int, q: int, alive: int) -> None:
    """Bound the lanes that passed every stage again, sharply, and keep those still within reach."""
    products = zeros()
    stages = len(sieve.codes.ends) - 1
    query = sieve.queries[q]
    state = sieve.state
    for stage in range(stages):
        products = products + sharp_dot(sieve.codes, sieve.probes, q, stage, tile, tile)
    lower, _, upper = intervals(sieve.codes, sieve.probes, q, stages - 1, tile, products)
    alive &= at_most(lower, sieve.reaches[q])
    store(sieve.dots, 0, lower)
    store(sieve.dots, LANES, upper)
    if state[FOUND] + LANES > len(sieve.found):
        state[FOUND] = compact(sieve.found[: state[FOUND]], sieve.thresholds)
        if 2 * (state[FOUND] + LANES) > len(sieve.found):
            state[FOUND] = 0
            state[OUTCOME] = FULL
    while alive:
        lane = first_lane(alive)
        alive &= alive - 1
        candidate = sieve.found[state[FOUND]]
        candidate["query"] = query
        candidate["shard"] = 0
        candidate["address"] = tile * LANES + lane
        candidate["lower"] = sieve.dots[lane] / sieve.basis.unit
        candidate["upper"] = sieve.dots[LANES + lane] / sieve.basis.unit
        if len(sieve.codes.levels):
            candidate["lower"], candidate["upper"] = with_level(
                sieve.codes, sieve.probes, q, candidate["address"], candidate["lower"], candidate["upper"]
            )
        if candidate["lower"] <= reach(sieve.thresholds, query):
            offer(sieve.thresholds.best[query], candidate["upper"])
            state[FOUND] += 1
    sieve.reaches[q] = reach(sieve.thresholds, query) * sieve.basis.unit * OUTWARD


@kernel(allocates=False)
def drain(sieve: Sieve) -> None:
    """Take the queued pairs through all stages."""
    count = sieve.state[QUEUED]
    sieve.state[QUEUED] = 0
    for stage in range(len(sieve.codes.ends) - 1):
        if count:
            count = _pass_stage(sieve, stage, _prepare(sieve, stage, count))
    for i in range(count):
        _collect(sieve, sieve.queue[i, _TILE], sieve.queue[i, _PROBE], sieve.queue[i, _ALIVE])


@kernel(allocates=False, forceinline=True)
def enqueue(sieve: Sieve, tile: int, q: int, alive: int) -> None:
    """Queue some lanes of a tile for a probe."""
    row = np.uint64(sieve.state[QUEUED])
    sieve.queue[row, _TILE] = tile
    sieve.queue[row, _PROBE] = q
    sieve.queue[row, _ALIVE] = alive
    sieve.state[QUEUED] += 1
    if sieve.state[QUEUED] == QUEUE:
        drain(sieve)
