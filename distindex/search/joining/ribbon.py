"""Windows laid out so that sums can run along them without losing their precision.

Overlapping windows of about one loudness make a *piece*. Each piece is shifted and scaled into [-1, 1] by
itself, and the pieces lie end to end in a *ribbon*. A spike or a far level so blurs only its own windows.
"""

from typing import NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.search.joining.margins import LEAST_ERROR, LEVEL_ERROR, loudest, window_error
from distindex.search.joining.windows import Windows
from distindex.search.margins import UNDERFLOW

#: Empty places at either end of a ribbon, which kernels may read.
MARGIN = 512

# What is known of the window at a place, in one channel. With `cov` for the covariance of two in the ribbon,
# their squared distance is  ENERGY + ENERGY' - 2 * cov * WEIGHT * WEIGHT' + (LEVEL - LEVEL')**2.
MEAN = 0  # in the ribbon
ENERGY = 1  # infinite where no window starts
WEIGHT = (
    2  # one over its deviation in the ribbon, and 0 if it is flat; without normalising, its piece's scale
)
LEVEL = 3  # the mean in its own units times the root of the length; 0 if windows are normalised
_FACTS = 4


PLACE = np.dtype(
    [
        ("window", np.int64),  # which one starts here, or -1; the other fields are that window's
        ("key", np.int64),
        ("spot", np.int64),
        ("start", np.int64),
        ("doubt", np.float64),  # its share of the error in a squared distance from the facts
        ("blur", np.float64),  # and of that in the distance, from its level; 0 only if flat and normalised
    ]
)


class Ribbon(NamedTuple):
    points: np.ndarray  # float64[channel, place]
    facts: np.ndarray  # float64[channel, place, fact]
    places: np.ndarray  # PLACE[place]
    pieces: np.ndarray  # int64[piece, (first, last)]: the places of its first and last window


def make_ribbon(windows: Windows, normalize: bool) -> Ribbon:
    length = windows.length
    channels = len(windows.values)
    firsts = np.flatnonzero(_begin_pieces(windows, loudest(length)))
    lasts = np.append(firsts[1:], windows.size) - 1
    reaches = windows.starts[lasts] - windows.starts[firsts]
    ends = MARGIN + np.cumsum(reaches + length)
    places = int(ends[-1]) + MARGIN
    ribbon = Ribbon(
        points=np.zeros((channels, places)),
        facts=np.zeros((channels, places, _FACTS)),
        places=np.zeros(places, PLACE),
        pieces=np.column_stack([ends - length - reaches, ends - length]),
    )
    ribbon.places["window"] = -1
    ribbon.facts[:, :, ENERGY] = np.inf
    _fill(ribbon, windows, firsts, lasts, normalize, window_error(length))
    return ribbon


@kernel
def _begin_pieces(windows: Windows, loudest: float) -> np.ndarray:
    """Whether each window begins a piece: after a gap, or where it is too loud or too quiet for the last."""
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
            fits &= most[channel] - least[channel] <= loudest * quietest[channel]
        begins[window] = is_first
        window += fits
        is_first = not fits
    return begins


@kernel(allocates=False)
def _scale(x: np.ndarray, scaled: np.ndarray) -> float:
    """Write `x` less its first value, in units of the largest such difference, and return that unit."""
    span = 0.0
    for point in range(len(x)):
        span = max(span, abs(x[point] - x[0]))
    for point in range(len(x) if span else 0):
        scaled[point] = (x[point] - x[0]) / span
    return span


@kernel(allocates=False)
def _fill(
    ribbon: Ribbon, windows: Windows, firsts: np.ndarray, lasts: np.ndarray, normalize: bool, error: float
) -> None:
    length = windows.length
    root = np.sqrt(length)
    channels = len(windows.values)
    for channel in range(channels):
        z = ribbon.points[channel]
        facts = ribbon.facts[channel]
        for piece in range(len(firsts)):
            start = windows.starts[firsts[piece]]
            x = windows.values[channel, start : windows.starts[lasts[piece]] + length]
            shift = ribbon.pieces[piece, 0] - start
            span = _scale(x, z[start + shift :])
            level_error = root * (LEVEL_ERROR * (abs(x[0]) + length * span) + LEAST_ERROR)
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
                known = ribbon.places[place]
                known["window"] = window
                known["key"] = windows.keys[window]
                known["spot"] = windows.spots[window]
                known["start"] = windows.starts[window]
                facts[place, MEAN] = mean
                if not normalize:
                    facts[place, ENERGY] = scatter * span * span
                    facts[place, WEIGHT] = span
                    facts[place, LEVEL] = root * (x[0] + mean * span)
                    known["doubt"] += 4 * error * span * span
                    known["blur"] += level_error + root * UNDERFLOW
                elif windows.ranges[window, channel] > 0:
                    weight = root / np.sqrt(scatter)
                    facts[place, ENERGY] = length
                    facts[place, WEIGHT] = weight
                    known["doubt"] += 8 * channels * error * weight * weight
                    known["blur"] += level_error / span * weight
                else:
                    facts[place, ENERGY] = 0.0
