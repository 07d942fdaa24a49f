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
from distindex.limits import MAX_LENGTH, non_negative, one_of, whole_number
from distindex.search.matrix_profile.nth import is_plain
from distindex.search.measure import Measure
from distindex.search.windows import scattered_order

log = logging.getLogger(__name__)

T = TypeVar("T")

AGAINST = ("all", "past", "own", "own past")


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
    flat_neighbour_range: float | None  # and so is such a neighbour
    against: str
    candidates: int  # how many possible neighbours there are
    blocks: list[np.ndarray]  # their spans, if they are windows
    offsets: SignalOffsets | None  # for windows

    @property
    def is_own(self) -> bool:
        return self.against in ("own", "own past")

    @property
    def is_past(self) -> bool:
        return self.against in ("past", "own past")

    @property
    def is_unrestricted(self) -> bool:
        """Whether all that passes `among` may be a neighbour, but for the exclusion."""
        return self.against == "all" and self.flat_neighbour_range is None

    def within(self, blocks: list[np.ndarray]) -> "MiningJob":
        """Narrow the possible neighbours to these blocks. A search of the index still finds any."""
        return self._replace(blocks=blocks, candidates=sum(int(block["count"].sum()) for block in blocks))


def span_more_than(ranges: np.ndarray, flat_range: float | None) -> np.ndarray:
    """Return a mask of those that are not too flat, from their ``ranges[series, channel]``."""
    return np.asarray((ranges > (-1 if flat_range is None else flat_range)).any(axis=1))


def _checked_length(settings: IndexSettings, length: Any) -> int:
    if length is None:
        if settings.default_length is None:
            raise InputError("this index has windows of any length, so give length")
        return settings.default_length
    length = whole_number("length", length, 2, MAX_LENGTH)
    if length != settings.length and not settings.windowed:
        raise InputError(
            f"length applies only to an index of windows; these series have {settings.length} points"
        )
    return length


def _checked_flat_range(option: str, given: Any) -> float | None:
    if isinstance(given, bool | np.bool_):
        return 0.0 if given else None
    if isinstance(given, str):
        raise InputError(f"{option} must be True, False or a range of values, not {given!r:.40}")
    return non_negative(option, given)


def _checked_against(settings: IndexSettings, against: Any) -> str:
    if one_of("against", against, AGAINST) != "all" and not settings.windowed:
        raise InputError(
            f"against={against!r} applies only to an index of windows; choose among whole series with among"
        )
    return str(against)


def mining_task(
    function: Callable[..., T], index: Coordinator | Reference, job: MiningJob, *arguments: Any
) -> T:
    coordinator = Session.of(index).coordinator() if isinstance(index, Reference) else index
    return function(coordinator.for_length(job.length), job, *arguments)


def warn_of_lone_subjects(count: int, nth: int = 1) -> None:
    if count:
        lack = "no possible neighbour" if nth == 1 else f"fewer than {nth:,} neighbours"
        log.warning("subjects with %s have no row; there are %s", lack, f"{count:,}")


class MiningPlan:
    """The subjects of a call in parts, each of which a task compares with all their possible neighbours."""

    def __init__(self, session: Session, options: MiningOptions, k: int = 1):
        """`k` is the number of rows for each subject."""
        coordinator = session.coordinator()
        settings = coordinator.settings
        length = _checked_length(settings, session.points("length", options.length))
        measure = options.measure_for(settings, length)
        exclusion = checked_exclusion(settings, session.points("exclusion", options.exclusion), length // 4)
        flat_range = _checked_flat_range("skip_flat", options.skip_flat)
        flat_neighbour_range = _checked_flat_range("skip_flat_neighbors", options.skip_flat_neighbors)
        against = _checked_against(settings, options.against)
        subjects = coordinator.snapshot.scope(options.where, length)
        others = coordinator.snapshot.scope(options.among, length)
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
        has_pairs = len(spans) and len(other_spans)
        offsets = signal_offsets(coordinator, exclusion) if settings.windowed and has_pairs else None
        exclusion = exclusion if offsets is None else offsets.exclusion
        self.job = MiningJob(
            measure=measure,
            where=subjects.where,
            among=others.where,
            length=length,
            exclusion=exclusion,
            hidden=most_hidden(settings, exclusion) + 1,
            flat_range=flat_range,
            flat_neighbour_range=flat_neighbour_range,
            against=against,
            candidates=int(other_spans["count"].sum()),
            blocks=[] if offsets is None else self.sizes.blocks(other_spans),
            offsets=offsets,
        )
        if offsets is not None and self.job.is_own:  # so that few parts need any one signal
            spans, _ = offsets.by_signal(spans, settings.stride or 1)
        self.parts = self.sizes.parts(spans) if has_pairs else []
        #: Whether each pair could as well be found from its other side.
        self.is_mutual = (
            others is subjects and flat_range is None and self.job.is_unrestricted and is_plain(measure)
        )
        self._shared = self.engine.share(self.job)
        self._index = coordinator if coordinator.workers.in_process else session.lend(coordinator)

    def explain_no_rows(self, nth: int = 1) -> None:
        """Say why there is no result, although there were subjects and possible neighbours."""
        job = self.job
        limits = {
            f"against={job.against!r}": job.against != "all",
            "skip_flat_neighbors": job.flat_neighbour_range is not None,
            "scale": job.measure.scale is not None,
            "shift": job.measure.shift is not None,
        }
        given = " and ".join(name for name, is_given in limits.items() if is_given)
        if self.parts:
            log.warning(
                "nothing was found, because every subject %shas %s %s%s",
                "" if job.flat_range is None else "is left out by skip_flat, or ",
                "no neighbour" if nth == 1 else f"fewer than {nth:,} neighbours",
                f"beyond the exclusion of {job.exclusion:,}" if job.exclusion else "but itself",
                f" under {given}" if given else "",
            )

    def scattered(self) -> list[np.ndarray]:
        """Return the parts in an order in which any first few are spread over the whole index."""
        return [self.parts[at] for at in scattered_order(len(self.parts))]

    def run(self, function: Callable[..., T], calls: Iterable[tuple[Any, ...]]) -> Iterator[T]:
        """Yield ``function(coordinator, job, *arguments)`` for each call. Calls are read as they run."""
        return self.engine.map(mining_task, ((function, self._index, self._shared, *own) for own in calls))

    def tracked(self, steps: Iterable[T], total: int, label: str) -> Iterator[T]:
        return track(steps, total=total, label=label, unit="part", progress=self._progress)


def is_list(length: Any) -> bool:
    """Whether the option `length` has several, so that each row of the result names its own."""
    return bool(np.iterable(length)) and not isinstance(length, str | bytes)


def plans(session: Session, options: MiningOptions, k: int = 1) -> list[MiningPlan]:
    """Return a plan for each length, from the shortest. All are checked before any work begins."""
    if not is_list(options.length):
        return [MiningPlan(session, options, k)]
    settings = session.snapshot.settings
    lengths = {_checked_length(settings, session.points("length", one)) for one in options.length}
    if not lengths:
        raise InputError("length is an empty list; give at least one")
    while True:
        made = [MiningPlan(session, options._replace(length=length), k) for length in sorted(lengths)]
        if made[0].coordinator.snapshot is made[-1].coordinator.snapshot:  # or another thread moved on
            return made
