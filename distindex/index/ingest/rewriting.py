"""Building bundles from the series that other bundles store, less those that are deleted.

Signals that are stored in parts are not built so, but from their source or their own files.
"""

import secrets
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.engine import Engine
from distindex.index.format.bundles import ORIGIN, bundle_rows, live_rows, read_vector, record_type
from distindex.index.format.entries import OWN, Bundle, Deletion, IndexSettings
from distindex.index.format.manifest import Manifest
from distindex.index.ingest.bundles import build_bundle
from distindex.index.ingest.planning import (
    MOST_UNDERSIZED,
    UNDERSIZED,
    BundleContent,
    merge_count,
    pack_in_order,
    run_tasks,
)
from distindex.store.objects import Store
from distindex.tables import SeriesBlock
from distindex.tables.buffers import to_arrow
from distindex.tables.series.bad_rows import MOST_REPORTED
from distindex.tables.series.ragged import offsets_of, ranges


class LiveSeries(NamedTuple):
    """The live series of a bundle, or one of some equal shares of them."""

    bundle: Bundle
    deletion: Deletion | None
    weight: float  # in the unit of `shard_size`
    share: tuple[int, int] = (0, 1)


def live_series(manifest: Manifest, bundle: Bundle, settings: IndexSettings | None = None) -> LiveSeries:
    """`settings` are those that it will be built under, if they are not the version's."""
    settings = settings or manifest.settings
    deletion = manifest.deleted.get(bundle.name)
    live = 1 - deletion.series / bundle.series if deletion else 1
    size = bundle.shards[-1].span[1] / settings.stride if settings.stride and bundle.shards else bundle.series
    return LiveSeries(bundle, deletion, live * size)


class Rewriter:
    def __init__(self, store: Store, engine: Engine, progress: bool | None):
        self._store = store
        self._engine = engine
        self._progress = progress

    def rewritten(
        self, manifest: Manifest, tasks: Sequence[list[LiveSeries]], settings: IndexSettings
    ) -> list[Bundle]:
        """A bundle for each task, under `settings`. One from the source keeps its inputs."""
        prefix = secrets.token_hex(8)

        def arguments(task: list[LiveSeries]) -> tuple[Any, ...]:
            inputs = OWN if manifest.is_own(task[0].bundle) else task[0].bundle.inputs
            return (
                self._store,
                prefix,
                settings,
                partial(_stored_content, self._store, manifest.settings, task),
                inputs,
                len(tasks),
            )

        calls = map(arguments, tasks)
        return run_tasks(self._engine, self._progress, build_bundle, calls, len(tasks), "rewriting", "shard")

    def replaced(
        self, manifest: Manifest, bundles: Iterable[Bundle], tasks: Sequence[list[LiveSeries]]
    ) -> list[Bundle]:
        """`bundles`, with those of the tasks rewritten. An own bundle of which nothing is left just goes."""
        gone = {stock.bundle.name for task in tasks for stock in task}
        needed = [
            task for task in tasks if not manifest.is_own(task[0].bundle) or any(one.weight for one in task)
        ]
        kept = [bundle for bundle in bundles if bundle.name not in gone]
        return kept + (self.rewritten(manifest, needed, manifest.settings) if needed else [])


def plan_merges(
    old: Iterable[LiveSeries], new: Iterable[LiveSeries], settings: IndexSettings
) -> list[list[LiveSeries]]:
    """The undersized own bundles to join, by the rule of a refresh, now that the `new` ones are added."""

    def undersized(stocks: Iterable[LiveSeries]) -> list[LiveSeries]:
        small = (one for one in stocks if one.bundle.shards and one.weight < settings.shard_size * UNDERSIZED)
        return sorted(small, key=lambda one: one.weight)

    before, added = undersized(old), undersized(new)
    if not added or len(before) + len(added) <= MOST_UNDERSIZED:
        return []
    count = merge_count(sum(one.weight for one in added), [one.weight for one in before], MOST_UNDERSIZED)
    tasks = pack_in_order(([one] for one in [*before[:count], *added]), settings.shard_size)
    return [task for task in tasks if len(task) > 1]


