"""Locks that are safe across ``os.fork``.

Only the forking thread exists in a child, so a lock that another thread held would never be released there.
"""

import functools
import importlib
import logging  # noqa: F401  # first, so that a fork takes its lock, which imports need, after ours
import os
import threading
import weakref
from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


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
_importing = threading.RLock()
#: In the order in which a fork takes them. An import may need the later ones, so its lock comes first.
_held_across_forks: list[Any] = [_importing]


def hold_across_forks(lock: Any) -> None:
    """Make every fork wait for a reentrant lock that guards work which a child could not finish."""
    _held_across_forks.append(lock)


@functools.cache
def lazy_import(name: str) -> Any:
    """Import a module and return it, making forks wait until that is done.

    Use this where a query's thread imports something: a child that inherits a half-done import hangs on it.
    """
    with _importing:
        return importlib.import_module(name)


def _acquire_held() -> None:
    for lock in _held_across_forks:
        lock.acquire()


def _release_held() -> None:
    for lock in reversed(_held_across_forks):
        lock.release()


def _reset_in_child() -> None:
    for lock in _locks:
        lock._lock = threading.Lock()
    _release_held()


def at_fork(**callbacks: Callable[[], object]) -> None:
    """Call ``os.register_at_fork``, except on Windows, which cannot fork."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(**callbacks)


at_fork(before=_acquire_held, after_in_parent=_release_held, after_in_child=_reset_in_child)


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
