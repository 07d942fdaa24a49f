"""What the mean and the deviation of each series, its *moments*, say about its distance from a query.

With m points, the z-normalised distance z, and Δμ and Δσ for the differences of the two sides' moments,

    centred² = m Δσ² + σ σ' z²          as it is² = centred² + m Δμ²

So a bound on the distance under one normalisation is a bound under the other two, and one index serves all
three. The moments also decide `scale` and `shift`, which here are called the *limits*.
"""

from typing import NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.limits import MAX_LENGTH
from distindex.search.distances import AS_IS, CENTRED, Z_NORMALISED
from distindex.search.margins import MAX_MAGNITUDE, MOMENT_ERROR, SQUARE_ERROR, UNDERFLOW
from distindex.search.simd import DOUBLE_LANES, LANES, aligned_empty, at_most, load_doubles, prefetch_line

MEAN, DEVIATION = range(2)
#: `usual_moments` takes this quantile of the deviations of so many series.
_LARGE = 0.98
_SAMPLE = 1024
#: The verdicts on a series whose moments are known only roughly.
RULED_OUT, IN_DOUBT, ADMITTED = range(3)
#: Stands for `Conversion.moments` until a shard's are known.
NO_MOMENTS = np.empty((0, 2, 0))


class Conversion(NamedTuple):
    """All that turns bounds under a shard's normalisation into those of the measure that is wanted.

    The two normalisations differ only if the series have one channel.
    """

    moments: np.ndarray  # float64[channel, (mean, deviation), position], padded to whole tiles
    own: np.ndarray  # float64[query, channel, (mean, deviation)], of what is scanned for: see `stand_ins`
    asked: np.ndarray  # the same of the queries as they were given, for the limits
    limits: np.ndarray  # as `Queries.limits` returns them; empty if there are none
    stored: int
    wanted: int
    length: int


