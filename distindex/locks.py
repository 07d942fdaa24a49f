"""Locks that a forked child does not inherit in a held state, since their holders do not come along."""

import _imp
import importlib
import logging  # noqa: F401  # first, so that a fork takes its lock, which imports need, after ours
import os
import threading
import time
import weakref
from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")

#: Weak references to the lock of each module that is being imported. Python offers no public way to them.
_MODULE_LOCKS: dict[str, Any] = getattr(importlib.import_module("importlib._bootstrap"), "_module_locks", {})
#: How long a fork waits for other threads' imports, which could be waiting for the thread that forks.
_IMPORT_SECONDS = 10.0


class Lock:
    """Like ``threading.Lock``, but free in a forked child.

    The child sees what the lock guards as its holder left it, which may be between any two statements.
    So guard only what is valid at each of them, such as a cache whose entries are filled before being added.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        _locks.add(self)

    def acquire(self, blocking: bool = True, timeout: float = -1) -> bool:
        return self._lock.acquire(blocking, timeout)

    def release(self) -> None:
        self._lock.release()

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *_: object) -> None:
        self._lock.release()


_locks: weakref.WeakSet[Lock] = weakref.WeakSet()
_held_across_forks: list[Any] = []


def hold_across_forks(lock: Any) -> None:
    """Make every fork wait for a reentrant lock, under which work is done that a child could not take up."""
    _held_across_forks.append(lock)


def _imports_elsewhere() -> list[str]:
    """The modules that other threads are in the middle of importing."""
    owners = {name: getattr(lock(), "owner", None) for name, lock in _MODULE_LOCKS.copy().items()}
    return [name for name, owner in owners.items() if owner not in (None, threading.get_ident())]


def _before_fork() -> None:
    """Wait for a moment when no import is half done, and keep new ones from beginning."""
    deadline = time.monotonic() + _IMPORT_SECONDS
    while True:
        for lock in _held_across_forks:
            lock.acquire()
        _imp.acquire_lock()
        if not _imports_elsewhere() or time.monotonic() > deadline:
            return
        _after_fork()  # the import may need these locks
        time.sleep(0.005)


def _after_fork() -> None:
    _imp.release_lock()
    for lock in reversed(_held_across_forks):
        lock.release()


def _after_fork_in_child() -> None:
    for lock in _locks:
        lock._lock = threading.Lock()
    for name in _imports_elsewhere():  # about to begin, or not waited for
        del _MODULE_LOCKS[name]
    _after_fork()


def at_fork(**callbacks: Callable[[], object]) -> None:
    """``os.register_at_fork``, which Windows lacks because it cannot fork."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(**callbacks)


at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork_in_child)


class cached_property(Generic[T]):
    """``functools.cached_property`` without the lock that it holds in Python 3.11.

    Threads that race may each compute the value, and all then get the first that was stored.
    """

    def __init__(self, compute: Callable[[Any], T]):
        self._compute = compute
        self.__doc__ = compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        value: T = instance.__dict__.setdefault(self._compute.__name__, self._compute(instance))
        return value
