"""Exclusion zones: leaving out a match that starts too near a better one of the same signal.

The k nearest windows that stand apart are found by searching for a few more than k, and widening the search
until k of them do. The choice among the best few is the start of the choice among all, so it is exact.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from distindex.arrays import numbers
from distindex.errors import LimitError
from distindex.index.format.bundles import ORIGIN
from distindex.index.format.entries import IndexSettings
from distindex.index.hits import Hits
from distindex.index.query.coordinator import Coordinator, Request
from distindex.index.query.knn import BATCH_CELLS, KnnOptions, nearest
from distindex.index.query.lookup import StoredQuery
from distindex.index.where.filter import START
from distindex.limits import MAX_RESULT_ROWS
from distindex.search.candidates import ranks
from distindex.search.measure import Queries
from distindex.search.windows import apart

#: A first attempt takes at least this many windows for each that is wanted.
_FIRST_SHARE = 8
#: Measuring this many values costs little beside sliding over the signals again.
_CHEAP_VALUES = 1 << 20


def most_hidden(settings: IndexSettings, exclusion: int) -> int:
    """Return how many other matches one match can exclude."""
    return 2 * (exclusion // (settings.stride or 1))


def standing_apart(coordinator: Coordinator, hits: Hits, exclusion: int) -> Hits:
    """Of hits in order, keep those that no better hit of the same query and signal excludes."""
    if not hits or not exclusion:
        return hits
    shards = hits.matches["shard"]
    addresses = hits.matches["address"]
    if coordinator.manifest.is_chained:
        joined = coordinator.for_signals(lambda: hits.columns(["id"])[0], shards).chains(shards)
        parts, starts = joined.locate(shards, addresses)
        signals = joined.chains.signals[parts]
    else:  # a signal is known by its bundle's first shard, and the address at which it begins
        starts = numbers(*hits.columns([START]))
        signals = ((shards - coordinator.manifest.shards.parts[shards]) << 32) + addresses - starts
    distinct, numbered = np.unique(signals, return_inverse=True)
    return hits.select(
        np.flatnonzero(apart(hits.matches["query"] * len(distinct) + numbered, starts, exclusion))
    )


class TrivialMatches(NamedTuple):
    """Hits that are no answers, and so exclude no others."""

    most: int  # of one query
    mask: Callable[[Hits], np.ndarray]


def trivial_matches(coordinator: Coordinator, query: StoredQuery, exclusion: int) -> TrivialMatches:
    """A stored series itself; or a stored window, with those of its signal within `exclusion` of it."""
    if not coordinator.settings.windowed:
        return TrivialMatches(1, partial(_is_same_series, query))
    is_near = _is_near_in_chains if coordinator.manifest.is_chained else _is_near_in_bundle
    # Off the stride, the window may have one more on either side.
    most = most_hidden(coordinator.settings, exclusion) + 2
    return TrivialMatches(most, partial(is_near, coordinator, query, min(exclusion, 2**62)))


def _is_same_series(query: StoredQuery, hits: Hits) -> np.ndarray:
    matches = hits.matches
    return np.asarray((matches["shard"] == query.found.shard) & (matches["address"] == query.found.number))


def _is_near_in_chains(
    coordinator: Coordinator, query: StoredQuery, exclusion: int, hits: Hits
) -> np.ndarray:
    joined = coordinator.chains()
    signals = joined.chains.signals
    own = signals[joined.chains.positions.searchsorted(query.start, "right") - 1]
    parts, positions = joined.locate(hits.matches["shard"], hits.matches["address"])
    return np.asarray((signals[parts] == own) & (np.abs(positions - query.start) <= exclusion))


def _is_near_in_bundle(
    coordinator: Coordinator, query: StoredQuery, exclusion: int, hits: Hits
) -> np.ndarray:
    """In a bundle, a signal is known by its id and origin."""
    bundles = coordinator.manifest.shards.bundles
    rows = hits.table()
    near = np.abs(numbers(rows[START].combine_chunks()) - query.start) <= exclusion
    near &= bundles[hits.matches["shard"]] == bundles[query.found.shard]
    for at in np.flatnonzero(near).tolist():
        near[at] = all(rows[name][at].equals(query.found.row[name][0]) for name in ("id", *ORIGIN))
    return np.asarray(near)


def _first_guess(request: Request, length: int, k: int, hidden: int) -> int:
    """Guess how many of the nearest windows hold k that stand apart."""
    divisor = request.scanner.hidden_divisor
    return max(_FIRST_SHARE * k, min(k * hidden // divisor, _CHEAP_VALUES // length) if divisor else 0)


def nearest_apart(
    request: Request,
    queries: Queries,
    options: KnnOptions,
    exclusion: int,
    trivial: TrivialMatches | None = None,
) -> Hits:
    """Return each query's k nearest that stand apart and are not `trivial`, in order."""
    k = options.k
    hidden = most_hidden(request.coordinator.settings, exclusion)
    if not hidden and trivial is None:
        return nearest(request, queries, options)
    request = request._replace(scanner=request.scanner.apart(k, exclusion, trivial is not None))

    def attempt(some: Queries, taken: int) -> tuple[Hits, np.ndarray]:
        """Choose among the `taken` nearest. Also returns a mask of the queries that need more taken."""
        hits = nearest(request, some, options._replace(k=taken))
        ran_out = np.bincount(hits.matches["query"], minlength=some.count) < taken
        if trivial is not None and hits:
            hits = hits.select(np.flatnonzero(~trivial.mask(hits)))
        hits = standing_apart(request.coordinator, hits, exclusion)
        hits = hits.select(np.flatnonzero(ranks(hits.matches["query"]) < k))
        return hits, (np.bincount(hits.matches["query"], minlength=some.count) < k) & ~ran_out

    spare = 0 if trivial is None else trivial.most
    enough = (k - 1) * (hidden + 1) + 1 + spare  # this many always hold k that stand apart
    guess = _first_guess(request, queries.length, k, hidden) + min(spare, _CHEAP_VALUES // queries.length)
    taken = min(enough, guess)
    waiting = np.arange(queries.count)
    found = []
    while len(waiting):
        if taken > MAX_RESULT_ROWS:
            raise LimitError(
                f"an exclusion of {exclusion:,} hides over {MAX_RESULT_ROWS:,} matches; lower it"
            )
        again = []
        for rows in np.array_split(waiting, min(len(waiting), -(-len(waiting) * taken // BATCH_CELLS))):
            hits, unfinished = attempt(queries.only(rows), taken)
            finished = hits.select(np.flatnonzero(~unfinished[hits.matches["query"]]))
            if queries.count == 1 and not unfinished[0]:  # there is nothing to join it to
                return finished
            found.append(finished.renumbered(rows).trimmed())
            again.append(rows[unfinished])
        waiting = np.concatenate(again)
        taken = min(enough, 4 * taken)
    hits = Hits.join(found)
    return hits.select(np.argsort(hits.matches["query"], kind="stable"))
