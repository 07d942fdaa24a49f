"""Sets of ordered values, as the points at which one goes into or out of the set."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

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
