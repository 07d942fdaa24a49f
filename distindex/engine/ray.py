"""The Ray engine: tasks for work that ends, actors for workers that stay warm, and the object store.

Only this module imports Ray at its top. `get_engine` loads it once `connect.py` has joined a cluster.
"""

import logging
import secrets
import signal
import threading
import time
import weakref
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar, cast

import ray
from ray.exceptions import (
    ActorUnavailableError,
    GetTimeoutError,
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
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from distindex.engine.local import machine_cores, stream_jobs
from distindex.engine.protocol import INTERRUPT_SECONDS, Call, Node
from distindex.engine.spill import MemoryRef, SpillLostError, SpillRef
from distindex.errors import EngineError
from distindex.locks import Lock

log = logging.getLogger(__name__)
_notices = logging.getLogger("distindex.jit.notice")

T = TypeVar("T")

#: What a task or an actor imports.
NEEDED = ("distindex", "fsspec", "numba", "numpy", "pyarrow", "s3fs", "scipy", "threadpoolctl", "xxhash")
#: How long the tasks of a failed run get to stop before their workers are killed.
STOP_SECONDS = 30.0
#: How often a pool or a map in use looks for nodes that have joined or left.
RECOUNT_SECONDS = 1.0
#: How long a query waits for an actor that cannot be reached.
PATIENCE_SECONDS = 120.0
#: How long a killed task's worker may take to be reported dead.
_KILL_SECONDS = 10.0
#: How long a driver waits for workers before it asks whether they are compiling.
_NOTICE_SECONDS = 1.0
_NOTICE_NAMESPACE = "distindex-compiling"
_POLL_SECONDS = 0.25
#: A task is submitted this many times in all, if it ends in one of `_DEATHS`.
_TASK_ATTEMPTS = 4
_DEATHS = (WorkerCrashedError, NodeDiedError, LocalRayletDiedError, ObjectLostError, OutOfMemoryError)


def _check_installation() -> None:
    """Raise unless the cluster can import this version of distindex and its libraries."""

    def survey(names: tuple[str, ...]) -> tuple[list[str], str | None]:  # nested, so that it travels by value
        from importlib import import_module
        from importlib.util import find_spec

        missing = [name for name in names if find_spec(name) is None]
        return missing, None if missing else getattr(import_module(names[0]), "__version__", None)

    with _translating_errors():
        missing, theirs = TaskQueue(survey, num_cpus=0).result_of(NEEDED)
    ours = survey(NEEDED[:1])[1]
    if theirs != ours:
        problem = f"cannot import {', '.join(missing)}" if missing else f"has distindex {theirs}, not {ours}"
        libraries = [name for name in missing if name != "distindex"]
        pip = f", 'pip': {libraries}" if libraries else ""
        raise EngineError(
            f"the Ray cluster {problem}. Install distindex {ours} in the cluster's image, or ship it: "
            f"ray.init(address, runtime_env={{'py_modules': [distindex]{pip}}})"
        )


class RayEngine:
    """The `Engine` on the Ray that this process is connected to, directly or through Ray Client."""

    name = "ray"

    def __init__(self) -> None:
        _check_installation()

    @property
    def width(self) -> int:
        with _translating_errors():
            _wait_for_cpus()
            return max(1, _cpus())

    def share(self, value: Any) -> Any:
        with _translating_errors():
            return ray.put(value)

    def spill_store(self, budget: float) -> "RaySpillStore":
        return RaySpillStore()

    def map(self, function: Callable[..., T], calls: Iterable[tuple[Any, ...]]) -> Generator[T, None, None]:
        tasks = TaskQueue(_run_task, num_cpus=1, name=getattr(function, "__name__", "distindex"))
        remaining = iter(calls)
        counted = 0.0
        cpus = None
        interrupted = False
        try:
            while True:
                with _translating_errors():
                    if cpus is None or time.monotonic() - counted >= RECOUNT_SECONDS:
                        before = cpus
                        cpus = _cpus()
                        counted = time.monotonic()
                        if not cpus and before != 0:
                            _warn_no_cpus()
                    # More tasks wait than can run, so the autoscaler keeps adding nodes while work remains.
                    while len(tasks) < 2 * cpus + 2 and (arguments := next(remaining, None)) is not None:
                        tasks.submit(function, *arguments)
                    if not tasks:
                        return
                    if not tasks.oldest_has_ended(RECOUNT_SECONDS):
                        _collect_notice()
                        continue
                    result = tasks.take_oldest()
                yield result
        except KeyboardInterrupt:
            interrupted = True
            raise
        finally:
            tasks.stop(INTERRUPT_SECONDS if interrupted else STOP_SECONDS)

    def pool(self, factory: Callable[[int], Any]) -> "RayWorkerPool":
        return RayWorkerPool(factory)


@contextmanager
def _translating_errors() -> Iterator[None]:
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


def _cpus() -> int:
    return int(ray.cluster_resources().get("CPU", 0))


def _warn_no_cpus() -> None:
    log.warning("the Ray cluster has no CPUs; waiting for a node that has some to join")


def _wait_for_cpus() -> None:
    if not _cpus():  # a waiting task is what makes the autoscaler add a node
        _warn_no_cpus()
        TaskQueue(_run_task, num_cpus=1).result_of(int)


def _run_task(function: Callable[..., T], *arguments: Any) -> T:
    """Call a function in a Ray worker, so that cancelling the task stops its writes.

    Ray cancels a task by interrupting the main thread, wherever that is. A request to a store would go on
    behind its back, so the main thread only waits, and passes the interruption on as a signal to stop.
    """
    # Workers of a program that a script started with `&` ignore SIGINT, and Ray 2.52 then cannot cancel.
    is_ignored = signal.getsignal(signal.SIGINT) == signal.SIG_IGN
    if is_ignored and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, signal.default_int_handler)
    _notices.addFilter(_post_notice)
    [result] = stream_jobs([partial(function, *arguments)], 1, patience=None)
    return result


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
        while not self.oldest_has_ended(_POLL_SECONDS):
            pass
        return self.take_oldest()

    def stop(self, patience: float) -> None:
        """Cancel the tasks and wait for them. The workers of those that take too long are killed."""
        references = [task.reference for task in self._running()]
        with suppress(RayError, ConnectionError):
            unfinished = _cancel(references, patience, force=False)
            _cancel(unfinished, _KILL_SECONDS, force=True)


