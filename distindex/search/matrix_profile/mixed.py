"""A join that sends each candidate along the diagonals or through whole rows, whichever costs less.

The diagonals prune, but compare in full whatever passes their filter. That is nearly everything if the
nearest are then ruled out, as by the past or a long exclusion, or if channels are independent, since each is
filtered by itself. So they get only the candidates that every subject may have, and with channels only while
they are the quicker.
"""

import time
from collections.abc import Iterator

import numpy as np

from distindex.locks import cached_property
from distindex.search.matrix_profile.join import DiagonalJoin
from distindex.search.matrix_profile.neighbours import Join, JoinRules, are_near, sorted_neighbours
from distindex.search.matrix_profile.packing import JoinWindows
from distindex.search.matrix_profile.rows import RowJoin

#: With channels, the diagonals are tried once so many candidates, for each channel, have narrowed the heaps.
BEFORE_A_TRIAL = 1 << 14
#: A trial begins with so many candidates, which double.
_FIRST_TRIAL = 64
#: The diagonals start slowly, so they may fall behind the rows by the time that those take for so many.
_GRACE = 1 << 12


class MixedJoin(Join):
    """A join under the Euclidean distance, with no weights. Of the rules, it does not take `apart`."""

    def __init__(self, subjects: JoinWindows, k: int, rules: JoinRules):
        super().__init__(subjects, k, rules)
        self._rows = RowJoin(subjects, k, rules)
        self._rows.heaps = self.heaps
        self._channels = len(subjects.values)
        self._row_seconds = 0.0
        self._by_rows = 0  # candidates
        self._step = _FIRST_TRIAL
        self._credit = float(_GRACE)  # how far the diagonals are ahead, in candidates

    @cached_property
    def _diagonals(self) -> DiagonalJoin:
        join = DiagonalJoin(self._subjects, self.heaps.shape[1], self._rules)
        join.heaps = self.heaps
        return join

    def meet(self, others: JoinWindows) -> Iterator[int]:
        rules = self._rules
        is_clear = np.full(others.size, True)
        if rules.is_past:
            is_clear &= others.clocks < self._subjects.clocks.min()
        if rules.exclusion > others.length and rules.limit == np.inf:  # within a limit, few pass anyway
            is_clear &= ~are_near(others.keys, self._subjects.keys, rules.exclusion)
        yield from self._through_rows(others.only(~is_clear))
        others = others.only(is_clear)
        if self._channels == 1:
            yield from self._diagonals.meet(others)
        else:
            yield from self._through_the_quicker(others)

    def _through_rows(self, others: JoinWindows) -> Iterator[int]:
        if self.heaps.shape[1] > 1:
            self.heaps[:] = sorted_neighbours(self.heaps)[:, ::-1]
        return self._rows.meet(others)

    def _through_the_quicker(self, others: JoinWindows) -> Iterator[int]:
        first = 0
        while first < others.size:
            early = BEFORE_A_TRIAL * self._channels - self._by_rows
            by_rows = early > 0 or self._credit < 0
            count = early if early > 0 else others.size if by_rows else self._step
            some = others.only(slice(first, first + count))
            first += some.size
            join = self._through_rows(some) if by_rows else self._diagonals.meet(some)
            started = time.thread_time()
            yield from join
            seconds = (time.thread_time() - started) / max(1, len(self.open_rows()))
            if by_rows:
                self._by_rows += some.size
                self._row_seconds = max(seconds / some.size, 1e-12)
            else:
                self._credit += some.size - seconds / self._row_seconds
                self._step = min(2 * self._step, 4 * _GRACE)
