"""Windows laid out for the joins, and packed for precision.

Overlapping windows of similar amplitude make a *piece*. Each piece is shifted and scaled into [-1, 1] by
itself, and the pieces lie end to end in a *packed series*, whose indices are *places*. Running sums along it
keep their precision, and a spike or a far level adds error only to its own windows.
"""

from typing import NamedTuple

import numpy as np

from distindex.errors import LimitError
from distindex.jit import kernel
from distindex.search.margins import (
    LARGEST_SQUARE,
    LEAST_ERROR,
    LEVEL_ERROR,
    UNDERFLOW,
    max_range_ratio,
    window_error,
)
from distindex.search.measure import Measure


class JoinWindows(NamedTuple):
    """Some windows of one length. Window i is ``values[:, starts[i] : starts[i] + length]``; starts rise."""

    values: np.ndarray  # float64[channel, point]
    length: int
    starts: np.ndarray  # int64[window]
    #: int64[window]: orders ties. Two of one signal differ by as much as their starts in it.
    keys: np.ndarray
    ids: np.ndarray  # int64[window]: the caller's id for each
    ranges: np.ndarray  # float64[window, channel]: the greatest value less the least
    #: int64[window]: when a subject starts, or a candidate ends. Only a join to the past reads it.
    clocks: np.ndarray

    @classmethod
    def of(
        cls,
        values: np.ndarray,
        length: int,
        starts: np.ndarray,
        keys: np.ndarray,
        ids: np.ndarray,
        clocks: np.ndarray | None = None,
    ) -> "JoinWindows":
        values = np.array(values, np.float64, order="C")
        starts = np.array(starts)
        keys = np.array(keys)
        clocks = keys if clocks is None else np.array(clocks)
        return cls(values, length, starts, keys, np.array(ids), _ranges(values, length, starts), clocks)

    @property
    def size(self) -> int:
        return len(self.starts)

    @property
    def are_flat(self) -> np.ndarray:
        """Whether each is constant in all its channels."""
        return np.asarray(~self.ranges.any(axis=1))

    def only(self, chosen: np.ndarray | slice) -> "JoinWindows":
        return self._replace(
            starts=self.starts[chosen],
            keys=self.keys[chosen],
            ids=self.ids[chosen],
            ranges=self.ranges[chosen],
            clocks=self.clocks[chosen],
        )

    def raw(self) -> np.ndarray:
        """Return the values as ``[window, channel, point]``."""
        return self.values[:, self.starts[:, None] + np.arange(self.length)].swapaxes(0, 1)