def moments_shape(count: int, channels: int) -> tuple[int, int, int]:
    return channels, 2, -(-count // LANES) * LANES


def empty_moments(count: int, channels: int) -> np.ndarray:
    """Return zeros for the `Conversion.moments` of a shard."""
    moments = aligned_empty(moments_shape(count, channels))
    moments.fill(0)
    return moments


def usual_moments(moments: np.ndarray, count: int) -> np.ndarray:
    """Return a typical mean and a large deviation of a shard's series, which have one channel."""
    means, deviations = moments[0, :, : count : -(-count // _SAMPLE)]
    largest = MAX_MAGNITUDE / np.sqrt(MAX_LENGTH)  # or a peak of the stand-in could be too large to square
    return np.array([np.median(means), min(np.quantile(deviations, _LARGE) or 1.0, largest)])


def stand_ins(shapes: np.ndarray, mean: float, deviation: float) -> tuple[np.ndarray, np.ndarray]:
    """Return z-normalised queries at another level and size, and their moments.

    Any series of a query's shape serves to find the nearest shapes. In a shard that keeps sizes, the error of
    the codes weighs least against one that is at a usual level, and as large as most of the series.
    """
    own = np.column_stack([np.full(len(shapes), mean), deviation * shapes.any(axis=1)])
    return mean + deviation * shapes, own.reshape(-1, 1, 2)


# Limits


@kernel(allocates=False, forceinline=True)
def admitted(moments: np.ndarray, own: np.ndarray, limits: np.ndarray, tile: int) -> int:
    """Return the mask of a tile's series that are within one query's limits, exactly."""
    lanes = -1
    for channel in range(len(limits)):
        for moment in range(2):
            least, most = limits[channel, moment, 0], limits[channel, moment, 1]
            if _is_unlimited(moment, least, most):
                continue
            first = (2 * channel + moment) * moments.shape[2] + tile * LANES
            origin = own[channel, MEAN] if moment == MEAN else 0.0
            within = 0
            for lane in range(0, LANES, DOUBLE_LANES):
                values = load_doubles(moments, first + lane) - origin
                within |= (at_most(least, values) & at_most(values, most)) << lane
            lanes &= within
    return lanes


@kernel(allocates=False, forceinline=True)
def _is_unlimited(moment: int, least: float, most: float) -> bool:
    return most == np.inf and (moment == MEAN or least == 0)


@kernel
def admitted_masks(moments: np.ndarray, own: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Return `admitted` for every tile."""
    masks = np.empty(moments.shape[2] // LANES, np.int64)
    for tile in range(len(masks)):
        masks[tile] = admitted(moments, own, limits, tile)
    return masks


@kernel(allocates=False, forceinline=True)
def verdict(
    gap: float,
    gap_error: float,
    variance: float,
    variance_error: float,
    slack: float,
    limits: tuple[float, float, float, float],
) -> int:
    """Judge one channel by its mean less the query's and by its variance, each known to within an error.

    `slack` is how far the definition's own mean and deviation may be from the true ones.
    """
    least_gap, most_gap, least, most = limits
    gap_error += slack
    may_pass = (gap + gap_error >= least_gap) & (gap - gap_error <= most_gap)
    may_pass &= variance + variance_error >= max(least - slack, 0.0) ** 2
    may_pass &= variance - variance_error <= (most + slack) ** 2
    passes = (gap - gap_error >= least_gap) & (gap + gap_error <= most_gap)
    passes &= (least == 0) | (variance - variance_error >= (least + slack) ** 2)
    passes &= (most > slack) & (variance + variance_error <= (most - slack) ** 2)
    return ADMITTED if passes else IN_DOUBT if may_pass else RULED_OUT


@kernel(allocates=False, forceinline=True)
def flattened(limits: np.ndarray) -> tuple[float, float, float, float]:
    """Return one channel's limits as `verdict` takes them, which a loop can keep in registers."""
    return limits[MEAN, 0], limits[MEAN, 1], limits[DEVIATION, 0], limits[DEVIATION, 1]


# From one normalisation to another


@kernel(allocates=False, forceinline=True)
def _slack(length: int, magnitude: float) -> float:
    """Return how far rounding can leave a distance from the identity, given the sum of all four moments."""
    return MOMENT_ERROR * np.sqrt(length) * magnitude + UNDERFLOW


@kernel(allocates=False, forceinline=True)
def _by_moments(mode: int, length: int, mean_gap: float, deviation_gap: float) -> float:
    """Return the part of a squared distance that is not owed to the shapes."""
    size = deviation_gap * deviation_gap if mode != Z_NORMALISED else 0.0
    return length * (size + (mean_gap * mean_gap if mode == AS_IS else 0.0))


@kernel(allocates=False)
def stored_limit(conversion: Conversion | None, query: int, bsf: float) -> float:
    """Return a stored distance beyond which no series is within `bsf`, whatever its moments.

    At a correlation r > 0, no size brings a shape nearer to the centred query than its norm times √(1 - r²).
    """
    if conversion is None:
        return bsf
    if conversion.stored == conversion.wanted:
        return bsf
    mean, deviation = conversion.own[query, 0, MEAN], conversion.own[query, 0, DEVIATION]
    length = conversion.length
    bsf = bsf * (1 + SQUARE_ERROR) + _slack(length, 2 * (abs(mean) + deviation))
    if conversion.stored == CENTRED and conversion.wanted == AS_IS:
        return bsf
    if conversion.stored != Z_NORMALISED or bsf >= np.sqrt(length) * deviation:
        return np.inf
    sine = bsf / deviation / np.sqrt(length)
    return float(np.sqrt(2 * length / (1 + np.sqrt(1 - sine * sine))) * sine * (1 + SQUARE_ERROR))


@kernel(allocates=False, fastmath={"contract"})
def may_be_within(
    conversion: Conversion, stored: int, query: int, tile: int, lower: np.ndarray, unit: float, bsf: float
) -> int:
    """Return the mask of a tile's series that may be within `bsf`. This is `converted` with no division.

    ``lower[lane] / unit`` bounds each one's distance under the normalisation `stored`.
    """
    means = conversion.moments[0, MEAN, tile * LANES :]
    deviations = conversion.moments[0, DEVIATION, tile * LANES :]
    own_mean, own_deviation = conversion.own[query, 0, MEAN], conversion.own[query, 0, DEVIATION]
    wanted, length = conversion.wanted, conversion.length
    inverse = (1 - SQUARE_ERROR) / unit
    bsf *= 1 + SQUARE_ERROR
    lanes = 0
    for lane in range(LANES):
        mean, deviation = means[lane], deviations[lane]
        slack = _slack(length, abs(own_mean) + own_deviation + abs(mean) + deviation)
        least = max(lower[lane] * inverse - (slack if stored != Z_NORMALISED else 0.0), 0.0)
        most = bsf + (slack if wanted != Z_NORMALISED else 0.0)
        gaps = mean - own_mean, deviation - own_deviation
        shapes = max(least * least - _by_moments(stored, length, *gaps), 0.0)
        shapes *= deviation * own_deviation if stored == Z_NORMALISED else 1.0
        room = most * most * (deviation * own_deviation if wanted == Z_NORMALISED else 1.0)
        is_beyond = shapes + _by_moments(wanted, length, *gaps) > room
        lanes |= int(not is_beyond) << lane
    return lanes


@kernel(allocates=False)
def converted(
    conversion: Conversion, stored: int, query: int, position: int, lower: float, upper: float
) -> tuple[float, float]:
    """Turn bounds on a series' distance under the normalisation `stored` into those that are wanted."""
    mean, deviation = conversion.moments[0, MEAN, position], conversion.moments[0, DEVIATION, position]
    own_mean, own_deviation = conversion.own[query, 0, MEAN], conversion.own[query, 0, DEVIATION]
    wanted, length = conversion.wanted, conversion.length
    slack = _slack(length, abs(own_mean) + own_deviation + abs(mean) + deviation)
    gaps = mean - own_mean, deviation - own_deviation
    product = deviation * own_deviation
    before = slack if stored != Z_NORMALISED else 0.0
    least = max(max(lower * (1 - SQUARE_ERROR) - before, 0.0) ** 2 - _by_moments(stored, length, *gaps), 0.0)
    most = max((upper * (1 + SQUARE_ERROR) + before) ** 2 - _by_moments(stored, length, *gaps), 0.0)
    if wanted != Z_NORMALISED:
        if stored == Z_NORMALISED:
            least, most = least * product, min(most, 4.0 * length * (1 + SQUARE_ERROR)) * product
        rest = _by_moments(wanted, length, *gaps)
        lower = max(np.sqrt(least + rest) * (1 - SQUARE_ERROR) - slack, 0.0)
        return lower, np.sqrt(most + rest) * (1 + SQUARE_ERROR) + slack
    if deviation == 0 or own_deviation == 0:  # a flat series normalises to zeros
        least = most = length if deviation != own_deviation else 0.0
    else:
        least, most = least / deviation / own_deviation, min(most / deviation / own_deviation, 4.0 * length)
    return np.sqrt(least) * (1 - SQUARE_ERROR), np.sqrt(most) * (1 + SQUARE_ERROR)


@kernel(allocates=False, forceinline=True)
def fetch_ahead(conversion: Conversion, query: int, tile: int) -> None:
    """Start loading those moments of a tile's first channel that a query will need."""
    for moment in range(2):
        if conversion.stored == conversion.wanted:
            limits = conversion.limits[query, 0, moment]
            if _is_unlimited(moment, limits[0], limits[1]):
                continue
        for lane in range(0, LANES, 8):
            prefetch_line(conversion.moments, moment * conversion.moments.shape[2] + tile * LANES + lane)
