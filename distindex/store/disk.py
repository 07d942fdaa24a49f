"""Durable writes and quick ranged reads on a local disk, which fsspec does not give."""

import os
import uuid
from collections.abc import Sequence
from typing import Any


def _sync_folder(folder: str) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _make_folder(folder: str) -> None:
    if not os.path.isdir(folder):
        _make_folder(os.path.dirname(folder))
        os.makedirs(folder, exist_ok=True)
        _sync_folder(os.path.dirname(folder))


def publish(path: str, data: Any, *, replace: bool) -> None:
    """Make a file appear whole or not at all. Without `replace`, one of any racing writers wins."""
    folder = os.path.dirname(path)
    _make_folder(folder)
    draft = os.path.join(folder, f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        (os.replace if replace else os.link)(draft, path)
        _sync_folder(folder)
    finally:
        if os.path.exists(draft):
            os.unlink(draft)


def read_ranges(path: str, starts: Sequence[int], stops: Sequence[int]) -> list[bytes]:
    """Read byte ranges of one file."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        return [os.pread(descriptor, stop - start, start) for start, stop in zip(starts, stops, strict=True)]
    finally:
        os.close(descriptor)


def remove(path: str, root: str) -> None:
    """Delete a file, and its folder if that is now empty and is not `root`."""
    try:
        os.unlink(path)
        if (folder := os.path.dirname(path)) != root and not os.listdir(folder):
            os.rmdir(folder)
    except FileNotFoundError:
        pass
