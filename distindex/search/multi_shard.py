"""Scan several shards for one query in a single kernel call, which several threads make together.

The threads take shards in order of lower bound from an atomic counter, and share one heap and one buffer of
candidates under a spin lock. They wait for each other by spinning, since a query is over in little more than
the time that waking a thread takes.

Importing this module imports `numba.typed`, which is slow.
"""

import time
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numba.typed import List

from distindex.jit import kernel
from distindex.search.bases import Basis
from distindex.search.candidates import Thresholds, best_so_far, compact, offer
from distindex.search.codes.cascade import DONE, scan_shard
from distindex.search.codes.nibbles import Nibbles
from distindex.search.codes.tiles import Codes
from distindex.search.dstree import Tree
from distindex.search.moments import Conversion
from distindex.search.simd import address

#: The entries of what the threads share: the next rank to take, the lock of the heap, the number of
#: candidates, what the bell showed for this query, whether an unpruned shard was skipped, and how many were
#: searched. Room for the numbers of those follows, and then whether each thread is busy.
_NEXT, _LOCK, _FOUND, _RUNG, SKIPPED, COUNT, SEARCHED = range(7)
#: About 0.3 ms of spinning. A loop of queries comes back within that, and other programs waste little.
_SPINS = 1 << 20
_POLL_SECONDS = 5e-5


class ResidentShard(NamedTuple):
    """A shard that is ready to scan."""

    tree: Tree
    codes: Codes
    nibbles: Nibbles
    basis: Basis
    allowed: np.ndarray
    moments: np.ndarray  # empty unless a `Conversion` needs them
    spectrum: int  # which of the query's spectra its basis takes
    number: int


def capacity(k: int) -> int:
    """Return the size of the buffer that `scan_shards` needs."""
    return 2048 + 8 * k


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
    conversion: Conversion | None,
    found: np.ndarray,
    shared: np.ndarray,
    bell: np.ndarray,
    thread: int,
) -> int:
    """Scan the shards in `order` that no other thread takes, until one is pruned. Candidates go in `found`.

    Shard s has the lower bound ``lower[s]``, and is ``shards[slots[s]]`` unless its slot is -1. Such a shard
    is skipped, as is one that lacks a page or has too many candidates. One that is searched gets the bound
    NaN. The `Thresholds` come as their fields, since Numba is slow to tell the type of a named tuple.

    Thread 0 waits for any other that has a shard, and returns the number of candidates, or -1 if it must go
    on to `wait_for_helpers`. The others stay awake until the `bell` rings, to be in time for the next query.
    """
    busy = SEARCHED + len(lower)
    if thread == 0:
        shared[_RUNG] = _add(bell, 0, 1) + 1
    _exchange(shared, busy + thread, 1)
    thresholds = Thresholds(best, limit, shrink)
    own = Thresholds(best.copy(), limit, shrink)
    query = np.zeros(1, np.int64)
    no_spans = np.empty((0, 3), np.int64)
    while True:
        rank = _add(shared, _NEXT, 1)
        if rank >= len(order):
            break
        column = order[rank]
        _share(found[:0], found, thresholds, own.best[0], shared)
        if not lower[column] <= best_so_far(own, 0):
            break
        if slots[column] < 0:
            shared[SKIPPED] = 1
            continue
        shard = shards[slots[column]]
        asked = (widths, spectra[shard.spectrum : shard.spectrum + 1], pyramids, query, no_spans)
        outcome, some, _ = scan_shard(
            shard.tree,
            shard.codes,
            shard.basis,
            *asked,
            shard.allowed,
            own,
            len(found),
            _for_shard(conversion, shard),
            shard.nibbles,
        )
        for i in range(len(some)):
            some[i]["shard"] = shard.number
        if outcome != DONE or not _share(some, found, thresholds, own.best[0], shared):
            shared[SKIPPED] = 1
            continue
        lower[column] = np.nan
        shared[SEARCHED + _add(shared, COUNT, 1)] = shard.number
    _exchange(shared, _NEXT, len(lower))  # a thread that comes late takes nothing
    _exchange(shared, busy + thread, 0)
    if thread:
        _spin_while(bell, 0, shared[_RUNG])
        return 0
    for other in range(busy + 1, len(shared)):
        if _spin_while(shared, other, 1):
            return -1
    return compact(found[: shared[_FOUND]], thresholds)


def help_scan(*given: Any) -> None:
    """Run `scan_shards` on a helper thread. If it fails, thread 0 goes on and its shard counts as skipped."""
    try:
        scan_shards(*given)
    except BaseException:
        _, _, _, lower, *_, shared, _, thread = given
        shared[SKIPPED] = 1
        shared[SEARCHED + len(lower) + thread] = 0


def wait_for_helpers(found: np.ndarray, thresholds: Thresholds, shared: np.ndarray, threads: int) -> int:
    """Finish a `scan_shards` whose helpers were slow, and return the number of candidates."""
    while shared[-threads:].any():
        time.sleep(_POLL_SECONDS)
    return compact(found[: shared[_FOUND]], thresholds)


@kernel(allocates=False)
def _spin_while(shared: np.ndarray, entry: int, value: int) -> bool:
    """Stay awake while an entry has this value, but not for long. Return whether it still has."""
    spins = 0
    while spins < _SPINS and _load(shared, entry) == value:
        spins += 1
    return spins == _SPINS


@kernel
def _for_shard(conversion: Conversion | None, shard: ResidentShard) -> Conversion | None:
    if conversion is None:
        return None
    return Conversion(shard.moments, *conversion[1:])


@kernel(allocates=False)
def _share(
    new: np.ndarray, found: np.ndarray, thresholds: Thresholds, own: np.ndarray, shared: np.ndarray
) -> bool:
    """Add candidates to those that the threads share, and return whether they fit. Copy the heap to `own`."""
    while _exchange(shared, _LOCK, 1):
        pass
    size = shared[_FOUND]
    if size + len(new) > len(found):
        size = compact(found[:size], thresholds)
    fits = size + len(new) <= len(found)
    for i in range(len(new) if fits else 0):
        offer(thresholds.best[0], new[i]["upper"])
        found[size] = new[i]
        size += 1
    shared[_FOUND] = size
    for j in range(len(own)):
        own[j] = thresholds.best[0, j]
    _exchange(shared, _LOCK, 0)
    return fits


def _atomic(operation: str) -> Any:
    """Return an atomic ``change(shared, entry, value)``, which returns what the entry was."""

    @intrinsic
    def change(typing: Any, shared: Any, entry: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
            pointer = address(context, builder, shared, given[0], given[1], ir.IntType(64))
            return builder.atomic_rmw(operation, pointer, given[2], "seq_cst")

        return types.int64(shared, types.int64, types.int64), generate

    return change


@intrinsic
def _load(typing: Any, shared: Any, entry: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        pointer = address(context, builder, shared, given[0], given[1], ir.IntType(64))
        return builder.load_atomic(pointer, "seq_cst", 8)

    return types.int64(shared, types.int64), generate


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
