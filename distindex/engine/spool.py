"""The local engine's depot: memory up to a budget, then a temporary file."""

import pickle
import tempfile
import weakref
from collections import deque
from collections.abc import Sequence
from typing import IO, Any, Generic, TypeVar

import numpy as np

from distindex.engine.depot import Held, Kept
from distindex.errors import StoreError
from distindex.locks import Lock

T = TypeVar("T")


class _Spilled(Generic[T]):
    """A pickle whose buffers lie in a spool's file. It travels to another process as its value."""

    def __init__(self, spool: "Spool", outline: bytes, position: int, sizes: list[int]):
        self._spool = spool
        self._outline = outline
        self._position = position
        self._sizes = sizes

    def __reduce__(self) -> tuple[Any, ...]:
        return Held, (self.get(),)

    def get(self) -> T:
        value: T = pickle.loads(self._outline, buffers=self._spool.read(self._position, self._sizes))
        return value

    def brought_here(self) -> "_Spilled[T]":
        return self


class Spool:
    """Keeps about `budget` bytes of arrays in memory. The file goes with the spool and its handles."""

    is_open = True
    in_process = True

    def __init__(self, budget: float):
        self._room = budget
        self._freed: deque[int] = deque()  # a finalizer can run under the lock, so it must not take it
        self._file: IO[bytes] | None = None
        self._lock = Lock()

    def put(self, value: T) -> Kept[T]:
        buffers: list[pickle.PickleBuffer] = []
        outline = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
        arrays = [np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers]
        sizes = [len(array) for array in arrays]
        with self._lock:
            while self._freed:
                self._room += self._freed.pop()
            if sum(sizes) > self._room:
                return _Spilled(self, outline, self._append(arrays), sizes)
            self._room -= sum(sizes)
        held = Held(value)
        weakref.finalize(held, self._freed.append, sum(sizes))
        return held

    def get_all(self, handles: Sequence[Kept[T]]) -> list[T]:
        return [handle.get() for handle in handles]

    def _append(self, arrays: list[np.ndarray]) -> int:
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(prefix="distindex-spool-", buffering=0)  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            position = self._file.seek(0, 2)
            for array in arrays:
                array.tofile(self._file)
        except OSError as error:
            raise StoreError(
                f"cannot set data aside in {tempfile.gettempdir()} ({error}); point TMPDIR at a larger disk"
            ) from None
        return position

    def read(self, position: int, sizes: list[int]) -> list[Any]:
        """Consecutive buffers of the file."""
        assert self._file is not None
        with self._lock:
            self._file.seek(position)
            return [np.fromfile(self._file, np.uint8, size) for size in sizes]
