"""Euclidean search of a shard that has a DSTree: nodes prune first, and then each series' int8 codes.

Under another normalisation than the index's, or with `scale` or `shift`, the same scan also reads each
series' mean and deviation.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distindex.engine.local import run_parallel
from distindex.index.format.entries import IndexSettings
from distindex.index.scanners import scanner
from distindex.index.scanners.mass import MassScanner
from distindex.index.scanners.scanner import QueryBatch, Scanner, ShardBounds, TallyOptions, Visit
from distindex.index.shards.shard import Allowed, OpenShard, ShardSet, filter_key, loaded_codes
from distindex.index.shards.windows import WindowShard
from distindex.index.snapshot import Assignment
from distindex.index.where.filter import Filter
from distindex.locks import Lock, lazy_import
from distindex.search.bases import spectrum
from distindex.search.candidates import (
    Thresholds,
    joined,
    make_candidates,
    most_promising,
    offer_all,
    pairs_of,
)
from distindex.search.codec import FULL, PAGES_MISSING, CodedShard, Codes, lane_masks, scan_codes, tally_codes
from distindex.search.distances import Normalization, mode_of
from distindex.search.dstree import Tree, group_bounds, node_bounds, ordered_leaves, pyramids, segment_widths
from distindex.search.measure import Measure, Queries
from distindex.search.moments import Conversion, stand_ins, usual_moments
from distindex.search.tally import Grid, add_intervals, tree_tally
from distindex.store.cache import Mirror, MirrorWatch

#: Measuring more candidates than one in this many of a shard's points costs more than sliding over it.
_CROWDED_SHARE = 10
_NEVER_CROWDED = 4096
#: Loaded shards are kept ready for this many recent filters.
_KEPT_FILTERS = 8
_ALL_LEAVES = np.empty((0, 3), np.int64)
_NO_MOMENTS = np.empty((0, 2, 0))
_SLIDING = MassScanner()


def eapca(queries: Queries) -> tuple[np.ndarray, np.ndarray]:
    """Return the segments' widths, and each query's means and deviations over them, for `Queries.derived`."""
    widths = segment_widths(queries.values.shape[1])
    return widths, pyramids(queries.values, widths)


def _spectra(queries: Queries, transform: str) -> np.ndarray:
    return spectrum(queries.values, transform)


def _coded(shard: OpenShard, codes: Codes, masks: np.ndarray) -> CodedShard:
    head = shard.head()
    return CodedShard(head.tree, codes, head.basis, shard.place.transform, masks)


def _count_decided_leaves(
    tree: Tree, query: Queries, allowed: Allowed, grid: Grid, tally: np.ndarray
) -> np.ndarray:
    """Tally the leaves that lie wholly on one side of the last edge. Return masks of the others' series."""
    radius = grid.edges[-1]
    leaves = ordered_leaves(tree)
    widths, summaries = query.derived(eapca)
    lower, upper, _ = node_bounds(tree, summaries[0], widths)
    crossing = (lower[leaves] < radius) & (upper[leaves] >= radius)
    decided = leaves[~crossing]
    add_intervals(tally, grid, lower[decided], upper[decided], allowed.counts[decided].astype(np.float64))
    sizes = tree.stop[leaves] - tree.start[leaves]
    return allowed.masks & lane_masks(np.repeat(crossing, sizes))


