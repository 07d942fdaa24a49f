"""The pairs of two groups that lie on one diagonal: their bounds, and how far their subjects reach."""

from typing import NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.search.joining.margins import FARTHEST
from distindex.search.joining.ranking import Scales, enter
from distindex.search.joining.ribbon import ENERGY, LEVEL, MEAN, WEIGHT, Ribbon

#: The reach of a subject that needs none of the candidates.
NO_REACH = -np.inf


class Terms(NamedTuple):
    """On which some subjects meet a slice of the candidates."""

    exclusion: int  # a pair whose keys differ by no more than this is not wanted
    floor: float  # nor is any, once a subject has k nearer than this
    first_key: int  # the least of the candidates'
    doubt: float  # the greatest of the candidates'
    blur: float


@kernel(allocates=False)
def reach_of(subject: np.void, farthest: np.void, terms: Terms) -> float:
    """A pair whose facts give a greater squared distance cannot take the place of the farthest entry."""
    # Only an earlier copy can take the place of a copy.
    has_copies = farthest["upper"] == 0 and farthest["key"] < terms.first_key
    if subject["window"] < 0 or farthest["upper"] < terms.floor or has_copies:
        return NO_REACH
    distance = farthest["upper"] + subject["blur"] + terms.blur
    return float(min(distance * distance + subject["doubt"] + terms.doubt, FARTHEST))


@kernel(allocates=False)
def _make_entry(entry: np.void, subject: np.void, other: np.void, square: float) -> None:
    """For the windows at two places, whose facts give this squared distance."""
    doubt = subject["doubt"] + other["doubt"]
    blur = subject["blur"] + other["blur"]
    entry["lower"] = np.sqrt(max(square - doubt, 0.0)) - blur
    entry["upper"] = np.sqrt(max(square + doubt, 0.0)) + blur
    entry["key"] = other["key"]
    entry["spot"] = other["spot"]
    entry["start"] = other["start"]
    entry["is_blank"] = other["blur"] == 0


@kernel(allocates=False, fastmath={"reassoc", "contract"}, forceinline=True)
def group_squares(
    own: Ribbon, first: int, theirs: Ribbon, other_first: int, length: int, squares: np.ndarray
) -> None:
    """The squared distances of the pairs of two groups, to within their doubts."""
    for at in range(len(squares)):
        squares[at] = 0.0
    for channel in range(len(own.points)):
        x = own.points[channel, first:]
        y = theirs.points[channel, other_first:]
        product = 0.0
        for point in range(length):
            product += x[point] * y[point]
        ours = own.facts[channel, first:]
        others = theirs.facts[channel, other_first:]
        gained_x = x[length:]
        gained_y = y[length:]
        for at in range(len(squares)):
            covariance = product - length * ours[at, MEAN] * others[at, MEAN]
            shared = 2 * covariance * ours[at, WEIGHT] * others[at, WEIGHT]
            gap = ours[at, LEVEL] - others[at, LEVEL]
            squares[at] += ours[at, ENERGY] + others[at, ENERGY] - shared + gap * gap
            product += gained_x[at] * gained_y[at] - x[at] * y[at]


@kernel(allocates=False, forceinline=True)
def enter_group(
    subjects: np.ndarray,
    others: np.ndarray,
    squares: np.ndarray,
    reaches: np.ndarray,
    heaps: np.ndarray,
    entry: np.void,
    terms: Terms,
    scales: Scales,
) -> bool:
    """Offer a group's pairs that are in reach to their subjects' heaps, and say whether there were any."""
    has_changed = False
    for at in range(len(squares)):
        if not squares[at] <= reaches[at]:
            continue
        subject = subjects[at]
        other = others[at]
        heap = heaps[subject["window"]]
        is_later_copy = heap[0]["upper"] == 0 and other["key"] > heap[0]["key"]
        if abs(other["key"] - subject["key"]) > terms.exclusion and not is_later_copy:
            _make_entry(entry, subject, other, squares[at])
            enter(heap, entry, subject["start"], scales)
            reaches[at] = reach_of(subject, heap[0], terms)
            has_changed = True
    return has_changed
