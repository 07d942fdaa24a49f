"""What "alike" means: a `Measure` prepares queries, and defines their float64 distance to a series.

That definition is all that a new measure needs. Every search then works through the plain scanner, and a
scanner of its own (`index/scanners/`) only makes it faster.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from distindex.search.distances import measure, prepared
from distindex.search.dtw import distance as dtw

T = TypeVar("T")

#: A factor that outweighs the rounding of a float64 norm.
_ROUNDED_UP = 1 + 1e-9


class Queries:
    """Queries as they are compared: float64, normalised if asked, each a row of channels end to end."""

    def __init__(self, values: np.ndarray, channels: int = 1):
        # Ray hands over read-only arrays, for which every kernel would be compiled again.
        self.values = values if values.flags.writeable else values.copy()
        self.channels = channels
        self.count = len(values)
        self.length: int = values.shape[1] // channels
        self._derived: dict[Hashable, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Queries, (self.values, self.channels)

    def only(self, rows: np.ndarray) -> "Queries":
        return Queries(self.values[rows], self.channels)

    @property
    def by_channel(self) -> np.ndarray:
        """The values as ``[query, channel, point]``."""
        return self.values.reshape(self.count, self.channels, self.length)

    def derived(self, make: Callable[..., T], *arguments: Hashable) -> T:
        """Return ``make(self, *arguments)``, such as spectra or an envelope, computed once in a process."""
        key = (make, *arguments)
        if key not in self._derived:
            self._derived[key] = make(self, *arguments)
        return self._derived[key]


@dataclass(frozen=True)
class Measure(ABC):
    """A distance between series of one length. It is pickled to the workers along with the queries.

    With `normalize`, each channel of both series is z-normalised first.
    """

    normalize: bool

    def prepare(self, raw: np.ndarray) -> Queries:
        """Prepare raw queries of the shape ``[query, point]`` or ``[query, channel, point]``."""
        return Queries(prepared(raw, self.normalize), raw.shape[1] if raw.ndim == 3 else 1)

    @abstractmethod
    def distances(self, queries: Queries, rows: np.ndarray, series: np.ndarray) -> np.ndarray:
        """Return the float64 distance from each raw ``series[i]`` to the query in ``rows[i]``.

        A pair must get the same bits whatever else is measured in the call.
        """

    def max_distance(self, query: np.ndarray) -> float:
        """Return a distance from a prepared query that no series can exceed."""
        return np.inf

    def path(self, query: np.ndarray, series: np.ndarray) -> np.ndarray:
        """Return the points that are compared, as ``[pair, (point of the query, point of the series)]``."""
        return np.arange(query.shape[-1]).repeat(2).reshape(-1, 2)

    @property
    def options(self) -> dict[str, Any]:
        """What a folder of results records, so that a run is resumed only under the same measure."""
        return {"measure": repr(self)}


def _max_euclidean(query: np.ndarray, normalize: bool) -> float:
    """By the triangle inequality: the norm of a z-normalised series is at most the root of its size."""
    return float(np.linalg.norm(query) + np.sqrt(query.size)) * _ROUNDED_UP if normalize else np.inf


@dataclass(frozen=True)
class Euclidean(Measure):
    def distances(self, queries: Queries, rows: np.ndarray, series: np.ndarray) -> np.ndarray:
        return measure(series, queries.values, rows, self.normalize)

    def max_distance(self, query: np.ndarray) -> float:
        return _max_euclidean(query, self.normalize)

    @property
    def options(self) -> dict[str, Any]:
        return {}  # as in the folders of every release


@dataclass(frozen=True)
class DTW(Measure):
    """Dynamic time warping within a Sakoe-Chiba band of `radius` points."""

    radius: int

    def distances(self, queries: Queries, rows: np.ndarray, series: np.ndarray) -> np.ndarray:
        return dtw.measure(series, queries.by_channel, rows, self.normalize, self.radius)

    def max_distance(self, query: np.ndarray) -> float:
        return _max_euclidean(query, self.normalize)  # the diagonal is one of the paths

    def path(self, query: np.ndarray, series: np.ndarray) -> np.ndarray:
        return dtw.path(query, series, self.radius)

    @property
    def options(self) -> dict[str, Any]:
        return {"warp": self.radius}
