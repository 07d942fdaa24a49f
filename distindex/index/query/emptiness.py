"""Why a search found nothing, if that is because it had no series or window to compare with."""

import logging

import numpy as np

from distindex.display import counted
from distindex.index.inventory import flaws_of_windows
from distindex.index.query.coordinator import Coordinator
from distindex.index.shards.shard import OpenShard, ShardSet
from distindex.index.shards.windows import WindowShard
from distindex.index.snapshot import Scope
from distindex.index.where.filter import END_TIME, Filter

log = logging.getLogger(__name__)


def warn_if_no_candidates(coordinator: Coordinator, scope: Scope, length: int, option: str = "where") -> bool:
    """Log the cause if nothing of this length passes the filter called `option`, and return whether so."""
    manifest = coordinator.manifest
    if manifest.settings.has_trees_for(length) and manifest.live[scope.certain].any():
        return False
    if any(coordinator.ask_all(_has_candidates, scope.where, length)):
        return False
    log.warning("nothing was found, because %s", _cause(coordinator, scope, length, option))
    return True


def _cause(coordinator: Coordinator, scope: Scope, length: int, option: str) -> str:
    settings = coordinator.settings
    if not coordinator.manifest.count and scope.where is None and coordinator.manifest.deletions:
        return "every series was deleted" if not settings.windowed else "every window was deleted"
    longest = _longest_passing(coordinator, scope, length) if settings.windowed else 0
    if not longest:
        if scope.where is not None and END_TIME in scope.where.root.columns:
            return f"the filter {option} matches no window of {counted(length, 'point')}"
        return "the index is empty" if scope.where is None else f"the filter {option} matches no series"
    which = "" if scope.where is None else f" that passes the filter {option}"
    if longest < length:
        return (
            f"every signal{which} is shorter than the {length:,} points that were asked for; the longest "
            f"has {longest:,}"
        )
    flaw, cure = flaws_of_windows(settings.layout, True, settings.layout.max_gap is not None)
    if scope.where is not None and settings.stride != 1:
        flaw += f", or starts off the stride of {settings.stride:,}"
    return f"every window of {counted(length, 'point')}{which} has {flaw}; ask for a shorter one, or {cure}"


def _longest_passing(coordinator: Coordinator, scope: Scope, length: int) -> int:
    """Return the most points that follow, in its signal, a start which passes the filter."""
    shards = np.flatnonzero(scope.possible)
    found = coordinator.map_shards(_passing_starts, shards, scope.where, length)
    addresses, left = np.concatenate([np.empty((2, 0), np.int64), *found], axis=1)
    if coordinator.manifest.is_chained and len(addresses):
        joined = coordinator.chains()
        parts, positions = joined.locate(np.repeat(shards, [one.shape[1] for one in found]), addresses)
        left = joined.chains.ends[parts] - positions
    return int(left.max(initial=0))


# What follows runs on the workers.


def _has_candidates(shards: ShardSet, where: Filter | None, length: int) -> bool:
    def has_any(shard: OpenShard) -> bool:
        if shard.settings.windowed and shard.settings.has_trees_for(length):  # which spares reading signals
            return bool(shard.place.size and shard.allowed(where).counts[0])
        return shard.count(where, length) > 0

    numbers = shards.assignment.numbers
    possible = shards.assignment.snapshot.scope(where).possible[numbers]
    return any(has_any(shards[number]) for number in numbers[possible].tolist())


def _passing_starts(shard: WindowShard, where: Filter | None, length: int) -> np.ndarray:
    """Return where each run of passing points begins, and the points from there to its row's end."""
    edges = shard.passing_edges(where, length)
    begins = shard.offsets[:-1]
    stops = shard.own_ranges[:, 1]
    addresses = np.union1d(edges[::2], begins[edges.searchsorted(begins, "right") % 2 == 1])
    left = stops[begins.searchsorted(addresses, "right") - 1] - addresses
    return np.stack([addresses, left])[:, left > 0]
