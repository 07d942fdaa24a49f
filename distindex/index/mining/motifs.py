"""The nearest pairs that stand apart.

Only rows within a radius matter, and the radius falls as rows come in. Under a small one a task passes over
nearly all pairs.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from distindex.index.mining.job import Job, Wish
from distindex.index.mining.mine import Mine, neighbours
from distindex.index.mining.parts import Sizes
from distindex.index.mining.rows import NO_ROWS, by_distance, paired, together
from distindex.index.protocol.spans import spots_of
from distindex.index.query.snapshot import Snapshot
from distindex.search.joining.picking import are_near, pick, sure_row

#: A round keeps at least this many of the nearest rows. If they hold too few motifs, another follows.
KEPT_ROWS = 1 << 14
#: With fewer parts, meeting each pair from one side saves too little.
_SCOUTED_PARTS = 3

_Task = Callable[..., tuple[np.ndarray, float]]


def _members(rows: np.ndarray) -> np.ndarray:
    return np.column_stack([rows["key"], rows["other_key"]])


class _Round(NamedTuple):
    taken: np.ndarray  # the members of the motifs that earlier rounds found
    wanted: int
    exclusion: int
    kept: int
    #: Whether a task narrows the radius by rows that are not yet final, which can leave too few.
    is_hasty: bool

    def usable(self, rows: np.ndarray, radius: float) -> np.ndarray:
        rows = paired(rows.compress(rows["distance"] <= radius))
        return rows.compress(~are_near(_members(rows), self.taken, self.exclusion).any(axis=1))

    def radius(self, rows: np.ndarray, radius: float) -> float:
        """Narrow it by some usable rows, in order."""
        last = sure_row(_members(rows[: self.kept]), self.wanted, self.exclusion)
        if last is None and len(rows) >= self.kept:
            last = self.kept - 1
        return radius if last is None else min(radius, float(rows["distance"][last]))


def _nearest_rows(
    snapshot: Snapshot, job: Job, spans: np.ndarray, turn: _Round, radius: float
) -> tuple[np.ndarray, float]:
    """A part's first usable rows, and the radius beyond which it did not look."""

    def narrow(rows: np.ndarray) -> float:
        nonlocal radius
        rows = turn.usable(rows, radius)
        radius = turn.radius(rows.take(np.argsort(rows["distance"])), radius)
        return radius

    rows = neighbours(snapshot, job, spans, Wish(limit=radius, narrow=narrow if turn.is_hasty else None))
    return by_distance(snapshot, turn.usable(rows, radius), turn.kept), radius


def _among_later(
    sizes: Sizes, snapshot: Snapshot, job: Job, spans: np.ndarray, turn: _Round, radius: float
) -> tuple[np.ndarray, float]:
    """`_nearest_rows`, with no neighbour from an earlier part."""
    others = np.concatenate(job.blocks)
    is_later = spots_of(others["shard"], others["first"]) >= spots_of(spans["shard"][0], spans["first"][0])
    return _nearest_rows(snapshot, job.within(sizes.blocks(others[is_later])), spans, turn, radius)


def _among(
    blocks: list[np.ndarray], snapshot: Snapshot, job: Job, spans: np.ndarray, turn: _Round, radius: float
) -> tuple[np.ndarray, float]:
    return _nearest_rows(snapshot, job.within(blocks), spans, turn, radius)


def _first_rows(mine: Mine, task: _Task, turn: _Round, radius: float, label: str) -> tuple[np.ndarray, float]:
    """Some first usable rows that a task gives for all the parts, and the radius that they narrowed."""
    rows = NO_ROWS
    calls = ((spans, turn, radius) for spans in mine.scattered())
    for found, looked in mine.tracked(mine.run(task, calls), len(mine.parts), label):
        radius = min(radius, looked)
        rows = together([rows, found])
        rows = by_distance(mine.snapshot, rows.compress(rows["distance"] <= radius), turn.kept)
        radius = turn.radius(rows, radius)
    return rows, radius


def _scouted(mine: Mine, turn: _Round) -> tuple[_Task, float]:
    """A quicker task for the first round, and the radius within which it gives the rows of the self-join.

    Each part first meets only itself and the later ones. Take a subject whose nearest is within the radius.
    Either that was found for it, or that is in an earlier part and so has a row of its own.
    """
    rows, radius = _first_rows(mine, partial(_among_later, mine.sizes), turn, np.inf, "finding near pairs")
    if len(rows) == turn.kept:  # some that tie with the last may have been cut off
        rows = rows.compress(rows["distance"] < rows["distance"][-1])
        radius = min(radius, float(rows["distance"].max(initial=0)))
    if not len(rows):
        return _nearest_rows, np.inf
    rows = rows.compress(rows["distance"] <= radius)
    members = np.union1d(rows["spot"], rows["other_spot"])
    return partial(_among, mine.sizes.blocks(mine.sizes.spans_at(members))), radius


def motifs(mine: Mine, k: int) -> np.ndarray:
    job = mine.job
    found = NO_ROWS
    is_hasty = True
    may_scout = mine.is_mutual and bool(job.blocks) and len(mine.parts) >= _SCOUTED_PARTS
    while len(found) < k:
        wanted = k - len(found)
        turn = _Round(_members(found), wanted, job.exclusion, max(KEPT_ROWS, 4 * wanted), is_hasty)
        task, radius = _scouted(mine, turn) if may_scout else (_nearest_rows, np.inf)
        rows, radius = _first_rows(mine, task, turn, radius, "finding motifs")
        found = together([found, rows.take(pick(_members(rows), wanted, job.exclusion))])
        if radius == np.inf:  # these were all the rows that there are
            break
        is_hasty = is_hasty and len(rows) == turn.kept
        may_scout = False
    return found
