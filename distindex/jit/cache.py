"""Machine code on disk: one file for each compiled signature, named for all that decides its content.

Numba's own cache keeps an index beside numbered files, and never matches the two. After a failed write, or
when two processes compile at once, its index can lead to other code. A name that is a digest cannot.
"""

import hashlib
import logging
import os
import pickle
import secrets
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from distindex.jit.dependencies import source_digest

log = logging.getLogger(__name__)

_CHECKSUM_BYTES = 4
_unwritable: set[Path] = set()


def _checksum(payload: bytes) -> bytes:
    return zlib.crc32(payload).to_bytes(_CHECKSUM_BYTES, "little")


def _write(path: Path, payload: bytes) -> bool:
    """Put a file in place whole, and say whether that worked."""
    draft = path.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(_checksum(payload) + payload)
        draft.replace(path)
    except OSError:
        with suppress(OSError):
            draft.unlink()
        return False
    return True


def _read(path: Path) -> bytes | None:
    """A file's payload, unless it is missing or damaged."""
    try:
        data = path.read_bytes()
    except OSError:
        return None
    payload = data[_CHECKSUM_BYTES:]
    return payload if payload and data[:_CHECKSUM_BYTES] == _checksum(payload) else None


class KernelCache(NullCache):
    """The cache of one kernel, as Numba's dispatcher uses it. It reads nothing until the first call."""

    def __init__(self, function: Callable[..., Any]):
        self._module = function.__module__
        self._name = f"{function.__module__}.{function.__name__}"
        self._file = Path(function.__code__.co_filename)
        self._beside_source = self._file.parent / "__pycache__"

    @cached_property
    def _folders(self) -> list[Path]:
        """All are read, so a read-only installation serves what it has. One is written: the first we can."""
        if numba.config.CACHE_DIR:
            return [Path(numba.config.CACHE_DIR, "distindex")]
        users = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        return [self._beside_source, Path(users, "distindex-kernels")]

    @cached_property
    def _prefix(self) -> str | None:
        """What the names of this source's files begin with; None if there is no source to watch."""
        try:
            digest = source_digest(self._module, self._file)
        except OSError:
            return None
        return digest and f"{self._name}-{digest}"

    def _file_name(self, signature: Any, codegen: Any) -> str:
        target = (signature, codegen.magic_tuple(), numba.__version__, sys.implementation.cache_tag)
        return f"{self._prefix}-{hashlib.sha256(repr(target).encode()).hexdigest()[:24]}.kernel"

    def load_overload(self, signature: Any, context: Any) -> Any:
        if self._prefix is None:
            return None
        # Numba would first import its whole compiler, and SciPy, which triples the start of a query.
        # Machine code needs only the runtime, and a miss still goes on to the compiler.
        rtsys.initialize(context)
        name = self._file_name(signature, context.codegen())
        for folder in self._folders:
            if payload := _read(folder / name):
                return CompileResult._rebuild(context, *pickle.loads(payload))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        # Code that holds addresses of this process would be wrong in any other.
        if self._prefix is None or compiled.library.has_dynamic_globals:
            return
        name = self._file_name(signature, compiled.codegen)
        payload = dumps(compiled._reduce())
        if any(_write(folder / name, payload) for folder in self._folders):
            self._remove_outdated()
        elif self._folders[-1] not in _unwritable:
            _unwritable.add(self._folders[-1])
            log.warning(
                "cannot write compiled kernels to %s, so every process compiles its own; "
                "set NUMBA_CACHE_DIR to a folder that can be written",
                self._folders[-1],
            )

    def _remove_outdated(self) -> None:
        """Only beside the source: another folder may also serve other installations."""
        with suppress(OSError):
            for path in self._beside_source.glob(f"{self._name}-*.kernel"):
                if not path.name.startswith(f"{self._prefix}-"):
                    path.unlink()
