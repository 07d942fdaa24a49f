"""The task of `Index.anomalies` on signals: it scores stretches of signals that it holds whole in memory.

Each channel is scored by itself, at each length, and a point has the highest of those scores. So channels
need no common unit, and one among a hundred is not drowned by the rest.
"""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from distindex.index.mining.anomaly_scores import (
    NTH,
    Compared,
    WindowScores,
    holding,
    peaks,
    point_scores,
    window_scores,
)
from distindex.index.mining.parts import BLOCK_POINTS
from distindex.index.shards.windows import run_sizes, run_starts
from distindex.search.distances import Normalization
from distindex.search.matrix_profile.neighbours import NO_WINDOW
from distindex.search.matrix_profile.nth import nth_neighbours
from distindex.search.matrix_profile.packing import JoinWindows
from distindex.search.measure import Euclidean
from distindex.search.windows import whole_stretches, window_runs
from distindex.stopping import checkpoint

#: The default length is the first of these at which a signal has enough windows.
LENGTHS = (128, 64, 32, 16, 8)
#: A window and each of its neighbours rule out one length of others, so this many lengths always suffice.
_ENOUGH = NTH + 1
#: What can be remarked of a signal.
REMARKS = ("short", "gaps", "idle", "stuck")
REMARK = np.dtype([("start", np.int64), ("channel", np.int64), ("remark", np.int64)])


def event_type(channels: int) -> np.dtype:
    """Return the type of events. Starts are positions (see `stretches.py`), or window ids of whole series."""
    places = [(name, np.int64) for name in ("start", "other_start", "length")]
    return np.dtype([*places, ("score", float), ("distance", float), ("by_channel", float, (channels,))])


class Question(NamedTuple):
    """The checked options of a call."""

    k: int | None  # None for every event
    least_score: float
    against: str
    lengths: tuple[int, ...]
    fits_length: bool  # each signal takes just one of the lengths
    normalize: Normalization
    channels: tuple[int, ...]
    gains: np.ndarray  # on each of those channels' scores

    @property
    def is_causal(self) -> bool:
        return self.against.endswith("past")

    @property
    def is_own(self) -> bool:
        return self.against.startswith("own")

    def best(self, events: np.ndarray) -> np.ndarray:
        """Return the events that are asked for, from the highest score. Ties stay in their order."""
        events = events[events["score"] >= self.least_score]
        return events[np.argsort(-events["score"], kind="stable")[: self.k]]


class Signals(NamedTuple):
    """Signal i is ``values[offsets[i]:offsets[i + 1]]``, and begins at the position ``origins[i]``."""

    values: np.ndarray  # [point, channel]
    offsets: np.ndarray
    origins: np.ndarray
    gaps: np.ndarray  # the points that follow a gap which no window spans
    clocks: np.ndarray | None  # what orders the points of different signals, if that is needed

    def positions(self, points: np.ndarray) -> np.ndarray:
        signals = self.offsets.searchsorted(points, "right") - 1
        return np.asarray(points + self.origins[signals] - self.offsets[signals])

    def runs(self, channel: int, length: int, first: int, stop: int) -> np.ndarray:
        """Return the runs of the windows of the signals from `first` to `stop`, counting from their start."""
        offsets = self.offsets[first : stop + 1]
        begin, end = offsets[0], offsets[-1]
        gaps = self.gaps[slice(*self.gaps.searchsorted([begin, end]))]
        stretches = whole_stretches(self.values[begin:end, channel], offsets - begin, gaps - begin)
        return window_runs(stretches, length, 1, (0, end - begin))

    def windows(self, channel: int, length: int, first: int, stop: int) -> JoinWindows:
        """Return those windows as candidates. Each one's key is its start among all the values."""
        begin, end = self.offsets[first], self.offsets[stop]
        runs = self.runs(channel, length, first, stop)
        starts = run_starts(runs[:, 0], run_sizes(runs, 1), 1)
        keys = starts + begin
        values = self.values[None, begin:end, channel]
        return JoinWindows.of(values, length, starts, keys, keys, self.clocks_at(keys + (length - 1)))

    def clocks_at(self, points: np.ndarray) -> np.ndarray:
        return points if self.clocks is None else self.clocks[points]

    def values_at(self, channel: int, length: int, starts: np.ndarray) -> np.ndarray:
        return np.asarray(self.values[starts[:, None] + np.arange(length), channel])


class Stretch(NamedTuple):
    """Some points of one signal. These numbers count from its first point."""

    signal: int
    first: int
    stop: int
    passing: dict[int, np.ndarray]  # by length: the runs of starts in all the signal that pass the filter


class Scored(NamedTuple):
    """What was found in a stretch."""

    runs: np.ndarray  # the positions of its subjects' points
    scores: np.ndarray  # of those points
    events: np.ndarray
    remarks: np.ndarray


def score_stretches(signals: Signals, question: Question, stretches: list[Stretch]) -> list[Scored]:
    return [_score(signals, question, stretch) for stretch in stretches]


