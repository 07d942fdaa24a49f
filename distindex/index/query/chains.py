"""The coordinator's view of how the parts in a version's bundles join into signals across partitions.

It holds a few numbers for each part. Where those are too many, a search goes through them a wave at a time,
and a question about a few signals takes only theirs.
"""

from collections.abc import Callable
from math import inf
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.arrays import offsets_of, to_arrow
from distindex.index.format.manifest import Manifest
from distindex.index.format.parts import FIRST, Chains, vector
from distindex.index.shards.windows import WindowShard
from distindex.locks import cached_property, lazy_import

#: More parts than this are put in order at once only if a call needs them all.
MANY_PARTS = 1 << 17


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


def links_of(shard: WindowShard, ids: pa.Array | None) -> pa.Table:
    """On a worker: return the links of a shard's bundle, or only of the parts with these ids."""
    links = shard.links()
    return links if ids is None else links.filter(lazy_import("pyarrow.compute").is_in(links["id"], ids))


#: Fetches `links_of` the bundles that begin with some shards.
FetchLinks = Callable[[np.ndarray, pa.Array | None], list[pa.Table]]


def _followers(chains: Chains, shards: list[int], points: int) -> set[tuple[int, int]]:
    found = chains.followers(points)
    return {(shards[bundle], shards[other]) for bundle, others in found.items() for other in others}


class ChainCache:
    """Fetches links only for the periods that are asked about. At worst, two threads do the same work.

    With `ids`, its chains have no other signal, and so their positions are its own.
    """

    def __init__(self, manifest: Manifest, ids: pa.Array | None = None):
        self._manifest = manifest
        self._ids = ids
        self._chains: ShardChains | None = None
        self._later: dict[tuple[int, Any], bytes] = {}

    @cached_property
    def _periods(self) -> dict[int, tuple[Any, Any]]:
        return self._manifest.shards.periods()

    def _period(self, shards: np.ndarray | None) -> tuple[Any, Any]:
        if shards is None:
            return -inf, inf
        firsts = np.unique(shards - self._manifest.shards.parts[shards]).tolist()
        ends = [time for shard in firsts for time in self._periods[shard]]
        return min(ends), max(ends)

    def _during(self, first: Any, last: Any) -> list[int]:
        return [shard for shard, (low, high) in self._periods.items() if low <= last and first <= high]

    def _holds(self, first: Any, last: Any) -> bool:
        known = self._chains
        return known is not None and known.first <= first and last <= known.last

    @cached_property
    def _wave(self) -> int:
        """How many bundles have about `MANY_PARTS` parts."""
        joined = self._manifest.joined
        assert joined is not None
        return max(1, MANY_PARTS * len(self._periods) // max(joined.parts, 1))

    def are_many(self, shards: np.ndarray | None) -> bool:
        """Return whether `covering` these shards would have to put too many parts in order."""
        if self._ids is not None or self._wave >= len(self._periods):
            return False
        period = self._period(shards)
        return not self._holds(*period) and len(self._during(*period)) > self._wave

    def covering(self, shards: np.ndarray | None, fetch: FetchLinks) -> ShardChains:
        """Return chains through the whole period of these shards, or by default through all the version."""
        first, last = self._period(shards)
        if (known := self._chains) is not None:
            if known.first <= first and last <= known.last:
                return known
            both = min(first, known.first), max(last, known.last)
            if len(self._during(*both)) <= self._wave:
                first, last = both
        needed = self._during(first, last)
        found = {} if known is None else dict(zip(known.shards.tolist(), known.links, strict=True))
        lacking = [shard for shard in needed if shard not in found]
        found.update(zip(lacking, fetch(np.array(lacking, np.int64), self._ids), strict=True))
        links = [found[shard] for shard in needed]
        chains = Chains(links, self._manifest.settings.layout)
        self._chains = known = ShardChains(chains, np.array(needed, np.int64), links, first, last)
        return known

    def later_bundles(self, shards: np.ndarray | None, points: int, fetch: FetchLinks) -> bytes:
        """Pair each bundle with those that begin within so many points of its end, as in an `AssignmentKey`.

        If `shards` are given, they include the one that ends last, and earlier bundles may be left out.
        """
        joined = None if self.are_many(shards) else self.covering(shards, fetch)
        first = self._period(shards)[0] if joined is None else joined.first
        if (points, first) not in self._later:
            pairs = (
                self._swept(first, points, fetch)
                if joined is None
                else _followers(joined.chains, joined.shards.tolist(), points)
            )
            self._later[points, first] = np.array(sorted(pairs), np.int64).tobytes()
        return self._later[points, first]

    def _swept(self, first: Any, points: int, fetch: FetchLinks) -> set[tuple[int, int]]:
        """Find the pairs from the last bundle back, holding only the parts that an unread one may reach.

        Where an unread part lies between two others, a pair too many may be found, which does no harm.
        """
        unread = sorted(self._during(first, inf), key=lambda shard: self._periods[shard][1])
        held: dict[int, pa.Table] = {}
        pairs: set[tuple[int, int]] = set()
        while unread:
            unread, wave = unread[: -self._wave], unread[-self._wave :]
            held.update(zip(wave, fetch(np.array(wave, np.int64), None), strict=True))
            chains = Chains(list(held.values()), self._manifest.settings.layout)
            pairs |= _followers(chains, list(held), points)
            if not unread:
                break
            # A part is settled if it begins after every unread one ends. Those come last in their signals.
            begins = np.concatenate([vector(links, FIRST) for links in held.values()])
            is_settled = begins[chains.order] > self._periods[unread[-1]][1]
            settled = offsets_of(np.diff(chains.positions) * is_settled)
            kept = np.sort(
                chains.order[settled[:-1] - settled[chains.signals.searchsorted(chains.signals)] < points]
            )
            starts = offsets_of(np.array([len(links) for links in held.values()]))
            rows = np.split(kept, kept.searchsorted(starts[1:-1]))
            shares = zip(held.items(), rows, starts, strict=False)
            held = {
                shard: links.take(to_arrow(own - start)) for (shard, links), own, start in shares if len(own)
            }
        return pairs
