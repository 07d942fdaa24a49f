"""A k-nearest-neighbour join of windows along the diagonals of their distance matrix, after SCAMP.

From the pair (i, j) to (i + 1, j + 1), the covariance changes by two products (Zimmerman et al., SoCC 2019).
The kernel carries it for one column of subjects against 16 of candidates, four diagonals at a time, negated
and with its rounding margin taken off. It does so for the cores of downsampled groups, which `packing.py`
defines. With r for that covariance as a correlation, and n for the norm of the subject's centred core once
the window is normalised, a pair has

    distance**2 >= n**2 * (1 - r**2)

and at factor 1 exactly ``2 * length * (1 - r)``. So a subject's best-so-far (`bsf`, kept squared here) gives
a least correlation, its *cutoff*. A pair within the best-so-far is within its even share of that in some
channel, so each channel is filtered by itself. Pairs of groups that pass are compared window by window.
"""

from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.search.margins import LARGEST_SQUARE, LEAST_NORM, column_error
from distindex.search.matrix_profile.neighbours import (
    NEIGHBOUR,
    ExactInputs,
    Join,
    JoinRules,
    measure_all,
    offer_neighbour,
)
from distindex.search.matrix_profile.packing import (
    CORE_LEVEL,
    DF,
    DG,
    ENERGY,
    FIELDS,
    LEVEL,
    MEAN,
    NORM,
    SCALE,
    WEIGHT,
    Downsampling,
    GroupColumns,
    JoinWindows,
    PackedSeries,
    core_blocks,
    pack_windows,
    restart_cost,
)
from distindex.search.simd import DOUBLE_LANES, first_lane, fused, load_doubles, negatives, store

#: The steps in a column of candidates. Sixteen such columns stay in the second-level cache.
_STEPS = 1024
#: The first candidates come in smaller slices, while the best-so-far is loose and the factor untuned.
_FIRST_SLICE = 512


#: The best-so-far of a subject that needs none of the candidates.
_NO_BSF = -np.inf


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
        self._tuner = FactorTuner(subjects.length, rules.limit < np.inf)
        self._slice = _FIRST_SLICE
        self._take(np.arange(subjects.size))

    def _take(self, rows: np.ndarray) -> None:
        """Go on with only these subjects."""
        self._rows = rows
        self._packed = pack_windows(self._subjects.only(rows), self._metric)
        windows = self._packed.places["window"]
        windows[windows >= 0] = rows
        self._places = np.flatnonzero(windows >= 0)
        self._runs: dict[int, np.ndarray] = {}  # by factor
        self._columns: dict[tuple[int, int], GroupColumns] = {}  # by factor and channel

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
            self._slice = min(2 * self._slice, DOUBLE_LANES * self._steps(1))
            self._compare(others.only(slice(first, stop)), exact)
            yield stop - first
            first = stop
        measure_all(self.heaps, self._subjects.starts, exact, self._floor)

    def _steps(self, factor: int) -> int:
        return max(_STEPS, core_blocks(self._subjects.length, factor))

    def _compare(self, others: JoinWindows, exact: ExactInputs) -> None:
        theirs = pack_windows(others, self._metric)
        margins = float(theirs.places["square_error"].max()), float(theirs.places["level_error"].max())
        rules = _PairRules(self._rules.exclusion, self._floor, int(others.keys.min()), *margins)
        while not self._scan(theirs, rules, exact):
            pass

    def _scan(self, theirs: PackedSeries, rules: _PairRules, exact: ExactInputs) -> bool:
        """Return False if the factor proved too large, so that the slice must be scanned again."""
        own = self._packed
        factor = self._tuner.factor
        length = self._subjects.length
        error = column_error(length, self._steps(factor), factor)
        sampling = Downsampling(length, factor, self._metric.normalize, self._metric.has_levels, error)
        firsts, steps = _column_starts(theirs, factor, self._steps(factor))
        runs = self._own_runs(factor)
        filtered = int((np.diff(runs) + restart_cost(length, factor)).sum()) * steps * len(firsts)
        budget = self._tuner.budget(filtered)
        compared = 0
        for channel, lanes in product(range(len(own.points)), firsts.reshape(-1, DOUBLE_LANES)):
            column = self._own_column(sampling, channel)
            columns = sampling.columns(theirs, channel, lanes, steps)
            left = budget - compared
            compared += _scan_diagonals(
                own, column, runs, theirs, columns, channel, sampling, self.heaps, rules, exact, left
            )
            if compared > budget:
                break
        self._tuner.note(filtered, compared)
        return compared <= budget

    def _own_runs(self, factor: int) -> np.ndarray:
        """Return the first and last step of runs of subjects, which bridge gaps not worth a restart."""
        if factor not in self._runs:
            steps = self._places // factor
            cuts = np.flatnonzero(np.diff(steps) > restart_cost(self._subjects.length, factor))
            self._runs[factor] = np.column_stack([steps[np.append(0, cuts + 1)], steps[np.append(cuts, -1)]])
        return self._runs[factor]

    def _own_column(self, sampling: Downsampling, channel: int) -> GroupColumns:
        if (sampling.factor, channel) not in self._columns:
            steps = (len(self._packed.places) - sampling.length) // sampling.factor
            self._columns[sampling.factor, channel] = sampling.columns(
                self._packed, channel, np.zeros(1, np.int64), steps
            )
        return self._columns[sampling.factor, channel]


