"""DTW search among the whole series of a shard, by 8-bit codes of their points. No raw series is touched.

From the codes a worker derives a PAA summary, which is not stored: each series' segment means as bytes on one
grid, and their bounding box in each tile. A scan takes the tiles that look nearest first, and prunes by
LB_PAA on the box and then on each series. The survivors are decoded into the cascade.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.search.candidates import CandidateBounds
from distindex.search.codes.tiles import tile_count
from distindex.search.dtw.cascade import (
    INTAKE,
    DtwCascade,
    QueryThreshold,
    admit,
    cascade_for,
    drain,
    has_room,
    run_cascade,
    scaled_bsf,
)
from distindex.search.dtw.distance import DtwQuery, segment_size
from distindex.search.margins import (
    GRID_ERROR,
    POINT_CLAMP,
    STEP_ERROR,
    UNDERFLOW,
    UNKNOWN_ERROR,
)
from distindex.search.point_codes import (
    RUN,
    TOP_CODE,
    PointCodes,
    fill_means,
    low_of,
    prefetch_row,
    range_of,
    step_of,
)
from distindex.search.simd import (
    LANES,
    at_most,
    fast_larger,
    first_lane,
    larger,
    load,
    load_16_bytes,
    load_bytes,
    store,
    zeros,
)

# The PAA summary


_SAMPLE = 1024
#: The grid spans the means between the outer quantiles, but at most so many times that of the inner.
_QUANTILES = (0.001, 0.1, 0.9, 0.999)
_WIDEST = 8
#: In guessing how near a tile is, the weight of its distance from the middle of the envelope.
_OFF_MIDDLE = np.float32(0.25)


class PaaSummary(NamedTuple):
    """A shard's segment means on one grid.

    A mean beyond the grid is clipped to its edge. So is the envelope, and no gap between the two grows by
    that.
    """

    means: np.ndarray  # uint8[tile, channel * segment, lane]: a mean is origins[channel] + grid * this
    errors: np.ndarray  # float32[position]: the most by which its means are off, in steps of the grid
    boxes: np.ndarray  # uint8[channel * segment, (least, most), tile], widened by the errors
    origins: np.ndarray  # float64[channel]
    grid: float

    @property
    def nbytes(self) -> int:
        return self.means.nbytes + self.errors.nbytes + self.boxes.nbytes


def make_paa(points: PointCodes) -> PaaSummary:
    """Compute the PAA summary of a shard from the codes of its points."""
    count = len(points.scales)
    segment = segment_size(points.length)
    sample = _sample_means(points, np.arange(0, count, -(-count // _SAMPLE)), segment)
    least, low, high, most = np.quantile(sample, _QUANTILES, axis=(0, 2))
    widest = np.where(high > low, _WIDEST * (high - low), np.inf)
    origins = np.maximum(least, low - widest / 2)
    span = float((np.minimum(most, high + widest / 2) - origins).max())
    tiles = tile_count(count)
    paa = PaaSummary(
        means=np.zeros((tiles, sample[0].size, LANES), np.uint8),
        errors=np.zeros(tiles * LANES, np.float32),
        boxes=np.empty((sample[0].size, 2, tiles), np.uint8),
        origins=origins,
        grid=max(span / TOP_CODE, UNDERFLOW),
    )
    _fill_paa(paa, points, segment)
    return paa


@kernel
def _sample_means(points: PointCodes, positions: np.ndarray, segment: int) -> np.ndarray:
    means = np.empty((len(positions), points.channels, points.length // segment))
    origins = np.zeros(points.channels)
    for row in range(len(positions)):
        fill_means(points, positions[row], segment, origins, means[row])
    return means


@kernel
def _fill_paa(paa: PaaSummary, points: PointCodes, segment: int) -> None:
    by_channel = np.empty((points.channels, points.length // segment))
    means = by_channel.reshape(-1)
    scale = 1 / paa.grid
    for position in range(len(points.scales)):
        tile, lane = divmod(position, LANES)
        error = fill_means(points, position, segment, paa.origins, by_channel)
        grid_error = min(GRID_ERROR + error * scale, TOP_CODE)
        paa.errors[position] = grid_error
        for number in range(len(means)):
            paa.means[tile, number, lane] = np.int32(min(max(means[number] * scale, 0.0), TOP_CODE) + 0.5)
        if lane < LANES - 1 and position < len(points.scales) - 1:
            continue
        for number in range(len(means)):
            least = np.inf
            most = -np.inf
            for other in range(lane + 1):
                least = min(least, paa.means[tile, number, other] - paa.errors[tile * LANES + other])
                most = max(most, paa.means[tile, number, other] + paa.errors[tile * LANES + other])
            paa.boxes[number, 0, tile] = np.int32(max(np.floor(least), 0.0))
            paa.boxes[number, 1, tile] = np.int32(min(np.ceil(most), TOP_CODE))


@kernel
def _envelope_on_grid(paa: PaaSummary, query: DtwQuery) -> np.ndarray:
    """Return the envelope's PAA in steps of the grid, as ``float32[channel * segment, field]``.

    The fields are its floor, its ceiling, and the channel's weight as a share of the largest.
    """
    channels, segments = query.floor_means.shape
    edges = np.empty((channels * segments, 3), np.float32)
    for channel in range(channels):
        shift = query.centres[channel] - paa.origins[channel]
        unit = query.units[channel]
        for number in range(segments):
            floor = (query.floor_means[channel, number] - query.error) / unit + shift
            ceiling = (query.ceiling_means[channel, number] + query.error) / unit + shift
            edges[channel * segments + number, 2] = (unit / _largest_unit(query)) ** 2
            edges[channel * segments + number, 0] = min(max(floor / paa.grid, 0.0), TOP_CODE)
            edges[channel * segments + number, 1] = min(max(ceiling / paa.grid, 0.0), TOP_CODE)
    return edges


@kernel(fastmath={"contract", "nnan", "nsz"})
def _tile_gaps(paa: PaaSummary, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each tile's squared LB_PAA by its box, and an estimate of its series' squared distances."""
    tiles = len(paa.means)
    gaps = np.zeros(tiles, np.float32)
    guesses = np.zeros(tiles, np.float32)
    for number in range(len(edges)):
        floor = edges[number, 0]
        ceiling = edges[number, 1]
        weight = edges[number, 2]
        middle = (floor + ceiling) * np.float32(0.5)
        least = paa.boxes[number, 0]
        most = paa.boxes[number, 1]
        for tile in range(tiles):
            low = np.float32(least[tile])
            high = np.float32(most[tile])
            gap = max(max(floor - high, low - ceiling), np.float32(0))
            gaps[tile] += gap * gap * weight
            centre = (low + high) * np.float32(0.5)
            outside = max(max(floor - centre, centre - ceiling), np.float32(0))
            off_middle = (centre - middle) * _OFF_MIDDLE
            guesses[tile] += (outside * outside + off_middle * off_middle) * weight
    return gaps, guesses


