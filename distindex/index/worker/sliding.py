"""Bounds on a shard's windows from its signals alone, for a query of any length."""

from collections.abc import Iterator

import numpy as np

from distindex.index.protocol.messages import Question
from distindex.index.worker.scenes import Scene, allowed_scenes
from distindex.index.worker.signals import Signals
from distindex.search.candidates import joined, make_candidates
from distindex.search.sliding.bounds import make_pattern
from distindex.search.sliding.runs import count_windows
from distindex.search.sliding.sweep import Bounded, sweep
from distindex.search.tally import Grid, add_intervals
from distindex.search.thresholds import Thresholds
from distindex.search.warping.funnel import Goal
from distindex.search.warping.windows import sweep_envelope


def _sweep(signals: Signals, scene: Scene, question: Question, query: int, goal: Goal) -> Iterator[Bounded]:
    """The FFT serves one channel as it is. Several, or any warping, go by the query's envelope."""
    queries = question.queries
    radius = question.metric.radius
    normalize = signals.opened.settings.normalize
    windows = (scene.values, scene.own_runs(), signals.stride)
    if radius or queries.channels > 1:
        parts = sweep_envelope(*windows, queries.target(query, radius), normalize, goal)
    else:
        parts = sweep(*windows, make_pattern(queries.values[query], normalize), goal.limit[0], goal.heap)
    for found in parts:
        yield found._replace(addresses=scene.addresses(found.addresses))


def sliding_candidates(
    signals: Signals, question: Question, query: int, thresholds: Thresholds
) -> np.ndarray:
    """One query's candidates. The thresholds' heaps stay as they are."""
    goal = Goal.of(thresholds, query)._replace(shrink=1.0)
    heap = goal.heap
    found = joined(
        [
            make_candidates(query, *part)
            for scene in allowed_scenes(signals, question.where, question.queries.length)
            for part in _sweep(signals, scene, question, query, goal)
        ]
    )
    return found.compress(found["lower"] <= heap[0]) if len(heap) else found


def sliding_tally(signals: Signals, question: Question, grid: Grid, tally: np.ndarray) -> np.ndarray:
    """Add the windows whose bounds lie in one bin or beyond all, and give the others' sorted addresses."""
    edges = grid.bin_edges()
    beyond = 0
    undecided = [np.empty(0, np.int64)]
    for scene in allowed_scenes(signals, question.where, question.queries.length):
        beyond += count_windows(scene.runs, signals.stride)
        for addresses, lower, upper in _sweep(
            signals, scene, question, 0, Goal(np.array(edges[-1:]), np.empty(0))
        ):
            decided = edges.searchsorted(lower, "right") == edges.searchsorted(upper, "right")
            add_intervals(tally, grid, lower[decided], upper[decided], np.ones(decided.sum()))
            undecided.append(addresses[~decided])
            beyond -= len(addresses)
    last_edge = np.array([edges[-1]])
    add_intervals(tally, grid, last_edge, last_edge, np.array([float(beyond)]))
    return np.sort(np.concatenate(undecided))
