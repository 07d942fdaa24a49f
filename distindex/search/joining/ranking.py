"""Each subject's nearest so far, in a heap with the farthest on top.

An entry is known by two bounds. It is measured only when those cannot order it, or at the end.
"""

from typing import NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.search.distances import normalise, ordered_sum, summing_order
from distindex.search.joining.windows import Windows

ENTRY = np.dtype(
    [
        ("lower", np.float64),
        ("upper", np.float64),
        ("key", np.int64),
        ("spot", np.int64),  # NOBODY if the entry only holds a place, at the greatest distance that is wanted
        ("start", np.int64),  # among the values of the current candidates; MEASURED once the bounds are equal
        ("is_blank", np.bool_),  # flat and normalised, so that all such are equally far
    ],
    align=True,
)
NOBODY = -1
MEASURED = -1
_LAST_KEY = np.iinfo(np.int64).max


def vacancies(shape: int | tuple[int, ...], limit: float) -> np.ndarray:
    """Entries that any window within `limit` takes the place of."""
    return np.full(shape, np.array((limit, limit, _LAST_KEY, NOBODY, MEASURED, False), ENTRY))


def in_order(heaps: np.ndarray) -> np.ndarray:
    """Each subject's entries from the nearest. None is farther than the top of its heap."""
    entries = heaps.copy()
    entries["upper"] = np.minimum(heaps["upper"], heaps["upper"][:, :1])
    if heaps.shape[1] == 1:
        return entries
    return np.take_along_axis(entries, np.lexsort((entries["key"], entries["upper"])), axis=1)


class Scales(NamedTuple):
    """What it takes to measure a subject and a candidate just as `distances.measure` does."""

    subjects: np.ndarray  # the values of their windows
    candidates: np.ndarray
    length: int
    normalize: bool
    channel_order: np.ndarray
    whole_order: np.ndarray
    room: np.ndarray  # float64[(subject, candidate, squares, partial sums), value]

    @classmethod
    def of(cls, subjects: Windows, candidates: Windows, normalize: bool) -> "Scales":
        length = subjects.length
        width = len(subjects.values) * length
        orders = summing_order(length), summing_order(width)
        return cls(subjects.values, candidates.values, length, normalize, *orders, np.empty((4, width)))


@kernel(allocates=False, fastmath=False)
def _measure(entry: np.void, start: int, scales: Scales) -> None:
    """`start` is the subject's."""
    length = scales.length
    own = scales.room[0]
    other = scales.room[1]
    for channel in range(len(scales.subjects)):
        x = own[channel * length : (channel + 1) * length]
        y = other[channel * length : (channel + 1) * length]
        subject = scales.subjects[channel, start:]
        candidate = scales.candidates[channel, entry["start"] :]
        for point in range(length):
            x[point] = subject[point]
            y[point] = candidate[point]
        for side in range(2 if scales.normalize else 0):
            normalise(y if side else x, scales.channel_order, scales.room[2, :length], scales.room[3])
    for at in range(len(own)):
        other[at] = (other[at] - own[at]) * (other[at] - own[at])
    entry["lower"] = entry["upper"] = np.sqrt(ordered_sum(other, scales.whole_order, scales.room[3]))
    entry["start"] = MEASURED


@kernel(allocates=False)
def _precedes(first: np.void, second: np.void, start: int, scales: Scales) -> bool:
    """By distance, and then by key."""
    if first["upper"] < second["lower"] or first["lower"] > second["upper"]:
        return bool(first["upper"] < second["lower"])
    if not (first["is_blank"] and second["is_blank"]):
        for entry in (first, second):
            if entry["start"] != MEASURED:
                _measure(entry, start, scales)
        if first["upper"] != second["upper"]:
            return bool(first["upper"] < second["upper"])
    return bool(first["key"] < second["key"])


@kernel(allocates=False)
def enter(heap: np.ndarray, entry: np.void, start: int, scales: Scales) -> None:
    """Let an entry take the place of the farthest, if it precedes that and is not there yet."""
    for at in range(len(heap)):
        if heap[at]["key"] == entry["key"]:
            return
    if not _precedes(entry, heap[0], start, scales):
        return
    at = 0
    while 2 * at + 1 < len(heap):
        child = 2 * at + 1
        if child + 1 < len(heap) and _precedes(heap[child], heap[child + 1], start, scales):
            child += 1
        if not _precedes(entry, heap[child], start, scales):
            break
        heap[at] = heap[child]
        at = child
    heap[at] = entry


@kernel(allocates=False)
def measure_all(heaps: np.ndarray, starts: np.ndarray, scales: Scales, floor: float) -> None:
    """Measure what is still to be, for the subjects that have no k neighbours nearer than `floor`."""
    for subject in range(len(heaps)):
        for at in range(heaps.shape[1] if heaps[subject, 0]["upper"] >= floor else 0):
            if heaps[subject, at]["start"] != MEASURED:
                _measure(heaps[subject, at], starts[subject], scales)
