"""Workers on Ray: an actor on each node, calls that are relayed among them, and their leaving when idle."""

import math
import pickle
import secrets
import threading
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import Any

import ray
from ray import cloudpickle
from ray.exceptions import (
    ActorUnavailableError,
    GetTimeoutError,
    RayError,
    RayTaskError,
)
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from distindex.engine.local import machine_cores
from distindex.engine.protocol import BriefCall, Call, Node
from distindex.engine.ray_tasks import (
    NOTICE_SECONDS,
    RECOUNT_SECONDS,
    collect_notice,
    current_connection,
    notices,
    post_notice,
    submitting,
    translating_errors,
    wait_for_cpus,
)
from distindex.errors import EngineError
from distindex.locks import Lock

#: How long a query waits for an actor that cannot be reached.
PATIENCE_SECONDS = 120.0
#: One process sends brief calls to at most this many actors, which pass the others on.
FAN_OUT = 4
#: The thread that watches a pool for idleness outlives it by at most this long.
_WATCH_SECONDS = 5.0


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
                notices.addFilter(post_notice)
                self._worker = self._factory(min(self._cores, machine_cores()))
        return getattr(self._worker, method)(*arguments)

    def relay(self, branch: bytes) -> list[bytes]:
        """Make the first of some pickled calls, and pass the others on. Return their pickled results."""
        (_, method, arguments), *others = pickle.loads(branch)
        with translating_errors():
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
            return list(ray.get(references, timeout=NOTICE_SECONDS))
        except GetTimeoutError as error:
            if isinstance(error, RayTaskError):  # raised by the worker itself
                raise
            collect_notice()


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
    with translating_errors():
        branches = _results(_send_branches(named, handles.__getitem__))
    results = dict(zip(order, chain.from_iterable(branches), strict=True))
    return [pickle.loads(results[at]) for at in range(len(calls))]


def _run_directly(calls: Sequence[Call], actors: list[_Actor]) -> list[Any]:
    """Make each call on its actor, waiting for any that Ray has to start again."""
    deadline = None
    with translating_errors():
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
        if isinstance(self._pool, RayWorkerPool) and (tasks := submitting.get(None)) is not None:
            tasks.borrow(self._pool)
        return RayWorkerGroup, (self.nodes, _LentActors(self._pool.actors_for(self.nodes)))

    @property
    def actors(self) -> list[Any]:
        """Ray's handle of each worker."""
        return [actor.handle for actor in self._pool.actors_for(self.nodes)]

    def share(self, value: Any) -> Any:
        with translating_errors():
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
        self._connection = current_connection()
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
            with translating_errors():
                self._recount()
            self._counted = time.monotonic()
        self._last_used = time.monotonic()
        if not self._is_watched:
            self._is_watched = True
            _end_when_idle(weakref.ref(self), self._idle_seconds)
        return self._actors

    def _recount(self) -> None:
        while not any((cpus := _cpus_by_node()).values()):
            wait_for_cpus()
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
            if self._connection == current_connection():  # or they went with an earlier cluster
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
