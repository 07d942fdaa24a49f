"""Plan a source of timed readings whose signals continue from file to file and across partitions.

The source is cut into slabs, and a *part* is what one slab holds of one signal. Sorting all parts by signal
and time tells where each stands in its signal. An input is one slab. Its digest covers all that its bundle
depends on: the positions of its parts, and the slabs that its last windows and filled holes reach into. So a
change rebuilds only its neighbours in time, unless it shifts the stride or the `start` of what follows.

A *track* is the partitions that a signal may run through: those that differ only in the columns of `across`.
"""

import json
from collections import defaultdict
from collections.abc import Collection, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.arrays import strings, to_arrow
from distindex.errors import InputError
from distindex.index.format import parts as stored
from distindex.index.format.bundles import ORIGIN, live_rows, read_object
from distindex.index.format.entries import PARTS, Bundle, IndexSettings, Joined
from distindex.index.format.manifest import Manifest
from distindex.index.format.parts import (
    TRACK,
    Parts,
    read_parts,
    signal_numbers,
    stored_schema,
    surveyed_schema,
    track_of,
    tracks_of,
    vector,
)
from distindex.index.ingest.planning import SMALL_PARTITION, BuildContext, PlanInput, ReadContent
from distindex.index.ingest.slabs import Slab, SlabSurvey, start_scope
from distindex.index.ingest.stitching import SlabRead, Stitcher, link_parts, needed_parts
from distindex.store.checksums import hex_checksum
from distindex.store.objects import Store
from distindex.tables import Dataset, Layout, remarks
from distindex.tables.inference.joining import warn_of_things
from distindex.tables.series.bad_rows import json_value, merge_bad_rows
from distindex.tables.series.long import check_constant
from distindex.tables.series.ragged import offsets_of, ranges
from distindex.tables.series.readings import factorize

#: If partitions overlap in less than this share of their times, they were probably meant to divide time.
_SLIGHT_OVERLAP = 1 / 4


class PartitionTimes(NamedTuple):
    """The first and last time of a partition or, where there are no ids, of a file."""

    first: Any
    last: Any
    partition: str


