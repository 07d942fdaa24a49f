"""Plan an excerpt of some signals, so that its bundles fit between the pinned ones on either side.

The plan is the one that the whole source would give, if for each signal:

- the free parts are consecutive, and on each side either the signal ends, or pinned parts go on beyond all
  that the free ones depend on;
- between a pinned part and any change lie unchanged parts, beyond all that the pinned one depends on;
- the stride falls where it did in the first free part, and in the last if pinned ones follow.

Otherwise `ShortExcerptError` is raised, before any bundle is built.
"""

from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow as pa

from distindex.arrays import numbers, to_arrow
from distindex.errors import CorruptError, NotFoundError
from distindex.index.format.bundles import ORIGIN
from distindex.index.format.coverage import Coverage, Period, spanning
from distindex.index.format.entries import Bundle, Joined
from distindex.index.format.id_filters import id_hashes, splitmix64
from distindex.index.format.manifest import Manifest
from distindex.index.format.parts import FIRST, KNOWN, LAST, PHASE, surveyed_schema, tracks_of, vector
from distindex.index.ingest.excerpts import Excerpt, ShortExcerptError, place_column
from distindex.index.ingest.planning import BuildContext, PlanInput
from distindex.index.ingest.signals import SignalPlanner, in_signal_order, live_parts
from distindex.index.ingest.slabs import READING_THREADS
from distindex.index.ingest.stitching import link_parts
from distindex.locks import cached_property
from distindex.store.checksums import checksum
from distindex.store.objects import Store
from distindex.tables import Layout
from distindex.tables.series.readings import factorize


