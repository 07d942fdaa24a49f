"""Ray's failures, as ours."""

from collections.abc import Iterator
from contextlib import contextmanager

import ray
from ray.exceptions import RayError, RayTaskError

from distindex.errors import EngineError


@contextmanager
def translating() -> Iterator[None]:
    """Raise a task's own exception as itself, and Ray's as EngineError."""
    if not ray.is_initialized():  # or Ray would start a new cluster, open to the network
        raise EngineError("Ray was shut down; connect to it, and open the index again")
    try:
        yield
    except (RayError, ConnectionError) as error:
        if isinstance(error, RayTaskError) and not isinstance(error.cause, RayError):
            raise error.cause from error
        reason = str(getattr(error, "cause", None) or error).strip().partition("\n")[0]
        raise EngineError(f"Ray could not finish the work: {reason}") from error