def _score(signals: Signals, question: Question, stretch: Stretch) -> Scored:
    begin, end = signals.offsets[stretch.signal : stretch.signal + 2].tolist()
    lengths = (_fitting_length(signals, question, stretch),) if question.fits_length else question.lengths
    passing = {length: stretch.passing[length] + begin for length in lengths}
    # Whether a point is a peak depends on those around it, which may be another task's.
    reach = max(lengths)
    points = np.arange(max(begin + stretch.first - reach, begin), min(begin + stretch.stop + reach, end))
    is_subject = np.zeros(len(points), np.bool_)
    for length, runs in passing.items():
        is_subject |= _are_in(points, _covered(runs, length, np.append(signals.gaps, end)))
    is_kept = is_subject & (begin + stretch.first <= points) & (points < begin + stretch.stop)

    views = list(product(lengths, question.channels))
    windows = [_score_windows(signals, question, stretch.signal, *view, points[is_subject]) for view in views]
    by_view = np.array(
        [
            point_scores(own, length, points[0], points[-1] + 1)
            for own, (length, _) in zip(windows, views, strict=True)
        ]
    )
    by_view *= np.tile(question.gains, len(lengths))[:, None]
    by_channel = np.fmax.reduce(by_view.reshape(len(lengths), -1, len(points)))
    scores = np.where(is_subject, np.fmax.reduce(by_channel), np.nan)

    tops = peaks(scores, reach)
    tops = tops[is_kept[tops]]
    events = np.zeros(len(tops), event_type(len(question.channels)))
    events["start"] = tops
    events["score"] = scores[tops]
    events["by_channel"] = by_channel[:, tops].T
    events = question.best(events)
    for event in events:
        view = int(np.nanargmax(by_view[:, event["start"]]))
        length, own = views[view][0], windows[view]
        at = _centred(own, length, points[event["start"]], passing[length])
        event["start"], event["other_start"] = signals.positions(np.array([own.starts[at], own.others[at]]))
        event["length"], event["distance"] = length, own.distances[at]

    remarks = [
        (start - begin + signals.origins[stretch.signal], channel, REMARKS.index(remark))
        for (length, channel), own, row in zip(views, windows, by_view, strict=True)
        for remark, start in _remarks(own, length, points[is_kept], row[is_kept], end - begin)
    ]
    edges = np.flatnonzero(np.diff(is_kept, prepend=False, append=False)).reshape(-1, 2)
    runs = edges + (points[0] - begin + signals.origins[stretch.signal])
    return Scored(runs, scores[is_kept], events, np.array(remarks, REMARK))


def _fitting_length(signals: Signals, question: Question, stretch: Stretch) -> int:
    for length, channel in product(question.lengths, question.channels):
        runs = signals.runs(channel, length, stretch.signal, stretch.signal + 1)
        if run_sizes(runs, 1).sum() > _ENOUGH * length:
            return length
    return question.lengths[-1]


def _covered(runs: np.ndarray, length: int, breaks: np.ndarray) -> np.ndarray:
    """Extend runs of starts to the points of their windows, as far as no break comes between."""
    stops = np.minimum(
        runs[:, 1] + length - 1, breaks[breaks.searchsorted(runs[:, 1]).clip(max=len(breaks) - 1)]
    )
    return np.column_stack([runs[:, 0], stops])


def _are_in(points: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """Return whether each point is in one of some sorted runs, which may overlap."""
    return np.asarray(runs[:, 0].searchsorted(points, "right") > runs[:, 1].searchsorted(points, "right"))


def _score_windows(
    signals: Signals, question: Question, signal: int, length: int, channel: int, points: np.ndarray
) -> WindowScores:
    """Score the windows that hold any of these points."""
    checkpoint()
    own = signals.windows(channel, length, signal, signal + 1)
    near = np.arange(*own.keys.searchsorted(points[[0, -1]] + (1 - length, 1))) if len(points) else points
    wanted = near[points.searchsorted(own.keys[near] + length) > points.searchsorted(own.keys[near])]

    def candidates() -> Iterator[JoinWindows]:
        if question.is_own:
            yield own
            return
        firsts = np.unique(signals.offsets[:-1] // BLOCK_POINTS, return_index=True)[1]
        for block in pairwise([*firsts.tolist(), len(signals.origins)]):
            if (windows := signals.windows(channel, length, *block)).size:
                yield windows

    def compare(subjects: JoinWindows) -> Compared:
        if not subjects.size:
            return Compared(np.empty(0), subjects.keys)
        subjects = subjects._replace(clocks=signals.clocks_at(subjects.keys))
        measure = Euclidean(question.normalize)
        found = nth_neighbours(subjects, candidates, measure, NTH, length // 2, is_past=question.is_causal)
        return Compared(np.where(found["window_id"] == NO_WINDOW, np.nan, found["upper"]), found["window_id"])

    values_at = partial(signals.values_at, channel, length)
    return window_scores(own, wanted, compare, values_at, question.normalize, question.is_causal)


def _centred(windows: WindowScores, length: int, peak: int, passing: np.ndarray) -> int:
    """Choose an event's window: it holds the peak, passes the filter if any such does, and is centred."""
    rows = np.arange(*windows.starts.searchsorted([peak - length, peak], "right"))
    rows = rows[~np.isnan(windows.scores[rows])]
    starts = windows.starts[rows]
    return int(rows[np.argmin(np.abs(starts + length // 2 - peak) + length * ~_are_in(starts, passing))])


def _remarks(
    windows: WindowScores, length: int, points: np.ndarray, scores: np.ndarray, size: int
) -> Iterator[tuple[str, int]]:
    """Yield each remark that applies to some points of a signal of `size`, with the first such point."""
    unscored = points[np.isnan(scores)]
    is_short = (holding(windows.starts, length, unscored) > 0) | (size < length)
    idle = points[holding(windows.starts[windows.are_idle], length, points) > 0]
    stuck = points[holding(windows.starts[windows.are_stuck], length, points) > 0]
    for remark, where in zip(REMARKS, (unscored[is_short], unscored[~is_short], idle, stuck), strict=True):
        if len(where):
            yield remark, where[0]
