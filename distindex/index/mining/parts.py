"""Dividing subjects and their possible neighbours into parts of a bounded size, and fetching those."""

import numpy as np

from distindex.index.protocol.scope import Scope
from distindex.index.protocol.spans import SPAN, Excerpt, split_spots
from distindex.index.query.cost import Cost
from distindex.index.query.snapshot import Snapshot
from distindex.index.where.filter import Filter
from distindex.search.candidates import joined
from distindex.search.joining.columns import restart_cost

#: A part of subjects has about this many points of signals or of whole series, and this many rows.
WINDOW_POINTS = 1 << 15
SERIES_POINTS = 1 << 20
PART_ROWS = 1 << 20
#: A block of possible neighbours has about this many points of signals.
BLOCK_POINTS = 1 << 17
#: The addresses that are counted together, and so stay together, make at most this share of a part.
_CELLS = 8
_FAR = 1 << 40


class Sizes:
    """How much goes into a part. Nothing here depends on the engine, so that any can resume a run."""

    def __init__(self, snapshot: Snapshot, length: int, k: int):
        settings = snapshot.settings
        self._subjects = max(1, PART_ROWS // k)
        self._windowed = settings.windowed
        self._stride = settings.stride or 1
        self._length = length
        if settings.windowed:
            self._points = max(WINDOW_POINTS, 4 * length)
            whole = min(self._points, self._subjects * self._stride)
        else:
            self._points = SERIES_POINTS // settings.layout.point_values
            whole = min(self._points // length, self._subjects)
        self.cell = max(1, whole // _CELLS)

    def parts(self, spans: np.ndarray) -> list[np.ndarray]:
        return _grouped(spans, np.maximum(spans["points"] / self._points, spans["count"] / self._subjects))

    def blocks(self, spans: np.ndarray) -> list[np.ndarray]:
        return _grouped(spans, spans["points"] / max(BLOCK_POINTS, self._points))

    def effort(self, spots: np.ndarray) -> int:
        """The work of some subjects, counted in those of an unbroken run. A lone window is far more."""
        if not self._windowed:
            return len(spots)
        return int(np.minimum(np.diff(np.sort(spots), prepend=-_FAR), restart_cost(self._length, 1)).sum())

    def spans_at(self, spots: np.ndarray) -> np.ndarray:
        """Spans of just these sorted spots."""
        shards, addresses = split_spots(spots)
        gaps = np.diff(spots, prepend=-_FAR)
        firsts = np.flatnonzero((gaps != self._stride) | (np.diff(addresses // self.cell, prepend=-1) != 0))
        spans = np.empty(len(firsts), SPAN)
        spans["shard"] = shards[firsts]
        spans["count"] = np.diff(firsts, append=len(spots))
        spans["first"] = addresses[firsts]
        spans["stop"] = spans["first"] + (spans["count"] - 1) * self._stride + 1
        points = np.minimum(gaps, self._length) if self._windowed else np.full(len(spots), self._length)
        spans["points"] = np.add.reduceat(points, firsts)
        return spans


def _grouped(spans: np.ndarray, shares: np.ndarray) -> list[np.ndarray]:
    """Runs of spans of about equal weight, in each of which the shares add up to about 1 or less."""
    if not len(spans):
        return []
    middles = np.cumsum(shares) - shares / 2
    total = float(shares.sum())
    numbers = (middles * (max(1, round(total)) / total)).astype(np.int64)
    return np.split(spans, np.flatnonzero(np.diff(numbers)) + 1)


def census(snapshot: Snapshot, scope: Scope, length: int, cell: int) -> np.ndarray:
    """Sorted spans of all that pass a filter."""
    spread = snapshot.spread(np.flatnonzero(scope.possible))
    calls = [(worker, (own, scope.where, length, cell)) for worker, own in spread.items()]
    spans = joined(snapshot.ask("census", calls, Cost()), SPAN)
    return spans.take(np.argsort(spans["shard"], kind="stable"))


def excerpt(snapshot: Snapshot, spans: np.ndarray, where: Filter | None, length: int) -> Excerpt:
    """The values of what passes a filter in some spans, of which there is at least one."""
    owners = snapshot.owners[spans["shard"]]
    calls = [
        (worker, (spans.compress(owners == worker), where, length)) for worker in np.unique(owners).tolist()
    ]
    return Excerpt.join(snapshot.ask("excerpt", calls, Cost()), snapshot.settings.windowed)
