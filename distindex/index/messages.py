"""What a coordinator and its workers say to each other."""

from typing import Any, NamedTuple

import numpy as np

from distindex.index.filters import Filter
from distindex.index.manifest import Bundle
from distindex.search.eapca import pyramids, segment_widths
from distindex.search.transforms import spectrum
from distindex.store.mirrors import Paged, Traffic


class Place(NamedTuple):
    """All that a worker needs to find a shard, so that it keeps no state that a restart could lose."""

    number: int  # in the coordinator's version
    bundle: str
    part: int
    size: int
    transform: str
    dtype: str
    span: tuple[int, ...]
    objects: dict[str, list[Any]]

    @classmethod
    def of(cls, number: int, bundle: Bundle, part: int) -> "Place":
        shard = bundle.shards[part]
        objects = {name: entry for name, entry in bundle.objects.items() if not name.startswith("series-")}
        return cls(
            number, bundle.name, part, shard.count, shard.transform, bundle.dtype, tuple(shard.span), objects
        )

    def key(self, name: str) -> str:
        return f"shards/{self.bundle}/{name}"

    def whole(self, name: str) -> Paged:
        return Paged.whole(self.key(name), *self.objects[name])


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
