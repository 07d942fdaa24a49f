"""8-bit codes of the prepared points themselves, which the rotated codes cannot bound one by one.

A series has one record. Its point is ``lows[channel] + step * code``, to within half a step.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.search.distances import BLOCK_VALUES, prepared
from distindex.search.margins import MAX_MAGNITUDE
from distindex.search.warping.margins import CODE_ERROR

TOP_CODE = 255
#: The step of a constant series. No bound claims to see a difference this small.
_LEAST_STEP = 1e-290


@cache
def point_record(channels: int, points: int) -> np.dtype:
    """The codes are padded with zeros to a multiple of 8 bytes."""
    codes = -(-channels * points // 8) * 8
    return np.dtype([("step", "<f8"), ("lows", "<f8", (channels,)), ("codes", "u1", (codes,))])


class Points(NamedTuple):
    """Two views of the same records, as kernels take them."""

    scales: np.ndarray  # float64[position, :]: the step, then the lows
    octets: np.ndarray  # uint8[position, :]: with the codes from `first_code` on

    @classmethod
    def of(cls, records: np.ndarray) -> "Points":
        """They are read-only, so that one compiled kernel serves both stored codes and fresh ones."""
        octets = records.view(np.uint8).reshape(len(records), records.itemsize)
        octets.flags.writeable = False
        return cls(octets.view(np.float64), octets)


@kernel(allocates=False, forceinline=True)
def first_code(channel: int, shape: tuple[int, int]) -> int:
    """The byte at which a channel's codes start, in the record of a series of this (channels, points)."""
    return 8 * (1 + shape[0]) + channel * shape[1]


@kernel(allocates=False, fastmath={"contract"})
def _quantise(series: np.ndarray, lows: np.ndarray, steps: np.ndarray, codes: np.ndarray) -> None:
    _, channels, points = series.shape
    for row in range(len(series)):
        scale = 1 / steps[row]
        for channel in range(channels):
            x = series[row, channel]
            low = lows[row, channel]
            out = codes[row, channel * points :]
            for j in range(points):
                out[j] = np.int32((x[j] - low) * scale + 0.5)


def encode_points(raw: np.ndarray, normalize: bool, records: np.ndarray) -> None:
    """Fill a record for each raw series."""
    channels = records["lows"].shape[1]
    step = max(1, 2 * BLOCK_VALUES // records.itemsize)
    for start in range(0, len(raw), step):
        series = prepared(raw[start : start + step], normalize).reshape(-1, channels, raw.shape[-1])
        lows = series.min(axis=2)
        steps = np.maximum((series.max(axis=2) - lows).max(axis=1) / TOP_CODE, _LEAST_STEP)
        codes = np.zeros((len(series), records["codes"].shape[1]), np.uint8)
        _quantise(series, lows, steps, codes)
        some = records[start : start + step]
        some["step"] = steps
        some["lows"] = lows
        some["codes"] = codes


def codes_hold(records: np.ndarray, series: np.ndarray) -> bool:
    """Whether every point of these prepared series is as near its code as the search assumes."""
    shape = (*records["lows"].shape, -1)
    steps = records["step"][:, None, None]
    codes = records["codes"][:, : series.shape[1]].reshape(shape)
    errors = np.abs(series.reshape(shape) - records["lows"][:, :, None] - steps * codes)
    return bool(((errors <= (0.5 + CODE_ERROR) / 2 * steps) & (steps <= MAX_MAGNITUDE)).all())
