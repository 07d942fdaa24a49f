"""A ribbon at a coarser *pace*, which bounds the distances of several pairs on a diagonal at once.

The windows at `pace` consecutive places are a *group*. All of them hold one stretch, the group's *core*, of
which only the sums over blocks of `pace` points are kept. A *column* has the groups at every `pace`-th place
from some first one, so that from one to the next the core drops a block and gains a block. At pace 1 a core
is simply a window.
"""

from typing import NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.search.cache_lines import aligned_empty
from distindex.search.joining.margins import LEAST_NORM
from distindex.search.joining.ribbon import ENERGY, LEVEL, MEAN, WEIGHT, Ribbon

# What is known of a group. One step along a diagonal adds  RISE * SWING' + SWING * RISE'  to a covariance.
RISE = 0
SWING = 1
#: At most the norm of the centred core or, without normalising, half its square. Infinite with no window.
BULK = 2
SCALE = 3  # of its piece; this and the next serve only without normalising
CORE_LEVEL = 4  # scaled so that the square of a difference is half of what it adds to a squared distance
FIELDS = 5


class Columns(NamedTuple):
    """Of one channel. Lane i begins with the group at ``firsts[i]``."""

    firsts: np.ndarray  # int64[lane]
    blocks: np.ndarray  # float64[step + blocks in a core, lane]: sums, over the root of the pace
    means: np.ndarray  # float64[step, lane]: of each core's blocks
    groups: np.ndarray  # float64[step, field, lane]


def core_blocks(length: int, pace: int) -> int:
    return (length - pace + 1) // pace


def restart_cost(length: int, pace: int) -> int:
    """To begin a diagonal afresh takes about as long as this many steps along it."""
    return core_blocks(length, pace) // 3 + 6


class Coarsening(NamedTuple):
    """How columns are made."""

    length: int
    pace: int
    normalize: bool
    error: float  # the `column_error`

    def columns(self, ribbon: Ribbon, channel: int, firsts: np.ndarray, steps: int) -> Columns:
        lanes = len(firsts)
        blocks = aligned_empty((steps + core_blocks(self.length, self.pace), lanes))
        columns = Columns(
            firsts, blocks, aligned_empty((steps, lanes)), aligned_empty((steps, FIELDS, lanes))
        )
        _sum_blocks(columns, ribbon.points[channel], self.pace)
        _describe(columns, ribbon.facts[channel], np.empty((2, lanes)), self)
        return columns


@kernel(allocates=False, fastmath={"reassoc"})
def _sum_blocks(columns: Columns, points: np.ndarray, pace: int) -> None:
    unit = 1 / np.sqrt(pace)
    for step in range(len(columns.blocks)):
        for lane in range(len(columns.firsts)):
            first = columns.firsts[lane] + step * pace + pace - 1
            block = points[first : first + pace]
            total = 0.0
            for at in range(len(block)):
                total += block[at]
            columns.blocks[step, lane] = total * unit


@kernel(allocates=False)
def _describe(columns: Columns, facts: np.ndarray, sums: np.ndarray, how: Coarsening) -> None:
    """`sums` is room for two numbers for each lane."""
    pace = how.pace
    count = len(columns.blocks) - len(columns.means)
    for step in range(len(columns.means)):
        group = columns.groups[step]
        is_restart = step % count == 0  # which keeps the rounding from building up
        for lane in range(len(columns.firsts)):
            total = 0.0 if is_restart else sums[0, lane]
            squares = 0.0 if is_restart else sums[1, lane]
            for block in range(step, step + count if is_restart else step):
                total += columns.blocks[block, lane]
                squares += columns.blocks[block, lane] ** 2
            mean = columns.means[step, lane] = total / count
            scatter = max(squares - total * mean - how.error, 0.0)
            dropped = columns.blocks[step, lane]
            gained = columns.blocks[step + count, lane]
            sums[0, lane] = total + (gained - dropped)
            sums[1, lane] = squares + (gained - dropped) * (gained + dropped)
            group[RISE, lane] = (gained - dropped) / 2
            group[SWING, lane] = (gained - sums[0, lane] / count) + (dropped - mean)

            group[BULK, lane] = np.inf
            group[SCALE, lane] = group[CORE_LEVEL, lane] = 0.0
            first = columns.firsts[lane] + step * pace
            for place in range(first, min(first + pace, len(facts))):
                if facts[place, ENERGY] == np.inf:
                    continue
                if how.normalize:
                    group[BULK, lane] = max(np.sqrt(scatter), LEAST_NORM)
                    break
                scale = group[SCALE, lane] = facts[place, WEIGHT]
                group[BULK, lane] = scatter * scale * scale / 2
                above = (mean / np.sqrt(pace) - facts[place, MEAN]) * scale
                level = facts[place, LEVEL] / np.sqrt(how.length) + above
                group[CORE_LEVEL, lane] = level * np.sqrt(count * pace / 2)
                break
