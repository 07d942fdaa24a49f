"""One visit to one shard: its candidates for some queries of a batch."""

import numpy as np

from distindex.index.format.place import Place
from distindex.index.protocol.messages import Batch, Visit
from distindex.index.worker.series import OpenShards
from distindex.index.worker.windows import OpenSignals
from distindex.search.candidates import (
    LOWER,
    POSITION,
    QUERY,
    SHARD,
    UPPER,
    by_address,
    column,
    joined,
    most_promising,
)
from distindex.search.codes.layout import Codes
from distindex.search.codes.sieve import FULL, PAGES_MISSING
from distindex.search.scan import scan_shard
from distindex.search.thresholds import Thresholds, offer_all
from distindex.store.mirrors import Traffic

#: With this many candidates in hand, a search stops so that they can be refined before it goes on.
FLOOD = 1 << 19
_NO_SPANS = np.empty((0, 3), np.int64)


def scan(
    shards: OpenShards, batch: Batch, visit: Visit, thresholds: Thresholds, traffic: Traffic
) -> np.ndarray | None:
    """The candidates by tree and codes, or None if several queries have too many between them."""
    head, masks = shards.head(visit.place, traffic), shards.allowed(visit.place, batch.where, traffic).masks
    spans = _NO_SPANS if visit.spans is None else np.array(visit.spans)
    asked = batch.spectra(visit.place.transform), batch.pyramids, np.array(visit.queries), spans, masks
    room = min(2048 + len(visit.queries) * (256 + 4 * thresholds.best.shape[1]), 4 * FLOOD)

    def run(codes: Codes) -> tuple[np.ndarray | None, np.ndarray | None]:
        nonlocal room
        while True:
            outcome, found, missing = scan_shard(
                head.tree, codes, head.basis, shards.widths, *asked, thresholds, room
            )
            if outcome != FULL:
                return found, missing if outcome == PAGES_MISSING else None
            if room >= 2 * FLOOD and len(visit.queries) > 1:
                return None, None
            room = max(2 * room, min(16 * room, 2 * FLOOD))

    return shards.with_codes(head, len(visit.queries), run, traffic)


def scan_windows(
    signals: OpenSignals, batch: Batch, visit: Visit, thresholds: Thresholds, traffic: Traffic
) -> np.ndarray | None:
    """Like `scan`, but the candidates are measured here, because a window's few stages bound it loosely."""
    place, found = visit.place, []
    sliding = visit.queries
    if batch.queries.shape[1] == signals.settings.length:
        if (candidates := scan(signals, batch, visit, thresholds.copy(), traffic)) is None:
            return None
        candidates[:, POSITION] = signals.addresses(place, column(candidates, POSITION), traffic)
        # Where the stages dismiss little, as in noise, a pass of the FFT costs less than measuring.
        crowd = max((place.span[1] - place.span[0]) // 10, 4096) if visit.spans is None else np.inf
        crowded = np.bincount(queries := column(candidates, QUERY)) > crowd
        found, sliding = [candidates[~crowded[queries]]], np.flatnonzero(crowded)
    for number, query in enumerate(sliding):
        if number and sum(map(len, found)) > FLOOD:
            return None
        found.append(_slide(signals, batch, query, place, thresholds, traffic))
    return _settle(signals, batch, place, joined(found), thresholds, traffic)


def _slide(
    signals: OpenSignals, batch: Batch, query: int, place: Place, thresholds: Thresholds, traffic: Traffic
) -> np.ndarray:
    addresses, lower, upper = signals.slide(batch, query, place, traffic)
    reach, k = thresholds._replace(shrink=1.0).reaches()[query], thresholds.best.shape[1]
    if 0 < k < len(upper):
        reach = min(reach, np.partition(upper, k - 1)[k - 1])
    near = np.flatnonzero(lower <= reach)
    return np.column_stack(
        [np.full(len(near), query), np.zeros(len(near)), addresses[near], lower[near], upper[near]]
    )


def _settle(
    signals: OpenSignals,
    batch: Batch,
    place: Place,
    candidates: np.ndarray,
    thresholds: Thresholds,
    traffic: Traffic,
) -> np.ndarray:
    """Measure candidates, the most promising first, until the others are out of reach."""
    measured, k = [], thresholds.best.shape[1]
    each, candidates[:, SHARD] = 2 * k + 32 if k else len(candidates), 0
    while len(candidates):
        now, candidates = most_promising(candidates, each)
        now, pairs = by_address(now)
        now[:, LOWER] = now[:, UPPER] = distances = signals.distances(batch, {0: place}, pairs, traffic)
        offer_all(thresholds, pairs[QUERY], distances)
        measured.append(now)
        reaches = thresholds._replace(shrink=1.0).reaches()
        candidates, each = candidates[candidates[:, LOWER] <= reaches[column(candidates, QUERY)]], 4 * each
    return joined(measured)
