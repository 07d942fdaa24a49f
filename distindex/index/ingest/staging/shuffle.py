"""Dealing readings out to the tasks that will need them, in one pass and in bounded memory."""

from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from distindex.index.ingest.staging.spool import Parcel, Spool
from distindex.tables.series.ids import bucket_numbers
from distindex.tables.series.readings import Readings, concatenated
from distindex.tables.series.signals import offsets_of

#: A task deals this many values at a time. The more, the fewer ranges the receivers read.
HAND = 1 << 22


class Routing(NamedTuple):
    """Readings go to a bucket by their id, and within it to a slice by their time."""

    buckets: int
    cuts: tuple[int | float, ...] = ()  # the times at which the slices after the first begin

    @property
    def targets(self) -> int:
        return self.buckets * (len(self.cuts) + 1)

    def of(self, readings: Readings) -> np.ndarray:
        buckets = bucket_numbers(readings.heads.column(0), self.buckets)[readings.columns["head"]]
        if not self.cuts:
            return buckets
        return buckets * (len(self.cuts) + 1) + np.searchsorted(self.cuts, readings.columns["time"], "right")


def _hands(batches: Iterable[Readings]) -> Iterator[Readings]:
    held: list[Readings] = []
    count = 0
    for batch in batches:
        held.append(batch)
        count += batch.columns["value"].size
        if count >= HAND:
            yield concatenated(held).compacted()
            held = []
            count = 0
    if count:
        yield concatenated(held).compacted()


def deal(
    spool: Spool, batches: Iterable[Readings], routing: Routing, wanted: Collection[int]
) -> list[tuple[int, Parcel]]:
    """Set down the readings of the wanted targets. Each target's stay in their order."""
    dealt: list[tuple[int, Parcel]] = []
    for hand in _hands(batches):
        targets = routing.of(hand)
        order = np.argsort(targets.astype(np.min_scalar_type(routing.targets)), kind="stable")
        edges = offsets_of(np.bincount(targets, minlength=routing.targets))
        served = [target for target in wanted if edges[target] < edges[target + 1]]
        shares = [hand.take(order[edges[target] : edges[target + 1]]) for target in served]
        dealt += zip(served, spool.put(shares), strict=True)
    return dealt
