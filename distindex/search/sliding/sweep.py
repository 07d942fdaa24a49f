"""The windows that are within reach of a query of any length, from the signals alone."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.search.sliding.bounds import (
    Pattern,
    normalised_squares,
    out_of_reach,
    raw_squares,
)
from distindex.search.sliding.margins import SQUARE_ERROR
from distindex.search.sliding.panels import Panel, empty_panel, fill, summarise
from distindex.search.sliding.rows import COLUMNS
from distindex.search.sliding.runs import count_windows
from distindex.search.thresholds import offer

#: Bounds are *vague* if the lower square is under this share of the upper. That happens where a window is
#: flat, or far quieter than its piece, as beside a spike. In a piece of their own such windows are clear.
VAGUE = 0.9
#: How many times vague windows are taken again.
RETRIES = 3
#: The kernel hands over what it has once that is this many windows.
_HANDFUL = 1 << 16


class Bounded(NamedTuple):
    """Windows, with bounds on their distances."""

    addresses: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class _Findings(NamedTuple):
    near: Bounded
    vague: np.ndarray  # int64[run, (first, stop)]
    counts: np.ndarray  # int64[2]: how much of each of those is filled
    squares: np.ndarray  # float64[(lower, upper), window of the piece at hand]


class _Goal(NamedTuple):
    stride: int
    limit: float
    heap: np.ndarray
    vague: float  # VAGUE, or minus infinity to take any bounds


@kernel(allocates=False, forceinline=True)
def _squared_reach(goal: _Goal) -> float:
    reach = min(goal.limit, goal.heap[0]) if len(goal.heap) else goal.limit
    return reach * reach * (1 + SQUARE_ERROR)


@kernel(allocates=False, forceinline=True)
def _collect(piece: np.void, length: int, goal: _Goal, found: _Findings) -> None:
    """Take the piece's windows whose squares are in reach."""
    reach = _squared_reach(goal)
    near = found.counts[0]
    vague = found.counts[1]
    for i in range(0, piece["starts"], goal.stride):
        lower = found.squares[0, np.uint64(i)]
        if lower > reach:
            continue
        upper = found.squares[1, i]
        address = piece["address"] + i
        if lower < goal.vague * upper:
            # Only windows that overlap may share a run, since a NaN could lie between others.
            follows = vague > 0 and found.vague[vague - 1, 1] - 1 + goal.stride == address
            if not (follows and goal.stride < length):
                found.vague[vague, 0] = address
                vague += 1
            found.vague[vague - 1, 1] = address + 1
            continue
        found.near.addresses[near] = address
        found.near.lower[near] = np.sqrt(max(lower, 0.0))
        found.near.upper[near] = np.sqrt(upper)
        offer(goal.heap, found.near.upper[near])
        reach = _squared_reach(goal)
        near += 1
    found.counts[0] = near
    found.counts[1] = vague


@kernel(allocates=False)
def _search_panel(panel: Panel, pieces: int, pattern: Pattern, goal: _Goal, found: _Findings) -> None:
    for number in range(pieces):
        piece = panel.pieces[number]
        if not pattern.normalize:
            raw_squares(panel, piece, pattern, found.squares[0], found.squares[1])
        elif out_of_reach(panel, piece, pattern, _squared_reach(goal)):
            continue
        else:
            normalised_squares(panel, piece, pattern, found.squares[0], found.squares[1])
        _collect(piece, pattern.length, goal, found)


@kernel(allocates=False)
def _search_runs(
    values: np.ndarray, runs: np.ndarray, panel: Panel, pattern: Pattern, goal: _Goal, found: _Findings
) -> int:
    """Use up runs from the front until there is a handful of findings, and give how many are spent."""
    done = 0
    while done < len(runs) and found.counts[0] + found.counts[1] < _HANDFUL:
        pieces, spent = fill(panel, values, runs[done:], pattern.length, goal.stride)
        done += spent
        upcoming = runs[done, 0] if done < len(runs) else len(values)
        ahead = values[upcoming : upcoming + panel.rows.size].view(np.uint8)
        summarise(panel, pattern.length, pattern.table, pattern.factors, not pattern.normalize, ahead)
        _search_panel(panel, pieces, pattern, goal, found)
    return done


def as_compiled(values: np.ndarray) -> np.ndarray:
    """Read-only, so that one compiled kernel serves a type, and of a type that kernels know."""
    kind = np.float32 if values.dtype == np.float16 else values.dtype.newbyteorder("=")
    view = np.ascontiguousarray(values, kind).view()
    view.flags.writeable = False
    return view


def sweep(
    values: np.ndarray, runs: np.ndarray, stride: int, pattern: Pattern, limit: float, heap: np.ndarray
) -> Iterator[Bounded]:
    """Every window of `runs` that may be in reach, once, in parts of a bounded size and in no set order.

    The reach is `limit`, or the top of `heap` if that is less. The heap is one of `Thresholds`, perhaps of no
    entries, and is offered the upper bound of every window that is given. No window may hold a NaN.
    """
    if not len(runs):
        return
    values = as_compiled(values)
    height = len(pattern.factors)
    panel = empty_panel(height, pattern.length)
    room = min(_HANDFUL + COLUMNS * height, count_windows(runs, stride))
    found = _Findings(
        near=Bounded(np.empty(room, np.int64), np.empty(room), np.empty(room)),
        vague=np.empty((room, 2), np.int64),
        counts=np.empty(2, np.int64),
        squares=np.empty((2, height)),
    )
    waiting = [(np.array(runs, np.int64, order="C"), RETRIES)]
    while waiting:
        runs, retries = waiting.pop()
        goal = _Goal(int(stride), float(limit), heap, VAGUE if retries else -np.inf)
        found.counts[:] = 0
        done = _search_runs(values, runs, panel, pattern, goal, found)
        near, vague = found.counts.tolist()
        if done < len(runs):
            waiting.append((runs[done:], retries))
        if vague:
            waiting.append((found.vague[:vague].copy(), retries - 1))
        if near:
            yield Bounded(*(part[:near].copy() for part in found.near))
