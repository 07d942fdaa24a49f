"""8-bit codes of the prepared points themselves, which the rotated codes cannot bound one by one.

A series has one record. A grid of 255 *steps* spans each channel from its *low*. A *block* of points lies in
a range of that grid, which their codes divide into 255 again. So a point is, to within half a code,
``low + step * (base + span * code / 255)``.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from distindex.jit import kernel
from distindex.search.distances import BLOCK_VALUES, prepared
from distindex.search.lanes import address, broadcast
from distindex.search.margins import MAX_MAGNITUDE
from distindex.search.warping.margins import STEP_ERROR

TOP_CODE = 255
#: Points are decoded this many at a time, and a block is this many times a power of two.
RUN = 16
#: The step of a constant series. No bound claims to see a difference this small.
_LEAST_STEP = 1e-290
#: Blocks are as short as leaves a record with at most this many bytes for each value.
_BYTES_A_VALUE = 1.2


def _record(channels: int, points: int, block: int) -> np.dtype:
    blocks = -(-points // block)
    codes = channels * points
    spare = -(codes + 2 * channels * blocks) % 8
    fields = [("codes", "u1", (codes + spare,)), ("ranges", "u1", (channels, blocks, 2))]
    return np.dtype([*fields, ("lows", "<f8", (channels,)), ("step", "<f8")])


@cache
def block_size(channels: int, points: int) -> int:
    block = RUN
    while block < points and _record(channels, points, block).itemsize > _BYTES_A_VALUE * channels * points:
        block *= 2
    return block


@cache
def point_record(channels: int, points: int) -> np.dtype:
    """`ranges` has each block's base and span. The codes are padded with zeros, so that the floats align."""
    return _record(channels, points, block_size(channels, points))


class Points(NamedTuple):
    """Records as kernels take them. They are read-only, so that one kernel serves stored and fresh ones."""

    octets: np.ndarray  # uint8[position, byte], which begins with the codes
    scales: np.ndarray  # the same as float64, which ends with the lows and the step
    first_range: int  # the byte at which the ranges start
    channels: int
    length: int
    block: int

    @classmethod
    def of(cls, records: np.ndarray, length: int) -> "Points":
        octets = records.view(np.uint8).reshape(len(records), records.itemsize)
        octets.flags.writeable = False
        channels = records["lows"].shape[1]
        first_range = records["codes"].shape[1]
        return cls(
            octets, octets.view(np.float64), first_range, channels, length, block_size(channels, length)
        )


@kernel(allocates=False, forceinline=True)
def step_of(points: Points, position: int) -> float:
    return float(points.scales[position, -1])


@kernel(allocates=False, forceinline=True)
def low_of(points: Points, position: int, channel: int) -> float:
    return float(points.scales[position, channel - points.channels - 1])


@kernel(allocates=False, forceinline=True)
def range_of(points: Points, position: int, number: int) -> tuple[float, float]:
    """In steps: the base of a block, counted through all channels, and what one code adds to it."""
    at = np.uint64(points.first_range + 2 * number)
    record = points.octets[position]
    return float(record[at]), record[at + np.uint64(1)] * (1 / TOP_CODE)


@intrinsic
def decode_run(typing: Any, codes: Any, start: Any, base: Any, unit: Any, out: Any) -> Any:
    """Write ``base + unit * code`` for `RUN` codes, from the same index of a uint8 array to a float32 one."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        floats = ir.VectorType(ir.FloatType(), RUN)
        source = address(context, builder, codes, given[0], given[1], ir.VectorType(ir.IntType(8), RUN))
        numbers = builder.uitofp(builder.load(source, align=1), floats)
        scaled = builder.fmul(numbers, broadcast(builder, given[3], RUN), flags=("contract",))
        values = builder.fadd(scaled, broadcast(builder, given[2], RUN), flags=("contract",))
        builder.store(values, address(context, builder, out, given[4], given[1], floats), align=4)

    return types.void(codes, types.int64, types.float32, types.float32, out), generate


@kernel(allocates=False, fastmath={"contract", "nnan", "nsz"})
def _quantise(steps: np.ndarray, block: int, ranges: np.ndarray, codes: np.ndarray) -> None:
    """``steps[series, channel, point]`` is how many of them each point is above its low."""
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


def encode_points(raw: np.ndarray, normalize: bool, records: np.ndarray) -> None:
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
        _quantise(series, block_size(*shape), ranges, codes)
        some["ranges"] = ranges
        some["codes"] = codes


def codes_hold(records: np.ndarray, series: np.ndarray) -> bool:
    """Whether every point of these prepared series is as near its code as the search assumes."""
    count, channels = records["lows"].shape
    points = series.shape[1] // channels
    steps = records["step"][:, None, None]
    ranges = records["ranges"].astype(np.float64).repeat(block_size(channels, points), axis=2)[:, :, :points]
    bases, units = ranges[..., 0], ranges[..., 1] / TOP_CODE
    codes = records["codes"][:, : series.shape[1]].reshape(count, channels, points)
    errors = series.reshape(codes.shape) - records["lows"][:, :, None] - steps * (bases + units * codes)
    near = np.abs(errors) <= steps * (units + STEP_ERROR) / 2
    return bool((near & (steps <= MAX_MAGNITUDE) & (ranges.sum(axis=3) <= TOP_CODE)).all())
