"""A k-nearest-neighbour join of windows along the diagonals of their distance matrix, after SCAMP.

Candidates come in slices. `diagonals.py` filters each channel of a slice against the subjects, a pair of
groups of windows at a time. Groups that pass are compared window by window in float64, and what may be
within a subject's best-so-far (`bsf`, kept squared here) is offered to its heap.

The *factor* is about how many times quicker the filter is than one that takes every pair in float64. It gets
there by downsampling, and by float32 wherever that rounds far less than the best-so-far.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.search.margins import LARGEST_SQUARE
from distindex.search.matrix_profile.diagonals import (
    DIAGONALS,
    NO_BSF,
    Meeting,
    follow_diagonals,
    lane_bytes,
    passing,
    set_cutoff,
)
from distindex.search.matrix_profile.groups import (
    LARGEST_BULK,
    LEAST_FACTOR,
    Downsampling,
    GroupColumns,
    core_blocks,
    restart_cost,
)
from distindex.search.matrix_profile.neighbours import (
    NEIGHBOUR,
    ExactInputs,
    Join,
    JoinRules,
    measure_all,
    offer_neighbour,
)
from distindex.search.matrix_profile.packing import (
    ENERGY,
    LEVEL,
    MEAN,
    WEIGHT,
    JoinWindows,
    PackedSeries,
    pack_windows,
)
from distindex.search.simd import first_lane

#: The most steps in a column of candidates. A slice of 16 times as many stays in the second-level cache.
_STEPS = 1024
#: The first candidates come in smaller slices, while the best-so-far is loose and the factor untuned.
_FIRST_SLICE = 512

#: In float32 a group is twice as wide as the factor, and a block keeps up to this many terms.
_MOST_TERMS = 8
#: Its rounding may be this share of the squared best-so-far of all but an eighth of the subjects.
_ROUNDING_SHARE = 1 / 16


class _PairRules(NamedTuple):
    """Which pairs of some subjects and a slice of the candidates are wanted, and that slice's errors."""

    exclusion: int  # a pair whose keys differ by no more than this is not wanted
    floor: float  # nor is any, once a subject has k nearer than this
    first_key: int  # the least of the candidates'
    square_error: float  # the greatest of the candidates', as is the next
    level_error: float


