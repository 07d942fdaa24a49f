"""Compiling on other cores. Numba compiles one function at a time, so that takes other processes.

They are new interpreters, not forks and not `multiprocessing`'s, so they never run the user's script. They
hand over their work through the cache, and end when their standard input closes, as it does with the parent.
"""

import json
import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numba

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
    """False where Python is embedded or frozen, and `sys.executable` is another program."""
    return Path(sys.executable or "").name.lower().startswith("python") and not hasattr(sys, "frozen")


def start(
    target: str, arguments: Sequence[Any], errors: IO[bytes] | None = None, inherited: Sequence[int] = ()
) -> subprocess.Popen[bytes]:
    """Call ``"module:function"`` with arguments that JSON can hold. `inherited` descriptors stay open."""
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
        pass_fds=inherited,
    )


def stop(process: subprocess.Popen[bytes]) -> None:
    """End a process, unless it has ended, and wait for it."""
    assert process.stdin is not None
    if not process.stdin.closed:
        # Closing alone would not do while a forked child has a copy of the pipe.
        process.communicate(b"\n")
    process.wait()
