"""Bounds on a shard's windows from its signals alone, for a query of any length."""

from collections.abc import Iterator

import numpy as np

from distindex.index.protocol.messages import Question
from distindex.index.worker.masks import passing_runs
from distindex.index.worker.signals import Signals
from distindex.search.candidates import joined, make_candidates
from distindex.search.sliding.bounds import make_pattern
from distindex.search.sliding.runs import count_windows, whole_stretches, window_runs
from distindex.search.sliding.sweep import Bounded, sweep
from distindex.search.tally import Grid, add_intervals
from distindex.search.thresholds import Thresholds


def _stride(signals: Signals) -> int:
    return signals.opened.settings.stride or 1


def _allowed_runs(signals: Signals, question: Question) -> np.ndarray:
    """The windows of the queries' length that start in the shard and pass the filter."""
    stretches = signals.opened.memory.remember(
        ("stretches", signals.place.bundle),
        lambda: whole_stretches(signals.values, signals.offsets, signals.gaps),
    )
    first, stop = signals.place.span
    runs = window_runs(stretches, question.queries.length, _stride(signals), (first, stop))
    if question.where is None:
        return runs
    return passing_runs(signals, question.where, runs, _stride(signals))


def _sweep(
    signals: Signals, runs: np.ndarray, query: np.ndarray, limit: float, heap: np.ndarray
) -> Iterator[Bounded]:
    pattern = make_pattern(query, signals.opened.settings.normalize)
    return sweep(signals.values, runs, _stride(signals), pattern, limit, heap)


def sliding_candidates(
    signals: Signals, question: Question, query: int, thresholds: Thresholds
) -> np.ndarray:
    """One query's candidates. The thresholds stay as they are."""
    runs = _allowed_runs(signals, question)
    limit = thresholds.limit[query]
    heap = thresholds.best[query].copy()
    parts = _sweep(signals, runs, question.queries.values[query], limit, heap)
    found = joined([make_candidates(query, *part) for part in parts])
    return found.compress(found["lower"] <= heap[0]) if len(heap) else found


def sliding_tally(signals: Signals, question: Question, grid: Grid, tally: np.ndarray) -> np.ndarray:
    """Add the windows whose bounds lie in one bin or beyond all, and give the others' sorted addresses."""
    runs = _allowed_runs(signals, question)
    edges = grid.bin_edges()
    beyond = count_windows(runs, _stride(signals))
    undecided = [np.empty(0, np.int64)]
    for addresses, lower, upper in _sweep(signals, runs, question.queries.values[0], edges[-1], np.empty(0)):
        decided = edges.searchsorted(lower, "right") == edges.searchsorted(upper, "right")
        add_intervals(tally, grid, lower[decided], upper[decided], np.ones(decided.sum()))
        undecided.append(addresses[~decided])
        beyond -= len(addresses)
    last_edge = np.array([edges[-1]])
    add_intervals(tally, grid, last_edge, last_edge, np.array([float(beyond)]))
    return np.sort(np.concatenate(undecided))
