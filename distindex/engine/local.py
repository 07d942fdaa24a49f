"""The local engine: threads in this process, which run in parallel because the kernels release the GIL.

`cores` says how many threads to use. `run_parallel` runs the short jobs of a query with little overhead,
and `stream_jobs` runs long ones that can be stopped.
"""

import math
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext, suppress
from contextvars import copy_context
from functools import cache, lru_cache, partial
from itertools import chain, islice
from pathlib import Path
from queue import SimpleQueue
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from distindex.engine.protocol import INTERRUPT_SECONDS, Call, Node
from distindex.engine.spill import LocalSpillStore
from distindex.locks import Lock, at_fork
from distindex.stopping import StopSignal

T = TypeVar("T")

#: Ray cancels a task with a simulated Ctrl-C, which a thread sees only once it wakes.
_WAKE_SECONDS = 0.05
_MOST_WAITING = 256
#: Waking a thread takes long, so a helper may stay awake briefly after a job. It stops once this changes.
BELL = np.zeros(1, np.int64)


def _cgroup_folders(membership: Path, mount: Path) -> Iterator[Path]:
    """Yield the folders of this process's CPU control group and its ancestors, whose limits bind it too."""
    for line in membership.read_text().splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            group = Path(name.lstrip("/"))
            yield from (mount / controllers / level for level in (group, *group.parents))


def _cgroup_quota(group: Path) -> float:
    """Return one group's quota in CPUs. Version 2 of cgroups spells no limit ``max``, and version 1 -1."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            allowed, period = (int(word) for name in names for word in (group / name).read_text().split())
            if allowed > 0:
                return allowed / period
    return math.inf


@cache
def cpu_quota(membership: Path = Path("/proc/self/cgroup"), mount: Path = Path("/sys/fs/cgroup")) -> float:
    """Return the CPUs' worth of time that this process's container allows, or infinity."""
    try:
        return min(map(_cgroup_quota, _cgroup_folders(membership, mount)), default=math.inf)
    except (OSError, ValueError):
        return math.inf


def machine_cores() -> int:
    """Return the number of cores that the operating system lets this process use."""
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(visible, cpu_quota()))


def in_ray_worker() -> bool:
    """Whether this process runs Ray's tasks or an actor, as opposed to a driver."""
    ray = sys.modules.get("ray")
    mode = getattr(ray, "WORKER_MODE", None)  # absent too while another thread is still importing Ray
    return ray is not None and mode is not None and ray._private.worker.global_worker.mode == mode


def cores() -> int:
    """Return how many threads to keep busy. In a Ray task or actor, that is its allotted CPUs, or one."""
    if not in_ray_worker():
        return machine_cores()
    given = sys.modules["ray"].get_runtime_context().get_assigned_resources().get("CPU", 0)
    return max(1, min(int(given), machine_cores()))


class _SharedJob:
    """A job that the first thread to claim it runs. Every query makes some, and futures would be too slow."""

    def __init__(self, job: Callable[[], Any]):
        self._job: Callable[[], Any] | None = job
        self._claim, self._running = threading.Lock(), threading.Lock()
        self._running.acquire()
        self._value: Any = None
        self._error: BaseException | None = None

    def claim(self) -> Callable[[], Any] | None:
        """Return the job, or None if it has been claimed before."""
        if not self._claim.acquire(blocking=False):
            return None
        job, self._job = self._job, None
        return job

    def run(self) -> None:
        if job := self.claim():
            try:
                self._value = job()
            except BaseException as error:
                self._error = error
            self._running.release()

    def result(self) -> Any:
        self._running.acquire()
        if self._error is not None:
            raise self._error
        return self._value


@cache
def _helper_queue(pid: int) -> SimpleQueue[Callable[[], Any]]:
    """Start a thread for each other core, and return their queue. Threads die in a fork, hence `pid`."""
    queue: SimpleQueue[Callable[[], Any]] = SimpleQueue()

    def serve() -> None:
        while True:
            queue.get()()

    for _ in range(max(1, machine_cores() - 1)):
        threading.Thread(target=serve, name="distindex", daemon=True).start()
    return queue


def start_helping(job: Callable[[], Any]) -> None:
    """Hand a job to a helper thread. It must raise nothing, and the caller must not need it to start."""
    queue = _helper_queue(os.getpid())
    if queue.qsize() < _MOST_WAITING:  # or they would pile up while the helpers have long jobs
        queue.put(job)


