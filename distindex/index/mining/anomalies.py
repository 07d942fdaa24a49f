"""`Index.anomalies`: check the options, share the subjects out to tasks, and rank what those find.

`anomaly_scores.py` defines the score. Signals are read whole, whatever the index's window and stride, since
a point's score depends on windows that the filter may not pass.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from distindex.arrays import offsets_of
from distindex.engine.progress import track
from distindex.errors import InputError, LimitError
from distindex.index.format.entries import IndexSettings
from distindex.index.mining.anomaly_results import Anomalies, Findings
from distindex.index.mining.anomaly_series import among_series
from distindex.index.mining.anomaly_signals import (
    LENGTHS,
    REMARK,
    Question,
    Scored,
    Signals,
    Stretch,
    event_type,
    score_stretches,
)
from distindex.index.mining.parts import WINDOW_POINTS
from distindex.index.query.alike import Alike
from distindex.index.query.coordinator import Coordinator
from distindex.index.query.emptiness import warn_if_no_candidates
from distindex.index.query.stretches import locate, read_stretches
from distindex.index.session import Session
from distindex.index.shards.windows import WindowShard
from distindex.index.snapshot import Scope
from distindex.index.where.filter import END_TIME, Filter
from distindex.limits import MAX_K, MAX_LENGTH, MAX_RESULT_ROWS, non_negative, one_of, whole_number
from distindex.search.candidates import MATCH
from distindex.search.windows import narrowed
from distindex.tables.series.ragged import RaggedSeries

__all__ = ["Anomalies", "anomalies"]

#: Signals are read about this many values at a time, and a task compares about this many pairs of windows.
READ_VALUES = 1 << 22
TASK_PAIRS = 1 << 28


def anomalies(
    session: Session,
    k: Any,
    *,
    where: Any = None,
    against: Any = "own",
    length: Any = None,
    normalize: Any = None,
    channels: Any = None,
    least_score: Any = 0.0,
) -> Anomalies:
    """Find the k events of the highest score, or for None all, that reach `least_score`."""
    coordinator = session.coordinator()
    settings = coordinator.settings
    against = one_of("against", against, ("own", "own past", "all", "past"))
    alike = Alike(normalize=False if normalize is None else normalize, channels=channels)
    measure = alike.measure(settings, settings.length)
    compared = measure.channels or range(settings.layout.point_values)
    gains = measure.gains(len(compared))
    lengths = _checked_lengths(session, settings, length, against)
    question = Question(
        k=None if k is None else whole_number("k", k, 1, MAX_K),
        least_score=non_negative("least_score", least_score),
        against=against,
        lengths=lengths,
        fits_length=length is None and len(lengths) > 1,
        normalize=measure.normalize,
        channels=tuple(channel for channel, gain in zip(compared, gains, strict=True) if gain),
        gains=gains[gains > 0],
    )
    if settings.windowed:
        findings = _in_signals(session, coordinator, question, coordinator.snapshot.scope(where))
    else:
        findings = among_series(session, question, where)
    return Anomalies(coordinator, question, findings)


def _checked_lengths(session: Session, settings: IndexSettings, given: Any, against: str) -> tuple[int, ...]:
    if given is None:
        # A length that fitted the signal would change, and its scores with it, as the signal grew.
        return (settings.length,) if not settings.windowed else LENGTHS[:1] if "past" in against else LENGTHS
    several = given if np.iterable(given) and not isinstance(given, str | bytes) else [given]
    lengths = {whole_number("length", session.points("length", one), 2, MAX_LENGTH) for one in several}
    if not lengths:
        raise InputError("length is an empty list; give at least one, or leave it out")
    if not settings.windowed and lengths != {settings.length}:
        raise InputError(
            f"length applies only to an index of windows; these series have {settings.length} points"
        )
    return tuple(sorted(lengths))


class _Passing(NamedTuple):
    """The runs of points at which a window would pass a filter, in order, and the ends of their signals."""

    runs: np.ndarray
    begins: np.ndarray
    ends: np.ndarray

    @classmethod
    def of(cls, coordinator: Coordinator, scope: Scope, length: int) -> "_Passing":
        shards = np.flatnonzero(scope.possible)
        found = coordinator.for_length(length).map_shards(_passing_runs, shards, scope.where, length)
        runs = np.concatenate([np.empty((0, 2), np.int64), *found])
        if not len(runs):
            return cls(runs, *runs.T)
        matches = np.zeros(len(runs), MATCH)
        matches["shard"], matches["address"] = np.repeat(shards, list(map(len, found))), runs[:, 0]
        starts, begins, ends = locate(coordinator, matches)
        order = np.argsort(starts)
        return cls((runs + (starts - runs[:, 0])[:, None])[order], begins[order], ends[order])

    def in_signal(self, begin: int) -> np.ndarray:
        """Return the runs of one signal, counting from its first point."""
        return self.runs[slice(*self.begins.searchsorted([begin, begin + 1]))] - begin


def _passing_runs(shard: WindowShard, where: Filter | None, length: int) -> np.ndarray:
    """On a worker: return runs of passing addresses, each among the own points of one row."""
    first, stop = shard.place.span
    runs = shard.own_ranges.clip(first, stop)
    return narrowed(runs[runs[:, 0] < runs[:, 1]], shard.passing_edges(where, length), 1)


def _read(coordinator: Coordinator, question: Question, begins: np.ndarray, stops: np.ndarray) -> Signals:
    limit = coordinator.settings.layout.gap_limit
    needs_clocks = question.against == "past"
    values, times, _ = read_stretches(coordinator, begins, stops, limit is None and not needs_clocks)
    offsets = offsets_of(stops - begins)
    clocks = None
    if needs_clocks and times is None:
        clocks = np.arange(len(values)) - np.repeat(offsets[:-1], stops - begins)
    elif needs_clocks and times is not None:
        clocks = np.unique(times, return_inverse=True)[1]  # whole numbers, even if the times are not
    return Signals(values, offsets, begins, RaggedSeries(values, offsets, times=times).gaps(limit), clocks)


def _groups(weights: np.ndarray, most: int) -> list[np.ndarray]:
    """Cut the indices of some weights into groups that weigh about `most`, or have one member."""
    before = np.cumsum(weights) - weights
    return np.split(np.arange(len(weights)), np.flatnonzero(np.diff(before // most)) + 1)


class _Work:
    """The stretches to score, in tasks. Their signals are read as the tasks are handed out."""

    def __init__(self, coordinator: Coordinator, question: Question, passing: dict[int, _Passing]):
        self._coordinator = coordinator
        self._question = question
        reach = max(question.lengths)
        bounds = np.unique(np.concatenate([np.column_stack(one[1:]) for one in passing.values()]), axis=0)
        if not question.is_own:
            every = _Passing.of(coordinator, coordinator.snapshot.scope(None), 1)
            bounds = np.unique(np.column_stack([every.begins, every.ends]), axis=0)
        self._begins, self._stops = bounds.T.copy()
        self._stretches = []
        for signal, (begin, end) in enumerate(bounds.tolist()):
            own = {length: one.in_signal(begin) for length, one in passing.items()}
            runs = np.concatenate(list(own.values()))
            if len(runs):
                stop = min(int(runs.max()) + reach - 1, end - begin)
                firsts = range(int(runs.min()), stop, max(WINDOW_POINTS, 8 * reach))
                self._stretches += [Stretch(signal, at, min(at + firsts.step, stop), own) for at in firsts]
                if question.against == "own past":  # what follows the last window that counts is not read
                    self._stops[signal] = min(begin + stop + reach, end)
        self._plan_tasks()

    def _plan_tasks(self) -> None:
        sizes = (self._stops - self._begins) * self._coordinator.settings.layout.point_values
        self._reads = _groups(sizes, READ_VALUES)
        if not self._question.is_own:
            if sizes.sum() > MAX_RESULT_ROWS:
                raise LimitError(
                    f"against={self._question.against!r} compares each window with all signals, which have "
                    f"{sizes.sum():,} values, and the limit is {MAX_RESULT_ROWS:,}; use 'own' or 'own past'"
                )
            self._reads = [np.arange(len(sizes))]
            sizes[:] = sizes.sum()
        owners, counts = np.array([(one.signal, one.stop - one.first) for one in self._stretches]).T
        pairs = counts * sizes[owners].astype(np.float64)
        #: For each read, the stretches of each task.
        self._tasks = []
        for read in self._reads:
            first, stop = owners.searchsorted([read[0], read[-1] + 1])
            self._tasks.append([first + group for group in _groups(pairs[first:stop], TASK_PAIRS)])

    def __len__(self) -> int:
        return sum(map(len, self._tasks))

    def calls(self, session: Session) -> Iterator[tuple[Any, ...]]:
        for read, tasks in zip(self._reads, self._tasks, strict=True):
            signals = _read(self._coordinator, self._question, self._begins[read], self._stops[read])
            shared = session.engine.share(signals)
            for task in tasks:
                own = (self._stretches[at] for at in task)
                yield shared, self._question, [one._replace(signal=one.signal - read[0]) for one in own]


def _in_signals(session: Session, coordinator: Coordinator, question: Question, scope: Scope) -> Findings:
    lengths = question.lengths
    if scope.where is not None and END_TIME in scope.where.root.columns:
        passing = {length: _Passing.of(coordinator, scope, length) for length in lengths}
    else:
        passing = dict.fromkeys(lengths, _Passing.of(coordinator, scope, 1))
    if not any(len(one.runs) for one in passing.values()):
        warn_if_no_candidates(coordinator.for_length(min(lengths)), scope, min(lengths))
        return _merged(question, [])
    work = _Work(coordinator, question, passing)
    done = session.engine.map(score_stretches, work.calls(session))
    tasks = track(done, total=len(work), label="finding anomalies", unit="part", progress=session.progress)
    return _merged(question, (one for task in tasks for one in task))


def _merged(question: Question, parts: Iterable[Scored]) -> Findings:
    """Join what the tasks found. The points' scores are let go once they are too many to be asked for."""
    runs, events = [np.empty((0, 2), np.int64)], [np.empty(0, event_type(len(question.channels)))]
    scores, remarks = [np.empty(0)], [np.empty(0, REMARK)]
    points = 0
    for part in parts:
        points += len(part.scores)
        scores.append(part.scores)
        if points > MAX_RESULT_ROWS:
            scores[1:] = []
        runs.append(part.runs)
        events.append(part.events)
        remarks.append(part.remarks)
    best = question.best(np.concatenate(events))
    return Findings(np.concatenate(runs), np.concatenate(scores), best, np.concatenate(remarks))
