"""Euclidean search among whole series on some of their points or channels, by the 8-bit codes of the points.

The codes of coefficients mix all the points, so they say little about a few. Here each compared channel gives
three sums over the query's known points: of the series, of its squares, and of its products with the query.
With the series' moments, those bound the distance under any normalisation, and judge `scale` and `shift`.

The sums are first taken over an *outline*, which has a byte for the mean of each segment, and only over the
segments that the query knows whole. That prunes 64 series at once, and only the others are decoded.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.search.candidates import CandidateBounds, offer
from distindex.search.distances import AS_IS, CENTRED, Z_NORMALISED
from distindex.search.dtw.cascade import QueryThreshold
from distindex.search.dtw.distance import segment_size
from distindex.search.margins import (
    MOMENT_ERROR,
    OUTLINE_ERROR,
    OUTWARD,
    SQUARE_ERROR,
    STEP_ERROR,
    UNDERFLOW,
    lane_sum_error,
)
from distindex.search.moments import ADMITTED, DEVIATION, MEAN, RULED_OUT, flattened, verdict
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
    first_lane,
    lane_sum,
    load_16,
    load_16_bytes,
    load_bytes,
    prefetch_line,
    store,
    zeros,
)
from distindex.search.windows import scattered_order
from distindex.stopping import checkpoint

#: Runs of this many tiles are taken in a scattered order, so that some good matches come early.
_RUN_TILES = 16
#: The kernel returns to Python once it has found this many series.
_BATCH = 1 << 13
#: A series is decoded this many after its codes are asked for.
_AHEAD = 8
_TILES_AHEAD = 2
#: The usual segments serve if those that are whole have this share of a query's known points.
_WHOLE_SHARE = 0.7
_OFFSET, _GAIN = range(2)


class Outline(NamedTuple):
    """A shard's segment means, in each series' own steps. A raw value is ``offset + gain * steps``."""

    means: np.ndarray  # uint8[channel, tile, segment, lane]
    frames: np.ndarray  # float64[channel, tile, (offset, gain), lane]; the gain of a flat channel is 0

    @property
    def nbytes(self) -> int:
        return self.means.nbytes + self.frames.nbytes


def make_outline(points: PointCodes, moments: np.ndarray, stored: int, segment: int) -> Outline:
    """Compute the outline of a shard whose points were coded under the normalisation `stored`."""
    shape = (points.channels, moments.shape[2] // LANES)
    outline = Outline(
        np.zeros((*shape, points.length // segment, LANES), np.uint8), np.zeros((*shape, 2, LANES))
    )
    _fill_outline(outline, points, moments, stored, segment)
    return outline


@kernel
def _fill_outline(
    outline: Outline, points: PointCodes, moments: np.ndarray, stored: int, segment: int
) -> None:
    means = np.empty((points.channels, outline.means.shape[2]))
    lows = np.empty(points.channels)
    for position in range(len(points.scales)):
        tile, lane = divmod(position, LANES)
        step = step_of(points, position)
        for channel in range(points.channels):
            lows[channel] = low_of(points, position, channel)
        fill_means(points, position, segment, lows, means)
        for channel in range(points.channels):
            mean, deviation = moments[channel, MEAN, position], moments[channel, DEVIATION, position]
            size = deviation if stored == Z_NORMALISED else 1.0
            frame = outline.frames[channel, tile]
            frame[_OFFSET, lane] = size * lows[channel] + (mean if stored != AS_IS else 0.0)
            frame[_GAIN, lane] = max(size * step, 5e-324) if deviation else 0.0
            for number in range(means.shape[1]):
                outline.means[channel, tile, number, lane] = np.int32(means[channel, number] / step + 0.5)


class _Target(NamedTuple):
    """One channel's known values, or their segment means, are ``mean + spread * shape``."""

    known: np.ndarray  # float32[channel, value]: 1 or 0
    shapes: np.ndarray  # float32[channel, value]: of mean 0 and norm 1, and 0 where it is not known
    counts: np.ndarray  # float64[channel], like the next two
    means: np.ndarray
    spreads: np.ndarray


class PartialQuery(NamedTuple):
    """A prepared query. Its arrays have a row for each compared channel."""

    points: _Target
    segments: _Target
    segment: int  # the points in one
    channels: np.ndarray  # int64: which of the series' each is
    weights: np.ndarray
    mode: int
    raw_means: np.ndarray
    limits: np.ndarray  # its `Queries.limits`; empty if it has none
    errors: tuple[float, float]  # the `lane_sum_error` over the points, and over the segments


