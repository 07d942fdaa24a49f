"""The nearest neighbours of one part's subjects, which is the task of every kind of mining.

Whole series are searched for in the index, under any measure. Windows under the Euclidean distance are joined
along the diagonals of the distance matrix, unless the index proves quicker; under others they use the index.
"""

import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from distindex.index.mining.pairs import pairs_from
from distindex.index.mining.parts import fetch_excerpt, window_ids
from distindex.index.mining.plan import MiningJob
from distindex.index.query.coordinator import Coordinator, Request
from distindex.index.query.knn import BATCH_CELLS, BATCH_SIZE, KnnOptions, nearest
from distindex.index.where.filter import Filter
from distindex.search.candidates import ranks
from distindex.search.matrix_profile.join import DiagonalJoin
from distindex.search.matrix_profile.neighbours import (
    NO_WINDOW,
    FlatFilter,
    FlatWindows,
    JoinRules,
    placeholders,
    share_neighbours,
    sorted_neighbours,
)
from distindex.search.matrix_profile.packing import JoinWindows
from distindex.search.measure import Queries
from distindex.search.windows import scattered_order
from distindex.stopping import checkpoint

#: Flat subjects share one list of neighbours for each kind, if those have no more entries than this.
_SHARED_ENTRIES = 1 << 22
#: A rough pass compares this many candidates. Under a floor it goes on to a share of them all, or until it
#: has few subjects left.
ROUGH_CANDIDATES = 1 << 13
_ROUGH_SHARE = 1 / 16
_FEW_LEFT = 1 / 32
_NO_EXCLUSION = -1
#: The index is not tried for less work than this, in all or for each subject.
WORTH_SECONDS = 0.1
WORTH_SECONDS_EACH = 0.0005
#: It must promise to be this many times quicker, since the diagonals speed up as they go.
ADVANTAGE = 1.5
_SAMPLE = 6
#: The index finds what a subject excludes along with its neighbours, so there must not be too much of that.
_MOST_HIDDEN = 1 << 12


class NeighbourOptions(NamedTuple):
    """Which neighbours of its subjects a task must find."""

    k: int = 1
    limit: float = np.inf  # none that are farther
    floor: float = 0.0  # for a subject with k nearer than this, any such k will do
    is_rough: bool = False  # any k will do, if they are likely to be near
    #: Called now and then with pairs of upper bounds, for k = 1. It returns a smaller `limit`.
    narrow: Callable[[np.ndarray], float] | None = None


def neighbours(
    coordinator: Coordinator, job: MiningJob, spans: np.ndarray, options: NeighbourOptions
) -> np.ndarray:
    """Return k PAIR records for each subject in some spans, from the nearest. Some may have no neighbour."""
    find = _window_neighbours if coordinator.settings.windowed else _series_neighbours
    return find(coordinator, job, spans, options)


