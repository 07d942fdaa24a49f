"""Where work runs: threads in this process, or Ray."""

import sys

from distindex.engine.cpus import in_ray_worker
from distindex.engine.depot import Depot, Kept, LostError
from distindex.engine.local import LocalEngine
from distindex.engine.protocol import Call, Crew, Engine, Node, Pool
from distindex.errors import InputError

__all__ = ["Call", "Crew", "Depot", "Engine", "Kept", "LostError", "Node", "Pool", "get_engine"]


def get_engine(name: str = "auto") -> Engine:
    """The engine of that name.

    ``"auto"`` is Ray once the program has initialised it, but not inside a task or an actor: there Ray has
    already spread the work, and each caller would start actors of its own on every node.
    """
    if name == "auto":
        loaded = sys.modules.get("ray")
        is_driver = loaded is not None and loaded.is_initialized() and not in_ray_worker()
        name = "ray" if is_driver else "local"
    if name == "local":
        return LocalEngine()
    if name == "ray":
        from distindex.engine.connect import ensure_connected

        ensure_connected()
        from distindex.engine.ray import RayEngine

        return RayEngine()
    raise InputError(f"engine must be 'auto', 'local' or 'ray', not {name!r}")
