"""MERGED: rewrite as one docstring.

A checked filter: what the coordinator sends to workers, and what both evaluate.

It has no ``not``. That is worked into the tests, so each part only says which rows it keeps, and a null needs
no third truth value.

Sets of ordered values, as the points at which one goes into or out of the set.
"""

from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

#: What a window has beside its series' columns: the point at which it starts, and that point's time.
START = "distindex:start"
START_TIME = "distindex:time"
#: Their stored names, by those that users know.
WINDOW_COLUMNS = {"start": START, "start_time": START_TIME}


class ColumnTest(NamedTuple):
    """Keeps the rows whose key in a column is in some `Intervals`, and perhaps its nulls and NaNs."""

    column: str
    below: bool
    edges: np.ndarray
    keeps_null: bool
    keeps_nan: bool

    @property
    def columns(self) -> frozenset[str]:
        return frozenset([self.column])

    def cells(self, keys: np.ndarray) -> np.ndarray:
        """How many edges each key has passed. Keys in one cell share their fate."""
        return self.edges.searchsorted(keys, "right")

    def keeps_cell(self, cells: np.ndarray) -> np.ndarray:
        return (cells % 2 == 1) != self.below


class ArrowTest(NamedTuple):
    """Keeps the rows for which an expression that only Arrow can evaluate is true."""

    expression: Any
    columns: frozenset[str]


class Junction(NamedTuple):
    """Keeps the rows that `every` part keeps, or else those that any does."""

    every: bool
    parts: tuple[Any, ...]
    columns: frozenset[str]


Predicate = ColumnTest | ArrowTest | Junction


def is_about_windows(part: Predicate) -> bool:
    """Whether windows of one series can differ in it."""
    return not part.columns.isdisjoint((START, START_TIME))


class Filter(NamedTuple):
    """`digest` names what the filter asks. It is the same in every process, and for any order of terms."""

    digest: str
    root: Predicate

    @property
    def key(self) -> bytes:
        """What workers remember the rows that pass under."""
        return self.digest.encode()


#: The least value that a column can hold above a given one, or None if there is none.
Successor = Callable[[Any], Any]


class Intervals(NamedTuple):
    """Values under the first edge are in the set if `below`. At each edge, and from there on, that flips.

    The edges rise strictly, so a set has only one such form.
    """

    below: bool
    edges: Sequence[Any]

    def holds(self, value: Any) -> bool:
        flips = bisect_right(self.edges, value)
        return self.below != (flips % 2 == 1)

    def complement(self) -> "Intervals":
        return Intervals(not self.below, self.edges)


NOTHING = Intervals(False, ())


def from_edge(edge: Any) -> Intervals:
    """The values from `edge` upward. None lies above them all."""
    return NOTHING if edge is None else Intervals(False, (edge,))


def points(values: Iterable[Any], successor: Successor) -> Intervals:
    edges: list[Any] = []
    for value in sorted(set(values)):
        if edges and edges[-1] == value:  # it continues the run before it
            edges.pop()
        else:
            edges.append(value)
        after = successor(value)
        if after is not None:
            edges.append(after)
    return Intervals(False, edges)


def union(sets: Sequence[Intervals]) -> Intervals:
    changes: Counter[Any] = Counter()
    for one in sets:
        step = -1 if one.below else 1
        for edge in one.edges:
            changes[edge] += step
            step = -step
    holders = sum(one.below for one in sets)
    below = holders > 0
    edges = []
    for edge in sorted(changes):
        was_inside = holders > 0
        holders += changes[edge]
        if was_inside != (holders > 0):
            edges.append(edge)
    return Intervals(below, edges)


def intersection(sets: Sequence[Intervals]) -> Intervals:
    return union([one.complement() for one in sets]).complement()


def flipped(original: Intervals, where: Intervals) -> Intervals:
    """The values that are in just one of the two sets."""
    edges = set(original.edges).symmetric_difference(where.edges)
    return Intervals(original.below != where.below, sorted(edges))
