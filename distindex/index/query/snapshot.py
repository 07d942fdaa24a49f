"""What the coordinator holds of one version: every shard's summary, and the worker that each belongs to."""

from collections.abc import Iterable
from copy import copy
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.engine import Call, Crew
from distindex.errors import NotFoundError
from distindex.index.format.manifest import Manifest, Shard
from distindex.index.format.place import Place
from distindex.index.protocol.messages import Question
from distindex.index.query.chaining import Chaining
from distindex.index.query.cost import Cost
from distindex.index.query.pool import Workers
from distindex.index.query.scope import Scope, Scopes
from distindex.locks import cached_property
from distindex.search.margins import OUTWARD
from distindex.search.metric import Euclidean, ShardBounds, Tops
from distindex.search.tree.eapca import Synopses


def _tops(shards: list[Shard]) -> Tops:
    nodes = [node for shard in shards for node in shard.top]
    synopses = Synopses(
        first=np.cumsum([0, *(len(node.segments) for node in nodes)], dtype=np.int64),
        segment=np.array([segment for node in nodes for segment in node.segments], np.uint8),
        ranges=np.array([value for node in nodes for value in node.ranges], np.float64).reshape(-1, 4),
    )
    first = np.cumsum([0, *(len(shard.top) for shard in shards)], dtype=np.int64)
    return Tops(synopses, first, np.array([node.size for node in nodes], np.int64))


class Snapshot:
    def __init__(self, manifest: Manifest, workers: Workers):
        shards = [bundle.shards[part] for bundle, part in manifest.shards]
        self.manifest = manifest
        self.settings = manifest.settings
        self.metric = Euclidean(manifest.settings.normalize)
        self.workers = workers
        self.scopes = Scopes(manifest)
        across = () if manifest.joined is None else manifest.joined.across
        self.places = [Place.of(number, *shard, across) for number, shard in enumerate(manifest.shards)]
        self.sizes = np.array([shard.count for shard in shards], np.int64)
        self.leaves = sum(shard.leaves for shard in shards)
        self._tops = _tops(shards)
        self._empty = np.flatnonzero(self.sizes == 0)
        self.chaining = Chaining(manifest)
        self._reaching: dict[int, list[Place]] = {}  # the places, by the points that they reach

    @cached_property
    def owners(self) -> np.ndarray:
        return self.workers.assign(self.manifest)

    @property
    def pool(self) -> Crew:
        return self.workers.pool(self.manifest)

    def has_trees_for(self, length: int) -> bool:
        """Whether the trees, and so the shards' sizes and summaries, serve a query of this length."""
        return self.settings.has_trees_for(length)

    def links(self, shards: list[int]) -> dict[int, pa.Table]:
        """What `Chaining` needs of the bundles that these shards begin."""
        spread = self.spread(shards)
        answers = self.ask([Call(worker, "links", (places,)) for worker, places in spread.items()], Cost())
        pairs = zip(spread.values(), answers, strict=True)
        return {p.number: table for places, tables in pairs for p, table in zip(places, tables, strict=True)}

    def reaching(self, length: int) -> "Snapshot":
        """The same version, with places that know the bundles which windows of this length run into."""
        if length <= self.settings.length or not self.chaining.is_needed:
            return self
        points = 1 << (length - 2).bit_length()  # one set of places serves a range of lengths
        if points not in self._reaching:
            followers = self.chaining.whole(self.links).followers(points)
            later = {shard: tuple(self.places[other] for other in some) for shard, some in followers.items()}
            self._reaching[points] = [
                place._replace(later=later.get(place.number - place.part, ())) for place in self.places
            ]
        reaching = copy(self)
        reaching.places = self._reaching[points]
        return reaching

    def bounds(self, question: Question, scope: Scope, wanted: int = 0) -> ShardBounds:
        """Each shard's bounds for each query, and a distance that is sure to hold `wanted` answers."""
        if not self.has_trees_for(question.queries.length):
            return self._bounds_by_extremes(question.queries.values, scope)
        tops = self._tops
        if scope.where is not None:  # a threshold may rest only on series that are known to pass
            tops = tops._replace(counts=tops.counts * np.repeat(scope.certain, np.diff(tops.first)))
        bounds = question.metric.bound_shards(question.queries, tops, wanted)
        if scope.where is not None:
            bounds.lower[:, ~scope.possible] = np.nan
        if len(self._empty):
            bounds.lower[:, self._empty] = np.nan
        return bounds

    def _bounds_by_extremes(self, queries: np.ndarray, scope: Scope) -> ShardBounds:
        lower = np.tile(np.where(scope.possible, 0.0, np.nan), (len(queries), 1))
        if self.settings.normalize:  # both sides have a root mean square of at most 1
            per_point = np.full(lower.shape, 2.0)
        else:
            least, greatest = np.array([bundle.extremes for bundle, _ in self.manifest.shards]).T
            if self.chaining.is_needed:  # a window may run into any other bundle
                least = np.full_like(least, least.min())
                greatest = np.full_like(greatest, greatest.max())
            above = queries.max(axis=1, keepdims=True) - least
            below = greatest - queries.min(axis=1, keepdims=True)
            per_point = np.maximum(above, below)
        upper = per_point * np.sqrt(queries.shape[1]) * OUTWARD
        return ShardBounds(lower, upper, guaranteed=np.full(len(queries), np.inf))

    def spread(self, shards: Iterable[int]) -> dict[int, list[Place]]:
        """Shards by the worker that they belong to."""
        found: dict[int, list[Place]] = {}
        for number in shards:
            found.setdefault(int(self.owners[number]), []).append(self.places[number])
        return found

    def ask(self, calls: list[Call], cost: Cost) -> list[Any]:
        """Make calls on the workers side by side, add up their cost, and give their answers."""
        try:
            replies = self.pool.run(calls)
        except NotFoundError as error:
            raise self.workers.catalog.explain_missing(self.manifest.version, error) from None
        for reply in replies:
            cost.traffic.add(reply.traffic)
            cost.searched.update(reply.searched)
        return [reply.value for reply in replies]
