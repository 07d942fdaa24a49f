"""The kernel of a join: one column of subjects against 16 of candidates, four diagonals at a time.

It carries the covariance of two cores along each diagonal, negated and with its rounding error taken off.
With r for that covariance as a correlation, and n for the norm of the subject's centred core once the window
is normalised, a pair has

    distance**2 >= n**2 * (1 - r**2)

and at pace 1 exactly ``2 * length * (1 - r)``. So a subject's reach gives a least correlation. A pair in
reach is within its even share of the reach in some channel, so each channel is filtered by itself.
"""

from typing import Any

import numpy as np

from distindex.jit import kernel
from distindex.search.joining.columns import (
    BULK,
    CORE_LEVEL,
    FIELDS,
    RISE,
    SCALE,
    SWING,
    Coarsening,
    Columns,
)
from distindex.search.joining.doubles import WIDTH, fused, load, negatives
from distindex.search.joining.margins import LEAST_NORM
from distindex.search.joining.pairs import NO_REACH, Terms, group_squares, make_entry, reach_of
from distindex.search.joining.ranking import ENTRY, Scales, enter
from distindex.search.joining.ribbon import WEIGHT, Ribbon
from distindex.search.lanes import first_lane

_ABREAST = 4
#: A group of subjects as the kernel reads it has the fields of a column, the first two negated, and a *gate*.
_GATE = FIELDS
_ROW = FIELDS + 1
_SHUT = np.inf
_OPEN = -1 / LEAST_NORM**2


@kernel(allocates=False)
def _set_gate(
    row: np.ndarray, first: int, facts: np.ndarray, reaches: np.ndarray, channel: int, how: Coarsening
) -> None:
    """For the group at a place: the least covariance that a candidate of norm 1 needs.

    Without normalising it is what the group adds to half a squared distance, less half its reach.
    """
    most = NO_REACH
    for place in range(first, first + how.pace):
        if reaches[place] == NO_REACH:
            continue
        if not how.normalize:
            most = max(most, reaches[place] / len(facts))
            continue
        # A flat channel would let every candidate pass, so the others share the reach.
        varying = 0
        for other in range(len(facts)):
            varying += facts[other, place, WEIGHT] > 0
        weight = facts[channel, place, WEIGHT]
        if weight > 0 or (channel == 0 and varying == 0):
            most = max(most, reaches[place] / (varying * weight * weight) if weight else np.inf)
    norm = row[BULK]
    if most == NO_REACH:
        row[_GATE] = _SHUT
    elif not how.normalize:
        row[_GATE] = norm - most / 2
    elif how.pace == 1:
        row[_GATE] = norm - most / (2 * norm) if most < 2 * norm * norm else _OPEN
    else:
        row[_GATE] = np.sqrt(norm * norm - most) if most < norm * norm else _OPEN


@kernel(allocates=False, forceinline=True)
def _first_sum(own: Columns, step: int, theirs: Columns, other_step: int, error: float) -> Any:
    """What the negated covariance of two cores is, before the products of their blocks are taken off."""
    count = len(own.blocks) - len(own.means)
    return fused(count * own.means[step, 0], load(theirs.means, other_step * WIDTH), -error)


@kernel(allocates=False, forceinline=True)
def _excess(carried: Any, row: np.ndarray, groups: np.ndarray, at: int, normalize: bool) -> Any:
    """Negative where a pair may be in reach."""
    bulk = load(groups, at + BULK * WIDTH)
    if normalize:
        return fused(row[_GATE], bulk, carried)
    gap = fused(-1.0, load(groups, at + CORE_LEVEL * WIDTH), row[CORE_LEVEL])
    apart = fused(gap, gap, fused(1.0, bulk, row[_GATE]))
    return fused(fused(carried, load(groups, at + SCALE * WIDTH), -0.0), row[SCALE], apart)


@kernel(allocates=False, forceinline=True)
def _stepped(carried: Any, row: np.ndarray, groups: np.ndarray, at: int) -> Any:
    rise = load(groups, at + RISE * WIDTH)
    swing = load(groups, at + SWING * WIDTH)
    return fused(row[RISE], swing, fused(row[SWING], rise, carried))


