"""The Ray engine: tasks for work that ends, actors for workers that stay warm, and the object store.

Only this module imports Ray at its top. `get_engine` loads it once `connect.py` has joined a cluster.
"""

import logging
import math
import pickle
import secrets
import signal
import threading
import time
import weakref
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from itertools import chain, pairwise
from typing import Any, TypeVar, cast

import ray
from ray import cloudpickle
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
from distindex.engine.protocol import INTERRUPT_SECONDS, BriefCall, Call, Node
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
#: One process sends brief calls to at most this many actors, which pass the others on.
FAN_OUT = 4
#: How long a killed task's worker may take to be reported dead.
_KILL_SECONDS = 10.0
#: How long a driver waits for workers before it asks whether they are compiling.
_NOTICE_SECONDS = 1.0
_NOTICE_NAMESPACE = "distindex-compiling"
#: In Ray's key-value store, each running task's node, or `_REVOKED` for a task that must not start.
_CLAIM_NAMESPACE = "distindex-tasks"
_REVOKED = b"revoked"
_POLL_SECONDS = 0.25
#: The thread that watches a pool for idleness outlives it by at most this long.
_WATCH_SECONDS = 5.0
#: A task is submitted this many times in all, if it ends in one of `_DEATHS`.
_TASK_ATTEMPTS = 4
_DEATHS = (WorkerCrashedError, NodeDiedError, LocalRayletDiedError, ObjectLostError, OutOfMemoryError)
#: The queue that is pickling a task's arguments. A `RayWorkerGroup` among them lends its pool to that queue.
_submitting: ContextVar["TaskQueue"] = ContextVar("submitting")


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

    def __init__(self, idle_seconds: float):
        _check_installation()
        self._idle_seconds = idle_seconds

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
        return RayWorkerPool(factory, self._idle_seconds)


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
        with _translating_errors():
            self._avoid(_dead_nodes())
        self._tasks: deque[_Task] = deque()
        self._borrowed: set[RayWorkerPool] = set()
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
        token = _submitting.set(self)
        try:
            self._tasks.append(_Task(arguments, self._remote.remote(*arguments)))
        finally:
            _submitting.reset(token)

    def borrow(self, pool: "RayWorkerPool") -> None:
        """Keep a pool's workers from leaving until `stop`, since a task may call them at any time."""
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


class ShardWorker:
    """The actor. It makes its worker on first use: Ray never restarts an actor whose ``__init__`` fails."""

    def __init__(self, factory: Callable[[int], Any], cores: int):
        self._factory = factory
        self._cores = cores
        self._worker: Any = None
        self._making = threading.Lock()
        self._peers: dict[str, Any] = {}

    def call(self, method: str, *arguments: Any) -> Any:
        with self._making:
            if self._worker is None:
                _notices.addFilter(_post_notice)
                self._worker = self._factory(min(self._cores, machine_cores()))
        return getattr(self._worker, method)(*arguments)

    def relay(self, branch: bytes) -> list[bytes]:
        """Make the first of some pickled calls, and pass the others on. Return their pickled results."""
        (_, method, arguments), *others = pickle.loads(branch)
        with _translating_errors():
            sent = _send_branches(others, self._peer)
            own = pickle.dumps(self.call(method, *arguments), pickle.HIGHEST_PROTOCOL)
            return [own, *chain.from_iterable(ray.get(sent) if sent else ())]

    def _peer(self, name: str) -> Any:
        """Find another actor. A handle that is found by name does not keep it alive."""
        if name not in self._peers:
            try:
                self._peers[name] = ray.get_actor(name)
            except ValueError:
                raise EngineError(f"the worker {name} has ended") from None
        return self._peers[name]


