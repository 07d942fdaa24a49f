"""The distribution of distances from a query: counts and histograms, each with guaranteed bounds.

Each shard tallies its series' lower and upper bounds on one grid, and the tallies are merged by addition.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.arrays import to_arrow
from distindex.display import BAR_KEY, Tabular, bars, counted
from distindex.engine import BriefCall
from distindex.errors import InputError
from distindex.index import worker
from distindex.index.query.coordinator import Request, Stats
from distindex.index.scanners.scanner import TallyOptions
from distindex.limits import MAX_BINS, non_negative, whole_number
from distindex.search.margins import INCLUSIVE
from distindex.search.measure import Queries
from distindex.search.tally import ENDS, ESTIMATE, INSIDE, STARTS, Grid, add_intervals, make_grid

METHODS = ("codes", "tree", "exact")
#: Stands in for an infinite edge. No distance comes near it.
_FARTHEST = 1e300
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
        from distindex.plots.search import draw_histogram

        return draw_histogram(self.edges, self.estimate, self.lower, self.upper, self._title(), ax)

    def _title(self) -> str:
        bins = counted(len(self.estimate), "bin")
        return f"Histogram of {counted(self.total, 'distance')} in {bins} (method: {self.method})"

    def _preview(self) -> tuple[list[str], list[Any]]:
        """Show the range that may hold any series, with neighbouring bins added up to keep it short."""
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


def _tally(request: Request, query: Queries, shards: np.ndarray, options: TallyOptions) -> np.ndarray:
    """Sum the tallies of the shards in a mask."""
    numbers = np.flatnonzero(shards)
    batch = request.batch(query)
    owned = request.coordinator.by_owner(numbers)
    calls = [(owner, (numbers[own], batch, options)) for owner, own in owned.items()]
    tallies = request.coordinator.ask(worker.tally, calls, request.cost, BriefCall)
    request.advise()
    return sum(tallies, options.grid.empty())


def _shard_bounds(request: Request, query: Queries) -> tuple[np.ndarray, np.ndarray]:
    bounds = request.batch(query).bounds(request.coordinator.snapshot.all_shards)
    return bounds.lower[0], bounds.upper[0]


def _by_bin(tally: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each bin's estimate, and how many intervals lie inside it and how many touch it."""
    binned = tally[:, 1:-1].reshape(4, -1, 1 << grid.shift).sum(axis=2)
    started = tally[STARTS, 0] + np.cumsum(binned[STARTS])
    ended_before = tally[ENDS, 0] + np.cumsum(binned[ENDS]) - binned[ENDS]
    lower = binned[INSIDE].astype(np.int64)
    upper = (started - ended_before).astype(np.int64)
    return np.clip(binned[ESTIMATE], lower, upper), lower, upper


def count(request: Request, query: Queries, radius: float, exact: bool) -> Count:
    manifest = request.coordinator.manifest
    radius = min(radius * INCLUSIVE, _FARTHEST)
    grid = make_grid(np.array([0.0, radius]), cells=1)
    lower, upper = _shard_bounds(request, query)
    near = lower <= radius
    inside = np.zeros_like(near)  # shards that are counted by their sizes alone
    if manifest.settings.has_trees_for(query.length):
        inside = near & (upper <= radius) & request.scope.certain
    tally = _tally(
        request, query, near & ~inside, TallyOptions(grid, "exact" if exact else "codes", is_count=True)
    )
    add_intervals(tally, grid, lower[inside], upper[inside], manifest.live[inside].astype(np.float64))
    (estimate,), (least,), (most,) = _by_bin(tally, grid)
    return Count(int(least), round(estimate), int(most), Stats.of(request.cost))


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


def _tallied_range(request: Request, query: Queries, shards: np.ndarray) -> tuple[float, float]:
    """Bound the least and the greatest distance to within 5%, by a tally on a geometric grid."""
    grid = make_grid(np.append(0, np.exp2(np.arange(-500, 996, 1 / 16))), cells=1)
    tally = _tally(request, query, shards, TallyOptions(grid, "exact"))
    held = np.flatnonzero(tally[STARTS, :-1] + tally[ENDS, :-1])
    return (grid.edges[held[0] - 1], grid.edges[held[-1]]) if len(held) else (0.0, 1.0)


def histogram(request: Request, query: Queries, bins: Any, method: str, level: float) -> Histogram:
    is_even = np.isscalar(bins) and not isinstance(bins, str)
    given = whole_number("bins", bins, 1, MAX_BINS) if is_even else _given_edges(bins)
    lower, upper = _shard_bounds(request, query)
    shards = ~np.isnan(lower)
    least, most = (lower[shards].min(), upper[shards].max()) if shards.any() else (0.0, 1.0)
    most = min(most, request.measure.max_distance(query.values[0]))
    if most == np.inf:  # the scanner has no bounds for whole shards
        least, most = _tallied_range(request, query, shards)
    edges = np.linspace(least, max(most, least * _NARROWEST), given + 1) if isinstance(given, int) else given
    grid = make_grid(np.minimum(edges, _FARTHEST), holds_all=bool(edges[0] <= least and most <= edges[-1]))
    tally = _tally(request, query, shards, TallyOptions(grid, method, level))
    estimate, at_least, at_most = _by_bin(tally, grid)
    return Histogram(
        edges=edges,
        estimate=estimate,
        lower=at_least,
        upper=at_most,
        total=int(tally[STARTS].sum()),
        method=method,
        stats=Stats.of(request.cost),
        _cells=np.clip(np.concatenate([[least], grid.edges, [most]]), least, most),
        _tally=tally,
    )
