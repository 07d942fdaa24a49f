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
from distindex.search.warping.margins import CODE_ERROR, GRID_ERROR
from distindex.search.warping.points import TOP_CODE, Points, first_code

_SAMPLE = 1024
#: The grid spans the means between the outer quantiles, but at most so many times that of the inner.
_QUANTILES = (0.001, 0.1, 0.9, 0.999)
_WIDEST = 8
#: In guessing how near a tile is, the weight of its distance from the middle of the envelope.
_OFF_MIDDLE = np.float32(0.25)


class Outline(NamedTuple):
    means: np.ndarray  # uint8[tile, channel * segment, lane]: a mean is origins[channel] + grid * this
    blurs: np.ndarray  # float32[position]: the most by which its means are off, in steps of the grid
    boxes: np.ndarray  # float32[channel * segment, (least, most), tile], with the blurs
    origins: np.ndarray  # float64[channel]
    grid: float

    @property
    def nbytes(self) -> int:
        return self.means.nbytes + self.blurs.nbytes + self.boxes.nbytes


@kernel(allocates=False)
def _fill_means(
    points: Points, position: int, shape: tuple[int, int], segment: int, origins: np.ndarray, out: np.ndarray
) -> None:
    """``out[channel, segment]`` for one series, less the origins."""
    step = points.scales[position, 0] / segment
    for channel in range(shape[0]):
        codes = points.octets[position, first_code(channel, shape) :]
        low = points.scales[position, 1 + channel] - origins[channel]
        for number in range(out.shape[1]):
            total = 0
            for j in range(np.uint64(number * segment), np.uint64((number + 1) * segment)):
                total += codes[j]
            out[channel, number] = low + step * total


@kernel
def _sample_means(points: Points, positions: np.ndarray, shape: tuple[int, int], segment: int) -> np.ndarray:
    means = np.empty((len(positions), shape[0], shape[1] // segment))
    origins = np.zeros(shape[0])
    for row in range(len(positions)):
        _fill_means(points, positions[row], shape, segment, origins, means[row])
    return means


@kernel
def _fill(outline: Outline, points: Points, shape: tuple[int, int], segment: int) -> None:
    by_channel = np.empty((shape[0], shape[1] // segment))
    means = by_channel.reshape(-1)
    scale = 1 / outline.grid
    for position in range(len(points.scales)):
        tile, lane = divmod(position, LANES)
        _fill_means(points, position, shape, segment, outline.origins, by_channel)
        blur = min(GRID_ERROR + CODE_ERROR * points.scales[position, 0] * scale, TOP_CODE)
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
            outline.boxes[number, 0, tile] = least
            outline.boxes[number, 1, tile] = most


def make_outline(points: Points, channels: int, length: int) -> Outline:
    count = len(points.scales)
    segment = segment_size(length)
    sample = _sample_means(points, np.arange(0, count, -(-count // _SAMPLE)), (channels, length), segment)
    least, low, high, most = np.quantile(sample, _QUANTILES, axis=(0, 2))
    widest = np.where(high > low, _WIDEST * (high - low), np.inf)
    origins = np.maximum(least, low - widest / 2)
    span = float((np.minimum(most, high + widest / 2) - origins).max())
    tiles = tile_count(count)
    outline = Outline(
        means=np.zeros((tiles, sample[0].size, LANES), np.uint8),
        blurs=np.zeros(tiles * LANES, np.float32),
        boxes=np.empty((sample[0].size, 2, tiles), np.float32),
        origins=origins,
        grid=max(span / TOP_CODE, UNDERFLOW),
    )
    _fill(outline, points, (channels, length), segment)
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
            gap = max(max(floor - most[tile], least[tile] - ceiling), np.float32(0))
            gaps[tile] += gap * gap
            centre = (least[tile] + most[tile]) * np.float32(0.5)
            outside = max(max(floor - centre, centre - ceiling), np.float32(0))
            off_middle = (centre - middle) * _OFF_MIDDLE
            guesses[tile] += outside * outside + off_middle * off_middle
    return gaps, guesses