@kernel
def stitched(
    values: np.ndarray, length: int, starts: np.ndarray, keys: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Copy windows in the order given, and return the new values and starts. Their keys rise.

    Windows that overlap in their signal share their points, even if they were stored in different partitions.
    """
    placed = np.zeros(len(starts), np.int64)
    for window in range(1, len(starts)):
        step = min(keys[window] - keys[window - 1], length)
        overlaps = True
        for channel in range(0 if starts[window] - starts[window - 1] == step else len(values)):
            for point in range(length - step):
                earlier = values[channel, starts[window - 1] + step + point]
                overlaps &= values[channel, starts[window] + point] == earlier
        placed[window] = placed[window - 1] + (step if overlaps else length)
    copied = np.empty((len(values), placed[-1] + length if len(starts) else 0))
    for channel in range(len(values)):
        done = 0
        for window in range(len(starts)):
            for point in range(done - placed[window], length):
                copied[channel, placed[window] + point] = values[channel, starts[window] + point]
            done = placed[window] + length
    return copied, placed


@kernel
def _ranges(values: np.ndarray, length: int, starts: np.ndarray) -> np.ndarray:
    """Return each window's maximum less its minimum, by van Herk's prefix and suffix extremes."""
    ranges = np.empty((len(starts), len(values)))
    least_before = np.empty(length)
    most_before = np.empty(length)
    for channel in range(len(values)):
        x = values[channel]
        window = 0
        while window < len(starts):
            first = starts[window]
            shared = first + length - 1
            least = most = x[shared]
            for point in range(shared, first - 1, -1):
                least = least_before[point - first] = min(least, x[point])
                most = most_before[point - first] = max(most, x[point])
            least = most = x[shared]
            reached = shared
            while window < len(starts) and starts[window] <= shared:
                offset = starts[window] - first
                while reached < shared + offset:
                    reached += 1
                    least = min(least, x[reached])
                    most = max(most, x[reached])
                ranges[window, channel] = max(most, most_before[offset]) - min(least, least_before[offset])
                window += 1
    return ranges


# Packing


class Metric(NamedTuple):
    """A Euclidean `Measure`, as kernels read it."""

    normalize: bool  # whether windows are z-normalised
    has_levels: bool  # whether they keep their means
    weights: np.ndarray  # float64[channel]

    @classmethod
    def of(cls, measure: Measure, channels: int) -> "Metric":
        weights = np.array(measure.weights or (1.0,) * channels, np.float64)
        return cls(measure.normalize is True, measure.normalize is False, weights)


#: Empty places at either end of a packed series, which kernels may read.
_PADDING = 512

# The statistics of the window at a place, in one channel. With `cov` for the covariance of two as packed,
# their squared distance is  ENERGY + ENERGY' - 2 * cov * WEIGHT * WEIGHT' + (LEVEL - LEVEL')**2.
# The channel's weight is in them, but not in the points or the mean.
MEAN = 0  # as packed
ENERGY = 1  # infinite where no window starts
WEIGHT = 2  # one over its deviation as packed, and 0 if it is flat; without normalising, its piece's scale
LEVEL = 3  # the mean in its own units times the root of the length; 0 if windows lose their means
_STATS = 4


_PLACE = np.dtype(
    [
        ("window", np.int64),  # which one starts here, or -1; the other fields are that window's
        ("key", np.int64),
        ("window_id", np.int64),
        ("start", np.int64),
        ("square_error", np.float64),  # its share of the error in a squared distance from the statistics
        (
            "level_error",
            np.float64,
        ),  # and of that in the distance itself; 0 only if flat and normalised
    ]
)


class PackedSeries(NamedTuple):
    """The pieces of some windows end to end, with each window's statistics at its first place."""

    points: np.ndarray  # float64[channel, place]
    stats: np.ndarray  # float64[channel, place, statistic]
    places: np.ndarray  # PLACE[place]
    pieces: np.ndarray  # int64[piece, (first, last)]: the places of its first and last window


def pack_windows(windows: JoinWindows, metric: Metric) -> PackedSeries:
    """Divide windows into pieces, scale each, and compute the statistics of every window."""
    length = windows.length
    channels = len(windows.values)
    if metric.weights.max() > 1:
        largest = 1.0 if metric.normalize else np.abs(windows.values).max(axis=1) + 1
        if (np.sqrt(metric.weights) * largest).sum() > np.sqrt(LARGEST_SQUARE / (4 * length)):
            raise LimitError("with these weights of channels, a distance is too large for float64")
    firsts = np.flatnonzero(_begin_pieces(windows, max_range_ratio(length)))
    lasts = np.append(firsts[1:], windows.size) - 1
    extents = windows.starts[lasts] - windows.starts[firsts]
    ends = _PADDING + np.cumsum(extents + length)
    places = int(ends[-1]) + _PADDING
    packed = PackedSeries(
        points=np.zeros((channels, places)),
        stats=np.zeros((channels, places, _STATS)),
        places=np.zeros(places, _PLACE),
        pieces=np.column_stack([ends - length - extents, ends - length]),
    )
    packed.places["window"] = -1
    packed.stats[:, :, ENERGY] = np.inf
    _fill_packed(packed, windows, firsts, lasts, metric, window_error(length))
    return packed


@kernel
def _begin_pieces(windows: JoinWindows, max_ratio: float) -> np.ndarray:
    """Return whether each window begins a piece: after a gap, or where the amplitude changes too much."""
    starts = windows.starts
    channels = len(windows.values)
    begins = np.zeros(len(starts), np.bool_)
    least = np.empty(channels)
    most = np.empty(channels)
    quietest = np.empty(channels)
    window = 0
    is_first = True
    while window < len(starts):
        stop = starts[window] + windows.length
        first_new = starts[window] if is_first else starts[window - 1] + windows.length
        fits = first_new >= starts[window]
        for channel in range(channels if fits else 0):
            x = windows.values[channel]
            if is_first:
                least[channel] = most[channel] = x[first_new]
                quietest[channel] = np.inf
            for point in range(first_new, stop):
                least[channel] = min(least[channel], x[point])
                most[channel] = max(most[channel], x[point])
            if windows.ranges[window, channel] > 0:
                quietest[channel] = min(quietest[channel], windows.ranges[window, channel])
            fits &= most[channel] - least[channel] <= max_ratio * quietest[channel]
        begins[window] = is_first
        window += fits
        is_first = not fits
    return begins


@kernel(allocates=False)
def _fill_packed(
    packed: PackedSeries,
    windows: JoinWindows,
    firsts: np.ndarray,
    lasts: np.ndarray,
    metric: Metric,
    error: float,
) -> None:
    length = windows.length
    root = np.sqrt(length)
    channels = len(windows.values)
    for channel in range(channels):
        z = packed.points[channel]
        stats = packed.stats[channel]
        gain = np.sqrt(metric.weights[channel])
        underflow = root * UNDERFLOW * max(gain, 1.0)
        for piece in range(len(firsts)):
            start = windows.starts[firsts[piece]]
            x = windows.values[channel, start : windows.starts[lasts[piece]] + length]
            shift = packed.pieces[piece, 0] - start
            centre, span = _scale(x, z[start + shift :])
            level_error = root * (LEVEL_ERROR * (abs(centre) + length * span) + LEAST_ERROR)
            summed = restarted = -length  # the place that the sums are of, and where they began
            total = squares = 0.0
            for window in range(firsts[piece], lasts[piece] + 1):
                place = windows.starts[window] + shift
                if place - restarted >= length:  # which keeps the rounding from building up
                    summed = restarted = place
                    total = squares = 0.0
                    for point in range(place, place + length):
                        total += z[point]
                        squares += z[point] * z[point]
                while summed < place:
                    step = z[summed + length] - z[summed]
                    total += step
                    squares += step * (z[summed + length] + z[summed])
                    summed += 1
                mean = total / length
                scatter = squares - total * mean
                known = packed.places[place]
                known["window"] = window
                known["key"] = windows.keys[window]
                known["window_id"] = windows.ids[window]
                known["start"] = windows.starts[window]
                stats[place, MEAN] = mean
                if not metric.normalize:
                    weight = stats[place, WEIGHT] = span * gain
                    stats[place, ENERGY] = scatter * weight * weight
                    stats[place, LEVEL] = root * (centre + mean * span) * gain if metric.has_levels else 0.0
                    known["square_error"] += 4 * error * weight * weight
                    known["level_error"] += level_error * gain + underflow
                elif windows.ranges[window, channel] > 0:
                    weight = stats[place, WEIGHT] = root / np.sqrt(scatter) * gain
                    stats[place, ENERGY] = length * metric.weights[channel]
                    known["square_error"] += 8 * channels * error * weight * weight
                    known["level_error"] += level_error / span * weight + underflow
                else:
                    stats[place, ENERGY] = 0.0


@kernel(allocates=False)
def _scale(x: np.ndarray, scaled: np.ndarray) -> tuple[float, float]:
    """Write `x` less its mean, in units of the largest such difference, and return that mean and unit."""
    total = span = 0.0
    for point in range(len(x)):
        total += x[point] - x[0]
    centre = x[0] + total / len(x)
    for point in range(len(x)):
        span = max(span, abs(x[point] - centre))
    for point in range(len(x) if span else 0):
        scaled[point] = (x[point] - centre) / span
    return centre, span
