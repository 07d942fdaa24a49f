"""The page cache: stored objects as arrays in memory, fetched and checked a page at a time.

A `Mirror` is one object's array. For a local store it maps the object itself. For a remote store it maps a
sparse copy in the cache's folder, which the processes of a machine share and `PageCache` keeps within its
size. A mapped file can be changed or evicted at any time, so a mirror is trusted only while the file has
the same *stamp*: its inode, size and modification time.
"""

import ctypes
import logging
import os
import sys
import time
from collections import OrderedDict, deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numba import types

from distindex.errors import StoreError
from distindex.jit import kernel
from distindex.locks import Lock
from distindex.store import disk
from distindex.store.cache_folder import CacheFolder
from distindex.store.checksums import checksum, damaged, hex_checksum
from distindex.store.objects import Ranges, Store

log = logging.getLogger(__name__)

DEFAULT_SIZE = 10 << 30
#: The memory that one process keeps for objects for which the disk has no room.
PRIVATE_BYTES = 1 << 30
MAX_MIRRORS = 8192
#: The most in one request, and in one round of concurrent requests.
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


class PagedObject(NamedTuple):
    """An immutable object. Page i is the bytes ``edges[i]:edges[i + 1]``, and the last edge is its size."""

    key: str
    edges: np.ndarray  # int64
    checksums: np.ndarray  # uint64

    @classmethod
    def whole(cls, key: str, size: int, digest: str) -> "PagedObject":
        return cls(key, np.array([0, size]), np.array([int(digest, 16)], np.uint64))


def _stamp(path: str) -> tuple[int, int, int] | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


def _map_file(path: str, mode: str) -> np.ndarray:
    with pa.memory_map(path, mode) as file:  # unlike Python's maps, Arrow's keep no descriptor open
        data = np.frombuffer(file.read_buffer(), np.uint8)
    data.flags.writeable = False
    return data


