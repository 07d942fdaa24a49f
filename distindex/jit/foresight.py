"""While this process compiles what a build needs, another compiles what the first query will need.

The other process rehearses the whole thing on a few series. It runs plain kernels as Python, so it is soon at
those with vector instructions, which are half of the work and are needed last.
"""

import atexit
import gc
import os
import pkgutil
import subprocess
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

from numba.core import types
from numba.core.extending import _Intrinsic

from distindex.jit import processes
from distindex.jit.cache import writable_folder
from distindex.jit.claims import claim

_expected: list[tuple[str, tuple[Any, ...]]] = []
_begun: set[tuple[str, tuple[Any, ...]]] = set()
_rehearsing = threading.Event()


@contextmanager
def expecting(target: str, *arguments: Any) -> Iterator[None]:
    """Name the ``"module:function"`` to rehearse if, within a block, a kernel is missing from the cache."""
    _expected.append((target, arguments))
    try:
        yield
    finally:
        _expected.remove((target, arguments))


def begin() -> None:
    """Start the rehearsal that is expected, unless some process that shares the cache has one running."""
    if os.environ.get("DISTINDEX_COMPILE_AHEAD") == "0" or not processes.can_start():
        return
    for target, arguments in set(_expected) - _begun:
        _begun.add((target, arguments))
        folder = writable_folder()
        with suppress(OSError), claim(folder and folder / "rehearsal.lock", patience=0) as lock:
            if lock is not None:
                _look_after(processes.start(f"{__name__}:rehearse", [target, *arguments], inherited=[lock]))


def _look_after(process: subprocess.Popen[bytes]) -> None:
    """Leave neither a zombie when it ends, nor a process when we do."""
    parent = os.getpid()
    threading.Thread(target=process.wait, name="distindex-rehearsal", daemon=True).start()
    atexit.register(lambda: processes.stop(process) if os.getpid() == parent else None)


def rehearse(target: str, *arguments: Any) -> None:
    """What the other process runs."""
    _rehearsing.set()
    gc.disable()  # it ends before its garbage matters
    pkgutil.resolve_name(target)(*arguments)


def is_skipped(kernel: Any) -> bool:
    """Whether this process should run a kernel as Python."""
    return _rehearsing.is_set() and not _needs_compiling(kernel)


@cache
def _needs_compiling(kernel: Any) -> bool:
    function = kernel.py_func
    used = [function.__globals__.get(name) for name in function.__code__.co_names]
    used += [cell.cell_contents for cell in function.__closure__ or ()]
    return any(
        isinstance(value, _Intrinsic | types.ExternalFunction)
        or (isinstance(value, type(kernel)) and value is not kernel and _needs_compiling(value))
        for value in used
    )
