"""Seeing that many mapped files are all unchanged, without a step of Python for each."""

import ctypes
import os
import sys
from collections.abc import Sequence

import numpy as np
from numba import types

from distindex.jit import kernel
from distindex.store.mirrors import Mirror

#: Linux's ``statx`` fills the same 32 words on every CPU, which ``stat`` does not.
_HAS_STATX = sys.platform == "linux" and hasattr(ctypes.CDLL(None), "statx")
_statx = types.ExternalFunction(
    "statx", types.int32(types.int32, types.uintp, types.int32, types.int32, types.uintp)
)
_INODE, _SIZE, _SECONDS, _NANOSECONDS = 4, 5, 14, 15
_HERE = -100  # AT_FDCWD
_BASIC_FIELDS = 0x7FF


@kernel(allocates=False)
def _have_stamps(paths: np.ndarray, stamps: np.ndarray, status: np.ndarray) -> bool:
    for i in range(len(paths)):
        if _statx(
            np.int32(_HERE), paths[i].ctypes.data, np.int32(0), np.int32(_BASIC_FIELDS), status.ctypes.data
        ):
            return False
        modified = status[_SECONDS] * 1_000_000_000 + (status[_NANOSECONDS] & 0xFFFFFFFF)
        if status[_INODE] != stamps[i, 0] or status[_SIZE] != stamps[i, 1] or modified != stamps[i, 2]:
            return False
    return True


class Watch:
    def __init__(self, mirrors: Sequence[Mirror]):
        self._mirrors = mirrors
        self._files = self._as_they_are()

    def _as_they_are(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The mapped files' paths as rows of bytes, each ending in a zero, and their stamps."""
        files = [file for mirror in self._mirrors if (file := mirror.mapped_file)]
        if not files or not _HAS_STATX:
            return None
        paths = np.array([os.fsencode(path) + b"\0" for path, _ in files])
        stamps = np.array([[number % 2**64 for number in stamp] for _, stamp in files], np.uint64)
        return paths.view(np.uint8).reshape(len(files), -1), stamps.view(np.int64)

    def are_fresh(self) -> bool:
        """Whether `Mirror.is_fresh` holds of all."""
        files = self._files
        if files is not None and _have_stamps(*files, np.empty(32, np.int64)):
            return True
        if not all(map(Mirror.is_fresh, self._mirrors)):
            return False
        if files is not None:  # a mirror has written pages of its own to its file
            self._files = self._as_they_are()
        return True
