"""The nearest neighbours of one part's subjects, which is the task of every kind of mining.

Whole series are searched for in the index, under any measure. Windows go through one of the joins of
`search/matrix_profile/`, unless the index proves quicker. All give the same answer:

- The diagonals prune, and serve the Euclidean distance in one channel.
- Whole rows serve weights, the n-th neighbour, and few candidates.
- Channels, a long exclusion and the past take a mix of the two.
- Other measures use the index, unless it would find too many that may be no neighbours.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from distindex.index.mining.candidates import Candidates, all_candidates, fetch_subjects, own_candidates
from distindex.index.mining.pairs import NO_PAIRS, pairs_from, values_of
from distindex.index.mining.parts import fetch_excerpt
from distindex.index.mining.plan import MiningJob, span_more_than
from distindex.index.query.coordinator import Coordinator, Request
from distindex.index.query.knn import BATCH_CELLS, BATCH_SIZE, KnnOptions, nearest
from distindex.index.query.stretches import window_ids
from distindex.search.candidates import ranks
from distindex.search.matrix_profile.join import DiagonalJoin
from distindex.search.matrix_profile.mixed import MixedJoin
from distindex.search.matrix_profile.neighbours import (
    NO_WINDOW,
    FlatFilter,
    FlatWindows,
    Join,
    JoinRules,
    are_near,
    placeholders,
    share_neighbours,
    sorted_neighbours,
)
from distindex.search.matrix_profile.nth import (
    WIDE_STRIDE,
    bounding_join,
    is_plain,
    nth_neighbours,
    sliced_join,
)
from distindex.search.matrix_profile.packing import JoinWindows
from distindex.search.measure import Queries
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
#: Among fewer candidates, whole rows are done before pruning or a pass for bounds would pay.
FEW_CANDIDATES = 1 << 15


class NeighbourOptions(NamedTuple):
    """Which neighbours of its subjects a task must find."""

    k: int = 1
    limit: float = np.inf  # none that are farther
    floor: float = 0.0  # for a subject with k nearer than this, any such k will do
    is_rough: bool = False  # any k will do, if they are likely to be near
    #: Called now and then with pairs of upper bounds, for k = 1. It returns a smaller `limit`.
    narrow: Callable[[np.ndarray], float] | None = None
    #: For k = 1 and no limit: not the nearest but the n-th, neighbours being the exclusion apart.
    nth: int = 1
    #: Windows within the exclusion of these keys are no longer wanted as subjects.
    taken: np.ndarray | None = None
    #: PAIR records that stand apart. Each one's distance is a floor for the subjects that it excludes.
    discords: np.ndarray = NO_PAIRS

    def floors(self, keys: np.ndarray, exclusion: int) -> np.ndarray | float:
        """Return the floor of the subjects that have these keys."""
        if not len(self.discords):
            return self.floor
        discords = self.discords.take(np.argsort(self.discords["key"]))
        after = discords["key"].searchsorted(keys)
        sides = np.clip([after - 1, after], 0, len(discords) - 1)
        is_excluded = np.abs(discords["key"][sides] - keys) <= exclusion
        return np.asarray(
            np.where(is_excluded, discords["distance"][sides], 0.0).max(axis=0).clip(self.floor)
        )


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
    ids, raw, *_ = fetch_excerpt(coordinator, spans, job.where, job.length)
    raw = job.measure.compared(raw)
    if job.flat_range is not None:
        kept = span_more_than(_ranges(raw), job.flat_range)
        ids = ids[kept]
        raw = raw[kept]
    if not len(ids):
        return NO_PAIRS
    queries = job.measure.prepare(raw)
    distinct, kinds = _distinct(raw.reshape(len(raw), -1) if job.measure.has_limits else queries.values)
    k = max(options.k, options.nth)
    entries = _unless_flat(coordinator, job, queries.only(distinct), options._replace(k=k + 1))
    entries = share_neighbours(entries, kinds, ids, 0, k, options.limit)
    return pairs_from(ids, ids, entries[:, options.nth - 1 :])


def _ranges(raw: np.ndarray) -> np.ndarray:
    ranges = np.ptp(raw.astype(np.float64), axis=-1)
    return np.asarray(ranges if raw.ndim == 3 else ranges[:, None])


def _unless_flat(
    coordinator: Coordinator, job: MiningJob, queries: Queries, options: NeighbourOptions
) -> np.ndarray:
    """Search for whole series, and for ever more until k are left by `skip_flat_neighbors`."""
    if job.flat_neighbour_range is None:
        return _from_index(coordinator, job, queries, options)
    entries = placeholders((queries.count, options.k), options.limit)
    waiting = np.arange(queries.count)
    taken = options.k
    while len(waiting):
        again = []
        for rows in np.array_split(waiting, -(-len(waiting) // _batch_size(coordinator, taken))):
            found = _from_index(coordinator, job, queries.only(rows), options._replace(k=taken))
            is_found = found["window_id"] != NO_WINDOW
            ids, inverse = np.unique(found["window_id"][is_found], return_inverse=True)
            ranges = _ranges(job.measure.compared(values_of(coordinator, ids, job.length)))
            is_flat = np.zeros_like(is_found)
            is_flat[is_found] = ~span_more_than(ranges, job.flat_neighbour_range)[inverse]
            found[is_flat] = placeholders(1, options.limit)
            entries[rows] = np.take_along_axis(found, is_flat.argsort(kind="stable")[:, : options.k], 1)
            again.append(rows[is_found[:, -1] & ((~is_flat).sum(axis=1) < options.k)])
        waiting = np.concatenate(again)
        taken *= 8
    return entries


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
    subjects = fetch_subjects(coordinator, job, spans)
    if options.taken is not None:
        subjects = subjects.only(~are_near(subjects.keys, options.taken, job.exclusion))
    if not subjects.size:
        return NO_PAIRS
    if job.is_own:
        entries = placeholders((subjects.size, options.k), options.limit)
        for rows, candidates in own_candidates(coordinator, job, subjects):
            entries[rows] = _nearest(coordinator, job, subjects.only(rows), candidates, options)
    else:
        find = _sharing_flats if _suits_index(job, options) else _nearest
        entries = find(coordinator, job, subjects, all_candidates(coordinator, job, subjects), options)
    return pairs_from(subjects.ids, subjects.keys, entries)


def _suits_index(job: MiningJob, options: NeighbourOptions) -> bool:
    """Whether a subject's neighbours are sure to be among the first few that a plain search finds."""
    return job.is_unrestricted and options.nth == 1 and job.hidden <= max(_MOST_HIDDEN, job.length)


