"""Ray drivers in processes of their own, because a process can be connected to only one Ray."""

import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

#: Not from conftest, which would give a new process another S3 port if it were imported there.
REPO = Path(__file__).parents[2]


def _adopt(environment):
    os.environ.update(environment)


@contextmanager
def separate_process(environment=()):
    """Yields ``call(function, *arguments)``, which runs in one new process that keeps its state."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _adopt, (dict(environment),)) as pool:
        child = psutil.Process(pool.submit(os.getpid).result())
        try:
            yield lambda function, *arguments: pool.submit(function, *arguments).result(timeout=300)
        finally:
            end(child)


def end(process):
    """Kill a process that a test started, and all below it."""
    with suppress(psutil.NoSuchProcess):
        for one in [*process.children(recursive=True), process]:
            with suppress(psutil.NoSuchProcess):
                one.kill()


def eventually(condition, seconds=90):
    """The first true value of `condition`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"{condition.__qualname__} was still false after {seconds} s"
        time.sleep(0.03)
    return value


def title(process):
    """Its command line, where a Ray worker shows what it is running. Empty once it has ended."""
    try:
        return " ".join(process.cmdline()).strip()
    except psutil.NoSuchProcess:
        return ""


def titled(prefix, below=None):
    """The processes below one, by default this one, whose titles begin so."""
    found = (below or psutil.Process()).children(recursive=True)
    return [process for process in found if title(process).startswith(prefix)]


def freeze(prefix, below=None):
    """Stop a process while it shows this title, so that it is certain to die in the middle of that work."""

    def caught():
        for process in titled(prefix, below):
            process.suspend()
            eventually(lambda process=process: process.status() == psutil.STATUS_STOPPED)
            if title(process).startswith(prefix):
                return process
            process.resume()

    return eventually(caught)


def addresses(processes):
    """Every internet address that the processes have bound or are connected to."""
    found = set()
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            ends = [end for one in process.net_connections("inet") for end in (one.laddr, one.raddr) if end]
            found |= {end.ip.removeprefix("::ffff:") for end in ends}
    return found
