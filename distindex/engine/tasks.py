"""The Ray tasks of one `map`: run again a bounded number of times, and stopped together."""

import logging
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import ray
from ray import exceptions

from distindex.engine.local import stream
from distindex.engine.notices import post_notices
from distindex.errors import EngineError

log = logging.getLogger(__name__)

T = TypeVar("T")

ATTEMPTS = 4
#: How long a killed task's worker may take to be reported dead.
_KILL_SECONDS = 10.0
_REMIND_SECONDS = 0.25
_DEATHS = (
    exceptions.WorkerCrashedError,
    exceptions.NodeDiedError,
    exceptions.LocalRayletDiedError,
    exceptions.ObjectLostError,
    exceptions.OutOfMemoryError,
)


def run_task(function: Callable[..., T], *arguments: Any) -> T:
    """What a worker runs.

    Ray cancels a task by interrupting the main thread, wherever that is. A request to a store would go on
    behind its back, so the main thread only waits, and passes the interruption on as a signal to stop.
    """
    post_notices()
    [result] = stream([partial(function, *arguments)], 1, patience=None)
    return result


def _cancel(references: list[Any], seconds: float, *, force: bool) -> list[Any]:
    """Cancel tasks, and give those that have not ended after some seconds."""
    deadline = time.monotonic() + seconds
    while references and ray.is_initialized() and time.monotonic() < deadline:
        for reference in references:  # again each time: a task that is just starting can miss it
            ray.cancel(reference, force=force)
        _, references = ray.wait(
            references, num_returns=len(references), timeout=_REMIND_SECONDS, fetch_local=False
        )
    return references


@dataclass
class _Task:
    arguments: tuple[Any, ...]
    reference: Any
    attempts: int = 1
    has_ended: bool = False
    result: Any = None
    error: Exception | None = None


class Tasks:
    """The calls of one function that are in flight, oldest first."""

    def __init__(self, function: Callable[..., Any], **options: Any):
        # Given any retries at all, Ray retries without end a task that it killed for lack of memory.
        self._remote = ray.remote(max_retries=0, **options)(function)
        self._tasks: deque[_Task] = deque()

    def __len__(self) -> int:
        return len(self._tasks)

    def submit(self, *arguments: Any) -> None:
        self._tasks.append(_Task(arguments, self._remote.remote(*arguments)))

    def _running(self) -> list[_Task]:
        return [task for task in self._tasks if not task.has_ended]

    def _collect(self, task: _Task) -> None:
        try:
            task.result = ray.get(task.reference)
        except exceptions.RayError as error:
            # A task's own exception can be an instance of these too, but comes wrapped.
            died = isinstance(error, _DEATHS) and not isinstance(error, exceptions.RayTaskError)
            if died and task.attempts < ATTEMPTS:
                log.info("running a task again after %s", type(error).__name__)
                task.attempts += 1
                task.reference = self._remote.remote(*task.arguments)
                return
            task.error = error
            if died and isinstance(error, exceptions.OutOfMemoryError):
                task.error = EngineError(
                    f"Ray killed a task {ATTEMPTS} times because its node ran out of memory; "
                    "give the nodes more memory for each CPU or, for a build, lower shard_size"
                )
        task.has_ended = True

    def oldest_has_ended(self, timeout: float) -> bool:
        """Wait for any task to end, so that all those of a lost node start again at once."""
        if not self._tasks[0].has_ended:
            running = {task.reference: task for task in self._running()}
            for reference in ray.wait(list(running), timeout=timeout)[0]:
                self._collect(running[reference])
        return self._tasks[0].has_ended

    def take_oldest(self) -> Any:
        task = self._tasks.popleft()
        if task.error is not None:
            raise task.error
        return task.result

    def result_of(self, *arguments: Any) -> Any:
        """Make one call, with no other in flight, and wait for it."""
        self.submit(*arguments)
        while not self.oldest_has_ended(_REMIND_SECONDS):
            pass
        return self.take_oldest()

    def stop(self, patience: float) -> None:
        """Cancel the tasks and wait for them. The workers of those that take too long are killed."""
        references = [task.reference for task in self._running()]
        with suppress(exceptions.RayError, ConnectionError):
            stubborn = _cancel(references, patience, force=False)
            _cancel(stubborn, _KILL_SECONDS, force=True)
