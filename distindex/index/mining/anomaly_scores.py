"""The anomaly score of windows and of points, and the peaks of that score. Nothing here reads an index.

A window's *distance* is that to its fifth nearest neighbour. Its score is that distance over its signal's
*usual distance*, which is taken from a few *reference* windows, so that scoring a day does not take a
self-join of all the days before. A point's score is the root mean square over the windows that hold it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from distindex.search.distances import BLOCK_VALUES, Normalization, prepared
from distindex.search.matrix_profile.neighbours import pick_apart
from distindex.search.matrix_profile.packing import JoinWindows

#: Which neighbour counts. A fault that came a few times is then still far from it.
NTH = 5
#: A signal is cut into *blocks* of one window's length, and this many of them are the references. They are
#: those of the widest range, so that spikes which keep coming are usual. No two are adjacent, so that a short
#: incident makes only one. Without the least number of them there is no score.
REFERENCES = 9
LEAST_REFERENCES = 2
#: The usual distance is this quantile of theirs, rounded down: the third greatest of nine. So two incidents,
#: however large, hide neither themselves nor others.
USUAL = 0.75
#: The greatest score of an idle signal, whose references do not tell what a large change is.
IDLE_SCORE = 3.0
#: Scores stop here, so that their squares can be added.
MAX_SCORE = 1e100


class Compared(NamedTuple):
    """The `NTH` neighbour of each of some windows."""

    distances: np.ndarray  # NaN if there are too few neighbours
    others: np.ndarray  # where it starts


class WindowScores(NamedTuple):
    """The scores of some windows of one signal and channel."""

    starts: np.ndarray
    scores: np.ndarray  # NaN for none
    distances: np.ndarray
    others: np.ndarray
    are_idle: np.ndarray  # scored without a usual distance
    are_stuck: np.ndarray  # constant, although the signal has a usual distance


def window_scores(
    windows: JoinWindows,
    wanted: np.ndarray,
    compare: Callable[[JoinWindows], Compared],
    values_at: Callable[[np.ndarray], np.ndarray],
    normalize: Normalization,
    is_causal: bool,
) -> WindowScores:
    """Score the `wanted` ones among all the windows of one signal and channel.

    `values_at` returns ``[window, point]`` for the keys of windows, which may be those of other signals.
    """
    length = windows.length
    ranges = windows.ranges[:, 0]
    blocks, block_of = np.unique(wanted // length * is_causal, return_inverse=True)
    references = np.full((len(blocks), REFERENCES), -1)
    for row, block in zip(references, blocks.tolist(), strict=True):
        # The earlier half is left out, since those windows had much less of a past to be compared with.
        rows = np.arange(block // 2, block) * length if is_causal else np.arange(0, windows.size, length)
        rows = rows[np.argsort(-ranges[rows], kind="stable")[: 3 * REFERENCES]]  # each rules out two more
        rows = rows[pick_apart(rows[:, None], REFERENCES, length)]
        row[: len(rows)] = rows

    rows = np.union1d(wanted, references[references >= 0])
    distances, others = compare(windows.only(rows))
    at = rows.searchsorted(references)
    counts = (references >= 0) & ~np.isnan(distances[at])
    distinct, inverse = np.unique(references[counts], return_inverse=True)
    steps = np.full(references.shape, np.inf)
    steps[counts] = least_steps(prepared(values_at(windows.keys[distinct]), normalize))[inverse]
    # A signal that repeats exactly has the usual distance 0, and then its least step is the unit.
    units = np.maximum(_usual(np.where(counts, distances[at], np.nan)), steps.min(axis=1))[block_of]
    usual_ranges = _usual(np.where(counts, ranges[references], np.nan))[block_of]
    are_idle = usual_ranges == 0

    own = rows.searchsorted(wanted)
    distances, others = distances[own], others[own]
    changed = np.flatnonzero(are_idle & (distances > 0))
    for first in range(0, len(changed), step := max(1, BLOCK_VALUES // length)):
        moved = changed[first : first + step]
        pair = (prepared(values_at(keys), normalize) for keys in (windows.keys[wanted[moved]], others[moved]))
        units[moved] = np.abs(np.subtract(*pair)).max(axis=1) * np.sqrt(length) / IDLE_SCORE
    are_stuck = (ranges[wanted] == 0) & (usual_ranges > 0)
    return WindowScores(
        windows.keys[wanted], ratios(distances, units), distances, others, are_idle, are_stuck
    )


def least_steps(rows: np.ndarray) -> np.ndarray:
    """Return each row's least change from one point to the next that is not 0; infinity if it is constant."""
    steps = np.abs(np.diff(rows))
    return np.asarray(np.where(steps > 0, steps, np.inf).min(axis=1, initial=np.inf))


def ratios(distances: np.ndarray, units: np.ndarray | float) -> np.ndarray:
    """Return distances as scores."""
    with np.errstate(over="ignore"):
        return np.asarray(np.minimum(distances / units, MAX_SCORE))


def _usual(rows: np.ndarray) -> np.ndarray:
    """Return the `USUAL` quantile of each row's numbers, but never the least; NaN if they are too few."""
    counts = (~np.isnan(rows)).sum(axis=1)
    chosen = np.sort(rows)[np.arange(len(rows)), (USUAL * (counts - 1)).astype(np.int64).clip(1)]
    return np.where(counts >= LEAST_REFERENCES, chosen, np.nan)


def point_scores(windows: WindowScores, length: int, first: int, stop: int) -> np.ndarray:
    """Return the scores of the points from `first` to `stop`, each of which some windows may hold."""
    known = ~np.isnan(windows.scores)
    starts = windows.starts[known]
    squares = np.zeros(stop - first + length - 1)
    squares[starts - (first - length + 1)] = np.square(windows.scores[known])
    # Each point gets a sum of its own: a running one would depend on where it began.
    sums = np.convolve(squares, np.ones(length), "valid")
    counts = holding(starts, length, np.arange(first, stop))
    return np.sqrt(sums / np.where(counts > 0, counts, np.nan))


def holding(starts: np.ndarray, length: int, points: np.ndarray) -> np.ndarray:
    """Count the windows that hold each point."""
    return np.asarray(starts.searchsorted(points, "right") - starts.searchsorted(points - length, "right"))


def peaks(scores: np.ndarray, reach: int) -> np.ndarray:
    """Return the points whose score is above 0 and the highest within `reach`; of equals, the first."""
    highest = np.nan_to_num(np.concatenate([np.zeros(reach), scores, np.zeros(reach)]))
    width = 1
    while width < reach:  # highest[i] is the maximum of `width` points from i on
        shift = min(width, reach - width)
        highest = np.maximum(highest[:-shift], highest[shift:])
        width += shift
    return np.flatnonzero((scores > highest[: len(scores)]) & (scores >= highest[reach + 1 :]))
