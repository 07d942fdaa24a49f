"""The build task: read some series, encode them, and write them as one bundle of shards.

For whole series, a bundle is one shard with its raw values. For windows, it holds the signals once, and one
or more shards that refer to them by position. Its folder has a random name and its objects never change, so a
task can be retried or abandoned safely. ``docs/format.md`` specifies the objects.
"""

import contextvars
import secrets
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise, starmap
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.lib.stride_tricks import sliding_window_view

from distindex.arrays import to_arrow
from distindex.engine.local import cores, machine_cores, thread_map
from distindex.errors import LimitError
from distindex.index.format import fills, id_filters
from distindex.index.format.arrays import HEADER, new_npy, npy_header, to_npy
from distindex.index.format.bundles import (
    ORIGIN,
    POINTS,
    fill_records,
    point_type,
    record_seed,
    record_type,
    records_per_object,
    rows_bytes,
)
from distindex.index.format.catalog import write_receipt
from distindex.index.format.entries import (
    PARTS,
    Bundle,
    IndexSettings,
    ShardEntry,
    StoredObject,
    SynopsisNode,
    pack_synopsis,
)
from distindex.index.format.head import head_bytes
from distindex.index.format.parts import LEAD, Strands, parts_bytes, start_ranges
from distindex.index.format.summaries import PYRAMID, signal_objects
from distindex.index.format.time_runs import RUNS, times_object
from distindex.index.ingest.planning import BundleContent, ReadContent, TaskRunner
from distindex.index.where.evaluation import column_statistics
from distindex.jit.processes import precompiling
from distindex.limits import MAX_SHARD_SIZE
from distindex.search.codec import Encoded, Run, encode_series
from distindex.search.dstree import height, top_nodes
from distindex.search.point_codes import encode_points
from distindex.search.windows import window_starts
from distindex.stopping import checkpoint
from distindex.store.checksums import hex_checksum
from distindex.store.objects import Store
from distindex.tables import SeriesBlock
from distindex.tables.series.bad_rows import UNORDERED

#: How many objects may be in flight to the store. The head and rows are then made while the codes upload.
_WRITES_AHEAD = 2
#: A shard with fewer values than this is encoded on one thread.
_WORTH_THREADS = 1 << 21


def build_bundles(
    runner: TaskRunner,
    prefix: str,
    settings: IndexSettings,
    readers: Iterable[ReadContent],
    inputs: Sequence[list[str]],
    label: str = "building",
    ended: Callable[[], None] = lambda: None,
) -> list[Bundle]:
    """Run a build task for each reader. `inputs` has the digests that each bundle is to record."""
    calls = (
        (runner.store, prefix, settings, read, digests, len(inputs))
        for read, digests in zip(readers, inputs, strict=True)
    )
    return runner.run(_build_bundle, calls, label, count=len(inputs), ended=ended)


