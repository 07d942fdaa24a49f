"""Arrays that wait for a later step: in memory up to a budget, then in a temporary file."""

import math
import tempfile
import threading
import weakref
from collections.abc import Sequence
from typing import IO, Any, NamedTuple

import numpy as np

from distindex.errors import StoreError


class _Spilled(NamedTuple):
    position: int
    dtype: np.dtype
    length: int


class Spool:
    """Lists of flat arrays, each under the number that `put` returns. The file goes with the spool."""

    def __init__(self, budget: float = math.inf):
        self._room = budget
        self._items: list[Sequence[np.ndarray | _Spilled]] = []
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return {"items": [self.get(number) for number in range(len(self._items))]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Spool.__init__(self)
        self._items = state["items"]

    def put(self, *arrays: np.ndarray) -> int:
        size = sum(array.nbytes for array in arrays)
        if size <= self._room:
            self._room -= size
            # What Ray delivers is read-only and lies in its object store, which may go before we do.
            self._items.append([array if array.flags.writeable else array.copy() for array in arrays])
        else:
            self._items.append([self._spill(array) for array in arrays])
        return len(self._items) - 1

    def _spill(self, array: np.ndarray) -> _Spilled:
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(prefix="distindex-claims-", buffering=0)  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            position = self._file.seek(0, 2)
            array.tofile(self._file)
        except OSError as error:
            raise StoreError(
                f"cannot set claims aside in {tempfile.gettempdir()} ({error}); point TMPDIR at a larger disk"
            ) from None
        return _Spilled(position, array.dtype, len(array))

    def get(self, number: int) -> list[np.ndarray]:
        return [self._load(item) if isinstance(item, _Spilled) else item for item in self._items[number]]

    def pop(self, number: int) -> list[np.ndarray]:
        """Like `get`, but free the memory."""
        arrays = self.get(number)
        self._room += sum(item.nbytes for item in self._items[number] if not isinstance(item, _Spilled))
        self._items[number] = ()
        return arrays

    def _load(self, item: _Spilled) -> np.ndarray:
        assert self._file is not None
        with self._lock:
            self._file.seek(item.position)
            return np.fromfile(self._file, item.dtype, item.length)