@kernel
def best_guess(paa: PaaSummary, query: DtwQuery) -> float:
    """Return a rough distance to the tile that looks nearest, for ordering shards. It bounds nothing."""
    least = np.inf
    for guess in _tile_gaps(paa, _envelope_on_grid(paa, query))[1]:
        least = min(least, guess)
    return float(np.sqrt(least) * paa.grid)


# The scan


#: The bits of a float32 guess that are ignored in ordering tiles.
_SPARE_BITS = 19


def scan_series(
    query: DtwQuery, threshold: QueryThreshold, points: PointCodes, paa: PaaSummary, allowed: np.ndarray
) -> Iterator[CandidateBounds]:
    """Yield every series that may be within the best-so-far, once. `allowed` has a mask for each tile."""
    cascade = cascade_for(points.channels, points.length, points.block, coarse=True)
    edges, gaps, tiles = _order_tiles(paa, query, threshold)

    def feed() -> bool:
        nonlocal tiles
        tiles = tiles[_feed(cascade, query, threshold, points, paa, edges, gaps, tiles, allowed) :]
        return not len(tiles)

    return run_cascade(cascade, feed)


@kernel
def _order_tiles(
    paa: PaaSummary, query: DtwQuery, threshold: QueryThreshold
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the envelope on the grid, each tile's gap to it, and the unpruned tiles, likeliest first."""
    edges = _envelope_on_grid(paa, query)
    gaps, guesses = _tile_gaps(paa, edges)
    limit = _limit_on_grid(paa, query, threshold)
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


@kernel(allocates=False)
def _feed(
    cascade: DtwCascade,
    query: DtwQuery,
    threshold: QueryThreshold,
    points: PointCodes,
    paa: PaaSummary,
    edges: np.ndarray,
    gaps: np.ndarray,
    tiles: np.ndarray,
    allowed: np.ndarray,
) -> int:
    """Consume `tiles` from the front while the cascade has room, and return how many."""
    done = 0
    # A tile's series are decoded only after the next tile's means, by when their records have arrived.
    waiting = 0
    waiting_in = 0
    while True:
        alive = 0
        tile = 0
        limit = _limit_on_grid(paa, query, threshold)
        while not alive and done < len(tiles) and has_room(cascade):
            tile = tiles[done]
            done += 1
            if done < len(tiles) and gaps[tiles[done]] <= limit:
                prefetch_row(paa.means, tiles[done])
            if gaps[tile] <= limit and allowed[tile]:
                alive = allowed[tile] & _lb_paa(paa, edges, tile, limit)
        if not (alive or waiting):
            break
        ahead = alive
        while ahead or waiting:
            if ahead:
                prefetch_row(points.octets, tile * LANES + first_lane(ahead))
                ahead &= ahead - 1
            if waiting:
                position = waiting_in * LANES + first_lane(waiting)
                waiting &= waiting - 1
                row = cascade.rows[INTAKE, cascade.counts[INTAKE]]
                error = _decode(points, position, query, row, row[cascade.lanes.first_error :])
                admit(cascade, query, threshold, position, error)
        waiting = alive
        waiting_in = tile
    if done == len(tiles):
        drain(cascade, query, threshold)
    return done


@kernel(allocates=False, forceinline=True)
def _lb_paa(paa: PaaSummary, edges: np.ndarray, tile: int, limit: float) -> int:
    """Return the mask of a tile's series whose squared LB_PAA, on the grid, is within `limit`."""
    errors = load(paa.errors, tile * LANES)
    total = zeros()
    for number in range(len(edges)):
        if not edges[number, 2]:
            continue
        means = load_bytes(paa.means, (tile * len(edges) + number) * LANES)
        gap = fast_larger(larger(edges[number, 0] - means, means - edges[number, 1]) - errors, 0.0)
        total = total + gap * gap * edges[number, 2]
    return at_most(total, limit)


@kernel(allocates=False, forceinline=True, fastmath={"contract"})
def _decode(points: PointCodes, position: int, query: DtwQuery, row: np.ndarray, errors: np.ndarray) -> float:
    """Write a series and the error of each of its blocks, in the query's units, and return the largest."""
    codes = points.octets[position]
    largest = 0.0
    number = 0
    for channel in range(points.channels):
        low = (low_of(points, position, channel) - query.centres[channel]) * query.units[channel]
        step = step_of(points, position) * query.units[channel]
        is_near = abs(low) + TOP_CODE * step < POINT_CLAMP
        start = channel * points.length
        end = start + points.length
        while start < end:
            stop = min(start + points.block, end)
            base, unit = range_of(points, position, number)
            if is_near:  # the last run may go past the channel, into what is written later or never read
                for at in range(start, stop, RUN):
                    store(row, at, load_16_bytes(codes, at) * (step * unit) + (low + step * base))
            else:
                for at in range(start, stop):
                    row[at] = min(max(low + step * (base + unit * codes[at]), -POINT_CLAMP), POINT_CLAMP)
            error = min(step * (unit / 2 + STEP_ERROR) + query.error, UNKNOWN_ERROR)
            errors[np.uint64(number)] = error
            largest = max(largest, error)
            number += 1
            start = stop
    return largest


@kernel(allocates=False, forceinline=True)
def _limit_on_grid(paa: PaaSummary, query: DtwQuery, threshold: QueryThreshold) -> float:
    return (scaled_bsf(threshold, query) / _largest_unit(query) / paa.grid) ** 2 / query.segment


@kernel(allocates=False, forceinline=True)
def _largest_unit(query: DtwQuery) -> float:
    largest = 0.0
    for unit in query.units:
        largest = max(largest, unit)
    return largest
