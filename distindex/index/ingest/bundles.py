"""The build task: read some of the source, and write one bundle of shards under a fresh name."""

import secrets
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.lib.stride_tricks import sliding_window_view

from distindex.errors import LimitError
from distindex.index.format.documents import write_receipt
from distindex.index.format.head import head_bytes
from distindex.index.format.manifest import RECEIPT, Bundle, Settings, Shard, Stored, TopNode
from distindex.index.format.npy import HEADER, npy_header, to_npy
from distindex.index.format.rows import ORIGIN, rows_bytes
from distindex.index.format.series import record_seed, record_type, records_per_object, series_bytes
from distindex.index.where.statistics import column_statistics
from distindex.limits import MAX_SHARD_SIZE
from distindex.search.encoding import Encoded, encode_series
from distindex.search.sliding.windows import window_starts
from distindex.search.tree.nodes import height, top_nodes
from distindex.store.checksums import hex_checksum, seal
from distindex.store.objects import Store
from distindex.tables import Piece, SeriesBlock, read_series
from distindex.tables.buffers import to_arrow


def _extremes(values: np.ndarray) -> tuple[float, float]:
    """The least and greatest value that is not missing, or zeros if there is none."""
    least = float(np.fmin.reduce(values)) if values.size else np.nan
    return (0.0, 0.0) if np.isnan(least) else (least, float(np.fmax.reduce(values)))