class _TreeScanner(Scanner):
    """What whole series and windows have in common."""

    has_leaves = True
    hidden_divisor = None

    def _as_stored(self, batch: QueryBatch, shard: OpenShard) -> tuple[Queries, Conversion | None]:
        """Return the queries as a shard holds its series, and any conversion of its bounds."""
        return batch.queries, None

    def _for_all_shards(self, batch: QueryBatch, stored: Normalization) -> tuple[Queries, Conversion | None]:
        """Return the same for any shard, and so with no moments of series."""
        return batch.queries, None

    def bound_shards(self, assignment: Assignment, batch: QueryBatch, wanted: int) -> ShardBounds:
        widths, summaries = batch.queries.derived(eapca)
        return ShardBounds(*group_bounds(*assignment.synopses(batch.where), summaries, widths, wanted))

    def waits_for_store(self, shard: OpenShard) -> bool:
        return not shard.cache.store.is_local and not shard.has_head

    def intervals(
        self, shard: OpenShard, batch: QueryBatch, visit: Visit, thresholds: Thresholds
    ) -> Iterator[np.ndarray]:
        """One kernel call scans the shard for all the queries. It is repeated if its buffer overflows."""
        masks = shard.allowed(batch.where).masks
        queries, conversion = self._as_stored(batch, shard)
        widths, summaries = queries.derived(eapca)
        spectra = queries.derived(_spectra, shard.place.transform)
        rows = np.array(visit.queries)  # copied, since Ray's read-only arrays are another type to a kernel
        leaves = _ALL_LEAVES if visit.leaves is None else np.array(visit.leaves)
        most = scanner.MAX_CANDIDATES
        capacity = min(2048 + len(rows) * (256 + 4 * thresholds.heap_size), 4 * most)

        def scan(codes: Codes) -> tuple[np.ndarray, np.ndarray | None]:
            nonlocal capacity
            coded = _coded(shard, codes, masks)
            while True:
                found = scan_codes(
                    coded, widths, spectra, summaries, rows, leaves, thresholds, capacity, conversion
                )
                if found.outcome != FULL:
                    return found.candidates, found.missing if found.outcome == PAGES_MISSING else None
                if capacity >= 2 * most and len(rows) > 1:
                    raise scanner.VisitTooLarge
                capacity = max(2 * capacity, min(16 * capacity, 2 * most))

        found = shard.with_codes(len(rows), scan)
        found["address"] = shard.addresses(found["address"])
        yield found

    def tally(self, shard: Any, batch: QueryBatch, options: TallyOptions, tally: np.ndarray) -> np.ndarray:
        allowed = shard.allowed(batch.where)
        tree = shard.head().tree
        query = batch.queries
        grid = options.grid
        if options.method == "tree":
            widths, summaries = query.derived(eapca)
            tally += tree_tally(tree, summaries[0], widths, allowed.counts, grid, options.level)
            return np.empty(0, np.int64)

        exact = options.method == "exact"
        masks = allowed.masks
        focus = (float(grid.edges[0]), float(grid.edges[-1]))
        tolerance = 0.0
        if options.is_count:
            masks = _count_decided_leaves(tree, query, allowed, grid, tally)
            focus = (focus[1], focus[1])
        elif not exact:
            tolerance = float(np.diff(grid.bin_edges()).min())
        own_spectrum = query.derived(_spectra, shard.place.transform)

        def scan(codes: Codes) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray | None]:
            coded = _coded(shard, codes, masks)
            cells, undecided, missing = tally_codes(coded, own_spectrum, grid, focus, tolerance, exact)
            return (cells, undecided), missing

        cells, undecided = shard.with_codes(1, scan)
        tally += cells
        return np.sort(shard.addresses(undecided))


class DSTreeScanner(_TreeScanner):
    """Whole series. Their codes bound them so tightly that only a few are read."""

    def candidates(
        self, shard: OpenShard, batch: QueryBatch, visit: Visit, thresholds: Thresholds
    ) -> np.ndarray:
        (found,) = self.intervals(shard, batch, visit, thresholds)
        if batch.queries.count == 1:
            state = shard.cache.scanner_state
            (state.get(type(self)) or state.setdefault(type(self), _LoadedShards())).note(shard, batch)
        return found

    def scan_loaded(
        self, shards: ShardSet, batch: QueryBatch, lower: np.ndarray, thresholds: Thresholds, threads: int
    ) -> tuple[list[np.ndarray], bool]:
        """A lone query takes about a millisecond, so Python between the shards would be much of its cost."""
        loaded = shards.cache.scanner_state.get(type(self))
        if loaded is None or batch.queries.count > 1:
            return [], False
        # A process that asks one query never needs it.
        multi_shard = lazy_import("distindex.search.multi_shard")
        queries, conversion = self._for_all_shards(batch, shards.cache.settings.normalize)
        ready = loaded.ready(shards, batch.where, conversion is not None)
        if not ready.mirrors:
            return [], False
        widths, summaries = queries.derived(eapca)
        spectra = np.array([queries.derived(_spectra, name) for name in ready.transforms])
        shared = np.zeros(multi_shard.SEARCHED + lower.size, np.int64)
        query = (lower[0].argsort(kind="stable"), lower[0], widths, spectra, summaries)
        scan = partial(
            multi_shard.scan_shards, ready.shards, ready.slots, *query, *thresholds, shared, conversion
        )
        found = run_parallel([scan] * min(threads, len(ready.mirrors)))
        outcome = shared.tolist()
        shards.searched += outcome[multi_shard.SEARCHED : multi_shard.SEARCHED + outcome[multi_shard.COUNT]]
        return found, not outcome[multi_shard.SKIPPED]


