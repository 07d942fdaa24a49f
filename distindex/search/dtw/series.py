"""DTW search among the whole series of a shard, by 8-bit codes of their points. No raw series is touched.

Transform coefficients cannot bound single points, so a series has a second record for DTW. A grid of 255
*steps* spans each channel from its *low*. A *block* of points lies in a range of that grid, which their codes
divide into 255 again. So a point is, to within half a code,

    low + step * (base + span * code / 255)

From these a worker derives a PAA summary, which is not stored: each series' segment means as bytes on one
grid, and their bounding box in each tile. A scan takes the tiles that look nearest first, and prunes by
LB_PAA on the box and then on each series. The survivors are decoded into the cascade.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.search.candidates import CandidateBounds
from distindex.search.codes.tiles import tile_count
from distindex.search.distances import BLOCK_VALUES, prepared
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
    MAX_MAGNITUDE,
    POINT_CLAMP,
    STEP_ERROR,
    UNDERFLOW,
    UNKNOWN_ERROR,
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
    prefetch_line,
    store,
    zeros,
)

# The codes of points


_TOP_CODE = 255
#: Points are decoded this many at a time, and a block is this many times a power of two.
_RUN = 16
#: The step of a constant series. No bound claims to see a difference this small.
_LEAST_STEP = 1e-290
#: Blocks are as short as leaves a record with at most this many bytes for each value.
_BYTES_A_VALUE = 1.2


class PointCodes(NamedTuple):
    """Records as kernels take them. They are read-only, so that one kernel serves stored and fresh ones."""

    octets: np.ndarray  # uint8[position, byte], which begins with the codes
    scales: np.ndarray  # the same as float64, which ends with the lows and the step
    first_range: int  # the byte at which the ranges start
    channels: int
    length: int
    block: int

    @classmethod
    def of(cls, records: np.ndarray, length: int) -> "PointCodes":
        octets = records.view(np.uint8).reshape(len(records), records.itemsize)
        octets.flags.writeable = False
        channels = records["lows"].shape[1]
        first_range = records["codes"].shape[1]
        return cls(
            octets, octets.view(np.float64), first_range, channels, length, _block_size(channels, length)
        )


@cache
def point_record(channels: int, points: int) -> np.dtype:
    """Return the dtype of a series' record.

    `ranges` has each block's base and span. The codes are padded with zeros, so that the floats align.
    """
    return _record(channels, points, _block_size(channels, points))


@cache
def _block_size(channels: int, points: int) -> int:
    block = _RUN
    while block < points and _record(channels, points, block).itemsize > _BYTES_A_VALUE * channels * points:
        block *= 2
    return block


def _record(channels: int, points: int, block: int) -> np.dtype:
    blocks = -(-points // block)
    codes = channels * points
    spare = -(codes + 2 * channels * blocks) % 8
    fields = [("codes", "u1", (codes + spare,)), ("ranges", "u1", (channels, blocks, 2))]
    return np.dtype([*fields, ("lows", "<f8", (channels,)), ("step", "<f8")])


def encode_points(raw: np.ndarray, normalize: bool, records: np.ndarray) -> None:
    """Fill a record for each raw series."""
    shape = (records["lows"].shape[1], raw.shape[-1])
    at_once = max(1, 2 * BLOCK_VALUES // records.itemsize)
    for start in range(0, len(raw), at_once):
        some = records[start : start + at_once]
        series = prepared(raw[start : start + at_once], normalize).reshape(-1, *shape)
        some["lows"] = series.min(axis=2)
        series -= some["lows"][:, :, None]
        some["step"] = np.maximum(series.max(axis=(1, 2)) / _TOP_CODE, _LEAST_STEP)
        series *= 1 / some["step"][:, None, None]
        ranges = np.empty(some["ranges"].shape, np.uint8)
        codes = np.zeros(some["codes"].shape, np.uint8)
        _quantise(series, _block_size(*shape), ranges, codes)
        some["ranges"] = ranges
        some["codes"] = codes


@kernel(allocates=False, fastmath={"contract", "nnan", "nsz"})
def _quantise(steps: np.ndarray, block: int, ranges: np.ndarray, codes: np.ndarray) -> None:
    """Code ``steps[series, channel, point]``, the number of steps that each point is above its low."""
    _, channels, points = steps.shape
    for row in range(len(steps)):
        for channel in range(channels):
            for number in range(ranges.shape[2]):
                x = steps[row, channel, number * block : (number + 1) * block]
                least = most = x[0]
                for j in range(len(x)):
                    least = min(least, x[j])
                    most = max(most, x[j])
                base = min(int(least), _TOP_CODE - 1)
                span = min(int(most) + 1, _TOP_CODE) - base
                ranges[row, channel, number, 0] = base
                ranges[row, channel, number, 1] = span
                out = codes[row, channel * points + number * block :]
                scale = _TOP_CODE / span
                for j in range(len(x)):
                    out[j] = np.int32((x[j] - base) * scale + 0.5)


def codes_hold(records: np.ndarray, series: np.ndarray) -> bool:
    """Return whether every point of these prepared series is as near its code as the search assumes."""
    count, channels = records["lows"].shape
    points = series.shape[1] // channels
    steps = records["step"][:, None, None]
    ranges = records["ranges"].astype(np.float64).repeat(_block_size(channels, points), axis=2)[:, :, :points]
    bases, units = ranges[..., 0], ranges[..., 1] / _TOP_CODE
    codes = records["codes"][:, : series.shape[1]].reshape(count, channels, points)
    errors = series.reshape(codes.shape) - records["lows"][:, :, None] - steps * (bases + units * codes)
    near = np.abs(errors) <= steps * (units + STEP_ERROR) / 2
    return bool((near & (steps <= MAX_MAGNITUDE) & (ranges.sum(axis=3) <= _TOP_CODE)).all())


@kernel(allocates=False, forceinline=True)
def _step_of(points: PointCodes, position: int) -> float:
    return float(points.scales[position, -1])


@kernel(allocates=False, forceinline=True)
def _low_of(points: PointCodes, position: int, channel: int) -> float:
    return float(points.scales[position, channel - points.channels - 1])


@kernel(allocates=False, forceinline=True)
def _range_of(points: PointCodes, position: int, number: int) -> tuple[float, float]:
    """Return, in steps, the base of a block, counted through all channels, and what one code adds to it."""
    at = np.uint64(points.first_range + 2 * number)
    record = points.octets[position]
    return float(record[at]), record[at + np.uint64(1)] * (1 / _TOP_CODE)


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
        grid=max(span / _TOP_CODE, UNDERFLOW),
    )
    _fill_paa(paa, points, segment)
    return paa


@kernel
def _sample_means(points: PointCodes, positions: np.ndarray, segment: int) -> np.ndarray:
    means = np.empty((len(positions), points.channels, points.length // segment))
    origins = np.zeros(points.channels)
    for row in range(len(positions)):
        _fill_means(points, positions[row], segment, origins, means[row])
    return means


@kernel
def _fill_paa(paa: PaaSummary, points: PointCodes, segment: int) -> None:
    by_channel = np.empty((points.channels, points.length // segment))
    means = by_channel.reshape(-1)
    scale = 1 / paa.grid
    for position in range(len(points.scales)):
        tile, lane = divmod(position, LANES)
        error = _fill_means(points, position, segment, paa.origins, by_channel)
        grid_error = min(GRID_ERROR + error * scale, _TOP_CODE)
        paa.errors[position] = grid_error
        for number in range(len(means)):
            paa.means[tile, number, lane] = np.int32(min(max(means[number] * scale, 0.0), _TOP_CODE) + 0.5)
        if lane < LANES - 1 and position < len(points.scales) - 1:
            continue
        for number in range(len(means)):
            least = np.inf
            most = -np.inf
            for other in range(lane + 1):
                least = min(least, paa.means[tile, number, other] - paa.errors[tile * LANES + other])
                most = max(most, paa.means[tile, number, other] + paa.errors[tile * LANES + other])
            paa.boxes[number, 0, tile] = np.int32(max(np.floor(least), 0.0))
            paa.boxes[number, 1, tile] = np.int32(min(np.ceil(most), _TOP_CODE))


@kernel(allocates=False, fastmath={"reassoc", "contract"})
def _fill_means(
    points: PointCodes, position: int, segment: int, origins: np.ndarray, out: np.ndarray
) -> float:
    """Write one series' ``out[channel, segment]``, less the origins, and return their largest error."""
    blocks = -(-points.length // points.block)
    step = _step_of(points, position)
    widest = 0.0
    for channel in range(points.channels):
        codes = points.octets[position, channel * points.length :]
        low = _low_of(points, position, channel) - origins[channel]
        start = block = 0
        for number in range(out.shape[1]):
            total = 0.0
            while start < (number + 1) * segment:
                block += start == (block + 1) * points.block
                stop = min((number + 1) * segment, (block + 1) * points.block)
                base, unit = _range_of(points, position, channel * blocks + block)
                codes_total = 0
                for j in range(np.uint64(start), np.uint64(stop)):
                    codes_total += codes[j]
                total += base * (stop - start) + unit * codes_total
                widest = max(widest, unit)
                start = stop
            out[channel, number] = low + step / segment * total
    return step * (widest / 2 + STEP_ERROR)


@kernel
def _envelope_on_grid(paa: PaaSummary, query: DtwQuery) -> np.ndarray:
    """Return the envelope's PAA in steps of the grid, as ``float32[channel * segment, (floor, ceiling)]``."""
    channels, segments = query.floor_means.shape
    edges = np.empty((channels * segments, 2), np.float32)
    for channel in range(channels):
        shift = query.centres[channel] - paa.origins[channel]
        for number in range(segments):
            floor = (query.floor_means[channel, number] - query.error) / query.unit + shift
            ceiling = (query.ceiling_means[channel, number] + query.error) / query.unit + shift
            edges[channel * segments + number, 0] = min(max(floor / paa.grid, 0.0), _TOP_CODE)
            edges[channel * segments + number, 1] = min(max(ceiling / paa.grid, 0.0), _TOP_CODE)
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
        middle = (floor + ceiling) * np.float32(0.5)
        least = paa.boxes[number, 0]
        most = paa.boxes[number, 1]
        for tile in range(tiles):
            low = np.float32(least[tile])
            high = np.float32(most[tile])
            gap = max(max(floor - high, low - ceiling), np.float32(0))
            gaps[tile] += gap * gap
            centre = (low + high) * np.float32(0.5)
            outside = max(max(floor - centre, centre - ceiling), np.float32(0))
            off_middle = (centre - middle) * _OFF_MIDDLE
            guesses[tile] += outside * outside + off_middle * off_middle
    return gaps, guesses


@kernel
def best_guess(paa: PaaSummary, query: DtwQuery) -> float:
    """Return a rough distance to the tile that looks nearest, for ordering shards. It bounds nothing."""
    least = np.inf
    for guess in _tile_gaps(paa, _envelope_on_grid(paa, query))[1]:
        least = min(least, guess)
    return float(np.sqrt(least) * paa.grid)


# The scan


#: Of the next tile's means, and of a series' record, this many bytes are prefetched.
_BYTES_AHEAD = 2048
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
                _fetch_ahead(paa.means, tiles[done])
            if gaps[tile] <= limit and allowed[tile]:
                alive = allowed[tile] & _lb_paa(paa, edges, tile, limit)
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
        means = load_bytes(paa.means, (tile * len(edges) + number) * LANES)
        gap = fast_larger(larger(edges[number, 0] - means, means - edges[number, 1]) - errors, 0.0)
        total = total + gap * gap
    return at_most(total, limit)


@kernel(allocates=False, forceinline=True, fastmath={"contract"})
def _decode(points: PointCodes, position: int, query: DtwQuery, row: np.ndarray, errors: np.ndarray) -> float:
    """Write a series and the error of each of its blocks, in the query's units, and return the largest."""
    codes = points.octets[position]
    step = _step_of(points, position) * query.unit
    largest = 0.0
    number = 0
    for channel in range(points.channels):
        low = (_low_of(points, position, channel) - query.centres[channel]) * query.unit
        is_near = abs(low) + _TOP_CODE * step < POINT_CLAMP
        start = channel * points.length
        end = start + points.length
        while start < end:
            stop = min(start + points.block, end)
            base, unit = _range_of(points, position, number)
            if is_near:  # the last run may go past the channel, into what is written later or never read
                for at in range(start, stop, _RUN):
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
def _fetch_ahead(array: np.ndarray, row: int) -> None:
    size = array.strides[0]
    for at in range(0, min(size + 63, _BYTES_AHEAD), 64):
        prefetch_line(array, row * size + at)


@kernel(allocates=False, forceinline=True)
def _limit_on_grid(paa: PaaSummary, query: DtwQuery, threshold: QueryThreshold) -> float:
    return (scaled_bsf(threshold, query) / query.unit / paa.grid) ** 2 / query.segment
