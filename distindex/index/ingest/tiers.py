"""Merge what appends add in *tiers* of geometrically growing size, as a log-structured merge tree does.

An append takes in the newest tier unless that is over `RATIO` times its size, then the next by the same rule,
and so on. So there are only logarithmically many tiers to search, and a series is built again about `RATIO`
/ 2 times for each. A tier of half a shard is left alone.

Where signals are stored in parts, a tier is a run of own files and the one bundle that was built from them,
whose only input is the name of the first. A commit that plans the source builds those files again
together with it.
"""

import secrets
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain, groupby, pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.arrays import to_arrow
from distindex.engine.spill import retry_if_lost
from distindex.index.format.entries import Bundle, OwnFile
from distindex.index.format.manifest import Manifest
from distindex.index.ingest.leads import OverlapError, PartsCache, cells_of, with_readings
from distindex.index.ingest.overlay import (
    DeletionFilter,
    deletion_filters,
    live_tables,
    new_path,
    own_piece,
    read_tables,
    with_own_files,
    without_deleted,
    write_own_file,
)
from distindex.index.ingest.planning import UNDERSIZED, TaskRunner
from distindex.index.ingest.rewriting import LiveSeries
from distindex.index.ingest.slabs import MOST_READINGS, start_scope
from distindex.store.objects import Store
from distindex.tables import Dataset, Layout
from distindex.tables.names import path_stem
from distindex.tables.series.ragged import in_any_channel
from distindex.tables.series.readings import concat_readings, factorize, read_readings

#: A higher ratio leaves fewer shards for a query to visit, and makes appends write more.
RATIO = 28
#: The tag of an own file that is never joined or split, as only the order of its rows tells their times.
AS_GIVEN = "as given"
_Calls = dict[Hashable, tuple[Any, ...]]


def merge_count(added: float, weights: Sequence[float], shard_size: int) -> int:
    """Return how many tiers to merge with new data of weight `added`. `weights` are theirs, newest first.

    Data that dwarfs them is built alone, so that it need not be built again if a rival changes them.
    """
    count = 0
    total = added
    for weight in weights:
        if weight > RATIO * total or max(weight, total) >= UNDERSIZED * shard_size:
            break
        total += weight
        count += 1
    return count if RATIO * (total - added) >= added else 0


def plan_merges(
    old: Iterable[LiveSeries], new: Iterable[LiveSeries], shard_size: int
) -> list[list[LiveSeries]]:
    """Return the merge, if any, after an append of whole series, or of signals that are not in parts."""
    added = min((one for one in new if one.bundle.shards), key=lambda one: one.weight)
    tiers = sorted((one for one in old if one.bundle.shards), key=lambda one: one.weight)
    count = merge_count(added.weight, [one.weight for one in tiers], shard_size)
    return [[*tiers[:count], added]] if count else []


class _Tier(NamedTuple):
    bundles: list[Bundle]
    first: int  # the number of its first own file
    weight: float


def _weight(files: Iterable[OwnFile], manifest: Manifest) -> float:
    settings = manifest.settings
    return sum(one.file.rows for one in files) * settings.layout.row_readings / (settings.stride or 1)


def _tiers(manifest: Manifest) -> list[_Tier]:
    """Return the tiers, newest first. In an index with no source, all that is older counts as one more."""
    files = list(manifest.own.files)
    numbers = {one.name: number for number, one in enumerate(files)}
    bundles: dict[int | None, list[Bundle]] = defaultdict(list)
    rest = 0 if manifest.source.location is None else None
    for bundle in manifest.bundles:
        bundles[numbers.get(bundle.inputs[0], rest)].append(bundle)
    edges = pairwise([*sorted(first for first in bundles if first is not None), len(files)])
    return [_Tier(bundles[a], a, _weight(files[a:b], manifest)) for a, b in edges][::-1]


