"""A spare copy of claims that Ray keeps, for when Ray and their files have both gone.

Tasks on the driver's machine append their packs to one temporary file, so that the claims still do not
pass through the driver.
"""

import os
import pickle
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import xxhash

from distindex.engine.spill import MemoryRef
from distindex.errors import EngineError
from distindex.sources.claims.blocks import Block


class Extent(NamedTuple):
    """Where a pack lies in the file."""

    position: int
    size: int
    checksum: int


def append(path: str | None, pack: list[Block]) -> Extent | None:
    """For a task: add a pack to the file. None if the file is on another machine, or the disk is full."""
    if path is None:
        return None
    with suppress(OSError), open(os.open(path, os.O_WRONLY | os.O_APPEND), "ab", buffering=0) as file:
        data = pickle.dumps(pack, protocol=5)
        if file.write(data) == len(data):  # one write, so that no other task's comes between
            return Extent(file.tell() - len(data), len(data), xxhash.xxh3_64_intdigest(data))
    return None


class SpareFile:
    """It has a name only while it is written, so that it goes with the process however that ends."""

    def __init__(self) -> None:
        self._descriptor = -1

    @contextmanager
    def writing(self) -> Iterator[str | None]:
        """The path for `append`, or None if there is no place for the file."""
        try:
            self._descriptor, path = tempfile.mkstemp(prefix="distindex-claims-")
        except OSError:
            yield None
            return
        weakref.finalize(self, os.close, self._descriptor)
        try:
            yield path
        finally:
            with suppress(FileNotFoundError):
                os.unlink(path)

    def read(self, extent: Extent) -> list[Block]:
        data = os.pread(self._descriptor, extent.size, extent.position)
        if xxhash.xxh3_64_intdigest(data) != extent.checksum:
            raise EngineError("the temporary copy of the ranking's claims is damaged; rank them anew")
        pack: list[Block] = pickle.loads(data)
        return pack


class Filed:
    """The handle of a pack in a `SpareFile`. It travels to another process as its value."""

    def __init__(self, file: SpareFile, extent: Extent):
        self._file = file
        self._extent = extent

    def __reduce__(self) -> tuple[Any, ...]:
        return MemoryRef, (self.get(),)

    def get(self) -> list[Block]:
        return self._file.read(self._extent)

    def localized(self) -> "Filed":
        return self
