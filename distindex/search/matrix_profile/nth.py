"""Each subject's n-th nearest neighbour, where neighbours stand apart from each other.

The first is the nearest. Each further one is the nearest that is beyond the exclusion of all before it. A new
candidate can oust two, so the n-th distance may rise as candidates are met, and no running heap gives it.

Each slice of candidates therefore picks by itself, and the picks are merged. They are right up to the first
that clashes with a nearer one, across the border of two slices. A subject that has such a clash takes another
pass, in which the picks before it are settled.
"""

from collections.abc import Callable, Iterable

import numpy as np

from distindex.search.matrix_profile.measured import MeasuredJoin
from distindex.search.matrix_profile.neighbours import NO_WINDOW, JoinRules
from distindex.search.matrix_profile.packing import JoinWindows
from distindex.search.matrix_profile.rows import ALL_SETTLED, RowJoin, SlicedJoin
from distindex.search.measure import Euclidean, Measure

#: From this stride on, most of the pairs along a diagonal are not pairs of windows.
WIDE_STRIDE = 24


def is_plain(measure: Measure) -> bool:
    """Whether a measure is the Euclidean distance, and rules no pair out."""
    return type(measure) is Euclidean and not measure.has_limits


def sliced_join(subjects: JoinWindows, k: int, rules: JoinRules, stride: int = 1) -> SlicedJoin:
    """Return the quicker of the joins that follow all the rules."""
    kind = RowJoin if is_plain(rules.measure) and stride < WIDE_STRIDE else MeasuredJoin
    return kind(subjects, k, rules)


def bounding_join(subjects: JoinWindows, nth: int, rules: JoinRules, stride: int = 1) -> SlicedJoin:
    """Return a join whose farthest entry is at all times an upper bound on a subject's n-th distance.

    Its entries are twice the exclusion apart, so each true neighbour excludes at most one of them.
    """
    join = sliced_join(subjects, nth, rules._replace(apart=2 * rules.exclusion), stride)
    join.settled[:] = ALL_SETTLED
    return join


def nth_neighbours(
    subjects: JoinWindows,
    blocks: Callable[[], Iterable[JoinWindows]],
    measure: Measure,
    nth: int,
    exclusion: int,
    is_past: bool = False,
    stride: int = 1,
) -> np.ndarray:
    """Return a NEIGHBOUR entry for each subject, which is a placeholder if it has fewer than `nth`.

    `blocks` is called for each pass over the candidates. With `is_past`, a neighbour's clock must be less
    than its subject's.
    """
    rules = JoinRules(measure, exclusion, is_past=is_past, apart=exclusion)
    join = sliced_join(subjects, nth, rules, stride)
    found = join.heaps[:, 0].copy()
    rows = np.arange(subjects.size)
    while True:
        for block in blocks():
            sum(join.meet(block))
        found[rows] = join.heaps[:, 0]
        settled = _before_a_clash(join.heaps[:, ::-1], exclusion)
        again = settled < nth
        if not again.any():
            return found
        rows = rows[again]
        heaps = join.heaps[again]
        join = sliced_join(subjects.only(rows), nth, rules, stride)
        join.settled[:] = settled[again]
        is_settled = np.arange(nth)[::-1] < join.settled[:, None]
        join.heaps[is_settled] = heaps[is_settled]


def _before_a_clash(entries: np.ndarray, exclusion: int) -> np.ndarray:
    """Count each subject's entries, nearest first, before one that is within `exclusion` of a nearer one."""
    keys = np.ascontiguousarray(entries["key"].T)
    counts = np.full(len(entries), len(keys))
    for rank in range(len(keys) - 1, 0, -1):
        clashes = (np.abs(keys[:rank] - keys[rank]) <= exclusion).any(axis=0)
        counts[clashes & (entries["window_id"][:, rank] != NO_WINDOW)] = rank
    return counts
