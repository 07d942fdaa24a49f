"""The coordinator's view of how the parts in a version's bundles join into signals across partitions."""

from collections.abc import Callable
from math import inf
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.index.format.manifest import Manifest
from distindex.index.format.parts import Chains
from distindex.locks import cached_property


class ShardChains(NamedTuple):
    """The chains through every bundle that has points from the time `first` to `last`."""

    chains: Chains
    shards: np.ndarray  # the first of each of those bundles, rising
    links: list[pa.Table]  # of each, from which the chains were made
    first: Any
    last: Any

    def _bundles(self, shards: np.ndarray) -> np.ndarray:
        return self.shards.searchsorted(shards, "right") - 1

    def locate(self, shards: np.ndarray, addresses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the part, and the position in the chains, at which each of some windows starts."""
        return self.chains.locate(self._bundles(shards), addresses)

    def parts_in(self, shards: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the part in a row of the bundle that each shard begins, or -1 if that has no points."""
        bundles = self._bundles(shards)
        return np.where(self.shards[bundles] == shards, self.chains.parts_in(bundles, rows), -1)

    def later_bundles(self, points: int) -> np.ndarray:
        """Pair each bundle with those that begin within so many points of its end, by their first shards."""
        followers = self.chains.followers(points)
        pairs = [(bundle, other) for bundle in sorted(followers) for other in followers[bundle]]
        return self.shards[np.array(pairs, np.int64).reshape(-1, 2)].astype(np.int64)


#: Fetches the links of the bundles that begin with some shards.
FetchLinks = Callable[[np.ndarray], list[pa.Table]]


class ChainCache:
    """Fetches links only for the periods that are asked about. At worst, two threads do the same work."""

    def __init__(self, manifest: Manifest):
        self._manifest = manifest
        self._links: dict[int, pa.Table] = {}
        self._chains: ShardChains | None = None

    @cached_property
    def _periods(self) -> dict[int, tuple[Any, Any]]:
        return self._manifest.shards.periods()

    def covering(self, shards: np.ndarray | None, fetch: FetchLinks) -> ShardChains:
        """Return chains through the whole period of these shards, or by default through all the version."""
        first, last = -inf, inf
        if shards is not None:
            firsts = np.unique(shards - self._manifest.shards.parts[shards]).tolist()
            ends = [time for shard in firsts for time in self._periods[shard]]
            first, last = min(ends), max(ends)
        if (known := self._chains) is not None:
            if known.first <= first and last <= known.last:
                return known
            first = min(first, known.first)
            last = max(last, known.last)
        needed = [shard for shard, (low, high) in self._periods.items() if low <= last and first <= high]
        lacking = [shard for shard in needed if shard not in self._links]
        self._links.update(zip(lacking, fetch(np.array(lacking, np.int64)), strict=True))
        links = [self._links[shard] for shard in needed]
        chains = Chains(links, self._manifest.settings.layout)
        self._chains = known = ShardChains(chains, np.array(needed, np.int64), links, first, last)
        return known