@kernel(allocates=False)
def _follow(
    own: Columns,
    rows: np.ndarray,
    theirs: Columns,
    shift: int,
    first: int,
    stop: int,
    how: Coarsening,
    passed: np.ndarray,
) -> int:
    """Compare their steps from `first` to `stop` with ours that are `shift` to ``shift + 3`` further on.

    Each step that has a pair to look at gets a row of `passed`: the step, and a bit for each pair.
    """
    step = first + shift
    a = _first_sum(own, step, theirs, first, how.error)
    b = _first_sum(own, step + 1, theirs, first, how.error)
    c = _first_sum(own, step + 2, theirs, first, how.error)
    d = _first_sum(own, step + 3, theirs, first, how.error)
    for block in range(len(own.blocks) - len(own.means)):
        sums = load(theirs.blocks, (first + block) * WIDTH)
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
        at = other_step * FIELDS * WIDTH
        excesses = (
            _excess(a, row_a, groups, at, how.normalize),
            _excess(b, row_b, groups, at, how.normalize),
            _excess(c, row_c, groups, at, how.normalize),
            _excess(d, row_d, groups, at, how.normalize),
        )
        a = _stepped(a, row_a, groups, at)
        b = _stepped(b, row_b, groups, at)
        c = _stepped(c, row_c, groups, at)
        d = _stepped(d, row_d, groups, at)
        if negatives(excesses):
            passed[count, 0] = other_step
            passed[count, 1] = (
                negatives(excesses[:1])
                | negatives(excesses[1:2]) << WIDTH
                | negatives(excesses[2:3]) << 2 * WIDTH
                | negatives(excesses[3:]) << 3 * WIDTH
            )
            count += 1
    return count


@kernel
def sweep(
    own: Ribbon,
    column: Columns,
    theirs: Ribbon,
    columns: Columns,
    channel: int,
    how: Coarsening,
    heaps: np.ndarray,
    terms: Terms,
    scales: Scales,
    most: int,
) -> int:
    """Enter every pair in reach in its subject's heap, and count the pairs of groups that were compared.

    It gives up once those are more than `most`.
    """
    pace = how.pace
    steps = len(columns.means)
    reaches = np.empty(len(own.places))
    for place in range(len(reaches)):
        reaches[place] = reach_of(own.places[place], heaps[own.places[place]["window"], 0], terms)
    rows = np.empty((len(column.means), _ROW))
    for step in range(len(rows)):
        for field in range(FIELDS):
            rows[step, field] = column.groups[step, field, 0] * (-1 if field <= SWING else 1)
        _set_gate(rows[step], step * pace, own.facts, reaches, channel, how)
    passed = np.empty((steps, 2), np.int64)
    squares = np.empty(pace)
    entries = np.empty(1, ENTRY)
    compared = 0
    for piece in range(len(own.pieces)):
        first_step = own.pieces[piece, 0] // pace
        last_step = own.pieces[piece, 1] // pace
        for shift in range(first_step - steps + 1, last_step + 1, _ABREAST):
            begin = max(0, first_step - shift - _ABREAST + 1)
            end = min(steps, last_step - shift + 1)
            for row in range(_follow(column, rows, columns, shift, begin, end, how, passed)):
                other_step = passed[row, 0]
                bits = passed[row, 1]
                while bits:
                    bit = first_lane(bits)
                    bits &= bits - 1
                    step = other_step + shift + bit // WIDTH
                    first = step * pace
                    other_first = columns.firsts[bit % WIDTH] + other_step * pace
                    if other_first > theirs.pieces[-1, 1]:  # an open gate lets even empty places pass
                        continue
                    group_squares(own, first, theirs, other_first, how.length, squares)
                    compared += 1
                    has_changed = False
                    for at in range(pace):
                        if not squares[at] <= reaches[first + at]:
                            continue
                        subject = own.places[first + at]
                        other = theirs.places[other_first + at]
                        heap = heaps[subject["window"]]
                        is_later_copy = heap[0]["upper"] == 0 and other["key"] > heap[0]["key"]
                        if abs(other["key"] - subject["key"]) > terms.exclusion and not is_later_copy:
                            make_entry(entries[0], subject, other, squares[at])
                            enter(heap, entries[0], subject["start"], scales)
                            reaches[first + at] = reach_of(subject, heap[0], terms)
                            has_changed = True
                    if has_changed:
                        _set_gate(rows[step], first, own.facts, reaches, channel, how)
            if compared > most:
                return compared
    return compared
