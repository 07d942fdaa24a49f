"""Flat windows, which are all alike, or without normalising alike at each level.

Only the first few of a kind can be anyone's nearest, and all of a kind have the same neighbours. So many of
them cost no more than a few.
"""

from typing import NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.search.candidates import ranks
from distindex.search.joining.ranking import vacancies
from distindex.search.joining.windows import Windows


class Flats(NamedTuple):
    rows: np.ndarray  # among some windows
    kinds: np.ndarray  # of each, from 0
    firsts: np.ndarray  # the row of one window of each kind; these rise

    @classmethod
    def of(cls, windows: Windows, normalize: bool) -> "Flats":
        rows = np.flatnonzero(windows.are_flat)
        if normalize or not len(rows):
            return cls(rows, np.zeros_like(rows), rows[:1])
        levels = windows.values[:, windows.starts[rows]].T
        _, firsts, kinds = np.unique(levels, axis=0, return_index=True, return_inverse=True)
        return cls(rows, np.argsort(np.argsort(firsts))[kinds.ravel()], rows[np.sort(firsts)])


class Thinning:
    """Passes on, of each kind of flat candidate, only the `most` that come first in the order of ties."""

    def __init__(self, most: int, normalize: bool):
        self._most = most
        self._normalize = normalize
        self._earlier = np.empty(0, np.int64)  # keys from other blocks, if there is only one kind

    def thinned(self, windows: Windows) -> Windows:
        flats = Flats.of(windows, self._normalize)
        if not len(flats.rows):
            return windows
        keys = np.concatenate([windows.keys[flats.rows], self._earlier])
        kinds = np.concatenate([flats.kinds, np.zeros_like(self._earlier)])
        order = np.lexsort((keys, kinds))
        firsts = order[ranks(kinds[order]) < self._most]
        if self._normalize:
            self._earlier = keys[firsts]
        kept = ~windows.are_flat
        kept[flats.rows[firsts[firsts < len(flats.rows)]]] = True
        return windows.only(kept)


def shared_out(
    entries: np.ndarray, kinds: np.ndarray, keys: np.ndarray, exclusion: int, k: int, limit: float
) -> np.ndarray:
    """From the sorted nearest of each kind, the first k that each of its subjects does not exclude."""
    own = vacancies((len(keys), k), limit)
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
