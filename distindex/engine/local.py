"""Threads in this process. They run side by side because the kernels release the GIL."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext
from contextvars import copy_context
from functools import cache, lru_cache, partial
from itertools import chain, islice
from queue import SimpleQueue
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from distindex.engine.cpus import cores, machine_cores
from distindex.engine.protocol import INTERRUPT_SECONDS, Call, Node
from distindex.engine.spool import Spool
from distindex.locks import Lock, at_fork
from distindex.stopping import StopSignal

T = TypeVar("T")

#: Ray cancels a task with a simulated Ctrl-C, which a thread sees only once it wakes.
_WAKE_SECONDS = 0.05


class _Offer:
    """A job for whichever thread claims it first. Every query makes one, and a future would be too slow."""

    def __init__(self, job: Callable[[], Any]):
        self._job: Callable[[], Any] | None = job
        self._claim, self._running = threading.Lock(), threading.Lock()
        self._running.acquire()
        self._value: Any = None
        self._error: BaseException | None = None

    def withdraw(self) -> Callable[[], Any] | None:
        """The job, unless another thread has it."""
        if not self._claim.acquire(blocking=False):
            return None
        job, self._job = self._job, None
        return job

    def run(self) -> None:
        if job := self.withdraw():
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
def _spare_threads(pid: int) -> SimpleQueue[_Offer]:
    """The queue that a thread for each other core serves. Threads do not survive a fork, hence `pid`."""
    offers: SimpleQueue[_Offer] = SimpleQueue()

    def serve() -> None:
        while True:
            offers.get().run()

    for _ in range(max(1, machine_cores() - 1)):
        threading.Thread(target=serve, name="distindex", daemon=True).start()
    return offers


def side_by_side(jobs: Sequence[Callable[[], T]]) -> list[T]:
    """Run short jobs on this thread and on any spare ones.

    The caller takes back whatever no thread has started, so calls can nest without deadlock.
    """
    if len(jobs) < 2:
        return [jobs[0]()] if jobs else []
    offers, queue = [_Offer(job) for job in jobs[1:]], _spare_threads(os.getpid())
    for offer in offers:
        queue.put(offer)
    try:
        first = jobs[0]()
        mine = {offer: job() for offer in reversed(offers) if (job := offer.withdraw())}
        return [first, *(mine[offer] if offer in mine else offer.result() for offer in offers)]
    finally:
        for offer in offers:
            offer.withdraw()


def stream(
    jobs: Iterable[Callable[[], T]], width: int, patience: float | None = INTERRUPT_SECONDS
) -> Iterator[T]:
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
        signal.give()
        if signal.tasks_can_be_awaited():
            threads.shutdown(wait=False, cancel_futures=True)
            signal.wait_for_jobs(patience if interrupted else None)
            signal.wait_for_writes()


def waiting_together(jobs: Sequence[Callable[[], T]]) -> list[T]:
    """Run jobs that mostly wait for a remote store, on a thread each however few the cores are."""
    return list(stream(jobs, len(jobs))) if len(jobs) > 1 else [job() for job in jobs]


@lru_cache(1)
def _thread_pools(modules: int) -> ThreadpoolController:
    """Finding them takes milliseconds, and only an import, which changes `modules`, brings a new one."""
    return ThreadpoolController()


class _SingleThreadedBlas:
    """Holds BLAS to one thread while any tasks run, because the tasks already fill the cores."""

    def __init__(self) -> None:
        self._lock = Lock()
        self._users = 0
        self._limits: Any = None

    def forget_users(self) -> None:
        """For a forked child, to which the tasks do not come along."""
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


def on_threads(
    function: Callable[..., T], calls: Iterable[tuple[Any, ...]], width: int
) -> Generator[T, None, None]:
    """`stream` some calls that compute. A lone one may spread its products over the cores through BLAS."""
    remaining = iter(calls)
    first = list(islice(remaining, 2))
    with _BLAS.held() if len(first) > 1 else nullcontext():
        yield from stream((partial(function, *given) for given in chain(first, remaining)), width)


class LocalPool:
    """One worker, in this process. It is its own crew."""

    in_process = True

    def __init__(self, factory: Callable[[int], Any], width: int):
        self.nodes: tuple[Node, ...] = (Node(0, width),)
        self._worker = factory(width)

    def crew(self, most: int) -> "LocalPool":
        return self

    def share(self, value: Any) -> Any:
        return value

    def run(self, calls: Sequence[Call]) -> list[Any]:
        if len(calls) == 1:
            _, method, arguments = calls[0]
            return [getattr(self._worker, method)(*arguments)]
        return side_by_side([partial(getattr(self._worker, call.method), *call.arguments) for call in calls])

    def close(self) -> None:
        self._worker = None


class LocalEngine:
    """One thread for each core."""

    name = "local"

    def __init__(self) -> None:
        self.width = cores()

    def share(self, value: Any) -> Any:
        return value

    def depot(self, budget: float) -> Spool:
        return Spool(budget)

    def map(self, function: Callable[..., T], calls: Iterable[tuple[Any, ...]]) -> Iterator[T]:
        return on_threads(function, calls, self.width)

    def pool(self, factory: Callable[[int], Any]) -> LocalPool:
        return LocalPool(factory, self.width)
