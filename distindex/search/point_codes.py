"""8-bit codes of each point of a series, which serve time warping, and queries on some points or channels.

Transform coefficients cannot bound single points, so a series can have a second record. A grid of 255 *steps*
spans each channel from its *low*. A *block* of points lies in a range of that grid, which their codes divide
into 255 again. So a point is, to within half a code,

    low + step * (base + span * code / 255)
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.search.distances import BLOCK_VALUES, Normalization, prepared
from distindex.search.margins import MAX_MAGNITUDE, STEP_ERROR
from distindex.search.simd import prefetch_line

#: Of a record, or of a tile's means, this many bytes are prefetched.
_BYTES_AHEAD = 2048
TOP_CODE = 255
#: Points are decoded this many at a time, and a block is this many times a power of two.
RUN = 16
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
    block = RUN
    while block < points and _record(channels, points, block).itemsize > _BYTES_A_VALUE * channels * points:
        block *= 2
    return block


def _record(channels: int, points: int, block: int) -> np.dtype:
    blocks = -(-points // block)
    codes = channels * points
    spare = -(codes + 2 * channels * blocks) % 8
    fields = [("codes", "u1", (codes + spare,)), ("ranges", "u1", (channels, blocks, 2))]
    return np.dtype([*fields, ("lows", "<f8", (channels,)), ("step", "<f8")])


def encode_points(raw: np.ndarray, normalize: Normalization, records: np.ndarray) -> None:
    """Fill a record for each raw series."""
    shape = (records["lows"].shape[1], raw.shape[-1])
    at_once = max(1, 2 * BLOCK_VALUES // records.itemsize)
    for start in range(0, len(raw), at_once):
        some = records[start : start + at_once]
        series = prepared(raw[start : start + at_once], normalize).reshape(-1, *shape)
        some["lows"] = series.min(axis=2)
        series -= some["lows"][:, :, None]
        some["step"] = np.maximum(series.max(axis=(1, 2)) / TOP_CODE, _LEAST_STEP)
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
                base = min(int(least), TOP_CODE - 1)
                span = min(int(most) + 1, TOP_CODE) - base
                ranges[row, channel, number, 0] = base
                ranges[row, channel, number, 1] = span
                out = codes[row, channel * points + number * block :]
                scale = TOP_CODE / span
                for j in range(len(x)):
                    out[j] = np.int32((x[j] - base) * scale + 0.5)


def codes_hold(records: np.ndarray, series: np.ndarray) -> bool:
    """Return whether every point of these prepared series is as near its code as the search assumes."""
    count, channels = records["lows"].shape
    points = series.shape[1] // channels
    steps = records["step"][:, None, None]
    ranges = records["ranges"].astype(np.float64).repeat(_block_size(channels, points), axis=2)[:, :, :points]
    bases, units = ranges[..., 0], ranges[..., 1] / TOP_CODE
    codes = records["codes"][:, : series.shape[1]].reshape(count, channels, points)
    errors = series.reshape(codes.shape) - records["lows"][:, :, None] - steps * (bases + units * codes)
    near = np.abs(errors) <= steps * (units + STEP_ERROR) / 2
    return bool((near & (steps <= MAX_MAGNITUDE) & (ranges.sum(axis=3) <= TOP_CODE)).all())


@kernel(allocates=False, forceinline=True)
def step_of(points: PointCodes, position: int) -> float:
    return float(points.scales[position, -1])


@kernel(allocates=False, forceinline=True)
def low_of(points: PointCodes, position: int, channel: int) -> float:
    return float(points.scales[position, channel - points.channels - 1])


@kernel(allocates=False, forceinline=True)
def range_of(points: PointCodes, position: int, number: int) -> tuple[float, float]:
    """Return, in steps, the base of a block, counted through all channels, and what one code adds to it."""
    at = np.uint64(points.first_range + 2 * number)
    record = points.octets[position]
    return float(record[at]), record[at + np.uint64(1)] * (1 / TOP_CODE)


@kernel(allocates=False, fastmath={"reassoc", "contract"})
def fill_means(
    points: PointCodes, position: int, segment: int, origins: np.ndarray, out: np.ndarray
) -> float:
    """Write one series' ``out[channel, segment]``, less the origins, and return their largest error."""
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


@kernel(allocates=False, forceinline=True)
def prefetch_row(array: np.ndarray, row: int) -> None:
    size = array.strides[0]
    for at in range(0, min(size + 63, _BYTES_AHEAD), 64):
        prefetch_line(array, row * size + at)
