"""The whole series of a shard that are within reach of a query under warping. No raw series is touched.

Tiles are taken by how near they look. Their boxes are tried first, then their series' means. The series
that are left are decoded into the funnel.
"""

from collections.abc import Iterator

import numpy as np

from distindex.jit import kernel
from distindex.search.lanes import (
    LANES,
    at_most,
    dearer,
    first_lane,
    larger,
    load,
    load_bytes,
    prefetch_line,
    zeros,
)
from distindex.search.sliding.sweep import Bounded
from distindex.search.warping.envelopes import Target
from distindex.search.warping.funnel import (
    ENTRY,
    Funnel,
    Goal,
    admit,
    drain,
    funnel_for,
    has_room,
    pour,
    reach_of,
)
from distindex.search.warping.margins import FARTHEST, STEP_ERROR, UNKNOWN
from distindex.search.warping.outlines import Outline, envelope_on_grid, tile_gaps
from distindex.search.warping.points import RUN, TOP_CODE, Points, decode_run, low_of, range_of, step_of

#: Of the next tile's means, and of a series' record, this many bytes are asked for ahead of their use.
_BYTES_AHEAD = 2048
#: The bits of a float32 guess that have no say in the order of tiles.
_SPARE_BITS = 19


@kernel(allocates=False, forceinline=True, fastmath={"contract"})
def _decode(points: Points, position: int, target: Target, row: np.ndarray, errors: np.ndarray) -> float:
    """Write a series and the error of each of its blocks, in the target's units, and give the largest."""
    codes = points.octets[position]
    step = step_of(points, position) * target.unit
    largest = 0.0
    number = 0
    for channel in range(points.channels):
        low = (low_of(points, position, channel) - target.centres[channel]) * target.unit
        is_near = abs(low) + TOP_CODE * step < FARTHEST
        start = channel * points.length
        end = start + points.length
        while start < end:
            stop = min(start + points.block, end)
            base, unit = range_of(points, position, number)
            if is_near:  # the last run may go past the channel, into what is written later or never read
                for at in range(start, stop, RUN):
                    decode_run(codes, at, low + step * base, step * unit, row)
            else:
                for at in range(start, stop):
                    row[at] = min(max(low + step * (base + unit * codes[at]), -FARTHEST), FARTHEST)
            error = min(step * (unit / 2 + STEP_ERROR) + target.error, UNKNOWN)
            errors[np.uint64(number)] = error
            largest = max(largest, error)
            number += 1
            start = stop
    return largest


@kernel(allocates=False, forceinline=True)
def _near_by_means(outline: Outline, edges: np.ndarray, tile: int, limit: float) -> int:
    blurs = load(outline.blurs, tile * LANES)
    total = zeros()
    for number in range(len(edges)):
        means = load_bytes(outline.means, (tile * len(edges) + number) * LANES)
        gap = dearer(larger(edges[number, 0] - means, means - edges[number, 1]) - blurs, 0.0)
        total = total + gap * gap
    return at_most(total, limit)


@kernel(allocates=False, forceinline=True)
def _fetch_ahead(array: np.ndarray, row: int) -> None:
    size = array.strides[0]
    for at in range(0, min(size + 63, _BYTES_AHEAD), 64):
        prefetch_line(array, row * size + at)


@kernel(allocates=False, forceinline=True)
def _limit_on_grid(outline: Outline, target: Target, goal: Goal) -> float:
    return (reach_of(goal, target) / target.unit / outline.grid) ** 2 / target.segment


@kernel(allocates=False)
def _feed(
    funnel: Funnel,
    target: Target,
    goal: Goal,
    points: Points,
    outline: Outline,
    edges: np.ndarray,
    gaps: np.ndarray,
    tiles: np.ndarray,
    allowed: np.ndarray,
) -> int:
    """Take `tiles` from the front while the funnel has room, and count them."""
    done = 0
    # A tile's series are decoded only after the next tile's means, by when their records have arrived.
    waiting = 0
    waiting_in = 0
    while True:
        alive = 0
        tile = 0
        limit = _limit_on_grid(outline, target, goal)
        while not alive and done < len(tiles) and has_room(funnel):
            tile = tiles[done]
            done += 1
            if done < len(tiles) and gaps[tiles[done]] <= limit:
                _fetch_ahead(outline.means, tiles[done])
            if gaps[tile] <= limit and allowed[tile]:
                alive = allowed[tile] & _near_by_means(outline, edges, tile, limit)
        if not (alive or waiting):
            break
        ahead = alive
        while ahead or waiting:
            if ahead:
                _fetch_ahead(points.octets, tile * LANES + first_lane(ahead))
                ahead &= ahead - 1
            if waiting:
                position = waiting_in * LANES + first_lane(waiting)
                waiting &= waiting - 1
                row = funnel.rows[ENTRY, funnel.counts[ENTRY]]
                error = _decode(points, position, target, row, row[funnel.band.first_error :])
                admit(funnel, target, goal, position, error)
        waiting = alive
        waiting_in = tile
    if done == len(tiles):
        drain(funnel, target, goal)
    return done


@kernel
def _plan(outline: Outline, target: Target, goal: Goal) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The envelope on the grid, each tile's gap to it, and the tiles in reach by rising guess."""
    edges = envelope_on_grid(outline, target)
    gaps, guesses = tile_gaps(outline, edges)
    limit = _limit_on_grid(outline, target, goal)
    # A counting sort by the leading bits, which order as the guesses do, is near enough and far quicker.
    keys = guesses.view(np.int32)
    slots = np.zeros((1 << (31 - _SPARE_BITS)) + 1, np.int32)
    for tile in range(len(keys)):
        slots[(keys[tile] >> _SPARE_BITS) + 1] += gaps[tile] <= limit
    for key in range(1, len(slots)):
        slots[key] += slots[key - 1]
    tiles = np.empty(slots[-1], np.int64)
    for tile in range(len(keys)):
        if gaps[tile] <= limit:
            tiles[slots[keys[tile] >> _SPARE_BITS]] = tile
            slots[keys[tile] >> _SPARE_BITS] += 1
    return edges, gaps, tiles


@kernel
def best_guess(outline: Outline, target: Target) -> float:
    """A rough distance to the tile that looks nearest, by which to choose among shards. It bounds nothing."""
    least = np.inf
    for guess in tile_gaps(outline, envelope_on_grid(outline, target))[1]:
        least = min(least, guess)
    return float(np.sqrt(least) * outline.grid)


def sift(
    target: Target, goal: Goal, points: Points, outline: Outline, allowed: np.ndarray
) -> Iterator[Bounded]:
    """Every series that may be in reach, once, by its position. `allowed` has a mask for each tile."""
    funnel = funnel_for(points.channels, points.length, points.block, coarse=True)
    edges, gaps, tiles = _plan(outline, target, goal)

    def feed() -> bool:
        nonlocal tiles
        tiles = tiles[_feed(funnel, target, goal, points, outline, edges, gaps, tiles, allowed) :]
        return not len(tiles)

    return pour(funnel, feed)
