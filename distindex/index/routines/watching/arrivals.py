"""Find the points that an index has gained since a watch last looked, and the windows that hold one.

Bundles never change, so only those that are new to the watch are read. Most of their points may be old, as
after a merge or a rebuild. So the watch keeps a *fingerprint* of each stretch of points: its first and last
mark, and the sum of a hash of each point. Sums add up however the points are divided among bundles now. A
point is new unless it lies in a stretch whose sum is still the same.
"""

from collections.abc import Callable, Sequence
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
from distindex.index.shards.windows import WindowShard, run_starts
from distindex.index.where.filter import Filter
from distindex.tables.partitions import partition_texts

#: A fingerprint covers at most this many points, all of which count as new if one changes.
STRETCH_POINTS = 1024
#: The filter for the new windows has at most this many ranges of time, each with its own ids.
_MOST_RANGES = 64
#: Each core of the cluster is given this many bundles at a time.
_WAVE_BUNDLES = 8
#: Points are hashed this many at a time, which stay in a core's cache.
_HASHED_POINTS = 1 << 14


def _fingerprint_type(settings: IndexSettings) -> np.dtype:
    clock = clock_type(settings)
    return np.dtype([("signal", "<u8"), ("first", clock), ("last", clock), ("sum", "<u8")])


def _fingerprint_table(prints: np.ndarray) -> pa.Table:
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
    _mix(hashes, marks["clock"])
    if not isinstance(shard, WindowShard):
        passes = shard.passing_rows(where)[rows]
    else:
        is_known = np.ones(len(rows), np.bool_)
        for channel in shard.values.reshape(-1, shard.settings.layout.point_values).T:
            values = channel[addresses]
            is_known &= ~np.isnan(values)
            _mix(hashes, values, np.float64)
        if not is_known.all():  # no window holds the others
            marks, rows, hashes, addresses = (one[is_known] for one in (marks, rows, hashes, addresses))
        passes = np.ones(len(rows), np.bool_) if where is None else shard.passing_windows(where, addresses)

    def stretches(begins: np.ndarray) -> np.ndarray:
        """Sum over the runs of points that begin there."""
        lasts = begins + np.diff(begins, append=len(rows)) - 1
        prints = np.empty(len(begins), _fingerprint_type(shard.settings))
        prints["signal"], prints["first"] = marks["signal"][begins], marks["clock"][begins]
        prints["last"], prints["sum"] = marks["clock"][lasts], np.add.reduceat(hashes, begins)
        return prints

    firsts = np.flatnonzero(np.append(len(rows) > 0, rows[1:] != rows[:-1]))
    near = np.empty(0, np.int64)
    if len(rows):
        overlap = (earlier["first"] <= marks["clock"].max()) & (earlier["last"] >= marks["clock"].min())
        near = np.flatnonzero(overlap)
        near = near[np.isin(earlier["signal"][near], marks["signal"][firsts])]
    starts = marks.searchsorted(make_marks(earlier["signal"][near], earlier["first"][near]))
    stops = marks.searchsorted(make_marks(earlier["signal"][near], earlier["last"][near]), "right")
    cuts = np.unique(np.concatenate([firsts, starts, stops]))
    cuts = cuts[cuts < len(rows)]
    labels = np.full(len(cuts), -1)
    starts, stops = cuts.searchsorted(starts), cuts.searchsorted(stops)
    labels[ranges(starts, stops - starts)] = np.repeat(near, stops - starts)
    counts = -(-np.diff(firsts, append=len(rows)) // STRETCH_POINTS)
    return _Survey(
        stretches(run_starts(firsts, counts, STRETCH_POINTS)),
        stretches(cuts),
        labels,
        np.add.reduceat(passes, cuts, dtype=np.int64),
        take(table, rows[cuts]),
    )


def _mix(hashes: np.ndarray, column: np.ndarray, kind: type | None = None) -> None:
    """Fold a column into the hashes, in place. It has 64 bits as it is, or as `kind`."""
    for start in range(0, len(hashes), _HASHED_POINTS):
        own = slice(start, start + _HASHED_POINTS)
        hashes[own] = splitmix64(hashes[own] ^ np.ascontiguousarray(column[own], kind).view(np.uint64))


class Arrivals:
    """The new points of the bundles that begin with some `shards`.

    `earlier` has the fingerprints of the bundles that are gone, in which any old points of these lay, or is
    None on a first run, which needs no filter. `record` is given those of the new bundles, a few at a time.
    """

    def __init__(
        self,
        coordinator: Coordinator,
        shards: Sequence[int],
        earlier: np.ndarray | None,
        where: Filter | None,
        record: Callable[[list[pa.Table]], None],
    ):
        self._coordinator = coordinator
        is_first = earlier is None
        earlier = np.empty(0, _fingerprint_type(coordinator.settings)) if earlier is None else earlier
        #: The signals of the bundles that are gone, of which the new ones have nothing.
        self.gone = np.unique(earlier["signal"])
        #: How many new points pass `where`. A window that passes may hold one that does not.
        self.points = 0
        self._pieces = earlier[:0]
        self._filters: dict[int, list[Any]] = {}
        given = earlier, named_by_values(coordinator.manifest), where
        step = _WAVE_BUNDLES * sum(node.cores for node in coordinator.workers.nodes)
        surveys = []
        for start in range(0, len(shards), step):
            wave = coordinator.map_shards(
                _survey, np.array(shards[start : start + step]), *given, is_slow=True
            )
            record([_fingerprint_table(one.fingerprints) for one in wave])
            self.gone = np.setdiff1d(self.gone, np.concatenate([one.fingerprints["signal"] for one in wave]))
            if is_first:
                self.points += sum(int(one.points.sum()) for one in wave)
            else:
                surveys += [one[1:] for one in wave]
        if not surveys:
            return
        *columns, tables = zip(*surveys, strict=True)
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
