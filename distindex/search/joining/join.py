"""The k nearest of some subjects among candidates that come a block at a time."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from distindex.search.joining.columns import Coarsening, Columns, core_blocks, restart_cost
from distindex.search.joining.diagonals import sweep
from distindex.search.joining.doubles import WIDTH
from distindex.search.joining.margins import column_error
from distindex.search.joining.pacing import Pacer
from distindex.search.joining.pairs import Terms
from distindex.search.joining.ranking import Scales, measure_all, vacancies
from distindex.search.joining.ribbon import Ribbon, make_ribbon
from distindex.search.joining.windows import Windows

#: The steps in a column of candidates. Sixteen such columns stay in the second-level cache.
_STEPS = 1024
#: The first candidates come in smaller slices, while reaches are wide and the pace is unknown.
_FIRST_SLICE = 512


class Join:
    """`heaps` has each subject's nearest so far. Their distances are exact between blocks.

    A subject that has k neighbours nearer than `floor` is given up, and keeps only upper bounds.
    """

    def __init__(
        self, subjects: Windows, k: int, exclusion: int, normalize: bool, limit: float, floor: float
    ):
        self.heaps = vacancies((subjects.size, k), limit)
        self._subjects = subjects
        self._exclusion = exclusion
        self._floor = floor
        self._normalize = normalize
        self._pacer = Pacer(subjects.length, limit < np.inf)
        self._slice = _FIRST_SLICE
        self._take(np.arange(subjects.size))

    def _take(self, rows: np.ndarray) -> None:
        """Go on with only these subjects."""
        self._rows = rows
        self._ribbon = make_ribbon(self._subjects.only(rows), self._normalize)
        windows = self._ribbon.places["window"]
        windows[windows >= 0] = rows
        self._places = np.flatnonzero(windows >= 0)
        self._runs: dict[int, np.ndarray] = {}  # by pace
        self._columns: dict[tuple[int, int], Columns] = {}  # by pace and channel

    def open_rows(self) -> np.ndarray:
        """The subjects that have not been given up."""
        return np.flatnonzero(self.heaps["upper"][:, 0] >= self._floor)

    def tighten(self, limit: float) -> None:
        """Want only neighbours within a smaller limit from now on. This is for k = 1."""
        self.heaps[self.heaps["lower"] > limit] = vacancies(1, limit)

    def meet(self, others: Windows) -> Iterator[int]:
        """Compare the subjects with a block of candidates, and say after each slice how many that had."""
        scales = Scales.of(self._subjects, others, self._normalize)
        first = 0
        while first < others.size:
            if self._floor:
                rows = self.open_rows()
                if not len(rows):
                    return
                if len(rows) < 0.7 * len(self._rows):
                    self._take(rows)
            stop = int(others.starts.searchsorted(others.starts[first] + self._slice))
            self._slice = min(2 * self._slice, WIDTH * self._steps(1))
            self._compare(others.only(slice(first, stop)), scales)
            yield stop - first
            first = stop
        measure_all(self.heaps, self._subjects.starts, scales, self._floor)

    def _steps(self, pace: int) -> int:
        return max(_STEPS, core_blocks(self._subjects.length, pace))

    def _compare(self, others: Windows, scales: Scales) -> None:
        theirs = make_ribbon(others, self._normalize)
        margins = float(theirs.places["doubt"].max()), float(theirs.places["blur"].max())
        terms = Terms(self._exclusion, self._floor, int(others.keys.min()), *margins)
        while not self._sweep(theirs, terms, scales):
            pass

    def _sweep(self, theirs: Ribbon, terms: Terms, scales: Scales) -> bool:
        """False if the pace proved too fast, and was given up."""
        own = self._ribbon
        pace = self._pacer.pace
        length = self._subjects.length
        how = Coarsening(length, pace, self._normalize, column_error(length, self._steps(pace), pace))
        firsts, steps = _lanes(theirs, pace, self._steps(pace))
        runs = self._own_runs(pace)
        filtered = int((np.diff(runs) + restart_cost(length, pace)).sum()) * steps * len(firsts)
        budget = self._pacer.budget(filtered)
        compared = 0
        for channel, lanes in product(range(len(own.points)), firsts.reshape(-1, WIDTH)):
            column = self._own_column(how, channel)
            columns = how.columns(theirs, channel, lanes, steps)
            left = budget - compared
            compared += sweep(
                own, column, runs, theirs, columns, channel, how, self.heaps, terms, scales, left
            )
            if compared > budget:
                break
        self._pacer.note(filtered, compared)
        return compared <= budget

    def _own_runs(self, pace: int) -> np.ndarray:
        """The first and last step of runs of groups, which go on through gaps not worth a restart."""
        if pace not in self._runs:
            steps = self._places // pace
            cuts = np.flatnonzero(np.diff(steps) > restart_cost(self._subjects.length, pace))
            self._runs[pace] = np.column_stack([steps[np.append(0, cuts + 1)], steps[np.append(cuts, -1)]])
        return self._runs[pace]

    def _own_column(self, how: Coarsening, channel: int) -> Columns:
        if (how.pace, channel) not in self._columns:
            steps = (len(self._ribbon.places) - how.length) // how.pace
            self._columns[how.pace, channel] = how.columns(
                self._ribbon, channel, np.zeros(1, np.int64), steps
            )
        return self._columns[how.pace, channel]


def _lanes(ribbon: Ribbon, pace: int, most_steps: int) -> tuple[np.ndarray, int]:
    """The first places of columns that have every group of a ribbon between them, and their steps."""
    first = int(ribbon.pieces[0, 0]) - pace + 1
    groups = int(ribbon.pieces[-1, 1]) + 1 - first
    abreast = max(1, WIDTH // pace)
    stretches = abreast * -(-groups // (pace * abreast * most_steps))
    steps = -(-groups // (pace * stretches))
    return (first + np.arange(stretches)[:, None] * steps * pace + np.arange(pace)).ravel(), steps