class ShardWorker:
    """The actor. It makes its worker on first use: Ray never restarts an actor whose ``__init__`` fails."""

    def __init__(self, factory: Callable[[int], Any], cores: int):
        self._factory = factory
        self._cores = cores
        self._worker: Any = None
        self._making = threading.Lock()

    def call(self, method: str, *arguments: Any) -> Any:
        with self._making:
            if self._worker is None:
                _notices.addFilter(_post_notice)
                self._worker = self._factory(min(self._cores, machine_cores()))
        return getattr(self._worker, method)(*arguments)


def _results(references: list[Any]) -> list[Any]:
    """Wait for actors' results, and meanwhile look for the notice that they are compiling."""
    while True:
        try:
            return list(ray.get(references, timeout=_NOTICE_SECONDS))
        except GetTimeoutError as error:
            if isinstance(error, RayTaskError):  # raised by the worker itself
                raise
            _collect_notice()


class RayWorkerGroup:
    """A `WorkerGroup` of actors. It can be pickled, so that tasks can call the same actors."""

    in_process = False

    def __init__(self, nodes: tuple[Node, ...], actors: list[Any]):
        self.nodes = nodes
        self.actors = actors

    def share(self, value: Any) -> Any:
        with _translating_errors():
            return ray.put(value)

    def run(self, calls: Sequence[Call]) -> list[Any]:
        deadline = None
        with _translating_errors():
            while True:
                try:
                    sent = [self.actors[c.worker].call.remote(c.method, *c.arguments) for c in calls]
                    return _results(sent)
                except ActorUnavailableError as error:
                    # Ray spends its own retries well before it declares a node dead and moves the actor.
                    deadline = deadline or time.monotonic() + PATIENCE_SECONDS
                    if time.monotonic() > deadline:
                        raise EngineError(
                            f"a worker of the index could not be reached for {PATIENCE_SECONDS:g} seconds: "
                            "its node is lost, or it keeps dying, perhaps because the node ran out of memory"
                        ) from error
                    time.sleep(0.5)


def _cpus_by_node() -> dict[str, int]:
    return {node["NodeID"]: int(node["Resources"].get("CPU", 0)) for node in ray.nodes() if node["Alive"]}


