"""Fetch stretches of stored signals, with their times, in one call to each worker however many there are.

A *position* numbers the points of a version so that those of one signal are consecutive. Where signals are
stored in parts it is the position in their `Chains`. Elsewhere it is the address in a bundle, with the number
of the bundle's first shard in the bits above.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from distindex.arrays import offsets_of, ranges
from distindex.engine.local import run_parallel_io
from distindex.index.format import fills
from distindex.index.query.coordinator import Coordinator
from distindex.index.shards.shard import OpenShard, ShardSet
from distindex.index.shards.windows import WindowShard, WindowShardSet

_ADDRESS_BITS = 32
#: The most bundles that a worker fetches from a remote store at once.
_BUNDLES_AT_ONCE = 16


class Places(NamedTuple):
    """The positions at which some windows start, and at which their signals begin and end."""

    starts: np.ndarray
    begins: np.ndarray
    ends: np.ndarray


class Points(NamedTuple):
    """Stored points, end to end."""

    values: np.ndarray  # [point, channel], with NaN where one is missing
    times: np.ndarray | None  # as the layout's type stores them
    filled: np.ndarray  # bool[point, channel]: the values that `fill` made up

    def take(self, chosen: np.ndarray | slice) -> "Points":
        return Points(
            self.values[chosen], None if self.times is None else self.times[chosen], self.filled[chosen]
        )

    @classmethod
    def join(cls, parts: list["Points"]) -> "Points":
        if len(parts) == 1:
            return parts[0]
        values, times, filled = zip(*parts, strict=True)
        joined_times = None if times[0] is None else np.concatenate(times)
        return cls(np.concatenate(values), joined_times, np.concatenate(filled))


def window_ids(shards: np.ndarray | int, addresses: np.ndarray) -> np.ndarray:
    """Number windows or series by their shard and their address in it."""
    return np.asarray((np.asarray(shards, np.int64) << _ADDRESS_BITS) + addresses)


def split_window_ids(ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.divmod(ids, 1 << _ADDRESS_BITS)


def addresses_of(coordinator: Coordinator, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first shard of the bundle that stores each position, and its address there."""
    if not (coordinator.manifest.is_chained and len(positions)):
        return split_window_ids(positions)
    joined = coordinator.chains()
    stored = joined.chains.segments(positions, positions + 1)
    return joined.shards[stored.bundles], stored.addresses


def locate(coordinator: Coordinator, matches: np.ndarray) -> Places:
    """Find at least one window in its signal."""
    shards, addresses = matches["shard"], matches["address"]
    if coordinator.manifest.is_chained:
        joined = coordinator.chains()
        chains = joined.chains
        parts, starts = joined.locate(shards, addresses)
        begins = chains.positions[chains.signals.searchsorted(chains.signals[parts])]
        return Places(starts, begins, chains.ends[parts])
    order, calls = _by_worker(coordinator, shards, addresses)
    bounds = np.empty((2, len(order)), np.int64)
    bounds[:, order] = np.hstack(coordinator.ask(_signal_bounds, calls))
    firsts = shards - coordinator.manifest.shards.parts[shards]
    return Places(window_ids(firsts, addresses), *window_ids(firsts, bounds))


def read_stretches(
    coordinator: Coordinator, starts: np.ndarray, stops: np.ndarray, only_values: bool = False
) -> Points:
    """Fetch at least one range of positions. Each must have points, and lie in one signal.

    With `only_values`, the times are None and no value is marked as filled.
    """
    if coordinator.manifest.is_chained:
        joined = coordinator.chains()
        _, bundles, addresses, counts = joined.chains.segments(starts, stops)
        shards = joined.shards[bundles]
    else:
        shards, addresses = split_window_ids(starts)
        counts = stops - starts
    return _read(coordinator, shards, addresses, counts, only_values)


