"""`warm_up`: every exercise, on all cores of this machine or of each node."""

import tempfile
from contextlib import ExitStack, closing
from pathlib import Path

from distindex.engine import Call, get_engine
from distindex.engine.cpus import cores
from distindex.errors import EngineError
from distindex.jit import processes
from distindex.jit.cache import writable_folder
from distindex.warming.exercises import EXERCISES

_ALL_NODES = 1 << 30


def take_exercises(folder: str) -> None:
    """Do each exercise that no other process has taken, by making a file of its number in `folder`."""
    for number, exercise in enumerate(EXERCISES):
        try:
            Path(folder, str(number)).touch(exist_ok=False)
        except FileExistsError:
            continue
        exercise()


def _in_processes(count: int) -> None:
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        started = []
        for _ in range(count):
            errors = stack.enter_context(tempfile.TemporaryFile())
            process = processes.start(f"{__name__}:take_exercises", [folder], errors)
            stack.callback(processes.stop, process)
            started.append((process, errors))
        for process, errors in started:
            if status := process.wait():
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
            _in_processes(min(self._width, len(EXERCISES)))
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
