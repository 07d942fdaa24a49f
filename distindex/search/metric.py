"""A distance, as what a search asks of it: to prepare queries, to bound shards, and to measure.

Thresholds and refinement know a distance only through `Metric`. Its radius tells a worker what to scan.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from distindex.search.candidates import absorb
from distindex.search.codes.bases import Basis, spectrum
from distindex.search.codes.layout import Codes
from distindex.search.codes.sieve import PAGES_MISSING
from distindex.search.distances import measure, prepared
from distindex.search.scan import scan_shard
from distindex.search.thresholds import Thresholds, unlimited
from distindex.search.tree.eapca import Synopses, group_bounds, pyramids, segment_widths
from distindex.search.tree.nodes import Tree
from distindex.search.warping import alignment
from distindex.search.warping.envelopes import Target, make_target, warped_group_bounds


class Prepared:
    """Queries as they are compared, one in each row. What follows from them is computed once in a process."""

    def __init__(self, values: np.ndarray, channels: int = 1):
        # Ray hands over read-only arrays, for which every kernel would be compiled again.
        self.values = values if values.flags.writeable else values.copy()
        self.channels = channels  # which lie end to end in a row
        self.count = len(values)
        self.length: int = values.shape[1] // channels
        self.widths = segment_widths(values.shape[1])
        self._pyramids: np.ndarray | None = None
        self._spectra: dict[str, np.ndarray] = {}
        self._targets: dict[tuple[int, int], Target] = {}

    @classmethod
    def of(cls, raw: np.ndarray, normalize: bool) -> "Prepared":
        return cls(prepared(raw, normalize), raw.shape[1] if raw.ndim == 3 else 1)

    def __reduce__(self) -> tuple[Any, ...]:
        return Prepared, (self.values, self.channels)

    def __len__(self) -> int:
        return self.count

    def only(self, rows: np.ndarray) -> "Prepared":
        return Prepared(self.values[rows], self.channels)

    @property
    def by_channel(self) -> np.ndarray:
        """The values as ``[query, channel, point]``."""
        return self.values.reshape(len(self), self.channels, self.length)

    def target(self, row: int, radius: int) -> Target:
        if (row, radius) not in self._targets:
            self._targets[row, radius] = make_target(self.by_channel[row], radius)
        return self._targets[row, radius]

    @property
    def pyramids(self) -> np.ndarray:
        if self._pyramids is None:
            self._pyramids = pyramids(self.values, self.widths)
        return self._pyramids

    def spectra(self, transform: str) -> np.ndarray:
        if transform not in self._spectra:
            self._spectra[transform] = spectrum(self.values, transform)
        return self._spectra[transform]


class Tops(NamedTuple):
    """For every shard, a few nodes of its tree that hold all its series between them."""

    synopses: Synopses
    first: np.ndarray  # int64[shards + 1]: shard s has the nodes first[s]:first[s + 1]
    counts: np.ndarray  # int64[node]: its series that are known to be possible answers


class ShardBounds(NamedTuple):
    lower: np.ndarray  # float64[query, shard]; NaN, which is under no threshold, if it holds no answer
    upper: np.ndarray  # float64[query, shard]
    guaranteed: np.ndarray  # float64[query]: the wanted number of series lie within this, or infinity


class Scannable(NamedTuple):
    """One shard, as much of it as is loaded."""

    tree: Tree
    codes: Codes
    basis: Basis
    transform: str
    allowed: np.ndarray  # int64[tile]: a mask of the lanes that the filter keeps


class Scan(NamedTuple):
    outcome: int  # DONE; or PAGES_MISSING or FULL, and the heaps are as they were
    candidates: np.ndarray
    missing: np.ndarray  # bool[stage, page]


def scan_codes(
    queries: Prepared,
    rows: np.ndarray,
    shard: Scannable,
    spans: np.ndarray,
    thresholds: Thresholds,
    room: int,
) -> Scan:
    """One shard's Euclidean candidates for some `rows` of the queries, as `scan_shard` describes."""
    asked = (queries.widths, queries.spectra(shard.transform), queries.pyramids, rows, spans)
    scan = Scan(*scan_shard(shard.tree, shard.codes, shard.basis, *asked, shard.allowed, thresholds, room))
    if scan.outcome == PAGES_MISSING and thresholds.heap_size:
        _limit_by(scan.candidates, thresholds)
    return scan


def _limit_by(candidates: np.ndarray, thresholds: Thresholds) -> None:
    """Candidates that will be found again must not enter the heaps twice, but k of them do give a limit.

    Threads share that, so shards that are opened together fetch pages by the best of their home leaves.
    """
    own = thresholds._replace(best=unlimited(thresholds.best.shape))
    absorb(candidates, 0, own)
    np.minimum(thresholds.limit, own.best[:, 0], out=thresholds.limit)


class Metric(Protocol):
    """It travels to the workers with the queries, so it must pickle."""

    @property
    def radius(self) -> int:
        """How many points apart the points that are compared may be."""

    def prepare(self, raw: np.ndarray) -> Prepared:
        """Raw queries, one in each row, as they are compared."""

    def bound_shards(self, queries: Prepared, tops: Tops, wanted: int) -> ShardBounds:
        """Bounds on the distance to any series of each shard, and on that to the `wanted` nearest."""

    def measure(self, queries: Prepared, rows: np.ndarray, series: np.ndarray) -> np.ndarray:
        """The distance from each raw series to the query in the matching one of `rows`."""


@dataclass(frozen=True)
class Euclidean:
    """Between the series as they are, or z-normalised."""

    normalize: bool
    radius: ClassVar[int] = 0

    def prepare(self, raw: np.ndarray) -> Prepared:
        return Prepared.of(raw, self.normalize)

    def bound_shards(self, queries: Prepared, tops: Tops, wanted: int) -> ShardBounds:
        return ShardBounds(*group_bounds(*tops, queries.pyramids, queries.widths, wanted))

    def measure(self, queries: Prepared, rows: np.ndarray, series: np.ndarray) -> np.ndarray:
        return measure(series, queries.values, rows, self.normalize)


@dataclass(frozen=True)
class Warped:
    """Dynamic time warping, on paths that stay within `radius` points of the diagonal."""

    normalize: bool
    radius: int

    def prepare(self, raw: np.ndarray) -> Prepared:
        return Prepared.of(raw, self.normalize)

    def bound_shards(self, queries: Prepared, tops: Tops, wanted: int) -> ShardBounds:
        return ShardBounds(*warped_group_bounds(*tops, queries.by_channel, self.radius, wanted))

    def measure(self, queries: Prepared, rows: np.ndarray, series: np.ndarray) -> np.ndarray:
        return alignment.measure(series, queries.by_channel, rows, self.normalize, self.radius)
