"""Ray: tasks for work that ends, actors for workers that stay warm."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import ray
from ray.exceptions import RayError, RayTaskError

from distindex.engine.protocol import Call
from distindex.errors import EngineError

T = TypeVar("T")

NOT_INSTALLED = (
    "the Ray cluster cannot import {missing}. Install distindex in the cluster's image, or ship it: "
    "ray.init(address, runtime_env={{'py_modules': [distindex], 'pip': [its dependencies]}})"
)


def _get(references: Any) -> Any:
    try:
        return ray.get(references)
    except RayTaskError as error:
        raise error.cause from error
    except (RayError, ConnectionError) as error:
        reason = str(error).strip().partition("\n")[0]
        raise EngineError(f"Ray could not finish the work: {reason}") from error


def _run_task(function: Callable[..., T], *arguments: Any) -> T:
    return function(*arguments)


class _Host:
    """Makes its worker on first use, because an actor whose ``__init__`` fails is never restarted."""

    def __init__(self, factory: Callable[[], Any]):
        self._factory = factory
        self._worker: Any = None

    def call(self, method: str, arguments: tuple[Any, ...]) -> Any:
        if self._worker is None:
            self._worker = self._factory()
        return getattr(self._worker, method)(*arguments)


class RayPool:
    """Actors spread over the nodes. They reserve no CPU, so that open indexes cannot starve a build."""

    in_process = False

    def __init__(self, factory: Callable[[], Any], size: int):
        self.size = size
        host = ray.remote(num_cpus=0, max_restarts=-1, max_task_retries=3, scheduling_strategy="SPREAD")(
            _Host
        )
        self._actors = [host.remote(factory) for _ in range(size)]

    def run(self, calls: Sequence[Call]) -> list[Any]:
        if not ray.is_initialized():
            raise EngineError("Ray was shut down after this index was opened; open it again")
        return list(_get([self._actors[c.worker].call.remote(c.method, c.arguments) for c in calls]))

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
        # A head node may have no CPUs until the autoscaler sees tasks waiting.
        self.width = max(1, int(ray.cluster_resources().get("CPU", 0)))

        def missing_modules() -> list[str]:  # nested, so that it travels by value
            from importlib.util import find_spec

            return [name for name in ("distindex", "numba", "pyarrow", "xxhash") if find_spec(name) is None]

        if missing := _get(ray.remote(num_cpus=0)(missing_modules).remote()):
            raise EngineError(NOT_INSTALLED.format(missing=", ".join(missing)))

    def share(self, value: Any) -> Any:
        return ray.put(value)

    def map(self, function: Callable[..., T], calls: Iterable[tuple[Any, ...]]) -> Iterator[T]:
        task = ray.remote(num_cpus=1)(_run_task)
        running: deque[Any] = deque()
        try:
            for arguments in calls:
                running.append(task.remote(function, *arguments))
                if len(running) >= 2 * self.width + 2:
                    yield _get(running[0])
                    running.popleft()
                    self.width = max(self.width, int(ray.cluster_resources().get("CPU", 0)))
            while running:
                yield _get(running[0])
                running.popleft()
        finally:
            if ray.is_initialized():
                for reference in running:
                    ray.cancel(reference)

    def pool(self, factory: Callable[[], Any], size: int) -> RayPool:
        return RayPool(factory, size)