class _Writer:
    """Each object is written by another thread while the next is computed."""

    def __init__(self, store: Store, name: str, settings: Settings, block: SeriesBlock, thread: Executor):
        self.store = store
        self.name = name
        self.settings = settings
        self.block = block
        self.format = 1  # until something is written that it cannot describe
        self.objects: dict[str, Stored] = {}
        self.shards: list[Shard] = []
        self.left_out = {"bad rows": block.skipped}
        self.extremes = _extremes(block.values)
        self._thread = thread
        self._writing: Future[None] | None = None

    def put(self, name: str, data: Any) -> None:
        self.objects[name] = Stored(len(data), hex_checksum(data))
        self.wait()
        self._writing = self._thread.submit(self.store.write, f"shards/{self.name}/{name}", data)

    def wait(self) -> None:
        if self._writing is not None:
            self._writing.result()

    def put_rows(self, order: np.ndarray | None) -> None:
        rows, origin = self.block.rows, self.block.origin
        table = pa.table([*rows.columns, *origin.columns], names=[*rows.column_names, *ORIGIN])
        self.put("rows.arrow", rows_bytes(table if order is None else table.take(to_arrow(order))))

    def put_shard(
        self,
        take: Callable[[np.ndarray], np.ndarray],
        count: int,
        span: list[int],
        placed: Callable[[np.ndarray], None] | None = None,
    ) -> np.ndarray:
        """Write a tree and its codes, and give the series' numbers in the order of their positions."""
        settings, part = self.settings, len(self.shards)
        encoded = encode_series(
            take,
            count,
            settings.length,
            extremes=None if settings.normalize else self.extremes,
            leaf_size=settings.leaf_size,
            transform=settings.transform,
            whole=not settings.windowed,
            header=HEADER,
            placed=placed,
        )
        data = encoded.codes.data
        data[:HEADER] = npy_header(data.dtype, len(data) - HEADER)
        self.put(f"codes-{part}.npy", data)
        self.put(f"head-{part}.npz", head_bytes(encoded))
        self.format = max(self.format, encoded.format)
        self.shards.append(_summary(encoded, span))
        return encoded.order

    def write_series(self) -> None:
        matrix = self.block.values.reshape(len(self.block), self.settings.length)
        each = records_per_object(record_type(matrix.dtype, matrix.shape[1]))
        pending = np.empty((min(each, len(matrix)), matrix.shape[1]), matrix.dtype)
        done = 0

        def placed(rows: np.ndarray) -> None:
            """Take the next series by position, and write each object as it fills."""
            nonlocal done
            while len(rows):
                number, held = divmod(done, each)
                taken = min(len(rows), each - held)
                pending[held : held + taken] = rows[:taken]
                rows = rows[taken:]
                done += taken
                if held + taken == each or done == len(matrix):
                    seed = record_seed(self.name) + number * each
                    self.put(f"series-{number}.npy", series_bytes(pending[: held + taken], seed))

        order = self.put_shard(partial(matrix.take, axis=0), len(matrix), [], placed)
        self.put_rows(order)

    def write_windows(self, stride: int) -> None:
        block, length, points = self.block, self.settings.length, len(self.block.values)
        if points > MAX_SHARD_SIZE:
            raise LimitError(
                f"one task was given {points:,} points of signals, and the limit is {MAX_SHARD_SIZE:,}"
            )
        starts, holed, gapped = window_starts(
            block.values, block.offsets, block.gaps, length, stride, (0, points)
        )
        self.left_out |= {
            "windows with a missing value": holed,
            "windows across a gap": gapped,
            "series shorter than the window": int((np.diff(block.offsets) < length).sum()),
        }
        self.put("signal.npy", to_npy(block.values))
        self.put("offsets.npy", to_npy(block.offsets))
        self.put("gaps.npy", to_npy(block.gaps))
        if block.times is not None:
            self.put("times.npy", to_npy(block.times))
        self.put_rows(None)
        if not len(starts):  # a shorter query may still find something here
            self.shards.append(Shard(count=0, transform="haar", leaves=0, height=0, top=[], span=[0, points]))
        else:
            self._put_trees(starts)
        self.shards = [replace(shard, starts=_start_ranges(block, *shard.span)) for shard in self.shards]
        self.format = 2

    def _put_trees(self, starts: np.ndarray) -> None:
        points = len(self.block.values)
        windows = sliding_window_view(self.block.values, self.settings.length)
        parts = np.array_split(starts.astype(np.uint32), -(-len(starts) // self.settings.shard_size))
        spans = pairwise([0, *(int(part[0]) for part in parts[1:]), points])
        for number, (part, span) in enumerate(zip(parts, spans, strict=True)):
            order = self.put_shard(partial(_cut, windows, part), len(part), list(span))
            self.put(f"starts-{number}.npy", to_npy(part[order]))


def _cut(windows: np.ndarray, starts: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    return windows[starts[numbers]]


def _start_ranges(block: SeriesBlock, first: int, stop: int) -> dict[str, list[Any]]:
    """The range of the start, and of the start time, of any window that starts at the points first:stop."""
    if first == stop:
        return {}
    begins = block.offsets[:-1]
    low = np.maximum(begins, first) - begins
    high = np.minimum(block.offsets[1:], stop) - 1 - begins
    met = low <= high
    ranges = {"start": [int(low[met].min()), int(high[met].max())]}
    if block.times is not None:
        times = block.times[first:stop]
        ranges["start_time"] = [times.min().item(), times.max().item()]
    return ranges


def _summary(encoded: Encoded, span: list[int]) -> Shard:
    tree = encoded.tree
    first, segment, ranges = tree.synopses
    top = []
    for node in top_nodes(tree):
        rows = slice(first[node], first[node + 1])
        size = int(tree.stop[node] - tree.start[node])
        top.append(TopNode(size, segment[rows].tolist(), ranges[rows].ravel().tolist()))
    return Shard(
        count=len(encoded.order),
        transform=encoded.transform,
        leaves=int((tree.left < 0).sum()),
        height=height(tree),
        top=top,
        span=span,
    )


def build_bundle(
    store: Store,
    prefix: str,
    settings: Settings,
    pieces: list[Piece],
    bucket: tuple[int, int],
    inputs: list[str],
) -> Bundle:
    """Build a bundle. Its receipt is written last, so that a later run can tell that it was finished."""
    block = read_series(pieces, settings.layout, on_bad=settings.on_bad, bucket=bucket)
    with ThreadPoolExecutor(1, thread_name_prefix="distindex-write") as thread:
        writer = _Writer(store, f"{prefix}-{secrets.token_hex(8)}", settings, block, thread)
        if len(block) and settings.stride:
            writer.write_windows(settings.stride)
        elif len(block):
            writer.write_series()
        writer.wait()
    bundle = Bundle(
        name=writer.name,
        format=2 if block.skipped_in else writer.format,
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
    )
    store.write(bundle.key(RECEIPT), seal(write_receipt(bundle)))
    return bundle
