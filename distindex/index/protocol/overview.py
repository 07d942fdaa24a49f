"""What both a coordinator and a worker know of a version, each piece worked out when it is first needed."""

from typing import NamedTuple

import numpy as np

from distindex.errors import ExpiredError
from distindex.index.format.catalog import Catalog
from distindex.index.format.manifest import Manifest
from distindex.index.format.place import Place
from distindex.index.protocol import shares
from distindex.index.protocol.messages import Question
from distindex.index.protocol.scope import Scopes
from distindex.locks import Lock, cached_property
from distindex.search.margins import OUTWARD
from distindex.search.metric import ShardBounds
from distindex.store.objects import Store

#: The versions that a process keeps for those who ask by name.
_KEPT_VERSIONS = 3


class Overview:
    def __init__(self, manifest: Manifest):
        self.manifest = manifest
        self.settings = manifest.settings
        self.scopes = Scopes(manifest)
        self._places: dict[int, Place] = {}
        self._owners = (b"", np.empty(0, np.int64))

    def place(self, number: int) -> Place:
        if number not in self._places:
            manifest = self.manifest
            bundle, part = manifest.shard(number)
            across = () if manifest.joined is None else manifest.joined.across
            self._places[number] = Place.of(number, bundle, part, across, manifest.deleted.get(bundle.name))
        return self._places[number]

    def known_places(self) -> list[int]:
        """The shards whose places have been asked for."""
        return list(self._places)

    def owners(self, roster: bytes) -> np.ndarray:
        """Each shard's node."""
        known = self._owners
        if known[0] != roster:
            self._owners = known = (roster, shares.owners(self.manifest.shards, roster))
        return known[1]

    @cached_property
    def everything(self) -> "Share":
        return Share(self, np.arange(len(self.manifest.shards)))

    @cached_property
    def extremes(self) -> np.ndarray:
        """The least and greatest value that a series or window of each shard can hold."""
        manifest = self.manifest
        found = np.array([bundle.extremes for bundle in manifest.bundles]).reshape(-1, 2)[
            manifest.shards.bundles
        ]
        if manifest.is_chained and len(found):  # a window may run into any other bundle
            found[:] = found[:, 0].min(), found[:, 1].max()
        return found


class Share:
    """Some shards of a version, whose `numbers` rise. Its arrays have a column for each."""

    def __init__(self, overview: Overview, numbers: np.ndarray):
        manifest = overview.manifest
        self.overview = overview
        self.numbers = numbers
        self._tops = manifest.shards.tops(numbers)
        live = manifest.live[numbers]
        self._empty = np.flatnonzero(live == 0)
        lost = manifest.shards.counts[numbers] - live
        if overview.settings.trees and lost.any():  # any node may be the one that lost them all
            self._tops = self._tops._replace(counts=np.maximum(self._tops.counts - self._by_node(lost), 0))

    def _by_node(self, values: np.ndarray) -> np.ndarray:
        return np.repeat(values, np.diff(self._tops.first))

    def bounds(self, question: Question, wanted: int = 0) -> ShardBounds:
        """Each shard's bounds for each query, and a distance that is sure to hold `wanted` answers."""
        scope = self.overview.scopes.of(question.where)
        if self.overview.settings.has_trees_for(question.queries.length):
            tops = self._tops
            if scope.where is not None:  # a threshold may rest only on series that are known to pass
                tops = tops._replace(counts=tops.counts * self._by_node(scope.certain[self.numbers]))
            bounds = question.metric.bound_shards(question.queries, tops, wanted)
            if len(self._empty):
                bounds.lower[:, self._empty] = np.nan
        else:
            bounds = self._bounds_by_extremes(question.queries.values)
        if scope.where is not None:
            bounds.lower[:, ~scope.possible[self.numbers]] = np.nan
        return bounds

    def _bounds_by_extremes(self, queries: np.ndarray) -> ShardBounds:
        lower = np.zeros((len(queries), len(self.numbers)))
        if self.overview.settings.normalize:  # both sides have a root mean square of at most 1
            per_point = np.full(lower.shape, 2.0)
        else:
            least, greatest = self.overview.extremes[self.numbers].T
            above = queries.max(axis=1, keepdims=True) - least
            below = greatest - queries.min(axis=1, keepdims=True)
            per_point = np.maximum(above, below)
        upper = per_point * np.sqrt(queries.shape[1]) * OUTWARD
        return ShardBounds(lower, upper, guaranteed=np.full(len(queries), np.inf))


class Ticket(NamedTuple):
    """Tells a worker which version a call is about, and which share of it is the worker's."""

    version: int
    digest: str
    roster: bytes
    node: int
    #: For a query longer than the window: each bundle with each that its windows run into, by first shards.
    later: np.ndarray | None
    overview: Overview | None  # for a worker in the same process


_overviews: dict[tuple[str, str], Overview] = {}
_loading = Lock()


def overview_of(store: Store, version: int, digest: str) -> Overview:
    """A version that another process has named. It is read once, as far as it differs from the last."""
    with _loading:
        overview = _overviews.pop((store.uri, digest), None)
        if overview is None:
            earlier = [one.manifest for (uri, _), one in _overviews.items() if uri == store.uri]
            overview = Overview(Catalog(store).read(version, like=earlier[-1] if earlier else None))
            if overview.manifest.digest != digest:
                raise ExpiredError(f"another index has taken the place of {store.uri}; open it again")
        _overviews[store.uri, digest] = overview
        while len(_overviews) > _KEPT_VERSIONS:
            del _overviews[next(iter(_overviews))]
        return overview