def _target(values: np.ndarray) -> _Target:
    known = ~np.isnan(values)
    counts = known.sum(axis=1, dtype=np.float64)
    origins = np.nan_to_num(values[np.arange(len(values)), known.argmax(axis=1)])
    shapes = np.nan_to_num(values - origins[:, None])
    shifts = shapes.sum(axis=1) / np.maximum(counts, 1)
    shapes = (shapes - shifts[:, None]) * known
    peaks = np.abs(shapes).max(axis=1)
    shapes /= np.where(peaks, peaks, 1.0)[:, None]  # first, so that no square underflows
    norms = np.linalg.norm(shapes, axis=1)
    shapes /= np.where(norms, norms, 1.0)[:, None]
    padding = ((0, 0), (0, RUN))
    known32, shapes32 = (np.pad(one, padding).astype(np.float32) for one in (known, shapes))
    return _Target(known32, shapes32, counts, origins + shifts, peaks * norms)


def _segment_for(is_missing: np.ndarray) -> int:
    """Return the points in a segment. Scattered holes spoil most, and then half as many are worth reading."""
    length = is_missing.shape[1]
    segment = segment_size(length)
    spoiled = is_missing[:, : length - length % segment].reshape(len(is_missing), -1, segment).any(axis=2)
    return segment if 1 - spoiled.mean() >= _WHOLE_SHARE * (1 - is_missing.mean()) else max(segment // 2, 1)


def make_partial_query(
    query: np.ndarray,
    channels: np.ndarray,
    weights: np.ndarray,
    mode: int,
    raw_means: np.ndarray,
    limits: np.ndarray,
) -> PartialQuery:
    """`query` is prepared, as ``[channel, point]``, and has NaN at the points that are left out."""
    length = query.shape[1]
    segment = _segment_for(np.isnan(query))
    origins = np.nanmin(query, axis=1, keepdims=True)  # or a far level would cost the means their precision
    means = (query - origins)[:, : length - length % segment].reshape(len(query), -1, segment).mean(axis=2)
    segments = _target(means)
    segments.means[:] += origins[:, 0]
    errors = lane_sum_error(length // RUN), lane_sum_error(length // segment)
    return PartialQuery(
        _target(query), segments, segment, channels, weights, mode, raw_means.copy(), limits.copy(), errors
    )


def scan_partial(
    query: PartialQuery, threshold: QueryThreshold, points: PointCodes, outline: Outline, allowed: np.ndarray
) -> Iterator[CandidateBounds]:
    """Yield every series that may be within the best-so-far, once. `allowed` has a mask for each tile."""
    runs = scattered_order(-(-len(allowed) // _RUN_TILES))
    capacity = _BATCH + _RUN_TILES * LANES
    found = CandidateBounds(np.empty(capacity, np.int64), np.empty(capacity), np.empty(capacity))
    while len(runs):
        checkpoint()
        done, count = _scan_runs(query, threshold, points, outline, allowed, runs, found)
        runs = runs[done:]
        if count:
            yield CandidateBounds(*(part[:count].copy() for part in found))


@kernel
def _scan_runs(
    query: PartialQuery,
    threshold: QueryThreshold,
    points: PointCodes,
    outline: Outline,
    allowed: np.ndarray,
    runs: np.ndarray,
    found: CandidateBounds,
) -> tuple[int, int]:
    """Consume runs of tiles until a batch is found. Return how many of each."""
    sums = np.empty((3, LANES), np.float32)
    squares = np.empty(LANES)
    passed = np.empty(_RUN_TILES * LANES, np.int64)
    done = count = 0
    while done < len(runs) and count < _BATCH:
        waiting = 0
        for tile in range(runs[done] * _RUN_TILES, min((runs[done] + 1) * _RUN_TILES, len(allowed))):
            alive = allowed[tile]
            if alive:
                alive &= _outline_lanes(query, outline, tile, _bsf(threshold), sums, squares)
            while alive:
                passed[waiting] = tile * LANES + first_lane(alive)
                alive &= alive - 1
                waiting += 1
        for at in range(-_AHEAD, waiting):
            if at + _AHEAD < waiting:
                prefetch_row(points.octets, passed[at + _AHEAD])
            if at < 0:
                continue
            lower, upper = _bounds(query, points, outline, passed[at])
            if lower <= _bsf(threshold):
                found.addresses[count], found.lower[count], found.upper[count] = passed[at], lower, upper
                count += 1
                offer(threshold.heap, upper)
        if len(threshold.heap):
            threshold.limit[0] = min(threshold.limit[0], threshold.heap[0])
        done += 1
    return done, count


@kernel(allocates=False, forceinline=True)
def _bsf(threshold: QueryThreshold) -> float:
    return min(threshold.limit[0], threshold.heap[0]) if len(threshold.heap) else threshold.limit[0]


# Bounds from three sums


class _Sums(NamedTuple):
    """Of a series' known values in its own steps, each with what float32 may have lost of it."""

    mean: float
    mean_error: float
    scatter: float
    scatter_error: float
    product: float  # with the query's shape
    product_error: float


@kernel(allocates=False, forceinline=True, fastmath={"contract"})
def _sums(total: float, squares: float, product: float, count: float, error: float) -> _Sums:
    mean = total * (1 / count)
    return _Sums(
        mean,
        error * mean,
        squares - total * mean,
        3 * error * squares,
        product,
        error * TOP_CODE * np.sqrt(count),
    )


@kernel(allocates=False, forceinline=True, fastmath={"contract"})
def _slack(offset: float, gain: float, own_mean: float) -> float:
    """Return how far rounding, here and in the definition, can move a raw mean or point."""
    return MOMENT_ERROR * (abs(offset) + TOP_CODE * gain + abs(own_mean)) + UNDERFLOW


@kernel(allocates=False, forceinline=True, fastmath={"contract"})
def _sized(
    sums: _Sums, offset: float, gain: float, count: float, own_mean: float, spread: float, mode: int
) -> tuple[float, float]:
    """Bound the squared distance to the decoded values, centred or as they are."""
    shapes = gain * (gain * sums.scatter - 2 * spread * sums.product) + spread * spread
    error = (
        gain * (gain * sums.scatter_error + 2 * spread * sums.product_error) + SQUARE_ERROR * spread * spread
    )
    gap = abs(own_mean if mode == CENTRED else (offset - own_mean) + gain * sums.mean)
    least, most = max(gap - gain * sums.mean_error, 0.0), gap + gain * sums.mean_error
    return max(shapes - error, 0.0) + count * least * least, shapes + error + count * most * most


@kernel(allocates=False, fastmath={"contract"})
def _outline_lanes(
    query: PartialQuery, outline: Outline, tile: int, bsf: float, sums: np.ndarray, squares: np.ndarray
) -> int:
    """Return the mask of a tile's series whose outlines do not put them beyond `bsf`."""
    target = query.segments
    _, tiles, segments, _ = outline.means.shape
    for lane in range(LANES):
        squares[lane] = 0.0
    for row in range(len(query.channels)):
        count, own_mean, spread = target.counts[row], target.means[row], target.spreads[row]
        if not count:
            continue
        first = (query.channels[row] * tiles + tile) * segments * LANES
        totals = energies = products = zeros()
        for number in range(np.uint64(segments)):
            if target.known[row, number]:
                at = first + np.int64(number) * LANES
                prefetch_line(outline.means, at + _TILES_AHEAD * segments * LANES)
                means = load_bytes(outline.means, at)
                totals = totals + means
                energies = energies + means * means
                products = products + means * target.shapes[row, number]
        store(sums, 0, totals)
        store(sums, LANES, energies)
        store(sums, 2 * LANES, products)
        weight = query.weights[row] * query.segment
        if query.mode == Z_NORMALISED:
            _add_angles(sums, count, query.errors[1], weight * spread * spread, squares)
            continue
        frame = outline.frames[query.channels[row], tile]
        offsets, gains = frame[_OFFSET], frame[_GAIN]
        for lane in range(LANES):
            own = _sums(sums[0, lane], sums[1, lane], sums[2, lane], count, query.errors[1])
            least, _ = _sized(
                own,
                offsets[lane],
                gains[lane],
                0.0 if query.mode == CENTRED else count,
                own_mean,
                spread,
                query.mode,
            )
            error = np.sqrt(count) * (
                OUTLINE_ERROR * gains[lane] + _slack(offsets[lane], gains[lane], own_mean)
            )
            squares[lane] += weight * max(np.sqrt(least) - error, 0.0) ** 2
    limit = ((bsf + UNDERFLOW) * OUTWARD) ** 2
    lanes = 0
    for lane in range(LANES):
        lanes |= int(not squares[lane] > limit) << lane
    return lanes


@kernel(allocates=False, forceinline=True, fastmath={"contract"})
def _add_angles(sums: np.ndarray, count: float, error: float, energy: float, squares: np.ndarray) -> None:
    """No ``a * x + b`` with a >= 0 is nearer to the query than its norm times the sine of their angle."""
    share = np.float32(1 / count)
    rounding = np.float32(4 * error)
    margin = np.float32(OUTLINE_ERROR * np.sqrt(count))
    zero = np.float32(0)
    for lane in range(LANES):
        scatter = sums[1, lane] - sums[0, lane] * sums[0, lane] * share
        along = max(sums[2, lane], zero)
        across = np.sqrt(max(scatter - along * along - rounding * sums[1, lane], zero))
        sine = max(across - margin, zero) / (np.sqrt(scatter + rounding * sums[1, lane]) + margin)
        squares[lane] += energy * np.float64(sine * sine)


@kernel(allocates=False, forceinline=True, fastmath={"contract"})
def _point_sums(query: PartialQuery, row: int, points: PointCodes, position: int) -> tuple[_Sums, float]:
    """Return the sums of one channel of a series, and the largest norm of the error in its points."""
    target = query.points
    channel = query.channels[row]
    codes = points.octets[position, channel * points.length :]
    known, shape = target.known[row], target.shapes[row]
    blocks = -(-points.length // points.block)
    totals = energies = products = errors = load_16(known, 0) * 0.0
    for block in range(blocks):
        base, unit = range_of(points, position, channel * blocks + block)
        for at in range(block * points.block, min((block + 1) * points.block, points.length), RUN):
            counted = load_16(known, at)
            steps = (load_16_bytes(codes, at) * unit + base) * counted
            totals = totals + steps
            energies = energies + steps * steps
            products = products + steps * load_16(shape, at)
            errors = errors + counted * (unit / 2 + STEP_ERROR) ** 2
    sums = _sums(
        lane_sum(totals), lane_sum(energies), lane_sum(products), target.counts[row], query.errors[0]
    )
    return sums, np.sqrt(lane_sum(errors) * (1 + query.errors[0]))


@kernel(allocates=False, forceinline=True, fastmath={"contract"})
def _normalised(
    sums: _Sums, error: float, count: float, own_mean: float, spread: float
) -> tuple[float, float]:
    """Bound the distance to a series once it is z-normalised, from values that are off by `error` in norm."""
    energy = spread * spread + count * own_mean * own_mean
    norm = np.sqrt(max(sums.scatter - sums.scatter_error, 0.0))
    if not norm > 2 * error:
        return 0.0, np.sqrt(energy) + np.sqrt(count)
    slope = 2 * np.sqrt(count) * spread / norm
    middle = energy + count - slope * sums.product
    rounding = slope * (sums.product_error + sums.scatter_error / norm) + SQUARE_ERROR * (energy + count)
    moved = np.sqrt(count) * error / (norm - error / 2)
    return np.sqrt(max(middle - rounding, 0.0)) - moved, np.sqrt(max(middle + rounding, 0.0)) + moved


@kernel(allocates=False, fastmath={"contract"})
def _bounds(query: PartialQuery, points: PointCodes, outline: Outline, position: int) -> tuple[float, float]:
    """Bound one series' distance. If the limits may rule it out the upper is infinite; if they do, NaN."""
    target = query.points
    tile, lane = divmod(position, LANES)
    least = most = 0.0
    worst = ADMITTED
    for row in range(len(query.channels)):
        count, own_mean, spread = target.counts[row], target.means[row], target.spreads[row]
        frame = outline.frames[query.channels[row], tile]
        offset, gain = frame[_OFFSET, lane], frame[_GAIN, lane]
        sums, error = _point_sums(query, row, points, position)
        if len(query.limits):
            worst = min(worst, _judged(query, row, sums, error, offset, gain))
            if worst == RULED_OUT:
                return np.nan, np.nan
        if query.mode != Z_NORMALISED:
            low, high = _sized(sums, offset, gain, count, own_mean, spread, query.mode)
            error = gain * error + np.sqrt(count) * _slack(offset, gain, own_mean)
            lower, upper = np.sqrt(low) - error, np.sqrt(high) + error
        elif gain:
            error += np.sqrt(count) * _slack(offset, gain, 0.0) / gain
            lower, upper = _normalised(sums, error, count, own_mean, spread)
        else:
            lower = upper = np.sqrt(spread * spread + count * own_mean * own_mean)
        least += query.weights[row] * max(lower, 0.0) ** 2
        most += query.weights[row] * upper * upper
    lower = max(np.sqrt(least) * (1 - SQUARE_ERROR) - UNDERFLOW, 0.0)
    return lower, np.sqrt(most) * (1 + SQUARE_ERROR) + UNDERFLOW if worst == ADMITTED else np.inf


@kernel(allocates=False, forceinline=True, fastmath={"contract"})
def _judged(query: PartialQuery, row: int, sums: _Sums, error: float, offset: float, gain: float) -> int:
    """Return the `verdict` on one channel, whose decoded points are off by `error` in norm."""
    count, own_mean = query.points.counts[row], query.raw_means[row]
    slack = _slack(offset, gain, own_mean) + gain * error / np.sqrt(count)
    square = gain * gain / count
    gap = (offset - own_mean) + gain * sums.mean
    variance = square * sums.scatter, square * sums.scatter_error
    return verdict(gap, gain * sums.mean_error, *variance, slack, flattened(query.limits[row]))
