"""Engines, which run tasks and host workers: threads in this process, or Ray."""

import math
import os
import sys

from distindex.engine.local import LocalEngine, in_ray_worker
from distindex.engine.protocol import BriefCall, Call, Engine, Node, WorkerGroup, WorkerPool
from distindex.engine.spill import SpillRef, SpillStore
from distindex.errors import InputError, StoreError
from distindex.store.objects import Store

__all__ = [
    "BriefCall",
    "Call",
    "Engine",
    "Node",
    "SpillRef",
    "SpillStore",
    "WorkerGroup",
    "WorkerPool",
    "get_engine",
    "require_visible",
]


def get_engine(name: str = "auto", idle_seconds: float = math.inf) -> Engine:
    """Return the engine of that name. On Ray, a pool's workers leave after `idle_seconds` without use.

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

        return RayEngine(idle_seconds)
    raise InputError(f"engine must be 'auto', 'local' or 'ray', not {name!r}")


def require_visible(store: Store) -> None:
    """In a Ray task or actor, raise if a folder that the driver has is absent from this node's disks."""
    if store.is_local and in_ray_worker() and not os.path.exists(store.root):
        raise StoreError(
            f"a node of the Ray cluster does not see {store.uri}; unless it was removed, put it in storage "
            "that every machine shares, or use the local engine"
        )
