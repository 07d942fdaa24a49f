"""Ray as an engine: tasks for work that ends, and a pool of actors for workers that stay warm."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import ray

from distindex.engine.actors import RECOUNT_SECONDS, RayPool
from distindex.engine.failures import translating
from distindex.engine.notices import collect_notice
from distindex.engine.object_store import ObjectStore
from distindex.engine.protocol import INTERRUPT_SECONDS
from distindex.engine.tasks import Tasks, run_task
from distindex.errors import EngineError

log = logging.getLogger(__name__)

T = TypeVar("T")

#: What a task or an actor imports.
NEEDED = ("distindex", "fsspec", "numba", "numpy", "pyarrow", "s3fs", "scipy", "threadpoolctl", "xxhash")
#: How long the tasks of a failed run get to stop before their workers are killed.
STOP_SECONDS = 30.0


def _cpus() -> int:
    return int(ray.cluster_resources().get("CPU", 0))


def _say_waiting() -> None:
    log.warning("the Ray cluster has no CPUs; waiting for a node that has some to join")


def _wait_for_cpus() -> None:
    if not _cpus():  # a waiting task is what makes the autoscaler add a node
        _say_waiting()
        Tasks(run_task, num_cpus=1).result_of(int)


def _check_installation() -> None:
    def survey(names: tuple[str, ...]) -> tuple[list[str], str | None]:  # nested, so that it travels by value
        from importlib import import_module
        from importlib.util import find_spec

        missing = [name for name in names if find_spec(name) is None]
        return missing, None if missing else getattr(import_module(names[0]), "__version__", None)

    with translating():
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


class RayEngine:
    """The Ray that this process is connected to, directly or through Ray Client."""

    name = "ray"

    def __init__(self) -> None:
        _check_installation()

    @property
    def width(self) -> int:
        with translating():
            _wait_for_cpus()
            return max(1, _cpus())

    def share(self, value: Any) -> Any:
        with translating():
            return ray.put(value)

    def depot(self, budget: float) -> ObjectStore:
        return ObjectStore()

    def map(self, function: Callable[..., T], calls: Iterable[tuple[Any, ...]]) -> Iterator[T]:
        tasks = Tasks(run_task, num_cpus=1, name=getattr(function, "__name__", "distindex"))
        remaining = iter(calls)
        counted = 0.0
        cpus = None
        interrupted = False
        try:
            while True:
                with translating():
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
                        collect_notice()
                        continue
                    result = tasks.take_oldest()
                yield result
        except KeyboardInterrupt:
            interrupted = True
            raise
        finally:
            tasks.stop(INTERRUPT_SECONDS if interrupted else STOP_SECONDS)

    def pool(self, factory: Callable[[int], Any]) -> RayPool:
        return RayPool(factory, _wait_for_cpus)
