"""What a coordinator holds of one version, and how it calls the workers about it."""

from collections.abc import Iterable, Mapping
from copy import copy
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.engine import Call, Crew
from distindex.errors import NotFoundError
from distindex.index.format.catalog import Catalog
from distindex.index.protocol.overview import Overview, Ticket
from distindex.index.protocol.shares import roster
from distindex.index.query.chaining import Chaining
from distindex.index.query.cost import Cost


class Snapshot:
    """A version and the crew that serves it. A call keeps the one that it began with."""

    def __init__(self, catalog: Catalog, overview: Overview, crew: Crew):
        self.catalog = catalog
        self.overview = overview
        self.crew = crew
        self.manifest = overview.manifest
        self.settings = overview.settings
        self.scopes = overview.scopes
        self.chaining = Chaining(self.manifest)
        self._roster = roster(crew.nodes)
        self._tickets = self._tickets_with(None)
        self._reaching: dict[int, list[Ticket]] = {}  # by the points that they reach

    def _tickets_with(self, later: np.ndarray | None) -> list[Ticket]:
        shared = self.overview if self.crew.in_process else None
        named = (self.manifest.version, self.manifest.digest, self._roster)
        return [Ticket(*named, node, later, shared) for node in range(len(self.crew.nodes))]

    @property
    def owners(self) -> np.ndarray:
        """Each shard's worker."""
        return self.overview.owners(self._roster)

    def has_trees_for(self, length: int) -> bool:
        """Whether the trees, and so the shards' sizes and summaries, serve a query of this length."""
        return self.settings.has_trees_for(length)

    def links(self, shards: list[int]) -> dict[int, pa.Table]:
        """What `Chaining` needs of the bundles that these shards begin."""
        spread = self.spread(shards)
        answers = self.ask("links", [(worker, (own,)) for worker, own in spread.items()], Cost())
        pairs = zip(spread.values(), answers, strict=True)
        return {
            shard: table for own, tables in pairs for shard, table in zip(own.tolist(), tables, strict=True)
        }

    def reaching(self, length: int) -> "Snapshot":
        """The same version, whose workers are told the bundles that windows of this length run into."""
        if length <= self.settings.length or not self.manifest.is_chained:
            return self
        points = 1 << (length - 2).bit_length()  # one answer serves a range of lengths
        if points not in self._reaching:
            followers = self.chaining.whole(self.links).followers(points)
            pairs = [(shard, other) for shard in sorted(followers) for other in followers[shard]]
            self._reaching[points] = self._tickets_with(np.array(pairs, np.int64).reshape(-1, 2))
        reaching = copy(self)
        reaching._tickets = self._reaching[points]
        return reaching

    def spread(self, shards: Iterable[int] | np.ndarray) -> dict[int, np.ndarray]:
        """Shards by the worker that they belong to."""
        numbers = np.asarray(shards if isinstance(shards, np.ndarray) else list(shards), np.int64)
        owners = self.owners[numbers]
        return {worker: numbers[owners == worker] for worker in np.unique(owners).tolist()}

    def everyone(self, *arguments: Any) -> Mapping[int, tuple[Any, ...]]:
        """The same arguments for every worker."""
        return dict.fromkeys(range(len(self.crew.nodes)), arguments)

    def ask(
        self,
        method: str,
        calls: Iterable[tuple[int, tuple[Any, ...]]],
        cost: Cost,
        first: tuple[Any, ...] = (),
    ) -> list[Any]:
        """Call some workers side by side, each with `first` and its own arguments. Adds up the cost."""
        try:
            replies = self.crew.run(
                [Call(worker, method, (self._tickets[worker], *first, *own)) for worker, own in calls]
            )
        except NotFoundError as error:
            raise self.catalog.explain_missing(self.manifest.version, error) from None
        answers = []
        for answer, traffic, searched in replies:
            answers.append(answer)
            cost.traffic.add(traffic)
            cost.searched |= searched
        return answers
