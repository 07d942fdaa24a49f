"""The k nearest windows that stand apart: search for a few more than k, and widen until k of them do."""

from dataclasses import replace

import numpy as np

from distindex.errors import LimitError
from distindex.index.protocol.hits import Hits
from distindex.index.query.chunks import CHUNK_CELLS, Chunk
from distindex.index.query.exclusion import most_hidden, standing_apart
from distindex.index.query.knn import Wanted, nearest
from distindex.limits import MAX_RESULT_ROWS
from distindex.search.candidates import ranks


def _attempt(chunk: Chunk, wanted: Wanted, exclusion: int, taken: int) -> tuple[Hits, np.ndarray]:
    """Up to k that stand apart among each query's `taken` nearest, and for whom more might give more."""
    hits = nearest(chunk, replace(wanted, k=taken))
    ran_out = np.bincount(hits.matches["query"], minlength=chunk.size) < taken
    hits = hits.select(np.flatnonzero(standing_apart(chunk.snapshot, hits, exclusion)))
    hits = hits.select(np.flatnonzero(ranks(hits.matches["query"]) < wanted.k))
    short = np.bincount(hits.matches["query"], minlength=chunk.size) < wanted.k
    return hits, short & ~ran_out


def nearest_apart(chunk: Chunk, wanted: Wanted, exclusion: int) -> Hits:
    """The choice among the best few is the start of the choice among all, so it is exact."""
    hidden = most_hidden(chunk.snapshot.settings, exclusion)
    if not hidden:
        return nearest(chunk, wanted)
    enough = (wanted.k - 1) * (hidden + 1) + 1  # this many always hold k that stand apart
    taken = min(enough, 8 * wanted.k)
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
            hits, unfinished = _attempt(chunk.only(rows), wanted, exclusion, taken)
            finished = hits.select(np.flatnonzero(~unfinished[hits.matches["query"]]))
            found.append(finished.renumbered(rows).trimmed())
            again.append(rows[unfinished])
        waiting = np.concatenate(again)
        taken = min(enough, 4 * taken)
    hits = Hits.join(found)
    return hits.select(np.argsort(hits.matches["query"], kind="stable"))