def run_parallel(jobs: Sequence[Callable[[], T]]) -> list[T]:
    """Run short jobs on this thread and on any idle helper threads, and return their results in order.

    The caller runs whatever no helper has started, so calls can nest without deadlock.
    """
    if len(jobs) < 2:
        return [jobs[0]()] if jobs else []
    shared, queue = [_SharedJob(job) for job in jobs[1:]], _helper_queue(os.getpid())
    for one in shared:
        queue.put(one.run)
    BELL[0] += 1
    try:
        first = jobs[0]()
        mine = {one: job() for one in reversed(shared) if (job := one.claim())}
        return [first, *(mine[one] if one in mine else one.result() for one in shared)]
    finally:
        for one in shared:
            one.claim()


def stream_jobs(
    jobs: Iterable[Callable[[], T]], width: int, patience: float | None = INTERRUPT_SECONDS
) -> Generator[T, None, None]:
    """Run long jobs on `width` threads and yield their results in order.

    If it ends early, jobs that have not started never do. The others end at their next use of a store,
    and are waited for. After Ctrl-C, a job that only computes is given `patience` seconds; it can then
    go on for a while, but never write.
    """
    running: deque[Future[T]] = deque()
    threads = ThreadPoolExecutor(width, thread_name_prefix="distindex-task")
    signal = StopSignal()
    interrupted = False

    def oldest_result() -> T:
        while not running[0].done():
            wait([running[0]], _WAKE_SECONDS)
        return running.popleft().result()

    try:
        for job in jobs:
            running.append(threads.submit(copy_context().run, signal.run, job))
            if len(running) >= 2 * width:
                yield oldest_result()
        while running:
            yield oldest_result()
    except KeyboardInterrupt:
        interrupted = True
        raise
    finally:
        signal.set()
        if signal.can_wait():
            threads.shutdown(wait=False, cancel_futures=True)
            signal.wait_for_jobs(patience if interrupted else None)
            signal.wait_for_writes()


def run_parallel_io(jobs: Sequence[Callable[[], T]]) -> list[T]:
    """Run jobs that mostly wait for a remote store, on a thread each, and return their results in order."""
    return list(stream_jobs(jobs, len(jobs))) if len(jobs) > 1 else [job() for job in jobs]


@lru_cache(1)
def _thread_pools(modules: int) -> ThreadpoolController:
    """Find the BLAS libraries. That takes milliseconds, so it is repeated only when `modules` has grown."""
    return ThreadpoolController()


class _SingleThreadedBlas:
    """Holds BLAS to one thread while any tasks run, because the tasks already fill the cores."""

    def __init__(self) -> None:
        self._lock = Lock()
        self._users = 0
        self._limits: Any = None

    def forget_users(self) -> None:
        """Reset the count in a forked child, where the parent's tasks do not run."""
        self._users = 0

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if self._limits is None:
                self._limits = _thread_pools(len(sys.modules)).limit(limits=1, user_api="blas")
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users = max(0, self._users - 1)
                if not self._users and self._limits is not None:
                    self._limits.restore_original_limits()
                    self._limits = None


_BLAS = _SingleThreadedBlas()
at_fork(after_in_child=_BLAS.forget_users)


def thread_map(
    function: Callable[..., T], calls: Iterable[tuple[Any, ...]], width: int
) -> Generator[T, None, None]:
    """Yield ``function(*call)`` as `stream_jobs` does. BLAS may use several cores only for a lone call."""
    remaining = iter(calls)
    first = list(islice(remaining, 2))
    with _BLAS.held() if len(first) > 1 else nullcontext():
        yield from stream_jobs((partial(function, *given) for given in chain(first, remaining)), width)


class LocalWorkerPool:
    """One worker in this process, which serves as both the `WorkerPool` and its `WorkerGroup`."""

    in_process = True

    def __init__(self, factory: Callable[[int], Any], width: int):
        self.nodes: tuple[Node, ...] = (Node(0, width),)
        self._worker = factory(width)

    def group(self, most: int) -> "LocalWorkerPool":
        return self

    def share(self, value: Any) -> Any:
        return value

    def run(self, calls: Sequence[Call]) -> list[Any]:
        if len(calls) == 1:
            _, method, arguments = calls[0]
            return [getattr(self._worker, method)(*arguments)]
        return run_parallel([partial(getattr(self._worker, call.method), *call.arguments) for call in calls])

    def close(self) -> None:
        self._worker = None


class LocalEngine:
    """The `Engine` that runs tasks in this process, on one thread for each core."""

    name = "local"

    def __init__(self) -> None:
        self.width = cores()

    def share(self, value: Any) -> Any:
        return value

    def spill_store(self, budget: float) -> LocalSpillStore:
        return LocalSpillStore(budget)

    def map(self, function: Callable[..., T], calls: Iterable[tuple[Any, ...]]) -> Generator[T, None, None]:
        return thread_map(function, calls, self.width)

    def pool(self, factory: Callable[[int], Any]) -> LocalWorkerPool:
        return LocalWorkerPool(factory, self.width)