def read_whole_series(coordinator: Coordinator, matches: np.ndarray) -> Points:
    """Fetch at least one series of an index of whole series."""
    counts = np.full(len(matches), coordinator.settings.length)
    return _read(coordinator, matches["shard"], matches["address"], counts, only_values=False)


def _read(
    coordinator: Coordinator, shards: np.ndarray, addresses: np.ndarray, counts: np.ndarray, only_values: bool
) -> Points:
    order, calls = _by_worker(coordinator, shards, addresses, counts)
    if coordinator.settings.windowed:
        answers = coordinator.ask(_read_signals, [(owner, (*own, only_values)) for owner, own in calls])
    else:
        answers = coordinator.ask(_read_series, calls)
    points = Points.join(answers)
    if (np.diff(order) > 0).all():
        return points
    firsts = np.empty_like(order)
    firsts[order] = offsets_of(counts[order])[:-1]
    return points.take(ranges(firsts, counts))


def _by_worker(
    coordinator: Coordinator, shards: np.ndarray, addresses: np.ndarray, *more: np.ndarray
) -> tuple[np.ndarray, list[tuple[int, tuple[np.ndarray, ...]]]]:
    """Sort some columns by worker, shard and address. Return that order, and a call for each worker."""
    order = np.lexsort((addresses, shards, coordinator.owners[shards]))
    columns = [column[order] for column in (shards, addresses, *more)]
    shares = coordinator.by_owner(columns[0]).items()
    return order, [(owner, tuple(column[own] for column in columns)) for owner, own in shares]


# What follows runs on the workers.


def _signal_bounds(shards: WindowShardSet, numbers: np.ndarray, addresses: np.ndarray) -> np.ndarray:
    """Return the addresses at which the signal around each address begins and ends, as two rows."""
    bounds = []
    for shard, run in shards.runs(numbers):
        following = shard.offsets.searchsorted(addresses[run], "right")
        bounds.append(shard.offsets[np.stack([following - 1, following])])
    return np.hstack(bounds)


def _read_signals(
    shards: WindowShardSet, numbers: np.ndarray, addresses: np.ndarray, counts: np.ndarray, only_values: bool
) -> Points:
    def read(shard: WindowShard, run: slice) -> Points:
        chosen = ranges(addresses[run], counts[run])
        values = shard.values_in(addresses[run], addresses[run] + counts[run])[chosen].reshape(
            len(chosen), -1
        )
        if only_values:
            return Points(values, None, np.zeros(values.shape, np.bool_))
        times = None if shard.settings.layout.time_type is None else shard.times_at(chosen)
        return Points(values, times, _filled(shard, chosen, shard.points))

    jobs = [partial(read, shards.fork()[shard.place.number], run) for shard, run in shards.runs(numbers)]
    step = 1 if shards.cache.store.is_local else _BUNDLES_AT_ONCE
    return Points.join(
        [one for at in range(0, len(jobs), step) for one in run_parallel_io(jobs[at : at + step])]
    )


def _read_series(shards: ShardSet, numbers: np.ndarray, addresses: np.ndarray, counts: np.ndarray) -> Points:
    length = shards.cache.settings.length
    raw = shards.raw(np.array(numbers), np.array(addresses), length)  # kernels take only writable arrays
    filled = [
        _filled(shard, ranges(addresses[run] * length, counts[run]), shard.size * length)
        for shard, run in shards.runs(numbers)
    ]
    return Points(raw.swapaxes(1, -1).reshape(len(raw) * length, -1), None, np.concatenate(filled))


def _filled(shard: OpenShard, chosen: np.ndarray, points: int) -> np.ndarray:
    """Return which values of the `chosen` points were filled, in a bundle that has so many `points`."""
    channels = shard.settings.layout.point_values
    if fills.OBJECT not in shard.place.objects:
        return np.zeros((len(chosen), channels), np.bool_)
    return fills.are_filled(shard.vector(fills.OBJECT, np.int64), chosen, points, channels)
