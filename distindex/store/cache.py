"""The local cache: sparse copies of remote objects, shared by the processes of a machine."""

import logging
import os
import re
import time
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from distindex.locks import Lock
from distindex.store.checksums import checksum, damaged, hex_checksum
from distindex.store.mirrors import Mirror, Paged, Traffic
from distindex.store.objects import Store

log = logging.getLogger(__name__)

DEFAULT_SIZE = 10 << 30
#: What one process keeps of the objects for which the disk has no room.
PRIVATE_BYTES = 1 << 30
MAX_MIRRORS = 8192
_OWN_NAME = re.compile(r"[0-9a-f]{32}\.pages")


def default_folder() -> str:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return os.environ.get("DISTINDEX_CACHE_DIR") or os.path.join(home, "distindex")


@contextmanager
def _locked(folder: str) -> Iterator[None]:
    """Keep other processes out. Windows has no such lock, so two that race there can overfill the cache."""
    try:
        import fcntl
    except ImportError:
        yield
        return
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        fcntl.flock(descriptor, fcntl.LOCK_UN)  # closing would not do while a forked child has a copy
        os.close(descriptor)


class Cache:
    """The mirrors of one store's objects. Copies on disk never total more than `size` bytes.

    With a size of 0 the folder, which others may be using, is not touched at all.
    The cache is only ever an aid: a copy that is damaged is fetched again, and a full disk costs memory,
    of which `private_bytes` are kept besides the object in use.
    """

    def __init__(
        self,
        store: Store,
        folder: str | None = None,
        size: int | None = None,
        private_bytes: int | None = None,
    ):
        self.store = store
        self._folder = os.path.expanduser(folder or default_folder())
        self._private_bytes = PRIVATE_BYTES if private_bytes is None else private_bytes
        self._size = DEFAULT_SIZE if size is None else size
        self._mirrors: OrderedDict[str, tuple[Mirror, str | None]] = OrderedDict()
        self._lock = Lock()
        self._warned = False

    def mirror(self, paged: Paged) -> Mirror:
        """The mirror of an object, with the pages that were loaded before if they can still be trusted."""
        with self._lock:
            mirror, _ = self._mirrors.get(paged.key, (None, None))
            if mirror is None or not mirror.is_fresh():
                copy = None if self.store.is_local or not self._size else self._reserve(paged)
                mirror = Mirror(self.store, paged, copy)
                self._mirrors.pop(paged.key, None)
                private = (
                    0 if self.store.is_local else sum(m.private_bytes for m, _ in self._mirrors.values())
                )
                while private > self._private_bytes or len(self._mirrors) >= MAX_MIRRORS:
                    private -= self._mirrors.popitem(last=False)[1][0].private_bytes
                self._mirrors[paged.key] = mirror, copy
            self._mirrors.move_to_end(paged.key)
            return mirror

    def held(self, paged: Paged) -> Mirror | None:
        """The mirror that `mirror` gave last, if it is still held and fresh. This makes no room for one."""
        mirror, _ = self._mirrors.get(paged.key, (None, None))
        return mirror if mirror is not None and mirror.is_fresh() else None

    def whole(self, paged: Paged, traffic: Traffic) -> np.ndarray:
        """All of an object, checked."""
        mirror = self.mirror(paged)
        if not mirror.present.all():
            mirror.load(np.ones_like(mirror.present), traffic)
        return mirror.data

    def read(self, paged: Paged, traffic: Traffic) -> np.ndarray:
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

    def _reserve(self, paged: Paged) -> str | None:
        """A file of the object's size, for which the least recently used ones may have to go."""
        size = int(paged.edges[-1])
        name = hex_checksum(self.store.url(paged.key).encode()) + hex_checksum(paged.checksums.tobytes())
        path = os.path.join(self._folder, f"{name}.pages")
        try:
            os.makedirs(self._folder, mode=0o700, exist_ok=True)
            with _locked(self._folder):
                if size > self._size:
                    self._evict(self._size, "")
                    return None
                self._evict(self._size - size, path)
                with open(os.open(path, os.O_RDWR | os.O_CREAT, 0o600), "r+b") as file:
                    if os.fstat(file.fileno()).st_size != size:
                        file.truncate(size)
                os.utime(path, ns=(time.time_ns(), os.stat(path).st_mtime_ns))
        except OSError as error:
            if not self._warned:
                log.warning("cannot use the cache in %s (%s); using memory", self._folder, error.strerror)
            self._warned = True
            return None
        return path

    def _evict(self, room: int, spared: str) -> None:
        with os.scandir(self._folder) as entries:
            copies = [(e.stat(), e.path) for e in entries if _OWN_NAME.fullmatch(e.name) and e.path != spared]
        used = sum(status.st_size for status, _ in copies)
        if used <= room:
            return
        # Reads through a map leave no trace on the file, so this process's own order of use comes last.
        recent = {copy: (place, key) for place, (key, (_, copy)) in enumerate(self._mirrors.items())}
        for status, path in sorted(copies, key=lambda c: (recent.get(c[1], (-1,))[0], c[0].st_atime_ns)):
            if used > room:
                os.unlink(path)
                used -= status.st_size
                if path in recent:
                    del self._mirrors[recent[path][1]]  # unmapping it is what frees the disk
