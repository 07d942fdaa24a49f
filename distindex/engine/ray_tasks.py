"""Tasks on Ray: waiting for CPUs, running again after a death, stopping, and notices of compiling."""

import logging
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import ray
from ray.exceptions import (
    LocalRayletDiedError,
    NodeDiedError,
    ObjectLostError,
    OutOfMemoryError,
    RayError,
    RayTaskError,
    WorkerCrashedError,
)
from ray.experimental import internal_kv
from ray.util import client

from distindex.engine.local import stream_jobs
from distindex.errors import EngineError

T = TypeVar("T")
log = logging.getLogger("distindex.engine.ray")
notices = logging.getLogger("distindex.jit.notice")
#: How long the tasks of a failed run get to stop before their workers are killed.
STOP_SECONDS = 30.0
#: How often a pool or a map in use looks for nodes that have joined or left.
RECOUNT_SECONDS = 1.0
#: How long a killed task's worker may take to be reported dead.
_KILL_SECONDS = 10.0
#: How long a driver waits for workers before it asks whether they are compiling.
NOTICE_SECONDS = 1.0
_NOTICE_NAMESPACE = "distindex-compiling"
#: In Ray's key-value store, each running task's node, or `_REVOKED` for a task that must not start.
_CLAIM_NAMESPACE = "distindex-tasks"
_REVOKED = b"revoked"
_POLL_SECONDS = 0.25
#: A task is submitted this many times in all, if it ends in one of `_DEATHS`.
_TASK_ATTEMPTS = 4
_DEATHS = (WorkerCrashedError, NodeDiedError, LocalRayletDiedError, ObjectLostError, OutOfMemoryError)
#: The queue that is pickling a task's arguments. A `RayWorkerGroup` among them lends its pool to that queue.
submitting: ContextVar["TaskQueue"] = ContextVar("submitting")


@contextmanager
def translating_errors() -> Iterator[None]:
    """Raise a task's own exception as itself, and any failure of Ray as `EngineError`."""
    if not ray.is_initialized():  # or Ray would start a new cluster, open to the network
        raise EngineError("Ray was shut down; connect to it, and open the index again")
    try:
        yield
    except (RayError, ConnectionError) as error:
        if isinstance(error, RayTaskError) and not isinstance(error.cause, RayError):
            raise error.cause from error
        reason = str(getattr(error, "cause", None) or error).strip().partition("\n")[0]
        raise EngineError(f"Ray could not finish the work: {reason}") from error


def cluster_cpus() -> int:
    return int(ray.cluster_resources().get("CPU", 0))


def warn_no_cpus() -> None:
    log.warning("the Ray cluster has no CPUs; waiting for a node that has some to join")


def wait_for_cpus() -> None:
    if not cluster_cpus():  # a waiting task is what makes the autoscaler add a node
        warn_no_cpus()
        TaskQueue(run_task, num_cpus=1).result_of(int)


def run_task(function: Callable[..., T], *arguments: Any) -> T:
    """Call a function in a Ray worker, so that cancelling the task stops its writes.

    Ray cancels a task by interrupting the main thread, wherever that is. A request to a store would go on
    behind its back, so the main thread only waits, and passes the interruption on as a signal to stop.
    """
    # Workers of a program that a script started with `&` ignore SIGINT, and Ray 2.52 then cannot cancel.
    is_ignored = signal.getsignal(signal.SIGINT) == signal.SIG_IGN
    if is_ignored and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, signal.default_int_handler)
    notices.addFilter(post_notice)
    context = ray.get_runtime_context()
    if not _claim(context.get_task_id(), context.get_node_id().encode()):
        raise EngineError("the task was submitted again")
    try:
        [result] = stream_jobs([partial(function, *arguments)], 1, patience=None)
    finally:
        internal_kv._internal_kv_del(context.get_task_id(), namespace=_CLAIM_NAMESPACE)
    return result


def _claim(task: str, holder: bytes) -> bool:
    """Record who has a task, and return whether nobody had it. Of several rivals, only one succeeds."""
    return not internal_kv._internal_kv_put(task, holder, overwrite=False, namespace=_CLAIM_NAMESPACE)


def _dead_nodes() -> frozenset[bytes]:
    return frozenset(node["NodeID"].encode() for node in ray.nodes() if not node["Alive"])


def _cancel(references: list[Any], seconds: float, *, force: bool) -> list[Any]:
    """Cancel tasks, and return those that have not ended after `seconds`."""
    deadline = time.monotonic() + seconds
    while references and ray.is_initialized() and time.monotonic() < deadline:
        for reference in references:  # again each time: a task that is just starting can miss it
            ray.cancel(reference, force=force)
        _, references = ray.wait(
            references, num_returns=len(references), timeout=_POLL_SECONDS, fetch_local=False
        )
    return references


@dataclass
class _Task:
    """One call, through all its attempts."""

    arguments: tuple[Any, ...]
    reference: Any
    attempts: int = 1
    has_ended: bool = False
    result: Any = None
    error: Exception | None = None


