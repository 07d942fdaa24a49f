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
    queries: np.ndarray  # int64: their rows, rising
    spans: np.ndarray | None = None  # int64[span, (index in queries, start, stop)], to search only these


class Errand(NamedTuple):
    """What a worker is to search of its shards. By default, all that is within reach."""

    leading: bool = False  # only each query's best few
    left: np.ndarray | None = None  # only the `Left.pairs` of an earlier answer
    spans: np.ndarray | None = None  # only these LEAF records


class Left(NamedTuple):
    """What a worker has still to search."""

    pairs: np.ndarray  # a bit for each query and each of its shards
    lower: np.ndarray  # float64[query]: no series there is nearer


class Searched(NamedTuple):
    """A worker's answer to an errand."""

    candidates: np.ndarray
    limit: np.ndarray  # float64[query]: as the thresholds have it, after what the shards' bounds guarantee
    left: Left | None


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
    searched: int = 0  # a `shard_set`


def shard_set(numbers: list[int]) -> int:
    """Shards as the bits of a number, which costs little to send and to join however many they are."""
    bits = 0
    for number in numbers:
        bits |= 1 << number
    return bits
