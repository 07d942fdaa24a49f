"""`Index.suggest_length`: the periods of one signal, or those that a sample of signals share."""

import logging
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.arrays import to_arrow
from distindex.display import counted
from distindex.errors import InputError
from distindex.index.query.coordinator import Coordinator
from distindex.index.query.named import named_span
from distindex.index.query.stretches import locate, read_stretches
from distindex.index.session import Session
from distindex.index.shards.windows import WindowShard
from distindex.limits import MAX_LENGTH
from distindex.search.candidates import MATCH
from distindex.search.periods import periods
from distindex.search.windows import scattered_order
from distindex.times.spans import tick

log = logging.getLogger(__name__)

#: Without an id, so many signals are looked at. Of each signal, the last so many points are.
SAMPLE = 32
POINTS = 1 << 18
#: Periods that differ by no more than this share are the same.
_SAME = 0.05


class _Vote(NamedTuple):
    """A period of one signal, and the usual step of its times, in their stored units."""

    length: int
    score: float
    step: float


def suggest_length(session: Session, id: Any, id_where: Any = None) -> pa.Table:
    """Return what `Index.suggest_length` does."""
    coordinator = session.coordinator()
    if not coordinator.settings.windowed:
        raise InputError("suggest_length applies only to an index of windows; build with window='any'")
    if id is not None:
        span = named_span(coordinator, id, id_where)
        signals = np.array([[span.start, span.stop]])
    elif id_where is None:
        signals = _sample(coordinator)
    else:
        raise InputError("id_where narrows an id, so give id as well")
    votes = []
    for begin, end in signals.tolist():
        values, times, _ = read_stretches(coordinator, np.array([max(begin, end - POINTS)]), np.array([end]))
        found = periods(values, MAX_LENGTH)
        step = float(np.median(np.diff(times))) if found and times is not None else np.nan
        votes += [_Vote(*period, step) for period in found]
    if not votes:
        what = counted(len(signals), "signal") if id is None else f"{id!r:.80}"
        log.warning("no period was found in %s; mine at the length of the events that you look for", what)
    return _table(_pooled(votes), len(signals), coordinator.settings.layout.time_type)


def _sample(coordinator: Coordinator) -> np.ndarray:
    """Return ``[signal, (begin, end)]``: the positions of some signals from all over the index."""
    firsts = np.flatnonzero(coordinator.manifest.shards.parts == 0)
    firsts = firsts[scattered_order(len(firsts))[:SAMPLE]]
    found = coordinator.map_shards(_first_points, firsts)
    matches = np.zeros(sum(map(len, found)), MATCH)
    if not len(matches):
        return np.empty((0, 2), np.int64)
    matches["shard"], matches["address"] = firsts.repeat(list(map(len, found))), np.concatenate(found)
    signals = np.unique(np.column_stack(locate(coordinator, matches)[1:]), axis=0)
    return signals[scattered_order(len(signals))[:SAMPLE]]


def _first_points(shard: WindowShard) -> np.ndarray:
    """On a worker: return the addresses at which some of a bundle's rows begin."""
    begins, stops = shard.own_ranges.T
    begins = begins[(begins < stops) & shard.passing_rows(None)]
    return np.asarray(begins[scattered_order(len(begins))[:SAMPLE]])


def _pooled(votes: list[_Vote]) -> list[list[_Vote]]:
    """Group the votes for each period, with the greatest total score first."""
    groups: list[list[_Vote]] = []
    for vote in sorted(votes, key=lambda one: -one.score):
        same = (group for group in groups if abs(vote.length - group[0].length) <= _SAME * group[0].length)
        if (group := next(same, None)) is None:
            groups.append([vote])
        else:
            group.append(vote)
    return sorted(groups, key=lambda group: -sum(vote.score for vote in group))


def _table(groups: list[list[_Vote]], signals: int, time_type: pa.DataType | None) -> pa.Table:
    """Each group takes the length of its clearest vote, and its mean score over all the signals."""
    lengths = np.array([group[0].length for group in groups], np.int64)
    span = pa.nulls(len(groups))
    if time_type is not None:
        spans = lengths * np.array([group[0].step for group in groups])
        span = to_arrow(spans)
        if pa.types.is_temporal(time_type):
            span = to_arrow(np.rint(spans * tick(time_type)).astype(np.int64)).view(pa.duration("ns"))
    scores = np.array([sum(vote.score for vote in group) / signals for group in groups])
    counts = np.array(list(map(len, groups)), np.int64)
    return pa.table(
        {"length": to_arrow(lengths), "span": span, "score": to_arrow(scores), "signals": to_arrow(counts)}
    )
