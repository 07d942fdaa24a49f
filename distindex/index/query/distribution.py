"""How far a query is from everything: counts and histograms, each with guaranteed bounds."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.display import BAR_KEY, Tabular, bars, counted
from distindex.errors import InputError
from distindex.index.protocol.messages import Detail, Tallying
from distindex.index.query.chunks import Chunk
from distindex.index.query.cost import Stats
from distindex.limits import MAX_BINS, non_negative, whole_number
from distindex.search.margins import INCLUSIVE
from distindex.search.tally import ENDS, ESTIMATE, INSIDE, STARTS, Grid, add_intervals, make_grid
from distindex.tables.buffers import to_arrow

#: By the names that users know them by.
METHODS = {"codes": Detail.CODES, "tree": Detail.TREE, "exact": Detail.EXACT}
#: Stands in for an infinite edge. No distance comes near it.
_FARTHEST = 1e300
#: Far more than a float64 norm can be off by.
_ROUNDED_UP = 1 + 1e-9
#: Even bins span at least this ratio, so that their edges differ.
_NARROWEST = 1 + 1e-6
#: A histogram's view has at most this many rows.
_VIEW_ROWS = 16


class Quantile(NamedTuple):
    """A distance, which is certain to lie from `lower` to `upper`.

    Attributes
    ----------
    lower, estimate, upper : float
        The least that it can be, the best guess, and the most.
    """

    lower: float
    estimate: float
    upper: float


@dataclass(frozen=True, repr=False)
class Count(Tabular):
    """How many series lie within a radius: certainly from `lower` to `upper`.

    Attributes
    ----------
    lower, estimate, upper : int
        The fewest that there can be, the best guess, and the most.
    stats : Stats
        What the call cost.
    """

    lower: int
    estimate: int
    upper: int
    stats: Stats

    @property
    def exact(self) -> bool:
        """Whether the bounds meet."""
        return self.lower == self.upper

    def to_arrow(self) -> pa.Table:
        names = ["lower", "estimate", "upper"]
        return pa.Table.from_arrays([to_arrow(np.array([getattr(self, name)])) for name in names], names)

    def __repr__(self) -> str:
        return f"Count(lower={self.lower}, estimate={self.estimate}, upper={self.upper})"


@dataclass(frozen=True, repr=False, eq=False)
class Histogram(Tabular):
    """The distances from a query, in bins that follow NumPy's rule: only the last includes its right edge.

    Attributes
    ----------
    edges : ndarray
        One more than there are bins.
    estimate, lower, upper : ndarray
        For each bin. The true count is certain to lie from `lower` to `upper`.
    total : int
        The series that pass the filter, in the bins or not.
    method : str
        As it was given to `Index.histogram`.
    stats : Stats
        What the call cost.
    """

    edges: np.ndarray
    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    total: int
    method: str
    stats: Stats
    _cells: np.ndarray = field(repr=False)  # their edges, from the least possible distance to the greatest
    _tally: np.ndarray = field(repr=False)

    @property
    def exact(self) -> bool:
        """Whether the bounds meet in every bin."""
        return bool((self.lower == self.upper).all())

    def quantile(self, share: float) -> Quantile:
        """The smallest radius that holds `share` of the series; ``within`` its `upper` is sure to.

        >>> index.histogram(query).quantile(0.001).estimate  # doctest: +SKIP
        """
        if not self.total:
            raise InputError("no series passes the filter, so there are no quantiles")
        wanted = max(1, math.ceil(non_negative("share", share, 1) * self.total - 1e-9))
        starts, ends, estimate = (np.cumsum(self._tally[row]) for row in (STARTS, ENDS, ESTIMATE))
        lower = self._cells[starts.searchsorted(wanted)]
        upper = self._cells[ends.searchsorted(wanted) + 1]
        middle = np.interp(wanted - 0.5, np.append(0, estimate), self._cells)
        return Quantile(float(lower), float(np.clip(middle, lower, upper)), float(upper))

    def to_arrow(self) -> pa.Table:
        """A row for each bin: ``left``, ``right``, ``lower``, ``estimate``, ``upper``."""
        columns = [self.edges[:-1], self.edges[1:], self.lower, self.estimate, self.upper]
        return pa.Table.from_arrays(
            list(map(to_arrow, columns)), ["left", "right", "lower", "estimate", "upper"]
        )

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the estimate in its guaranteed band, in the Matplotlib axes `ax` if given; return the figure.

        Examples
        --------
        >>> index.histogram(query).plot()  # doctest: +SKIP
        """
        from distindex.plots.histogram import draw_histogram

        return draw_histogram(self.edges, self.estimate, self.lower, self.upper, self._title(), ax)

    def _title(self) -> str:
        bins = counted(len(self.estimate), "bin")
        return f"Histogram of {counted(self.total, 'distance')} in {bins} (method: {self.method})"

    def _preview(self) -> tuple[list[str], list[Any]]:
        """The range that may hold any series, with neighbouring bins added up so that it is short."""
        header = ["from", "to", "lower", "estimate", "upper", BAR_KEY]
        held = np.flatnonzero(self.upper)
        if not len(held):
            return header, []
        stop = held[-1] + 1
        firsts = np.arange(held[0], stop, math.ceil((stop - held[0]) / _VIEW_ROWS))
        lower, estimate, upper = (
            np.add.reduceat(counts, firsts).round().astype(np.int64).clip(max=self.total).tolist()
            for counts in (self.lower, self.estimate, self.upper)
        )
        edges = self.edges[np.append(firsts, stop)].tolist()
        columns = edges[:-1], edges[1:], lower, estimate, upper, bars(lower, estimate, upper)
        return header, list(zip(*columns, strict=True))


