"""What the steps of one assembly work with, and what they hand to a build task."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import closing, suppress
from typing import Any, NamedTuple, TypeVar

from distindex.engine import Engine
from distindex.engine.progress import track
from distindex.errors import StoreError
from distindex.index.format.entries import Deletion, Settings
from distindex.index.format.parts import Parts
from distindex.index.ingest.staging.spool import Spool
from distindex.store.objects import Store
from distindex.tables import Dataset, SeriesBlock

T = TypeVar("T")


class Content(NamedTuple):
    """What goes into one bundle."""

    block: SeriesBlock
    parts: Parts | None = None  # if the block's series are parts of signals
    short: int = 0  # of those signals, the ones that begin here and are shorter than the window


#: It is sent to a task, and reads the content there.
Fetch = Callable[[], Content]


def run_tasks(
    engine: Engine,
    progress: bool | None,
    function: Callable[..., T],
    calls: Iterable[tuple[Any, ...]],
    count: int,
    label: str,
    unit: str,
) -> list[T]:
    """All the results. If this ends early, no task is still writing."""
    results: Any = engine.map(function, calls)
    with closing(results):
        return list(track(results, total=count, label=label, unit=unit, progress=progress))


class Workshop:
    def __init__(
        self,
        store: Store,
        engine: Engine,
        progress: bool | None,
        dataset: Dataset,
        settings: Settings,
        deleted: Mapping[str, Deletion] | None = None,
    ):
        self.store = store
        self.dataset = dataset
        self.settings = settings
        self.deleted = deleted or {}  # by bundle
        self._engine = engine
        self._progress = progress
        self._spools: list[Spool] = []

    def spool(self, readings: int) -> Spool:
        """A place for this many readings, until `close`."""
        self._spools.append(Spool.for_readings(self.store, readings))
        return self._spools[-1]

    def run(
        self,
        function: Callable[..., T],
        calls: Iterable[tuple[Any, ...]],
        count: int,
        label: str,
        unit: str = "task",
    ) -> list[T]:
        return run_tasks(self._engine, self._progress, function, calls, count, label, unit)

    def close(self) -> None:
        for spool in self._spools:
            with suppress(StoreError):  # what stays is a vacuum's, and must not hide an earlier error
                spool.clear()