class Mirror:
    """A stored object as the read-only array `data`, which is valid only in the pages marked `present`.

    A local object is mapped where it lies. A remote one is fetched into the sparse file `copy`, or into
    private memory if there is none or its disk is full, and then it calls `moved`. Mapped pages are memory
    that the system can reclaim.
    """

    def __init__(self, store: Store, paged: PagedObject, copy: str | None, moved: Callable[[], None]):
        self.copy = copy
        self.last_use = 0  # in nanoseconds
        self._moved = moved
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
                self.data = _map_file(store.path(paged.key), "r")
            return
        try:
            self.data = _map_file(copy or "", "r+")
        except OSError:
            self.data = np.empty(0, np.uint8)
        if len(self.data) != paged.edges[-1]:
            self._move_to_memory()

    @property
    def private_bytes(self) -> int:
        return 0 if self._private is None else len(self._private)

    @property
    def mapped_file(self) -> tuple[str, tuple[int, int, int]] | None:
        """The mapped file's path and the stamp that it must still have, or None if there is none."""
        path = self._path
        return None if path is None else (path, self._stamp or (0, 0, 0))

    def is_fresh(self) -> bool:
        """Return False once the mapped file was changed or removed, and no page can be trusted."""
        return self._path is None or _stamp(self._path) == self._stamp

    def _move_to_memory(self) -> None:
        """Stop using the copy, and take its intact pages into private memory.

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
            for page, data in self._intact_in_copy(np.flatnonzero(self.present).tolist()):
                private[self._span(page)], present[page] = np.frombuffer(data, np.uint8), True
        view = private.view()
        view.flags.writeable = False
        self.present[:] = False
        self._private, self._path, self.data = private, None, view
        self.present[:] = present
        self._moved()

    def _span(self, first: int, last: int | None = None) -> slice:
        return slice(int(self._paged.edges[first]), int(self._paged.edges[(last or first) + 1]))

    def _is_intact(self, page: int, data: Any) -> bool:
        return checksum(data) == int(self._paged.checksums[page])

    def snapshot(self) -> tuple[np.ndarray, np.ndarray]:
        """Return `data` and a copy of `present`, which stay consistent whatever other threads load."""
        with self._lock:
            return self.data, self.present.copy()

    def load(self, wanted: np.ndarray, traffic: Traffic) -> None:
        """Fetch and check the pages that the mask `wanted` marks, unless they are present."""
        with self._lock:
            pages = np.flatnonzero(wanted & ~self.present).tolist()
            if self._store.is_local:
                for page in pages:
                    if not self._is_intact(page, self.data[self._span(page)]):
                        raise damaged(self._store.url(self._paged.key))
                    self.present[page] = True
                    traffic.bytes += len(self.data[self._span(page)])
                traffic.requests += sum(map(len, self._rounds(pages)))
                return
            self._adopt(pages)
            while pages := np.flatnonzero(wanted & ~self.present).tolist():  # again, if the copy was lost
                for runs in self._rounds(pages):
                    self._fetch(runs, traffic)

    def _intact_in_copy(self, pages: list[int]) -> Iterator[tuple[int, bytes]]:
        """Yield those of `pages` that the copy holds with the right checksum, and their bytes."""
        if self._path is None or not pages:
            return
        with open(self._path, "rb", buffering=0) as file:
            for page in pages:
                span = self._span(page)
                if disk.has_hole(file.fileno(), span.start, span.stop):
                    continue
                file.seek(span.start)
                if self._is_intact(page, data := file.read(span.stop - span.start)):
                    yield page, data

    def _adopt(self, pages: list[int]) -> None:
        """Mark as present the pages that another process fetched into the shared copy."""
        if pages and self._path is not None and self._is_mapped_file(_stamp(self._path)):
            with suppress(OSError):
                for page, _ in self._intact_in_copy(pages):
                    self.present[page] = True

    def _is_mapped_file(self, stamp: tuple[int, ...] | None) -> bool:
        """Whether a stamp is of the file that is mapped, and not of a new or truncated one."""
        return stamp is not None and self._stamp is not None and stamp[:2] == self._stamp[:2]

    def _rounds(self, pages: list[int]) -> Iterator[list[list[int]]]:
        """Group pages into runs of adjacent ones, a request each, and runs into bounded rounds."""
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
            view = memoryview(data)
            for page in run:
                part = self._span(page)
                if not self._is_intact(page, view[part.start - span.start : part.stop - span.start]):
                    raise damaged(self._store.url(self._paged.key))
            if self._path is not None and not self._write(self._path, span.start, data):
                self._move_to_memory()
            if self._private is not None:
                self._private[span] = np.frombuffer(data, np.uint8)
            self.present[run] = True

    def _write(self, path: str, at: int, data: bytes) -> bool:
        """Write fetched pages into the copy, and return False if it is gone or has no room."""
        untouched = self.is_fresh()
        try:
            with open(path, "r+b", buffering=0) as file:
                status = os.fstat(file.fileno())
                if not self._is_mapped_file((status.st_ino, status.st_size)):
                    return False
                written = disk.write_at(file.fileno(), data, at)
                status = os.fstat(file.fileno())
        except OSError:
            return False
        if untouched:  # our own write must not hide another's
            self._stamp = status.st_ino, status.st_size, status.st_mtime_ns
        return written == len(data)


def default_folder() -> str:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return os.environ.get("DISTINDEX_CACHE_DIR") or os.path.join(home, "distindex")


class PageCache:
    """The mirrors of one store's objects. Copies on disk never total more than `size` bytes.

    With a size of 0 the folder, which others may be using, is not touched at all. No answer depends on
    the cache: a damaged copy is fetched again, and a full disk costs memory, of which `private_bytes` are
    kept besides the object in use.
    """

    def __init__(
        self,
        store: Store,
        folder: str | None = None,
        size: int | None = None,
        private_bytes: int | None = None,
    ):
        self.store = store
        path = os.path.expanduser(folder or default_folder())
        self._folder = CacheFolder(
            path, DEFAULT_SIZE if size is None else size, self._last_use, self._evicted
        )
        self._private_bytes = PRIVATE_BYTES if private_bytes is None else private_bytes
        self._mirrors: OrderedDict[str, Mirror] = OrderedDict()
        self._keys: dict[str, str] = {}  # of the mirrors, by the paths of their copies
        self._in_memory: dict[str, int] = {}  # the private bytes of each that has been counted in `_private`
        self._private = 0
        self._moved: deque[str] = deque()  # the keys of those that are yet to be counted
        self._lock = Lock()
        self._warned = False

    def mirror(self, paged: PagedObject) -> Mirror:
        """Return an object's mirror, with the pages loaded before if they can still be trusted."""
        with self._lock:
            mirror = self._mirrors.get(paged.key)
            if mirror is None or not mirror.is_fresh():
                self._drop(paged.key)
                self._limit_memory()
                copy = None if self.store.is_local or not self._folder.size else self._reserve(paged)
                mirror = Mirror(self.store, paged, copy, partial(self._moved.append, paged.key))
                self._mirrors[paged.key] = mirror
                if copy is not None:
                    self._keys[copy] = paged.key
            self._mirrors.move_to_end(paged.key)
            mirror.last_use = time.time_ns()
            return mirror

    def _drop(self, key: str) -> None:
        if mirror := self._mirrors.pop(key, None):
            self._keys.pop(mirror.copy or "", None)
            self._private -= self._in_memory.pop(key, 0)

    def _limit_memory(self) -> None:
        while self._moved:
            if mirror := self._mirrors.get(key := self._moved.pop()):
                size = mirror.private_bytes
                self._private += size - self._in_memory.get(key, 0)
                self._in_memory[key] = size
        while self._private > self._private_bytes or len(self._mirrors) >= MAX_MIRRORS:
            self._drop(next(iter(self._mirrors)))

    def _last_use(self, copy: str) -> int:
        return self._mirrors[self._keys[copy]].last_use if copy in self._keys else 0

    def _evicted(self, copy: str) -> None:
        if copy in self._keys:
            self._drop(self._keys[copy])  # unmapping it is what frees the disk

    def held(self, paged: PagedObject) -> Mirror | None:
        """Return an object's mirror if there is a fresh one, without making one or evicting any."""
        mirror = self._mirrors.get(paged.key)
        return mirror if mirror is not None and mirror.is_fresh() else None

    def whole(self, paged: PagedObject, traffic: Traffic) -> np.ndarray:
        """Return all the bytes of an object, checked."""
        mirror = self.mirror(paged)
        if not mirror.present.all():
            mirror.load(np.ones_like(mirror.present), traffic)
        return mirror.data

    def read(self, paged: PagedObject, traffic: Traffic) -> np.ndarray:
        """Like `whole`, for an object of one page that is decoded at once. A local one is not mapped."""
        if not self.store.is_local:
            return self.whole(paged, traffic)
        data = self.store.read(paged.key)
        if len(data) != paged.edges[-1]:
            raise damaged(self.store.url(paged.key), f"it has {len(data)} bytes, not {paged.edges[-1]}")
        if checksum(data) != paged.checksums[0]:
            raise damaged(self.store.url(paged.key))
        traffic.bytes += len(data)
        traffic.requests += 1
        return np.frombuffer(data, np.uint8)

    def _reserve(self, paged: PagedObject) -> str | None:
        """Make a sparse file for an object's copy and return its path, or None if there is no room."""
        name = hex_checksum(self.store.url(paged.key).encode()) + hex_checksum(paged.checksums.tobytes())
        try:
            return self._folder.admit(name, int(paged.edges[-1]))
        except OSError as error:
            if not self._warned:
                log.warning(
                    "cannot use the cache in %s (%s); using memory", self._folder.path, error.strerror
                )
            self._warned = True
            return None


