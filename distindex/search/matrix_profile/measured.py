"""A join of windows under any measure, which measures each subject's candidates in order of a lower bound.

Under time warping the bound is LB_Keogh, which with a radius of 0 is the Euclidean distance itself. A measure
that is neither has no bound, so all its pairs are measured.
"""

import numpy as np

from distindex.jit import kernel
from distindex.search.dtw.distance import envelope
from distindex.search.margins import EPSILON, UNDERFLOW, sum_error
from distindex.search.matrix_profile.neighbours import are_near, pick_apart, placeholders
from distindex.search.matrix_profile.packing import JoinWindows
from distindex.search.matrix_profile.rows import SlicedJoin
from distindex.search.measure import DTW, Euclidean, Queries
from distindex.stopping import checkpoint

#: The values of a slice's windows, once each is copied out.
SLICE_VALUES = 1 << 19
#: So many candidates are measured first, and then twice as many each time.
_FIRST_BATCH = 16


class MeasuredJoin(SlicedJoin):
    """A join that needs no diagonals, and so also suits a wide stride."""

    def _shares(self, others: JoinWindows) -> np.ndarray:
        return np.arange(others.size) / max(
            _FIRST_BATCH, SLICE_VALUES // (others.length * len(others.values))
        )

    def _prepared(self, windows: JoinWindows) -> Queries:
        raw = windows.raw()
        return self._measure.prepare(raw[:, 0] if raw.shape[1] == 1 else raw)

    def _compare(self, rows: np.ndarray, others: JoinWindows) -> None:
        rules = self._rules
        candidates = self._prepared(others)
        for row in rows.tolist():
            checkpoint()
            heap = self.heaps[row]
            is_allowed = np.abs(others.keys - self._subjects.keys[row]) > rules.exclusion
            is_allowed &= others.clocks < self._clocks[row]
            if self.settled[row]:
                is_allowed &= ~are_near(others.keys, heap["key"][::-1][: self.settled[row]], rules.apart)
            subject = self._prepared(self._subjects.only(slice(row, row + 1)))
            waiting = np.flatnonzero(is_allowed)
            lower = self._bounds(subject, candidates, waiting, heap["upper"][0])
            kept = np.flatnonzero(lower <= heap["upper"][0])
            if len(kept):
                kept = kept[np.lexsort((others.keys[waiting[kept]], lower[kept]))]
                heap[:] = self._merged(heap, subject, candidates, others, waiting[kept], lower[kept])

    def _bounds(self, subject: Queries, candidates: Queries, chosen: np.ndarray, limit: float) -> np.ndarray:
        measure = self._measure
        if type(measure) not in (Euclidean, DTW):
            return np.zeros(len(chosen))
        low, high = envelope(subject.by_channel[0], getattr(measure, "radius", 0))
        outward = sum_error(2 * low.size, EPSILON)
        margin = np.sqrt(low.size * max(1.0, self._metric.weights.max())) * UNDERFLOW
        most = min((limit + margin) * outward**2, 1e154) ** 2
        squares = _keogh(low, high, candidates.by_channel, chosen, self._metric.weights, most)
        return np.asarray(np.maximum(np.sqrt(squares) / outward - margin, 0.0))

    def _merged(
        self,
        heap: np.ndarray,
        subject: Queries,
        candidates: Queries,
        others: JoinWindows,
        waiting: np.ndarray,
        lower: np.ndarray,
    ) -> np.ndarray:
        """Measure candidates in the order of their `lower` bounds, until the rest cannot enter the heap."""
        found = placeholders(0, np.inf)
        done = 0
        while True:
            batch = waiting[done : 2 * done + _FIRST_BATCH]
            done += len(batch)
            new = placeholders(len(batch), np.inf)
            distances = self._measure.distances(subject, np.zeros_like(batch), candidates.raw[batch])
            new["lower"] = new["upper"] = distances
            new["key"] = others.keys[batch]
            new["window_id"] = others.ids[batch]
            found = _in_order(
                np.concatenate([found, new[(distances <= heap["upper"][0]) & (distances < np.inf)]])
            )
            picks = found[pick_apart(found["key"][:, None], len(heap), self._rules.apart)]
            merged = _in_order(np.concatenate([heap, picks]))[: len(heap)][::-1]
            farthest = merged["upper"][0], merged["key"][0]
            if done == len(waiting) or (lower[done], others.keys[waiting[done]]) > farthest:
                return merged


def _in_order(entries: np.ndarray) -> np.ndarray:
    return np.asarray(entries[np.lexsort((entries["key"], entries["upper"]))])


@kernel(fastmath={"reassoc", "nnan"})
def _keogh(
    low: np.ndarray,
    high: np.ndarray,
    series: np.ndarray,
    chosen: np.ndarray,
    weights: np.ndarray,
    most: float,
) -> np.ndarray:
    """Return the squared gaps between an envelope and some ``series[i, channel, point]``, up to `most`."""
    squares = np.zeros(len(chosen))
    for at in range(len(chosen)):
        for channel in range(len(low)):
            for first in range(0, low.shape[1], 64):
                if squares[at] > most:
                    break
                x = series[chosen[at], channel, first : first + 64]
                floor = low[channel, first:]
                ceiling = high[channel, first:]
                total = 0.0
                for point in range(len(x)):
                    gap = max(floor[point] - x[point], 0.0) + max(x[point] - ceiling[point], 0.0)
                    total += gap * gap
                squares[at] += total * weights[channel]
    return squares
