"""Which series, or windows, of a shard a filter keeps. Deleted ones are never kept."""

from collections.abc import Callable
from typing import NamedTuple, TypeGuard

import numpy as np
import pyarrow as pa

from distindex.index.format.place import Place
from distindex.index.where import rows as filtering
from distindex.index.where.filter import START, START_TIME, Filter, is_about_windows
from distindex.index.worker.opened import Opened
from distindex.index.worker.signals import Signals
from distindex.search.codes.layout import lane_masks
from distindex.search.sliding.runs import narrowed
from distindex.store.mirrors import Traffic
from distindex.tables.buffers import to_arrow

_POINTS_AT_ONCE = 1 << 20


class Allowed(NamedTuple):
    """The positions of a shard's tree that a filter keeps."""

    masks: np.ndarray  # int64[tile]
    counts: np.ndarray  # int64[node]

    @property
    def nbytes(self) -> int:
        return self.masks.nbytes + self.counts.nbytes


def filter_key(where: Filter | None) -> bytes | None:
    return None if where is None else where.key


def _is_about_windows(where: Filter | None) -> TypeGuard[Filter]:
    return where is not None and is_about_windows(where.root)


def keeps_all(place: Place, where: Filter | None) -> bool:
    return where is None and place.deletion is None


def passing_rows(opened: Opened, place: Place, where: Filter | None, traffic: Traffic) -> np.ndarray:
    """For each of the bundle's series, whether it passes."""

    def load() -> np.ndarray:
        kept = np.ones(place.rows, np.bool_)
        kept[opened.dead(place, traffic)] = False
        return kept if where is None else kept & filtering.passing(opened.rows(place, traffic), where)

    return opened.memory.remember(("passing", place.state), load, under=filter_key(where))


def passing_windows(signals: Signals, where: Filter | None, addresses: np.ndarray) -> np.ndarray:
    """For the window at each address, whether it passes."""
    owners = signals.rows_of(addresses)
    if not _is_about_windows(where):
        return passing_rows(signals.opened, signals.place, where, signals.traffic)[owners]
    windows = {START: to_arrow(signals.starts_of(addresses))}
    if START_TIME in where.root.columns:
        windows[START_TIME] = signals.times_of(addresses)
    rows = signals.opened.rows(signals.place, signals.traffic)
    live = passing_rows(signals.opened, signals.place, None, signals.traffic)[owners]
    return np.asarray(live & filtering.passing_windows(rows, owners, pa.table(windows), where))


def passing_runs(signals: Signals, where: Filter | None, runs: np.ndarray, stride: int) -> np.ndarray:
    """Narrow sorted runs of the shard, each the windows at ``range(first, stop, stride)``."""
    place = signals.place
    key = ("passing points", place.state, place.part)
    edges = signals.opened.memory.remember(
        key, lambda: _passing_edges(signals, where), under=filter_key(where)
    )
    return narrowed(runs, edges, stride)


def _passing_edges(signals: Signals, where: Filter | None) -> np.ndarray:
    """The addresses at which the shard's points begin to pass, and cease to, by turns."""
    if not _is_about_windows(where):
        kept = passing_rows(signals.opened, signals.place, where, signals.traffic)
        return signals.offsets[np.flatnonzero(np.diff(kept, prepend=False, append=False))]
    first, stop = signals.place.span
    edges = [np.empty(0, np.int64)]
    for start in range(first, stop, _POINTS_AT_ONCE):
        kept = passing_windows(signals, where, np.arange(start, min(start + _POINTS_AT_ONCE, stop)))
        edges.append(start + np.flatnonzero(np.diff(kept, prepend=False, append=False)))
    return np.concatenate(edges)


def first_passing(
    opened: Opened, place: Place, where: Filter | None, rows: np.ndarray, traffic: Traffic
) -> np.ndarray:
    """For each of these series, the first point that would pass as a window's start, or -1 if none would."""
    if not _is_about_windows(where):
        return np.where(passing_rows(opened, place, where, traffic)[rows], 0, -1)
    signals = Signals(opened, place, traffic)
    found = np.full(len(rows), -1)
    for at, row in enumerate(rows):
        kept = passing_windows(signals, where, np.arange(*signals.own_points(row)))
        if kept.any():
            found[at] = kept.argmax()
    return found


def has_allowed(opened: Opened, place: Place, where: Filter | None) -> bool:
    return opened.memory.holds(("allowed", place.state, place.part), under=filter_key(where))


def allowed_positions(
    opened: Opened,
    place: Place,
    where: Filter | None,
    passes: Callable[[Filter | None], np.ndarray],
    traffic: Traffic,
) -> Allowed:
    """`passes` says for each position whether a filter keeps it. It is called once for each filter."""

    def load() -> Allowed:
        tree = opened.head(place, traffic).tree
        if keeps_all(place, where):
            return Allowed(lane_masks(np.ones(place.size, np.bool_)), tree.stop - tree.start)
        kept = passes(where)
        positions = np.flatnonzero(kept)
        counts = positions.searchsorted(tree.stop) - positions.searchsorted(tree.start)
        return Allowed(lane_masks(kept), counts)

    return opened.memory.remember(("allowed", place.state, place.part), load, under=filter_key(where))