class RayWorkerPool:
    """A `WorkerPool` of one actor on each node. They reserve no CPU, so open indexes cannot starve a build.

    Ray moves a lost node's actor elsewhere, where it answers the calls that are under way. The next group
    leaves it out, and it ends once no call or result uses the earlier group.
    """

    def __init__(self, factory: Callable[[int], Any]):
        self._factory = factory
        self._actors: dict[str, Any] = {}  # by node
        self._group: RayWorkerGroup | None = None
        self._groups: weakref.WeakSet[RayWorkerGroup] = weakref.WeakSet()  # all that are still in use
        self._most = 0
        self._counted = 0.0
        self._is_closed = False
        self._lock = Lock()

    def group(self, most: int) -> RayWorkerGroup:
        with self._lock:
            if self._is_closed:
                raise EngineError("the index's workers were closed during this call")
            if self._group is None or most > self._most or time.monotonic() - self._counted > RECOUNT_SECONDS:
                self._most = max(most, self._most)
                with _translating_errors():
                    self._group = self._current_group()
                self._groups.add(self._group)
                self._counted = time.monotonic()
            return self._group

    def _current_group(self) -> RayWorkerGroup:
        while not any((cpus := _cpus_by_node()).values()):
            _wait_for_cpus()
        # The random tie-break keeps many small indexes from all choosing the same node.
        preferred = sorted(
            (node for node in cpus if cpus[node]),
            key=lambda node: (node not in self._actors, -cpus[node], secrets.randbits(32)),
        )
        chosen = sorted(preferred[: self._most])
        if self._group is not None and chosen == list(self._actors):
            return self._group
        self._actors = {node: self._actors.get(node) or self._start(node, cpus) for node in chosen}
        nodes = tuple(Node(int(node[:15], 16), cpus[node]) for node in chosen)
        return RayWorkerGroup(nodes, list(self._actors.values()))

    def _start(self, node: str, cpus: dict[str, int]) -> Any:
        without_cpus = ",".join(other for other in cpus if not cpus[other])
        actor = ray.remote(
            num_cpus=0,
            memory=1 << 20,  # Ray ignores the strategy of an actor that asks for nothing at all
            max_restarts=-1,
            max_task_retries=3,
            max_concurrency=2 * cpus[node],  # so that calls which wait for the store leave no core idle
            scheduling_strategy=NodeAffinitySchedulingStrategy(node, soft=True),
            **({"label_selector": {"ray.io/node-id": f"!in({without_cpus})"}} if without_cpus else {}),
        )(ShardWorker)
        return actor.remote(self._factory, cpus[node])

    def close(self) -> None:
        self._is_closed = True
        actors = {id(actor): actor for group in list(self._groups) for actor in group.actors}
        self._actors = {}
        self._group = None
        if ray.is_initialized():
            for actor in actors.values():
                with suppress(RayError, ValueError, ConnectionError):  # it went with an earlier cluster
                    ray.kill(actor)


def _connection() -> object:
    """Return a value that differs after every ``ray.init``, or None if Ray is not connected."""
    if not ray.is_initialized():
        return None
    if client.ray.is_connected():
        return client.ray.get_context().client_worker
    context = ray.get_runtime_context()
    return context.get_node_id(), context.get_job_id()


def _use_object_store(function: Any, argument: Any) -> Any:
    if not ray.is_initialized():  # or Ray would start a new cluster, open to the network
        raise EngineError("Ray was shut down during the work")
    try:
        return function(argument)
    except ObjectLostError as error:
        raise SpillLostError(
            f"Ray lost data that it kept for this work ({type(error).__name__}): a node or a worker died, "
            "perhaps because it ran out of memory"
        ) from None
    except (RayError, ConnectionError) as error:
        reason = str(error).strip().partition("\n")[0]
        raise EngineError(f"Ray could not keep or fetch data: {reason}") from None


class _RayRef(SpillRef[T]):
    """A `SpillRef` that wraps Ray's reference, which Ray would resolve if it were a task's whole argument."""

    def __init__(self, reference: Any):
        self.reference = reference

    def get(self) -> T:
        return cast(T, _use_object_store(ray.get, self.reference))

    def localized(self) -> MemoryRef[T]:
        return MemoryRef(deepcopy(self.get()))  # its arrays lie in the store, which may go before we do


class RaySpillStore:
    """A `SpillStore` in the object store of the current cluster, which spills to the nodes' disks.

    A task puts its values there itself. As its results they would belong to the driver, but Ray sends small
    results to their owner whole, and a shuffle consists of small values.
    """

    def __init__(self) -> None:
        self._connection = _connection()

    def __reduce__(self) -> tuple[Any, ...]:
        return RaySpillStore, ()

    @property
    def is_open(self) -> bool:
        return self._connection == _connection()

    def put(self, value: T) -> SpillRef[T]:
        return _RayRef(_use_object_store(ray.put, value))

    def get_all(self, refs: Sequence[SpillRef[T]]) -> list[T]:
        return list(_use_object_store(ray.get, [cast(_RayRef[T], ref).reference for ref in refs]))


def _post_notice(record: logging.LogRecord) -> bool:
    """A worker's filter for the notice that kernels are compiling, since its output is not shown.

    It drops the record, and marks the job in Ray's key-value store for `_collect_notice`.
    """
    with suppress(RayError, ConnectionError):
        internal_kv._internal_kv_put(ray.get_runtime_context().get_job_id(), "", namespace=_NOTICE_NAMESPACE)
    return False


def _collect_notice() -> None:
    """In a driver that is kept waiting, tell the user if a worker has begun to compile kernels."""
    with suppress(RayError, ConnectionError):
        if internal_kv._internal_kv_del(ray.get_runtime_context().get_job_id(), namespace=_NOTICE_NAMESPACE):
            from distindex.jit import announce_compiling  # here, because it loads Numba

            announce_compiling("on a Ray worker")
