"""The rows of a matrix profile: each subject's k nearest so far, and picking motifs and discords from them.

A *subject* is a window or series whose neighbours are wanted. It has a max-heap of NEIGHBOUR entries, each
known by two bounds. An entry is measured exactly only when its bounds cannot order it, or at the end.

Flat (constant) windows are all alike or, without normalising, alike at each level. Only the first few of such
a *kind* can be anyone's nearest, and all of a kind have the same neighbours. So many cost no more than a few.
"""

from bisect import bisect_left, insort
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.search.candidates import ranks
from distindex.search.distances import normalise, ordered_sum, subtract_mean, summing_order
from distindex.search.matrix_profile.packing import JoinWindows, Metric
from distindex.search.measure import Measure

# Heaps of neighbours


NEIGHBOUR = np.dtype(
    [
        ("lower", np.float64),
        ("upper", np.float64),
        ("key", np.int64),
        (
            "window_id",
            np.int64,
        ),  # NO_WINDOW in a placeholder, which is at the greatest wanted distance
        ("start", np.int64),  # in the values of the current candidates; _MEASURED once the bounds are equal
        ("is_blank", np.bool_),  # flat and normalised, so that all such are equally far
    ],
    align=True,
)
NO_WINDOW = -1
_MEASURED = -1
_LAST_KEY = np.iinfo(np.int64).max


def placeholders(shape: int | tuple[int, ...], limit: float) -> np.ndarray:
    """Return entries that any window within `limit` replaces."""
    return np.full(shape, np.array((limit, limit, _LAST_KEY, NO_WINDOW, _MEASURED, False), NEIGHBOUR))


def sorted_neighbours(heaps: np.ndarray) -> np.ndarray:
    """Return each subject's entries, nearest first. None is farther than the top of its heap."""
    entries = heaps.copy()
    entries["upper"] = np.minimum(heaps["upper"], heaps["upper"][:, :1])
    if heaps.shape[1] == 1:
        return entries
    return np.take_along_axis(entries, np.lexsort((entries["key"], entries["upper"])), axis=1)


class JoinRules(NamedTuple):
    """Which pairs of a subject and a candidate a join wants."""

    measure: Measure
    exclusion: int  # none whose keys differ by no more than this
    limit: float = np.inf  # none that are farther
    floor: np.ndarray | float = 0.0  # none at all, once a subject has k nearer than this, or than its own
    is_past: bool = False  # only those in which the candidate's clock is less than the subject's
    apart: int = 0  # nor one whose candidate's key is this near to that of a nearer one


class Join:
    """The k nearest of some subjects, among candidates that arrive a block at a time.

    `heaps` has each subject's nearest so far, whose distances are exact between blocks. A subject that has k
    neighbours nearer than the floor cannot be a discord, so it is abandoned and keeps only upper bounds.
    """

    def __init__(self, subjects: JoinWindows, k: int, rules: JoinRules):
        self.heaps = placeholders((subjects.size, k), rules.limit)
        self._subjects = subjects
        self._rules = rules
        self._measure = replace(rules.measure, channels=None)  # windows have only those that are compared
        self._metric = Metric.of(rules.measure, len(subjects.values))

    def open_rows(self) -> np.ndarray:
        """Return the subjects that have not been abandoned."""
        return np.flatnonzero(self.heaps["upper"][:, 0] >= self._rules.floor)

    def tighten(self, limit: float) -> None:
        """Look only for neighbours within a smaller limit from now on. This is for k = 1."""
        self.heaps[self.heaps["lower"] > limit] = placeholders(1, limit)

    def meet(self, others: JoinWindows) -> Iterator[int]:
        """Compare the subjects with a block of candidates, and yield how many each met in each slice."""
        raise NotImplementedError


class ExactInputs(NamedTuple):
    """What a kernel needs to measure a subject and a candidate exactly as `Euclidean` does."""

    subjects: np.ndarray  # the values of their windows
    candidates: np.ndarray
    length: int
    metric: Metric
    channel_order: np.ndarray
    whole_order: np.ndarray
    scratch: np.ndarray  # float64[(subject, candidate, squares, partial sums), value]

    @classmethod
    def of(cls, subjects: JoinWindows, candidates: JoinWindows, metric: Metric) -> "ExactInputs":
        length = subjects.length
        width = len(subjects.values) * length
        orders = summing_order(length), summing_order(width)
        return cls(subjects.values, candidates.values, length, metric, *orders, np.empty((4, width)))


