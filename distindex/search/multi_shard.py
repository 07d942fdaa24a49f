"""Scan several shards for one query in a single kernel call, which several threads make together.

A lone query takes about a millisecond, so a return to Python between shards would be much of its cost. The
threads take shards in order of lower bound from an atomic counter, and share one heap under a spin lock.
Importing this module imports `numba.typed`, which is slow.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numba.typed import List

from distindex.jit import kernel
from distindex.search.bases import Basis
from distindex.search.candidates import CANDIDATE, Thresholds, best_so_far, compact, offer
from distindex.search.codes.cascade import DONE, scan_shard
from distindex.search.codes.tiles import Codes
from distindex.search.dstree import Tree
from distindex.search.moments import Conversion
from distindex.search.simd import address

#: The entries of what the threads share: the next rank to take, the lock of the heap, whether an unpruned
#: shard was skipped, how many were searched, and from there on the numbers of those.
NEXT, LOCK, SKIPPED, COUNT, SEARCHED = range(5)


class ResidentShard(NamedTuple):
    """A shard that is ready to scan."""

    tree: Tree
    codes: Codes
    basis: Basis
    allowed: np.ndarray
    moments: np.ndarray  # empty unless a `Conversion` needs them
    spectrum: int  # which of the query's spectra its basis takes
    number: int


@kernel
def scan_shards(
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
    conversion: Conversion | None,
) -> np.ndarray:
    """Scan the shards in `order` that no other thread takes, until one is pruned. Return the candidates.

    Shard s has the lower bound ``lower[s]``, and is ``shards[slots[s]]`` unless its slot is -1. Such a shard
    is skipped, as is one that lacks a page or has too many candidates. One that is searched gets the bound
    NaN. The `Thresholds` come as their fields, since Numba is slow to tell the type of a named tuple.
    """
    own = Thresholds(best.copy(), limit, shrink)
    capacity = 2048 + 8 * own.best.shape[1]
    found = np.empty(2 * capacity, CANDIDATE)
    size = 0
    query = np.zeros(1, np.int64)
    no_spans = np.empty((0, 3), np.int64)
    _share_heap(best[0], found[:0], own.best[0], shared)
    while True:
        rank = _add(shared, NEXT, 1)
        if rank >= len(order) or not lower[order[rank]] <= best_so_far(own, 0):
            break
        if slots[order[rank]] < 0 or size > capacity:
            shared[SKIPPED] = 1
            continue
        shard = shards[slots[order[rank]]]
        asked = (widths, spectra[shard.spectrum], pyramids, query, no_spans)
        outcome, some, _ = scan_shard(
            shard.tree,
            shard.codes,
            shard.basis,
            *asked,
            shard.allowed,
            own,
            capacity,
            _for_shard(conversion, shard),
        )
        if outcome != DONE:
            shared[SKIPPED] = 1
            continue
        for i in range(len(some)):
            found[size + i] = some[i]
            found[size + i]["shard"] = shard.number
        _share_heap(best[0], some, own.best[0], shared)
        if len(some):
            size = compact(found[: size + len(some)], own)
        lower[order[rank]] = np.nan
        shared[SEARCHED + _add(shared, COUNT, 1)] = shard.number
    return found[:size]


@kernel
def _for_shard(conversion: Conversion | None, shard: ResidentShard) -> Conversion | None:
    if conversion is None:
        return None
    return Conversion(shard.moments, *conversion[1:])


@kernel(allocates=False)
def _share_heap(heap: np.ndarray, found: np.ndarray, own: np.ndarray, shared: np.ndarray) -> None:
    """Offer candidates to the heap that the threads share, and take a copy of it."""
    while _exchange(shared, LOCK, 1):
        pass
    for i in range(len(found)):
        offer(heap, found[i]["upper"])
    for j in range(len(heap)):
        own[j] = heap[j]
    _exchange(shared, LOCK, 0)


def _atomic(operation: str) -> Any:
    """Return an atomic ``change(shared, entry, value)``, which returns what the entry was."""

    @intrinsic
    def change(typing: Any, shared: Any, entry: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
            pointer = address(context, builder, shared, given[0], given[1], ir.IntType(64))
            return builder.atomic_rmw(operation, pointer, given[2], "acq_rel")

        return types.int64(shared, types.int64, types.int64), generate

    return change


_add = _atomic("add")
_exchange = _atomic("xchg")


# Typed lists of shards


@kernel
def list_of(first: ResidentShard) -> Any:
    """Return a typed list of one shard, which kernels take without unpacking it."""
    shards = List()
    shards.append(first)
    return shards


@kernel
def list_append(shards: Any, shard: ResidentShard) -> None:
    shards.append(shard)


@kernel
def list_set(shards: Any, slot: int, shard: ResidentShard) -> None:
    shards[slot] = shard


@kernel
def list_copy(shards: Any) -> Any:
    return shards.copy()
