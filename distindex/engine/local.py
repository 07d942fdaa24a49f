"""Threads in this process. They run side by side because the kernels release the GIL."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import cache, partial
from itertools import chain, islice
from queue import SimpleQueue
from typing import Any, TypeVar

from distindex.engine.protocol import Call

T = TypeVar("T")


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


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

    for _ in range(max(1, cores() - 1)):
        threading.Thread(target=serve, name="distindex", daemon=True).start()
    return offers


def side_by_side(jobs: Sequence[Callable[[], T]]) -> list[T]:
    """Run short jobs on this thread and on any spare ones.

    The caller takes back whatever no thread has started, so calls can nest without deadlock.
    """
    if len(jobs) < 2:
        return [job() for job in jobs]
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


def stream(jobs: Iterable[Callable[[], T]], width: int) -> Iterator[T]:
    """Run long jobs on `width` threads and yield their results in order.

    The caller only waits, so it sees Ctrl-C at once; jobs that have not started then never do.
    """
    running: deque[Future[T]] = deque()
    threads = ThreadPoolExecutor(width, thread_name_prefix="distindex-task")
    try:
        for job in jobs:
            running.append(threads.submit(job))
            if len(running) >= 2 * width:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        threads.shutdown(wait=False, cancel_futures=True)


class _SingleThreadedBlas:
    """Holds BLAS to one thread while any tasks run, because the tasks already fill the cores."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limits: Any = None

    @contextmanager
    def held(self) -> Iterator[None]:
        from threadpoolctl import threadpool_limits

        with self._lock:
            if not self._users:
                self._limits = threadpool_limits(1, user_api="blas")
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limits.restore_original_limits()


_BLAS = _SingleThreadedBlas()


class LocalPool:
    """Workers that share one thread-safe object."""

    in_process = True

    def __init__(self, factory: Callable[[], Any], size: int):
        self.size = size
        self._worker = factory()

    def share(self, value: Any) -> Any:
        return value

    def run(self, calls: Sequence[Call]) -> list[Any]:
        if len(calls) == 1:
            return [getattr(self._worker, calls[0].method)(*calls[0].arguments)]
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

    def map(self, function: Callable[..., T], calls: Iterable[tuple[Any, ...]]) -> Iterator[T]:
        remaining = iter(calls)
        first = list(islice(remaining, 2))
        with _BLAS.held() if len(first) > 1 else nullcontext():
            yield from stream((partial(function, *given) for given in chain(first, remaining)), self.width)

    def pool(self, factory: Callable[[], Any], size: int) -> LocalPool:
        return LocalPool(factory, size)
