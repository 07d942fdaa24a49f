"""Workers that stay warm on Ray: one actor on each node, for as long as the node is there."""

import secrets
import threading
import time
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import ray
from ray.exceptions import ActorUnavailableError, GetTimeoutError, RayError, RayTaskError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from distindex.engine.cpus import machine_cores
from distindex.engine.failures import translating
from distindex.engine.notices import ASK_SECONDS, collect_notice, post_notices
from distindex.engine.protocol import Call, Node
from distindex.errors import EngineError
from distindex.locks import Lock

#: How often a pool in use looks for nodes that have joined or left.
RECOUNT_SECONDS = 1.0
#: How long a query waits for an actor that cannot be reached.
PATIENCE_SECONDS = 120.0


class ShardWorker:
    """The actor. It makes its worker on first use: one whose ``__init__`` fails is never restarted."""

    def __init__(self, factory: Callable[[int], Any], cores: int):
        self._factory = factory
        self._cores = cores
        self._worker: Any = None
        self._making = threading.Lock()

    def call(self, method: str, *arguments: Any) -> Any:
        with self._making:
            if self._worker is None:
                post_notices()
                self._worker = self._factory(min(self._cores, machine_cores()))
        return getattr(self._worker, method)(*arguments)


def _results(references: list[Any]) -> list[Any]:
    while True:
        try:
            return list(ray.get(references, timeout=ASK_SECONDS))
        except GetTimeoutError as error:
            if isinstance(error, RayTaskError):  # a worker's own
                raise
            collect_notice()


class RayCrew:
    """It pickles, so that tasks can call the same actors."""

    in_process = False

    def __init__(self, nodes: tuple[Node, ...], actors: list[Any]):
        self.nodes = nodes
        self.actors = actors

    def share(self, value: Any) -> Any:
        with translating():
            return ray.put(value)

    def run(self, calls: Sequence[Call]) -> list[Any]:
        deadline = None
        with translating():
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


class RayPool:
    """Actors that reserve no CPU, so that open indexes cannot starve a build. They end with the pool.

    Ray moves a lost node's actor elsewhere, where it answers the calls that are under way. The next crew is
    without it, and it ends once no call or result uses the earlier crew.
    """

    def __init__(self, factory: Callable[[int], Any], wait_for_cpus: Callable[[], None]):
        self._factory = factory
        self._wait_for_cpus = wait_for_cpus
        self._actors: dict[str, Any] = {}  # by node
        self._crew: RayCrew | None = None
        self._crews: weakref.WeakSet[RayCrew] = weakref.WeakSet()  # with earlier ones that are still in use
        self._most = 0
        self._counted = 0.0
        self._is_closed = False
        self._lock = Lock()

    def crew(self, most: int) -> RayCrew:
        with self._lock:
            if self._is_closed:
                raise EngineError("the index's workers were closed during this call")
            if self._crew is None or most > self._most or time.monotonic() - self._counted > RECOUNT_SECONDS:
                self._most = max(most, self._most)
                with translating():
                    self._crew = self._recounted()
                self._crews.add(self._crew)
                self._counted = time.monotonic()
            return self._crew

    def _recounted(self) -> RayCrew:
        while not any((cpus := _cpus_by_node()).values()):
            self._wait_for_cpus()
        # The random tie-break keeps many small indexes from all choosing the same node.
        preferred = sorted(
            (node for node in cpus if cpus[node]),
            key=lambda node: (node not in self._actors, -cpus[node], secrets.randbits(32)),
        )
        chosen = sorted(preferred[: self._most])
        if self._crew is not None and chosen == list(self._actors):
            return self._crew
        self._actors = {node: self._actors.get(node) or self._start(node, cpus) for node in chosen}
        nodes = tuple(Node(int(node[:15], 16), cpus[node]) for node in chosen)
        return RayCrew(nodes, list(self._actors.values()))

    def _start(self, node: str, cpus: dict[str, int]) -> Any:
        barred = ",".join(other for other in cpus if not cpus[other])
        actor = ray.remote(
            num_cpus=0,
            memory=1 << 20,  # Ray ignores the strategy of an actor that asks for nothing at all
            max_restarts=-1,
            max_task_retries=3,
            max_concurrency=2 * cpus[node],  # so that calls which wait for the store leave no core idle
            scheduling_strategy=NodeAffinitySchedulingStrategy(node, soft=True),
            **({"label_selector": {"ray.io/node-id": f"!in({barred})"}} if barred else {}),
        )(ShardWorker)
        return actor.remote(self._factory, cpus[node])

    def close(self) -> None:
        self._is_closed = True
        actors = {id(actor): actor for crew in list(self._crews) for actor in crew.actors}
        self._actors = {}
        self._crew = None
        if ray.is_initialized():
            for actor in actors.values():
                with suppress(RayError, ValueError, ConnectionError):  # it went with an earlier cluster
                    ray.kill(actor)
