"""Values that one task leaves for a later one, so that the driver holds only their handles."""

from collections.abc import Sequence
from typing import Generic, Protocol, TypeVar

from distindex.errors import EngineError

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)


class LostError(EngineError):
    """A kept value went with the process or the node that held it. Whoever made it may make it again."""


class Kept(Protocol[T_co]):
    """A handle, which may lie anywhere in a task's arguments or result. The value goes with the last one."""

    def get(self) -> T_co:
        """The value, which must not be changed. This can raise `LostError`."""

    def brought_here(self) -> "Kept[T_co]":
        """A handle that needs nothing outside this process."""


class Depot(Protocol):
    """A place for values. It can be an argument of the tasks of the engine that made it."""

    @property
    def is_open(self) -> bool:
        """For the driver: false once the cluster was left. The handles must then be used no more."""

    @property
    def in_process(self) -> bool:
        """Whether the values are in the driver's own memory or files."""

    def put(self, value: T) -> Kept[T]:
        """Keep a value that can be pickled."""

    def get_all(self, handles: Sequence[Kept[T]]) -> list[T]:
        """The values of this depot's handles, fetched side by side."""


class Held(Generic[T]):
    """A handle that has its value with it."""

    def __init__(self, value: T):
        self._value = value

    def get(self) -> T:
        return self._value

    def brought_here(self) -> "Held[T]":
        return self
