"""One call's plan, and the tasks that carry it out."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

from distindex.engine.progress import track
from distindex.errors import InputError
from distindex.index.format.entries import Settings
from distindex.index.holding import Holding, Loan
from distindex.index.mining.atlas import make_atlas
from distindex.index.mining.job import Job, Wish
from distindex.index.mining.parts import Sizes, census
from distindex.index.mining.series import series_neighbours
from distindex.index.mining.windows import window_neighbours
from distindex.index.query.arguments import checked_exclusion
from distindex.index.query.exclusion import most_hidden
from distindex.index.query.snapshot import Snapshot
from distindex.limits import MAX_LENGTH, non_negative, whole_number
from distindex.search.sliding.runs import scattered_order

T = TypeVar("T")


def neighbours(snapshot: Snapshot, job: Job, spans: np.ndarray, wish: Wish) -> np.ndarray:
    """k rows for each subject in some spans, from the nearest. Some may have no neighbour."""
    find = window_neighbours if snapshot.settings.windowed else series_neighbours
    return find(snapshot, job, spans, wish)


def _checked_length(settings: Settings, length: Any) -> int:
    if length is None:
        if not settings.trees:
            raise InputError("this index has windows of any length, so give length")
        return settings.length
    length = whole_number("length", length, 2, MAX_LENGTH)
    if length != settings.length and not settings.windowed:
        raise InputError(
            f"length applies only to an index of windows; these series have {settings.length} points"
        )
    return length


def _checked_flat_range(skip_flat: Any) -> float | None:
    if isinstance(skip_flat, bool | np.bool_):
        return 0.0 if skip_flat else None
    return non_negative("skip_flat", skip_flat)


def mining_task(function: Callable[..., T], served: Snapshot | Loan, job: Job, *arguments: Any) -> T:
    snapshot = Holding.borrowing(served).snapshot() if isinstance(served, Loan) else served
    return function(snapshot.reaching(job.length), job, *arguments)


class Mine:
    """The subjects of a call in parts, each of which a task compares with all their possible neighbours."""

    def __init__(
        self, holding: Holding, k: int, where: Any, among: Any, exclusion: Any, length: Any, skip_flat: Any
    ):
        """`k` is the number of rows for each subject. The others are as users give them."""
        snapshot = holding.snapshot()
        settings = snapshot.settings
        length = _checked_length(settings, length)
        exclusion = checked_exclusion(settings, exclusion, default=length // 4)
        flat_range = _checked_flat_range(skip_flat)
        subjects = snapshot.scopes.of(where)
        others = snapshot.scopes.of(among)
        self.snapshot = snapshot = snapshot.reaching(length)
        self.engine = holding.engine
        self._progress = holding.progress

        self.sizes = Sizes(snapshot, length, k)
        spans = census(snapshot, subjects, length, self.sizes.cell)
        other_spans = spans if others is subjects else census(snapshot, others, length, self.sizes.cell)
        self.subjects = int(spans["count"].sum())
        #: Whether the subjects and their possible neighbours are the same.
        self.is_mutual = others is subjects and flat_range is None
        self.parts = self.sizes.parts(spans) if len(other_spans) else []
        atlas = make_atlas(snapshot, exclusion) if settings.windowed and self.parts else None
        exclusion = exclusion if atlas is None else atlas.exclusion
        self.job = Job(
            where=subjects.where,
            among=others.where,
            length=length,
            exclusion=exclusion,
            hidden=most_hidden(settings, exclusion) + 1,
            flat_range=flat_range,
            candidates=int(other_spans["count"].sum()),
            blocks=[] if atlas is None else self.sizes.blocks(other_spans),
            atlas=atlas,
        )
        self._shared = self.engine.share(self.job)

    def scattered(self) -> list[np.ndarray]:
        """The parts in an order in which any first few lie spread over them all."""
        return [self.parts[at] for at in scattered_order(len(self.parts))]

    def run(self, function: Callable[..., T], calls: Iterable[tuple[Any, ...]]) -> Iterator[T]:
        """``function(snapshot, job, *arguments)`` for each call, which is read shortly before it runs."""
        snapshot = self.snapshot
        served = snapshot if snapshot.crew.in_process else Loan.of(snapshot)
        return self.engine.map(mining_task, ((function, served, self._shared, *own) for own in calls))

    def tracked(self, steps: Iterable[T], total: int, label: str) -> Iterator[T]:
        return track(steps, total=total, label=label, unit="part", progress=self._progress)
