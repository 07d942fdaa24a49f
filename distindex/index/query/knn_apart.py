"""The k nearest windows that stand apart: search for a few more than k, and widen until k of them do."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from distindex.errors import LimitError
from distindex.index.protocol.hits import Hits
from distindex.index.query.chunks import CHUNK_CELLS, Chunk
from distindex.index.query.exclusion import most_hidden, standing_apart
from distindex.index.query.knn import Wanted, nearest
from distindex.limits import MAX_RESULT_ROWS
from distindex.search.candidates import ranks

#: A first attempt takes this many windows for each that is wanted.
_FIRST_SHARE = 8
#: Measuring this many values costs little beside sliding over the signals again.
_CHEAP_VALUES = 1 << 20


class Forbidden(NamedTuple):
    """Hits that are no answers, and so hide no others."""

    most: int  # of one query
    mask: Callable[[Hits], np.ndarray]


def _first_guess(chunk: Chunk, k: int, hidden: int) -> int:
    """How many of the nearest windows are likely to hold k that stand apart."""
    length = chunk.question.queries.length
    if chunk.question.metric.radius:
        # A match's neighbours are nearly as good once they are warped, and a second attempt costs the most.
        return max(_FIRST_SHARE * k, min(k * hidden // 4, _CHEAP_VALUES // length))
    if chunk.snapshot.has_trees_for(length):  # which prune the less, the more are taken
        return _FIRST_SHARE * k
    # Sliding costs the same for few as for many. In a smooth signal each match brings a share of those that
    # it hides, about a twentieth in a random walk.
    return max(_FIRST_SHARE * k, min(k * hidden // 8, _CHEAP_VALUES // length))


def _attempt(
    chunk: Chunk, wanted: Wanted, exclusion: int, taken: int, forbidden: Forbidden | None
) -> tuple[Hits, np.ndarray]:
    """Up to k that stand apart among each query's `taken` nearest, and for whom more might give more."""
    hits = nearest(chunk, wanted._replace(k=taken))
    ran_out = np.bincount(hits.matches["query"], minlength=chunk.size) < taken
    if forbidden is not None and hits:
        hits = hits.select(np.flatnonzero(~forbidden.mask(hits)))
    if exclusion:
        hits = hits.select(np.flatnonzero(standing_apart(chunk.snapshot, hits, exclusion)))
    hits = hits.select(np.flatnonzero(ranks(hits.matches["query"]) < wanted.k))
    short = np.bincount(hits.matches["query"], minlength=chunk.size) < wanted.k
    return hits, short & ~ran_out


def nearest_apart(chunk: Chunk, wanted: Wanted, exclusion: int, forbidden: Forbidden | None = None) -> Hits:
    """The choice among the best few is the start of the choice among all, so it is exact."""
    hidden = most_hidden(chunk.snapshot.settings, exclusion)
    if not hidden and forbidden is None:
        return nearest(chunk, wanted)
    spare = 0 if forbidden is None else forbidden.most
    enough = (wanted.k - 1) * (hidden + 1) + 1 + spare  # this many always hold k that stand apart
    taken = min(
        enough,
        _first_guess(chunk, wanted.k, hidden) + min(spare, _CHEAP_VALUES // chunk.question.queries.length),
    )
    waiting = np.arange(chunk.size)
    found = []
    while len(waiting):
        if taken > MAX_RESULT_ROWS:
            raise LimitError(
                f"an exclusion of {exclusion:,} hides over {MAX_RESULT_ROWS:,} matches; lower it"
            )
        again = []
        parts = min(len(waiting), -(-len(waiting) * taken // CHUNK_CELLS))
        for rows in np.array_split(waiting, parts):
            hits, unfinished = _attempt(chunk.only(rows), wanted, exclusion, taken, forbidden)
            finished = hits.select(np.flatnonzero(~unfinished[hits.matches["query"]]))
            if chunk.size == 1 and not unfinished[0]:  # there is nothing to join it to
                return finished
            found.append(finished.renumbered(rows).trimmed())
            again.append(rows[unfinished])
        waiting = np.concatenate(again)
        taken = min(enough, 4 * taken)
    hits = Hits.join(found)
    return hits.select(np.argsort(hits.matches["query"], kind="stable"))