class SplicingPlanner(SignalPlanner):
    """The planner for signals, of an excerpt or else of the whole source. It also tells their coverage."""

    def __init__(
        self, context: BuildContext, existing: list[Bundle], draft: Manifest, excerpt: Excerpt | None
    ):
        self._place = place_column(context.settings.layout)
        self._splice = None if excerpt is None else _Splice(context.runner.store, draft, excerpt)
        if self._splice:
            self._splice.rehearse()
        super().__init__(context, existing, draft.joined)

    def _pools(self) -> list[list[PlanInput]]:
        if self._splice is None:
            return super()._pools()
        self._phases, self.joined = self._splice.fitted(self._table, self._phases, self.joined)
        places = self._splice.excerpt.places
        is_free = [getattr(slab.group.file, self._place) in places for slab in self._slabs]
        return [
            [one for one in pool if is_free[self._slab_by_digest[one.digest]]] for pool in super()._pools()
        ]

    @cached_property
    def _ends(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each part: its signal's hash, and whether it is the signal's first, and its last."""
        is_first = np.diff(self._signals, prepend=-1) > 0
        firsts = self._table.take(to_arrow(np.flatnonzero(is_first)))
        hashes = _signal_hashes(firsts, self.joined.across, self._context.settings.layout)
        return hashes[self._signals], is_first, np.roll(is_first, -1)

    def coverage(self, task: list[PlanInput]) -> Coverage:
        """Return the coverage of the bundle with these inputs."""
        slabs = [self._slab_by_digest[one.digest] for one in task]
        files = [self._slabs[number].group.file for number in slabs]
        own = np.concatenate([self._members[number] for number in slabs])
        hashes, *sides = self._ends
        begins, ends = (np.sort(hashes[own[side[own]]]).astype("<u8").tobytes() for side in sides)
        return Coverage(
            places=tuple(sorted({getattr(file, self._place) for file in files})),
            partitions=tuple(sorted({file.partition for file in files})),
            period=spanning(self._time_ranges.get(self._slabs[number]) for number in slabs),
            begins=begins,
            ends=ends,
        )


class _Splice:
    """Checks that the parts of an excerpt fit between the stored ones around it."""

    def __init__(self, store: Store, draft: Manifest, excerpt: Excerpt):
        assert draft.joined is not None
        self.excerpt = excerpt
        self._settings = draft.settings
        self._layout = draft.settings.layout
        self._before = draft.joined
        self._stored = _stored_parts(store, draft, excerpt.bundles)

    def rehearse(self) -> None:
        """If a shorter excerpt has read the changed places, check this one without reading them again."""
        if (new := self.excerpt.version.surveyed.get(self.excerpt.changed)) is not None:
            _, is_changed = self._periods(self._stored, self.excerpt.changed)
            old = self._stored.select(new.column_names).take(to_arrow(np.flatnonzero(~is_changed)))
            parts = pa.concat_tables([old, new])
            _, order = in_signal_order(parts, self._before.across, self._layout)
            self._check(parts.take(to_arrow(order)).combine_chunks())

    def fitted(self, parts: pa.Table, phases: np.ndarray, joined: Joined) -> tuple[np.ndarray, Joined]:
        """Check the planned parts, and correct their phases and their counts for the rest of the source."""
        before, count = self._before, len(parts)
        if joined.across != before.across:
            raise ShortExcerptError
        both, signals, anchors, followed = self._check(parts)
        same, _ = factorize([to_arrow(signals), *(both[name].combine_chunks() for name in ORIGIN[1:])])
        stored = np.full(len(both), -1)
        stored[same[count:]] = vector(self._stored, PHASE)
        stored = stored[same[:count]]
        shifts = np.zeros(len(both), np.int64)
        shifts[signals[anchors]] = (stored - phases)[anchors]
        phases = (phases + shifts[signals[:count]]) % (self._settings.stride or 1)
        if (stored[anchors] < 0).any() or (stored != phases)[followed].any():  # every later window may move
            raise ShortExcerptError
        gained = joined.signals - len(np.unique(signals[count:]))
        return phases, Joined(
            before.across, before.signals + gained, before.parts + count - len(self._stored)
        )

    def _check(self, parts: pa.Table) -> tuple[pa.Table, np.ndarray, np.ndarray, np.ndarray]:
        """Check parts that are in order of signal and time.

        Return them followed by the stored ones, the signal of each of those, the free parts that follow a
        pinned one, and those that one follows.
        """
        excerpt, across = self.excerpt, self._before.across
        if not (count := len(parts)):
            raise ShortExcerptError
        both = pa.concat_tables([parts, self._stored.select(parts.column_names)]).combine_chunks()
        signals, _ = in_signal_order(both, across, self._layout)
        periods, is_changed = self._periods(both, excerpt.changed)
        _, free = self._periods(parts, excerpt.places)
        touched = np.bincount(signals, is_changed) > 0
        own = signals[:count]
        follows = np.diff(own, prepend=-1) == 0
        runs = _Runs(own, len(touched), link_parts(parts, np.cumsum(~follows), self._settings).needs)
        first, last = vector(parts, FIRST), vector(parts, LAST)
        sure = np.ones(count, bool)  # as in `link_parts`: no hole looks beyond such a part for a value
        if self._layout.fill is not None:
            touches = (follows & (first == np.roll(last, 1))).astype(np.int64)
            sure = vector(parts, KNOWN).reshape(count, -1).min(axis=1) > touches + np.roll(touches, -1)

        def require(condition: np.ndarray | bool) -> None:
            if not np.all(condition):
                new = parts.take(to_arrow(np.flatnonzero(is_changed[:count])))
                raise ShortExcerptError(periods, {excerpt.changed: new})

        head, tail = runs.least(free), runs.most(free)
        left, right = ~free & (runs.index < head[own]), ~free & (runs.index > tail[own])
        has_free, has_left, has_right = (runs.most(some) >= 0 for some in (free, left, right))
        require(free | left | right)
        require(has_free | ~(touched & has_left))

        since, until = excerpt.period
        if changed := spanning(periods.values()):
            require(since <= changed[0] and changed[1] <= until)
            needed = np.maximum(runs.most(left, runs.latest), head)
            require(~(touched & has_left) | (runs.most(sure & (last < changed[0])) > needed))
            needed = np.minimum(runs.least(right, runs.earliest), tail)
            require(~(touched & has_right) | (runs.least(sure & (first > changed[1])) < needed))
        goes_back = runs.least(sure & (last >= since)) < runs.least(free, runs.earliest)
        goes_on = runs.most(sure & (first <= until)) > runs.most(free, runs.latest)
        one_part = np.unique(signals, return_index=True)[1]
        for side, runs_on, beyond in (("begins", goes_back, last < since), ("ends", goes_on, first > until)):
            must_end = (has_free | touched) & ~runs_on
            require(~(must_end[own] & beyond))
            hashes = _signal_hashes(both.take(to_arrow(one_part[must_end])), across, self._layout)
            require(not excerpt.have_parts_outside(hashes, side))
        return both, signals, head[has_free & has_left], tail[has_free & has_right]

    def _periods(self, parts: pa.Table, places: Collection[str]) -> tuple[dict[str, Period], np.ndarray]:
        """Return the period of each of these places that has parts, and a mask of those parts."""
        if not len(parts):
            return {}, np.empty(0, bool)
        named = parts[ORIGIN[0 if self._layout.has_ids else 1]].combine_chunks().dictionary_encode()
        by_name = {place.encode(errors="backslashreplace").decode(): place for place in places}
        names, codes = named.dictionary.to_pylist(), numbers(named.indices)
        first, last = vector(parts, FIRST), vector(parts, LAST)
        lows, highs = np.full(len(names), last.max()), np.full(len(names), first.min())
        np.minimum.at(lows, codes, first)
        np.maximum.at(highs, codes, last)
        ends = zip(names, lows.tolist(), highs.tolist(), strict=True)
        periods = {by_name[name]: (low, high) for name, low, high in ends if name in by_name}
        return periods, np.array([name in by_name for name in names])[codes]


def _signal_hashes(parts: pa.Table, across: tuple[str, ...], layout: Layout) -> np.ndarray:
    """Return a hash of each part's signal. Two that collide can only make an excerpt longer."""
    if not len(parts):
        return np.empty(0, np.uint64)
    tracks = tracks_of(parts, across, layout).dictionary_encode()
    names = np.array([checksum(name.encode()) for name in tracks.dictionary.to_pylist()], np.uint64)
    hashes = splitmix64(names)[numbers(tracks.indices)]
    return hashes ^ id_hashes(parts["id"].combine_chunks()) if layout.has_ids else hashes


class _Runs:
    """Finds the first or last chosen part of each signal, where parts are in order of signal and time."""

    def __init__(self, signals: np.ndarray, count: int, needs: np.ndarray):
        self._signals = signals
        self._count = count
        self.index = np.arange(len(signals))
        #: The first and the last part that each one depends on.
        self.earliest = needs[:, :, 0].min(axis=1)
        self.latest = needs[:, :, 1].max(axis=1) - 1

    def least(self, chosen: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """Return each signal's least index, or of other `values`; the number of parts if it has none."""
        found = np.full(self._count, len(self.index))
        np.minimum.at(found, self._signals[chosen], (self.index if values is None else values)[chosen])
        return found

    def most(self, chosen: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """Return each signal's greatest index, or of other `values`; -1 if it has none."""
        found = np.full(self._count, -1)
        np.maximum.at(found, self._signals[chosen], (self.index if values is None else values)[chosen])
        return found


def _stored_parts(store: Store, manifest: Manifest, bundles: list[Bundle]) -> pa.Table:
    """Return the live parts of some bundles: the surveyed columns, and their phases."""
    columns = [*surveyed_schema(manifest.settings).names, PHASE]

    def read(bundle: Bundle) -> pa.Table:
        parts, live = live_parts(store, manifest, bundle)
        return parts.table.select(columns).take(to_arrow(live))

    try:
        with ThreadPoolExecutor(1 if store.is_local else READING_THREADS) as threads:
            return pa.concat_tables(threads.map(read, bundles))
    except (CorruptError, NotFoundError):  # planning the whole source mends them
        raise ShortExcerptError from None