def _merged(chunk: Chunk, shards: np.ndarray, how: Tallying) -> np.ndarray:
    """The sum of the tallies of the shards in a mask."""
    spread = chunk.snapshot.spread(np.flatnonzero(shards))
    calls = [(worker, (chunk.question, own, how)) for worker, own in spread.items()]
    return sum(chunk.snapshot.ask("tally", calls, chunk.cost), how.grid.empty())


def _shard_bounds(chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
    bounds = chunk.snapshot.overview.everything.bounds(chunk.question)
    return bounds.lower[0], bounds.upper[0]


def _by_bin(tally: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each bin's estimate, the count of the intervals inside it, and of those that touch it."""
    binned = tally[:, 1:-1].reshape(4, -1, 1 << grid.shift).sum(axis=2)
    started = tally[STARTS, 0] + np.cumsum(binned[STARTS])
    ended_before = tally[ENDS, 0] + np.cumsum(binned[ENDS]) - binned[ENDS]
    lower = binned[INSIDE].astype(np.int64)
    upper = (started - ended_before).astype(np.int64)
    return np.clip(binned[ESTIMATE], lower, upper), lower, upper


def count(chunk: Chunk, radius: float, exact: bool) -> Count:
    """For a chunk of one query."""
    snapshot = chunk.snapshot
    reach = min(radius * INCLUSIVE, _FARTHEST)
    grid = make_grid(np.array([0.0, reach]), cells=1)
    lower, upper = _shard_bounds(chunk)
    near = lower <= reach
    whole = np.zeros_like(near)  # counted by their sizes alone
    if snapshot.has_trees_for(chunk.question.queries.length):
        whole = near & (upper <= reach) & chunk.scope.certain
    how = Tallying(grid, Detail.EXACT if exact else Detail.CODES, counts_within=True)
    tally = _merged(chunk, near & ~whole, how)
    add_intervals(tally, grid, lower[whole], upper[whole], snapshot.manifest.live[whole].astype(np.float64))
    (estimate,), (least,), (most,) = _by_bin(tally, grid)
    return Count(int(least), round(estimate), int(most), Stats.of(chunk.cost))


def _given_edges(bins: Any) -> np.ndarray:
    try:
        edges = np.array(bins, np.float64)
    except (ValueError, TypeError):
        edges = np.empty(0)
    if (
        edges.ndim != 1
        or len(edges) < 2
        or not np.isfinite(edges[:-1]).all()
        or not (np.diff(edges) > 0).all()
    ):
        raise InputError(f"bins must be a number, or at least two edges that rise, not {bins!r:.80}")
    whole_number("the number of bins", len(edges) - 1, 1, MAX_BINS)
    return edges


def histogram(chunk: Chunk, bins: Any, method: str, level: float) -> Histogram:
    """For a chunk of one query."""
    lower, upper = _shard_bounds(chunk)
    shards = ~np.isnan(lower)
    least, most = (lower[shards].min(), upper[shards].max()) if shards.any() else (0.0, 1.0)
    if chunk.snapshot.settings.normalize:  # no series has a norm above the root of its length
        query = chunk.question.queries.values[0]
        most = min(most, (np.linalg.norm(query) + np.sqrt(len(query))) * _ROUNDED_UP)
    if np.isscalar(bins) and not isinstance(bins, str):
        right = max(most, least * _NARROWEST)
        edges = np.linspace(least, right, whole_number("bins", bins, 1, MAX_BINS) + 1)
    else:
        edges = _given_edges(bins)
    grid = make_grid(np.minimum(edges, _FARTHEST), holds_all=bool(edges[0] <= least and most <= edges[-1]))
    tally = _merged(chunk, shards, Tallying(grid, METHODS[method], level))
    estimate, at_least, at_most = _by_bin(tally, grid)
    return Histogram(
        edges=edges,
        estimate=estimate,
        lower=at_least,
        upper=at_most,
        total=int(tally[STARTS].sum()),
        method=method,
        stats=Stats.of(chunk.cost),
        _cells=np.clip(np.concatenate([[least], grid.edges, [most]]), least, most),
        _tally=tally,
    )