def plan_resharding(stocks: Iterable[LiveSeries], settings: IndexSettings) -> list[list[LiveSeries]]:
    """Cut and join bundles, so that each task has about a shard."""
    shares = []
    for stock in stocks:
        count = min(stock.bundle.series, -int(-stock.weight // settings.shard_size))
        shares += [[stock._replace(weight=stock.weight / count, share=(at, count))] for at in range(count)]
    return pack_in_order(shares, settings.shard_size)


def _stored_content(store: Store, settings: IndexSettings, stocks: list[LiveSeries]) -> BundleContent:
    blocks = [_stored_block(store, settings, stock) for stock in stocks]
    if len(blocks) == 1:
        return BundleContent(blocks[0])
    firsts = offsets_of(np.array([len(block.values) for block in blocks]))
    times = [block.times for block in blocks if block.times is not None]
    joined = SeriesBlock(
        values=np.concatenate([block.values for block in blocks]),
        offsets=offsets_of(np.concatenate([np.diff(block.offsets) for block in blocks])),
        rows=pa.concat_tables(block.rows for block in blocks).combine_chunks(),
        origin=pa.concat_tables(block.origin for block in blocks).unify_dictionaries().combine_chunks(),
        times=np.concatenate(times) if times else None,
        gaps=np.concatenate([block.gaps + first for block, first in zip(blocks, firsts, strict=False)]),
        skipped=sum(block.skipped for block in blocks),
        skipped_rows=[row for block in blocks for row in block.skipped_rows][:MOST_REPORTED],
        skipped_in={},
    )
    return BundleContent(joined)


def _stored_block(store: Store, settings: IndexSettings, stock: LiveSeries) -> SeriesBlock:
    bundle = stock.bundle
    layout = settings.layout
    rows = bundle_rows(store, bundle)
    kept = np.array_split(np.flatnonzero(live_rows(store, bundle, stock.deletion)), stock.share[1])[
        stock.share[0]
    ]
    times = None
    gaps = np.empty(0, np.int64)
    if settings.windowed:
        stored = read_vector(store, bundle, "offsets", np.int64)
        lengths = np.diff(stored)[kept]
        points = ranges(stored[kept], lengths)
        values = read_vector(store, bundle, "signal", bundle.dtype).reshape(-1, *layout.point_shape)[points]
        gaps = np.flatnonzero(np.isin(points, read_vector(store, bundle, "gaps", np.int64)))
        if layout.time_type is not None:
            times = read_vector(
                store, bundle, "times", "f8" if pa.types.is_floating(layout.time_type) else "i8"
            )
            times = times[points]
    else:
        record = record_type(bundle.dtype, settings.width)
        names = [name for name in bundle.objects if name.startswith("series-")]
        records = [read_vector(store, bundle, f"series-{number}", record) for number in range(len(names))]
        series = np.concatenate([some["values"] for some in records])[kept]
        by_point = series.reshape(len(kept), layout.point_values, settings.length).transpose(0, 2, 1)
        values = by_point.reshape(-1, *layout.point_shape)
        lengths = np.full(len(kept), settings.length)
    rows = rows.take(to_arrow(kept))
    # Encoded afresh, so that no dictionary keeps the name of a file or a partition that has no series left.
    origin = [rows[name].cast(pa.string()).dictionary_encode() for name in ORIGIN[:2]]
    is_first = stock.share[0] == 0
    return SeriesBlock(
        values=values,
        offsets=offsets_of(lengths),
        rows=rows.select(layout.schema.names),
        origin=pa.table([*origin, rows[ORIGIN[2]]], names=["partition", "file", "row"]),
        times=times,
        gaps=gaps,
        skipped=bundle.left_out.get("bad rows", 0) if is_first else 0,
        skipped_rows=bundle.skipped_rows if is_first else [],
        skipped_in=bundle.skipped_in if is_first else {},
    )