def _send_branches(calls: list[tuple[str, str, tuple[Any, ...]]], find: Callable[[str], Any]) -> list[Any]:
    """Cut calls, which begin with their actors' names, into branches, and send each to its first actor.

    The names must rise. An actor then waits only for later ones, so however many callers there are, no
    actors can all be waiting for each other.
    """
    cuts = sorted({len(calls) * branch // FAN_OUT for branch in range(FAN_OUT + 1)})
    # Ray sends bytes as they are, and takes several times as long as this to serialise the same arguments.
    return [
        find(calls[first][0]).relay.remote(cloudpickle.dumps(calls[first:stop]))
        for first, stop in pairwise(cuts)
    ]


def _results(references: list[Any]) -> list[Any]:
    """Wait for actors' results, and meanwhile look for the notice that they are compiling."""
    while True:
        try:
            return list(ray.get(references, timeout=_NOTICE_SECONDS))
        except GetTimeoutError as error:
            if isinstance(error, RayTaskError):  # raised by the worker itself
                raise
            _collect_notice()


@dataclass(eq=False)
class _Actor:
    """A `ShardWorker`, and the name by which the others find it."""

    name: str
    handle: Any


def _run_through_tree(calls: Sequence[Call], actors: list[_Actor]) -> list[Any]:
    """Make calls, each on another actor, which relay them in a tree."""
    names = [actor.name for actor in actors]
    order = sorted(range(len(calls)), key=names.__getitem__)
    handles = {actor.name: actor.handle for actor in actors}
    named = [(names[at], calls[at].method, calls[at].arguments) for at in order]
    with _translating_errors():
        branches = _results(_send_branches(named, handles.__getitem__))
    results = dict(zip(order, chain.from_iterable(branches), strict=True))
    return [pickle.loads(results[at]) for at in range(len(calls))]


def _run_directly(calls: Sequence[Call], actors: list[_Actor]) -> list[Any]:
    """Make each call on its actor, waiting for any that Ray has to start again."""
    deadline = None
    with _translating_errors():
        while True:
            try:
                pairs = zip(actors, calls, strict=True)
                return _results([to.handle.call.remote(call.method, *call.arguments) for to, call in pairs])
            except ActorUnavailableError as error:
                # Ray spends its own retries well before it declares a node dead and moves the actor.
                deadline = deadline or time.monotonic() + PATIENCE_SECONDS
                if time.monotonic() > deadline:
                    raise EngineError(
                        f"a worker of the index could not be reached for {PATIENCE_SECONDS:g} seconds: "
                        "its node is lost, or it keeps dying, perhaps because the node ran out of memory"
                    ) from error
                time.sleep(0.5)


@dataclass
class _LentActors:
    """What a task has in place of a `RayWorkerPool`."""

    actors: list[_Actor]

    def in_use(self) -> AbstractContextManager[None]:
        return nullcontext()

    def actors_for(self, nodes: tuple[Node, ...]) -> list[_Actor]:
        return self.actors


class RayWorkerGroup:
    """A `WorkerGroup` of actors. It can be an argument of tasks, which then call the same actors."""

    in_process = False

    def __init__(self, nodes: tuple[Node, ...], pool: "RayWorkerPool | _LentActors"):
        self.nodes = nodes
        self._pool = pool

    def __reduce__(self) -> tuple[Any, ...]:
        if isinstance(self._pool, RayWorkerPool) and (tasks := _submitting.get(None)) is not None:
            tasks.borrow(self._pool)
        return RayWorkerGroup, (self.nodes, _LentActors(self._pool.actors_for(self.nodes)))

    @property
    def actors(self) -> list[Any]:
        """Ray's handle of each worker."""
        return [actor.handle for actor in self._pool.actors_for(self.nodes)]

    def share(self, value: Any) -> Any:
        with _translating_errors():
            return ray.put(value)

    def run(self, calls: Sequence[Call]) -> list[Any]:
        with self._pool.in_use():
            by_worker = self._pool.actors_for(self.nodes)
            actors = [by_worker[call.worker] for call in calls]
            if all(isinstance(call, BriefCall) for call in calls) and len(set(actors)) == len(actors):
                with suppress(EngineError):  # an actor is lost, and direct calls wait for it
                    return _run_through_tree(calls, actors)
            return _run_directly(calls, actors)


def _cpus_by_node() -> dict[str, int]:
    return {node["NodeID"]: int(node["Resources"].get("CPU", 0)) for node in ray.nodes() if node["Alive"]}


class RayWorkerPool:
    """A `WorkerPool` of one actor on each node. They reserve no CPU, so open indexes cannot starve a build.

    Ray's autoscaler keeps every node that has an actor, so they are all ended after `idle_seconds` with no
    call and no loan to tasks. The next call starts others, even if it is made through an earlier group.

    Ray moves a lost node's actor elsewhere, where it answers the calls that are under way, and then ends.
    """

    def __init__(self, factory: Callable[[int], Any], idle_seconds: float = math.inf):
        self._factory = factory
        self._idle_seconds = idle_seconds
        self._connection = _connection()
        self._actors: dict[Node, _Actor] = {}
        self._started: weakref.WeakSet[_Actor] = weakref.WeakSet()  # also those that only calls still use
        # A group holds its pool. With no cycle, the actors end as soon as both are dropped.
        self._groups: weakref.WeakValueDictionary[tuple[Node, ...], RayWorkerGroup]
        self._groups = weakref.WeakValueDictionary()
        self._most = 0
        self._counted = 0.0
        self._users: set[object] = set()
        self._last_used = time.monotonic()
        self._is_watched = False
        self._is_closed = False
        self._lock = Lock()

    def group(self, most: int) -> RayWorkerGroup:
        with self._lock:
            nodes = tuple(self._current_actors(most))
            return self._groups.setdefault(nodes, RayWorkerGroup(nodes, self))

    def actors_for(self, nodes: tuple[Node, ...]) -> list[_Actor]:
        """Return the actor on each of a group's nodes or, for a node that has gone, another."""
        with self._lock:
            actors = self._current_actors(self._most)
        others = list(actors.values())
        return [actors.get(node) or others[at % len(others)] for at, node in enumerate(nodes)]

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Keep the actors from leaving during a block."""
        user = object()
        with self._lock:
            self._users.add(user)
        try:
            yield
        finally:  # without the lock, as the collector may end an abandoned loan in a thread that holds it
            self._last_used = time.monotonic()
            self._users.remove(user)

    def _current_actors(self, most: int) -> dict[Node, _Actor]:
        if self._is_closed:
            raise EngineError("the index's workers were closed during this call")
        if not self._actors or most > self._most or time.monotonic() - self._counted > RECOUNT_SECONDS:
            self._most = max(most, self._most)
            with _translating_errors():
                self._recount()
            self._counted = time.monotonic()
        self._last_used = time.monotonic()
        if not self._is_watched:
            self._is_watched = True
            _end_when_idle(weakref.ref(self), self._idle_seconds)
        return self._actors

    def _recount(self) -> None:
        while not any((cpus := _cpus_by_node()).values()):
            _wait_for_cpus()
        nodes = {id: Node(int(id[:15], 16) ^ int(id[-15:], 16), cpus[id]) for id in cpus if cpus[id]}
        # The random tie-break keeps many small indexes from all choosing the same node.
        preferred = sorted(
            nodes, key=lambda id: (nodes[id] not in self._actors, -cpus[id], secrets.randbits(32))
        )
        self._actors = {
            nodes[id]: self._actors.get(nodes[id]) or self._start(id, cpus)
            for id in sorted(preferred[: self._most])
        }

    def _start(self, node: str, cpus: dict[str, int]) -> _Actor:
        without_cpus = ",".join(other for other in cpus if not cpus[other])
        name = f"distindex-{secrets.token_hex(8)}"
        remote = ray.remote(
            num_cpus=0,
            memory=1 << 20,  # Ray ignores the strategy of an actor that asks for nothing at all
            max_restarts=-1,
            max_task_retries=3,
            max_concurrency=2 * cpus[node],  # so that calls which wait for the store leave no core idle
            scheduling_strategy=NodeAffinitySchedulingStrategy(node, soft=True),
            **({"label_selector": {"ray.io/node-id": f"!in({without_cpus})"}} if without_cpus else {}),
        )(ShardWorker)
        actor = _Actor(name, remote.options(name=name).remote(self._factory, cpus[node]))
        self._started.add(actor)
        return actor

    def end_if_idle(self) -> float | None:
        """End the actors if they have been idle long enough, or else return how soon they may have been."""
        with self._lock:
            left = self._idle_seconds - (0 if self._users else time.monotonic() - self._last_used)
            if left > 0 and self._actors:
                return left
            self._is_watched = False
            self._end_actors()
            return None

    def close(self) -> None:
        self._is_closed = True
        self._end_actors()

    def _end_actors(self) -> None:
        actors = list(self._started)
        self._actors = {}
        self._groups.clear()
        with suppress(RayError, ConnectionError):
            if self._connection == _connection():  # or they went with an earlier cluster
                for actor in actors:
                    ray.kill(actor.handle)


def _end_when_idle(pool: "weakref.ref[RayWorkerPool]", seconds: float) -> None:
    """Start a thread that watches a pool until its actors have ended. It does not keep the pool alive."""

    def watch(left: float | None) -> None:
        while left is not None:
            time.sleep(min(left, _WATCH_SECONDS))
            watched = pool()
            left = None if watched is None else watched.end_if_idle()
            del watched

    threading.Thread(target=watch, args=(seconds,), name="distindex-idle", daemon=True).start()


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
