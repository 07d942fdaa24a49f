"""Compile in other processes, since Numba compiles one function at a time.

`warm_up` starts one for each core, and a first build starts one for the kernels of the first query. They are
new interpreters, not forks and not `multiprocessing`'s, so they never run the user's script. They hand over
their work through the cache, and exit when their standard input closes, as it does when the parent dies.
"""

import atexit
import gc
import json
import os
import pkgutil
import subprocess
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import IO, Any

import numba
from numba.core.extending import _Intrinsic
from numba.core.types import ExternalFunction

_PROGRAM = """
import json, sys
paths, target, arguments = json.loads(sys.argv[1])
sys.path[:] = paths
import os, pkgutil, shutil, tempfile, threading, traceback
tempfile.tempdir = tempfile.mkdtemp(prefix="distindex-compiling-")

def leave(status):
    shutil.rmtree(tempfile.tempdir, ignore_errors=True)
    os._exit(status)

threading.Thread(target=lambda: (os.read(0, 1), leave(1)), daemon=True).start()
try:
    pkgutil.resolve_name(target)(*arguments)
    leave(0)
except BaseException:
    traceback.print_exc()
finally:
    leave(1)
"""


def can_start() -> bool:
    """Return False where Python is embedded or frozen, so that `sys.executable` is another program."""
    return Path(sys.executable or "").name.lower().startswith("python") and not hasattr(sys, "frozen")


def start(target: str, arguments: Sequence[Any], errors: IO[bytes] | None = None) -> subprocess.Popen[bytes]:
    """Call ``"module:function"`` in a new process, with arguments that JSON can hold."""
    paths = [path for path in sys.path if isinstance(path, str)]
    settings = {
        "NUMBA_CACHE_DIR": str(numba.config.CACHE_DIR),
        "DISTINDEX_COMPILE_NOTICE": "0",
        "DISTINDEX_COMPILE_AHEAD": "0",
    }
    return subprocess.Popen(
        [sys.executable, "-P", "-c", _PROGRAM, json.dumps([paths, target, list(arguments)])],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=errors or subprocess.DEVNULL,
        env=os.environ | settings,
    )


def stop(process: subprocess.Popen[bytes]) -> None:
    """End a process, unless it has ended, and wait for it."""
    assert process.stdin is not None
    if not process.stdin.closed:
        # Closing alone would not do while a forked child has a copy of the pipe.
        process.communicate(b"\n")
    process.wait()


@contextmanager
def file_lock(path: Path, timeout: float) -> Iterator[bool]:
    """Lock a file if that is possible within `timeout` seconds, and yield whether it was.

    These locks only keep two processes from doing the same work, so failing to get one is no error.
    """
    from filelock import FileLock  # slow to import, and needed only for compiling

    with ExitStack() as stack:
        is_locked = False
        with suppress(OSError, NotImplementedError):  # a time-out, or a filesystem without locks
            is_locked = stack.enter_context(FileLock(path, timeout, thread_local=False)).is_locked
        yield is_locked


# Precompiling. While a first build compiles its own kernels, a background process runs a tiny build and
# query. It interprets every kernel that it can, so it soon reaches those with SIMD intrinsics, which are half
# of the compiler's work and which the parent needs last.

_requested: list[tuple[Any, ...]] = []
_started: set[tuple[Any, ...]] = set()
_in_background = threading.Event()


@contextmanager
def precompiling(target: str, *arguments: Any) -> Iterator[None]:
    """Call ``"module:function"`` in the background if a kernel has to be compiled within this block."""
    _requested.append((target, *arguments))
    try:
        yield
    finally:
        _requested.remove((target, *arguments))


def start_precompiling(cache_folder: Path | None) -> None:
    """Start what `precompiling` asked for, unless a process that shares the cache is already doing so."""
    if os.environ.get("DISTINDEX_COMPILE_AHEAD") == "0" or os.name != "posix":
        return
    if cache_folder is None or not can_start():
        return
    for call in set(_requested) - _started:
        _started.add(call)
        with suppress(OSError), ExitStack() as lock:
            if lock.enter_context(file_lock(cache_folder / "precompiling.lock", timeout=0)):
                _supervise(start(f"{__name__}:precompile", call), lock.pop_all())


def _supervise(process: subprocess.Popen[bytes], lock: ExitStack) -> None:
    """Reap a process and release `lock` when it ends, and stop it when this one exits."""
    parent = os.getpid()

    def wait() -> None:
        with lock:
            process.wait()

    threading.Thread(target=wait, name="distindex-precompiling", daemon=True).start()
    atexit.register(lambda: stop(process) if os.getpid() == parent else None)


def precompile(target: str, *arguments: Any) -> None:
    """Run in the background process: call `target`, and compile only the kernels that Python cannot run."""
    _in_background.set()
    gc.disable()  # the process ends before its garbage matters
    pkgutil.resolve_name(target)(*arguments)


def runs_as_python(kernel: Any) -> bool:
    """Return whether this process should interpret a kernel rather than compile it."""
    return _in_background.is_set() and not _uses_intrinsics(kernel)


@cache
def _uses_intrinsics(kernel: Any) -> bool:
    function = kernel.py_func
    used = [function.__globals__.get(name) for name in function.__code__.co_names]
    used += [cell.cell_contents for cell in function.__closure__ or ()]
    return any(
        isinstance(value, _Intrinsic | ExternalFunction)
        or (isinstance(value, type(kernel)) and value is not kernel and _uses_intrinsics(value))
        for value in used
    )
