"""Fetching windows for a join: a part's subjects, and their possible neighbours a block at a time.

Against their own signals, subjects are grouped by signal, and only those signals are fetched.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from distindex.index.mining import parts
from distindex.index.mining.parts import PartSizes, fetch_excerpt
from distindex.index.mining.plan import MiningJob, span_more_than
from distindex.index.query.coordinator import Coordinator
from distindex.index.query.stretches import window_ids
from distindex.search.matrix_profile.packing import JoinWindows, stitched
from distindex.search.windows import scattered_order

#: Short signals are fetched together, up to the values of so many blocks. Each fetch visits every partition.
_BLOCKS_AT_ONCE = 4


class Candidates(NamedTuple):
    """The possible neighbours of some subjects."""

    size: int  # about how many
    blocks: Callable[[], Iterator[JoinWindows]]  # begins a pass over them


def fetch_subjects(coordinator: Coordinator, job: MiningJob, spans: np.ndarray) -> JoinWindows:
    subjects = _fetch(coordinator, job, spans, are_subjects=True)
    return subjects.only(span_more_than(subjects.ranges, job.flat_range))


def _fetch_candidates(coordinator: Coordinator, job: MiningJob, spans: np.ndarray) -> JoinWindows:
    others = _fetch(coordinator, job, spans, are_subjects=False)
    least = job.flat_neighbour_range
    return others if least is None else others.only(span_more_than(others.ranges, least))


def _fetch(coordinator: Coordinator, job: MiningJob, spans: np.ndarray, are_subjects: bool) -> JoinWindows:
    """Return the compared channels of some windows, in the order of their keys."""
    offsets = job.offsets
    assert offsets is not None
    # "Past" compares a subject's first point with a candidate's last: by time, or by place in the signal.
    point = 0 if are_subjects else job.length - 1
    by_time = job.against == "past" and coordinator.settings.layout.time_type is not None
    where = job.where if are_subjects else job.among
    excerpt = fetch_excerpt(coordinator, spans, where, job.length, point if by_time else None)
    keys = offsets.keys_of(excerpt.ids)
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    clocks = excerpt.clocks[order] if by_time else None
    if job.is_past and not by_time:
        clocks = keys - offsets.origins[offsets.signals_of(keys)] + point
    values = excerpt.values if job.measure.channels is None else excerpt.values[list(job.measure.channels)]
    values, starts = stitched(np.array(values), job.length, excerpt.starts[order], keys)
    return JoinWindows.of(values, job.length, starts, keys, excerpt.ids[order], clocks)


def _blocks(
    coordinator: Coordinator, job: MiningJob, blocks: list[np.ndarray], first: int
) -> Iterator[JoinWindows]:
    """Yield the `first` block, where the most alike tend to be, and then those from all over."""
    for step in scattered_order(len(blocks)).tolist():
        yield _fetch_candidates(coordinator, job, blocks[(first + step) % len(blocks)])


def all_candidates(coordinator: Coordinator, job: MiningJob, subjects: JoinWindows) -> Candidates:
    begins = np.array([window_ids(block["shard"][0], block["first"][0]) for block in job.blocks])
    own = max(0, int(begins.searchsorted(subjects.ids.min(), "right")) - 1)
    return Candidates(job.candidates, partial(_blocks, coordinator, job, job.blocks, own))


def own_candidates(
    coordinator: Coordinator, job: MiningJob, subjects: JoinWindows
) -> Iterator[tuple[slice, Candidates]]:
    """Yield the rows of each signal's subjects, with that signal's candidates if it has any."""
    offsets = job.offsets
    assert offsets is not None
    signals, firsts = np.unique(offsets.signals_of(subjects.keys), return_index=True)
    rows = [slice(*ends) for ends in pairwise([*firsts.tolist(), subjects.size])]
    spans, keys = offsets.by_signal(np.concatenate(job.blocks), coordinator.settings.stride or 1, signals)
    owners = signals.searchsorted(offsets.signals_of(keys))
    if job.is_past:
        is_earlier = keys < np.maximum.reduceat(subjects.keys, firsts)[owners]
        spans, keys, owners = spans[is_earlier], keys[is_earlier], owners[is_earlier]
    most = _BLOCKS_AT_ONCE * parts.BLOCK_POINTS // coordinator.settings.layout.point_values
    points = np.bincount(owners, spans["points"], len(signals))

    for own in np.flatnonzero(points > most).tolist():
        is_own = owners == own
        blocks = PartSizes(coordinator.settings, job.length, 1).blocks(spans[is_own])
        nearest = int((keys[is_own] < subjects.keys[firsts[own]]).mean() * (len(blocks) - 1))
        size = int(spans["count"][is_own].sum())
        yield rows[own], Candidates(size, partial(_blocks, coordinator, job, blocks, nearest))

    short = np.flatnonzero((points > 0) & (points <= most))
    batches = np.cumsum(points[short]) // most
    for batch in np.unique(batches):
        together = short[batches == batch]
        others = _fetch_candidates(coordinator, job, spans[np.isin(owners, together)])
        found = offsets.signals_of(others.keys)
        for own in together.tolist():
            some = others.only(slice(*found.searchsorted([signals[own], signals[own] + 1])))
            yield rows[own], Candidates(some.size, partial(iter, [some]))