class PlacedParts:
    """The parts of some slabs. The arrays have an entry for each, in order of signal and time."""

    def __init__(self, context: BuildContext, survey: SlabSurvey, slabs: list[Slab], across: tuple[str, ...]):
        self._context = context
        self._survey = survey
        self._slabs = slabs
        settings = context.settings
        counts = np.array([len(slab.parts) for slab in slabs], np.int64)
        table = pa.concat_tables(slab.parts for slab in slabs)
        signals, order = in_signal_order(table, across, settings.layout)
        self._table = table.take(to_arrow(order)).combine_chunks()
        self._slab_of = np.repeat(np.arange(len(counts)), counts)[order]
        self._numbers = ranges(np.zeros_like(counts), counts)[order]
        #: For each slab, the indices of its parts in the sorted arrays.
        self._members = np.split(np.argsort(order), offsets_of(counts)[1:-1])
        self._signals = signals[order]
        self._refuse_overlaps()
        links = self._links = link_parts(self._table, self._signals, settings)
        # These four are explained with the stored columns in `format.parts`, and in `BundleContent`.
        self._bases = part_bases(self._table, self._signals, links.before, settings.layout)
        self._phases = -links.before % (settings.stride or 1)
        self._tails = np.minimum(links.after, settings.length - 1)
        #: Whether a part is followed by another that its bundle may record as the next.
        self._goes_on = np.diff(self._signals, append=-1) == 0
        self._short = (np.diff(self._signals, prepend=-1) > 0) & (links.own + links.after < settings.length)

    def _refuse_overlaps(self) -> None:
        first, last = vector(self._table, stored.FIRST), vector(self._table, stored.LAST)
        overlapping = np.flatnonzero((np.diff(self._signals) == 0) & (first[1:] < last[:-1]))
        if not len(overlapping):
            return
        at = int(overlapping[0])
        layout = self._context.settings.layout
        times = layout.time_array(np.array([last[at], first[at + 1]]))
        earlier, later = self._table[ORIGIN[1]][at : at + 2].to_pylist()
        whose = f" of the id {json_value(self._table['id'].chunk(0), at)!r:.80}" if layout.has_ids else ""
        raise InputError(
            f"a signal cannot run across partitions whose times overlap: the readings{whose} go on until "
            f"{json_value(times, 0)} in {earlier}, and begin at {json_value(times, 1)} in "
            f"{later}; move them to the partitions of their times, or build with fewer "
            "columns in across"
        )

    def _own_and_needed(self, slabs: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """Return the parts of these slabs, and all the parts that must be read to build them."""
        own = np.sort(np.concatenate([self._members[slab] for slab in slabs]))
        return own, needed_parts(self._links.needs[own])

    def _parts(self, slabs: list[int], own: np.ndarray) -> Parts:
        """Return the table of parts that the bundle of these slabs stores."""
        runs_on = np.zeros(len(own), bool)
        runs_on[:-1] = (np.diff(own) == 1) & self._goes_on[own[:-1]]
        slabs = sorted(slabs)
        placed = {
            stored.SLAB: np.searchsorted(slabs, self._slab_of[own]),
            stored.NUMBER: self._numbers[own],
            stored.OWN: self._links.own[own],
            stored.TAIL: np.where(runs_on, 0, self._tails[own]),
            stored.BASE: self._bases[own],
            stored.PHASE: self._phases[own],
            stored.RUNS_ON: runs_on,
        }
        columns = [to_arrow(column.astype(np.int64)) for column in placed.values()]
        schema = stored_schema(self._context.settings)
        table = pa.Table.from_arrays([*self._table.take(to_arrow(own)).columns, *columns], schema=schema)
        return Parts.of(table, [self._slabs[slab].to_json() for slab in slabs])

    def _stitcher(self, slabs: list[int]) -> Stitcher:
        """Return the reader for a task that builds these slabs."""
        survey = self._survey
        own, needed = self._own_and_needed(slabs)
        by_slab = np.argsort(self._slab_of[needed], kind="stable")
        sources, starts = np.unique(self._slab_of[needed[by_slab]], return_index=True)
        loads = []
        for source, indices in zip(sources.tolist(), np.split(by_slab, starts)[1:], strict=True):
            loads.append(
                SlabRead(survey.spilled(self._slabs[source]), self._numbers[needed[indices]], indices)
            )
        _, firsts, signals = np.unique(self._signals[needed], return_index=True, return_inverse=True)
        return Stitcher(
            spills=self._context.scratch.spill_store(0),
            settings=self._context.settings,
            loads=loads,
            signals=signals,
            ids=self._table["id"].take(to_arrow(needed[firsts])).combine_chunks(),
            locator=survey.locator(self._slabs[source].group for source in sources.tolist()),
            parts=self._parts(slabs, own),
            own_signals=signals[needed.searchsorted(own)],
            shared=self._links.shared[own],
            short=int(self._short[own].sum()),
            problems=merge_bad_rows([survey.problems(self._slabs[slab]) for slab in sorted(slabs)]),
        )


class SignalPlanner(PlacedParts):
    """The planner for signals."""

    def __init__(self, context: BuildContext, existing: list[Bundle], before: Joined | None):
        survey = SlabSurvey(context, existing)
        self.existing = survey.readable
        parts = pa.concat_tables(slab.parts for slab in survey.slabs)
        across = across_columns(parts, context.dataset, context.settings, before.across if before else ())
        super().__init__(context, survey, survey.slabs, across)
        self._time_ranges = {slab: _time_range(slab) for slab in self._slabs if len(slab.parts)}
        self._tracks = [track_of(slab.group.file.partition, across) for slab in self._slabs]
        self.joined = Joined(across, int(self._signals.max(initial=-1)) + 1, len(self._table))
        self._slab_by_digest: dict[str, int] = {}
        self._is_closed = self._close_partitions()
        self.pools = self._pools()

    def _close_partitions(self) -> np.ndarray:
        """End strands with their partitions, if large and without tails. Return a mask of those slabs.

        Nothing in their bundles then tells of what follows, so a new day does not rebuild the day before.
        """
        settings = self._context.settings
        if settings.length > 1 or not self.joined.across:
            return np.zeros(len(self._slabs), bool)
        scopes, _ = factorize(
            [strings([start_scope(slab.group.file, settings.layout) for slab in self._slabs])]
        )
        own = scopes[self._slab_of]
        weights = np.bincount(own, self._links.own, len(scopes)) / (settings.stride or 1)
        is_large = weights >= settings.shard_size * SMALL_PARTITION
        self._goes_on &= ~is_large[own] | (own == np.roll(own, -1))
        return np.asarray(is_large[scopes])

    def _pools(self) -> list[list[PlanInput]]:
        """Return the inputs that later readings will leave alone, and the *open* ones that they will change.

        A slab is open if most of its parts are within a window of the end of their signals. The two pools are
        packed separately, so that a new day rebuilds only the days whose windows reach into it.
        """
        settings = self._context.settings
        links = self._links
        looks_ahead = max(settings.length - 1, 1)
        has_next = np.diff(self._signals, append=-1) == 0
        built = {digest for bundle in self.existing for digest in bundle.inputs}
        by_time = sorted(
            range(len(self._slabs)),
            key=lambda at: (self._tracks[at], self._time_ranges.get(self._slabs[at], ())),
        )
        pools: list[list[PlanInput]] = [[], []]
        leader = 0
        previous_scope = None
        for rank, number in enumerate(by_time):
            own = self._members[number]
            is_open = bool(2 * np.count_nonzero(links.after[own] < looks_ahead) > len(own))
            digest = self._digest(number, own, has_next, is_open) if built else ""  # as release 0.2 made it
            if digest not in built:
                state = "closed" if self._is_closed[number] else "open" if is_open else "followed"
                is_open = state == "open"
                # In the slab's own order, which is the same whichever other slabs are planned with it.
                digest = self._digest(number, own[np.argsort(self._numbers[own])], self._goes_on, state)
            weight = float(links.own[own].sum()) / (settings.stride or 1)
            # A large slab is packed alone, so that it is rebuilt alone. Small ones are packed by partition.
            scope = start_scope(self._slabs[number].group.file, settings.layout)
            if scope != previous_scope or weight >= settings.shard_size * SMALL_PARTITION:
                leader = rank
            previous_scope = scope
            pools[is_open].append(PlanInput(digest, weight, f"{leader:012d}", f"{rank:012d}", False))
            self._slab_by_digest[digest] = number
        return pools

    def _digest(self, number: int, own: np.ndarray, goes_on: np.ndarray, state: bool | str) -> str:
        """Hash all that a slab's bundle depends on. `own` are its parts."""
        links = self._links
        # Include the next part even if no point of it is needed: the bundle may record that it follows.
        needed = np.append(needed_parts(links.needs[own]), own + goes_on[own])
        others = np.unique(self._slab_of[needed]).tolist()
        # A slab's number of parts is included because it falls when series are deleted.
        neighbours = sorted((self._slabs[other].name, len(self._slabs[other].parts)) for other in others)
        placement = [links.own, links.shared, self._bases, self._phases, self._tails, self._short]
        numbers = np.stack([column[own] for column in placement]).astype("<i8")
        described = [self._slabs[number].name, neighbours, state]
        return hex_checksum(json.dumps(described).encode() + numbers.tobytes())

    def readers(self, tasks: list[list[PlanInput]]) -> Iterator[ReadContent]:
        numbers = [[self._slab_by_digest[one.digest] for one in task] for task in tasks]
        needs = []
        for some in numbers:
            read = np.union1d(some, self._slab_of[self._own_and_needed(some)[1]]).tolist()
            needs.append(dict.fromkeys(self._slabs[number].group for number in read))
        return (self._stitcher(numbers[task]) for task in self._survey.in_waves(needs))


def in_signal_order(
    parts: pa.Table, across: tuple[str, ...], layout: Layout
) -> tuple[np.ndarray, np.ndarray]:
    """Return a number for each part's signal, and the order that sorts the parts by that and by time."""
    signals = signal_numbers(parts.append_column(TRACK, tracks_of(parts, across, layout)), layout)
    return signals, np.lexsort((vector(parts, stored.LAST), vector(parts, stored.FIRST), signals))


def _scopes(parts: pa.Table, layout: Layout) -> pa.Array:
    """Return each part's `start_scope`."""
    return parts[ORIGIN[0 if layout.has_ids else 1]].combine_chunks()


def part_bases(parts: pa.Table, signals: np.ndarray, before: np.ndarray, layout: Layout) -> np.ndarray:
    """Return the `start` of each part's first point, given how many points its signal has `before` it.

    Refuse parts whose `start` counts from the same point, but whose kept columns differ.
    """

    def origin(part: int) -> tuple[str, int]:
        return parts[ORIGIN[1]][part].as_py(), parts[ORIGIN[2]][part].as_py()

    series, firsts = factorize([to_arrow(signals), _scopes(parts, layout)])
    if heads := parts.select(layout.schema.names).combine_chunks().to_batches():
        check_constant(heads[0], firsts[series], origin)
    return np.asarray(before - before[firsts[series]])


def live_parts(store: Store, manifest: Manifest, bundle: Bundle) -> tuple[Parts, np.ndarray]:
    """Read a bundle's parts, and return them with the numbers of those that are not deleted."""
    url = store.url(bundle.key(PARTS))
    parts = read_parts(read_object(store, bundle, PARTS), manifest.settings, url)
    return parts, np.flatnonzero(live_rows(store, bundle, manifest.deleted.get(bundle.name)))


def across_is_stale(store: Store, manifest: Manifest, dataset: Dataset) -> bool:
    """Return whether deletions have left signals that would run across other columns than they do."""
    settings = manifest.settings
    if manifest.joined is None or not (manifest.deleted and settings.across == "auto"):
        return False
    if set(dataset.partition_columns) <= {*manifest.joined.across, *settings.layout.id}:
        return False
    found = (live_parts(store, manifest, bundle) for bundle in manifest.bundles)
    columns = surveyed_schema(settings).names
    parts = pa.concat_tables(one.table.select(columns).take(to_arrow(rows)) for one, rows in found)
    return len(parts) > 0 and across_columns(parts, dataset, settings) != manifest.joined.across


def across_columns(
    parts: pa.Table, dataset: Dataset, settings: IndexSettings, before: Collection[str] | None = None
) -> tuple[str, ...]:
    """Return the columns that the signals of these parts run across. `before` is as for the next function."""
    if isinstance(settings.across, tuple):
        return settings.across
    if not dataset.partition_columns:
        return ()
    parts = parts.take(to_arrow(np.flatnonzero(vector(parts, stored.CELLS))))  # a lead has no readings
    scopes, firsts = factorize([_scopes(parts, settings.layout)])
    order = np.argsort(scopes, kind="stable")
    edges = scopes[order].searchsorted(np.arange(len(firsts)))
    periods = map(
        PartitionTimes,
        np.minimum.reduceat(vector(parts, stored.FIRST)[order], edges).tolist(),
        np.maximum.reduceat(vector(parts, stored.LAST)[order], edges).tolist(),
        parts[ORIGIN[0]].take(to_arrow(firsts)).to_pylist(),
    )
    return time_partition_columns(list(periods), dataset, settings.layout, before)


def _time_range(slab: Slab) -> tuple[Any, Any]:
    return vector(slab.parts, stored.FIRST).min().item(), vector(slab.parts, stored.LAST).max().item()


def time_partition_columns(
    periods: list[PartitionTimes], dataset: Dataset, layout: Layout, before: Collection[str] | None = None
) -> tuple[str, ...]:
    """Return the partition columns that only divide time: the times under their values do not overlap.

    Columns are tried from the innermost folder outward. If the columns chosen `before` are given, warn of any
    that is rejected although it seems to be a time.
    """
    columns = dataset.partition_columns
    across: list[str] = []
    for name in reversed(columns):
        if name in layout.id:
            continue
        overlaps = _overlaps(periods, [name, *across])
        if not overlaps:
            across.insert(0, name)
        elif before is not None:
            whole = sum(period.last - period.first for period in periods)
            shared = sum(min(a.last, b.last) - b.first for a, b in overlaps)
            # A column that had one value, such as the first site, was chosen before only by default.
            if shared < _SLIGHT_OVERLAP * whole or (name in before and len(overlaps) < len(periods) / 2 - 1):
                remarks.warn(
                    "signals do not run across %r, because the times of %s and %s overlap, so windows that "
                    "cross its partitions are missing; if no one id's times overlap, build with across=%r",
                    name,
                    overlaps[0][0].partition,
                    overlaps[0][1].partition,
                    [name, *across],
                )
    if before is not None:
        warn_of_things(dataset, across)
    return tuple(across)


def _overlaps(
    periods: list[PartitionTimes], across: list[str]
) -> list[tuple[PartitionTimes, PartitionTimes]]:
    """Return the pairs of consecutive partitions in one track whose times overlap."""
    tracks = defaultdict(list)
    for period in sorted(periods):
        tracks[track_of(period.partition, tuple(across))].append(period)
    return [(a, b) for track in tracks.values() for a, b in pairwise(track) if b.first <= a.last]
