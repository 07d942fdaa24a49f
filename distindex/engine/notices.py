"""Telling the driver that a Ray worker is compiling. Workers' output is not shown, and they are busy."""

import logging
from contextlib import suppress
from functools import cache

import ray
from ray.exceptions import RayError
from ray.experimental import internal_kv

#: How long a driver waits for workers before it asks why.
ASK_SECONDS = 1.0
_NAMESPACE = "distindex-compiling"


class _Posting(logging.Handler):
    """Leaves a mark for the job in Ray's own table of keys."""

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(RayError, ConnectionError):
            internal_kv._internal_kv_put(ray.get_runtime_context().get_job_id(), "", namespace=_NAMESPACE)


@cache
def post_notices() -> None:
    """For a worker."""
    logger = logging.getLogger("distindex.jit.notice")
    logger.addHandler(_Posting())
    logger.propagate = False


def collect_notice() -> None:
    """For a driver that has been kept waiting."""
    with suppress(RayError, ConnectionError):
        if internal_kv._internal_kv_del(ray.get_runtime_context().get_job_id(), namespace=_NAMESPACE):
            from distindex.jit.notice import announce  # here, because it loads Numba

            announce("on a Ray worker")
