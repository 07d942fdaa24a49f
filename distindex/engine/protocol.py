"""The interface of an engine: tasks for work that ends, and a pool of workers that keep caches warm."""

from collections.abc import Callable, Generator, Iterable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

from distindex.engine.spill import SpillStore

T = TypeVar("T")

#: How long running tasks get to end by themselves after Ctrl-C.
INTERRUPT_SECONDS = 1.0


class Call(NamedTuple):
    """One method call on one worker of a `WorkerGroup`."""

    worker: int
    method: str
    arguments: tuple[Any, ...]


class BriefCall(Call):
    """A call whose result is small, as are its arguments, of which none is from `WorkerGroup.share`.

    Sending it costs more than its bytes do, so an engine may have workers pass it on to each other.
    """

    __slots__ = ()


class Node(NamedTuple):
    """A machine. Its name is the same in every process."""

    name: int
    cores: int


class WorkerGroup(Protocol):
    """The workers of a pool at one moment, one on each node."""

    nodes: tuple[Node, ...]
    in_process: bool

    def share(self, value: Any) -> Any:
        """Return a stand-in for a large argument of several calls. It must be passed as a whole argument."""

    def run(self, calls: Sequence[Call]) -> list[Any]:
        """Make the calls in parallel, and return their results in order."""


class WorkerPool(Protocol):
    """Long-lived workers. One may be replaced between any two calls, so its state can only be a cache."""

    def group(self, most: int) -> WorkerGroup:
        """Return a worker for each node that is alive now, starting no more than `most`."""

    def close(self) -> None:
        """Free the workers."""


class Engine(Protocol):
    """A place to run functions."""

    name: str

    @property
    def width(self) -> int:
        """How many tasks can run at once."""

    def share(self, value: Any) -> Any:
        """Return a stand-in for a large argument of many tasks. It must be passed as a whole argument."""

    def spill_store(self, budget: float) -> SpillStore:
        """Return a new store for tasks' intermediate values. It uses at most `budget` bytes of our memory."""

    def map(self, function: Callable[..., T], calls: Iterable[tuple[Any, ...]]) -> Generator[T, None, None]:
        """Yield ``function(*arguments)`` for each tuple, in order, with only a few tasks in flight.

        A task whose process dies is run again, a few times. An exception is raised here as itself.
        Once the generator has raised or been closed, no task is running, and none writes to a store any more.
        Ctrl-C alone may leave a computation to run out on a thread, unable to write.
        """

    def pool(self, factory: Callable[[int], Any]) -> WorkerPool:
        """Return a pool of the thread-safe workers that `factory` makes, given their node's cores."""
