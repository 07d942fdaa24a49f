"""Connecting to a Ray cluster, or starting a private one that stays on this machine."""

import atexit
import logging
import os
import secrets
import shutil
import site
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from distindex.errors import EngineError, require

#: Ray reads these on import. They keep it on loopback and stop its usage reports.
LOOPBACK_SWITCHES = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
}


@contextmanager
def private_environment() -> Iterator[None]:
    """The environment in which to import Ray and start its processes so that they contact nothing.

    Ray's dashboard process asks cloud metadata services unless the home folder holds a bootstrap
    file, and no flag turns that off. The switches and the token stay set afterwards.
    """
    os.environ.update(LOOPBACK_SWITCHES)
    os.environ.setdefault("RAY_AUTH_MODE", "token")  # without it, some versions of Ray ignore the token
    os.environ.setdefault("PYTHONUSERBASE", site.getuserbase())  # or --user packages vanish with the home
    os.environ.setdefault("RAY_AUTH_TOKEN", secrets.token_hex(32))
    scratch = tempfile.mkdtemp(prefix="distindex-ray-")
    atexit.register(shutil.rmtree, scratch, ignore_errors=True)
    Path(scratch, "ray_bootstrap_config.yaml").write_text("{}")
    home = str(Path.home())
    os.environ["HOME"] = scratch
    try:
        yield
    finally:
        os.environ["HOME"] = home


def start_private(**options: Any) -> None:
    """Start a Ray of this process's own; `options` go to ``ray.init``."""
    workers = {"env_vars": {"HOME": str(Path.home())}}  # they need the user's credentials and cache
    with private_environment():
        import ray

        # Having been imported earlier, Ray has already read the switches; its children have not.
        ray._private.ray_constants.ENABLE_RAY_CLUSTER = False
        ray._raylet.Config.initialize("")
        ray._raylet.AuthenticationTokenLoader.instance().reset_cache()
        quiet = {"include_dashboard": False, "logging_level": logging.ERROR, "log_to_driver": False}
        ray.init("local", runtime_env=workers, **(quiet | options))


def ensure_connected() -> None:
    """Join the cluster that ``RAY_ADDRESS`` names, or start a private Ray, unless already connected."""
    if "ray" not in sys.modules or not sys.modules["ray"].is_initialized():
        _connect(os.environ.get("RAY_ADDRESS") or "local")


def _connect(address: str) -> None:
    if address == "local":
        start_private()
        return
    if address.startswith("ray://"):
        require("grpc", "cluster")
    import ray

    try:
        ray.init(address, logging_level=logging.ERROR, log_to_driver=False)
    except (OSError, ValueError, RuntimeError, ray.exceptions.RayError) as error:
        raise EngineError(f"cannot connect to Ray at {address}: {error}") from error


@contextmanager
def connected(address: str) -> Iterator[None]:
    """Stay connected to the Ray at `address` for a block; ``"local"`` starts a private one."""
    if "ray" in sys.modules and sys.modules["ray"].is_initialized():
        yield
        return
    _connect(address)
    try:
        yield
    finally:
        sys.modules["ray"].shutdown()
