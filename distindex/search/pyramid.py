"""A pyramid of block summaries of signals, from which a search bounds windows of any length.

Each *level* cuts every stretch of a signal into blocks of one width, from the stretch's first point on, and
keeps the mean and the deviation of each whole block. Those are 16-bit codes in the *frame* of their *segment*
of the stretch: a value is ``origin + step * code``. No block or segment spans two stretches, so a signal's
precision never depends on its neighbour's.
"""

from typing import NamedTuple

import numpy as np

from distindex.arrays import offsets_of
from distindex.jit import kernel
from distindex.search.windows import kernel_view

#: The points in a block, for each level.
WIDTHS = (8, 16, 32, 64, 128, 256)
SEGMENT = 2048
#: Shorter stretches are not summarised, and shorter windows not bounded.
SHORTEST = 64
TOP_CODE = 65535
#: The step of a flat segment.
_LEAST_STEP = 1e-300
#: Each row of codes ends in so many zeros, so that a vector may be loaded from any block.
PADDING = 32


class Frames(NamedTuple):
    """Where the stretches and their summaries lie, and what the codes mean."""

    stretches: np.ndarray  # int64[stretch, (begin, end)]
    firsts: np.ndarray  # int64[the levels and then the segments, stretch + 1]: each one's first number there
    scales: np.ndarray  # float64[segment, channel, (origin, step)]

    @classmethod
    def of(cls, stretches: np.ndarray, scales: np.ndarray) -> "Frames":
        sizes = stretches[:, 1] - stretches[:, 0]
        counts = [*(sizes // width for width in WIDTHS), -(-sizes // SEGMENT)]
        return cls(stretches, np.stack([offsets_of(one) for one in counts]), scales)

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self)

    def level_edges(self) -> np.ndarray:
        """Return where each level begins in the vector of all codes, and where the last ends."""
        return offsets_of(2 * self.scales.shape[1] * (self.firsts[:-1, -1] + PADDING))


def summarise(values: np.ndarray, stretches: np.ndarray) -> tuple[Frames, np.ndarray]:
    """Summarise the `whole_stretches` of ``values[point]`` or ``values[point, channel]``.

    The codes are one vector: for each level in turn, ``uint16[channel, (mean, deviation), block]``.
    """
    columns = values.reshape(len(values), *values.shape[1:] or (1,)).T
    bounds = np.column_stack([stretches["begin"], stretches["end"]])
    frames = Frames.of(bounds[bounds[:, 1] - bounds[:, 0] >= SHORTEST], np.empty(0))
    frames = frames._replace(scales=np.empty((frames.firsts[-1, -1], len(columns), 2)))
    edges = frames.level_edges()
    codes = np.zeros(edges[-1], np.uint16)
    scratch = np.empty(SEGMENT, np.int32), np.empty((2, SEGMENT // WIDTHS[0]))
    for channel, column in enumerate(columns):
        _encode(kernel_view(column), *frames, channel, edges, codes, *scratch)
    return frames, codes


@kernel(allocates=False, fastmath=False)
def _encode(
    values: np.ndarray,
    stretches: np.ndarray,
    firsts: np.ndarray,
    scales: np.ndarray,
    channel: int,
    edges: np.ndarray,
    codes: np.ndarray,
    rounded: np.ndarray,
    moments: np.ndarray,
) -> None:
    """Points are rounded to codes first. Their sums are then exact, and the same on every machine."""
    sums, squares = moments[0], moments[1]
    for stretch in range(len(stretches)):
        begin, end = stretches[stretch, 0], stretches[stretch, 1]
        for segment in range(firsts[-1, stretch + 1] - firsts[-1, stretch]):
            first = begin + segment * SEGMENT
            points = values[first : min(first + SEGMENT, end)]
            low = high = points[0]
            for i in range(len(points)):
                low = points[i] if points[i] < low else low
                high = points[i] if points[i] > high else high
            origin = np.float64(low)
            step = max((np.float64(high) - origin) / TOP_CODE, _LEAST_STEP)
            scales[firsts[-1, stretch] + segment, channel, 0] = origin
            scales[firsts[-1, stretch] + segment, channel, 1] = step
            per_step = 1 / step
            for i in range(len(points)):
                rounded[i] = np.int32((np.float64(points[i]) - origin) * per_step + 0.5)
            for block in range(len(points) // 8):
                total = square = 0
                for i in range(8):
                    total += rounded[8 * block + i]
                    square += np.int64(rounded[8 * block + i]) * rounded[8 * block + i]
                sums[block], squares[block] = total, square
            for level in range(len(edges) - 1):
                width = 8 << level
                pitch = firsts[level, -1] + PADDING
                at = edges[level] + 2 * channel * pitch + firsts[level, stretch] + (first - begin) // width
                means, deviations = codes[at:], codes[at + pitch :]
                share = 1 / width
                for block in range(len(points) // width):
                    means[block] = np.int32(sums[block] * share + 0.5)
                    scatter = width * squares[block] - sums[block] * sums[block]
                    deviations[block] = np.int32(np.sqrt(scatter) * share + 0.5)
                for block in range(len(points) // width // 2):
                    sums[block] = sums[2 * block] + sums[2 * block + 1]
                    squares[block] = squares[2 * block] + squares[2 * block + 1]
