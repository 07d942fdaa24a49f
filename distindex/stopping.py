"""Cooperative cancellation: the tasks of an abandoned run stop at their next `checkpoint` or use of a store.

An engine runs each task under a `StopSignal`, which the store finds in the context. A thread that a task
starts is covered if its work runs in ``contextvars.copy_context()``.
"""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")


class Stopped(BaseException):
    """Ends a task whose result nobody wants. It is no `Exception`, so no handler takes it for bad input."""


class StopSignal:
    """The flag that stops the tasks of one run, with counts of their jobs and writes in progress."""

    def __init__(self) -> None:
        self.is_set = False
        self._jobs = 0
        self._writes = 0
        self._process = os.getpid()
        self._changed = threading.Condition()

    def run(self, job: Callable[[], T]) -> T:
        """Run a job under this signal, as well as under those of the runs that enclose it."""
        token = _signals.set((*_signals.get(), self))
        with self._changed:
            self._jobs += 1
        try:
            checkpoint()
            return job()
        finally:
            with self._changed:
                self._jobs -= 1
                self._changed.notify_all()
            _signals.reset(token)

    def set(self) -> None:
        """Stop the jobs at their next checkpoint, and let no more writes begin."""
        self.is_set = True

    def can_wait(self) -> bool:
        """Whether this thread may wait for the jobs.

        The garbage collector can end a run inside one of its own jobs or in a forked child. Neither may wait.
        """
        return self._process == os.getpid() and self not in _signals.get()

    def wait_for_jobs(self, seconds: float | None) -> None:
        """Wait until no job runs. Futures would not do: Ctrl-C can come before a new one is recorded."""
        with self._changed:
            self._changed.wait_for(lambda: not self._jobs, seconds)

    def wait_for_writes(self) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._writes)

    @contextmanager
    def _counting_write(self) -> Iterator[None]:
        with self._changed:
            if self.is_set:
                raise Stopped
            self._writes += 1
        try:
            yield
        finally:
            with self._changed:
                self._writes -= 1
                self._changed.notify_all()


_signals: ContextVar[tuple[StopSignal, ...]] = ContextVar("distindex_stop_signals", default=())
if hasattr(os, "register_at_fork"):  # a child is no part of its parent's runs
    os.register_at_fork(after_in_child=lambda: _signals.set(()))


def checkpoint() -> None:
    """End the current task here if its run was abandoned. Outside a task this does nothing."""
    for signal in _signals.get():
        if signal.is_set:
            raise Stopped


@contextmanager
def writing() -> Iterator[None]:
    """Enclose a change to a store: it is refused once the run is abandoned, or else waited for."""
    with ExitStack() as counted:
        for signal in _signals.get():
            counted.enter_context(signal._counting_write())
        yield