class WindowTreeScanner(_TreeScanner):
    """Windows of the index's length. They keep few stages of codes, so candidates are measured at once."""

    def candidates(
        self, shard: WindowShard, batch: QueryBatch, visit: Visit, thresholds: Thresholds
    ) -> np.ndarray:
        (found,) = self.intervals(shard, batch, visit, thresholds.copy())
        # A query with very many candidates, as on noise, slides over the shard instead, unless it is
        # confined to some leaves.
        crowded = np.bincount(found["query"]) > max(shard.size // _CROWDED_SHARE, _NEVER_CROWDED)
        if visit.leaves is None and crowded.any():
            slid = _SLIDING.candidates(shard, batch, Visit(np.flatnonzero(crowded)), thresholds)
            found = joined([found.compress(~crowded[found["query"]]), slid])
        return self._measured(shard, batch, found, thresholds)

    def _measured(
        self, shard: WindowShard, batch: QueryBatch, pending: np.ndarray, thresholds: Thresholds
    ) -> np.ndarray:
        """Measure candidates by rising lower bound, until the others are beyond the thresholds."""
        measured = []
        each = 2 * thresholds.heap_size + 32 if thresholds.heap_size else len(pending)
        while len(pending):
            now, pending = most_promising(pending, each)
            queries, _, addresses = pairs_of(now)
            for block, windows in shard.raw_blocks(addresses, batch.queries.length):
                distances = batch.measure.distances(batch.queries, queries[block], windows)
                offer_all(thresholds, queries[block], distances)
                measured.append(make_candidates(queries[block], addresses[block], distances, distances))
            pending = pending.compress(pending["lower"] <= thresholds.exact_best_so_far()[pending["query"]])
            each *= 4
        return joined(measured)

    def tally(self, shard: Any, batch: QueryBatch, options: TallyOptions, tally: np.ndarray) -> np.ndarray:
        # Sliding gives far tighter bounds than a window's few stages, so an exact histogram reads less by it.
        if options.method == "exact" and not options.is_count:
            return _SLIDING.tally(shard, batch, options, tally)
        return super().tally(shard, batch, options, tally)


def _converted(
    queries: Queries, measure: Measure, stored: Normalization, *usual: float
) -> tuple[Queries, Conversion]:
    raw, own = stand_ins(queries.values, *usual) if usual else (queries.raw, queries.moments)
    limits = queries.limits(measure) if measure.has_limits else np.empty((0, 0, 2, 2))
    modes = mode_of(stored), mode_of(measure.normalize)
    return Queries(raw, stored), Conversion(_NO_MOMENTS, own, queries.moments, limits, *modes, queries.length)


def _needs_stand_ins(measure: Measure, stored: Normalization) -> bool:
    return measure.normalize is True and stored is not True


class _ByMoments(_TreeScanner):
    """Converts the bounds of the tree and the codes by the moments. Its tallies go by `intervals`."""

    has_leaves = False

    def _as_stored(self, batch: QueryBatch, shard: OpenShard) -> tuple[Queries, Conversion | None]:
        moments, stored, usual = shard.moments(), shard.settings.normalize, []
        if _needs_stand_ins(batch.measure, stored):
            key = ("usual moments", shard.place.bundle, shard.place.part)
            usual = shard.memory.remember(key, partial(usual_moments, moments, shard.place.size)).tolist()
        queries, conversion = batch.queries.derived(_converted, batch.measure, stored, *usual)
        return queries, conversion._replace(moments=moments)

    def _for_all_shards(self, batch: QueryBatch, stored: Normalization) -> tuple[Queries, Conversion | None]:
        return batch.queries.derived(_converted, batch.measure, stored)

    def tally(self, shard: Any, batch: QueryBatch, options: TallyOptions, tally: np.ndarray) -> np.ndarray:
        return Scanner.tally(self, shard, batch, options, tally)


class SeriesMomentScanner(_ByMoments, DSTreeScanner):
    def scan_loaded(
        self, shards: ShardSet, batch: QueryBatch, lower: np.ndarray, thresholds: Thresholds, threads: int
    ) -> tuple[list[np.ndarray], bool]:
        if _needs_stand_ins(batch.measure, shards.cache.settings.normalize):  # each shard has its own
            return [], False
        return super().scan_loaded(shards, batch, lower, thresholds, threads)

    def advice(self, measure: Measure, settings: IndexSettings) -> tuple[str, str]:
        return "with normalize, scale or shift", "after rebuild() it reads only a few"


class WindowMomentScanner(_ByMoments, WindowTreeScanner):
    def tally(self, shard: Any, batch: QueryBatch, options: TallyOptions, tally: np.ndarray) -> np.ndarray:
        return _SLIDING.tally(shard, batch, options, tally)


class _Ready(NamedTuple):
    """Loaded shards in the form that one kernel call takes. Threads share it, so it never changes."""

    shards: Any  # a typed list
    slots: np.ndarray  # for each column of the assignment, its index in `shards` and `mirrors`, or -1
    mirrors: list[Mirror]
    transforms: list[str]
    watch: MirrorWatch

    def with_shards(
        self, shards: ShardSet, where: Filter | None, numbers: list[int], with_moments: bool
    ) -> "_Ready":
        """Return a copy that also has the current pages of those of these shards that are loaded."""
        multi_shard = lazy_import("distindex.search.multi_shard")
        listed = multi_shard.list_copy(self.shards) if self.mirrors else None
        slots = self.slots.copy()
        mirrors = self.mirrors.copy()
        transforms = self.transforms.copy()
        for number, column in zip(numbers, shards.assignment.numbers.searchsorted(numbers), strict=True):
            shard = shards[number]
            if not (shard.has_head and shard.has_allowed(where)):
                continue
            head = shard.head()
            if (mirror := shards.cache.pages.held(head.codes)) is None:
                continue
            key = ("moments", shard.place.bundle, shard.place.part)
            if (moments := shard.memory.held(key) if with_moments else _NO_MOMENTS) is None:
                continue
            if shard.place.transform not in transforms:
                transforms.append(shard.place.transform)
            masks = shard.allowed(where).masks
            transform = transforms.index(shard.place.transform)
            entry = multi_shard.ResidentShard(
                head.tree, loaded_codes(head, mirror), head.basis, masks, moments, transform, number
            )
            if slots[column] >= 0:
                multi_shard.list_set(listed, slots[column], entry)
                mirrors[slots[column]] = mirror
                continue
            if mirrors:
                multi_shard.list_append(listed, entry)
            else:
                listed = multi_shard.list_of(entry)
            slots[column] = len(mirrors)
            mirrors.append(mirror)
        return _Ready(listed, slots, mirrors, transforms, MirrorWatch(mirrors))


class _ReadyForFilter:
    def __init__(self, shards: ShardSet):
        self.assignment = shards.assignment
        self.evictions = shards.cache.memory.evictions
        self.ready = _Ready(None, np.full(len(self.assignment.numbers), -1), [], [], MirrorWatch([]))
        #: The shards that may have been loaded, or have gained pages, since `ready` was made.
        self.changed = set(list(self.assignment.snapshot.places))

    def is_current(self, shards: ShardSet) -> bool:
        """It must be of this version, and must not keep alive what the memory budget has evicted."""
        return self.assignment is shards.assignment and self.evictions == shards.cache.memory.evictions


class _LoadedShards:
    """A worker's loaded shards, kept `_Ready` for lone queries under each recent filter."""

    def __init__(self) -> None:
        self._by_filter: dict[bytes | None, _ReadyForFilter] = {}
        self._lock = Lock()

    def ready(self, shards: ShardSet, where: Filter | None, with_moments: bool) -> _Ready:
        key = filter_key(where)
        kept = self._by_filter.get(key)
        if kept is None or not kept.is_current(shards) or not kept.ready.watch.are_fresh():
            kept = _ReadyForFilter(shards)
            others = [item for item in list(self._by_filter.items()) if item[1].is_current(shards)]
            self._by_filter = dict([*others[-_KEPT_FILTERS:], (key, kept)])
        if kept.changed:
            with self._lock:
                changed = np.intersect1d(list(kept.changed), shards.assignment.numbers).astype(np.int64)
                kept.changed = set()
                kept.ready = kept.ready.with_shards(shards, where, changed.tolist(), with_moments)
        return kept.ready

    def note(self, shard: OpenShard, batch: QueryBatch) -> None:
        """Record that a shard was scanned by itself, and so may be loaded for the next query."""
        if kept := self._by_filter.get(filter_key(batch.where)):
            with self._lock:
                kept.changed.add(shard.place.number)
