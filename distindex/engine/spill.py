"""Spill stores, where one task leaves values for a later one, so that the driver holds only references.

This module has the interface and the local engine's store: memory up to a budget, then a temporary file.
Ray's store is in `ray.py`, and one that writes to an index's own storage is in `shuffle.py`.
"""

import os
import pickle
import tempfile
import weakref
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import IO, Any, NamedTuple, Protocol, TypeVar

import numpy as np
import xxhash

from distindex.errors import EngineError, StoreError
from distindex.locks import Lock

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)

#: How many times work is started before the loss of what it spilled is an error.
ATTEMPTS = 3


class SpillLostError(EngineError, StoreError):
    """A spilled value is gone, with a Ray node or from storage. The work that made it can be run again."""


def retry_if_lost(work: Callable[[], T], on_loss: Callable[[SpillLostError], object] | None = None) -> T:
    """Return ``work()``, starting it again, up to `ATTEMPTS` times in all, if it loses a spilled value."""
    for _ in range(ATTEMPTS - 1):
        try:
            return work()
        except SpillLostError as error:
            if on_loss is not None:
                on_loss(error)
    return work()


class SpillRef(Protocol[T_co]):
    """A reference to a spilled value, which is freed with the last one.

    It may lie anywhere in a task's arguments or result.
    """

    def get(self) -> T_co:
        """Return the value, which must not be changed, or raise `SpillLostError`."""

    def localized(self) -> "SpillRef[T_co]":
        """Return a reference that depends on nothing outside this process."""
        return self


class SpillStore(Protocol):
    """A place for values that can be pickled. It can be passed to the tasks of the engine that made it."""

    @property
    def is_open(self) -> bool:
        """False once the driver has left the cluster, after which its references must not be used."""

    def put(self, value: T) -> SpillRef[T]:
        """Store a value and return its reference."""

    def get_all(self, refs: Sequence[SpillRef[T]]) -> list[T]:
        """Return the values of some of this store's references, fetched concurrently."""


class MemoryRef(SpillRef[T]):
    """A reference that holds its value."""

    def __init__(self, value: T):
        self._value = value

    def get(self) -> T:
        return self._value


class FileExtent(NamedTuple):
    """Where a value lies in a `SpillFile`: its pickle and then each of its buffers, of these `sizes`."""

    position: int
    sizes: list[int]
    checksum: int


def _serialize(value: Any) -> list[memoryview]:
    """Return a pickle, followed by its arrays' buffers, which are not copied."""
    buffers: list[pickle.PickleBuffer] = []
    pickled = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    return [memoryview(pickled), *(buffer.raw() for buffer in buffers)]


def _append(file: IO[bytes], parts: list[memoryview]) -> FileExtent:
    data = b"".join(parts)  # one write, so that no other process's can come between the parts
    if (written := file.write(data)) != len(data):
        raise OSError(f"{len(data)} requested and {written} written")
    return FileExtent(file.tell() - len(data), [len(part) for part in parts], xxhash.xxh3_64_intdigest(data))


class SpillFile:
    """A temporary file of values. It has no name, so it goes with this process however that ends.

    `if_damaged` is the text of the error for a value whose checksum does not match.
    """

    def __init__(self, file: IO[bytes], if_damaged: str):
        self._file = file
        self._if_damaged = if_damaged
        self._lock = Lock()
        weakref.finalize(self, file.close)

    def append(self, parts: list[memoryview]) -> FileExtent:
        with self._lock:
            self._file.seek(0, os.SEEK_END)
            return _append(self._file, parts)

    def read(self, extent: FileExtent) -> Any:
        with self._lock:
            self._file.seek(extent.position)
            parts = [np.fromfile(self._file, np.uint8, size).data for size in extent.sizes]
        checksum = xxhash.xxh3_64()
        for part in parts:
            checksum.update(part)
        if checksum.intdigest() != extent.checksum:
            raise EngineError(self._if_damaged)
        return pickle.loads(parts[0], buffers=parts[1:])


class FileRef(SpillRef[T]):
    """A reference to a value in a `SpillFile`. It travels to another process as the value itself."""

    def __init__(self, file: SpillFile, extent: FileExtent):
        self._file = file
        self._extent = extent

    def __reduce__(self) -> tuple[Any, ...]:
        return MemoryRef, (self.get(),)

    def get(self) -> T:
        value: T = self._file.read(self._extent)
        return value


@contextmanager
def shared_spill_file(if_damaged: str) -> Iterator[tuple[SpillFile, str] | tuple[None, None]]:
    """Yield a `SpillFile` and a path by which, until the block ends, other processes can `append_to` it.

    Both are None if there is no place for a temporary file.
    """
    try:
        descriptor, path = tempfile.mkstemp(prefix="distindex-spill-")
    except OSError:
        yield None, None
        return
    try:
        yield SpillFile(os.fdopen(descriptor, "r+b", buffering=0), if_damaged), path
    finally:
        with suppress(FileNotFoundError):
            os.unlink(path)


def append_to(path: str, value: Any) -> FileExtent | None:
    """Add a value to a `shared_spill_file`. Return None if that is on another machine or a full disk."""
    with suppress(OSError), open(os.open(path, os.O_WRONLY | os.O_APPEND), "ab", buffering=0) as file:
        return _append(file, _serialize(value))
    return None


class LocalSpillStore:
    """Keeps about `budget` bytes of arrays in memory, and the rest in a temporary file."""

    is_open = True

    def __init__(self, budget: float):
        self._available = budget
        self._freed: deque[int] = deque()  # a finalizer can run under the lock, so it must not take it
        self._file: SpillFile | None = None
        self._lock = Lock()

    def put(self, value: T) -> SpillRef[T]:
        parts = _serialize(value)
        size = sum(map(len, parts[1:]))
        with self._lock:
            while self._freed:
                self._available += self._freed.pop()
            if size > self._available:
                return self._spill(parts)
            self._available -= size
        ref = MemoryRef(value)
        weakref.finalize(ref, self._freed.append, size)
        return ref

    def get_all(self, refs: Sequence[SpillRef[T]]) -> list[T]:
        return [ref.get() for ref in refs]

    def _spill(self, parts: list[memoryview]) -> FileRef[Any]:
        try:
            if self._file is None:
                file = tempfile.TemporaryFile(prefix="distindex-spill-", buffering=0)  # noqa: SIM115
                self._file = SpillFile(file, f"data that was set aside in {tempfile.gettempdir()} is damaged")
            return FileRef(self._file, self._file.append(parts))
        except OSError as error:
            raise StoreError(
                f"cannot set data aside in {tempfile.gettempdir()} ({error}); point TMPDIR at a larger disk"
            ) from None
