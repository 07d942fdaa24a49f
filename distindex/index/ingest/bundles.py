"""The build task: read some of the source, and write one bundle of shards under a fresh name."""

import secrets
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.lib.stride_tricks import sliding_window_view

from distindex.errors import LimitError
from distindex.index.format import objects as files
from distindex.index.format.manifest import RECEIPT, Bundle, Settings, Shard
from distindex.index.where.ranges import column_statistics
from distindex.limits import MAX_SHARD_SIZE
from distindex.search.encoding import Encoded, encode_series
from distindex.search.sliding.windows import window_starts
from distindex.search.tree.nodes import height, top_nodes
from distindex.store.checksums import hex_checksum, seal
from distindex.store.objects import Store
from distindex.tables import Piece, SeriesBlock, read_series
from distindex.tables.buffers import to_arrow


class _Writer:
    """Each object is written by another thread while the next is computed."""

    def __init__(self, store: Store, name: str, settings: Settings, block: SeriesBlock, thread: Executor):
        self._thread = thread
        self._writing: Future[None] | None = None
        self.store, self.name, self.settings, self.block = store, name, settings, block
        self.objects: dict[str, list[Any]] = {}
        self.shards: list[Shard] = []
        self.left_out = {"bad rows": block.skipped}
        ends = [
            float(extreme.reduce(block.values)) if block.values.size else 0.0
            for extreme in (np.fmin, np.fmax)
        ]
        self.extremes = (0.0, 0.0) if np.isnan(ends[0]) else (ends[0], ends[1])

    def put(self, name: str, data: Any) -> None:
        self.objects[name] = [len(data), hex_checksum(data)]
        self.wait()
        self._writing = self._thread.submit(self.store.write, f"shards/{self.name}/{name}", data)

    def wait(self) -> None:
        if self._writing is not None:
            self._writing.result()

    def put_rows(self, order: np.ndarray | None) -> None:
        rows, origin = self.block.rows, self.block.origin
        table = pa.table([*rows.columns, *origin.columns], names=[*rows.column_names, *files.ORIGIN])
        self.put("rows.arrow", files.rows_bytes(table if order is None else table.take(to_arrow(order))))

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
            whole=settings.stride is None,
            header=files.HEADER,
            placed=placed,
        )
        data = encoded.codes.data
        data[: files.HEADER] = files.npy_header(data.dtype, len(data) - files.HEADER)
        self.put(f"codes-{part}.npy", data)
        self.put(f"head-{part}.npz", files.head_bytes(encoded))
        self.shards.append(_summary(encoded, span))
        return encoded.order

    def write_series(self) -> None:
        matrix = self.block.values.reshape(len(self.block), self.settings.length)
        step = files.records_per_object(files.record_type(matrix.dtype, matrix.shape[1]))
        pending, done = np.empty((min(step, len(matrix)), matrix.shape[1]), matrix.dtype), 0

        def placed(rows: np.ndarray) -> None:
            nonlocal done
            while len(rows):
                number, held = divmod(done, step)
                some, rows = rows[: step - held], rows[step - held :]
                pending[held : held + len(some)], done = some, done + len(some)
                if done % step == 0 or done == len(matrix):
                    seed = files.record_seed(self.name) + number * step
                    self.put(f"series-{number}.npy", files.series_bytes(pending[: held + len(some)], seed))

        self.put_rows(self.put_shard(lambda numbers: matrix.take(numbers, axis=0), len(matrix), [], placed))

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
        for name in ("signal", "offsets", "gaps", "times"):
            if (values := getattr(block, "values" if name == "signal" else name)) is not None:
                self.put(f"{name}.npy", files.to_npy(values))
        self.put_rows(None)
        if not len(starts):  # a shorter query may still find something here
            self.shards.append(Shard(0, "haar", 0, 0, [], [0, points]))
            return
        windows = sliding_window_view(block.values, length)
        parts = np.array_split(starts.astype(np.uint32), -(-len(starts) // self.settings.shard_size))
        spans = pairwise([0, *(int(part[0]) for part in parts[1:]), points])
        for number, (part, span) in enumerate(zip(parts, spans, strict=True)):
            order = self.put_shard(partial(_cut, windows, part), len(part), list(span))
            self.put(f"starts-{number}.npy", files.to_npy(part[order]))


def _cut(windows: np.ndarray, starts: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    return windows[starts[numbers]]


def _summary(encoded: Encoded, span: list[int]) -> Shard:
    tree = encoded.tree
    first, segment, ranges = tree.synopses
    top = []
    for node in top_nodes(tree):
        rows = slice(first[node], first[node + 1])
        top.append(
            [int(tree.stop[node] - tree.start[node]), segment[rows].tolist(), ranges[rows].ravel().tolist()]
        )
    return Shard(len(encoded.order), encoded.transform, int((tree.left < 0).sum()), height(tree), top, span)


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
        inputs=inputs,
        objects=writer.objects,
        shards=writer.shards,
        series=len(block),
        dtype=block.values.dtype.str,
        extremes=list(writer.extremes),
        statistics=column_statistics(block.rows),
        left_out={reason: count for reason, count in writer.left_out.items() if count},
        skipped_rows=block.skipped_rows,
    )
    store.write(bundle.key(RECEIPT), seal(bundle.to_json()))
    return bundle
