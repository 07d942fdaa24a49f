"""A shard's *outline*: each series' means over segments, as bytes on one grid, and their range in each tile.

It follows from the codes of the points, and is not stored. A mean beyond the grid is drawn in to its edge. So
is the envelope, and no gap between the two can grow by that.
"""

from typing import NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.search.codes.layout import tile_count
from distindex.search.lanes import LANES
from distindex.search.margins import UNDERFLOW
from distindex.search.warping.envelopes import Target, segment_size
from distindex.search.warping.margins import GRID_ERROR, STEP_ERROR
from distindex.search.warping.points import TOP_CODE, Points, low_of, range_of, step_of

_SAMPLE = 1024
#: The grid spans the means between the outer quantiles, but at most so many times that of the inner.
_QUANTILES = (0.001, 0.1, 0.9, 0.999)
_WIDEST = 8
#: In guessing how near a tile is, the weight of its distance from the middle of the envelope.
_OFF_MIDDLE = np.float32(0.25)


class Outline(NamedTuple):
    means: np.ndarray  # uint8[tile, channel * segment, lane]: a mean is origins[channel] + grid * this
    blurs: np.ndarray  # float32[position]: the most by which its means are off, in steps of the grid
    boxes: np.ndarray  # uint8[channel * segment, (least, most), tile], with the blurs
    origins: np.ndarray  # float64[channel]
    grid: float

    @property
    def nbytes(self) -> int:
        return self.means.nbytes + self.blurs.nbytes + self.boxes.nbytes


@kernel(allocates=False, fastmath={"reassoc", "contract"})
def _fill_means(points: Points, position: int, segment: int, origins: np.ndarray, out: np.ndarray) -> float:
    """Fill ``out[channel, segment]`` for one series, less the origins. Gives the most that one is off by."""
    blocks = -(-points.length // points.block)
    step = step_of(points, position)
    widest = 0.0
    for channel in range(points.channels):
        codes = points.octets[position, channel * points.length :]
        low = low_of(points, position, channel) - origins[channel]
        start = block = 0
        for number in range(out.shape[1]):
            total = 0.0
            while start < (number + 1) * segment:
                block += start == (block + 1) * points.block
                stop = min((number + 1) * segment, (block + 1) * points.block)
                base, unit = range_of(points, position, channel * blocks + block)
                codes_total = 0
                for j in range(np.uint64(start), np.uint64(stop)):
                    codes_total += codes[j]
                total += base * (stop - start) + unit * codes_total
                widest = max(widest, unit)
                start = stop
            out[channel, number] = low + step / segment * total
    return step * (widest / 2 + STEP_ERROR)


@kernel
def _sample_means(points: Points, positions: np.ndarray, segment: int) -> np.ndarray:
    means = np.empty((len(positions), points.channels, points.length // segment))
    origins = np.zeros(points.channels)
    for row in range(len(positions)):
        _fill_means(points, positions[row], segment, origins, means[row])
    return means


@kernel
def _fill(outline: Outline, points: Points, segment: int) -> None:
    by_channel = np.empty((points.channels, points.length // segment))
    means = by_channel.reshape(-1)
    scale = 1 / outline.grid
    for position in range(len(points.scales)):
        tile, lane = divmod(position, LANES)
        error = _fill_means(points, position, segment, outline.origins, by_channel)
        blur = min(GRID_ERROR + error * scale, TOP_CODE)
        outline.blurs[position] = blur
        for number in range(len(means)):
            outline.means[tile, number, lane] = np.int32(min(max(means[number] * scale, 0.0), TOP_CODE) + 0.5)
        if lane < LANES - 1 and position < len(points.scales) - 1:
            continue
        for number in range(len(means)):
            least = np.inf
            most = -np.inf
            for other in range(lane + 1):
                least = min(least, outline.means[tile, number, other] - outline.blurs[tile * LANES + other])
                most = max(most, outline.means[tile, number, other] + outline.blurs[tile * LANES + other])
            outline.boxes[number, 0, tile] = np.int32(max(np.floor(least), 0.0))
            outline.boxes[number, 1, tile] = np.int32(min(np.ceil(most), TOP_CODE))


def make_outline(points: Points) -> Outline:
    count = len(points.scales)
    segment = segment_size(points.length)
    sample = _sample_means(points, np.arange(0, count, -(-count // _SAMPLE)), segment)
    least, low, high, most = np.quantile(sample, _QUANTILES, axis=(0, 2))
    widest = np.where(high > low, _WIDEST * (high - low), np.inf)
    origins = np.maximum(least, low - widest / 2)
    span = float((np.minimum(most, high + widest / 2) - origins).max())
    tiles = tile_count(count)
    outline = Outline(
        means=np.zeros((tiles, sample[0].size, LANES), np.uint8),
        blurs=np.zeros(tiles * LANES, np.float32),
        boxes=np.empty((sample[0].size, 2, tiles), np.uint8),
        origins=origins,
        grid=max(span / TOP_CODE, UNDERFLOW),
    )
    _fill(outline, points, segment)
    return outline


@kernel
def envelope_on_grid(outline: Outline, target: Target) -> np.ndarray:
    """The envelope's means in steps of the grid: ``float32[channel * segment, (floor, ceiling)]``."""
    channels, segments = target.floor_means.shape
    edges = np.empty((channels * segments, 2), np.float32)
    for channel in range(channels):
        shift = target.centres[channel] - outline.origins[channel]
        for number in range(segments):
            floor = (target.floor_means[channel, number] - target.error) / target.unit + shift
            ceiling = (target.ceiling_means[channel, number] + target.error) / target.unit + shift
            edges[channel * segments + number, 0] = min(max(floor / outline.grid, 0.0), TOP_CODE)
            edges[channel * segments + number, 1] = min(max(ceiling / outline.grid, 0.0), TOP_CODE)
    return edges


@kernel(fastmath={"contract", "nnan", "nsz"})
def tile_gaps(outline: Outline, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each tile's squared gaps to an envelope on the grid: those of its box, and a guess at its series'."""
    tiles = len(outline.means)
    gaps = np.zeros(tiles, np.float32)
    guesses = np.zeros(tiles, np.float32)
    for number in range(len(edges)):
        floor = edges[number, 0]
        ceiling = edges[number, 1]
        middle = (floor + ceiling) * np.float32(0.5)
        least = outline.boxes[number, 0]
        most = outline.boxes[number, 1]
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