class TaskQueue:
    """The tasks of one function that are in flight, oldest first. One whose worker dies is run again."""

    def __init__(self, function: Callable[..., Any], **options: Any):
        self._function = function
        self._options = options
        with translating_errors():
            self._avoid(_dead_nodes())
        self._tasks: deque[_Task] = deque()
        self._borrowed: set[Any] = set()
        self._loans = ExitStack()

    def _avoid(self, dead: frozenset[bytes]) -> None:
        """Submit tasks from now on as a new kind, which waits for no worker that was asked of these nodes."""
        self._dead = dead
        anywhere = {"label_selector": {"ray.io/node-id": f"!{abs(hash(dead))}"}} if dead else {}
        # Given any retries at all, Ray retries without end a task that it killed for lack of memory.
        self._remote = ray.remote(max_retries=0, **self._options, **anywhere)(self._function)

    def __len__(self) -> int:
        return len(self._tasks)

    def submit(self, *arguments: Any) -> None:
        token = submitting.set(self)
        try:
            self._tasks.append(_Task(arguments, self._remote.remote(*arguments)))
        finally:
            submitting.reset(token)

    def borrow(self, pool: Any) -> None:
        """Keep a `RayWorkerPool`'s workers from leaving until `stop`, as a task may call them."""
        if pool not in self._borrowed:
            self._borrowed.add(pool)
            self._loans.enter_context(pool.in_use())

    def _running(self) -> list[_Task]:
        return [task for task in self._tasks if not task.has_ended]

    def _collect(self, task: _Task) -> None:
        try:
            task.result = ray.get(task.reference)
        except RayError as error:
            # A task's own exception can be an instance of these too, but comes wrapped.
            died = isinstance(error, _DEATHS) and not isinstance(error, RayTaskError)
            if died and task.attempts < _TASK_ATTEMPTS:
                log.info("running a task again after %s", type(error).__name__)
                task.attempts += 1
                task.reference = self._remote.remote(*task.arguments)
                return
            task.error = error
            if died and isinstance(error, OutOfMemoryError):
                task.error = EngineError(
                    f"Ray killed a task {_TASK_ATTEMPTS} times because its node ran out of memory; "
                    "give the nodes more memory for each CPU or, for a build, lower shard_size"
                )
        task.has_ended = True

    def oldest_has_ended(self, timeout: float) -> bool:
        """Wait for any task to end, not only the oldest, so that all of a lost node's restart at once."""
        if not self._tasks[0].has_ended:
            running = {task.reference: task for task in self._running()}
            ended = ray.wait(list(running), timeout=timeout)[0]
            for reference in ended:
                self._collect(running[reference])
            if not ended and not (dead := _dead_nodes()) <= self._dead:
                self._avoid(dead)
                self._resubmit_stranded()
        return self._tasks[0].has_ended

    def _resubmit_stranded(self) -> None:
        """Submit again every task that is not running on a living node.

        If a node goes silent, Ray soon declares it dead, but waits seven minutes more for what it sent there.
        """
        for task in self._running():
            name = task.reference.task_id().hex()
            if not _claim(name, _REVOKED):
                if internal_kv._internal_kv_get(name, namespace=_CLAIM_NAMESPACE) not in self._dead:
                    continue
                log.info("running a task again after its node was lost")
            ray.cancel(task.reference)
            task.reference = self._remote.remote(*task.arguments)

    def take_oldest(self) -> Any:
        task = self._tasks.popleft()
        if task.error is not None:
            raise task.error
        return task.result

    def result_of(self, *arguments: Any) -> Any:
        """Make one call, with no other in flight, and wait for it."""
        self.submit(*arguments)
        while not self.oldest_has_ended(_POLL_SECONDS):
            pass
        return self.take_oldest()

    def stop(self, patience: float) -> None:
        """Cancel the tasks and wait for them. The workers of those that take too long are killed."""
        references = [task.reference for task in self._running()]
        with self._loans, suppress(RayError, ConnectionError):
            unfinished = _cancel(references, patience, force=False)
            _cancel(unfinished, _KILL_SECONDS, force=True)


def current_connection() -> object:
    """Return a value that differs after every ``ray.init``, or None if Ray is not connected."""
    if not ray.is_initialized():
        return None
    if client.ray.is_connected():
        return client.ray.get_context().client_worker
    context = ray.get_runtime_context()
    return context.get_node_id(), context.get_job_id()


def post_notice(record: logging.LogRecord) -> bool:
    """A worker's filter for the notice that kernels are compiling, since its output is not shown.

    It drops the record, and marks the job in Ray's key-value store for `collect_notice`.
    """
    with suppress(RayError, ConnectionError):
        internal_kv._internal_kv_put(ray.get_runtime_context().get_job_id(), "", namespace=_NOTICE_NAMESPACE)
    return False


def collect_notice() -> None:
    """In a driver that is kept waiting, tell the user if a worker has begun to compile kernels."""
    with suppress(RayError, ConnectionError):
        if internal_kv._internal_kv_del(ray.get_runtime_context().get_job_id(), namespace=_NOTICE_NAMESPACE):
            from distindex.jit import announce_compiling  # here, because it loads Numba

            announce_compiling("on a Ray worker")
