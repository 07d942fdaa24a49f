"""`Filter`: a predicate that is bound to an index's columns, and ready to send to workers.

It is a tree of ``and`` and ``or`` whose leaves each keep a set of intervals of one column. Negations have
been pushed into the leaves, so each node only says which rows it keeps, and nulls need no third truth
value. The algebra of `Intervals`, with which the binder builds the leaves, is at the end.
"""

from __future__ import annotations

from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

#: The columns that a window has besides its series': the point at which it starts, that point's time, and
#: the time of its last point.
START = "distindex:start"
START_TIME = "distindex:time"
END_TIME = "distindex:end_time"
#: Maps the names that users write to those.
WINDOW_COLUMNS = {"start": START, "start_time": START_TIME, "end_time": END_TIME}


class Filter(NamedTuple):
    """A predicate and its digest, which is the same in every process and for any order of terms."""

    digest: str
    root: Predicate
    #: The length of the call's windows, if it is known and `END_TIME` is tested. It only helps to skip
    #: shards, since a shard is told the length of the windows that it is asked for.
    length: int | None = None

    @property
    def key(self) -> bytes:
        """The key under which workers cache the rows that pass."""
        return self.digest.encode()


class ColumnTest(NamedTuple):
    """Keeps the rows whose key in a column is in ``Intervals(below, edges)``, and perhaps nulls and NaNs."""

    column: str
    below: bool
    edges: np.ndarray
    keeps_null: bool
    keeps_nan: bool

    @property
    def columns(self) -> frozenset[str]:
        return frozenset([self.column])

    def edges_passed(self, keys: np.ndarray) -> np.ndarray:
        """Count the edges at or under each key. Keys with equal counts pass or fail together."""
        return self.edges.searchsorted(keys, "right")

    def keeps_after(self, passed: np.ndarray) -> np.ndarray:
        """Return whether keys that have passed so many edges are kept."""
        return (passed % 2 == 1) != self.below


class ArrowTest(NamedTuple):
    """Keeps the rows for which an expression that only Arrow can evaluate is true."""

    expression: Any
    columns: frozenset[str]


class Junction(NamedTuple):
    """Keeps the rows that all its parts keep if `every`, or else those that any part keeps."""

    every: bool
    parts: tuple[Any, ...]
    columns: frozenset[str]


Predicate = ColumnTest | ArrowTest | Junction


def is_about_windows(part: Predicate) -> bool:
    """Whether a predicate can differ between the windows of one series."""
    return not part.columns.isdisjoint(WINDOW_COLUMNS.values())


#: Returns the least value that a column can hold above a given one, or None if there is none.
Successor = Callable[[Any], Any]


class Intervals(NamedTuple):
    """A set of ordered values, as the sorted edges at which membership flips.

    Values under the first edge are members if `below`. An edge belongs to the interval that it begins. The
    edges rise strictly, so each set has only one such form.
    """

    below: bool
    edges: Sequence[Any]

    def contains(self, value: Any) -> bool:
        flips = bisect_right(self.edges, value)
        return self.below != (flips % 2 == 1)

    def complement(self) -> Intervals:
        return Intervals(not self.below, self.edges)


NOTHING = Intervals(False, ())


def at_least(edge: Any) -> Intervals:
    """Return the values from `edge` upward. None lies above them all."""
    return NOTHING if edge is None else Intervals(False, (edge,))


def points(values: Iterable[Any], successor: Successor) -> Intervals:
    """Return the set of exactly these values."""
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
    """Return the values that are in any of the sets, by a sweep over all their edges."""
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
    """Return the values that are in all of the sets."""
    return union([one.complement() for one in sets]).complement()


def symmetric_difference(one: Intervals, other: Intervals) -> Intervals:
    """Return the values that are in just one of the two sets."""
    edges = set(one.edges) ^ set(other.edges)
    return Intervals(one.below != other.below, sorted(edges))
