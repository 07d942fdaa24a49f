"""(Tile, query) pairs that wait for a stage, and the inner loop of every search: taking them through it.

Pairs of one tile stand together. The loop has no branch that depends on a bound, a batch finds its tile in
cache, and a lone query fetches the next tiles while it works on this one.
"""

from typing import Any, NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.search.codes.layout import CODES, ERROR, REST, SCALE, SQUARE
from distindex.search.codes.products import BLOCK, dots
from distindex.search.lanes import LANES, at_most, load, prefetch, store

QUEUE = 64
#: How many pairs ahead a tile is prefetched.
_AHEAD = 2

#: Where the columns of `Queue.pairs` start. The last holds masks of the lanes that may be within reach.
TILE, PROBE, ALIVE = (column * QUEUE for column in range(3))


class Queue(NamedTuple):
    pairs: np.ndarray  # int64[(tile, probe, alive), pair], flat
    dots: np.ndarray  # float32[pair, lane]: twice the dot products so far; then two spare rows


class Stage(NamedTuple):
    """One stage of a shard's codes, and of the probes."""

    is_first: bool
    width: int
    records: np.ndarray  # uint8
    rounded: np.ndarray  # int8[probe, width]: the coarse codes
    terms: np.ndarray  # TERMS[probe]
    reaches: np.ndarray  # float32[probe]


@kernel
def make_queue() -> Queue:
    spare = np.empty((QUEUE + 3) * LANES, np.float32)
    return Queue(np.empty(3 * QUEUE, np.int64), spare[-np.int64(spare.ctypes.data) % 64 // 4 :])


@kernel(allocates=False, forceinline=True)
def entry(queue: Queue, column: int, i: int) -> int:
    return queue.pairs[np.uint64(column + i)]  # an unsigned index needs no test for a negative


@kernel(allocates=False, forceinline=True)
def put(queue: Queue, i: int, tile: int, q: int, alive: int) -> None:
    queue.pairs[np.uint64(TILE + i)] = tile
    queue.pairs[np.uint64(PROBE + i)] = q
    queue.pairs[np.uint64(ALIVE + i)] = alive


@kernel(allocates=False, forceinline=True)
def _correction(stage: Stage, q: int) -> int:
    return stage.terms[np.uint64(q)]["correction"]


@kernel(allocates=False, forceinline=True)
def _judge(queue: Queue, stage: Stage, i: int, tile: int, q: int, products: Any, kept: int) -> int:
    """Add a stage's products to pair i, which moves up to row `kept` if a lane may still be within reach."""
    records = stage.records
    at = tile * (CODES + LANES * stage.width)
    terms = stage.terms[np.uint64(q)]
    so_far = products * (load(records, at + SCALE) * terms["step"])
    if not stage.is_first:
        so_far = so_far + load(queue.dots, i * LANES)
    squares = load(records, at + SQUARE) - so_far - load(records, at + REST) * terms["twice_rest"]
    limit = load(records, at + ERROR) + (stage.reaches[np.uint64(q)] + terms["error"])
    alive = entry(queue, ALIVE, i) & at_most(squares, limit * limit - terms["square"])
    store(queue.dots, kept * LANES, so_far)
    put(queue, kept, tile, q, alive)
    return kept + (alive != 0)


@kernel(allocates=False)
def pass_stage(queue: Queue, first: int, stop: int, stage: Stage) -> int:
    """Take the pairs ``first:stop`` through a stage. Those still in reach close up; gives where they end."""
    records = stage.records
    width = stage.width
    record_bytes = CODES + LANES * width
    kept = i = first
    while i < stop:
        tile = entry(queue, TILE, i)
        at = tile * record_bytes + CODES
        a = entry(queue, PROBE, i)
        if i + BLOCK <= stop and entry(queue, TILE, i + BLOCK - 1) == tile:
            b, c, d = entry(queue, PROBE, i + 1), entry(queue, PROBE, i + 2), entry(queue, PROBE, i + 3)
            starts = (a * width, b * width, c * width, d * width)
            corrections = (
                _correction(stage, a),
                _correction(stage, b),
                _correction(stage, c),
                _correction(stage, d),
            )
            products = dots(records, at, None, width, stage.rounded, starts, corrections)
            kept = _judge(queue, stage, i, tile, a, products[0], kept)
            kept = _judge(queue, stage, i + 1, tile, b, products[1], kept)
            kept = _judge(queue, stage, i + 2, tile, c, products[2], kept)
            kept = _judge(queue, stage, i + 3, tile, d, products[3], kept)
            i += BLOCK
        else:
            ahead = entry(queue, TILE, min(i + _AHEAD, stop - 1)) * record_bytes
            prefetch(records, ahead)
            (alone,) = dots(
                records, at, ahead + CODES, width, stage.rounded, (a * width,), (_correction(stage, a),)
            )
            kept = _judge(queue, stage, i, tile, a, alone, kept)
            i += 1
    return kept