#: Linux's ``statx`` fills the same 32 words on every CPU, which ``stat`` does not.
_HAS_STATX = sys.platform == "linux" and hasattr(ctypes.CDLL(None), "statx")
_statx = types.ExternalFunction(
    "statx", types.int32(types.int32, types.uintp, types.int32, types.int32, types.uintp)
)
_INODE, _SIZE, _SECONDS, _NANOSECONDS = 4, 5, 14, 15
_AT_FDCWD = -100
_BASIC_FIELDS = 0x7FF


@kernel(allocates=False)
def _stamps_match(paths: np.ndarray, stamps: np.ndarray, status: np.ndarray) -> bool:
    for i in range(len(paths)):
        if _statx(
            np.int32(_AT_FDCWD),
            paths[i].ctypes.data,
            np.int32(0),
            np.int32(_BASIC_FIELDS),
            status.ctypes.data,
        ):
            return False
        modified = status[_SECONDS] * 1_000_000_000 + (status[_NANOSECONDS] & 0xFFFFFFFF)
        if status[_INODE] != stamps[i, 0] or status[_SIZE] != stamps[i, 1] or modified != stamps[i, 2]:
            return False
    return True


class MirrorWatch:
    """Checks that many mirrors are all fresh; on Linux in one kernel, with no Python for each file."""

    def __init__(self, mirrors: Sequence[Mirror]):
        self._mirrors = mirrors
        self._files = self._current_stamps()

    def _current_stamps(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the mapped files' paths, as zero-ended rows of bytes, and their stamps."""
        files = [file for mirror in self._mirrors if (file := mirror.mapped_file)]
        if not files or not _HAS_STATX:
            return None
        paths = np.array([os.fsencode(path) + b"\0" for path, _ in files])
        stamps = np.array([[number % 2**64 for number in stamp] for _, stamp in files], np.uint64)
        return paths.view(np.uint8).reshape(len(files), -1), stamps.view(np.int64)

    def are_fresh(self) -> bool:
        """Whether `Mirror.is_fresh` holds for every mirror."""
        files = self._files
        if files is not None and _stamps_match(*files, np.empty(32, np.int64)):
            return True
        if not all(map(Mirror.is_fresh, self._mirrors)):
            return False
        if files is not None:  # a mirror has written pages of its own to its file
            self._files = self._current_stamps()
        return True