class DiagonalJoin(Join):
    """A join that prunes. It takes no weights, and of the rules neither `is_past` nor `apart`."""

    def __init__(self, subjects: JoinWindows, k: int, rules: JoinRules):
        super().__init__(subjects, k, rules)
        self._floor = float(np.min(rules.floor))  # the kernels know only one
        self._tuner = FactorTuner(subjects.length, rules.limit < np.inf, self.heaps.size)
        self._slice = _FIRST_SLICE
        self._take(np.arange(subjects.size))

    def _take(self, rows: np.ndarray) -> None:
        """Go on with only these subjects."""
        self._rows = rows
        self._packed = pack_windows(self._subjects.only(rows), self._metric)
        windows = self._packed.places["window"]
        windows[windows >= 0] = rows
        self._places = np.flatnonzero(windows >= 0)
        self._runs: dict[int, np.ndarray] = {}  # by width
        self._columns: dict[tuple[Downsampling, int], GroupColumns] = {}  # by channel too
        self._bulk = _mean_bulk(self._packed, self._subjects.length)

    def meet(self, others: JoinWindows) -> Iterator[int]:
        exact = ExactInputs.of(self._subjects, others, self._metric)
        first = 0
        while first < others.size:
            if np.any(self._rules.floor):
                rows = self.open_rows()
                if not len(rows):
                    return
                if len(rows) < 0.7 * len(self._rows):
                    self._take(rows)
            stop = int(others.starts.searchsorted(others.starts[first] + self._slice))
            self._slice = min(2 * self._slice, 16 * max(_STEPS, others.length))
            self._compare(others.only(slice(first, stop)), exact)
            yield stop - first
            first = stop
        measure_all(self.heaps, self._subjects.starts, exact, self._floor)

    def _compare(self, others: JoinWindows, exact: ExactInputs) -> None:
        theirs = pack_windows(others, self._metric)
        margins = float(theirs.places["square_error"].max()), float(theirs.places["level_error"].max())
        rules = _PairRules(self._rules.exclusion, self._floor, int(others.keys.min()), *margins)
        while not self._scan(theirs, rules, exact):
            pass

    def _sampling(self, theirs: PackedSeries) -> tuple[Downsampling, int]:
        """Return the tuner's factor in float32 if that is fine enough, and the most steps in a column."""
        length, factor = self._subjects.length, self._tuner.factor
        steps = max(_STEPS, length // factor)
        width = 2 * factor
        if factor > 1 and core_blocks(length, width) >= _LEAST_BLOCKS:
            sampling = Downsampling.of(length, width, min(width, _MOST_TERMS), self._metric, steps)
            bulk = self._bulk + _mean_bulk(theirs, length) + LEAST_FACTOR
            bsf = self.heaps["upper"][self._rows[:: 1 + len(self._rows) // 512], 0]
            if bulk < LARGEST_BULK and _is_fine_enough(sampling.rounding * bulk, bsf):
                return sampling, steps
        return Downsampling.of(length, factor, 1, self._metric, steps), steps

    def _scan(self, theirs: PackedSeries, rules: _PairRules, exact: ExactInputs) -> bool:
        """Return False if the factor proved too large, so that the slice must be scanned again."""
        own = self._packed
        sampling, steps = self._sampling(theirs)
        width = sampling.width
        lanes = lane_bytes() // sampling.dtype.itemsize
        firsts, steps = _column_starts(theirs, width, lanes, steps)
        runs = self._own_runs(width)
        filtered = int((np.diff(runs) + restart_cost(sampling.length, width)).sum()) * steps * len(firsts)
        filtered *= width // self._tuner.factor  # in float32 a pair of groups costs about two in float64
        budget = self._tuner.budget(filtered)
        compared = 0
        scratch = np.empty(len(own.places)), np.empty(width), np.empty(1, NEIGHBOUR)
        for channel, some in product(range(len(own.points)), firsts.reshape(-1, lanes)):
            meeting = Meeting.of(
                self._own_column(sampling, channel), sampling.columns(theirs, channel, some, steps), sampling
            )
            left = budget - compared
            compared += _scan_diagonals(
                own, runs, theirs, meeting, channel, self.heaps, rules, exact, left, scratch
            )
            if compared > budget:
                break
        self._tuner.note(filtered, compared)
        return compared <= budget

    def _own_runs(self, width: int) -> np.ndarray:
        """Return the first and last step of runs of subjects, which bridge gaps not worth a restart."""
        if width not in self._runs:
            steps = self._places // width
            cuts = np.flatnonzero(np.diff(steps) > restart_cost(self._subjects.length, width))
            self._runs[width] = np.column_stack([steps[np.append(0, cuts + 1)], steps[np.append(cuts, -1)]])
        return self._runs[width]

    def _own_column(self, sampling: Downsampling, channel: int) -> GroupColumns:
        if (sampling, channel) not in self._columns:
            steps = (len(self._packed.places) - sampling.length) // sampling.width
            self._columns[sampling, channel] = sampling.columns(
                self._packed, channel, np.zeros(1, np.int64), steps
            )
        return self._columns[sampling, channel]


def _is_fine_enough(error: float, distances: np.ndarray) -> bool:
    """Whether a typical error in a square lets few more pairs pass, at a sample of the best-so-fars."""
    return bool(np.sqrt(error / _ROUNDING_SHARE) < np.sort(distances)[len(distances) // 8])


@kernel(allocates=False)
def _mean_bulk(packed: PackedSeries, length: int) -> float:
    """Return the mean squared norm of a window as it is packed, in the units of a distance."""
    total = 0.0
    count = 0
    for channel in range(len(packed.stats)):
        for stats in packed.stats[channel]:
            if stats[ENERGY] < np.inf:
                total += stats[ENERGY] + length * (stats[MEAN] * stats[WEIGHT]) ** 2 + stats[LEVEL] ** 2
                count += 1
    return total / count * len(packed.stats)


def _column_starts(packed: PackedSeries, width: int, lanes: int, most_steps: int) -> tuple[np.ndarray, int]:
    """Return the first places of columns that cover every group of a packed series, and their steps."""
    first = int(packed.pieces[0, 0]) - width + 1
    groups = int(packed.pieces[-1, 1]) + 1 - first
    abreast = max(1, lanes // width)
    stretches = abreast * -(-groups // (width * abreast * most_steps))
    steps = -(-groups // (width * stretches))
    return (first + np.arange(stretches)[:, None] * steps * width + np.arange(width)).ravel(), steps


# Tuning the downsampling factor


#: A core keeps at least this many blocks.
_LEAST_BLOCKS = 7
_MAX_FACTOR = 64
#: Comparing two groups costs as much as filtering this many, for each point of a window and of a group.
_COST_OF_A_POINT = 1.0
_COST_OF_A_MEMBER = 25.0
#: The factor halves where comparing takes this share of the filter's time, and doubles below the other.
_HALVE_ABOVE = 1.2
_DOUBLE_BELOW = 0.2
#: A scan starts again at a smaller factor once comparing has taken this share.
_GIVE_UP = 2.0
#: With no limit, the first scans fill the heaps at any factor. Each may compare so many more for an entry.
_FILLING_SCANS = 3
_FILLING_COMPARISONS = 10


class FactorTuner:
    """Adapts the downsampling factor to the share of groups that pass the filter.

    A doubled factor halves the filter's work, and lets more through. On noise it stays low.
    """

    def __init__(self, length: int, has_limit: bool, entries: int):
        self._length = length
        self._max_factor = min(_MAX_FACTOR, (length + 1) // (_LEAST_BLOCKS + 1))
        # With no limit, little is pruned at first, so a core must be nearly all of its window.
        cautious = 2 if length >= 64 else 1
        self.factor = 1 << max(0, self._max_factor.bit_length() - 2) if has_limit else cautious
        self._allowances = [] if has_limit else [_FILLING_COMPARISONS * entries] * _FILLING_SCANS
        self._wait = 0  # turns until a larger factor may be tried
        self._patience = 1

    def _break_even(self, filtered: int) -> float:
        """Return how many comparisons take as long as filtering so many pairs of groups."""
        return filtered / (self._length * _COST_OF_A_POINT + self.factor * _COST_OF_A_MEMBER)

    def budget(self, filtered: int) -> int:
        """Return the number of comparisons beyond which it is better to start again at a smaller factor."""
        most = int(_GIVE_UP * self._break_even(filtered)) + max(self._allowances, default=0)
        return most if self.factor > 1 else 2**62

    def note(self, filtered: int, compared: int) -> None:
        """Halve, keep or double the factor after a scan, with exponential back-off from doubling."""
        if self._allowances and compared <= self._allowances.pop():
            return
        share = compared / self._break_even(filtered)
        self._wait -= 1
        if share > _HALVE_ABOVE and self.factor > 1:
            self.factor //= 2
            self._wait = self._patience
            self._patience *= 2
        elif share < _DOUBLE_BELOW and self._wait <= 0 and 2 * self.factor <= self._max_factor:
            self.factor *= 2


# Filtering along diagonals


#: Pairs that pass come in clusters, so a scan may be ahead of its budget by this share of it.
_HEAD_START = 0.15


@kernel(allocates=False)
def _scan_diagonals(
    own: PackedSeries,
    runs: np.ndarray,
    theirs: PackedSeries,
    meeting: Meeting,
    channel: int,
    heaps: np.ndarray,
    rules: _PairRules,
    exact: ExactInputs,
    most: int,
    scratch: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> int:
    """Offer every unpruned pair to its subject's heap, and return how many pairs of groups were compared.

    `runs` has the first and the last of each run of steps that have subjects. The scan stops early, with a
    count above `most`, once it is on course to compare more than that. `scratch` has a number for each of
    our places and for each window of a group, and an entry.
    """
    width = meeting.sampling.width
    steps = len(meeting.theirs.groups)
    bsf, squares, entry = scratch
    for place in range(len(bsf)):
        bsf[place] = _squared_bsf(own.places[place], heaps[own.places[place]["window"], 0], rules)
    for step in range(len(meeting.cutoffs)):
        set_cutoff(meeting, step, own.stats, bsf, channel)
    compared = 0
    shifts = shifted = 0
    for run in range(len(runs)):
        shifts += runs[run, 1] - runs[run, 0] + steps
    for run in range(len(runs)):
        for shift in range(runs[run, 0] - steps + 1, runs[run, 1] + 1, DIAGONALS):
            begin = max(0, runs[run, 0] - shift - DIAGONALS + 1)
            end = min(steps, runs[run, 1] - shift + 1)
            for at in range(follow_diagonals(meeting, shift, begin, end)):
                other_step = meeting.passed[at]
                passes = passing(meeting, shift, at)
                for diagonal in range(DIAGONALS):
                    step = other_step + shift + diagonal
                    first = step * width
                    lanes = passes[diagonal]
                    while lanes:
                        other_first = meeting.theirs.firsts[first_lane(lanes)] + other_step * width
                        lanes &= lanes - 1
                        if other_first > theirs.pieces[-1, 1]:  # where all pass, even empty places do
                            continue
                        compared += 1
                        _group_squares(own, first, theirs, other_first, meeting.sampling.length, squares)
                        subjects = own.places[first:]
                        others = theirs.places[other_first:]
                        if _offer_group(
                            subjects, others, squares, bsf[first:], heaps, entry[0], rules, exact
                        ):
                            set_cutoff(meeting, step, own.stats, bsf, channel)
                            if lanes:
                                lanes &= passing(meeting, shift, at)[diagonal]
            shifted += DIAGONALS
            if compared > most * min(1.0, _HEAD_START + shifted / shifts):
                return max(compared, most + 1)
    return compared


# Comparing the windows of two groups


@kernel(allocates=False, fastmath={"reassoc", "contract"}, forceinline=True)
def _group_squares(
    own: PackedSeries, first: int, theirs: PackedSeries, other_first: int, length: int, squares: np.ndarray
) -> None:
    """Write the squared distances of the pairs of two groups, to within their `square_error`."""
    for at in range(len(squares)):
        squares[at] = 0.0
    for channel in range(len(own.points)):
        x = own.points[channel, first:]
        y = theirs.points[channel, other_first:]
        product = 0.0
        for point in range(length):
            product += x[point] * y[point]
        ours = own.stats[channel, first:]
        others = theirs.stats[channel, other_first:]
        gained_x = x[length:]
        gained_y = y[length:]
        for at in range(len(squares)):
            covariance = product - length * ours[at, MEAN] * others[at, MEAN]
            shared = 2 * covariance * ours[at, WEIGHT] * others[at, WEIGHT]
            gap = ours[at, LEVEL] - others[at, LEVEL]
            squares[at] += ours[at, ENERGY] + others[at, ENERGY] - shared + gap * gap
            product += gained_x[at] * gained_y[at] - x[at] * y[at]


@kernel(allocates=False, forceinline=True)
def _offer_group(
    subjects: np.ndarray,
    others: np.ndarray,
    squares: np.ndarray,
    bsf: np.ndarray,
    heaps: np.ndarray,
    entry: np.void,
    rules: _PairRules,
    exact: ExactInputs,
) -> bool:
    """Offer a group's unpruned pairs to their subjects' heaps, and return whether there were any."""
    has_changed = False
    for at in range(len(squares)):
        if not squares[at] <= bsf[at]:
            continue
        subject = subjects[at]
        other = others[at]
        heap = heaps[subject["window"]]
        is_later_copy = heap[0]["upper"] == 0 and other["key"] > heap[0]["key"]
        if abs(other["key"] - subject["key"]) > rules.exclusion and not is_later_copy:
            _make_entry(entry, subject, other, squares[at])
            offer_neighbour(heap, entry, subject["start"], exact)
            bsf[at] = _squared_bsf(subject, heap[0], rules)
            has_changed = True
    return has_changed


@kernel(allocates=False)
def _make_entry(entry: np.void, subject: np.void, other: np.void, square: float) -> None:
    """Fill `entry` for the windows at two places, whose computed squared distance is `square`."""
    square_error = subject["square_error"] + other["square_error"]
    level_error = subject["level_error"] + other["level_error"]
    entry["lower"] = np.sqrt(max(square - square_error, 0.0)) - level_error
    entry["upper"] = np.sqrt(max(square + square_error, 0.0)) + level_error
    entry["key"] = other["key"]
    entry["window_id"] = other["window_id"]
    entry["start"] = other["start"]
    entry["is_blank"] = other["level_error"] == 0


@kernel(allocates=False)
def _squared_bsf(subject: np.void, farthest: np.void, rules: _PairRules) -> float:
    """Return the computed squared distance above which a pair cannot replace a subject's farthest entry."""
    # Only an earlier copy can take the place of a copy.
    has_copies = farthest["upper"] == 0 and farthest["key"] < rules.first_key
    if subject["window"] < 0 or farthest["upper"] < rules.floor or has_copies:
        return NO_BSF
    distance = farthest["upper"] + subject["level_error"] + rules.level_error
    return float(min(distance * distance + subject["square_error"] + rules.square_error, LARGEST_SQUARE))
