"""Which chunks of a partition must be merged, so that no two parts of a signal overlap in time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.index.format.entries import Settings
from distindex.index.format.parts import CELLS, FIRST, LAST, vector
from distindex.index.ingest.signals.slabs import Group, Outline, slab_readings
from distindex.index.ingest.staging.shuffle import Routing
from distindex.tables.series.readings import distinct

#: Crumbs are gathered until their ids have this many readings each.
_GATHERED = 64


class Unit(NamedTuple):
    """A group that the index has, or a new chunk. It has readings."""

    group: Group
    outline: Outline
    parts: pa.Table | None  # None if it cannot stay as it is
    crumbs: bool = False


def outline_of(parts: pa.Table) -> Outline:
    """A guess, for readings that are known only by their parts."""
    cells = vector(parts, CELLS)
    first = vector(parts, FIRST).min()
    last = vector(parts, LAST).max()
    between = np.linspace(first, last, 32)[1:-1].astype(first.dtype).clip(first, last)
    return Outline(int(cells.sum()), len(parts), int(cells.max()), np.concatenate([[first], between, [last]]))


def _clusters(units: list[Unit]) -> Iterator[list[Unit]]:
    """Runs of units whose times overlap. To end when the next begins is no overlap."""
    cluster: list[Unit] = []
    last: Any = None
    for unit in sorted(units, key=lambda unit: (unit.outline.times[0], unit.outline.times[-1])):
        if cluster and unit.outline.times[0] >= last:
            yield cluster
            cluster = []
        last = max(last, unit.outline.times[-1]) if cluster else unit.outline.times[-1]
        cluster.append(unit)
    if cluster:
        yield cluster


def _is_tangled(cluster: list[Unit]) -> bool:
    if any(unit.parts is None for unit in cluster):
        return True
    if len(cluster) == 1:
        return False
    parts = pa.concat_tables(unit.parts.select(["id", FIRST, LAST]) for unit in cluster if unit.parts)
    ids, _ = distinct([parts["id"].combine_chunks()])
    first, last = vector(parts, FIRST), vector(parts, LAST)
    order = np.lexsort((last, first, ids))
    return bool(np.any((np.diff(ids[order]) == 0) & (first[order][1:] < last[order][:-1])))


def _wants_more(units: list[Unit], size: int) -> bool:
    count = sum(unit.outline.readings for unit in units)
    return count < max(size, _GATHERED * max(unit.outline.ids for unit in units))


def tangles(units: list[Unit], size: int) -> list[list[Unit]]:
    """The sets of one partition's units that are each to become one group, for slabs of `size` readings."""
    found: list[list[Unit]] = []
    gathering = False
    for cluster in _clusters(units):
        crumbs = all(unit.crumbs for unit in cluster)
        if crumbs and gathering and _wants_more(found[-1], size):
            found[-1] += cluster
        elif _is_tangled(cluster):
            found.append(cluster)
        gathering = crumbs
    return found


def routing_for(outlines: list[Outline], settings: Settings) -> Routing:
    """Slices of time short enough for the longest signal, and buckets of ids for the rest.

    The buckets are a power of two, so that a bucket's signals go on in one or two of the next group's.
    """
    count = sum(one.readings for one in outlines)
    size = slab_readings(settings, count)
    slabs = -(-count // size)
    slices = min(slabs, -(-sum(one.longest for one in outlines) // size))
    buckets = 1 << (-(-slabs // slices) - 1).bit_length()
    times = np.concatenate([one.times for one in outlines])
    weights = np.concatenate([np.full(len(one.times), one.readings / len(one.times)) for one in outlines])
    order = np.argsort(times, kind="stable")
    at = np.cumsum(weights[order]).searchsorted(count * np.arange(1, slices) / slices)
    return Routing(buckets, tuple(np.unique(times[order[at]]).tolist()))
