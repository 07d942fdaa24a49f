"""`warm_up`: every exercise, on all cores of this machine or of each node."""

import subprocess
import tempfile
import time
from collections import deque
from contextlib import ExitStack, closing
from typing import IO

from distindex.engine import Call, get_engine
from distindex.engine.cpus import cores
from distindex.errors import EngineError
from distindex.jit import processes
from distindex.jit.cache import writable_folder
from distindex.warming.exercises import EXERCISES

_POLL_SECONDS = 0.05
_ALL_NODES = 1 << 30


def _in_processes(width: int) -> None:
    waiting = deque(f"{exercise.__module__}:{exercise.__name__}" for exercise in EXERCISES)
    running: dict[subprocess.Popen[bytes], IO[bytes]] = {}
    with ExitStack() as stack:
        while waiting or running:
            while waiting and len(running) < width:
                errors = stack.enter_context(tempfile.TemporaryFile())
                process = processes.start(waiting.popleft(), [], errors)
                stack.callback(processes.stop, process)
                running[process] = errors
            time.sleep(_POLL_SECONDS)
            for process in [one for one in running if one.poll() is not None]:
                _check(process.returncode, running.pop(process))


def _check(status: int, errors: IO[bytes]) -> None:
    if status:
        errors.seek(0)
        lines = errors.read().decode(errors="replace").strip().splitlines()
        cause = lines[-1] if status > 0 and lines else "perhaps it ran out of memory"
        raise EngineError(f"a process that was compiling kernels ended with status {status}: {cause}")


class Machine:
    """What runs on each node."""

    def __init__(self, width: int):
        self._width = width

    def warm_up(self) -> None:
        # Other processes can hand their work over only through the cache.
        if self._width > 1 and processes.can_start() and writable_folder() is not None:
            _in_processes(self._width)
            return
        for exercise in EXERCISES:
            exercise()


def warm_up(*, engine: str = "auto") -> None:
    """Compile all kernels now, on all cores, so that no later call waits for the compiler.

    They are kept on disk, for every process of this installation. None is compiled twice.

    Parameters
    ----------
    engine : {"auto", "local", "ray"}
        On Ray, every node that has CPUs compiles its own, and then this machine does.

    Examples
    --------
    >>> warm_up()  # doctest: +SKIP
    """
    runner = get_engine(engine)
    if runner.name == "ray":
        with closing(runner.pool(Machine)) as pool:
            crew = pool.crew(_ALL_NODES)
            crew.run([Call(worker, "warm_up", ()) for worker in range(len(crew.nodes))])
    Machine(cores()).warm_up()
