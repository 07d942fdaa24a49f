"""What a worker needs of its shards, whether they hold whole series or windows."""

from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Protocol

import numpy as np

from distindex.index.format.place import Place
from distindex.index.protocol.hits import Hits
from distindex.index.protocol.messages import Question, Tallying, Visit
from distindex.index.where.filter import Filter
from distindex.index.worker.masks import Allowed
from distindex.search.matches import Pairs
from distindex.search.thresholds import Thresholds
from distindex.store.mirrors import Traffic

#: Raw values fetched at a time.
READ_VALUES = 1 << 22

#: Shards by their numbers.
Places = Mapping[int, Place]


class Shards(Protocol):
    """An *address* names one series or window in its shard. What it counts is each kind's own affair."""

    def allowed(self, place: Place, where: Filter | None, traffic: Traffic) -> Allowed:
        """The positions of the shard's tree that pass a filter."""

    def candidates(
        self, question: Question, visit: Visit, thresholds: Thresholds, traffic: Traffic
    ) -> np.ndarray | None:
        """The visit's candidates, which tighten the thresholds; None if its queries have a flood of them."""

    def tally(
        self, question: Question, place: Place, how: Tallying, tally: np.ndarray, traffic: Traffic
    ) -> np.ndarray:
        """Add to `tally` what bounds can settle, and give the sorted addresses that are left to measure."""

    def raw(
        self, places: Places, shards: np.ndarray, addresses: np.ndarray, length: int, traffic: Traffic
    ) -> np.ndarray:
        """The raw values at some addresses, which are sorted by shard and address."""

    def describe(self, places: Places, matches: np.ndarray, traffic: Traffic) -> Hits:
        """Matches, in any order, with their rows."""

    def series(self, wanted: list[tuple[Place, np.ndarray]], traffic: Traffic) -> list[list[np.ndarray]]:
        """For each shard, the whole series that have these sorted rows."""


def runs(places: Places, shards: np.ndarray) -> Iterator[tuple[Place, slice]]:
    """Each shard that is in the sorted array `shards`, with its run there."""
    numbers = sorted(places)
    edges = pairwise([*shards.searchsorted(numbers).tolist(), len(shards)])
    for number, (start, stop) in zip(numbers, edges, strict=True):
        if start < stop:
            yield places[number], slice(start, stop)


def distances(
    shards: Shards, question: Question, places: Places, pairs: Pairs, traffic: Traffic
) -> np.ndarray:
    """The exact distance of each pair."""
    length = question.queries.length
    step = max(1, READ_VALUES // (question.queries.channels * length))
    if len(pairs.queries) <= step:
        series = shards.raw(places, pairs.shards, pairs.addresses, length, traffic)
        return question.metric.measure(question.queries, pairs.queries, series)
    parts = (
        Pairs(*(column[at : at + step] for column in pairs)) for at in range(0, len(pairs.queries), step)
    )
    return np.concatenate([distances(shards, question, places, part, traffic) for part in parts])
