"""How the tasks of a run that was given up are stopped: at their next use of a store.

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
    """Shared by the tasks of one run."""

    def __init__(self) -> None:
        self.given = False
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

    def give(self) -> None:
        """Let no write begin from now on."""
        self.given = True

    def tasks_can_be_awaited(self) -> bool:
        """Not by one of themselves nor by a forked child, where the garbage collector may end a run."""
        return self._process == os.getpid() and self not in _signals.get()

    def wait_for_jobs(self, seconds: float | None) -> None:
        """They are counted here, since Ctrl-C can come between starting one and noting that it runs."""
        with self._changed:
            self._changed.wait_for(lambda: not self._jobs, seconds)

    def wait_for_writes(self) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._writes)

    @contextmanager
    def _counting_write(self) -> Iterator[None]:
        with self._changed:
            if self.given:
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
    """End the current task here if its run was given up. Outside a task this does nothing."""
    for signal in _signals.get():
        if signal.given:
            raise Stopped


@contextmanager
def writing() -> Iterator[None]:
    """Enclose a change to a store: it is refused once the run is given up, or else waited for."""
    with ExitStack() as counted:
        for signal in _signals.get():
            counted.enter_context(signal._counting_write())
        yield
