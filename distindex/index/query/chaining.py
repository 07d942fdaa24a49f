"""The coordinator's knowledge of how a version's parts make signals, fetched as it is needed."""

from collections.abc import Callable
from math import inf
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.index.format.chains import Chains
from distindex.index.format.manifest import Manifest
from distindex.locks import cached_property

#: Gives the links of the bundles that begin with some shards.
FetchLinks = Callable[[list[int]], dict[int, pa.Table]]


class Chained(NamedTuple):
    """The chains through every bundle that has points from the time `first` to `last`."""

    chains: Chains
    shards: np.ndarray  # the first of each of its bundles, rising
    first: Any
    last: Any

    def _bundles(self, shards: np.ndarray) -> np.ndarray:
        return self.shards.searchsorted(shards, "right") - 1

    def locate(self, shards: np.ndarray, addresses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The part and the position at which each of some windows starts."""
        return self.chains.locate(self._bundles(shards), addresses)

    def parts_in(self, shards: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The part in each of some rows of the bundles that these shards begin; -1 if it has no points."""
        bundles = self._bundles(shards)
        return np.where(self.shards[bundles] == shards, self.chains.parts_in(bundles, rows), -1)

    def followers(self, points: int) -> dict[int, list[int]]:
        """`Chains.followers`, with each bundle named by its first shard."""
        found = self.chains.followers(points)
        return {int(self.shards[bundle]): self.shards[others].tolist() for bundle, others in found.items()}


class Chaining:
    """Threads may share it: at worst two of them do the same work."""

    def __init__(self, manifest: Manifest):
        self._manifest = manifest
        self._links: dict[int, pa.Table] = {}
        self._chained: Chained | None = None

    @cached_property
    def _periods(self) -> dict[int, tuple[Any, Any]]:
        """The first and last time of each bundle that has points, by its first shard."""
        shards = self._manifest.shards
        found: dict[int, tuple[Any, Any]] = {}
        for number, (_, starts) in enumerate(shards.ranges()):
            if own := starts.get("start_time"):
                first = number - int(shards.parts[number])
                ends = [*own, *found.get(first, ())]
                found[first] = min(ends), max(ends)
        return found

    def whole(self, fetch: FetchLinks) -> Chained:
        return self._between(-inf, inf, fetch)

    def links_of(self, chained: Chained) -> list[pa.Table]:
        """Those that it was made from."""
        return [self._links[shard] for shard in chained.shards.tolist()]

    def around(self, shards: np.ndarray, fetch: FetchLinks) -> Chained:
        """Chains in which the windows of these shards are rightly far apart."""
        firsts = np.unique(shards - self._manifest.shards.parts[shards]).tolist()
        ends = [time for shard in firsts for time in self._periods[shard]]
        return self._between(min(ends), max(ends), fetch)

    def _between(self, first: Any, last: Any, fetch: FetchLinks) -> Chained:
        if (chained := self._chained) is not None:
            if chained.first <= first and last <= chained.last:
                return chained
            first = min(first, chained.first)
            last = max(last, chained.last)
        shards = [shard for shard, (low, high) in self._periods.items() if low <= last and first <= high]
        self._links.update(fetch([shard for shard in shards if shard not in self._links]))
        chains = Chains([self._links[shard] for shard in shards], self._manifest.settings.layout)
        self._chained = chained = Chained(chains, np.array(shards), first, last)
        return chained
