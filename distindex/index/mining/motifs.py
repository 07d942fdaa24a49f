"""The nearest pairs that stand apart.

Only rows within a radius matter, and the radius falls as rows come in. Under a small one a task passes over
nearly all pairs.
"""

from typing import NamedTuple

import numpy as np

from distindex.index.mining.job import Job, Wish
from distindex.index.mining.mine import Mine, neighbours
from distindex.index.mining.rows import NO_ROWS, by_distance, paired, together
from distindex.index.query.snapshot import Snapshot
from distindex.search.joining.picking import are_near, pick, sure_row

#: A round keeps at least this many of the nearest rows. If they hold too few motifs, another follows.
KEPT_ROWS = 1 << 14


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


def _first_rows(mine: Mine, turn: _Round) -> tuple[np.ndarray, bool]:
    """Some first usable rows of the self-join, and whether those are all that there are."""
    rows = NO_ROWS
    radius = np.inf
    calls = ((spans, turn, radius) for spans in mine.scattered())
    for found, looked in mine.tracked(mine.run(_nearest_rows, calls), len(mine.parts), "finding motifs"):
        radius = min(radius, looked)
        rows = together([rows, found])
        rows = by_distance(mine.snapshot, rows.compress(rows["distance"] <= radius), turn.kept)
        radius = turn.radius(rows, radius)
    return rows, radius == np.inf


def motifs(mine: Mine, k: int) -> np.ndarray:
    job = mine.job
    found = NO_ROWS
    is_hasty = True
    while len(found) < k:
        wanted = k - len(found)
        turn = _Round(_members(found), wanted, job.exclusion, max(KEPT_ROWS, 4 * wanted), is_hasty)
        rows, are_all = _first_rows(mine, turn)
        found = together([found, rows.take(pick(_members(rows), wanted, job.exclusion))])
        if are_all:
            break
        is_hasty = is_hasty and len(rows) == turn.kept
    return found
