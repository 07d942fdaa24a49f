"""The plan of one mining call: its subjects in parts, and the tasks that find each part's neighbours."""

import logging
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from distindex.engine.progress import track
from distindex.errors import InputError
from distindex.index.format.entries import IndexSettings
from distindex.index.mining.parts import PartSizes, SignalOffsets, passing_spans, signal_offsets
from distindex.index.query.coordinator import Coordinator
from distindex.index.query.emptiness import warn_if_no_candidates
from distindex.index.query.exclusion import most_hidden
from distindex.index.query.queries import checked_exclusion
from distindex.index.session import Reference, Session
from distindex.index.where.filter import Filter
from distindex.limits import MAX_LENGTH, non_negative, whole_number
from distindex.search.measure import Euclidean, Measure
from distindex.search.windows import scattered_order

log = logging.getLogger(__name__)

T = TypeVar("T")


class MiningOptions(NamedTuple):
    """The options that all kinds of mining share, as users give them."""

    measure_for: Callable[[IndexSettings, int], Measure]  # takes the length
    where: Any = None
    among: Any = None
    exclusion: Any = None
    length: Any = None
    skip_flat: Any = False
    skip_flat_neighbors: Any = False
    against: Any = "all"


class MiningJob(NamedTuple):
    """What all the tasks of a call share."""

    measure: Measure
    where: Filter | None  # of the subjects
    among: Filter | None  # of their possible neighbours
    length: int
    exclusion: int
    hidden: int  # the most possible neighbours that a subject excludes, itself included
    flat_range: float | None  # a subject whose values span no more than this is left out
    candidates: int  # how many possible neighbours there are
    blocks: list[np.ndarray]  # their spans, if they are windows that can be joined along the diagonals
    offsets: SignalOffsets | None  # for windows

    def keeps(self, ranges: np.ndarray) -> np.ndarray:
        """Return a mask of the subjects that are not too flat, from their ``ranges[subject, channel]``."""
        return np.asarray((ranges > (-1 if self.flat_range is None else self.flat_range)).any(axis=1))

    def within(self, blocks: list[np.ndarray]) -> "MiningJob":
        """Narrow the possible neighbours to these blocks. A search of the index still finds any."""
        return self._replace(blocks=blocks, candidates=sum(int(block["count"].sum()) for block in blocks))


def _checked_length(settings: IndexSettings, length: Any) -> int:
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
    if isinstance(skip_flat, str):
        raise InputError(f"skip_flat must be True, False or a range of values, not {skip_flat!r:.40}")
    return non_negative("skip_flat", skip_flat)


def mining_task(
    function: Callable[..., T], index: Coordinator | Reference, job: MiningJob, *arguments: Any
) -> T:
    coordinator = Session.of(index).coordinator() if isinstance(index, Reference) else index
    return function(coordinator.for_length(job.length), job, *arguments)


def warn_of_lone_subjects(count: int) -> None:
    if count:
        log.warning("subjects with no possible neighbour have no row; there are %s", f"{count:,}")


class MiningPlan:
    """The subjects of a call in parts, each of which a task compares with all their possible neighbours."""

    def __init__(self, session: Session, options: MiningOptions, k: int = 1):
        """`k` is the number of rows for each subject."""
        measure_for, where, among, exclusion, length, skip_flat, *_ = options
        coordinator = session.coordinator()
        settings = coordinator.settings
        length = _checked_length(settings, session.points("length", length))
        measure = measure_for(settings, length)
        exclusion = checked_exclusion(settings, session.points("exclusion", exclusion), default=length // 4)
        flat_range = _checked_flat_range(skip_flat)
        subjects = coordinator.snapshot.scope(where)
        others = coordinator.snapshot.scope(among)
        self.coordinator = coordinator = coordinator.for_length(length)
        self.engine = session.engine
        self._progress = session.progress

        self.sizes = PartSizes(settings, length, k)
        spans = passing_spans(coordinator, subjects, length, self.sizes.cell)
        other_spans = (
            spans if others is subjects else passing_spans(coordinator, others, length, self.sizes.cell)
        )
        if not len(spans):
            warn_if_no_candidates(coordinator, subjects, length)
        elif not len(other_spans):
            warn_if_no_candidates(coordinator, others, length, "among")
        self.subjects = int(spans["count"].sum())
        #: Whether the subjects and their possible neighbours are the same.
        self.is_mutual = others is subjects and flat_range is None
        self.parts = self.sizes.parts(spans) if len(other_spans) else []
        offsets = signal_offsets(coordinator, exclusion) if settings.windowed and self.parts else None
        exclusion = exclusion if offsets is None else offsets.exclusion
        has_diagonals = offsets is not None and measure == Euclidean(settings.normalize)
        self.job = MiningJob(
            measure=measure,
            where=subjects.where,
            among=others.where,
            length=length,
            exclusion=exclusion,
            hidden=most_hidden(settings, exclusion) + 1,
            flat_range=flat_range,
            candidates=int(other_spans["count"].sum()),
            blocks=self.sizes.blocks(other_spans) if has_diagonals else [],
            offsets=offsets,
        )
        self._shared = self.engine.share(self.job)
        self._index = coordinator if coordinator.workers.in_process else session.lend(coordinator)

    def explain_no_rows(self) -> None:
        """Say why there is no result, although there were subjects and possible neighbours."""
        if self.parts:
            flat = "" if self.job.flat_range is None else "is left out by skip_flat, or "
            near = f" beyond the exclusion of {self.job.exclusion:,}" if self.job.exclusion else " but itself"
            log.warning("nothing was found, because every subject %shas no neighbour%s", flat, near)

    def scattered(self) -> list[np.ndarray]:
        """Return the parts in an order in which any first few are spread over the whole index."""
        return [self.parts[at] for at in scattered_order(len(self.parts))]

    def run(self, function: Callable[..., T], calls: Iterable[tuple[Any, ...]]) -> Iterator[T]:
        """Yield ``function(coordinator, job, *arguments)`` for each call. Calls are read as they run."""
        return self.engine.map(mining_task, ((function, self._index, self._shared, *own) for own in calls))

    def tracked(self, steps: Iterable[T], total: int, label: str) -> Iterator[T]:
        return track(steps, total=total, label=label, unit="part", progress=self._progress)
