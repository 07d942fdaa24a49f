"""A stored object as an array in memory, filled and checked a page at a time."""

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.errors import StoreError
from distindex.locks import Lock
from distindex.store import disk
from distindex.store.checksums import checksum, damaged
from distindex.store.objects import Ranges, Store

REQUEST_BYTES = 8 << 20
ROUND_REQUESTS = 256
ROUND_BYTES = 64 << 20


@dataclass(slots=True)
class Traffic:
    """What was read from the store. Reads of the local cache are not counted."""

    bytes: int = 0
    requests: int = 0
    series: int = 0
    coded: int = 0  # of those, the ones read only to make codes that the index does not store

    def add(self, other: "Traffic") -> None:
        self.bytes += other.bytes
        self.requests += other.requests
        self.series += other.series
        self.coded += other.coded


class Paged(NamedTuple):
    """An immutable object. Page i is the bytes ``edges[i]:edges[i + 1]``, and the last edge is its size."""

    key: str
    edges: np.ndarray  # int64
    checksums: np.ndarray  # uint64

    @classmethod
    def whole(cls, key: str, size: int, digest: str) -> "Paged":
        return cls(key, np.array([0, size]), np.array([int(digest, 16)], np.uint64))


def _stamp(path: str) -> tuple[int, int, int] | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


def _mapped(path: str, mode: str) -> np.ndarray:
    with pa.memory_map(path, mode) as file:  # unlike Python's maps, Arrow's keep no descriptor open
        data = np.frombuffer(file.read_buffer(), np.uint8)
    data.flags.writeable = False
    return data


