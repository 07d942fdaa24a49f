"""Motifs: the nearest pairs that stand apart.

Only pairs within a radius matter, and the radius falls as pairs come in. Under a small one a task prunes
nearly everything. Each round keeps the nearest pairs that no earlier motif excludes.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from distindex.index.mining.neighbours import NeighbourOptions, neighbours
from distindex.index.mining.pairs import (
    NO_PAIRS,
    by_distance,
    concat_pairs,
    with_neighbour,
)
from distindex.index.mining.parts import PartSizes
from distindex.index.mining.plan import MiningJob, MiningOptions, MiningPlan, is_list, plans
from distindex.index.mining.results import Mined, Motifs
from distindex.index.query.coordinator import Coordinator
from distindex.index.query.stretches import window_ids
from distindex.index.session import Session
from distindex.limits import MAX_K, whole_number
from distindex.search.matrix_profile.neighbours import are_near, pick_apart, sufficient_row

#: A round keeps at least this many of the nearest rows. If they hold too few motifs, another follows.
KEPT_ROWS = 1 << 14
#: With fewer parts, comparing each pair from only one side saves too little.
_HALVED_FROM = 3

_Task = Callable[..., tuple[np.ndarray, float]]


def _members(rows: np.ndarray) -> np.ndarray:
    return np.column_stack([rows["key"], rows["other_key"]])


class _Round(NamedTuple):
    taken: np.ndarray  # the members of the motifs that earlier rounds found
    wanted: int
    exclusion: int
    kept: int
    #: Whether a task narrows the radius by rows that are not yet final, which can leave too few.
    is_speculative: bool

    def usable(self, rows: np.ndarray, radius: float) -> np.ndarray:
        rows = with_neighbour(rows.compress(rows["distance"] <= radius))
        return rows.compress(~are_near(_members(rows), self.taken, self.exclusion).any(axis=1))

    def radius(self, rows: np.ndarray, radius: float) -> float:
        """Narrow the radius by some usable pairs, which are sorted by distance."""
        last = sufficient_row(_members(rows[: self.kept]), self.wanted, self.exclusion)
        if last is None and len(rows) >= self.kept:
            last = self.kept - 1
        return radius if last is None else min(radius, float(rows["distance"][last]))


def _nearest_rows(
    coordinator: Coordinator, job: MiningJob, spans: np.ndarray, round: _Round, radius: float
) -> tuple[np.ndarray, float]:
    """Return a part's nearest usable pairs, and the radius beyond which it did not look."""

    def narrow(rows: np.ndarray) -> float:
        nonlocal radius
        rows = round.usable(rows, radius)
        radius = round.radius(rows.take(np.argsort(rows["distance"])), radius)
        return radius

    rows = neighbours(
        coordinator,
        job,
        spans,
        NeighbourOptions(limit=radius, narrow=narrow if round.is_speculative else None, taken=round.taken),
    )
    return by_distance(coordinator, round.usable(rows, radius), round.kept), radius


def _among_later(
    sizes: PartSizes,
    coordinator: Coordinator,
    job: MiningJob,
    spans: np.ndarray,
    round: _Round,
    radius: float,
) -> tuple[np.ndarray, float]:
    """Return `_nearest_rows`, with no neighbour from an earlier part."""
    others = np.concatenate(job.blocks)
    is_later = window_ids(others["shard"], others["first"]) >= window_ids(
        spans["shard"][0], spans["first"][0]
    )
    return _nearest_rows(coordinator, job.within(sizes.blocks(others[is_later])), spans, round, radius)


def _among(
    blocks: list[np.ndarray],
    coordinator: Coordinator,
    job: MiningJob,
    spans: np.ndarray,
    round: _Round,
    radius: float,
) -> tuple[np.ndarray, float]:
    return _nearest_rows(coordinator, job.within(blocks), spans, round, radius)


def _first_rows(
    plan: MiningPlan, task: _Task, round: _Round, radius: float, label: str
) -> tuple[np.ndarray, float]:
    """Run a task on every part. Return the nearest usable pairs, and the radius that they narrowed."""
    rows = NO_PAIRS
    calls = ((spans, round, radius) for spans in plan.scattered())
    for found, looked in plan.tracked(plan.run(task, calls), len(plan.parts), label):
        radius = min(radius, looked)
        rows = concat_pairs([rows, found])
        rows = by_distance(plan.coordinator, rows.compress(rows["distance"] <= radius), round.kept)
        radius = round.radius(rows, radius)
    return rows, radius


def _after_half_join(plan: MiningPlan, round: _Round) -> tuple[_Task, float]:
    """Return a quicker task for the first round, and the radius within which it equals the self-join.

    Each part is first joined only to itself and later ones. Take a subject whose nearest is within the
    radius. Either that was found for it, or that is in an earlier part and so has a pair of its own.
    """
    rows, radius = _first_rows(plan, partial(_among_later, plan.sizes), round, np.inf, "finding near pairs")
    if len(rows) == round.kept:  # some that tie with the last may have been cut off
        rows = rows.compress(rows["distance"] < rows["distance"][-1])
        radius = min(radius, float(rows["distance"].max(initial=0)))
    if not len(rows):
        return _nearest_rows, np.inf
    rows = rows.compress(rows["distance"] <= radius)
    members = np.union1d(rows["window_id"], rows["other_window_id"])
    return partial(_among, plan.sizes.blocks(plan.sizes.spans_at(members))), radius


def motifs(session: Session, options: MiningOptions, k: int) -> Motifs:
    k = whole_number("k", k, 1, MAX_K)
    return Motifs([_motifs(plan, k) for plan in plans(session, options)], is_list(options.length), k)


def _motifs(plan: MiningPlan, k: int) -> Mined:
    job = plan.job
    found = NO_PAIRS
    is_speculative = True
    may_halve = plan.is_mutual and bool(job.blocks) and len(plan.parts) >= _HALVED_FROM
    while len(found) < k:
        wanted = k - len(found)
        round = _Round(_members(found), wanted, job.exclusion, max(KEPT_ROWS, 4 * wanted), is_speculative)
        task, radius = _after_half_join(plan, round) if may_halve else (_nearest_rows, np.inf)
        rows, radius = _first_rows(plan, task, round, radius, "finding motifs")
        found = concat_pairs([found, rows.take(pick_apart(_members(rows), wanted, job.exclusion))])
        if radius == np.inf:  # these were all the rows that there are
            break
        is_speculative = is_speculative and len(rows) == round.kept
        may_halve = False
    if not len(found):
        plan.explain_no_rows()
    return Mined(plan, found)
