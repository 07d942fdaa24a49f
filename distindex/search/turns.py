"""One query against several shards in a single call, which threads share out among themselves.

A lone query takes about a millisecond, so a return to Python between shards would be much of its cost.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numba.typed import List

from distindex.jit import kernel
from distindex.search.candidates import CANDIDATE, compact
from distindex.search.codes.bases import Basis
from distindex.search.codes.layout import Codes
from distindex.search.codes.sieve import DONE
from distindex.search.lanes import address
from distindex.search.scan import scan_shard
from distindex.search.thresholds import Thresholds, offer, reach
from distindex.search.tree.nodes import Tree

#: The entries of what the threads share: the next turn, the lock of the heap, whether a shard that may be in
#: reach was passed over, how many were searched, and from there on the numbers of those.
TURN, LOCK, PASSED_OVER, COUNT, SEARCHED = range(5)


class Loaded(NamedTuple):
    """A shard that is ready to scan."""

    tree: Tree
    codes: Codes
    basis: Basis
    allowed: np.ndarray
    spectrum: int  # which of the query's spectra its basis takes
    number: int


@kernel
def listed(first: Loaded) -> Any:
    """A list that kernels take without unpacking it."""
    shards = List()
    shards.append(first)
    return shards


@kernel
def append(shards: Any, shard: Loaded) -> None:
    shards.append(shard)


@kernel
def put(shards: Any, slot: int, shard: Loaded) -> None:
    shards[slot] = shard


@kernel
def copied(shards: Any) -> Any:
    return shards.copy()


def _atomic(operation: str) -> Any:
    """``change(shared, entry, value)``, which is atomic, and gives what the entry was."""

    @intrinsic
    def change(typing: Any, shared: Any, entry: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
            pointer = address(context, builder, shared, given[0], given[1], ir.IntType(64))
            return builder.atomic_rmw(operation, pointer, given[2], "acq_rel")

        return types.int64(shared, types.int64, types.int64), generate

    return change


_add = _atomic("add")
_exchange = _atomic("xchg")


@kernel(allocates=False)
def _pool(heap: np.ndarray, found: np.ndarray, own: np.ndarray, shared: np.ndarray) -> None:
    """Offer candidates to the heap that the threads share, and take a copy of it."""
    while _exchange(shared, LOCK, 1):
        pass
    for i in range(len(found)):
        offer(heap, found[i]["upper"])
    for j in range(len(heap)):
        own[j] = heap[j]
    _exchange(shared, LOCK, 0)


@kernel
def take_turns(
    shards: Any,
    slots: np.ndarray,
    order: np.ndarray,
    lower: np.ndarray,
    widths: np.ndarray,
    spectra: np.ndarray,
    pyramids: np.ndarray,
    best: np.ndarray,
    limit: np.ndarray,
    shrink: float,
    shared: np.ndarray,
) -> np.ndarray:
    """Scan the next shard in `order` that no thread has taken, while any is in reach. Gives candidates.

    Shard s has the lower bound ``lower[s]``, and is ``shards[slots[s]]`` unless its slot is -1. Such a shard
    is passed over, as is one that lacks a page or has a flood. One that is searched gets the bound NaN.
    The `Thresholds` come as their fields, since Numba is slow to tell the type of a named tuple.
    """
    own = Thresholds(best.copy(), limit, shrink)
    room = 2048 + 8 * own.best.shape[1]
    found = np.empty(2 * room, CANDIDATE)
    size = 0
    query = np.zeros(1, np.int64)
    no_spans = np.empty((0, 3), np.int64)
    _pool(best[0], found[:0], own.best[0], shared)
    while True:
        turn = _add(shared, TURN, 1)
        if turn >= len(order) or not lower[order[turn]] <= reach(own, 0):
            break
        if slots[order[turn]] < 0 or size > room:
            shared[PASSED_OVER] = 1
            continue
        shard = shards[slots[order[turn]]]
        asked = (widths, spectra[shard.spectrum], pyramids, query, no_spans)
        outcome, some, _ = scan_shard(shard.tree, shard.codes, shard.basis, *asked, shard.allowed, own, room)
        if outcome != DONE:
            shared[PASSED_OVER] = 1
            continue
        for i in range(len(some)):
            found[size + i] = some[i]
            found[size + i]["shard"] = shard.number
        _pool(best[0], some, own.best[0], shared)
        if len(some):
            size = compact(found[: size + len(some)], own)
        lower[order[turn]] = np.nan
        shared[SEARCHED + _add(shared, COUNT, 1)] = shard.number
    return found[:size]
