"""A shortcut for a lone query: open shards, kept ready for one kernel call to scan with no Python between."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distindex.engine.local import side_by_side
from distindex.index.protocol.messages import Question
from distindex.index.where.filter import Filter
from distindex.index.worker.masks import filter_key, has_allowed
from distindex.index.worker.opened import Opened, current_codes
from distindex.index.worker.searching import Search
from distindex.index.worker.served import Served
from distindex.index.worker.shards import Shards
from distindex.locks import Lock
from distindex.search.turns import (
    COUNT,
    PASSED_OVER,
    SEARCHED,
    Loaded,
    append,
    copied,
    listed,
    put,
    take_turns,
)
from distindex.store.mirrors import Mirror, Traffic
from distindex.store.watch import Watch

_REMEMBERED_FILTERS = 8


class _Ready(NamedTuple):
    """It never changes, since kernels on other threads may be reading it."""

    loaded: Any
    slots: np.ndarray  # each shard's index in `loaded` and `mirrors`, or -1
    mirrors: list[Mirror]
    transforms: list[str]
    watch: Watch


class _Resident:
    """The open shards of one share, under one filter."""

    def __init__(self, opened: Opened, served: Served):
        self.served = served
        self.evictions = opened.memory.evictions
        self.ready = _Ready(None, np.full(len(served.numbers), -1), [], [], Watch([]))
        #: The shards that may have been opened, or have gained pages, since `ready` was made.
        self.changed = set(served.overview.known_places())


class Residents:
    """One `_Resident` for each recent filter."""

    def __init__(self, opened: Opened, shards: Shards):
        self._opened = opened
        self._shards = shards
        self._by_filter: dict[bytes | None, _Resident] = {}
        self._lock = Lock()

    def _is_current(self, resident: _Resident, served: Served) -> bool:
        """It must be of this version, and must not keep alive what the budget has let go of."""
        return resident.served is served and resident.evictions == self._opened.memory.evictions

    def _resident(self, served: Served, where: Filter | None) -> _Resident:
        key = filter_key(where)
        resident = self._by_filter.get(key)
        if resident is None or not self._is_current(resident, served) or not resident.ready.watch.are_fresh():
            resident = _Resident(self._opened, served)
            others = [item for item in list(self._by_filter.items()) if self._is_current(item[1], served)]
            self._by_filter = dict([*others[-_REMEMBERED_FILTERS:], (key, resident)])
        if resident.changed:
            with self._lock:
                changed = np.intersect1d(list(resident.changed), served.numbers).astype(np.int64).tolist()
                resident.changed = set()
                resident.ready = self._with(resident.ready, served, where, changed)
        return resident

    def _with(self, ready: _Ready, served: Served, where: Filter | None, numbers: list[int]) -> _Ready:
        opened = self._opened
        loaded = copied(ready.loaded) if ready.mirrors else None
        slots = ready.slots.copy()
        mirrors = ready.mirrors.copy()
        transforms = ready.transforms.copy()
        for number, column in zip(numbers, served.numbers.searchsorted(numbers).tolist(), strict=True):
            place = served.place(number)
            if not (opened.has_head(place) and has_allowed(opened, place, where)):
                continue
            head = opened.head(place, Traffic())
            if (mirror := opened.cache.held(head.codes)) is None:
                continue
            if place.transform not in transforms:
                transforms.append(place.transform)
            masks = self._shards.allowed(place, where, Traffic()).masks
            codes = current_codes(head, mirror)
            shard = Loaded(head.tree, codes, head.basis, masks, transforms.index(place.transform), number)
            if slots[column] >= 0:
                put(loaded, slots[column], shard)
                mirrors[slots[column]] = mirror
                continue
            if mirrors:
                append(loaded, shard)
            else:
                loaded = listed(shard)
            slots[column] = len(mirrors)
            mirrors.append(mirror)
        return _Ready(loaded, slots, mirrors, transforms, Watch(mirrors))

    def search(self, served: Served, question: Question, search: Search, threads: int) -> None:
        """Search the shards that are ready. Any others are left for `search` to visit."""
        loaded, slots, mirrors, transforms, _ = self._resident(served, question.where).ready
        if mirrors:
            query = question.queries
            spectra = np.array(list(map(query.spectra, transforms)))
            lower = search.lower[0]
            shared = np.zeros(SEARCHED + len(lower), np.int64)
            asked = (lower.argsort(kind="stable"), lower, query.widths, spectra, query.pyramids)
            turns = partial(take_turns, loaded, slots, *asked, *search.thresholds, shared)
            search.found += side_by_side([turns] * min(threads, len(mirrors)))
            outcome = shared.tolist()
            search.searched += outcome[SEARCHED : SEARCHED + outcome[COUNT]]
            search.is_done = not outcome[PASSED_OVER]

    def note(self, where: Filter | None, visited: list[int]) -> None:
        """These shards were visited, and so may be ready for the next query."""
        if visited and (resident := self._by_filter.get(filter_key(where))):
            with self._lock:
                resident.changed.update(visited)
