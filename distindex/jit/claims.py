"""Keeping two processes from compiling the same thing. It saves only time, so it never fails."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_POLL_SECONDS = 0.05


def _lock(descriptor: int, patience: float) -> bool:
    try:
        import fcntl
    except ImportError:  # Windows
        return False
    deadline = time.monotonic() + patience
    while True:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            if time.monotonic() >= deadline:
                return False
            time.sleep(_POLL_SECONDS)
        except OSError:  # a filesystem without locks
            return False
        else:
            return True


@contextmanager
def claim(path: Path | None, patience: float) -> Iterator[int | None]:
    """The descriptor of a lock on `path`, or None if there is none to be had in so many seconds.

    The lock lasts until every copy of the descriptor is closed, so it ends with a process that is killed.
    """
    descriptor = None
    if path is not None:
        with suppress(OSError):
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    if descriptor is None:
        yield None
        return
    try:
        yield descriptor if _lock(descriptor, patience) else None
    finally:
        os.close(descriptor)
