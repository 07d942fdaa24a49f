"""Points of signals that run on from one bundle into others."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
from numpy.lib.stride_tricks import sliding_window_view

from distindex.index.format.chains import Chains, links
from distindex.index.worker.signals import Signals


def links_of(signals: Signals) -> pa.Table:
    parts = signals.parts
    assert parts is not None  # every bundle of a version has them, or none does
    return links(parts, signals.tracks)


class Following:
    """A shard's bundle, which is number 0 of `chains`, with those that its place names as later."""

    def __init__(self, signals: Signals):
        opened = signals.opened
        traffic = signals.traffic
        places = [signals.place, *(signals.place.later or ())]
        self._bundles = [Signals(opened, place, traffic) for place in places]
        #: What is made from them is remembered under this.
        self.key = (signals.place.across, *(place.bundle for place in places))
        self.chains = opened.memory.remember(
            ("chains", self.key),
            lambda: Chains(list(map(links_of, self._bundles)), opened.settings.layout),
        )

    def gather(
        self, starts: np.ndarray, stops: np.ndarray, vector: Callable[[Signals], np.ndarray]
    ) -> np.ndarray:
        """Some ranges of positions, end to end, from the same vector of each bundle."""
        _, bundles, addresses, counts = (column.tolist() for column in self.chains.segments(starts, stops))
        vectors = {number: vector(self._bundles[number]) for number in set(bundles)}
        segments = zip(bundles, addresses, counts, strict=True)
        return np.concatenate([vectors[number][at : at + count] for number, at, count in segments])


def windows_at(signals: Signals, addresses: np.ndarray, length: int) -> np.ndarray:
    """The raw windows at some addresses, wherever they end."""
    if signals.place.later is not None:
        ends = signals.strands.offsets
        if (addresses + length > ends[ends.searchsorted(addresses, "right")]).any():
            following = Following(signals)
            _, starts = following.chains.locate(0, addresses)
            points = following.gather(starts, starts + length, lambda bundle: bundle.values)
            return points.reshape(len(starts), length, *points.shape[1:]).swapaxes(1, -1)
    return np.asarray(sliding_window_view(signals.values, length, axis=0)[addresses])
