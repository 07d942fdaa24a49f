"""Writing the objects of one bundle, and a tree with its codes."""

import contextvars
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import ExitStack, closing, contextmanager
from itertools import starmap
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.engine.local import on_threads
from distindex.index.format import id_filters
from distindex.index.format.entries import Settings, Shard, Stored
from distindex.index.format.head import head_bytes
from distindex.index.format.npy import HEADER, npy_header
from distindex.index.format.rows import ORIGIN, rows_bytes
from distindex.index.format.series import record_seed
from distindex.index.format.tops import TopNode, packed
from distindex.search.encoding import Encoded, Run, encode_series
from distindex.search.tree.nodes import height, top_nodes
from distindex.stopping import checkpoint
from distindex.store.checksums import hex_checksum
from distindex.store.objects import Store
from distindex.tables import SeriesBlock
from distindex.tables.buffers import to_arrow

#: The objects that may be on their way to the store. A head and rows are then made while the codes go.
_WRITES_AHEAD = 2
#: A shard with fewer values than this is encoded on one thread.
_WORTH_THREADS = 1 << 21


def _extremes(values: np.ndarray) -> tuple[float, float]:
    """The least and greatest value that is not missing, or zeros if there is none."""
    least = float(np.fmin.reduce(values, axis=None)) if values.size else np.nan
    return (0.0, 0.0) if np.isnan(least) else (least, float(np.fmax.reduce(values, axis=None)))


class Writer:
    """Each object is written by another thread while the next is computed, on so many `cores`."""

    def __init__(
        self, store: Store, name: str, settings: Settings, block: SeriesBlock, thread: Executor, cores: int
    ):
        self.store = store
        self.name = name
        self.settings = settings
        self.block = block
        self.id_filter = b""  # unless it is an object
        self.objects: dict[str, Stored] = {}
        self.shards: list[Shard] = []
        self.left_out = {"bad rows": block.skipped}
        self.extremes = _extremes(block.values)
        self._thread = thread
        self._cores = cores
        self._writing: deque[Future[None]] = deque()

    def put(self, name: str, data: Any) -> None:
        self.objects[name] = Stored(len(data), hex_checksum(data))
        self.wait(leaving=_WRITES_AHEAD - 1)
        context = contextvars.copy_context()  # which says whether the run has been given up
        key = f"shards/{self.name}/{name}"
        self._writing.append(self._thread.submit(context.run, self.store.write, key, data))

    def wait(self, leaving: int = 0) -> None:
        while len(self._writing) > leaving:
            self._writing.popleft().result()

    def put_rows(self, order: np.ndarray | None) -> None:
        rows = self.block.rows
        origin = self.block.origin
        table = pa.table([*rows.columns, *origin.columns], names=[*rows.column_names, *ORIGIN])
        self.put("rows.arrow", rows_bytes(table if order is None else table.take(to_arrow(order))))
        pages = id_filters.id_filter(rows["id"].combine_chunks())
        if len(pages) <= id_filters.MOST_PAGES_IN_ENTRY:
            self.id_filter = pages.tobytes()
        else:
            self.put(id_filters.OBJECT, id_filters.filter_bytes(pages, record_seed(self.name)))

    @contextmanager
    def _runner(self, values: int) -> Iterator[Run]:
        """For a shard of so many values. Its threads end with it, even if a write fails."""
        if self._cores < 2 or values < _WORTH_THREADS:
            yield starmap
            return
        with ExitStack() as runs:
            yield lambda work, calls: runs.enter_context(closing(on_threads(work, calls, self._cores)))

    def put_shard(
        self,
        take: Callable[[np.ndarray], np.ndarray],
        count: int,
        span: list[int],
        placed: Callable[[np.ndarray], None] | None = None,
    ) -> np.ndarray:
        """Write a tree and its codes, and give the series' numbers in the order of their positions."""
        checkpoint()
        settings = self.settings
        part = len(self.shards)
        with self._runner(count * settings.width) as run:
            encoded = encode_series(
                take,
                count,
                settings.width,
                extremes=None if settings.normalize else self.extremes,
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
        self.shards.append(_summary(encoded, span))
        return encoded.order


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
        top=packed(top),
        span=span,
    )
