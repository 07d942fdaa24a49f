"""The worker's half of the `at_once` strategy: open shards, kept ready for one kernel call to scan."""

from functools import partial
from typing import Any

import numpy as np

from distindex.engine.cpus import cores
from distindex.engine.local import side_by_side
from distindex.index.format.place import Place
from distindex.index.protocol.messages import Question, Reply
from distindex.index.where.filter import Filter
from distindex.index.worker.masks import filter_key, has_allowed
from distindex.index.worker.opened import Opened, current_codes
from distindex.index.worker.shards import Shards
from distindex.search.candidates import joined
from distindex.search.metric import Prepared
from distindex.search.thresholds import Thresholds
from distindex.search.turns import GAVE_UP, SEARCHED, Loaded, append, listed, take_turns
from distindex.store.mirrors import Mirror, Traffic

_REMEMBERED_FILTERS = 8


class _Resident:
    """The shards of one version that were open, under one filter, at one moment."""

    def __init__(
        self, opened: Opened, shards: Shards, places: list[Place], where: Filter | None, traffic: Traffic
    ):
        self.places = places
        self.evictions = opened.memory.evictions
        self._threads = cores()
        self._slots = np.full(len(places), -1)  # each shard's index in `_loaded`
        self._loaded: Any = None
        self._mirrors: list[Mirror] = []
        self._transforms: list[str] = []
        for place in places:
            if not (opened.has_head(place) and has_allowed(opened, place, where)):
                continue
            head = opened.head(place, traffic)
            mirror = opened.cache.held(head.codes)
            if mirror is None:
                continue
            if place.transform not in self._transforms:
                self._transforms.append(place.transform)
            masks = shards.allowed(place, where, traffic).masks
            spectrum = self._transforms.index(place.transform)
            self._add(
                place, Loaded(head.tree, current_codes(head, mirror), head.basis, masks, spectrum), mirror
            )

    def _add(self, place: Place, shard: Loaded, mirror: Mirror) -> None:
        if self._mirrors:
            append(self._loaded, shard)
        else:
            self._loaded = listed(shard)
        self._slots[place.number] = len(self._mirrors)
        self._mirrors.append(mirror)

    def search(
        self, query: Prepared, lower: np.ndarray, thresholds: Thresholds
    ) -> tuple[np.ndarray, list[int]] | None:
        """The candidates and the shards searched; None if the query needs anything that is not here."""
        if not self._mirrors or not all(map(Mirror.is_fresh, self._mirrors)):
            return None
        spectra = np.array([query.spectra(transform) for transform in self._transforms])
        shared = np.zeros(SEARCHED + len(lower), np.int64)
        own = Thresholds(thresholds.best, thresholds.limit.copy(), thresholds.shrink)
        asked = (query.widths, spectra, query.pyramids)
        turns = partial(take_turns, self._loaded, self._slots, lower, *asked, own, shared)
        found = side_by_side([turns] * min(self._threads, len(self._mirrors)))
        if shared[GAVE_UP]:
            return None
        return joined(found), shared[SEARCHED:].nonzero()[0].tolist()


class Residents:
    """One `_Resident` for each recent filter. One that cannot answer is made afresh for the next query."""

    def __init__(self, opened: Opened, shards: Shards):
        self._opened = opened
        self._shards = shards
        self._by_filter: dict[bytes | None, _Resident] = {}

    def search(
        self, question: Question, places: list[Place], lower: np.ndarray, thresholds: Thresholds
    ) -> Reply:
        """A lone query's candidates from all shards at once, or None."""
        key = filter_key(question.where)
        resident = self._by_filter.get(key)
        traffic = Traffic()
        if resident is None or not self._is_current(resident, places):
            resident = _Resident(self._opened, self._shards, places, question.where, traffic)
            others = [item for item in list(self._by_filter.items()) if self._is_current(item[1], places)]
            self._by_filter = dict([*others[-_REMEMBERED_FILTERS:], (key, resident)])
        found = resident.search(question.queries, lower, thresholds)
        if found is None:
            self._by_filter.pop(key, None)
            return Reply(None, traffic, [])
        candidates, searched = found
        return Reply(candidates, traffic, searched)

    def _is_current(self, resident: _Resident, places: list[Place]) -> bool:
        """It must be of this version, and must not keep alive what the budget has let go of."""
        return resident.places is places and resident.evictions == self._opened.memory.evictions
