"""A join of windows that computes whole rows of their distance matrix, after STOMP.

A subject's row has a lower bound on its squared distance to every candidate of a slice, which is tight but
for rounding. Each row follows from the one before by SCAMP's two products, in every channel,
so the work grows as the pairs times the channels, whatever the data. With the row at hand, a subject can take
its nearest, strike out what is near that, and take the next. Only what is taken, or ties, is measured.

The packed candidates of a slice are cut into 16 stretches, one for each SIMD lane, so a row is
``[step, lane]``. A *cell* is `_CELL` steps of one lane. Picking looks first at the least bound of each cell.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.search.margins import EPSILON, LARGEST_SQUARE, column_error
from distindex.search.matrix_profile.neighbours import (
    ExactInputs,
    FlatWindows,
    Join,
    JoinRules,
    distance_to,
    prepare_subject,
)
from distindex.search.matrix_profile.packing import (
    ENERGY,
    LEVEL,
    WEIGHT,
    JoinWindows,
    PackedSeries,
    pack_windows,
)
from distindex.search.simd import DOUBLE_LANES as LANES
from distindex.search.simd import aligned_empty, at_most, first_lane, fused, load_doubles, smaller, store
from distindex.stopping import checkpoint

#: The points of a slice, whose columns and four rows stay in the second-level cache.
SLICE_POINTS = 1 << 13
#: Neighbours that must stand apart get longer slices, since a clash across two slices costs another pass.
_LONGER = 4
#: The most pairs, times their channels, between two chances to stop.
_PAIRS_IN_A_CALL = 1 << 30
_CELL = 32
#: The rows that are computed together.
_ROWS = 4
#: An error e of a distance d is moved into its square, by (d + e)**2 <= (1 + s) d**2 + (1 + 1 / s) e**2.
_SLACK = 2.0**-16
_NO_KIND = -1
_NEVER = np.iinfo(np.int64).max
#: With this in `settled`, a subject's neighbours stand apart from all that it found in earlier slices.
ALL_SETTLED = _NEVER


class SlicedJoin(Join):
    """A join that follows all the rules, and keeps each heap sorted from the farthest.

    Neighbours stand `apart` from those of the same slice, and from a subject's `settled` nearest. Those of
    different slices may clash, which `nth.py` mends.
    """

    def __init__(self, subjects: JoinWindows, k: int, rules: JoinRules):
        super().__init__(subjects, k, rules)
        self.settled = np.zeros(subjects.size, np.int64)
        self._clocks = subjects.clocks if rules.is_past else np.full(subjects.size, _NEVER)

    def meet(self, others: JoinWindows) -> Iterator[int]:
        if not others.size:
            return
        shares = self._shares(others)
        count = max(1, round(shares[-1]))
        edges = np.unique([*shares.searchsorted(np.arange(count) * shares[-1] / count), others.size]).tolist()
        for first, stop in pairwise(edges):
            some = others.only(slice(first, stop))
            rows = self.open_rows()
            keys = self._subjects.keys[rows]
            is_beyond = np.maximum(keys - some.keys.min(), some.keys.max() - keys) > self._rules.exclusion
            may_have_any = is_beyond & (self._clocks[rows] > some.clocks.min())
            if may_have_any.any():
                self._compare(rows[may_have_any], some)
            yield some.size * int(may_have_any.sum()) // max(len(rows), 1)

    def _shares(self, others: JoinWindows) -> np.ndarray:
        """Return how many slices the candidates before each would fill."""
        raise NotImplementedError

    def _compare(self, rows: np.ndarray, others: JoinWindows) -> None:
        """Offer a slice of candidates to these subjects."""
        raise NotImplementedError


# The fields of a window in one channel. One step along a diagonal adds  DF * DG' + DG * DF'  to a covariance.
_DF, _DG, _WEIGHT, _LEVEL, _FIELDS = range(5)


class _Columns(NamedTuple):
    """A packed series cut into equal stretches. Step s of lane i is the place ``first + i * steps + s``."""

    first: int
    places: np.ndarray  # as in the packed series
    points: np.ndarray  # float64[channel, step + length, lane]
    means: np.ndarray  # float64[channel, step, lane]
    fields: np.ndarray  # float64[channel, step, field, lane]
    #: float64[step, lane]: the energy of all channels, less the window's errors. Infinite with no window.
    energies: np.ndarray

    @classmethod
    def of(cls, packed: PackedSeries, length: int, lanes: int) -> "_Columns":
        first = int(packed.pieces[0, 0])
        steps = (int(packed.pieces[-1, 1]) - first) // lanes + 1 + _ROWS
        channels = len(packed.points)
        columns = cls(
            first,
            packed.places,
            aligned_empty((channels, steps + length, lanes)),
            aligned_empty((channels, steps, lanes)),
            aligned_empty((channels, steps, _FIELDS, lanes)),
            aligned_empty((steps, lanes)),
        )
        _fill_columns(columns, packed, np.empty(lanes))
        return columns


class _Cells(NamedTuple):
    """What holds for all the candidates of each cell, as flat ``int64[step // _CELL, lane]``."""

    first_keys: np.ndarray
    last_keys: np.ndarray
    first_clocks: np.ndarray
    kinds: np.ndarray  # if all are flat, and of one kind


class _Candidates(NamedTuple):
    columns: _Columns
    cells: _Cells
    clocks: np.ndarray  # int64[window]
    kinds: np.ndarray  # int64[window]: of a flat one
    error: float  # the `column_error`
    #: float64[window]: the distance from a *blank* subject, which is flat and z-normalised. No bound tells
    #: these apart, so if there is such a subject they are all measured once.
    from_blank: np.ndarray
    cells_from_blank: np.ndarray  # float64[cell]: the least of those


class _Subjects(NamedTuple):
    columns: _Columns  # in one lane
    clocks: np.ndarray  # int64[subject]
    heaps: np.ndarray
    settled: np.ndarray
    exclusion: int
    apart: int
    scratch: np.ndarray  # float64[lane]


class RowJoin(SlicedJoin):
    """A join under the Euclidean distance that computes every pair which the rules leave."""

    def __init__(self, subjects: JoinWindows, k: int, rules: JoinRules):
        super().__init__(subjects, k, rules)
        self._columns = _Columns.of(pack_windows(subjects, self._metric), subjects.length, 1)
        self._steps = np.flatnonzero(self._columns.places["window"] >= 0) - self._columns.first
        self._is_blank = subjects.are_flat & self._metric.normalize

    def _shares(self, others: JoinWindows) -> np.ndarray:
        may_clash = self._rules.apart and self.settled[0] != ALL_SETTLED
        longer = max(1, _LONGER // len(self._subjects.values)) if may_clash else 1
        points = SLICE_POINTS * max(longer, others.length // 1024)
        return np.asarray((others.starts - others.starts[0]) / points)

    def _compare(self, rows: np.ndarray, others: JoinWindows) -> None:
        rules = self._rules
        columns = _Columns.of(pack_windows(others, self._metric), others.length, LANES)
        steps = len(columns.energies)
        flats = FlatWindows.of(others, rules.measure)
        kinds = np.full(others.size, _NO_KIND)
        kinds[flats.rows] = flats.kinds
        cells = _Cells(*np.empty((len(_Cells._fields), -(-steps // _CELL) * LANES), np.int64))
        error = column_error(others.length, steps, 1)
        from_blank = np.zeros(others.size), np.empty(len(cells.kinds))
        theirs = _Candidates(columns, cells, others.clocks, kinds, error, *from_blank)
        exact = ExactInputs.of(self._subjects, others, self._metric)
        blanks = self._subjects.starts[rows[self._is_blank[rows]]]
        _describe_cells(theirs, exact, int(blanks[0]) if len(blanks) else -1)
        own = _Subjects(
            self._columns,
            self._clocks,
            self.heaps,
            self.settled,
            rules.exclusion,
            rules.apart,
            np.empty(LANES),
        )
        carried = aligned_empty(columns.means.shape)
        bounds = aligned_empty((_ROWS, steps * LANES))
        least = aligned_empty((_ROWS, len(cells.kinds)))
        for some in np.array_split(self._steps[rows], 1 + len(rows) * carried.size // _PAIRS_IN_A_CALL):
            checkpoint()
            _join_rows(own, some, theirs, exact, carried, bounds, least)


# Laying out the windows


@kernel(allocates=False)
def _fill_columns(columns: _Columns, packed: PackedSeries, totals: np.ndarray) -> None:
    """Fill the arrays of `columns`. `totals` is scratch for each lane."""
    channels, steps, lanes = columns.means.shape
    length = columns.points.shape[1] - steps
    for channel in range(channels):
        points = columns.points[channel]
        stats = packed.stats[channel]
        for step in range(steps + length):
            for lane in range(lanes):
                points[step, lane] = packed.points[channel, columns.first + lane * steps + step]
        for step in range(steps):
            if step % length == 0:  # which keeps the rounding from building up
                for lane in range(lanes):
                    totals[lane] = 0.0
                for point in range(step, step + length):
                    for lane in range(lanes):
                        totals[lane] += points[point, lane]
            fields = columns.fields[channel, step]
            for lane in range(lanes):
                dropped = points[step, lane]
                gained = points[step + length, lane]
                mean = columns.means[channel, step, lane] = totals[lane] / length
                totals[lane] += gained - dropped
                fields[_DF, lane] = (gained - dropped) / 2
                fields[_DG, lane] = (gained - totals[lane] / length) + (dropped - mean)
                place = columns.first + lane * steps + step
                fields[_WEIGHT, lane] = stats[place, WEIGHT]
                fields[_LEVEL, lane] = stats[place, LEVEL]
                energy = columns.energies[step, lane]
                if not channel:
                    known = packed.places[place]
                    energy = -known["square_error"] - 4 / _SLACK * known["level_error"] ** 2
                columns.energies[step, lane] = energy + stats[place, ENERGY] * (1 - 16 * channels * EPSILON)


@kernel(allocates=False)
def _describe_cells(theirs: _Candidates, exact: ExactInputs, blank: int) -> None:
    """Fill `cells`, and the distances from the blank subject that starts at `blank`, unless that is -1."""
    cells = theirs.cells
    if blank >= 0:
        prepare_subject(blank, exact)
    for cell in range(len(cells.kinds)):
        first_key = first_clock = _NEVER
        last_key = kind = _NO_KIND
        theirs.cells_from_blank[cell] = np.inf
        for step in _steps_of(cell, theirs):
            other = _candidate(step * LANES + cell % LANES, theirs)
            window = other["window"]
            if window >= 0:
                kind = (
                    theirs.kinds[window] if first_key == _NEVER or kind == theirs.kinds[window] else _NO_KIND
                )
                first_key = min(first_key, other["key"])
                last_key = max(last_key, other["key"])
                first_clock = min(first_clock, theirs.clocks[window])
                if blank >= 0:
                    theirs.from_blank[window] = distance_to(other["start"], exact)
                    theirs.cells_from_blank[cell] = min(
                        theirs.cells_from_blank[cell], theirs.from_blank[window]
                    )
        cells.first_keys[cell] = first_key
        cells.last_keys[cell] = last_key
        cells.first_clocks[cell] = first_clock
        cells.kinds[cell] = kind


@kernel(allocates=False, forceinline=True)
def _steps_of(cell: int, theirs: _Candidates) -> range:
    first = cell // LANES * _CELL
    return range(first, min(first + _CELL, len(theirs.columns.energies)))


@kernel(allocates=False, forceinline=True)
def _candidate(at: int, theirs: _Candidates) -> Any:
    """Return the place that a flat index into a row stands for."""
    columns = theirs.columns
    return columns.places[columns.first + at % LANES * len(columns.energies) + at // LANES]


# Computing rows


@kernel
def _join_rows(
    own: _Subjects,
    steps: np.ndarray,
    theirs: _Candidates,
    exact: ExactInputs,
    carried: np.ndarray,
    bounds: np.ndarray,
    least: np.ndarray,
) -> None:
    """Compute the rows of the subjects at some rising `steps`, and pick their neighbours.

    `carried` gets each channel's negated covariances for the next row. `bounds` gets `_ROWS` rows, without
    their subjects' energies, and `least` the least of each of their cells.
    """
    zones = np.empty(2 * own.heaps.shape[1] + 1, np.int64)
    reached = -exact.length - _ROWS  # the step of the next row
    for step in steps:
        if step - reached > exact.length // 8:
            reached = step
            for channel in range(len(carried)):
                _restart(own.columns, step, theirs, channel, carried[channel])
        while reached <= step:
            for channel in range(len(carried)):
                _add_channel(own.columns, reached, theirs, channel, carried[channel], bounds, least)
            reached += _ROWS
        row = step - reached + _ROWS
        _pick_neighbours(own, step, theirs, bounds[row], least[row], zones, exact)


@kernel(allocates=False, forceinline=True)
def _first_sum(own: _Columns, step: int, theirs: _Candidates, other_step: int, channel: int) -> Any:
    """Return negated covariances less their error, before the products of their points are taken off."""
    length = own.points.shape[1] - len(own.energies)
    means = load_doubles(theirs.columns.means[channel], other_step * LANES)
    return fused(length * own.means[channel, step, 0], means, -theirs.error)


@kernel(allocates=False)
def _restart(own: _Columns, step: int, theirs: _Candidates, channel: int, carried: np.ndarray) -> None:
    """Compute one row of negated covariances from the points, four steps at a time."""
    x = own.points[channel, step:]
    y = theirs.columns.points[channel]
    for begin in range(0, len(carried), 4):
        first = min(begin, len(carried) - 4)
        a = _first_sum(own, step, theirs, first, channel)
        b = _first_sum(own, step, theirs, first + 1, channel)
        c = _first_sum(own, step, theirs, first + 2, channel)
        d = _first_sum(own, step, theirs, first + 3, channel)
        for point in range(len(y) - len(carried)):
            at = (first + point) * LANES
            a = fused(-x[point, 0], load_doubles(y, at), a)
            b = fused(-x[point, 0], load_doubles(y, at + LANES), b)
            c = fused(-x[point, 0], load_doubles(y, at + 2 * LANES), c)
            d = fused(-x[point, 0], load_doubles(y, at + 3 * LANES), d)
        store(carried, first * LANES, a)
        store(carried, (first + 1) * LANES, b)
        store(carried, (first + 2) * LANES, c)
        store(carried, (first + 3) * LANES, d)


@kernel(allocates=False)
def _add_channel(
    own: _Columns,
    step: int,
    theirs: _Candidates,
    channel: int,
    carried: np.ndarray,
    bounds: np.ndarray,
    least: np.ndarray,
) -> None:
    """Add a channel to the four rows from `step`, and move its `carried` on to the row after them."""
    x = own.points[channel, step:]
    y = theirs.columns.points[channel]
    b = _first_sum(own, step + 1, theirs, 0, channel)
    c = _first_sum(own, step + 2, theirs, 0, channel)
    d = _first_sum(own, step + 3, theirs, 0, channel)
    e = _first_sum(own, step + 4, theirs, 0, channel)
    for point in range(len(y) - len(carried)):
        points = load_doubles(y, point * LANES)
        b = fused(-x[point + 1, 0], points, b)
        c = fused(-x[point + 2, 0], points, c)
        d = fused(-x[point + 3, 0], points, d)
        e = fused(-x[point + 4, 0], points, e)
    ours = own.fields[channel, step:]
    row_a, row_b, row_c, row_d = _numbers(ours[0]), _numbers(ours[1]), _numbers(ours[2]), _numbers(ours[3])
    fields = theirs.columns.fields[channel]
    energies = theirs.columns.energies.reshape(-1)
    to_a, to_b, to_c, to_d = bounds[0], bounds[1], bounds[2], bounds[3]
    from_a, from_b, from_c, from_d = (
        (to_a, to_b, to_c, to_d) if channel else (energies, energies, energies, energies)
    )
    for cell in range(least.shape[1] // LANES):
        least_a = least_b = least_c = least_d = fused(0.0, load_doubles(y, 0), np.inf)
        for other_step in range(cell * _CELL, min((cell + 1) * _CELL, len(carried))):
            at = other_step * LANES
            other = _vectors(fields, at * _FIELDS)
            a = load_doubles(carried, at)
            store(carried, at, e)
            least_a = smaller(least_a, _added(a, row_a, other, from_a, to_a, at))
            least_b = smaller(least_b, _added(b, row_b, other, from_b, to_b, at))
            least_c = smaller(least_c, _added(c, row_c, other, from_c, to_c, at))
            least_d = smaller(least_d, _added(d, row_d, other, from_d, to_d, at))
            e = _stepped(d, row_d, other)
            d = _stepped(c, row_c, other)
            c = _stepped(b, row_b, other)
            b = _stepped(a, row_a, other)
        store(least[0], cell * LANES, least_a)
        store(least[1], cell * LANES, least_b)
        store(least[2], cell * LANES, least_c)
        store(least[3], cell * LANES, least_d)


@kernel(allocates=False, forceinline=True)
def _numbers(fields: np.ndarray) -> Any:
    """Return a subject's fields, as `_added` and `_stepped` take them."""
    return -fields[_DF, 0], -fields[_DG, 0], 2 * fields[_WEIGHT, 0], fields[_LEVEL, 0]


@kernel(allocates=False, forceinline=True)
def _vectors(fields: np.ndarray, at: int) -> Any:
    return (
        load_doubles(fields, at + _DF * LANES),
        load_doubles(fields, at + _DG * LANES),
        load_doubles(fields, at + _WEIGHT * LANES),
        load_doubles(fields, at + _LEVEL * LANES),
    )


@kernel(allocates=False, forceinline=True)
def _added(carried: Any, own: Any, other: Any, source: np.ndarray, target: np.ndarray, at: int) -> Any:
    """Add one channel's part of 16 squared distances to those in `source`, and store and return the sums."""
    gap = other[_LEVEL] - own[_LEVEL]
    total = fused(carried * other[_WEIGHT], own[_WEIGHT], fused(gap, gap, load_doubles(source, at)))
    store(target, at, total)
    return total


@kernel(allocates=False, forceinline=True)
def _stepped(carried: Any, own: Any, other: Any) -> Any:
    return fused(own[_DF], other[_DG], fused(own[_DG], other[_DF], carried))


# Picking neighbours from a row


@kernel(allocates=False)
def _pick_neighbours(
    own: _Subjects,
    step: int,
    theirs: _Candidates,
    bounds: np.ndarray,
    least: np.ndarray,
    zones: np.ndarray,
    exact: ExactInputs,
) -> None:
    """Put a row's nearest that stand apart into their subject's heap, while they precede its farthest.

    `zones` is scratch for the subject's key, and those from which its next neighbour must stand apart.
    """
    subject = own.columns.places[own.columns.first + step]
    heap = own.heaps[subject["window"]]
    clock = own.clocks[subject["window"]]
    energy = own.columns.energies[step, 0]
    if _least_cell(least, _reach(heap[0]["upper"], energy), own.scratch) < 0:
        return
    prepare_subject(subject["start"], exact)
    zones[0] = subject["key"]
    _strike_cells(least, theirs.cells, zones[0], own.exclusion, clock)
    count = 1 + min(own.settled[subject["window"]], len(heap))
    for zone in range(1, count):
        zones[zone] = heap[len(heap) - zone]["key"]
        _strike_cells(least, theirs.cells, zones[zone], own.apart, clock)
    for _ in range(len(heap)):
        at, distance = _nearest(own, theirs, bounds, least, zones[:count], step, heap[0], exact)
        if at < 0:
            return
        other = _candidate(at, theirs)
        rank = 0
        while rank + 1 < len(heap) and _precedes(distance, other["key"], heap[rank + 1]):
            heap[rank] = heap[rank + 1]
            rank += 1
        heap[rank]["lower"] = heap[rank]["upper"] = distance
        heap[rank]["key"] = other["key"]
        heap[rank]["window_id"] = other["window_id"]
        heap[rank]["is_blank"] = False
        bounds[at] = np.inf
        if not rank:
            return
        if own.apart:
            zones[count] = other["key"]
            count += 1
            _strike_cells(least, theirs.cells, other["key"], own.apart, clock)


@kernel(allocates=False)
def _nearest(
    own: _Subjects,
    theirs: _Candidates,
    bounds: np.ndarray,
    least: np.ndarray,
    zones: np.ndarray,
    own_step: int,
    farthest: np.void,
    exact: ExactInputs,
) -> tuple[int, float]:
    """Return the flat index and distance of the nearest that is allowed and precedes `farthest`; or -1."""
    subject = own.columns.places[own.columns.first + own_step]
    clock = own.clocks[subject["window"]]
    energy = own.columns.energies[own_step, 0]
    is_blank = subject["level_error"] == 0
    best = (farthest["upper"], farthest["key"])
    found = first = -1
    while first < 0:  # the least bound is almost always the answer, and its distance prunes the others
        cell = _least_cell(least, _reach(best[0], energy), own.scratch)
        if cell < 0:
            return found, best[0]
        before = least[cell]
        lowest = np.inf
        for step in _steps_of(cell, theirs):
            at = step * LANES + cell % LANES
            first = at if bounds[at] < lowest else first
            lowest = min(lowest, bounds[at])
        if lowest > before or not _is_allowed(own, theirs, first, zones, clock):
            least[cell] = _strike_in_cell(own, theirs, cell, bounds, zones, clock)
            first = -1
    other = _candidate(first, theirs)
    kind = theirs.kinds[other["window"]]  # of the last that was measured
    distance = distance_to(other["start"], exact)
    if (distance, other["key"]) < best:
        found, best = first, (distance, other["key"])
    for begin in range(0, len(least), LANES):
        lanes = at_most(load_doubles(least, begin), _reach(best[0], energy))
        while lanes:
            cell = begin + first_lane(lanes)
            lanes &= lanes - 1
            is_known = kind != _NO_KIND and theirs.cells.kinds[cell] == kind
            nearest = theirs.cells_from_blank[cell] if is_blank else distance if is_known else 0.0
            if (nearest, theirs.cells.first_keys[cell]) >= best:
                continue
            for step in _steps_of(cell, theirs):
                at = step * LANES + cell % LANES
                if bounds[at] > _reach(best[0], energy) or at == first:
                    continue
                other = _candidate(at, theirs)
                if (0.0, other["key"]) >= best or not _is_allowed(own, theirs, at, zones, clock):
                    continue
                if is_blank:
                    distance = theirs.from_blank[other["window"]]
                elif kind == _NO_KIND or kind != theirs.kinds[other["window"]]:
                    kind = theirs.kinds[other["window"]]
                    distance = distance_to(other["start"], exact)
                if (distance, other["key"]) < best:
                    found, best = at, (distance, other["key"])
    return found, best[0]


@kernel(allocates=False, forceinline=True)
def _reach(distance: float, energy: float) -> float:
    """Return the greatest bound that a candidate within `distance` of a subject of this energy can have."""
    return float(min(distance * distance * (1 + 2 * _SLACK) - energy, LARGEST_SQUARE))


@kernel(allocates=False, forceinline=True)
def _precedes(distance: float, key: int, entry: np.void) -> bool:
    return bool((distance, key) < (entry["upper"], entry["key"]))


@kernel(allocates=False, forceinline=True)
def _is_allowed(own: _Subjects, theirs: _Candidates, at: int, zones: np.ndarray, clock: int) -> bool:
    other = _candidate(at, theirs)
    is_allowed = theirs.clocks[other["window"]] < clock and abs(other["key"] - zones[0]) > own.exclusion
    for zone in range(1, len(zones)):
        is_allowed &= abs(other["key"] - zones[zone]) > own.apart
    return bool(is_allowed)


@kernel(allocates=False)
def _strike_in_cell(
    own: _Subjects, theirs: _Candidates, cell: int, bounds: np.ndarray, zones: np.ndarray, clock: int
) -> float:
    """Rule out the candidates of a cell that are not allowed, and return the least bound that is left."""
    lowest = np.inf
    for step in _steps_of(cell, theirs):
        at = step * LANES + cell % LANES
        if bounds[at] < np.inf and not _is_allowed(own, theirs, at, zones, clock):
            bounds[at] = np.inf
        lowest = min(lowest, bounds[at])
    return lowest


@kernel(allocates=False)
def _strike_cells(least: np.ndarray, cells: _Cells, key: int, radius: int, clock: int) -> None:
    """Rule out the cells whose keys are all within `radius` of `key`, or whose clocks all reach `clock`."""
    for cell in range(len(least)):
        is_near = (cells.first_keys[cell] - key >= -radius) & (cells.last_keys[cell] - key <= radius)
        least[cell] = np.inf if is_near | (cells.first_clocks[cell] >= clock) else least[cell]


@kernel(allocates=False)
def _least_cell(least: np.ndarray, reach: float, scratch: np.ndarray) -> int:
    """Return the cell with the least bound, or -1 if that is above `reach`."""
    lowest = load_doubles(least, 0)
    for begin in range(LANES, len(least), LANES):
        lowest = smaller(lowest, load_doubles(least, begin))
    if not at_most(lowest, reach):
        return -1
    store(scratch, 0, lowest)
    for lane in range(LANES):
        reach = min(reach, scratch[lane])
    for begin in range(0, len(least), LANES):
        lanes = at_most(load_doubles(least, begin), reach)
        if lanes:
            cell: int = begin + first_lane(lanes)
            return cell
    return -1
