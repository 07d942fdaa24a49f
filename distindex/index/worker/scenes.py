"""The windows of any length that start in a shard, each with a vector in which it lies whole.

Most lie in the bundle's own signal. Those that run on into later bundles lie in *seams*: copies of the end
of a strand with what follows it.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from distindex.index.where.filter import Filter
from distindex.index.worker.following import Following
from distindex.index.worker.masks import keeps_all, passing_runs
from distindex.index.worker.signals import Signals
from distindex.search.sliding.runs import narrowed, whole_stretches, window_runs
from distindex.tables.series import signals as series

#: Seams are copied about this many points at a time.
SEAM_POINTS = 1 << 22
_START = np.zeros(1, np.int64)


class Scene(NamedTuple):
    """Piece i of `values` begins at ``offsets[i]``, and stands for the bundle's signal from ``firsts[i]``."""

    values: np.ndarray
    runs: np.ndarray  # sorted, by the bundle's addresses
    firsts: np.ndarray = _START
    offsets: np.ndarray = _START

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self)

    def own_runs(self) -> np.ndarray:
        """The runs as places in `values`."""
        pieces = self.firsts.searchsorted(self.runs[:, 0], "right") - 1
        return np.asarray(self.runs + (self.offsets - self.firsts)[pieces, None])

    def addresses(self, places: np.ndarray) -> np.ndarray:
        """Those of the windows at some places in `values`."""
        return np.asarray(
            places + (self.firsts - self.offsets)[self.offsets.searchsorted(places, "right") - 1]
        )


class _Seams(NamedTuple):
    firsts: np.ndarray  # the address of each one's first window
    starts: np.ndarray  # its positions
    stops: np.ndarray

    @property
    def nbytes(self) -> int:
        return 3 * self.firsts.nbytes


def _stored(signals: Signals, length: int) -> Scene:
    strands = signals.strands

    def load() -> np.ndarray:
        stretches = whole_stretches(signals.values, strands.offsets, signals.gaps)
        stretches["origin"] += strands.phases[strands.offsets.searchsorted(stretches["begin"], "right") - 1]
        return stretches

    stretches = signals.opened.memory.remember(("stretches", signals.place.bundle), load)
    first, stop = signals.place.span
    runs = window_runs(stretches, length, signals.stride, (first, stop))
    if length < signals.opened.settings.length:  # a window that starts in a tail is another bundle's
        own_stops = strands.stops[strands.offsets.searchsorted(runs[:, 0], "right") - 1]
        runs[:, 1] = np.minimum(runs[:, 1], own_stops)
        runs = runs.compress(runs[:, 0] < runs[:, 1], axis=0)
    return Scene(signals.values, runs)


def _seams(signals: Signals, following: Following, length: int) -> _Seams:
    """One for each strand that has windows in the shard which end beyond it."""
    strands = signals.strands
    begins, ends = strands.offsets[:-1], strands.offsets[1:]
    firsts = np.maximum(np.maximum(begins, ends - length + 1), signals.place.span[0])
    firsts += (begins + strands.phases - firsts) % signals.stride
    counts = np.minimum(strands.stops, signals.place.span[1]) - firsts
    firsts = firsts[counts > 0]
    counts = counts[counts > 0]
    parts, starts = following.chains.locate(0, firsts)
    stops = np.minimum(starts + counts + length - 1, following.chains.ends[parts])
    fits = stops - starts >= length
    return _Seams(firsts[fits], starts[fits], stops[fits])


def _copied(signals: Signals, following: Following, seams: _Seams, length: int) -> Scene:
    values = following.gather(seams.starts, seams.stops, lambda bundle: bundle.values)
    offsets = series.offsets_of(seams.stops - seams.starts)
    max_gap = signals.opened.settings.layout.max_gap
    times = None if max_gap is None else following.gather(seams.starts, seams.stops, lambda one: one.times)
    gaps = series.Signals(values, offsets, times=times).gaps(max_gap)
    runs = window_runs(whole_stretches(values, offsets, gaps), length, signals.stride, (0, len(values)))
    scene = Scene(values, runs, seams.firsts, offsets[:-1])
    return scene._replace(runs=runs + (scene.addresses(runs[:, 0]) - runs[:, 0])[:, None])


def _scenes(signals: Signals, length: int) -> Iterator[Scene]:
    """Between them they have each of the shard's windows of this length once."""
    yield _stored(signals, length)
    if signals.place.later is None:
        return
    following = Following(signals)
    remember = signals.opened.memory.remember
    key = (following.key, signals.place.part, length)
    seams = remember(("seams", key), partial(_seams, signals, following, length))
    batches = series.offsets_of(seams.stops - seams.starts)[:-1] // SEAM_POINTS
    for batch in np.unique(batches).tolist():
        some = _Seams(*(column[batches == batch] for column in seams))
        yield remember(("scene", key, batch), partial(_copied, signals, following, some, length))


def allowed_scenes(
    signals: Signals, where: Filter | None, length: int, edges: np.ndarray | None = None
) -> Iterator[Scene]:
    """The shard's windows of this length that pass the filter, `narrowed` to any edges."""
    for scene in _scenes(signals, length):
        runs = scene.runs if edges is None else narrowed(scene.runs, edges, signals.stride)
        if not keeps_all(signals.place, where):
            runs = passing_runs(signals, where, runs, signals.stride)
        if len(runs):
            yield scene._replace(runs=runs)