class Mirror:
    """`data` is the object, read-only, and can be trusted only in the pages marked `present`.

    A local object is mapped where it lies. A remote one is fetched into the sparse file `copy`, or into
    private memory if there is none or its disk is full. Mapped pages are memory that the system can reclaim.
    """

    def __init__(self, store: Store, paged: Paged, copy: str | None):
        self._store = store
        self._paged = paged
        self._lock = Lock()
        self._path = store.path(paged.key) if store.is_local else copy
        self._private: np.ndarray | None = None
        self.present = np.zeros(len(paged.checksums), np.bool_)
        self.loads = 0
        self._stamp = _stamp(self._path) if self._path else None
        if store.is_local:
            with store.translating("read", paged.key):
                size = os.stat(store.path(paged.key)).st_size
                if size != paged.edges[-1]:
                    raise damaged(store.url(paged.key), f"it has {size} bytes, not {paged.edges[-1]}")
                self.data = _mapped(store.path(paged.key), "r")
            return
        try:
            self.data = _mapped(copy or "", "r+")
        except OSError:
            self.data = np.empty(0, np.uint8)
        if len(self.data) != paged.edges[-1]:
            self._go_private()

    @property
    def private_bytes(self) -> int:
        return 0 if self._private is None else len(self._private)

    @property
    def mapped_file(self) -> tuple[str, tuple[int, int, int]] | None:
        """Its path, with the inode, size and time that it must still have; None if there is none."""
        path = self._path
        return None if path is None else (path, self._stamp or (0, 0, 0))

    def is_fresh(self) -> bool:
        """False once the mapped file was changed or removed, after which no page can be trusted."""
        return self._path is None or _stamp(self._path) == self._stamp

    def _go_private(self) -> None:
        """Move to memory, with the pages of the copy that are still whole.

        They are read from the file, because touching the map of a truncated file kills the process.
        """
        size = int(self._paged.edges[-1])
        try:
            private = np.empty(size, np.uint8)
        except MemoryError:
            url = self._store.url(self._paged.key)
            raise StoreError(f"{url} is said to have {size:,} bytes, too many for cache or memory") from None
        present = np.zeros_like(self.present)
        with suppress(OSError):
            for page, data in self._whole_in_copy(np.flatnonzero(self.present).tolist()):
                private[self._span(page)], present[page] = np.frombuffer(data, np.uint8), True
        view = private.view()
        view.flags.writeable = False
        self.present[:] = False
        self._private, self._path, self.data = private, None, view
        self.present[:] = present

    def _span(self, first: int, last: int | None = None) -> slice:
        return slice(int(self._paged.edges[first]), int(self._paged.edges[(last or first) + 1]))

    def _is_whole(self, page: int, data: Any) -> bool:
        return checksum(data) == int(self._paged.checksums[page])

    def snapshot(self) -> tuple[np.ndarray, np.ndarray]:
        """`data` and a copy of `present` that stay true to each other whatever other threads load."""
        with self._lock:
            return self.data, self.present.copy()

    def load(self, wanted: np.ndarray, traffic: Traffic) -> None:
        """Make present the pages that `wanted` marks."""
        with self._lock:
            pages = np.flatnonzero(wanted & ~self.present).tolist()
            if self._store.is_local:
                for page in pages:
                    if not self._is_whole(page, self.data[self._span(page)]):
                        raise damaged(self._store.url(self._paged.key))
                    self.present[page] = True
                    traffic.bytes += len(self.data[self._span(page)])
                traffic.requests += sum(map(len, self._rounds(pages)))
                return
            self._adopt(pages)
            while pages := np.flatnonzero(wanted & ~self.present).tolist():  # again, if the copy was lost
                for runs in self._rounds(pages):
                    self._fetch(runs, traffic)

    def _whole_in_copy(self, pages: list[int]) -> Iterator[tuple[int, bytes]]:
        """Those of `pages` that the copy holds. Damage, or a hole that went unnoticed, fails its checksum."""
        if self._path is None or not pages:
            return
        with open(self._path, "rb", buffering=0) as file:
            for page in pages:
                span = self._span(page)
                if disk.has_hole(file.fileno(), span.start, span.stop):
                    continue
                file.seek(span.start)
                if self._is_whole(page, data := file.read(span.stop - span.start)):
                    yield page, data

    def _adopt(self, pages: list[int]) -> None:
        """Take up the pages that another process fetched."""
        if pages and self._path is not None and self._is_mapped(_stamp(self._path)):
            with suppress(OSError):
                for page, _ in self._whole_in_copy(pages):
                    self.present[page] = True

    def _is_mapped(self, stamp: tuple[int, ...] | None) -> bool:
        """False after an eviction, when the name may belong to a new file, and after a truncation."""
        return stamp is not None and self._stamp is not None and stamp[:2] == self._stamp[:2]

    def _rounds(self, pages: list[int]) -> Iterator[list[list[int]]]:
        """Runs of adjacent pages, each one request, in rounds of bounded size."""
        edges, runs, size = self._paged.edges, [[-2]], 0
        for page in pages:
            if page == runs[-1][-1] + 1 and edges[page + 1] - edges[runs[-1][0]] <= REQUEST_BYTES:
                runs[-1].append(page)
            else:
                if size >= ROUND_BYTES or len(runs) > ROUND_REQUESTS:
                    yield runs[1:]
                    runs, size = [[-2]], 0
                runs.append([page])
            size += edges[page + 1] - edges[page]
        if pages:
            yield runs[1:]

    def _fetch(self, runs: list[list[int]], traffic: Traffic) -> None:
        spans = [self._span(run[0], run[-1]) for run in runs]
        wanted = Ranges(self._paged.key, [span.start for span in spans], [span.stop for span in spans])
        for run, span, data in zip(runs, spans, self._store.read_ranges([wanted]), strict=True):
            traffic.bytes, traffic.requests = traffic.bytes + len(data), traffic.requests + 1
            for page in run:
                part = self._span(page)
                if not self._is_whole(
                    page, memoryview(data)[part.start - span.start : part.stop - span.start]
                ):
                    raise damaged(self._store.url(self._paged.key))
            if self._path is not None and not self._write(self._path, span.start, data):
                self._go_private()
            if self._private is not None:
                self._private[span] = np.frombuffer(data, np.uint8)
            self.present[run] = True

    def _write(self, path: str, at: int, data: bytes) -> bool:
        untouched = self.is_fresh()
        try:
            with open(path, "r+b", buffering=0) as file:
                status = os.fstat(file.fileno())
                if not self._is_mapped((status.st_ino, status.st_size)):
                    return False
                written = disk.write_at(file.fileno(), data, at)
                status = os.fstat(file.fileno())
        except OSError:
            return False
        if untouched:  # our own write must not hide another's
            self._stamp = status.st_ino, status.st_size, status.st_mtime_ns
        return written == len(data)