@dataclass
class TierBuilder:
    """Adds own files to the drafts of one append."""

    runner: TaskRunner
    partition_columns: tuple[str, ...]
    #: Builds what a draft's bundles lack from the whole source, rewriting those that new readings touch.
    plan_source: Callable[[Manifest], Manifest]
    #: The bundles that were there at the first attempt. Merging a rival's would discard what that built.
    mergeable: Collection[str]
    cache: PartsCache

    def add(self, draft: Manifest, new: list[OwnFile], may_split: bool = True) -> Manifest:
        """Return `draft` with the files `new` and their bundles."""
        settings = draft.settings
        tiers = _tiers(draft)
        added = _weight(new, draft)
        count = merge_count(added, [tier.weight for tier in tiers], settings.shard_size)
        if any(one.name not in self.mergeable for tier in tiers[:count] for one in tier.bundles):
            count = 0
        fits_a_task = added <= max(settings.shard_size, MOST_READINGS / (settings.stride or 1))
        while fits_a_task:
            try:
                return self._merged(draft, tiers[:count], new)
            except OverlapError as overlap:
                if may_split and (overlap.holes or overlap.until is not None):
                    # Were all the readings merged with what they overlap, the next append would overlap that.
                    early, late = self._split(draft, new, overlap.until)
                    if early and late:
                        return self.add(self.add(draft, early, False), late, False)
                may_split = False
            if count == len(tiers) or tiers[count].weight >= UNDERSIZED * settings.shard_size:
                break
            count += 1
        return self.plan_source(replace(draft, own=replace(draft.own, files=[*draft.own.files, *new])))

    def _merged(self, draft: Manifest, tiers: list[_Tier], new: list[OwnFile]) -> Manifest:
        """Return `draft` with one tier in the place of its newest `tiers`, which also has the files `new`."""
        store = self.runner.store
        files = list(draft.own.files)
        first = tiers[-1].first if tiers else len(files)
        own = [*files[first:], *new]
        gone = {bundle.name for tier in tiers for bundle in tier.bundles}
        rest = replace(draft, bundles=[bundle for bundle in draft.bundles if bundle.name not in gone])
        # It is built from the files as they were appended, so that a message names a row of the user's data.
        empty = Dataset(draft.source.schema, (), None, {}, self.partition_columns)
        dataset = without_deleted(store, draft.deletions, with_own_files(store, own, empty))
        built = retry_if_lost(lambda: with_readings(self.runner, rest, dataset, [own[0].name], self.cache))
        own = self._joined(draft, own)
        bundles = [*built.bundles[:-1], replace(built.bundles[-1], inputs=[own[0].name])]
        return replace(built, bundles=bundles, own=replace(draft.own, files=[*files[:first], *own]))

    def _joined(self, draft: Manifest, files: list[OwnFile]) -> list[OwnFile]:
        """Join each run of files whose readings can be in one, and leave out the deleted readings."""
        layout = draft.settings.layout
        filters = deletion_filters(self.runner.store, draft.deletions, [one.file for one in files])
        scopes = defaultdict(list)
        for one in files:
            stem = path_stem(one.file.path) if layout.by_stem else ""
            scopes[start_scope(one.file, layout), stem].append(one)

        def stays(one: OwnFile) -> bool:
            """Where series are columns, a deleted one cannot be left out."""
            return one.file.tag == AS_GIVEN or (layout.kind == "columns" and one.file.path in filters)

        runs = [
            [(one, filters.get(one.file.path)) for one in run]
            for some in scopes.values()
            for _, run in groupby(some, lambda one: stays(one) and one.name)
        ]
        keys = [tuple((one.name, dead and dead.keys.tobytes()) for one, dead in run) for run in runs]
        given = (self.runner.store, self.runner.prefix, layout, draft.source.schema)
        calls: _Calls = {key: (*given, run) for key, run in zip(keys, runs, strict=True) if len(run) > 1}
        written = self.runner.once(draft, calls, lambda some: self.runner.run(_join_files, some, "merging"))
        joined = dict(zip(calls, written, strict=True))
        found = (joined.get(key, run[0][0]) for key, run in zip(keys, runs, strict=True))
        return [one for one in found if one.file.rows]

    def _split(self, draft: Manifest, files: list[OwnFile], until: Any) -> list[list[OwnFile]]:
        """Return own files of the readings that an `OverlapError` names, and others of the later ones."""
        layout = draft.settings.layout
        are_series = not layout.has_ids and draft.source.location is not None
        if are_series or any(one.file.tag == AS_GIVEN for one in files):
            return [files, []]
        given = (self.runner.store, self.runner.prefix, layout, draft.source.schema)
        calls: _Calls = {
            (one.name, until, late): (*given, one, until, late) for late in (False, True) for one in files
        }
        written = self.runner.once(draft, calls, lambda some: self.runner.run(_part_of_file, some, "copying"))
        halves = (written[: len(files)], written[len(files) :])
        return [[one for one in half if one.file.rows] for half in halves]


def _write_like(
    store: Store, prefix: str, layout: Layout, tables: Iterable[pa.Table], own: OwnFile
) -> OwnFile:
    """Write an own file in the partition of `own`. Without ids, it keeps the path, which names its signal."""
    path = new_path(own.file.path if layout.by_stem else None) if layout.has_ids else own.file.path
    file = replace(own.file, path=path, tag=secrets.token_hex(8))
    return write_own_file(store, prefix, tables, file)


def _join_files(
    store: Store,
    prefix: str,
    layout: Layout,
    schema: pa.Schema,
    files: list[tuple[OwnFile, DeletionFilter | None]],
) -> OwnFile:
    """A task: write the live readings of some own files as one."""
    tables = chain.from_iterable(live_tables(store, own, layout, schema, dead) for own, dead in files)
    return _write_like(store, prefix, layout, tables, files[0][0])


def _part_of_file(
    store: Store, prefix: str, layout: Layout, schema: pa.Schema, own: OwnFile, until: Any, is_late: bool
) -> OwnFile:
    """A task: write the late rows of an own file, or else the others.

    They are those after the cell `until` or, if that is None, after the last value of their signal.
    """
    piece = own_piece(store, own, schema)
    readings = concat_readings(list(read_readings(piece, layout, 0)))
    columns = readings.columns
    cells = cells_of(columns["time"], layout)
    if until is None:
        signals = factorize([readings.heads.column(0)])[0][columns["head"]]
        has_value = ~in_any_channel(columns["null"] | np.isnan(columns["value"]))
        lasts = np.full(signals.max() + 1, cells.min() - 1)
        np.maximum.at(lasts, signals[has_value], cells[has_value])
        until = lasts[signals]
    chosen = np.isin(np.arange(piece.rows), columns["position"][cells > until]) == is_late
    table = pa.concat_tables(read_tables(piece, layout), promote_options="permissive")
    return _write_like(store, prefix, layout, [table.take(to_arrow(np.flatnonzero(chosen)))], own)
