"""Groups of consecutive windows, downsampled so that one bound serves a pair from each of their places.

The windows at w consecutive places of a packed series are a *group*. All of them contain one stretch, the
group's *core*, which is some whole *blocks* of w points. Of each block a few *terms* are kept, its PAA. What
a centred window has beyond the centred terms of its core is its *rest*. A *column* has the groups at every
w-th place from some first one, so that from one *step* to the next the core drops a block and gains a block.
At a width of 1 a core is simply a window.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.search.margins import FLOAT32_ROUNDING, column_error, window_error
from distindex.search.matrix_profile.packing import ENERGY, LEVEL, MEAN, WEIGHT, Metric, PackedSeries
from distindex.search.simd import aligned_empty

# docs/rounding.md derives these margins, and those of `Downsampling.of`.

#: Stands for a norm or a cutoff of zero, which with infinity would make a NaN. float32 holds its square.
LEAST_FACTOR = 1e-18
#: A rest is taken as at least this share of the norm of the core's terms, and so can carry their rounding.
LEAST_REST = 2.0**-6
#: With squared norms up to this on average, no sum in float32 overflows.
LARGEST_BULK = 1e20

# The fields of a group.
CORE_MEAN = 0  # of the terms, times the root of their number
#: At most the norm of the centred terms or, without normalising, half its square. Infinite with no window.
NORM = 1
REST = 2  # at least the norm of any window's rest
BULK = 3  # at least the norm of the terms as they are
# Without normalising, these take the places of the last two.
SCALE = 2  # of its piece
CORE_LEVEL = 3  # scaled so that the square of a difference is half of what it adds to a squared distance
FIELDS = 4


class GroupColumns(NamedTuple):
    """Some columns of one channel, one in each SIMD lane. Lane i begins with the group at ``firsts[i]``."""

    firsts: np.ndarray  # int64[lane]
    terms: np.ndarray  # float[step + blocks in a core, term, lane]: sums, over the root of their points
    groups: np.ndarray  # float[step, field, lane]
    #: float[step, (DF, DG), lane], in float64 only. A step adds  DF * DG' + DG * DF'  to a covariance.
    changes: np.ndarray


def core_blocks(length: int, width: int) -> int:
    """Return the number of whole blocks that all the windows of a group contain."""
    return (length - width + 1) // width


def restart_cost(length: int, width: int) -> int:
    """Return about how many steps along a diagonal take as long as beginning it afresh."""
    return core_blocks(length, width) // 3 + 6


class Downsampling(NamedTuple):
    """How columns are made. They are float64 if a block has one term, and float32 if it has more."""

    length: int
    width: int  # of a group or a block; a power of two, as is the next
    terms: int  # of a block
    normalize: bool
    has_levels: bool
    error: float  # the most by which float64 moves a scatter or a covariance
    rounding: float  # and the share of two bulks by which float32 moves a covariance

    @classmethod
    def of(cls, length: int, width: int, terms: int, metric: Metric, steps: int) -> "Downsampling":
        """No column of candidates may have more than so many `steps`."""
        error = column_error(length, steps, width // terms) + window_error(length)
        rounding = (core_blocks(length, width) + terms + 24) * 1.01 * FLOAT32_ROUNDING if terms > 1 else 0.0
        return cls(length, width, terms, metric.normalize, metric.has_levels, error, rounding)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float32 if self.terms > 1 else np.float64)

    def columns(self, packed: PackedSeries, channel: int, firsts: np.ndarray, steps: int) -> GroupColumns:
        """Return the columns of `steps` groups that begin at the rising places `firsts`."""
        lanes = len(firsts)
        columns = GroupColumns(
            firsts,
            aligned_empty((steps + core_blocks(self.length, self.width), self.terms, lanes), self.dtype),
            aligned_empty((steps, FIELDS, lanes), self.dtype),
            aligned_empty((steps * (self.terms == 1), 2, lanes), self.dtype),
        )
        reach = firsts[-1] - firsts[0] + (steps + 2) * self.width + self.length
        stats = packed.stats[channel, firsts[0] :][:reach]
        points, weights = np.zeros(reach), np.full(reach, np.inf)
        points[: len(stats)] = packed.points[channel, firsts[0] :][:reach]
        np.copyto(weights[: len(stats)], stats[:, WEIGHT], where=stats[:, ENERGY] < np.inf)
        if self.normalize:  # the least weight is that of the greatest scatter, and a flat window has none
            weights[weights == 0] = 1 / LEAST_FACTOR
        sums = _sliding(np.add, points, self.width // self.terms)
        scratch = np.zeros((3, len(columns.terms), lanes))
        _fill_groups(columns, sums, _sliding(np.minimum, weights, self.width), stats, scratch, self)
        return columns


def _sliding(combine: Callable[..., np.ndarray], values: np.ndarray, width: int) -> np.ndarray:
    """Combine each run of `width` values, which is a power of two."""
    for power in range(width.bit_length() - 1):
        values = combine(values[: -(1 << power)], values[1 << power :])
    return values


@kernel(allocates=False)
def _fill_groups(
    columns: GroupColumns,
    sums: np.ndarray,
    weights: np.ndarray,
    stats: np.ndarray,
    scratch: np.ndarray,
    sampling: Downsampling,
) -> None:
    """Fill `columns` from each place's sum and least weight. The arrays begin at the first lane's place."""
    width = sampling.width
    span = width // sampling.terms
    unit = 1 / np.sqrt(span)
    lanes = len(columns.firsts)
    blocks = len(columns.terms) - len(columns.groups)
    count = blocks * sampling.terms
    totals, squares = scratch[0], scratch[1]  # of each block's terms; zero at first
    for step in range(len(columns.terms)):
        for term in range(sampling.terms):
            at = (step + 1) * width - 1 + term * span - columns.firsts[0]
            for lane in range(lanes):
                value = columns.terms[step, term, lane] = sums[np.uint64(at + columns.firsts[lane])] * unit
                totals[step, lane] += value
                squares[step, lane] += value * value
    running = scratch[2]  # those two, of a core
    for step in range(len(columns.groups)):
        is_restart = step % blocks == 0  # which keeps the rounding from building up
        for lane in range(lanes):
            total = 0.0 if is_restart else running[0, lane]
            bulk = 0.0 if is_restart else running[1, lane]
            for block in range(step, step + blocks if is_restart else step):
                total += totals[block, lane]
                bulk += squares[block, lane]
            dropped, gained = totals[step, lane], totals[step + blocks, lane]
            running[0, lane] = total + (gained - dropped)
            running[1, lane] = bulk + (squares[step + blocks, lane] - squares[step, lane])
            mean = total / count
            if len(columns.changes):
                columns.changes[step, 0, lane] = (gained - dropped) / 2
                columns.changes[step, 1, lane] = (gained - running[0, lane] / count) + (dropped - mean)
            scatter = max(bulk - total * mean - sampling.error, 0.0)
            bulk += sampling.error
            first = columns.firsts[lane] - columns.firsts[0] + step * width
            group = columns.groups[step, :, lane]
            group[CORE_MEAN] = mean * np.sqrt(count)
            if weights[first] == np.inf:
                group[NORM] = np.inf
                group[REST] = group[BULK] = 0.0
            elif sampling.normalize:
                rest = max(sampling.length / weights[first] ** 2 - scatter, 0.0) + sampling.error
                group[NORM] = max(np.sqrt(scatter), LEAST_FACTOR)
                group[REST] = np.sqrt(max(rest, bulk * LEAST_REST**2))
                group[BULK] = np.sqrt(bulk)
            else:
                while stats[first, ENERGY] == np.inf:
                    first += 1
                scale = group[SCALE] = stats[first, WEIGHT]
                level = (
                    stats[first, LEVEL] / np.sqrt(sampling.length)
                    + (mean * unit - stats[first, MEAN]) * scale
                )
                level = group[CORE_LEVEL] = (
                    level * np.sqrt(blocks * width / 2) if sampling.has_levels else 0.0
                )
                margin = sampling.rounding * (bulk * scale * scale + level * level + LEAST_FACTOR)
                group[NORM] = (scatter - sampling.error) * scale * scale / 2 - margin
