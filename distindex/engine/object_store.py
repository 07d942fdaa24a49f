"""Ray's depot: the object store, which spills to the nodes' disks.

A task puts its values there itself. As its results they would belong to the driver, but Ray sends small
results to their owner whole, and a shuffle consists of small values.
"""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any, Generic, TypeVar, cast

import ray
from ray.exceptions import ObjectLostError, RayError
from ray.util import client

from distindex.engine.depot import Held, Kept, LostError
from distindex.errors import EngineError

T = TypeVar("T")


def _connection() -> object:
    """Something that differs after every ``ray.init``, or None without one."""
    if not ray.is_initialized():
        return None
    if client.ray.is_connected():
        return client.ray.get_context().client_worker
    context = ray.get_runtime_context()
    return context.get_node_id(), context.get_job_id()


def _call(function: Any, argument: Any) -> Any:
    if not ray.is_initialized():  # or Ray would start a new cluster, open to the network
        raise EngineError("Ray was shut down during the work")
    try:
        return function(argument)
    except ObjectLostError as error:
        raise LostError(
            f"Ray lost data that it kept for this work ({type(error).__name__}): a node or a worker died, "
            "perhaps because it ran out of memory"
        ) from None
    except (RayError, ConnectionError) as error:
        reason = str(error).strip().partition("\n")[0]
        raise EngineError(f"Ray could not keep or fetch data: {reason}") from None


class _Stored(Generic[T]):
    """Ray leaves a reference alone while it is inside another object."""

    def __init__(self, reference: Any):
        self.reference = reference

    def get(self) -> T:
        return cast(T, _call(ray.get, self.reference))

    def brought_here(self) -> Held[T]:
        return Held(deepcopy(self.get()))  # the arrays lie in the store's memory, which may go before we do


class ObjectStore:
    """The store of the cluster that this process is connected to now."""

    in_process = False

    def __init__(self) -> None:
        self._connection = _connection()

    def __reduce__(self) -> tuple[Any, ...]:
        return ObjectStore, ()

    @property
    def is_open(self) -> bool:
        return self._connection == _connection()

    def put(self, value: T) -> Kept[T]:
        return _Stored(_call(ray.put, value))

    def get_all(self, handles: Sequence[Kept[T]]) -> list[T]:
        return list(_call(ray.get, [cast(_Stored[T], handle).reference for handle in handles]))
