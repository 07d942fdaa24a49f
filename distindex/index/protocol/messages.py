"""What a coordinator and its workers say to each other."""

from typing import Any, NamedTuple

import numpy as np

from distindex.index.format.place import Place
from distindex.index.where.expression import Filter
from distindex.search.codes.bases import spectrum
from distindex.search.tree.eapca import pyramids, segment_widths
from distindex.store.mirrors import Traffic


class Batch:
    """Prepared queries and their filter. What is derived from them is computed once in each process."""

    def __init__(self, queries: np.ndarray, where: Filter | None):
        self.queries, self.where = queries if queries.flags.writeable else queries.copy(), where
        self._pyramids: np.ndarray | None = None
        self._spectra: dict[str, np.ndarray] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Batch, (self.queries, self.where)

    def __len__(self) -> int:
        return len(self.queries)

    @property
    def pyramids(self) -> np.ndarray:
        if self._pyramids is None:
            self._pyramids = pyramids(self.queries, segment_widths(self.queries.shape[1]))
        return self._pyramids

    def spectra(self, transform: str) -> np.ndarray:
        if transform not in self._spectra:
            self._spectra[transform] = spectrum(self.queries, transform)
        return self._spectra[transform]


class Visit(NamedTuple):
    """A shard to search for some queries of a batch."""

    place: Place
    queries: np.ndarray  # int64
    lower: np.ndarray  # the shard's lower bound for each
    spans: np.ndarray | None = None  # int64[span, (index in queries, start, stop)], to search only these

    def only(self, which: np.ndarray) -> "Visit":
        spans = self.spans
        if spans is not None:
            spans = spans[which[spans[:, 0]]]
            spans[:, 0] = (np.cumsum(which) - 1)[spans[:, 0]]
        return Visit(self.place, self.queries[which], self.lower[which], spans)


class Reply(NamedTuple):
    """A worker's answer, what it cost, and which shards it searched."""

    value: Any
    traffic: Traffic
    searched: list[int]
