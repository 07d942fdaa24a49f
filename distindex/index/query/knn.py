"""The k nearest series to each query of a chunk."""

from typing import NamedTuple

import numpy as np

from distindex.index.protocol.hits import Hits
from distindex.index.query.chunks import Chunk
from distindex.index.query.coordinator import Coordinator, is_flood
from distindex.index.query.leaves import by_leaves
from distindex.search.candidates import most_promising, ranks
from distindex.search.thresholds import Thresholds, unlimited


class Wanted(NamedTuple):
    """How many neighbours, and how much accuracy may be given up for speed."""

    k: int
    epsilon: float = 0.0
    max_leaves: int | None = None

    @property
    def is_exact(self) -> bool:
        return not self.epsilon and self.max_leaves is None


def nearest(chunk: Chunk, wanted: Wanted, limit: np.ndarray | None = None) -> Hits:
    """The k nearest of each query, in order; with a `limit` for each, only of those that are no farther."""
    k = wanted.k
    size = chunk.size
    # The k-th distance measured so far. Unlike the thresholds, it rests neither on the shards' guarantee,
    # whose series epsilon may pass over, nor on epsilon: what was pruned relied on these being kept.
    kth = unlimited(size) if limit is None else np.array(limit, np.float64)
    coordinator = Coordinator(chunk, Thresholds.nearest(k, kth.copy(), wanted.epsilon))
    found = coordinator.exact() if wanted.max_leaves is None else by_leaves(coordinator, wanted.max_leaves)

    is_warped = chunk.question.metric.radius > 0
    hits = Hits()
    for pending in found:
        more_may_come = is_flood(pending)
        # The first few give a true distance, which the others' bounds must beat. A lone query would rather
        # read a few more than wait for another round.
        each = 3 * k + 64 if size == 1 else k + k // 2 + 4
        if is_warped:  # where measuring costs more, and the bounds are looser
            each = min(each, 2 * k + 12)
        while len(pending):
            now, pending = most_promising(pending, each)
            measured = coordinator.refine(now, kth, k)
            hits = Hits.merged([hits.trimmed(), measured], kth, k) if hits else measured
            if not (len(pending) or more_may_come):  # as usual, one round was all
                break
            last = hits.matches.compress(ranks(hits.matches["query"]) == k - 1)
            kth[last["query"]] = last["distance"]
            np.minimum(coordinator.thresholds.limit, kth, out=coordinator.thresholds.limit)
            pending = pending.compress(pending["lower"] <= kth[pending["query"]])
            each = each + each // 4 if is_warped else 8 * each
    return hits