def _column_starts(packed: PackedSeries, factor: int, most_steps: int) -> tuple[np.ndarray, int]:
    """Return the first places of columns that cover every group of a packed series, and their steps."""
    first = int(packed.pieces[0, 0]) - factor + 1
    groups = int(packed.pieces[-1, 1]) + 1 - first
    abreast = max(1, DOUBLE_LANES // factor)
    stretches = abreast * -(-groups // (factor * abreast * most_steps))
    steps = -(-groups // (factor * stretches))
    return (first + np.arange(stretches)[:, None] * steps * factor + np.arange(factor)).ravel(), steps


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


class FactorTuner:
    """Adapts the downsampling factor to the share of groups that pass the filter.

    A doubled factor halves the filter's work, and lets more through. On noise it stays at 1.
    """

    def __init__(self, length: int, has_limit: bool):
        self._length = length
        self._max_factor = min(_MAX_FACTOR, (length + 1) // (_LEAST_BLOCKS + 1))
        # With no limit, nothing is pruned at first.
        self.factor = 1 << max(0, self._max_factor.bit_length() - 2) if has_limit else 1
        self._wait = 0  # turns until a larger factor may be tried
        self._patience = 1

    def _break_even(self, filtered: int) -> float:
        """Return how many comparisons take as long as filtering so many pairs of groups."""
        return filtered / (self._length * _COST_OF_A_POINT + self.factor * _COST_OF_A_MEMBER)

    def budget(self, filtered: int) -> int:
        """Return the number of comparisons beyond which it is better to start again at a smaller factor."""
        return int(_GIVE_UP * self._break_even(filtered)) if self.factor > 1 else 2**62

    def note(self, filtered: int, compared: int) -> None:
        """Halve, keep or double the factor after a scan, with exponential back-off from doubling."""
        share = compared / self._break_even(filtered)
        self._wait -= 1
        if share > _HALVE_ABOVE and self.factor > 1:
            self.factor //= 2
            self._wait = self._patience
            self._patience *= 2
        elif share < _DOUBLE_BELOW and self._wait <= 0 and 2 * self.factor <= self._max_factor:
            self.factor *= 2


# Filtering along diagonals


#: Diagonals that one lane follows at a time.
_UNROLL = 4
#: Pairs that pass come in clusters, so a scan may be ahead of its budget by this share of it.
_HEAD_START = 0.15
#: A group of subjects as the kernel reads it has the fields of a column, the first two negated, and a cutoff.
_CUTOFF = FIELDS
_ROW = FIELDS + 1
_NONE_PASS = np.inf
_ALL_PASS = -1 / LEAST_NORM**2


@kernel
def _scan_diagonals(
    own: PackedSeries,
    column: GroupColumns,
    runs: np.ndarray,
    theirs: PackedSeries,
    columns: GroupColumns,
    channel: int,
    sampling: Downsampling,
    heaps: np.ndarray,
    rules: _PairRules,
    exact: ExactInputs,
    most: int,
) -> int:
    """Offer every unpruned pair to its subject's heap, and return how many pairs of groups were compared.

    `runs` has the first and the last of each run of steps that have subjects. The scan stops early, with a
    count above `most`, once it is on course to compare more than that.
    """
    factor = sampling.factor
    steps = len(columns.means)
    bsf = np.empty(len(own.places))
    for place in range(len(bsf)):
        bsf[place] = _squared_bsf(own.places[place], heaps[own.places[place]["window"], 0], rules)
    rows = np.empty((len(column.means), _ROW))
    for step in range(len(rows)):
        for field in range(FIELDS):
            rows[step, field] = column.groups[step, field, 0] * (-1 if field <= DG else 1)
        _set_cutoff(rows[step], step * factor, own.stats, bsf, channel, sampling)
    passed = np.empty(steps, np.int64)
    carried = np.empty(steps * _UNROLL * DOUBLE_LANES)
    squares = np.empty(factor)
    entry = np.empty(1, NEIGHBOUR)
    compared = 0
    shifts = shifted = 0
    for run in range(len(runs)):
        shifts += runs[run, 1] - runs[run, 0] + steps
    for run in range(len(runs)):
        for shift in range(runs[run, 0] - steps + 1, runs[run, 1] + 1, _UNROLL):
            begin = max(0, runs[run, 0] - shift - _UNROLL + 1)
            end = min(steps, runs[run, 1] - shift + 1)
            count = _follow_diagonals(column, rows, columns, shift, begin, end, sampling, passed, carried)
            for vector in range(_UNROLL * count):
                other_step = passed[vector // _UNROLL]
                step = other_step + shift + vector % _UNROLL
                covariances = load_doubles(carried, vector * DOUBLE_LANES)
                at = other_step * FIELDS * DOUBLE_LANES
                lanes = -1
                # The cutoff is tested anew each time, since every pair that enters a heap may raise it.
                while lanes := lanes & negatives(
                    (_excess(covariances, rows[step], columns.groups, at, sampling.normalize),)
                ):
                    other_first = columns.firsts[first_lane(lanes)] + other_step * factor
                    lanes &= lanes - 1
                    if other_first > theirs.pieces[-1, 1]:  # _ALL_PASS lets even empty places pass
                        continue
                    compared += 1
                    first = step * factor
                    _group_squares(own, first, theirs, other_first, sampling.length, squares)
                    subjects = own.places[first:]
                    others = theirs.places[other_first:]
                    if _offer_group(subjects, others, squares, bsf[first:], heaps, entry[0], rules, exact):
                        _set_cutoff(rows[step], first, own.stats, bsf, channel, sampling)
            shifted += _UNROLL
            if compared > most * min(1.0, _HEAD_START + shifted / shifts):
                return max(compared, most + 1)
    return compared


@kernel(allocates=False)
def _follow_diagonals(
    own: GroupColumns,
    rows: np.ndarray,
    theirs: GroupColumns,
    shift: int,
    first: int,
    stop: int,
    sampling: Downsampling,
    passed: np.ndarray,
    carried: np.ndarray,
) -> int:
    """Filter their steps ``first:stop`` against ours that are `shift` to ``shift + 3`` further on.

    Each step in which a pair passes is written to `passed`, and its four vectors to `carried`. Returns how
    many.
    """
    step = first + shift
    a = _first_sum(own, step, theirs, first, sampling.error)
    b = _first_sum(own, step + 1, theirs, first, sampling.error)
    c = _first_sum(own, step + 2, theirs, first, sampling.error)
    d = _first_sum(own, step + 3, theirs, first, sampling.error)
    for block in range(len(own.blocks) - len(own.means)):
        sums = load_doubles(theirs.blocks, (first + block) * DOUBLE_LANES)
        ours = own.blocks[np.uint64(step + block) :]
        a = fused(-ours[0, 0], sums, a)
        b = fused(-ours[1, 0], sums, b)
        c = fused(-ours[2, 0], sums, c)
        d = fused(-ours[3, 0], sums, d)
    count = 0
    groups = theirs.groups
    for other_step in range(first, stop):
        row = np.uint64(other_step + shift)
        row_a = rows[row]
        row_b = rows[row + np.uint64(1)]
        row_c = rows[row + np.uint64(2)]
        row_d = rows[row + np.uint64(3)]
        at = other_step * FIELDS * DOUBLE_LANES
        excesses = (
            _excess(a, row_a, groups, at, sampling.normalize),
            _excess(b, row_b, groups, at, sampling.normalize),
            _excess(c, row_c, groups, at, sampling.normalize),
            _excess(d, row_d, groups, at, sampling.normalize),
        )
        if negatives(excesses):
            passed[count] = other_step
            store(carried, (_UNROLL * count) * DOUBLE_LANES, a)
            store(carried, (_UNROLL * count + 1) * DOUBLE_LANES, b)
            store(carried, (_UNROLL * count + 2) * DOUBLE_LANES, c)
            store(carried, (_UNROLL * count + 3) * DOUBLE_LANES, d)
            count += 1
        a = _stepped(a, row_a, groups, at)
        b = _stepped(b, row_b, groups, at)
        c = _stepped(c, row_c, groups, at)
        d = _stepped(d, row_d, groups, at)
    return count


@kernel(allocates=False)
def _set_cutoff(
    row: np.ndarray, first: int, stats: np.ndarray, bsf: np.ndarray, channel: int, sampling: Downsampling
) -> None:
    """Set the cutoff of the group at `first`: the least covariance that a candidate of norm 1 needs.

    Without normalising it is what the group adds to half a squared distance, less half its best-so-far.
    """
    most = _NO_BSF
    for place in range(first, first + sampling.factor):
        if bsf[place] == _NO_BSF:
            continue
        if not sampling.normalize:
            most = max(most, bsf[place] / len(stats))
            continue
        # A flat channel would let every candidate pass, so the others share the best-so-far.
        varying = 0
        for other in range(len(stats)):
            varying += stats[other, place, WEIGHT] > 0
        weight = stats[channel, place, WEIGHT]
        if weight > 0 or (channel == 0 and varying == 0):
            most = max(most, bsf[place] / (varying * weight * weight) if weight else np.inf)
    norm = row[NORM]
    if most == _NO_BSF:
        row[_CUTOFF] = _NONE_PASS
    elif not sampling.normalize:
        row[_CUTOFF] = norm - most / 2
    elif sampling.factor == 1:
        row[_CUTOFF] = norm - most / (2 * norm) if most < 2 * norm * norm else _ALL_PASS
    else:
        row[_CUTOFF] = np.sqrt(norm * norm - most) if most < norm * norm else _ALL_PASS


@kernel(allocates=False, forceinline=True)
def _first_sum(own: GroupColumns, step: int, theirs: GroupColumns, other_step: int, error: float) -> Any:
    """Return the negated covariance of two cores, before the products of their blocks are taken off."""
    count = len(own.blocks) - len(own.means)
    return fused(count * own.means[step, 0], load_doubles(theirs.means, other_step * DOUBLE_LANES), -error)


@kernel(allocates=False, forceinline=True)
def _excess(carried: Any, row: np.ndarray, groups: np.ndarray, at: int, normalize: bool) -> Any:
    """Return a vector that is negative in the lanes where a pair passes the cutoff."""
    bulk = load_doubles(groups, at + NORM * DOUBLE_LANES)
    if normalize:
        return fused(row[_CUTOFF], bulk, carried)
    gap = fused(-1.0, load_doubles(groups, at + CORE_LEVEL * DOUBLE_LANES), row[CORE_LEVEL])
    apart = fused(gap, gap, fused(1.0, bulk, row[_CUTOFF]))
    return fused(fused(carried, load_doubles(groups, at + SCALE * DOUBLE_LANES), -0.0), row[SCALE], apart)


@kernel(allocates=False, forceinline=True)
def _stepped(carried: Any, row: np.ndarray, groups: np.ndarray, at: int) -> Any:
    """Return the negated covariances one step further along their diagonals."""
    rise = load_doubles(groups, at + DF * DOUBLE_LANES)
    swing = load_doubles(groups, at + DG * DOUBLE_LANES)
    return fused(row[DF], swing, fused(row[DG], rise, carried))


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
        return _NO_BSF
    distance = farthest["upper"] + subject["level_error"] + rules.level_error
    return float(min(distance * distance + subject["square_error"] + rules.square_error, LARGEST_SQUARE))
