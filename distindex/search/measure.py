"""What "alike" means: a `Measure` prepares queries, and defines their float64 distance to a series.

That definition is all that a new measure needs. Every search then works through the plain scanner, and a
scanner of its own (`index/scanners/`) only makes it faster.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, TypeVar

import numpy as np

from distindex.errors import LimitError
from distindex.search.distances import Normalization, measure, moments, prepared, prepared_where_known
from distindex.search.dtw import distance as dtw

T = TypeVar("T")

#: A factor that outweighs the rounding of a float64 norm.
_ROUNDED_UP = 1 + 1e-9


class Queries:
    """Queries in their own units as `raw`, and as they are compared as `values`.

    Those are float64, normalised if asked, and each a row of channels end to end. If there are `holes`, both
    have NaN at the points that are left out.
    """

    def __init__(self, raw: np.ndarray, normalize: Normalization, holes: bool = False):
        self.raw = raw
        self.values = prepared_where_known(raw, normalize) if holes else prepared(raw, normalize)
        self.holes = holes
        self.count = len(raw)
        self.channels: int = raw.shape[1] if raw.ndim == 3 else 1
        self.length: int = raw.shape[-1]
        self._normalize = normalize
        self._derived: dict[Hashable, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Queries, (self.raw, self._normalize, self.holes)

    def only(self, rows: np.ndarray) -> "Queries":
        return Queries(self.raw[rows], self._normalize, self.holes)

    @property
    def by_channel(self) -> np.ndarray:
        """The values as ``[query, channel, point]``."""
        return self.values.reshape(self.count, self.channels, self.length)

    @property
    def moments(self) -> np.ndarray:
        """``[query, channel, (mean, deviation)]`` of the raw points that are known."""
        return self.derived(_moments)

    def limits(self, measure: "Measure") -> np.ndarray:
        """Return what a match may have: ``[query, channel, (mean less the query's, deviation), 2]``."""
        return self.derived(_limits, measure.scale, measure.shift)

    def derived(self, make: Callable[..., T], *arguments: Hashable) -> T:
        """Return ``make(self, *arguments)``, such as spectra or an envelope, computed once in a process."""
        key = (make, *arguments)
        if key not in self._derived:
            self._derived[key] = make(self, *arguments)
        return self._derived[key]


def _moments(queries: Queries) -> np.ndarray:
    return moments(queries.raw, queries.holes)


def _limits(queries: Queries, scale: tuple[float, float] | None, shift: float | None) -> np.ndarray:
    low, high = scale or (0.0, np.inf)
    deviations = queries.moments[:, :, 1]
    limits = np.empty((queries.count, queries.channels, 2, 2))
    limits[:, :, 0] = (-np.inf, np.inf) if shift is None else (-shift, shift)
    with np.errstate(over="ignore"):
        limits[:, :, 1, 0] = low * deviations
        limits[:, :, 1, 1] = np.inf if high == np.inf else high * deviations
    return limits


@dataclass(frozen=True)
class Measure(ABC):
    """A distance between series of one length. It is pickled to the workers along with the queries.

    Each channel of both series is first z-normalised, centred (``"mean"``) or left as it is.
    """

    normalize: Normalization
    _: KW_ONLY
    #: Which of a series' channels are compared, in the queries' order. By default, all.
    channels: tuple[int, ...] | None = None
    #: Of each of those channels' squared differences.
    weights: tuple[float, ...] | None = None
    #: The least and the greatest deviation of a match, as multiples of the query's, in every channel.
    scale: tuple[float, float] | None = None
    #: The farthest that a match's mean may be from the query's, in every channel.
    shift: float | None = None
    #: Whether queries may have NaN, at points which are then left out on both sides.
    missing: bool = False

    @property
    def has_limits(self) -> bool:
        """Whether `scale` or `shift` rule some series out, however near they are."""
        return self.scale is not None or self.shift is not None

    @property
    def is_whole(self) -> bool:
        """Whether every point of every channel counts, and counts the same."""
        return self.channels is None and self.weights is None and not self.missing

    def gains(self, channels: int) -> np.ndarray:
        """Return the factor on the differences in each compared channel: the root of its weight."""
        return np.ones(channels) if self.weights is None else np.sqrt(self.weights)

    def prepare(self, raw: np.ndarray) -> Queries:
        """Prepare raw ``[query, point]`` or ``[query, channel, point]``, with only the compared channels."""
        return Queries(raw, self.normalize, self.missing)

    def compared(self, series: np.ndarray) -> np.ndarray:
        """Pick the compared channels out of raw series that have all."""
        return series if self.channels is None else series[:, self.channels]

    def distances(self, queries: Queries, rows: np.ndarray, series: np.ndarray) -> np.ndarray:
        """Return the float64 distance from each raw ``series[i]`` to the query in ``rows[i]``.

        It is infinite if `scale` or `shift` rule the series out. A pair gets the same bits whatever else is
        measured in the call.
        """
        series = self._counted(queries, rows, series)
        distances = self.define(queries, rows, series)
        if self.weights is not None and np.isinf(distances).any():
            raise LimitError("with these weights of channels, a distance is too large for float64")
        if self.has_limits:
            least, most = queries.limits(self)[rows].transpose(3, 0, 1, 2)
            own = moments(series, self.missing)
            own[:, :, 0] -= queries.moments[rows, :, 0]
            distances[~((least <= own) & (own <= most)).all(axis=(1, 2))] = np.inf
        return distances

    def _counted(self, queries: Queries, rows: np.ndarray, series: np.ndarray) -> np.ndarray:
        """Return the compared channels of raw series, with NaN wherever their queries have it."""
        series = self.compared(series)
        if not self.missing:
            return series
        return np.where(np.isnan(queries.values[rows]).reshape(series.shape), np.float64(np.nan), series)

    @abstractmethod
    def define(self, queries: Queries, rows: np.ndarray, series: np.ndarray) -> np.ndarray:
        """Return `distances` with no regard to limits, for raw series of the compared channels alone."""

    def channel_distances(self, queries: Queries, rows: np.ndarray, series: np.ndarray) -> np.ndarray:
        """Return ``[row, channel]``: each compared channel's part. Their squares add up to the distance's."""
        others = self.prepare(self._counted(queries, rows, series)).by_channel
        squares = np.empty(others.shape[:2])
        for at, (query, other) in enumerate(zip(queries.by_channel[rows], others, strict=True)):
            own, theirs = self.path(query, other).T
            squares[at] = np.nansum(np.square(query[:, own] - other[:, theirs]), axis=1)
        return np.asarray(np.sqrt(squares) * self.gains(queries.channels))

    def max_distance(self, query: np.ndarray) -> float:
        """Return a distance from a prepared query that no series can exceed."""
        return np.inf

    def _max_euclidean(self, query: np.ndarray) -> float:
        """By the triangle inequality: the norm of a z-normalised series is at most the root of its size."""
        if self.normalize is not True:
            return np.inf
        gain = self.gains(1).max()
        return float((np.linalg.norm(np.nan_to_num(query)) + np.sqrt(query.size)) * gain) * _ROUNDED_UP

    def path(self, query: np.ndarray, series: np.ndarray) -> np.ndarray:
        """Return the points that are compared, as ``[pair, (point of the query, point of the series)]``."""
        return np.arange(query.shape[-1]).repeat(2).reshape(-1, 2)

    def options(self, usual: Normalization) -> dict[str, Any]:
        """Return what a folder of results records, so that a run is resumed only under the same measure.

        It is empty for the Euclidean distance under the index's `usual` normalisation, as in every release.
        """
        defaults = {one.name: one.default for one in fields(self)} | {"normalize": usual}
        given = {name: value for name, value in vars(self).items() if value != defaults[name]}
        named = {"warp" if name == "radius" else name: value for name, value in given.items()}
        plain = {
            name: value if isinstance(value, int | str) else repr(value) for name, value in named.items()
        }
        return plain if type(self) in (Euclidean, DTW) else {"measure": repr(self)}


@dataclass(frozen=True)
class Euclidean(Measure):
    def define(self, queries: Queries, rows: np.ndarray, series: np.ndarray) -> np.ndarray:
        if self.weights is None and not self.missing:
            return measure(series, queries.values, rows, self.normalize)
        squares = np.square(self.prepare(series).values - queries.values[rows])
        if self.missing:
            squares[np.isnan(squares)] = 0.0
        with np.errstate(over="ignore"):
            if self.weights is not None:
                squares *= np.repeat(self.weights, queries.length)
            return np.asarray(np.sqrt(squares.sum(axis=1)))

    def max_distance(self, query: np.ndarray) -> float:
        return self._max_euclidean(query)


@dataclass(frozen=True)
class DTW(Measure):
    """Dynamic time warping within a Sakoe-Chiba band of `radius` points."""

    radius: int

    def define(self, queries: Queries, rows: np.ndarray, series: np.ndarray) -> np.ndarray:
        weights = np.array(self.weights or (1.0,) * queries.channels)
        return dtw.measure(series, queries.by_channel, rows, self.normalize, self.radius, weights)

    def max_distance(self, query: np.ndarray) -> float:
        return self._max_euclidean(query)  # the diagonal is one of the paths

    def path(self, query: np.ndarray, series: np.ndarray) -> np.ndarray:
        gains = self.gains(1)[:, None]
        return dtw.path(query * gains, series * gains, self.radius)
