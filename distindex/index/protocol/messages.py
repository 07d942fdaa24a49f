"""What a coordinator asks of its workers, and how they answer."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from distindex.index.format.place import Place
from distindex.index.where.filter import Filter
from distindex.search.metric import Metric, Prepared
from distindex.search.tally import Grid
from distindex.store.mirrors import Traffic

#: With this many candidates in hand, a worker stops so that they can be refined before it goes on.
FLOOD = 1 << 19


class Question(NamedTuple):
    """Queries that go through the shards together."""

    queries: Prepared
    metric: Metric
    where: Filter | None


class Visit(NamedTuple):
    """A shard to search for some of a question's queries."""

    place: Place
    queries: np.ndarray  # int64: their rows
    lower: np.ndarray  # the shard's lower bound for each
    spans: np.ndarray | None = None  # int64[span, (index in queries, start, stop)], to search only these

    def only(self, which: np.ndarray) -> "Visit":
        """The visit for the queries that a mask keeps."""
        spans = self.spans
        if spans is not None:
            spans = spans[which[spans[:, 0]]]
            spans[:, 0] = (np.cumsum(which) - 1)[spans[:, 0]]
        return Visit(self.place, self.queries[which], self.lower[which], spans)


class Searched(NamedTuple):
    """A worker's answer to some visits."""

    candidates: np.ndarray
    undone: list[Visit]  # because of a flood


class Detail(Enum):
    """What a tally rests on."""

    TREE = auto()  # the bounds of nodes
    CODES = auto()  # the bounds of each series
    EXACT = auto()  # those, and the distance wherever they cross an edge


@dataclass(frozen=True)
class Tallying:
    """How to count one query's distances into bins."""

    grid: Grid
    detail: Detail
    level: float = 1.0  # for TREE: the share of its height at which it is cut
    counts_within: bool = False  # all that matters is which side of the last edge a distance is on


class Reply(NamedTuple):
    """A worker's answer, what it cost, and which shards it searched."""

    value: Any
    traffic: Traffic
    searched: list[int]
