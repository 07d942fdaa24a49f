"""The folder of the page cache: admit a copy in constant time, and evict the least recently used for it.

The file ``ledger`` has the total size of the copies, and a queue of those to evict next. The folder is
scanned only to refill that queue, which then serves about one admission for each copy, or if the ledger
cannot be trusted: it is damaged, its writer was killed, or something else has changed the folder.
"""

import os
import re
import struct
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import IO

from distindex.locks import lazy_import
from distindex.store.checksums import checksum

LEDGER = "ledger"
_COPY_NAME = re.compile(r"[0-9a-f]{32}\.pages")
#: The ledger begins with the total size, and a checksum of that with the folder's modification time.
_HEADER = struct.Struct("<qQ")
#: Then comes the queue, which is taken from its end: each copy's name, and when it was last used.
_ENTRY = struct.Struct("<16sq")


@contextmanager
def _locked(folder: str) -> Iterator[None]:
    """Lock the folder against other processes. On Windows, two that race can overfill it."""
    try:
        fcntl = lazy_import("fcntl")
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


def _opened(path: str) -> IO[bytes]:
    return open(os.open(path, os.O_RDWR | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o600), "r+b")


class CacheFolder:
    """A folder of copies that never total more than `size` bytes, which several processes may share.

    Reads through a map leave no trace on a file, so `last_use` tells when this process used a path, in
    nanoseconds, or else 0. `evicted` is called with each path that it deletes.
    """

    def __init__(self, path: str, size: int, last_use: Callable[[str], int], evicted: Callable[[str], None]):
        self.path = path
        self.size = size
        self._last_use = last_use
        self._evicted = evicted

    def _copy(self, name: str) -> str:
        return os.path.join(self.path, f"{name}.pages")

    def admit(self, name: str, size: int) -> str | None:
        """Return the path of a sparse file of this size, or None if it cannot fit. `name` is a hex digest."""
        path = self._copy(name)
        os.makedirs(self.path, mode=0o700, exist_ok=True)
        with _locked(self.path), _opened(os.path.join(self.path, LEDGER)) as ledger:
            header = ledger.read(_HEADER.size).ljust(_HEADER.size)
            total = _HEADER.unpack(header)[0]
            is_sound = header == self._header(total)
            ledger.seek(0)
            ledger.write(bytes(_HEADER.size))  # so that a kill leaves it unsound
            ledger.flush()
            if not is_sound:
                total = self._scan(ledger)
            fits = size <= self.size
            before = os.stat(path).st_size if fits and os.path.exists(path) else 0
            growth = size - before if fits else 0
            total = self._evict(ledger, total, self.size - growth, path if fits else "") + growth
            if fits:
                with _opened(path) as file:
                    if growth:
                        file.truncate(size)
                os.utime(path, ns=(time.time_ns(), os.stat(path).st_mtime_ns))
            ledger.seek(0)
            ledger.write(self._header(total))
        return path if fits else None

    def _header(self, total: int) -> bytes:
        return _HEADER.pack(total, checksum(f"{total} {os.stat(self.path).st_mtime_ns}".encode()))

    def _scan(self, ledger: IO[bytes]) -> int:
        """Queue all the copies, and return their total size."""
        with os.scandir(self.path) as entries:
            copies = [(entry, entry.stat()) for entry in entries if _COPY_NAME.fullmatch(entry.name)]
        uses = ((max(status.st_atime_ns, self._last_use(one.path)), one.name[:32]) for one, status in copies)
        ledger.seek(_HEADER.size)
        ledger.writelines(_ENTRY.pack(bytes.fromhex(name), used) for used, name in sorted(uses, reverse=True))
        ledger.truncate()
        return sum(status.st_size for _, status in copies)

    def _evict(self, ledger: IO[bytes], total: int, room: int, spared: str) -> int:
        """Delete copies other than `spared` until the `total` is within `room`, and return the new total."""
        is_fresh = False
        while total > room:
            if (end := ledger.seek(0, os.SEEK_END) - _ENTRY.size) < _HEADER.size:
                if is_fresh:  # something that takes no lock has deleted the rest
                    break
                total, is_fresh = self._scan(ledger), True
                continue
            ledger.seek(end)
            name, used = _ENTRY.unpack(ledger.read(_ENTRY.size))
            ledger.truncate(end)
            with suppress(FileNotFoundError):
                status = os.stat(path := self._copy(name.hex()))
                if path != spared and (is_fresh or max(status.st_atime_ns, self._last_use(path)) <= used):
                    os.unlink(path)
                    total -= status.st_size
                    self._evicted(path)
        return total