def _sharing_flats(
    coordinator: Coordinator,
    job: MiningJob,
    subjects: JoinWindows,
    candidates: Candidates,
    options: NeighbourOptions,
) -> np.ndarray:
    """Return `_nearest`. All flat windows of one kind have the same neighbours, so those are found once."""
    entries = placeholders((subjects.size, options.k), options.limit)
    varying = np.ones(subjects.size, np.bool_)
    flats = FlatWindows.of(subjects, job.measure)
    enough = min(options.k + job.hidden, job.candidates)
    if 0 < len(flats.firsts) * enough <= _SHARED_ENTRIES:
        unexcluded = job._replace(exclusion=_NO_EXCLUSION, hidden=0)
        wider = options._replace(k=enough, narrow=None)
        shared = _nearest(coordinator, unexcluded, subjects.only(flats.firsts), candidates, wider)
        keys = subjects.keys[flats.rows]
        entries[flats.rows] = share_neighbours(
            shared, flats.kinds, keys, job.exclusion, options.k, options.limit
        )
        varying[flats.rows] = False
    if varying.any():
        entries[varying] = _nearest(coordinator, job, subjects.only(varying), candidates, options)
    return entries


def _join_for(
    job: MiningJob, subjects: JoinWindows, candidates: int, k: int, rules: JoinRules, stride: int
) -> Join:
    if not is_plain(job.measure) or job.measure.weights is not None:
        return sliced_join(subjects, k, rules, stride)
    # Under a limit, few candidates of all are the members of motifs, which lie too scattered for rows.
    is_few = candidates < FEW_CANDIDATES and (job.is_own or rules.limit == np.inf)
    if is_few and stride == 1:
        return sliced_join(subjects, k, rules, stride)
    if len(subjects.values) == 1 and job.against == "all" and job.exclusion <= job.length:
        return DiagonalJoin(subjects, k, rules)
    if is_few or stride >= WIDE_STRIDE:
        return sliced_join(subjects, k, rules, stride)
    return MixedJoin(subjects, k, rules)


