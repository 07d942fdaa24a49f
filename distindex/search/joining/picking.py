"""Picking motifs and discords: going down a list, and passing over what is too near an earlier pick."""

from bisect import bisect_left, insort

import numpy as np


def pick(members: np.ndarray, count: int, exclusion: int) -> np.ndarray:
    """The first `count` rows of keys in which none is within `exclusion` of a key in an earlier such row."""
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
    """Whether each key is within `exclusion` of one that is taken."""
    taken = np.sort(taken, axis=None)
    return np.asarray(taken.searchsorted(keys - exclusion) < taken.searchsorted(keys + exclusion, "right"))


def sure_row(members: np.ndarray, count: int, exclusion: int) -> int | None:
    """A row by which `pick` is sure to have `count`, however many more rows are put in between.

    Of rows that are twice the exclusion apart, a pick hides at most one with each of its members.
    """
    needed = members.shape[1] * (count - 1) + 1
    apart = pick(members, needed, 2 * exclusion)
    return int(apart[-1]) if len(apart) == needed else None
