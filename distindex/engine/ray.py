"""Ray: tasks for work that ends, actors for workers that stay warm."""

import logging
import secrets
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import ray
from ray.exceptions import ActorUnavailableError, RayError, RayTaskError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from distindex.engine.protocol import INTERRUPT_SECONDS, Call
from distindex.engine.tasks import Tasks, run_task
from distindex.errors import EngineError

log = logging.getLogger(__name__)

T = TypeVar("T")

#: What a task or an actor imports.
NEEDED = ("distindex", "fsspec", "numba", "numpy", "pyarrow", "s3fs", "scipy", "threadpoolctl", "xxhash")
#: How often running work looks for nodes that have joined.
RECOUNT_SECONDS = 1.0
#: How long a query waits for an actor that cannot be reached.
PATIENCE_SECONDS = 120.0
#: How long the tasks of a failed run get to stop before their workers are killed.
STOP_SECONDS = 30.0


@contextmanager
def _translating() -> Iterator[None]:
    """Raise a task's own exception as itself, and Ray's as EngineError."""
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


def _say_waiting() -> None:
    log.warning("the Ray cluster has no CPUs; waiting for a node that has some to join")


def _check_installation() -> None:
    def survey(names: tuple[str, ...]) -> tuple[list[str], str | None]:  # nested, so that it travels by value
        from importlib import import_module
        from importlib.util import find_spec

        missing = [name for name in names if find_spec(name) is None]
        return missing, None if missing else getattr(import_module(names[0]), "__version__", None)

    with _translating():
        missing, theirs = Tasks(survey, num_cpus=0).result_of(NEEDED)
    ours = survey(NEEDED[:1])[1]
    if theirs != ours:
        problem = f"cannot import {', '.join(missing)}" if missing else f"has distindex {theirs}, not {ours}"
        libraries = [name for name in missing if name != "distindex"]
        pip = f", 'pip': {libraries}" if libraries else ""
        raise EngineError(
            f"the Ray cluster {problem}. Install distindex {ours} in the cluster's image, or ship it: "
            f"ray.init(address, runtime_env={{'py_modules': [distindex]{pip}}})"
        )


class ShardWorker:
    """The actor. It makes its worker on first use: one whose ``__init__`` fails is never restarted."""

    def __init__(self, factory: Callable[[], Any]):
        self._factory = factory
        self._worker: Any = None

    def call(self, method: str, *arguments: Any) -> Any:
        if self._worker is None:
            self._worker = self._factory()
        return getattr(self._worker, method)(*arguments)


def _placements(count: int) -> list[dict[str, Any]]:
    """Actor options that deal `count` actors to the nodes in proportion to their CPUs."""
    cpus = {node["NodeID"]: int(node["Resources"].get("CPU", 0)) for node in ray.nodes() if node["Alive"]}
    # The random tie-break keeps many small indexes from all choosing the same node.
    turns = sorted(((i + 0.5) / n, secrets.randbits(32), node) for node, n in cpus.items() for i in range(n))
    if not turns:
        return [{}] * count
    barred = ",".join(node for node, n in cpus.items() if not n)
    selector = {"label_selector": {"ray.io/node-id": f"!in({barred})"}} if barred else {}
    return [
        {
            "scheduling_strategy": NodeAffinitySchedulingStrategy(turns[i % len(turns)][2], soft=True),
            **selector,
        }
        for i in range(count)
    ]


class RayPool:
    """Actors that reserve no CPU, so that open indexes cannot starve a build. They end with the pool."""

    in_process = False

    def __init__(self, factory: Callable[[], Any], size: int):
        self.size = size
        with _translating():
            # Ray ignores the strategy of an actor that asks for nothing at all, and places it at random.
            actor = ray.remote(num_cpus=0, memory=1 << 20, max_restarts=-1, max_task_retries=3)(ShardWorker)
            self._actors = [actor.options(**place).remote(factory) for place in _placements(size)]

    def share(self, value: Any) -> Any:
        with _translating():
            return ray.put(value)

    def run(self, calls: Sequence[Call]) -> list[Any]:
        deadline = None
        with _translating():
            while actors := self._actors:
                try:
                    return list(
                        ray.get([actors[c.worker].call.remote(c.method, *c.arguments) for c in calls])
                    )
                except ActorUnavailableError as error:
                    # Ray spends its own retries well before it declares a node dead and moves the actor.
                    deadline = deadline or time.monotonic() + PATIENCE_SECONDS
                    if time.monotonic() > deadline:
                        raise EngineError(
                            f"a worker of the index could not be reached for {PATIENCE_SECONDS:g} seconds: "
                            "its node is lost, or it keeps dying, perhaps because the node ran out of memory"
                        ) from error
                    time.sleep(0.5)
        raise EngineError("the index's workers were closed during this call")

    def close(self) -> None:
        actors, self._actors = self._actors, []
        if ray.is_initialized():
            for actor in actors:
                with suppress(RayError, ValueError, ConnectionError):  # it went with an earlier cluster
                    ray.kill(actor)


class RayEngine:
    """The Ray that this process is connected to, directly or through Ray Client."""

    name = "ray"

    def __init__(self) -> None:
        _check_installation()
        self._width = 0

    @property
    def width(self) -> int:
        """The cluster's CPUs when first asked. It then stays put, so that shards stay with their actors."""
        if not self._width:
            with _translating():
                if not _cpus():  # a waiting task is what makes the autoscaler add a node
                    _say_waiting()
                    Tasks(run_task, num_cpus=1).result_of(int)
                self._width = max(1, _cpus())
        return self._width

    def share(self, value: Any) -> Any:
        with _translating():
            return ray.put(value)

    def map(self, function: Callable[..., T], calls: Iterable[tuple[Any, ...]]) -> Iterator[T]:
        tasks = Tasks(run_task, num_cpus=1, name=getattr(function, "__name__", "distindex"))
        remaining = iter(calls)
        counted = 0.0
        cpus = None
        interrupted = False
        try:
            while True:
                with _translating():
                    if cpus is None or time.monotonic() - counted >= RECOUNT_SECONDS:
                        before = cpus
                        cpus = _cpus()
                        counted = time.monotonic()
                        if not cpus and before != 0:
                            _say_waiting()
                    # More tasks wait than can run, so the autoscaler keeps adding nodes while work remains.
                    while len(tasks) < 2 * cpus + 2 and (arguments := next(remaining, None)) is not None:
                        tasks.submit(function, *arguments)
                    if not tasks:
                        return
                    if not tasks.oldest_has_ended(RECOUNT_SECONDS):
                        continue
                    result = tasks.take_oldest()
                yield result
        except KeyboardInterrupt:
            interrupted = True
            raise
        finally:
            tasks.stop(INTERRUPT_SECONDS if interrupted else STOP_SECONDS)

    def pool(self, factory: Callable[[], Any], size: int) -> RayPool:
        return RayPool(factory, size)
