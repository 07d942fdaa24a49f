"""What one call mines, and what a task is asked to find of it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from distindex.index.mining.atlas import Atlas
from distindex.index.protocol.messages import Question
from distindex.index.query.chunks import Chunk
from distindex.index.query.cost import Cost
from distindex.index.query.snapshot import Snapshot
from distindex.index.where.filter import Filter
from distindex.search.metric import Euclidean, Prepared


class Job(NamedTuple):
    """What all the tasks of a call share."""

    where: Filter | None
    among: Filter | None
    length: int
    exclusion: int
    hidden: int  # the most possible neighbours that a subject excludes, itself included
    flat_range: float | None  # a subject whose values span no more than this is left out
    candidates: int  # the possible neighbours
    blocks: list[np.ndarray]  # for windows: their spans
    atlas: Atlas | None  # for windows

    def keeps(self, ranges: np.ndarray) -> np.ndarray:
        """Which subjects take part, from the range of each in each channel."""
        return np.asarray((ranges > (-1 if self.flat_range is None else self.flat_range)).any(axis=1))

    def within(self, blocks: list[np.ndarray]) -> "Job":
        """With only these of its windows as possible neighbours. A search of the index still finds any."""
        return self._replace(blocks=blocks, candidates=sum(int(block["count"].sum()) for block in blocks))

    def chunk(self, snapshot: Snapshot, queries: Prepared) -> Chunk:
        """A search of the index for these subjects' neighbours."""
        question = Question(queries, Euclidean(snapshot.settings.normalize), self.among)
        return Chunk(snapshot, snapshot.scopes.of(self.among), question, Cost(), alone=False)


class Wish(NamedTuple):
    """Which neighbours of its subjects a task must find."""

    k: int = 1
    limit: float = np.inf  # none that are farther
    floor: float = 0.0  # for a subject with k nearer than this, any such k will do
    is_rough: bool = False  # any k will do, if they are likely to be near
    #: Called now and then with rows of upper bounds, for k = 1. It gives a smaller `limit`.
    narrow: Callable[[np.ndarray], float] | None = None
