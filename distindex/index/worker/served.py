"""A worker's share of one version, as its calls' tickets name it."""

import numpy as np

from distindex.index.format.place import Place
from distindex.index.protocol.overview import Overview, Share, Ticket, overview_of
from distindex.locks import cached_property
from distindex.store.objects import Store

_KEPT = 8


class Served:
    def __init__(self, overview: Overview, ticket: Ticket):
        self.overview = overview
        self.numbers = np.flatnonzero(overview.owners(ticket.roster) == ticket.node)
        shards = overview.manifest.shards
        #: The series, windows or points in one of its shards.
        self.usual_size = int(np.maximum(shards.counts, shards.points)[self.numbers].sum()) // max(
            1, len(self.numbers)
        )
        self._later = ticket.later
        self._reaching: dict[int, Place] = {}

    @cached_property
    def share(self) -> Share:
        is_all = len(self.numbers) == len(self.overview.manifest.shards)
        return self.overview.everything if is_all else Share(self.overview, self.numbers)

    def place(self, number: int) -> Place:
        """Of any shard of the version."""
        place = self.overview.place(number)
        if self._later is None:
            return place
        if number not in self._reaching:
            first = number - place.part
            start, stop = self._later[:, 0].searchsorted([first, first + 1])
            later = tuple(map(self.overview.place, self._later[start:stop, 1].tolist()))
            self._reaching[number] = place._replace(later=later)
        return self._reaching[number]

    def places(self, numbers: np.ndarray) -> dict[int, Place]:
        return {number: self.place(number) for number in set(numbers.tolist())}


class Tickets:
    """What recent tickets stood for."""

    def __init__(self, store: Store):
        self._store = store
        self._recent: dict[tuple[object, ...], Served] = {}

    def served(self, ticket: Ticket) -> Served:
        _, digest, roster, node, later, _ = ticket
        key = (digest, roster, node, None if later is None else later.tobytes())
        served = self._recent.get(key)
        if served is None:
            served = Served(
                ticket.overview or overview_of(self._store, ticket.version, ticket.digest), ticket
            )
            # The dictionary is replaced, not changed, because threads share it. It keeps two versions.
            others = list(self._recent.items())[-_KEPT:]
            versions = (ticket.digest, others[-1][0][0] if others else None)
            self._recent = dict([*(item for item in others if item[0][0] in versions), (key, served)])
        return served