def _nearest(
    coordinator: Coordinator,
    job: MiningJob,
    subjects: JoinWindows,
    candidates: Candidates,
    options: NeighbourOptions,
) -> np.ndarray:
    """Return ``ENTRY[subject, rank]``."""
    stride = coordinator.settings.stride or 1
    floor = options.floors(subjects.keys, job.exclusion)
    rules = JoinRules(job.measure, job.exclusion, options.limit, floor, job.is_past)
    if options.nth > 1:
        return _nth(subjects, candidates, rules, options, stride)
    if not is_plain(job.measure) and _suits_index(job, options):
        return _windows_from_index(coordinator, job, subjects, options, np.full(subjects.size, options.limit))
    join = _join_for(job, subjects, candidates.size, options.k, rules, stride)
    # The first flat windows in the order of ties may not be in a subject's past.
    thinning = None if job.is_past else FlatFilter(options.k + job.hidden, job.measure)
    chooser = RouteChooser(coordinator, job, subjects, options)
    return _joined(join, subjects, candidates, options, thinning, chooser)


def _nth(
    subjects: JoinWindows, candidates: Candidates, rules: JoinRules, options: NeighbourOptions, stride: int
) -> np.ndarray:
    """Return ``ENTRY[subject, 1]``. Under a floor, a pass for bounds first abandons those that it can."""
    entries = placeholders((subjects.size, 1), np.inf)
    if (options.is_rough or np.any(rules.floor)) and candidates.size >= FEW_CANDIDATES:
        join = bounding_join(subjects, options.nth, rules, stride)
        entries[:] = _joined(join, subjects, candidates, options)[:, -1:]
        if options.is_rough:
            return entries
    if len(rows := np.flatnonzero(entries["upper"][:, 0] >= rules.floor)):
        entries[rows, 0] = nth_neighbours(
            subjects.only(rows),
            candidates.blocks,
            rules.measure,
            options.nth,
            rules.exclusion,
            rules.is_past,
            stride,
        )
    return entries


def _joined(
    join: Join,
    subjects: JoinWindows,
    candidates: Candidates,
    options: NeighbourOptions,
    thinning: FlatFilter | None = None,
    chooser: "RouteChooser | None" = None,
) -> np.ndarray:
    """Have a join meet as many candidates as it needs, and return ``ENTRY[subject, rank]``."""
    met = 0
    narrowed_at = 0
    left = candidates.size
    started = time.perf_counter()
    for block in candidates.blocks():
        for count in join.meet(thinning.thinned(block) if thinning else block):
            checkpoint()
            met += count
            if options.is_rough and _is_rough_enough(join, candidates.size, options, met):
                return sorted_neighbours(join.heaps)
            if options.narrow and met >= 2 * narrowed_at:
                join.tighten(options.narrow(pairs_from(subjects.ids, subjects.keys, join.heaps)))
                narrowed_at = met
        left -= block.size
        rows = join.open_rows()
        if not len(rows):
            break
        seconds = (time.perf_counter() - started) / max(block.size, 1) * left
        if chooser and left > 0 and chooser.favours_index(rows, join.heaps, seconds):
            entries = sorted_neighbours(join.heaps)
            entries[rows] = chooser.search(rows, join.heaps)
            return entries
        started = time.perf_counter()
    return sorted_neighbours(join.heaps)


def _is_rough_enough(join: Join, candidates: int, options: NeighbourOptions, met: int) -> bool:
    if options.floor and len(join.open_rows()) <= _FEW_LEFT * len(join.heaps):
        return True
    return met >= max(ROUGH_CANDIDATES, _ROUGH_SHARE * candidates if options.floor else 0)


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
    """Chooses between a join and the index by timing both. They give the same neighbours.

    A join costs each subject a little for every candidate. The index costs each far more, but grows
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
        self._may_switch = orders_alike and _suits_index(job, options) and not options.is_rough

    def favours_index(self, rows: np.ndarray, heaps: np.ndarray, seconds: float) -> bool:
        """Whether the index is quicker for these subjects, on which the join still needs `seconds`."""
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
