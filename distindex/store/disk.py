"""Atomic, durable writes and quick ranged reads on a local disk, which fsspec does not give.

A file is written and synced as a hidden *draft*, which is then renamed or hard-linked into place.
"""

import errno
import os
import uuid
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

_ATTEMPTS = 5


def _sync_folder(folder: str) -> None:
    if not hasattr(os, "O_DIRECTORY"):  # Windows cannot open a folder
        return
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _make_folder(folder: str) -> None:
    if not os.path.isdir(folder):
        _make_folder(os.path.dirname(folder))
        with suppress(FileExistsError):  # from publish, that error means that another writer won
            os.mkdir(folder)
        _sync_folder(os.path.dirname(folder))


def _link(draft: str, path: str) -> None:
    try:
        os.link(draft, path)
    except OSError as error:
        # The draft was just written to the same folder, so this is no lack of permission.
        if error.errno in (errno.EPERM, errno.ENOTSUP, errno.ENOSYS):
            raise NotImplementedError("its filesystem has no hard links") from None
        raise


def _place(path: str, data: Any, replace: bool) -> None:
    folder = os.path.dirname(path)
    _make_folder(folder)
    draft = os.path.join(folder, f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        (os.replace if replace else _link)(draft, path)
    finally:
        with suppress(OSError):  # a draft that stays is vacuumed, and must not hide what happened
            os.unlink(draft)


def publish(path: str, data: Any, *, replace: bool) -> None:
    """Make a file appear whole or not at all. Without `replace`, one of any racing writers wins."""
    for attempt in range(1, _ATTEMPTS + 1):
        try:
            _place(path, data, replace)
            break
        except FileNotFoundError:  # a vacuum took the draft, or its folder while that was empty
            if attempt == _ATTEMPTS:
                raise
    with suppress(FileNotFoundError):  # published and already deleted; writing it again would undo that
        _sync_folder(os.path.dirname(path))


def read_ranges(path: str, starts: Sequence[int], stops: Sequence[int]) -> list[bytes]:
    """Read byte ranges of one file."""
    pieces = []
    with open(path, "rb", buffering=0) as file:
        for start, stop in zip(starts, stops, strict=True):
            file.seek(start)
            pieces.append(file.read(stop - start))
    return pieces


def has_hole(descriptor: int, start: int, stop: int) -> bool:
    """Whether the system knows that part of a range of a sparse file was never written."""
    try:
        return hasattr(os, "SEEK_HOLE") and os.lseek(descriptor, start, os.SEEK_HOLE) < stop
    except OSError:
        return False


def write_at(descriptor: int, data: bytes, at: int) -> int:
    """Write at an offset of a file that no other thread has open, and return how many bytes went in."""
    if hasattr(os, "pwrite"):
        return os.pwrite(descriptor, data, at)
    os.lseek(descriptor, at, os.SEEK_SET)  # Windows
    return os.write(descriptor, data)


def remove(path: str, root: str) -> None:
    """Delete a file, and its folder if that is now empty and is not `root`."""
    with suppress(FileNotFoundError):
        os.unlink(path)
    if (folder := os.path.dirname(path)) != root:
        with suppress(OSError):
            os.rmdir(folder)
