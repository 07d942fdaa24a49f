"""Every series within a radius of each query."""

from collections.abc import Iterator

import numpy as np

from distindex.errors import LimitError
from distindex.index.protocol.hits import Hits
from distindex.index.query.chunks import Chunk, Request, cut, in_chunks
from distindex.index.query.coordinator import Coordinator, is_flood
from distindex.index.query.cost import Cost
from distindex.index.query.exclusion import most_hidden, standing_apart
from distindex.limits import MAX_RESULT_ROWS
from distindex.search.margins import INCLUSIVE
from distindex.search.matches import ALL
from distindex.search.thresholds import Thresholds

#: The most candidates that one table of `within_batches` comes from.
_BATCH_ROWS = 1 << 18
_ADVICE = "use a smaller radius, or take them in batches (within_batches, write_within or --stream)"


class _RangeSearch:
    """One chunk's. Its thresholds are the radius, and never move."""

    def __init__(self, chunk: Chunk, radius: float):
        self._chunk = chunk
        self._radius = radius
        self.radii = np.full(chunk.size, radius * INCLUSIVE)
        self._coordinator = Coordinator(chunk, Thresholds.within(self.radii))

    def certain(self) -> int:
        """How many matches the shards' bounds alone show."""
        snapshot = self._chunk.snapshot
        if not snapshot.has_trees_for(self._chunk.question.queries.length):
            return 0
        inside = snapshot.overview.everything.bounds(self._chunk.question).upper <= self._radius
        return int((inside @ (snapshot.manifest.live * self._chunk.scope.certain)).sum())

    def candidates(self) -> Iterator[np.ndarray]:
        return self._coordinator.exact()

    def refine(self, candidates: np.ndarray) -> Hits:
        return self._coordinator.refine(candidates, self.radii, ALL)


class _Allowance:
    """Refuses a result as soon as it is sure to have more than `most` rows. Chunks share it."""

    def __init__(self, radius: float, most: int, hidden: int):
        self._radius = radius
        self._most = most
        self._hidden = hidden  # by one match, through exclusion
        self._finished: list[int] = []

    def expect(self, matches: int) -> None:
        """A chunk has at least this many matches before exclusion."""
        self._check(-(-matches // (self._hidden + 1)))
        held = max(self._most, MAX_RESULT_ROWS)
        if matches > held:
            raise LimitError(
                f"more than {held:,} windows lie within {self._radius:g} before exclusion, which is the "
                f"limit; {_ADVICE}"
            )

    def spend(self, rows: int) -> None:
        self._finished.append(rows)
        self._check(0)

    def _check(self, more: int) -> None:
        if sum(self._finished) + more > self._most:
            raise LimitError(
                f"more than {self._most:,} series lie within {self._radius:g}, which is the limit for one "
                f"result; {_ADVICE}"
            )


def within(request: Request, radius: float, exclusion: int, most: int) -> Hits:
    """The matches in order, of which at most `most` may be left after exclusion."""
    allowance = _Allowance(radius, most, most_hidden(request.snapshot.settings, exclusion))

    def search(chunk: Chunk) -> Hits:
        ranged = _RangeSearch(chunk, radius)
        found: list[Hits] = []
        held = 0
        for candidates in ranged.candidates():
            if not found and is_flood(candidates):
                allowance.expect(ranged.certain())
            allowance.expect(held + int((candidates["upper"] <= radius).sum()))
            found.append(ranged.refine(candidates))
            held += len(found[-1])
            allowance.expect(held)
        hits = Hits.merged(found, ranged.radii)
        if exclusion:
            hits = hits.select(np.flatnonzero(standing_apart(chunk.snapshot, hits, exclusion)))
        allowance.spend(len(hits))
        return hits

    return in_chunks(request, search)


def within_batches(request: Request, radius: float) -> Iterator[Hits]:
    """The matches, a bounded part at a time."""
    for rows in cut(request, neighbours=0, at_once=1):
        ranged = _RangeSearch(request.chunk(rows, Cost(), alone=True), radius)
        for candidates in ranged.candidates():
            for start in range(0, len(candidates), _BATCH_ROWS):
                hits = ranged.refine(candidates[start : start + _BATCH_ROWS])
                if hits:
                    yield hits.renumbered(np.arange(rows.start, rows.stop))
