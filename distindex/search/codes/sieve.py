"""Taking (tile, query) pairs through the stages, and collecting the series that pass them all."""

from typing import NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.search.candidates import CANDIDATE, compact
from distindex.search.codes.bases import Basis
from distindex.search.codes.layout import PAGE_TILES, Codes
from distindex.search.codes.probes import (
    COARSE,
    Probes,
    add_stage,
    fine_dot,
    intervals,
    rounded_at,
    with_level,
)
from distindex.search.codes.queue import (
    ALIVE,
    PROBE,
    QUEUE,
    TILE,
    Queue,
    Stage,
    entry,
    make_queue,
    pass_stage,
    put,
)
from distindex.search.lanes import LANES, at_most, first_lane, load, store, zeros
from distindex.search.margins import OUTWARD
from distindex.search.thresholds import Thresholds, offer, reach

#: Outcomes, by rising precedence.
DONE, PAGES_MISSING, FULL = range(3)
#: The entries of `Sieve.state`. The first `_WAITING` pairs of the queue have passed the first stage.
_WAITING, FOUND, OUTCOME = range(3)
#: Fewer survivors of the first stage than this wait for more, so that a pass has tiles to prefetch.
_WORTH_A_PASS = 16


class Sieve(NamedTuple):
    codes: Codes
    basis: Basis
    probes: Probes
    thresholds: Thresholds
    queries: np.ndarray  # int64[probe]: its row of the thresholds
    reaches: np.ndarray  # float32[probe]: its reach in the shard's units
    queue: Queue
    found: np.ndarray  # candidates
    missing: np.ndarray  # bool[stage, page]
    state: np.ndarray  # int64[3]
    has_every_page: bool


@kernel
def make_sieve(
    codes: Codes, basis: Basis, probes: Probes, thresholds: Thresholds, queries: np.ndarray, room: int
) -> Sieve:
    """An empty sieve with `room` for candidates."""
    reaches = np.empty(len(queries), np.float32)
    for q in range(len(queries)):
        reaches[q] = reach(thresholds, queries[q]) * basis.unit * OUTWARD
    missing = np.zeros(codes.present.shape, np.bool_)
    found = np.empty(room, CANDIDATE)
    state = np.zeros(3, np.int64)
    pages = 0
    for is_present in codes.present.flat:
        pages += is_present
    return Sieve(
        codes,
        basis,
        probes,
        thresholds,
        queries,
        reaches,
        make_queue(),
        found,
        missing,
        state,
        pages == missing.size,
    )


@kernel(allocates=False, forceinline=True)
def update_reach(sieve: Sieve, q: int) -> None:
    sieve.reaches[q] = reach(sieve.thresholds, sieve.queries[q]) * sieve.basis.unit * OUTWARD


@kernel(allocates=False, forceinline=True)
def _prepare(sieve: Sieve, stage: int, first: int, stop: int) -> bool:
    """Ready the queries of some pairs for a stage, and say whether it has their pages. Others are noted."""
    has_pages = True
    if not sieve.has_every_page:
        for i in range(first, stop):
            page = entry(sieve.queue, TILE, i) // PAGE_TILES
            if not sieve.codes.present[stage, page]:
                sieve.missing[stage, page] = True
                sieve.state[OUTCOME] = max(sieve.state[OUTCOME], PAGES_MISSING)
                has_pages = False
    if stage:
        for i in range(first, stop):
            q = entry(sieve.queue, PROBE, i)
            if sieve.probes.ready[np.uint64(q)] == stage:
                add_stage(sieve.probes, sieve.basis, sieve.codes.ends, q)
    return has_pages


@kernel(allocates=False, forceinline=True)
def _stage(sieve: Sieve, stage: int) -> Stage:
    codes = sieve.codes
    probes = sieve.probes
    low, high = codes.ends[stage], codes.ends[stage + 1]
    rounded = probes.rounded[rounded_at(len(probes.ready), low, high, COARSE, 0) :]
    records = codes.data[codes.offsets[stage] :]
    return Stage(stage == 0, high - low, records, rounded, probes.terms[stage, COARSE], sieve.reaches)


@kernel(allocates=False, forceinline=True)
def _collect(sieve: Sieve, i: int) -> None:
    """Bound the lanes of a pair that passed every stage again, sharply, and keep those still within reach."""
    tile = entry(sieve.queue, TILE, i)
    q = entry(sieve.queue, PROBE, i)
    query = sieve.queries[q]
    state = sieve.state
    room = sieve.queue.dots[QUEUE * LANES :]
    stages = len(sieve.codes.ends) - 1
    products = zeros()
    for stage in range(stages):
        products = products + fine_dot(sieve.codes, sieve.probes, q, stage, tile)
    products = products + load(sieve.queue.dots, i * LANES)
    lower, _, upper = intervals(sieve.codes, sieve.probes, q, stages - 1, tile, products)
    alive = entry(sieve.queue, ALIVE, i) & at_most(lower, sieve.reaches[q])
    store(room, 0, lower)
    store(room, LANES, upper)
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
        candidate["lower"] = room[lane] / sieve.basis.unit
        candidate["upper"] = room[LANES + lane] / sieve.basis.unit
        if len(sieve.codes.levels):
            candidate["lower"], candidate["upper"] = with_level(
                sieve.codes, sieve.probes, q, candidate["address"], candidate["lower"], candidate["upper"]
            )
        if candidate["lower"] <= reach(sieve.thresholds, query):
            offer(sieve.thresholds.best[query], candidate["upper"])
            state[FOUND] += 1
    if sieve.thresholds.best.shape[1]:  # threads on other shards share the limit, and gain by it at once
        limit = sieve.thresholds.limit
        limit[query] = min(limit[query], sieve.thresholds.best[query, 0])
    update_reach(sieve, q)


@kernel(allocates=False, forceinline=False)  # or it would take that over from `enqueue`
def sift(sieve: Sieve, queued: int, to_the_end: bool) -> int:
    """Take the `queued` pairs through the stages. Unless `to_the_end`, a few may stay; gives how many."""
    first = sieve.state[_WAITING]
    for stage in range(len(sieve.codes.ends) - 1):
        if _prepare(sieve, stage, first, queued):
            queued = pass_stage(sieve.queue, first, queued, _stage(sieve, stage))
        else:
            queued = first
        if not queued or (stage == 0 and queued < _WORTH_A_PASS and not to_the_end):
            sieve.state[_WAITING] = queued
            return queued
        first = 0
    for i in range(queued):
        _collect(sieve, i)
    sieve.state[_WAITING] = 0
    return 0


@kernel(allocates=False, forceinline=True)
def enqueue(sieve: Sieve, queued: int, tile: int, probes: np.ndarray, alive: int) -> int:
    """Add some lanes of a tile, for each of these probes, to the `queued` pairs. Gives how many are now."""
    done = 0
    while done < len(probes):
        taken = min(len(probes) - done, QUEUE - queued)
        for i in range(taken):
            put(sieve.queue, queued + i, tile, probes[np.uint64(done + i)], alive)
        done += taken
        queued += taken
        if queued == QUEUE:
            queued = sift(sieve, queued, False)
    return queued