@kernel(allocates=False)
def offer_neighbour(heap: np.ndarray, entry: np.void, start: int, exact: ExactInputs) -> None:
    """Replace the farthest entry of a heap by `entry`, if that precedes it and is not there yet."""
    for at in range(len(heap)):
        if heap[at]["key"] == entry["key"]:
            return
    if not _precedes(entry, heap[0], start, exact):
        return
    at = 0
    while 2 * at + 1 < len(heap):
        child = 2 * at + 1
        if child + 1 < len(heap) and _precedes(heap[child], heap[child + 1], start, exact):
            child += 1
        if not _precedes(entry, heap[child], start, exact):
            break
        heap[at] = heap[child]
        at = child
    heap[at] = entry


@kernel(allocates=False)
def _precedes(first: np.void, second: np.void, start: int, exact: ExactInputs) -> bool:
    """Order two entries by distance and then by key, measuring them if their bounds overlap."""
    if first["upper"] < second["lower"] or first["lower"] > second["upper"]:
        return bool(first["upper"] < second["lower"])
    if not (first["is_blank"] and second["is_blank"]):
        for entry in (first, second):
            if entry["start"] != _MEASURED:
                _measure(entry, start, exact)
        if first["upper"] != second["upper"]:
            return bool(first["upper"] < second["upper"])
    return bool(first["key"] < second["key"])


@kernel(allocates=False)
def measure_all(heaps: np.ndarray, starts: np.ndarray, exact: ExactInputs, floor: float) -> None:
    """Measure all unmeasured entries of the subjects that have no k neighbours nearer than `floor`."""
    for subject in range(len(heaps)):
        for at in range(heaps.shape[1] if heaps[subject, 0]["upper"] >= floor else 0):
            if heaps[subject, at]["start"] != _MEASURED:
                _measure(heaps[subject, at], starts[subject], exact)


@kernel(allocates=False, fastmath=False)
def _measure(entry: np.void, start: int, exact: ExactInputs) -> None:
    """Replace an entry's bounds by its distance from the subject that begins at `start`."""
    prepare_subject(start, exact)
    entry["lower"] = entry["upper"] = distance_to(entry["start"], exact)
    entry["start"] = _MEASURED


@kernel(allocates=False, fastmath=False)
def prepare_subject(start: int, exact: ExactInputs) -> None:
    """Make the subject that begins at `start` the one from which `distance_to` measures."""
    _prepare(exact.subjects, start, exact.scratch[0], exact)


@kernel(allocates=False, fastmath=False)
def distance_to(start: int, exact: ExactInputs) -> float:
    """Return the distance from the prepared subject to the candidate that begins at `start`."""
    length = exact.length
    _prepare(exact.candidates, start, exact.scratch[1], exact)
    for channel in range(len(exact.candidates)):
        x = exact.scratch[0, channel * length :]
        y = exact.scratch[1, channel * length :]
        weight = exact.metric.weights[channel]
        for point in range(length):
            y[point] = (y[point] - x[point]) * (y[point] - x[point]) * weight
    return float(np.sqrt(ordered_sum(exact.scratch[1], exact.whole_order, exact.scratch[3])))


@kernel(allocates=False, fastmath=False)
def _prepare(values: np.ndarray, start: int, prepared: np.ndarray, exact: ExactInputs) -> None:
    length = exact.length
    for channel in range(len(values)):
        x = prepared[channel * length : (channel + 1) * length]
        raw = values[channel, start:]
        for point in range(length):
            x[point] = raw[point]
        if exact.metric.normalize:
            normalise(x, exact.channel_order, exact.scratch[2, :length], exact.scratch[3])
        elif not exact.metric.has_levels:
            subtract_mean(x, exact.channel_order, exact.scratch[3])


# Flat windows