def _batch_size(coordinator: Coordinator, k: int) -> int:
    return max(1, min(BATCH_SIZE, BATCH_CELLS // max(4 * k, len(coordinator.manifest.shards))))


def _from_index(
    coordinator: Coordinator,
    job: MiningJob,
    queries: Queries,
    options: NeighbourOptions,
    limits: np.ndarray | None = None,
) -> np.ndarray:
    """Search the index, and return ``ENTRY[query, rank]`` with window ids for keys. Each may have a limit."""
    entries = placeholders((queries.count, options.k), options.limit)
    limits = np.full(queries.count, options.limit) if limits is None else limits
    request = Request.of(coordinator, job.among, job.measure, job.length)._replace(has_cores=False)
    # A home leaf may hold nothing but what a window excludes, so only whole series are searched roughly.
    is_rough = options.is_rough and request.scanner.has_leaves and job.offsets is None
    knn = KnnOptions(options.k, max_leaves=1 if is_rough else None)
    size = _batch_size(coordinator, options.k)
    for first in range(0, queries.count, size):
        checkpoint()
        rows = np.arange(first, min(first + size, queries.count))
        matches = nearest(request, queries.only(rows), knn, limits[rows]).matches
        cells = first + matches["query"], ranks(matches["query"])
        entries["key"][cells] = entries["window_id"][cells] = window_ids(matches["shard"], matches["address"])
        entries["lower"][cells] = entries["upper"][cells] = matches["distance"]
    return entries


def _series_neighbours(
    coordinator: Coordinator, job: MiningJob, spans: np.ndarray, options: NeighbourOptions
) -> np.ndarray:
    ids, raw, _ = fetch_excerpt(coordinator, spans, job.where, job.length)
    if job.flat_range is not None:
        kept = job.keeps(np.ptp(raw.astype(np.float64), axis=-1).reshape(len(raw), -1))
        ids = ids[kept]
        raw = raw[kept]
    queries = job.measure.prepare(raw)
    distinct, kinds = _distinct(queries.values)
    entries = _from_index(coordinator, job, queries.only(distinct), options._replace(k=options.k + 1))
    return pairs_from(ids, ids, share_neighbours(entries, kinds, ids, 0, options.k, options.limit))


def _distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct rows, and which each row is a copy of. Each copy's search would read all."""
    hashes = np.einsum("ij,j->i", values, np.cos(np.arange(values.shape[1])))
    _, firsts, kinds = np.unique(hashes, return_index=True, return_inverse=True)
    models = firsts[kinds]
    later = np.flatnonzero(models != np.arange(len(values)))
    unlike = later[(values[later] != values[models[later]]).any(axis=1)]
    models[unlike] = unlike
    return np.unique(models, return_inverse=True)


def _window_neighbours(
    coordinator: Coordinator, job: MiningJob, spans: np.ndarray, options: NeighbourOptions
) -> np.ndarray:
    """All flat windows of one kind have the same neighbours, so those are found once."""
    subjects = _fetched(coordinator, job, spans, job.where)
    subjects = subjects.only(job.keeps(subjects.ranges))
    entries = placeholders((subjects.size, options.k), options.limit)
    varying = np.ones(subjects.size, np.bool_)
    flats = FlatWindows.of(subjects, job.measure)
    enough = min(options.k + job.hidden, job.candidates)
    if 0 < len(flats.firsts) * enough <= _SHARED_ENTRIES:
        unrestricted = job._replace(exclusion=_NO_EXCLUSION, hidden=0)
        shared = _nearest(
            coordinator, unrestricted, subjects.only(flats.firsts), options._replace(k=enough, narrow=None)
        )
        keys = subjects.keys[flats.rows]
        entries[flats.rows] = share_neighbours(
            shared, flats.kinds, keys, job.exclusion, options.k, options.limit
        )
        varying[flats.rows] = False
    if varying.any():
        entries[varying] = _nearest(coordinator, job, subjects.only(varying), options)
    return pairs_from(subjects.ids, subjects.keys, entries)


def _fetched(
    coordinator: Coordinator, job: MiningJob, spans: np.ndarray, where: Filter | None
) -> JoinWindows:
    assert job.offsets is not None
    ids, values, starts = fetch_excerpt(coordinator, spans, where, job.length)
    return JoinWindows.of(values, job.length, starts, job.offsets.keys_of(ids), ids)


def _blocks(coordinator: Coordinator, job: MiningJob, near: int) -> Iterator[JoinWindows]:
    """Yield the block of the window `near`, where the most alike tend to be, then those from all over."""
    begins = np.array([window_ids(block["shard"][0], block["first"][0]) for block in job.blocks])
    own = max(0, int(begins.searchsorted(near, "right")) - 1)
    for step in scattered_order(len(begins)).tolist():
        yield _fetched(coordinator, job, job.blocks[(own + step) % len(begins)], job.among)


def _nearest(
    coordinator: Coordinator, job: MiningJob, subjects: JoinWindows, options: NeighbourOptions
) -> np.ndarray:
    """Return ``ENTRY[subject, rank]``."""
    if not job.blocks:
        return _windows_from_index(coordinator, job, subjects, options, np.full(subjects.size, options.limit))
    join = DiagonalJoin(subjects, options.k, JoinRules(job.measure, job.exclusion, options.limit, options.floor))
    thinning = FlatFilter(options.k + job.hidden, job.measure)
    chooser = RouteChooser(coordinator, job, subjects, options)
    met = 0
    narrowed_at = 0
    left = job.candidates
    started = time.perf_counter()
    for block in _blocks(coordinator, job, int(subjects.ids[0])):
        for count in join.meet(thinning.thinned(block)):
            checkpoint()
            met += count
            if options.is_rough and _is_rough_enough(join, job, options, met):
                return sorted_neighbours(join.heaps)
            if options.narrow and met >= 2 * narrowed_at:
                join.tighten(options.narrow(pairs_from(subjects.ids, subjects.keys, join.heaps)))
                narrowed_at = met
        left -= block.size
        rows = join.open_rows()
        if not (len(rows) and left):
            break
        if chooser.favours_index(rows, join.heaps, (time.perf_counter() - started) / block.size * left):
            entries = sorted_neighbours(join.heaps)
            entries[rows] = chooser.search(rows, join.heaps)
            return entries
        started = time.perf_counter()
    return sorted_neighbours(join.heaps)


def _is_rough_enough(join: DiagonalJoin, job: MiningJob, options: NeighbourOptions, met: int) -> bool:
    if options.floor and len(join.open_rows()) <= _FEW_LEFT * len(join.heaps):
        return True
    return met >= max(ROUGH_CANDIDATES, _ROUGH_SHARE * job.candidates if options.floor else 0)


def _windows_from_index(
    coordinator: Coordinator,
    job: MiningJob,
    subjects: JoinWindows,
    options: NeighbourOptions,
    limits: np.ndarray,
) -> np.ndarray:
    """Search for as many more than k as a subject can exclude, and then leave those out."""
    assert job.offsets is not None
    wider = options._replace(k=options.k + job.hidden)
    size = _batch_size(coordinator, wider.k)
    found = []
    for first in range(0, subjects.size, size):
        rows = slice(first, first + size)
        some = subjects.only(rows)
        entries = _from_index(coordinator, job, job.measure.prepare(some.raw()), wider, limits[rows])
        is_found = entries["window_id"] != NO_WINDOW
        entries["key"][is_found] = job.offsets.keys_of(entries["window_id"][is_found])
        found.append(
            share_neighbours(
                entries, np.arange(some.size), some.keys, job.exclusion, options.k, options.limit
            )
        )
    return np.concatenate(found)


class RouteChooser:
    """Chooses between the diagonals and the index by timing both. They give the same neighbours.

    The diagonals cost each subject a little for every candidate. The index costs each far more, but grows
    slowly with the candidates. So it wins on the largest collections, at a wide stride, and for a few
    lone subjects.
    """

    def __init__(
        self, coordinator: Coordinator, job: MiningJob, subjects: JoinWindows, options: NeighbourOptions
    ):
        self._coordinator = coordinator
        self._job = job
        self._subjects = subjects
        self._options = options
        self._seconds_each: float | None = None
        # Where files stand in for the ids of signals that run through them, the index orders ties by file.
        orders_alike = coordinator.settings.layout.has_ids or not coordinator.manifest.is_chained
        self._may_switch = orders_alike and job.hidden <= _MOST_HIDDEN and not options.is_rough

    def favours_index(self, rows: np.ndarray, heaps: np.ndarray, seconds: float) -> bool:
        """Whether the index is quicker for these subjects, on which the diagonals still need `seconds`."""
        if not self._may_switch or seconds < max(WORTH_SECONDS, WORTH_SECONDS_EACH * len(rows)):
            return False
        if self._seconds_each is None:
            sample = rows[:: -(-len(rows) // _SAMPLE)]
            self.search(sample[:1], heaps)  # which opens the shards
            started = time.perf_counter()
            self.search(sample, heaps)
            self._seconds_each = (time.perf_counter() - started) / len(sample)
        return ADVANTAGE * self._seconds_each * len(rows) < seconds

    def search(self, rows: np.ndarray, heaps: np.ndarray) -> np.ndarray:
        """Return ``ENTRY[row, rank]`` from the index. The subjects' heaps give a first threshold."""
        subjects = self._subjects.only(rows)
        return _windows_from_index(
            self._coordinator, self._job, subjects, self._options, heaps["upper"][rows, 0]
        )
