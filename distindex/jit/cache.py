"""Compiled kernels on disk: one file for each body and each entry, named for all that decides its content.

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
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numba
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from distindex.jit.claims import claim
from distindex.jit.compiling import Body
from distindex.jit.dependencies import source_digest

log = logging.getLogger(__name__)

_CHECKSUM_BYTES = 4
#: How long to wait for another process, which may have been suspended, before compiling the same kernel.
_PATIENCE_SECONDS = 60.0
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


def _folders(beside_source: Path) -> list[Path]:
    """All are read, so a read-only installation serves what it has. One is written: the first we can."""
    if numba.config.CACHE_DIR:
        is_read_only = beside_source.is_dir() and not os.access(beside_source, os.W_OK)
        chosen = Path(numba.config.CACHE_DIR, "distindex")
        return [beside_source, chosen] if is_read_only else [chosen]
    users = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [beside_source, Path(users, "distindex-kernels")]


def writable_folder(beside_source: Path = Path(__file__).parent / "__pycache__") -> Path | None:
    """Where new kernels go, if anywhere."""
    for folder in _folders(beside_source):
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    return None


class KernelCache:
    """The bodies and entries of one kernel, by their arguments' types. It reads nothing until asked."""

    def __init__(self, function: Callable[..., Any], context: Any):
        self._module = function.__module__
        self._name = f"{function.__module__}.{function.__name__}"
        self._file = Path(function.__code__.co_filename)
        self._beside_source = self._file.parent / "__pycache__"
        self._context = context

    @cached_property
    def _folders(self) -> list[Path]:
        return _folders(self._beside_source)

    @cached_property
    def _prefix(self) -> str | None:
        """What the names of this source's files begin with; None if there is no source to watch."""
        try:
            digest = source_digest(self._module, self._file)
        except OSError:
            return None
        return digest and f"{self._name}-{digest}"

    def _file_name(self, types: Any, step: str) -> str:
        cpu = self._context.codegen().magic_tuple()
        target = (types, step, cpu, numba.__version__, sys.implementation.cache_tag)
        return f"{self._prefix}-{hashlib.sha256(repr(target).encode()).hexdigest()[:24]}.kernel"

    def _load(self, types: Any, step: str) -> Any:
        if self._prefix is None:
            return None
        name = self._file_name(types, step)
        for folder in self._folders:
            if payload := _read(folder / name):
                return pickle.loads(payload)
        return None

    def _save(self, types: Any, step: str, value: Any) -> None:
        if self._prefix is None:
            return
        name = self._file_name(types, step)
        payload = dumps(value)
        if any(_write(folder / name, payload) for folder in self._folders):
            self._remove_outdated()
        elif self._folders[-1] not in _unwritable:
            _unwritable.add(self._folders[-1])
            log.warning(
                "cannot write compiled kernels to %s, so every process compiles its own; "
                "set NUMBA_CACHE_DIR to a folder that can be written",
                self._folders[-1],
            )

    def body(self, types: Any) -> Body | None:
        found: Body | None = self._load(types, "body")
        return found

    def save_body(self, types: Any, body: Body) -> None:
        if not body.code.holds_addresses:
            self._save(types, "body", body)

    def entry(self, types: Any) -> Any:
        # Numba would first import its whole compiler, and SciPy, which triples the start of a query.
        # Machine code needs only the runtime.
        rtsys.initialize(self._context)
        reduced = self._load(types, "entry")
        return reduced and CompileResult._rebuild(self._context, *reduced)

    def save_entry(self, types: Any, entry: Any) -> None:
        if not entry.library.has_dynamic_globals:
            self._save(types, "entry", entry._reduce())

    @contextmanager
    def claimed(self, types: Any) -> Iterator[None]:
        """Wait for any process that is compiling this entry, and make others wait in turn."""
        folder = self._prefix and writable_folder(self._beside_source)
        path = folder / f"{self._file_name(types, 'entry')}.lock" if folder else None
        with claim(path, _PATIENCE_SECONDS):
            try:
                yield
            finally:
                if path is not None:
                    with suppress(OSError):
                        path.unlink()

    def _remove_outdated(self) -> None:
        """Only beside the source: another folder may also serve other installations."""
        with suppress(OSError):
            for path in self._beside_source.glob(f"{self._name}-*.kernel"):
                if not path.name.startswith(f"{self._prefix}-"):
                    path.unlink()