class FlatWindows(NamedTuple):
    """The flat ones among some windows, grouped by kind."""

    rows: np.ndarray  # among some windows
    kinds: np.ndarray  # of each, from 0
    firsts: np.ndarray  # the row of one window of each kind; these rise

    @classmethod
    def of(cls, windows: JoinWindows, measure: Measure) -> "FlatWindows":
        rows = np.flatnonzero(windows.are_flat)
        if _has_one_kind(measure) or not len(rows):
            return cls(rows, np.zeros_like(rows), rows[:1])
        levels = windows.values[:, windows.starts[rows]].T
        is_new = np.append(True, (levels[1:] != levels[:-1]).any(axis=1))
        _, firsts, kinds = np.unique(levels[is_new], axis=0, return_index=True, return_inverse=True)
        kinds = np.argsort(np.argsort(firsts))[kinds.ravel()]
        return cls(rows, kinds[np.cumsum(is_new) - 1], rows[is_new][np.sort(firsts)])


def _has_one_kind(measure: Measure) -> bool:
    """Whether a flat window's level makes no difference. Taking off its mean leaves that one's rounding."""
    return measure.normalize is True and not measure.has_limits


class FlatFilter:
    """Keeps, of each kind of flat candidate, only the `most` that come first in the order of ties."""

    def __init__(self, most: int, measure: Measure):
        self._most = most
        self._measure = measure
        self._earlier = np.empty(0, np.int64)  # keys from other blocks, if there is only one kind

    def thinned(self, windows: JoinWindows) -> JoinWindows:
        flats = FlatWindows.of(windows, self._measure)
        if not len(flats.rows):
            return windows
        keys = np.concatenate([windows.keys[flats.rows], self._earlier])
        kinds = np.concatenate([flats.kinds, np.zeros_like(self._earlier)])
        order = np.lexsort((keys, kinds))
        firsts = order[ranks(kinds[order]) < self._most]
        if _has_one_kind(self._measure):
            self._earlier = keys[firsts]
        kept = ~windows.are_flat
        kept[flats.rows[firsts[firsts < len(flats.rows)]]] = True
        return windows.only(kept)


def share_neighbours(
    entries: np.ndarray, kinds: np.ndarray, keys: np.ndarray, exclusion: int, k: int, limit: float
) -> np.ndarray:
    """Give each subject the first k of its kind's sorted `entries` that are outside its exclusion zone."""
    own = placeholders((len(keys), k), limit)
    _copy_allowed(entries, kinds, keys.copy(), exclusion, own)  # Ray's read-only arrays are another type
    return own


@kernel(allocates=False)
def _copy_allowed(
    entries: np.ndarray, kinds: np.ndarray, keys: np.ndarray, exclusion: int, own: np.ndarray
) -> None:
    for subject in range(len(own)):
        taken = 0
        for at in range(entries.shape[1]):
            entry = entries[kinds[subject], at]
            if abs(entry["key"] - keys[subject]) > exclusion:
                own[subject, taken] = entry
                taken += 1
                if taken == own.shape[1]:
                    break


# Picking motifs and discords


def pick_apart(members: np.ndarray, count: int, exclusion: int) -> np.ndarray:
    """Greedily pick the first `count` rows of keys with none within `exclusion` of an earlier pick's."""
    taken: list[int] = []
    picked: list[int] = []

    def is_free(key: int) -> bool:
        at = bisect_left(taken, key - exclusion)
        return at == len(taken) or taken[at] > key + exclusion

    for row, keys in enumerate(members.tolist()):
        if len(picked) == count:
            break
        if all(map(is_free, keys)):
            picked.append(row)
            for key in keys:
                insort(taken, key)
    return np.array(picked, np.int64)


def are_near(keys: np.ndarray, taken: np.ndarray, exclusion: int) -> np.ndarray:
    """Return whether each key is within `exclusion` of one that is taken."""
    taken = np.sort(taken, axis=None)
    return np.asarray(taken.searchsorted(keys - exclusion) < taken.searchsorted(keys + exclusion, "right"))


def sufficient_row(members: np.ndarray, count: int, exclusion: int) -> int | None:
    """Return a row by which `pick_apart` is sure to have `count`, whatever rows are inserted; or None.

    Of rows that are twice the exclusion apart, a pick excludes at most one with each of its members.
    """
    needed = members.shape[1] * (count - 1) + 1
    apart = pick_apart(members, needed, 2 * exclusion)
    return int(apart[-1]) if len(apart) == needed else None
