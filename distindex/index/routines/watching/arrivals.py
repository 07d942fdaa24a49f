"""Find the points that an index has gained since a watch last looked, and the windows that hold one.

Bundles never change, so only those that are new to the watch are read. Most of their points may be old, as
after a merge or a rebuild. So the watch keeps a *fingerprint* of each stretch of points: its first and last
mark, and the sum of a hash of each point. Sums add up however the points are divided among bundles now. A
point is new unless it lies in a stretch whose sum is still the same.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.arrays import numbers, ranges, to_arrow
from distindex.index.format.bundles import ORIGIN
from distindex.index.format.entries import IndexSettings
from distindex.index.format.id_filters import splitmix64
from distindex.index.format.manifest import Manifest
from distindex.index.hits import take
from distindex.index.query.coordinator import Coordinator
from distindex.index.routines.watching.marks import (
    bundle_points,
    clock_type,
    clocks_as_column,
    has_times,
    make_marks,
    moved,
    named_by_values,
    row_hashes,
)
from distindex.index.shards.shard import OpenShard
from distindex.index.shards.windows import WindowShard
from distindex.index.where.filter import Filter
from distindex.search.candidates import ranks
from distindex.tables.partitions import partition_texts

#: A fingerprint covers at most this many points, all of which count as new if one changes.
STRETCH_POINTS = 1024
#: The filter for the new windows has at most this many ranges of time, each with its own ids.
_MOST_RANGES = 64


def _fingerprint_type(settings: IndexSettings) -> np.dtype:
    clock = clock_type(settings)
    return np.dtype([("signal", "<u8"), ("first", clock), ("last", clock), ("sum", "<u8")])


def fingerprint_table(prints: np.ndarray) -> pa.Table:
    return pa.table({name: to_arrow(prints[name]) for name in prints.dtype.names or ()})


def read_fingerprints(tables: Sequence[pa.Table], settings: IndexSettings) -> np.ndarray:
    prints = np.empty(sum(map(len, tables)), _fingerprint_type(settings))
    for name in (prints.dtype.names or ()) if len(prints) else ():
        prints[name] = numbers(pa.concat_tables(tables)[name].combine_chunks())
    return prints


def bundle_states(manifest: Manifest) -> dict[str, int]:
    """Return the first shard of each bundle, by a name that changes when any of its series is deleted."""
    shards, deleted = manifest.shards, manifest.deleted
    firsts = np.flatnonzero(shards.parts == 0)
    names = (shards.names[number] for number in shards.bundles[firsts].tolist())
    return {
        deleted[name].name if name in deleted else name: int(at)
        for name, at in zip(names, firsts, strict=True)
    }


class _Survey(NamedTuple):
    """A bundle's own fingerprints, and its points in *pieces*, which are cut where the earlier ones were."""

    fingerprints: np.ndarray
    pieces: np.ndarray  # as fingerprints
    earlier: np.ndarray  # for each piece, the earlier fingerprint in whose stretch it lies, or -1
    points: np.ndarray  # those of each piece that pass the watch's filter
    rows: pa.Table  # of each piece


