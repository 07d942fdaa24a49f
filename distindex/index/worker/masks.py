"""Which series, or windows, of a shard a filter keeps."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from distindex.index.format.place import Place
from distindex.index.format.rows import ORIGIN
from distindex.index.where.expression import Filter, passing
from distindex.index.worker.opened import Opened
from distindex.index.worker.signals import Signals
from distindex.search.codes.layout import lane_masks
from distindex.store.mirrors import Traffic


class Allowed(NamedTuple):
    """The positions of a shard's tree that a filter keeps."""

    masks: np.ndarray  # int64[tile]
    counts: np.ndarray  # int64[node]

    @property
    def nbytes(self) -> int:
        return self.masks.nbytes + self.counts.nbytes


def filter_key(where: Filter | None) -> bytes | None:
    return None if where is None else where.key


def passing_rows(opened: Opened, place: Place, where: Filter, traffic: Traffic) -> np.ndarray:
    """For each of the bundle's series, whether it passes."""

    def load() -> np.ndarray:
        return passing(opened.rows(place, traffic).drop_columns(ORIGIN), where.expression)

    return opened.memory.remember(("passing", place.bundle), load, under=where.key)


def passing_windows(signals: Signals, where: Filter, addresses: np.ndarray) -> np.ndarray:
    """For the window at each address, whether it passes."""
    return passing_rows(signals.opened, signals.place, where, signals.traffic)[signals.rows_of(addresses)]


def has_allowed(opened: Opened, place: Place, where: Filter | None) -> bool:
    return opened.memory.holds(("allowed", place.bundle, place.part), under=filter_key(where))


def allowed_positions(
    opened: Opened,
    place: Place,
    where: Filter | None,
    passes: Callable[[Filter], np.ndarray],
    traffic: Traffic,
) -> Allowed:
    """`passes` says for each position whether a filter keeps it. It is called once for each filter."""

    def load() -> Allowed:
        tree = opened.head(place, traffic).tree
        if where is None:
            return Allowed(lane_masks(np.ones(place.size, np.bool_)), tree.stop - tree.start)
        kept = passes(where)
        positions = np.flatnonzero(kept)
        counts = positions.searchsorted(tree.stop) - positions.searchsorted(tree.start)
        return Allowed(lane_masks(kept), counts)

    return opened.memory.remember(("allowed", place.bundle, place.part), load, under=filter_key(where))
