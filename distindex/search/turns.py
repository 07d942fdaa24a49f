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
from distindex.search.thresholds import Thresholds, reach
from distindex.search.tree.nodes import Tree

#: The entries of what the threads share: the next turn, whether they gave up, then a flag for each shard.
TURN, GAVE_UP, SEARCHED = range(3)


class Loaded(NamedTuple):
    """A shard that is ready to scan."""

    tree: Tree
    codes: Codes
    basis: Basis
    allowed: np.ndarray
    spectrum: int  # which of the query's spectra its basis takes


@kernel
def listed(first: Loaded) -> Any:
    """A list that kernels take without unpacking it."""
    shards = List()
    shards.append(first)
    return shards


@kernel
def append(shards: Any, shard: Loaded) -> None:
    shards.append(shard)


@intrinsic
def _next_turn(typing: Any, shared: Any) -> Any:
    """Add one to ``shared[TURN]`` atomically, and give what it was."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        integer = ir.IntType(64)
        pointer = address(context, builder, shared, given[0], integer(TURN), integer)
        return builder.atomic_rmw("add", pointer, integer(1), "monotonic")

    return types.int64(shared), generate


@kernel
def take_turns(
    shards: Any,
    slots: np.ndarray,
    lower: np.ndarray,
    widths: np.ndarray,
    spectra: np.ndarray,
    pyramids: np.ndarray,
    thresholds: Thresholds,
    shared: np.ndarray,
) -> np.ndarray:
    """Scan the best shard that no thread has taken, until none is within reach. Gives the candidates.

    Shard s has the lower bound ``lower[s]``, and is ``shards[slots[s]]`` unless its slot is -1. The threads
    give up if they need such a shard or a missing page, or meet a flood. Each has a heap of its own, and
    they share the limit without a lock: whichever write wins, it is a true bound.
    """
    own = Thresholds(thresholds.best.copy(), thresholds.limit, thresholds.shrink)
    room = 2048 + 8 * own.best.shape[1]
    found = np.empty(2 * room, CANDIDATE)
    size = 0
    order = np.argsort(lower, kind="mergesort")
    query = np.zeros(1, np.int64)
    no_spans = np.empty((0, 3), np.int64)
    while not shared[GAVE_UP]:
        turn = _next_turn(shared)
        if turn >= len(order) or not lower[order[turn]] <= reach(own, 0):
            break
        number = order[turn]
        if slots[number] < 0 or size > room:
            shared[GAVE_UP] = 1
            break
        shard = shards[slots[number]]
        asked = (widths, spectra[shard.spectrum], pyramids, query, no_spans)
        outcome, some, _ = scan_shard(shard.tree, shard.codes, shard.basis, *asked, shard.allowed, own, room)
        if outcome != DONE:
            shared[GAVE_UP] = 1
        for i in range(len(some)):
            found[size + i] = some[i]
            found[size + i]["shard"] = number
        size = compact(found[: size + len(some)], own)
        shared[SEARCHED + number] = 1
        if own.best.shape[1]:
            own.limit[0] = min(own.limit[0], own.best[0, 0])
    return found[:size]
