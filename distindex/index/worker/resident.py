"""The shards that this process has open, kept in the form in which a lone query scans them at once."""

from functools import partial
from typing import Any

import numpy as np

from distindex.engine.local import cores, side_by_side
from distindex.index.format.place import Place
from distindex.index.protocol.messages import Batch
from distindex.search import turns
from distindex.search.candidates import joined
from distindex.search.thresholds import Thresholds
from distindex.search.turns import GAVE_UP, SEARCHED, Loaded
from distindex.store.mirrors import Mirror


class Resident:
    """A snapshot of what was open: `search` declines a query that needs anything else."""

    def __init__(self, places: list[Place], loaded: dict[int, tuple[Loaded, Mirror]], transforms: list[str]):
        self.places, self._transforms, self._threads = places, transforms, min(cores(), len(loaded))
        self._mirrors = [mirror for _, mirror in loaded.values()]
        self._slots = np.full(len(places), -1)
        self._slots[list(loaded)] = np.arange(len(loaded))
        first, *others = (shard for shard, _ in loaded.values())
        self._shards: Any = turns.listed(first)
        for shard in others:
            turns.append(self._shards, shard)

    def search(
        self, batch: Batch, lower: np.ndarray, widths: np.ndarray, thresholds: Thresholds
    ) -> tuple[np.ndarray, list[int]] | None:
        """The candidates and the shards searched, or None."""
        if not all(map(Mirror.is_fresh, self._mirrors)):
            return None
        spectra = np.array([batch.spectra(transform) for transform in self._transforms])
        shared = np.zeros(SEARCHED + len(lower), np.int64)
        own = Thresholds(thresholds.best, thresholds.limit.copy(), thresholds.shrink)
        given = (self._shards, self._slots, lower, widths, spectra, batch.pyramids, own, shared)
        found = side_by_side([partial(turns.take_turns, *given)] * self._threads)
        return None if shared[GAVE_UP] else (joined(found), shared[SEARCHED:].nonzero()[0].tolist())