def _build_bundle(
    store: Store, prefix: str, settings: IndexSettings, read: ReadContent, inputs: list[str], tasks: int
) -> Bundle:
    """Write one bundle, and return its entry for the manifest. The run's `tasks` share the cores.

    The receipt is written last, so that a later run can tell a finished bundle from a partial one.
    """
    content = read()
    block = content.block
    with (
        _compiling_ahead(settings, block.values.dtype),
        ThreadPoolExecutor(1, thread_name_prefix="distindex-write") as thread,
    ):
        name = f"{prefix}-{secrets.token_hex(8)}"
        writer = _BundleWriter(store, name, settings, block, thread, cores() // tasks)
        if content.parts is not None:
            writer.put(PARTS, parts_bytes(content.parts))
        if len(block) and settings.windowed:
            _write_signals(writer, content)
        elif len(block):
            _write_series(writer)
        writer.wait()
    has_leads = content.parts is not None and LEAD in content.parts.table.column_names
    bundle = Bundle(
        name=writer.name,
        format=3
        if has_leads or writer.objects.keys() & {"moments-0.npy", "filled.npy", PYRAMID, RUNS}
        else 2,
        inputs=inputs,
        objects=writer.objects,
        shards=writer.shards,
        series=len(block),
        dtype=block.values.dtype.str,
        extremes=list(writer.extremes),
        statistics=column_statistics(block.rows),
        left_out={reason: count for reason, count in writer.left_out.items() if count},
        skipped_rows=block.skipped_rows,
        skipped_in=block.skipped_in,
        id_filter=writer.id_filter,
    )
    write_receipt(store, bundle)
    return bundle


def _compiling_ahead(settings: IndexSettings, kind: np.dtype) -> AbstractContextManager[None]:
    """If a build has to compile its kernels, another core compiles those of the query that will follow."""
    if machine_cores() == 1:
        return nullcontext()
    options = (settings.windowed, settings.trees, settings.normalize, settings.warp)
    return precompiling("distindex.warming:first_query", kind.str, *options)


@dataclass
class _BundleWriter:
    """Writes the objects of one bundle on a background thread, and collects their checksums."""

    store: Store
    name: str
    settings: IndexSettings
    block: SeriesBlock
    thread: Executor  # for the writes
    cores: int  # for encoding

    def __post_init__(self) -> None:
        self.id_filter = b""  # stays empty if the filter is large enough to be an object of its own
        self.objects: dict[str, StoredObject] = {}
        self.shards: list[ShardEntry] = []
        self.left_out = {"bad rows": self.block.skipped, UNORDERED: self.block.unordered}
        self.extremes = _extremes(self.block.values)
        self._writing: deque[Future[None]] = deque()

    def put(self, name: str, data: Any) -> None:
        """Start writing an object, once few enough others are in flight."""
        self.objects[name] = StoredObject(len(data), hex_checksum(data))
        self.wait(leaving=_WRITES_AHEAD - 1)
        context = contextvars.copy_context()  # so that the write stops if the run is cancelled
        key = f"shards/{self.name}/{name}"
        self._writing.append(self.thread.submit(context.run, self.store.write, key, data))

    def wait(self, leaving: int = 0) -> None:
        """Wait until at most `leaving` writes are in flight, and raise the error of any that failed."""
        while len(self._writing) > leaving:
            self._writing.popleft().result()

    def put_rows(self, order: np.ndarray | None) -> None:
        """Write the series' ids, kept columns and origins in `order`, and a Bloom filter of the ids."""
        rows = self.block.rows
        origin = self.block.origin
        table = pa.table([*rows.columns, *origin.columns], names=[*rows.column_names, *ORIGIN])
        self.put("rows.arrow", rows_bytes(table if order is None else table.take(to_arrow(order))))
        pages = id_filters.id_filter(rows["id"].combine_chunks())
        if len(pages) <= id_filters.MOST_PAGES_IN_ENTRY:
            self.id_filter = pages.tobytes()
        else:
            self.put(id_filters.OBJECT, id_filters.filter_bytes(pages, record_seed(self.name)))

    def put_filled(self, order: np.ndarray | None) -> None:
        """Write which values were made up, if any were. Whole series are stored in `order`."""
        if self.block.filled is None:
            return
        filled = self.block.filled & ~np.isnan(self.block.values)  # a filling may be unusable too
        if order is not None:
            filled = filled.reshape(len(order), -1)[order].reshape(filled.shape)
        if filled.any():
            self.put(fills.OBJECT, to_npy(fills.edges_of(filled)))

    @contextmanager
    def _encoding_threads(self, values: int) -> Iterator[Run]:
        """Yield a map for encoding a shard of this many values. Its threads end with the block."""
        if self.cores < 2 or values < _WORTH_THREADS:
            yield starmap
            return
        with ExitStack() as runs:
            yield lambda work, calls: runs.enter_context(closing(thread_map(work, calls, self.cores)))

    def put_shard(
        self,
        take: Callable[[np.ndarray], np.ndarray],
        count: int,
        span: list[int],
        placed: Callable[[np.ndarray], None] | None = None,
    ) -> np.ndarray:
        """Encode `count` series, write them as a shard, and return their numbers in stored order.

        `take` returns the raw series that have the given numbers. `placed` is called with each block of raw
        series, in stored order.
        """
        checkpoint()
        settings = self.settings
        part = len(self.shards)
        with self._encoding_threads(count * settings.width) as run:
            encoded = encode_series(
                take,
                count,
                settings.width,
                extremes=None if settings.normalize is True else self.extremes,
                centred=settings.normalize == "mean",
                leaf_size=settings.leaf_size,
                transform=settings.transform,
                whole=not settings.windowed,
                header=HEADER,
                placed=placed,
                run=run,
            )
        data = encoded.codes.data
        data[:HEADER] = npy_header(data.dtype, len(data) - HEADER)
        self.put(f"codes-{part}.npy", data)
        self.put(f"head-{part}.npz", head_bytes(encoded))
        if not settings.windowed:
            self.put(f"moments-{part}.npy", to_npy(encoded.moments.ravel()))
        self.shards.append(_shard_entry(encoded, span))
        return encoded.order


def _extremes(values: np.ndarray) -> tuple[float, float]:
    """Return the least and greatest value that is not NaN, or zeros if there is none."""
    least = float(np.fmin.reduce(values, axis=None)) if values.size else np.nan
    return (0.0, 0.0) if np.isnan(least) else (least, float(np.fmax.reduce(values, axis=None)))


def _shard_entry(encoded: Encoded, span: list[int]) -> ShardEntry:
    """Return a shard's entry for the manifest, with the top nodes of its tree as its synopsis."""
    tree = encoded.tree
    first, segment, ranges = tree.synopses
    top = []
    for node in top_nodes(tree):
        rows = slice(first[node], first[node + 1])
        size = int(tree.stop[node] - tree.start[node])
        top.append(SynopsisNode(size, segment[rows].tolist(), ranges[rows].ravel().tolist()))
    return ShardEntry(
        count=len(encoded.order),
        transform=encoded.transform,
        leaves=int((tree.left < 0).sum()),
        height=height(tree),
        top=pack_synopsis(top),
        span=span,
    )


def _write_series(writer: _BundleWriter) -> None:
    """Write whole series: one shard, and the raw values in the order of its tree's leaves."""
    settings = writer.settings
    count = len(writer.block)
    values = writer.block.values
    series = values.reshape(count, settings.length, *settings.layout.point_shape).swapaxes(1, -1)
    record = record_type(values.dtype, settings.width)
    each = records_per_object(record)
    data, records = new_npy(record, min(each, count))
    point_bytes, points = new_npy(point_type(settings), count if settings.warp else 0)
    done = 0

    def placed(raw: np.ndarray) -> None:
        """Add the next series to the records, and write each object when it is full."""
        nonlocal data, records, done
        if settings.warp:
            encode_points(raw, settings.normalize, points[done : done + len(raw)])
        rows = raw.reshape(len(raw), settings.width)
        while len(rows):
            number, held = divmod(done, each)
            taken = min(len(rows), each - held)
            fill_records(records[held : held + taken], rows[:taken], record_seed(writer.name) + done)
            rows = rows[taken:]
            done += taken
            if held + taken == len(records):
                writer.put(f"series-{number}.npy", data)
                data, records = new_npy(record, min(each, count - done))

    # `take` is the faster, but would first copy all of an array whose axes are swapped.
    take = series.__getitem__ if settings.layout.channels else partial(series.take, axis=0)
    order = writer.put_shard(take, count, [], placed)
    if settings.warp:
        writer.put(POINTS, point_bytes)
    writer.put_rows(order)
    writer.put_filled(order)


def _write_signals(writer: _BundleWriter, content: BundleContent) -> None:
    """Write signals, and the shards that cover them: trees of their windows, or plain ranges of points."""
    block = content.block
    settings = writer.settings
    points = len(block.values)
    if points > MAX_SHARD_SIZE:
        raise LimitError(
            f"one task was given {points:,} points of signals, and the limit is {MAX_SHARD_SIZE:,}"
        )
    strands = block.offsets if content.parts is None else content.parts.strands.offsets
    for name, data in signal_objects(block.values, strands, block.gaps):
        writer.put(name, data)
    writer.put("offsets.npy", to_npy(block.offsets))
    writer.put("gaps.npy", to_npy(block.gaps))
    if block.times is not None:
        writer.put(*times_object(block.times))
    writer.put_rows(None)
    writer.put_filled(None)
    if settings.trees:
        _write_trees(writer, content)
    else:
        count = max(1, -(-points // (settings.shard_size * (settings.stride or 1))))
        writer.shards += [_treeless(points * i // count, points * (i + 1) // count) for i in range(count)]
    writer.shards = [
        replace(shard, starts=start_ranges(block.offsets, content.parts, block.times, shard.span))
        for shard in writer.shards
    ]


def _write_trees(writer: _BundleWriter, content: BundleContent) -> None:
    """Find the windows that have no missing value or gap, and write a shard for each `shard_size` of them."""
    block = content.block
    settings = writer.settings
    points = len(block.values)
    strands = Strands.whole(block.offsets) if content.parts is None else content.parts.strands
    starts, holed, gapped = window_starts(
        block.values,
        strands.offsets,
        block.gaps,
        settings.length,
        settings.stride or 1,
        (0, points),
        strands.phases,
    )
    short = int((np.diff(block.offsets) < settings.length).sum()) if content.parts is None else content.short
    writer.left_out |= {
        "windows with a missing value": holed,
        "windows across a gap": gapped,
        "series shorter than the window": short,
    }
    if not len(starts):  # a shorter query may still find something here
        writer.shards.append(_treeless(0, points))
        return
    windows = sliding_window_view(block.values, settings.length, axis=0)
    shard_starts = np.array_split(starts.astype(np.uint32), -(-len(starts) // settings.shard_size))
    spans = pairwise([0, *(int(own_starts[0]) for own_starts in shard_starts[1:]), points])
    for number, (own_starts, span) in enumerate(zip(shard_starts, spans, strict=True)):
        order = writer.put_shard(partial(_take_windows, windows, own_starts), len(own_starts), list(span))
        writer.put(f"starts-{number}.npy", to_npy(own_starts[order]))


def _treeless(first: int, stop: int) -> ShardEntry:
    return ShardEntry(count=0, transform="haar", leaves=0, height=0, top=b"", span=[first, stop])


def _take_windows(windows: np.ndarray, starts: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    return windows[starts[numbers]]
