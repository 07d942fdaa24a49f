"""Running a benchmark's function in a new process, on this distindex or on that of another checkout."""

import inspect
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")

HERE = Path(__file__).resolve().parent.parent

# Only distindex comes from the checkout, so that both sides are timed by the same code.
_PROGRAM = """
import importlib, pathlib, pickle, sys
checkout, module, function, exchange = sys.argv[1:]
sys.path.insert(0, checkout)
import distindex
del sys.path[0]
if pathlib.Path(distindex.__file__).parent.parent != pathlib.Path(checkout):
    raise SystemExit(f"{checkout} is no checkout of distindex")
exchange = pathlib.Path(exchange)
result = getattr(importlib.import_module(module), function)(*pickle.loads(exchange.read_bytes()))
exchange.write_bytes(pickle.dumps(result))
"""


def in_new_process(checkout: Path, function: Callable[..., T], *arguments: Any) -> T:
    """Call a function of a module in this folder."""
    module = f"benchmarks.{Path(inspect.getfile(function)).stem}"
    with tempfile.TemporaryDirectory() as folder:
        exchange = Path(folder, "exchange")
        exchange.write_bytes(pickle.dumps(arguments))
        named = [str(checkout.resolve()), module, function.__name__, str(exchange)]
        subprocess.run([sys.executable, "-c", _PROGRAM, *named], cwd=HERE, check=True)
        result: T = pickle.loads(exchange.read_bytes())
        return result
