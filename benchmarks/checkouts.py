"""Running a benchmark's functions in another process, on this distindex or on that of another checkout."""

import inspect
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from multiprocessing import Pipe
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")

HERE = Path(__file__).resolve().parent.parent

# Only distindex comes from the checkout, so that both sides are timed by the same code. The checkout stays on
# the path, which the processes that compile its kernels inherit.
_PROGRAM = """
import importlib, multiprocessing.connection, pathlib, sys
checkout, descriptor = sys.argv[1:]
import benchmarks, tests
sys.path.insert(0, checkout)
import distindex
if pathlib.Path(distindex.__file__).parent.parent != pathlib.Path(checkout):
    raise SystemExit(f"{checkout} is no checkout of distindex")
parent = multiprocessing.connection.Connection(int(descriptor))
for module, function, arguments in iter(parent.recv, None):
    parent.send(getattr(importlib.import_module(module), function)(*arguments))
"""


@contextmanager
def process_on(checkout: Path) -> Iterator[Callable[..., Any]]:
    """Gives ``call(function, *arguments)``, for the functions of the modules in this folder."""
    ours, theirs = Pipe()

    def call(function: Callable[..., Any], *arguments: Any) -> Any:
        ours.send((f"benchmarks.{Path(inspect.getfile(function)).stem}", function.__name__, arguments))
        return ours.recv()

    command = [sys.executable, "-c", _PROGRAM, str(checkout.resolve()), str(theirs.fileno())]
    with subprocess.Popen(command, cwd=HERE, pass_fds=[theirs.fileno()]), ours:
        theirs.close()
        yield call
        ours.send(None)


def in_new_process(checkout: Path, function: Callable[..., T], *arguments: Any) -> T:
    with process_on(checkout) as call:
        result: T = call(function, *arguments)
        return result
