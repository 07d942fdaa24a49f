"""Bounds on a shard's windows from its signals alone, for a query of any length."""

import numpy as np

from distindex.index.protocol.messages import Question
from distindex.index.worker.masks import passing_windows
from distindex.index.worker.signals import Signals
from distindex.search.candidates import make_candidates
from distindex.search.sliding.fft import sliding_bounds
from distindex.search.sliding.windows import window_starts
from distindex.search.tally import Grid, add_intervals
from distindex.search.thresholds import Thresholds


def _bounds(signals: Signals, question: Question, query: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The address, lower and upper bound of every window that starts in the shard and passes the filter."""
    settings = signals.opened.settings
    asked = question.queries.values[query]
    span = (signals.place.span[0], signals.place.span[1])
    stride = settings.stride or 1
    addresses, _, _ = window_starts(signals.values, signals.offsets, signals.gaps, len(asked), stride, span)
    if question.where is not None:
        addresses = addresses[passing_windows(signals, question.where, addresses)]
    return addresses, *sliding_bounds(signals.values, addresses, asked, settings.normalize)


def sliding_candidates(
    signals: Signals, question: Question, query: int, thresholds: Thresholds
) -> np.ndarray:
    """One query's candidates. The thresholds stay as they are."""
    addresses, lower, upper = _bounds(signals, question, query)
    reach = thresholds.exact_reaches()[query]
    k = thresholds.heap_size
    if 0 < k < len(upper):
        reach = min(reach, np.partition(upper, k - 1)[k - 1])
    near = np.flatnonzero(lower <= reach)
    return make_candidates(query, addresses[near], lower[near], upper[near])


def sliding_tally(signals: Signals, question: Question, grid: Grid, tally: np.ndarray) -> np.ndarray:
    """Add the windows whose bounds lie in one bin, and give the addresses of the others."""
    addresses, lower, upper = _bounds(signals, question, 0)
    edges = grid.bin_edges()
    decided = edges.searchsorted(lower, "right") == edges.searchsorted(upper, "right")
    add_intervals(tally, grid, lower[decided], upper[decided], np.ones(decided.sum()))
    return addresses[~decided]
