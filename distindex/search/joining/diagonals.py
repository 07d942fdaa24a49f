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
from distindex.search.joining.doubles import WIDTH, fused, load, negatives, store
from distindex.search.joining.margins import LEAST_NORM
from distindex.search.joining.pairs import NO_REACH, Terms, enter_group, group_squares, reach_of
from distindex.search.joining.ranking import ENTRY, Scales
from distindex.search.joining.ribbon import WEIGHT, Ribbon
from distindex.search.lanes import first_lane

_ABREAST = 4
#: Pairs in reach come in clusters, so a sweep may be ahead of its budget by this share of it.
_HEAD_START = 0.15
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
    carried: np.ndarray,
) -> int:
    """Compare their steps from `first` to `stop` with ours that are `shift` to ``shift + 3`` further on.

    Each step that has a pair to look at is written to `passed`, and its four vectors to `carried`.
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
        if negatives(excesses):
            passed[count] = other_step
            store(carried, (_ABREAST * count) * WIDTH, a)
            store(carried, (_ABREAST * count + 1) * WIDTH, b)
            store(carried, (_ABREAST * count + 2) * WIDTH, c)
            store(carried, (_ABREAST * count + 3) * WIDTH, d)
            count += 1
        a = _stepped(a, row_a, groups, at)
        b = _stepped(b, row_b, groups, at)
        c = _stepped(c, row_c, groups, at)
        d = _stepped(d, row_d, groups, at)
    return count


@kernel
def sweep(
    own: Ribbon,
    column: Columns,
    runs: np.ndarray,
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

    `runs` has the first and the last of each run of steps that have subjects. It gives up, with a count
    above `most`, once it is set to compare more than that.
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
    passed = np.empty(steps, np.int64)
    carried = np.empty(steps * _ABREAST * WIDTH)
    squares = np.empty(pace)
    entry = np.empty(1, ENTRY)
    compared = 0
    shifts = shifted = 0
    for run in range(len(runs)):
        shifts += runs[run, 1] - runs[run, 0] + steps
    for run in range(len(runs)):
        for shift in range(runs[run, 0] - steps + 1, runs[run, 1] + 1, _ABREAST):
            begin = max(0, runs[run, 0] - shift - _ABREAST + 1)
            end = min(steps, runs[run, 1] - shift + 1)
            count = _follow(column, rows, columns, shift, begin, end, how, passed, carried)
            for vector in range(_ABREAST * count):
                other_step = passed[vector // _ABREAST]
                step = other_step + shift + vector % _ABREAST
                covariances = load(carried, vector * WIDTH)
                at = other_step * FIELDS * WIDTH
                lanes = -1
                # The gate is asked anew each time, since every pair that enters may narrow it.
                while lanes := lanes & negatives(
                    (_excess(covariances, rows[step], columns.groups, at, how.normalize),)
                ):
                    other_first = columns.firsts[first_lane(lanes)] + other_step * pace
                    lanes &= lanes - 1
                    if other_first > theirs.pieces[-1, 1]:  # an open gate lets even empty places pass
                        continue
                    compared += 1
                    first = step * pace
                    group_squares(own, first, theirs, other_first, how.length, squares)
                    subjects = own.places[first:]
                    others = theirs.places[other_first:]
                    if enter_group(
                        subjects, others, squares, reaches[first:], heaps, entry[0], terms, scales
                    ):
                        _set_gate(rows[step], first, own.facts, reaches, channel, how)
            shifted += _ABREAST
            if compared > most * min(1.0, _HEAD_START + shifted / shifts):
                return max(compared, most + 1)
    return compared
