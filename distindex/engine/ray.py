"""The Ray engine and its object store. `ray_tasks` runs work that ends, and `ray_workers` what stays warm.

Only these three import Ray at their top. `get_engine` loads them once `connect.py` has joined a cluster.
"""

import time
from collections.abc import Callable, Generator, Iterable, Sequence
from copy import deepcopy
from typing import Any, TypeVar, cast

import ray
from ray.exceptions import (
    ObjectLostError,
    RayError,
)

from distindex.engine.protocol import INTERRUPT_SECONDS
from distindex.engine.ray_tasks import (
    RECOUNT_SECONDS,
    STOP_SECONDS,
    TaskQueue,
    cluster_cpus,
    collect_notice,
    current_connection,
    run_task,
    translating_errors,
    wait_for_cpus,
    warn_no_cpus,
)
from distindex.engine.ray_workers import RayWorkerPool
from distindex.engine.spill import MemoryRef, SpillLostError, SpillRef
from distindex.errors import EngineError

T = TypeVar("T")

#: What a task or an actor imports.
NEEDED = ("distindex", "fsspec", "numba", "numpy", "pyarrow", "s3fs", "scipy", "threadpoolctl", "xxhash")


def _check_installation() -> None:
    """Raise unless the cluster can import this version of distindex and its libraries."""

    def survey(names: tuple[str, ...]) -> tuple[list[str], str | None]:  # nested, so that it travels by value
        from importlib import import_module
        from importlib.util import find_spec

        missing = [name for name in names if find_spec(name) is None]
        return missing, None if missing else getattr(import_module(names[0]), "__version__", None)

    with translating_errors():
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
        with translating_errors():
            wait_for_cpus()
            return max(1, cluster_cpus())

    def share(self, value: Any) -> Any:
        with translating_errors():
            return ray.put(value)

    def spill_store(self, budget: float) -> "RaySpillStore":
        return RaySpillStore()

    def map(self, function: Callable[..., T], calls: Iterable[tuple[Any, ...]]) -> Generator[T, None, None]:
        tasks = TaskQueue(run_task, num_cpus=1, name=getattr(function, "__name__", "distindex"))
        remaining = iter(calls)
        counted = 0.0
        cpus = None
        interrupted = False
        try:
            while True:
                with translating_errors():
                    if cpus is None or time.monotonic() - counted >= RECOUNT_SECONDS:
                        before = cpus
                        cpus = cluster_cpus()
                        counted = time.monotonic()
                        if not cpus and before != 0:
                            warn_no_cpus()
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

    def pool(self, factory: Callable[[int], Any]) -> "RayWorkerPool":
        return RayWorkerPool(factory, self._idle_seconds)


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
        self._connection = current_connection()

    def __reduce__(self) -> tuple[Any, ...]:
        return RaySpillStore, ()

    @property
    def is_open(self) -> bool:
        return self._connection == current_connection()

    def put(self, value: T) -> SpillRef[T]:
        return _RayRef(_use_object_store(ray.put, value))

    def get_all(self, refs: Sequence[SpillRef[T]]) -> list[T]:
        return list(_use_object_store(ray.get, [cast(_RayRef[T], ref).reference for ref in refs]))
