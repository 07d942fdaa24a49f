"""What an algorithm may ask of an engine."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

from distindex.engine.depot import Depot

T = TypeVar("T")

#: How long calls that are running get to end by themselves after Ctrl-C.
INTERRUPT_SECONDS = 1.0


class Call(NamedTuple):
    """One method call on one worker of a crew."""

    worker: int
    method: str
    arguments: tuple[Any, ...]


class Node(NamedTuple):
    """A machine. Its name is the same in every process."""

    name: int
    cores: int


class Crew(Protocol):
    """The workers of a pool at one moment, one on each node."""

    nodes: tuple[Node, ...]
    in_process: bool

    def share(self, value: Any) -> Any:
        """A stand-in for a large argument of several calls. It must be passed as a whole argument."""

    def run(self, calls: Sequence[Call]) -> list[Any]:
        """Make the calls side by side, and return their results in order."""


class Pool(Protocol):
    """Long-lived workers. One may be restarted at any time, so its state can only be a cache."""

    def crew(self, most: int) -> Crew:
        """Workers on the nodes that there are now. No more are started than `most`."""

    def close(self) -> None:
        """Free the workers."""


class Engine(Protocol):
    """A place to run functions."""

    name: str

    @property
    def width(self) -> int:
        """How many functions can run at once."""

    def share(self, value: Any) -> Any:
        """A stand-in for a large argument of many calls. It must be passed as a whole argument."""

    def depot(self, budget: float) -> Depot:
        """A place where tasks leave values for later ones, in at most `budget` bytes of our memory."""

    def map(self, function: Callable[..., T], calls: Iterable[tuple[Any, ...]]) -> Iterator[T]:
        """``function(*arguments)`` for each tuple, in order, with only a few in flight.

        A call whose process dies is run again, a few times. An exception is raised here as itself.
        Once the iterator has raised or been closed, no call is running, and none writes to a store any more.
        Ctrl-C alone may leave a computation to run out on a thread, unable to write.
        """

    def pool(self, factory: Callable[[int], Any]) -> Pool:
        """Workers that `factory` makes, given the cores of their node. Threads call them at once."""