def _survey(
    shard: OpenShard, earlier: np.ndarray, by_values: frozenset[str], where: Filter | None
) -> _Survey:
    marks, rows, addresses = bundle_points(shard, by_values=shard.place.bundle in by_values)
    table = shard.rows().arrow
    # A filter may pass a series once its kept columns change.
    hashes = row_hashes(table.select(shard.settings.layout.schema.names).columns)[rows]
    hashes = splitmix64(hashes ^ np.ascontiguousarray(marks["clock"]).view(np.uint64))
    if not isinstance(shard, WindowShard):
        passes = shard.passing_rows(where)[rows]
    else:
        is_known = np.ones(len(rows), np.bool_)
        for channel in shard.values.reshape(-1, shard.settings.layout.point_values).T:
            values = channel[addresses].astype(np.float64)
            is_known &= ~np.isnan(values)
            hashes = splitmix64(hashes ^ values.view(np.uint64))
        marks, rows, hashes = marks[is_known], rows[is_known], hashes[is_known]  # no window holds the others
        passes = shard.passing_windows(where, addresses[is_known])

    def stretches(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Sum over each run of one row and label. Also return where the runs begin."""
        begins = np.flatnonzero(np.diff(rows, prepend=-1) | np.diff(labels, prepend=0))
        counts = np.diff(begins, append=len(rows))
        prints = np.empty(len(begins), _fingerprint_type(shard.settings))
        prints["signal"], prints["first"] = marks["signal"][begins], marks["clock"][begins]
        prints["last"], prints["sum"] = marks["clock"][begins + counts - 1], np.add.reduceat(hashes, begins)
        return prints, begins

    labels = np.full(len(rows), -1)
    if len(rows):
        overlap = (earlier["first"] <= marks["clock"].max()) & (earlier["last"] >= marks["clock"].min())
        near = np.flatnonzero(overlap)
        near = near[np.isin(earlier["signal"][near], marks["signal"][np.diff(rows, prepend=-1) != 0])]
        starts = marks.searchsorted(make_marks(earlier["signal"][near], earlier["first"][near]))
        stops = marks.searchsorted(make_marks(earlier["signal"][near], earlier["last"][near]), "right")
        labels[ranges(starts, stops - starts)] = np.repeat(near, stops - starts)
    pieces, begins = stretches(labels)
    runs = np.cumsum(np.diff(rows, prepend=-1) != 0)
    own = stretches(ranks(runs) // STRETCH_POINTS)[0]
    return _Survey(
        own,
        pieces,
        labels[begins],
        np.add.reduceat(passes, begins, dtype=np.int64),
        take(table, rows[begins]),
    )


class Arrivals:
    """The new points of the bundles that begin with some `shards`.

    `earlier` has the fingerprints of the bundles that are gone, in which any old points of these lay.
    """

    def __init__(
        self, coordinator: Coordinator, shards: Sequence[int], earlier: np.ndarray, where: Filter | None
    ):
        self._coordinator = coordinator
        surveys = coordinator.map_shards(
            _survey, np.array(shards, np.int64), earlier, named_by_values(coordinator.manifest), where
        )
        #: Those of each of the bundles.
        self.fingerprints = [survey.fingerprints for survey in surveys]
        held = np.concatenate([earlier[:0], *self.fingerprints])
        #: The signals of the bundles that are gone, of which the new ones have nothing.
        self.gone = np.setdiff1d(earlier["signal"], held["signal"])
        #: How many new points pass `where`. A window that passes may hold one that does not.
        self.points = 0
        self._pieces = earlier[:0]
        self._filters: dict[int, list[Any]] = {}
        if not surveys:
            return
        _, *columns, tables = zip(*surveys, strict=True)
        pieces, labels, points = map(np.concatenate, columns)
        sums = np.zeros(len(earlier) + 1, np.uint64)  # the last entry serves the label -1
        np.add.at(sums, labels, pieces["sum"])
        new = np.flatnonzero(np.append(sums[:-1] != earlier["sum"], True)[labels])
        self.points = int(points[new].sum())
        self._pieces = pieces[new]
        self._rows = take(pa.concat_tables(tables), new)

    def __bool__(self) -> bool:
        return len(self._pieces) > 0

    def where(self, length: int) -> list[Any]:
        """Return a filter that passes every window of this length that holds a new point, and few others."""
        if length not in self._filters:
            self._filters[length] = self._where(length)
        return self._filters[length]

    def _where(self, length: int) -> list[Any]:
        settings, pieces = self._coordinator.settings, self._pieces
        names = self._naming_columns()

        def of_signals(some: np.ndarray) -> list[tuple[str, str, Any]]:
            rows = take(self._rows, some)
            return [(name, "in", rows[name].unique()) for name in names]

        if not settings.windowed:
            return of_signals(np.arange(len(pieces)))
        firsts = moved(self._coordinator, make_marks(pieces["signal"], pieces["first"]), 1 - length)
        column = "window_start_time" if has_times(settings) else "window_start"
        terms = []
        for some in _alike_ranges(firsts, pieces["last"]):
            first, last = clocks_as_column(
                np.array([firsts[some].min(), pieces["last"][some].max()]), settings
            )
            terms.append([*of_signals(some), (column, ">=", first), (column, "<=", last)])
        return terms

    def _naming_columns(self) -> list[str]:
        """Return the columns by which a filter tells the signals that have new points from the others."""
        settings, rows = self._coordinator.settings, self._rows
        names = ["id"]
        if has_times(settings):  # a window may begin in another partition, and with no ids in another file
            names *= settings.layout.has_ids
        else:
            kept = settings.layout.schema.names[1:]
            names += [
                name for name in partition_texts(rows[ORIGIN[0]].unique().to_pylist(), kept) if name in kept
            ]
        return [name for name in names if not rows[name].null_count]


def _alike_ranges(firsts: np.ndarray, lasts: np.ndarray) -> list[np.ndarray]:
    """Group the ranges that have about the same width and place. The smallest groups may be put together."""
    firsts = firsts.astype(np.float64)
    levels = np.frexp(lasts - firsts)[1]
    cells = np.column_stack([levels, np.floor(np.ldexp(firsts, -levels))])
    _, groups, sizes = np.unique(cells, axis=0, return_inverse=True, return_counts=True)
    places = np.argsort(np.argsort(-sizes, kind="stable"))[groups.ravel()].clip(max=_MOST_RANGES - 1)
    return [np.flatnonzero(places == place) for place in range(places.max() + 1)]
