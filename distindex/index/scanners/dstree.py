"""Euclidean search of a shard that has a DSTree: nodes prune first, and then each series' int8 codes.

Under another normalisation than the index's, or with `scale` or `shift`, the same scan also reads each
series' mean and deviation.
"""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from distindex.index.format.entries import IndexSettings
from distindex.index.scanners import scanner
from distindex.index.scanners.mass import MassScanner
from distindex.index.scanners.scanner import QueryBatch, Scanner, ShardBounds, TallyOptions, Visit
from distindex.index.shards.shard import Allowed, OpenShard, ShardSet
from distindex.index.shards.windows import WindowShard
from distindex.index.snapshot import Assignment
from distindex.locks import lazy_import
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
from distindex.search.moments import NO_MOMENTS, Conversion, stand_ins, usual_moments
from distindex.search.tally import Grid, add_intervals, tree_tally

if TYPE_CHECKING:
    from distindex.index.scanners.resident import Resident

#: Measuring more candidates than one in this many of a shard's points costs more than sliding over it.
_CROWDED_SHARE = 10
_NEVER_CROWDED = 4096
_ALL_LEAVES = np.empty((0, 3), np.int64)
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

    keeps_shards_loaded = True

    def candidates(
        self, shard: OpenShard, batch: QueryBatch, visit: Visit, thresholds: Thresholds
    ) -> np.ndarray:
        (found,) = self.intervals(shard, batch, visit, thresholds)
        if batch.queries.count == 1:
            residents = shard.cache.scanner_state.setdefault(type(self), None)
            if residents is not None:
                residents.note(shard.place.number, batch.where)
        return found

    def _resident(self, shards: ShardSet, batch: QueryBatch) -> "Resident | None":
        """Return the shards that earlier lone queries have loaded, if this is one and there are any."""
        state = shards.cache.scanner_state
        if batch.queries.count > 1 or type(self) not in state:
            return None
        if (residents := state[type(self)]) is None:  # a process that asks one query never needs the module
            residents = state[type(self)] = lazy_import("distindex.index.scanners.resident").Residents()
        resident: Resident = residents.ready(shards, batch.where, isinstance(self, _ByMoments))
        return resident if resident.mirrors else None

    def _scan(
        self,
        resident: "Resident",
        shards: ShardSet,
        batch: QueryBatch,
        lower: np.ndarray,
        thresholds: Thresholds,
        threads: int,
    ) -> tuple[np.ndarray, bool]:
        queries, conversion = self._for_all_shards(batch, shards.cache.settings.normalize)
        widths, summaries = queries.derived(eapca)
        spectra = [spectrum(queries.values, name) for name in resident.transforms]
        query = widths, spectra[0] if len(spectra) == 1 else np.concatenate(spectra), summaries
        return resident.scan(shards, query, lower, thresholds, conversion, threads)

    def scan_loaded(
        self, shards: ShardSet, batch: QueryBatch, lower: np.ndarray, thresholds: Thresholds, threads: int
    ) -> tuple[list[np.ndarray], bool]:
        if (resident := self._resident(shards, batch)) is None:
            return [], False
        found, is_finished = self._scan(resident, shards, batch, lower[0], thresholds, threads)
        return [found], is_finished

    def nearest_loaded(
        self, shards: ShardSet, batch: QueryBatch, thresholds: Thresholds, threads: int
    ) -> tuple[np.ndarray, bool] | None:
        resident = None if batch.measure.has_limits else self._resident(shards, batch)
        if not (resident and resident.raw and (files := shards.cache.gatherer.open_all(resident.raw.keys))):
            return None
        limit = thresholds.limit.item()
        lower = batch.bounds(shards.assignment).lower[0] if len(resident.slots) > 1 else np.zeros(1)
        found, is_finished = self._scan(resident, shards, batch, lower, thresholds, threads)
        if not is_finished:
            return None
        return resident.measure(shards, files, batch, found, thresholds.heap_size, limit)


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
    return Queries(raw, stored), Conversion(NO_MOMENTS, own, queries.moments, limits, *modes, queries.length)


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
    def _resident(self, shards: ShardSet, batch: QueryBatch) -> "Resident | None":
        if _needs_stand_ins(batch.measure, shards.cache.settings.normalize):  # each shard has its own
            return None
        return super()._resident(shards, batch)

    def advice(self, measure: Measure, settings: IndexSettings) -> tuple[str, str]:
        return "with normalize, scale or shift", "after rebuild() it reads only a few"


class WindowMomentScanner(_ByMoments, WindowTreeScanner):
    def tally(self, shard: Any, batch: QueryBatch, options: TallyOptions, tally: np.ndarray) -> np.ndarray:
        return _SLIDING.tally(shard, batch, options, tally)
