"""The objects that a worker has open: heads and rows in memory, codes and signals mirrored."""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from distindex.engine.local import waiting_together
from distindex.index.format.deletions import read_dead
from distindex.index.format.entries import PARTS, Settings
from distindex.index.format.head import Head, read_head
from distindex.index.format.npy import HEADER
from distindex.index.format.parts import Parts, read_parts
from distindex.index.format.place import Place
from distindex.index.format.rows import read_rows
from distindex.index.protocol.cells import Cells
from distindex.index.worker.memory import Memory
from distindex.search.codes.layout import Codes
from distindex.store.cache import Cache
from distindex.store.gather import GAP_BYTES
from distindex.store.mirrors import Mirror, Paged, Traffic

T = TypeVar("T")

#: This many queries together need nearly every page of codes, so finding out which would be waste.
MANY_QUERIES = 32
#: Codes of up to this many bytes cost no more to fetch whole than a page of them does.
_SMALL_CODES = 64 << 10
#: To save rounds of requests, a query fetches up to this share of a shard's codes that it may not need.
_AHEAD_SHARE = 1 / 6
#: The most tables of rows that are fetched before it is known which have matches.
_ROWS_AHEAD = 16


def current_codes(head: Head, mirror: Mirror) -> Codes:
    data, present = mirror.snapshot()
    if head.blank:
        data = np.frombuffer(bytes(len(data)), np.uint8)
        present = np.ones_like(present)
    by_stage = present.reshape(len(head.ends) - 1, -1)
    return Codes(data, by_stage, head.ends, head.offsets, head.boxes, head.levels)


def _with_later_stages(missing: np.ndarray, codes: Paged) -> np.ndarray:
    """Pages that the first stage has not dismissed, with all their later stages if those are few bytes."""
    ahead = missing.copy()
    ahead[1:] = np.logical_or.accumulate(missing[1:])
    is_cheap = np.diff(codes.edges)[(ahead & ~missing).ravel()].sum() <= _AHEAD_SHARE * codes.edges[-1]
    return ahead if is_cheap else missing


def _without_small_gaps(pages: np.ndarray, codes: Paged) -> np.ndarray:
    """A mask of pages, with those in between wherever they cost less than a second request."""
    bridged = pages.copy()
    for last, page in pairwise(np.flatnonzero(pages).tolist()):
        if codes.edges[page] - codes.edges[last + 1] <= GAP_BYTES:
            bridged[last:page] = True
    return bridged


class Opened:
    """Everything here is immutable and named by its bundle, so it stays valid from version to version."""

    def __init__(self, settings: Settings, cache: Cache, memory: Memory):
        self.settings = settings
        self.cache = cache
        self.memory = memory

    def has_head(self, place: Place) -> bool:
        return self.memory.holds(("head", place.bundle, place.part))

    def head(self, place: Place, traffic: Traffic) -> Head:
        def load() -> Head:
            data = self.cache.read(place.whole(f"head-{place.part}.npz"), traffic)
            return read_head(data, self.cache.store, place, self.settings.width)

        return self.memory.remember(("head", place.bundle, place.part), load)

    def has_rows(self, place: Place) -> bool:
        return self.memory.holds(("rows", place.bundle))

    def dead(self, place: Place, traffic: Traffic) -> np.ndarray:
        """The rows of the bundle that are deleted."""
        deletion = place.deletion
        if deletion is None:
            return np.empty(0, np.int64)

        def load() -> np.ndarray:
            data = self.cache.read(Paged.whole(deletion.key, *deletion.stored), traffic)
            return read_dead(data, self.cache.store.url(deletion.key), place.rows).rows

        return self.memory.remember(("dead", deletion.name), load)

    def rows(self, place: Place, traffic: Traffic) -> pa.Table:
        """The id, kept columns and origin of the bundle's series."""
        return self.cells(place, traffic).table

    def cells(self, place: Place, traffic: Traffic) -> Cells:
        def load() -> Cells:
            data = self.cache.read(place.whole("rows.arrow"), traffic)
            return Cells(read_rows(data, self.cache.store, place))

        return self.memory.remember(("rows", place.bundle), load)

    def beside_rows(self, work: Callable[[], T], places: Iterable[Place], traffic: Traffic) -> T:
        """Do `work`, and meanwhile fetch from a remote store the `rows` that will be needed after it."""
        if self.cache.store.is_local:
            return work()
        lacking = list({one.bundle: one for one in places if not self.has_rows(one)}.values())[:_ROWS_AHEAD]
        traffics = [Traffic() for _ in lacking]
        fetches = [partial(self.rows, *own) for own in zip(lacking, traffics, strict=True)]
        done: list[Any] = waiting_together([work, *fetches])
        for own in traffics:
            traffic.add(own)
        return done[0]

    def parts(self, place: Place, traffic: Traffic) -> Parts | None:
        """Where the bundle's series stand in their signals, if they are parts of some."""

        def load() -> Parts:
            data = self.cache.read(place.whole(PARTS), traffic)
            point_bytes = self.settings.layout.point_values * np.dtype(place.dtype).itemsize
            points = (place.objects["signal.npy"].size - HEADER) // point_bytes
            return read_parts(data, self.settings, self.cache.store.url(place.key(PARTS)), points)

        return self.memory.remember(("parts", place.bundle), load) if PARTS in place.objects else None

    def vector(self, place: Place, name: str, dtype: Any, traffic: Traffic) -> np.ndarray:
        """The elements of one of the bundle's .npy objects."""
        return self.cache.whole(place.whole(f"{name}.npy"), traffic)[HEADER:].view(dtype)

    def with_codes(
        self, head: Head, queries: int, run: Callable[[Codes], tuple[T, np.ndarray | None]], traffic: Traffic
    ) -> T:
        """Call `run`, which gives a value and any pages that it lacked, until it lacks none.

        The first query to need a shard fetches only the pages it reaches. A second that needs more shows
        that the shard is in use, and fetches the rest, so that later queries fetch none.
        """
        mirror = self.cache.mirror(head.codes)
        in_use = mirror.loads > 0
        if queries >= MANY_QUERIES or head.codes.edges[-1] <= _SMALL_CODES:
            mirror.load(np.ones_like(mirror.present), traffic)
        while True:
            value, missing = run(current_codes(head, mirror))
            if missing is None:
                return value
            mirror.loads += 1
            if not self.cache.store.is_local:
                missing = _without_small_gaps(_with_later_stages(missing, head.codes).ravel(), head.codes)
            mirror.load(missing.ravel() | in_use, traffic)
