"""Build bundles from the series that other bundles store, leaving out the deleted ones.

This serves compaction, and appended series, which have no source to be read from. Signals that are stored in
parts are never rewritten this way, because a part depends on its neighbours in time.
"""

from bisect import bisect_right
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distindex.arrays import to_arrow
from distindex.index.format import fills
from distindex.index.format.bundles import ORIGIN, bundle_rows, live_rows, read_vector, record_type
from distindex.index.format.entries import OWN, Bundle, Deletion, IndexSettings
from distindex.index.format.manifest import Manifest
from distindex.index.ingest.bundles import build_bundles
from distindex.index.ingest.planning import (
    SMALL_TIERS,
    BundleContent,
    TaskRunner,
    pack_in_order,
)
from distindex.store.objects import Store
from distindex.tables import SeriesBlock
from distindex.tables.series.bad_rows import MOST_REPORTED
from distindex.tables.series.ragged import joined_marks, offsets_of, ranges


class LiveSeries(NamedTuple):
    """The series of a bundle that are not deleted, or one of several equal shares of them."""

    bundle: Bundle
    deletion: Deletion | None
    weight: float  # in the unit of `shard_size`
    share: tuple[int, int] = (0, 1)  # which share, and of how many

    @property
    def key(self) -> Hashable:
        """What tells these series from any others, in any version."""
        return self.bundle.name, self.deletion and self.deletion.name, self.share


def live_series(manifest: Manifest, bundle: Bundle, settings: IndexSettings | None = None) -> LiveSeries:
    """Return a bundle's live series, weighed under `settings`, which by default are the manifest's."""
    settings = settings or manifest.settings
    deletion = manifest.deleted.get(bundle.name)
    fraction = 1 - deletion.series / bundle.series if deletion else 1
    size = bundle.shards[-1].span[1] / settings.stride if settings.stride and bundle.shards else bundle.series
    return LiveSeries(bundle, deletion, fraction * size)


def rewrite_bundles(
    runner: TaskRunner, manifest: Manifest, tasks: Sequence[list[LiveSeries]], settings: IndexSettings
) -> list[Bundle]:
    """Return one bundle for each task, under `settings`. A bundle from the source keeps its inputs.

    A task that an earlier attempt to commit has run is not run again.
    """

    def write(some: list[list[LiveSeries]]) -> list[Bundle]:
        readers = (partial(_stored_content, runner.store, manifest.settings, task) for task in some)
        inputs = [OWN if manifest.is_own(task[0].bundle) else task[0].bundle.inputs for task in some]
        return build_bundles(runner, runner.prefix, settings, readers, inputs, "rewriting")

    described = repr(settings)
    built = runner.once(manifest, {(described, *(one.key for one in task)): task for task in tasks}, write)
    return [replace(one, coverage=task[0].bundle.coverage) for one, task in zip(built, tasks, strict=True)]


def replace_bundles(
    runner: TaskRunner, manifest: Manifest, bundles: Iterable[Bundle], tasks: Sequence[list[LiveSeries]]
) -> list[Bundle]:
    """Return `bundles` with those in `tasks` rewritten.

    An appended bundle with no live series is dropped. One from the source is written even if it is empty,
    since it records that its inputs are indexed.
    """
    gone = {live.bundle.name for task in tasks for live in task}
    needed = [
        task for task in tasks if not manifest.is_own(task[0].bundle) or any(one.weight for one in task)
    ]
    kept = [bundle for bundle in bundles if bundle.name not in gone]
    return kept + rewrite_bundles(runner, manifest, needed, manifest.settings)


def plan_resharding(
    bundles: Iterable[LiveSeries], settings: IndexSettings, before: list[list[LiveSeries]] | None = None
) -> list[list[LiveSeries]]:
    """Split and join bundles into tasks of about `shard_size` each.

    If other writers are at work, `before` is the plan of the attempt that lost, or empty. Its tasks stay if
    their series do, and the smallest bundles are joined with no large one, since an append may merge them.
    """
    shares = {}
    for live in bundles:
        count = min(live.bundle.series, -int(-live.weight // settings.shard_size))
        for at in range(count):
            share = live._replace(weight=live.weight / count, share=(at, count))
            shares[share.key] = share
    if before is None:
        return pack_in_order(shares.values(), settings)
    total = sum(one.weight for one in shares.values())
    staying = [task for task in before if all(one.key in shares for one in task)]
    tasks = [[shares.pop(one.key) for one in task] for task in staying]
    by_size = sorted(shares.values(), key=lambda one: one.weight)
    most = SMALL_TIERS * min(settings.shard_size, total)
    count = bisect_right(list(accumulate(one.weight for one in by_size)), most)
    small = [shares.pop(one.key) for one in by_size[:count]]
    return tasks + pack_in_order(small, settings) + pack_in_order(shares.values(), settings)


def _stored_content(store: Store, settings: IndexSettings, task: list[LiveSeries]) -> BundleContent:
    """Read the series of one task back from their bundles, as one block."""
    blocks = [_stored_block(store, settings, live) for live in task]
    if len(blocks) == 1:
        return BundleContent(blocks[0])
    firsts = offsets_of(np.array([len(block.values) for block in blocks]))
    times = [block.times for block in blocks if block.times is not None]
    marks = [(first, block.filled) for block, first in zip(blocks, firsts, strict=False)]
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
        filled=joined_marks(marks, (firsts[-1], *settings.layout.point_shape)),
    )
    return BundleContent(joined)


def _stored_block(store: Store, settings: IndexSettings, live: LiveSeries) -> SeriesBlock:
    """Read live series back from their bundle. The first share carries the bundle's record of bad rows."""
    bundle = live.bundle
    layout = settings.layout
    rows = bundle_rows(store, bundle)
    share, shares = live.share
    kept = np.array_split(np.flatnonzero(live_rows(store, bundle, live.deletion)), shares)[share]
    times = None
    gaps = np.empty(0, np.int64)
    if settings.windowed:
        stored = read_vector(store, bundle, "offsets", np.int64)
        lengths = np.diff(stored)[kept]
        points = ranges(stored[kept], lengths)
        values = read_vector(store, bundle, "signal", bundle.dtype).reshape(-1, *layout.point_shape)[points]
        gaps = np.flatnonzero(np.isin(points, read_vector(store, bundle, "gaps", np.int64)))
        if layout.time_type is not None:
            kind = np.float64 if pa.types.is_floating(layout.time_type) else np.int64
            times = read_vector(store, bundle, "times", kind)[points]
    else:
        record = record_type(bundle.dtype, settings.width)
        names = [name for name in bundle.objects if name.startswith("series-")]
        records = [read_vector(store, bundle, f"series-{number}", record) for number in range(len(names))]
        series = np.concatenate([some["values"] for some in records])[kept]
        by_point = series.reshape(len(kept), layout.point_values, settings.length).transpose(0, 2, 1)
        values = by_point.reshape(-1, *layout.point_shape)
        lengths = np.full(len(kept), settings.length)
        stored = np.arange(bundle.series + 1) * settings.length
    filled = None
    if fills.OBJECT in bundle.objects:
        edges = read_vector(store, bundle, "filled", np.int64)
        filled = fills.are_filled(edges, ranges(stored[kept], lengths), stored[-1], layout.point_values)
    rows = rows.take(to_arrow(kept))
    # Encoded afresh, so that no dictionary keeps the name of a file or a partition that has no series left.
    origin = [rows[name].cast(pa.string()).dictionary_encode() for name in ORIGIN[:2]]
    is_first = share == 0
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
        filled=None if filled is None else filled.reshape(values.shape),
    )
